import math
import sys
import warnings

import numpy as np
import pytest
from scipy.integrate import quad_vec
from scipy.linalg import expm

from plantwire.blocks import Block, Input, InputError, PlantwireError, PlantwireWarning, der, param, sin, time, var
from plantwire.engine import simulate
from plantwire.library import Sampler
from plantwire.library import plant as built_in
from plantwire.library.designs import AssumptionError, close_loop, sampled_regulator
from plantwire.library.designs.discrete_time import certify
from plantwire.library.designs.regulation import SampledModel, oscillators


class Room(Block):
    """A radiator and a room, in hours. The weather has a daily and a half-daily wave."""

    time_unit = "h"
    power = Input("K/h", default=0)
    loss = param("1/h", default=0.2)
    wave = param("K", default=0)
    radiator = var("K", start=0)
    air = var("K", start=0)

    def equations(self):
        angle = 2 * math.pi * time / "24 h"
        yield der(self.radiator) == self.power - (self.radiator - self.air) / "1 h"
        outside = self.wave * (sin(angle) + 0.5 * sin(2 * angle + 1))
        yield der(self.air) == (self.radiator - self.air) / "2 h" - self.loss * (self.air - outside)


def linear(A, B, C, D=0):
    class Linear(Block):
        u = Input(default=0)
        x = var(over=len(A), start=0)
        y = var()

        def equations(self):
            yield (
                der(x) == sum(a * each for a, each in zip(row, self.x, strict=True)) + b * self.u
                for x, row, b in zip(self.x, A, B, strict=True)
            )
            yield self.y == sum(c * each for c, each in zip(C, self.x, strict=True)) + D * self.u

    return Linear()


def for_room(**options):
    return sampled_regulator(Room(), **{"inputs": "power", "setpoints": {"air": 10}, "period": "2 h", **options})


def last_errors(controller, **options):
    result = simulate(close_loop(Room(), controller), stop=1200, step=0.1, rtol=1e-10, atol=1e-12, **options)
    return np.abs(result["plant.air"][-240:] - 10).max()


@pytest.mark.parametrize("timing", [{"delay": "90 min"}, {"delay": 2}, {"correct": False}], ids=str)
def test_two_waves_leave_no_error_even_between_samples_on_a_mismatched_linear_plant(timing):
    controller = for_room(load_periods=[24, "12 h"], R_K=10, R_G=100, **timing)
    assert controller.report.radius_at({"loss": 0.25}) < 1
    assert last_errors(controller, params={"plant.wave": 5, "plant.loss": 0.25}) < 1e-6


def test_a_constant_internal_model_removes_offsets_but_not_waves():
    controller = for_room(delay=1)
    assert controller.report.target["power"] == pytest.approx(2 * 0.2 * 10)
    assert last_errors(controller, params={"plant.loss": 0.3}) < 1e-7
    assert last_errors(controller, params={"plant.wave": 5}) > 0.1


def test_a_given_internal_model_follows_a_ramp():
    loop = close_loop(Room(), for_room(delay=1, internal_model=[[0, 1], [0, 0]]))
    result = simulate(loop, times=[199.3], inputs={"air_setpoint": ([0, 200], [0, 20])}, rtol=1e-10)
    assert result["plant.air"][-1] == pytest.approx(19.93, abs=1e-7)


@pytest.mark.parametrize("delay", [0.5, 2])
def test_behind_a_sampler_it_does_what_it_does_alone(delay):
    options = {
        "stop": 30,
        "step": 0.25,
        "inputs": {"air_setpoint": ([0, 10.2, 30], [10, 12, 12])},
        "hold": True,
        "engine": "casadi",
    }
    alone = simulate(close_loop(Room(), for_room(delay=delay, limits=(0, 7))), **options)
    behind = close_loop(
        Room(), for_room(delay=delay, limits=(0, 7), behind_sampler=True), sensors=Sampler(period=2, delay=delay)
    )
    assert simulate(behind, **options)["plant.power"] == pytest.approx(alone["plant.power"], abs=1e-9)
    assert alone["plant.power"].max() == 7


