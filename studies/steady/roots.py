"""Two ways to a point of rest: Newton's method within bounds, and following the plant's own motion."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from plantwire.compose.model import Array

MOST_STEPS = 90
SINGULAR = 1e-13
"""A pivot below this, in a matrix whose rows and columns are scaled to 1, counts as zero."""


class Equations(Protocol):
    """mass * y' = residual(y). A large Jacobian is a SciPy sparse array, and a small one a dense array."""

    mass: Array
    nominal: Array
    low: Array
    high: Array

    def residual(self, y: Array) -> Array: ...

    def jacobian(self, y: Array) -> Any: ...

    def misfit(self, y: Array) -> Array:
        """Each residual as a share of the terms that it is made of."""


class Factors:
    """Solves linear equations. Where they are singular, it gives the shortest of the best solutions."""

    def __init__(self, matrix: Any, scale: Array, least: float = SINGULAR) -> None:
        dense = isinstance(matrix, np.ndarray)
        self._scale, self._matrix = scale, matrix * scale
        self._rows = _reciprocal(abs(self._matrix).max(axis=1))
        self._matrix = self._matrix * self._rows[:, None]
        self._columns = _reciprocal(abs(self._matrix).max(axis=0))
        self._solve, pivots = (_dense if dense else _sparse)(self._matrix * self._columns)
        self.is_singular = not np.abs(pivots).min() > least
        self.sign = float(np.prod(np.sign(pivots)))
        """The sign of the determinant."""

    def __call__(self, right: Array) -> Array:
        right = self._rows * right
        if not self.is_singular:
            return self._scale * self._columns * self._solve(right)
        if not np.isfinite(abs(self._matrix).sum() + right.sum()):
            return np.full(len(right), np.nan)
        if isinstance(self._matrix, np.ndarray):
            return self._scale * np.linalg.lstsq(self._matrix, right, rcond=SINGULAR)[0]
        damped = plus_diagonal(self._matrix @ self._matrix.T, np.full(len(right), 1e-14))
        return self._scale * (self._matrix.T @ _sparse(damped)[0](right))  # type: ignore[no-any-return]


def _reciprocal(sizes: Any) -> Array:
    values = sizes if isinstance(sizes, np.ndarray) else sizes.toarray().ravel()
    return 1 / np.where(values > 1e-300, values, 1)


def _dense(matrix: Array) -> tuple[Callable[[Array], Array], Array]:
    from scipy.linalg.lapack import dgetrf, dgetrs

    factors, swaps, _ = dgetrf(matrix)
    pivots = np.where(swaps == np.arange(len(swaps)), 1, -1) * factors.diagonal()
    return lambda right: dgetrs(factors, swaps, right)[0], pivots


def _sparse(matrix: Any) -> tuple[Callable[[Array], Array], Array]:
    from scipy.sparse import csgraph, csr_array
    from scipy.sparse.linalg import splu

    try:
        factors = splu(matrix.tocsc())
    except RuntimeError:  # a pivot is exactly zero
        return np.zeros_like, np.zeros(1)
    size, pivots = matrix.shape[0], factors.U.diagonal()
    cycles = csgraph.connected_components(csr_array((np.ones(size), (factors.perm_r, factors.perm_c))))[0]
    pivots[0] *= (-1) ** (size - cycles)
    return factors.solve, pivots


def plus_diagonal(matrix: Any, diagonal: Array) -> Any:
    """The sum of a dense or sparse matrix and a diagonal."""
    if isinstance(matrix, np.ndarray):
        return matrix + np.diag(diagonal)
    from scipy.sparse import diags_array

    return matrix + diags_array(diagonal)


