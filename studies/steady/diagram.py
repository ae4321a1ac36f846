"""The result of a continuation: its branches, its special points and the range in which the plant works."""

import functools
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from plantwire.blocks import InputError
from plantwire.blocks.units import show
from plantwire.compose.dae.model import Array
from plantwire.compose.numerics.roots import distance, newton
from plantwire.engine.results import UnknownPath
from plantwire.files.saving import FilePath
from plantwire.studies.steady.points import Equilibria, SteadyState, SteadyStateError, save_frame, shown_paths
from plantwire.studies.steady.solving import ranked
from plantwire.studies.steady.tracing import Node, Tracer
from plantwire.views.steady import plot_diagram

MOST_TOLD = 12
"""If there are more special points than this, those on unstable branches are not printed."""


class SpecialPoint(NamedTuple):
    """Where something happens on a branch: its kind, the parameter's value there, and the steady state.

    The kinds are "fold", "branch point", "Hopf", "period doubling", "change of stability", "corner" (the stability
    changes as a limit begins to act), "bound" (a variable leaves its range) and "end" (it cannot be followed further).
    """

    kind: str
    value: float
    state: SteadyState


class Branch(Mapping[str, Array]):
    """One curve of steady states. `branch["reactor.S1"]` has a variable's values along it, and `states` the points."""

    def __init__(self, nodes: Sequence[Node]) -> None:
        repeated = [np.array_equal(a.v, b.v) for a, b in itertools.pairwise(nodes)]
        doubled = zip(nodes, [False, *repeated], [*repeated, False], strict=True)
        self._nodes = [each for each, before, after in doubled if each.kind or not (before or after)] or list(nodes)
        self.states = [each.state for each in self._nodes]
        self.stability = [each.stability for each in self.states]
        self.is_stable = np.array([each == "stable" for each in self.stability])

    def __getitem__(self, path: str) -> Array:
        try:
            return self.states[0]._plant.values([path], np.array([each._point for each in self.states]))[:, 0]
        except InputError as error:
            raise UnknownPath(str(error)) from None

    def __iter__(self) -> Iterator[str]:
        return iter(self.states[0])

    def __len__(self) -> int:
        return len(self.states[0])

    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def _stretches(self) -> list[SteadyState]:
        """For each segment of the branch, the end point whose stability holds along it."""
        pairs = enumerate(itertools.pairwise(self._nodes))
        return [b.state if a.kind or (not k and not b.kind) else a.state for k, (a, b) in pairs]

    def _stabilities(self) -> list[str]:
        states = self._stretches()
        return ["stable, washed out" if each.is_stable and each.washed_out else each.stability for each in states]

    def __repr__(self) -> str:
        values = [each.v[-1] for each in self._nodes]
        return f"<Branch of {len(values)} steady states, from {min(values):.6g} to {max(values):.6g}>"


