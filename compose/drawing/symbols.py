"""Equipment symbols, by the name that a block gives as its `icon`. Each is centred on zero, for flow to the right."""

import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple

from plantwire.blocks.errors import suggest, warn_user
from plantwire.compose.drawing.scheme import Node
from plantwire.compose.drawing.shapes import (
    GREY,
    GRID,
    INK,
    WHITE,
    Box,
    Line,
    Point,
    Shape,
    Text,
    arc,
    legible,
    text_width,
)

LIQUID, GAS, HEAT, SIGNAL = "#1f5f99", "#a87400", "#c2402a", "#52606d"
_WET, _GASEOUS, _WARM, _SLUDGE, _PANEL = "#d6e8f7", "#fbf0cf", "#fbe3dc", "#b9cfe0", "#f0f3f6"


class Symbol(NamedTuple):
    """Shapes that reach `across` and `up` from their centre. Pipes meet an `inline` symbol at its two ends only."""

    across: int
    up: int
    shapes: tuple[Shape, ...]
    inline: bool = False
    has_name: bool = False

    @property
    def box(self) -> Box:
        return Box(-self.across, -self.up, self.across, self.up)

    def mirrored(self) -> "Symbol":
        """The symbol for flow to the left."""
        flipped = [
            each._replace(points=tuple((-x, y) for x, y in each.points)) if isinstance(each, Line) else each
            for each in self.shapes
        ]
        return self._replace(shapes=tuple(flipped))

    def contact(self, start: Point, way: Point) -> Point | None:
        """Where a line from `start`, along an axis, first meets a filled shape."""
        along = 0 if way[0] else 1
        level = start[1 - along]
        found = [
            a[along] + (b[along] - a[along]) * (level - a[1 - along]) / (b[1 - along] - a[1 - along])
            for each in self.shapes
            if isinstance(each, Line) and each.fill
            for a, b in itertools.pairwise((*each.points, each.points[0]))
            if a[1 - along] != b[1 - along] and (a[1 - along] - level) * (b[1 - along] - level) <= 0
        ]
        if not found:
            return None
        first = min(found, key=lambda place: place * way[along])
        return (first, level) if way[0] else (level, first)


def _through(*numbers: float) -> tuple[Point, ...]:
    return tuple(zip(numbers[::2], numbers[1::2], strict=True))


def _stroke(*numbers: float, colour: str = INK, width: float = 1.4) -> Line:
    return Line(_through(*numbers), colour=colour, width=width)


def _shape(*numbers: float, fill: str = WHITE) -> Line:
    return Line(_through(*numbers), fill)


def _rectangle(across: float, up: float, fill: str = WHITE) -> Line:
    return Line(Box(-across, -up, across, up).corners, fill)


def _circle(radius: float, fill: str = WHITE, x: float = 0, y: float = 0) -> Line:
    return Line(arc(x, y, radius, radius), fill)


def _vessel(above: Iterable[Point], below: tuple[Point, ...], top: str = WHITE) -> tuple[Line, ...]:
    """Walls, clockwise. Those `below` begin and end at the surface of the liquid."""
    walls = (*above, *below)
    surface = Line((below[0], below[-1]), colour=LIQUID, width=0.8)
    return Line(walls, top, ""), Line(below, _WET, ""), surface, Line((*walls, walls[0]))


def _source(*glyph: float) -> Symbol:
    return Symbol(20, 20, (_rectangle(18, 15), _stroke(*glyph, colour=LIQUID, width=1.6)))


def _operator(sign: str) -> Symbol:
    return Symbol(20, 20, (_circle(15), Text(0, 0, sign, 17)))


