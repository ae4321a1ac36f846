"""Figures that set curves beside what they should match: measurements, or a reference run."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from plantwire.files.saving import FilePath
from plantwire.views.curves import Array
from plantwire.views.figures import COLOURS, GREY, finish, labelled, new_figure


class Fit(NamedTuple):
    """A fitted curve, and a DataFrame of its measurements with the columns `time`, `measured` and `scaled`."""

    time: Array
    values: Array
    measurements: Any


def plot_fit(
    name: str, units: Mapping[str, str], time_unit: str, fits: Mapping[str, Mapping[str, Fit]], file: FilePath | None
) -> Any:
    """Two panels for each variable in `units`, and a colour for each experiment. `fits` is by experiment and path."""
    size = (11, 1.4 + 2.1 * len(units))
    figure, axes = new_figure(2 * len(units), columns=2, title=f"{name}: calibration", size=size, sharex=True)
    panels, handles = dict(zip(units, zip(axes[::2], axes[1::2], strict=True), strict=True)), {}
    for (experiment, by_path), colour in zip(fits.items(), itertools.cycle(COLOURS), strict=False):
        for path, (time, values, rows) in by_path.items():
            fit, scatter = panels[path]
            (handles[experiment],) = fit.plot(time, values, color=colour, linewidth=1.5)
            fit.plot(rows["time"], rows["measured"], "o", color=colour, markersize=3.5, markerfacecolor="none")
            scatter.plot(rows["time"], rows["scaled"], "o", color=colour, markersize=3)
    for path, (fit, scatter) in panels.items():
        fit.set_title(labelled(path, units[path]), loc="left", fontsize=10)
        scatter.set_title("measured minus fitted, in standard deviations", loc="left", fontsize=10)
        scatter.axhspan(-2, 2, color=GREY, alpha=0.15, linewidth=0)
        scatter.axhline(0, color=GREY, linewidth=1)
    for each in axes[-2:]:
        each.set_xlabel(labelled("time", time_unit), fontsize=9)
    if len(fits) > 1:
        figure.legend(handles.values(), handles, loc="outside lower center", ncols=4, frameon=False, fontsize=9)
    return finish(figure, file)


def plot_deviations(
    title: str,
    time: Array,
    time_unit: str,
    variables: Sequence[tuple[str, str, Array, Mapping[str, Array]]],
    file: FilePath | None,
) -> Any:
    """Two panels for each variable, which has a name, a unit, the reference's values and an FMU's by its kind."""
    figure, axes = new_figure(2 * len(variables), columns=2, title=title, sharex=True)
    for (path, unit, reference, found), left, right in zip(variables, axes[::2], axes[1::2], strict=True):
        known = ~np.isnan(reference)
        left.plot(time[known], reference[known], color=GREY, linewidth=4, label="reference")
        for (kind, values), colour, dashes in zip(found.items(), COLOURS, ("-", "--"), strict=False):
            reached, rows = time[: len(values)], known[: len(values)]
            left.plot(reached, values, dashes, color=colour, linewidth=1.3, label=kind)
            right.plot(reached[rows], (values - reference[: len(values)])[rows], dashes, color=colour, linewidth=1.3)
        left.set_title(labelled(path, unit), loc="left", fontsize=10)
        right.set_title("FMU less reference", loc="left", fontsize=10)
    axes[0].legend(frameon=False, fontsize=9)
    for each in axes[-2:]:
        each.set_xlabel(labelled("time", time_unit))
    return finish(figure, file)
