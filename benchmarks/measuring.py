"""Time a call, measure its error, and compare two tools at equal or smaller error."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

PEER_RTOL = 1e-6
TURNS = 6
TOLERANCES = [10 ** (-k / 4) for k in range(12, 45)]
"""plantwire runs at the loosest of these from which on its error is no larger than the peer's."""


class Call(NamedTuple):
    """`run` is what is timed, and `read` turns its result into an array. The time is multiplied by `scale`."""

    run: Callable[[], Any]
    read: Callable[[Any], np.ndarray] = np.asarray
    scale: float = 1.0


Solver = Callable[[float], Call]
"""Sets a tool up for a relative tolerance."""


class Peer(NamedTuple):
    """Another tool. It is a "peer" that sets the target, a "rival" to stay ahead of, or only "shown"."""

    name: str
    solver: Solver
    role: str = "peer"


@dataclass(frozen=True)
class Workload:
    """`reference` is a tight solution by another tool, with time along its first axis."""

    ours: Solver
    peers: Sequence[Peer]
    reference: np.ndarray
    target: float


class Point(NamedTuple):
    rtol: float
    seconds: float
    error: float


class Comparison(NamedTuple):
    peer: Peer
    theirs: Point
    ours: Point | None  # None where no tolerance reaches the peer's error

    @property
    def ratio(self) -> float:
        return self.theirs.seconds / self.ours.seconds if self.ours else 0.0


def best_time(run: Callable[[], Any], seconds: float) -> float:
    """The shortest of as many calls as fit into some seconds. A call that takes ten times that is made once."""
    best, began = float("inf"), time.perf_counter()
    for count in range(1_000_000):
        start = time.perf_counter()
        run()
        end = time.perf_counter()
        best = min(best, end - start)
        if end - began > (seconds if count > 1 else 10 * seconds):
            break
    return best


def in_turns(runs: Sequence[Callable[[], Any]], seconds: float, turns: int) -> list[float]:
    """The best time of each call. They take turns, so that all meet the same states of a machine that others share."""
    return np.min([[best_time(run, seconds / turns) for run in runs] for _ in range(turns)], axis=0).tolist()


def error_of(call: Call, reference: np.ndarray) -> float:
    """The largest deviation from the reference, relative to each variable's range. Constants do not count."""
    spread = np.ptp(reference, axis=0)
    moves = spread > 1e-9 * np.abs(reference).max(axis=0) + 1e-12
    return float(np.max(np.abs(call.read(call.run()) - reference) / np.where(moves, spread, np.inf)))


def measure(solver: Solver, rtol: float, reference: np.ndarray, seconds: float) -> Point:
    call = solver(rtol)
    error = error_of(call, reference)
    return Point(rtol, call.scale * best_time(call.run, seconds), error)


def compare(workload: Workload, seconds: float) -> list[Comparison]:
    """Each peer at its tolerance, beside plantwire at an error that is no larger."""
    errors: dict[float, float] = {}

    def is_within(rtols: Sequence[float], error: float) -> bool:
        for rtol in rtols:
            if rtol not in errors:
                errors[rtol] = error_of(workload.ours(rtol), workload.reference)
            if not errors[rtol] <= error:
                return False
        return True

    comparisons = []
    for peer in workload.peers:
        theirs = peer.solver(PEER_RTOL)
        error = error_of(theirs, workload.reference)
        # The next tighter tolerance must do as well, so that one lucky run does not count.
        rtol = next((rtol for k, rtol in enumerate(TOLERANCES) if is_within(TOLERANCES[k : k + 2], error)), None)
        calls = [theirs, workload.ours(rtol)] if rtol else [theirs]
        best = in_turns([each.run for each in calls], seconds, TURNS if peer.role != "shown" else 1)
        times = [each.scale * time for each, time in zip(calls, best, strict=True)]
        ours = Point(rtol, times[1], errors[rtol]) if rtol else None
        comparisons.append(Comparison(peer, Point(PEER_RTOL, times[0], error), ours))
    return comparisons
