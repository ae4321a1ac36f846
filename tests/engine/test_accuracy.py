"""The solvers against published solutions and closed forms.

The stiff problems are from Mazzia and Magherini, "Test Set for Initial Value Problem Solvers".
"""

import numpy as np
import pytest

from plantwire.blocks import Block, cos, der, exp, option, param, sin, sqrt, time, var
from plantwire.engine import Simulator, simulate


class Akzo(Block):
    y1, y2, y3, y4, y5 = (var(start=each) for each in (0.444, 0.00123, 0, 0.007, 0))
    y6 = var()

    def equations(self):
        y1, y2, y3, y4, y5, y6 = self.y1, self.y2, self.y3, self.y4, self.y5, self.y6
        r1, r2, r3 = 18.7 * y1**4 * sqrt(y2), 0.58 * y3 * y4, 0.58 / 34.4 * y1 * y5
        r4, r5 = 0.09 * y1 * y4**2, 0.42 * y6**2 * sqrt(y2)
        yield der(y1) == -2 * r1 + r2 - r3 - r4
        yield der(y2) == -0.5 * r1 - r4 - 0.5 * r5 + 3.3 * (0.9 / 737 - y2)
        yield der(y3) == r1 - r2 + r3
        yield der(y4) == -r2 + r3 - 2 * r4
        yield der(y5) == r2 - r3 + r5
        # Written so that the compiler cannot solve it for y6, and the engines meet a DAE.
        yield exp(y6) == exp(115.83 * y1 * y4)


class Hires(Block):
    y1, y2, y3, y4, y5, y6, y7, y8 = (var(start=each) for each in (1, 0, 0, 0, 0, 0, 0, 0.0057))

    def equations(self):
        y1, y2, y3, y4, y5, y6, y7, y8 = (getattr(self, f"y{k}") for k in range(1, 9))
        yield der(y1) == -1.71 * y1 + 0.43 * y2 + 8.32 * y3 + 0.0007
        yield der(y2) == 1.71 * y1 - 8.75 * y2
        yield der(y3) == -10.03 * y3 + 0.43 * y4 + 0.035 * y5
        yield der(y4) == 8.32 * y2 + 1.71 * y3 - 1.12 * y4
        yield der(y5) == -1.745 * y5 + 0.43 * y6 + 0.43 * y7
        yield der(y6) == -280 * y6 * y8 + 0.69 * y4 + 1.71 * y5 - 0.43 * y6 + 0.69 * y7
        yield der(y7) == 280 * y6 * y8 - 1.81 * y7
        yield der(y8) == -280 * y6 * y8 + 1.81 * y7


class Rober(Block):
    as_dae = option(default=False)
    y1, y2, y3 = var(start=1), var(start=0), var(start=0)

    def equations(self):
        y1, y2, y3 = self.y1, self.y2, self.y3
        yield der(y1) == -0.04 * y1 + 1e4 * y2 * y3
        yield der(y2) == 0.04 * y1 - 1e4 * y2 * y3 - 3e7 * y2**2
        yield (y1 + y2 + y3 == 1) if self.as_dae else (der(y3) == 3e7 * y2**2)


AKZO = "0.1150794920661702 0.1203831471567715e-2 0.1611562887407974 0.3656156421249283e-3 0.1708010885264404e-1"
HIRES = """0.7371312573325668e-3 0.1442485726316185e-3 0.5888729740967575e-4 0.1175651343283149e-2
    0.2386356198831331e-2 0.6238968252742796e-2 0.2849998395185769e-2 0.2850001604814231e-2"""
ROBER = "0.2083340149701255e-7 0.8333360770334713e-13 0.9999999791665050"
PROBLEMS = {
    "akzo": (Akzo(), 180, 1e-3, f"{AKZO} 0.4873531310307455e-2"),
    "hires": (Hires(), 321.8122, 1e-3, HIRES),
    "rober": (Rober(), 1e11, 1e-10, ROBER),
    "rober as a dae": (Rober(as_dae=True), 1e11, 1e-6, ROBER),
}


