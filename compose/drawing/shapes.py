"""What a picture is made of. Lengths are in pixels, and y points down."""

import math
import re
from collections.abc import Iterable
from typing import NamedTuple, Self, TypeAlias

Point: TypeAlias = tuple[float, float]

GRID = 10
INK = "#1f2933"
GREY = "#616e7c"
WHITE = "#ffffff"


class Box(NamedTuple):
    """A rectangle."""

    left: float
    top: float
    right: float
    bottom: float

    @classmethod
    def around(cls, points: Iterable[Point]) -> Self:
        xs, ys = zip(*points, strict=True)
        return cls(min(xs), min(ys), max(xs), max(ys))

    @property
    def corners(self) -> tuple[Point, ...]:
        return (self.left, self.top), (self.right, self.top), (self.right, self.bottom), (self.left, self.bottom)

    def grown(self, margin: float) -> "Box":
        return Box(self.left - margin, self.top - margin, self.right + margin, self.bottom + margin)

    def moved(self, x: float, y: float) -> "Box":
        return Box(self.left + x, self.top + y, self.right + x, self.bottom + y)

    def overlap(self, other: "Box") -> float:
        """The area that two boxes share."""
        width = min(self.right, other.right) - max(self.left, other.left)
        return max(width, 0) * max(min(self.bottom, other.bottom) - max(self.top, other.top), 0)


class Line(NamedTuple):
    """Straight pieces through some points. With a `fill` they are closed; an empty colour draws nothing."""

    points: tuple[Point, ...]
    fill: str = ""
    colour: str = INK
    width: float = 1.4
    dashes: tuple[float, ...] = ()

    @property
    def box(self) -> Box:
        return Box.around(self.points)

    def moved(self, x: float, y: float) -> "Line":
        return self._replace(points=tuple((a + x, b + y) for a, b in self.points))


class Text(NamedTuple):
    """One line of text, with its middle at the height `y`. `align` is the fraction of it that lies left of `x`."""

    x: float
    y: float
    text: str
    size: float = 12
    colour: str = INK
    align: float = 0.5
    bold: bool = False

    @property
    def baseline(self) -> float:
        return self.y + 0.35 * self.size

    @property
    def box(self) -> Box:
        width = text_width(self.text, self.size) * (1.1 if self.bold else 1)
        left = self.x - self.align * width
        return Box(left, self.y - 0.6 * self.size, left + width, self.y + 0.6 * self.size)

    def moved(self, x: float, y: float) -> "Text":
        return self._replace(x=self.x + x, y=self.y + y)


Shape: TypeAlias = Line | Text


class Layer(NamedTuple):
    """Shapes that belong together. `path` is that of the part that they show, if they show one."""

    kind: str
    shapes: list[Shape]
    path: str | None = None


class Picture(NamedTuple):
    """Layers from the back to the front, and the area that holds them."""

    title: str
    layers: list[Layer]
    box: Box


def text_width(text: str, size: float) -> float:
    """Enough room for a text in the usual sans-serif fonts. No font is measured, so all machines lay out alike."""
    return size * sum(map(_letter_width, text))


def _letter_width(letter: str) -> float:
    if letter in "iljft.,:; |!'/()[]":
        return 0.33
    return 1 if letter in "mwMW@%" or letter > "\u2e7f" else 0.7 if letter.isupper() else 0.61


def legible(text: str, longest: int = 40) -> str:
    """A name on one line, without characters that XML cannot hold, and cut short where it is very long."""
    plain = "".join(each if each.isprintable() else "\ufffd" for each in re.sub(r"\s", " ", text))
    return plain if len(plain) <= longest else plain[: longest - 1] + "…"


def arc(x: float, y: float, rx: float, ry: float, first: float = 0, last: float = 360) -> tuple[Point, ...]:
    """Points on an ellipse, clockwise from the right, between two angles in degrees."""
    count = math.ceil(abs(last - first) / (10 if max(rx, ry) > 6 else 22.5))
    angles = (math.radians(first + (last - first) * k / count) for k in range(count + 1))
    return tuple((round(x + rx * math.cos(angle), 2), round(y + ry * math.sin(angle), 2)) for angle in angles)
