"""Expected values are those of the papers' scenarios, computed apart from plantwire."""

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from plantwire.blocks import InputError, PlantwireError
from plantwire.compose import flatten
from plantwire.engine import SimulationError, Simulator, simulate
from plantwire.library import PLANTS, TwoStagePlant, audit, plant

TIGHT = {"rtol": 1e-10, "atol": 1e-12}
AM1 = ["reactor.X1", "reactor.X2", "reactor.S1", "reactor.S2"]


@pytest.fixture(scope="module")
def am1():
    return Simulator(plant("am1"))


def at(result, time, paths):
    return [result[path][np.abs(result.time - time).argmin()] for path in paths]


def held(times, values, stop):
    return np.repeat([*times, stop], 2)[1:-1], np.repeat(values, 2)


def am1_rates(t, x, D):
    mu1, mu2 = 1.2 * x[2] / (7.1 + x[2]), 0.74 * x[3] / (9.28 + x[3] + x[3] ** 2 / 256)
    return [
        (mu1 - 0.5 * D) * x[0],
        (mu2 - 0.5 * D) * x[1],
        D * (15 - x[2]) - 42.14 * mu1 * x[0],
        D * (15 - x[3]) + 116.5 * mu1 * x[0] - 268 * mu2 * x[1],
    ]


@pytest.mark.parametrize("name", PLANTS)
def test_each_plant_runs_with_no_arguments_and_has_what_it_plots(name):
    block = plant(name)
    result = simulate(block)
    assert all(np.isfinite(result[path][-1]) for path in block.experiment.plot)


@pytest.mark.parametrize("name", ["am1", "am1-sampled"])
def test_a_steady_start_is_the_working_point_and_not_washout(name, engine):
    result = simulate(plant(name, start="steady"), times=[0, 0.01], engine=engine)
    assert at(result, 0, AM1) == pytest.approx([0.6691979117, 0.387360324, 0.9, 2.074494941])


def test_a_steady_start_is_washout_where_there_is_nothing_else():
    result = simulate(plant("am1", start="steady", D=3), times=[0, 1], engine="casadi")
    assert at(result, 0, AM1) == pytest.approx([0, 0, 15, 15], abs=1e-8)


def test_a_steady_start_follows_the_params_of_a_run_out_of_washout(engine):
    result = Simulator(plant("am1", start="steady", D=3), engine=engine).run(1, 1, params={"D": 0.27})
    assert at(result, 0, AM1) == pytest.approx([0.6691979117, 0.387360324, 0.9, 2.074494941])


def test_the_laboratory_starts_steady_at_its_set_points():
    result = simulate(plant("laboratory", start="steady"), times=[0, 0.1], engine="casadi")
    assert result["reactor.T"] == pytest.approx(308.15) and result["station.liquid.pH"] == pytest.approx(6.75)
    assert result["reactor.X2"][0] == pytest.approx(result["reactor.X2"][1]) and result["reactor.X2"][0] > 0.1


@pytest.mark.parametrize("name", ["gravity-tanks", "bioreactor", "exothermic", "isothermal"])
def test_a_plant_s_own_name_for_a_state_takes_a_start_value(name):
    assert simulate(plant(name, start={"x1": 0.3}), 0, engine="casadi")["x1"][0] == pytest.approx(0.3)
    assert simulate(plant(name), 0, params={"x1": 0.4}, engine="casadi")["x1"][0] == pytest.approx(0.4)


def test_two_start_values_that_a_user_gives_to_one_state_must_agree():
    with pytest.raises(SimulationError, match="x1 contradicts"):
        simulate(plant("isothermal"), 0, params={"x1": 0.4, "reactor.C_P": 0.2}, engine="casadi")


def test_an_unknown_plant_gets_the_nearest_name():
    with pytest.raises(InputError, match="Did you mean 'two-stage'"):
        plant("twostage")


def test_am1_reproduces_the_constant_input_scenario(am1):
    params = dict(zip(AM1, [0.1, 0.05, 2, 10], strict=True))
    result = am1.run(stop=100, step=1, params=params, inputs={"D": 0.5, "S1_in": 7.5, "S2_in": 40}, **TIGHT)
    expected = {
        1: [0.107432189, 0.06050394993, 3.048213986, 19.70606459, 13.1030186],
        5: [0.1755770245, 0.1637802025, 2.866490073, 20.64932311, 35.88226027],
        20: [0.262509076, 0.3715024564, 1.902750221, 4.911492579, 42.81568591],
        100: [0.2672794939, 0.3790208629, 1.868421057, 4.78023487, 42.92411276],
    }
    for time, values in expected.items():
        assert at(result, time, [*AM1, "reactor.q_M"]) == pytest.approx(values, rel=1e-7)


def test_am1_reproduces_the_open_loop_inlet_step(am1):
    step = held([0, 25], [15, 25], 100)
    result = am1.run(stop=100, step=0.05, inputs={"S1_in": step, "S2_in": step}, **TIGHT)
    expected = {
        26: [0.700975677, 0.4025460621, 1.560455011, 3.829783327],
        30: [0.8832521358, 0.5112133299, 1.204738839, 2.893647783],
        50: [1.125287827, 0.6568916092, 0.9163708153, 2.117604835],
        100: [1.143781369, 0.6682839803, 0.9000216908, 2.074554964],
    }
    for time, values in expected.items():
        assert at(result, time, AM1) == pytest.approx(values, rel=1e-7)
    assert [result[path][500:].max() for path in AM1[2:]] == pytest.approx([1.564993622, 3.837437812], rel=1e-7)


