"""The result of a local sensitivity study: derivatives by name, their scaled forms, a ranking, and identifiability."""

import copy
import functools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from plantwire.blocks.errors import InputError, listing, suggest
from plantwire.compose.dae.model import Array
from plantwire.engine import Result
from plantwire.engine.protocol import Request, Trace
from plantwire.engine.results import UnknownPath, provenance
from plantwire.engine.runner import Runner
from plantwire.files.saving import FilePath
from plantwire.files.writing import write_table
from plantwire.studies.parameters import deviation, place, sizes_of
from plantwire.studies.sensitivity.identifiability import Identifiability
from plantwire.views.figures import labelled
from plantwire.views.sensitivity import Ranked, plot_ranked

FORMS = {"raw": "dy/dp", "semi": "p dy/dp", "relative": "(p/y) dy/dp", "typical": "(p/rms y) dy/dp"}


class Sensitivities:
    """`result["tank.level", "valve.k"]` is a derivative over `time`, and `array` has them all as (time, of, wrt).

    `exact` is False where they are finite differences. `form` is "raw" unless they come from `scaled`.
    """

    form = "raw"

    def __init__(
        self,
        runner: Runner,
        request: Request,
        trace: Trace,
        wrt: tuple[str, ...],
        values: Array,
        array: Array,
        exact: bool,
    ) -> None:
        self.time: Array = request.times.copy()
        self.of, self.wrt, self.array, self.exact = request.outputs or (), wrt, array, exact
        self._model, self._engine, self._request, self._trace = runner.model, runner.engine.name, request, trace
        self._values, self._raw, self._run = values, array, runner.result(request, trace)

    @functools.cached_property
    def result(self) -> Result:
        """The run itself, with the variables `of`."""
        return self._run

    @property
    def params(self) -> dict[str, float]:
        """The value of each path of `wrt`, at which the derivatives hold."""
        return dict(zip(self.wrt, self._values.tolist(), strict=True))

    def __getitem__(self, pair: tuple[str, str]) -> Array:
        if not isinstance(pair, tuple) or len(pair) != 2:
            raise UnknownPath(f"give a variable and a parameter, as in [{self.of[0]!r}, {self.wrt[0]!r}]")
        return self.array[:, place(self._model, pair[0], self.of, "of"), place(self._model, pair[1], self.wrt, "wrt")]

    def __repr__(self) -> str:
        how = FORMS[self.form] + ("" if self.exact else ", by finite differences")
        return (
            f"<Sensitivities {how} in {self._model.name}: of {listing(self.of, 3)}, "
            f"to {listing(self.wrt, 3)}, {len(self.time)} rows>"
        )

    def scaled(self, form: str = "relative") -> "Sensitivities":
        """The same in another form. "semi" is p dy/dp, in y's unit. "relative" divides that by y, and is NaN where y
        is zero. "typical" divides it by y's root mean square over the rows. "raw" is dy/dp.
        """
        check_form(form)
        other = copy.copy(self)
        other.form, other.array = form, self._raw
        if form != "raw":
            rows = self._trace.rows
            divisor = {"semi": np.ones(1), "relative": np.where(rows == 0, np.nan, rows), "typical": self._typical}
            other.array = self._raw * np.where(np.isinf(self._values), 0, self._values) / divisor[form][..., None]
        return other

    def ranking(self, *paths: str, spread: Mapping[str, float | str] | None = None) -> Any:
        """A DataFrame of the parameters, by falling effect on the paths or on all variables `of`.

        An effect is the change of a variable, as a fraction of its root mean square, for a change of a parameter by its
        `spread`. By default that is its own size, or its nominal value if it is zero. The columns are the `rms`,
        `mean`, `min` and `max` of that over variables and rows (Brun, Reichert and Künsch, "Practical identifiability
        analysis of large environmental simulation models", 2001).
        """
        import pandas as pd

        sizes = sizes_of(self._model, self.wrt, self._values)
        for path, given in (spread or {}).items():
            sizes[place(self._model, path, self.wrt, "wrt")] = deviation(self._model, path, given, "the spread")
        effects = (self._raw * sizes / self._typical[:, None])[:, self._places(paths)].reshape(-1, len(self.wrt))
        frame = pd.DataFrame(effects, columns=pd.Index(self.wrt, name="parameter"))
        columns = {"value": self._values, "rms": (frame**2).mean() ** 0.5, "mean": frame.mean()}
        ranked = pd.DataFrame(columns | {"min": frame.min(), "max": frame.max()})
        return ranked.sort_values("rms", ascending=False, kind="stable")

    def identifiability(self, noise: Mapping[str, float | str] | float = 0.05) -> Identifiability:
        """How well measurements at these rows would determine the parameters.

        `noise` has the standard deviation of each measured variable. One number means that all variables `of` are
        measured, each to that fraction of its root mean square.
        """
        if isinstance(noise, Mapping) and noise:
            places = self._places(noise)
            deviations = np.array([deviation(self._model, path, each, "the noise") for path, each in noise.items()])
        elif isinstance(noise, int | float | np.floating) and 0 < noise < np.inf:
            places, deviations = self._places(()), noise * self._typical
        else:
            raise InputError(f"noise is a fraction above 0, or a dict of standard deviations, not {noise!r}")
        weighted = (self._raw[:, places] / deviations[:, None])[np.isfinite(self._trace.rows[:, places])]
        return Identifiability(self.wrt, self._values, sizes_of(self._model, self.wrt, self._values), weighted)

    def to_frame(self, *paths: str) -> Any:
        """A pandas DataFrame indexed by time, with a column (of, wrt) for the paths or for all variables `of`."""
        import pandas as pd

        places = self._places(paths)
        columns = pd.MultiIndex.from_product([[self.of[k] for k in places], self.wrt], names=["of", "wrt"])
        rows = self.array[:, places].reshape(len(self.time), -1)
        return pd.DataFrame(rows, index=pd.Index(self.time, name="time"), columns=columns)

    def save(self, file: FilePath, *paths: str) -> None:
        """Write the columns `d(of)/d(wrt)` to .csv, .csv.gz, .xlsx or .parquet. A scaled one has its form before it."""
        prefix = "" if self.form == "raw" else f"{self.form} "
        columns = {
            f"{prefix}d({self.of[i]})/d({path})": self.array[:, i, j]
            for i in self._places(paths)
            for j, path in enumerate(self.wrt)
        }
        about = provenance(self._model, self._request, self._engine) | {"form": FORMS[self.form], "exact": self.exact}
        write_table(file, {"time": self.time, **columns}, {"time": self._model.time_unit.text}, about)

    def plot(self, *paths: str, file: FilePath | None = None) -> Any:
        """A matplotlib figure with a panel for each path, and a line for each of its most influential parameters.

        Raw derivatives have different units, so they are drawn as p dy/dp.
        """
        model, shown = self._model, self.scaled("semi") if self.form == "raw" else self
        chosen = [self.of[k] for k in self._places(paths)]
        names = list(shown.ranking(*chosen).index)
        titles = {path: labelled(path, model.unit(path) if shown.form == "semi" else "") for path in chosen}
        panels = [Ranked(titles[path], [shown[path, name] for name in names]) for path in chosen]
        return plot_ranked(f"{model.name}: {FORMS[shown.form]}", self.time, model.time_unit.text, names, panels, file)

    @functools.cached_property
    def _typical(self) -> Array:
        """Each variable's root mean square over the rows in which it is defined; its nominal value if that is zero."""
        rows = self._trace.rows
        defined = np.isfinite(rows)
        squares = np.where(defined, rows, 0) ** 2
        return sizes_of(self._model, self.of, np.sqrt(squares.sum(axis=0) / np.maximum(defined.sum(axis=0), 1)))

    def _places(self, paths: Iterable[str]) -> list[int]:
        return [place(self._model, path, self.of, "of") for path in paths] or list(range(len(self.of)))


def check_form(form: str) -> None:
    """Refuse an unknown form of sensitivity."""
    if form not in FORMS:
        raise InputError(f"form is one of {listing(map(repr, FORMS))}, not {form!r}.{suggest(str(form), FORMS)}")
