"""Lines at right angles, found one by one as cheapest ways on a grid. Costs are in steps of the grid."""

import heapq
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

from plantwire.compose.drawing.placement import Placed
from plantwire.compose.drawing.scheme import PIPES, End, Link, is_inside
from plantwire.compose.drawing.shapes import GRID, Box, Point

Cell: TypeAlias = tuple[int, int]
_State: TypeAlias = tuple[Cell, Cell]

RIGHT, DOWN, LEFT, UP = WAYS = (1, 0), (0, 1), (-1, 0), (0, -1)
_BEND, _CROSSING, _OVERLAP, _THROUGH_SYMBOL, _THROUGH_FRAME = 5, 14, 60, 200, 3
_MARGIN = 5
_ATTEMPTS = ((1, 100), (1.6, 20), (4, 8), (12, 20), (40, 20), (2000, math.inf))
"""The heuristic's weight and the effort of each A* search, until one succeeds. Large drawings skip the slow first."""
_MOST_WORK = 300_000
"""Once so many states have been searched, the remaining lines go the shortest way, whatever they cross."""


class _Nozzle(NamedTuple):
    """A place at which a line can leave a symbol: the first free cell, the way out, the point on the outline."""

    cell: Cell
    way: Cell
    contact: Point
    cost: float


class _Way(NamedTuple):
    start: _Nozzle
    cells: list[Cell]
    goal: _Nozzle


def route(
    links: list[Link], placed: dict[str, Placed], frames: dict[str, Box], reserved: Iterable[Box]
) -> dict[Link, tuple[Point, ...]]:
    """The corners of each link's line. Lines avoid the `reserved` areas, which are meant for text."""

    def urgency(link: Link) -> tuple[bool, bool, float]:
        (a, b), (c, d) = (placed[end.node].centre for end in (link.source, link.target))
        return link.kind not in PIPES, b != d and a != c, abs(a - c) + abs(b - d)

    router = _Router(placed, frames, reserved, _ATTEMPTS[(len(links) > 40) + (len(links) > 150) :])
    found = {link: router.line(link) for link in sorted(links, key=urgency)}
    return {link: found[link] for link in links}


