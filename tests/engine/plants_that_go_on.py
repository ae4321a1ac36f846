"""Plants for the tests of resumed runs and sessions. Each of their parts has a closed form."""

import functools

import numpy as np

from plantwire.blocks import Block, Input, delay, der, discrete, every, param, pre, time, var, when, where
from plantwire.engine import Simulator
from plantwire.library import Sampler


class Works(Block):
    """One of everything that a state must hold, side by side."""

    time_unit = "h"
    k = param("1/h", default=0.5, ge=0)
    double = param("1/h", default=2 * k)
    period = param("h", default=1.0, gt=0)
    lag = param("h", default=1.5, gt=0)
    opens = param("h", default=4.0)
    limit = param("m3", default=3.0)
    feed = Input("m3/h", default=1.0)
    spare = Input("1/h", default=3 * k)
    x = var("m3", start=2.0, ge=0)
    fast = var("m3", start=1.0)
    total = var("m3", start=0.0)
    root = var(guess=1.0)
    late = var("m3")
    dosed = var("h", start=0.0)
    ticks = discrete(start=0)
    sample = discrete("m3", start=-1.0)
    alarms = discrete(start=0)
    stairs = var(start=0.0)

    def equations(self):
        yield der(self.x) == -self.k * self.x
        yield der(self.fast) == -self.double * self.fast
        yield der(self.total) == self.feed
        yield self.root**3 + self.root == self.ticks
        yield self.late == delay(self.total, self.lag)
        yield der(self.dosed) == where(time >= self.opens, 1, 0)
        yield der(self.stairs) == delay(self.ticks, self.lag) * self.spare
        yield every(self.period).do(self.ticks.set(pre(self.ticks) + 1), self.sample.set(self.total, after="2.5 h"))
        yield when(self.total > self.limit).do(self.alarms.set(pre(self.alarms) + 1))


def works(t):
    """What `Works` does with its own parameters."""
    t = np.asarray(t, float)
    return {
        "x": 2 * np.exp(-0.5 * t),
        "fast": np.exp(-t),
        "total": 1 * t,
        "late": np.maximum(t - 1.5, 0),
        "dosed": np.maximum(t - 4, 0),
        "ticks": np.floor(t + 1e-9) + 1,
        "sample": np.maximum(np.floor(t - 2.5 + 1e-9), -1),
        "alarms": 1.0 * (t >= 3 - 1e-9),
        "stairs": 1.5 * sum(np.maximum(t - 1.5 - tick, 0) for tick in range(20)),
    }


class Sampled(Block):
    """A decay with a noisy laboratory and no transport delay, so that it has exact sensitivities."""

    k = param(default=0.5)
    opens = param(default=20.0)
    first = param(default=1.0)
    feed = Input(default=0.0)
    x = var(start=2.0)
    y = var(start=first)
    lab = Sampler(period=1.0, delay=2.5, noise=0.1, seed=3)

    def equations(self):
        yield der(self.x) == self.feed - self.k * self.x
        yield der(self.y) == where(time >= self.opens, 1, 0)
        yield self.lab.u == self.x


@functools.cache
def simulator(plant, engine):
    """One for all test files."""
    return Simulator(plant(), engine=engine)
