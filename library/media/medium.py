"""Media: the species that a liquid carries, and the table of processes that turn one into another."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, Self

from plantwire.blocks import (
    Block,
    Equations,
    Expr,
    Input,
    ModelError,
    Param,
    Species,
    declares,
    option,
    quantity,
    require,
    var,
)
from plantwire.blocks.errors import listing, located, outside_caller, suggest
from plantwire.blocks.expressions import as_expr
from plantwire.blocks.introspection import follow, members_of, parts_of, refuse
from plantwire.blocks.units import magnitude, parse_unit
from plantwire.library.media.growth import TemperatureLaw

_TAKEN = ("Q", "T", "p", "c", "alpha", "volume", "level", "area", "heat", "rate", "rho", "inlet", "outlet", "medium")

MESOPHILIC = ("25 degC", "45 degC")
"""The range of kinetics that were fitted at 35 °C. It is a convention: 10 K to either side."""


@dataclass(frozen=True, eq=False)
class Process:
    """A row of a stoichiometry table: each species is made at its coefficient times `rate`.

    The rate is in the unit of the first species with a coefficient of 1 or -1 (or else of the first), per time.
    `heat` is the energy that is released for each unit of that species, such as `quantity("460 kJ/mol")`.
    """

    name: str
    rate: Expr
    coefficients: Mapping[str, Expr | float]
    heat: Expr | None = None


@dataclass(frozen=True, eq=False)
class Conserved:
    """What no process makes or destroys, and how much of it one m3 holds at unit concentration of each species.

    Where the contents follow from parameters, give a function that reads them from its argument, as in `k.Y`.
    """

    name: str
    unit: str
    contents: Mapping[str, float] | Callable[[Any], Mapping[str, float]]


@dataclass(frozen=True)
class Volatile:
    """A gas that passes between a headspace and the species `dissolved`. A kmol of it is `per_kmol` of that species."""

    name: str
    dissolved: str
    per_kmol: str = "1"
    start: float = 0.0
    nominal: float = 1.0


class Kinetics(Block):
    """What happens in a medium. Subclass it, declare parameters and growth laws, and define `processes`.

    `self.c` has the concentrations and `self.T` the temperature. Rates without a unit are per `time_unit`.
    """

    time_unit = "d"
    medium: "Medium" = option(doc="the vessel fills this in")
    temperature: TemperatureLaw | None = option(default=None, doc="a factor on all rates")
    temperature_range: tuple[float | str, float | str] | None = option(
        default=None, doc="where the rates hold without a temperature law; a run outside it warns"
    )
    c = Input(over=medium, doc="concentration")
    T = Input("K", nominal=300, doc="temperature")
    rate = var("1/time", over=medium, doc="net production")

    def processes(self) -> Iterable[Process]:
        """Yield the rows of the stoichiometry table."""
        return ()

    def degassing(self) -> Mapping[str, Expr]:
        """The rate at which each species leaves the liquid as a gas, per volume."""
        return {}

    def without_headspace(self) -> Equations:
        """What must hold in a vessel that is open to the air, where the partial pressures of the gases are zero."""
        return iter(())

    def _valid_between(self, low: float | str, high: float | str, what: str, remedy: str) -> Equations:
        """Warn where the temperature leaves a range. `what` is the start of a sentence, such as "the rates"."""
        ends = [magnitude(each, parse_unit("K")) for each in (low, high)]
        span = f"{ends[0] - 273.15:.4g} to {ends[1] - 273.15:.4g} degC ({ends[0]:g} to {ends[1]:g} K)"
        inside = (self.T >= quantity(ends[0] - 1e-9, "K")) & (self.T <= quantity(ends[1] + 1e-9, "K"))
        yield require(
            inside, f"{what} of {self.medium.name} hold for temperatures from {span}. {remedy}", level="warning"
        )

    def build(self) -> None:
        given = self.temperature_range
        if given is not None and not (isinstance(given, tuple | list) and len(given) == 2):
            refuse(self, f"takes as temperature_range a pair such as ('50 degC', '60 degC'), or None, not {given!r}")
        units = {species.name: species.unit for species in self.medium}
        rows = []
        for process in self.processes():
            self.medium.check(process.coefficients, f"the process {process.name!r}")
            whole = [name for name, nu in process.coefficients.items() if not isinstance(nu, Expr) and abs(nu) == 1]
            rows.append(Species(process.name, units.get(next(iter([*whole, *process.coefficients]), ""))))
        if rows:
            self.rho = var("1/time", over=rows, doc="rate of the process")
        self._publish_laws()

    def _publish_laws(self) -> None:
        """Publish the laws' parameters under unambiguous names: a law named growth1 gives mu1_max, K_S1 and so on."""
        owners: dict[str, list[Expr]] = {}
        for part, law in list(parts_of(self)):
            number = part[len(part.rstrip("0123456789")) :]
            for name, member in members_of(law).items():
                if isinstance(member, Param):
                    short = f"mu{number}_max" if name == "mu_max" else name + number
                    owners.setdefault(short, []).append(follow(self, f"{part}.{name}"))
        for short, (first, *others) in owners.items():
            if not others and not declares(self, short):
                setattr(self, short, first)

    def equations(self) -> Equations:
        processes, degassing = list(self.processes()), self.degassing()
        factor = self.temperature.factor(self.T) if self.temperature else 1
        if self.temperature_range and not self.temperature:
            remedy = (
                "They do not follow the temperature. Give the medium a law, as in using(temperature=Cardinal()), "
                "or parameters for this temperature and their temperature_range"
            )
            yield from self._valid_between(*self.temperature_range, "the rates", remedy)
        for process in processes:
            yield self.rho[process.name] == factor * process.rate
        for name in self.medium.names:
            made = [each.coefficients[name] * self.rho[each.name] for each in processes if name in each.coefficients]
            yield self.rate[name] == total(made) - degassing.get(name, 0)

    def heat_release(self) -> Expr:
        """The heat that the processes give off, per volume and time."""
        return total(each.heat * self.rho[each.name] for each in self.processes() if each.heat is not None)


