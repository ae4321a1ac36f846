"""Figures of steady states, of their branches, and of a linear model."""

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.lines import Line2D

from plantwire.compose import Model
from plantwire.views.figures import COLOURS, GREY, INK, finish, labelled, new_figure

if TYPE_CHECKING:
    from plantwire.files.writing import FilePath
    from plantwire.studies.steady.diagram import Continuation
    from plantwire.studies.steady.linear import Linearisation
    from plantwire.studies.steady.points import SteadyState

_MARKS = {"fold": "o", "branch point": "s", "Hopf": "D", "period doubling": "v", "change of stability": "^"}
_LINES: dict[str, dict[str, Any]] = {
    "stable": {"color": COLOURS[0], "linewidth": 2.2, "zorder": 4},
    "stable, washed out": {"color": COLOURS[1], "linewidth": 2.2, "zorder": 3},
    "unstable": {"color": COLOURS[7], "linewidth": 1.1, "linestyle": "--"},
    "marginal": {"color": COLOURS[2], "linewidth": 1.5, "linestyle": "-."},
    "unknown": {"color": GREY, "linewidth": 1.1, "linestyle": ":"},
}


def plot_diagram(diagram: "Continuation", model: Model, paths: Sequence[str], file: "FilePath | None") -> Any:
    """A panel for each path over the parameter: thick where stable, dashed where not."""
    columns = 1 + (len(paths) > 2)
    rows = -(-len(paths) // columns)
    title = f"Steady states of {model.name}"
    size = (4 + 3.5 * columns, 1.8 + 2.5 * rows)
    figure, axes = new_figure(len(paths), columns=columns, title=title, size=size, sharex=True)
    legend: dict[str, Any] = {}
    for panel, path in zip(axes, paths, strict=True):
        for branch in diagram.branches:
            x, y, start = branch[diagram.wrt], branch[path], 0
            for label, run in itertools.groupby(map(_label, branch._stretches())):
                end = start + len(list(run))
                (legend[label],) = panel.plot(x[start : end + 1], y[start : end + 1], **_LINES[label])
                start = end
        for kind, value, state in diagram.points:
            mark = _MARKS.get(kind, "X")
            (legend[kind],) = panel.plot(value, state[path], mark, color=INK, markerfacecolor="white", zorder=5)
        panel.set_ylabel(labelled(path, model.unit(path)))
    for panel in axes[-columns:]:
        panel.set_xlabel(labelled(diagram.wrt, model.unit(diagram.wrt)))
    labels = sorted(legend, key=lambda label: (label not in _LINES, label))
    figure.legend([legend[each] for each in labels], labels, loc="outside lower center", ncols=5, frameon=False)
    return finish(figure, file)


def _label(state: "SteadyState") -> str:
    return "stable, washed out" if state.is_stable and state.washed_out else state.stability


def plot_points(points: Sequence["SteadyState"], model: Model, paths: Sequence[str], file: "FilePath | None") -> Any:
    """The values of each steady state, beside its eigenvalues."""
    paths = paths[:60]
    size = (11, max(4.0, 1.5 + 0.2 * len(paths)) + 0.12 * len(points))
    figure, (values, plane) = new_figure(2, columns=2, title=f"Steady states of {model.name}", size=size)
    table = np.array([[each[path] for path in paths] for each in points])
    handles = []
    for k, (point, colour, mark) in enumerate(zip(points, itertools.cycle(COLOURS), itertools.cycle("osD^v"))):
        fill = "full" if point.is_stable else "none"
        style: dict[str, Any] = {"marker": mark, "linestyle": "", "color": colour, "fillstyle": fill}
        values.plot(table[k], np.arange(len(paths)) + 0.6 * ((k + 0.5) / len(points) - 0.5), **style)
        if point.stability != "unknown":
            plane.plot(point.eigenvalues.real, point.eigenvalues.imag, **style)
        handles.append(Line2D([], [], label=point.verdict, **style))
    values.set_yticks(range(len(paths)), [labelled(path, model.unit(path)) for path in paths])
    values.invert_yaxis()
    values.set_xlabel("value")
    _spread(values, table.ravel())
    spectra = [each.eigenvalues for each in points if each.stability != "unknown"]
    _plane(plane, np.concatenate([np.zeros(0), *spectra]), model.time_unit.text)
    figure.legend(handles=handles, loc="outside lower center", ncols=2, frameon=False, fontsize=9)
    return finish(figure, file)


def plot_linearisation(linear: "Linearisation", file: "FilePath | None") -> Any:
    """The eigenvalues, and the response of the first outputs to a unit step in each input."""
    from scipy.linalg import expm

    outputs = linear.outputs[:5] if linear.inputs else ()
    columns = 1 + bool(outputs)
    size = (3.5 + 3.5 * columns, 1.5 + 2.6 * -(-(1 + len(outputs)) // columns))
    figure, axes = new_figure(1 + len(outputs), columns=columns, title=f"{linear.name}, linearised", size=size)
    values = linear.eigenvalues
    axes[0].plot(values.real, values.imag, "x")
    _plane(axes[0], values, linear.units["time"])
    rates = np.where(values.real < 0, np.maximum(-values.real, np.abs(values) / 30), np.abs(values))
    rates = rates[rates > 1e-9 * rates.max(initial=0)]
    stop = 5 / max(values.real.max(initial=0), rates.min() if rates.size else 1)
    n, m = linear.B.shape
    advance = expm(np.block([[linear.A, linear.B], [np.zeros((m, n + m))]]) * stop / 400)
    moves = itertools.accumulate(range(400), lambda state, _: advance @ state, initial=np.eye(n + m)[:, n:])
    responses = np.hstack([linear.C, linear.D]) @ np.array(list(moves))
    for k, (panel, path) in enumerate(zip(axes[1:], outputs, strict=True)):
        steps = [f"unit step in {labelled(each, linear.units[each])}" for each in linear.inputs]
        for label, response in zip(steps, responses[:, k].T, strict=True):
            panel.plot(np.linspace(0, stop, 401), response, label=label)
        panel.set(xlabel=labelled("time", linear.units["time"]), ylabel=labelled(f"Δ {path}", linear.units[path]))
    if outputs:
        axes[1].legend(frameon=False, fontsize=9)
    return finish(figure, file)


def plot_fields(table: Any, name: str, file: "FilePath | None") -> Any:
    """The drift and the field of each input at one point, as bars."""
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