class _Router:
    def __init__(
        self,
        placed: dict[str, Placed],
        frames: dict[str, Box],
        reserved: Iterable[Box],
        attempts: Sequence[tuple[float, float]],
    ) -> None:
        self.placed, self.frames, self.attempts = placed, frames, attempts
        self.toll: dict[Cell, float] = {}
        self.used: set[tuple[Cell, bool]] = set()  # cells, and whether a line passes them level
        self.headers: dict[tuple[End, bool], list[Cell]] = {}  # the lines into an end, and those out of it
        self.work = 0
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
        self.area = Box.around(self.toll).grown(_MARGIN)

    def _charge(self, box: Box, toll: float) -> None:
        for cell in _cells(box):
            self.toll[cell] = self.toll.get(cell, 0) + toll

    def line(self, link: Link) -> tuple[Point, ...]:
        """Route a link. The search runs towards its junction or shared output, so that it can join another line."""
        is_turned = self.placed[link.source.node].node.icon == "junction" or (link.is_header and not link.net)
        first, last = (link.target, link.source) if is_turned else (link.source, link.target)
        starts, goals = list(self._nozzles(link, first, not is_turned)), list(self._nozzles(link, last, is_turned))
        if first.node == last.node:
            starts = [min(starts, key=lambda each: each.cost)]
            goals = [each for each in goals if each.way != starts[0].way]
        header = self.headers.setdefault((last, is_turned), []) if link.is_header else []
        if tees := self._tees(header, starts[0].cell):
            goals = tees + [each for each in goals if any(math.dist(each.cell, tee.cell) < 3 for tee in tees)]
        groups = [self.placed[end.node].node.group for end in (first, last)]
        foreign = {path for path in self.frames if not any(is_inside(group, path) for group in groups)}
        attempts = self.attempts[-1 if self.work > _MOST_WORK else 0 :]
        start, cells, goal = next(filter(None, (self._search(starts, goals, foreign, *each) for each in attempts)))
        header += cells[6 if link.values else 1 :] or cells[-1:]  # its values need a stretch that no other line shares
        passed = [_step(start.cell, start.way, -1), *cells, _step(goal.cell, goal.way, -1)]
        self.used.update((cell, a[1] == b[1]) for a, b in itertools.pairwise(passed) for cell in (a, b))
        corners = [b for a, b, c in zip(passed, passed[1:], passed[2:], strict=False) if a[0] != c[0] and a[1] != c[1]]
        return (start.contact, *((x * GRID, y * GRID) for x, y in corners), goal.contact)[:: -1 if is_turned else 1]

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

    def _tees(self, header: list[Cell], near: Cell) -> list[_Nozzle]:
        """The nearest places at which a line can join a header."""
        nearest = heapq.nsmallest(30, header, key=lambda cell: abs(cell[0] - near[0]) + abs(cell[1] - near[1]))
        return [
            _Nozzle(_step(cell, way), way, (cell[0] * GRID, cell[1] * GRID), 0)
            for cell in nearest
            for way in WAYS
            if not any((_step(cell, way), level) in self.used for level in (True, False))
        ]

    def _traffic(self, cell: Cell, way: Cell) -> float:
        """The cost of other lines to one that passes a cell."""
        level, used, (x, y) = way[1] == 0, self.used, cell
        if (cell, level) in used:
            return _OVERLAP
        beside = ((x + way[1], y + way[0]), level) in used or ((x - way[1], y - way[0]), level) in used
        return _CROSSING * ((cell, not level) in used) + 0.7 * beside

    def _moves(self, state: _State, foreign: set[str]) -> Iterator[tuple[_State, float]]:
        cell, heading = state
        left, top, right, bottom = self.area
        for way in (heading, (heading[1], heading[0]), (-heading[1], -heading[0])):
            ahead = cell[0] + way[0], cell[1] + way[1]
            if left <= ahead[0] <= right and top <= ahead[1] <= bottom:
                cost = 1 + self.toll.get(ahead, 0) + self._traffic(ahead, way)
                cost += _THROUGH_FRAME * (self.framed.get(ahead) in foreign)
                if way != heading:
                    cost += _BEND + _OVERLAP * ((cell, way[1] == 0) in self.used)
                yield (ahead, way), cost

    def _search(
        self, starts: list[_Nozzle], goals: list[_Nozzle], foreign: set[str], greed: float, effort: float
    ) -> _Way | None:
        """Weighted A* over cells and headings. It gives up after `effort` states for each step of the distance."""
        least = min(each.cost for each in goals)
        left, top, right, bottom = Box.around(each.cell for each in goals if each.cost < least + _OVERLAP)
        ends = {each.cell: each for each in sorted(goals, key=lambda each: -each.cost)}

        def distance(cell: Cell) -> float:
            dx, dy = max(left - cell[0], 0, cell[0] - right), max(top - cell[1], 0, cell[1] - bottom)
            return dx + dy + _BEND * bool(dx and dy)

        first = {(each.cell, each.way): each for each in starts}
        queue = sorted(
            (each.cost + least + greed * distance(each.cell), -each.cost, False, state, state)
            for state, each in first.items()
        )
        most = effort * (distance(starts[0].cell) + 50)
        before: dict[_State, _State] = {}
        while len(before) < most:
            _, gain, is_done, state, origin = heapq.heappop(queue)
            if is_done:
                trail = [state]
                while before[trail[-1]] != trail[-1]:
                    trail.append(before[trail[-1]])
                return _Way(first[trail[-1]], [cell for cell, _ in reversed(trail)], ends[state[0]])
            if state in before:
                continue
            before[state] = origin
            self.work += 1
            if (goal := ends.get(state[0])) and state[1] != goal.way:
                total = goal.cost - gain + (0 if state[1] == _step((0, 0), goal.way, -1) else _BEND + 4)
                heapq.heappush(queue, (total, -total, True, state, state))
            for ahead, cost in self._moves(state, foreign):
                if ahead not in before:
                    estimate = cost - gain + least + greed * distance(ahead[0])
                    heapq.heappush(queue, (estimate, gain - cost, False, ahead, state))
        return None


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
        return 0 if way == DOWN else 500
    if each.node.icon == "settler" and way == DOWN:
        return 500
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