def newton(equations: Equations, y: Array, living: Any = ()) -> tuple[Array, bool]:
    """The last iterate, and whether it is a solution.

    The residuals of the rows `living` are divided by their unknowns, so that zero is no solution for those.
    """
    low, high, nominal = equations.low.copy(), equations.high, equations.nominal
    living = np.array(living, dtype=int)
    low[living] = np.maximum(low[living], 0)
    y, damping, stalls = np.clip(y, low, high), 1.0, 0
    residual = equations.residual(y)
    for _ in range(MOST_STEPS if len(y) else 0):
        if not np.isfinite(residual).all() or not residual.any() or not y[living].all():
            break
        matrix = equations.jacobian(y)
        if living.size:
            shift = np.zeros(len(y))
            shift[living] = -residual[living] / y[living]
            matrix = plus_diagonal(matrix, shift)
        weights = np.abs(y) + 1e-3 * nominal
        solve = Factors(matrix, weights)
        step = solve(-residual)
        length = np.linalg.norm(step / weights)
        if (np.abs(step) <= 1e-11 * np.abs(y) + 1e-17 * nominal).all():
            y = np.clip(y + step, low, high)
            break
        damping = min(1.0, 4 * damping)
        while True:
            trial = _within(y, y + damping * step, low, high)
            found = equations.residual(trial)
            scaled = found.copy()
            scaled[living] *= y[living] / trial[living]
            is_number = np.isfinite(scaled).all()
            shorter = is_number and np.linalg.norm(solve(-scaled) / weights) <= (1 - 0.01 * damping) * length
            if shorter or damping < 1e-4 or length < 1e-8:
                break
            damping /= 3
        stalls += not shorter
        if not is_number or stalls > 5:
            break
        y, residual = trial, found
    y, is_solved = _tidied(equations, y)
    return y, is_solved and not _only_seems_solved(equations, y)


def _within(before: Array, after: Array, low: Array, high: Array) -> Array:
    """A step that would cross a bound goes most of the way to it."""
    return np.where(after < low, 0.99 * low + 0.01 * before, np.where(after > high, 0.99 * high + 0.01 * before, after))


def _tidied(equations: Equations, y: Array) -> tuple[Array, bool]:
    """The point with what is zero up to rounding made exactly zero, and whether it is a solution."""
    exact = np.clip(np.where(np.abs(y) < 1e-13 * equations.nominal, 0.0, y), equations.low, equations.high)
    worst = [equations.misfit(each).max(initial=0) for each in (exact, y)]
    return (exact, True) if worst[0] <= max(1e-12, min(worst[1], 1e-9)) else (y, bool(worst[1] <= 1e-9))


def _only_seems_solved(equations: Equations, y: Array) -> bool:
    """Where slopes are vast, a trace of one unknown could put each equation right, and yet not all of them at once."""
    residual = equations.residual(y)
    if not residual.any():
        return False
    matrix, weights = equations.jacobian(y), np.abs(y) + equations.nominal
    if (np.abs(residual) <= 1e-9 * (abs(matrix) @ np.abs(y))).all():
        return False
    solve = Factors(matrix, weights)
    return not solve.is_singular and bool((np.abs(solve(residual)) > 1e-3 * weights).any())


def settle(equations: Equations, y: Array, *, rtol: float = 0.02, most: int = 500, living: Any = ()) -> Array:
    """Follow mass * y' = residual(y) until it rests, or for `most` steps. The rows `living` count however small.

    The method is RODAS3 of Sandu et al., "Benchmarking stiff ODE solvers for atmospheric chemistry problems II", 1997.
    """
    mass, low, high = equations.mass, equations.low, equations.high
    floor = 1e-3 * equations.nominal
    floor[np.array(living, dtype=int)] *= 1e-9
    y = np.clip(y, low, high)
    residual, matrix = equations.residual(y), equations.jacobian(y)
    speed = max(np.abs(mass * residual / (np.abs(y) + floor)).max(initial=0), 1e-300)
    h = 1e-3 * rtol / speed
    for count in range(most if np.isfinite(residual).all() and len(y) else 0):
        weights = np.abs(y) + floor
        solve = Factors(plus_diagonal(-matrix, 2 * mass / h), weights, least=0)
        first = solve(residual)
        second = solve(residual + 4 * mass * first / h)
        carried = mass * (first - second) / h
        third = solve(np.nan_to_num(equations.residual(y + 2 * first), nan=1e100) + carried)
        last = np.nan_to_num(equations.residual(y + 2 * first + third), nan=1e100)
        fourth = solve(last + carried - 8 / 3 * mass * third / h)
        after = y + 2 * first + third + fourth
        trial = np.clip(after, low, high)
        found = equations.residual(trial)
        # Algebraic unknowns are not judged, so that the first steps can bring them into line.
        error = (mass * (np.abs(fourth) + np.abs(trial - after)) / np.maximum(weights, np.abs(trial))).max() / rtol
        if not (np.isfinite(found).all() and error <= 1):
            h *= max(0.1, 0.8 * error ** (-1 / 3)) if 1 < error < np.inf else 0.1
            continue
        y, residual, matrix = trial, found, equations.jacobian(trial)
        h *= min(8, 0.9 * max(error, 1e-9) ** (-1 / 3))
        if (error < 0.01 and count % 2 and equations.misfit(y).max() < min(1e-7, 1e-3 * rtol)) or h * speed > 1e30:
            break
    return y
