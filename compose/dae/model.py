"""The compiled model: a semi-explicit index-1 DAE in CasADi's symbols, with its events and its names.

Between events  x' = ode(t, x, z, p, u, d, m)  and  0 = alg(t, x, z, p, u, d, m).  All times are in the model's unit.
"""

import enum
import functools
import itertools
import pickle
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from plantwire.blocks.errors import InputError, PlantwireWarning, Source, suggest
from plantwire.blocks.functions import Series
from plantwire.blocks.units import Unit
from plantwire.blocks.variables import Role
from plantwire.compose.dae.start_point import start_point
from plantwire.compose.flat.system import OpaquePart, Origin, System, Variable

if TYPE_CHECKING:
    from plantwire.blocks import Block

SX: TypeAlias = Any
Array: TypeAlias = NDArray[np.float64]


class Entry(NamedTuple):
    """Where a path's value is: `sign` times row `row` of the vector `vector` (x, z, p, u, d, or v for `values`)."""

    variable: Variable
    vector: str
    row: int
    sign: int


class Detection(enum.IntEnum):
    """When a condition can switch."""

    AT_EVENTS = 0  # it reads nothing that moves between events
    TIME_EVENT = 1  # its indicator is `t - instant` or `instant - t`, with an instant that only events move
    ZERO_CROSSING = 2


@dataclass(frozen=True, eq=False)
class Condition:
    """A comparison in an equation or a `when`. Its entry of `m` is 1 while `indicator > 0` (`>= 0` unless strict).

    For a time event the indicator rises or falls as `slope` is 1 or -1, and at the instant itself the condition
    already has the value that follows.
    """

    indicator: SX
    strict: bool
    detection: Detection
    slope: int
    origin: Origin


@dataclass(frozen=True, eq=False)
class Assignment:
    """Sets row `row` of `x` or `d`. With a `delay` the value is queued; a delay of zero assigns at once."""

    vector: str
    row: int
    value: SX
    delay: SX | None


@dataclass(frozen=True, eq=False)
class Action:
    """Assignments that run together: at `offset + k * period`, or when `trigger` (0 or 1) turns to 1.

    Values and delays may read the symbols `Model.pre` too.
    """

    period: SX | None
    offset: SX | None
    trigger: SX | None
    assignments: tuple[Assignment, ...]
    origin: Origin


@dataclass(frozen=True, eq=False)
class Check:
    """What must hold all through a run (`holds` is 1): an assertion, a range, or that a variable is a number."""

    holds: SX
    message: str
    origin: Origin
    value: SX | None = None  # what the message is about, to be shown with `unit`
    unit: Unit | None = None
    paths: tuple[str, ...] = ()  # of a warning: the variables that it reads
    switch: int | None = None  # of a warning that reads more than parameters: see `Model.warnings`


@dataclass(frozen=True, eq=False)
class Delay:
    """Row `row` of `u` is the value that `source` had `duration` ago, and its first value until then."""

    row: int
    source: SX
    duration: SX
    origin: Origin


@dataclass(frozen=True, eq=False)
class Initial:
    """How a run starts.

    First x, z and d take `values`, which are made of parameters. Then `residuals` are solved, together with `alg`, for
    z and for the rows `free` of (x, z, d), and the conditions are brought into line. Last, each of `surplus` must
    hold: its two sides are start values or initial equations that were not needed, and may only agree.
    """

    values: SX
    free: tuple[int, ...]
    residuals: SX
    origins: tuple[Origin, ...]
    surplus: tuple[tuple[SX, SX, Origin], ...]


