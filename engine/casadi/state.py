"""All that changes in a run, as one copyable value."""

import math
from dataclasses import dataclass, field

from plantwire.compose.dae.model import Array
from plantwire.engine.protocol import SAME_INSTANT, EventRecord, Status


def reached(instant: float, now: float) -> bool:
    """Whether an instant is in the past or the present."""
    return instant <= now + SAME_INSTANT * abs(now)


class Stopped(Exception):
    """The run cannot go on. It stands at its last good point."""

    def __init__(self, status: Status, culprit: int = 0) -> None:
        self.status, self.culprit = status, int(culprit)


@dataclass
class State:
    """What a run knows beside its point and the history of its transport delays."""

    slopes: Array  # of u
    row_sizes: Array  # of the algebraic equations
    cursors: list[int]  # how many rows of each table have passed
    given: dict[int, tuple[float, float]] = field(default_factory=dict)  # the caller's lines for rows of u
    next_row: float = math.inf
    next_event: float = 0.0
    is_pending: bool = True  # the present instant has not been handled

    ticks: list[int] = field(default_factory=list)
    queue: list[tuple[float, int, float]] = field(default_factory=list)  # time, assignment, value
    triggered: list[bool] = field(default_factory=list)
    crossed: dict[int, float] = field(default_factory=dict)  # conditions at their threshold, with the slack of each
    blur: float = 0.0  # the uncertainty in the time of that zero crossing, due to rounding
    switches: dict[int, tuple[float, float]] = field(default_factory=dict)  # last time, and chattering counter
    resting: dict[int, float] = field(default_factory=dict)  # conditions whose indicator rests at zero, with dead bands
    branches: Array | None = None  # the determinants of the algebraic loops at their last solution

    peaks: Array | None = None  # the largest size of each state so far
    least_scales: Array | float = 0.0  # lower limits of the scales, from noise or given nominal values
    margins: Array | None = None  # what each argument of a sharp function may always change by
    clamps: bool = False  # the model has no value just outside a range, so y is kept inside

    reach: float = 0.0  # the length of the next interval
    is_near_crossing: bool = False
    horizon: float = math.inf
    stall: tuple[float, int] = (0.0, 0)  # a time, and the intervals that were tried since

    steps: int = 0
    rejected: int = 0
    events: int = 0
    log: list[EventRecord] = field(default_factory=list)
    failure: tuple[Status, int] | None = None
