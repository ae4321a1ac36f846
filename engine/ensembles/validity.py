"""Warn once of the runs of an ensemble that leave a range of validity. See `engine/diagnostics/validity.py`."""

from collections.abc import Collection

import numpy as np

from plantwire.blocks.errors import warn_user
from plantwire.compose import Model
from plantwire.compose.dae.model import Array
from plantwire.engine.diagnostics.validity import ParameterRanges, departure, switch_of, switched_on, switches
from plantwire.engine.ensembles.plan import Outcomes, Plan
from plantwire.engine.ensembles.threads import run_chunk
from plantwire.engine.protocol import Engine


class Departures:
    """Collects the runs that leave a range of validity.

    Run the plan `watched`, pass each finished chunk through `completed`, and call `warn` at the end.
    """

    def __init__(self, model: Model, engine: Engine, plan: Plan) -> None:
        self._model, self._engine, self._plan = model, engine, plan
        self._runs: dict[int, list[int]] = {row: [] for row in switches(model)}
        self.watched = plan._replace(request=switched_on(plan.request, list(self._runs)))

    def completed(self, runs: range, failed: Outcomes, out: Array) -> Outcomes:
        """Repeat, into `out`, the runs of a chunk that stopped at a range's end. Returns the true failures."""
        numbered = {runs.start + run: outcome for run, outcome in failed.items()}
        return {run - runs.start: each for run, each in self._repeated(numbered, list(self._runs), out).items()}

    def _repeated(self, failed: Outcomes, rows: list[int], out: Array) -> Outcomes:
        causes = {run: switch_of(self._model, each.status, each.culprit) for run, each in failed.items()}
        left = {run: each for run, each in failed.items() if causes[run] is None}
        for row in rows:
            if stopped := [run for run, cause in causes.items() if cause == row]:
                self._runs[row] += stopped
                others = [each for each in rows if each != row]
                again = Plan(switched_on(self._plan.request, others), self._plan.rows, self._plan.values[stopped])
                values = np.empty(again.shape)
                outcomes = run_chunk(self._engine, again, values)
                out[:, stopped] = values
                left |= self._repeated({stopped[k]: each for k, each in outcomes.items()}, others, out)
        return left

    def warn(self, ranges: ParameterRanges | None, refused: Collection[int]) -> None:
        """Give one warning for all ranges of parameters, and one for each other range. `refused` runs are skipped."""
        plan = self._plan
        outside = ranges.outside(plan.request.p, plan.rows, plan.values) if ranges else []
        if ranges and (runs := [run for run in outside if run not in refused]):
            self._tell(runs, "\n".join(ranges.violations(plan.single(runs[0]).p, plan.request.start)))
        for row, stopped in self._runs.items():
            if runs := sorted(set(stopped) - set(refused)):
                request = switched_on(plan.single(runs[0]), [row])
                failure = self._engine.run(request).failure
                if failure and switch_of(self._model, failure.status, failure.culprit) == row:
                    self._tell(runs, departure(self._model, request.p, failure))
                else:  # the run is marginal: repeated alone, it stays just inside the range
                    self._tell(runs, next(each.message for each in self._model.warnings if each.switch == row))

    def _tell(self, runs: list[int], message: str) -> None:
        warn_user(f"{len(runs)} of {len(self._plan.values)} runs leave a range of validity. Run {runs[0]}: {message}")
