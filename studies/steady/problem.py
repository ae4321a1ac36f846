"""The steady-state equations: derivatives are zero, a delay passes its input on, and a clock's tick changes nothing."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, Self

import casadi as ca
import numpy as np

from plantwire.blocks import InputError
from plantwire.blocks.errors import listing
from plantwire.blocks.variables import Role
from plantwire.compose.dae.layout import Vec
from plantwire.compose.dae.model import SX, Array, Assignment
from plantwire.compose.numerics.equations import Equations, Evaluator
from plantwire.studies.steady.operating_point import OperatingPoint


class SteadyProblem(Equations):
    """mass * y' = residual(y), where y has the rows `moving` of a point, and then the rows `free`.

    Sampled values and delayed signals are modelled as first-order lags, which have the same steady state and similar
    dynamics. `fix` adds an equation for each free unknown, and the row `wrt` adds a column to `full_jacobian`.
    """

    def __init__(
        self,
        plant: OperatingPoint,
        *,
        frozen: Sequence[int] = (),
        fix: Mapping[str, float] | None = None,
        free: Sequence[int] = (),
        wrt: int | None = None,
    ) -> None:
        self.plant, self._first = plant, self
        self.frozen, self.fix, self.free = list(frozen), dict(fix or {}), list(free)
        model = plant.model
        derivatives = dict(enumerate(ca.densify(ca.vertcat(model.equations.ode, model.equations.alg)).nonzeros()))
        self.ticks = [
            (action, each, plant.rows[each.vector][each.row])
            for action in model.events.actions
            for each in action.assignments
            if action.period is not None and plant.rows[each.vector][each.row] not in frozen
        ]
        self.generators = {
            row for _, each, row in self.ticks if plant.variables[row].is_random or self._is_counter(each, row)
        }
        """The rows that change at each tick, whatever the plant does."""
        for action, each, row in self.ticks:
            if row not in self.generators:
                derivatives.setdefault(row, (each.value - plant.symbols[row]) / action.period)
        for delay in model.delays:
            derivatives[plant.rows[Vec.U][delay.row]] = (delay.source - model.u[delay.row]) / delay.duration
        self.moving = sorted(set(derivatives) - set(frozen))
        rows = self.moving + self.free
        targets = [model.expression(path) - value for path, value in self.fix.items()]
        column = self.resting([*(derivatives[row] for row in self.moving), *targets])
        mass = np.array([row not in plant.rows[Vec.Z] for row in self.moving] + [False] * len(free), dtype=float)
        super().__init__(plant.symbols, column, rows, [plant.variables[row] for row in rows], mass, plant.start, wrt)
        self.ranges: dict[str, tuple[float, float]] = {}
        self.conserved: Array = np.zeros((0, len(self.rows)))
        """Each row has the weights of a total that never changes."""
        self._replaced = np.zeros(0, dtype=int)
        self.shared: dict[str, Any] = {}
        """What is worked out once for these equations and all their copies."""

    def resting(self, expressions: Sequence[SX]) -> SX:
        """A column in the symbols of a point, with each `pre(x)` replaced by x, as holds in steady state."""
        model = self.plant.model
        column = ca.vcat([ca.SX(0, 1), *expressions])
        column = ca.substitute(column, model.pre, model.events.remembered) if model.pre.numel() else column
        return self.plant.written([column])

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy is pickled as its differences from the first, so that the symbols are made only once."""
        if self._first is self:
            options: Any = {"frozen": self.frozen, "fix": self.fix, "free": self.free, "wrt": self.wrt}
            return functools.partial(SteadyProblem, **options), (self.plant,)
        changed = ("low", "high", "scale", "ranges", "mass", "conserved", "_replaced")
        return SteadyProblem.at, (self._first, self.base), {name: getattr(self, name) for name in changed}

    def within(self, bounds: Mapping[str, Any] | None) -> Self:
        """Narrow the unknowns' declared ranges by a user's bounds. None is an open end."""
        if bounds is not None and not isinstance(bounds, Mapping):
            raise InputError(f"bounds is a dict from dotted paths to (low, high), not {bounds!r}")
        for path, given in (bounds or {}).items():
            low, high = self.ranges[path] = interval(self.plant, path, given)
            row, sign = self.plant.place(path) or (-1, 1)
            for k in np.flatnonzero(self.rows == row):
                ends = sorted([sign * low, sign * high])
                self.low[k], self.high[k] = max(self.low[k], ends[0]), min(self.high[k], ends[1])
                if self.low[k] > self.high[k]:
                    raise InputError(f"bounds: {path} has no value from {low:g} to {high:g} in its declared range")
        return self

    def residual(self, y: Array) -> Array:
        values = super().residual(y)
        if self._replaced.size:
            values[self._replaced] = self.conserved @ (self.plant.start[self.rows] - y)
        return values

    def wide_jacobian(self, y: Array) -> Any:
        """The Jacobian of `residual`, in which each conserved total replaces a redundant equation."""
        matrix = self.full_jacobian(y)
        if not self._replaced.size:
            return matrix
        changed: Any = matrix if isinstance(matrix, np.ndarray) else matrix.tolil()
        changed[self._replaced] = np.pad(-self.conserved, ((0, 0), (0, matrix.shape[1] - len(y))))
        return changed if isinstance(matrix, np.ndarray) else changed.tocsr()

    def jacobian(self, y: Array) -> Any:
        matrix = self.wide_jacobian(y)
        return matrix if self.wrt is None else matrix[:, :-1]

    def misfit(self, y: Array) -> Array:
        fractions = super().misfit(y)
        if self._replaced.size:
            totals = np.abs(self.residual(y)[self._replaced]) / (np.abs(self.conserved) @ (np.abs(y) + self.scale))
            fractions[self._replaced] = np.maximum(fractions[self._replaced], np.nan_to_num(totals, nan=np.inf))
        return fractions

    def pinned(self, y: Array) -> Self:
        """These equations, with each weighted sum that never changes held at its value at the start."""
        if self._replaced.size or len(y) > 2000:
            return self
        laws, pivots = self.conserved_sums(y, len(self.moving))
        if not len(laws):
            return self
        other = self.at(self.base)
        other.conserved, other._replaced = np.pad(laws, ((0, 0), (0, len(self.free)))), pivots
        other.mass = self.mass.copy()
        other.mass[pivots] = 0
        return other

    @functools.cached_property
    def labels(self) -> list[str]:
        """What is wrong where an equation of the plant does not hold, in words."""
        plant = self.plant
        alg = plant.model.equations.alg_origins
        return [
            f"{alg[row - plant.rows[Vec.Z].start].text} does not hold"
            if row in plant.rows[Vec.Z]
            else f"{plant.name(row)} keeps changing"
            for row in self.moving
        ]

    def totals(self) -> list[str]:
        """The states that only accumulate: no equation reads them."""
        read = set(self.plant.read_by(self.column))
        return [self.plant.name(row) for row in self.moving if row in self.plant.rows[Vec.X] and row not in read]

    def timed(self) -> str:
        """What makes the equations depend on the time, in words; empty where nothing does."""
        plant = self.plant
        read = set(plant.read_by(self.column))
        tables = [plant.variables[row].path for k in plant.model.series if (row := plant.rows[Vec.U][k]) in read]
        triggers = self.resting([each.trigger for each in plant.model.events.actions if each.trigger is not None])
        clock = len(self.base) - 1 in read or ca.depends_on(triggers, plant.model.t)
        return listing(["the time"] * clock + ["a table"] * bool(tables))

    def _is_counter(self, assignment: Assignment, row: int) -> bool:
        """Whether a discrete variable follows itself alone, and counts on or wraps round."""
        plant, value = self.plant, self.resting([assignment.value])
        moving = [
            k for k in plant.read_by(value) if k not in plant.rows[Vec.P] or plant.variables[k].role == Role.INPUT
        ]
        if assignment.vector != Vec.D or moving != [row]:
            return False
        own = plant.symbols[row]
        if (gain := ca.jacobian(value, own)).is_one() or ca.depends_on(gain, own):
            return bool(gain.is_one())
        # With one slope everywhere, only wrapping round can keep the next value far below the present one.
        far = ca.substitute(ca.fabs(value) < 1e-3 * ca.fabs(gain) * own, own, ca.SX(1e30))
        return bool(Evaluator(plant.symbols, ca.densify(far))(plant.start)[0])


def interval(plant: OperatingPoint, path: str, given: Any) -> tuple[float, float]:
    """A user's bounds (low, high) for a variable, in its unit. None is an open end."""
    if not isinstance(given, tuple | list | np.ndarray) or len(given) != 2:
        raise InputError(f"bounds: {path} takes a pair (low, high), not {given!r}")
    low = -np.inf if given[0] is None else plant.number("bounds", path, given[0])
    high = np.inf if given[1] is None else plant.number("bounds", path, given[1])
    if not low < high:
        raise InputError(f"bounds: the low end of {path} must be below the high end, but they are {low:g} and {high:g}")
    return low, high
