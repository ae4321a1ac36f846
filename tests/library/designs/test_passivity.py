import pickle

import numpy as np
import pytest
from scipy.integrate import simpson

from plantwire.blocks import Block, Input, InputError, Output, der, exp, param, var
from plantwire.engine import SimulationError, Simulator, simulate
from plantwire.fmus import FMU, export_fmu
from plantwire.library import ExothermicReactor, GravityTanks, IsothermalReactor, Sampler
from plantwire.library.designs import AssumptionError, close_loop, dissipation, passivate, passivity_control

EXACT = {"engine": "casadi", "rtol": 1e-10, "atol": 1e-12}


class Boost(Block):
    """The averaged boost converter. Its voltage has unstable zero dynamics, and its current stable ones."""

    source, load = param(default=1), param(default=2)
    off = Input(default=0.5, doc="share of the time for which the switch is open")
    current, voltage = var(start=1.5), var(start=1.8)

    def equations(self):
        yield der(self.current) == self.source - self.off * self.voltage
        yield 2 * der(self.voltage) == self.off * self.current - self.voltage / self.load


class Pair(Block):
    """Two stores that exchange by a rotation. The first is fed, and each leaks."""

    leak = param(default=1)
    u = Input(default=0)
    a, b = var(start=2), var(start=1)
    mixed = Output()

    def equations(self):
        yield der(self.a) == self.u - self.leak * self.a - self.b
        yield der(self.b) == self.a - 2 * self.b
        yield self.mixed == self.a * self.b


PAIR = {"inputs": "u", "outputs": "b", "setpoints": {"b": 1.5}, "damping": [2, 3]}
BOOST = {"inputs": "off", "outputs": "voltage", "setpoints": {"voltage": 2}, "damping": 2}


def rotation(x):
    return [-x["b"], x["a"]]


@pytest.fixture(scope="module")
def pair():
    controller = passivity_control(Pair(), **PAIR, invariant=rotation)
    return controller, Simulator(close_loop(Pair(), controller))


@pytest.mark.parametrize(("gamma", "delta"), [(0, 0), (0.3, 0), (0, 0.02)])
def test_passivation_gives_the_supply_rate_for_a_storage_of_the_users_choice(gamma, delta):
    def storage(x):
        return x["a"] ** 4 / 4 + (exp(x["b"]) + exp(-x["b"])) / 2

    controller = passivate(Pair(), inputs="u", outputs="b", storage=storage, gamma=gamma, delta=delta)
    result = simulate(close_loop(Pair(), controller), 0.5, 0.005, inputs={"v": ([0, 0.5], [4, 8])}, **EXACT)
    a, b, v = result["plant.a"], result["plant.b"], result["controller.v"]
    lost = a**4 + a**3 * b + 2 * b * np.sinh(b)
    gained = simpson(b * v - gamma * b**2 - delta * v**2 - lost, x=result.time)
    assert np.diff((a**4 / 4 + np.cosh(b))[[0, -1]]) == pytest.approx(gained, rel=1e-6)
    balance = dissipation(result)
    assert balance.holds and balance.dissipated[-1] == pytest.approx(simpson(lost, x=result.time), rel=1e-3)


def test_without_a_dissipative_part_the_plant_becomes_lossless():
    controller = passivate(Pair(), inputs="u", outputs="b", dissipative=lambda x: [0, 0])
    result = simulate(close_loop(Pair(), controller), 2, 0.1, **EXACT)
    assert result["plant.a"] ** 2 + result["plant.b"] ** 2 == pytest.approx(5) and dissipation(result).holds


@pytest.mark.parametrize("params", [{"plant.leak": 0.99}, {"controller.u_min": 5}])
def test_a_wrong_model_or_a_limit_breaks_the_dissipation_inequality(params):
    controller = passivate(Pair(), inputs="u", outputs="b", dissipative=lambda x: [0, 0])
    balance = dissipation(simulate(close_loop(Pair(), controller), 1, 0.01, params=params, **EXACT))
    assert not balance.holds and "fails" in str(balance) and balance.to_frame()["dissipated"].iloc[-1] < 0


@pytest.mark.parametrize("limits", [None, (-20, 20)])
def test_a_run_stops_where_transversality_is_lost(limits, engine):
    loop = close_loop(Pair(), passivate(Pair(), inputs="u", outputs="b", limits=limits))
    with pytest.raises(SimulationError, match="assumes transversality"):
        simulate(loop, 2, inputs={"v": -30}, engine=engine)


def test_the_distance_from_the_copy_obeys_its_linear_equation(pair):
    controller, simulator = pair
    report = controller.report
    assert (report.pin, report.relative_degree, report.decay_rate) == ("a", 2, pytest.approx(3))
    assert report.pinned_zero_dynamics == pytest.approx([-2]) and not report.zero_dynamics.size
    R, J, M = report.canonical_form([2, 1])
    assert np.hstack([R, J]) == pytest.approx(np.array([[1, 0, 0, 1], [0, 2, -1, 0]])) and M == pytest.approx([0.5, 0])
    result = simulator.run(2, 0.25, rtol=1e-10, atol=1e-12)
    # e' = [[-3, -1], [1, -5]] e from (-1, 0), whose eigenvalue -4 is double.
    t, decay = result.time, np.exp(-4 * result.time)
    assert result["plant.a"] - 3 == pytest.approx(-(1 + t) * decay, abs=1e-8)
    assert result["plant.b"] - result["controller.xd.b"] == pytest.approx(-t * decay, abs=1e-8)