_SINE = [number for k in range(25) for number in (k - 12, round(-8 * math.sin(k * math.pi / 12), 2))]
_STIRRER = (_stroke(0, -42, 0, 20), Line(arc(-8, 20, 8, 3.5), WHITE), Line(arc(8, 20, 8, 3.5), WHITE))
_BUBBLES = tuple(
    _circle(2, WHITE, x, y)._replace(colour=LIQUID, width=0.7)
    for x, y in _through(-28, 6, -14, 18, -6, -2, 12, 12, 27, -1, 30, 18)
)
_BOW_TIE = (_shape(-20, -10, 0, 0, -20, 10), _shape(20, -10, 0, 0, 20, 10))

SYMBOLS = {
    "reactor": Symbol(30, 50, (
        *_vessel(arc(0, -26, 30, 11, 180, 360), ((30, -14), *arc(0, 32, 30, 14, 0, 180), (-30, -14))),
        *_STIRRER, _shape(-6, -50, 6, -50, 6, -41, -6, -41, fill=_PANEL),
    )),
    "digester": Symbol(50, 50, (
        *_vessel(arc(0, -22, 50, 28, 180, 360), _through(50, -16, 50, 32, 8, 50, -8, 50, -50, 32, -50, -16), _GASEOUS),
        *_BUBBLES,
    )),
    "tank": Symbol(30, 30, (*_vessel(_through(-30, -30, 30, -30), _through(30, -14, 30, 30, -30, 30, -30, -14)),)),
    "settler": Symbol(40, 30, (
        *_vessel(_through(-40, -22, 40, -22), _through(40, -14, 40, 6, 4, 30, -4, 30, -40, 6, -40, -14)),
        _shape(-25, 16, 25, 16, 4, 30, -4, 30, fill=_SLUDGE)._replace(width=0.8),
    )),
    "tube": Symbol(50, 20, (
        Line((*arc(40, 0, 10, 18, -90, 90), *arc(-40, 0, 10, 18, 90, 270)), _WET),
        *(_stroke(x, -18, x, 18, colour=LIQUID, width=0.7) for x in (-24, -8, 8, 24)),
    ), inline=True),
    "headspace": Symbol(30, 30, (Line((*arc(0, -6, 30, 20, 180, 360), (30, 22), (-30, 22)), _GASEOUS),)),
    "feed": Symbol(30, 20, (_shape(-30, -14, 16, -14, 30, 0, 16, 14, -30, 14, fill=_WET),), inline=True),
    "sink": Symbol(30, 20, (_shape(-30, -14, 16, -14, 30, 0, 16, 14, -30, 14),)),
    "pump": Symbol(20, 20, (_circle(19), _stroke(0, -19, 19, 0, 0, 19)), inline=True),
    "valve": Symbol(20, 20, (*_BOW_TIE, _stroke(0, 0, 0, -13), Line(arc(0, -13, 8, 7, 180, 360), _PANEL)), inline=True),
    "check_valve": Symbol(20, 10, (_BOW_TIE[0], _BOW_TIE[1]._replace(fill=INK)), inline=True),
    "pipe": Symbol(30, 10, (_rectangle(30, 5, _WET), _stroke(-30, -9, -30, 9), _stroke(30, -9, 30, 9)), inline=True),
    "weir": Symbol(20, 20, (
        _rectangle(20, 16), Line(_through(-20, -8, 2, -8, 10, 8, 20, 8, 20, 16, -20, 16), _WET, LIQUID, 0.8),
        _stroke(0, -4, 0, 16, width=3), _stroke(-20, -16, -20, 16, 20, 16, 20, -16),
    ), inline=True),
    "mixer": Symbol(20, 20, (_shape(-20, -20, 20, 0, -20, 20, fill=_WET),)),
    "splitter": Symbol(20, 20, (_shape(20, -20, -20, 0, 20, 20, fill=_WET),)),
    "screen": Symbol(20, 20, (_rectangle(14, 20), _stroke(-14, 20, 14, -20)._replace(dashes=(4, 2.5))), inline=True),
    "exchanger": Symbol(20, 20, (_circle(20), _stroke(-20, 0, -11, 0, -5, -9, 5, 9, 11, 0, 20, 0, colour=HEAT))),
    "heater": Symbol(20, 20, (
        _rectangle(20, 15, _WARM), _stroke(-15, 0, -11, -7, -4, 7, 4, -7, 11, 7, 15, 0, colour=HEAT),
    )),
    "loss": Symbol(20, 20, (
        _rectangle(20, 15),
        *(Line(tuple((x + b / 4, a * 0.8) for a, b in _through(*_SINE)), colour=HEAT) for x in (-10, 0, 10)),
    )),
    "wall": Symbol(10, 20, (
        _rectangle(10, 20, _WARM), *(_stroke(-10, y, 10, y - 10, width=0.7) for y in (-10, 0, 10, 20)),
    )),
    "sensor": Symbol(20, 20, (
        _circle(17), Line(arc(0, 4, 11, 11, 195, 345), colour=GREY), _stroke(0, 6, 6, -9), _circle(1.5, INK, 0, 6),
    )),
    "sampler": Symbol(20, 20, (_circle(17), _stroke(-11, 7, -4, 7, -4, 0, 3, 0, 3, -7, 11, -7, colour=LIQUID))),
    "controller": Symbol(20, 20, (_rectangle(18, 18, _PANEL), _circle(18), Text(0, 0, "C", 15, bold=True))),
    "source": _source(-12, 6, -6, -6, 0, 2, 5, -8, 12, 4),
    "constant": _source(-12, 0, 12, 0),
    "step": _source(-12, 7, 0, 7, 0, -7, 12, -7),
    "ramp": _source(-12, 7, -6, 7, 6, -7, 12, -7),
    "sine": _source(*_SINE),
    "pulse": _source(-12, 7, -8, 7, -8, -7, -3, -7, -3, 7, 3, 7, 3, -7, 8, -7, 8, 7, 12, 7),
    "math": Symbol(20, 20, (_rectangle(18, 15), Text(0, 0, "f(u)", 12))),
    "gain": Symbol(20, 20, (_rectangle(18, 15), Text(0, 0, "k", 15))),
    "integrator": Symbol(20, 20, (_rectangle(18, 15), Text(0, 0, "∫", 16))),
    "sum": _operator("+"),
    "difference": _operator("−"),
    "product": _operator("×"),
    "quotient": _operator("÷"),
}  # fmt: skip

