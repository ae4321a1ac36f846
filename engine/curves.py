"""The plain data behind a plot of a run: which variables tell most, and their curves."""

from collections.abc import Mapping, Sequence

import casadi as ca

from plantwire.compose import Model
from plantwire.compose.flat.forms import column_of
from plantwire.engine.repeats.course import Course, thinned
from plantwire.engine.requests import output_paths, plainest, variable_paths
from plantwire.views.curves import Curve

MOST_CHOSEN = 12
MOST_CURVES = 60
MOST_POINTS = 8000


def main_paths(model: Model, named: Sequence[str] | None, most: int | None = MOST_CHOSEN) -> list[str]:
    """The variables to plot: the `named` outputs, else the plant's own choice, else its outputs and states."""
    if named is not None:
        return list(named)
    if model.block.experiment and model.block.experiment.plot:
        return list(output_paths(model, model.block.experiment.plot))
    paths = variable_paths(model)
    outputs = [path for path in paths if "." not in path and model.entries[path].variable.is_output]
    moving = [path for path in (*model.state_paths, *(each.path for each in model.discretes)) if path in model.entries]
    return list(dict.fromkeys([*outputs, *plainest(model, moving)] or paths))[:most]


def curves(model: Model, rows: Mapping[str, Course], courses: Mapping[str, Course], most: int) -> list[Curve]:
    """Each variable's curve in about `most` points: its recorded rows, or its finer course if they miss detail."""
    moving = ca.vertcat(model.t, model.x, model.z, model.u)
    moves = ca.which_depends(column_of(map(model.expression, rows)), moving, 1, True)
    found = []
    for (path, row), moved in zip(rows.items(), moves, strict=True):
        course = courses.get(path, row)
        time, values, _ = row if course.is_shown_by(row, stepped=not moved) else course
        found.append(Curve(path, model.unit(path), *thinned(time, values, most), not moved, course.doubt))
    return found
