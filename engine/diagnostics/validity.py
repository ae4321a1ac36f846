"""Warn of a run that leaves the range in which a model holds.

A range that reads parameters alone is tested before the run. Any other is one of the engine's checks, behind a switch
in p. So the engine finds the instant, whatever rows are recorded, and takes the same steps as without it. A run that
stops there is made again with that switch off.
"""

from collections.abc import Iterator

import casadi as ca
import numpy as np

from plantwire.blocks.errors import warn_user
from plantwire.blocks.units import show
from plantwire.compose import Model
from plantwire.compose.dae.dependence import reads
from plantwire.compose.dae.model import Array
from plantwire.compose.dae.validity import violation, violations
from plantwire.engine.protocol import Engine, Failure, Progress, Request, Status, Trace


class ParameterRanges:
    """The ranges of a model that read parameters alone."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._checks = [each for each in model.warnings if each.switch is None]
        holds = ca.mmin(ca.vcat([each.holds for each in self._checks]))
        rows = reads(holds, model.p)[0]
        self._rows, self._hold = np.array(rows, int), ca.Function("ranges", [model.p[rows, 0]], [holds])
        self._sound: bytes | None = None

    def hold(self, p: Array) -> bool:
        """Whether all hold. The last values that did are remembered, since runs seldom differ in them."""
        values = p[self._rows].tobytes()
        if values != self._sound:
            if not self._hold(p[self._rows]):
                return False
            self._sound = values
        return True

    def outside(self, p: Array, rows: list[int], values: Array) -> list[int]:
        """The runs for which some do not hold. Each has a row of `values` in the `rows` of p."""
        _, read, varied = np.intersect1d(self._rows, rows, return_indices=True)
        if not len(read):
            return [] if self.hold(p) else list(range(len(values)))
        runs = np.tile(p[self._rows], (len(values), 1))
        runs[:, read] = values[:, varied]
        return [run for run, holds in enumerate(self._hold.map(len(runs))(runs.T).nonzeros()) if not holds]

    def violations(self, p: Array, start: float) -> Iterator[str]:
        """The warnings for a run's parameters."""
        when = f"from t = {show(start, self._model.time_unit)}"
        return violations(self._model, self._checks, lambda column: self._model.evaluate(column, p), when)


def switches(model: Model) -> list[int]:
    """The rows of p that make the engine stop where a run leaves a range."""
    return sorted({each.switch for each in model.warnings if each.switch is not None})


def switched_on(request: Request, rows: list[int]) -> Request:
    """The same request, with the validity checks in the given `rows` of p switched on."""
    return request.with_p(rows, 1)


def switch_of(model: Model, status: Status, culprit: int) -> int | None:
    """The switch of the range at which a run stopped; None where it failed for another reason."""
    return model.checks[culprit].switch if status == Status.CHECK_FAILED else None


def watched_run(model: Model, engine: Engine, request: Request, progress: Progress | None = None) -> Trace:
    """A whole run, with one warning for each range that it leaves."""
    rows = switches(model)
    while True:
        trace = engine.run(switched_on(request, rows), progress)
        if not trace.failure or (row := switch_of(model, trace.failure.status, trace.failure.culprit)) is None:
            return trace
        warn_user(departure(model, request.p, trace.failure))
        rows.remove(row)


def departure(model: Model, p: Array, failure: Failure) -> str:
    """The warning for a run that stopped at the end of a range."""
    when = f"from t = {show(failure.time, model.time_unit)}"
    check, at = model.checks[failure.culprit], (failure.time, failure.point, p)
    return violation(model, check, lambda column: model.layout.function(column)(*at).full(), when)
