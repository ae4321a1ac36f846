"""The unit check: work out each expression's unit, and put in the factors that make its terms agree."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from plantwire.blocks.errors import InputError, listing
from plantwire.blocks.expressions import COMPARISONS, LOGIC, Expr, fold, number
from plantwire.blocks.labels import can_be_added
from plantwire.blocks.units import KELVIN, ONE, Unit
from plantwire.compose import algebra
from plantwire.compose.system import NO_TIME_UNIT, Variable

_KELVIN_ONLY = (
    "a bare number beside a temperature in {} is ambiguous here. Give it a unit, or declare the variable in K"
)
_FROM_ABSOLUTE_ZERO = (
    "a temperature in degC or degF counts from absolute zero in a product, so a number without a unit is ambiguous "
    "beside it. Give the number a unit, or write (T - 0) for the degrees above the scale's zero"
)
_READINGS = (
    "temperatures in degC or degF are readings, which count from absolute zero when they are added or scaled, so the "
    "two sides do not compare. Declare a difference, such as a band or a rise, in K"
)


class Timescale(NamedTuple):
    """A block's time unit, the model's, and whether a bare number may stand for a time in that block."""

    block: Unit
    model: Unit
    takes_bare_times: bool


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
    is_product: bool = False  # a factor may have turned what its labels count into something else


@dataclass(eq=False)
class UnitCheck:
    """Checks one block's expressions. It also notes which variables without a unit share one, or meet one."""

    variables: Sequence[Variable]
    timescale: Timescale
    shared: list[tuple[int, int]] = field(default_factory=list)
    met: list[tuple[int, Unit]] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)  # what follows the rules, but is hardly meant
    statements: list[tuple[str, tuple[Expr, ...]]] = field(default_factory=list)  # each method called, and with what
    _seen: dict[Expr, Measured] = field(default_factory=dict)
    _readings: dict[int, str] = field(default_factory=dict)  # how each variable in degC or degF has been used

    def measure(self, expr: Expr) -> Measured:
        """A condition, or another expression that stands alone."""
        self.statements.append(("measure", (expr,)))
        return self._measure(expr)

    def in_unit_of(self, target: Expr, value: Expr) -> tuple[Expr, Expr]:
        """Two sides of an equation or an assignment, both in the unit of the first."""
        self.statements.append(("in_unit_of", (target, value)))
        sides = [self._measure(target), self._measure(value)]
        for one, other in (sides, sides[::-1]):
            if other.degrees == "difference":
                self._read_as("difference", one)
        left, right = self._compared(sides)[0]
        return left, right

    def given_to(self, target: Expr, value: Expr) -> Expr:
        """A default or a start value in its variable's unit. Without one, a duration is in the variable's time unit."""
        variable, given = self.variables[target.payload], self._measure(value)
        unit = given.unit or given.partial
        if not variable.unit and unit and unit.dimensions == variable.time_unit.dimensions:
            return converted(given.expr, unit, variable.time_unit)
        if variable.unit and given.unit and not given.is_product and given.unit.dimensions == variable.unit.dimensions:
            given.unit.conversion(variable.unit)  # refuses labels that conflict
        result = self.in_unit_of(target, value)[1]
        self.statements[-1] = ("given_to", (target, value))
        return result

    def duration(self, expr: Expr) -> Expr:
        """A period, an offset or a delay, in the model's time unit."""
        self.statements.append(("duration", (expr,)))
        return self._duration(self._measure(expr))

    def unitless(self) -> list[int]:
        """The variables without a unit that the statements have read."""
        slots = {node.payload for node in self._seen if node.op == "slot"}
        return [index for index in sorted(slots) if self.variables[index].path and not self.variables[index].unit]

    def _measure(self, expr: Expr) -> Measured:
        return fold(expr, self._visit, self._seen)

    def _duration(self, given: Measured) -> Expr:
        if given.bare and algebra.constant(given.expr) != 0 and not self.timescale.takes_bare_times:
            raise InputError(NO_TIME_UNIT)
        block, model, _ = self.timescale
        return converted(given.expr if given.unit else _partly_converted(given, block), given.unit or block, model)

    def _visit(self, node: Expr, args: list[Measured]) -> Measured:
        block, model, _ = self.timescale
        match node.op:
            case "number":
                return Measured(node, bare=True)
            case "quantity":
                value, unit = node.payload
                return Measured(number(value), unit, absolutes=1 if unit.offset else None)
            case "slot":
                variable = self.variables[node.payload]
                if not variable.unit:
                    return Measured(node, unitless=(node.payload,))
                return Measured(node, variable.unit, absolutes=1 if variable.unit.offset else None)
            case "time":
                return Measured(converted(node, model, block), block, is_time=True)
            case "der":
                rate = converted(Expr("der", args[0].expr), block, model)
                if args[0].unit:
                    return Measured(rate, args[0].unit / block, is_product=args[0].is_product)
                return Measured(rate, partial=(args[0].partial or ONE) / block)
            case "delay":
                return args[0]._replace(expr=Expr("delay", args[0].expr, self._duration(args[1])))
            case "plain":
                return Measured(args[0].expr)
            case "pre" | "no_event" | "floor":
                return args[0]._replace(expr=Expr(node.op, args[0].expr))
            case "neg" | "abs":
                (factor,) = _factors(args)
                absolutes = factor.absolutes and factor.absolutes * (-1 if node.op == "neg" else 1)
                return factor._replace(expr=algebra.tidied(node, [factor.expr]), absolutes=absolutes)
            case "add" | "sub":
                total, absolutes = self._sum(node, args), _absolutes(node, *args)
                return total._replace(absolutes=absolutes, is_shifted=total.is_shifted and absolutes != 0)
            case "mul" | "div":
                a, b = _factors(self._as_factors(args))
                product = _product(node, a, b)._replace(absolutes=_absolutes(node, a, b), is_product=True)
                if not _is_temperature(product):
                    return product
                # A share of a difference is a difference.
                is_difference = not product.unit and any(each.degrees == "difference" for each in (a, b))
                return product._replace(is_shifted=a.is_shifted or b.is_shifted, degrees="difference" * is_difference)
            case "pow" | "sqrt":
                return _power(node, _factors(args))
            case "min" | "max" | "mod" | "where":
                terms, result = self._compared(args[-2:])
                expr = algebra.tidied(node, [each.expr for each in args[:-2]] + terms)
                return result._replace(expr=expr, degrees=_shift_of_choice(args[-2:]))
            case op if op in COMPARISONS:
                return Measured(Expr(op, *self._compared(args)[0], payload=node.payload), bare=True)
            case op if op in LOGIC:
                return Measured(Expr(op, *(each.expr for each in args)), bare=True)
            case "set" | "vector":
                raise InputError("an assignment belongs in do(), and a vector cannot be an element of a vector")
        return _function(node, args)

    def _sum(self, node: Expr, args: list[Measured]) -> Measured:
        a, b = args
        degrees = ""
        if _is_offset(a) or _is_offset(b):
            # A term in K with a factor that has no unit is added like any other in K.
            a, b = args = [_as_checked(each) if each.is_shifted else each for each in args]
            scale, other = (a, b) if _is_offset(a) else (b, a)
            assert scale.unit
            if not other.unit:
                shift = "added" * _is_bare_term(other) if node.op == "add" else "subtracted" * (not other.partial)
                degrees = scale.degrees or shift
            elif node.op == "sub" and a.unit == b.unit:
                return Measured(algebra.sub(a.expr, b.expr), difference(scale.unit), degrees="difference")
            elif other.degrees == "difference" and (node.op == "add" or other is b):
                degrees = scale.degrees
            else:
                args = [
                    _in_kelvin(each)._replace(is_shifted=each.is_shifted or all(map(_is_offset, args))) for each in args
                ]
        for one, share in (args, args[::-1]):
            if one.bare and algebra.constant(one.expr) == 1 and share.unit and _is_share(share.unit):
                self.doubts.append(f"1 means 1 {share.unit} here. For the whole, write quantity('100 %')")
        terms, result = self._aligned(args)
        has_bare_term = any(each.has_bare_term or _is_bare_term(each) for each in args)
        has_mixed_terms = result.has_mixed_terms or any(each.has_mixed_terms for each in args)
        if has_bare_term and has_mixed_terms:
            raise _ambiguous(args)
        if all(each.degrees == "difference" for each in args):
            degrees = "difference"
        expr = algebra.tidied(node, terms)
        return result._replace(expr=expr, has_bare_term=has_bare_term, has_mixed_terms=has_mixed_terms, degrees=degrees)

    def _as_factors(self, args: list[Measured]) -> list[Measured]:
        """Note the readings in a product. Beside a factor without a unit, one that holds a difference is one."""
        is_checked = all(each.unit or each.bare for each in args)
        factors = []
        for each in args:
            if not is_checked and each.expr.op == "slot" and self._readings.get(each.expr.payload) == "difference":
                factors.append(Measured(each.expr, each.unit and difference(each.unit), degrees="difference"))
            else:
                self._read_as("absolute", each)
                factors.append(each)
        return factors

    def _read_as(self, use: str, given: Measured) -> None:
        """A variable in degC that holds a difference would be off by 273.15 in a product."""
        if given.expr.op == "slot" and _is_offset(given) and self._readings.setdefault(given.expr.payload, use) != use:
            name = self.variables[given.expr.payload].path
            raise InputError(f"{name} is a difference of temperatures, but {given.unit} makes it a reading. Use K")

    def _compared(self, args: list[Measured]) -> tuple[list[Expr], Measured]:
        """Like `_aligned`, for terms that stand for one another and so must count from the same zero."""
        if any(each.unit for each in args):
            args = [
                _as_checked(each) if _is_temperature(each) and not (each.unitless or each.has_bare_term) else each
                for each in args
            ]
        counts = {round(each.absolutes, 9) for each in args if each.absolutes is not None}
        if len(counts) > 1 and not any(each.degrees == "difference" for each in args):
            raise InputError(_READINGS)
        terms, result = self._aligned(args)
        known = all(each.absolutes is not None or each.bare for each in args)
        return terms, result._replace(absolutes=max(counts) if counts and known else None)

    def _aligned(self, args: list[Measured]) -> tuple[list[Expr], Measured]:
        """The terms in one unit, and what is known of a result in that unit."""
        unitless = tuple(index for each in args for index in each.unitless)
        checked = [each for each in args if each.unit]
        is_shifted = any(each.is_shifted for each in args)
        if is_shifted and (
            any(map(_is_bare_term, args)) or any(self.variables[i].role == "parameter" for i in unitless)
        ):
            raise InputError(_FROM_ABSOLUTE_ZERO)
        if not checked:
            self.shared += [(unitless[0], index) for index in unitless[1:]]
            bare = all(each.bare for each in args)
            partials = [each.partial for each in args if each.partial]
            partial = next((each for each in partials if each.dimensions), ONE if partials else None)
            if set(partials) == {ONE} and len(partials) < len(args):  # as in bias + gain * pH, which may be in %
                partial = None
            terms = [_partly_converted(each, partial) for each in args]
            result = Measured(algebra.ZERO, bare=bare, unitless=unitless[:1], partial=partial, is_shifted=is_shifted)
            return terms, result
        lead = checked[0]
        if lead.degrees == "difference":
            lead = next((each for each in checked if _is_offset(each)), lead)
        unit = lead.unit
        assert unit
        _check_match(checked)
        if any(map(_is_bare_term, args)):
            if any(each.has_mixed_terms for each in checked):
                raise _ambiguous(args)
            if all(each.is_time for each in checked) and not self.timescale.takes_bare_times:
                raise InputError(NO_TIME_UNIT)
        if len({each.unit.offset for each in checked if each.unit and each.degrees != "difference"}) > 1:
            for each in checked:
                if each.has_bare_term or each.degrees in ("added", "subtracted"):
                    raise InputError(_KELVIN_ONLY.format(next(one.unit for one in checked if _is_offset(one))))
        for each in args:
            # In b + q * opening, b is converted along with the term beside it, and so counts in that term's unit.
            own = each.partial if each.partial and each.partial.dimensions == unit.dimensions else unit
            self.met += [(index, unit if own == unit or unit.offset else own) for index in each.unitless]
        alike = [index for each in args if not each.partial for index in each.unitless]
        self.shared += [(alike[0], index) for index in alike[1:]]
        terms = [
            converted(each.expr, each.unit, difference(unit) if each.degrees == "difference" else unit)
            if each.unit
            else _partly_converted(each, unit)
            for each in args
        ]
        mixed = any(term is not each.expr for term, each in zip(terms, args, strict=True))
        is_time = all(each.is_time for each in checked)
        result = Measured(algebra.ZERO, unit, has_mixed_terms=mixed, is_time=is_time, is_product=lead.is_product)
        return terms, result._replace(is_shifted=is_shifted and not unit.offset)


