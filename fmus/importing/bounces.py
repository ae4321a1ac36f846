"""Detect Zeno behaviour in model exchange: a bounce too small for the solver lets a ball fall through its floor.

A bounce is an event that changes states so that an event indicator reverses just after its zero crossing. In the exact
solution the indicator crosses back at once. If it goes on away from zero instead, the solver has missed a bounce.
"""

from typing import NamedTuple

import numpy as np

from plantwire.blocks.opaque import Numbers

HYSTERESIS = 1e-6
"""Exporting tools add a hysteresis of up to this size to an indicator at its event."""

THROUGH = 1e-4
"""A bounce counts as missed once the indicator is past zero by this fraction of its highest bounce."""


class Bounces(NamedTuple):
    """For each indicator: its highest bounce so far, and the value that it must not pass after a bounce (else 0)."""

    heights: Numbers
    floors: Numbers

    def after_event(
        self, before: Numbers, after: Numbers, approach: Numbers, leave: Numbers, flight: float
    ) -> "Bounces":
        """From the indicators and their slopes around an event. `approach` is 0 for those that have not crossed."""
        stays = ((before > 0) == (after > 0)) & (np.abs(after) <= 2 * np.abs(before) + HYSTERESIS)
        bounced = stays & (approach * leave < 0)
        heights = np.where(bounced, np.maximum(self.heights, np.abs(approach) * flight / 4), self.heights)
        floors = np.where(after > 0, 1, -1) * (2 * np.abs(after) + THROUGH * heights)
        return Bounces(heights, np.where(bounced, floors, 0.0))

    def after_step(self, indicators: Numbers) -> "Bounces":
        """The record without the limits of those indicators that have crossed back."""
        return self._replace(floors=np.where((indicators > 0) == (self.floors > 0), self.floors, 0.0))

    def is_missed(self, indicators: Numbers) -> bool:
        """Whether an indicator has passed its limit, which means that a bounce was missed."""
        return bool((indicators * self.floors > self.floors**2).any())
