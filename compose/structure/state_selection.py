"""Which variables stay states once constraints tie them together.

The others become algebraic, and so do their derivatives: these are the dummy derivatives of Mattsson and Söderlind,
"Index reduction in differential-algebraic equations using dummy derivatives". A variable that a constraint has with a
constant coefficient can be given up for good. For what is left, no choice need hold all through a run (x does not serve
a level pendulum, nor y an upright one), so the states are combinations, which `reselection` renews in time.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import casadi as ca
import numpy as np
from networkx.utils import UnionFind

from plantwire.blocks.errors import ModelError, listing
from plantwire.blocks.expressions import Expr, nodes, number
from plantwire.blocks.variables import Role
from plantwire.compose.assembly.substitution import derived_parameters
from plantwire.compose.flat import algebra
from plantwire.compose.flat.forms import Formula, evaluate, filled, formula, slot
from plantwire.compose.flat.system import Equation, Origin, Selection, System, Variable, quoted
from plantwire.compose.structure.matching import match, pattern_matrix

CANCELLED = 1e-12
"""A constant coefficient that elimination leaves below this fraction of its terms is zero."""


class Constraint(NamedTuple):
    """An equation that ties candidate states. `places` has the slot of each one's derivative in its `rate`."""

    origin: Origin
    rate: Equation
    places: dict[int, int]


class _Slope(NamedTuple):
    """An entry of the constraints' Jacobian, and its value at about the start."""

    expr: Expr
    value: float
    is_constant: bool


class _Row(NamedTuple):
    origin: Origin
    slopes: dict[int, _Slope]


def select_states(system: System, levels: Sequence[Sequence[Constraint]], written: set[int]) -> System:
    """The system with one state less for each constraint. `written` are those that the user wrote der() of."""
    selector = _Selector(system, written)
    for constraints in levels:
        rows = selector.without_constant_pivots(selector.rows(constraints))
        for group in _connected(rows):
            selector.choose(group)
    return replace(system, selections=tuple(selector.selections))


class _Selector:
    """Changes the variables and the equations of the system that it is given."""

    def __init__(self, system: System, written: set[int]) -> None:
        self.system, self.variables, self.written = system, system.variables, written
        self.derivatives = system.derivatives()
        self.selections: list[Selection] = []
        self.wanted = {each.target for action in system.statements.actions for each in action.assignments}
        self.started: set[int] = set()
        for index, each in enumerate(self.variables):
            kept = system.kept(index)
            self.wanted.update([kept] * each.prefer_state)
            self.started.update([kept] * (each.value is not None))
        self.point = rough_start(system)

    def merit(self, index: int) -> tuple[bool, bool, bool, bool, int]:
        """A sort key that is largest for the variable that should most of all stay a state."""
        is_declared = self.variables[index].of < 0
        return index in self.wanted, index in self.written, index in self.started, is_declared, -index

    def rows(self, constraints: Sequence[Constraint]) -> list[_Row]:
        found = []
        for row, (_, rate, places) in enumerate(constraints):
            for index, place in places.items():
                parts = algebra.linear_parts(rate.form.expr, place)
                assert parts, "a derivative in time is linear in the derivatives of its variables"
                found.append((row, index, filled(parts[0], rate.slots)))
        values = values_at([formula(expr) for *_, expr in found], self.point)
        rows = [_Row(each.origin, {}) for each in constraints]
        for (row, index, expr), value in zip(found, values, strict=True):
            leaves = [each for each in nodes(expr) if each.op in ("slot", "time")]
            is_constant = all(
                each.op == "slot" and self.variables[each.payload].role == Role.PARAMETER for each in leaves
            )
            if algebra.constant(expr) != 0:
                rows[row].slopes[index] = _Slope(expr, value, is_constant)
        return rows

    def without_constant_pivots(self, rows: list[_Row]) -> list[_Row]:
        """Gaussian elimination on constant pivots, each of which gives up a state. Returns the rows that are left."""
        left = dict(enumerate(rows))
        uses: dict[int, set[int]] = defaultdict(set)
        for row in left:
            for index in left[row].slopes:
                uses[index].add(row)
        while True:
            before = len(left)
            for index in sorted(uses.keys() - self.wanted, key=self.merit):
                usable = [row for row in uses[index] if _is_pivot(left[row].slopes[index])]
                if not usable:
                    continue
                row = min(
                    usable, key=lambda row: (left[row].slopes[index].expr.op != "number", len(left[row].slopes), row)
                )
                pivot = left.pop(row)
                for each in pivot.slopes:
                    uses[each].discard(row)
                for other in uses.pop(index):
                    _eliminate(left[other], pivot, index)
                    for each in pivot.slopes.keys() - {index}:
                        (uses[each].add if each in left[other].slopes else uses[each].discard)(other)
                self.give_up(index)
            if len(left) == before:
                return list(left.values())

    def choose(self, rows: list[_Row]) -> None:
        """Choose states for a set of constraints whose Jacobian varies, or that tie preferred states."""
        members = sorted({index for row in rows for index in row.slopes}, key=self.merit)
        if min(match(pattern_matrix([row.slopes for row in rows], len(self.variables)))) < 0:
            heading = f"{self.system.name}: these equations repeat or contradict others that tie the same states:"
            raise ModelError("\n".join([heading, *quoted(row.origin for row in rows), "Remove one of them."]))
        if len(members) == len(rows):
            for index in members:
                self.give_up(index)
            return
        scales = tuple(max(self.variables[index].nominal, abs(self.point[index])) for index in members)
        jacobian = [[row.slopes.get(index, _NO_SLOPE) for index in members] for row in rows]
        label = f"({', '.join(self.variables[index].path for index in members)})"
        weights: list[tuple[int, ...]] = []
        if self.wanted.intersection(members):
            given_up = _first_independent(np.array([[each.value for each in row] for row in jacobian]) * scales)
            states = [index for column, index in enumerate(members) if column not in given_up]
        else:
            states = []
            for k in range(len(members) - len(rows)):
                weights.append(tuple(self._add(f"weight{k}_{j}{label}", Role.DISCRETE) for j in range(len(members))))
                states.append(self._combination(f"state{k}{label}", members, scales, weights[-1], rows[0].origin))
        for index in members:
            if index not in states:
                self.give_up(index)
        if weights or not all(each.is_constant for row in jacobian for each in row):
            formulas = tuple(tuple(formula(each.expr) for each in row) for row in jacobian)
            watch = self._add(f"fitness{label}", Role.DISCRETE), self._add(f"unfit{label}", Role.CONDITION)
            self.selections.append(
                Selection(tuple(members), scales, formulas, tuple(states), tuple(weights), *watch, rows[0].origin)
            )

    def give_up(self, index: int) -> None:
        """Make a state algebraic, by making its derivative an unknown like any other."""
        rate = self.derivatives[index]
        self.variables[rate] = self.variables[rate]._replace(role=Role.VARIABLE)

    def _combination(
        self, path: str, members: list[int], scales: Sequence[float], weights: Sequence[int], origin: Origin
    ) -> int:
        state = self._add(path, Role.VARIABLE)
        rate = self._add(f"der({path})", Role.DERIVATIVE, state)
        names = listing(self.variables[index].path for index in members)
        for total, terms in ((state, members), (rate, [self.derivatives[index] for index in members])):
            products = [
                algebra.mul(slot(weight), algebra.div(slot(term), number(scale)))
                for weight, term, scale in zip(weights, terms, scales, strict=True)
            ]
            sides = formula(slot(total), functools.reduce(algebra.add, products))
            text = f"{'a state' if total == state else 'the rate of a state'} that combines {names}"
            self.system.statements.equations.append(Equation(*sides, origin._replace(text=text)))
        return state

    def _add(self, path: str, role: Role, of: int = -1) -> int:
        self.variables.append(Variable(path, role, of=of))
        return len(self.variables) - 1


