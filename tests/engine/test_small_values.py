"""A state far below its nominal value is as accurate as any other, at the default tolerances."""

import math

import numpy as np
import pytest

from plantwire.blocks import der, param, sin, sqrt, time, var, where
from plantwire.engine import Simulator, simulate
from plantwire.studies import sensitivities


@pytest.mark.parametrize("nominal", [None, 2])
def test_a_trace_decays_from_its_start_value(block, engine, nominal):
    plant = block(lambda self: [der(self.c) == -self.c], c=var(start=5e-9, nominal=nominal))
    result = simulate(plant, stop=10, step=2, engine=engine)
    assert result["c"] == pytest.approx(5e-9 * np.exp(-result.time), rel=1e-3, abs=0)


@pytest.fixture(scope="module")
def cascade(block):
    def equations(self):
        yield der(self.c) == np.array([self.feed * where(time >= 30, 1, 0), *list(self.c)[:-1]]) - list(self.c)

    return block(equations, c=var(over=7, start=0), feed=param(default=1e-12))


def erlang(t, stages):
    t = np.maximum(t, 0)
    return 1 - np.exp(-t) * sum(t**k / math.factorial(k) for k in range(stages))


def test_a_trace_that_is_fed_late_passes_tanks_that_start_clean(cascade, engine):
    result = simulate(cascade, stop=50, step=1, engine=engine)
    for k in range(7):
        assert result["c"][:, k] / 1e-12 == pytest.approx(erlang(result.time - 30, k + 1), abs=2e-5)


def test_each_run_of_an_ensemble_has_its_own_scale(cascade):
    feeds = 10.0 ** np.arange(-14, 10, 2)
    runs = Simulator(cascade).run_many(stop=50, step=1, params={"feed": feeds}, outputs=["c.6"])
    assert np.abs(runs["c.6"] / feeds[:, None] - erlang(runs.time - 30, 7)).max() < 2e-5


def test_the_sensitivity_of_a_trace_is_as_accurate(block):
    plant = block(lambda self: [der(self.c) == self.k * (1e-11 - self.c)], c=var(start=0), k=param(default=1))
    found = sensitivities(plant, of=["c"], wrt=["k"], stop=10, step=1)
    assert found["c", "k"] / 1e-11 == pytest.approx(found.time * np.exp(-found.time), abs=1e-5)


def test_a_population_that_nearly_washes_out_comes_back_on_time(block, engine):
    plant = block(lambda self: [der(self.X) == where(time < 30, -1, 1) * self.X], X=var(start=1, nominal=0.5))
    assert simulate(plant, stop=60, step=60, engine=engine)["X"][-1] == pytest.approx(1, rel=1e-3)


def test_a_total_of_rounding_errors_costs_few_steps(block, engine):
    def equations(self):
        flow = 3 + sin(time)
        yield der(self.lost) == flow - 0.3 * flow - 0.7 * flow

    result = simulate(block(equations, lost=var(start=0)), stop=30, step=30, engine=engine)
    assert abs(result["lost"][-1]) < 1e-12 and result.stats.steps < 300


@pytest.mark.parametrize(("event", "rate", "total"), [(True, sqrt(time - 5), 2 / 3), (False, 1, 1)])
def test_a_state_leaves_zero_abruptly(block, engine, event, rate, total):
    plant = block(lambda self: [der(self.x) == where(time > 5, rate, 0, event=event)], x=var(start=0))
    assert simulate(plant, stop=6, step=6, engine=engine)["x"][-1] == pytest.approx(total, rel=1e-4)


def test_a_small_algebraic_unknown_is_solved_to_its_own_size(block, engine):
    plant = block(lambda self: [self.z**3 == 1e-36 * (1 + time) ** 3], z=var(guess=1))
    result = simulate(plant, stop=3, step=1, engine=engine)
    assert result["z"] == pytest.approx(1e-12 * (1 + result.time), rel=1e-5, abs=0)


@pytest.mark.parametrize("seed", [0, 1e-8, 1e-30])
def test_a_population_grows_again_from_the_trace_in_its_feed(block, engine, seed):
    def equations(self):
        yield der(self.X) == self.seed + self.X * (where(time < 100, -1, 1) - self.X)

    left = math.exp(-100) / 2 + 2 * seed  # what is left of the start, and what the feed has added and will add
    result = simulate(
        block(equations, X=var(start=1), seed=param(default=seed)), times=[100 - math.log(left)], engine=engine
    )
    assert result["X"][0] == pytest.approx(0.5, abs=5e-4)


def test_the_integral_of_a_difference_of_large_values_starts_at_any_tolerance(block, engine):
    def equations(self):
        yield der(self.T) == 1e-3 * time, der(self.integral) == self.T - 308.15

    plant = block(equations, T=var(start=308.15), integral=var(start=0))
    result = simulate(plant, stop=1, step=1, rtol=1e-10, atol=1e-12, engine=engine)
    assert result["integral"][-1] == pytest.approx(1e-3 / 6, rel=1e-6) and result.stats.steps < 500


def test_a_state_that_starts_from_zero_gets_past_the_rounding_of_its_input(block, engine):
    def equations(self):
        yield der(self.x) == 0.1, self.z + self.z**3 == 0.446 - abs(self.x - 0.446), der(self.y) == 1e8 * self.z

    result = simulate(block(equations, x=var(start=0), z=var(), y=var(start=0)), stop=1, step=1, engine=engine)
    z = result["z"][-1]
    assert z + z**3 == pytest.approx(0.1) and result["y"][-1] == pytest.approx(
        1e9 * (z**2 / 2 + 3 * z**4 / 4), rel=1e-5
    )
