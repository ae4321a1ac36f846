"""Transport delay."""

import math

import numpy as np
import pytest

from plantwire.blocks import Block, Input, InputError, delay, der, discrete, every, param, sin, time, var, when
from plantwire.engine import Simulator, simulate


class Feedback(Block):
    lag = param(default=1)
    x = var(start=1)

    def equations(self):
        yield der(self.x) == -delay(self.x, self.lag)


@pytest.fixture(scope="module")
def feedback(engine):
    return Simulator(Feedback(), engine=engine)


@pytest.mark.parametrize(("lag", "stop"), [(1, 10), (0.03, 2), (5, 3)])
def test_a_delay_equation_follows_the_method_of_steps(feedback, lag, stop):
    def exact(t):
        return sum((-(t - (k - 1) * lag)) ** k / math.factorial(k) for k in range(int(t / lag) + 2))

    result = feedback.run(stop=stop, step=stop / 7, params={"lag": lag}, rtol=1e-8, atol=1e-10)
    assert result["x"] == pytest.approx([exact(t) for t in result.time], abs=2e-7)


def test_a_delay_must_be_positive(feedback):
    with pytest.raises(InputError, match="the delay must be above 0"):
        feedback.run(stop=1, params={"lag": 0})


class Pipes(Block):
    u = Input(default=0)
    once, twice, wave, held, received = var(), var(), var(), var(), var(start=0)
    ticks, noticed = discrete(start=0), discrete(start=-1)

    def equations(self):
        yield [self.once == delay(self.u, 2), self.twice == delay(self.once, 0.7)]
        yield [self.wave == delay(sin(3 * time), 1.3), self.held == delay(self.ticks, 1.5)]
        yield der(self.received) == self.twice
        yield every(1, offset=1).do(self.ticks.set(self.ticks + 1))
        yield when(self.once > 0.5).do(self.noticed.set(time))


@pytest.fixture(scope="module")
def pipes(engine):
    return Simulator(Pipes(), engine=engine)


def test_jumps_corners_and_waves_come_out_as_they_went_in(pipes):
    result = pipes.run(stop=8, step=0.1, inputs={"u": ([0, 1, 1, 2, 3, 8], [0.2, 0.2, 1, 1, 0, 0])})

    def fed(t):
        return np.where(t < 1 - 1e-9, 0.2, np.clip(3 - t, 0, 1))

    t = result.time
    assert result["once"] == pytest.approx(fed(t - 2), abs=1e-9)
    assert result["twice"] == pytest.approx(fed(t - 2.7), abs=1e-6)
    assert result["wave"] == pytest.approx(np.sin(3 * np.maximum(t - 1.3, 0)), abs=3e-6)
    assert result["held"] == pytest.approx(np.maximum(np.floor(t - 1.5 + 1e-9), 0), abs=1e-9)
    assert result["noticed"][-1] == pytest.approx(3, abs=1e-9)


def test_a_short_dose_passes_two_delays_whole(pipes):
    for table, hold in [
        (([0, 3.3, 3.3001, 9], [0, 1e4, 0, 0]), True),
        (([0, 3, 3.001, 3.002, 9], [0, 0, 1e3, 0, 0]), False),
    ]:
        result = pipes.run(stop=9, step=9, inputs={"u": table}, hold=hold, rtol=1e-8)
        assert result["received"][-1] == pytest.approx(1, rel=1e-7)


def test_a_loop_without_states_repeats_itself(block, engine):
    plant = block(lambda m: [m.y == 0.5 * delay(m.y, 1) + m.u], y=var(), u=Input())
    result = simulate(plant, stop=6, step=0.5, inputs={"u": ([0, 1, 1, 6], [1, 1, 0, 0])}, engine=engine)
    assert result["y"] == pytest.approx(2 * 0.5 ** np.floor(result.time), rel=1e-6)


def test_a_delay_works_beside_the_slope_of_a_table(block, engine):
    def equations(self):
        yield self.slope == der(self.u), self.late == delay(self.u, 1)

    plant = block(equations, u=Input(), slope=var(), late=var())
    result = simulate(plant, times=[0.5, 3], inputs={"u": ([0, 4], [2, 14])}, engine=engine)
    assert result["slope"] == pytest.approx([3, 3]) and result["late"] == pytest.approx([2, 8])
