"""Measures: one number of each run of an ensemble."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from plantwire.blocks.errors import InputError, listing, suggest
from plantwire.compose.dae.model import Array
from plantwire.engine import Ensemble
from plantwire.engine.ensembles.measuring import run_measured
from plantwire.engine.ensembles.running import run_many
from plantwire.engine.runner import Runner

Measure = str | Callable[[Any], float] | Mapping[str, Callable[[Any], float]] | None

NAMED = ("final", "mean", "min", "max", "integral")


class EnsembleRun(Mapping[str, Array]):
    """One run of an ensemble, as a measure sees it: `run.time`, and `run[path]`."""

    def __init__(self, ensemble: Ensemble, index: int) -> None:
        self.time, self._ensemble, self._index = ensemble.time, ensemble, index

    def __getitem__(self, path: str) -> Array:
        return np.asarray(self._ensemble[path][self._index])

    def __iter__(self) -> Iterator[str]:
        return iter(self._ensemble)

    def __len__(self) -> int:
        return len(self._ensemble)


def check_measure(measure: Measure) -> None:
    """Refuse an invalid `measure`, before any run is made."""
    functions = list(measure.values()) if isinstance(measure, Mapping) else [measure]
    is_valid = measure in NAMED if isinstance(measure, str) else functions and all(map(callable, functions))
    if measure is None or is_valid:
        return
    choice = f"{listing(map(repr, NAMED))}; or a function of a run, a dict of such, or None for each row"
    raise InputError(f"measure is one of {choice}. It is {measure!r}.{suggest(str(measure), NAMED)}")


def measured(runner: Runner, measure: Measure, **options: Any) -> tuple[Ensemble, dict[str, Array]]:
    """The runs, and for each label a row for each: one number, or with no measure all its values. A failed run has NaN.

    The options are those of `Simulator.run_many`.
    """
    if isinstance(measure, str) and measure != "final":
        ensemble, found = run_measured(runner, measure, **options)
        return ensemble, {path: values[:, None] for path, values in found.items()}
    ensemble = run_many(runner, **options)
    return ensemble, _of_rows(ensemble, measure)


def _of_rows(ensemble: Ensemble, measure: Measure) -> dict[str, Array]:
    if measure is None:
        return dict(ensemble)
    if isinstance(measure, str):
        return {path: rows[:, -1:] for path, rows in ensemble.items()}
    name = getattr(measure, "__name__", "")
    functions = measure if isinstance(measure, Mapping) else {name if name.isidentifier() else "measure": measure}
    values = {label: np.full((ensemble.runs, 1), np.nan) for label in functions}
    for index in np.flatnonzero(ensemble.ok).tolist():
        run = EnsembleRun(ensemble, index)
        for label, function in functions.items():
            value = function(run)
            if np.ndim(value) or np.asarray(value).dtype.kind not in "fiub":
                raise InputError(f"the measure {label!r} must give one number for a run, but gives {value!r}")
            values[label][index] = value
    return values
