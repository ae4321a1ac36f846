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
from plantwire.studies.steady.rest import Rest

MOST_ROUNDS = 12
_CYCLE = (
    "A plant with doses, switching or noise keeps moving. Simulate it until the pattern repeats, and take the mean.\n"
    "For a steady state near that mean, put a constant at the mean rate in place of what switches."
)


class Search:
    """Gathers the distinct steady states of one set of equations. `faults` says why candidates were turned down."""

    def __init__(self, rest: Rest) -> None:
        self.rest = rest
        self.found: list[SteadyState] = []
        self.faults: list[str] = []
        self.populations = populations(rest).rows
        self.first = np.clip(rest.base[rest.rows], rest.low, rest.high)
        self._refused: list[Array] = []
        rest.shrink_scale(np.abs(self.first))

    def by_newton(self, y: Array, living: Any = ()) -> SteadyState | None:
        """The steady state that Newton's method finds from y."""
        y, solved = newton(self.rest, y, living)
        if solved and rescale(self.rest, y):
            y, solved = newton(self.rest, y)
        return self._admitted(y) if solved else None

    def by_run(self) -> tuple[SteadyState | None, bool]:
        """The steady state near the end of a run from the start, and whether the run comes to rest there."""
        y, solved, rests = follow(self.rest, self.first, positive=self.populations)
        point = self._admitted(y) if solved else None
        return point, rests and point is not None

    def by_motion(self, y: Array) -> SteadyState | None:
        """The steady state that a coarse simulation from y reaches, or oscillates around."""
        rest = self.rest
        if not rest.free:
            return self.by_newton(settle(rest, y, positive=self.populations))
        y = self._untrimmed(y)[0]
        return self.by_newton(y) or self.by_newton(_drawn_to_targets(rest, y))

    def _untrimmed(self, y: Array) -> tuple[Array, bool]:
        """Where a simulation ends with the free inputs fixed at their values in y, and whether that is steady."""
        rest, count = self.rest, len(self.rest.moving)
        if "untrimmed" not in rest.shared:
            rest.shared["untrimmed"] = Rest(rest.plant, frozen=rest.frozen)
        plain = rest.shared["untrimmed"].at(rest.point(y))
        end = settle(plain, y[:count], positive=self.populations)
        resting, solved = newton(plain, end)
        return np.clip(np.append(resting if solved else end, y[count:]), rest.low, rest.high), solved

    def nearest(self) -> Array:
        """For a search that has failed: how far a trim gets towards its targets, or where Newton's method ends."""
        if self.rest.free:
            y, rests = self._untrimmed(self.first)
            if rests:
                return _drawn_to_targets(self.rest, y)
        return newton(self.rest, settle(self.rest, self.first) if not self.rest.free else self.first)[0]

    def inoculated(self, y: Array) -> None:
        """Search from starts with plenty of each population: near y, at the plant's start, and with little else."""
        rest, rows = self.rest, self.populations
        if not rows.size:
            return
        start = np.clip(rest.plant.start[rest.rows], rest.low, rest.high)
        start[len(rest.moving) :] = y[len(rest.moving) :]
        plenty = np.maximum.reduce([np.abs(y), np.abs(start), rest.nominal])[rows]
        clean = np.where(rest.mass > 0, np.clip(0.1 * rest.nominal, rest.low, rest.high), start)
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
        rest, rows = self.rest, self.populations
        size = len(rest.rows)
        boxed = np.isfinite(rest.high - rest.low)
        algebraic = np.array([row in rest.plant.rows[Vec.Z] for row in rest.rows], dtype=bool)
        for k in itertools.count():
            centre = self.found[random.integers(len(self.found))]._y if self.found and k % 2 else self.first
            scale = np.where(centre == 0, rest.scale if k % 3 else rest.nominal, np.abs(centre))
            sign = np.where(centre < 0, -1, 1) * np.where((rest.low < 0) & (random.random(size) < 0.25), -1, 1)
            y = sign * scale * 10 ** (random.uniform(-1, 1, size) * (0.15, 0.5, 1.0, 2.0, 1.0)[k % 5])
            if k % 8 == 6:  # where no nominal value is declared, a root may lie many decades away
                y *= np.where(rest.nominal == 1, 10 ** random.uniform(-6, 10), 1)
            y = np.where(boxed & (k % 3 > 0), rest.low + random.random(size) * (rest.high - rest.low), y)
            y = np.where((y < rest.low) | (y > rest.high), np.clip(centre, rest.low, rest.high), y)
            y = np.where(algebraic & (k % 4 > 0), centre, y)
            absent = random.random(len(rows)) < 0.35
            y[rows[absent]] = 0
            y = self._clear_of_poles(y)
            yield y, rows[y[rows] > 0] if k % 7 else ()

    def _clear_of_poles(self, y: Array) -> Array:
        """y, or a point just before the first pole on the way to it, since no run from the start passes a pole."""
        return self.rest.towards(self.first, y)

    def _admitted(self, y: Array) -> SteadyState | None:
        rest = self.rest
        if known := self._known(rest, y):
            return known
        if any(distance(rest, y, each) < 1e-6 for each in self._refused):
            return None
        candidate = y
        if rest.is_singular(y):
            self.rest = rest = rest.pinned(y)
            y, solved = newton(rest, y)
            if not solved:
                return None
        rest, y, fault = after_events(rest, y)
        if fault := fault or violation(rest, y):
            self.faults.append(fault)
            self._refused.append(candidate)
            return None
        if not (point := self._known(rest, y)):
            self.found.append(point := SteadyState(rest, y))
        return point

    def _known(self, rest: Rest, y: Array) -> SteadyState | None:
        held = [row for row in rest.plant.rows[Vec.D] if row not in rest.moving]
        for each in self.found:
            if distance(rest, each._y, y) < 1e-6 and np.array_equal(each._point[held], rest.base[held]):
                return each
        return None


