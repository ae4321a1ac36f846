"""Solve equations for some entries of w: damped Newton within bounds, then homotopy, then other guesses."""

from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from plantwire.compose.model import Array
from plantwire.engine.reference.functions import Call, Functions, column, slopes_of

MOST_ITERATIONS = 150
CONVERGED = 1e-3  # in units of the tolerance
OTHER_GUESSES = 12
LARGEST_DENSE = 100


class Problem:
    """Equations for the entries `places` of w."""

    def __init__(self, functions: Functions, residuals: Any, places: Sequence[int]) -> None:
        self.places = np.array(places, int)
        jacobian = slopes_of(residuals, functions.w[list(places)])
        self.function = ca.Function("problem", [functions.w], [column([residuals]), jacobian])
        self.rows, self.columns = (np.array(each, int) for each in jacobian.sparsity().get_triplet())
        # A discrete variable that the initial system solves for has no scale and no range.
        rows = np.minimum(self.places - 1, len(functions.nominal))
        self.nominal = np.append(functions.nominal, 1)[rows]
        self.low, self.high = np.append(functions.low, -np.inf)[rows], np.append(functions.high, np.inf)[rows]


class Newton:
    """Solves one problem in one run's point."""

    def __init__(self, problem: Problem, w: Array, rtol: float, atol: float) -> None:
        self._problem, self._w, self._rtol, self._atol = problem, w, rtol, atol
        self._call = Call(problem.function, w, results=2)

    def solve(self) -> bool:
        """False where no solution was found. The point is then where Newton's method ended, which tells most."""
        guess = self._w[self._problem.places]
        if self._iterate(guess) or self._follow_homotopy(guess) or self._iterate(guess, blindly=True):
            return True
        return any(self._iterate(self._scattered(guess, k)) for k in range(OTHER_GUESSES)) or self._iterate(guess)

    def row_sizes(self) -> Array:
        """How much each residual changes when the unknowns change by their nominal values."""
        problem = self._problem
        self._call()
        terms = np.abs(self._call.results[1]) * problem.nominal[problem.columns]
        sizes = np.bincount(problem.rows, terms, len(problem.places))
        return np.where(sizes > 0, sizes, 1.0)

    def _residuals(self, x: Array, shift: Array | float) -> Array:
        self._w[self._problem.places] = x
        return self._call() - shift

    def _iterate(
        self, x: Array, shift: Array | float = 0.0, iterations: int = MOST_ITERATIONS, *, blindly: bool = False
    ) -> bool:
        """A step is good if the next correction, with the same matrix, is smaller (Deuflhard's test).

        That test never lets a step over a sharp kink. Half steps that are taken `blindly` get there.
        """
        residuals = self._residuals(x, shift)
        for _ in range(iterations):
            if not residuals.any():
                return True
            solved = self._factorised() if np.isfinite(residuals).all() else None
            if solved is None:
                return False
            scale = self._atol * self._problem.nominal + self._rtol * np.abs(x)
            correction = -solved(residuals)
            size = float(np.linalg.norm(correction / scale))
            if size <= CONVERGED:
                self._w[self._problem.places] = self._in_range(x, correction, CONVERGED * scale)
                return True
            damping = 0.5 if blindly else 1.0
            while True:
                if not np.isfinite(size) or damping < 1e-6 / max(1, size * self._rtol):
                    self._w[self._problem.places] = x
                    return False
                trial = self._in_range(x, damping * correction, CONVERGED * scale)
                residuals = self._residuals(trial, shift)
                next_size = np.linalg.norm(solved(residuals) / scale)
                if blindly or next_size <= (1 - 0.1 * damping) * size:
                    break
                if size <= 1 and next_size <= 1:  # rounding allows no better
                    return True
                damping *= 0.4
            x = trial
        return False

    def _factorised(self) -> Callable[[Array], Array] | None:
        """What solves with the Jacobian of the last evaluation, or None where that is singular."""
        problem, entries = self._problem, self._call.results[1]
        n = len(problem.places)
        sizes = np.bincount(problem.rows, np.abs(entries) * problem.nominal[problem.columns], n)
        if not sizes.all():
            return None
        entries = entries / sizes[problem.rows]
        try:
            if n <= LARGEST_DENSE:
                matrix = np.zeros((n, n))
                matrix[problem.rows, problem.columns] = entries
                inverse = np.linalg.inv(matrix)
                return lambda b: inverse @ (b / sizes)
            from scipy.sparse import csc_array
            from scipy.sparse.linalg import splu

            factors = splu(csc_array((entries, (problem.rows, problem.columns)), (n, n)))
        except (np.linalg.LinAlgError, RuntimeError):
            return None
        return lambda b: np.asarray(factors.solve(b / sizes))

    def _in_range(self, x: Array, step: Array, slack: Array | float) -> Array:
        """An unknown that would pass a bound goes most of the way to it."""
        moved = x + step
        bound = np.minimum(np.maximum(moved, self._problem.low), self._problem.high)
        strays = (np.abs(moved - bound) > slack) | ((moved != bound) & (x != bound))
        return np.where(strays, bound + 0.01 * (x - bound), moved)

    def _follow_homotopy(self, x: Array) -> bool:
        """Follow the solutions of residuals = blend * (those at the guess), as blend goes from 1 to 0."""
        first = self._residuals(x, 0.0)
        if not np.isfinite(first).all():
            return False
        blend, stride = 1.0, 0.1
        for _ in range(200):
            if blend == 0 or stride < 1e-5:
                break
            if self._iterate(x, max(0.0, blend - stride) * first, 20):
                x, blend, stride = self._w[self._problem.places], max(0.0, blend - stride), 2 * stride
            else:
                stride = 0.25 * min(stride, blend)
        return self._iterate(x)

    def _scattered(self, guess: Array, attempt: int) -> Array:
        """Guesses ever further out on both sides, and unequal, so that no symmetry keeps a matrix singular."""
        x = np.where(np.isfinite(guess), guess, 0.0)
        spread = 0.5 + (0.6180339887 * np.arange(1, len(x) + 1) * (attempt + 1)) % 1
        distance = (-1) ** attempt * 10.0 ** (attempt // 2 - 2)
        return self._in_range(x, distance * spread * np.maximum(np.abs(x), self._problem.nominal), 0.0)
