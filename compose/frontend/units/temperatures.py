"""Whether a variable in K is an absolute temperature or a difference, so that 1 degC becomes 274.15 K or 1 K.

Count an absolute temperature as 1 and a difference as 0. Then the two sides of an equation or a comparison must add up
to the same count: `high == T + band` makes `band` a difference once `high` and `T` are known to be absolute.
"""

import itertools
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from plantwire.blocks.errors import ModelError, located
from plantwire.blocks.expressions import COMPARISONS, Expr, fold
from plantwire.blocks.units import KELVIN, Unit, magnitude
from plantwire.blocks.variables import Role
from plantwire.compose.flat import algebra
from plantwire.compose.flat.forms import Formula
from plantwire.compose.flat.system import Variable

_COLDEST = 150.0
"""In K. Where the equations leave it open, a default above this is absolute, and one below may be a difference."""

_ROOM = 288.15  # K
_MOST_UNKNOWNS = 6  # in one relation, whose solutions are all tried
_KNOWN = -1  # in a count, stands for the absolute temperatures that are known as such
_NAMES_A_DIFFERENCE = re.compile(
    r"(?:^|_)(?:dT|(?i:delta.*|(?:dead)?band|rise|drop|diff(?:erence)?|hysteresis|offset|bias|margin|amplitude|swing"
    r"|width|tolerance))\d*(?:_|$)"
)

Count = dict[int, float]


class Relation(NamedTuple):
    """Two counts that are equal. Without a `right`, it only says that the variables are used in arithmetic."""

    left: Count
    right: Count | None

    def shifted(self, base: int) -> "Relation":
        """The same for a part whose variables are numbered from `base` on."""
        left, right = ({i if i == _KNOWN else i + base: n for i, n in (side or {}).items()} for side in self)
        return Relation(left, None if self.right is None else right)

    @property
    def variables(self) -> list[int]:
        return sorted({*self.left, *(self.right or ())} - {_KNOWN})

    def holds(self, absolute: dict[int, bool]) -> bool:
        """Whether the counts agree. What `absolute` does not name is taken to be absolute."""
        left, right = (sum(n * absolute.get(i, True) for i, n in (side or {}).items()) for side in self)
        return self.right is None or abs(left - right) < 1e-9


def relations(statements: Iterable[tuple[str, tuple[Expr, ...]]], variables: Sequence[Variable]) -> list[Relation]:
    """What a block's statements say about those of its temperatures that are not plainly absolute."""
    found: list[Relation] = []

    def equate(args: Sequence[Expr], counts: list[Count | None]) -> Count | None:
        # A small number may be a difference, or a very low temperature.
        known = [count for each, count in zip(args, counts, strict=True) if count or (count == {} and each.args)]
        if len(known) == 2:
            found.append(Relation(known[0], known[1]))
        return known[0] if known else None

    def visit(node: Expr, counts: list[Count | None]) -> Count | None:
        if node.op in ("add", "sub", "mul", "div", *COMPARISONS):
            found.extend(Relation(each, None) for each in counts[node.op == "sub" :] if each and len(each) == 1)
        if node.op in ("min", "max", "where", *COMPARISONS):
            count = equate(node.args[-2:], counts[-2:])
            return None if node.op in COMPARISONS else count
        if node.op == "abs" and counts[0] and node.args[0].op == "sub":
            found.append(Relation(counts[0], {}))
            return {}
        return _count(node, counts, variables)

    seen: dict[Expr, Count | None] = {}
    for kind, sides in statements:
        counts = [fold(side, visit, seen) for side in sides]
        if kind == "given_to" and counts[1]:
            found.append(Relation(counts[1], None))
        if len(sides) == 2 and not (kind == "given_to" and _KNOWN in (counts[1] or {})):
            equate(sides, counts)
    return [each for each in found if not (each.holds({}) and all(_is_absolute(variables[i]) for i in each.variables))]


def _count(node: Expr, counts: list[Count | None], variables: Sequence[Variable]) -> Count | None:
    """How many absolute temperatures an expression adds up; None where it is no plain sum of temperatures."""
    match node.op, counts:
        case "slot", _:
            variable = variables[node.payload]
            return {node.payload: 1} if _in_kelvin(variable) else {_KNOWN: 1} if _has_offset(variable) else None
        case "quantity", _ if node.payload[1].dimensions == KELVIN.dimensions:
            value, unit = node.payload
            return {_KNOWN: 1} if unit.offset or value * unit.scale >= _COLDEST else {}
        case "number", _:
            return {_KNOWN: 1} if node.payload >= _COLDEST else {}
        case "add" | "sub", [dict(a), dict(b)]:
            # Beside a temperature in degC, a number may be a reading or a difference.
            if _KNOWN in {*a, *b} and any(each.op == "number" for each in node.args):
                return None
            return {i: a.get(i, 0) + b.get(i, 0) * (1 if node.op == "add" else -1) for i in {*a, *b}}
        case "mul" | "div", [a, b]:
            first, second = map(algebra.constant, node.args)
            if second and a is not None and first is None:
                return {i: n * second if node.op == "mul" else n / second for i, n in a.items()}
            if first and b is not None and second is None and node.op == "mul":
                return {i: n * first for i, n in b.items()}
        case "neg", [dict(a)]:
            return {i: -n for i, n in a.items()}
        case "pre" | "no_event" | "delay" | "abs", [a, *_]:
            return a
    return None