def _drawn_to_targets(rest: Rest, y: Array) -> Array:
    """Move the fixed outputs from where they are to their targets, in steps that Newton's method can follow."""
    gap, left, step, shifted = rest.residual(y), 1.0, 0.25, rest.at(rest.base)
    gap[rest.misfit(y) < 1e-9] = 0
    while left > 0 and step > 1e-3:
        shifted.shift = max(left - step, 0) * gap
        trial, solved = newton(shifted, y)
        solved = solved and (rest.is_singular(y) or not rest.is_singular(trial))
        y, left, step = (trial, left - step, 1.5 * step) if solved else (y, left, step / 3)
    return y


class Triggers:
    """The conditions of a plant's `when` actions, as a function of a point."""

    def __init__(self, rest: Rest) -> None:
        self._rest = rest
        self._actions = [each for each in rest.plant.model.events.actions if each.trigger is not None]
        self._evaluate = _evaluator(rest, "triggers", [each.trigger for each in self._actions])

    def __reduce__(self) -> tuple[Any, ...]:
        return Triggers, (self._rest,)

    def __call__(self, point: Array) -> Array:
        return self._evaluate(point)

    def acted(self, point: Array, before: Array) -> tuple[Array, Origin | None]:
        """The point after each action whose condition has turned true since `before`, and the last that changed it."""
        rest, origin, point = self._rest, None, point.copy()
        for k in np.flatnonzero(self(point) > before):
            action = self._actions[k]
            values = _evaluator(rest, f"action {k}", [each.value for each in action.assignments])(point)
            for each, value in zip(action.assignments, values, strict=True):
                row = rest.plant.rows[each.vector][each.row]
                if row not in rest.frozen and point[row] != value:
                    point[row], origin = value, action.origin
        return point, origin


def after_events(rest: Rest, y: Array) -> tuple[Rest, Array, str]:
    """Fire each `when` that turns true on the way to y, and solve again, until none does. The text is any fault."""
    triggers = Triggers(rest)
    before = triggers(np.append(rest.plant.start[:-1], 0.0)) * triggers(np.append(rest.base[:-1], 0.0))
    for _ in range(MOST_ROUNDS):
        point, origin = triggers.acted(rest.point(y), before)
        if origin is None:
            return rest, y, ""
        before, rest = triggers(rest.point(y)) * triggers(point), rest.at(point)
        y, solved = newton(rest, point[rest.rows] if rest.free else settle(rest, point[rest.rows]))
        if not solved:
            break
    return rest, y, f"it does not come to rest, because this keeps acting: {origin}\n{_CYCLE}"


def violation(rest: Rest, y: Array) -> str:
    """Why a solution of the equations is no steady state of the plant, or is out of bounds; empty where it is fine."""
    plant, point = rest.plant, rest.point(y)
    checks = [*plant.model.parameter_checks, *plant.model.checks]
    if not _evaluator(rest, "checks", [each.holds for each in checks])(point).all():
        return f"at the solution that was found, {plant.broken(checks, point)}"
    values = _evaluator(rest, "bounded", [plant.model.expression(path) for path in rest.ranges])(point)
    for (path, (low, high)), value in zip(rest.ranges.items(), values, strict=True):
        if not low - 1e-9 * abs(low) <= value <= high + 1e-9 * abs(high):
            return f"at the solution that was found, {path} is {value:.6g}, which is outside its bounds"
    renewed = _evaluator(rest, "renewed", [each.value for _, each, _ in rest.ticks])
    for (action, _, row), value in zip(rest.ticks, renewed(point), strict=True):
        changes = abs(value - point[row]) > 1e-8 * (abs(value) + 1e-3 * plant.variables[row].nominal)
        if changes and (row not in rest.generators or _is_felt(rest, y, row, value)):
            return tick_fault(rest, action, row)
    return ""


def tick_fault(rest: Rest, action: Action, row: int) -> str:
    """The message for a variable that a clock keeps changing. It advises `frozen` only if nothing reads it."""
    path = rest.plant.variables[row].path
    others = rows_of(rest.column, [k for k, each in enumerate(rest.rows) if each != row])
    is_read = row in rest.plant.rows[Vec.X] or row in rest.plant.read_by(others)
    remedy = _CYCLE if is_read else f"Nothing depends on it, so name {path} in `frozen`."
    return f"{path} changes at each tick of {action.origin}\n{remedy}"


def _is_felt(rest: Rest, y: Array, row: int, value: float) -> bool:
    """Whether the next value of a counter or a random number moves the plant."""
    base = rest.base.copy()
    base[row] = value
    other = rest.at(base)
    point = other.point(y)
    for _ in rest.ticks:
        for (_, _, target), each in zip(rest.ticks, rest.shared["renewed"](point), strict=True):
            if target not in rest.generators:
                point[target] = each
    continuous = rest.rows < rest.plant.rows[Vec.Z].stop
    return bool((other.misfit(point[rest.rows])[continuous] > 1e-8).any())


def _evaluator(rest: Rest, name: str, expressions: Sequence[Any]) -> Evaluator:
    if name not in rest.shared:
        rest.shared[name] = Evaluator(rest.plant.symbols, rest.resting([ca.SX(each) for each in expressions]))
    return rest.shared[name]  # type: ignore[no-any-return]
