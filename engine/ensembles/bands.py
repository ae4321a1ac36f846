"""The plain data behind the plot of an ensemble: which outputs tell most, and their quantiles over time."""

from collections.abc import Collection

import numpy as np
from numpy.typing import NDArray

from plantwire.compose import Model
from plantwire.compose.dae.model import Array
from plantwire.engine.curves import MOST_CHOSEN, MOST_POINTS
from plantwire.engine.ensembles.plan import Plan
from plantwire.engine.ensembles.threads import run_chunk
from plantwire.engine.protocol import Engine
from plantwire.engine.repeats.course import SCATTERED, Course, courses, scattered
from plantwire.engine.requests import output_paths
from plantwire.views.curves import LEVELS, Bands

PROBED_RUNS = 3
MOST_REPEATED = 256
MOST_REPEATED_SLOWLY = 16
"""If the rows miss detail, at most this many runs are repeated for the bands: with vector lanes, and without."""


def refined(rows: Bands, values: Array, ok: NDArray[np.bool_], source: tuple[Engine, Plan] | None) -> Bands:
    """The bands of the recorded rows (`values`), or finer ones if a few repeated runs show detail between rows."""
    if rows.time[0] == rows.time[-1]:
        return rows
    if not source:
        return rows._replace(note="rows only: pickled runs cannot be repeated")
    engine, plan = source
    plan = plan._replace(request=plan.request._replace(outputs=(rows.path,)))
    runs = np.random.default_rng(0).permutation(np.flatnonzero(ok))
    probes = {run: courses(engine, plan.single(run), None, MOST_POINTS) for run in runs[:PROBED_RUNS].tolist()}
    found = {run: each[0] for run, each in probes.items() if each}
    if all(course.is_shown_by(Course(rows.time, values[run])) for run, course in found.items()):
        return rows
    spread = scattered(rows.time[0], rows.time[-1], SCATTERED)
    time = np.unique(np.concatenate([spread, *(course.time for course in found.values())]))
    chosen = runs[: MOST_REPEATED if engine.has_lanes else MOST_REPEATED_SLOWLY]
    plan = plan._replace(request=plan.request._replace(times=time), values=plan.values[chosen])
    out = np.empty(plan.shape)
    failed = run_chunk(engine, plan, out)
    reached = np.delete(out[0], list(failed), axis=0)
    if not len(reached):
        return rows._replace(note="rows only: a repeat of the runs failed")
    note = f"from {len(reached)} of the runs" if len(reached) < len(runs) else ""
    return Bands(rows.path, rows.unit, time, np.quantile(reached, LEVELS, axis=0), note)


def main_outputs(model: Model, outputs: Collection[str]) -> list[str]:
    """All outputs if they are few. Else the plant's own choice among them, or its states."""
    if len(outputs) <= MOST_CHOSEN:
        return list(outputs)
    experiment = model.block.experiment
    preferred = output_paths(model, experiment.plot) if experiment else ()
    kept = [path for path in preferred or model.state_paths if path in outputs]
    return (kept or list(outputs))[:MOST_CHOSEN]