_NO_SLOPE = _Slope(algebra.ZERO, 0.0, True)


def _is_pivot(slope: _Slope) -> bool:
    return slope.is_constant and slope.value != 0 and math.isfinite(slope.value)


def _eliminate(row: _Row, pivot: _Row, index: int) -> None:
    above, below = row.slopes.pop(index), pivot.slopes[index]
    factor = algebra.div(above.expr, below.expr)
    for column, slope in pivot.slopes.items():
        if column != index:
            old, change = row.slopes.pop(column, _NO_SLOPE), above.value / below.value * slope.value
            expr = algebra.sub(old.expr, algebra.mul(factor, slope.expr))
            value = 0.0 if abs(old.value - change) <= CANCELLED * abs(change) else old.value - change
            if value or expr.op != "number":
                row.slopes[column] = _Slope(expr, value, old.is_constant and above.is_constant and slope.is_constant)


def _connected(rows: list[_Row]) -> Iterator[list[_Row]]:
    """The sets of rows that share no variable."""
    joined = UnionFind()
    for row in rows:
        joined.union(*row.slopes)
    groups: dict[object, list[_Row]] = defaultdict(list)
    for row in rows:
        groups[joined[next(iter(row.slopes))] if row.slopes else None].append(row)
    return iter(groups.values())


def _first_independent(matrix: np.typing.NDArray[np.float64]) -> list[int]:
    """The earliest independent columns, as many as there are rows. If the matrix is singular, others fill up."""
    matrix = np.nan_to_num(matrix, posinf=0, neginf=0)
    matrix = matrix / np.maximum(np.abs(matrix).max(axis=1, keepdims=True), np.finfo(float).tiny)
    kept: list[int] = []
    for column in range(matrix.shape[1]):
        if np.linalg.matrix_rank(matrix[:, [*kept, column]], tol=1e-9) > len(kept):
            kept.append(column)
    return [*kept, *(column for column in range(matrix.shape[1]) if column not in kept)][: len(matrix)]


def rough_start(system: System) -> dict[int, float]:
    """Each variable's default, start value or guess; else a number that is unlikely to be special."""
    point = {}
    for index, each in enumerate(system.variables):
        known = [value for value in (each.value, each.guess) if isinstance(value, float)]
        point[index] = known[0] if known else each.nominal * (0.5 + (index * math.e) % 0.5)
    formulas = derived_parameters(system)
    formulas |= {index: each.value for index, each in enumerate(system.variables) if isinstance(each.value, Formula)}
    settled: dict[int, Formula] = {}
    for index, value in formulas.items():
        if not settled.keys().isdisjoint(value.slots):
            point.update(zip(settled, values_at(list(settled.values()), point), strict=True))
            settled = {}
        settled[index] = value
    point.update(zip(settled, values_at(list(settled.values()), point), strict=True))
    return point


def values_at(formulas: Sequence[Formula], point: Mapping[int, float]) -> list[float]:
    """The formulas' values at time zero, where variable i is `point[i]`."""
    used = {index: row for row, index in enumerate({index for each in formulas for index in each.slots})}
    column = ca.SX(ca.DM([point[index] for index in used]))
    values = evaluate([(form, [used[index] for index in slots]) for form, slots in formulas], column, ca.SX(0))
    return ca.DM(values).nonzeros()  # type: ignore[no-any-return]
