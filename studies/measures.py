"""Measures: one number of each run of an ensemble."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from plantwire.blocks.errors import InputError, listing, suggest
from plantwire.compose.model import Array
from plantwire.engine import Ensemble

Measure = str | Callable[[Any], float] | Mapping[str, Callable[[Any], float]] | None


def _integral(time: Array, rows: Array) -> Array:
    return np.asarray((rows[:, 1:] + rows[:, :-1]) @ np.diff(time) / 2)


NAMED: dict[str, Callable[[Array, Array], Array]] = {
    "final": lambda time, rows: rows[:, -1],
    "mean": lambda time, rows: _integral(time, rows) / np.ptp(time) if np.ptp(time) else rows[:, -1],
    "min": lambda time, rows: rows.min(axis=1),
    "max": lambda time, rows: rows.max(axis=1),
    "integral": _integral,
}


class Run(Mapping[str, Array]):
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
    """Refuse what is no measure, before any run is made."""
    functions = list(measure.values()) if isinstance(measure, Mapping) else [measure]
    if measure is None or (
        measure in NAMED if isinstance(measure, str) else functions and all(map(callable, functions))
    ):
        return
    choice = f"{listing(map(repr, NAMED))}; or a function of a run, a dict of such, or None for each row"
    raise InputError(f"measure is one of {choice}. It is {measure!r}.{suggest(str(measure), NAMED)}")


def measured(ensemble: Ensemble, measure: Measure) -> dict[str, Array]:
    """For each label, a row for each run: one number, or with no measure all its values. A failed run has NaN."""
    if measure is None:
        return dict(ensemble)
    if isinstance(measure, str):
        return {path: NAMED[measure](ensemble.time, rows)[:, None] for path, rows in ensemble.items()}
    name = getattr(measure, "__name__", "")
    functions = measure if isinstance(measure, Mapping) else {name if name.isidentifier() else "measure": measure}
    values = {label: np.full((ensemble.runs, 1), np.nan) for label in functions}
    for index in np.flatnonzero(ensemble.ok).tolist():
        run = Run(ensemble, index)
        for label, function in functions.items():
            value = function(run)
            if np.ndim(value) or np.asarray(value).dtype.kind not in "fiub":
                raise InputError(f"the measure {label!r} must give one number for a run, but gives {value!r}")
            values[label][index] = value
    return values