class Continuation:
    """The steady states along the parameter `wrt`. It prints as its special points and its working range."""

    def __init__(self, wrt: str, span: tuple[float, float], curves: Sequence[tuple[Tracer, list[Node]]]) -> None:
        self.wrt, self.bounds = wrt, span
        self.branches = [Branch(nodes) for _, nodes in curves]
        self._tracers = [tracer for tracer, _ in curves]
        self._problem = self._tracers[0].problem

    @functools.cached_property
    def points(self) -> list[SpecialPoint]:
        """The special points, by rising value of the parameter. One that two branches share is listed once."""
        nodes = [each for branch in self.branches for each in branch._nodes if each.kind]
        kept: list[Node] = []
        for node in sorted(nodes, key=lambda each: each.kind in ("bound", "end")):
            if all(self._tracers[0].length(node.v, each.v) > 1e-5 for each in kept):
                kept.append(node)
        points = [SpecialPoint(each.kind, float(each.v[-1]), each.state) for each in kept]
        return sorted(points, key=lambda each: each.value)

    @functools.cached_property
    def working_range(self) -> list[tuple[float, float]]:
        """The intervals of the parameter in which there is a stable steady state with nothing washed out."""
        pieces = [
            sorted([float(a.v[-1]), float(b.v[-1])])
            for branch in self.branches
            for (a, b), state in zip(itertools.pairwise(branch._nodes), branch._stretches(), strict=True)
            if state.is_stable and not state.washed_out
        ]
        joined: list[tuple[float, float]] = []
        for low, high in sorted(pieces):
            if joined and low <= joined[-1][1] + 1e-5 * (self.bounds[1] - self.bounds[0]):
                low, high = joined[-1][0], max(high, joined.pop()[1])
            joined.append((low, high))
        return joined

    @np.errstate(all="ignore")
    def at(self, value: float | str) -> Equilibria:
        """The steady states of all branches at one value of the parameter, solved anew."""
        wanted = self._problem.plant.number("at", self.wrt, value)
        found: list[SteadyState] = []
        for tracer, branch in zip(self._tracers, self.branches, strict=True):
            for a, b in itertools.pairwise(branch._nodes):
                if min(a.v[-1], b.v[-1]) <= wanted <= max(a.v[-1], b.v[-1]) and a.v[-1] != b.v[-1]:
                    problem, fraction = tracer.at(wanted), (wanted - a.v[-1]) / (b.v[-1] - a.v[-1])
                    y, is_solved = newton(problem, (a.v + fraction * (b.v - a.v))[:-1])
                    if is_solved and all(distance(problem, y, each._y) > 1e-6 for each in found):
                        found.append(SteadyState(problem, y))
        if not found:
            raise SteadyStateError(f"no branch has a steady state at {self.wrt} = {self._shown(wanted)}")
        return ranked(found)

    def _shown(self, value: float) -> str:
        return str(show(float(f"{value:.6g}"), self._problem.plant.model.entry(self.wrt).variable.unit))

    def __repr__(self) -> str:
        counts = f"{len(self.branches)} branches, {len(self.points)} special points"
        return f"<Continuation of {self._problem.plant.model.name} in {self.wrt}: {counts}>"

    def __str__(self) -> str:
        told = self.points
        if len(told) > MOST_TOLD:
            told = [each for each in told if each.state.stability != "unstable"]
        lines = [f"{each.kind} at {self.wrt} = {self._shown(each.value)}: {each.state.verdict}" for each in told]
        if len(told) < len(self.points):
            lines.append(f"and {len(self.points) - len(told)} on unstable branches, which the saved table has too")
        spans = [f"from {self._shown(low)} to {self._shown(high)}" for low, high in self.working_range]
        working = f"for {self.wrt} {' and '.join(spans)}" if spans else "nowhere in this range"
        return "\n".join([*lines, f"A stable working point exists {working}"])

    def to_frame(self, *paths: str) -> Any:
        """A pandas DataFrame with a row for each point of each branch, and a column for each path or each unknown."""
        import pandas as pd

        chosen = list(dict.fromkeys([self.wrt, *shown_paths(self._problem, paths)]))
        plant, nodes = self._problem.plant, [each for branch in self.branches for each in branch._nodes]
        frame = pd.DataFrame(plant.values(chosen, np.array([each.state._point for each in nodes])), columns=chosen)
        frame.insert(0, "on branch", [k for k, branch in enumerate(self.branches) for _ in branch.states])
        frame["stability"] = [each.state.stability for each in nodes]
        frame["special point"] = [each.kind for each in nodes]
        frame.attrs["units"] = {path: unit for path in chosen if (unit := plant.model.unit(path))}
        return frame

    def save(self, file: FilePath, *paths: str) -> None:
        """Write that table to .csv, .csv.gz, .xlsx or .parquet."""
        save_frame(file, self.to_frame(*paths), self._problem.plant)

    def plot(self, *paths: str, file: FilePath | None = None) -> Any:
        """The bifurcation diagram of the paths, or of the plant's main variables, saved to `file` if one is given."""
        model = self._problem.plant.model
        main = model.block.experiment.plot if model.block.experiment else ()
        chosen = shown_paths(self._problem, paths or main)
        shown = [self.wrt, *[each for each in chosen if each != self.wrt][: None if paths else 6]]
        branches = [(each._stabilities(), np.array([each[path] for path in shown])) for each in self.branches]
        points = [(kind, [value, *(state[path] for path in shown[1:])]) for kind, value, state in self.points]
        return plot_diagram(model.name, [(path, model.unit(path)) for path in shown], branches, points, file)
