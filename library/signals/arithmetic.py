"""Arithmetic on signals, and the simplest dynamics. Sums keep their signals' unit; products are converted to `unit`."""

import math

from plantwire.blocks import Block, Equations, Input, Output, Param, clip, delay, der, option, param, require


class Transfer(Block, init=False):
    """A block from one signal `u` to another, `y`."""

    icon = "math"
    u: Input = Input()
    y = Output()


class Gain(Transfer):
    """y = k u."""

    icon = "gain"
    unit: str | None = option(default=None, doc="to convert the output to; else it counts in that of what it drives")
    k: Param = param()
    y = Output(unit)

    def equations(self) -> Equations:
        yield self.y == self.k * self.u


class Limiter(Transfer):
    """`u`, kept between `low` and `high`."""

    low: Param = param(default=-math.inf)
    high: Param = param(default=math.inf)

    def equations(self) -> Equations:
        yield require(self.low <= self.high, "low must not be above high")
        yield self.y == clip(self.u, self.low, self.high)


class Integrator(Transfer):
    """y' = u, per time unit of the plant. It starts from 0."""

    icon = "integrator"
    unit: str | None = option(default=None, doc="to convert the output to; else it counts in that of what it drives")
    y = Output(unit, start=0)

    def equations(self) -> Equations:
        yield der(self.y) == self.u


class Lag(Transfer):
    """A first-order lag with the time constant `lag`. It starts at its input, unless `y` is given a start value."""

    lag: Param = param("time", gt=0, doc="time constant")

    def build(self) -> None:
        self.y = Output(start=self.u)

    def equations(self) -> Equations:
        yield self.lag * der(self.y) == self.u - self.y


class Delay(Transfer):
    """The input as it was `delay` ago, and its first value until then."""

    delay: Param = param("time", gt=0)

    def equations(self) -> Equations:
        yield self.y == delay(self.u, self.delay)


class _Pair(Block):
    icon = "math"
    a: Input = Input()
    b: Input = Input()
    y = Output()


class Sum(_Pair):
    """y = a + b."""

    icon = "sum"

    def equations(self) -> Equations:
        yield self.y == self.a + self.b


class Difference(_Pair):
    """y = a - b."""

    icon = "difference"

    def equations(self) -> Equations:
        yield self.y == self.a - self.b


class Product(_Pair):
    """y = a b."""

    icon = "product"
    unit: str | None = option(default=None, doc="to convert the output to; else it counts in that of what it drives")
    y = Output(unit)

    def equations(self) -> Equations:
        yield self.y == self.a * self.b


class Quotient(_Pair):
    """y = a / b."""

    icon = "quotient"
    unit: str | None = option(default=None, doc="to convert the output to; else it counts in that of what it drives")
    y = Output(unit)

    def equations(self) -> Equations:
        yield self.y == self.a / self.b
