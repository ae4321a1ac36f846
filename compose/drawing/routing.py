"""Lines at right angles, found one by one as cheapest ways on a grid. Costs are in steps of the grid."""

import heapq
import itertools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple, TypeAlias

from plantwire.compose.drawing.placement import Placed
from plantwire.compose.drawing.scheme import PIPES, End, Link, is_inside
from plantwire.compose.drawing.shapes import GRID, Box, Point

Cell: TypeAlias = tuple[int, int]
_State: TypeAlias = tuple[Cell, Cell]

RIGHT, DOWN, LEFT, UP = WAYS = (1, 0), (0, 1), (-1, 0), (0, -1)
_BEND, _CROSSING, _OVERLAP, _THROUGH_SYMBOL, _THROUGH_FRAME = 5, 14, 60, 200, 3
_MARGIN = 5


class _Nozzle(NamedTuple):
    """A place at which a line can leave a symbol: the first free cell, the way out, the point on the outline."""

    cell: Cell
    way: Cell
    contact: Point
    cost: float


def route(
    links: list[Link], placed: dict[str, Placed], frames: dict[str, Box], reserved: Iterable[Box]
) -> dict[Link, tuple[Point, ...]]:
    """The corners of each link's line. Lines avoid the `reserved` areas, which are meant for text."""

    def urgency(link: Link) -> tuple[bool, bool, float]:
        (a, b), (c, d) = (placed[end.node].centre for end in (link.source, link.target))
        return link.kind not in PIPES, b != d and a != c, abs(a - c) + abs(b - d)

    router = _Router(placed, frames, reserved, greed=1.0 if len(links) <= 40 else 1.6)
    found = {link: router.line(link) for link in sorted(links, key=urgency)}
    return {link: found[link] for link in links}


class _Router:
    def __init__(
        self, placed: dict[str, Placed], frames: dict[str, Box], reserved: Iterable[Box], greed: float
    ) -> None:
        self.placed, self.frames, self.greed = placed, frames, greed
        self.toll: dict[Cell, float] = {}
        self.used: set[tuple[Cell, bool]] = set()  # cells, and whether a line passes them level
        self.framed = {cell: path for path, box in frames.items() for cell in _cells(box)}
        for each in placed.values():
            self._charge(each.box.grown(2 * GRID), 0.3)
            self._charge(each.box.grown(GRID), 2)
            self._charge(each.box, _THROUGH_SYMBOL)
        for box in reserved:
            self._charge(box.grown(3), 2.5)
        for box in frames.values():
            for edge in itertools.pairwise((*box.corners, box.corners[0])):
                self._charge(Box.around(edge).grown(GRID / 2), 1)
        self.area = Box.around([*self.toll]).grown(_MARGIN)

    def _charge(self, box: Box, toll: float) -> None:
        for cell in _cells(box):
            self.toll[cell] = self.toll.get(cell, 0) + toll

    def line(self, link: Link) -> tuple[Point, ...]:
        starts, goals = (list(self._nozzles(link, end, end is link.source)) for end in (link.source, link.target))
        if link.source.node == link.target.node:
            starts = [min(starts, key=lambda each: each.cost)]
            goals = [each for each in goals if each.way != starts[0].way]
        start, cells, goal = self._search(
            starts, goals, [self.placed[end.node].node.group for end in (link.source, link.target)]
        )
        passed = [_step(start.cell, start.way, -1), *cells, _step(goal.cell, goal.way, -1)]
        self.used.update((cell, a[1] == b[1]) for a, b in itertools.pairwise(passed) for cell in (a, b))
        corners = [b for a, b, c in zip(passed, passed[1:], passed[2:], strict=False) if a[0] != c[0] and a[1] != c[1]]
        return (start.contact, *((x * GRID, y * GRID) for x, y in corners), goal.contact)

    def _nozzles(self, link: Link, end: End, leaves: bool) -> Iterator[_Nozzle]:
        each = self.placed[end.node]
        symbol, (x, y) = each.symbol, each.centre
        for way in WAYS:
            side_cost = _side_cost(link, end, each, way, leaves)
            reach, spread = (symbol.across, symbol.up) if way[0] else (symbol.up, symbol.across)
            for offset in range(min(GRID - spread, 0), max(spread, 1), GRID):
                edge = (way[0] * reach, offset) if way[0] else (offset, way[1] * reach)
                contact = symbol.contact(edge, (-way[0], -way[1]))
                if contact is not None:
                    cell = _step((round((x + edge[0]) / GRID), round((y + edge[1]) / GRID)), way)
                    cost = side_cost + abs(offset) / GRID * _offset_cost(link, end, each)
                    cost += 20 * (each.node.icon == "reactor" and way == UP and not offset)  # its motor is there
                    yield _Nozzle(cell, way, (x + contact[0], y + contact[1]), cost + self._traffic(cell, way))

    def _traffic(self, cell: Cell, way: Cell) -> float:
        """The cost of other lines to one that passes a cell."""
        level, used = way[1] == 0, self.used
        if (cell, level) in used:
            return _OVERLAP
        beside = ((cell[0] + way[1], cell[1] + way[0]), level) in used or (
            (cell[0] - way[1], cell[1] - way[0]),
            level,
        ) in used
        return _CROSSING * ((cell, not level) in used) + 0.7 * beside

    def _search(
        self, starts: list[_Nozzle], goals: list[_Nozzle], groups: list[str]
    ) -> tuple[_Nozzle, list[Cell], _Nozzle]:
        """A* over cells and headings."""
        aim, area = Box.around(each.cell for each in goals), self.area
        least = min(each.cost for each in goals)
        ends = {each.cell: each for each in sorted(goals, key=lambda each: -each.cost)}
        foreign = {path for path in self.frames if not any(is_inside(g, path) for g in groups)}
        queue: list[tuple[float, float, bool, _State, _State | None]] = []
        before: dict[_State, _State | None] = {}

        def offer(cost: float, state: _State, origin: _State | None) -> None:
            (x, y), _ = state
            dx, dy = max(aim.left - x, 0, x - aim.right), max(aim.top - y, 0, y - aim.bottom)
            estimate = cost + least + self.greed * (dx + dy + _BEND * bool(dx and dy))
            heapq.heappush(queue, (estimate, -cost, False, state, origin or state))

        for each in starts:
            offer(each.cost, (each.cell, each.way), None)
        while True:
            _, gain, is_done, state, origin = heapq.heappop(queue)
            cell, heading = state
            if is_done:
                break
            if state in before:
                continue
            before[state] = None if origin == state else origin
            if (goal := ends.get(cell)) and heading != goal.way:
                total = goal.cost - gain + (0 if heading == _step((0, 0), goal.way, -1) else _BEND + 4)
                heapq.heappush(queue, (total, -total, True, state, state))
            for way in WAYS:
                ahead = cell[0] + way[0], cell[1] + way[1]
                if way == (-heading[0], -heading[1]) or (ahead, way) in before:
                    continue
                if area.left <= ahead[0] <= area.right and area.top <= ahead[1] <= area.bottom:
                    cost = 1 + self.toll.get(ahead, 0) + self._traffic(ahead, way) - gain
                    cost += _THROUGH_FRAME * (self.framed.get(ahead) in foreign)
                    if way != heading:
                        cost += _BEND + _OVERLAP * ((cell, way[1] == 0) in self.used)
                    offer(cost, (ahead, way), state)
        trail = [state]
        while origin := before[trail[-1]]:
            trail.append(origin)
        start = next(each for each in starts if (each.cell, each.way) == trail[-1])
        return start, [cell for cell, _ in reversed(trail)], ends[cell]


