"""Terms with their units: how one is converted, and what a product, a power or a function makes of them."""

import functools
import math
from dataclasses import replace
from typing import NamedTuple

from plantwire.blocks.errors import InputError, listing
from plantwire.blocks.expressions import Expr, number
from plantwire.blocks.labels import can_be_added
from plantwire.blocks.units import KELVIN, ONE, Unit
from plantwire.compose.flat import algebra

KELVIN_ONLY = "a bare number beside a temperature in {} is ambiguous here. Give it a unit, or declare the variable in K"


class Measured(NamedTuple):
    """An expression with its factors put in. With no `unit` it is unchecked, unless it is a `bare` number."""

    expr: Expr
    unit: Unit | None = None
    bare: bool = False
    has_bare_term: bool = False  # in this sum, and not zero
    has_mixed_terms: bool = False  # in this sum
    is_time: bool = False  # only `time` gave it a unit, so it can also be read as a plain number
    degrees: str = ""  # a temperature that is a "difference", or that had a plain number "added" or "subtracted"
    unitless: tuple[int, ...] = ()  # variables without a unit that are terms of this sum
    partial: Unit | None = None  # where it is unchecked: what its factors that have a unit amount to
    absolutes: float | None = None  # a temperature: how many readings in degC or degF it adds up, where that is known
    is_shifted: bool = False  # a product in K that was made of a reading in degC or degF
    is_product: bool = False  # one of its factors may have changed the substance that its labels name
    is_fraction: bool = False  # an unchecked sum whose terms in % or ppm have been made fractions
    plain_factors: tuple[Expr, ...] = ()  # of a product: the numbers, and the variables without a unit
    parts: tuple["Measured", ...] = ()  # an unchecked sum whose `partial` units differ in dimension: one part for each


def check_match(terms: list[Measured]) -> None:
    """Refuse terms that cannot be brought to the unit of the first."""
    lead = terms[0].unit
    for each in terms[1:]:
        assert lead and each.unit
        is_as_declared = not (each.is_product or terms[0].is_product)
        if not each.unit.fits(lead) and (
            each.unit.dimensions != lead.dimensions
            or (is_as_declared and not can_be_added(each.unit.labels, lead.labels))
        ):
            raise InputError(f"the units do not match: {lead} and {each.unit}{each.unit.advice(lead)}")


def converted(expr: Expr, unit: Unit, target: Unit) -> Expr:
    """An expression in one unit, expressed in another; the same object where they are equal."""
    if not unit.fits(target):  # a yield may stand between the labels
        unit = unit.unlabelled
    factor, shift = unit.conversion(target)
    if expr.op == "number" and (factor, shift) != (1, 0):
        return number(unit.convert(expr.payload, target))
    divisor = replace(target, offset=0.0).conversion(unit)[0]
    scaled = algebra.div(expr, number(divisor)) if divisor.is_integer() else algebra.mul(expr, number(factor))
    return expr if (factor, shift) == (1, 0) else algebra.add(scaled, number(shift))


def partly_converted(given: Measured, target: Unit | None) -> Expr:
    """Where an unchecked term's declared units already have the dimension that is needed, they are converted."""
    if given.parts:
        return functools.reduce(algebra.add, (partly_converted(each, target) for each in given.parts))
    if given.partial and target and given.partial.dimensions == target.dimensions:
        return converted(given.expr, given.partial, difference(target))
    return given.expr


def parts_of(node: Expr, a: Measured, b: Measured) -> tuple[Measured, ...]:
    """The terms of an unchecked sum, gathered by dimension, so that each is converted only by its own units."""
    if not (a.parts or b.parts) and len({each.partial.dimensions for each in (a, b) if each.partial} - {()}) < 2:
        return ()
    parts = list(a.parts or [Measured(a.expr, partial=a.partial)])
    for each in b.parts or [b]:
        dimensions = [(part.partial or ONE).dimensions for part in parts]
        own = (each.partial or ONE).dimensions
        if own in dimensions:
            part = parts[at := dimensions.index(own)]
            expr = algebra.tidied(node, [part.expr, partly_converted(each, part.partial or ONE)])
            parts[at] = part._replace(expr=expr)
        else:
            parts.append(Measured(algebra.tidied(node, [algebra.ZERO, each.expr]), partial=each.partial))
    return tuple(parts)


def absolutes_of(node: Expr, a: Measured, b: Measured) -> float | None:
    if node.op in ("add", "sub"):
        if a.absolutes is None or b.absolutes is None:
            return None
        return a.absolutes + (b.absolutes if node.op == "add" else -b.absolutes)
    if node.op == "mul" and a.bare:
        a, b = b, a
    factor = algebra.constant(b.expr) if b.bare else None
    if a.absolutes is None or not factor:
        return None
    return a.absolutes * factor if node.op == "mul" else a.absolutes / factor


