"""Estimate the error of a run, by repeating it in another way and by putting its rows into the written equations.

The repeat has the other engine's stepping code, far tighter tolerances and short steps. It shares the compiled
equations with the run, so those are checked apart, against the equations as the user wrote them.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TypeAlias

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from plantwire.blocks.errors import listing, warn_user
from plantwire.blocks.units import show
from plantwire.blocks.variables import Role
from plantwire.compose import Model
from plantwire.compose.dae.layout import Vec
from plantwire.compose.dae.model import Array
from plantwire.compose.flat.system import Origin, Variable
from plantwire.compose.residuals import WrittenEquations
from plantwire.engine.backends import other_engine
from plantwire.engine.diagnostics.failures import explain
from plantwire.engine.protocol import SAME_INSTANT, EventRecord, Progress, Request, Trace
from plantwire.engine.repeats.course import scattered
from plantwire.engine.results import ErrorEstimate, Result
from plantwire.engine.variables import variables_at

Mask: TypeAlias = NDArray[np.bool_]

ACCEPTED = 1e-3
"""An error above this fraction of a variable's range gets a warning."""

MOST_ROWS = 5000
MOST_NUMBERS = 20_000_000
MOST_ROWS_IN_EQUATIONS = 40
STEPS = 1000
"""The repeat has this many further rows, at scattered times, and its steps are not much longer than their spacing."""

_TOLERANCES = ((1e-9, 1e-12), (1e-8, 1e-10))
"""rtol and atol of the repeat, and of a second try. Much tighter ones would make the solver crawl through rounding."""

_LEAST_RANGE = 0.01
"""A range counts as at least this fraction of the variable's size, or of the terms that it is a difference of."""

_ZERO = 1e-10
"""A state or an algebraic unknown that stays below this fraction of its nominal value is zero but for noise."""

_ROUNDING = 1e-9
"""No variable counts as smaller than this fraction of its nominal value, so that rounding alone is no error."""

_SAME_EVENT = 1e-5
"""Two runs have the same event if its times differ by less than this fraction of the whole time."""


