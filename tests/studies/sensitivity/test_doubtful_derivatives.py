"""Derivatives that the solver's tolerance could hide, and those that hold on one side only."""

import numpy as np
import pytest

from plantwire.blocks import Block, PlantwireWarning, der, discrete, every, param, time, var, when
from plantwire.engine import Simulator
from plantwire.studies import calibrate, sensitivities

pytestmark = pytest.mark.filterwarnings("error")


class Sampled(Block):
    """x rests at 1 but for its leak. A ramp is sampled, arrives after a lag, and is read by a second clock."""

    leak, slope, period, lag, level = (param(default=each) for each in (0, 1, 1, 1, 2.5))
    x, area, since = var(start=1), var(start=0), var(start=0)
    held, read, passed, seen = (discrete(start=0) for _ in range(4))

    def equations(self):
        yield der(self.x) == 1 - self.x + self.leak
        yield every(self.period).do(self.held.set(self.slope * time, after=self.lag))
        yield every(self.period).do(self.read.set(self.held), self.seen.set(self.passed))
        yield der(self.area) == self.read
        yield when(self.since > self.level).do(self.passed.set(1))
        yield der(self.since) == 1


@pytest.fixture(scope="module")
def sampled():
    return Simulator(Sampled())


@pytest.mark.parametrize("leak", [0, 1e-5, 1e-9, 5e-324])
def test_a_parameter_that_is_all_but_zero_has_its_whole_derivative(sampled, leak):
    options = {"times": [0.5, 3, 99], "params": {"leak": leak, "period": 100, "lag": 100, "level": 100}}
    found = sensitivities(sampled, "x", ["slope", "leak"], **options)
    assert found["x", "leak"] == pytest.approx(1 - np.exp(-found.time), rel=1e-5)


def test_finite_differences_do_not_lose_such_a_parameter_either():
    with pytest.warns(PlantwireWarning, match="finite differences"):
        found = sensitivities(Sampled(leak=1e-15), "x", "leak", times=[0.5], engine="casadi")
    assert found["x", "leak"] == pytest.approx(1 - np.exp(-0.5), rel=1e-5)


def test_an_estimate_at_zero_has_its_standard_error(sampled):
    t = np.linspace(0.2, 90, 10)
    misfit, slopes = 0.01 * np.sin(9 * t) - 0.01, 1 - np.exp(-t)
    with pytest.warns(PlantwireWarning, match="at a bound"):
        fit = calibrate(
            sampled, {"x": (t, 1 + misfit)}, guess={"leak": 0.5}, bounds={"leak": (0, 1)}, params={"period": 100}
        )
    assert fit.errors["leak"] == pytest.approx(np.sqrt(misfit @ misfit / 9 / (slopes @ slopes)), rel=1e-4)


def test_a_search_leaves_a_guess_that_is_all_but_zero(sampled):
    t = np.arange(1, 6)
    fit = calibrate(sampled, {"x": (t, 1.3 - 0.3 * np.exp(-t))}, guess={"leak": 1e-9})
    assert fit.estimates["leak"] == pytest.approx(0.3, rel=1e-5)


@pytest.mark.parametrize(
    ("of", "params", "row", "named"),
    [
        ("area", {}, 3.3, "period and lag"),  # a sample arrives just as it is read
        ("read", {"lag": 0.5}, 3, "period"),  # a tick leaves its row
        ("seen", {"lag": 0.5, "level": 3}, 3.3, "period and level"),  # a state event falls on a tick
    ],
)
def test_a_derivative_that_holds_on_one_side_only_is_told_of(sampled, of, params, row, named):
    with pytest.warns(PlantwireWarning, match=f"derivatives to {named} hold on one side only.* at t = {row} s"):
        sensitivities(sampled, of, times=[row], params=params)


def test_shared_instants_that_do_not_matter_raise_no_alarm(sampled):
    assert sensitivities(sampled, "area", "slope", stop=4, step=1)["area", "slope"] == pytest.approx([0, 0, 0, 1, 3])
    assert not sensitivities(sampled, "since", stop=4, step=1).array.any()
    apart = sensitivities(sampled, "area", times=[3.3], params={"lag": 0.5})
    assert apart["area", "period"] == pytest.approx(3.3 - 4 + 3.3 - 6)
