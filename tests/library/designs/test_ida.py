import math
import pickle

import numpy as np
import pytest

from plantwire.blocks import Block, Input, InputError, ModelError, PlantwireWarning, cos, der, exp, param, sin, var
from plantwire.engine import SimulationError, Simulator, simulate
from plantwire.fmus import FMU, export_fmu
from plantwire.library import AM1Plant, Sampler, TwoStagePlant
from plantwire.library.designs import (
    AssumptionError,
    close_loop,
    damping_injection,
    gibbs_storage,
    ida_pbc,
    port_hamiltonian,
)

EXACT = {"engine": "casadi", "rtol": 1e-10, "atol": 1e-12}


class Basin(Block):
    area, leak = param(default=2), param(default=0.5)
    q, rain = Input(default=0), Input(default=0)
    h = var(start=1, ge=0)

    def equations(self):
        yield self.area * der(self.h) == self.q + self.rain - self.leak * self.h


class Pendulum(Block):
    weight, friction = param(default=3), param(default=0.2)
    torque = Input(default=0)
    angle, speed = var(start=0.5), var(start=0)

    def equations(self):
        yield der(self.angle) == self.speed
        yield der(self.speed) == self.torque - self.weight * sin(self.angle) - self.friction * self.speed


def energy(x):
    return x["speed"] ** 2 / 2 + x["weight"] * (1 - cos(x["angle"]))


def spring(x, target):
    """Takes gravity out, and puts a spring of stiffness 4 at the target."""
    return -x["weight"] * (1 - cos(x["angle"])) + 2 * (x["angle"] - target["angle"]) ** 2


UPRIGHT = {"inputs": "torque", "setpoints": {"angle": math.pi}, "energy": energy, "shaping": spring}


@pytest.fixture(scope="module")
def digester():
    """The weighted law on AM1, and the loop's simulator."""
    controller = damping_injection(
        AM1Plant(), inputs="D", setpoints={"reactor.S1": 1}, weights={"reactor.S1": 1}, gains=0.01, limits=(0, 0.6)
    )
    return controller, Simulator(close_loop(AM1Plant(), controller))


def test_damping_speeds_up_a_basin_by_gain_times_weight_over_area_squared():
    controller = damping_injection(Basin(), inputs="q", setpoints={"h": 3}, gains=2, weights=1.5)
    rate = 0.5 / 2 + 2 * 1.5 / 2**2
    assert controller.report.target == pytest.approx({"h": 3, "q": 1.5})
    assert controller.report.closed_loop_eigenvalues == pytest.approx([-rate])
    assert controller.report.holds("Hd never rises near the target")
    result = simulate(close_loop(Basin(), controller), 4, 1, inputs={"rain": ([0, 4], [0, 2])}, **EXACT)
    assert result["plant.h"] == pytest.approx(3 - 2 * np.exp(-rate * result.time), rel=1e-8)
    assert result["controller.Hd"] == pytest.approx(1.5 * (result["plant.h"] - 3) ** 2 / 2)


def test_a_target_that_does_not_follow_the_load_leaves_an_offset():
    controller = damping_injection(Basin(), inputs="q", setpoints={"h": 3}, gains=2, follow=False)
    result = simulate(close_loop(Basin(), controller), 60, 60, inputs={"rain": 0.3}, **EXACT)
    assert result["plant.h"][-1] == pytest.approx(3 + 0.3 / (0.5 + 2 / 2))


def test_the_target_of_a_digester_follows_its_feed_and_set_point_off_the_washout(digester):
    inputs = {"S1_in": ([0, 50, 300], [15, 40, 40]), "reactor_S1_setpoint": ([0, 100, 300], [1, 0.2, 0.2])}
    result = digester[1].run(300, 1, inputs=inputs, hold=True, rtol=1e-9)
    feed, level = result["plant.S1_in"], result["controller.reactor_S1_setpoint"]
    assert result["controller.target.reactor_X1"] == pytest.approx((feed - level) / (0.5 * 42.14), rel=1e-7)
    assert result["controller.target.D"] == pytest.approx(1.2 * level / (7.1 + level) / 0.5, rel=1e-7)
    assert result["plant.reactor.S1"][-1] == pytest.approx(0.2, rel=1e-3)


def test_a_run_stops_where_the_set_point_has_no_equilibrium(digester):
    with pytest.raises(SimulationError, match=r"assumes an equilibrium at the set points, but its reactor.X1"):
        digester[1].run(20, inputs={"S1_in": ([0, 10, 20], [15, 0.5, 0.5])}, hold=True)


def test_the_law_works_behind_late_samples(digester):
    loop = close_loop(AM1Plant(), pickle.loads(pickle.dumps(digester[0])), sensors=Sampler(period="2 h", delay="1 h"))
    assert simulate(loop, 150, 150)["plant.reactor.S1"][-1] == pytest.approx(1, rel=1e-4)