def _side_cost(link: Link, end: End, each: Placed, way: Cell, leaves: bool) -> float:
    """How unusual it is for a line to meet a symbol on the side that faces `way`."""
    natural = RIGHT if leaves != each.is_mirrored else LEFT
    if each.node.icon == "junction":
        return 0
    if each.node.icon == "tag":
        return 0 if way == natural else 2 if way[0] else 4
    if link.kind not in PIPES or link.kind == "heat":
        return 0 if way == natural or not each.symbol.has_name else 5
    if "underflow" in end.name:
        return 0 if way == DOWN else 60
    if link.kind == "gas" and each.node.icon in ("digester", "reactor", "tank"):
        return 0 if way == UP else 60
    if each.node.icon == "exchanger" and end.name not in ("inlet", "outlet"):
        return 20 if way[0] else 0
    if way == natural:
        return 0
    if each.symbol.inline:
        return 100
    if way[0]:
        return 40 if end.way else 6
    return 3 if end.way in ("", "branch") or each.node.icon in ("mixer", "splitter") else 25


def _offset_cost(link: Link, end: End, each: Placed) -> float:
    """How unusual it is for a line to meet a side off its middle, for each step."""
    if link.kind not in PIPES:
        return 0.05 if each.symbol.has_name and each.node.icon != "tag" else 1.2
    return 25 if each.symbol.inline or "underflow" in end.name else 1.5 if each.symbol.has_name else 5


def _cells(box: Box) -> Iterator[Cell]:
    columns = range(math.ceil(box.left / GRID), math.floor(box.right / GRID) + 1)
    return itertools.product(columns, range(math.ceil(box.top / GRID), math.floor(box.bottom / GRID) + 1))


def _step(cell: Cell, way: Cell, count: int = 1) -> Cell:
    return cell[0] + count * way[0], cell[1] + count * way[1]
