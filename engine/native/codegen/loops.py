"""Roll a large function into loops, so that a thousand equal blocks compile as fast as one.

The tape is cut at the values that many operations share. What stays connected is a cluster, as a rule one block's
equations. Clusters of one shape become one kernel, which takes the places of its operands from a table.
"""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csgraph

from plantwire.engine.native.codegen.statements import Step, array, function, parameters, statements
from plantwire.engine.native.codegen.tape import Indices, Tape

LONGEST_STRAIGHT = 1500
"""A function of up to this many operations is written out as it is."""

LARGEST_CLUSTER = 1000
"""The compiler's time grows faster than a function's length, so a cluster with more operations and loads is cut."""

_MOST_READERS = (24, 1, 0)
"""Clusters are cut at values with more readers than the first limit; those still too large, with the next."""

_TO_OUT, _TO_SCRATCH = -1, -2  # in place of an operation's code
_NOTHING, _INSIDE, _LOADED, _NUMBER = range(4)  # where an operand comes from


class Loops(NamedTuple):
    """Kernels, and the calls to them in order: which kernel, and a row of places for each cluster that it runs over."""

    kernels: list[list[Step]]
    calls: list[tuple[int, list[Indices]]]
    scratch: int  # numbers that pass between clusters, at the end of w


class _Rows(NamedTuple):
    """Operations and stores, cluster by cluster. A store has the node that it stores as its first operand."""

    nodes: Indices
    codes: Indices
    operands: Indices
    targets: Indices  # of stores; else -1
    clusters: Indices


def rolled(tape: Tape, needed: list[int], outputs: list[int]) -> Loops | None:
    """The function as loops; None where it is short, or has too little that repeats."""
    if len(needed) + len(outputs) <= LONGEST_STRAIGHT:
        return None
    loops = _rolled(tape, needed, outputs, _MOST_READERS)
    # Blocks that share a subexpression join into clusters of all shapes. Smaller ones run slower, but repeat more.
    if _length(loops) > LONGEST_STRAIGHT and len(needed) > 3 * LONGEST_STRAIGHT:
        finer = _rolled(tape, needed, outputs, _MOST_READERS[1:])
        loops = finer if 3 * _length(finer) < _length(loops) else loops
    return loops if 2 * _length(loops) < len(needed) + len(outputs) else None


def looped_function(name: str, loops: Loops, tangents: bool) -> str:
    """The C of a rolled function."""
    arguments = "w, dw, out, dout" if tangents else "w, out"
    parts = []
    for k, steps in enumerate(loops.kernels):
        width = sum(op in ("load", "store") for _, op, _, _ in steps)
        body = [f"    {line}" for line in statements(steps, tangents)]
        head = f"static void {name}_{k}({parameters(tangents)}, const int *at, int count)"
        parts.append(function(head, [f"for (; count > 0; count--, at += {width}) {{", *body, "}"]))
    table: list[int] = []
    calls = []
    for kernel, rows in loops.calls:
        calls.append(f"{{{name}_{kernel}, {len(table)}, {len(rows)}}}")
        table += np.concatenate(rows).tolist()
    kind = f"struct {{ void (*kernel)({parameters(tangents)}, const int *, int); int first, count; }}"
    parts += [array("int", f"{name}_places", table), array(kind, f"{name}_calls", calls, 4)]
    call = f"{name}_calls[k].kernel({arguments}, {name}_places + {name}_calls[k].first, {name}_calls[k].count);"
    loop = [f"for (int k = 0; k < {len(calls)}; k++)", f"    {call}"]
    return "\n".join([*parts, function(f"static void {name}({parameters(tangents)})", loop)])


def _length(loops: Loops) -> int:
    return sum(map(len, loops.kernels))


def _rolled(tape: Tape, needed: list[int], outputs: list[int], limits: Sequence[int]) -> Loops:
    operands = tape.arrays.operands
    is_inner = np.append(operands[:, 0] >= 0, False)  # the last entry is what the operand -1, for none, reads
    inner = np.array(needed)[is_inner[needed]]
    sources, targets = operands[inner].ravel(), inner.repeat(2)
    sources, targets = sources[is_inner[sources]], targets[is_inner[sources]]
    lengths = 1 + ((operands >= 0) & ~is_inner[operands]).sum(axis=1)
    levels, clusters = _clusters(lengths, sources, targets, limits)
    passed = np.unique(sources[clusters[sources] != clusters[targets]])
    places = tape.arrays.places.copy()
    places[passed] = tape.size + np.arange(len(passed))
    rows = _rows(tape, inner, np.array(outputs), passed, places, clusters)
    return Loops(*_kernels(tape, rows, places, levels, clusters), len(passed))