_JUNCTION = Symbol(0, 0, (_circle(3, INK),))
_BOXES = ("box", "plant", "fmu")


def symbol_of(node: Node, lines: int) -> Symbol:
    """A node's symbol. A box is made tall enough for this many lines on one side."""
    if node.icon in SYMBOLS:
        return SYMBOLS[node.icon]
    if node.icon == "junction":
        return _JUNCTION
    name = legible(node.name)
    if node.icon == "tag":
        across = _on_grid(text_width(name, 11) / 2 + 8)
        outline = (*arc(across - 10, 0, 10, 10, -90, 90), *arc(10 - across, 0, 10, 10, 90, 270))
        return Symbol(across, 10, (Line(outline, _PANEL, SIGNAL, 1), Text(0, 0, name, 11)), has_name=True)
    if node.icon not in _BOXES:
        message = f"{node.path or node.name}: there is no icon {node.icon!r}, so it is drawn as a box."
        warn_user(message + suggest(node.icon, SYMBOLS))
    texts = [Text(0, -7 if node.caption else 0, name, bold=True), Text(0, 9, legible(node.caption), 10, GREY)]
    across = _on_grid(max(30, *(each.box.right + 10 for each in texts)))
    up = _on_grid(max(30 if node.icon == "plant" else 20, 15 * lines))
    inner = [_rectangle(across - 4, up - 4)._replace(width=0.7)] if node.icon == "plant" else []
    return Symbol(
        across, up, (_rectangle(across, up, _PANEL), *inner, *(each for each in texts if each.text)), has_name=True
    )


def _on_grid(length: float) -> int:
    return GRID * math.ceil(length / GRID)
