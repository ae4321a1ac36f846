"""A second unit check, for blocks whose variables get their units from the plant around them.

A block is checked before it is connected, when `y == a * b` has no units for `a` and `b`. Once the signals are joined,
its statements are read again with those units. Where that puts in a factor, the block is traced again with them.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from plantwire.blocks.errors import InputError, listing
from plantwire.blocks.expressions import COMPARISONS, Expr, fold, nodes, number
from plantwire.blocks.units import ONE, Unit
from plantwire.blocks.variables import Role
from plantwire.compose.degrees import Zero, factors, needs_absolute_zero
from plantwire.compose.flat import algebra
from plantwire.compose.frontend.units.dimensions import UnitCheck
from plantwire.compose.frontend.units.terms import Measured, converted, difference

# A statement that has one of these numbers, or its reciprocal, converts its signals itself.
_CONVERSIONS = (24, 60, 100, 1e3, 1e6, 1440, 3600, 86400, 3.6, 86.4, 0.024, 1.8, 273, 273.15)


class Wired(NamedTuple):
    """The unit that a variable has from the plant. It is not `certain` behind a gain, which may have a unit itself.

    Without a `unit`, the statements that read this variable are left as they are. `is_error` says that its block
    defines it as a difference, as a controller does its error.
    """

    unit: Unit | None
    certain: bool = True
    is_error: bool = False


class Conversion(NamedTuple):
    """A product that is multiplied by `factor`, to get from the unit `given` to the one `wanted`."""

    product: Expr
    factor: float
    given: Unit
    wanted: Unit

    def repeats(self, value_of: Callable[[Expr], float | None]) -> dict[Expr, float]:
        """The constant factors that already equal the conversion: one of them alone, or all together."""
        known = [(each, value, power) for each, power in factors(self.product) if (value := value_of(each))]
        for some in [*([each] for each in known), known]:
            # Conversions are often written with three digits, as 0.0167 is for 1/60.
            if math.isclose(math.prod(abs(value) ** power for _, value, power in some), self.factor, rel_tol=5e-3):
                return {each: value for each, value, _ in some}
        return {}


WiredUnits = Mapping[str, Mapping[str, Wired]]
"""By a block's path, which is empty for the plant and else starts with a dot, and by a variable's path inside it."""


class _Unclear(InputError):
    """A factor without a unit must have a dimension, so nothing is known of its scale."""


@dataclass(eq=False)
class _AsDeclared(UnitCheck):
    """Reads statements as if the wired units were declared, and gives up on any term that it cannot convert."""

    wired: Mapping[int, Wired] = field(default_factory=dict)
    settled: dict[Expr, Measured] = field(default_factory=dict)  # comparisons and functions, each read on its own
    conversions: list[Conversion] = field(default_factory=list)

    def _zero_of(self, sides: Sequence[Expr]) -> Zero:
        return Zero()

    def _visit(self, node: Expr, args: list[Measured]) -> Measured:
        if node in self.settled:
            return self.settled[node]
        if node.op == "slot" and node.payload in self.wired:
            if not (unit := self.wired[node.payload].unit):
                raise _Unclear
            return Measured(node, unit, absolutes=1 if unit.offset else None)
        if node.op == "plain" or (node.op == "der" and not args[0].unit):
            raise _Unclear
        if node.op == "add" and all(each.unit and each.unit.offset for each in args):
            raise _Unclear
        return super()._visit(node, args)

    def _as_fraction(self, given: Measured, unit: Unit) -> Measured:
        return given  # a gain is a pure number wherever it can be

    def _aligned(self, args: list[Measured]) -> tuple[list[Expr], Measured]:
        dimensions = {unit.dimensions for each in args if (unit := each.unit or each.partial)}
        if any((each.unitless and dimensions) or (each.partial and len(dimensions) > 1) for each in args):
            raise _Unclear
        terms, result = super()._aligned(args)
        wanted = result.unit or result.partial
        for each, term in zip(args, terms, strict=True):
            if term is not each.expr and each.is_product and wanted and (given := each.unit or each.partial):
                factor = algebra.constant(converted(number(1.0), difference(given), difference(wanted)))
                if factor and factor != 1:
                    self.conversions.append(Conversion(each.expr, factor, given, wanted))
        return terms, result


@dataclass(eq=False)
class WiredCheck(UnitCheck):
    """The unit check of a block, which also converts by the `wired` units wherever all terms then agree."""

    wired: Mapping[int, Wired] = field(default_factory=dict)
    has_effect: bool = False
    conversions: list[Conversion] = field(default_factory=list)  # those that the wired units have put in

    @functools.cached_property
    def _declared(self) -> _AsDeclared:
        return _AsDeclared(self.variables, self.timescale, wired=self.wired)

    def in_unit_of(self, target: Expr, value: Expr) -> tuple[Expr, Expr]:
        given = super().in_unit_of(target, value)
        self._refuse_mismatch(target, value)
        left, right = self._better(given, (target, value), lambda: self._declared.in_unit_of(target, value))
        return left, right

    def duration(self, expr: Expr) -> Expr:
        return self._better((super().duration(expr),), (expr,), lambda: (self._declared.duration(expr),))[0]

    def _visit(self, node: Expr, args: list[Measured]) -> Measured:
        given = super()._visit(node, args)
        if node.op not in (*COMPARISONS, "exp", "log", "sin", "cos", "tanh"):
            return given
        (expr,) = self._better((given.expr,), (node,), lambda: (self._declared.measure(node).expr,))
        self._declared.settled[node] = given._replace(expr=expr)
        return given._replace(expr=expr)

    def _better(
        self, given: tuple[Expr, ...], written: tuple[Expr, ...], read: Callable[[], tuple[Expr, ...]]
    ) -> tuple[Expr, ...]:
        """What `read` makes of the written expressions with the wired units, or else the `given` ones."""
        parts = nodes(*written)
        slots = [each.payload for each in parts if each.op == "slot"]
        if all(self.variables[each].role == Role.PARAMETER for each in self.wired.keys() & slots):
            return given
        units = {self._wired_unit(each) for each in parts if each.op == "slot"} - {None}
        is_in_degrees = len(units) == 1 and all(unit and unit.offset for unit in units)
        if any(map(_is_conversion, parts)) or (is_in_degrees and not needs_absolute_zero(parts, self._wired_unit)):
            return given
        conversions = self._declared.conversions = []
        try:
            better = read()
        except InputError:
            return given
        if _are_alike(better, given) or any(each.repeats(algebra.constant) for each in conversions):
            return given
        self.has_effect = True
        if reason := self._reason_to_leave(parts):
            self.doubts.append(f"nothing is converted, because {reason}")
            return given
        self.conversions += conversions
        self.doubts += self._declared.doubts
        self._declared.doubts.clear()
        return better

    def _wired_unit(self, node: Expr) -> Unit | None:
        wired = self.wired.get(node.payload) if node.op == "slot" else None
        return wired.unit if wired else self._unit_of(node)

    def _reason_to_leave(self, parts: Sequence[Expr]) -> str:
        """Why a gain may have the conversion in it, and how to settle that."""
        slots = [each.payload for each in parts if each.op == "slot"]
        if unsure := [each for each in slots if each in self.wired and not self.wired[each].certain]:
            return (
                f"{self.variables[unsure[0]].path} comes from a block without a unit. If its gain is a pure number, "
                f"give that block unit='{self.wired[unsure[0]].unit}'. Else give it the unit that its output has"
            )
        for product in (each for each in parts if each.op == "mul"):
            gains = [each for each, _ in factors(product) if each.op == "slot" and not self._wired_unit(each)]
            if gains and any(map(self._is_error, nodes(product))):
                return (
                    f"{self.variables[gains[0].payload].path} is taken for a controller's gain, in the output's unit "
                    "per the error's. Declare the units of the gain and of the signals"
                )
        return ""

    def _is_error(self, node: Expr) -> bool:
        if node.op == "slot":
            return node.payload in self.wired and self.wired[node.payload].is_error
        return node.op == "sub" and all(each.op == "slot" and each.payload in self.wired for each in node.args)

    def _refuse_mismatch(self, target: Expr, value: Expr) -> None:
        """A product of signals alone has no gain that could make up for a missing dimension."""
        wanted = self._measure(target).unit
        signals = [self.wired.get(each.payload) if each.op == "slot" else None for each in value.args]
        if not wanted or value.op not in ("mul", "div"):
            return
        if all(each and each.unit and each.certain for each in signals):
            unit = self._declared.measure(value).unit or ONE
            given = [each.unit for each in signals if each and each.unit]
            has_yield = any(not each.dimensions and not each.labels for each in given)
            if not unit.fits(wanted) and not (has_yield and unit.unlabelled.fits(wanted)):
                fault = f"signals in {listing(map(str, given))} make {unit}, not {wanted}"
                raise InputError(f"the units do not match: {fault}{unit.advice(wanted)}")


def has_effect(check: UnitCheck, wired: Mapping[int, Wired]) -> bool:
    """Whether the wired units change, or refuse, any of the statements that a check has seen."""
    again = WiredCheck(check.variables, check.timescale, wired=wired)
    try:
        for method, args in check.statements:
            getattr(again, method)(*args)
    except InputError:
        return True
    return again.has_effect


def _is_conversion(node: Expr) -> bool:
    numbers = [abs(each.payload) for each in node.args if each.op == "number"]
    if node.op in ("add", "sub"):
        return any(each in (273, 273.15) for each in numbers)
    scales = numbers if node.op in ("mul", "div") else []
    return any(math.isclose(each, usual) or math.isclose(each * usual, 1) for each in scales for usual in _CONVERSIONS)


def _are_alike(first: tuple[Expr, ...], second: tuple[Expr, ...]) -> bool:
    shapes: dict[tuple[object, ...], int] = {}

    def shape(node: Expr, args: list[int]) -> int:
        return shapes.setdefault((node.op, None if args else node.payload, *args), len(shapes))

    return [fold(each, shape) for each in first] == [fold(each, shape) for each in second]
