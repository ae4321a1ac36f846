"""Warn of one-sided derivatives, which arise where a parameter separates events that happen at one instant."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from plantwire.blocks.errors import listing, warn_user
from plantwire.blocks.units import show
from plantwire.compose.dae.model import Array
from plantwire.engine.protocol import Request, Trace
from plantwire.engine.requests import tolerances
from plantwire.engine.runner import Runner

_NUDGE = 1e-7
"""A relative change that separates simultaneous events, and is too small to matter otherwise."""

_KINK = 0.01


def tell_of_ties(
    runner: Runner, request: Request, trace: Trace, derivatives: Array, scales: Mapping[str, float]
) -> None:
    """For each parameter that separates simultaneous events, run just to either side, and warn if the two differ."""
    model, first = runner.model, {}
    for k, (path, scale) in enumerate(scales.items()):
        if (row := model.settable[path]) in trace.ties:
            differs = _differs_beside(runner, request, trace.rows, derivatives[:, :, k] * scale, row, scale)
            if differs.any():
                first[path] = np.argwhere(differs)[0]
    if first:
        name, (time, output) = next(iter(first.items()))
        where = f"d({(request.outputs or ())[output]})/d({name}) at t = {show(request.times[time], model.time_unit)}"
        warn_user(
            f"the derivatives to {listing(first)} hold on one side only, first {where}: an event moves off an instant "
            "that it shares with another event or with a row. Change the value a little, to choose a side"
        )


def _differs_beside(
    runner: Runner, request: Request, values: Array, responses: Array, row: int, scale: float
) -> NDArray[np.bool_]:
    """Where (time, output) the value jumps or the response to a change by `scale` has a kink."""
    model, engine = runner.model, runner.engine
    noise, slopes = 100 * tolerances(model, request, values), _KINK * np.fmax.reduce(np.abs(responses), axis=0)
    differs = np.zeros(values.shape, bool)
    for side in (_NUDGE, -_NUDGE):
        moved = request.with_p(row, request.p[row] + side * scale)
        if not model.parameters[row].range_fault(moved.p[row]):
            trace, there = engine.sensitivities(moved, [row], [scale])
            if not trace.failure:
                differs |= np.abs(trace.rows - values - side * responses) > noise
                differs |= np.abs(there[:, :, 0] * scale - responses) > noise + slopes
    return differs
