"""A calibration in numbers: the unknowns, the experiments' runs, and the model's values at the measurements."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from plantwire.blocks.errors import InputError, PlantwireError, listing, suggest
from plantwire.compose import Model
from plantwire.compose.dae.model import Array
from plantwire.engine.ensembles.plan import variable_of
from plantwire.engine.protocol import Progress, Request
from plantwire.engine.requests import as_given
from plantwire.engine.runner import Runner
from plantwire.studies.calibration.measurements import Measurements, Series
from plantwire.studies.parameters import interval, number
from plantwire.studies.sensitivity.local import (
    Directions,
    check_not_driven,
    detached,
    differentiate,
    directions,
    values_of,
)

_FAINT, _TELLING = 1e-4, 0.1
"""A step of an unknown's size that changes the model by less than `_FAINT` of the measured values is too small.

The size is then raised until the change is `_TELLING` of them.
"""


class Unknown(NamedTuple):
    """A number to be fitted. `owner` is the name of the experiment that it belongs to; empty where all share it."""

    path: str
    owner: str
    guess: float
    low: float
    high: float
    log: bool
    size: float

    @property
    def label(self) -> str:
        return f"{self.owner}: {self.path}" if self.owner else self.path


class Experiment(NamedTuple):
    """One experiment's run. `unknowns` indexes what it varies; `rows` and `outputs` locate its measurements."""

    name: str
    runner: Runner
    request: Request
    directions: Directions
    unknowns: list[int]
    rows: NDArray[np.intp]
    outputs: NDArray[np.intp]

    def at(self, values: Array) -> Request:
        """The request for some values of all unknowns."""
        return self.request.with_p(self.directions.rows, values[self.unknowns])


class Wishes(NamedTuple):
    """The user's settings for the unknowns. `shared` are the paths that all experiments have in common."""

    shared: tuple[str, ...]
    guess: Mapping[str, Any]
    bounds: Mapping[str, Any]
    log: set[str]


