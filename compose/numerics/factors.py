"""Linear equations with a dense or sparse matrix that may be badly scaled, or singular."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
_LU: TypeAlias = tuple[Callable[[Array], Array], Array, Callable[[], int]]
"""A function that solves with a matrix, its pivots, and a function for the sign of its permutations."""

SINGULAR = 1e-13
"""A pivot below this, in a matrix whose rows and columns are scaled to 1, counts as zero."""


class Factors:
    """Solves linear equations. Where they are singular, it gives the least-squares solution of least norm."""

    def __init__(self, matrix: Any, scale: Array, least: float = SINGULAR) -> None:
        self._scale = scale
        if isinstance(matrix, np.ndarray):
            scaled = matrix * scale
            self._rows = _reciprocal(np.abs(scaled).max(axis=1))
            self._matrix = scaled * self._rows[:, None]
            self._columns = _reciprocal(np.abs(self._matrix).max(axis=0))
            self._solve, self._pivots, self._parity = _dense(self._matrix * self._columns)
        else:  # SciPy's own arithmetic on sparse arrays takes far longer than the factorisation
            self._matrix = scaled = matrix.tocsc(copy=True)
            rows, columns = scaled.indices, np.repeat(np.arange(len(scale)), np.diff(scaled.indptr))
            scaled.data *= scale[columns]
            self._rows = _reciprocal(_largest(scaled.data, rows, len(scale)))
            scaled.data *= self._rows[rows]
            self._columns = _reciprocal(_largest(scaled.data, columns, len(scale)))
            balanced = scaled.copy()
            balanced.data *= self._columns[columns]
            self._solve, self._pivots, self._parity = _sparse(balanced)
        self.is_singular = not np.abs(self._pivots).min() > least

    @property
    def sign(self) -> float:
        """The sign of the determinant."""
        return float(self._parity() * np.prod(np.sign(self._pivots)))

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
        return self._scale * (self._matrix.T @ _sparse(damped)[0](right))


def _reciprocal(sizes: Array) -> Array:
    return 1 / np.where(sizes > 1e-300, sizes, 1)


def _largest(values: Array, groups: Any, count: int) -> Array:
    sizes = np.zeros(count)
    np.maximum.at(sizes, groups, np.abs(values))
    return sizes


def _dense(matrix: Array) -> _LU:
    from scipy.linalg.lapack import dgetrf, dgetrs

    factors, swaps, _ = dgetrf(matrix)
    return (
        lambda right: dgetrs(factors, swaps, right)[0],
        factors.diagonal(),
        lambda: (-1) ** int((swaps != np.arange(len(swaps))).sum()),
    )


def _sparse(matrix: Any) -> _LU:
    from scipy.sparse import csgraph, csr_array
    from scipy.sparse.linalg import splu

    try:
        factors = splu(matrix.tocsc())
    except RuntimeError:  # a pivot is exactly zero
        return np.zeros_like, np.zeros(1), lambda: 1

    def parity() -> int:
        size = matrix.shape[0]
        cycles = csgraph.connected_components(csr_array((np.ones(size), (factors.perm_r, factors.perm_c))))[0]
        return -1 if (size - cycles) % 2 else 1

    return factors.solve, factors.U.diagonal(), parity


def plus_diagonal(matrix: Any, diagonal: Array) -> Any:
    """The sum of a dense or sparse matrix and a diagonal."""
    if isinstance(matrix, np.ndarray):
        return matrix + np.diag(diagonal)
    from scipy.sparse import diags_array

    return matrix + diags_array(diagonal)


def as_dense(matrix: Any) -> Array:
    """A dense or sparse matrix as a dense one."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
