import math

import numpy as np
import pytest
from scipy.optimize import brentq

from plantwire.blocks import Input, PlantwireWarning, der, param, sin, var, where
from plantwire.compose import flatten
from plantwire.compose.dae.start_point import start_point
from plantwire.studies import SteadyStateError, continuation, equilibria, linearise, steady_state

pytestmark = pytest.mark.filterwarnings("error")
SIZES = [1e-12, 1, 1e9]


def exactly(value):
    return pytest.approx(value, rel=1e-7, abs=0)


def oxygen(uptake, K):
    """The positive root of 240 (8 - c) (K + c) = uptake c, in the form that does not cancel."""
    b = uptake + 240 * K - 1920
    root = math.sqrt(b * b + 4 * 240 * 1920 * K)
    return 2 * 1920 * K / (b + root) if b > 0 else (root - b) / 480


def basin(block, K, size=1):
    def equations(self):
        yield der(self.c) == 240 * (8 * size - self.c) - self.uptake * size * self.c / (K * size + self.c)

    return flatten(block(equations, c=var(start=8 * size), uptake=param(default=5000)))


def charge(H, Na):
    return H + Na + 0.05 * H / (H + 10**-9.25) - 1e-14 / H - 0.06 * 10**-4.76 / (10**-4.76 + H)


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("K", [0.02, 1e-12])
def test_monod_uptake_rests_on_the_start_s_side_of_its_pole(block, K, size):
    model, expected = basin(block, K, size), size * oxygen(5000, K)
    assert steady_state(model)["c"] == exactly(expected)
    assert steady_state(model, guess={"c": 20 * size})["c"] == exactly(expected)
    assert [each["c"] for each in equilibria(model, starts=16)] == exactly([expected])
    assert linearise(model).A[0, 0] == exactly(-240 - 5000 * K / (K + expected / size) ** 2)


def test_a_guess_beyond_a_pole_finds_the_root_there(block):
    product = -1920 * 0.02 / 240  # of the two roots
    assert steady_state(basin(block, 0.02), guess={"c": -5})["c"] == exactly(product / oxygen(5000, 0.02))


def test_a_branch_turns_the_sharp_corner_before_a_pole(block):
    diagram = continuation(basin(block, 1e-4), wrt="uptake", bounds=(100, 6000), starts=2)
    for uptake in (500, 4000):
        assert [each["c"] for each in diagram.at(uptake)] == exactly([oxygen(uptake, 1e-4)])


def test_random_haldane_plants_rest_where_their_rate_first_vanishes(block):
    random = np.random.default_rng(0)
    for _ in range(8):
        K, size = 10 ** random.uniform(-9, 0), 10 ** random.uniform(-12, 9)
        uptake, first = random.uniform(12, 45), random.uniform(0, 10)

        def rate(S, K=K, uptake=uptake):
            return 10 - S - uptake * S / (K + S + S**2)

        way = np.geomspace(first, 11 if rate(first) > 0 else 1e-12, 5000)
        turn = np.flatnonzero(rate(way) * rate(first) < 0)[0]
        plant = block(lambda self, f=rate, a=size: [der(self.S) == a * f(self.S / a)], S=var(start=first * size))
        assert steady_state(plant)["S"] == exactly(size * brentq(rate, *way[turn - 1 : turn + 1], xtol=1e-30))


@pytest.mark.parametrize("guess", [1e-7, None])
def test_a_charge_balance_keeps_its_protons_positive_with_no_range_or_nominal(block, guess):
    def equations(self):
        yield [der(self.Na) == 0.07 - self.Na, charge(self.H, self.Na) == 0]

    buffer, expected = block(equations, Na=var(start=0), H=var(guess=guess)), brentq(charge, 1e-16, 1, 0.07, 1e-30)
    assert steady_state(buffer)["H"] == exactly(expected)
    assert linearise(buffer, at={"Na": 0.07}, outputs="H").point["H"] == exactly(expected)
    assert start_point(flatten(buffer, params={"Na": 0.07})).values[1] == exactly(expected)


def test_an_algebraic_unknown_keeps_to_its_root_where_another_comes_close(block):
    def equations(self):
        yield [der(self.Na) == 0.01 - self.Na, self.H**2 + self.Na * self.H == 1e-14]

    assert steady_state(block(equations, Na=var(start=-0.01), H=var(guess=0.01)))["H"] == exactly(1e-12)


def test_a_divisor_behind_a_guard_is_no_pole(block):
    plant = block(lambda self: [der(self.x) == where(self.x > 0, sin(self.x) / self.x, 0) - 2 - self.x], x=var(start=2))
    assert steady_state(plant)["x"] == exactly(-2)


@pytest.mark.parametrize("size", SIZES)
def test_a_bistable_plant_rests_in_the_basin_of_its_start(block, size):
    def equations(self):
        yield der(self.x) == (size - self.x) * (self.x / size - 2) * (self.x / size - 3)

    model = flatten(block(equations, x=var(start=0)))
    found = [steady_state(model, params={"x": first * size})["x"] for first in (0, 1.9999, 2.0001)]
    assert found == exactly([size, size, 3 * size])


def test_a_stable_steady_state_that_a_run_leaves_behind_is_told(block):
    def equations(self):
        growth = self.x**2 + self.y**2 - 1
        yield [der(self.x) == growth * self.x - self.y, der(self.y) == growth * self.y + self.x]

    with pytest.warns(PlantwireWarning, match="a run from the start values does not come to rest there"):
        assert steady_state(block(equations, x=var(start=2), y=var(start=0))).states == {"x": 0, "y": 0}


def test_a_state_that_escapes_does_not_come_back_from_the_other_side(block):
    point = steady_state(block(lambda self: [der(self.x) == self.x**2 - 1], x=var(start=2)))
    assert (point["x"], point.stability) == (pytest.approx(1), "unstable")


@pytest.mark.parametrize("rate", [lambda x: -((x - 0.3) ** 2), lambda x: 0.6 * x - x * x - 0.09])
def test_a_steady_state_on_a_fold_is_marginal(block, rate):
    point = steady_state(block(lambda self: [der(self.x) == rate(self.x)], x=var(start=2)))
    assert (point["x"], point.stability) == (pytest.approx(0.3), "marginal")


def test_a_contradiction_is_not_hidden_by_huge_values(block):
    def equations(self):
        yield der(self.a) == self.u - self.a, der(self.b) == self.a - self.b, self.gap == self.a - self.b

    lags = block(equations, u=Input(default=0), a=var(start=0), b=var(start=0), gap=var())
    with pytest.raises(SteadyStateError):
        steady_state(lags, fix={"gap": 1}, free=["u"])
