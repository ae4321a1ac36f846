"""The DAE: one record of a semi-explicit index-1 system in CasADi's symbols, with its events and its names.

Between events  x' = ode(t, x, z, p, u, d, m)  and  0 = alg(t, x, z, p, u, d, m).  All times are in the model's unit.
"""

import enum
import functools
from collections import ChainMap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self, TypeAlias

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike, NDArray

from plantwire.blocks.errors import InputError, suggest
from plantwire.blocks.functions import Series
from plantwire.blocks.units import Unit
from plantwire.blocks.variables import Role
from plantwire.compose.dae.layout import VECTORS, Layout, Vec
from plantwire.compose.flat.forms import rows_of
from plantwire.compose.flat.system import Origin, Variable

SX: TypeAlias = Any
Array: TypeAlias = NDArray[np.float64]


class Entry(NamedTuple):
    """Where a path's value is: `sign` times row `row` of x, z, u, d or p, or of the computed values."""

    variable: Variable
    vector: Vec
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

    vector: Vec
    row: int
    value: SX
    delay: SX | None


@dataclass(frozen=True, eq=False)
class Action:
    """Assignments that run together: at `offset + k * period`, or when `trigger` (0 or 1) turns to 1.

    Values and delays may read the symbols `Dae.pre` too.
    """

    period: SX | None
    offset: SX | None
    trigger: SX | None
    assignments: tuple[Assignment, ...]
    origin: Origin
    statement: int | None = None  # its number in the flat system; None where the compiler made it
    reads_solution: bool = False  # it reads z or m, which must first be updated after earlier actions

    @property
    def results(self) -> list[SX]:
        """The value of each assignment, followed by its delay if it has one."""
        return [part for each in self.assignments for part in (each.value, each.delay) if part is not None]


class EventStage(NamedTuple):
    """Actions, by their number, of which none reads what an earlier one writes."""

    actions: range
    reads_solution: bool


@dataclass(frozen=True, eq=False)
class Check:
    """What must hold all through a run (`holds` is 1): an assertion, a range, or that a variable is a number."""

    holds: SX
    message: str
    origin: Origin
    value: SX | None = None  # what the message is about, to be shown with `unit`
    unit: Unit | None = None
    paths: tuple[str, ...] = ()  # of a warning: the variables that it reads
    switch: int | None = None  # of a warning that reads more than parameters: see `Dae.warnings`
    is_assertion: bool = False  # a step ends where it first fails, however briefly


@dataclass(frozen=True, eq=False)
class TransportDelay:
    """Row `row` of `u` is the value that `source` had `duration` ago, and its first value until then."""

    row: int
    source: SX
    duration: SX
    origin: Origin


@dataclass(frozen=True, eq=False)
class DaeEquations:
    """What holds between events."""

    ode: SX
    alg: SX
    alg_origins: tuple[Origin, ...]
    values: SX  # every other variable, each after those that it is computed from
    value_origins: tuple[Origin, ...]
    loops: tuple[tuple[Origin, ...], ...]  # the equations of each set that must be solved together


@dataclass(frozen=True, eq=False)
class DaeEvents:
    """What happens at an instant. The engines and the Modelica export all take the order of the actions from here."""

    conditions: tuple[Condition, ...]
    actions: tuple[Action, ...]  # in the order in which they run: those of clocks, then those of state events
    remembered: SX  # what `pre` takes at the start of an instant, and of each event iteration
    stages: tuple[EventStage, ...] = ()

    def detected(self, detection: Detection) -> list[int]:
        """The rows of the conditions whose switches are detected in this way."""
        return [row for row, each in enumerate(self.conditions) if each.detection == detection]


@dataclass(frozen=True, eq=False)
class InitialProblem:
    """How a run starts.

    First x, z, u and d take `values`, which are made of parameters. Then `residuals` are solved, with `alg`, for z and
    for the rows `free` of the layout, and the conditions are made consistent. Last, each of `surplus` is checked:
    these are start values or initial equations that were not needed, and their two sides must agree.
    """

    values: SX
    free: tuple[int, ...]
    residuals: SX
    origins: tuple[Origin, ...]
    surplus: tuple[tuple[SX, SX, Origin], ...]

    def inserting(self, first: int, values: SX) -> Self:
        """The problem with further rows from `first` on, whose values are given."""
        before, after = ca.vertsplit(self.values, [0, first, self.values.numel()])
        free = tuple(row if row < first else row + values.numel() for row in self.free)
        return replace(self, values=ca.vertcat(before, values, after), free=free)


