"""Solve a small linear loop in closed form, so that it leaves nothing to a solver.

Cramer's rule gives each unknown by itself. It needs no pivots, which parameters could make zero, and it finds no
unknown as the difference of others, which would lose a trace beside a large value.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca

LARGEST = 12
MOST_TERMS = 16
"""The most unknowns, and the most terms of the determinant. A solver is faster beyond them, and more accurate."""

SINGULAR = 1e-14
"""A determinant below this fraction of its terms is rounding error."""

Minor = Callable[[frozenset[int], frozenset[int]], Any]


def closed_form(residuals: Any, unknowns: Any) -> tuple[Any, Any] | None:
    """The unknowns' values, and the test that the loop is regular. None where it is not linear, or too dense."""
    matrix = ca.jacobian(residuals, unknowns)
    if ca.depends_on(matrix, unknowns):
        return None
    if (rule := _rule(unknowns.numel(), *map(tuple, matrix.sparsity().get_ccs()))) is None:
        return None
    solution, determinant, terms = rule(matrix, -ca.substitute(residuals, unknowns, ca.SX.zeros(unknowns.shape)))
    return solution, ca.SX(0) if determinant.is_zero() else ca.logic_not(ca.fabs(determinant) <= SINGULAR * terms)


@functools.lru_cache(256)
def _rule(size: int, starts: tuple[int, ...], rows: tuple[int, ...]) -> Any:
    """For one pattern, the function from matrix and right side to solution, determinant, and its terms' total size."""
    matrix, right = ca.SX.sym("A", ca.Sparsity(size, size, starts, rows)), ca.SX.sym("b", size)
    entries = iter(matrix.nonzeros())
    columns = [{row: next(entries) for row in rows[starts[k] : starts[k + 1]]} for k in range(size)]
    every = frozenset(range(size))
    count = _minors([dict.fromkeys(each, 1) for each in columns], sign=1)(every, every) or 0
    if count > MOST_TERMS:
        return None
    if not count:
        return ca.Function("singular", [matrix, right], [right, ca.SX(0), ca.SX(0)])
    signed = [{row: ca.SX(entry) for row, entry in each.items()} for each in columns]
    minor = _minors(signed, sign=-1)
    adjugate = ca.SX(size, size)
    for row in every:
        for column in every:
            if (cofactor := minor(every - {row}, every - {column})) is not None:
                adjugate[column, row] = -cofactor if (row + column) % 2 else cofactor
    determinant = minor(every, every)
    solution = ca.mtimes(adjugate, right) / determinant
    if count > 2:  # terms may cancel and lose more digits than the loop's condition explains, so refine once
        solution += ca.mtimes(adjugate, right - ca.mtimes(matrix, solution)) / determinant
    terms = _minors([{row: ca.fabs(entry) for row, entry in each.items()} for each in signed], sign=1)(every, every)
    return ca.Function("cramer", [matrix, right], [ca.densify(solution), determinant, terms])


def _minors(columns: Sequence[dict[int, Any]], sign: int) -> Minor:
    """A function for the minor of some rows and columns, or None if it has no term. Sign 1 gives permanents."""

    @functools.cache
    def minor(rows: frozenset[int], kept: frozenset[int]) -> Any:
        if not kept:
            return 1
        first, total = min(kept), None
        for place, row in enumerate(sorted(rows)):
            if row in columns[first] and (rest := minor(rows - {row}, kept - {first})) is not None:
                term = sign**place * columns[first][row] * rest
                total = term if total is None else total + term
        return total

    return minor