@pytest.mark.parametrize("problem", PROBLEMS)
def test_a_stiff_problem_meets_its_published_solution(problem, engine):
    plant, stop, share, text = PROBLEMS[problem]
    published = [float(each) for each in text.split()]
    result = simulate(plant, stop=stop, step=stop, rtol=1e-8, atol=1e-8 * share, engine=engine)
    assert [result[f"y{k + 1}"][-1] for k in range(len(published))] == pytest.approx(published, rel=1e-5, abs=0)
    assert result.stats.steps < 5000


class Smooth(Block):
    """An index-1 DAE whose solution is x = exp(sin(t)), z = cos(t)."""

    x = var(start=1)
    z = var(guess=1)

    def equations(self):
        yield der(self.x) == self.x * self.z
        yield self.z**3 + self.z * self.x == cos(time) ** 3 + cos(time) * exp(sin(time))


@pytest.fixture(scope="module")
def smooth(engine):
    return Simulator(Smooth(), engine=engine)


def test_the_native_method_has_order_five_on_a_dae():
    simulator, steps, errors = Simulator(Smooth()), [], []
    for count in (40, 80, 160):
        # With tolerances that never bind, max_step sets the step.
        result = simulator.run(stop=4, step=4, max_step=4 / count, rtol=0.5, atol=1)
        assert result.stats.rejected == 0 and result.stats.steps <= count + 4
        steps.append(4 / count)
        errors.append(abs(result["x"][-1] - np.exp(np.sin(4))))
    assert 4.7 < np.polyfit(np.log(steps), np.log(errors), 1)[0] < 5.5


@pytest.mark.parametrize("rtol", [1e-4, 1e-7, 1e-10])
def test_rows_between_steps_follow_the_tolerance_and_satisfy_the_algebraic_equations(smooth, rtol):
    result = smooth.run(stop=10, step=0.02, rtol=rtol, atol=rtol / 100)
    t, x, z = result.time, result["x"], result["z"]
    assert np.abs(x - np.exp(np.sin(t))).max() < 20 * rtol
    assert np.abs(z**3 + z * x - np.cos(t) ** 3 - np.cos(t) * np.exp(np.sin(t))).max() < rtol


def test_rows_of_a_very_stiff_variable_are_right_between_steps(block, engine):
    # Prothero and Robinson's problem: x = sin(t), whatever the stiffness.
    plant = block(lambda m: [der(m.x) == -1e9 * (m.x - sin(time)) + cos(time)], x=var(start=0))
    result = simulate(plant, stop=30, step=0.1, engine=engine)
    assert result["x"] == pytest.approx(np.sin(result.time), abs=1e-5)


class Decay(Block):
    rate = param(default=1)
    huge = var(start=1e20, nominal=1e20)
    tiny = var(start=1e-20, nominal=1e-20)
    root = var(nominal=1e-10, ge=0)

    def equations(self):
        yield der(self.huge) == -self.rate * self.huge
        yield der(self.tiny) == -3 * self.rate * self.tiny * self.huge / 1e20
        yield self.root**2 == self.tiny


def test_the_scales_of_values_and_of_time_do_not_matter(engine):
    simulator = Simulator(Decay(), engine=engine)
    for rate in (1e-15, 1, 1e15):
        result = simulator.run(stop=3 / rate, step=0.5 / rate, params={"rate": rate})
        fallen = np.exp(-rate * result.time)
        assert result["huge"] == pytest.approx(1e20 * fallen, rel=2e-5)
        assert result["root"] == pytest.approx(1e-10 * np.exp(1.5 * (fallen - 1)), rel=2e-5, abs=0)


@pytest.fixture(scope="module")
def root_tank(block, engine):
    plant = block(lambda m: [der(m.h) == m.q - sqrt(m.h)], h=var(start=0), q=param(default=1))
    return Simulator(plant, engine=engine)


@pytest.mark.parametrize("method", ["auto", "rodas5p", "dopri5"])
def test_a_run_starts_from_and_rests_at_an_infinite_slope(root_tank, method):
    result = root_tank.run(stop=2, step=0.5, method=method, rtol=1e-8)
    root = np.sqrt(result["h"])
    assert -2 * (root + np.log(1 - root)) == pytest.approx(result.time, abs=1e-5)
    assert not root_tank.run(stop=2, step=0.5, method=method, params={"q": 0})["h"].any()
