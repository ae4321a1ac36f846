"""Declarations: what a block's parameters, variables, signals and options are."""

import enum
import itertools
import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, TypeAlias

from plantwire.blocks.errors import ModelError, Source, caller, located
from plantwire.blocks.expressions import Expr

Value: TypeAlias = "float | str | Expr | Sequence[float | str | Expr] | Mapping[str, float | str | Expr] | None"
Limit: TypeAlias = float | str | None
Axis: TypeAlias = "int | Iterable[str | Species]"
Over: TypeAlias = "Axis | tuple[Axis, ...] | None"

MOST_ELEMENTS = 1_000_000


class Role(enum.StrEnum):
    """What kind of thing a variable is. A declaration gives one of the first nine, and the compiler the others."""

    PARAMETER = "parameter"
    VARIABLE = "variable"
    DISCRETE = "discrete"
    INPUT = "input"
    OUTPUT = "output"
    POTENTIAL = "potential"
    FLOW = "flow"
    STREAM = "stream"
    OPAQUE = "opaque"  # its value comes from the inside of an opaque block
    DRIVEN = "driven"  # an input that an equation determines
    DERIVATIVE = "derivative"
    IN_STREAM = "in_stream"
    PRE = "pre"
    RATE = "rate"  # the derivative of a free input
    CONDITION = "condition"
    SERIES = "series"
    DELAY = "delay"


@dataclass(frozen=True)
class Species:
    """One element of the vectors over a medium. A vector's own unit, if it has one, multiplies the species'."""

    name: str
    unit: str | None = None
    nominal: float | None = None
    doc: str = ""


@dataclass(frozen=True, eq=False)
class Attributes:
    """All that a declaration says. `value` is a default for parameters and inputs, else a start value."""

    role: Role
    unit: Any = None
    value: Any = None
    guess: Any = None
    nominal: Any = None
    gt: Any = None
    ge: Any = None
    lt: Any = None
    le: Any = None
    over: Any = None
    doc: str = ""
    may_be_undefined: bool = False
    prefer_state: bool = False
    source: Source = field(default_factory=caller)
    inflow_only: bool = False
    is_gate: bool = False
    is_random: bool = False
    is_output: bool = False  # an opaque variable that is offered as a signal


class Declaration(Expr):
    """A declared quantity. In a class body it can be used in expressions, so that a part's parameter can follow it."""

    __slots__ = ()

    def __init__(self, attributes: Attributes) -> None:
        super().__init__("declaration", payload=attributes)

    def changed(self, **changes: Any) -> "Declaration":
        """A copy with other attributes."""
        copy = Expr.__new__(type(self))
        Declaration.__init__(copy, replace(self.payload, **changes))
        return copy

    if TYPE_CHECKING:

        def __get__(self, block: object, owner: type | None = None) -> Expr: ...
        def __set__(self, block: object, value: Value) -> None: ...


class Param(Declaration):
    """The annotation for parameters: `area: Param = param("m2")` gives editors the constructor's signature."""

    __slots__ = ()


class Input(Declaration):
    """A signal into a block. Unconnected, it is free: it takes its default, or a column of the run's inputs."""

    __slots__ = ()

    def __init__(
        self,
        unit: str | None = None,
        *,
        default: Value = None,
        nominal: Value = None,
        ge: Limit = None,
        le: Limit = None,
        over: Over = None,
        doc: str = "",
    ) -> None:
        super().__init__(Attributes(Role.INPUT, unit, default, None, nominal, ge=ge, le=le, over=over, doc=doc))


class Output(Declaration):
    """A signal out of a block. Its equations determine it, or its actions set it; it takes what `var` takes."""

    __slots__ = ()

    def __init__(self, unit: str | None = None, **attributes: Any) -> None:
        super().__init__(replace(var(unit, **attributes).payload, role=Role.OUTPUT))


@dataclass(frozen=True, eq=False)
class Option:
    """A choice that shapes the equations. In a class body it stands for the value that each instance gets."""

    default: Any
    doc: str


class Missing(enum.Enum):
    """The default of an option that has none."""

    REQUIRED = enum.auto()


REQUIRED: Any = Missing.REQUIRED

STEADY = "steady"
"""As a start value: start the variable, or the part's states, in steady state. The old start value is the guess."""


def is_steady(value: object) -> bool:
    """Whether a start value is "steady". It may be an array or an expression, for which `==` gives no bool."""
    return isinstance(value, str) and value == STEADY


def option(*, default: Any = REQUIRED, doc: str = "") -> Any:
    """What shapes the equations (a medium, a growth law, a count), fixed at construction. A block becomes a part."""
    return Option(default, doc)


def param(
    unit: str | None = None,
    *,
    default: Value = None,
    gt: Limit = None,
    ge: Limit = None,
    lt: Limit = None,
    le: Limit = None,
    over: Over = None,
    doc: str = "",
) -> Param:
    """A number that is constant during a run and can change between runs, with no new compilation.

    The word `time` in a unit stands for the block's time unit.
    """
    return Param(Attributes(Role.PARAMETER, unit, default, gt=gt, ge=ge, lt=lt, le=le, over=over, doc=doc))


