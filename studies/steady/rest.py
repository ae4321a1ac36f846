"""The equations of a plant at rest: nothing moves, a delay passes its signal on, and a tick changes nothing."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, Self

import casadi as ca
import numpy as np

from plantwire.blocks import InputError
from plantwire.blocks.errors import listing
from plantwire.compose.dependence import reads
from plantwire.compose.forms import rows_of
from plantwire.compose.model import SX, Action, Array, Assignment
from plantwire.studies.steady.roots import Factors
from plantwire.studies.steady.setting import Evaluator, Setting

LARGEST_DENSE = 150


class Rest:
    """mass * y' = residual(y), where y has the rows `moving` of a point, and then the rows `free`.

    A sampled value and a delayed signal move as lags here. That keeps where they rest, and roughly their way there.
    `fix` adds an equation for each free unknown, and the row `wrt` adds a column to `slopes`.
    """

    def __init__(
        self,
        plant: Setting,
        *,
        frozen: Sequence[int] = (),
        fix: Mapping[str, float] | None = None,
        free: Sequence[int] = (),
        wrt: int | None = None,
    ) -> None:
        self.plant, self.base, self._first = plant, plant.start, self
        self.frozen, self.fix, self.free, self.wrt = list(frozen), dict(fix or {}), list(free), wrt
        model = plant.model
        rates = dict(enumerate(ca.densify(ca.vertcat(model.ode, model.alg)).nonzeros()))
        self.ticks = [
            (action, each, plant.rows[each.vector][each.row])
            for action in model.actions
            for each in action.assignments
            if action.period is not None and plant.rows[each.vector][each.row] not in frozen
        ]
        self.generators = _generators(plant, self.ticks)
        for action, each, row in self.ticks:
            if row not in self.generators:
                rates.setdefault(row, (each.value - plant.symbols[row]) / action.period)
        for delay in model.delays:
            rates[plant.rows["u"][delay.row]] = (delay.source - model.u[delay.row]) / delay.duration
        self.moving = sorted(set(rates) - set(frozen))
        self.rows = np.array(self.moving + self.free, dtype=int)
        targets = [model.expression(path) - value for path, value in self.fix.items()]
        self.column = self.resting([*(rates[row] for row in self.moving), *targets])
        self.mass = np.array([row not in plant.rows["z"] for row in self.moving] + [False] * len(free), dtype=float)
        self.variables = [plant.variables[row] for row in self.rows]
        self.low, self.high, self.nominal = (
            np.array([getattr(each, name) for each in self.variables], dtype=float)
            for name in ("low", "high", "nominal")
        )
        self.ranges: dict[str, tuple[float, float]] = {}
        self.conserved: Array = np.zeros((0, len(self.rows)))
        """Each row has the weights of a total that never changes."""
        self._replaced = np.zeros(0, dtype=int)
        self._residual = Evaluator(plant.symbols, self.column)
        varied = rows_of(plant.symbols, [*self.rows.tolist(), *([] if wrt is None else [wrt])])
        self._slopes = Evaluator(plant.symbols, ca.jacobian(self.column, varied))
        self._terms = Evaluator(plant.symbols, ca.jacobian(self.column, plant.symbols))
        self._floor = np.zeros(len(self.base))
        self._floor[self.rows] = 1e-9 * self.nominal
        self.shared: dict[str, Any] = {}
        """What is worked out once for these equations and all their copies."""

    def resting(self, expressions: Sequence[SX]) -> SX:
        """A column in the symbols of a point, where nothing has just changed."""
        model = self.plant.model
        column = ca.vcat([ca.SX(0, 1), *expressions])
        return self.plant.written([ca.substitute(column, model.pre, model.remembered) if model.pre.numel() else column])

    def at(self, base: Array) -> Self:
        """The same equations, with what is not unknown taken from another point."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), base=base)
        return other

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy is pickled as its differences from the first, so that the symbols are made only once."""
        if self._first is self:
            options: Any = {"frozen": self.frozen, "fix": self.fix, "free": self.free, "wrt": self.wrt}
            return functools.partial(Rest, **options), (self.plant,)
        changed = {name: getattr(self, name) for name in ("low", "high", "ranges", "mass", "conserved", "_replaced")}
        return Rest.at, (self._first, self.base), changed

    def within(self, bounds: Mapping[str, Any] | None) -> Self:
        """Narrow the unknowns' declared ranges by a user's bounds. None is an open end."""
        if bounds is not None and not isinstance(bounds, Mapping):
            raise InputError(f"bounds is a dict from dotted paths to (low, high), not {bounds!r}")
        for path, given in (bounds or {}).items():
            low, high = self.ranges[path] = interval(self.plant, "bounds", path, given)
            row, sign = self.plant.place(path) or (-1, 1)
            for k in np.flatnonzero(self.rows == row):
                ends = sorted([sign * low, sign * high])
                self.low[k], self.high[k] = max(self.low[k], ends[0]), min(self.high[k], ends[1])
                if self.low[k] > self.high[k]:
                    raise InputError(f"bounds: {path} has no value from {low:g} to {high:g} in its declared range")
        return self

    def point(self, y: Array) -> Array:
        """The whole point at which the unknowns are y."""
        point = self.base.copy()
        point[self.rows] = y
        return point

    def residual(self, y: Array) -> Array:
        values = self._residual(self.point(y))
        if self._replaced.size:
            values[self._replaced] = self.conserved @ (self.plant.start[self.rows] - y)
        return values

    def slopes(self, y: Array) -> Any:
        """The derivatives of the plant's own equations by the unknowns, and last by `wrt`."""
        values = self._slopes(self.point(y))
        if not np.isfinite(values).all():
            values = np.nan_to_num(values, posinf=1e30, neginf=-1e30)
        if len(y) > LARGEST_DENSE:
            from scipy.sparse import csr_array

            return csr_array((values, self._slopes.places), shape=self._slopes.sparsity.shape)
        matrix = np.zeros((len(y), len(y) + (self.wrt is not None)))
        matrix[self._slopes.places] = values
        return matrix

    def wide_jacobian(self, y: Array) -> Any:
        """`slopes`, but of `residual`, in which each conserved total stands for an equation that says nothing new."""
        matrix = self.slopes(y)
        if not self._replaced.size:
            return matrix
        changed: Any = matrix if isinstance(matrix, np.ndarray) else matrix.tolil()
        changed[self._replaced] = np.pad(-self.conserved, ((0, 0), (0, matrix.shape[1] - len(y))))
        return changed if isinstance(matrix, np.ndarray) else changed.tocsr()

    def jacobian(self, y: Array) -> Any:
        matrix = self.wide_jacobian(y)
        return matrix if self.wrt is None else matrix[:, :-1]

    def misfit(self, y: Array) -> Array:
        point = self.point(y)
        rows, columns = self._terms.places
        # Where an unknown has run off, rates that only tend to zero must not pass for rounding.
        runaway = max(1.0, (np.abs(y) / (np.abs(self.plant.start[self.rows]) + self.nominal)).max(initial=0) / 1e3)
        terms = np.abs(self._terms(point)) * (np.abs(point) + self._floor / runaway**3)[columns]
        sizes = np.bincount(rows, np.where(np.isfinite(terms), terms, 0), minlength=len(y))
        shares = np.abs(self._residual(point)) / (sizes + 1e-300)
        if self._replaced.size:
            totals = np.abs(self.residual(y)[self._replaced]) / (np.abs(self.conserved) @ (np.abs(y) + self.nominal))
            shares[self._replaced] = np.maximum(shares[self._replaced], totals)
        return np.where(np.isnan(shares), np.inf, shares)

    def is_singular(self, y: Array) -> bool:
        """Whether the equations leave a direction open at y."""
        return bool(len(y)) and Factors(self.jacobian(y), np.abs(y) + 1e-3 * self.nominal, least=1e-10).is_singular

    def pinned(self, y: Array) -> Self:
        """These equations, with each weighted sum that never changes held at its value at the start."""
        from scipy import linalg

        if self._replaced.size or len(y) > 2000:
            return self
        random, count = np.random.default_rng(0), len(self.moving)
        scale = np.abs(y) + 0.1 * self.nominal
        columns = []
        for spread in (0, 0.01, 0.3, 0.3, 3, 3):
            other = self.at(self.base.copy())
            if self.wrt is not None:
                other.base[self.wrt] += spread * 0.1 * (abs(self.base[self.wrt]) or 1)
            trial = np.clip(y + spread * scale * random.uniform(-0.3, 1, len(y)), self.low, self.high)
            if np.isfinite(rates := other.residual(trial)).all():
                matrix = other.jacobian(trial)
                dense = matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
                columns.append(np.column_stack([dense * scale, rates])[:count])
        samples = np.hstack(columns)
        sizes = np.abs(samples).max(axis=1, initial=0)
        sizes[sizes == 0] = 1
        vectors, values, _ = linalg.svd(samples / sizes[:, None], full_matrices=False)
        laws = vectors[:, values <= 4e-15 * max(values.max(initial=0), 1)].T * self.mass[:count]
        if not len(laws) or np.linalg.matrix_rank(laws, tol=1e-8) < len(laws):
            return self
        pivots = linalg.qr(laws, mode="r", pivoting=True)[1][: len(laws)]
        laws = np.linalg.solve(laws[:, pivots], laws)
        laws = np.where(np.abs(laws) < 1e-10, 0, laws) / sizes * sizes[pivots, None]
        other = self.at(self.base)
        other.conserved, other._replaced = np.pad(laws, ((0, 0), (0, len(self.free)))), pivots
        other.mass = self.mass.copy()
        other.mass[pivots] = 0
        return other

    @functools.cached_property
    def labels(self) -> list[str]:
        """What is wrong where an equation of the plant does not hold, in words."""
        plant = self.plant
        alg = plant.model.alg_origins
        return [
            f"{alg[row - plant.rows['z'].start].text} does not hold"
            if row in plant.rows["z"]
            else f"{plant.name(row)} keeps changing"
            for row in self.moving
        ]

    def totals(self) -> list[str]:
        """The states that only accumulate: no equation reads them."""
        read = set(self.plant.read_by(self.column))
        return [self.plant.name(row) for row in self.moving if row in self.plant.rows["x"] and row not in read]

    def timed(self) -> str:
        """What makes the equations depend on the time, in words; empty where nothing does."""
        plant = self.plant
        read = set(plant.read_by(self.column))
        tables = [plant.variables[row].path for k in plant.model.series if (row := plant.rows["u"][k]) in read]
        triggers = self.resting([each.trigger for each in plant.model.actions if each.trigger is not None])
        clock = len(self.base) - 1 in read or ca.depends_on(triggers, plant.model.t)
        return listing(["the time"] * clock + ["a table"] * bool(tables))


