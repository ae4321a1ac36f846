"""Warn of a jump in an input table whose impulse the equations cannot hold."""

from collections.abc import Sequence

import numpy as np

from plantwire.blocks.errors import warn_user
from plantwire.blocks.units import show
from plantwire.compose import Model
from plantwire.engine.protocol import InputTable

_ROUNDING = 1e-9
"""Slopes that differ by less than this fraction make no corner."""


def report_impulses(model: Model, tables: Sequence[InputTable], start: float, stop: float) -> None:
    """Give a warning for the first such jump of each input, or of its slope, between `start` and `stop`."""
    variables = model.system.variables
    for index, fault in model.system.impulses.items():
        is_slope = variables[index].of >= 0
        while variables[index].of >= 0:
            index = variables[index].of
        for table in tables:
            for values in table.values.T[table.targets == model.free_inputs[variables[index].path]]:
                widths, rises = np.diff(table.times), np.diff(values)
                is_jump = (widths == 0) | table.hold
                times = table.times[1:][is_jump & (rises != 0)]
                if is_slope and not is_jump.all():
                    slopes = np.r_[0, rises[~is_jump] / widths[~is_jump], 0]
                    corners = np.r_[table.times[:-1][~is_jump], table.times[-1]]
                    times = np.r_[times, corners[np.abs(np.diff(slopes)) > _ROUNDING * np.abs(slopes[1:])]]
                if (times := times[(times > 0) & (times >= start) & (times < stop)]).size:
                    warn_user(f"at t = {show(times.min(), model.time_unit)}, {fault}")
