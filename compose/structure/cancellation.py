"""Find constraints between states that the pattern of the equations hides.

Two capacitors in parallel say `v1 == a - b` and `v2 == a - b`, which look as if they determined a and b. Only their
difference shows that they tie v1 to v2. Such sums are found by elimination among the equations that are linear in the
unknowns, with plain numbers as coefficients.
"""

import functools
from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

from plantwire.blocks.expressions import Expr, number
from plantwire.compose.flat import algebra
from plantwire.compose.flat.forms import Form, filled, formula, slot
from plantwire.compose.flat.system import Equation, System
from plantwire.compose.structure.sorting import highest_unknowns
from plantwire.compose.structure.state_selection import CANCELLED

Sum = dict[int, float]


class _Linear(NamedTuple):
    """An expression as a sum of numbers times slots, and a rest, which reads the slots `others`."""

    terms: Sum
    rest: Expr
    others: frozenset[int]

    @property
    def places(self) -> frozenset[int]:
        return self.others.union(self.terms)


def reveal_constraints(system: System) -> System:
    """The system with each such sum in place of one of its equations; the system itself where there is none."""
    equations, linear = list(system.statements.equations), functools.cache(_linear)
    read = [[slots[place] for place in linear(form, len(slots)).places] for form, slots, _ in equations]
    unknowns, moving = _coupled(read, set(highest_unknowns(system))), set(system.unknowns())
    rows = {}
    for row, (form, slots, _) in enumerate(equations):
        terms, _, others = linear(form, len(slots))
        if not any(slots[place] in unknowns for place in others):
            rows[row] = {slots[place]: factor for place, factor in terms.items() if slots[place] in unknowns}
    for row, weights in _dependent(_core(rows)).items():
        total: Sum = {}
        expr = algebra.ZERO
        for each, weight in weights.items():
            form, slots, _ = system.statements.equations[each]
            terms, rest, _ = linear(form, len(slots))
            _add(total, {slots[place]: factor for place, factor in terms.items()}, weight)
            expr = algebra.add(expr, algebra.mul(number(weight), filled(rest, slots)))
        for index in sorted(total.keys() - unknowns):
            expr = algebra.add(expr, algebra.mul(number(total[index]), slot(index)))
        constraint = formula(expr, algebra.ZERO)
        if unknowns.intersection(equations[row].slots) and moving.intersection(constraint.slots):
            equations[row] = Equation(*constraint, equations[row].origin)
    if equations == system.statements.equations:
        return system
    return replace(system, statements=replace(system.statements, equations=equations))


def _linear(form: Form, count: int) -> _Linear:
    terms, rest, others = {}, form.expr, set()
    for place in range(count):
        parts = algebra.linear_parts(rest, place)
        if parts is None or (factor := algebra.constant(parts[0])) is None:
            others.add(place)
        else:
            terms[place], rest = factor, parts[1]
    return _Linear({place: factor for place, factor in terms.items() if factor}, rest, frozenset(others))


def _coupled(read: list[list[int]], unknowns: set[int]) -> set[int]:
    """The unknowns, without those that follow from the states one by one. `read` has each equation's variables."""
    waiting = [unknowns.intersection(each) for each in read]
    uses = defaultdict(list)
    for each in waiting:
        for index in each:
            uses[index].append(each)
    for each in waiting:
        if len(each) == 1:
            (index,) = each
            unknowns.discard(index)
            for user in uses[index]:
                user.discard(index)
            waiting += uses[index]
    return unknowns


def _core(rows: dict[int, Sum]) -> dict[int, Sum]:
    """The rows left after repeatedly removing any that has a column to itself, and so is independent."""
    uses = defaultdict(set)
    for row, terms in rows.items():
        for column in terms:
            uses[column].add(row)
    waiting = list(uses)
    while waiting:
        if len(users := uses[waiting.pop()]) == 1:
            (row,) = users
            for column in rows.pop(row):
                uses[column].discard(row)
                waiting.append(column)
    return rows


def _dependent(rows: dict[int, Sum]) -> dict[int, Sum]:
    """For each row that follows from those before it, the weights of the rows in a sum that vanishes."""
    pivots: dict[int, tuple[Sum, Sum]] = {}
    found = {}
    for row, terms in rows.items():
        weights = {row: 1.0}
        while terms and (column := max(terms)) in pivots:
            factor = -terms[column] / pivots[column][0][column]
            _add(terms, pivots[column][0], factor)
            _add(weights, pivots[column][1], factor)
        if terms:
            pivots[max(terms)] = terms, weights
        else:
            found[row] = weights
    return found


def _add(total: Sum, more: Sum, factor: float) -> None:
    for key, value in more.items():
        total[key] = total.get(key, 0) + factor * value
        if abs(total[key]) <= CANCELLED * abs(factor * value):
            del total[key]
