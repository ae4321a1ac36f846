"""Nonlinear equations in numbers, with the ranges, scales and poles that a solver must respect."""

import functools
from collections.abc import Sequence
from typing import Any, Self

import casadi as ca
import numpy as np

from plantwire.compose.dae.poles import divisors
from plantwire.compose.flat.forms import rows_of
from plantwire.compose.flat.system import Variable
from plantwire.compose.numerics.factors import Array, Factors, as_dense

LARGEST_DENSE = 150
MOST_PROBES = 50
SMALL = 1e-3
"""A value below this fraction of its unknown's scale is measured against the scale, not against itself."""


class Evaluator:
    """A column or a matrix of expressions as a function of arrays. It returns the nonzeros, column by column."""

    def __init__(self, symbols: Any, expression: Any) -> None:
        self.sparsity = expression.sparsity()
        self._function = ca.Function("f", [symbols], [expression])
        self._argument, self._result = np.zeros(symbols.numel()), np.zeros(expression.nnz())
        self._buffer, self._evaluate = self._function.buffer()
        self._buffer.set_arg(0, self._argument.data)
        self._buffer.set_res(0, self._result.data)

    def __call__(self, point: Array) -> Array:
        self._argument[:] = point
        self._evaluate()
        return self._result.copy()

    @functools.cached_property
    def places(self) -> tuple[Any, Any]:
        """The row and the column of each nonzero."""
        rows, columns = self.sparsity.get_triplet()
        return np.array(rows, dtype=int), np.array(columns, dtype=int)

    def dense(self, point: Array) -> Array:
        """The whole matrix."""
        matrix = np.zeros(self.sparsity.shape)
        matrix[self.places] = self(point)
        return matrix


