"""The flat system of equations that the passes hand to one another.

An equation is a form (one of a block class's equations, over numbered slots) and a row of variable numbers that fills
the slots. A thousand equal tanks share their forms, so whatever is worked out for a form is worked out once.
"""

import functools
import itertools
import math
import numbers
import operator
from collections.abc import Callable, Iterable, Mapping, Set
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from plantwire.blocks.errors import InputError, Source, located
from plantwire.blocks.functions import Series
from plantwire.blocks.opaque import Inside
from plantwire.blocks.units import SECOND, Unit, magnitude, quantity_of, show
from plantwire.blocks.variables import Role
from plantwire.compose.flat.forms import Form, Formula

UNKNOWN_ROLES = frozenset(
    {Role.VARIABLE, Role.OUTPUT, Role.POTENTIAL, Role.FLOW, Role.STREAM, Role.DRIVEN, Role.DERIVATIVE, Role.IN_STREAM}
)
PORT_ROLES = (Role.POTENTIAL, Role.FLOW, Role.STREAM)
NO_TIME_UNIT = (
    "a bare time has no meaning in a model with units but no time unit. Write it like '8 h', or set time_unit"
)

made = tuple.__new__
"""Makes a named tuple in a third of its constructor's time, which counts in a plant of a thousand parts."""


class Origin(NamedTuple):
    """Where a statement comes from: the block's dotted path, what it says, and the user's line."""

    block: str
    text: str
    source: Source | None

    def __str__(self) -> str:
        return located(f"{self.block}: {self.text}", self.source)

    def about(self, fault: object) -> str:
        """The message for a fault in this statement."""
        return located(f"{self.block}: in {self.text}: {fault}", self.source)


def quoted(origins: Iterable[Origin | str], most: int = 12) -> list[str]:
    """Statements as the indented lines of a message, cut short where there are many."""
    lines = [f"  {each}" for each in dict.fromkeys(origins)]
    return lines if len(lines) <= most else [*lines[:most], f"  and {len(lines) - most} more"]


class Variable(NamedTuple):
    """One number of the plant.

    A derivative, an `in_stream`, a `pre` and an input slope are each `of` another variable. `value` is the default of a
    parameter or an input, else the start value; `source` is the line that gave it.
    """

    path: str
    role: Role
    unit: Unit | None = None
    value: float | Formula | None = None
    guess: float | Formula | None = None
    of: int = -1
    source: Source | None = None
    nominal: float = 1.0
    low: float = -math.inf
    high: float = math.inf
    open_ends: tuple[bool, bool] = (False, False)
    doc: str = ""
    may_be_undefined: bool = False
    prefer_state: bool = False
    time_unit: Unit = SECOND  # of its block, for a duration that is given to a variable without a unit
    needs_unit: bool = False  # it is a time, in a block that refuses bare times
    dimensions: int = 0  # of the vector or array that it is an element of
    is_output: bool = False  # declared as an Output, whatever its role has become
    inflow_only: bool = False  # a flow whose port sends nothing into a junction
    is_gate: bool = False  # a stream that junctions take the least of, and that a connected port may lack
    is_random: bool = False  # the state of a random number generator
    steady: Literal["", "itself", "part"] = ""  # it starts at steady state, by its own setting or by its part's
    borrowed: Unit | None = None  # without a unit of its own: that of the signal that it meets or drives
    is_shift: bool = False  # it is added to that signal, so a temperature may be a difference
    quantity: object = None  # a value with a unit, which is converted once the signals are joined
    start_reach: int = 0  # how many steps out along its path its start value was given; 0 in its declaration

    @property
    def is_element(self) -> bool:
        """Whether it belongs to a vector or an array."""
        return self.dimensions > 0

    def number(self, given: object) -> float:
        """A user's value in this variable's unit."""
        unit = self.unit
        if self.borrowed and (typed := quantity_of(given)[1]):
            if typed.dimensions == self.borrowed.dimensions or typed.dimensions not in ((), SECOND.dimensions):
                unit = self.borrowed
            if self.is_shift and typed.offset != self.borrowed.offset:
                raise InputError(f"{given!r} may be a reading or a difference. Give a bare number in {self.borrowed}")
        value = magnitude(given, unit, self.time_unit)
        if self.needs_unit and isinstance(given, numbers.Real) and value and math.isfinite(value):
            raise InputError(NO_TIME_UNIT)
        return value

    def range_fault(self, value: float) -> str:
        """What is wrong with a value, as the rest of a sentence; empty where it is in range."""
        if value < self.low or (value == self.low and self.open_ends[0]):
            return f"{self.rule(0)}, but is {show(value, self.unit)}"
        if value > self.high or (value == self.high and self.open_ends[1]):
            return f"{self.rule(1)}, but is {show(value, self.unit)}"
        return ""

    def rule(self, end: int) -> str:
        """The lower (0) or the upper (1) end of the range, in words."""
        words = [["at least", "above"], ["at most", "below"]][end][self.open_ends[end]]
        return f"{self.name} must be {words} {show((self.low, self.high)[end], self.unit)}"

    def owner(self, plant: str) -> str:
        """The path of the block that has this variable, from the plant's name on."""
        return f"{plant}.{self.path}".rsplit(".", 1 + self.dimensions)[0]

    @property
    def name(self) -> str:
        """The path inside that block."""
        return ".".join(self.path.split(".")[-1 - self.dimensions :])


