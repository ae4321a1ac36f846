"""The result of an ensemble: an array of runs by times for each output, and the reason for each failed run."""

import functools
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from plantwire.blocks.errors import InputError, suggest
from plantwire.blocks.units import show
from plantwire.blocks.variables import Role
from plantwire.compose import Model
from plantwire.compose.dae.model import Array
from plantwire.engine.diagnostics.failures import explain
from plantwire.engine.ensembles.bands import main_outputs, refined
from plantwire.engine.ensembles.plan import Outcomes, Plan, refusal
from plantwire.engine.protocol import Engine, Request
from plantwire.engine.requests import output_paths
from plantwire.engine.results import UnknownPath, provenance
from plantwire.engine.runner import Runner
from plantwire.files.saving import FilePath
from plantwire.files.writing import write_table
from plantwire.views.curves import LEVELS, Bands
from plantwire.views.runs import plot_bands


class Failures(Mapping[int, str]):
    """The reason for each failed run. It is worked out when asked for, by making that run once more on its own."""

    def __init__(
        self, runner: Runner, plan: Plan, outcomes: Outcomes, refused: Mapping[int, tuple[str, float]]
    ) -> None:
        self._runner, self._plan, self._refused = runner, plan, refused
        self._outcomes = dict(sorted(outcomes.items()))
        self._reasons: dict[int, str] = {}

    def __getitem__(self, run: int) -> str:
        if run not in self._reasons:
            self._reasons[run] = self._reason(run)
        return self._reasons[run]

    def __contains__(self, run: object) -> bool:
        return run in self._outcomes

    def __iter__(self) -> Iterator[int]:
        return iter(self._outcomes)

    def __len__(self) -> int:
        return len(self._outcomes)

    def __repr__(self) -> str:
        return repr(dict(self)) if len(self) <= 5 else f"<the reasons of {len(self)} failed runs>"

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)

    def _reason(self, run: int) -> str:
        model, outcome = self._runner.model, self._outcomes[run]
        if run in self._refused:
            return refusal(model, *self._refused[run])
        request = self._plan.single(run)
        if failure := self._runner.engine.run(request).failure:
            return explain(model, request.p, failure)
        what = outcome.status.name.lower().replace("_", " ")
        when = show(outcome.time, model.time_unit)
        return f"{model.name} failed at t = {when}: {what}. The same run gets through on its own, so it is marginal"


