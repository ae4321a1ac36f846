"""`Simulator.run_many`: plan the runs, share them out in chunks, and gather the result."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from plantwire.blocks.errors import InputError, warn_user
from plantwire.compose.dae.model import Array
from plantwire.engine import requests
from plantwire.engine.ensembles.checkpoints import Checkpoint
from plantwire.engine.ensembles.identity import behaves_alike, describe
from plantwire.engine.ensembles.plan import Outcome, Outcomes, Plan, refusal, refusals, split, stacked
from plantwire.engine.ensembles.results import Ensemble, Failures
from plantwire.engine.ensembles.threads import run_here, worker_count
from plantwire.engine.ensembles.validity import Departures
from plantwire.engine.progress import reporting
from plantwire.engine.protocol import Progress, Status
from plantwire.engine.runner import Runner
from plantwire.engine.states import fitted, record_in
from plantwire.files.saving import FilePath

_LANES = 8
"""Chunks are multiples of this, so that no vector lane idles from the start."""

_LARGEST_CHUNK = 512
_CHUNK_BYTES = 32e6
_CHUNKS_PER_CHECKPOINT = 16


def run_many(
    runner: Runner,
    params: Any,
    *,
    workers: int | None = None,
    client: Any = None,
    checkpoint: FilePath | None = None,
    progress: Progress | bool | None = True,
    **options: Any,
) -> Ensemble:
    """The ensemble of `params`. `options` are the other arguments of `Simulator.run`."""
    threads = worker_count(workers)
    if client is not None and workers is not None:
        raise InputError("give either workers, for threads on this machine, or client, for a cluster")
    shared, varied = split(runner.model, params)
    refused = refusals(runner.model, varied)
    folder, all_outputs = None if checkpoint is None else Checkpoint(checkpoint), options.get("outputs") is None
    if folder and folder.stored and folder.stored.all_outputs and all_outputs:
        # Another release may give a plant more variables, or list them in another order.
        outputs = folder.stored.facts["outputs"]
        options = {**options, "outputs": outputs if runner.model.entries.keys() >= set(outputs) else None}
    runner, plan = _plan_with_starts(runner, shared, varied, refused, options)
    out, done = np.empty(plan.shape), np.zeros(len(plan.values), bool)
    outcomes = _resume(runner, plan, folder, varied, all_outputs, out, done) if folder else {}
    departures = Departures(runner.model, runner.engine, plan)
    with reporting(progress, runner.model.name) as report:
        outcomes |= _fill(runner, departures, out, done, threads, client, folder, report)
    departures.warn(runner.ranges, refused)
    if refused:
        out[:, list(refused)] = np.nan
        outcomes |= dict.fromkeys(refused, Outcome(Status.BAD_PARAMETER, -1, plan.request.start))
    failures = Failures(runner, plan, outcomes, {run: (path, varied[path][run]) for run, path in refused.items()})
    if failures:
        first = next(iter(failures))
        message = f"{len(failures)} of {len(plan.values)} runs failed; their rows are NaN from there on. Run {first}: "
        warn_user(message + failures[first])
    ensemble = Ensemble(runner.model, plan.request, runner.engine.name, varied, out, failures)
    ensemble._source = runner.solver.engine, plan
    return ensemble


def _plan_with_starts(
    given: Runner,
    shared: Mapping[str, Any],
    varied: Mapping[str, Array],
    refused: Mapping[int, str],
    options: Mapping[str, Any],
) -> tuple[Runner, Plan]:
    """Plan the runs. If the engine misses the steady start of some, each run is given its own as start values.

    So it is with noise that goes on in some resumed runs, and has a new seed in others.
    """
    runner, plan = _plan(given, shared, varied, refused, options)
    if plan.request.resumed:
        record = fitted(runner.model, *record_in(options["resume"]))
        starts = runner.resumption.generators(record, plan.request.p, plan.rows, plan.values)
        return _plan(given, shared, {**varied, **starts}, refused, options) if starts else (runner, plan)
    if not runner.steady:
        return runner, plan
    starts = runner.steady.start_values(plan)
    if not starts or (lacking := np.isnan([*starts.values()]).any(axis=0)).all():
        return runner.steady.own, plan
    unsound = {**dict.fromkeys(np.flatnonzero(lacking).tolist(), ""), **refused}
    runner, plan = _plan(given, shared, {**varied, **starts}, unsound, options)
    plan.values[lacking, -len(starts) :] = np.nan  # these runs fail at their start
    return runner, plan


def _plan(
    runner: Runner,
    shared: Mapping[str, Any],
    varied: Mapping[str, Array],
    refused: Mapping[int, str],
    options: Mapping[str, Any],
) -> tuple[Runner, Plan]:
    """A refused run gets the values of a sound one, so that the engines never see a value outside its range."""
    model, count = runner.model, len(next(iter(varied.values())))
    sound = next((run for run in range(count) if run not in refused), None)
    if sound is None:
        raise InputError(refusal(model, refused[0], varied[refused[0]][0]))
    first = {path: requests.as_given(model, path, values[sound]) for path, values in varied.items()}
    outputs = options.get("outputs")
    options = {**options, "outputs": requests.variable_paths(model) if outputs is None else outputs}
    runner, request = runner.prepare(params={**shared, **first}, warns=False, free_starts=list(varied), **options)
    if not request.outputs:
        raise InputError("outputs is empty. Name at least one variable")
    requests.check_size(
        count * len(request.times), len(request.outputs), "Name fewer outputs, or give a longer step or fewer runs"
    )
    model = runner.model
    rows, values = stacked(model, varied)
    if twice := [path for path in shared if model.settable.get(path) in rows]:
        raise InputError(f"{twice[0]} is given one value, and a list of values under another of its names")
    fed = set(request.driven)
    if driven := [path for path in varied if model.free_inputs.get(path) in fed]:
        raise InputError(f"{driven[0]} is set in params and driven by the inputs. Give it in one place")
    values[list(refused)] = values[sound]
    return runner, Plan(request, rows, values)


def _resume(
    runner: Runner,
    plan: Plan,
    checkpoint: Checkpoint,
    varied: Mapping[str, Array],
    all_outputs: bool,
    out: Array,
    done: NDArray[np.bool_],
) -> Outcomes:
    """Fill `out` and `done` from the checkpoint. One from another release is checked by repeating some runs."""
    study = describe(runner, plan, varied, all_outputs)
    outcomes: Outcomes = {}
    checkpoint.take_up(study)
    for runs, rows, failed in checkpoint.read(plan.shape):
        out[:, runs.start : runs.stop], done[runs.start : runs.stop] = rows, True
        outcomes |= {runs.start + run: outcome for run, outcome in failed.items()}
    if checkpoint.stored and checkpoint.stored.release != study.release:
        if checkpoint.stored.equations != study.equations and not behaves_alike(runner, plan, out, done):
            raise checkpoint.refusal(["equations"])
        checkpoint.sign(study)
    return outcomes


def _fill(
    runner: Runner,
    departures: Departures,
    out: Array,
    done: NDArray[np.bool_],
    threads: int,
    client: Any,
    checkpoint: Checkpoint | None,
    progress: Progress | None,
) -> Outcomes:
    """Make the runs that are not `done`."""
    outcomes: Outcomes = {}
    plan, furthest = departures.watched, 0

    def finish(runs: range, failed: Outcomes) -> None:
        failed = departures.completed(runs, failed, out)
        if checkpoint:
            checkpoint.write(runs, out[:, runs.start : runs.stop], failed)
        outcomes.update({runs.start + run: outcome for run, outcome in failed.items()})
        done[runs.start : runs.stop] = True

    def busy(under_way: int) -> None:
        nonlocal furthest
        if progress:
            furthest = max(furthest, int(np.count_nonzero(done)) + under_way)
            progress(min(furthest / len(done), 1.0))

    largest = min(_LARGEST_CHUNK, _CHUNK_BYTES / out[:, 0].nbytes)
    if checkpoint:
        largest = min(largest, len(done) / _CHUNKS_PER_CHECKPOINT)
    if client is not None and not done.all():
        from plantwire.engine.ensembles.cluster import connected, run_on_cluster, thread_count

        with connected(client) as cluster:
            chunks = _chunks(done, 2 * thread_count(cluster), largest)
            run_on_cluster(cluster, runner, plan, out, chunks, finish, busy)
    elif not done.all():
        run_here(runner.engine, plan, out, _chunks(done, threads, largest), threads, finish, busy)
    busy(0)
    return outcomes


def _chunks(done: NDArray[np.bool_], workers: int, largest: float) -> list[range]:
    """The runs that are left, in chunks that shrink towards the end, so that all workers finish together."""
    left = len(done) - int(np.count_nonzero(done))
    edges: Iterable[list[int]] = np.flatnonzero(np.diff(done, prepend=True, append=True)).reshape(-1, 2).tolist()
    chunks = []
    for start, stop in edges:
        while start < stop:
            portion = left if workers == 1 else left / (2 * workers)
            size = max(1, int(min(portion, largest) / _LANES + 0.999)) * _LANES
            chunks.append(range(start, min(start + size, stop)))
            start, left = chunks[-1].stop, left - len(chunks[-1])
    return chunks
