"""Solve equations for some entries of w: damped Newton within bounds, then homotopy, then other guesses.

All of these stay on the side of each pole on which the first guess lies, as long as there is a solution there.
A run solves very often, and `compose.numerics.roots.newton` would take four times as long.
"""

from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from plantwire.compose.dae.model import Array
from plantwire.compose.dae.poles import divisors
from plantwire.compose.flat.forms import column_of
from plantwire.engine.casadi.functions import Call, Functions, jacobian_of

MOST_ITERATIONS = 150
CONVERGED = 1e-3  # in units of the tolerance
OTHER_GUESSES = 12
LARGEST_DENSE = 100

REFINED = 1e-5
MOST_TURNS = 3
"""An unknown far below its absolute tolerance is refined until its correction is the fraction REFINED of it.

Refinement also ends once the correction has changed its sign MOST_TURNS times.
"""


class Problem:
    """Equations for the entries `places` of w. With `keeps_side`, a root beyond a pole is no solution."""

    def __init__(
        self,
        functions: Functions,
        residuals: Any,
        places: Sequence[int],
        determinants: Any = None,
        *,
        keeps_side: bool = False,
    ) -> None:
        self.places, self.keeps_side = np.array(places, int), keeps_side
        unknowns = functions.w[list(places)]
        jacobian = jacobian_of(residuals, unknowns)
        signs = column_of([divisors(residuals, unknowns)]), column_of([] if determinants is None else [determinants])
        self.function = ca.Function("problem", [functions.w], [column_of([residuals]), jacobian, *signs])
        self.rows, self.columns = (np.array(each, int) for each in jacobian.sparsity().get_triplet())
        # A discrete variable that the initial system solves for has no scale and no range.
        rows = np.minimum(self.places - 1, len(functions.nominal))
        self.nominal = np.append(functions.nominal, 1)[rows]
        self.low, self.high = np.append(functions.low, -np.inf)[rows], np.append(functions.high, np.inf)[rows]


class Newton:
    """Solves one problem in one run's point."""

    def __init__(self, problem: Problem, w: Array, rtol: float, atol: float) -> None:
        self._problem, self._w, self._rtol, self._atol = problem, w, rtol, atol
        self._call = Call(problem.function, w, results=4)
        self._divisors, self.determinants = self._call.results[2:]
        self._keeps_side = True
        self._first_divisors: Array | None = None

    def solve(self, branches: Array | None = None) -> bool:
        """Solve, and return whether a solution was found.

        If none was, the point is left where Newton's method ended, which is best for the error message. A solution
        whose determinants have the signs of `branches` is preferred.
        """
        guess = self._w[self._problem.places]
        self._keeps_side, self._first_divisors = True, None
        is_solved = self._search(guess)
        if not is_solved and self._divisors.size and not self._problem.keeps_side:
            self._keeps_side = False
            is_solved = self._search(guess)
        if is_solved and branches is not None and (self.determinants * branches < 0).any():
            self._return_to_branch(guess, branches)
        return is_solved or self._iterate(guess)

    def _search(self, guess: Array) -> bool:
        if self._iterate(guess) or self._follow_homotopy(guess) or self._iterate(guess, blindly=True):
            return True
        return any(self._iterate(self._scattered(guess, k)) for k in range(OTHER_GUESSES))

    def _return_to_branch(self, guess: Array, branches: Array) -> None:
        """Look for a solution on the old branch. After a jump, the guess may lie nearer to another branch."""
        found = self._w[self._problem.places]
        if (np.abs(found - guess) > 1e-3 * np.abs(guess)).any():
            for k in range(OTHER_GUESSES):
                if self._iterate(self._scattered(guess, k, 1000)) and not (self.determinants * branches < 0).any():
                    return
            self._residuals(found, 0.0)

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
        """Damped Newton iteration. A step is accepted if the next correction, with the same matrix, is smaller.

        That is Deuflhard's test. It never accepts a step over a sharp kink, so with `blindly` half steps are taken
        without it.
        """
        residuals = self._residuals(x, shift)
        if self._first_divisors is None:
            self._first_divisors = self._divisors.copy()
        elif self._way_to_pole(self._first_divisors) < 1:
            return False
        is_solved, turns, last_refinement = False, 0, 0.0
        for _ in range(iterations):
            if not residuals.any():
                return True
            solved = self._factorised() if np.isfinite(residuals).all() else None
            if solved is None:
                return is_solved
            scale = self._atol * self._problem.nominal + self._rtol * np.abs(x)
            correction = -solved(residuals)
            size = float(np.linalg.norm(correction / scale))
            is_solved, before = size <= CONVERGED, self._divisors.copy()
            refinement = self._refinement(x, correction) if size <= 1 else 0.0
            # A correction that changes its sign, or does not change at all, is rounding noise.
            turns += refinement * last_refinement < 0 or refinement == last_refinement != 0
            refines, last_refinement = bool(refinement) and turns < MOST_TURNS, refinement
            if is_solved and not refines:
                self._w[self._problem.places] = self._in_range(x, correction, CONVERGED * scale)
                return True
            damping = 0.5 if blindly and not refines else 1.0
            while True:
                if not np.isfinite(size) or damping < 1e-6 / max(1, size * self._rtol):
                    self._w[self._problem.places] = x
                    return is_solved
                for _ in range(200):  # go at most nine tenths of the way to a pole
                    trial = self._in_range(x, damping * correction, CONVERGED * scale)
                    residuals = self._residuals(trial, shift)
                    if (way := self._way_to_pole(before)) == 1:
                        break
                    damping *= 0.9 * way
                next_size = np.linalg.norm(solved(residuals) / scale)
                if blindly or (refines and np.isfinite(next_size)) or next_size <= (1 - 0.1 * damping) * size:
                    break
                if size <= 1 and next_size <= 1:  # rounding allows no better
                    return True
                damping *= 0.4
            x = trial
        return is_solved

    def _way_to_pole(self, before: Array) -> float:
        """The fraction of the way from a point to the last evaluation at which the first pole lies; 1 without one."""
        if not self._keeps_side or not before.size:
            return 1.0
        after = self._divisors
        crossed = (before != 0) & (np.sign(before) * after <= 0)
        return float(np.clip((before / (before - after))[crossed].min(), 0.01, 0.999)) if crossed.any() else 1.0

    def _refinement(self, x: Array, correction: Array) -> float:
        """The correction that is largest relative to its unknown, among those of nominal 1; or 0 if all are small."""
        relative = np.abs(correction) / (np.abs(x) + 1e-30) * (self._problem.nominal == 1)
        return float(correction[relative.argmax()]) if relative.max() > max(REFINED, self._rtol) else 0.0

    def _factorised(self) -> Callable[[Array], Array] | None:
        """A function that solves linear systems with the last Jacobian, or None if that is singular."""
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
        """The point x + step, except that an unknown that would pass a bound goes 99 % of the way to it."""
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

    def _scattered(self, guess: Array, attempt: int, growth: float = 10) -> Array:
        """Another guess, further out at each attempt. Its entries differ, lest symmetry keep a matrix singular."""
        x = np.where(np.isfinite(guess), guess, 0.0)
        spread = 0.5 + (0.6180339887 * np.arange(1, len(x) + 1) * (attempt + 1)) % 1
        distance = (-1) ** attempt * 0.01 * growth ** (attempt // 2)
        return self._in_range(x, distance * spread * np.maximum(np.abs(x), self._problem.nominal), 0.0)