class Equation(NamedTuple):
    """A form of two sides, and the variables in its slots."""

    form: Form
    slots: tuple[int, ...]
    origin: Origin


class Balance(NamedTuple):
    """What an equation has under der(), before the chain rule takes it apart, and its `rate` where that is given."""

    equation: Equation
    amount: Formula
    rate: Formula | None


class Comparison(NamedTuple):
    """The variable `mode` is 1 while `indicator` is above zero, or at zero too unless `strict`."""

    mode: int
    indicator: Formula
    strict: bool
    origin: Origin


class Assignment(NamedTuple):
    """Sets a variable to `sign` times a value, at once or after a delay."""

    target: int
    sign: int
    value: Formula
    delay: Formula | None


class FlatAction(NamedTuple):
    """Assignments with their trigger: a period and an offset, or a condition."""

    trigger: tuple[Formula, ...]
    assignments: tuple[Assignment, ...]
    origin: Origin


class Assertion(NamedTuple):
    """A condition that must hold, and what to say where it does not."""

    condition: Formula
    message: str
    origin: Origin
    warns: bool = False  # the run goes on


class FlatDelay(NamedTuple):
    """The variable `target` is what `source` was `duration` ago."""

    target: int
    source: Formula
    duration: Formula
    origin: Origin


class Selection(NamedTuple):
    """States for variables that constraints tie together, where no single choice is sure to hold all through a run.

    `jacobian` has a row for each constraint and a column for each member. State k is the sum of the members over their
    `scales`, times row k of the discrete `weights`. Without weights, the states are members, and stay so.
    """

    members: tuple[int, ...]
    scales: tuple[float, ...]
    jacobian: tuple[tuple[Formula, ...], ...]
    states: tuple[int, ...]
    weights: tuple[tuple[int, ...], ...]
    fitness: int  # a discrete variable: how well the states determined the members when they were chosen
    mode: int  # a condition: the fitness has since fallen below its limit
    origin: Origin


class OpaquePart(NamedTuple):
    """A block without equations. `prefix` and a terminal's path make that variable's path in the plant."""

    prefix: str
    inside: Inside
    source: Source | None


