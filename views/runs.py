"""The plots of runs: curves over time in as few panels as can be read, and the bands of an ensemble."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from plantwire.files.saving import FilePath
from plantwire.views.curves import Bands, Curve, caution
from plantwire.views.figures import COLOURS, finish, labelled, panels_over_time

MOST_IN_A_PANEL = 6
SQUEEZE = 4
"""A curve shares a panel only if that makes it no more than this many times flatter."""


def plot_curves(title: str, curves: list[Curve], time_unit: str, file: FilePath | None) -> Any:
    """A figure in which curves of one unit and of a like size share a panel."""
    panels = _panels(curves)
    figure, axes = panels_over_time(len(panels), title, time_unit)
    for each, panel in zip(axes, panels, strict=True):
        _fill(each, panel)
    if note := caution(curves):
        figure.supxlabel(note, fontsize=8, wrap=True)
    figure.align_ylabels()
    return finish(figure, file)


def plot_bands(title: str, bands: Sequence[Bands], time_unit: str, file: FilePath | None) -> Any:
    """A panel for each variable, with its median and the bands that hold 50 % and 90 % of the runs."""
    figure, axes = panels_over_time(len(bands), title, time_unit)
    colour = COLOURS[0]
    for panel, (path, unit, time, (lowest, low, median, high, highest), note) in zip(axes, bands, strict=True):
        panel.set_title(note, loc="right", fontsize=8)
        panel.plot(time, median, color=colour, linewidth=1.6, marker="o" * (len(time) == 1), label="median")
        edge = 12 if len(time) == 1 else 0
        panel.fill_between(time, low, high, color=colour, alpha=0.35, linewidth=edge, label="50 % of the runs")
        panel.fill_between(time, lowest, highest, color=colour, alpha=0.15, linewidth=edge, label="90 %")
        panel.set_title(labelled(path, unit), loc="left", fontsize=10)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False, fontsize=9)
    return finish(figure, file)


def _panels(curves: list[Curve]) -> list[list[Curve]]:
    panels: list[list[Curve]] = []
    for each in curves:
        # A signal without a unit, such as a sample, may only join the curve that was named just before it.
        candidates = [panel for panel in panels if panel[0].unit == each.unit] if each.unit else panels[-1:]
        fitting = next((panel for panel in candidates if _fit([*panel, each])), None)
        if fitting is None:
            panels.append([each])
        else:
            fitting.append(each)
    return panels


def _fit(curves: list[Curve]) -> bool:
    finite = [each.values[np.isfinite(each.values)] for each in curves]
    if len(curves) > MOST_IN_A_PANEL or not all(map(len, finite)):
        return False
    whole = float(np.ptp(np.concatenate(finite)))
    return all(whole <= SQUEEZE * (np.ptp(each) or whole * 0.5) for each in finite)


def _fill(axes: Any, curves: list[Curve]) -> None:
    for each in curves:
        style = "steps-post" if each.stepped else "default"
        marker = "o" if len(each.time) == 1 else ""
        axes.plot(each.time, each.values, drawstyle=style, marker=marker, linewidth=1.1 if each.stepped else 1.6)
    low, high = axes.get_ylim()
    if high - low < 1e-7 * abs(high):  # do not magnify the rounding noise of a constant
        axes.set_ylim(low - 0.05 * abs(low), high + 0.05 * abs(high))
    axes.set_ylabel("" if curves[0].unit == "1" else curves[0].unit, fontsize=9)
    axes.legend(
        axes.lines,
        [each.path for each in curves],
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=3,
        frameon=False,
        fontsize=9,
        borderaxespad=0.1,
        borderpad=0.1,
    )
