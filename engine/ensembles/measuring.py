"""Runs that also keep a measure of each output, such as its integral, so that an ensemble finds it on any workers."""

import functools
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from plantwire.compose import Model
from plantwire.compose.dae.model import Array
from plantwire.engine.ensembles.results import Ensemble
from plantwire.engine.ensembles.running import run_many
from plantwire.engine.protocol import Engine, Progress, Request, Stepper, Trace
from plantwire.engine.repeats.course import courses
from plantwire.engine.repeats.quadrature import integral_paths, integrals, resolving, scales_of, with_integrals
from plantwire.engine.runner import Runner

_EXTREMES = ("min", "max")


def run_measured(runner: Runner, measure: str, **options: Any) -> tuple[Ensemble, dict[str, Array]]:
    """The ensemble of `run_many`, and the "mean", "integral", "min" or "max" of each output in each run.

    They reach from the first row to the last, and do not depend on the rows between. A failed run has NaN.
    """
    ensemble = run_many(_Planner(runner, measure), **options)  # type: ignore[arg-type]
    columns, time = dict(ensemble), ensemble.time
    kept = measure if measure in _EXTREMES else "integral"
    paths = [path for path in columns if f"{kept}({path})" in columns]
    ensemble._keep_only(paths)
    if measure in _EXTREMES:
        return ensemble, {path: columns[f"{measure}({path})"][:, -1] for path in paths}
    span = time[-1] - time[0]
    if measure == "mean" and not span:
        return ensemble, {path: columns[path][:, -1] for path in paths}
    return ensemble, {path: integrals(columns, path, time) / (span if measure == "mean" else 1) for path in paths}


class _Planner:
    """Stands in for a runner during planning, because the outputs to be measured are known only then."""

    def __init__(self, runner: Runner, measure: str) -> None:
        self.model, self._runner, self._measure = runner.model, runner, measure

    def prepare(self, **options: Any) -> tuple[Runner, Request]:
        runner, request = self._runner.prepare(**options)
        paths = request.outputs or ()
        columns = dict(zip(paths, runner.engine.run(request).rows.T, strict=True))
        scales = scales_of(runner.model, columns, request.times[-1])
        measuring = _Measuring(runner.model, engine=runner.engine.name, measure=self._measure, scales=scales)
        return measuring, request._replace(outputs=(*paths, *measuring.added))


class _Measuring(Runner):
    """A runner whose model has the further outputs `added`."""

    def __init__(self, model: Model, *, engine: str, measure: str, scales: Mapping[str, float]) -> None:
        self._recipe = functools.partial(_Measuring, engine=engine, measure=measure, scales=scales), (model,)
        if measure in _EXTREMES:
            model = resolving(model, scales)
            names = {f"{measure}({path})": model.entry(path) for path in scales}
            super().__init__(replace(model, entries=ChainMap(names, model.entries)), engine=engine)  # type: ignore[arg-type]
            self.engine, self.added = _ExtremeEngine(self.engine, measure), tuple(names)
        else:
            super().__init__(with_integrals(model, scales), engine=engine)
            self.added = integral_paths(self.model, scales)

    def __reduce__(self) -> tuple[Any, ...]:
        return self._recipe


class _ExtremeEngine(Engine):
    """An engine in whose last row the outputs `min(path)` or `max(path)` are the extremes of the whole run."""

    def __init__(self, engine: Engine, measure: str) -> None:
        self.name, self._engine, self._measure = engine.name, engine, measure
        self.why_no_sensitivities = "an extreme has no derivative"

    def run(self, request: Request, progress: Progress | None = None) -> Trace:
        trace, outputs = self._engine.run(request, progress), request.outputs or ()
        columns = [k for k, path in enumerate(outputs) if path.startswith(f"{self._measure}(")]
        if columns and not trace.failure and request.times[0] < request.times[-1]:
            found = courses(self._engine, request._replace(outputs=tuple(outputs[k] for k in columns)), trace, 10**5)
            end = _EXTREMES.index(self._measure)
            trace.rows[-1, columns] = [each.extremes[end] for each in found] if found else np.nan
        return trace

    def stepper(self, request: Request) -> Stepper:
        return self._engine.stepper(request)