@dataclass(frozen=True, eq=False)
class Statements:
    """All that is said about a list of variables."""

    equations: list[Equation] = field(default_factory=list)
    initial_equations: list[Equation] = field(default_factory=list)
    comparisons: list[Comparison] = field(default_factory=list)
    actions: list[FlatAction] = field(default_factory=list)
    assertions: list[Assertion] = field(default_factory=list)
    delays: list[FlatDelay] = field(default_factory=list)
    series: dict[int, Series] = field(default_factory=dict)
    stepwise: list[tuple[Formula, Origin]] = field(default_factory=list)  # may change at events only
    balances: list[Balance] = field(default_factory=list)

    def include(
        self,
        other: "Statements",
        formula: Callable[[Form, tuple[int, ...]], Formula],
        variable: Callable[[int], tuple[int, int]],
        origin: Callable[[Origin], Origin],
    ) -> None:
        """Add another's statements, renumbered. `variable` gives a variable's new number, and a sign."""

        def assignment(each: Assignment) -> Assignment:
            target, sign = variable(each.target)
            return Assignment(target, sign * each.sign, formula(*each.value), each.delay and formula(*each.delay))

        self.equations.extend(
            [made(Equation, (*formula(form, slots), origin(at))) for form, slots, at in other.equations]
        )
        for form, slots, at in other.initial_equations:
            self.initial_equations.append(Equation(*formula(form, slots), origin(at)))
        for mode, indicator, strict, at in other.comparisons:
            self.comparisons.append(Comparison(variable(mode)[0], formula(*indicator), strict, origin(at)))
        for trigger, assignments, at in other.actions:
            parts = tuple(formula(*each) for each in trigger)
            self.actions.append(FlatAction(parts, tuple(map(assignment, assignments)), origin(at)))
        for condition, message, at, warns in other.assertions:
            self.assertions.append(Assertion(formula(*condition), message, origin(at), warns))
        for target, source, duration, at in other.delays:
            self.delays.append(FlatDelay(variable(target)[0], formula(*source), formula(*duration), origin(at)))
        for (form, slots, at), amount, rate in other.balances:
            equation = Equation(*formula(form, slots), origin(at))
            self.balances.append(Balance(equation, formula(*amount), rate and formula(*rate)))
        self.series.update({variable(index)[0]: rows for index, rows in other.series.items()})
        self.stepwise.extend([(formula(*each), origin(at)) for each, at in other.stepwise])


@dataclass(frozen=True, eq=False)
class System:
    """A whole plant's variables and statements. Times and derivatives are in `time_unit`."""

    name: str
    graph: Any
    time_unit: Unit
    takes_bare_times: bool
    variables: list[Variable]
    published: Mapping[str, str]  # another name for a variable, to its own path
    statements: Statements
    aliases: Mapping[int, tuple[int, int]]  # a variable that was removed, to the one that stands for it and a sign
    index: int = 1  # the differential index, before it was reduced
    selections: tuple[Selection, ...] = ()
    unconnected: tuple[str, ...] = ()  # the paths of ports
    opaque: tuple[OpaquePart, ...] = ()
    implicit: frozenset[int] = frozenset()  # unknowns that are left to the solver, though a formula could give them
    impulses: Mapping[int, str] = field(default_factory=dict)  # why an input or its slope must not jump
    restated: "System | None" = None  # the written system, where the compiler had to change what that says

    def shortest_name(self, path: str) -> str:
        """Of a variable's own path and those that it is published under, the one with the fewest dots."""
        own = self.published.get(path, path)
        return self._shortest_names.get(own, own)

    @functools.cached_property
    def _shortest_names(self) -> dict[str, str]:
        names: dict[str, str] = {}
        for name, own in self.published.items():
            names[own] = min(names.get(own, own), name, key=lambda each: each.count("."))
        return names

    def kept(self, index: int) -> int:
        """The variable that stands for an alias. Any other stands for itself."""
        return self.aliases[index][0] if index in self.aliases else index

    def derivatives(self) -> dict[int, int]:
        """The states, each with the variable that is its derivative."""
        return {self.variables[index].of: index for index in self.having({Role.DERIVATIVE})}

    def unknowns(self) -> list[int]:
        """The variables that the equations determine, states and derivatives included."""
        return self.having(UNKNOWN_ROLES)

    def having(self, roles: Set[Role]) -> list[int]:
        """The variables that have one of some roles, without the aliases."""
        matches = map(roles.__contains__, map(operator.attrgetter("role"), self.variables))
        return list(itertools.filterfalse(self.aliases.__contains__, itertools.compress(itertools.count(), matches)))