class Ensemble(Mapping[str, Array]):
    """`ensemble["tank.level"]` has a row for each run and a column for each entry of `time`.

    `params` has the values that differ between the runs. `ok` marks the runs that reached their end, and `failures`
    has the reason for each of the others, whose rows are NaN from the failure on.
    """

    _source: tuple[Engine, Plan] | None = None  # the engine and the plan with which the runs can be repeated

    def __init__(
        self,
        model: Model,
        request: Request,
        engine: str,
        params: Mapping[str, Array],
        rows: Array,
        failures: Mapping[int, str],
    ) -> None:
        self.time: Array = request.times.copy()
        self.engine, self.params, self.failures = engine, dict(params), failures
        self.runs = int(rows.shape[1])
        self._model, self._request = model, request
        self._rows: dict[str, Array] = dict(zip(request.outputs or (), rows, strict=True))

    @functools.cached_property
    def ok(self) -> NDArray[np.bool_]:
        """For each run, whether it reached its end."""
        reached = np.ones(self.runs, bool)
        reached[list(self.failures)] = False
        return reached

    @functools.cached_property
    def units(self) -> dict[str, str]:
        """The unit of `time`, of each output and of each varied parameter; empty where there is none."""
        return {"time": self._model.time_unit.text} | {path: self._model.unit(path) for path in [*self, *self.params]}

    def __getitem__(self, path: str) -> Array:
        if path in self._rows:
            return self._rows[path]
        if path == "time" and path not in self._model.entries:
            return self.time
        return np.stack([self._rows[each] for each in self._expanded([path])], axis=-1)

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def __repr__(self) -> str:
        runs = f"{self.runs} runs" + (f" ({len(self.failures)} failed)" if self.failures else "")
        return f"<Ensemble of {self._model.name}: {runs}, {len(self.time)} rows, {len(self)} variables>"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_source": None}

    def quantiles(self, path: str, levels: ArrayLike = (0.05, 0.5, 0.95)) -> Array:
        """A row over time for each level from 0 to 1, taken over the runs that reached their end."""
        fractions = np.asarray(levels)
        if fractions.dtype.kind not in "iuf" or not ((fractions >= 0) & (fractions <= 1)).all():
            raise InputError(f"the levels of quantiles lie between 0 and 1, but are {levels!r}")
        if not self.ok.any():
            raise InputError(f"no run reached its end, so there are no quantiles. Run 0: {self.failures[0]}")
        return np.asarray(np.quantile(self[path][self.ok], fractions, axis=0, overwrite_input=True))

    def to_frame(self, *paths: str) -> Any:
        """A pandas DataFrame indexed by run and time, with the paths or every output, and the varied parameters.

        A varied start value is headed `start(path)`. The column `failure` has a failed run's reason in its last row.
        """
        import pandas as pd

        columns, units = self._table(paths)
        frame = pd.DataFrame(columns).set_index(["run", "time"])
        frame.attrs["units"] = units
        return frame

    def save(self, file: FilePath, *paths: str) -> None:
        """Write the table of `to_frame` to .csv, .csv.gz, .xlsx or .parquet."""
        about = provenance(self._model, self._request, self.engine)
        varied = {self._model.parameters[self._model.settable[path]].path for path in self.params}
        about["params"] = {path: value for path, value in about["params"].items() if path not in varied}
        write_table(file, *self._table(paths), about)

    def plot(self, *paths: str, file: FilePath | None = None) -> Any:
        """A matplotlib figure with the median and the 50 % and 90 % bands of the paths, or of the main outputs."""
        model, failed, bands = self._model, len(self.failures), []
        for path in self._expanded(paths) or main_outputs(model, self._rows):
            rows = Bands(path, model.unit(path), self.time, self.quantiles(path, LEVELS))
            bands.append(refined(rows, self[path], self.ok, self._source))
        title = f"{model.name}: {self.runs - failed:,} runs" + (f", without {failed:,} that failed" if failed else "")
        return plot_bands(title, bands, model.time_unit.text, file)

    def _keep_only(self, paths: Iterable[str]) -> None:
        self._rows = {path: self._rows[path] for path in paths}

    def _expanded(self, paths: Iterable[str]) -> tuple[str, ...]:
        found: list[str] = []
        for path in paths:
            try:
                inside = [each for each in output_paths(self._model, [path]) if each in self._rows]
            except InputError as error:
                raise UnknownPath(str(error)) from None
            if not inside:
                raise UnknownPath(f"{path!r} was not among the outputs of these runs.{suggest(path, self._rows)}")
            found += inside
        return tuple(dict.fromkeys(found))

    def _table(self, paths: Iterable[str]) -> tuple[dict[str, Any], dict[str, str]]:
        count, outputs = len(self.time), self._expanded(paths) or tuple(self)
        columns: dict[str, Any] = {"run": np.repeat(np.arange(self.runs), count), "time": np.tile(self.time, self.runs)}
        columns |= {path: self._rows[path].ravel() for path in outputs}
        units = {path: self.units[path] for path in ("time", *outputs)}
        for path, values in self.params.items():
            is_start = self._model.entry(path).variable.role not in (Role.PARAMETER, Role.INPUT)
            heading = f"start({path})" if is_start else path
            columns[heading], units[heading] = np.repeat(values, count), self.units[path]
        if self.failures:
            columns["failure"] = np.full(self.runs * count, "", object)
            for run, reason in self.failures.items():
                columns["failure"][(run + 1) * count - 1] = reason
        return columns, {name: unit for name, unit in units.items() if unit}
