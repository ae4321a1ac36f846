"""The initial system: which start values and initial equations fix the first state, and which may only agree."""

from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np
from scipy.sparse import csr_array

from plantwire.blocks.errors import ModelError, listing, located
from plantwire.compose.dependence import reads
from plantwire.compose.forms import Form, Formula, rows_of
from plantwire.compose.matching import imbalance, match
from plantwire.compose.model import Initial
from plantwire.compose.substitution import Substitution
from plantwire.compose.system import Origin, System, Variable


def initial_system(system: System, values: Substitution, unknowns: Sequence[int], starts: Mapping[int, Any]) -> Initial:
    """`unknowns` are the variables of x, z and d, and `starts` has the start value of each variable that has one."""
    variables = system.variables
    row_of = {index: row for row, index in enumerate(unknowns)}
    torn = {row_of[index] for index in values.torn}
    first: dict[int, Any] = {}
    conditions: list[tuple[Any, Any, Origin]] = []
    for form, slots, origin in system.statements.initial_equations:
        left, right = ca.vertsplit(values.of([(Form(side), slots) for side in form.sides]))
        conditions.append((left, right, origin))
    for index in sorted(starts, key=lambda index: index in system.aliases):
        kept, sign = system.aliases.get(index, (index, 1))
        row = row_of.get(kept)
        if row is None or row in first or row in torn:
            variable = variables[index]
            origin = Origin(variable.owner(system.name), f"the start value of {variable.name}", variable.source)
            conditions.append((values.variables([index]), starts[index], origin))
        if row is not None:
            first.setdefault(row, starts[index] if sign > 0 else -starts[index])

    free = [row for row in range(len(unknowns)) if row not in first and row not in torn]
    residuals = ca.vcat([ca.SX(0, 1), *(left - right for left, right, _ in conditions)])
    needed: list[int] = []
    if free:
        columns = rows_of(values.symbols, [unknowns[row] for row in [*free, *sorted(torn)]])
        pattern = reads(ca.vertcat(values.residuals, residuals), columns)
        needed = [row - len(torn) for row in _independent_rows(pattern, len(free) + len(torn)) if row >= len(torn)]
        if len(needed) < len(free):
            loose = imbalance(_matrix(pattern, len(free) + len(torn))).loose_columns
            _refuse(system, [variables[unknowns[free[k]]] for k in loose if k < len(free)], len(free) - len(needed))
    guesses = [first[row] if row in first else _guess(variables[index], values) for row, index in enumerate(unknowns)]
    return Initial(
        ca.vcat([ca.SX(0, 1), *guesses]),
        tuple(free),
        rows_of(residuals, needed),
        tuple(conditions[k][2] for k in needed),
        tuple(conditions[k] for k in sorted(set(range(len(conditions))) - set(needed))),
    )


def _guess(variable: Variable, values: Substitution) -> Any:
    """The given guess. Else a small part of the nominal value, in range: zero itself is singular for many equations."""
    if isinstance(variable.guess, Formula):
        return values.of([variable.guess])
    if variable.guess is not None:
        return ca.SX(variable.guess)
    margin = min(0.1 * variable.nominal, (variable.high - variable.low) / 2)
    return ca.SX(min(max(margin, variable.low + margin), variable.high - margin))


def _matrix(pattern: list[list[int]], width: int) -> Any:
    indices = np.array([column for row in pattern for column in row], dtype=np.int32)
    starts = np.cumsum([0, *map(len, pattern)], dtype=np.int32)
    return csr_array((np.ones(len(indices)), indices, starts), shape=(len(pattern), width))


def _independent_rows(pattern: list[list[int]], width: int) -> list[int]:
    """As many rows as can each have a column of their own, the earlier ones first."""
    if min(match(_matrix(pattern, width)), default=0) >= 0:
        return list(range(len(pattern)))
    kept: list[int] = []
    for row, columns in enumerate(pattern):
        if columns and len(kept) < width and min(match(_matrix([pattern[k] for k in [*kept, row]], width))) >= 0:
            kept.append(row)
    return kept


def _refuse(system: System, loose: list[Variable], missing: int) -> None:
    names = listing(each.path for each in loose)
    fault = f"nothing fixes the start of {names}" if missing == len(loose) else f"too little fixes the start of {names}"
    remedy = (
        f"Give start=... to {'each' if missing == len(loose) else f'{missing} of them'}, or add initial_equations()."
    )
    raise ModelError(located(f"{system.name}: {fault}.\n{remedy}", loose[0].source))