def test_am1_compiles_to_the_textbook_equations_for_any_dilution_rate():
    dae = flatten(plant("am1")).dae
    assert dae.z.numel() == 0
    assert ca.is_linear(dae.ode, dae.u[0])
    assert "fmax" not in str(dae.ode)
    f = ca.Function("f", [dae.x, dae.p, dae.u], [dae.ode])
    for *x, D in np.random.default_rng(1).uniform([0, 0, 0, 0, -2], 5, (10, 5)):
        assert f(x, dae.defaults["p"], [D, 15, 15]).full().ravel() == pytest.approx(am1_rates(0, x, D), rel=1e-12)


def test_a_negative_dilution_rate_is_refused_unless_backflow_is_ignored(am1):
    with pytest.raises(PlantwireError, match=r"reactor.*the flow has reversed.*backflow='allow'"):
        am1.run(stop=1, step=1, inputs={"D": ([0, 1], [0.3, -0.3])})
    result = simulate(plant("am1", backflow="ignore", D=-0.1), stop=1, step=1, **TIGHT)
    expected = solve_ivp(am1_rates, (0, 1), [0.1, 0.1, 15, 15], args=(-0.1,), **TIGHT).y[:, -1]
    assert at(result, 1, AM1) == pytest.approx(expected, rel=1e-7)


def test_washout_leaves_no_negative_biomass(am1):
    result = am1.run(stop=500, step=1, inputs={"D": 3})
    assert min(result[path].min() for path in AM1) > -1e-8
    assert at(result, 500, AM1) == pytest.approx([0, 0, 15, 15], abs=1e-6)


def test_the_sampled_plant_follows_its_control_law():
    x, D, integral = [0.1, 0.1, 15, 15], 0.27, 0.0
    for _ in range(90):
        error = 1 - x[2]
        integral = np.clip(integral + 0.01 * error, -0.25, 0.25)
        x = solve_ivp(am1_rates, (0, 0.1), x, args=(D,), **TIGHT).y[:, -1]
        D = np.clip(0.27 + 0.05 * error + integral, 0.05, 0.5)
        x = solve_ivp(am1_rates, (0.1, 1 / 3), x, args=(D,), **TIGHT).y[:, -1]
    result = simulate(plant("am1-sampled"), stop=30, step=1, **TIGHT)
    assert at(result, 30, [*AM1, "D"]) == pytest.approx([*x, D], rel=1e-7)


def test_am2_reproduces_its_worked_case_although_it_starts_without_a_ph():
    result = simulate(plant("am2"), stop=300, step=1, **TIGHT)
    paths = [f"reactor.{name}" for name in ("X1", "X2", "Z", "S1", "S2", "C", "q_M", "q_C", "pH")]
    first = [0.45488071, 0.95225125, 50, 0.59019228, 2.18262306, 54.041648, 60.683654, 26.626870, 7.072584]
    steady = [0.16990982, 0.64509662, 50, 1.42, 3.45430004, 52.603543, 58.445754, 25.009110, 7.072648]
    assert np.isnan(result["reactor.pH"][0])
    assert at(result, 1, paths) == pytest.approx(first, rel=1e-7)
    assert at(result, 300, paths) == pytest.approx(steady, rel=1e-7)


def test_the_two_stages_reproduce_the_open_loop_load_steps():
    times = [0, 20, 40, 60, 80, 120, 150]
    inputs = {
        "S1_in": held(times, [27, 29, 26, 28, 25, 28, 27], 200),
        "S2_in": held(times, [50, 50, 48, 53, 50, 47, 50], 200),
    }
    result = simulate(TwoStagePlant(), stop=200, step=0.05, inputs=inputs, **TIGHT)
    paths = flatten(TwoStagePlant()).dae.names["x"]
    # fmt: off
    expected = {
        21: [3.211670666, 4.516806413, 130.1780196, 4.337332336, 129.6153131, 0.03925598946, 0.8788108304, 2.356769948,
             41.2630449],
        65: [3.384410566, 4.206404198, 132.7125946, 4.170538027, 130.3500766, 0.03429967385, 0.8836006412, 2.402568048,
             40.25945316],
        200: [3.414386517, 3.996350346, 130.5127767, 3.996084011, 130.5137117, 0.03418049273, 0.9035388123, 2.31594897,
              40.00694689],
    }
    # fmt: on
    for time, values in expected.items():
        assert at(result, time, paths) == pytest.approx(values, rel=1e-7)
    ranges = [f(result[path][400:]) for path in ("acidogenic.S1", "methanogenic.S2") for f in (np.min, np.max)]
    assert ranges == pytest.approx([3.645928668, 4.574709603, 36.51296386, 43.36954098], rel=1e-7)


def test_the_controlled_stages_reject_the_load_better_than_the_open_loop():
    closed = simulate(plant("two-stage"))
    opened = simulate(TwoStagePlant(), stop=80, step="1 h", inputs={"S1_in": held([0, 30], [27, 32], 80)})
    for path, setpoint in (("acidogenic.S1", 4), ("methanogenic.S2", 40)):
        error, uncontrolled = (np.abs(result[path][30 * 24 :] - setpoint) for result in (closed, opened))
        assert error.max() < 0.7 * uncontrolled.max()
        assert error[-1] < 0.01 * setpoint


@pytest.mark.parametrize("name", ["am2", "two-stage"])
def test_the_balances_close(name):
    assert audit(plant(name)).leaks == ()
