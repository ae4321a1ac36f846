"""The figure of a calibration: measurements with the fitted curves, and the residuals."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from plantwire.compose.dae.model import Array
from plantwire.files.writing import FilePath
from plantwire.studies.calibration.problem import Problem
from plantwire.views.figures import COLOURS, GREY, finish, labelled, new_figure

_ROWS = 400


def plot_fit(problem: Problem, values: Array, residuals: Any, paths: Sequence[str], file: FilePath | None) -> Any:
    """A row of two panels for each variable, and a colour for each experiment."""
    model = problem.runner.model
    size = (11, 1.4 + 2.1 * len(paths))
    figure, axes = new_figure(2 * len(paths), columns=2, title=f"{model.name}: calibration", size=size, sharex=True)
    handles = {}
    for experiment, colour in zip(problem.experiments, itertools.cycle(COLOURS), strict=False):
        request = experiment.at(values)
        request = request._replace(times=np.union1d(request.times, np.linspace(0, request.times[-1], _ROWS)))
        curves = experiment.runner.result(request, experiment.runner.engine.run(request))
        for path, fit, scatter in zip(paths, axes[::2], axes[1::2], strict=True):
            if path in (request.outputs or ()):
                rows = residuals[(residuals["experiment"] == experiment.name) & (residuals["of"] == path)]
                (handles[experiment.name],) = fit.plot(curves.time, curves[path], color=colour, linewidth=1.5)
                fit.plot(rows["time"], rows["measured"], "o", color=colour, markersize=3.5, markerfacecolor="none")
                scatter.plot(rows["time"], rows["scaled"], "o", color=colour, markersize=3)
    for path, fit, scatter in zip(paths, axes[::2], axes[1::2], strict=True):
        fit.set_title(labelled(path, model.unit(path)), loc="left", fontsize=10)
        scatter.set_title("measured minus fitted, in standard deviations", loc="left", fontsize=10)
        scatter.axhspan(-2, 2, color=GREY, alpha=0.15, linewidth=0)
        scatter.axhline(0, color=GREY, linewidth=1)
    for each in axes[-2:]:
        each.set_xlabel(labelled("time", model.time_unit.text), fontsize=9)
    if len(problem.experiments) > 1:
        figure.legend(handles.values(), handles, loc="outside lower center", ncols=4, frameon=False, fontsize=9)
    return finish(figure, file)
