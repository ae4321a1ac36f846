"""Put each text in the first of its possible places that nothing else covers."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

from plantwire.compose.drawing.placement import Placed
from plantwire.compose.drawing.shapes import Box, Point, Text

_TILE = 100


class Sheet:
    """The areas that are covered so far, indexed by tiles so that large drawings stay quick."""

    def __init__(self) -> None:
        self.tiles: dict[tuple[int, int], list[Box]] = defaultdict(list)

    def cover(self, box: Box) -> None:
        """Keep text off an area."""
        for tile in _tiles(box):
            self.tiles[tile].append(box)

    def cover_line(self, points: Sequence[Point]) -> None:
        """Keep text off a line."""
        for piece in itertools.pairwise(points):
            self.cover(Box.around(piece).grown(2))

    def settle(self, choices: Iterable[list[Text]]) -> list[Text]:
        """The first choice that is free, or else the one that is covered least. Its place is then taken."""
        best: tuple[float, list[Text]] = math.inf, []
        for texts in choices:
            boxes = [each.box for each in texts]
            covered = sum(box.overlap(other) for box in boxes for other in self._near(box))
            if covered < best[0]:
                best = covered, texts
            if not covered:
                break
        for each in best[1]:
            self.cover(each.box)
        return best[1]

    def _near(self, box: Box) -> list[Box]:
        return list(dict.fromkeys(other for tile in _tiles(box) for other in self.tiles[tile]))


def around_symbol(each: Placed, *, above: bool) -> Iterator[list[Text]]:
    """The places for a node's name: centred under or over it, then at its sides, then beside a line that leaves it."""
    texts, box, (x, y) = each.label, each.box, each.centre
    height = texts[-1].box.bottom
    levels = [box.bottom + 3, box.top - height - 3][:: -1 if above else 1]
    spots = [(x, level, 0.5) for level in levels]
    spots += [
        (x + side * shift, level, (1 - side) / 2) for shift in (7, 17, 27) for level in levels for side in (1, -1)
    ]
    spots += [(box.right + 6, y - height / 2, 0), (box.left - 6, y - height / 2, 1)]
    for left, top, align in spots:
        yield [text._replace(align=align).moved(left, top) for text in texts]


def inside_frame(texts: list[Text], frame: Box) -> Iterator[list[Text]]:
    """The places for a frame's title, given from its corner: along its top edge, then along its bottom edge."""
    slack = max(frame.right - frame.left - texts[-1].box.right, 1)
    for top in (frame.top, frame.bottom - 26):
        for shift in range(0, min(math.ceil(slack), 300), 10):
            yield [text.moved(frame.left + shift, top) for text in texts]


def along_line(texts: list[Text], points: Sequence[Point], *, near_start: bool) -> Iterator[list[Text]]:
    """The places for texts beside a line, from its start on or from its middle. The texts' top is at y = 0."""
    height, width = texts[-1].box.bottom, max(each.box.right - each.box.left for each in texts)
    pieces = list(itertools.pairwise(points))
    for (ax, ay), (bx, by) in pieces if near_start else sorted(pieces, key=lambda ends: ends[0][1] != ends[1][1]):
        is_level = ay == by
        length, size = abs(bx - ax) + abs(by - ay), width if is_level else height
        distances = [size / 2 + shift for shift in range(6, max(int(length - size), 7), 10)][:30]
        for distance in distances if near_start else [length / 2, *distances]:
            if is_level:
                x = ax + math.copysign(distance, bx - ax)
                spots = [(x, ay - height - 4, 0.5), (x, ay + 4, 0.5)]
            else:
                y = ay + math.copysign(distance, by - ay)
                spots = [(ax + 6, y - height / 2, 0), (ax - 6, y - height / 2, 1)]
            for left, top, align in spots:
                yield [text._replace(align=align).moved(left, top) for text in texts]


def _tiles(box: Box) -> Iterator[tuple[int, int]]:
    columns = range(int(box.left // _TILE), int(box.right // _TILE) + 1)
    return itertools.product(columns, range(int(box.top // _TILE), int(box.bottom // _TILE) + 1))