def _generators(plant: Setting, ticks: Sequence[tuple[Action, Assignment, int]]) -> set[int]:
    """The rows of counters and random numbers: they renew themselves at each tick, whatever the plant does."""
    model, found = plant.model, set()
    for _, each, row in ticks:
        value = ca.substitute(each.value, model.pre, model.remembered) if model.pre.numel() else each.value
        value = plant.written([value])
        (read,) = reads(value, plant.symbols)
        moving = [k for k in read if k not in plant.rows["p"] or plant.variables[k].role == "input"]
        if each.vector == "d" and any(k in plant.rows["d"] for k in moving) and set(moving) <= set(plant.rows["d"]):
            function = ca.Function("renewal", [plant.symbols], [value])
            operations = {function.instruction_id(k) for k in range(function.n_instructions())}
            is_counter = moving == [row] and ca.jacobian(value, plant.symbols[row]).is_one()
            if is_counter or (row in moving and operations & {ca.OP_FLOOR, ca.OP_FMOD}):
                found.add(row)
    return found


def interval(plant: Setting, keyword: str, path: str, given: Any) -> tuple[float, float]:
    """A user's (low, high) for a variable, in its unit. None is an open end."""
    if not isinstance(given, tuple | list | np.ndarray) or len(given) != 2:
        raise InputError(f"{keyword}: {path} takes a pair (low, high), not {given!r}")
    low, high = (
        end if each is None else plant.number(keyword, path, each)
        for each, end in zip(given, (-np.inf, np.inf), strict=True)
    )
    if not low < high:
        raise InputError(
            f"{keyword}: the low end of {path} must be below the high end, but they are {low:g} and {high:g}"
        )
    return low, high
