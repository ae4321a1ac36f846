"""A run as a `casadi.Function` of its parameters and controls, for `casadi.Opti` and other optimisers."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from plantwire.blocks import Block, InputError
from plantwire.blocks.errors import suggest
from plantwire.compose import Model
from plantwire.compose.dae.layout import Vec
from plantwire.compose.dae.model import Array
from plantwire.engine import Simulator
from plantwire.engine.protocol import SAME_INSTANT, EventRecord, Request
from plantwire.engine.runner import Runner, run_options
from plantwire.engine.simulator import runner_of
from plantwire.studies.parameters import paths_in
from plantwire.studies.sensitivity.fixed_events import check_events_are_fixed
from plantwire.studies.sensitivity.local import check_not_driven, detached, directions, scales_of
from plantwire.studies.sensitivity.symbolic_run import SymbolicRun


def differentiable(
    block: Block | Model | Simulator,
    of: Iterable[str],
    wrt: Iterable[str] = (),
    *,
    controls: Iterable[str] = (),
    stop: float | str | None = None,
    step: float | str | None = None,
    times: ArrayLike | None = None,
    params: Mapping[str, Any] | None = None,
    inputs: Any = None,
    hold: bool = False,
    rtol: float = 1e-6,
    atol: float = 1e-8,
) -> Any:
    """A `casadi.Function` that gives `y`, with a row for each variable `of` and a column for each time.

    Its arguments are `p`, with an entry for each path of `wrt`, and `u`, with a row for each of the free inputs
    `controls` and a column for each interval between times. It has only those that are asked for. Clocks, delayed
    samples and input tables may act, but no event's time may depend on a state, on `p` or on `u`.
    """
    options = run_options(locals())
    runner = runner_of(block, default="casadi")
    runner.model.require_equations("a differentiable function")
    runner, request = runner.prepare(outputs=of, **options)
    wrt, controls = paths_in("wrt", wrt), paths_in("controls", controls)
    if not request.outputs or not (wrt or controls):
        raise InputError("name at least one variable in of, and a parameter in wrt or an input in controls")
    rows: list[int] = []
    scales: list[float] = []
    if wrt:
        found = directions(runner.model, wrt)
        check_not_driven(found, request)
        if found.derived:
            runner, request = detached(runner, request, found.derived)
            found = directions(runner.model, found.paths)
        rows, scales = found.rows, scales_of(runner.model, request, found)
    model = runner.model
    steered = _control_rows(model, request, controls, rows)
    check_events_are_fixed(model, request, rows, steered)

    edges = np.unique(np.append(request.times, 0))
    p, u = ca.MX.sym("p", len(rows)), ca.MX.sym("u", len(steered), max(len(edges) - 1, 1))
    y = _replay(runner, request, dict(zip(rows, scales, strict=True)), p, steered, u, edges)
    arguments = {name: symbol for name, symbol in (("p", p), ("u", u)) if symbol.numel()}
    return ca.Function("run", list(arguments.values()), [y], list(arguments), ["y"])


def _control_rows(model: Model, request: Request, controls: Sequence[str], varied: Sequence[int]) -> list[int]:
    rows: list[int] = []
    taken = set(request.driven)
    if len(set(varied)) < len(varied):
        raise InputError("wrt names one parameter twice, under two of its names")
    for path in controls:
        if path not in model.free_inputs:
            raise InputError(f"{model.name} has no free input {path!r}.{suggest(str(path), model.free_inputs)}")
        row = model.free_inputs[path]
        if row in taken or row in rows or model.settable.get(path) in varied:
            raise InputError(f"{path} is a control, and is also in the inputs, in wrt or twice in controls")
        rows.append(row)
    return rows


def _replay(
    runner: Runner, request: Request, varied: dict[int, float], p: Any, steered: list[int], u: Any, edges: Array
) -> Any:
    """Replay a numeric run symbolically. Its events are the same for all values of `p` and `u`."""
    model, engine = runner.model, runner.engine
    trace = engine.run(request)
    runner.result(request, trace)
    instants, event_log = _instants(request, trace.event_log())
    middles = (instants[:-1] + instants[1:]) / 2
    points = engine.run(request._replace(times=np.sort(np.append(instants, middles)), outputs=None)).rows
    fed = points[:, model.layout.rows[Vec.U]]
    slopes = (fed[1::2] - fed[:-1:2]) / (middles - instants[:-1])[:, None]

    run = SymbolicRun(model, request, varied, p, steered, u[:, 0], engine.stepper(request).point())
    wanted = _places(instants, request.times)
    columns = dict.fromkeys(wanted.tolist())
    for k, instant in enumerate(instants):
        if k:
            run.advance(instant, slopes[k - 1])
        interval = min(int(np.searchsorted(edges, instant * (1 + SAME_INSTANT), side="right")) - 1, u.size2() - 1)
        run.handle(event_log[k], fed[2 * k], u[:, interval])
        if k in columns:
            columns[k] = run.outputs()
    return ca.horzcat(*(columns[k] for k in wanted))


def _instants(request: Request, event_log: list[EventRecord]) -> tuple[Array, list[list[EventRecord]]]:
    """Each time at which there is a row, an event or a corner of an input, with what happens there."""
    corners = (table.times[(table.times > 0) & (table.times < request.times[-1])] for table in request.tables)
    every = np.unique(np.concatenate([[0.0], request.times, [each.time for each in event_log], *corners]))
    instants = every[np.diff(every, prepend=-1) > SAME_INSTANT * every]
    groups: list[list[EventRecord]] = [[] for _ in instants]
    for time, group in itertools.groupby(event_log, lambda each: each.time):
        groups[_places(instants, time)] += group
    return instants, groups


def _places(instants: Array, times: Any) -> Any:
    return np.searchsorted(instants, times, side="right") - 1