def test_the_set_point_can_change_in_a_run(pair):
    result = pair[1].run(times=[9.9, 20], inputs={"b_setpoint": ([0, 10, 20], [1.5, 4, 4])}, hold=True)
    assert result["plant.b"] == pytest.approx([1.5, 4], rel=1e-5)


def test_the_controller_works_behind_late_samples(pair):
    loop = close_loop(Pair(), pickle.loads(pickle.dumps(pair[0])), sensors=Sampler(period=0.1, delay=0.05))
    assert simulate(loop, 15, 15)["plant.b"][-1] == pytest.approx(1.5, rel=1e-5)


def test_the_controller_controls_the_plant_as_an_fmu(pair, tmp_path):
    controller, native = pair
    unit = FMU(export_fmu(controller, tmp_path / "law.fmu", fmi=3))
    loop = close_loop(Pair(), unit, measures=controller.measures, drives=controller.drives)
    settings = {"params": {"plant.b": 0.4}, "rtol": 1e-8}
    assert simulate(loop, 2, 0.1, **settings)["plant.b"] == pytest.approx(
        native.run(2, 0.1, **settings)["plant.b"], 1e-4
    )


def test_a_boost_converter_is_refused_by_its_voltage_and_led_by_its_current():
    with pytest.raises(AssumptionError, match=r"stable zero dynamics, but while voltage is held.* real part 0.5"):
        passivity_control(Boost(), **BOOST)
    controller = passivity_control(Boost(), **BOOST, pin="current")
    assert not controller.report.holds("stable zero dynamics")
    result = simulate(close_loop(Boost(), controller), 40, 0.5, **EXACT)
    assert (result["plant.voltage"][-1], result["plant.current"][-1]) == pytest.approx((2, 2**2 / 2))
    bound = result["controller.error_storage"][0] * np.exp(-2 * 2 * result.time)
    assert (result["controller.error_storage"] <= bound + 1e-15).all()


def test_the_automatic_split_is_the_published_one():
    a, c = 0.653 * 9.81 / 914, 4.41 / (998 * 0.653**2)
    tanks = passivate(GravityTanks(valve=False), inputs="w", outputs="x4", states=["x1", "x2", "x3", "x4"]).report
    parts = tanks.split([1, 2, 3, 4])
    assert parts.dissipative == pytest.approx([-c, -1 / 10.5, -9 * c, -3 / 10.5])
    assert parts.non_dissipative == pytest.approx([2 * a, 0, 4 * a, 1 / 10.5]) and tanks.relative_degree == 3
    reactor = passivate(IsothermalReactor(Da1=2, Da2=3), inputs="w", outputs="y", states=["y", "x2"]).report
    parts = reactor.split({"y": 5, "x2": 2})
    assert (*parts.dissipative, *parts.non_dissipative) == pytest.approx((-5 - 12, -6 - 12, 0, 10))


def test_the_canonical_form_is_the_passivated_plant_at_random_states():
    design = {"inputs": "w", "outputs": "x1", "states": ["x1", "x2", "x3"], "gamma": 0.01}
    plant = ExothermicReactor(valve=False)
    report = passivity_control(plant, **design, setpoints={"x3": "361.15 K"}, damping=0.01).report
    assert report.target["x2"] == pytest.approx(105.1361148)
    for x in np.random.default_rng(1).uniform([0.5, 60, 40], [2, 120, 100], (5, 3)):
        (R, J, M), (fd, _, rest), g = report.canonical_form(x), report.split(x), np.array([0, 0, (27 - x[2]) / 1.82])
        w = (x[0] * 7 - x @ rest - 0.01 * x[0] ** 2) / (x @ g)
        assert -(R + J) @ x + M * 7 == pytest.approx(fd + rest + g * w)
        assert J == pytest.approx(-J.T) and np.linalg.eigvalsh(R).min() > 0


@pytest.mark.parametrize(
    ("keywords", "assumption"),
    [
        ({"params": {"a": -1}}, "transversality"),
        ({"bounds": {"a": (0, 5)}}, "transversality"),
        ({"dissipative": lambda x: [0, x["a"]]}, "that the dissipative part is dissipative"),
        ({"invariant": lambda x: [x["b"], x["a"]]}, "that the invariant part is invariant"),
        ({"dissipative": lambda x: [-9 * x["a"], x["b"]]}, "a finite, positive semidefinite R"),
        ({"pin": "b"}, "that the input acts directly on the pinned state"),
        ({"outputs": ["a", "b"]}, "a single input and a single output"),
        ({"outputs": "u"}, "an output of the states alone"),
        ({"outputs": "leak"}, "a relative degree"),
        ({"states": ["a", "mixed"]}, "coordinates that are linear in the plant's own states"),
        ({"limits": (0, 1)}, "a target within the limits"),
    ],
)
def test_a_broken_assumption_is_named(keywords, assumption):
    with pytest.raises(AssumptionError) as error:
        passivity_control(Pair(), **PAIR | keywords)
    assert error.value.assumption == assumption


def test_a_pin_with_unstable_zero_dynamics_or_a_negative_storage_is_refused():
    with pytest.raises(AssumptionError, match="stable zero dynamics of the pinned state"):
        passivity_control(Boost(), **BOOST, pin="voltage")
    with pytest.raises(AssumptionError, match="a storage that is not negative"):
        passivate(Pair(), inputs="u", outputs="b", storage=lambda x: -x["a"])


@pytest.mark.parametrize(
    ("keywords", "message"),
    [({"damping": {"a": 1}}, "damping must be above 0, but that of b is 0"), ({"gamma": -1}, "gamma must be a finite")],
)
def test_bad_gains_are_refused(keywords, message):
    with pytest.raises(InputError, match=message):
        passivity_control(Pair(), **PAIR | keywords)