@dataclass(frozen=True, eq=False, repr=False)
class Dae:
    """A plant's symbols (see `Vec`) with their variables, its equations, its events and its initial problem."""

    name: str
    t: SX
    x: SX
    z: SX
    u: SX
    d: SX
    m: SX
    du: SX
    pre: SX
    p: SX
    states: tuple[Variable, ...]
    algebraics: tuple[Variable, ...]
    parameters: tuple[Variable, ...]  # the declared ones; then start values and inputs' defaults; last, switches
    inputs: tuple[Variable, ...]  # the free ones, then `series`, slopes and `delays`; last what opaque parts give
    discretes: tuple[Variable, ...]
    equations: DaeEquations
    events: DaeEvents
    initial: InitialProblem
    entries: Mapping[str, Entry]  # by path, published names too; a state's path leads to x, not to its start value
    series: Mapping[int, Series]  # by row of u, in the model's time unit
    delays: tuple[TransportDelay, ...]
    checks: tuple[Check, ...]
    parameter_checks: tuple[Check, ...]  # made of parameters alone
    # Assertions that only warn. One with a `switch` is among `checks` too, and counts there while that row of p is 1.
    warnings: tuple[Check, ...]
    input_slopes: Mapping[int, int]  # a row of u that is the slope in time of an earlier row, to that row
    unsettled: Self | None = None  # the DAE as written, where a steady start has changed its initial problem

    @functools.cached_property
    def layout(self) -> Layout:
        """The one order of the variables."""
        declared = {Vec.X: self.states, Vec.Z: self.algebraics, Vec.U: self.inputs, Vec.D: self.discretes}
        return Layout({name: getattr(self, name) for name in VECTORS}, declared | {Vec.P: self.parameters})

    @functools.cached_property
    def input_defaults(self) -> SX:
        """The value of `u` where nothing drives it, made of parameters."""
        return rows_of(self.initial.values, self.layout.rows[Vec.U])

    @functools.cached_property
    def defaults(self) -> Array:
        """The value of `p` unless a run gives another; NaN where a parameter has none."""
        return np.array([np.nan if each.value is None else each.value for each in self.parameters], dtype=float)

    def entry(self, path: str) -> Entry:
        """Where the value of a variable or a parameter is."""
        if path not in self.entries:
            raise InputError(f"{self.name} has no variable {path!r}.{suggest(str(path), self.entries)}")
        return self.entries[path]

    def expression(self, path: str) -> SX:
        """A variable or a parameter in the model's symbols."""
        _, vector, row, sign = self.entry(path)
        return sign * (self.equations.values if vector == Vec.V else self.layout.vectors[vector])[row]

    def with_outputs(self, outputs: Mapping[str, SX]) -> Self:
        """The DAE with a further computed variable for each expression in its symbols. Any engine can record those."""
        equations = self.equations
        rows = enumerate(outputs, equations.values.numel())
        entries = {path: Entry(Variable(path, Role.OUTPUT), Vec.V, row, 1) for row, path in rows}
        values = ca.densify(ca.vcat([equations.values, *outputs.values()]))
        origins = (*equations.value_origins, *(Origin(self.name, f"the output {path}", None) for path in outputs))
        equations = replace(equations, values=values, value_origins=origins)
        return replace(self, equations=equations, entries=ChainMap(entries, self.entries))  # type: ignore[arg-type]

    def function(self, name: str, outputs: Sequence[SX]) -> Any:
        """A `casadi.Function` of (t, x, z, p, u, d, m)."""
        return ca.Function(name, [self.t, self.x, self.z, self.p, self.u, self.d, self.m], list(outputs))

    def evaluate(self, column: SX, p: ArrayLike) -> Array:
        """The numbers of a column of expressions that read parameters alone."""
        return np.ravel(ca.Function("f", [self.p], [column])(p).full())

    def without_modes(self, expressions: Sequence[SX]) -> list[SX]:
        """The expressions with each entry of `m` replaced by its comparison."""
        tests = [each.indicator > 0 if each.strict else each.indicator >= 0 for each in self.events.conditions]
        result = list(expressions)
        for _ in tests:  # a comparison may read other conditions
            result = ca.substitute(result, [self.m], [ca.vertcat(*tests)])
            if not any(ca.depends_on(each, self.m) for each in result):
                break
        return result
