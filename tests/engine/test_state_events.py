"""Events that the solver has to find."""

import math

import numpy as np
import pytest

from plantwire.blocks import Block, Input, cos, der, discrete, every, exp, param, sin, sqrt, time, var, when, where
from plantwire.engine import SimulationError, Simulator, simulate

TIGHT = {"rtol": 1e-9, "atol": 1e-11}


def times_of(result, kind="when", text=""):
    return [each.time for each in result.events if each.kind == kind and text in each.text]


class Ball(Block):
    e = param(default=0.8)
    h, v = var(start=1), var(start=0)

    def equations(self):
        yield [der(self.h) == self.v, der(self.v) == -2]
        yield when(self.h < 0).do(self.v.set(-self.e * self.v))


@pytest.fixture(scope="module")
def ball(engine):
    return Simulator(Ball(), engine=engine)


@pytest.mark.parametrize("method", ["auto", "rodas5p"])
def test_a_ball_bounces_at_the_times_of_a_geometric_series(ball, method):
    result = ball.run(stop=8.99, step=8.99, method=method)
    assert times_of(result) == pytest.approx([9 - 8 * 0.8**k for k in range(30)], abs=1e-9)


@pytest.mark.parametrize("e", [0.8, 0.3, 0.01, 0])
@pytest.mark.parametrize("step", [0.1, 20])
def test_a_ball_that_comes_to_rest_does_not_fall_through_the_floor_unnoticed(ball, e, step):
    if not e:
        # Nothing in the model holds a dead ball up, and its condition never turns true a second time.
        assert len(times_of(ball.run(stop=20, step=step, params={"e": 0}))) == 1
        return
    with pytest.raises(SimulationError, match="h < 0 chatters") as caught:
        ball.run(stop=20, step=step, params={"e": e})
    assert caught.value.time == pytest.approx((1 + e) / (1 - e), abs=1e-6)


@pytest.mark.parametrize("stop", [1e3, 1e9, 1e14])
def test_a_far_stop_does_not_blur_early_bounces(ball, stop):
    with pytest.raises(SimulationError, match="chatters") as caught:
        ball.run(times=[0, 8.9, stop])
    since = 8.9 - (9 - 8 * 0.8**19)  # the twentieth bounce
    assert caught.value.result["h"][1] == pytest.approx(since * (2 * 0.8**20 - since), rel=1e-7)


def test_a_row_at_a_bounce_holds_the_speed_after_it(ball):
    for stop in (1, 2):
        assert ball.run(stop=stop, step=0.1)["v"][10] == pytest.approx(1.6)


def test_a_ball_that_starts_on_the_floor_bounces_at_once(ball):
    result = ball.run(stop=1, step=0.5, params={"h": 0, "v": -5})
    assert result["h"] == pytest.approx([0, 1.75, 3], abs=1e-9)


class Thermostat(Block):
    """The heater is seen through a very fast lag and an algebraic loop."""

    band = param(default=0.5)
    T, power, reading = var(start=0), var(start=2), var()
    on = discrete(start=1)

    def equations(self):
        yield der(self.power) == 1e10 * (2 * self.on - self.power)
        yield der(self.T) == self.power - self.T
        yield self.reading + self.reading**3 == self.T + self.T**3
        yield when(self.reading > 1 + self.band).do(self.on.set(0))
        yield when(self.reading < 1 - self.band).do(self.on.set(1))


def test_a_stiff_relay_with_hysteresis_has_its_exact_period(engine):
    result = simulate(Thermostat(), stop=12, step=0.25, engine=engine, **TIGHT)
    assert times_of(result) == pytest.approx(math.log(4) + math.log(3) * np.arange(10), abs=1e-7)
    assert result["reading"] == pytest.approx(result["T"], abs=1e-9)


def test_a_relay_without_hysteresis_is_named_as_chattering(block, engine):
    plant = block(lambda m: [der(m.x) == where(m.x < m.level, 1, -1)], x=var(start=0), level=param(default=1))
    simulator = Simulator(plant, engine=engine)
    for level in (1, 0, 1e6):
        with pytest.raises(
            SimulationError, match=r"x < level chatters.*hysteresis.*test_state_events.py:\d+"
        ) as caught:
            simulator.run(stop=2 * level + 1, params={"level": level})
        assert caught.value.time == pytest.approx(level, abs=1e-9, rel=1e-9)
        assert caught.value.result.stats.events < 30


class Peaks(Block):
    """Counts the times that a sine is above a level: a sine of the time, and an oscillator's state."""

    level, w = param(default=0.5), param(default=1)
    x, v = var(start=0), var(start=1)
    above = var(over=["time", "state"], start=0)

    def equations(self):
        yield [der(self.x) == self.v, der(self.v) == -self.x]
        yield der(self.above.time) == where(sin(self.w * time) > self.level, 1, 0)
        yield der(self.above.state) == where(self.x > self.level, 1, 0)


@pytest.fixture(scope="module")
def peaks(engine):
    return Simulator(Peaks(), engine=engine)


@pytest.mark.parametrize("level", [0, 0.5, 0.9999, 1 - 1e-7])
def test_two_crossings_inside_one_step_are_both_found(peaks, level):
    result = peaks.run(stop=6 * math.pi, step=6 * math.pi, params={"level": level}, rtol=1e-10, atol=1e-12)
    assert result["above.time"][-1] == pytest.approx(6 * math.acos(level), rel=1e-7)
    assert result["above.state"][-1] == pytest.approx(6 * math.acos(level), rel=1e-2, abs=1e-9)


def test_a_condition_that_is_much_faster_than_the_states_is_followed(peaks):
    result = peaks.run(stop=2 * math.pi, step=2 * math.pi, params={"w": 100, "level": 0.99}, rtol=1e-3)
    assert result["above.time"][-1] == pytest.approx(2 * math.acos(0.99), rel=1e-9)


