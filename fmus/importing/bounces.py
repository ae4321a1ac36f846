"""In model exchange, a bounce may be too small for the solver, and a ball would then fall through its floor.

A bounce is an event that changes states, and so turns an indicator round where it has just crossed. An exact solution
is back on the other side at once. One that goes on deeper instead has missed that.
"""

from typing import NamedTuple

import numpy as np

from plantwire.blocks.opaque import Numbers

HYSTERESIS = 1e-6
"""Tools move an indicator by up to this much at its event."""

THROUGH = 1e-4
"""An indicator is through its floor at this fraction of its highest flight. Less lets a model come to rest."""


class Bounces(NamedTuple):
    """For each indicator: the height of its flights, and after a bounce the value that it must not pass, or else 0."""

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
        """Without the floors of those that have come back."""
        return self._replace(floors=np.where((indicators > 0) == (self.floors > 0), self.floors, 0.0))

    def is_missed(self, indicators: Numbers) -> bool:
        """Whether one has gone through its floor."""
        return bool((indicators * self.floors > self.floors**2).any())
