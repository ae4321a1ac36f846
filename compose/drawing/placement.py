"""Where each symbol stands. Graphviz finds columns and rows; it is given sizes alone, and none of the user's text."""

import math
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import networkx as nx

from plantwire.compose.drawing.scheme import PIPES, Link, Node, Scheme, is_inside
from plantwire.compose.drawing.shapes import GREY, GRID, Box, Point, Text, legible, text_width
from plantwire.compose.drawing.symbols import Symbol, symbol_of

WIDEST = 1800
"""A longer line of equipment goes on in a further row."""
VALUE_SIZE = 9.5

_GAP = 40
_PER_INCH = 72


class Placed(NamedTuple):
    """A symbol with its centre, and the room that it claims around that."""

    node: Node
    symbol: Symbol
    centre: Point
    room: Box
    is_mirrored: bool

    @property
    def box(self) -> Box:
        return self.symbol.box.moved(*self.centre)

    @property
    def label(self) -> list[Text]:
        """Its name and its class, from the height zero down, unless the symbol holds them."""
        if self.symbol.has_name or not self.node.name:
            return []
        texts = [Text(0, 7, legible(self.node.name), bold=True), Text(0, 20, legible(self.node.caption), 10, GREY)]
        return texts[:1] if self.node.caption.casefold() in ("", self.node.name.casefold()) else texts


class _Edge(NamedTuple):
    """`first` stands `columns` or more left of `second`, or else above it. The `weight` pulls them into one row."""

    first: str
    second: str
    columns: int
    weight: int


def place(scheme: Scheme) -> dict[str, Placed]:
    """The nodes by path, each on the grid."""
    edges, mirrored = _pipe_edges(scheme)
    edges += _signal_edges(scheme, edges)
    sides = Counter(key for link in scheme.links for key in ((link.source.node, 0), (link.target.node, 1)))
    values: dict[str, list[str]] = {}
    for link in scheme.links:
        for end in (link.source, link.target):
            values[end.node] = max(values.get(end.node, []), list(link.values), key=len)
    widest = max((text_width(text, VALUE_SIZE) for link in scheme.links for text in link.values), default=0)
    placed = {}
    for path, node in scheme.nodes.items():
        symbol = symbol_of(node, max(sides[path, 0], sides[path, 1]))
        each = Placed(node, symbol.mirrored() if path in mirrored else symbol, (0, 0), symbol.box, path in mirrored)
        placed[path] = each._replace(room=_room(each, widest, len(values.get(path, ()))))
    centres = _centres(scheme, placed, edges)
    return _wrapped(
        scheme, _closed_up(scheme, {path: each._replace(centre=centres[path]) for path, each in placed.items()})
    )


def frames(scheme: Scheme, placed: dict[str, Placed]) -> dict[str, Box]:
    """The frame of each open plant, from the outermost on. They lie between the lines of the grid."""
    found: dict[str, Box] = {}
    for path in reversed(scheme.groups):
        boxes = [each.room.moved(*each.centre) for each in placed.values() if each.node.group == path]
        boxes += [box for inner, box in found.items() if is_inside(inner, path)]
        left, top, right, bottom = Box.around(corner for box in boxes for corner in box.corners)
        edges = left - 14, top - 26, max(right + 14, left + frame_title(scheme, path)[-1].box.right), bottom + 10
        found[path] = Box(*(GRID * math.floor(edge / GRID) + GRID / 2 for edge in edges))
    return dict(reversed(found.items()))


def frame_title(scheme: Scheme, path: str) -> list[Text]:
    """An open plant's name and class, from its frame's corner."""
    outer = max((each for each in scheme.groups if each != path and is_inside(path, each)), key=len, default="")
    name = Text(8, 13, legible(path.removeprefix(outer + ".")), align=0, bold=True)
    return [name, Text(name.box.right + 6, 13.5, legible(scheme.groups[path]), 10, GREY, 0)]


def _room(each: Placed, value_width: float, value_rows: int) -> Box:
    across = max([each.symbol.across + (10 if each.node.is_part else 0), *(text.box.right - 12 for text in each.label)])
    up: float = each.symbol.up + (30 if each.label else 10 if each.node.is_part else 0)
    if value_rows:
        across = max(across, each.symbol.across + (value_width + 24 - _GAP) / 2)
        up = max(up, 12 * value_rows + 10)
    across, up = max(across, 5), GRID * math.ceil(max(up, 10 if each.symbol.has_name else 30) / GRID)
    return Box(-across, -up, across, up)


