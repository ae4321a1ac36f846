"""A random plant, written twice as Python source: once for plantwire, and once as explicit equations in SI numbers.

In the text of an equation, `$x` is the part's own `x`. It is `self.x` for plantwire, `lag3_x` for the reference.
"""

import math
import random
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from trials.units import UNITS, Unit, difference

_DIMENSIONS = ("flow", "concentration", "molarity", "length", "pressure", "power", "number", "temperature")


class Scale(NamedTuple):
    """The unit of a variable, and roughly where it moves: `middle` plus or minus `swing`, in SI."""

    unit: Unit
    middle: float
    swing: float


class Signal(NamedTuple):
    """A variable that is judged, and that other parts may read."""

    part: "Part"
    path: str
    name: str
    """Its name in the reference."""
    scale: Scale


class Line(NamedTuple):
    """One variable of the reference. `value` is the start value of a state or of a discrete variable."""

    kind: Literal["state", "discrete", "algebraic"]
    name: str
    value: str


class Parameter(NamedTuple):
    """A parameter that ensembles and sensitivities may vary: its path, and its value in its own unit."""

    path: str
    number: float


class Fault(NamedTuple):
    """Why a plant is ill-posed. A refusal must name the part, and match the regular expression `cause`."""

    part: str
    cause: str


@dataclass
class Plant:
    """The parts, their wiring and the run. Times are in seconds; `pace` is that of a typical change."""

    seed: int
    family: str
    random: random.Random
    has_units: bool
    time_unit: Unit
    pace: float
    stop: float
    rows: int
    parts: list["Part"] = field(default_factory=list)
    connections: list[tuple[str, str]] = field(default_factory=list)
    tables: dict[str, tuple[list[float], list[float]]] = field(default_factory=dict)
    judged: list[Signal] = field(default_factory=list)
    readable: list[Signal] = field(default_factory=list)
    parameters: list[Parameter] = field(default_factory=list)
    fault: Fault | None = None
    delicate: bool = False  # it has a pole, a second root or a long loop, on which other tools fail too
    last_steps: list[Callable[[], None]] = field(default_factory=list)
    # The reference
    constants: dict[str, float] = field(default_factory=dict)
    lines: list[Line] = field(default_factory=list)
    rates: dict[str, str] = field(default_factory=dict)
    smallest: dict[str, float] = field(default_factory=dict)
    scheduled: list[tuple[float, float, dict[str, str]]] = field(default_factory=list)
    triggered: list[tuple[str, dict[str, str]]] = field(default_factory=list)
    delays: list[float] = field(default_factory=list)
    max_step: float = math.inf

    def add(self, kind: str, library: str | None = None, **keywords: object) -> "Part":
        """A new block of its own class, or one of the `library`."""
        given = {name: repr(value) for name, value in keywords.items()}
        self.parts.append(Part(self, f"{kind}{len(self.parts)}", library, given))
        return self.parts[-1]

    def chance(self, probability: float) -> bool:
        return self.random.random() < probability

    def between(self, low: float, high: float) -> float:
        """A positive number, evenly spread over the decades."""
        return math.exp(self.random.uniform(math.log(low), math.log(high)))

    def fraction(self, low: float, high: float) -> float:
        return round(self.random.uniform(low, high), 3)

    def unit(self, dimension: str) -> Unit:
        return self.random.choice(UNITS[dimension]) if self.has_units else Unit(None, dimension)

    def scale(self, dimension: str | None = None, *, from_zero: bool = False) -> Scale:
        """A random unit and size. One in three is badly scaled."""
        dimensions = _DIMENSIONS[:-1] if from_zero or not self.has_units else _DIMENSIONS
        unit = self.unit(dimension or self.random.choice(dimensions))
        if unit.dimension == "temperature":
            return Scale(unit, self.random.uniform(285, 340), self.random.uniform(5, 30))
        swing = unit.factor * (self.between(1e-12, 1e9) if self.chance(1 / 3) else self.between(0.1, 100))
        return Scale(unit, 0 if from_zero or self.chance(0.5) else swing * self.random.uniform(1, 3), swing)

    def pick(self, without: str = "") -> Signal:
        """A signal to read, most often a recent one, from a part that lacks the trait `without`."""
        signals = [each for each in self.readable if without not in each.part.traits]
        return signals[-1] if self.chance(0.5) else self.random.choice(signals)

    def times(self) -> list[float]:
        """The times of the rows, in seconds."""
        return [self.stop * k / self.rows for k in range(self.rows + 1)]

    def script(self) -> str:
        """The program that makes `plant`, and the `options` of its run."""
        stop = self.stop / self.time_unit.factor
        options = {"stop": stop, "step": stop / self.rows} | ({"inputs": self.tables} if self.tables else {})
        lines = ["from math import pi", "from plantwire.blocks import *", "from plantwire.compose import Flowsheet"]
        lines += ["from plantwire.library import *", ""]
        lines += [part.definition() for part in self.parts if not part.library]
        lines += [f"plant = Flowsheet('trial', time_unit={self.time_unit.text!r})"]
        lines += [f"plant.add({part.name!r}, {part.construction()})" for part in self.parts]
        lines += [f"plant.connect({source!r}, {target!r})" for source, target in self.connections]
        return "\n".join([*lines, f"options = {options!r}", ""])


