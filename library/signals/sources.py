"""Signals that are given in advance. Without a `unit`, their numbers are in the unit of what they drive."""

import math
from collections.abc import Sequence

from plantwire.blocks import (
    Block,
    Equations,
    Output,
    Param,
    declares,
    discrete,
    every,
    is_given,
    option,
    param,
    require,
    series,
    sin,
    time,
    where,
)


class Constant(Block):
    """A signal that keeps its `value`."""

    icon = "constant"
    unit: str | None = option(default=None, doc="of the signal")
    value: Param = param(unit)
    y = Output(unit)

    def equations(self) -> Equations:
        yield self.y == self.value


class Step(Block):
    """A jump from `before` to `after` at the time `at`."""

    icon = "step"
    unit: str | None = option(default=None, doc="of the signal")
    before: Param = param(unit, default=0)
    after: Param = param(unit, default=1)
    at: Param = param("time", default=0, doc="time of the change")
    y = Output(unit)

    def equations(self) -> Equations:
        yield self.y == where(time >= self.at, self.after, self.before)


class Ramp(Step):
    """A straight line from `before` to `after`, which begins at the time `at`."""

    icon = "ramp"
    duration: Param = param("time", gt=0, doc="time that the change takes")

    def equations(self) -> Equations:
        rising = self.before + (self.after - self.before) * ((time - self.at) / self.duration)
        yield self.y == where(time >= self.at + self.duration, self.after, where(time >= self.at, rising, self.before))


class Sine(Block):
    """mean + amplitude sin(2 pi t / period + phase)."""

    icon = "sine"
    unit: str | None = option(default=None, doc="of the signal")
    mean: Param = param(unit, default=0)
    amplitude: Param = param(default=1, doc="in the unit of the mean")
    period: Param = param("time", gt=0)
    phase: Param = param("rad", default=0)
    y = Output(unit)

    def equations(self) -> Equations:
        yield self.y == self.mean + self.amplitude * sin(2 * math.pi * time / self.period + self.phase)


class Pulse(Block, init=False):
    """`level` for the time `width` from `at` on, and `base` otherwise. With a `period` the pulse repeats."""

    icon = "pulse"
    unit: str | None = option(default=None, doc="of the signal")
    base: Param = param(unit, default=0)
    level: Param = param(unit, default=1)
    at: Param = param("time", default=0, ge=0, doc="start of the first pulse")
    width: Param = param("time", gt=0)
    y = Output(unit)

    def build(self) -> None:
        if is_given(self, "period"):
            self.period = param("time", gt=0)
            self.on = discrete(start=0, doc="1 during a pulse")

    def equations(self) -> Equations:
        if declares(self, "period"):
            yield require(self.width < self.period, "the width must be below the period")
            yield every(self.period, offset=self.at).do(self.on.set(1))
            yield every(self.period, offset=self.at + self.width).do(self.on.set(0))
            yield self.y == where(self.on > 0, self.level, self.base, event=False)
        else:
            yield self.y == where((time >= self.at) & (time < self.at + self.width), self.level, self.base)


class TimeTable(Block):
    """Rows of `times` and `values`, joined by straight lines or held. A repeated time is a jump; end values stay."""

    icon = "source"
    times: Sequence[float] = option()
    values: Sequence[float] = option()
    hold: bool = option(default=False)
    unit: str | None = option(default=None, doc="of the signal")
    y = Output(unit)

    def equations(self) -> Equations:
        yield self.y == series(self.times, self.values, hold=self.hold, unit=self.unit)
