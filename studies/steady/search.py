"""Searches for steady states: from one guess, by inoculation, and from many starts."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import casadi as ca
import numpy as np

from plantwire.compose.dae.layout import Vec
from plantwire.compose.dae.model import Action, Array
from plantwire.compose.flat.forms import rows_of
from plantwire.compose.flat.system import Origin
from plantwire.compose.numerics.equations import Evaluator
from plantwire.compose.numerics.roots import distance, follow, newton, rescale, settle
from plantwire.engine.protocol import Progress
from plantwire.studies.steady.points import SteadyState
from plantwire.studies.steady.populations import populations
from plantwire.studies.steady.problem import SteadyProblem

MOST_ROUNDS = 12
_CYCLE = (
    "A plant with doses, switching or noise keeps moving. Simulate it until the pattern repeats, and take the mean.\n"
    "For a steady state near that mean, put a constant at the mean rate in place of what switches."
)


class RootSearch:
    """Gathers the distinct steady states of one set of equations. `faults` says why candidates were turned down."""

    def __init__(self, problem: SteadyProblem) -> None:
        self.problem = problem
        self.found: list[SteadyState] = []
        self.faults: list[str] = []
        self.populations = populations(problem).rows
        self.first = np.clip(problem.base[problem.rows], problem.low, problem.high)
        self._refused: list[Array] = []
        problem.shrink_scale(np.abs(self.first))

    def by_newton(self, y: Array, living: Any = ()) -> SteadyState | None:
        """The steady state that Newton's method finds from y."""
        y, solved = newton(self.problem, y, living)
        if solved and rescale(self.problem, y):
            y, solved = newton(self.problem, y)
        return self._admitted(y) if solved else None

    def by_run(self) -> tuple[SteadyState | None, bool]:
        """The steady state near the end of a run from the start, and whether the run comes to rest there."""
        y, solved, rests = follow(self.problem, self.first, positive=self.populations)
        point = self._admitted(y) if solved else None
        return point, rests and point is not None

    def by_motion(self, y: Array) -> SteadyState | None:
        """The steady state that a coarse simulation from y reaches, or oscillates around."""
        problem = self.problem
        if not problem.free:
            return self.by_newton(settle(problem, y, positive=self.populations))
        y = self._untrimmed(y)[0]
        return self.by_newton(y) or self.by_newton(_drawn_to_targets(problem, y))

    def _untrimmed(self, y: Array) -> tuple[Array, bool]:
        """Where a simulation ends with the free inputs fixed at their values in y, and whether that is steady."""
        problem, count = self.problem, len(self.problem.moving)
        if "untrimmed" not in problem.shared:
            problem.shared["untrimmed"] = SteadyProblem(problem.plant, frozen=problem.frozen)
        plain = problem.shared["untrimmed"].at(problem.point(y))
        end = settle(plain, y[:count], positive=self.populations)
        resting, solved = newton(plain, end)
        return np.clip(np.append(resting if solved else end, y[count:]), problem.low, problem.high), solved

    def nearest(self) -> Array:
        """For a search that has failed: how far a trim gets towards its targets, or where Newton's method ends."""
        if self.problem.free:
            y, rests = self._untrimmed(self.first)
            if rests:
                return _drawn_to_targets(self.problem, y)
        return newton(self.problem, settle(self.problem, self.first) if not self.problem.free else self.first)[0]

    def inoculated(self, y: Array) -> None:
        """Search from starts with plenty of each population: near y, at the plant's start, and with little else."""
        problem, rows = self.problem, self.populations
        if not rows.size:
            return
        start = np.clip(problem.plant.start[problem.rows], problem.low, problem.high)
        start[len(problem.moving) :] = y[len(problem.moving) :]
        plenty = np.maximum.reduce([np.abs(y), np.abs(start), problem.nominal])[rows]
        clean = np.where(problem.mass > 0, np.clip(0.1 * problem.nominal, problem.low, problem.high), start)
        for origin, factor in ((start, 0), (y, 1), (start, 3), (clean, 3), (clean, 30)):
            trial = origin.copy()
            trial[rows] = np.maximum(factor * plenty, start[rows])
            trial = self._clear_of_poles(trial)
            for point in (self.by_motion(trial), None if factor != 3 else self.by_newton(trial, rows)):
                if point and point.is_stable and not point.washed_out:
                    return

    def scattered(self, count: int, seed: int, progress: Progress | None = None) -> None:
        """Start all over the unknowns' ranges, with each choice of absent populations, and between what is found."""
        random = np.random.default_rng(seed)
        for k, (y, living) in enumerate(itertools.islice(self._starts(random), count)):
            self.by_newton(y, living)
            if k % 16 == 15:
                self.by_motion(y)
            if progress:
                progress((k + 1) / count)
        for a, b in itertools.islice(itertools.combinations(list(self.found), 2), count // 4):
            for fraction in (0.25, 0.5, 0.75):
                y = self._clear_of_poles(a._y + fraction * (b._y - a._y))
                self.by_newton(y, self.populations[y[self.populations] > 0])

    def _starts(self, random: np.random.Generator) -> Iterator[tuple[Array, Any]]:
        problem, rows = self.problem, self.populations
        size = len(problem.rows)
        boxed = np.isfinite(problem.high - problem.low)
        algebraic = np.array([row in problem.plant.rows[Vec.Z] for row in problem.rows], dtype=bool)
        for k in itertools.count():
            centre = self.found[random.integers(len(self.found))]._y if self.found and k % 2 else self.first
            scale = np.where(centre == 0, problem.scale if k % 3 else problem.nominal, np.abs(centre))
            sign = np.where(centre < 0, -1, 1) * np.where((problem.low < 0) & (random.random(size) < 0.25), -1, 1)
            y = sign * scale * 10 ** (random.uniform(-1, 1, size) * (0.15, 0.5, 1.0, 2.0, 1.0)[k % 5])
            if k % 8 == 6:  # where no nominal value is declared, a root may lie many decades away
                y *= np.where(problem.nominal == 1, 10 ** random.uniform(-6, 10), 1)
            y = np.where(boxed & (k % 3 > 0), problem.low + random.random(size) * (problem.high - problem.low), y)
            y = np.where((y < problem.low) | (y > problem.high), np.clip(centre, problem.low, problem.high), y)
            y = np.where(algebraic & (k % 4 > 0), centre, y)
            absent = random.random(len(rows)) < 0.35
            y[rows[absent]] = 0
            y = self._clear_of_poles(y)
            yield y, rows[y[rows] > 0] if k % 7 else ()

    def _clear_of_poles(self, y: Array) -> Array:
        """y, or a point just before the first pole on the way to it, since no run from the start passes a pole."""
        return self.problem.towards(self.first, y)

    def _admitted(self, y: Array) -> SteadyState | None:
        problem = self.problem
        if known := self._known(problem, y):
            return known
        if any(distance(problem, y, each) < 1e-6 for each in self._refused):
            return None
        candidate = y
        if problem.is_singular(y):
            self.problem = problem = problem.pinned(y)
            y, solved = newton(problem, y)
            if not solved:
                return None
        problem, y, fault = after_events(problem, y)
        if fault := fault or violation(problem, y):
            self.faults.append(fault)
            self._refused.append(candidate)
            return None
        if not (point := self._known(problem, y)):
            self.found.append(point := SteadyState(problem, y))
        return point

    def _known(self, problem: SteadyProblem, y: Array) -> SteadyState | None:
        held = [row for row in problem.plant.rows[Vec.D] if row not in problem.moving]
        for each in self.found:
            if distance(problem, each._y, y) < 1e-6 and np.array_equal(each._point[held], problem.base[held]):
                return each
        return None


def _drawn_to_targets(problem: SteadyProblem, y: Array) -> Array:
    """Move the fixed outputs from where they are to their targets, in steps that Newton's method can follow."""
    gap, left, step, shifted = problem.residual(y), 1.0, 0.25, problem.at(problem.base)
    gap[problem.misfit(y) < 1e-9] = 0
    while left > 0 and step > 1e-3:
        shifted.shift = max(left - step, 0) * gap
        trial, solved = newton(shifted, y)
        solved = solved and (problem.is_singular(y) or not problem.is_singular(trial))
        y, left, step = (trial, left - step, 1.5 * step) if solved else (y, left, step / 3)
    return y


class Triggers:
    """The conditions of a plant's `when` actions, as a function of a point."""

    def __init__(self, problem: SteadyProblem) -> None:
        self._problem = problem
        self._actions = [each for each in problem.plant.model.events.actions if each.trigger is not None]
        self._evaluate = _evaluator(problem, "triggers", [each.trigger for each in self._actions])

    def __reduce__(self) -> tuple[Any, ...]:
        return Triggers, (self._problem,)

    def __call__(self, point: Array) -> Array:
        return self._evaluate(point)

    def acted(self, point: Array, before: Array) -> tuple[Array, Origin | None]:
        """The point after each action whose condition has turned true since `before`, and the last that changed it."""
        problem, origin, point = self._problem, None, point.copy()
        for k in np.flatnonzero(self(point) > before):
            action = self._actions[k]
            values = _evaluator(problem, f"action {k}", [each.value for each in action.assignments])(point)
            for each, value in zip(action.assignments, values, strict=True):
                row = problem.plant.rows[each.vector][each.row]
                if row not in problem.frozen and point[row] != value:
                    point[row], origin = value, action.origin
        return point, origin


def after_events(problem: SteadyProblem, y: Array) -> tuple[SteadyProblem, Array, str]:
    """Fire each `when` that turns true on the way to y, and solve again, until none does. The text is any fault."""
    triggers = Triggers(problem)
    before = triggers(np.append(problem.plant.start[:-1], 0.0)) * triggers(np.append(problem.base[:-1], 0.0))
    for _ in range(MOST_ROUNDS):
        point, origin = triggers.acted(problem.point(y), before)
        if origin is None:
            return problem, y, ""
        before, problem = triggers(problem.point(y)) * triggers(point), problem.at(point)
        y, solved = newton(problem, point[problem.rows] if problem.free else settle(problem, point[problem.rows]))
        if not solved:
            break
    return problem, y, f"it does not come to rest, because this keeps acting: {origin}\n{_CYCLE}"


def violation(problem: SteadyProblem, y: Array) -> str:
    """Why a solution of the equations is no steady state of the plant, or is out of bounds; empty where it is fine."""
    plant, point = problem.plant, problem.point(y)
    checks = [*plant.model.parameter_checks, *plant.model.checks]
    if not _evaluator(problem, "checks", [each.holds for each in checks])(point).all():
        return f"at the solution that was found, {plant.broken(checks, point)}"
    values = _evaluator(problem, "bounded", [plant.model.expression(path) for path in problem.ranges])(point)
    for (path, (low, high)), value in zip(problem.ranges.items(), values, strict=True):
        if not low - 1e-9 * abs(low) <= value <= high + 1e-9 * abs(high):
            return f"at the solution that was found, {path} is {value:.6g}, which is outside its bounds"
    renewed = _evaluator(problem, "renewed", [each.value for _, each, _ in problem.ticks])
    for (action, _, row), value in zip(problem.ticks, renewed(point), strict=True):
        changes = abs(value - point[row]) > 1e-8 * (abs(value) + 1e-3 * plant.variables[row].nominal)
        if changes and (row not in problem.generators or _is_felt(problem, y, row, value)):
            return tick_fault(problem, action, row)
    return ""


def tick_fault(problem: SteadyProblem, action: Action, row: int) -> str:
    """The message for a variable that a clock keeps changing. It advises `frozen` only if nothing reads it."""
    path = problem.plant.variables[row].path
    others = rows_of(problem.column, [k for k, each in enumerate(problem.rows) if each != row])
    is_read = row in problem.plant.rows[Vec.X] or row in problem.plant.read_by(others)
    remedy = _CYCLE if is_read else f"Nothing depends on it, so name {path} in `frozen`."
    return f"{path} changes at each tick of {action.origin}\n{remedy}"


def _is_felt(problem: SteadyProblem, y: Array, row: int, value: float) -> bool:
    """Whether the next value of a counter or a random number moves the plant."""
    base = problem.base.copy()
    base[row] = value
    other = problem.at(base)
    point = other.point(y)
    for _ in problem.ticks:
        for (_, _, target), each in zip(problem.ticks, problem.shared["renewed"](point), strict=True):
            if target not in problem.generators:
                point[target] = each
    continuous = problem.rows < problem.plant.rows[Vec.Z].stop
    return bool((other.misfit(point[problem.rows])[continuous] > 1e-8).any())


def _evaluator(problem: SteadyProblem, name: str, expressions: Sequence[Any]) -> Evaluator:
    if name not in problem.shared:
        problem.shared[name] = Evaluator(problem.plant.symbols, problem.resting([ca.SX(each) for each in expressions]))
    return problem.shared[name]  # type: ignore[no-any-return]