def test_the_law_controls_the_plant_as_an_fmu(digester, tmp_path):
    controller, native = digester
    unit = FMU(export_fmu(controller, tmp_path / "law.fmu"))
    loop = close_loop(AM1Plant(), unit, measures=controller.measures, drives=controller.drives)
    settings = {"inputs": {"plant.S1_in": ([0, 10, 20], [15, 20, 20])}, "hold": True, "rtol": 1e-8}
    found, expected = simulate(loop, 20, 1, **settings), native.run(20, 1, **settings)
    assert found["plant.reactor.S1"] == pytest.approx(expected["plant.reactor.S1"], rel=1e-4)


def test_a_plant_with_an_algebraic_loop_is_designed_for():
    class Implicit(Block):
        u, x, out = Input(default=0), var(start=1), var(guess=1)

        def equations(self):
            yield [der(self.x) == self.u - self.out, self.out + exp(self.out) == self.x]

    controller = damping_injection(Implicit(), inputs="u", setpoints={"out": 1}, gains=2)
    assert controller.report.closed_loop_eigenvalues == pytest.approx([-2 - 1 / (1 + math.e)])
    assert simulate(close_loop(Implicit(), controller), 15, 15, **EXACT)["plant.x"][-1] == pytest.approx(1 + math.e)


def test_a_pendulum_has_its_textbook_form():
    form = port_hamiltonian(Pendulum(), inputs="torque", energy=energy)
    point = form({"angle": 1, "speed": -2})
    assert point.J == pytest.approx(np.array([[0, 1], [-1, 0]])) and point.R == pytest.approx(np.diag([0, 0.2]))
    assert (point.H, *point.y) == pytest.approx((2 + 3 * (1 - math.cos(1)), -2))


def test_the_two_stage_digester_has_the_published_structure():
    x = np.array([3, 5, 125, 5, 125, 0.03, 0.85, 2.5, 41])
    mu1, mu2, mu3 = 0.27 * 5 / 29, 0.5 * 2.5 / 6, 0.29 * 41 / (57 + (41 / 27) ** 2)
    Q = np.zeros((9, 9))
    Q[:3, 0] = mu1 * np.array([1, -42.14, 147.49])
    Q[[5, 7, 8], 5] = mu2 * np.array([1, -116.5 / 0.9, 116.5])
    Q[[6, 8], 6] = mu3 * np.array([1, -268])
    point = port_hamiltonian(TwoStagePlant(), inputs=["D1", "D2"])(x)
    assert point.J == pytest.approx((Q - Q.T) / 2) and point.R == pytest.approx(-(Q + Q.T) / 2)
    assert point.y[0] == pytest.approx(-0.16 * 9 + 22 * 5 - 75 * 125)


def test_a_drift_that_no_gradient_divides_is_still_factored():
    point = port_hamiltonian(Basin(rain=3), inputs="q")([4])
    assert (point.J - point.R) @ point.gradient == pytest.approx([(3 - 0.5 * 4) / 2])


@pytest.mark.parametrize(
    "added", [{"damping": {"speed": 3.8}}, {"damping": lambda x: [[0, 0], [0, 1.8]], "gains": 2}, {"gains": 3.8}]
)
def test_shaping_and_damping_turn_a_pendulum_into_a_critically_damped_spring(added):
    controller = ida_pbc(Pendulum(), **UPRIGHT, **added)
    assert all(each.holds for each in controller.report.findings)
    assert controller.report.matching_residual([1, 2]) == pytest.approx([0, 0], abs=1e-12)
    result = simulate(close_loop(Pendulum(), controller), 4, 0.5, **EXACT)
    expected = math.pi + (0.5 - math.pi) * (1 + 2 * result.time) * np.exp(-2 * result.time)
    assert result["plant.angle"] == pytest.approx(expected, rel=1e-7)


def test_the_report_says_what_the_input_cannot_match():
    report = ida_pbc(Pendulum(), **UPRIGHT, damping=[1, 1], interconnection=lambda x: [[0, 0.5], [-0.5, 0]]).report
    assert not report.holds("the matching equation holds")
    assert report.matching_residual([math.pi + 1, 2]) == pytest.approx([4 * 1 - 0.5 * 2, 0])


@pytest.mark.parametrize(
    ("keywords", "assumption"),
    [
        ({"shaping": None}, "a minimum of Hd at the target"),
        ({"shaping": lambda x, target: spring(x, target) + x["angle"]}, "a minimum of Hd at the target"),
        ({"damping": lambda x: [[0, 0], [0, -0.1]]}, "symmetric, positive semidefinite damping"),
        ({"interconnection": lambda x: [[0, 1], [1, 0]]}, "a skew-symmetric interconnection"),
        ({"structure": lambda x: [[0, 1], [-1, 0]]}, "that structure times the energy's gradient is the drift"),
        ({"gains": lambda x: -0.1}, "gains that are not negative"),
        ({"setpoints": {"angle": 1, "speed": 0}}, "one set point for each input"),
        ({"setpoints": {"speed": 1}}, "an equilibrium at the set points"),
        ({"setpoints": {"angle": 1}, "limits": (0, 1)}, "a target within the limits"),
        ({"states": ["angle"]}, "a coordinate for each of at least one state"),
        ({"states": ["angle", "angle"]}, "coordinates that determine the state"),
    ],
)
def test_a_broken_assumption_is_named(keywords, assumption):
    with pytest.raises(AssumptionError) as error:
        ida_pbc(Pendulum(), **UPRIGHT | keywords)
    assert error.value.assumption == assumption