def test_the_delay_free_regulator_follows_its_published_recursion():
    a, period, K, G = -0.5, 0.4, -0.3, np.array([0.6, -0.4])
    options = {"inputs": "u", "setpoints": {"y": 0}, "period": period, "K": [K], "G": G, "correct": False}
    loop = close_loop(linear([[a]], [1], [1]), sampled_regulator(linear([[a]], [1], [1]), **options))
    result = simulate(loop, stop=8, step=period, params={"plant.x.0": 1}, rtol=1e-10, engine="casadi")
    Ad, Bd, x, xi, zeta = math.exp(a * period), math.expm1(a * period) / a, 1, 0, 0
    for found in result["plant.y"]:
        assert found == pytest.approx(x, abs=1e-7)
        x, xi, zeta = Ad * x + Bd * (K * xi + zeta), (Ad + Bd * K - G[0]) * xi + G[0] * x, zeta + G[1] * (x - xi)


def test_an_unstable_plant_decays_at_the_reported_radius():
    plant = linear([[0.3]], [1], [1])
    controller = sampled_regulator(plant, inputs="u", setpoints={"y": 0}, period=1, delay=0.25, K=[-0.45], G=[1, -0.8])
    result = simulate(close_loop(plant, controller), times=[40, 41], params={"plant.x.0": 1}, rtol=1e-11, atol=1e-14)
    assert result["plant.y"][1] / result["plant.y"][0] == pytest.approx(controller.report.radius_loop, rel=1e-4)
    assert controller.report.radius_at() == pytest.approx(controller.report.radius_loop)


@pytest.mark.parametrize("seed", range(3))
def test_the_sampled_matrices_are_their_integrals(seed):
    random = np.random.default_rng(seed)
    A, B, Phi, late = (
        random.normal(size=(3, 3)),
        random.normal(size=(3, 1)),
        oscillators([2, 0.7]),
        random.uniform(0, 0.3),
    )
    model = SampledModel.of(A, B, B.T, Phi, 0.3, late)
    for span, Bi, Mi in (((0, 0.3 - late), model.B1, model.M1), ((0.3 - late, 0.3), model.B2, model.M2)):
        assert Bi == pytest.approx(quad_vec(lambda s: expm(A * s) @ B, *span)[0])
        assert Mi == pytest.approx(quad_vec(lambda s: expm(A * s) @ B @ expm(Phi * (0.3 - s))[:1], *span)[0])
    assert np.sort(np.linalg.eigvals(Phi).imag) == pytest.approx(
        2 * np.pi * np.array([-1 / 0.7, -0.5, 0, 0.5, 1 / 0.7])
    )


def test_relative_weights_give_the_same_loop_in_any_units():
    radii = []
    for k in (1, 1000):
        plant = linear([[-1, 0], [k, -2]], [1 / k, 0], [0, 5])
        report = sampled_regulator(plant, inputs="u", setpoints={"y": 7 * k}, period=0.5, relative=True).report
        radii.append((report.radius_feedback, report.radius_observer))
    assert radii[0] == pytest.approx(radii[1])


def test_it_holds_the_acetate_of_adm1_with_slower_methanogens_than_it_knows():
    options = {"period": 1, "delay": "5 h", "R_K": 100, "R_G": 100, "relative": True, "limits": (50, 400)}
    controller = sampled_regulator(built_in("adm1"), inputs="feed.Q", setpoints={"digester.S_ac": 0.25}, **options)
    result = simulate(close_loop(built_in("adm1"), controller), times=[300], params={"plant.digester.k_m_ac": 7.5})
    assert result["plant.digester.S_ac"][-1] == pytest.approx(0.25, rel=1e-3)


def test_a_set_point_above_the_feed_is_refused():
    with pytest.raises(AssumptionError, match="equilibrium at the set point"):
        sampled_regulator(built_in("am1"), inputs="D", setpoints={"reactor.S1": 20}, period=1)