def mark_differences(
    variables: list[Variable], found: Sequence[Relation], wires: Iterable[tuple[int, int]], plant: str
) -> None:
    """Say in the unit of each variable in K where it is a difference, or may be one."""
    found = list(found)
    fed_with_readings = set()
    for source, target in wires:
        if _in_kelvin(variables[target]) and _in_kelvin(variables[source]):
            found.append(Relation({source: 1}, {target: 1}))
        elif _in_kelvin(variables[target]) and _has_offset(variables[source]):
            fed_with_readings.add(target)
    operands = {index for each in found if each.right is None for index in each.variables}
    equal = [each for each in found if each.right is not None]
    involved = {index for each in found for index in each.variables}
    absolute = {index: True for index in involved if _is_absolute(variables[index])}
    small = {
        index
        for index in involved - absolute.keys()
        if (index in operands and _size(variables[index])) or _NAMES_A_DIFFERENCE.search(variables[index].name)
    }
    doubtful = set()
    for each in equal:  # doubt a large value that only fits as a difference of some hundred K
        if each.variables and absolute.keys() >= {*each.variables} and not each.holds(absolute):
            index = min(each.variables, key=lambda index: _size(variables[index]))
            if variables[index].role in (Role.PARAMETER, Role.INPUT) and each.holds({index: False}):
                doubtful.add(index)
    _settle(equal, absolute, set())
    absolute.update(dict.fromkeys(fed_with_readings - small - absolute.keys(), True))
    _settle(equal, absolute, small)
    doubtful |= small - absolute.keys()
    for side in (side for each in equal for side in each if side):
        if sum(n * absolute.get(i, i not in small) for i, n in side.items()) > 1 + 1e-9:
            terms = {i for i, n in side.items() if n > 0} - absolute.keys() - {_KNOWN}
            warm = {index for index in terms if _is_given_as_warm(variables[index])}
            doubtful |= terms - warm if len(warm) == 1 < len(terms) else terms
    for index in doubtful | {index for index, is_absolute in absolute.items() if not is_absolute}:
        variable = variables[index]
        assert variable.unit
        unit = replace(variable.unit, temperature="either" if index in doubtful else "difference")
        variables[index] = variable._replace(unit=unit)
        given = variable.value.slots if isinstance(variable.value, Formula) else ()
        if len(given) == 1 and _has_offset(source_of := variables[given[0]]):
            fault = f"{variable.name} looks like a difference of temperatures, but is given {source_of.path}"
            remedy = f"which {source_of.unit} makes a reading. Declare that in K"
            raise ModelError(located(f"{variable.owner(plant)}: {fault}, {remedy}", variable.source))


def _settle(equal: Sequence[Relation], absolute: dict[int, bool], small: set[int]) -> None:
    """Add to `absolute` what the relations leave no choice about. Where they leave one, the `small` are differences."""
    using = defaultdict(list)
    for each in equal:
        for index in each.variables:
            using[index].append(each)
    waiting = list(equal)
    while waiting:
        solutions = list(_solutions(waiting.pop(), absolute))
        likely = [each for each in solutions if not any(each[i] for i in each.keys() & small)]
        # Small values are taken as differences only if something else in the relation is then absolute.
        if any(any(each.values()) for each in likely):
            solutions = likely
        for index, value in solutions[0].items() if solutions else ():
            if all(each[index] == value for each in solutions):
                absolute[index] = value
                waiting += using[index]


def _solutions(relation: Relation, absolute: dict[int, bool]) -> Iterator[dict[int, bool]]:
    known = {index: absolute[index] for index in relation.variables if index in absolute}
    unknown = [index for index in relation.variables if index not in known]
    for values in itertools.product((False, True), repeat=len(unknown)) if len(unknown) <= _MOST_UNKNOWNS else ():
        if relation.holds(known | (tried := dict(zip(unknown, values, strict=True)))):
            yield tried


def is_kelvin(unit: Unit | None) -> bool:
    """Whether this is a unit of temperature that serves for differences too."""
    return unit is not None and not unit.offset and unit.dimensions == KELVIN.dimensions


def _in_kelvin(variable: Variable) -> bool:
    return is_kelvin(variable.unit)


def _has_offset(variable: Variable) -> bool:
    return bool(variable.unit and variable.unit.offset)


def _size(variable: Variable) -> float:
    """In K, the largest of the numbers that it was declared with or given; 0 without any."""
    numbers = [variable.value, variable.guess, max(variable.low, 0.0), variable.nominal * (variable.nominal != 1)]
    return max(abs(each) for each in numbers if isinstance(each, float)) * (variable.unit or KELVIN).scale


def _is_given_as_warm(variable: Variable) -> bool:
    """Whether it was given a value in degrees that is more likely an absolute temperature than a difference."""
    return variable.quantity is not None and magnitude(variable.quantity, KELVIN) >= _ROOM


def _is_absolute(variable: Variable) -> bool:
    return variable.role in (Role.POTENTIAL, Role.STREAM, Role.IN_STREAM) or _size(variable) >= _COLDEST
