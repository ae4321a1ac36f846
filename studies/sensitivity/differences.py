"""Sensitivities by finite differences, for the runs that the native engine cannot differentiate."""

from collections.abc import Callable, Sequence

import numpy as np

from plantwire.blocks.errors import InputError
from plantwire.compose.dae.model import Array
from plantwire.engine import SimulationError
from plantwire.engine.protocol import Progress, Request, Trace
from plantwire.engine.runner import Runner

_KINK = 0.02
"""If the two one-sided differences disagree by more than this fraction, an event has moved past the output row."""


def differences(
    runner: Runner, request: Request, rows: Sequence[int], scales: Sequence[float], progress: Progress | None
) -> tuple[Trace, Array]:
    """The run, and its derivatives (time, output, parameter) to some rows of p.

    A difference divides the solver's error by its step, so the runs are made far tighter than was asked.
    """
    rtol = min(max(1e-4 * request.rtol, 1e-12), request.rtol, 1e-9)
    request = request._replace(rtol=rtol, atol=request.atol * rtol / request.rtol)
    trace = runner.engine.run(request)
    derivatives = np.zeros((*trace.rows.shape, len(rows)))
    if trace.failure:
        return trace, derivatives
    for k, (row, scale) in enumerate(zip(rows, scales, strict=True)):
        if np.isfinite(request.p[row]):
            step = scale * rtol ** (1 / 3)
            derivatives[:, :, k] = _slope(runner, request, trace.rows, row, step)
        if progress:
            progress((k + 1) / len(rows))
    return trace, derivatives


def _slope(runner: Runner, request: Request, middle: Array, row: int, step: float) -> Array:
    """Central differences; one-sided ones of the same order at the end of a range, and beside a jump or a kink."""
    variable = runner.model.parameters[row]
    faults: list[Exception] = []

    def change(steps: int) -> Array | None:
        moved = request.with_p(row, request.p[row] + steps * step)
        try:
            if fault := variable.range_fault(moved.p[row]):
                raise InputError(fault)
            trace = runner.engine.run(moved)
            runner.result(moved, trace)
        except (InputError, SimulationError) as error:
            faults.append(error)
            return None
        return trace.rows - middle

    near = {side: found for side in (1, -1) if (found := change(side)) is not None}
    slope, bend = np.full_like(middle, np.nan), np.full_like(middle, np.inf)
    if len(near) == 2:
        slope, bend = (near[1] - near[-1]) / (2 * step), np.abs(near[1] + near[-1])
        noise = 100 * (request.rtol * np.fmax.reduce(np.abs(middle), axis=0) + request.atol)
        bend[~(bend > _KINK * np.abs(near[1] - near[-1]) + noise)] = 0
    if bend.any() and not _prefer_smoother_side(slope, bend, near, change, step) and len(near) < 2:
        raise InputError(f"{variable.path} cannot be moved to either side, so it has no sensitivity: {faults[0]}")
    return slope


def _prefer_smoother_side(
    slope: Array, bend: Array, near: dict[int, Array], change: Callable[[int], Array | None], step: float
) -> bool:
    """Use one-sided differences where one side curves far less. Returns whether either side could be run."""
    least, found = 0.25 * bend, False
    for side, first in near.items():
        if (second := change(2 * side)) is not None:
            own = np.abs(second - 2 * first)
            better = own < least
            slope[better], least[better] = (side * (4 * first - second) / (2 * step))[better], own[better]
            found = True
    return found