def test_damping_alone_cannot_hold_a_pendulum_upright():
    design = {"inputs": "torque", "setpoints": {"angle": math.pi}}
    with pytest.raises(AssumptionError, match=r"assumes a stable target, but .* real part 1.233"):
        damping_injection(Pendulum(), **design)
    with pytest.warns(PlantwireWarning, match="assumes a stable target"):
        assert not damping_injection(Pendulum(), **design, strict=False).report.holds("a stable target")


def test_a_plant_that_is_not_affine_is_refused():
    class Squared(Basin):
        def equations(self):
            yield der(self.h) == self.q**2 - self.h

    with pytest.raises(ModelError, match="affine in its inputs"):
        damping_injection(Squared(), inputs="q", setpoints={"h": 1})


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"weights": [1, 2]}, "weights takes a finite number for each of h"),
        ({"weights": {"area": 1}}, "weights: area is not among h"),
        ({"gains": -1}, "gains must be at least 0"),
        ({"gains": lambda x: [1, 2]}, "gains must give 1 by 1 values"),
        ({"gains": lambda x: x["q"]}, "gains may read only what the states give"),
        ({"gains": lambda x: x["H"]}, "Did you mean 'h'"),
        ({"gains": lambda x: der(x["h"])}, "cannot have a der"),
        ({"gains": lambda x: [[1], [1, 2]]}, "rows of one length"),
        ({"limits": (2, 1)}, "limits of q must be in order"),
        ({"bounds": {"h": (2, 1)}}, "bounds of h must be finite and in order"),
        ({"bounds": (1, 2)}, "bounds is a dict"),
        ({"shaping": 2}, "shaping is a function"),
        ({"shaping": lambda x: 0}, "function of x and target"),
        ({"inputs": 3}, "inputs takes dotted paths"),
        ({"setpoints": [3]}, "setpoints is a dict"),
    ],
)
def test_bad_arguments_are_refused(keywords, message):
    with pytest.raises(InputError, match=message):
        damping_injection(Basin(), **{"inputs": "q", "setpoints": {"h": 3}} | keywords)


def test_each_units_gibbs_energy_is_supplied_by_its_inflow():
    potentials = {"acidogenic.X1": 1, "acidogenic.S1": 5, "acidogenic.S2": 0.5, "tank.S1": 5, "tank.S2": 0.5}
    result = simulate(TwoStagePlant(), 2, 0.02, inputs={"D1": 0.3}, **EXACT)
    units = gibbs_storage(TwoStagePlant(), result, potentials=potentials)
    inside = 5 * result["acidogenic.S1"] + 0.5 * result["acidogenic.S2"]
    assert units["acidogenic"].storage == pytest.approx(inside + result["acidogenic.X1"])
    assert units["acidogenic"].supply_rate == pytest.approx(0.3 * (5 * 27 + 0.5 * 50))
    assert units["tank"].supply_rate == pytest.approx(0.6 * inside)
    assert units["tank"].dissipated[-1] == pytest.approx(np.trapezoid(0.6 * units["tank"].storage, result.time), 1e-4)
    assert all(each.holds for each in units.values())


def test_a_unit_whose_biomass_grows_for_free_is_not_passive(digester):
    result = digester[1].run(100, 1)
    (unit,) = gibbs_storage(AM1Plant(), result, potentials={"reactor.X1": 1}).values()
    growing = result["plant.reactor.mu1"] > 0.5 * result["plant.D"] + 1e-6
    assert not unit.holds and set(result.time[growing]) <= set(unit.violations)
    with pytest.raises(InputError, match=r"reactor.mu1 is not a state"):
        gibbs_storage(AM1Plant(), result, potentials={"reactor.mu1": 1})


@pytest.mark.filterwarnings("error")
def test_a_design_for_another_feed_meets_its_set_point_from_a_steady_start():
    digester, goal = AM1Plant(start="steady"), {"reactor.S1": 1}
    controller = damping_injection(digester, inputs="D", setpoints=goal, weights=goal, gains=0.01, params={"S1_in": 18})
    result = simulate(close_loop(digester, controller), times=[200], engine="casadi")
    assert [result["plant.S1_in"][-1], result["plant.reactor.S1"][-1]] == pytest.approx([15, 1], rel=1e-5)