def estimate_errors(result: Result, progress: Progress | None) -> dict[str, ErrorEstimate]:
    """The error of each variable of a result. It warns of large ones, and gives NaN where the repeat fails."""
    request, paths = result._request, list(result)
    model = _scaled_by_starts(result._model, request.p)
    chosen = _spread(len(request.times), min(MOST_ROWS, max(MOST_NUMBERS // max(len(paths), 1), STEPS)))
    rows, stop = request.times[chosen], float(request.times[-1])
    times = np.union1d(rows, scattered(request.start, stop, STEPS))
    repeat = _repeat(model, request, result.engine, times, progress)
    if repeat.failure:
        fault = f"{model.name} could not be confirmed, so its errors are unknown. The more exact repeat failed"
        warn_user(f"{fault}: {explain(model, request.p, repeat.failure)}")
        return dict.fromkeys(paths, ErrorEstimate(math.nan, math.nan, repeat.failure.time))

    at = np.searchsorted(times, rows)
    reference = variables_at(model, paths, times, repeat.rows, request.p)
    ranges = _ranges(model, reference, times, repeat.rows, request.p)
    if request.outputs is None:
        points = result._trace.rows[chosen]
        columns = variables_at(model, paths, rows, points, request.p)
    else:  # the run kept only its outputs, so the compiled equations are checked at the repeat's points
        points, columns = repeat.rows[at], {path: result[path][chosen] for path in paths}
    misfits, missed = _misfits(model, paths, rows, points, request.p)
    on_a_jump = _rows_on_jumps(model, request, rows, result._trace, repeat)
    reset = {each.row for action in model.events.actions for each in action.assignments if each.vector == Vec.X}
    idle = _idle_ports(model, times, repeat.rows, request.p)
    errors = {}
    for path, values in columns.items():
        differences = _differences(values, reference[path][at])
        if (entry := model.entry(path)).vector != Vec.X or entry.row in reset:
            differences[on_a_jump] = 0
        if entry.vector != Vec.X and entry.variable.role == Role.STREAM and (port := _port(entry.variable)) in idle:
            differences[idle[port][at]] = 0
        worst = int(differences.argmax())
        error, time = max((float(differences[worst]), float(rows[worst])), misfits.get(path, (0.0, 0.0)))
        errors[path] = ErrorEstimate(error, error / ranges[path], time)
    is_misfit = any(error > ACCEPTED * ranges[path] for path, (error, _) in misfits.items())
    _warn(model, errors, missed if is_misfit else None)
    return errors


def worst_first(model: Model, errors: Iterable[tuple[str, ErrorEstimate]]) -> list[str]:
    """The paths by their relative errors. Of several names for one value, the plainest stands for all."""
    plainest: dict[tuple[str, int], str] = {}
    for path, _ in sorted(errors, key=lambda each: (-each[1].relative, each[0].count("."))):
        plainest.setdefault(model.entry(path)[1:3], path)
    return list(plainest.values())


def _spread(count: int, most: int) -> NDArray[np.intp]:
    """The indices of at most `most` rows: the first, the last, and others at irregular spacing."""
    if count <= most:
        return np.arange(count)
    return np.unique([0, count - 1, *scattered(0, count, most - 2).astype(int)])


def _scaled_by_starts(model: Model, p: Array) -> Model:
    """The model in which a state that starts far below its nominal value has that start as its nominal value."""
    starts = model.evaluate(model.initial.values, p)
    states = tuple(
        each._replace(nominal=abs(start)) if 1e-15 < abs(start) / each.nominal < 1e-3 else each
        for each, start in zip(model.states, starts.tolist(), strict=False)
    )
    return replace(model, states=states)


def _repeat(model: Model, first: Request, first_engine: str, times: Array, progress: Progress | None) -> Trace:
    """Repeat the run on the other engine. If it fails at the tightest tolerances, looser ones are tried."""
    engine = other_engine(model, first_engine)
    longest = min(first.max_step, math.sqrt(3) * (float(times[-1]) - first.start) / STEPS or math.inf)
    for rtol, atol in _TOLERANCES:
        request = first._replace(
            times=times, outputs=None, rtol=rtol, atol=min(atol, first.atol), max_step=longest, method="auto"
        )
        trace = engine.run(request, progress)
        if not trace.failure:
            break
    return trace


def _differences(values: Array, reference: Array) -> Array:
    """The absolute differences. They are infinite where only one of the two values is finite."""
    with np.errstate(invalid="ignore"):
        differences = np.nan_to_num(np.abs(values - reference), nan=np.inf, posinf=np.inf)
    differences[~np.isfinite(values) & ~np.isfinite(reference)] = 0
    return differences


def _ranges(model: Model, reference: dict[str, Array], times: Array, points: Array, p: Array) -> dict[str, float]:
    """The range that each variable's error is compared with. Where that is near zero, its size stands in."""
    terms, ranges = _sizes_of_terms(model, reference, times, points, p), {}
    for path, values in reference.items():
        finite = values[np.isfinite(values)]
        variable, vector, row, _ = model.entry(path)
        nominal = (model.states[row] if vector == Vec.X else variable).nominal
        size = max(np.abs(finite).max(initial=0), terms[path], _ROUNDING * nominal)
        ranges[path] = float(max(np.ptp(finite) if len(finite) else 0, _LEAST_RANGE * size))
    return ranges


def _sizes_of_terms(model: Model, values: dict[str, Array], times: Array, points: Array, p: Array) -> dict[str, float]:
    """The size of what each variable is computed from, as it shows when the unknowns and inputs are nudged."""
    unknowns, nudge = model.states + model.algebraics, 1e-7
    some = _spread(len(times), 64)
    sizes = np.abs(points[some])
    sizes[:, len(unknowns) + len(model.inputs) :] = 0
    for row, each in enumerate(unknowns):
        if np.abs(points[:, row]).max() < _ZERO * each.nominal:
            sizes[:, row] = each.nominal
    shift = nudge * sizes * np.random.default_rng(0).uniform(0, 2, sizes.shape)
    up, down = (variables_at(model, list(values), times[some], points[some] + sign * shift, p) for sign in (1, -1))
    changes = {path: np.nan_to_num(_differences(up[path], down[path]), posinf=0) for path in values}
    return {path: float(np.median(each)) / (2 * nudge) for path, each in changes.items()}


def _misfits(
    model: Model, paths: Sequence[str], times: Array, points: Array, p: Array
) -> tuple[dict[str, tuple[float, float]], Origin | None]:
    """How far at most, and when, each variable is from the written equations; and an equation that does not hold."""
    written, missed = WrittenEquations(model), None
    misfits: dict[str, tuple[float, float]] = {}
    for row in _spread(len(times), MOST_ROWS_IN_EQUATIONS):
        time = float(times[row])
        if found := written.correction(time, points[row], p, max(time, 1e-3 * times[-1]) or 1.0):
            step, missed = np.abs(found[0]).tolist(), found[1]
            for path in paths:
                if (column := written.column(path)) is not None:
                    misfits[path] = max(misfits.get(path, (0.0, 0.0)), (step[column], time))
    return misfits, missed


def _rows_on_jumps(model: Model, request: Request, rows: Array, first: Trace, second: Trace) -> Mask:
    """The rows that lie just after an event in one run and just before it in the other. Both values are right."""
    near = _SAME_EVENT * (rows[-1] - request.start)
    durations = model.evaluate(ca.vcat([ca.SX(0), *(each.duration for each in model.delays)]), request.p)
    events = _by_cause(first.event_log()), _by_cause(second.event_log())
    disputed = np.zeros(len(rows), bool)
    for duration in np.unique(durations):  # a jump comes out of a transport delay again
        window = (rows - duration) * (1 + SAME_INSTANT) - np.array([[near], [0]])
        for cause in events[0].keys() | events[1].keys():
            one, other = (np.diff(np.searchsorted(each[cause], window, side="right"), axis=0)[0] for each in events)
            disputed |= one != other
    return disputed


def _idle_ports(model: Model, times: Array, points: Array, p: Array) -> dict[str, Mask]:
    """For each port, the times at which almost nothing flows. Its stream values are then mere rounding noise."""
    flows = [each for each in model.system.variables if each.role == Role.FLOW and not each.is_element]
    sizes = {
        path: np.abs(q) for path, q in variables_at(model, [each.path for each in flows], times, points, p).items()
    }
    return {_port(each): sizes[each.path] <= ACCEPTED * sizes[each.path].max() for each in flows}


def _port(variable: Variable) -> str:
    return variable.path.removesuffix(f".{variable.name}")


def _by_cause(event_log: list[EventRecord]) -> dict[tuple[str, int], list[float]]:
    times = defaultdict(list)
    for time, kind, index in event_log:
        times[kind, index].append(time)
    return times


def _warn(model: Model, errors: dict[str, ErrorEstimate], missed: Origin | None) -> None:
    paths = worst_first(model, (each for each in errors.items() if each[1].relative > ACCEPTED))
    if not paths:
        return
    worst = [
        f"{path} by {show(float(f'{error:.2g}'), model.entry(path).variable.unit)} ({relative:.2g} of its "
        f"range) at t = {show(time, model.time_unit)}"
        for path in paths
        for error, relative, time in [errors[path]]
    ]
    remedy = "Lower rtol and atol, or set max_step. If the error stays, the plant is unstable and magnifies any error"
    if missed:
        remedy = f"The values do not satisfy {missed}. No tolerance mends that: write the equations of its loop anew"
    message = f"{model.name}: the run is not confirmed. It is off in {listing(worst, 3)}. {remedy}"
    warn_user(message)