@pytest.mark.parametrize("level", [1, 1 + 1e-5])
def test_a_condition_that_only_touches_its_threshold_changes_nothing(peaks, level):
    result = peaks.run(stop=20, step=20, params={"level": level}, **TIGHT)
    assert result["above.time"][-1] == 0
    assert result["above.state"][-1] < (1e-3 if level == 1 else 1e-300)


def test_conditions_that_cross_together_all_act(block, engine):
    def equations(m):
        yield [der(m.x) == 0.1, der(m.y) == 0.3]
        yield when(m.x > 0.1).do(m.x.set(0), m.a.set(m.a + 1))
        yield when(m.y > 0.3).do(m.y.set(0), m.b.set(m.b + 1))
        yield when(m.x > 0.1).do(m.c.set(m.c + 1))

    counters = {name: discrete(start=0) for name in "abc"}
    result = simulate(block(equations, x=var(start=0), y=var(start=0), **counters), stop=20, step=1, engine=engine)
    assert result["a"].tolist() == result["b"].tolist() == result["c"].tolist() == list(range(21))


def test_a_crossing_at_a_tick_is_in_the_row_of_that_instant(block, engine):
    def equations(m):
        yield der(m.x) == 0.1
        yield every(1).do(m.ticks.set(m.ticks + 1))
        yield when(m.x >= 0.1 * (m.count + 1)).do(m.count.set(m.count + 1))

    plant = block(equations, x=var(start=0), ticks=discrete(start=0), count=discrete(start=0))
    assert simulate(plant, stop=30, step=1, engine=engine)["count"].tolist() == list(range(31))


class Threshold(Block):
    u = Input(default=0)
    above, reached = discrete(start=0), discrete(start=0)

    def equations(self):
        yield when(self.u > 1).do(self.above.set(self.above + 1))
        yield when(self.u >= 1).do(self.reached.set(self.reached + 1))


@pytest.fixture(scope="module")
def threshold(engine):
    return Simulator(Threshold(), engine=engine)


@pytest.mark.parametrize("after", [1, 0])
def test_an_input_that_ramps_to_a_threshold_reaches_it_and_does_not_pass_it(threshold, after):
    for top, first in np.random.default_rng(0).uniform([0.1, -3], [3, 0.9], (40, 2)):
        result = threshold.run(stop=5, step=5, inputs={"u": ([0, top, 4, 5], [first, 1, after, 0])})
        assert (result["above"][-1], result["reached"][-1]) == (0, 1), (top, first)


def test_a_condition_that_holds_from_the_start_acts_only_once_it_has_been_false(threshold):
    result = threshold.run(stop=4, step=1, inputs={"u": ([0, 2, 3, 3, 4], [2, 0, 0, 5, 5])})
    assert times_of(result, text="u > 1") == [3]


def test_a_tank_empties_although_its_outflow_has_no_value_below_zero(block, engine):
    plant = block(lambda m: [der(m.h) == where(m.h > 0, -sqrt(m.h), 0)], h=var(start=1))
    result = simulate(plant, stop=4, step=0.5, engine=engine)
    assert result["h"] == pytest.approx(np.maximum(1 - result.time / 2, 0) ** 2, abs=1e-6)


def test_a_plant_without_states_switches_its_algebraic_loop(block, engine):
    def equations(m):
        yield exp(m.z) + where(m.z > 0, 3 * m.z, m.z) == 1 + cos(time)

    result = simulate(block(equations, z=var()), stop=10, step=0.1, engine=engine)
    z = result["z"]
    assert np.exp(z) + np.where(z > 0, 3 * z, z) == pytest.approx(1 + np.cos(result.time), abs=1e-6)
    assert times_of(result, "switch") == pytest.approx(math.pi * np.array([0.5, 1.5, 2.5]), abs=1e-7)


def test_an_algebraic_variable_jumps_with_its_input(block, engine):
    def equations(m):
        yield [der(m.x) == m.z - m.x, m.z**3 == m.u**3]

    plant = block(equations, x=var(start=1), z=var(guess=1), u=Input())
    result = simulate(plant, stop=2, step=0.5, inputs={"u": ([0, 1, 1, 2], [3, 3, 5, 5])}, engine=engine)
    assert result["x"][-1] == pytest.approx(3.99357, abs=5e-6)
    assert result["z"] == pytest.approx([3, 3, 5, 5, 5], rel=1e-8)


def test_quick_events_in_a_very_long_run_are_not_taken_for_chattering(block, engine):
    def equations(m):
        yield der(m.x) == where((time >= m.at) & (m.count < 50), 1, 0)
        yield when(m.x > 0.0101).do(m.x.set(0), m.count.set(m.count + 1))

    simulator = Simulator(block(equations, x=var(start=0), count=discrete(start=0), at=param()), engine=engine)
    for at in (0, 3e7):
        assert simulator.run(stop=1e10, step=1e10, params={"at": at})["count"][-1] == 50


def test_a_run_passes_points_at_which_its_equations_are_singular(block, engine):
    def equations(m):
        yield [m.q * abs(m.q) == sin(time), der(m.volume) == m.q]
        yield der(m.late) == where(3 * time > 0.7, sqrt(3 * time - 0.7), 0)

    result = simulate(block(equations, q=var(), volume=var(start=0), late=var(start=0)), 7, 0.5, engine=engine)
    t = result.time
    assert result["q"] == pytest.approx(np.sign(np.sin(t)) * np.sqrt(np.abs(np.sin(t))), abs=1e-5)
    assert result["late"] == pytest.approx(2 / 9 * np.maximum(3 * t - 0.7, 0) ** 1.5, rel=1e-5)
