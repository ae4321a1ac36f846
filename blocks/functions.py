"""The functions that equations are written with. Each works on vectors element by element."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from plantwire.blocks.errors import InputError, ModelError, caller, located
from plantwire.blocks.expressions import Expr, Operand, apply
from plantwire.blocks.units import Unit, parse_unit

time = Expr("time")
"""The time since the start of the run, in the block's time unit."""


def der(x: Operand) -> Expr:
    """The rate of change of a variable, or of an expression of variables."""
    return apply("der", x)


def pre(x: Operand) -> Expr:
    """In an action: the value that `x` had before this instant. It breaks a cycle of actions."""
    return apply("pre", x)


def in_stream(x: Expr) -> Expr:
    """What a port's stream variable would carry into the block, if the flow went in."""
    return apply("in_stream", x)


def actual_stream(x: Expr) -> Expr:
    """What passes a port: `in_stream(x)` while the flow goes in, else `x`. Multiply it by the flow."""
    return apply("actual_stream", x)


def delay(x: Operand, duration: Operand) -> Expr:
    """The value that `x` had `duration` ago; its first value until then. `duration` is made of parameters."""
    return apply("delay", x, duration)


def plain(x: Operand) -> Expr:
    """The value of `x` as a pure number in its own unit. The unit check neither checks nor converts it."""
    return apply("plain", x)


def exp(x: Operand) -> Expr:
    """The exponential function."""
    return apply("exp", x)


def log(x: Operand) -> Expr:
    """The natural logarithm."""
    return apply("log", x)


def sqrt(x: Operand) -> Expr:
    """The square root."""
    return apply("sqrt", x)


def sin(x: Operand) -> Expr:
    """The sine of an angle in radians."""
    return apply("sin", x)


def cos(x: Operand) -> Expr:
    """The cosine of an angle in radians."""
    return apply("cos", x)


def tanh(x: Operand) -> Expr:
    """The hyperbolic tangent."""
    return apply("tanh", x)


def floor(x: Operand) -> Expr:
    """The whole number at or below `x`. Like `%`, it is for actions, parameters and discrete variables."""
    return apply("floor", x)


def minimum(a: Operand, b: Operand, *more: Operand) -> Expr:
    """The smallest value. It is continuous and raises no event."""
    return functools.reduce(functools.partial(apply, "min"), more, apply("min", a, b))


def maximum(a: Operand, b: Operand, *more: Operand) -> Expr:
    """The largest value. It is continuous and raises no event."""
    return functools.reduce(functools.partial(apply, "max"), more, apply("max", a, b))


def clip(x: Operand, low: Operand, high: Operand) -> Expr:
    """`x`, kept between `low` and `high`. It is continuous and raises no event."""
    return minimum(maximum(x, low), high)


def where(condition: Expr | bool, a: Operand, b: Operand, *, event: bool = True) -> Expr:
    """`a` while the condition holds, else `b`. The solver stops exactly where it switches.

    Pass `event=False` where the two branches meet at the switch, so that the solver need not stop.
    """
    return apply("where", condition if event else apply("no_event", condition), a, b)


@dataclass(frozen=True)
class Series:
    """Values over time that are part of a model. Before the first time and after the last, the end values stay."""

    times: tuple[float, ...]
    values: tuple[float, ...]
    hold: bool
    unit: Unit | None
    time_unit: Unit | None


def series(
    times: ArrayLike | Sequence[float],
    values: ArrayLike | Sequence[float],
    *,
    hold: bool = False,
    unit: str | None = None,
    time_unit: str | None = None,
) -> Expr:
    """A signal given by rows, joined by straight lines or held. A repeated time is a jump; the end values stay."""
    try:
        rows = np.array([times, values], dtype=float)
    except (TypeError, ValueError):
        rows = np.empty(0)
    if rows.ndim != 2 or not rows.size or not np.isfinite(rows).all():
        raise ModelError(located("a series takes equally long lists of finite numbers: times and values", caller()))
    if (falls := np.flatnonzero(np.diff(rows[0]) < 0)).size:
        message = f"the times of a series must not fall, but {rows[0, falls[0] + 1]:g} follows {rows[0, falls[0]]:g}"
        raise ModelError(located(message, caller()))
    try:
        units = [parse_unit(text) if text else None for text in (unit, time_unit)]
    except InputError as error:
        raise ModelError(located(str(error), caller())) from None
    return Expr("series", payload=Series(tuple(rows[0].tolist()), tuple(rows[1].tolist()), hold, *units))
