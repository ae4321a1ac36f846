"""From a scheme to shapes: frames, lines, symbols, texts, a title and a key."""

import math
from collections.abc import Sequence

from plantwire.compose.drawing.labels import Sheet, along_line, around_symbol, inside_frame
from plantwire.compose.drawing.placement import VALUE_SIZE, Placed, frame_title, frames, place
from plantwire.compose.drawing.routing import route
from plantwire.compose.drawing.scheme import PIPES, Link, Scheme
from plantwire.compose.drawing.shapes import (
    GREY,
    GRID,
    INK,
    WHITE,
    Box,
    Layer,
    Line,
    Picture,
    Point,
    Shape,
    Text,
    arc,
    legible,
)
from plantwire.compose.drawing.symbols import GAS, HEAT, LIQUID, SIGNAL

_STYLES = {
    "liquid": Line((), colour=LIQUID, width=2.2),
    "gas": Line((), colour=GAS, width=2.2),
    "heat": Line((), colour=HEAT, width=1.5),
    "signal": Line((), colour=SIGNAL, width=1.1, dashes=(5, 3)),
    "tie": Line((), colour=SIGNAL, width=1.1, dashes=(1.5, 2.5)),
}
_KEY_WORDS = {"liquid": "pipe", "tie": "shared equation"}
_OBVIOUS = ("", "u", "y", "measurement")
_MARGIN = 18


def picture_of(scheme: Scheme, subtitle: str) -> Picture:
    """The finished picture."""
    placed = place(scheme)
    boxes = frames(scheme, placed)
    choices = {
        path: list(around_symbol(each, above=bool(scheme.piped) and path not in scheme.piped))
        for path, each in placed.items()
        if each.label
    }
    titles = {path: list(inside_frame(frame_title(scheme, path), box)) for path, box in boxes.items()}
    reserved = [text.box for places in (*choices.values(), *titles.values()) for text in places[0]]
    reserved += [text.box for link in scheme.links for text in _over_the_middle(link, placed)]
    lines = route(scheme.links, placed, boxes, reserved)

    sheet = Sheet()
    for each in placed.values():
        sheet.cover(each.box)
    for points in (*lines.values(), *((*box.corners, box.corners[0]) for box in boxes.values())):
        sheet.cover_line(points)
    layers = [
        Layer("frame", [Line(box.corners, "#fafbfc", "#b5bec8", 1), *sheet.settle(titles[path])], path)
        for path, box in boxes.items()
    ]
    layers += [
        Layer(link.kind, _line(link, lines[link], placed))
        for link in sorted(lines, key=lambda each: each.kind in PIPES)
    ]
    layers += _dots(lines, placed)
    for path, each in placed.items():
        shapes = [*(shape.moved(*each.centre) for shape in each.symbol.shapes), *sheet.settle(choices.get(path, ()))]
        if each.node.icon != "junction":
            layers.append(Layer("part", shapes, path) if each.node.is_part else Layer("tag", shapes))
    layers += [
        Layer("values", texts) for link, points in lines.items() if (texts := _texts(link, points, placed, sheet))
    ]
    return _titled(scheme, subtitle, layers)


def _line(link: Link, points: tuple[Point, ...], placed: dict[str, Placed]) -> list[Shape]:
    """A line on a white band, which breaks the lines that it crosses, and its arrow."""
    style = _STYLES[link.kind]
    points, end = (points[::-1], link.source) if link.is_backward else (points, link.target)
    band = Line(points, colour=WHITE, width=style.width + 4)
    if not link.is_directed or (placed[end.node].node.icon == "junction" and not link.values):
        return [band, style._replace(points=points)]
    (ax, ay), (x, y) = points[-2:]
    length = math.hypot(x - ax, y - ay) or 1
    size = 9.5 if link.kind in PIPES else 7.5
    dx, dy = (x - ax) / length * size, (y - ay) / length * size
    head = (x, y), (x - dx - 0.42 * dy, y - dy + 0.42 * dx), (x - dx + 0.42 * dy, y - dy - 0.42 * dx)
    return [band, style._replace(points=(*points[:-1], (x - 0.8 * dx, y - 0.8 * dy))), Line(head, style.colour, "")]


