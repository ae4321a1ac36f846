"""Weighted least squares from one starting point, with the variables' noise estimated on the way."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from plantwire.blocks.errors import InputError, PlantwireError
from plantwire.compose.dae.model import Array
from plantwire.studies.calibration.problem import Problem, Unknown

_MOST_ROUNDS = 12
_SETTLED = 0.01
"""The estimates of the noise are final once their ratios change by less than this fraction."""

_LARGEST_LOG = 200.0


class Noise(NamedTuple):
    """The standard deviation of measurement i is `scale / weights[i]`.

    The scale is 1 where `groups[i]` is -1. Otherwise it is unknown, and the same for the whole group.
    """

    weights: Array
    groups: NDArray[np.intp]

    @property
    def unknown_scales(self) -> int:
        return int(self.groups.max()) + 1


class Optimum(NamedTuple):
    """Where a search ended. `weights` are one over the standard deviations, and `cost` is minus the log-likelihood."""

    values: Array
    fitted: Array
    jacobian: Array
    weights: Array
    cost: float
    converged: bool
    evaluations: int


class Scaling:
    """Scales the unknowns for the optimiser: 1 at the guess, and 2 after a rise by `size` or by a factor of e."""

    def __init__(self, unknowns: Sequence[Unknown]) -> None:
        self.log = np.array([each.log for each in unknowns])
        columns = np.array([(each.guess, each.low, each.high, each.size) for each in unknowns]).T
        self.guess, self.low, self.high, self.size = columns

    def inward(self, values: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(1 + np.where(self.log, np.log(values / self.guess), (values - self.guess) / self.size))

    def outward(self, scaled: Array) -> Array:
        factor = np.exp(np.clip(scaled - 1, -_LARGEST_LOG, _LARGEST_LOG))
        values = np.where(self.log, self.guess * factor, self.guess + (scaled - 1) * self.size)
        return np.asarray(np.clip(values, np.nextafter(self.low, np.inf), np.nextafter(self.high, -np.inf)))

    def derivatives(self, values: Array) -> Array:
        return np.where(self.log, values, self.size)


def influences(jacobian: Array, weights: Array) -> tuple[Array, Array]:
    """Each measurement's residual degree of freedom (1 - leverage), and its part of each estimate's variance."""
    weighted = weights[:, None] * jacobian
    lengths = np.linalg.norm(weighted, axis=0)
    basis, singular, vectors = np.linalg.svd(weighted / np.where(lengths > 0, lengths, 1), full_matrices=False)
    seen = singular > 1e-6
    squares = (basis[:, seen] / singular[seen] @ vectors[seen]) ** 2
    return (weights > 0) - (basis[:, seen] ** 2).sum(axis=1), squares / np.maximum(squares.sum(axis=0), 1e-300)


class LeastSquares:
    """`tick` is called at each run of the model, and may raise an error to stop the search."""

    def __init__(self, problem: Problem, noise: Noise, tick: Callable[[float], None]) -> None:
        self._problem, self._noise, self._tick = problem, noise, tick
        self._scaling = Scaling(problem.unknowns)
        self._measured = np.concatenate([series.values for _, series in problem.series])
        self._last: tuple[Array, Array, Array] | None = None
        self._evaluations = 0

    def run(self, start: Array) -> Optimum:
        """Search from some values of the unknowns. Raises the model's error if it cannot be run there."""
        from scipy.optimize import least_squares

        scaling, noise = self._scaling, self._noise
        ends = scaling.inward(scaling.low), scaling.inward(scaling.high)
        margin = np.minimum(1e-6, (ends[1] - ends[0]) / 4)
        scaled = np.clip(scaling.inward(start), ends[0] + margin, ends[1] - margin)
        self._check_start(scaled)
        scales, floors = self._first_scales()
        for _ in range(_MOST_ROUNDS):
            weights = noise.weights / np.append(scales, 1)[noise.groups]
            found = least_squares(
                self._residuals, scaled, self._jacobian, ends, args=(weights,), xtol=1e-10, gtol=1e-14
            )
            scaled, before = found.x, scales
            fitted, jacobian = self._evaluate(scaled)
            scales = np.maximum(self._scales(fitted, jacobian, weights, scales), floors)
            ratios = np.log(np.append(scales / before, [1.0] * bool((noise.groups < 0).any())))
            if settled := np.ptp(ratios) < _SETTLED:
                break
        weights = noise.weights / np.append(scales, 1)[noise.groups]
        cost = ((weights * (fitted - self._measured)) ** 2).sum() / 2 - np.log(weights[weights > 0]).sum()
        converged = found.status > 0 and bool(settled)
        return Optimum(scaling.outward(scaled), fitted, jacobian, weights, float(cost), converged, self._evaluations)

    def _evaluate(self, scaled: Array) -> tuple[Array, Array]:
        if self._last is None or not np.array_equal(scaled, self._last[0]):
            self._evaluations += 1
            fraction = self._evaluations / (self._evaluations + 10 + 3 * len(scaled))
            self._tick(fraction)
            fitted, jacobian = self._problem.evaluate(self._scaling.outward(scaled), lambda _: self._tick(fraction))
            ignored = self._noise.weights == 0
            fitted[ignored & np.isnan(fitted)], jacobian[ignored] = 0, 0
            self._last = scaled.copy(), fitted, jacobian
        return self._last[1:]

    def _check_start(self, scaled: Array) -> None:
        fitted, jacobian = self._evaluate(scaled)
        if (bad := np.flatnonzero(~np.isfinite(fitted + jacobian.sum(axis=1)))).size:
            path, time = [(each.path, time) for _, each in self._problem.series for time in each.times][bad[0]]
            raise InputError(f"at the guess, {path} is not defined at t = {time:g}, where it is measured")

    def _residuals(self, scaled: Array, weights: Array) -> Array:
        """The weighted residuals. They are infinite where the model fails, so the optimiser takes a shorter step."""
        try:
            fitted, jacobian = self._evaluate(scaled)
        except PlantwireError:
            return np.full(len(weights), np.inf)
        with np.errstate(all="ignore"):
            residuals: Array = weights * (fitted - self._measured)
            usable = np.isfinite(jacobian).all() and np.isfinite(residuals @ residuals)
        return residuals if usable else np.full(len(weights), np.inf)

    def _jacobian(self, scaled: Array, weights: Array) -> Array:
        return weights[:, None] * self._evaluate(scaled)[1] * self._scaling.derivatives(self._scaling.outward(scaled))

    def _first_scales(self) -> tuple[Array, Array]:
        """Each group's first noise scale, which is its RMS value; and the solver's error, as a lower limit for it."""
        weights, groups = self._noise
        sizes = [
            np.sqrt(np.mean((weights * self._measured)[groups == k] ** 2)) or 1.0
            for k in range(self._noise.unknown_scales)
        ]
        return np.array(sizes), np.array(sizes) * self._problem.experiments[0].request.rtol

    def _scales(self, fitted: Array, jacobian: Array, weights: Array, scales: Array) -> Array:
        """Each group's standard deviation, from its residuals and its residual degrees of freedom."""
        free, _ = influences(jacobian, weights)
        squares = (self._noise.weights * (fitted - self._measured)) ** 2
        groups = self._noise.groups + 1
        totals, freedoms = (np.bincount(groups, each, len(scales) + 1)[1:] for each in (squares, free))
        return np.where(freedoms > 0.5, np.sqrt(totals / np.maximum(freedoms, 0.5)), scales)
