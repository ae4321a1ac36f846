"""Figures of steady states, of their branches, and of a linear model."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from plantwire.files.saving import FilePath
from plantwire.views.curves import Array
from plantwire.views.figures import COLOURS, GREY, INK, finish, labelled, new_figure

_MARKS = {"fold": "o", "branch point": "s", "Hopf": "D", "period doubling": "v", "change of stability": "^"}
_LINES: dict[str, dict[str, Any]] = {
    "stable": {"color": COLOURS[0], "linewidth": 2.2, "zorder": 4},
    "stable, washed out": {"color": COLOURS[1], "linewidth": 2.2, "zorder": 3},
    "unstable": {"color": COLOURS[7], "linewidth": 1.1, "linestyle": "--"},
    "marginal": {"color": COLOURS[2], "linewidth": 1.5, "linestyle": "-."},
    "unknown": {"color": GREY, "linewidth": 1.1, "linestyle": ":"},
}


class Point(NamedTuple):
    """A steady state. Its eigenvalues are None where they are unknown."""

    label: str
    values: Sequence[float]
    eigenvalues: Any
    is_stable: bool


def plot_diagram(
    name: str,
    quantities: Sequence[tuple[str, str]],
    branches: Sequence[tuple[Sequence[str], Array]],
    points: Sequence[tuple[str, Sequence[float]]],
    file: FilePath | None,
) -> Any:
    """A panel for each of `quantities` (a name and a unit) over the first: thick where stable, dashed where not.

    A branch has the stability of each segment, and a row for each quantity. A point has its kind, and their values.
    """
    count = len(quantities) - 1
    columns = 1 + (count > 2)
    size = (4 + 3.5 * columns, 1.8 + 2.5 * -(-count // columns))
    figure, axes = new_figure(count, columns=columns, title=f"Steady states of {name}", size=size, sharex=True)
    legend: dict[str, Any] = {}
    for row, panel in enumerate(axes, 1):
        for stabilities, table in branches:
            start = 0
            for label, run in itertools.groupby(stabilities):
                end = start + len(list(run))
                (legend[label],) = panel.plot(*table[[0, row], start : end + 1], **_LINES[label])
                start = end
        for kind, values in points:
            mark = _MARKS.get(kind, "X")
            (legend[kind],) = panel.plot(values[0], values[row], mark, color=INK, markerfacecolor="white", zorder=5)
        panel.set_ylabel(labelled(*quantities[row]))
    for panel in axes[-columns:]:
        panel.set_xlabel(labelled(*quantities[0]))
    labels = sorted(legend, key=lambda label: (label not in _LINES, label))
    figure.legend([legend[each] for each in labels], labels, loc="outside lower center", ncols=5, frameon=False)
    return finish(figure, file)


def plot_points(
    name: str, quantities: Sequence[tuple[str, str]], points: Sequence[Point], time_unit: str, file: FilePath | None
) -> Any:
    """The values of each steady state, beside its eigenvalues. `quantities` has the name and unit of each value."""
    size = (11, max(4.0, 1.5 + 0.2 * len(quantities)) + 0.12 * len(points))
    figure, (values, plane) = new_figure(2, columns=2, title=f"Steady states of {name}", size=size)
    table = np.array([each.values for each in points])
    handles = []
    for k, (point, colour, mark) in enumerate(zip(points, itertools.cycle(COLOURS), itertools.cycle("osD^v"))):
        fill = "full" if point.is_stable else "none"
        style: dict[str, Any] = {"marker": mark, "linestyle": "", "color": colour, "fillstyle": fill}
        rows = np.arange(len(quantities)) + 0.6 * ((k + 0.5) / len(points) - 0.5)
        handles += values.plot(table[k], rows, label=point.label, **style)
        if point.eigenvalues is not None:
            plane.plot(point.eigenvalues.real, point.eigenvalues.imag, **style)
    values.set_yticks(range(len(quantities)), [labelled(*each) for each in quantities])
    values.invert_yaxis()
    values.set_xlabel("value")
    _spread(values, table.ravel())
    spectra = [each.eigenvalues for each in points if each.eigenvalues is not None]
    _plane(plane, np.concatenate([np.zeros(0), *spectra]), time_unit)
    figure.legend(handles=handles, loc="outside lower center", ncols=2, frameon=False, fontsize=9)
    return finish(figure, file)


def plot_linearisation(
    name: str,
    eigenvalues: Any,
    time: Array,
    responses: Sequence[tuple[str, Array]],
    inputs: Sequence[str],
    units: Mapping[str, str],
    file: FilePath | None,
) -> Any:
    """The eigenvalues, and a panel for each output's `responses`: a row over time for a unit step in each input."""
    columns = 1 + bool(responses)
    size = (3.5 + 3.5 * columns, 1.5 + 2.6 * -(-(1 + len(responses)) // columns))
    figure, axes = new_figure(1 + len(responses), columns=columns, title=f"{name}, linearised", size=size)
    axes[0].plot(eigenvalues.real, eigenvalues.imag, "x")
    _plane(axes[0], eigenvalues, units["time"])
    for panel, (path, rows) in zip(axes[1:], responses, strict=True):
        for each, row in zip(inputs, rows, strict=True):
            panel.plot(time, row, label=f"unit step in {labelled(each, units[each])}")
        panel.set(xlabel=labelled("time", units["time"]), ylabel=labelled(f"Δ {path}", units[path]))
    if responses:
        axes[1].legend(frameon=False, fontsize=9)
    return finish(figure, file)


def plot_fields(table: Any, name: str, file: FilePath | None) -> Any:
    """The drift and the field of each input at one point, as bars: the columns of a DataFrame."""
    count = len(table.columns)
    size = (3 + 3 * count, 1.5 + 0.25 * len(table))
    figure, axes = new_figure(count, columns=count, title=f"{name} as x' = f + g u", size=size)
    for k, panel in enumerate(axes):
        panel.barh(range(len(table)), table.iloc[:, k], color=COLOURS[k % len(COLOURS)])
        panel.set_yticks(range(len(table)), ["" if k else each for each in table.index])
        panel.axvline(0, color=INK, linewidth=0.8)
        panel.invert_yaxis()
        panel.set_xlabel(f"g of {table.columns[k]}" if k else "f")
    return finish(figure, file)


def _plane(panel: Any, values: Any, time_unit: str) -> None:
    panel.axvline(0, color=INK, linewidth=0.8)
    panel.set(xlabel=f"real part of the eigenvalues [1/{time_unit}]", ylabel="imaginary part")
    _spread(panel, values.real)


def _spread(panel: Any, values: Any) -> None:
    """Make the horizontal axis logarithmic on both sides of zero, where the values span decades."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    if sizes.size and sizes.max() > 100 * sizes.min():
        panel.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(max(sizes.min(), 1e-9 * sizes.max()))))
        panel.xaxis.get_major_locator().set_params(numticks=8)
        panel.autoscale_view()
