"""Judge an interval by the model's features: pulses, waves, poles and corners that the integrator may miss."""

import itertools

import numpy as np

from plantwire.compose.dae.features import Features
from plantwire.compose.dae.model import Array
from plantwire.engine.casadi import zero_crossings
from plantwire.engine.casadi.flow import NODES, TO_POWERS

MOST_CHANGE = 1.5
"""In one interval a divisor or an exponent may change by this multiple of its least size, and by its margin."""

MARGINS = {"exponents": 2.0, "angles": 3.5}

OVERSHOOT = 2e-4
"""This fraction of an interval may lie past a corner. It is inside the last step, whose error estimate sees it."""

_GRID = np.unique(np.concatenate([2.0 ** np.arange(-50, -6, 0.25), np.linspace(0, 1, 65), NODES]).round(16))
_TO_GRID = np.vander(_GRID, len(NODES), increasing=True) @ TO_POWERS


class Resolution:
    """Tests whether an interval resolves the features. `samples` has a row of all features for each node."""

    def __init__(self, features: Features) -> None:
        sizes = dict(zip(features._fields, (each.numel() for each in features), strict=True))
        starts = dict(zip(sizes, itertools.accumulate(sizes.values(), initial=0), strict=False))
        self.poles = slice(starts["exponents"])
        self.corners = slice(starts["timed_corners"], None)
        self.has_corners = bool(sizes["timed_corners"] + sizes["corners"])
        self.margins = np.repeat([MARGINS.get(name, 0.0) for name in sizes], list(sizes.values()))[: self.corners.start]
        self._factors = np.where(np.arange(len(self.margins)) < starts["angles"], MOST_CHANGE, 0.0)

    def roughness(self, samples: Array, margins: Array) -> Array:
        """For each argument of a sharp function, how much it changes, in units of what is allowed."""
        samples = samples[:, : self.corners.start]
        low, high = np.fmin.reduce(samples), np.fmax.reduce(samples)
        allowed = margins + self._factors * np.maximum(np.maximum(low, -high), 0)
        # No interval, however short, changes an argument by a bounded factor where it starts from zero or infinity.
        counts = (high > low) & np.isfinite(high - low)
        counts[self.poles] &= samples[0, self.poles] != 0
        return np.where(counts, (high - low) / allowed, 0.0)

    def is_near_corner(self, samples: Array) -> bool:
        """Whether a corner's gap, which is zero at the corner, is near zero compared with how much it changes."""
        gaps = samples[:, self.corners]
        low, high = np.fmin.reduce(gaps), np.fmax.reduce(gaps)
        return bool((np.maximum(np.maximum(low, -high), 0) < 2 * (high - low)).any())

    def part_before_corner(self, samples: Array, noise: Array) -> float:
        """The fraction of the interval before the first corner. The sign of a gap within its noise is ignored."""
        gaps, noise = samples[:, self.corners], noise[self.corners]
        gaps = np.where(np.isfinite(gaps), gaps, gaps[0])
        is_clear = np.abs(gaps) > noise
        kept = is_clear.any(axis=0) & np.isfinite(gaps[0])
        if not kept.any():
            return 1.0
        sides = np.sign(gaps[is_clear.argmax(axis=0), np.arange(gaps.shape[1])])
        # The noise was measured at the start, so it is too large for a place where the gap is far smaller.
        noise = noise * np.minimum(1, 100 * noise / np.ptp(gaps, axis=0))
        margins = (sides * gaps + np.maximum(noise, -2 * sides * gaps[0]))[:, kept]
        crossed = margins < 0
        if crossed.any():
            lowest = (_TO_GRID @ (margins / np.abs(margins).max(axis=0))[:, crossed.any(axis=0)]).min(axis=1)
            past = int((lowest[1:] < 0).argmax()) + 1 if (lowest[1:] < 0).any() else len(_GRID) - 1
            corner = np.interp(0, -lowest[past - 1 : past + 1], _GRID[past - 1 : past + 1])
            if corner < 1 - OVERSHOOT:
                return float(corner * (1 + OVERSHOOT / 2))
        others = ~crossed[-1]
        none = np.zeros(others.sum(), bool)
        return 0.4 if zero_crossings.is_doubtful(margins[:, others], noise[kept][others], len(NODES) - 1, none) else 1.0