def _check_match(terms: list[Measured]) -> None:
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


def _partly_converted(given: Measured, target: Unit | None) -> Expr:
    """Where an unchecked term's declared units already have the dimension that is needed, they are converted."""
    if given.partial and target and given.partial.dimensions == target.dimensions:
        return converted(given.expr, given.partial, difference(target))
    return given.expr


def _absolutes(node: Expr, a: Measured, b: Measured) -> float | None:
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


def _product(node: Expr, a: Measured, b: Measured) -> Measured:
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


def _power(node: Expr, args: list[Measured]) -> Measured:
    base = args[0]
    if node.op == "pow" and args[1].unit:
        args = [base, Measured(converted(args[1].expr, args[1].unit, ONE), ONE)] if not args[1].is_time else args
    exponent = 0.5 if node.op == "sqrt" else algebra.constant(args[1].expr)
    if not base.unit or exponent is None:
        scaled = base.partial if base.partial and base.partial.dimensions else None
        return _function(node, args)._replace(partial=scaled**exponent if scaled and exponent else None)
    return Measured(Expr(node.op, *(each.expr for each in args)), base.unit**exponent, is_time=base.is_time)


def _function(node: Expr, args: list[Measured]) -> Measured:
    """A function of pure numbers."""
    checked = [each.unit for each in args if each.unit and not each.is_time]
    if wrong := [unit for unit in checked if unit.dimensions]:
        what = "a power with a variable exponent" if node.op == "pow" else node.op
        raise InputError(f"{what} takes a pure number, not one in {wrong[0]}. Divide by a quantity in that unit")
    pure = [
        converted(each.expr, each.unit, ONE) if each.unit and not each.is_time else _partly_converted(each, ONE)
        for each in args
    ]
    known = all(each.unit or each.bare for each in args)
    return Measured(Expr(node.op, *pure), ONE if known and checked else None, bare=known and not checked)


