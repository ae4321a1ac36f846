"""Decide how a temperature in degC or degF is meant where it is multiplied by a factor without a unit.

Such a value is called a reading. `R * T` in the gas law needs it from absolute zero, and `a + b * T` in a fit needs it
from its scale's zero. No unit says which, so the form of the whole statement has to.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from plantwire.blocks.expressions import Expr, fold, nodes
from plantwire.blocks.units import KELVIN, Unit

_PRODUCTS = ("mul", "div", "neg")
_SELECTIONS = ("min", "max", "where", "pre", "delay", "no_event", "abs")  # applied to readings, these give readings
_ADVICE = "Give the factor a unit to count from absolute zero, or write (T - 0) for the degrees above the scale's zero"
_AS_WRITTEN = f"a temperature times a factor without a unit is taken in {{}} here, as in a fit. {_ADVICE}"
_ABSOLUTE = f"a temperature in {{}} times a factor without a unit is taken in K here, as in the gas law. {_ADVICE}"

UnitOf = Callable[[Expr], Unit | None]


class Zero(NamedTuple):
    """Whether readings count from the zero `of_scale`, and a warning where the other zero is plausible too."""

    of_scale: bool = False
    doubt: str = ""


def zero_of_readings(sides: Sequence[Expr], unit_of: UnitOf) -> Zero:
    """The zero for one statement. `unit_of` gives the unit of a variable or a quantity."""
    parts = nodes(*sides)
    scales = {unit for each in parts if (unit := unit_of(each)) and _has_kelvin(unit)}
    if len(scales) != 1 or not (scale := scales.pop()).offset or needs_absolute_zero(parts, unit_of):
        return Zero()

    def is_open(node: Expr) -> bool:
        return any(each.op == "plain" or (each.op == "slot" and not unit_of(each)) for each in nodes(node))

    scaled = [each for each in parts if each.op in _PRODUCTS and any(_is_reading(one, unit_of) for one in each.args)]
    # A product with all its units counts from absolute zero, and then so do the others.
    if not all(map(is_open, scaled)):
        return Zero()
    readings = {
        (each.op, each.payload)
        for product in scaled
        for factor in product.args
        if _is_reading(factor, unit_of)
        for each in nodes(factor)
        if unit_of(each) == scale
    }
    if not readings:  # only sums such as T + offset can be factors
        return Zero(True, _AS_WRITTEN.format(scale))
    is_mixture = all((side.op == "slot" and not unit_of(side)) or scale in map(unit_of, nodes(side)) for side in sides)
    if len(readings) > 1 and (is_mixture or any(each.op in ("sub", "der") for each in parts)):
        return Zero(of_scale=True)  # a mixture or an energy balance holds whichever zero is used
    in_fits = [one for each in parts if each.op in ("add", "sub", "exp", "pow") for one in each.args]
    terms = [[factor for factor, _ in factors(each)] for each in in_fits if each.op in _PRODUCTS]
    is_fit = any(
        any(_is_reading(each, unit_of) for each in term) and {*map(unit_of, term)} <= {None, scale} for term in terms
    )
    return Zero(is_fit, (_AS_WRITTEN if is_fit else _ABSOLUTE).format(scale))


def needs_absolute_zero(parts: Sequence[Expr], unit_of: UnitOf) -> bool:
    """Whether a reading is a divisor, as in Arrhenius' law, or is raised to a power, as in radiation."""
    divisors = (factor for each in parts if each.op == "div" for factor, _ in factors(each.args[1]))
    bases = (factor for each in parts if each.op in ("pow", "sqrt") for factor, _ in factors(each.args[0]))
    return any(_is_reading(each, unit_of) for each in (*divisors, *bases))


def factors(product: Expr) -> Iterator[tuple[Expr, int]]:
    """The factors of a product, without their signs. Each comes with the power 1, or -1 if it divides."""
    stack = [(product, 1)]
    while stack:
        node, power = stack.pop()
        if node.op in _PRODUCTS:
            stack += zip(node.args, (power, -power if node.op == "div" else power), strict=False)
        else:
            yield node, power


def _is_reading(node: Expr, unit_of: UnitOf) -> bool:
    def visit(each: Expr, args: list[bool]) -> bool:
        return any(args) if each.op in _SELECTIONS else bool((unit := unit_of(each)) and unit.offset)

    return fold(node, visit) if node.op in _SELECTIONS else visit(node, [])


def _has_kelvin(unit: Unit) -> bool:
    return bool(dict(unit.dimensions).keys() & dict(KELVIN.dimensions).keys())
