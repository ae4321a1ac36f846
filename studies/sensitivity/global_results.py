"""The result of a global sensitivity study."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from plantwire.blocks.errors import InputError, listing
from plantwire.compose.dae.model import Array
from plantwire.engine import Ensemble
from plantwire.engine.results import UnknownPath, model_of
from plantwire.files.saving import FilePath
from plantwire.files.writing import write_table
from plantwire.studies.parameters import place
from plantwire.views.figures import labelled
from plantwire.views.sensitivity import Ranked, plot_indices, plot_ranked


class GlobalSensitivities:
    """`result["tank.level", "valve.k"]` is a dict of indices: numbers, or with no measure arrays over `time`.

    Sobol's are S1 and ST, and Morris's mu, mu_star and sigma. A name with `_conf` is the half-width of that index's
    interval at the level `confidence`. `measure` is the name of a built-in one, and `ensemble` has the runs.
    """

    def __init__(
        self,
        method: str,
        ensemble: Ensemble,
        of: Sequence[str],
        measure: str,
        over_time: bool,
        indices: Mapping[str, Array],
        confidence: float,
    ) -> None:
        self.method, self.ensemble, self.confidence = method, ensemble, confidence
        self.of, self.wrt = tuple(of), tuple(ensemble.params)
        self.time: Array | None = ensemble.time if over_time else None
        self.measure, self._model = measure, model_of(ensemble)
        self._indices = {name: array for name, array in indices.items() if array.ndim == 3}
        self._pairs = {name: array for name, array in indices.items() if array.ndim == 4}

    def __getitem__(self, pair: tuple[str, str]) -> dict[str, Any]:
        if not isinstance(pair, tuple) or len(pair) != 2:
            raise UnknownPath(f"give a variable and a parameter, as in [{self.of[0]!r}, {self.wrt[0]!r}]")
        i, j = place(self._model, pair[0], self.of, "of"), place(self._model, pair[1], self.wrt, "bounds")
        return {name: self._shown(array[i, :, j]) for name, array in self._indices.items()}

    def __repr__(self) -> str:
        what = f"{self.measure} {listing(self.of, 3)}".strip() + (" over time" if self.time is not None else "")
        return f"<{self.method} indices of {what}, to {listing(self.wrt, 3)}, from {self.ensemble.runs} runs>"

    def interaction(self, of: str, first: str, second: str) -> dict[str, Any]:
        """S2, the fraction of the variance that two parameters cause only together, and its `S2_conf`."""
        if not self._pairs:
            raise InputError("interactions need sobol_indices with second_order=True")
        j, k = sorted(place(self._model, path, self.wrt, "bounds") for path in (first, second))
        if j == k:
            raise InputError(f"an interaction is between two parameters, but both are {first}")
        i = place(self._model, of, self.of, "of")
        return {name: self._shown(array[i, :, j, k]) for name, array in self._pairs.items()}

    def ranking(self, path: str | None = None) -> Any:
        """A DataFrame of the parameters by falling ST or mu_star (its mean over time), for a path or the first."""
        import pandas as pd

        i = place(self._model, path, self.of, "of") if path else 0
        columns = {name: pd.DataFrame(array[i], columns=self.wrt).mean() for name, array in self._indices.items()}
        frame = pd.DataFrame(columns).rename_axis("parameter")
        return frame.sort_values("ST" if "ST" in frame else "mu_star", ascending=False, kind="stable")

    def to_frame(self, *paths: str) -> Any:
        """A pandas DataFrame with a column for each index, and a row for each variable, (time) and parameter."""
        import pandas as pd

        columns = self._columns(paths)
        return pd.DataFrame(columns).set_index([name for name in columns if name not in self._indices])

    def save(self, file: FilePath, *paths: str) -> None:
        """Write that table to .csv, .csv.gz, .xlsx or .parquet."""
        about = {"plant": self._model.name, "method": self.method, "measure": self.measure}
        about |= {"runs": str(self.ensemble.runs), "confidence": str(self.confidence)}
        write_table(file, self._columns(paths), {"time": self.ensemble.units["time"]}, about)

    def plot(self, *paths: str, file: FilePath | None = None) -> Any:
        """A matplotlib figure: the indices as bars with their intervals, or ST or mu_star over time."""
        is_sobol, chosen = self.method == "Sobol", [self.of[i] for i in self._places(paths)]
        title = f"{self._model.name}: {self.method} indices from {self.ensemble.runs:,} runs"
        units = {} if is_sobol or self.measure == "integral" else self.ensemble.units
        tables = [(labelled(f"{self.measure} {of}".strip(), units.get(of, "")), self.ranking(of)) for of in chosen]
        legend = {"ST": "total (ST)", "S1": "alone (S1)"} if is_sobol else {"mu_star": "mu_star", "sigma": "sigma"}
        if self.time is None:
            return plot_indices(title, tables, legend, file)
        index, panels = next(iter(legend)), []
        fractions = [(table[index] / table[index].max()).fillna(0) for _, table in tables]
        names = sorted(self.wrt, key=lambda name: -sum(each[name] for each in fractions))
        for of, (heading, _) in zip(chosen, tables, strict=True):
            curves, widths = ([self[of, name][key] for name in names] for key in (index, f"{index}_conf"))
            panels.append(Ranked(heading, curves, widths, index))
        return plot_ranked(title, self.time, self._model.time_unit.text, names, panels, file)

    def _shown(self, values: Array) -> Any:
        return float(values[0]) if self.time is None else values

    def _places(self, paths: Iterable[str]) -> list[int]:
        return [place(self._model, path, self.of, "of") for path in paths] or list(range(len(self.of)))

    def _columns(self, paths: Iterable[str]) -> dict[str, Any]:
        places = self._places(paths)
        time = np.zeros(1) if self.time is None else self.time
        i, row, j = (each.ravel() for each in np.indices((len(places), len(time), len(self.wrt))))
        columns = {"of": np.array(self.of)[places][i], "time": time[row], "wrt": np.array(self.wrt)[j]}
        if self.time is None:
            del columns["time"]
        return columns | {name: array[places].ravel() for name, array in self._indices.items()}
