"""A picture as PNG or PDF, through matplotlib."""

import math
from pathlib import Path

from plantwire.compose.drawing.shapes import Line, Picture

_PIXELS_PER_INCH = 96
_POINT = 72 / _PIXELS_PER_INCH
_MOST_PIXELS = 40e6
_ALIGNMENTS = {0: "left", 0.5: "center", 1: "right"}


def paint(picture: Picture, file: Path, kind: str) -> None:
    """Write a file of the kind "png" or "pdf". A PNG has two dots to a pixel, unless it would be huge."""
    from matplotlib.figure import Figure
    from matplotlib.patches import PathPatch
    from matplotlib.path import Path as Outline

    left, top, right, bottom = picture.box
    width, height = right - left, bottom - top
    figure = Figure(figsize=(width / _PIXELS_PER_INCH, height / _PIXELS_PER_INCH), facecolor="white")
    axes = figure.add_axes((0, 0, 1, 1), xlim=(left, right), ylim=(bottom, top))
    axes.set_axis_off()
    for order, each in enumerate(shape for layer in picture.layers for shape in layer.shapes):
        if isinstance(each, Line):
            outline = Outline([*each.points, each.points[0]], closed=True) if each.fill else Outline(each.points)
            patch = PathPatch(outline, facecolor=each.fill or "none", zorder=order)
            patch.set(edgecolor=each.colour or "none", linewidth=each.width * _POINT, joinstyle="round", snap=False)
            if each.dashes:
                patch.set_linestyle((0, tuple(dash / each.width for dash in each.dashes)))
            axes.add_artist(patch)
        else:
            text = axes.text(each.x, each.baseline, each.text, color=each.colour, zorder=order, parse_math=False)
            text.set(
                size=0.94 * each.size * _POINT, weight="bold" if each.bold else "normal", ha=_ALIGNMENTS[each.align]
            )
    scale = min(2, math.sqrt(_MOST_PIXELS / (width * height)), 30_000 / max(width, height))
    metadata = {"CreationDate": None} if kind == "pdf" else None
    figure.savefig(file, format=kind, dpi=scale * _PIXELS_PER_INCH, metadata=metadata)