class Dae(dict[str, SX]):
    """CasADi's own form, ready for `casadi.integrator`. `names` and `defaults` have a list for x, z, p and u."""

    names: dict[str, list[str]]
    defaults: dict[str, Array]

    def __getattr__(self, key: str) -> SX:
        if key not in self:
            raise AttributeError(key)
        return self[key]


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A compiled plant. `dae`, `graph` and `unit` are for users; the other fields are what the engines read."""

    block: "Block"
    params: Mapping[str, object]  # what `flatten` was given
    system: System
    t: SX
    x: SX
    z: SX
    p: SX
    u: SX
    d: SX
    m: SX
    pre: SX
    states: tuple[Variable, ...]
    algebraics: tuple[Variable, ...]
    parameters: tuple[Variable, ...]  # the declared ones; then start values and inputs' defaults; last, switches
    inputs: tuple[Variable, ...]  # the free ones, then those of `series` and `delays`; last what opaque parts give
    discretes: tuple[Variable, ...]
    ode: SX
    alg: SX
    alg_origins: tuple[Origin, ...]
    values: SX  # every other variable, each after those that it is computed from
    value_origins: tuple[Origin, ...]
    entries: Mapping[str, Entry]  # by path, published names too; a state's path leads to x, not to its start value
    input_defaults: SX  # made of parameters
    series: Mapping[int, Series]  # by row of u, in the model's time unit
    delays: tuple[Delay, ...]
    conditions: tuple[Condition, ...]
    actions: tuple[Action, ...]  # in the order in which they run
    remembered: SX  # what `pre` takes at the start of an instant, and of each event iteration
    checks: tuple[Check, ...]
    parameter_checks: tuple[Check, ...]  # made of parameters alone
    # Assertions that only warn. One with a `switch` is among `checks` too, and counts there while that row of p is 1.
    warnings: tuple[Check, ...]
    initial: Initial
    loops: tuple[tuple[Origin, ...], ...]  # the equations of each set that must be solved together
    input_slopes: Mapping[int, int]  # a row of u that is the slope in time of an earlier row, to that row
    unsettled: "Model | None" = None  # the model as written, where a steady start has changed its initial system

    @property
    def name(self) -> str:
        return self.system.name

    @property
    def time_unit(self) -> Unit:
        return self.system.time_unit

    @property
    def source(self) -> Source:
        return self.block._source  # type: ignore[no-any-return]

    @property
    def graph(self) -> Any:
        """The `networkx.MultiDiGraph` of the top block's parts and connections."""
        return self.system.graph

    @property
    def opaque(self) -> tuple[OpaquePart, ...]:
        """The parts that have no equations, such as imported FMUs. What they give is among `u`."""
        return self.system.opaque

    def require_equations(self, purpose: str) -> None:
        """Refuse a plant with an opaque part, for a purpose (such as "linearisation") that needs all its equations."""
        for prefix, inside, _ in self.opaque:
            part = f"{prefix[:-1]} is" if prefix else "it is"
            fault = f"{purpose} needs the plant's equations, but {part} {inside.origin}, whose inside is opaque"
            raise InputError(f"{self.name}: {fault}. It can be simulated; for more, use a native block")

    @functools.cached_property
    def defaults(self) -> Array:
        """The value of `p` unless a run gives another; NaN where a parameter has none."""
        return np.array([np.nan if each.value is None else each.value for each in self.parameters], dtype=float)

    @functools.cached_property
    def free_inputs(self) -> dict[str, int]:
        """The rows of `u` that a run may drive, by path, published names too."""
        rows = {each.path: row for row, each in enumerate(self.inputs) if each.role == Role.INPUT}
        return rows | {name: rows[path] for name, path in self.system.published.items() if path in rows}

    @functools.cached_property
    def settable(self) -> dict[str, int]:
        """The rows of `p` by path, published names too. A variable's path means its start value or its default."""
        rows = {each.path: row for row, each in enumerate(self.parameters)}
        return rows | {name: rows[path] for name, path in self.system.published.items() if path in rows}

    @functools.cached_property
    def state_paths(self) -> list[str]:
        """The states as a user knows them: where the compiler has made `amount(c)` a state in place of c, that is c."""
        former = {f"amount({path})": path for path in (self.system.variables[i].path for i in self.system.implicit)}
        return [former.get(each.path, each.path) for each in self.states]

    @functools.cached_property
    def mixtures(self) -> tuple[int, ...]:
        """The rows of z that are streams in a loop of junctions.

        They all but jump where a flow turns, although they carry nothing then, so no step could hold their error. They
        follow uniquely from the flows, so the engines solve for them after each step instead.
        """
        variables, roles = self.system.variables, (Role.STREAM, Role.IN_STREAM)
        aliases = self.system.aliases.items() if self.algebraics else ()
        streams = {variables[kept].path for index, (kept, _) in aliases if variables[index].role in roles}
        rows = [row for row, each in enumerate(self.algebraics) if each.role in roles or each.path in streams]
        rows = [row for row in rows if not self.algebraics[row].is_gate]
        return tuple(rows) if rows and ca.is_linear(self.alg, self.z[rows]) else ()

    def entry(self, path: str) -> Entry:
        """Where the value of a variable or a parameter is."""
        if path not in self.entries:
            raise InputError(f"{self.name} has no variable {path!r}.{suggest(str(path), self.entries)}")
        return self.entries[path]

    def unit(self, path: str) -> str:
        """The unit of a variable or a parameter as it was written; empty where it has none."""
        unit = self.entry(path).variable.unit
        return unit.text if unit else ""

    def expression(self, path: str) -> SX:
        """A variable or a parameter in the model's symbols."""
        _, vector, row, sign = self.entry(path)
        return sign * (self.values if vector == "v" else getattr(self, vector))[row]

    def function(self, name: str, outputs: Sequence[SX]) -> Any:
        """A `casadi.Function` of (t, x, z, p, u, d, m)."""
        return ca.Function(name, [self.t, self.x, self.z, self.p, self.u, self.d, self.m], list(outputs))

    @functools.cached_property
    def dae(self) -> Dae:
        """The DAE (t, x, z, p, u, ode, alg), as it holds between events. Discrete variables are among `u`.

        Conditions and series are written out here, so the DAE is complete, but its integrator sees no event.
        """
        self.require_equations("the DAE")
        ode, alg = self.without_modes([self.ode, self.alg])
        tables = {row: _formula(rows, self.t) for row, rows in self.series.items()}
        for row, of in sorted(self.input_slopes.items()):
            if of in tables:
                tables[row] = ca.densify(ca.jacobian(tables[of], self.t))
        if tables:
            ode, alg = ca.substitute([ode, alg], [self.u[list(tables), 0]], [ca.vcat(list(tables.values()))])
        given = [row for row in range(len(self.inputs)) if row not in tables]
        declared = [row for row, each in enumerate(self.parameters) if each.role == Role.PARAMETER]
        u = ca.vertcat(self.u[given, 0], self.d)
        dae = Dae(t=self.t, x=self.x, z=self.z, p=self.p[declared, 0], u=u, ode=ode, alg=alg)
        groups = {"x": self.states, "z": self.algebraics, "p": self.parameters[: len(declared)]}
        groups["u"] = (*(self.inputs[row] for row in given), *self.discretes)
        dae.names = {key: [each.path for each in group] for key, group in groups.items()}
        first, inputs = ca.Function("defaults", [self.p], [self.initial.values, self.input_defaults])(self.defaults)
        first = first.full().ravel()
        inputs = inputs.full().ravel()
        if self.initial.free or self.delays:
            point = start_point(self)
            first, inputs = np.split(point.values, [len(first)])
            if not point.is_solved:
                message = f"{self.name}: the initial equations were not solved, so dae.defaults holds guesses"
                warnings.warn(message, PlantwireWarning, stacklevel=3)
        x, z, d = np.split(first, np.cumsum([len(self.states), len(self.algebraics)]))
        dae.defaults = {"x": x, "z": z, "p": self.defaults[declared], "u": np.append(inputs[given], d)}
        return dae

    def without_modes(self, expressions: Sequence[SX]) -> list[SX]:
        """The expressions with each entry of `m` replaced by its comparison."""
        tests = [each.indicator > 0 if each.strict else each.indicator >= 0 for each in self.conditions]
        result = list(expressions)
        for _ in tests:  # a comparison may read other conditions
            result = ca.substitute(result, [self.m], [ca.vertcat(*tests)])
            if not any(ca.depends_on(each, self.m) for each in result):
                break
        return result

    def __copy__(self) -> "Model":
        """A shallow copy shares the symbols. Without this, `copy.copy` would pickle the model and compile it again."""
        twin = object.__new__(Model)
        vars(twin).update(vars(self))
        return twin

    def __reduce__(self) -> tuple[Any, ...]:
        """A model is pickled as its block, and compiled again on loading."""
        import cloudpickle  # it also takes functions without a name, and the classes of a script

        return _loaded, (cloudpickle.dumps((self.block, dict(self.params))),)

    def __repr__(self) -> str:
        return (
            f"<Model {self.name}: {len(self.states)} states, {len(self.algebraics)} algebraic unknowns, "
            f"{len(self.discretes)} discrete variables, {len(self.actions)} actions>"
        )


def _formula(rows: Series, t: SX) -> SX:
    """A series as an expression of the time."""
    result = ca.SX(rows.values[0])
    for (start, value), (end, following) in itertools.pairwise(zip(rows.times, rows.values, strict=True)):
        if end > start:
            slope = 0 if rows.hold else (following - value) / (end - start)
            result = ca.if_else(t >= start, value + slope * (t - start), result)
    return ca.if_else(t >= rows.times[-1], rows.values[-1], result)


def _loaded(pickled: bytes) -> Model:
    from plantwire.compose.binding import flatten

    block, params = pickle.loads(pickled)
    return flatten(block, params=params)
