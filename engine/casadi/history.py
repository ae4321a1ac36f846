"""Transport delays: what they were fed with is kept as one quartic for each interval, and read back as inputs."""

import bisect
import copy

import numpy as np

from plantwire.compose.dae.model import Array
from plantwire.engine.casadi.flow import NODES, TO_POWERS
from plantwire.engine.protocol import SAME_INSTANT

MOST_PIECES = 8
"""An interval reads no more pieces than this, so that it cannot pass over a detail that took several to record."""

_POWERS = np.arange(5)


class History:
    """Piece k holds from `ends[k - 1]` to `ends[k]`. Piece 0 holds the first values, and reaches back for ever."""

    def __init__(self, first: Array, durations: Array) -> None:
        self.durations: list[float] = durations.tolist()
        self._ends = [0.0]
        self._quartics = [[[value, 0.0, 0.0, 0.0, 0.0] for value in first.tolist()]]

    def copy(self) -> "History":
        """One that goes its own way from here."""
        twin = copy.copy(self)
        twin._ends, twin._quartics = self._ends.copy(), self._quartics.copy()
        return twin

    def record(self, end: float, samples: Array) -> None:
        """Add an interval, from a row of samples for each of its nodes."""
        self._ends.append(end)
        self._quartics.append((TO_POWERS @ samples).T.tolist())
        if (stale := bisect.bisect_left(self._ends, end - 2 * max(self.durations)) - 2) > 1000:
            del self._ends[:stale], self._quartics[:stale]

    def last(self) -> Array:
        """What was fed in at the end of the last piece."""
        return np.array([sum(each) for each in self._quartics[-1]])

    def read(self, now: float, *, after: bool) -> list[float]:
        """What the delays give at a time. Where they jump, `after` chooses the later value."""
        return [self._value(j, now, after) for j in range(len(self.durations))]

    def longest_interval(self, now: float) -> float:
        """An interval reads only what is recorded."""
        spans = []
        for duration in self.durations:
            last = self._piece(now - duration, now, True) + MOST_PIECES - 1
            spans.append(self._ends[last] - (now - duration) if last < len(self._ends) else duration)
        return min(spans)

    def quartics(self, now: float, h: float) -> Array:
        """For each delay, the coefficients of what it gives through an interval."""
        samples = np.array([self.read(now + h * node, after=node == 0) for node in NODES.tolist()])
        return np.transpose(TO_POWERS @ samples)

    def fits(self, now: float, h: float, rtol: float, atol: float) -> bool:
        """Whether `quartics` follows each piece that the interval reads."""
        for j, (duration, quartic) in enumerate(zip(self.durations, self.quartics(now, h), strict=True)):
            first, last = self._piece(now - duration, now, True), self._piece(now + h - duration, now + h, False)
            edges = np.array([now, *(end + duration for end in self._ends[first:last]), now + h])
            if first < last:
                times = np.concatenate([edges[:-1] + fraction * np.diff(edges) for fraction in (0.3, 0.7)])
                wanted = np.array([self._value(j, each, False) for each in times.tolist()])
                found = ((times[:, None] - now) / h) ** _POWERS @ quartic
                if np.abs(found - wanted).max() > atol + rtol * np.abs(wanted).max():
                    return False
        return True

    def _piece(self, then: float, now: float, after: bool) -> int:
        margin = SAME_INSTANT * abs(now)
        found = (
            bisect.bisect_right(self._ends, then + margin) if after else bisect.bisect_left(self._ends, then - margin)
        )
        return min(found, len(self._ends) - 1)

    def _value(self, j: int, now: float, after: bool) -> float:
        then = now - self.durations[j]
        k = self._piece(then, now, after)
        s = min(max((then - self._ends[k - 1]) / (self._ends[k] - self._ends[k - 1]), 0.0), 1.0) if k else 0.0
        a, b, c, d, e = self._quartics[k][j]
        return float(a + s * (b + s * (c + s * (d + s * e))))
