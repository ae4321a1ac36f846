"""Linear equations with a dense or sparse matrix that may be badly scaled, or singular."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]

SINGULAR = 1e-13
"""A pivot below this, in a matrix whose rows and columns are scaled to 1, counts as zero."""


class Factors:
    """Solves linear equations. Where they are singular, it gives the shortest of the best solutions."""

    def __init__(self, matrix: Any, scale: Array, least: float = SINGULAR) -> None:
        dense = isinstance(matrix, np.ndarray)
        self._scale, self._matrix = scale, matrix * scale
        self._rows = _reciprocal(abs(self._matrix).max(axis=1))
        self._matrix = self._matrix * self._rows[:, None]
        self._columns = _reciprocal(abs(self._matrix).max(axis=0))
        self._solve, pivots = (_dense if dense else _sparse)(self._matrix * self._columns)
        self._pivots = pivots
        self.is_singular = not np.abs(pivots).min() > least
        self.sign = float(np.prod(np.sign(pivots)))
        """The sign of the determinant."""

    @property
    def log_size(self) -> float:
        """The logarithm of the determinant's size."""
        return float(np.log(np.abs(self._pivots)).sum() - np.log(self._rows * self._columns * self._scale).sum())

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


def as_dense(matrix: Any) -> Array:
    """A dense or sparse matrix as a dense one."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
