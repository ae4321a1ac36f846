"""Transport delays. Their inputs are stored as one quartic for each interval, and read back as model inputs."""

import bisect
import copy

import numpy as np

from plantwire.compose.dae.model import Array
from plantwire.engine.casadi.flow import NODES, TO_POWERS
from plantwire.engine.protocol import SAME_INSTANT

MOST_PIECES = 8
"""An interval reads at most this many pieces, so it cannot skip a detail that took several pieces to record."""

SPARE = 65_536
"""So many numbers of the history are kept beyond need, for a delay that is lengthened later."""

_POWERS = np.arange(5)
_TO_SAMPLES = np.vander(np.linspace(0, 1, 5), increasing=True)


class History:
    """Piece k holds from `ends[k - 1]` to `ends[k]`. Piece 0 is constant, and reaches back for ever."""

    def __init__(self, pieces: Array, durations: Array) -> None:
        """`pieces` are as in a snapshot."""
        self.durations: list[float] = durations.tolist()
        self._is_whole = bool(pieces[0, 0] == -np.inf)  # otherwise piece 0 only stands for what has been dropped
        samples = pieces[:, 2:].reshape(len(pieces), -1, 5)
        quartics = (samples - samples[..., :1]) @ np.linalg.inv(_TO_SAMPLES).T + samples[..., :1] * (_POWERS == 0)
        self._ends: list[float] = pieces[:, 1].tolist()
        self._quartics: list[list[list[float]]] = quartics.tolist()
        if not self._is_whole:
            self._ends.insert(0, pieces.item(0))
            self._quartics.insert(0, self._quartics[0])

    def pieces(self) -> Array:
        """All that is recorded, as a snapshot has it."""
        samples = (np.array(self._quartics) @ _TO_SAMPLES.T).reshape(len(self._ends), -1)
        return np.column_stack([[-np.inf, *self._ends[:-1]], self._ends, samples])[0 if self._is_whole else 1 :]

    def copy(self) -> "History":
        """A copy that can be extended without changing this history."""
        twin = copy.copy(self)
        twin._ends, twin._quartics = self._ends.copy(), self._quartics.copy()
        return twin

    def record(self, end: float, samples: Array) -> None:
        """Add an interval. `samples` has one row of the delays' inputs for each node of the interval."""
        self._ends.append(end)
        self._quartics.append((TO_POWERS @ samples).T.tolist())
        spare = 2 + SPARE // (2 + 5 * len(self.durations))
        if (stale := bisect.bisect_left(self._ends, end - 2 * max(self.durations)) - spare) > 1000:
            self._is_whole = False
            del self._ends[:stale], self._quartics[:stale]

    def last(self) -> Array:
        """The inputs of the delays at the end of the last piece."""
        return np.array([sum(each) for each in self._quartics[-1]])

    def read(self, now: float, *, after: bool) -> list[float]:
        """The outputs of the delays at a time. Where one jumps, `after` chooses the value after the jump."""
        return [self._value(j, now, after) for j in range(len(self.durations))]

    def longest_interval(self, now: float) -> float:
        """The longest interval from `now` that reads only recorded pieces, and no more than MOST_PIECES."""
        spans = []
        for duration in self.durations:
            last = self._piece(now - duration, now, True) + MOST_PIECES - 1
            spans.append(self._ends[last] - (now - duration) if last < len(self._ends) else duration)
        return min(spans)

    def quartics(self, now: float, h: float) -> Array:
        """For each delay, the coefficients of the quartic that gives its output over an interval."""
        samples = np.array([self.read(now + h * node, after=node == 0) for node in NODES.tolist()])
        return np.transpose(TO_POWERS @ samples)

    def fits(self, now: float, h: float, rtol: float, atol: float) -> bool:
        """Whether `quartics` matches, within the tolerances, each stored piece that the interval reads."""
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