def _factors(args: list[Measured]) -> list[Measured]:
    """Temperatures as they enter a product: from absolute zero, or as a difference."""
    is_checked = all(each.unit or each.bare for each in args)
    factors = []
    for each in args:
        if each.unit and each.degrees == "subtracted":
            factors.append(Measured(each.expr, difference(each.unit), degrees="difference"))
        elif not is_checked and _is_made_absolute(each):
            factors.append(Measured(each.expr, each.unit and difference(each.unit)))
        elif not is_checked and _is_offset(each) and each.expr.op == "add" and each.absolutes is None:
            raise InputError(_KELVIN_ONLY.format(each.unit))  # a rise, or the constant of a fit such as Antoine's
        else:
            factors.append(_in_kelvin(each)._replace(is_shifted=each.is_shifted or _is_offset(each)))
    return factors


def _is_made_absolute(given: Measured) -> bool:
    """Whether this is T + 273.15, or the like in degF."""
    if not given.unit or given.degrees != "added" or given.expr.op != "add":
        return False
    zero = given.unit.offset / given.unit.scale
    return any(abs((algebra.constant(each) or 0) - zero) < 0.7 for each in given.expr.args)


def _in_kelvin(given: Measured) -> Measured:
    if not given.unit or not given.unit.offset:
        return given
    if given.degrees:
        raise InputError(_KELVIN_ONLY.format(given.unit))
    return Measured(converted(given.expr, given.unit, KELVIN), KELVIN, has_mixed_terms=True, absolutes=given.absolutes)