def _pipe_edges(scheme: Scheme) -> tuple[list[_Edge], set[str]]:
    """Pipes run to the right, but for recycles. Also returns the nodes that stand in a line that runs back."""
    lines = [link for link in scheme.links if link.kind in PIPES and link.source.node != link.target.node]
    wet = _wet(scheme)
    main = [link for link in lines if link.kind != "heat" or not wet]
    backward = _closing(scheme, main)
    mirrored = {
        node for link in backward for node in _return_line(link, main, lambda each: each.source.way == "branch")
    }
    outlets = Counter(link.source.node for link in main)
    mirrored |= {link.target.node for link in main if link.source.node in mirrored and not outlets[link.target.node]}
    straight = _straight([link for link in main if link not in backward], mirrored)
    onward = {link.source.node: link.target.node for link in straight}
    edges = []
    for link in lines:
        first, second = link.source.node, link.target.node
        if link.kind == "heat" and (first in wet) != (second in wet):
            edges.append(_Edge(*((first, second) if first in wet else (second, first)), 0, 4))
        elif link.kind == "gas" and first in wet and second not in wet:
            edges += [_Edge(first, second, 1, 1), _Edge(second, onward.get(first, second), 0, 1)]
        elif link in backward:
            edges.append(_Edge(second, first, int(first not in mirrored), 1))
        else:
            weight = 40 if link in straight else 3
            edges.append(_Edge(second, first, 1, weight) if second in mirrored else _Edge(first, second, 1, weight))
    return [edge for edge in edges if edge.first != edge.second], mirrored


def _wet(scheme: Scheme) -> set[str]:
    return {end.node for link in scheme.links if link.kind == "liquid" for end in (link.source, link.target)}


def _straight(links: list[Link], mirrored: set[str]) -> list[Link]:
    """The main lines, of which one at most enters a part and one leaves it."""
    taken: set[tuple[str, str]] = set()
    found = []
    for link in sorted(links, key=lambda each: (each.source.name != "outlet") + (each.target.name != "inlet")):
        first, second = link.source.node, link.target.node
        ends = {(first, "out"), (second, "in")}
        is_main = link.kind == "liquid" and link.source.way != "branch" and (first in mirrored) == (second in mirrored)
        if is_main and not ends & taken:
            taken |= ends
            found.append(link)
    return found


def _closing(scheme: Scheme, links: list[Link]) -> list[Link]:
    """The links that close a loop, on a walk from the nodes that nothing feeds."""
    graph = nx.DiGraph()
    fed = {link.target.node for link in links}
    graph.add_nodes_from(sorted(scheme.nodes, key=lambda path: path in fed))
    graph.add_edges_from((link.source.node, link.target.node) for link in links)
    finished = {path: position for position, path in enumerate(nx.dfs_postorder_nodes(graph))}
    return [link for link in links if finished[link.source.node] < finished[link.target.node]]


def _return_line(closing: Link, links: list[Link], is_branch: Callable[[Link], bool]) -> list[str]:
    """The nodes between the branch at which a recycle leaves the main line and the link that closes it."""
    line: list[str] = []
    link = closing
    while not line or not is_branch(link):
        feeding = [each for each in links if each.target.node == link.source.node]
        if len(feeding) != 1 or link.source.node in (closing.target.node, *line):
            return []
        line.append(link.source.node)
        link = feeding[0]
    return line


def _signal_edges(scheme: Scheme, pipes: list[_Edge]) -> list[_Edge]:
    """Instruments stand above the equipment that they serve. Those that act upstream are read from right to left."""
    piped = nx.DiGraph([edge[:2] for edge in pipes])
    signals = [link for link in scheme.links if link.kind not in PIPES and link.source.node != link.target.node]
    flow = nx.DiGraph([(link.source.node, link.target.node) for link in signals])
    pure = [link for link in signals if link.source.node not in piped and link.target.node not in piped]
    backward = _closing(scheme, pure)
    feedback = {
        n for link in backward for n in _return_line(link, pure, lambda each: flow.out_degree(each.source.node) > 1)
    }
    wet = _wet(scheme)
    heating = {
        link.source.node for link in signals if wet and link.target.node in piped and link.target.node not in wet
    }
    edges = []
    for link in signals:
        first, second = link.source.node, link.target.node
        if first in piped and (second in piped or second in heating):
            continue
        if second in piped:
            leads = not piped.in_degree(second) and not flow.in_degree(first)
            edges.append(_Edge(first, second, int(leads), 10))
        elif first in piped:
            ends = scheme.nodes[second].icon == "tag" and not flow.out_degree(second)
            edges.append(_Edge(first, second, 1, 1) if ends else _Edge(second, first, 0, 10))
        elif link in backward or second in feedback:
            edges.append(_Edge(second, first, 1, 1))
        elif _acts_upstream(link, flow, piped):
            edges.append(_Edge(second, first, 1, 8))
        else:
            edges.append(_Edge(first, second, 1, 8))
    return edges


