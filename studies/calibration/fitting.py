"""`calibrate`: set the problem up, search from each start, and keep the best."""

import threading
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import replace
from typing import Any

import numpy as np

from plantwire.blocks import Block, InputError, PlantwireError
from plantwire.blocks.errors import warn_user
from plantwire.compose import Model
from plantwire.compose.dae.model import Array
from plantwire.engine import Result, Simulator, State
from plantwire.engine.ensembles.threads import worker_count
from plantwire.engine.progress import reporting
from plantwire.engine.protocol import Progress
from plantwire.engine.requests import instant
from plantwire.engine.runner import run_options
from plantwire.engine.simulator import runner_of
from plantwire.engine.states import record_in
from plantwire.files.saving import FilePath
from plantwire.studies.calibration.measurements import Measurements, by_path, check_names, per_value, read_series
from plantwire.studies.calibration.problem import Problem, Unknown, Wishes, check_mentioned
from plantwire.studies.calibration.results import Calibration
from plantwire.studies.calibration.search import LeastSquares, Noise, Optimum
from plantwire.studies.parameters import check_confidence, paths_in, whole
from plantwire.studies.sampling import logarithmic_paths, stretched, unit_sample
from plantwire.studies.sensitivity.local import directions, tell_of_differences

_REACH = 10.0
"""Without a bound, further starts lie within this factor of the guess."""


def calibrate(
    block: Block | Model | Simulator,
    data: Any,
    wrt: Iterable[str] | None = None,
    *,
    of: Iterable[str] | None = None,
    guess: Mapping[str, Any] | None = None,
    bounds: Mapping[str, Any] | None = None,
    log: Iterable[str] | bool = (),
    noise: Mapping[str, Any] | None = None,
    weights: Mapping[str, Any] | None = None,
    starts: int = 1,
    confidence: float = 0.95,
    seed: int = 0,
    params: Mapping[str, Any] | None = None,
    inputs: Any = None,
    hold: bool = False,
    rtol: float = 1e-6,
    atol: float = 1e-8,
    max_step: float | str | None = None,
    engine: str | None = None,
    workers: int | None = None,
    progress: Progress | bool | None = True,
    resume: Result | State | FilePath | None = None,
    start_time: float | str | None = None,
) -> Calibration:
    """Fit the parameters and start values `wrt` (default: those in `guess` and `bounds`) by weighted least squares.

    `data` is as in `Measurements`, or is one of those, or a list with one for each experiment. `of` keeps only some of
    its variables. `log` names the unknowns to search on a logarithmic scale. `noise` has known standard deviations,
    and those of the other variables are estimated, each on its own. `weights` instead multiply the residuals, which
    then share one estimated scale. With more `starts` than one, the others are a Latin hypercube within the bounds.
    With `resume` each experiment goes on from that state, and a state in `wrt` is fitted at that time.
    """
    check_confidence(confidence)
    options = run_options(locals()) | {"params": by_path("params", params)}
    starts, seed, threads = whole("starts", starts, 1), whole("seed", seed, 0), worker_count(workers)
    runner = runner_of(block, engine)
    model = runner.model
    experiments = _experiments(data, inputs, by_path("noise", noise), by_path("weights", weights))
    owns = [directions(model, each.wrt).paths if each.wrt else () for each in experiments]
    wishes = _wishes(model, wrt, by_path("guess", guess), by_path("bounds", bounds), log, owns)
    problem = Problem(runner, wishes, options)
    of = () if of is None else paths_in("of", of)
    record = None if resume is None else record_in(resume)[0]
    start = record.time if record else instant(model, "start_time", 0 if start_time is None else start_time)
    for experiment, own in zip(experiments, owns, strict=True):
        series, feeds = read_series(model, experiment, of, start, record.date_of_zero if record else None)
        if not series:
            raise InputError(f"{experiment.name} has no measured value" + (" of the variables in `of`" if of else ""))
        problem.add(experiment, own, series, feeds)
    check_names(model, of, [each.path for _, each in problem.series], "of")
    model_of_noise = _noise(problem, experiments)
    if obstacle := runner.engine.why_no_sensitivities:
        tell_of_differences(obstacle)
    problem.widen()
    points = _starting_points(problem.unknowns, starts, seed)
    with reporting(progress, model.name) as report:
        outcomes = _search(problem, model_of_noise, points, 1 if obstacle else threads, report)
    if not any(isinstance(each, Optimum) for each in outcomes):
        raise next(each for each in outcomes if isinstance(each, PlantwireError))
    fit = Calibration(problem, model_of_noise, outcomes, confidence)
    for doubt in fit.doubts:
        warn_user(doubt)
    return fit


