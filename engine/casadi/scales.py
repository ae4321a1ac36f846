"""Scales for states that are small beside their nominal values. The absolute tolerance is a fraction of the scale.

A scale is lowered to fit the largest size that the state has had, unless it started from zero and has a nominal value
of its own; to fit its present size where it has decayed and may grow again; and to fit its distance from a pole.
"""

from collections.abc import Callable

import numpy as np

from plantwire.compose.dae.layout import Vec
from plantwire.compose.dae.model import Array
from plantwire.engine.casadi.instants import Instants

SMALL = 1e-2  # a state is small below this fraction of its nominal value
DECAYED = 1e-3  # and has decayed at this fraction of its scale
LEAST = 1e-60  # the least scale, as a fraction of the nominal value
LEAST_ASSUMED = 1e-16  # the same for a state that starts from zero, or nears a pole
NUDGE = 1e-11  # a relative change too small to show curvature, but large enough to change the rounding
BUILT_UP = 1e-14  # the relative error that rounding builds up in a state


class Scales:
    """Finds the scales for one run. Its methods leave the run's point w as they found it."""

    def __init__(self, run: Instants, poles: slice) -> None:
        self._run, self._poles, self._x = run, poles, run.at[Vec.X]
        self._nominal = run.functions.nominal[: len(run.model.states)]
        self._moving = slice(run.at[Vec.U].stop)
        random = np.random.default_rng(0)
        self._scatter = random.uniform(0.5, 1, (2, self._moving.stop)) * random.choice([-1, 1], (2, self._moving.stop))

    def remember(self) -> None:
        """Note the present point, which has been accepted, in the largest sizes of the states."""
        state, x = self._run.state, self._run.w[self._x]
        if state.peaks is None:
            state.least_scales = np.where(self._nominal != 1, self._nominal, LEAST_ASSUMED) * (x == 0)
        state.peaks = np.abs(x) if state.peaks is None else np.maximum(state.peaks, np.abs(x))

    def here(self, h: float, *, ahead: bool, solves: bool) -> Array:
        """The scales of y for an interval of length h that ends at the present point, or that lies `ahead` of it.

        With `solves`, the noise that comes through the algebraic unknowns is measured too, which takes longer.
        """
        run, nominal, size = self._run, self._nominal, np.abs(self._run.w[self._x])
        if not (size < SMALL * nominal).any() or h < 1e-12 * run.now or run.now + h < 1e-12 * run.request.times[-1]:
            return run.functions.scales
        assert run.state.peaks is not None
        peaks = np.maximum(run.state.peaks, size)
        derivatives = self._solved_derivatives if solves else run.call["derivatives"]
        by_size = np.maximum(peaks, (peaks / SMALL) ** 2 / nominal)
        scales = np.where(peaks > 0, np.maximum(by_size, run.state.least_scales), np.inf)
        if (scales < nominal).any():
            noise = self.total_noise(derivatives, 0.0) * h / run.request.atol
            if ahead:  # the end of an interval that is not yet judged may be far off
                run.state.least_scales = np.maximum(run.state.least_scales, noise)
                scales = np.fmax(scales, np.abs(run.call["derivatives"]()) * h)
            scales = np.maximum(scales, noise)
        scales = np.minimum(scales, nominal)
        has_decayed = run.functions.growing & (peaks > LEAST_ASSUMED * nominal) & (size > 0) & (size < DECAYED * scales)
        if has_decayed.any():
            noise = self.total_noise(derivatives, 0.0) * h / run.request.atol
            relative = np.fmax.reduce([size / DECAYED, noise, np.abs(run.call["derivatives"]()) * h * ahead])
            scales = np.where(has_decayed, np.minimum(scales, relative), scales)
        scales = np.maximum(self._clear_of_poles(scales, size), LEAST * nominal)
        return np.concatenate([scales, run.functions.scales[len(scales) :]])

    def total_noise(self, call: Callable[[], Array], errors: Array | float) -> Array:
        """The rounding error of a function's values, or the effect of `errors` in y on them if that is larger."""
        sizes = np.abs(self._run.w[self._moving])
        inherited = BUILT_UP * sizes
        inherited[self._run.at[Vec.Y]] += errors
        changes = [self._beside(call, scatter * inherited) - call() for scatter in self._scatter]
        # A second difference leaves only the function's own rounding.
        sizes[0] = max(sizes[0], self._run.request.times[-1])
        ahead, behind = (self._beside(call, sign * NUDGE * self._scatter[0] * sizes) for sign in (1, -1))
        changes.append(ahead - 2 * call() + behind)
        return np.asarray(np.nan_to_num(4 * np.abs(changes), posinf=0).max(axis=0))

    def _solved_derivatives(self) -> Array:
        run = self._run
        kept = run.w[run.at[Vec.Z]].copy()
        run.solve_algebraics()
        derivatives = run.call["derivatives"]()
        run.w[run.at[Vec.Z]] = kept
        return derivatives

    def _beside(self, call: Callable[[], Array], shifts: Array) -> Array:
        w = self._run.w
        kept = w[self._moving].copy()
        w[self._moving] += shifts
        values = call().copy()
        w[self._moving] = kept
        return values

    def _clear_of_poles(self, scales: Array, size: Array) -> Array:
        """Lower the scales of small states, so that their errors change no divisor by much more than rtol."""
        run, atol = self._run, self._run.request.atol
        near = run.functions.near_poles & (size < DECAYED * scales)
        if not near.any():
            return scales
        exact = run.call["features"]()[self._poles].copy()
        shifts = np.zeros(self._moving.stop)
        shifts[self._x] = near * np.abs(self._scatter[0, self._x]) * atol * scales
        changes = np.abs(self._beside(run.call["features"], shifts)[self._poles] / exact - 1)
        excess = np.max(changes[np.isfinite(changes)], initial=0) * DECAYED / atol
        lowered = np.maximum.reduce([scales / max(excess, 1), size / DECAYED, LEAST_ASSUMED * self._nominal])
        return np.where(near, np.minimum(scales, lowered), scales)