def _clusters(lengths: Indices, sources: Indices, targets: Indices, limits: Sequence[int]) -> tuple[Indices, Indices]:
    """Each node's level and cluster. Only nodes on one level join, so clusters never need one another in a circle."""
    count = len(lengths)
    readers = np.bincount(sources, minlength=count)
    is_shared, is_loose = np.zeros(count, bool), np.ones(count, bool)
    for most in limits:
        is_shared |= is_loose & (readers > most)
        level, rise = [0] * count, is_shared.tolist()
        for source, target in zip(sources.data, targets.data, strict=True):
            if level[source] + rise[source] > level[target]:
                level[target] = level[source] + rise[source]
        levels = np.array(level)
        joins = levels[sources] == levels[targets]
        graph = coo_array((np.ones(joins.sum()), (sources[joins], targets[joins])), shape=(count, count))
        clusters = csgraph.connected_components(graph, directed=False)[1].astype(np.int64)
        is_loose = (np.bincount(clusters, lengths) > LARGEST_CLUSTER)[clusters]
        if not is_loose.any():
            break
    return levels, clusters


def _rows(tape: Tape, inner: Indices, outputs: Indices, passed: Indices, places: Indices, clusters: Indices) -> _Rows:
    """A value is stored as soon as it is known, which spares the compiler's registers."""
    stored = np.concatenate([outputs, passed])
    nodes = np.concatenate([inner, stored])
    codes = np.concatenate([tape.arrays.codes[inner], np.repeat([_TO_OUT, _TO_SCRATCH], [len(outputs), len(passed)])])
    operands = np.vstack([tape.arrays.operands[inner], np.column_stack([stored, np.full(len(stored), -1)])])
    targets = np.concatenate([np.full(len(inner), -1), np.arange(len(outputs)), places[passed]])
    # An output that is a plain copy is a cluster of its own, since a number may be the source of thousands.
    is_copy = tape.arrays.operands[nodes, 0] < 0
    owners = np.where(is_copy, len(clusters) + np.arange(len(nodes)), clusters[nodes])
    order = np.lexsort((nodes, owners))
    return _Rows(nodes[order], codes[order], operands[order], targets[order], owners[order])


def _kernels(
    tape: Tape, rows: _Rows, places: Indices, levels: Indices, clusters: Indices
) -> tuple[list[list[Step]], list[tuple[int, list[Indices]]]]:
    """Describe each operand without regard to where its cluster is, and gather the clusters that then look alike."""
    _, starts, member = np.unique(rows.clusters, return_index=True, return_inverse=True)
    operands, own_start = rows.operands, starts[member][:, None]
    row_of = np.zeros(len(places), int)
    row_of[rows.nodes[rows.codes >= 0]] = np.flatnonzero(rows.codes >= 0)
    is_inside = clusters[operands] == rows.clusters[:, None]
    kinds = np.select([operands < 0, is_inside, places[operands] >= 0], [_NOTHING, _INSIDE, _LOADED], _NUMBER)
    _, first, same = np.unique((member[:, None] * (len(places) + 1) + operands + 1).ravel(), True, True)
    first_use = first[same].reshape(operands.shape)
    names = np.choose(kinds, [0, row_of[operands] - own_start, first_use - 2 * own_start, operands])
    shapes = np.column_stack([rows.codes, kinds, names])

    is_new = (kinds == _LOADED) & (first_use == np.arange(operands.size).reshape(operands.shape))
    is_listed = np.column_stack([is_new, rows.codes < 0])
    table = np.column_stack([places[operands], rows.targets])[is_listed]
    bounds = np.append(starts, len(shapes))
    table_bounds = np.append(0, is_listed.sum(axis=1).cumsum())[bounds]

    kernels: list[list[Step]] = []
    known: dict[bytes, int] = {}
    calls: dict[tuple[int, int], list[Indices]] = defaultdict(list)
    spans = (itertools.pairwise(each.tolist()) for each in (bounds, table_bounds))
    for level, (start, end), (first_place, last_place) in zip(levels[rows.nodes[starts]].tolist(), *spans, strict=True):
        kernel = known.setdefault(shapes[start:end].tobytes(), len(kernels))
        if kernel == len(kernels):
            kernels.append(_steps(tape, rows.nodes[start:end].tolist(), shapes[start:end].tolist()))
        calls[level, kernel].append(table[first_place:last_place])
    return kernels, [(kernel, calls[level, kernel]) for level, kernel in sorted(calls)]


def _steps(tape: Tape, nodes: list[int], shape: list[list[int]]) -> list[Step]:
    """One cluster's steps, which take their places from the table's row `at`."""
    steps: list[Step] = []
    numbered: dict[tuple[int, int], int | None] = {(_NOTHING, 0): None}
    column = itertools.count()

    def operand(kind: int, name: int) -> int | None:
        if (kind, name) not in numbered:
            numbered[kind, name] = len(steps)
            op, what = ("load", f"at[{next(column)}]") if kind == _LOADED else tape.nodes[name][:2]
            steps.append((len(steps), op, what, None))
        return numbered[kind, name]

    for row, (node, (code, kind_a, kind_b, name_a, name_b)) in enumerate(zip(nodes, shape, strict=True)):
        a, b = operand(kind_a, name_a), operand(kind_b, name_b)
        numbered[_INSIDE, row] = len(steps)
        if code < 0:
            steps.append((len(steps), "store", a, f"{'out' if code == _TO_OUT else 'w'}[at[{next(column)}]]"))
        else:
            steps.append((len(steps), tape.nodes[node][0], a, b))
    return steps