def _experiments(data: Any, inputs: Any, noise: Mapping[str, Any], weights: Mapping[str, Any]) -> list[Measurements]:
    """The experiments, each with a name, and with the call's options where it has none of its own."""
    listed = data if isinstance(data, list | tuple) else [data]
    given = [each if isinstance(each, Measurements) else Measurements(each) for each in listed]
    experiments = [
        replace(
            each,
            name=each.name or f"experiment {k}",
            inputs=inputs if each.inputs is None else each.inputs,
            params=by_path("params", each.params),
            noise={**noise, **by_path("noise", each.noise)},
            weights={**weights, **by_path("weights", each.weights)},
        )
        for k, each in enumerate(given, 1)
    ]
    if not experiments or len({each.name for each in experiments}) < len(experiments):
        raise InputError("data needs at least one experiment, and each a name of its own")
    return experiments


def _wishes(
    model: Model,
    wrt: Iterable[str] | None,
    guess: Mapping[str, Any],
    bounds: Mapping[str, Any],
    log: Iterable[str] | bool,
    owns: Sequence[tuple[str, ...]],
) -> Wishes:
    own = [path for paths in owns for path in paths]
    named = [path for path in [*guess, *bounds] if path not in own] if wrt is None else paths_in("wrt", wrt)
    shared = directions(model, named).paths if named else ()
    if both := [path for path in shared if path in own]:
        raise InputError(f"{both[0]} is in wrt and in an experiment's wrt. It is either shared or each one's own")
    if not shared and not all(owns):
        raise InputError("there is nothing to fit. Name parameters or states in wrt")
    wishes = Wishes(shared, guess, bounds, logarithmic_paths(log, [*shared, *own]))
    check_mentioned(model, wishes, [*shared, *own])
    return wishes


def _noise(problem: Problem, experiments: Sequence[Measurements]) -> Noise:
    model, by_name = problem.runner.model, {each.name: each for each in experiments}
    is_weighted, paths = any(each.weights for each in experiments), [each.path for _, each in problem.series]
    if is_weighted and any(each.noise for each in experiments):
        raise InputError("give either noise, which is absolute, or weights, which are relative to one another")
    for each in experiments:
        check_names(model, each.weights or each.noise, paths, "weights" if is_weighted else "noise")
    kinds: dict[object, int] = {}
    weights, groups = [], []
    for name, series in problem.series:
        known = per_value(model, series, by_name[name].noise, "noise")
        given = per_value(model, series, by_name[name].weights, "weights") if known is None else 1 / known
        kind = None if is_weighted else model.entry(series.path)[1:3]
        weights.append(np.ones(len(series.values)) if given is None else given)
        groups.append(np.full(len(series.values), kinds.setdefault(kind, len(kinds)) if known is None else -1))
    if not any(each.any() for each in weights):
        raise InputError("all weights are zero, so there is nothing to fit to")
    return Noise(np.concatenate(weights), np.concatenate(groups))


def _starting_points(unknowns: Sequence[Unknown], starts: int, seed: int) -> Array:
    """The starting points of the searches: the guess, and a Latin hypercube within the bounds."""
    guess = np.array([[each.guess for each in unknowns]])
    if starts == 1:
        return guess
    columns = []
    for fractions, each in zip(unit_sample(len(unknowns), starts - 1, "lhs", seed).T, unknowns, strict=True):
        log = each.log or (each.low >= 0 and each.guess == each.size and each.high == np.inf)
        low = (each.low or each.guess / _REACH) if log else each.low
        ends = each.guess - _REACH * each.size, each.guess + (_REACH - log) * each.size
        low, high = np.where(np.isfinite([low, each.high]), [low, each.high], ends)
        columns.append(stretched(each.path, (low, high), fractions, log))
    return np.vstack([guess, np.column_stack(columns)])


def _search(
    problem: Problem, noise: Noise, points: Array, threads: int, progress: Progress | None
) -> list[Optimum | PlantwireError]:
    """The end of the search from each point, or the error that kept it from starting."""
    fractions, stopped = np.zeros(len(points)), threading.Event()
    is_alone = threads == 1 or len(points) == 1

    def tell() -> None:
        if progress:
            progress(float(fractions.mean()))

    def search(k: int) -> Optimum | PlantwireError:
        def tick(fraction: float) -> None:
            if stopped.is_set():
                raise KeyboardInterrupt
            fractions[k] = fraction
            if is_alone:
                tell()

        try:
            return LeastSquares(problem, noise, tick).run(points[k])
        except PlantwireError as error:
            return error
        finally:
            tick(1.0)

    outcomes = [search(0)]  # on its own, so that whatever must be compiled is compiled once
    if is_alone:
        return outcomes + [search(k) for k in range(1, len(points))]
    with ThreadPoolExecutor(threads, "plantwire") as pool:
        try:
            futures = [pool.submit(search, k) for k in range(1, len(points))]
            while wait(futures, 0.1).not_done:
                tell()
        except BaseException:
            stopped.set()
            raise
    tell()
    return outcomes + [each.result() for each in futures]
