"""Gaussian elimination of a sparse pattern, worked out once, as straight lines of C or as tables."""

import heapq
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from plantwire.engine.native.codegen.statements import array, function

MOST_STRAIGHT_UPDATES = 1500
MOST_STRAIGHT_ENTRIES = 500


class Elimination(NamedTuple):
    """Pivots are on the diagonal, in `order`. `rows[k]` has the factors' columns in row `order[k]`, in that order."""

    order: list[int]
    rows: list[list[int]]


def eliminate(starts: Sequence[int], rows: Sequence[int]) -> Elimination:
    """Order a pattern (by columns, with a full diagonal) by Markowitz's rule: take the pivot that can fill in least."""
    n = len(starts) - 1
    in_column = [set(rows[starts[j] : starts[j + 1]]) - {j} for j in range(n)]
    in_row: list[set[int]] = [set() for _ in range(n)]
    for j, members in enumerate(in_column):
        for i in members:
            in_row[i].add(j)
    filled = [members | {i} for i, members in enumerate(in_row)]
    heap = [(len(in_row[k]) * len(in_column[k]), k) for k in range(n)]
    heapq.heapify(heap)
    rank: dict[int, int] = {}
    while heap:
        cost, k = heapq.heappop(heap)
        if k in rank or cost != len(in_row[k]) * len(in_column[k]):
            continue
        rank[k] = len(rank)
        for i in in_column[k]:
            in_row[i] |= in_row[k]
            in_row[i] -= {i, k}
            filled[i] |= in_row[k]
        for j in in_row[k]:
            in_column[j] |= in_column[k]
            in_column[j] -= {j, k}
        for each in in_row[k] | in_column[k]:
            heapq.heappush(heap, (len(in_row[each]) * len(in_column[each]), each))
    return Elimination(list(rank), [sorted(filled[k], key=rank.__getitem__) for k in rank])


class Factors:
    """Where each entry of the factors is kept: row after row, in the order of elimination."""

    def __init__(self, starts: Sequence[int], rows: Sequence[int], states: int) -> None:
        self.order, self.rows = eliminate(starts, rows)
        self.states = states
        self.rank = {row: k for k, row in enumerate(self.order)}
        entries = ((i, j) for i, columns in zip(self.order, self.rows, strict=True) for j in columns)
        self.place = {entry: place for place, entry in enumerate(entries)}
        self.given = [self.place[rows[e], j] for j in range(len(self.order)) for e in range(starts[j], starts[j + 1])]
        self.split = [columns.index(i) for i, columns in zip(self.order, self.rows, strict=True)]

    def source(self, tangents: bool) -> str:
        """What the runtime's elimination.h needs."""
        updates = [
            self.place[i, j]
            for k, i in enumerate(self.order)
            for above in self._lower(k)
            for j in self._upper(self.rank[above])
        ]
        text = f"enum {{ NLU = {len(self.place)} }};\n"
        if len(updates) <= MOST_STRAIGHT_UPDATES and len(self.place) <= MOST_STRAIGHT_ENTRIES:
            head = "static void factorise(const real *restrict jacobian, real shift, real *restrict lu)"
            text += function(head, list(self._factorisation()))
            for name, kind in [("substitute", "real"), ("substitute_tangents", "tangent")][: 1 + tangents]:
                text += function(
                    f"static void {name}(const real *restrict lu, {kind} *restrict b)", list(self._substitution(kind))
                )
            return text
        starts = [self.place[i, columns[0]] for i, columns in zip(self.order, self.rows, strict=True)]
        tables = {
            "ORDER": self.order,
            "RANKS": [self.rank[row] for row in range(len(self.order))],
            "ROW_STARTS": [*starts, len(self.place)],
            "PIVOTS": [self.place[i, i] for i in self.order],
            "COLUMNS": [j for _, j in self.place],
            "PLACES": self.given,
            "UPDATES": updates,
        }
        return text + "#define LOOPED_ELIMINATION\n" + "".join(array("int", *table) for table in tables.items())

    def _lower(self, k: int) -> list[int]:
        return self.rows[k][: self.split[k]]

    def _upper(self, k: int) -> list[int]:
        return self.rows[k][self.split[k] + 1 :]

    def _factorisation(self) -> Iterator[str]:
        place, entry_at = self.place, {place: e for e, place in enumerate(self.given)}
        for k, i in enumerate(self.order):
            for j in self.rows[k]:
                value = f"-jacobian[{entry_at[place[i, j]]}]" if place[i, j] in entry_at else "r_of(0)"
                yield f"real a{place[i, j]} = {value}{' + shift' if i == j < self.states else ''};"
            for above in self._lower(k):
                yield f"a{place[i, above]} *= a{place[above, above]};"
                for j in self._upper(self.rank[above]):
                    yield f"a{place[i, j]} -= a{place[i, above]} * a{place[above, j]};"
            yield f"a{place[i, i]} = 1 / a{place[i, i]};"
            yield from (f"lu[{place[i, j]}] = a{place[i, j]};" for j in self.rows[k])

    def _substitution(self, kind: str) -> Iterator[str]:
        def terms(i: int, columns: list[int]) -> str:
            return "".join(f" - lu[{self.place[i, j]}] * x{j}" for j in columns)

        for k, i in enumerate(self.order):
            yield f"{kind} x{i} = b[{i}]{terms(i, self._lower(k))};"
        for k, i in reversed(list(enumerate(self.order))):
            yield f"b[{i}] = x{i} = (x{i}{terms(i, self._upper(k)[::-1])}) * lu[{self.place[i, i]}];"