def _acts_upstream(link: Link, flow: Any, piped: Any) -> bool:
    def equipment(start: str, neighbours: Any) -> set[str]:
        seen, waiting = {start}, [start]
        while waiting:
            fresh = set(neighbours(waiting.pop())) - seen
            seen |= fresh
            waiting += fresh - set(piped)
        return seen & set(piped)

    measured, driven = equipment(link.source.node, flow.predecessors), equipment(link.target.node, flow.successors)
    return any(nx.has_path(piped, actuator, sensed) for actuator in driven for sensed in measured)


def _centres(scheme: Scheme, placed: dict[str, Placed], edges: list[_Edge]) -> dict[str, Point]:
    """Graphviz works from the top down, and the axes are swapped. Its `remincross` would undo the order in clusters."""
    import pygraphviz

    graph = pygraphviz.AGraph(directed=True, strict=False, splines="none", remincross="false")
    graph.graph_attr.update(ranksep=_GAP / _PER_INCH, nodesep=GRID / _PER_INCH)
    graph.node_attr.update(shape="point", label="")
    clusters = {"": graph}
    for path in scheme.groups:
        outer = max((each for each in clusters if is_inside(path, each)), key=len)
        clusters[path] = clusters[outer].add_subgraph(name=f"cluster{len(clusters)}", margin=36)
    numbers = {path: f"n{number}" for number, path in enumerate(placed)}
    degrees = Counter(end.node for link in scheme.links for end in (link.source, link.target))
    pitch = max((each.room.bottom for each in placed.values() if not each.symbol.has_name), default=0)
    for path, each in placed.items():
        is_loose = each.node.icon == "tag" and degrees[path] < 2
        up = each.room.bottom if is_loose else max(each.room.bottom, pitch)  # one height for all lines the rows up
        size = {"height": 2 * each.room.right / _PER_INCH, "width": 2 * up / _PER_INCH}
        clusters[each.node.group].add_node(numbers[path], shape="box", fixedsize="true", **size)
    for first, second, columns, weight in edges:
        # A cluster draws its members together with a weight of 128, which a main line must outdo.
        graph.add_edge(numbers[first], numbers[second], minlen=columns, weight=10 * weight)
    graph.layout(prog="dot")
    found = {path: map(float, graph.get_node(number).attr["pos"].split(",")) for path, number in numbers.items()}
    return {path: (_snapped(-y), _snapped(x)) for path, (x, y) in found.items()}


def _closed_up(scheme: Scheme, placed: dict[str, Placed]) -> dict[str, Placed]:
    """Without the empty bands between rows."""
    bands = [(each.centre[1] + each.room.top, each.centre[1] + each.room.bottom) for each in placed.values()]
    for box in frames(scheme, placed).values():
        bands += [(box.top - GRID, box.top + 3 * GRID), (box.bottom - 2 * GRID, box.bottom + GRID)]
    gaps, floor = [], min(bands)[0]
    for top, bottom in sorted(bands):
        if top - floor > GRID:
            gaps.append((top, GRID * ((top - floor) // GRID - 1)))
        floor = max(floor, bottom)
    lifted = {
        path: each.centre[1] - sum(gap for top, gap in gaps if top <= each.centre[1]) for path, each in placed.items()
    }
    return {path: each._replace(centre=(each.centre[0], lifted[path])) for path, each in placed.items()}


def _wrapped(scheme: Scheme, placed: dict[str, Placed]) -> dict[str, Placed]:
    """With a long drawing cut into rows, at places that one line at most passes."""
    rooms = {path: each.room.moved(*each.centre) for path, each in placed.items()}
    solid = [*rooms.values(), *frames(scheme, placed).values()]
    whole = Box.around(corner for box in solid for corner in box.corners)
    length = whole.right - whole.left
    if length <= WIDEST:
        return placed
    spans = [sorted(placed[end.node].centre[0] for end in (link.source, link.target)) for link in scheme.links]
    width = length / math.ceil(length / max(WIDEST, math.sqrt(1.6 * length * (whole.bottom - whole.top))))
    places = [
        x
        for x in sorted({box.left for box in solid})[1:]
        if not any(box.left < x < box.right for box in solid) and sum(a < x < b for a, b in spans) <= 1
    ]
    cuts = [whole.left]
    while whole.right - cuts[-1] > 1.25 * width and (ahead := [x for x in places if x > cuts[-1] + width / 2]):
        cuts.append(min(ahead, key=lambda x: abs(x - cuts[-1] - width)))
    moved, floor = {}, 0.0
    for left, right in zip(cuts, [*cuts[1:], math.inf], strict=True):
        row = Box.around(corner for box in solid if left <= box.left < right for corner in box.corners)
        for path, each in placed.items():
            if left <= rooms[path].left < right:
                x, y = each.centre
                moved[path] = each._replace(centre=(x - _snapped(left), y + _snapped(floor - row.top)))
        floor += row.bottom - row.top + _GAP
    return {path: moved[path] for path in placed}


def _snapped(length: float) -> float:
    return GRID * math.floor(length / GRID + 0.5)