def var(
    unit: str | None = None,
    *,
    start: Value = None,
    guess: Value = None,
    nominal: Value = None,
    ge: Limit = None,
    le: Limit = None,
    over: Over = None,
    doc: str = "",
    may_be_undefined: bool = False,
    prefer_state: bool = False,
) -> Declaration:
    """An unknown. `start` fixes its initial value, `guess` only seeds a solver, and `nominal` gives its scale.

    A run stops where the variable leaves `ge` to `le`, or where it is not a number unless it `may_be_undefined`.
    `over` makes a vector: over a medium, a list of names or a count. A tuple of those, such as `(10, medium)`, makes
    an array, whose elements are like `c[3, "S"]`. `prefer_state` guides index reduction.
    """
    return Declaration(
        Attributes(
            Role.VARIABLE, unit, start, guess, nominal, None, ge, None, le, over, doc, may_be_undefined, prefer_state
        )
    )


def discrete(
    unit: str | None = None, *, start: Value = None, over: Over = None, doc: str = "", random: bool = False
) -> Declaration:
    """A variable that keeps its value until an action sets it.

    `random` marks the state of a random number generator. It never comes to rest, so a steady state leaves it out.
    """
    return Declaration(Attributes(Role.DISCRETE, unit, start, over=over, doc=doc, is_random=random))


def potential(unit: str | None = None, **attributes: Any) -> Declaration:
    """A port variable that is equal in all connected ports, such as a pressure. It takes what `var` takes."""
    return var(unit, **attributes).changed(role=Role.POTENTIAL)


def flow(unit: str | None = None, *, inflow_only: bool = False, **attributes: Any) -> Declaration:
    """A port variable that sums to zero over connected ports, positive into the block. It takes what `var` takes.

    Junctions leave the streams of an `inflow_only` port out of their mixture. Its block should `require` inflow.
    """
    return var(unit, **attributes).changed(role=Role.FLOW, inflow_only=inflow_only)


def stream(unit: str | None = None, **attributes: Any) -> Declaration:
    """What a port's flow carries when it leaves the block, such as a concentration. It takes what `var` takes."""
    return var(unit, **attributes).changed(role=Role.STREAM)


def gate(*, doc: str = "") -> Declaration:
    """A port variable from 0 to 1 by which a block tells its neighbours how much they may draw from it.

    `in_stream` gives the smallest value among the other ports, or 1. A connected port need not have the gate.
    """
    return stream("1", doc=doc).changed(is_gate=True)


def species_of(over: Over, source: Source | None = None) -> tuple[Species, ...]:
    """The elements of a vector or an array. Those of an array have a dotted name, with a step for each dimension."""
    axes = axes_of(over, source)
    return axes[0] if len(axes) == 1 else tuple(map(_combined, itertools.product(*axes)))


def axes_of(over: Over, source: Source | None = None) -> list[tuple[Species, ...]]:
    """The axes that `over` gives. A tuple of counts, or a list of lists or media, gives more than one."""
    assert over is not None
    given: list[Any] = [over]
    if isinstance(over, list | tuple) and over:
        are_counts = isinstance(over, tuple) and all(
            isinstance(each, numbers.Integral) and int(each) > 0 for each in over
        )
        if are_counts or any(isinstance(each, Iterable) and not isinstance(each, str) for each in over):
            given = list(over)
    for each in given:
        if isinstance(each, str | Expr) or not isinstance(each, Iterable | numbers.Integral):
            hint = "What shapes a vector is an option(), not a param()" if isinstance(each, Expr) else f"It is {each!r}"
            raise ModelError(located(f"over= takes a count, a list of names or a medium. {hint}", source or caller()))
    listed = [list(each) if isinstance(each, Iterable) else range(each) for each in given]
    if (size := math.prod(map(len, listed))) > MOST_ELEMENTS:
        fault = f"over= gives {size:,} elements, and {MOST_ELEMENTS:,} is the most. To name elements, give a list"
        raise ModelError(located(fault, source or caller()))
    axes = [tuple(one if isinstance(one, Species) else Species(str(one)) for one in each) for each in listed]
    if len(axes) > 1 and (dotted := [one.name for each in axes for one in each if "." in one.name]):
        raise ModelError(
            located(f"over=: the names in an array have no dots, but {dotted[0]!r} has", source or caller())
        )
    return axes


def _combined(steps: tuple[Species, ...]) -> Species:
    """An element of an array. The units and nominal values of its dimensions multiply."""
    units = [each.unit for each in steps if each.unit is not None]
    nominals = [each.nominal for each in steps if each.nominal is not None]
    return Species(
        ".".join(each.name for each in steps),
        "*".join(f"({each})" for each in units) if len(units) > 1 else next(iter(units), None),
        math.prod(nominals) if nominals else None,
        ", ".join(filter(None, (each.doc for each in steps))),
    )
