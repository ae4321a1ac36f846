"""The course of a run: what its variables did between the rows. It is found by repeating the run.

Rows can hide nearly anything: hourly rows of an hourly dose show a steady flow, and daily rows of a daily cycle a
straight line. So the repeat is recorded at both sides of each event, inside each step, and at scattered times.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from plantwire.compose.dae.model import Array
from plantwire.engine.protocol import Engine, Request, Trace

BESIDE = 1e-10
"""Samples lie this fraction of the time before and after an event: just too far to count as the same instant."""

SCATTERED = 2000
"""The number of samples that are spread over a run, in addition to those at its steps and events."""

_MOST_PARTS = 16
_MOST_NUMBERS = 10_000_000
"""The limit on the numbers that are sampled. To keep it, there are fewer samples in each step and over the run."""


class Course(NamedTuple):
    """A variable over time. If `doubt` is not empty, these are only the recorded rows, and it says why."""

    time: Array
    values: Array
    doubt: str = ""

    @property
    def extremes(self) -> tuple[float, float]:
        """The lowest and the highest value that is a number."""
        return float(np.fmin.reduce(self.values)), float(np.fmax.reduce(self.values))

    @property
    def swings(self) -> bool:
        """Whether the variable oscillates: it jumps far and back, or rises and falls widely or many times."""
        lowest, highest = self.extremes
        changes, size = np.abs(np.diff(self.values)), highest - lowest
        jumps = changes[np.diff(self.time) < 10 * BESIDE * self.time[1:]]
        path, largest = np.nansum(changes), max(abs(lowest), abs(highest))
        is_wide = size > 0.3 * largest and (path > 2.5 * size or np.nansum(jumps) > 1.5 * size)
        return bool(is_wide or (size > 0.05 * largest and path > 8 * size))

    def is_shown_by(self, rows: "Course", *, stepped: bool = False) -> bool:
        """Whether lines through the recorded rows stay near this course, and leave out none of its peaks."""
        lowest, highest = self.extremes
        if not highest - lowest > 1e-9 * abs(highest) or len(rows.time) < 2:
            return True
        after = np.searchsorted(rows.time, self.time, side="right")
        left, right = rows.values[after - 1], rows.values[np.minimum(after, len(rows.time) - 1)]
        line = left if stepped else np.interp(self.time, rows.time, rows.values)
        swing = np.maximum(self.values - np.maximum(left, right), np.minimum(left, right) - self.values)
        size = highest - lowest
        return not ((np.abs(self.values - line) > 0.03 * size) | (swing > 0.003 * size)).any()


def courses(engine: Engine, request: Request, trace: Trace | None, most: int) -> list[Course] | None:
    """The course of each output from the first row to the last, in about `most` points; None where the run fails.

    `trace` is that of an earlier run of the request, if there was one.
    """
    first, last = request.times[[0, -1]]
    kept = [(np.empty(0), np.empty(0))] * len(request.outputs or ())
    reached = -math.inf
    for times, rows in _samples(engine, request, trace):
        start, reached = np.searchsorted(times, first), times[-1]
        kept = [
            thinned(np.append(time, times[start:]), np.append(values, column), most, (first, last))
            for (time, values), column in zip(kept, rows[start:].T, strict=True)
        ]
    return [Course(*each) for each in kept] if reached == last else None


def follows_rows(course: Course, rows: Course, rtol: float, noise: float) -> Course:
    """The course if it passes through the first run's rows, else those rows. An unstable plant may not repeat."""
    lowest, highest = course.extremes
    slack = 0.02 * (highest - lowest) + 100 * rtol * max(abs(lowest), abs(highest)) + noise
    # Thinning keeps the extremes of each stretch, so a row lies among the values of the few points around it.
    around = np.searchsorted(course.time, rows.time[:-1]) + np.arange(-4, 4)[:, None]
    near = course.values[around.clip(0, len(course.time) - 1)]
    values = rows.values[:-1]
    if ((values < np.fmin.reduce(near) - slack) | (values > np.fmax.reduce(near) + slack)).any():
        return rows._replace(doubt="a repeat of the run took another course")
    # An event at the very end may fall on either side of it.
    return Course(np.append(course.time, rows.time[-1]), np.append(course.values, rows.values[-1]))


def scattered(first: float, last: float, count: int) -> Array:
    """A time in each of `count` equal stretches, at places that repeat with no period."""
    places = np.arange(count) + np.random.default_rng(0).uniform(0.1, 0.9, count)
    return first + (last - first) / count * places


def thinned(time: Array, values: Array, most: int, span: tuple[float, float] | None = None) -> tuple[Array, Array]:
    """At most `most` points of a curve. Each equal stretch of `span` keeps its ends and its extremes."""
    if len(time) > most:
        changes = values[1:] != values[:-1]
        needed = np.concatenate([[True], changes[1:] | changes[:-1], [True]])
        time, values = time[needed], values[needed]
    if len(time) <= most:
        return time, values
    first, last = span or (time[0], time[-1])
    edges = np.linspace(first, last, max(most // 4, 1), endpoint=False)
    starts = np.unique(np.searchsorted(time, edges))
    starts = starts[starts < len(time)]
    counts, places = np.diff(starts, append=len(time)), np.arange(len(time))
    kept = [starts, starts + counts - 1]
    for extreme in (np.fmin, np.fmax):
        is_extreme = values == np.repeat(extreme.reduceat(values, starts), counts)
        kept.append(np.maximum.reduceat(np.where(is_extreme, places, 0), starts))
    chosen = np.unique(np.concatenate(kept))
    return time[chosen], values[chosen]


def _samples(engine: Engine, request: Request, trace: Trace | None) -> Iterator[tuple[Array, Array]]:
    first, last = request.times[[0, -1]]
    room = _MOST_NUMBERS // len(request.outputs or ())
    times = np.union1d(request.times, scattered(first, last, min(SCATTERED, room // 2)))
    if engine.has_dense_output:
        parts = room // (2 * trace.statistics.steps + 1) if trace else _MOST_PARTS
        yield from engine.samples(request._replace(times=times), min(max(parts, 2), _MOST_PARTS))
        return
    # This engine has no dense output. A transient after an event may be brief, so samples are dense there.
    events = np.unique([request.start, *(each.time for each in (trace or engine.run(request)).event_log())])
    following = events + np.diff(events, append=last) * 0.25 ** np.arange(1, 4 if len(events) > 100 else 9)[:, None]
    corners = [table.times for table in request.tables]
    added = np.concatenate([events * (1 - BESIDE), events * (1 + BESIDE), following.ravel(), *corners])
    times = np.union1d(times, added[(added > first) & (added < last)])
    rows = engine.run(request._replace(times=times)).rows
    if len(rows):
        yield times[: len(rows)], rows