class Equations:
    """mass * y' = residual(y), where y has the rows `rows` of a point and `base` has the others.

    `column` is written in the point's `symbols`. The row `wrt` adds a column to `full_jacobian`. A large Jacobian is a
    SciPy sparse array, and a small one a dense array.
    """

    def __init__(
        self,
        symbols: Any,
        column: Any,
        rows: Sequence[int],
        variables: Sequence[Variable],
        mass: Array,
        base: Array,
        wrt: int | None = None,
    ) -> None:
        self.column, self.rows, self.variables = column, np.array(rows, dtype=int), variables
        self.mass, self.base, self.wrt = mass, base, wrt
        self.low, self.high, self.nominal = (
            np.array([getattr(each, name) for each in variables], dtype=float) for name in ("low", "high", "nominal")
        )
        self.scale = self.nominal.copy()
        """The nominal values, or less where an unknown is known to be much smaller. Copies share it."""
        self.shift: Array | float = 0.0
        """What is subtracted from the residuals, to approach a solution by homotopy."""
        self.start_sizes = np.abs(base[self.rows]) + self.nominal
        varied = rows_of(symbols, [*rows, *([] if wrt is None else [wrt])])
        self._residual = Evaluator(symbols, column)
        self._jacobian = Evaluator(symbols, ca.jacobian(column, varied))
        self._terms = Evaluator(symbols, ca.jacobian(column, symbols))
        poles = ca.densify(divisors(column, rows_of(symbols, list(rows))))
        self._divisors = Evaluator(symbols, poles)
        self._divisor_jacobian = Evaluator(symbols, ca.jacobian(poles, rows_of(symbols, list(rows))))

    def at(self, base: Array) -> Self:
        """The same equations, with what is not unknown taken from another point."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), base=base)
        return other

    def point(self, y: Array) -> Array:
        """The whole point at which the unknowns are y."""
        point = self.base.copy()
        point[self.rows] = y
        return point

    def residual(self, y: Array) -> Array:
        return self._residual(self.point(y)) - self.shift

    def full_jacobian(self, y: Array) -> Any:
        """The derivatives of `column` by the unknowns, and last by `wrt`."""
        values = self._jacobian(self.point(y))
        if not np.isfinite(values).all():
            values = np.nan_to_num(values, posinf=1e30, neginf=-1e30)
        if len(y) > LARGEST_DENSE:
            from scipy.sparse import csr_array

            return csr_array((values, self._jacobian.places), shape=self._jacobian.sparsity.shape)
        matrix = np.zeros((len(y), len(y) + (self.wrt is not None)))
        matrix[self._jacobian.places] = values
        return matrix

    def jacobian(self, y: Array) -> Any:
        """The derivatives of `residual` by the unknowns."""
        return self.full_jacobian(y)

    def misfit(self, y: Array) -> Array:
        """Each residual as a fraction of the terms that it is made of."""
        point = self.point(y)
        rows, columns = self._terms.places
        # Where an unknown has diverged, derivatives that only tend to zero must not be taken for rounding error.
        runaway = max(1.0, (np.abs(y) / self.start_sizes).max(initial=0) / 1e3)
        magnitudes = np.abs(point)
        magnitudes[self.rows] += 1e-6 * self.floor(y) / runaway**3
        terms = np.abs(self._terms(point)) * magnitudes[columns]
        sizes = np.bincount(rows, np.where(np.isfinite(terms), terms, 0), minlength=len(y))
        fractions = np.abs(self._residual(point) - self.shift) / (sizes + 1e-300)
        return np.where(np.isnan(fractions), np.inf, fractions)

    def is_singular(self, y: Array) -> bool:
        """Whether the equations leave a direction open at y."""
        # Scales that span many decades can make a regular matrix seem singular. A singular one is so at any scale.
        scales = self.weights(y), np.abs(y) + self.nominal
        return bool(len(y)) and all(Factors(self.jacobian(y), each, least=1e-10).is_singular for each in scales)

    def floor(self, y: Array) -> Array:
        """For each unknown, the size below which it is small at y. Near a pole, that is its distance from the pole."""
        return np.asarray(np.minimum(SMALL * self.scale, self.pole_distances(y) + 1e-21 * self.scale))

    def weights(self, y: Array) -> Array:
        """What a change of each unknown is measured against."""
        return np.abs(y) + self.floor(y)

    def shrink_scale(self, sizes: Array) -> bool:
        """Take each size that is small, but not zero, as its unknown's scale. True if there is one."""
        is_small = (sizes > 1e-30) & (sizes < SMALL * self.scale)
        self.scale[is_small] = sizes[is_small]
        return bool(is_small.any())

    def sides(self, y: Array) -> Array:
        """The sign of each divisor, which tells on which side of its pole y is."""
        return np.sign(self._divisors(self.point(y)))

    def pole_distances(self, y: Array) -> Array:
        """How far each unknown alone is from making a divisor zero, by the divisors' tangents."""
        distances = np.full(len(y), np.inf)
        rows, columns = self._divisor_jacobian.places
        if rows.size:
            point = self.point(y)
            each = np.abs(self._divisors(point)[rows] / self._divisor_jacobian(point))
            np.minimum.at(distances, columns, np.where(each > 0, each, np.inf))
        return distances

    def safe_fraction(self, y: Array, step: Array) -> float:
        """How much of a step may be taken: all, or as much as goes nine tenths of the way to the first pole.

        The signs at the step's ends would miss two poles in a row, as a quadratic divisor has. So the divisors are also
        probed just beyond each zero of their tangents.
        """
        rows, columns = self._divisor_jacobian.places
        if not rows.size:
            return 1.0
        reached, values = 0.0, self._divisors(point := self.point(y))
        for _ in range(MOST_PROBES):
            changes = np.bincount(rows, self._divisor_jacobian(point) * step[columns], len(values)) / values
            fall = -changes[np.isfinite(changes)].min(initial=0)
            probe = 1.0 if fall * (1 - reached) <= 1.05 else reached + 1.05 / fall
            ahead = self._divisors(point := self.point(y + probe * step))
            if (crossed := np.sign(ahead) * np.sign(values) < 0).any():
                stride = 0.9 * (probe - reached) * (values / (values - ahead))[crossed].min()
                while (self.sides(y + (reached + stride) * step) * np.sign(values) < 0).any():
                    stride /= 2
                return float(reached + stride)
            if probe == 1:
                return 1.0
            if not ahead.all():  # on a pole, from where no sign could be compared
                return float(reached + 0.9 * (probe - reached))
            reached, values = probe, ahead
        return float(reached)

    def towards(self, y: Array, target: Array) -> Array:
        """The target; or, if a pole lies between y and it, a point on the way that is short of the pole."""
        for _ in range(12):
            fraction = self.safe_fraction(y, target - y)
            if fraction == 1:
                return target
            y = y + fraction * (target - y)
        return y

    def conserved_sums(self, y: Array, count: int) -> tuple[Array, Any]:
        """The weights of each sum of the first `count` unknowns that never changes, and a pivot row for each sum.

        A sum is conserved if the same sum of the residuals is zero at points all round y.
        """
        from scipy import linalg

        random = np.random.default_rng(0)
        scale = np.abs(y) + 0.1 * self.scale
        columns = []
        for spread in (0, 0.01, 0.3, 0.3, 3, 3):
            other = self.at(self.base.copy())
            if self.wrt is not None:
                other.base[self.wrt] += spread * 0.1 * (abs(self.base[self.wrt]) or 1)
            trial = np.clip(y + spread * scale * random.uniform(-0.3, 1, len(y)), self.low, self.high)
            if np.isfinite(rates := other.residual(trial)).all():
                columns.append(np.column_stack([as_dense(other.jacobian(trial)) * scale, rates])[:count])
        samples = np.hstack(columns)
        sizes = np.abs(samples).max(axis=1, initial=0)
        sizes[sizes == 0] = 1
        vectors, values, _ = linalg.svd(samples / sizes[:, None], full_matrices=False)
        laws = vectors[:, values <= 4e-15 * max(values.max(initial=0), 1)].T * self.mass[:count]
        if not len(laws) or np.linalg.matrix_rank(laws, tol=1e-8) < len(laws):
            return np.zeros((0, count)), np.zeros(0, dtype=int)
        pivots = linalg.qr(laws, mode="r", pivoting=True)[1][: len(laws)]
        laws = np.linalg.solve(laws[:, pivots], laws)
        return np.where(np.abs(laws) < 1e-10, 0, laws) / sizes * sizes[pivots, None], pivots
