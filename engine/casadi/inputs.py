"""Inputs: straight lines in time, taken from tables or given by the caller."""

import math
from collections.abc import Sequence

import numpy as np

from plantwire.compose import Model
from plantwire.compose.dae.model import Array
from plantwire.engine.casadi.state import State, reached
from plantwire.engine.protocol import SAME_INSTANT, InputTable


def renew_inputs(model: Model, tables: Sequence[InputTable], state: State, now: float, u: Array) -> bool:
    """Set `u` and the input slopes to the straight lines that hold from now on. Returns whether an input jumps."""
    jumps = bool(state.given or model.input_slopes)
    for row, (value, slope) in state.given.items():
        u[row], state.slopes[row] = value, slope
    state.given.clear()
    state.next_row = math.inf
    for k, table in enumerate(tables):
        before, passed = state.cursors[k], int(np.searchsorted(table.times, now + SAME_INSTANT * abs(now), "right"))
        left = before - 1 if table.hold and before else before
        jumps |= passed - 1 > left and bool((table.values[left] != table.values[passed - 1]).any())
        u[table.targets], state.slopes[table.targets] = _line(table, passed, now)
        state.cursors[k] = passed
        if passed < len(table.times):
            state.next_row = min(state.next_row, float(table.times[passed]))
    for row, of in sorted(model.input_slopes.items()):
        u[row] = state.slopes[of]
    return jumps


def _line(table: InputTable, passed: int, now: float) -> tuple[Array, Array | float]:
    """A table's values and slopes at `now`. Before the first row and after the last, the end values are held."""
    row = max(passed - 1, 0)
    if table.hold or passed in (0, len(table.times)):
        return table.values[row], 0.0
    slopes = (table.values[passed] - table.values[row]) / (table.times[passed] - table.times[row])
    elapsed = 0.0 if reached(now, table.times[row]) else now - table.times[row]
    return table.values[row] + elapsed * slopes, slopes