def _is_temperature(given: Measured) -> bool:
    return (given.unit or given.partial or ONE).dimensions == KELVIN.dimensions


def _as_checked(given: Measured) -> Measured:
    return given._replace(unit=given.unit or given.partial, partial=None)


def difference(unit: Unit) -> Unit:
    """The unit of a difference of two values in this one."""
    return replace(unit, text="K" if unit.scale == 1 else f"delta_{unit}", offset=0.0) if unit.offset else unit


def _is_offset(given: Measured) -> bool:
    return bool(given.unit and given.unit.offset)


def _shift_of_choice(args: list[Measured]) -> str:
    """`maximum(T - 20, 0)` is as much a difference as `T - 20` is. Beside a plain reading, it is a reading."""
    shifts = {each.degrees for each in args if each.unit}
    if not shifts & {"added", "subtracted"} or any(_is_offset(each) and not each.degrees for each in args):
        return ""
    return "added" if "added" in shifts else "subtracted"


def _is_share(unit: Unit) -> bool:
    """Whether the unit is a fraction of one, as %, ppm and g/kg are and the degree of an angle is not."""
    return not unit.dimensions and unit.scale < 1 and math.isclose(unit.scale, 10 ** round(math.log10(unit.scale)))


def _is_bare_term(given: Measured) -> bool:
    return given.bare and algebra.constant(given.expr) != 0


def _ambiguous(args: list[Measured]) -> InputError:
    units = listing(dict.fromkeys(str(each.unit) for each in args if each.unit))
    return InputError(
        f"a bare number stands among terms in different units ({units} and others), so its own is not clear. "
        "Write it as quantity('2 m')"
    )
