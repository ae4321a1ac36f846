"""A steady state, and a list of them."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, overload

import numpy as np

from plantwire.blocks import InputError, PlantwireError
from plantwire.blocks.errors import listing
from plantwire.blocks.variables import Role
from plantwire.compose.dae.layout import Vec
from plantwire.compose.dae.model import Array
from plantwire.compose.numerics.roots import is_on_a_fold
from plantwire.engine.requests import variable_paths
from plantwire.engine.results import UnknownPath
from plantwire.files.saving import FilePath
from plantwire.files.writing import write_table
from plantwire.studies.steady.operating_point import OperatingPoint
from plantwire.studies.steady.populations import populations
from plantwire.studies.steady.problem import SteadyProblem
from plantwire.studies.steady.stability import Modes, Spectrum, Undecided, modes
from plantwire.views.steady import Point, plot_points


class SteadyStateError(PlantwireError, RuntimeError):
    """No steady state was found, or the plant has none."""


class SteadyState(Mapping[str, float]):
    """A steady state. `point["reactor.S1"]` is the value of any variable or parameter there."""

    def __init__(self, problem: SteadyProblem, y: Array) -> None:
        self._problem, self._y, self._plant = problem, y, problem.plant
        self._point = problem.point(y)
        self._doubt = ""

    @functools.cached_property
    def states(self) -> dict[str, float]:
        """The value of each state."""
        return {self._plant.name(row): float(self._point[row]) for row in self._plant.rows[Vec.X]}

    @functools.cached_property
    def params(self) -> dict[str, Any]:
        """The params that start a run at this steady state: `simulator.run(params=point.params)`."""
        plant, problem = self._plant, self._problem
        model = plant.model
        given_roles = (Role.PARAMETER, Role.INPUT)
        started = [plant.name(row) for row in plant.rows[Vec.P] if plant.variables[row].role not in given_roles]
        covered = {plant.place(path) for path in started}
        rows = [row for key in (Vec.X, Vec.D) for row in plant.rows[key] if not {(row, 1), (row, -1)} & covered]
        rows += [*problem.free, *([] if problem.wrt is None else [problem.wrt])]
        paths = started + [path for row in rows if not (path := plant.name(row)).endswith(")")]
        taken = {model.entry(path)[1:3] for path in paths}
        given = {
            path: value
            for path, value in plant.params.items()
            if not any(model.entry(each)[1:3] in taken for each in self._inside(path))
        }
        return given | dict(zip(paths, plant.values(paths, self._point[None])[0].tolist(), strict=True))

    def _inside(self, path: str) -> list[str]:
        entries = self._plant.model.entries
        return [path] if path in entries else [each for each in entries if each.startswith(f"{path}.")]

    @functools.cached_property
    def _modes(self) -> Modes | None:
        try:
            return modes(self._problem, self._y)
        except Undecided as reason:
            self._doubt = str(reason)
            return None

    @property
    def eigenvalues(self) -> Spectrum:
        """By rising real part, per unit of time. For a sampled loop they are log(multiplier) / period."""
        if self._modes is None:
            raise SteadyStateError(f"{self._plant.model.name}: the eigenvalues are unknown, since {self._doubt}")
        return self._modes.values

    @functools.cached_property
    def stability(self) -> str:
        """One of "stable", "unstable", "marginal" and "unknown". Disturbances are taken to keep conserved totals."""
        found = "unknown" if self._judged is None else self._judged.stability
        # At a fold one eigenvalue is zero, and rounding can give it either sign.
        return "marginal" if found == "stable" and is_on_a_fold(self._problem, self._y) else found

    @functools.cached_property
    def _judged(self) -> Modes | None:
        return None if self._modes is None else self._modes.without_zeros(len(self._problem.conserved))

    @property
    def is_stable(self) -> bool:
        return self.stability == "stable"

    @functools.cached_property
    def washed_out(self) -> tuple[str, ...]:
        """The populations that are absent, or there only because the feed brings them."""
        rows = populations(self._problem).washed_out(self._problem, self._y)
        return tuple(self._plant.name(row) for row in self._problem.rows[rows])

    @functools.cached_property
    def conserved(self) -> list[dict[str, float]]:
        """The weights of each sum of states that never changes, and so has its value from the start."""
        paths = [self._plant.name(row) for row in self._problem.rows]
        return [{paths[k]: float(law[k]) for k in np.flatnonzero(law)} for law in self._problem.conserved]

    @functools.cached_property
    def units(self) -> dict[str, str]:
        """The unit of each variable as it was written; empty where there is none."""
        return {path: self._plant.model.unit(path) for path in self}

    @functools.cached_property
    def _values(self) -> dict[str, float]:
        paths = variable_paths(self._plant.model)
        return dict(zip(paths, self._plant.values(paths, self._point[None])[0].tolist(), strict=True))

    def __getitem__(self, path: str) -> float:
        try:
            place = self._plant.place(path)
        except InputError as error:
            raise UnknownPath(str(error)) from None
        if place:
            return float(place[1] * self._point[place[0]]) + 0.0
        known = self._values.get(path)
        return float(self._plant.values([path], self._point[None])[0, 0]) if known is None else known

    def __iter__(self) -> Iterator[str]:
        return iter(variable_paths(self._plant.model))

    def __len__(self) -> int:
        return len(variable_paths(self._plant.model))

    def __bool__(self) -> bool:
        return True

    __eq__ = object.__eq__
    __hash__ = object.__hash__

    @property
    def verdict(self) -> str:
        """Its stability, and what is washed out, in words."""
        return self.stability + (f", with {listing(self.washed_out)} washed out" if self.washed_out else "")

    def __repr__(self) -> str:
        rows = [*self._problem.free, *self._problem.moving]
        values = listing((self._plant.shown(row, self._point[row]) for row in rows), 6)
        return f"<SteadyState of {self._plant.model.name}, {self.verdict}: {values}>"

    def to_frame(self, *paths: str) -> Any:
        """A pandas DataFrame with the value and the unit of each path, or of each unknown, indexed by path."""
        import pandas as pd

        chosen = shown_paths(self._problem, paths)
        columns = {"value": [self[path] for path in chosen], "unit": [self._plant.model.unit(path) for path in chosen]}
        return pd.DataFrame(columns, index=pd.Index(chosen, name="path"))

    def save(self, file: FilePath, *paths: str) -> None:
        """Write that table to .csv, .csv.gz, .xlsx or .parquet."""
        save_frame(file, self.to_frame(*paths).reset_index(), self._plant)

    def plot(self, *paths: str, file: FilePath | None = None) -> Any:
        """A matplotlib figure of the values and the eigenvalues, saved to `file` if one is given."""
        return Equilibria([self]).plot(*paths, file=file)


class Equilibria(Sequence[SteadyState]):
    """Steady states of one plant: working points before washouts, and among equals the stable ones first."""

    def __init__(self, points: Sequence[SteadyState]) -> None:
        self._points = tuple(points)

    @overload
    def __getitem__(self, index: int) -> SteadyState: ...

    @overload
    def __getitem__(self, index: slice) -> Sequence[SteadyState]: ...

    def __getitem__(self, index: int | slice) -> SteadyState | Sequence[SteadyState]:
        return self._points[index]

    def __len__(self) -> int:
        return len(self._points)

    def __repr__(self) -> str:
        return "\n".join(map(repr, self._points))

    def to_frame(self, *paths: str) -> Any:
        """A pandas DataFrame with a row for each steady state, and a column for each path or each unknown."""
        import pandas as pd

        chosen = shown_paths(self[0]._problem, paths)
        rows = [
            {path: each[path] for path in chosen}
            | {
                "stability": each.stability,
                "largest real part": np.nan if each._modes is None else each.eigenvalues.real.max(initial=-np.inf),
                "washed out": " ".join(each.washed_out),
            }
            for each in self
        ]
        frame = pd.DataFrame(rows)
        frame.attrs["units"] = {path: unit for path in chosen if (unit := self[0]._plant.model.unit(path))}
        return frame

    def save(self, file: FilePath, *paths: str) -> None:
        """Write that table to .csv, .csv.gz, .xlsx or .parquet."""
        save_frame(file, self.to_frame(*paths), self[0]._plant)

    def plot(self, *paths: str, file: FilePath | None = None) -> Any:
        """A matplotlib figure of the values and the eigenvalues, saved to `file` if one is given."""
        model, shown, points = self[0]._plant.model, shown_paths(self[0]._problem, paths)[:60], []
        for each in self:
            eigenvalues = None if each.stability == "unknown" else each.eigenvalues
            points.append(Point(each.verdict, [each[path] for path in shown], eigenvalues, each.is_stable))
        return plot_points(model.name, [(path, model.unit(path)) for path in shown], points, model.time_unit.text, file)


def shown_paths(problem: SteadyProblem, paths: Sequence[str]) -> list[str]:
    """The paths that a user named, or else what was fixed and the unknowns, by their shortest names."""
    plant = problem.plant
    if paths:
        return plant.paths("paths", paths)
    unknowns = [plant.name(row) for row in [*problem.free, *sorted([*problem.moving, *problem.frozen])]]
    return list(dict.fromkeys([*problem.fix, *(path for path in unknowns if not path.endswith(")"))]))


def save_frame(file: FilePath, frame: Any, plant: OperatingPoint) -> None:
    """Write a DataFrame's columns, with its units and with what made it."""
    columns = {name: column.tolist() for name, column in frame.items()}
    write_table(file, columns, frame.attrs.get("units"), {"plant": plant.model.name, "params": plant.params})
