"""The unit check: work out each expression's unit, and put in the factors that make its terms agree."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from plantwire.blocks.errors import InputError
from plantwire.blocks.expressions import COMPARISONS, LOGIC, Expr, fold, number
from plantwire.blocks.units import ONE, Unit
from plantwire.blocks.variables import Role
from plantwire.compose.degrees import Zero, zero_of_readings
from plantwire.compose.flat import algebra
from plantwire.compose.flat.system import NO_TIME_UNIT, Variable
from plantwire.compose.frontend.units.terms import (
    KELVIN_ONLY,
    Measured,
    absolutes_of,
    ambiguous_number,
    as_checked,
    check_match,
    converted,
    difference,
    factors_of,
    function_of,
    in_kelvin,
    is_bare_term,
    is_fraction_unit,
    is_offset,
    is_temperature,
    partly_converted,
    parts_of,
    power_of,
    product_of,
    shift_of_choice,
)

_LARGEST_RISE = 150.0  # in degrees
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


@dataclass(eq=False)
class UnitCheck:
    """Checks one block's expressions. It also notes which variables without a unit share one, or meet one."""

    variables: Sequence[Variable]
    timescale: Timescale
    shared: list[tuple[int, int]] = field(default_factory=list)
    met: list[tuple[int, Unit]] = field(default_factory=list)  # the template's `met_units`, which connections read
    doubts: list[str] = field(default_factory=list)  # what follows the rules, but is hardly meant
    statements: list[tuple[str, tuple[Expr, ...]]] = field(default_factory=list)  # each method called, and with what
    _zero: Zero = field(default_factory=Zero)  # of the readings in the statement at hand
    _seen: dict[bool, dict[Expr, Measured]] = field(default_factory=lambda: {False: {}, True: {}})  # by that zero
    _readings: dict[int, str] = field(default_factory=dict)  # how each variable in degC or degF has been used

    def measure(self, expr: Expr) -> Measured:
        """A condition, or another expression that stands alone."""
        self._begin("measure", expr)
        return self._measure(expr)

    def in_unit_of(self, target: Expr, value: Expr) -> tuple[Expr, Expr]:
        """Two sides of an equation or an assignment, both in the unit of the first."""
        self._begin("in_unit_of", target, value)
        sides = [self._measure(target), self._measure(value)]
        for one, other in (sides, sides[::-1]):
            if other.degrees == "difference":
                self._read_as("difference", one)
        left, right = self._compared(sides)[0]
        return left, right

    def given_to(self, target: Expr, value: Expr) -> Expr:
        """A default or a start value in its variable's unit. Without one, a duration is in the variable's time unit."""
        self._zero = self._zero_of((target, value))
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
        self._begin("duration", expr)
        return self._duration(self._measure(expr))

    def unitless(self) -> list[int]:
        """The variables without a unit that the statements have read."""
        slots = {node.payload for seen in self._seen.values() for node in seen if node.op == "slot"}
        return [index for index in sorted(slots) if self.variables[index].path and not self.variables[index].unit]

    def _begin(self, method: str, *sides: Expr) -> None:
        self.statements.append((method, sides))
        self._zero = self._zero_of(sides)

    def _zero_of(self, sides: Sequence[Expr]) -> Zero:
        return zero_of_readings(sides, self._unit_of) if self._has_readings else Zero()

    @functools.cached_property
    def _has_readings(self) -> bool:
        return any(each.unit.offset for each in self.variables if each.unit)

    def _unit_of(self, node: Expr) -> Unit | None:
        if node.op == "slot":
            variable: Variable = self.variables[node.payload]
            return variable.unit
        return node.payload[1] if node.op == "quantity" else None

    def _measure(self, expr: Expr) -> Measured:
        return fold(expr, self._visit, self._seen[self._zero.of_scale])

    def _duration(self, given: Measured) -> Expr:
        if given.bare and algebra.constant(given.expr) != 0 and not self.timescale.takes_bare_times:
            raise InputError(NO_TIME_UNIT)
        block, model, _ = self.timescale
        return converted(given.expr if given.unit else partly_converted(given, block), given.unit or block, model)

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
                return args[0]._replace(expr=Expr("delay", args[0].expr, self._duration(args[1])), parts=())
            case "plain":
                return Measured(args[0].expr)
            case "pre" | "no_event" | "floor":
                return args[0]._replace(expr=Expr(node.op, args[0].expr), parts=())
            case "neg" | "abs":
                (factor,) = factors_of(args)
                absolutes = factor.absolutes and factor.absolutes * (-1 if node.op == "neg" else 1)
                return factor._replace(expr=algebra.tidied(node, [factor.expr]), absolutes=absolutes, parts=())
            case "add" | "sub":
                total, absolutes = self._sum(node, args), absolutes_of(node, *args)
                return total._replace(absolutes=absolutes, is_shifted=total.is_shifted and absolutes != 0)
            case "mul" | "div":
                a, b = factors_of(self._as_factors(args))
                product = product_of(node, a, b)._replace(absolutes=absolutes_of(node, a, b), is_product=True)
                plain = [one.expr for one in args if not one.unit and not one.expr.args]
                product = product._replace(plain_factors=(*args[0].plain_factors, *args[1].plain_factors, *plain))
                if not is_temperature(product):
                    return product
                # A fraction of a difference is a difference.
                is_difference = not product.unit and any(each.degrees == "difference" for each in (a, b))
                return product._replace(is_shifted=a.is_shifted or b.is_shifted, degrees="difference" * is_difference)
            case "pow" | "sqrt":
                return power_of(node, factors_of(args))
            case "min" | "max" | "mod" | "where":
                terms, result = self._compared(args[-2:])
                expr = algebra.tidied(node, [each.expr for each in args[:-2]] + terms)
                return result._replace(expr=expr, degrees=shift_of_choice(args[-2:]))
            case op if op in COMPARISONS:
                return Measured(Expr(op, *self._compared(args)[0], payload=node.payload), bare=True)
            case op if op in LOGIC:
                return Measured(Expr(op, *(each.expr for each in args)), bare=True)
            case "set" | "vector":
                raise InputError("an assignment belongs in do(), and a vector cannot be an element of a vector")
        return function_of(node, args)

    def _sum(self, node: Expr, args: list[Measured]) -> Measured:
        a, b = args
        degrees = ""
        if is_offset(a) or is_offset(b):
            # A term in K with a factor that has no unit is added like any other in K.
            a, b = args = [as_checked(each) if each.is_shifted else each for each in args]
            scale, other = (a, b) if is_offset(a) else (b, a)
            assert scale.unit
            if not other.unit:
                shift = "added" * is_bare_term(other) if node.op == "add" else "subtracted" * (not other.partial)
                degrees = scale.degrees or shift
            elif node.op == "sub" and a.unit == b.unit:
                return Measured(algebra.sub(a.expr, b.expr), difference(scale.unit), degrees="difference")
            elif other.degrees == "difference" and (node.op == "add" or other is b):
                degrees = scale.degrees
            else:
                args = [
                    in_kelvin(each)._replace(is_shifted=each.is_shifted or all(map(is_offset, args))) for each in args
                ]
        for one, fraction in (args, args[::-1]):
            if one.bare and algebra.constant(one.expr) == 1 and fraction.unit and is_fraction_unit(fraction.unit):
                self.doubts.append(f"1 means 1 {fraction.unit} here. For the whole, write quantity('100 %')")
        terms, result = self._aligned(args)
        has_bare_term = any(each.has_bare_term or is_bare_term(each) for each in args)
        has_mixed_terms = result.has_mixed_terms or any(each.has_mixed_terms for each in args)
        if has_bare_term and has_mixed_terms:
            raise ambiguous_number(args)
        if all(each.degrees == "difference" for each in args):
            degrees = "difference"
        expr = algebra.tidied(node, terms)
        if not result.unit:
            result = result._replace(parts=parts_of(node, *args))
        return result._replace(expr=expr, has_bare_term=has_bare_term, has_mixed_terms=has_mixed_terms, degrees=degrees)

    def _as_factors(self, args: list[Measured]) -> list[Measured]:
        """The factors of a product, with each temperature as it is meant there: a difference, or from which zero."""
        is_checked = all(each.unit or each.bare for each in args)
        factors = []
        for each in args:
            if not is_checked and each.expr.op == "slot" and self._readings.get(each.expr.payload) == "difference":
                factors.append(Measured(each.expr, each.unit and difference(each.unit), degrees="difference"))
                continue
            if not is_checked and is_offset(each) and each.degrees != "subtracted":
                if self._zero.doubt and self._zero.doubt not in self.doubts and not self._has_own_zero(each):
                    self.doubts.append(self._zero.doubt)
                if self._zero.of_scale:
                    factors.append(Measured(each.expr))
                    continue
            self._read_as("absolute", each)
            factors.append(each)
        return factors

    def _has_own_zero(self, reading: Measured) -> bool:
        """Whether a constant is added that moves the zero, as in T + 273.15 or in Antoine's equation."""
        terms = reading.expr.args if reading.expr.op == "add" else ()
        defaults = [self.variables[each.payload].value for each in terms if each.op == "slot"]
        return reading.degrees == "added" or any(isinstance(each, float) and each > _LARGEST_RISE for each in defaults)

    def _as_fraction(self, given: Measured, unit: Unit) -> Measured:
        """A fraction times a factor without a unit, where a value in % or ppm is needed."""
        if given.partial != ONE:
            return given
        if given.is_fraction:
            for index in given.unitless:
                name = self.variables[index].path
                self.doubts.append(
                    f"{name} has no unit, so it is taken for a fraction, not in {unit}. Declare its unit"
                )
            return given
        factors = given.plain_factors
        if any(each.op == "number" and math.isclose(each.payload * unit.scale, 1) for each in factors):
            return given._replace(partial=None)  # it has the factor already
        roles = {self.variables[each.payload].role for each in factors if each.op == "slot"}
        if roles == {Role.INPUT}:  # an input gets its unit from what drives it
            return given
        self.doubts.append(
            f"a factor without a unit is taken to be in {unit}, so its term is not multiplied by {1 / unit.scale:g}. "
            f"Declare the factor's unit, as '1' or as '{unit}'"
        )
        return given._replace(partial=None)

    def _read_as(self, use: str, given: Measured) -> None:
        """Refuse a variable in degC that is used as a difference and as absolute, for one use is off by 273.15."""
        if given.expr.op == "slot" and is_offset(given) and self._readings.setdefault(given.expr.payload, use) != use:
            name = self.variables[given.expr.payload].path
            raise InputError(f"{name} is a difference of temperatures, but {given.unit} makes it a reading. Use K")

    def _compared(self, args: list[Measured]) -> tuple[list[Expr], Measured]:
        """Like `_aligned`, for terms that stand for one another and so must count from the same zero."""
        if any(each.unit and is_temperature(each) for each in args):
            args = [
                as_checked(each) if is_temperature(each) and not (each.unitless or each.has_bare_term) else each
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
            any(map(is_bare_term, args)) or any(self.variables[i].role == Role.PARAMETER for i in unitless)
        ):
            raise InputError(_FROM_ABSOLUTE_ZERO)
        if not checked:
            self.shared += [(unitless[0], index) for index in unitless[1:]]
            bare = all(each.bare for each in args)
            partials = [each.partial for each in args if each.partial]
            partial = next((each for each in partials if each.dimensions), ONE if partials else None)
            if set(partials) == {ONE} and len(partials) < len(args):  # as in bias + gain * pH, which may be in %
                partial = None
            terms = [partly_converted(each, partial) for each in args]
            result = Measured(algebra.ZERO, bare=bare, unitless=unitless[:1], partial=partial, is_shifted=is_shifted)
            is_fraction = any(each.is_fraction for each in args) or any(map(is_fraction_unit, partials))
            return terms, result._replace(is_fraction=is_fraction)
        lead = checked[0]
        if lead.degrees == "difference":
            lead = next((each for each in checked if is_offset(each)), lead)
        unit = lead.unit
        assert unit
        check_match(checked)
        if any(map(is_bare_term, args)):
            if any(each.has_mixed_terms for each in checked):
                raise ambiguous_number(args)
            if all(each.is_time for each in checked) and not self.timescale.takes_bare_times:
                raise InputError(NO_TIME_UNIT)
        if len({each.unit.offset for each in checked if each.unit and each.degrees != "difference"}) > 1:
            for each in checked:
                if each.has_bare_term or each.degrees in ("added", "subtracted"):
                    raise InputError(KELVIN_ONLY.format(next(one.unit for one in checked if is_offset(one))))
        if is_fraction_unit(unit):
            args = [self._as_fraction(each, unit) for each in args]
        for each in args:
            # In b + q * opening, b is converted along with the term beside it, and so counts in that term's unit.
            own = each.partial if each.partial and each.partial.dimensions == unit.dimensions else unit
            self.met += [(index, unit if own == unit or unit.offset else own) for index in each.unitless]
        alike = [index for each in args if not each.partial for index in each.unitless]
        self.shared += [(alike[0], index) for index in alike[1:]]
        terms = [
            converted(each.expr, each.unit, difference(unit) if each.degrees == "difference" else unit)
            if each.unit
            else partly_converted(each, unit)
            for each in args
        ]
        mixed = any(term is not each.expr for term, each in zip(terms, args, strict=True))
        is_time = all(each.is_time for each in checked)
        result = Measured(algebra.ZERO, unit, has_mixed_terms=mixed, is_time=is_time, is_product=lead.is_product)
        return terms, result._replace(is_shifted=is_shifted and not unit.offset)
