"""The plot of a run: curves over time, in as few panels as can be read."""

import math
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import casadi as ca
import numpy as np

from plantwire.blocks.errors import InputError, PlantwireWarning, listing
from plantwire.compose import Model
from plantwire.compose.dae.model import Array
from plantwire.engine.course import Course, thinned
from plantwire.engine.requests import output_paths, plainest

if TYPE_CHECKING:
    from plantwire.engine.results import Result
    from plantwire.files.writing import FilePath

MOST_CHOSEN = 12
MOST_CURVES = 60
MOST_IN_A_PANEL = 6
MOST_POINTS = 8000
SQUEEZE = 4
"""A curve shares a panel only if that makes it no more than this many times flatter."""


class Curve(NamedTuple):
    """A variable over time. One that is `stepped` changes at events only. With a `doubt`, it has only the rows."""

    path: str
    unit: str
    time: Array
    values: Array
    stepped: bool
    doubt: str


def plot_result(result: "Result", model: Model, paths: Sequence[str], file: "FilePath | None") -> Any:
    """A figure of the paths, or of the plant's main variables, saved to `file` if there is one."""
    from plantwire.views.figures import finish, labelled, new_figure

    paths = paths or main_paths(result, model)
    if not paths:
        raise InputError(f"{model.name} has no variable to plot")
    if len(paths) > MOST_CURVES:
        message = f"the plot shows the first {MOST_CURVES} of {len(paths)} variables. Name fewer to see the others"
        warnings.warn(message, PlantwireWarning, stacklevel=3)
    drawn = curves(result, model, paths[:MOST_CURVES], MOST_POINTS)
    panels = _panels(drawn)
    columns = min(math.ceil(len(panels) / 6), 4)
    figure, axes = new_figure(len(panels), columns=columns, title=model.name, sharex=True)
    for each, panel in zip(axes, panels, strict=True):
        _fill(each, panel)
    for each in axes[-columns:]:
        each.set_xlabel(labelled("time", model.time_unit.text), fontsize=9)
    if note := caution(drawn):
        figure.supxlabel(note, fontsize=8, wrap=True)
    figure.align_ylabels()
    return finish(figure, file)


def main_paths(result: "Result", model: Model, most: int | None = MOST_CHOSEN) -> list[str]:
    """What tells most about a run: the outputs that it named, the plant's own choice, or its outputs and states."""
    if result._request.outputs is not None:
        return list(result)
    if model.block.experiment and model.block.experiment.plot:
        return list(output_paths(model, model.block.experiment.plot))
    outputs = [path for path in result if "." not in path and model.entries[path].variable.is_output]
    moving = [path for path in (*model.state_paths, *(each.path for each in model.discretes)) if path in model.entries]
    return list(dict.fromkeys([*outputs, *plainest(model, moving)] or result))[:most]


def curves(result: "Result", model: Model, paths: Sequence[str], most: int) -> list[Curve]:
    """The variables' curves, in about `most` points each. They are those of the rows where these tell the truth."""
    moving = ca.vertcat(model.t, model.x, model.z, model.u)
    moves = ca.which_depends(ca.vcat([ca.SX(0, 1), *map(model.expression, paths)]), moving, 1, True)
    columns = result._columns(paths)
    courses = result._courses(paths, most) if len(result.time) else {}
    found = []
    for path, moved in zip(paths, moves, strict=True):
        rows = Course(result.time, columns[path])
        course = courses.get(path, rows)
        time, values, _ = rows if course.is_shown_by(rows, stepped=not moved) else course
        found.append(Curve(path, model.unit(path), *thinned(time, values, most), not moved, course.doubt))
    return found


def caution(curves: Sequence[Curve]) -> str:
    """What a reader must know if some curves join the rows, whatever happened between them."""
    doubtful = [each for each in curves if each.doubt]
    if not doubtful:
        return ""
    which = "" if len(doubtful) == len(curves) else f" of {listing([each.path for each in doubtful], 3)}"
    return f"Only the rows{which} are drawn, not what happened between them, since {doubtful[0].doubt}."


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
    if high - low < 1e-7 * abs(high):  # rounding noise on a constant is not a curve
        axes.set_ylim(low - 0.05 * abs(low), high + 0.05 * abs(high))
    axes.margins(x=0)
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
