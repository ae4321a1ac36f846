"""The result of a calibration: estimates with their intervals, the residuals, and the reasons to doubt them."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from plantwire.blocks.errors import InputError, PlantwireError, listing, suggest
from plantwire.compose.dae.model import Array
from plantwire.engine.requests import as_given
from plantwire.engine.results import provenance
from plantwire.files.saving import FilePath
from plantwire.files.writing import write_table
from plantwire.studies.calibration.measurements import Series, check_names, names_it
from plantwire.studies.calibration.problem import Problem
from plantwire.studies.calibration.search import Noise, Optimum, Scaling, influences
from plantwire.studies.sensitivity.identifiability import Identifiability
from plantwire.views.comparisons import Fit, plot_fit

_AT_BOUND = 1e-5
_RIVAL = 2.0
"""An optimum whose log-likelihood is within this of the best fits about as well."""


class Calibration:
    """`estimates`, `errors` and `intervals` are dicts by path. An experiment's own unknown is under "name: path".

    `doubts` lists reasons to distrust the fit or its intervals. Each is also given as a warning.
    """

    def __init__(
        self, problem: Problem, noise: Noise, outcomes: Sequence[Optimum | PlantwireError], confidence: float
    ) -> None:
        self._problem, self._noise, self._outcomes, self.confidence = problem, noise, outcomes, confidence
        self._best = best = min((each for each in outcomes if isinstance(each, Optimum)), key=lambda each: each.cost)
        self._model, self._scaling = problem.runner.model, Scaling(problem.unknowns)
        self._labels = [each.label for each in problem.unknowns]
        self._measured = np.concatenate([series.values for _, series in problem.series])
        self._residuals = self._measured - best.fitted
        self._freedom = int(np.count_nonzero(best.weights)) - len(self._labels)
        self.converged = best.converged
        self.estimates: dict[str, float] = dict(zip(self._labels, best.values.tolist(), strict=True))

    @property
    def params(self) -> dict[str, Any]:
        """The estimates that all experiments share, to be passed to a run."""
        return self._params("")

    def params_of(self, experiment: str) -> dict[str, Any]:
        """The shared estimates together with those of one experiment, to be passed to a run."""
        names = [each.name for each in self._problem.experiments]
        if experiment not in names:
            raise InputError(f"there is no {experiment!r}, only {listing(names)}.{suggest(str(experiment), names)}")
        return self._params(experiment)

    @functools.cached_property
    def identifiability(self) -> Identifiability:
        """The Fisher information at the estimates, and what follows from it."""
        best, scaling = self._best, self._scaling
        may_vanish = self._at_bound | (scaling.low < 0)
        sizes = np.maximum(np.abs(best.values), np.where(may_vanish & ~scaling.log, scaling.size, 0))
        is_blind = self._noise.unknown_scales and self._freedom < 1
        return Identifiability(self._labels, best.values, sizes, best.weights[:, None] * best.jacobian * (not is_blind))

    @property
    def errors(self) -> dict[str, float]:
        """The standard error of each estimate."""
        return self.identifiability.errors

    @functools.cached_property
    def intervals(self) -> dict[str, tuple[float, float]]:
        """Each estimate's confidence interval, to first order on the scale of its search, cut to its bounds."""
        from scipy import special

        values, scaling, level = self._best.values, self._scaling, (1 + self.confidence) / 2
        reach = special.stdtrit(self._freedoms(), level) * np.array(list(self.errors.values())) * [[-1], [1]]
        with np.errstate(all="ignore"):
            ends = np.where(scaling.log, values * np.exp(reach / values), values + reach)
        low, high = np.clip(ends, scaling.low, scaling.high).tolist()
        return dict(zip(self._labels, zip(low, high, strict=True), strict=True))

    @property
    def correlation(self) -> Any:
        """The correlations of the estimates, as a DataFrame."""
        return self.identifiability.correlation

    @property
    def undetermined(self) -> tuple[str, ...]:
        """The estimates whose standard error is more than half their size."""
        return self.identifiability.undetermined

    @functools.cached_property
    def rmse(self) -> dict[str, float]:
        """The root mean square of each variable's residuals, in its unit. Rows of weight zero do not count."""
        squares: dict[str, list[float]] = {}
        for _, series, rows in self._parts():
            residuals = self._residuals[rows][self._best.weights[rows] > 0]
            squares.setdefault(series.path, []).extend(residuals**2)
        return {path: float(np.sqrt(np.mean(each))) for path, each in squares.items() if each}

    @property
    def residuals(self) -> Any:
        """A DataFrame with a row for each measurement. `scaled` is measured minus fitted, in standard deviations."""
        import pandas as pd

        labels = [(name, each.path, time) for name, each in self._problem.series for time in each.times.tolist()]
        frame = pd.DataFrame(labels, columns=["experiment", "of", "time"])
        frame = frame.assign(measured=self._measured, fitted=self._best.fitted, residual=self._residuals)
        return frame.assign(scaled=self._residuals * self._best.weights)

    @property
    def starts(self) -> Any:
        """A DataFrame of where each search ended, best first. `cost` is minus the log-likelihood, up to a constant."""
        import pandas as pd

        rows = [
            {"cost": each.cost, "converged": each.converged, "runs": each.evaluations, "failure": ""}
            | dict(zip(self._labels, each.values, strict=True))
            if isinstance(each, Optimum)
            else {"cost": np.inf, "converged": False, "runs": 1, "failure": str(each)}
            for each in self._outcomes
        ]
        return pd.DataFrame(rows).rename_axis("start").sort_values("cost", kind="stable")

    @functools.cached_property
    def doubts(self) -> list[str]:
        """The reasons to distrust the fit or its intervals, as sentences."""
        found = [] if self.converged else ["the search did not converge. Start again from these estimates"]
        if self._noise.unknown_scales and self._freedom < 1:
            found.append("there are no more measurements than unknowns, so the noise and the intervals are unknown")
        elif reasons := self.identifiability.reasons():
            found.append(
                "the data cannot determine " + "; nor ".join(f"{path}: {why}" for path, why in reasons.items())
            )
        if pressed := [label for label, each in zip(self._labels, self._at_bound, strict=True) if each]:
            found.append(f"the search ended at a bound of {listing(pressed)}, where the intervals are only a guide")
        return [*found, *self._misfits(), *self._rivals()]

    def to_frame(self) -> Any:
        """A pandas DataFrame with each unknown's guess, estimate, standard error, interval, unit and remark."""
        import pandas as pd

        return pd.DataFrame(self._columns()).set_index("parameter")

    def save(self, file: FilePath) -> None:
        """Write that table to .csv, .csv.gz, .xlsx or .parquet."""
        first = self._problem.experiments[0]
        about = provenance(first.runner.model, first.at(self._best.values), first.runner.engine.name)
        about |= {"confidence": self.confidence, "rmse": self.rmse, "doubts": self.doubts}
        write_table(file, self._columns(), None, about)

    def plot(self, *paths: str, file: FilePath | None = None) -> Any:
        """A matplotlib figure of the paths, or of all measured variables: the fit, and beside it the residuals."""
        measured = list(dict.fromkeys(series.path for _, series in self._problem.series))
        check_names(self._model, paths, measured, "the plot")
        shown = [each for each in measured if not paths or any(names_it(self._model, name, each) for name in paths)]
        fits, residuals = {}, self.residuals
        for experiment in self._problem.experiments:
            request = experiment.at(self._best.values)
            finer = np.linspace(request.start, request.times[-1], 400)
            request = request._replace(times=np.union1d(request.times, finer))
            run = experiment.runner.result(request, experiment.runner.engine.run(request))
            own = residuals[residuals["experiment"] == experiment.name]
            drawn = [path for path in shown if path in (request.outputs or ())]
            fits[experiment.name] = {path: Fit(run.time, run[path], own[own["of"] == path]) for path in drawn}
        units = {path: self._model.unit(path) for path in shown}
        return plot_fit(self._model.name, units, self._model.time_unit.text, fits, file)

    def __repr__(self) -> str:
        head = f"Calibration of {self._model.name} to {len(self._measured)} measurements"
        table = self.to_frame().to_string(float_format="{:.5g}".format, index_names=False)
        lines = [f"{head}, with {100 * self.confidence:g} % intervals", table]
        return "\n".join([*lines, *(f"Doubt: {each}" for each in self.doubts)])

    @functools.cached_property
    def _at_bound(self) -> Any:
        scaling = self._scaling
        here = scaling.inward(self._best.values)
        return np.minimum(here - scaling.inward(scaling.low), scaling.inward(scaling.high) - here) < _AT_BOUND

    def _freedoms(self) -> Array:
        """Each estimate's degrees of freedom, from those of the noise levels that it rests on (Satterthwaite)."""
        free, fractions = influences(self._best.jacobian, self._best.weights)
        members = self._noise.groups == np.arange(self._noise.unknown_scales)[:, None]
        doubt = (1 / np.maximum(members @ free, 0.5)) @ (members @ fractions) ** 2
        return np.asarray(1 / np.maximum(doubt, 1e-12))

    def _params(self, owner: str) -> dict[str, Any]:
        pairs = zip(self._problem.unknowns, self._best.values, strict=True)
        return {one.path: as_given(self._model, one.path, value) for one, value in pairs if one.owner in ("", owner)}

    def _parts(self) -> Iterator[tuple[str, Series, slice]]:
        """Each series, with its place among all measurements."""
        start = 0
        for name, series in self._problem.series:
            yield name, series, slice(start, start := start + len(series.values))

    def _misfits(self) -> Iterator[str]:
        """Doubts about the intervals, which assume that the residuals are independent noise of the stated size."""
        from scipy import special

        scaled, wandering = self._best.weights * self._residuals, []
        known = scaled[self._noise.groups < 0]
        freedom = len(known) * self._freedom / len(scaled)
        if freedom >= 1 and special.chdtrc(freedom, known @ known) < 1e-4:
            ratio = np.sqrt(known @ known / freedom)
            yield f"the residuals are {ratio:.3g} times the stated noise, so the intervals are too narrow"
        rtol = self._problem.experiments[0].request.rtol
        for _, series, rows in self._parts():
            ordered = scaled[rows][np.argsort(series.times, kind="stable")]
            is_exact = np.abs(self._residuals[rows]).max() <= 100 * rtol * np.abs(series.values).max()
            most = max(0.5, 3.5 / np.sqrt(len(ordered)))  # the correlation that chance could give
            if not is_exact and ordered[1:] @ ordered[:-1] > most * (ordered @ ordered):
                wandering.append(series.path)
        if wandering:
            yield (
                f"successive residuals of {listing(dict.fromkeys(wandering))} are correlated: the model misses "
                "something, or the data are smoothed. The intervals are too narrow"
            )

    def _rivals(self) -> Iterator[str]:
        low, high = np.transpose(list(self.intervals.values()))
        slack = 1e-3 * self._scaling.derivatives(self._best.values)
        for each in self._outcomes:
            if isinstance(each, Optimum) and each.cost < self._best.cost + _RIVAL:
                apart = np.flatnonzero((each.values < low - slack) | (each.values > high + slack))
                if apart.size:
                    there = listing(f"{self._labels[k]} = {each.values[k]:.5g}" for k in apart)
                    yield f"another optimum fits about as well, outside the intervals: {there}"
                    return

    def _columns(self) -> dict[str, Any]:
        unknowns, undetermined = self._problem.unknowns, self.undetermined
        ends: Array = np.transpose(list(self.intervals.values()))
        remarks = [
            ", ".join(["undetermined"] * (label in undetermined) + ["at a bound"] * bool(pressed))
            for label, pressed in zip(self._labels, self._at_bound, strict=True)
        ]
        return {
            "parameter": self._labels,
            "guess": self._scaling.guess,
            "estimate": self._best.values,
            "error": list(self.errors.values()),
            "low": ends[0],
            "high": ends[1],
            "unit": [self._model.unit(each.path) for each in unknowns],
            "remark": remarks,
        }
