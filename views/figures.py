"""Figures in the house style. They need no display, and leave pyplot and matplotlib's settings alone."""

import math
from typing import Any

from plantwire.files.saving import FilePath, check_writable, replacing

SUFFIXES = (".png", ".svg", ".pdf")
COLOURS = ("#1f6fb2", "#d9661f", "#2a9160", "#b8438c", "#7a5cc0", "#b38a00", "#3aa5c4", "#6b7280")
INK = "#1f2933"
GREY = "#9aa5b1"

_DPI = 150


def new_figure(
    panels: int = 1,
    *,
    columns: int = 1,
    title: str = "",
    size: tuple[float, float] | None = None,
    sharex: bool = False,
) -> tuple[Any, list[Any]]:
    """A figure and a list of its axes, row by row. `size` is the whole figure's, in inches."""
    from plantwire.views.inline import InlineFigure

    rows = math.ceil(panels / columns)
    figure = InlineFigure(size or (3.5 + 5 * columns, 4.5 if rows == 1 else 0.9 + 1.8 * rows))
    if title:
        figure.suptitle(title, color=INK, fontsize=12, fontweight="bold")
    axes: list[Any] = []
    for position in range(panels):
        each = figure.add_subplot(rows, columns, position + 1, sharex=axes[0] if sharex and axes else None)
        each.set_prop_cycle(color=COLOURS)
        each.set_axisbelow(True)
        each.grid(color="#e4e7eb", linewidth=0.7)
        each.spines[["top", "right"]].set_visible(False)
        each.spines[["left", "bottom"]].set_color(GREY)
        each.tick_params(color=GREY, labelcolor=INK, labelsize=9)
        each.tick_params(labelbottom=not sharex or position + columns >= panels)
        each.ticklabel_format(useOffset=False)
        each.yaxis.get_offset_text().set(x=-0.01, horizontalalignment="right", fontsize=9)  # clear of a legend above
        axes.append(each)
    return figure, axes


def panels_over_time(count: int, title: str, time_unit: str) -> tuple[Any, list[Any]]:
    """A figure with panels that share their time axis."""
    columns = min(math.ceil(count / 6), 4)
    figure, axes = new_figure(count, columns=columns, title=title, sharex=True)
    for each in axes:
        each.margins(x=0)
    for each in axes[-columns:]:
        each.set_xlabel(labelled("time", time_unit), fontsize=9)
    return figure, axes


def labelled(name: str, unit: str) -> str:
    """An axis label: `name [unit]`, or the name alone."""
    return f"{name} [{unit}]" if unit not in ("", "1", "-") else name


def finish(figure: Any, file: FilePath | None = None) -> Any:
    """Make all text so far literal, save the figure whole to `file` if there is one, and return it."""
    from matplotlib.text import Text

    for axes in figure.axes:
        axes.get_xticklabels(), axes.get_yticklabels()  # names on an axis get their text when first asked for
    for text in figure.findobj(Text):
        if "$" in text.get_text() and not text.get_text().startswith(r"$\mathdefault{"):
            text.set_parse_math(False)
    if file is not None:
        kind = check_writable(file, SUFFIXES).name.lower().rpartition(".")[2]
        undated = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}.get(kind)
        with replacing(file) as temporary:
            figure.savefig(temporary, format=kind, dpi=_DPI, metadata=undated)
    return figure
