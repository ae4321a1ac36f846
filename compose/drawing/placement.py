"""Where each symbol stands. Graphviz finds columns and rows; it is given sizes alone, and none of the user's text."""

import math
from collections import Counter
from typing import NamedTuple

from plantwire.compose.drawing.ordering import Edge, order
from plantwire.compose.drawing.scheme import Node, Scheme, is_inside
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
        """The texts of its name and its class, with their top at y = 0. None if the symbol holds them."""
        if self.symbol.has_name or not self.node.name:
            return []
        texts = [Text(0, 7, legible(self.node.name), bold=True), Text(0, 20, legible(self.node.caption), 10, GREY)]
        return texts[:1] if self.node.caption.casefold() in ("", self.node.name.casefold()) else texts


def place(scheme: Scheme) -> dict[str, Placed]:
    """The nodes by path, each on the grid."""
    edges, mirrored = order(scheme)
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
    placed = {path: each._replace(centre=centres[path]) for path, each in placed.items()}
    return _wrapped(scheme, _closed_up(scheme, _raised(scheme, placed)))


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


def _centres(scheme: Scheme, placed: dict[str, Placed], edges: list[Edge]) -> dict[str, Point]:
    """Graphviz works from the top down, and the axes are swapped. Its `remincross` would undo the order in clusters."""
    import pygraphviz

    graph = pygraphviz.AGraph(directed=True, strict=False, splines="none", remincross="false")
    graph.graph_attr.update(ranksep=_GAP / _PER_INCH, nodesep=GRID / _PER_INCH)
    if len(placed) > 200:  # the best layout of a large mesh takes minutes
        graph.graph_attr.update(nslimit=1, mclimit=0.1)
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
        up = each.room.bottom if is_loose else max(each.room.bottom, pitch)  # equal heights align the rows
        size = {"height": 2 * each.room.right / _PER_INCH, "width": 2 * up / _PER_INCH}
        clusters[each.node.group].add_node(numbers[path], shape="box", fixedsize="true", **size)
    for first, second, columns, weight in edges:
        # A cluster draws its members together with a weight of 128, which a main line must outdo.
        graph.add_edge(numbers[first], numbers[second], minlen=columns, weight=10 * weight)
    graph.layout(prog="dot")
    found = {path: map(float, graph.get_node(number).attr["pos"].split(",")) for path, number in numbers.items()}
    return {path: (_snapped(-y), _snapped(x)) for path, (x, y) in found.items()}


def _raised(scheme: Scheme, placed: dict[str, Placed]) -> dict[str, Placed]:
    """With the instruments around open plants moved above them, where Graphviz put them all below."""
    outside = {path: each for path, each in placed.items() if not each.node.group and path not in scheme.piped}
    boxes = [each.room.moved(*each.centre) for path, each in placed.items() if path not in outside]
    if not scheme.groups or not scheme.piped:
        return placed
    rest = Box.around(corner for box in (*boxes, *frames(scheme, placed).values()) for corner in box.corners)
    if any(each.centre[1] + each.room.top < rest.bottom - GRID for each in outside.values()):
        return placed
    axis = _snapped(rest.top + rest.bottom - 2 * GRID)
    return placed | {
        path: each._replace(centre=(each.centre[0], axis - each.centre[1])) for path, each in outside.items()
    }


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
