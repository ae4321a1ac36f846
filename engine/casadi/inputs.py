"""Inputs: straight lines in time, taken from feeds or given by the caller."""

import math
from collections.abc import Sequence

import numpy as np

from plantwire.compose.dae.model import Array, Model
from plantwire.engine.casadi.state import SAME, State, reached
from plantwire.engine.protocol import Feed


def renew_inputs(model: Model, feeds: Sequence[Feed], state: State, now: float, u: Array) -> bool:
    """Give `u` and its slopes the lines that hold from now on. Returns whether an input jumps."""
    jumps = bool(state.given or model.input_slopes)
    for row, (value, slope) in state.given.items():
        u[row], state.slopes[row] = value, slope
    state.given.clear()
    state.next_row = math.inf
    for k, feed in enumerate(feeds):
        before, passed = state.cursors[k], int(np.searchsorted(feed.times, now + SAME * abs(now), "right"))
        left = before - 1 if feed.hold and before else before
        jumps |= passed - 1 > left and bool((feed.values[left] != feed.values[passed - 1]).any())
        u[feed.targets], state.slopes[feed.targets] = _line(feed, passed, now)
        state.cursors[k] = passed
        if passed < len(feed.times):
            state.next_row = min(state.next_row, float(feed.times[passed]))
    for row, of in sorted(model.input_slopes.items()):
        u[row] = state.slopes[of]
    return jumps


def _line(feed: Feed, passed: int, now: float) -> tuple[Array, Array | float]:
    """Before the first row and after the last, the end values stay."""
    row = max(passed - 1, 0)
    if feed.hold or passed in (0, len(feed.times)):
        return feed.values[row], 0.0
    slopes = (feed.values[passed] - feed.values[row]) / (feed.times[passed] - feed.times[row])
    elapsed = 0.0 if reached(now, feed.times[row]) else now - feed.times[row]
    return feed.values[row] + elapsed * slopes, slopes
