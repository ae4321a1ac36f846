"""Feedback controllers. Gains are plain numbers, between the units of the measurement and of what is driven."""

import math

from plantwire.blocks import (
    Block,
    Equations,
    Expr,
    Input,
    Output,
    Param,
    clip,
    declares,
    der,
    discrete,
    every,
    is_given,
    maximum,
    minimum,
    option,
    param,
    require,
    var,
    when,
    where,
)
from plantwire.blocks.functions import plain

_HUGE = 1e300  # a limit beyond this counts as no limit


class _Controller(Block, init=False):
    icon = "controller"
    unit: str | None = option(default=None, doc="of the output; else it counts in the unit of what it drives")
    measurement: Input = Input()  # declared first, since a sum takes the unit of its first connected term
    setpoint: Input = Input(doc="in the unit of the measurement")
    kp: Param = param(default=0, doc="output per unit of error; negative where more output lowers the measurement")
    ki: Param = param("1/time", default=0, doc="integral gain")
    bias: Param = param(default=0, doc="output with no error and no integral")
    low: Param = param(default=-math.inf, doc="lowest output")
    high: Param = param(default=math.inf, doc="highest output")
    error = var(doc="set point less measurement")

    def equations(self) -> Equations:
        yield require(self.low <= self.high, "low must not be above high")
        yield self.error == self.setpoint - self.measurement

    def limited(self, demand: Expr) -> Expr:
        return clip(demand, self.low, self.high)


class PID(_Controller, init=False):
    """y = bias + kp e + integral of ki e - kd (measurement)', within `low` and `high`.

    At a limit the integral is drawn back at the rate `tracking`, so it cannot wind up. Without `kp` and `tracking`, it
    stops `overrun` past the limit. With `kd`, the measurement's slope is filtered with the time constant `filter`.
    """

    integral = var(start=0)

    def build(self) -> None:
        self.y = Output(self.unit)
        rate = where(self.kp != 0, abs(self.ki / self.kp), 0)
        self.tracking = param("1/time", default=rate, ge=0, doc="anti-windup rate; ki/kp unless given")
        nearest = minimum(abs(self.low), abs(self.high))
        span = where(self.high - self.low < _HUGE, self.high - self.low, where(nearest < _HUGE, nearest, 0))
        self.overrun = param(default=where(span > 0, span, 0.01) / 1e4, gt=0, doc="1e-4 of the range unless given")
        if is_given(self, "kd"):
            self.kd = param("time", doc="derivative gain")
            tenth = where((self.kp != 0) & (self.kd != 0), abs(self.kd / self.kp) / 10, 0.001)
            self.filter = param("time", default=tenth, gt=0, doc="a tenth of kd/kp unless given")
            self.filtered = var(start=self.measurement, doc="filtered measurement")

    def equations(self) -> Equations:
        yield from super().equations()
        demand = self.bias + self.kp * plain(self.error) + self.integral
        if declares(self, "kd"):
            yield self.filter * der(self.filtered) == self.measurement - self.filtered
            demand -= self.kd * plain(self.measurement - self.filtered) / self.filter
        yield self.y == self.limited(demand)
        # Without kp there is no integral time, so anti-windup scales with the rate at which the error drives the
        # integral.
        drive, excess = self.ki * plain(self.error), demand - self.limited(demand)
        braking = where((self.kp == 0) & (self.tracking == 0), excess / self.overrun, 0)
        yield der(self.integral) == drive - self.tracking * excess - abs(drive) * braking


class SampledPID(_Controller, init=False):
    """A PID controller that acts at `offset + k * period`, and whose output takes effect `delay` later.

    Each step adds ki * period * e to the integral, but no more than takes the output to a limit. With an
    `integral_limit`, the integral is kept within plus and minus that instead.
    """

    period: Param = param("time", gt=0, doc="time between steps")
    offset: Param = param("time", default=0, ge=0, doc="time of the first step")
    delay: Param = param("time", default=0, ge=0, doc="time from a step to its effect")
    integral = discrete(start=0)

    def build(self) -> None:
        self.y = Output(self.unit, start=self.limited(self.bias))
        if is_given(self, "integral_limit"):
            self.integral_limit = param(ge=0, doc="largest size of the integral")
        if is_given(self, "kd"):
            self.kd = param("time", doc="derivative gain")
            self.last = discrete(start=0, doc="measurement at the step before")
            self.running = discrete(start=0, doc="1 after the first step")

    def equations(self) -> Equations:
        yield from super().equations()
        direct, memory = self.bias + self.kp * plain(self.error), []
        if declares(self, "kd"):
            direct -= self.running * self.kd / self.period * plain(self.measurement - self.last)
            memory = [self.last.set(self.measurement), self.running.set(1)]
        low: Expr
        high: Expr
        if declares(self, "integral_limit"):
            low, high = -self.integral_limit, self.integral_limit
        else:
            low, high = minimum(self.low - direct, self.integral), maximum(self.high - direct, self.integral)
        integral = clip(self.integral + self.ki * self.period * plain(self.error), low, high)
        output = self.y.set(self.limited(direct + integral), after=self.delay)
        yield every(self.period, offset=self.offset).do(self.integral.set(integral), output, *memory)


class Relay(Block):
    """A two-point controller: `y` turns `on` where `u` falls below `low`, and `off` where it rises above `high`."""

    icon = "controller"
    u: Input = Input()
    low: Param = param()
    high: Param = param()
    on: Param = param(default=1)
    off: Param = param(default=0)
    y = Output(start=where(u < low, on, off))

    def equations(self) -> Equations:
        yield require(self.low < self.high, "low must be below high")
        yield when(self.u < self.low).do(self.y.set(self.on))
        yield when(self.u > self.high).do(self.y.set(self.off))
