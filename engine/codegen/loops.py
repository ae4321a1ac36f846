"""Roll a large function into loops, so that a thousand equal blocks compile as fast as one.

The tape is cut at the values that many operations share. What stays connected is a cluster, as a rule one block's
equations. Clusters of one shape become one kernel, which takes the places of its operands from a table.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csgraph

from plantwire.engine.codegen.statements import Step, array, function, parameters, statements
from plantwire.engine.codegen.tape import LEAVES, Tape

LONGEST_STRAIGHT = 1500
"""A function of up to this many operations is written out as it is."""

_SHARED = (24, 1)
"""A value with more readers than this is shared. The second is for plants that the first leaves as one large cluster."""

Shape = tuple[Step, ...]


class Loops(NamedTuple):
    """Kernels, and the calls to them in order: which kernel, and the table rows of the clusters that it runs over."""

    kernels: list[Shape]
    calls: list[tuple[int, list[list[int]]]]
    scratch: int  # numbers that pass between clusters, at the end of w


def rolled(tape: Tape, needed: list[int], outputs: list[int]) -> Loops | None:
    """The function as loops; None where it is short, or has too little that repeats."""
    if len(needed) + len(outputs) <= LONGEST_STRAIGHT:
        return None
    for most_readers in _SHARED:
        loops = _rolled(tape, needed, outputs, most_readers)
        if 3 * sum(map(len, loops.kernels)) < len(needed) + len(outputs):
            return loops
    return None


def looped_function(name: str, loops: Loops, tangents: bool) -> str:
    """The C of a rolled function."""
    arguments = "w, dw, out, dout" if tangents else "w, out"
    parts = []
    for k, shape in enumerate(loops.kernels):
        width = sum(op in ("load", "store") for _, op, _, _ in shape)
        body = [f"    {line}" for line in statements(shape, tangents)]
        head = f"static void {name}_{k}({parameters(tangents)}, const int *at, int count)"
        parts.append(function(head, [f"for (; count > 0; count--, at += {width}) {{", *body, "}"]))
    table: list[int] = []
    calls = []
    for kernel, rows in loops.calls:
        calls.append(f"{{{name}_{kernel}, {len(table)}, {len(rows)}}}")
        table += [place for row in rows for place in row]
    kind = f"struct {{ void (*kernel)({parameters(tangents)}, const int *, int); int first, count; }}"
    parts += [array("int", f"{name}_places", table), array(kind, f"{name}_calls", calls, 4)]
    call = f"{name}_calls[k].kernel({arguments}, {name}_places + {name}_calls[k].first, {name}_calls[k].count);"
    parts.append(
        function(
            f"static void {name}({parameters(tangents)})", [f"for (int k = 0; k < {len(calls)}; k++)", f"    {call}"]
        )
    )
    return "\n".join(parts)


def _rolled(tape: Tape, needed: list[int], outputs: list[int], most_readers: int) -> Loops:
    nodes = tape.nodes
    inner = [index for index in needed if nodes[index][0] not in LEAVES]
    edges = [(operand, index) for index in inner for operand in nodes[index][1:] if operand is not None]
    edges = [edge for edge in edges if nodes[edge[0]][0] not in LEAVES]
    sources, targets = np.array(edges, dtype=np.int64).reshape(-1, 2).T
    shared = (np.bincount(sources, minlength=len(nodes)) > most_readers).tolist()

    # Only operations on one level join a cluster, so clusters never need one another in a circle.
    level = [0] * len(nodes)
    for source, target in edges:
        level[target] = max(level[target], level[source] + shared[source])
    levels = np.array(level)
    joins = levels[sources] == levels[targets]
    graph = coo_array((np.ones(joins.sum()), (sources[joins], targets[joins])), shape=(len(nodes), len(nodes)))
    cluster_of = csgraph.connected_components(graph, directed=False)[1].tolist()
    scratch = {index: tape.size + k for k, index in enumerate(np.unique(sources[~joins]).tolist())}

    clusters: dict[int, list[int]] = defaultdict(list)
    for index in inner:
        clusters[cluster_of[index]].append(index)
    stores: dict[int, list[int]] = defaultdict(list)
    copies = []
    for place, index in enumerate(outputs):
        if nodes[index][0] in LEAVES:
            copies.append((0, _shape(tape, [index], {index: [place]}, scratch)))
        else:
            stores[index].append(place)

    kernels: dict[Shape, int] = {}
    calls: dict[tuple[int, int], list[list[int]]] = defaultdict(list)
    shapes = [(level[members[0]], _shape(tape, members, stores, scratch)) for members in clusters.values()]
    for depth, (shape, places) in shapes + copies:
        calls[depth, kernels.setdefault(shape, len(kernels))].append(places)
    return Loops(list(kernels), [(kernel, rows) for (_, kernel), rows in sorted(calls.items())], len(scratch))


def _shape(
    tape: Tape, members: list[int], stores: dict[int, list[int]], scratch: dict[int, int]
) -> tuple[Shape, list[int]]:
    """A cluster's steps with numbers of their own, and the places that it loads from and stores to."""
    nodes = tape.nodes
    local: dict[int | None, int | None] = {None: None}
    steps: list[Step] = []
    places: list[int] = []

    def load(index: int) -> None:
        op, a, _ = nodes[index]
        local[index] = len(steps)
        if op == "number":
            steps.append((len(steps), op, a, None))
        else:
            steps.append((len(steps), "load", f"at[{len(places)}]", None))
            places.append(a if op == "load" else scratch[index])

    for index in members:
        op, a, b = nodes[index]
        if op in LEAVES:
            load(index)
            continue
        if a not in local:
            load(a)
        if b not in local:
            load(b)
        local[index] = len(steps)
        steps.append((len(steps), op, local[a], local[b]))
    for index in members:
        for place in stores.get(index, ()):
            steps.append((len(steps), "store", local[index], f"out[at[{len(places)}]]"))
            places.append(place)
        if index in scratch:
            steps.append((len(steps), "store", local[index], f"w[at[{len(places)}]]"))
            places.append(scratch[index])
    return tuple(steps), places