@dataclass(eq=False)
class Part:
    """One block. Its `traits` pass on to all that read it: "switched" by a `where`, or "delayed" in transport."""

    plant: Plant
    name: str
    library: str | None
    keywords: dict[str, str]
    traits: set[str] = field(default_factory=set)
    declarations: list[str] = field(default_factory=list)
    equations: list[str] = field(default_factory=list)
    steady: bool = False

    # For plantwire

    def declare(self, member: str, kind: str, unit: Unit, **keywords: object) -> None:
        arguments = [repr(unit.text)] if unit.text else []
        arguments += [f"{name}={value}" for name, value in keywords.items() if value is not None]
        self.declarations.append(f"{member} = {kind}({', '.join(arguments)})")

    def equation(self, *texts: str) -> None:
        self.equations += [text.replace("$", "self.") for text in texts]

    def definition(self) -> str:
        body = [*self.declarations, "def equations(self):", *(f"    yield {each}" for each in self.equations)]
        return "\n    ".join([f"class {self.name.title()}(Block):", *body]) + "\n"

    def construction(self) -> str:
        keywords = self.keywords | ({"start": "'steady'"} if self.steady else {})
        return f"{self.library or self.name.title()}({', '.join(f'{k}={v}' for k, v in keywords.items())})"

    # For the reference

    def own(self, text: str) -> str:
        return text.replace("$", f"{self.name}_")

    def let(self, member: str, value: str) -> None:
        self.plant.lines.append(Line("algebraic", self.own(f"${member}"), self.own(value)))

    def keep(self, member: str, start: str) -> None:
        """A discrete variable."""
        self.plant.lines.append(Line("discrete", self.own(f"${member}"), self.own(start)))

    def integrate(self, member: str, start: str, smallest: float) -> None:
        """A state, of which values as small as `smallest` matter. `rate` gives its derivative."""
        self.plant.lines.append(Line("state", self.own(f"${member}"), self.own(start)))
        self.plant.smallest[self.own(f"${member}")] = smallest

    def restart(self, member: str, start: str) -> None:
        """Give a state another start value."""
        lines = self.plant.lines
        lines[:] = [
            each._replace(value=self.own(start)) if each.name == self.own(f"${member}") else each for each in lines
        ]

    def rate(self, member: str, value: str) -> None:
        """It may read parts that come later."""
        self.plant.rates[self.own(f"${member}")] = self.own(value)

    def at(self, times: Iterable[float], after: float = 0, **values: str) -> None:
        """Assignments that are worked out at these times, and made `after` that. Without any, the solver only stops."""
        self.plant.scheduled += [(time, after, self._assignments(values)) for time in times]

    def when(self, condition: str, **values: str) -> None:
        self.plant.triggered.append((self.own(condition), self._assignments(values)))

    def ticks(self, period: float, offset: float) -> list[float]:
        return [offset + k * period for k in range(int((self.plant.stop - offset) / period) + 2)]

    def follow(self, member: str, times: Sequence[float], values: Sequence[float]) -> None:
        """Straight lines through these rows. A repeated time is a jump, and the end values stay."""
        for name, start in (("since", 0.0), ("level", values[0]), ("slope", 0.0)):
            self.keep(name, repr(start))
        for t0, t1, y0, y1 in zip(times, [*times[1:], math.inf], values, [*values[1:], values[-1]], strict=True):
            if t1 > t0:
                self.at([t0], since=repr(t0), level=repr(y0), slope=repr((y1 - y0) / (t1 - t0)))
        self.let(member, "$level + $slope * (time - $since)")

    def _assignments(self, values: Mapping[str, str]) -> dict[str, str]:
        return {self.own(f"${member}"): self.own(value) for member, value in values.items()}

    # For both

    def param(self, member: str, si: float, unit: Unit | str, *, bare: bool = False, varies: bool = False) -> float:
        """A parameter near `si`, in this unit or in any of this dimension. Returns its exact value in SI."""
        unit = self.plant.unit(unit) if isinstance(unit, str) else unit
        number = unit.number(si)
        if self.library:
            self.keywords[member] = repr(number) if bare else unit.spell(number)
        else:
            self.declare(member, "param", unit, default=number)
        if varies:
            self.plant.parameters.append(Parameter(f"{self.name}.{member}", number))
        self.plant.constants[self.own(f"${member}")] = unit.to_si(number)
        return unit.to_si(number)

    def variable(self, member: str, scale: Scale, start: float | None = None, **keywords: object) -> str:
        """Declare an output, with a nominal value or without. Returns its start value in SI, as text."""
        unit, written = scale.unit, self.plant.unit(scale.unit.dimension)
        if self.plant.chance(0.4) and not unit.offset:
            keywords = {"nominal": unit.number(scale.middle + scale.swing)} | keywords
        if start is not None:
            keywords["start"] = written.spell(written.number(start))
        self.declare(member, "Output", unit, **keywords)
        return repr(written.to_si(written.number(start or 0)))

    def state(self, member: str, scale: Scale, start: float, smallest: float = 0, **keywords: object) -> None:
        self.integrate(member, self.variable(member, scale, start, **keywords), smallest or 0.01 * scale.swing)

    def span(self, member: str, scale: Scale) -> None:
        """The parameters `<member>_middle` and `<member>_swing`, each in a unit of its own."""
        self.param(f"{member}_middle", scale.middle, scale.unit.dimension)
        self.param(f"{member}_swing", scale.swing, difference(scale.unit.dimension))

    def define(self, member: str, value: str) -> None:
        self.equation(f"${member} == {value}")
        self.let(member, value)

    def normalised(self, member: str) -> str:
        """A pure number of about -1 to 1 for a variable that has a `span`."""
        self.declare(f"{member}_n", "var", self.plant.unit("number"))
        self.define(f"{member}_n", f"(${member} - ${member}_middle) / ${member}_swing")
        return f"${member}_n"

    def wire(self, member: str, signal: Signal) -> None:
        self.plant.connections.append((signal.path, f"{self.name}.{member}"))
        self.traits |= signal.part.traits
        self.let(member, signal.name)

    def read(self, member: str, signal: Signal | None = None) -> str:
        """An input, in any unit that fits the signal. Returns it as a pure number of about -1 to 1."""
        signal = signal or self.plant.pick()
        self.declare(member, "Input", self.plant.unit(signal.scale.unit.dimension))
        self.wire(member, signal)
        self.span(member, signal.scale)
        return self.normalised(member)

    def show(self, member: str, scale: Scale, *, readable: bool = True, path: str = "") -> Signal:
        """Have a variable judged. `path` is plantwire's name for it within the part, where that differs."""
        signal = Signal(self, f"{self.name}.{path or member}", self.own(f"${member}"), scale)
        self.plant.judged.append(signal)
        if readable:
            self.plant.readable.append(signal)
        return signal

    def result(self, value: str, scale: Scale | None = None) -> Signal:
        """The output `y`, from a pure number of about -1 to 1."""
        scale = scale or self.plant.scale()
        self.variable("y", scale)
        self.span("y", scale)
        self.define("y", f"$y_middle + $y_swing * ({value})")
        return self.show("y", scale)
