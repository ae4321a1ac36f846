"""Which equation determines which unknown, and what is at fault where they do not pair up."""

import itertools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csgraph, csr_array

from plantwire.blocks.variables import Role
from plantwire.compose.flat.system import UNKNOWN_ROLES, Equation, System


class Imbalance(NamedTuple):
    """The under- and over-determined parts of the Dulmage-Mendelsohn decomposition; what has no partner is first."""

    loose_columns: list[int]
    missing: int
    tight_rows: list[int]
    surplus: int


def incidence(equations: Sequence[Equation], columns: Mapping[int, int], width: int) -> Any:
    """A sparse matrix with a row for each equation, and an entry in `columns[variable]` for each variable in it."""
    slots = [each.slots for each in equations]
    indices = np.fromiter(itertools.chain.from_iterable(slots), np.int32)
    column_of = np.full(max(indices.max(initial=0), max(columns, default=0)) + 1, -1, np.int32)
    column_of[list(columns)] = list(columns.values())
    rows, found = np.repeat(np.arange(len(slots), dtype=np.int32), list(map(len, slots))), column_of[indices]
    entries = rows[found >= 0], found[found >= 0]
    return csr_array((np.ones(len(entries[0]), bool), entries), shape=(len(slots), width)).astype(float)


def pattern_matrix(rows: Sequence[Collection[int]], width: int) -> Any:
    """A sparse matrix with entries in the given columns of each row."""
    indices = np.fromiter((column for row in rows for column in row), dtype=np.int32)
    starts = np.cumsum([0, *map(len, rows)], dtype=np.int32)
    return csr_array((np.ones(len(indices)), indices, starts), shape=(len(rows), width))


def match(matrix: Any) -> list[int]:
    """For each row its column in a largest matching, or -1."""
    if 0 in matrix.shape:
        return [-1] * int(matrix.shape[0])
    return csgraph.maximum_bipartite_matching(matrix, perm_type="column").tolist()  # type: ignore[no-any-return]


def imbalance(matrix: Any) -> Imbalance:
    """Split off what too few or too many equations determine."""
    column_of = match(matrix)
    row_of = [-1] * matrix.shape[1]
    for row, column in enumerate(column_of):
        if column >= 0:
            row_of[column] = row
    free_columns = [column for column, row in enumerate(row_of) if row < 0]
    free_rows = [row for row, column in enumerate(column_of) if column < 0]
    loose = _reached(free_columns, csr_array(matrix.T), column_of) if free_columns else []
    return Imbalance(loose, len(free_columns), _reached(free_rows, matrix, row_of), len(free_rows))


def _reached(starts: list[int], neighbours: Any, partner: list[int]) -> list[int]:
    """All that alternating paths reach."""
    order, seen = list(starts), set(starts)
    for each in order:
        for neighbour in neighbours.indices[neighbours.indptr[each] : neighbours.indptr[each + 1]]:
            if partner[neighbour] not in seen:
                seen.add(partner[neighbour])
                order.append(partner[neighbour])
    return order


def base_columns(system: System, extra: Sequence[int] = ()) -> tuple[list[int], dict[int, int]]:
    """The unknowns, and the column of each. A derivative counts as its variable."""
    unknowns = [*system.having(UNKNOWN_ROLES - {Role.DERIVATIVE}), *extra]
    columns = dict(zip(unknowns, itertools.count()))
    for state, derivative in system.derivatives().items():
        if state in columns:
            columns[derivative] = columns[state]
    return unknowns, columns


def decomposed(system: System) -> tuple[list[int], Imbalance]:
    """The unknown in each column, and the imbalance of the system's equations."""
    unknowns, columns = base_columns(system)
    return unknowns, imbalance(incidence(system.statements.equations, columns, len(unknowns)))


def drive_inputs(system: System) -> System:
    """Where there are more equations than unknowns, let them determine the unconnected inputs of parts.

    First choice is an input that stands alone on one side of an equation of a block around it, then one that such an
    equation uses, and last any that has no default, as in an inverse model.
    """
    variables, equations = list(system.variables), system.statements.equations
    surplus = len(equations) - len(base_columns(system)[0])
    if surplus <= 0:
        return system
    owners = {index: variables[index].owner(system.name) for index in system.having({Role.INPUT})}
    costs = {index: 8 for index, owner in owners.items() if owner != system.name and variables[index].value is None}
    for form, slots, origin in (each for each in equations if not owners.keys().isdisjoint(each.slots)):
        alone = [slots[side.payload] if side.op == "slot" else -1 for side in form.sides]
        for index in slots:
            if index in owners and owners[index].startswith(origin.block + "."):
                costs[index] = min(costs.get(index, 8), 2 + alone.index(index) if index in alone else 6)
    for index in _cheapest(system, costs, surplus):
        variables[index] = variables[index]._replace(role=Role.DRIVEN, value=None)
    return replace(system, variables=variables)


def _cheapest(system: System, costs: Mapping[int, int], surplus: int) -> list[int]:
    """The inputs of least cost that give each equation an unknown; the first choices where no inputs do."""

    def pattern(inputs: list[int]) -> tuple[list[int], Any]:
        unknowns, columns = base_columns(system, inputs)
        return unknowns, incidence(system.statements.equations, columns, len(unknowns))

    # The weighted matching's time grows with the square of a plant's size, and as a rule the first choices are enough.
    first = [index for index, cost in costs.items() if cost == 2]
    if len(first) == len(costs) <= surplus or (len(first) == surplus and min(match(pattern(first)[1])) >= 0):
        return first
    unknowns, matrix = pattern(list(costs))
    if min(match(matrix)) < 0:
        return first
    matrix.data[:] = np.array([costs.get(index, 1) for index in unknowns])[matrix.indices]
    chosen = [unknowns[column] for column in csgraph.min_weight_full_bipartite_matching(matrix)[1]]
    return [index for index in chosen if index in costs]