class Problem:
    """A calibration problem. Experiments are added one by one, and their measurements form one vector."""

    def __init__(self, runner: Runner, wishes: Wishes, options: Mapping[str, Any]) -> None:
        self.runner, self._wishes, self._options = runner, wishes, options
        self.unknowns: list[Unknown] = []
        self.experiments: list[Experiment] = []
        self.series: list[tuple[str, Series]] = []

    def add(self, given: Measurements, own: Sequence[str], series: Sequence[Series], inputs: Any) -> None:
        """Add an experiment. The paths `own` are fitted for it alone."""
        paths = [*self._wishes.shared, *own]
        times = np.unique(np.concatenate([each.times for each in series]))
        runner, request = self._request(given, paths, times, [each.path for each in series], inputs)
        found = directions(runner.model, paths)
        if found.derived:
            runner, request = detached(runner, request, found.derived)
            found = directions(runner.model, paths)
        check_not_driven(found, request)
        if len(set(found.rows)) < len(paths):
            twice = [path for path, row in zip(paths, found.rows, strict=True) if found.rows.count(row) > 1]
            raise InputError(f"{listing(twice)} are one and the same. Fit it under one name")
        places = []
        for path, value in zip(paths, values_of(runner, request, paths).tolist(), strict=True):
            key = (path, given.name if path in own else "")
            if key not in (keys := [each[:2] for each in self.unknowns]):
                self.unknowns.append(self._unknown(runner.model, *key, value))
            places.append([*keys, key].index(key))
        rows = np.concatenate([np.searchsorted(times, each.times) for each in series])
        columns = [np.full(len(each.times), (request.outputs or ()).index(each.path)) for each in series]
        self.experiments.append(Experiment(given.name, runner, request, found, places, rows, np.concatenate(columns)))
        self.series += [(given.name, each) for each in series]

    def widen(self) -> None:
        """Enlarge the scale of an unknown whose guess is nearly zero. Steps of that size would end a search at once."""
        model = self.experiments[0].runner.model
        most = [min(variable_of(model, each.path).nominal, each.high - each.low) for each in self.unknowns]
        small = [k for k, each in enumerate(self.unknowns) if not each.log and each.size < 0.01 * most[k]]
        if not small:
            return
        with contextlib.suppress(PlantwireError):
            _, jacobian = self.evaluate(np.array([each.guess for each in self.unknowns]))
            sizes = [np.full(len(each.values), np.abs(each.values).max() or 1) for _, each in self.series]
            effects = np.fmax.reduce(np.abs(jacobian) / np.concatenate(sizes)[:, None], axis=0).tolist()
            for k in small:
                if 0 < effects[k] * self.unknowns[k].size < _FAINT:
                    self.unknowns[k] = self.unknowns[k]._replace(size=min(_TELLING / effects[k], most[k]))

    def evaluate(self, values: Array, progress: Progress | None = None) -> tuple[Array, Array]:
        """The model's value at each measurement, and the Jacobian by the unknowns. A failed run raises its error."""
        found, jacobian = [], []
        for each in self.experiments:
            trace, derivatives = differentiate(each.runner, each.at(values), each.directions, progress)
            found.append(trace.rows[each.rows, each.outputs])
            jacobian.append(np.zeros((len(each.rows), len(values))))
            jacobian[-1][:, each.unknowns] = derivatives[each.rows, each.outputs]
        return np.concatenate(found), np.vstack(jacobian)

    def _request(
        self, given: Measurements, paths: list[str], times: Array, outputs: list[str], inputs: Any
    ) -> tuple[Runner, Request]:
        """The experiment's run at the guesses, under the names that the data have."""
        model, options, (shared, guess, bounds, _) = self.runner.model, dict(self._options), self._wishes
        taken = {model.settable.get(path, path) for path in shared}
        for path in given.params:
            if model.settable.get(path, path) in taken:
                raise InputError(
                    f"{path} is fitted for all experiments, and {given.name} sets it. Put it in that experiment's wrt"
                )
        params = {**options.pop("params"), **{path: guess[path] for path in paths if path in guess}}
        params |= given.params
        for path in paths:
            if path not in params and path in model.settable:
                value = model.defaults[model.settable[path]]
                if path in bounds and not (ends := interval(model, path, bounds[path]))[0] <= value <= ends[1]:
                    params[path] = as_given(model, path, _inside(path, *ends))
        stamps = times if model.system.takes_bare_times else [f"{each!r} {model.time_unit}" for each in times.tolist()]
        if given.hold is not None:
            options["hold"] = given.hold
        options |= {"times": stamps, "params": params, "inputs": inputs, "outputs": outputs}
        return self.runner.prepare(**options, free_starts=paths)

    def _unknown(self, model: Model, path: str, owner: str, guess: float) -> Unknown:
        variable, log = variable_of(model, path), path in self._wishes.log
        low, high = interval(model, path, self._wishes.bounds.get(path, (None, None)))
        if not (low <= guess <= high and np.isfinite(guess)):
            raise InputError(f"the guess for {path} is {guess:g}, which is not within its bounds ({low:g}, {high:g})")
        if log and guess <= 0:
            raise InputError(f"{path} is fitted on a logarithmic scale, so its guess must be above 0, not {guess:g}")
        size = abs(guess) or min(variable.nominal, high - low)
        return Unknown(path, owner, guess, max(low, 0.0) if log else low, high, log, size)


def check_mentioned(model: Model, wishes: Wishes, fitted: Sequence[str]) -> None:
    """Refuse a guess or bounds for something that is not fitted, or that is no number."""
    for name, given in (("guess", wishes.guess), ("bounds", wishes.bounds)):
        for path in given:
            if path not in fitted:
                raise InputError(f"{name} names {path!r}, which is not fitted.{suggest(str(path), fitted)}")
    for path, value in wishes.guess.items():
        number(model, path, value, "the guess")


def _inside(path: str, low: float, high: float) -> float:
    """A guess for a parameter whose own value is missing, or outside its bounds."""
    if not np.isfinite([low, high]).all():
        raise InputError(f"{path} has no value within its bounds. Give it a guess")
    return float(np.sqrt(low * high)) if low > 0 else (low + high) / 2