def _dots(lines: dict[Link, tuple[Point, ...]], placed: dict[str, Placed]) -> list[Layer]:
    """A dot wherever three pipes meet: at a junction, or where a line of a header ends on another."""
    meeting: dict[Point, list[tuple[Link, Point]]] = {}
    for link, points in lines.items():
        for end, point in ((link.source, points[0]), (link.target, points[-1])):
            if placed[end.node].node.icon == "junction":
                centre = placed[end.node].centre
                meeting.setdefault(centre if math.dist(point, centre) < GRID else point, []).append((link, point))
    centres = {each.centre for each in placed.values()}
    forks = [points[0] for link, points in lines.items() if _is_fork(link, points, placed)]
    return [Layer("fork", [Line(arc(*spot, 2.6, 2.6), SIGNAL, "")]) for spot in forks] + [
        Layer("joint", [_STYLES[ends[0][0].kind]._replace(points=(ends[0][1], spot, ends[1][1]))])
        if len(ends) == 2 and spot in centres
        else Layer("junction", [Line(arc(*spot, 3.7, 3.7), INK, "")])
        for spot, ends in meeting.items()
    ]


def _is_fork(link: Link, points: Sequence[Point], placed: dict[str, Placed]) -> bool:
    """Whether a signal starts on another line from its output."""
    return link.kind == "signal" and not placed[link.source.node].box.overlap(Box(*points[0], *points[0]).grown(1))


def _values(link: Link) -> list[Text]:
    flow = _STYLES[link.kind].colour
    return [
        Text(0, 12 * k + 6, legible(text), VALUE_SIZE, GREY if k else flow, bold=not k)
        for k, text in enumerate(link.values)
    ]


def _over_the_middle(link: Link, placed: dict[str, Placed]) -> list[Text]:
    """A pipe's values where they will stand if it runs straight."""
    left, right = sorted((placed[end.node] for end in (link.source, link.target)), key=lambda each: each.centre)
    if not link.values or left.centre[1] != right.centre[1]:
        return []
    level = left.centre[1]
    return next(along_line(_values(link), [(left.box.right, level), (right.box.left, level)], near_start=False))


def _texts(link: Link, points: Sequence[Point], placed: dict[str, Placed], sheet: Sheet) -> list[Shape]:
    """A pipe's values; and at each end the name of the variable or port, where the symbol leaves it in doubt."""
    found: list[Shape] = []
    if link.values:
        # Values stand near the part, because further on a header carries the flows of other lines too.
        from_part = points[::-1] if placed[link.source.node].node.icon == "junction" else points
        found += sheet.settle(along_line(_values(link), from_part, near_start=link.is_header))
    for end, other, way in ((link.source, link.target, points), (link.target, link.source, points[::-1])):
        tag = placed[other.node].node.name if placed[other.node].node.icon == "tag" else ""
        is_plain = end.name in _OBVIOUS or end.name in (tag, tag.partition("_")[0], tag.replace("_", ""))
        if link.kind in PIPES:
            is_plain |= bool(link.values) or end.name in ("inlet", "outlet") or not placed[end.node].symbol.has_name
        if not is_plain and not (end is link.source and _is_fork(link, points, placed)):
            found += sheet.settle(along_line([Text(0, 6, legible(end.name, 24), 10, SIGNAL)], way, near_start=True))
    return found


def _titled(scheme: Scheme, subtitle: str, layers: list[Layer]) -> Picture:
    body = _extent(layers)
    title = Text(body.left, body.top - 26, legible(scheme.name, 80), 15, align=0, bold=True)
    notes: list[Shape] = [title]
    if subtitle:
        notes.append(Text(title.box.right + 10, title.y + 1, subtitle, 11, GREY, 0))
    kinds = [kind for kind in _STYLES if any(link.kind == kind for link in scheme.links)]
    x, y = body.left, body.bottom + 26
    for kind in kinds if len(kinds) > 1 else ():
        word = Text(x + 32, y, _KEY_WORDS.get(kind, kind), 10, GREY, 0)
        notes += [_STYLES[kind]._replace(points=((x, y), (x + 26, y))), word]
        x = word.box.right + 18
    layers = [*layers, Layer("notes", notes)]
    return Picture(legible(scheme.name, 80), layers, Box(*map(round, _extent(layers).grown(_MARGIN))))


def _extent(layers: list[Layer]) -> Box:
    return Box.around(corner for layer in layers for shape in layer.shapes for corner in shape.box.corners)
