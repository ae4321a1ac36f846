"""Measurements. Any variable can drive a signal as it is; these blocks add what real instruments do to it."""

import math
from typing import TYPE_CHECKING, Any

from plantwire.blocks import Equations, Expr, Output, Param, clip, declares, der, every, is_given, param, require, var
from plantwire.blocks.expressions import as_expr
from plantwire.library.signals.arithmetic import Transfer
from plantwire.library.signals.noise import Noise


class Sensor(Transfer, init=False):
    """A continuous instrument that reads `gain * u + bias` within its range, with the time constant `lag` if given."""

    icon = "sensor"
    gain: Param = param(default=1)
    bias: Param = param(default=0)
    low: Param = param(default=-math.inf, doc="lowest reading")
    high: Param = param(default=math.inf, doc="highest reading")
    sensed = var(doc="the value at the instrument's tip")

    def build(self) -> None:
        if is_given(self, "lag"):
            self.lag = param("time", gt=0, doc="time constant")
            self.sensed = var(start=self.u, doc="the value at the instrument's tip")

    def equations(self) -> Equations:
        yield require(self.low <= self.high, "low must not be above high")
        yield as_expr(self.lag * der(self.sensed) if declares(self, "lag") else 0) == self.u - self.sensed
        # The reading is a sum with `sensed` in it, so that it keeps the unit of the input.
        yield self.y == clip(self.sensed + (self.gain - 1) * self.sensed + self.bias, self.low, self.high)


class Hold(Transfer):
    """Reads its input at `offset + k * period` and keeps that value.

    Until the first reading it shows the input's first value, unless `y` is given a start value.
    """

    icon = "sampler"
    period: Param = param("time", gt=0, doc="time between samples")
    offset: Param = param("time", default=0, ge=0, doc="time of the first sample")

    def build(self) -> None:
        self.y = Output(start=self.u)

    def equations(self) -> Equations:
        yield every(self.period, offset=self.offset).do(self.y.set(self.u))


class Sampler(Hold):
    """A hold whose samples are reported `delay` later. With a delay above the period they queue, and arrive in order.

    `noise` adds a normal error with that standard deviation. Samplers with the same `seed` make the same errors.
    """

    delay: Param = param("time", default=0, ge=0, doc="time from a sample to its report")

    if TYPE_CHECKING:

        def __init__(self, **keywords: Any) -> None: ...

    def build(self) -> None:
        super().build()
        if is_given(self, "noise") | is_given(self, "seed"):
            self.noise = param(default=0, ge=0, doc="standard deviation, in the unit of the input")
            self.errors = Noise()
            self.seed = self.errors.seed

    def equations(self) -> Equations:
        sample = self.u
        moves: list[Expr] = []
        if declares(self, "noise"):
            normal, moves = self.errors.draw()
            sample = self.u + self.noise * normal
        yield every(self.period, offset=self.offset).do(self.y.set(sample, after=self.delay), *moves)