def product_of(node: Expr, a: Measured, b: Measured) -> Measured:
    expr = algebra.tidied(node, [a.expr, b.expr])
    if a.bare and b.bare:
        return Measured(expr, bare=True)
    first, second = a.unit or a.partial or ONE, b.unit or b.partial or ONE
    unit = first * second if node.op == "mul" else first / second
    if not a.unit or not b.unit:  # the number may be a molar mass
        unit = unit.unlabelled
    if not all(each.unit or each.bare for each in (a, b)):
        if not unit.dimensions and first.dimensions:
            return Measured(converted(expr, unit, ONE), partial=ONE)
        return Measured(expr, partial=unit if any(each.unit or each.partial for each in (a, b)) else None)
    if a.unit and b.unit and not unit.dimensions:
        expr, unit = converted(expr, unit, ONE), ONE
    return Measured(expr, unit, is_time=all(each.bare or each.is_time for each in (a, b)))


def power_of(node: Expr, args: list[Measured]) -> Measured:
    base = args[0]
    if node.op == "pow" and args[1].unit:
        args = [base, Measured(converted(args[1].expr, args[1].unit, ONE), ONE)] if not args[1].is_time else args
    exponent = 0.5 if node.op == "sqrt" else algebra.constant(args[1].expr)
    if not base.unit or exponent is None:
        scaled = base.partial and (base.partial if base.partial.dimensions else ONE)
        return function_of(node, args)._replace(partial=scaled**exponent if scaled and exponent else None)
    return Measured(Expr(node.op, *(each.expr for each in args)), base.unit**exponent, is_time=base.is_time)


def function_of(node: Expr, args: list[Measured]) -> Measured:
    """A function of pure numbers."""
    checked = [each.unit for each in args if each.unit and not each.is_time]
    if wrong := [unit for unit in checked if unit.dimensions]:
        what = "a power with a variable exponent" if node.op == "pow" else node.op
        raise InputError(f"{what} takes a pure number, not one in {wrong[0]}. Divide by a quantity in that unit")
    pure = [
        converted(each.expr, each.unit, ONE) if each.unit and not each.is_time else partly_converted(each, ONE)
        for each in args
    ]
    known = all(each.unit or each.bare for each in args)
    return Measured(Expr(node.op, *pure), ONE if known and checked else None, bare=known and not checked)


def factors_of(args: list[Measured]) -> list[Measured]:
    """Temperatures as they enter a product: from absolute zero, or as a difference."""
    is_checked = all(each.unit or each.bare for each in args)
    factors = []
    for each in args:
        if each.unit and each.degrees == "subtracted":
            factors.append(Measured(each.expr, difference(each.unit), degrees="difference"))
        elif not is_checked and _is_made_absolute(each):
            factors.append(Measured(each.expr, each.unit and difference(each.unit)))
        elif not is_checked and is_offset(each) and each.expr.op == "add" and each.absolutes is None:
            # The added term may be a difference, or the constant of a fit.
            raise InputError(KELVIN_ONLY.format(each.unit))
        else:
            factors.append(in_kelvin(each)._replace(is_shifted=each.is_shifted or is_offset(each)))
    return factors


def _is_made_absolute(given: Measured) -> bool:
    """Whether this is T + 273.15, or the like in degF."""
    if not given.unit or given.degrees != "added" or given.expr.op != "add":
        return False
    zero = given.unit.offset / given.unit.scale
    return any(abs((algebra.constant(each) or 0) - zero) < 0.7 for each in given.expr.args)


def in_kelvin(given: Measured) -> Measured:
    if not given.unit or not given.unit.offset:
        return given
    if given.degrees:
        raise InputError(KELVIN_ONLY.format(given.unit))
    return Measured(converted(given.expr, given.unit, KELVIN), KELVIN, has_mixed_terms=True, absolutes=given.absolutes)


def is_temperature(given: Measured) -> bool:
    return (given.unit or given.partial or ONE).dimensions == KELVIN.dimensions


def as_checked(given: Measured) -> Measured:
    return given._replace(unit=given.unit or given.partial, partial=None)


def difference(unit: Unit) -> Unit:
    """The unit of a difference of two values in this one."""
    return replace(unit, text="K" if unit.scale == 1 else f"delta_{unit}", offset=0.0) if unit.offset else unit


def is_offset(given: Measured) -> bool:
    return bool(given.unit and given.unit.offset)


def shift_of_choice(args: list[Measured]) -> str:
    """Whether a minimum or maximum is a difference, as `maximum(T - 20, 0)` is. With a plain `T` it is not."""
    shifts = {each.degrees for each in args if each.unit}
    if not shifts & {"added", "subtracted"} or any(is_offset(each) and not each.degrees for each in args):
        return ""
    return "added" if "added" in shifts else "subtracted"


def is_fraction_unit(unit: Unit) -> bool:
    """Whether the unit is a fraction of one, as %, ppm and g/kg are and the degree of an angle is not."""
    return not unit.dimensions and unit.scale < 1 and math.isclose(unit.scale, 10 ** round(math.log10(unit.scale)))


def is_bare_term(given: Measured) -> bool:
    return given.bare and algebra.constant(given.expr) != 0


def ambiguous_number(args: list[Measured]) -> InputError:
    units = listing(dict.fromkeys(str(each.unit) for each in args if each.unit))
    return InputError(
        f"a bare number stands among terms in different units ({units} and others), so its own is not clear. "
        "Write it as quantity('2 m')"
    )