def test_the_certificate_is_a_lyapunov_function():
    report = for_room(delay=0.5).report
    found, (now, before) = report.certificate(), report.sampled.delayed_loop(report.K, report.G, corrects=True)
    assert found.feasible and found.radius == pytest.approx(report.radius_loop)
    for v, last in np.random.default_rng(0).normal(size=(200, 2, len(now))):
        ahead = now @ v + before @ last
        assert ahead @ found.P @ ahead + v @ found.Q @ v < v @ found.P @ v + last @ found.Q @ last


def test_the_certificate_fails_for_an_unstable_loop_and_may_for_a_stable_one():
    unstable, stable = certify(np.array([[0.6]]), np.array([[0.5]])), certify(np.array([[1.2]]), np.array([[-0.5]]))
    assert not unstable.feasible and unstable.radius == pytest.approx(0.3 + math.sqrt(0.59))
    assert not stable.feasible and stable.radius == pytest.approx(math.sqrt(0.5))


def test_without_cvxpy_the_certificate_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    with pytest.raises(PlantwireError, match=r"plantwire\[control\]"):
        for_room().report.certificate()


@pytest.mark.parametrize(
    ("plant", "options", "assumption"),
    [
        (linear([[1, 0], [0, -1]], [0, 1], [1, 1]), {}, "stabilisability"),
        (linear([[0.1]], [1], [1]), {"delay": 1}, "stabilisability"),
        (linear([[1, 0], [0, -1]], [1, 1], [0, 1]), {}, "observability"),
        (linear([[-1]], [1], [1]), {"load_periods": 2}, "observability"),
        (
            linear([[0, 1, 0], [0, 0, 1], [-1, -3, -3]], [0, 0, 1], [1, 0, 1]),
            {"internal_model": [[0, 1], [-1, 0]], "period": 1e-3},
            "observability",
        ),
        (linear([[-1]], [1], [1], D=1), {}, "an output without direct feedthrough"),
        (linear([[-1]], [1], [1]), {"delay": 1.5}, "a delay of at most one period"),
        (linear([[-1]], [1], [1]), {"delay": 0.5, "correct": False}, "no delay"),
        (linear([[-1]], [1], [1]), {"setpoints": {"y": 0, "x.0": 0}}, "a single setpoint"),
        (linear([[-1]], [1], [1]), {"internal_model": [[0, 0], [0, 0]]}, "an observable internal model"),
        (
            linear([[-1]], [1], [1]),
            {"internal_model": [[0, 1], [-1, 0]], "setpoints": {"y": 1}},
            "an internal model that generates the steady input",
        ),
        (linear([[-1, 0], [1, -1]], [1, 0], [1, -1]), {"setpoints": {"y": 1}}, "an equilibrium at the set point"),
    ],
)
def test_a_broken_assumption_is_named(plant, options, assumption):
    with pytest.raises(AssumptionError) as caught:
        sampled_regulator(plant, **{"inputs": "u", "setpoints": {"y": 0}, "period": 1, **options})
    assert caught.value.assumption == assumption


def test_a_hidden_mode_that_dies_out_is_only_reported():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        report = sampled_regulator(
            linear([[-2, 0], [0, -1]], [1, 1], [0, 1]), inputs="u", setpoints={"y": 1}, period=1
        ).report
    assert not report.holds("observable") and report.holds("stable loop")


@pytest.mark.parametrize(
    ("options", "text"), [({"K": [5, 5]}, "stable loop: NO"), ({"limits": (0, 1)}, "within limits: NO")]
)
def test_a_design_that_cannot_work_warns(options, text):
    with pytest.warns(PlantwireWarning, match=text):
        for_room(**options)


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"K": [1]}, "K takes 2 finite numbers, one for each of radiator and air"),
        ({"G": [1, math.nan, 1]}, "G takes 3"),
        ({"R_K": 0}, "R_K must be above 0"),
        ({"period": 0}, "period must be"),
        ({"delay": -1}, "delay must be"),
        ({"inputs": "powr"}, "Did you mean 'power'"),
        ({"setpoints": 10}, "setpoints is a dict"),
        ({"limits": (2, 1)}, "must be in order"),
        ({"load_periods": 24, "internal_model": [[0]]}, "not both"),
    ],
)
def test_a_bad_argument_is_named(options, text):
    with pytest.raises(InputError, match=text):
        for_room(**options)
