"""Figures of local and global sensitivities, and of identifiability."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from plantwire.files.saving import FilePath
from plantwire.views.curves import Array
from plantwire.views.figures import COLOURS, GREY, INK, finish, new_figure, panels_over_time

_LEADING = COLOURS[:-1]


class Ranked(NamedTuple):
    """A panel with a curve for each parameter, the most influential first, and the half-widths of their intervals."""

    title: str
    curves: Sequence[Array]
    widths: Sequence[Array] = ()
    ylabel: str = ""


def plot_ranked(
    title: str, time: Array, time_unit: str, names: Sequence[str], panels: Sequence[Ranked], file: FilePath | None
) -> Any:
    """Sensitivities over time. The first parameters have a colour each, the same in all panels. Others are grey."""
    figure, axes = panels_over_time(len(panels), title, time_unit)
    marker = "o" if len(time) == 1 else ""
    for panel, (heading, curves, widths, ylabel) in zip(axes, panels, strict=True):
        for curve, colour in zip(curves, _LEADING, strict=False):
            panel.plot(time, curve, marker=marker, linewidth=1.5, color=colour, zorder=3)
        for curve in curves[len(_LEADING) :]:
            panel.plot(time, curve, marker=marker, linewidth=0.7, color=GREY)
        for curve, width, colour in zip(curves, widths, _LEADING, strict=False):
            panel.fill_between(time, curve - width, curve + width, color=colour, alpha=0.15, linewidth=0)
        panel.set_ylabel(ylabel, fontsize=9)
        panel.set_title(heading, loc="left", fontsize=10)
    others = names[len(_LEADING) :]
    labels = [*names[: len(_LEADING)], *([f"{len(others)} more"] if len(others) > 1 else others)]
    figure.legend(axes[0].lines[: len(labels)], labels, loc="outside right center", frameon=False, fontsize=9)
    return finish(figure, file)


def plot_identifiability(table: Any, correlation: Array, file: FilePath | None) -> Any:
    """The relative errors in a DataFrame with a row for each parameter, beside the matrix of their correlations."""
    names, count = list(table.index), len(table)
    size = (9.5 + 0.15 * count, 3.5 + 0.25 * count)
    figure, (bars, matrix) = new_figure(2, columns=2, title="Identifiability", size=size)
    errors = 100 * table["relative error"].to_numpy()
    end = 3 * max(errors[np.isfinite(errors)].max(initial=0), 100)
    colours = [COLOURS[0] if each else COLOURS[1] for each in table["determined"]]
    bars.barh(range(count), np.minimum(errors, end), color=colours, log=True)
    for row in np.flatnonzero(np.isinf(errors)):
        bars.text(end, row, "infinite ", ha="right", va="center", color="white", fontsize=9)
    bars.axvline(50, color=GREY, linestyle="--")
    bars.set(yticks=range(count), yticklabels=names, ylim=(count - 0.5, -0.5), xlim=(min(errors.min() / 3, 1), end))
    bars.set_xlabel("standard error [% of the value]", fontsize=9)
    picture = matrix.imshow(correlation, cmap="RdBu_r", vmin=-1, vmax=1, aspect="auto")
    matrix.set_yticks([])
    matrix.set_xticks(range(count), names, rotation=45, ha="right", rotation_mode="anchor")
    matrix.grid(False)
    figure.colorbar(picture, ax=matrix, label="correlation")
    return finish(figure, file)


def plot_indices(
    title: str, tables: Sequence[tuple[str, Any]], legend: Mapping[str, str], file: FilePath | None
) -> Any:
    """A panel for each titled DataFrame. Each parameter has bars for the two columns that `legend` names."""
    columns, rows = min(len(tables), 2), np.arange(len(tables[0][1]))
    size = (3 + 5 * columns, 1 + math.ceil(len(tables) / columns) * (1.3 + 0.3 * len(rows)))
    figure, axes = new_figure(len(tables), columns=columns, title=title, size=size)
    for panel, (heading, table) in zip(axes, tables, strict=True):
        for shift, (name, label) in zip((-0.2, 0.2), legend.items(), strict=True):
            whiskers = {"xerr": table.get(f"{name}_conf"), "error_kw": {"elinewidth": 1, "ecolor": INK}}
            panel.barh(rows + shift, table[name], height=0.4, label=label, **whiskers)
        panel.set(yticks=rows, yticklabels=table.index, ylim=(len(table) - 0.5, -0.5))
        panel.grid(False, axis="y")
        panel.set_title(heading, loc="left", fontsize=10)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    return finish(figure, file)