@dataclass(frozen=True, eq=False, repr=False)
class Medium:
    """A liquid: its species, and the `kinetics` (a class) by which they react. Iterating over it gives the species.

    `particulate` species settle and can be retained; `alpha` is the fraction that leaves a reactor with the flow,
    where the model has one. `start` fills vessels that are given no start values, and `settings` are the keywords of
    the kinetics. `temperature` (K), `density` (kg/m3) and `heat_capacity` (J/(kg K)) do not depend on the species.
    """

    name: str
    species: Sequence[Species] = ()
    _: KW_ONLY
    kinetics: type[Kinetics] | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)
    particulate: Sequence[str] = ()
    alpha: float | None = None
    gases: Sequence[Volatile] = ()
    conserved: Sequence[Conserved] = ()
    start: Mapping[str, float | str] = field(default_factory=dict)
    temperature: float = 293.15
    density: float = 1000.0
    heat_capacity: float = 4186.0

    def __post_init__(self) -> None:
        given = [each if isinstance(each, Species) else Species(each) for each in self.species]
        # A species with no unit at all would leave its balance unchecked, and rates per day unconverted.
        object.__setattr__(self, "species", tuple(replace(each, unit=each.unit or "1") for each in given))
        if self.kinetics is not None and not (isinstance(self.kinetics, type) and issubclass(self.kinetics, Kinetics)):
            message = f"{self.name}: kinetics takes a subclass of Kinetics (the class itself), not {self.kinetics!r}"
            raise ModelError(located(message, outside_caller()))
        if taken := [name for name in self.names if name in _TAKEN]:
            message = f"{self.name}: equipment uses the name {taken[0]!r} itself. Give the species another"
            raise ModelError(located(message, outside_caller()))
        self.check(self.particulate, "particulate")
        self.check(self.start, "start")
        self.check([gas.dissolved for gas in self.gases], "gases")
        for each in self.conserved:
            self.check(() if callable(each.contents) else each.contents, each.name)

    def __iter__(self) -> Iterator[Species]:
        return iter(self.species)

    def __repr__(self) -> str:
        return f"<Medium {self.name}>"

    @property
    def names(self) -> list[str]:
        """The names of the species."""
        return [each.name for each in self.species]

    def using(self, **settings: Any) -> Self:
        """The same species with other growth laws, another temperature law, or other values of the parameters."""
        changed = replace(self, settings={**self.settings, **settings})
        changed.reactions()
        return changed

    def reactions(self) -> Kinetics:
        """The block that computes this medium's rates inside a vessel."""
        return (self.kinetics or Kinetics)(medium=self, **self.settings)

    def check(self, names: Iterable[str], what: str) -> None:
        """Refuse names that are not those of species."""
        for name in names:
            if name not in self.names:
                known = f"only {listing(self.names)}" if self.species else "nor any other"
                message = f"{what}: {self.name} has no species {name!r}, {known}.{suggest(name, self.names)}"
                raise ModelError(located(message, outside_caller()))


def total(terms: Iterable[Expr | float]) -> Expr:
    """The sum of any number of terms."""
    return as_expr(sum(terms))


WATER = Medium("water")
"""Water that carries nothing but heat."""
