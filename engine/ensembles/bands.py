"""The plot of an ensemble: uncertainty bands over time."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from plantwire.compose import Model
from plantwire.compose.dae.model import Array
from plantwire.engine.course import SCATTERED, Course, courses, scattered
from plantwire.engine.ensembles.results import Ensemble
from plantwire.engine.ensembles.threads import run_chunk
from plantwire.engine.plots import MOST_CHOSEN, MOST_POINTS
from plantwire.engine.requests import output_paths
from plantwire.files.writing import FilePath
from plantwire.views.figures import COLOURS, finish, labelled, new_figure

LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
PROBED_RUNS = 3
MOST_REPEATED = 256
MOST_REPEATED_SLOWLY = 16
"""Where the rows hide what happened, so many runs are repeated for the bands: in vector lanes, or one by one."""


class Bands(NamedTuple):
    """A variable's quantiles, with a row for each of `LEVELS`, and what a reader must know of them."""

    time: Array
    quantiles: Array
    note: str = ""


def plot_bands(ensemble: Ensemble, model: Model, paths: Sequence[str], file: FilePath | None) -> Any:
    """A panel for each path, with the median and the 50 % and 90 % bands of the runs that reached their end."""
    paths = paths or main_outputs(ensemble, model)
    title = f"{model.name}: {ensemble.runs - len(ensemble.failures):,} runs"
    title += f", without {len(ensemble.failures):,} that failed" if ensemble.failures else ""
    columns = min(math.ceil(len(paths) / 6), 4)
    figure, axes = new_figure(len(paths), columns=columns, title=title, sharex=True)
    colour = COLOURS[0]
    for panel, path in zip(axes, paths, strict=True):
        time, (lowest, low, median, high, highest), note = _bands(ensemble, path)
        panel.set_title(note, loc="right", fontsize=8)
        panel.plot(time, median, color=colour, linewidth=1.6, marker="o" * (len(time) == 1), label="median")
        edge = 12 if len(time) == 1 else 0
        panel.fill_between(time, low, high, color=colour, alpha=0.35, linewidth=edge, label="50 % of the runs")
        panel.fill_between(time, lowest, highest, color=colour, alpha=0.15, linewidth=edge, label="90 %")
        panel.set_title(labelled(path, model.unit(path)), loc="left", fontsize=10)
        panel.margins(x=0)
    for panel in axes[-columns:]:
        panel.set_xlabel(labelled("time", model.time_unit.text), fontsize=9)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False, fontsize=9)
    return finish(figure, file)


def _bands(ensemble: Ensemble, path: str) -> Bands:
    """Those of the rows, unless a few runs show that the rows hide what happened between them."""
    rows = Bands(ensemble.time, ensemble.quantiles(path, LEVELS))
    if ensemble.time[0] == ensemble.time[-1]:
        return rows
    if not ensemble._source:
        return rows._replace(note="rows only: pickled runs cannot be repeated")
    engine, plan = ensemble._source
    plan = plan._replace(request=plan.request._replace(outputs=(path,)))
    runs = np.random.default_rng(0).permutation(np.flatnonzero(ensemble.ok))
    probes = {run: courses(engine, plan.single(run), None, MOST_POINTS) for run in runs[:PROBED_RUNS].tolist()}
    found = {run: each[0] for run, each in probes.items() if each}
    if all(course.is_shown_by(Course(ensemble.time, ensemble[path][run])) for run, course in found.items()):
        return rows
    spread = scattered(ensemble.time[0], ensemble.time[-1], SCATTERED)
    time = np.unique(np.concatenate([spread, *(course.time for course in found.values())]))
    chosen = runs[: MOST_REPEATED if engine.has_lanes else MOST_REPEATED_SLOWLY]
    plan = plan._replace(request=plan.request._replace(times=time), values=plan.values[chosen])
    out = np.empty(plan.shape)
    failed = run_chunk(engine, plan, out)
    reached = np.delete(out[0], list(failed), axis=0)
    if not len(reached):
        return rows._replace(note="rows only: a repeat of the runs failed")
    note = f"from {len(reached)} of the runs" if len(reached) < len(runs) else ""
    return Bands(time, np.quantile(reached, LEVELS, axis=0), note)


def main_outputs(ensemble: Ensemble, model: Model) -> list[str]:
    """All outputs if they are few. Else the plant's own choice among them, or its states."""
    if len(ensemble) <= MOST_CHOSEN:
        return list(ensemble)
    experiment = model.block.experiment
    preferred = output_paths(model, experiment.plot) if experiment else ()
    kept = [path for path in preferred or model.state_paths if path in ensemble]
    return (kept or list(ensemble))[:MOST_CHOSEN]
