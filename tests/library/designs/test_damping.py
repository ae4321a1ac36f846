import numpy as np
import pytest
from scipy.linalg import expm

from plantwire.blocks import Input, InputError, ModelError, PlantwireWarning, der, exp, param, sin, var
from plantwire.engine import Simulator, simulate
from plantwire.fmus import FMU, export_fmu
from plantwire.library import AM1Plant, Sampler
from plantwire.library.designs import AssumptionError, close_loop, damping_feedback
from plantwire.studies import steady_state

TIGHT = {"rtol": 1e-9, "atol": 1e-11, "engine": "casadi"}


@pytest.fixture(scope="module")
def swing(block):
    """Makes a plant with x' = v and v' = force(plant)."""

    def make(force, **members):
        members = {"x": var(start=1), "v": var(start=0), "u": Input(default=0), **members}
        return block(lambda self: [der(self.x) == self.v, der(self.v) == force(self)], **members)

    return make


@pytest.fixture(scope="module")
def pendulum(swing):
    return swing(lambda self: self.u - self.k * sin(self.x), k=param(default=2))


def test_an_oscillator_gets_its_energy_and_velocity_feedback(swing):
    plant = swing(lambda self: self.u - self.x)
    controller = damping_feedback(plant, inputs="u", setpoints={"x": 0}, gains=0.5)
    report = controller.report
    assert (report.orientation, report.potential([3, 4]), *report.feedback({"x": 3, "v": 4})) == pytest.approx(
        (1, 12.5, -2)
    )
    assert all(each.holds for each in report.findings)
    result = simulate(close_loop(plant, controller), stop=5, step=5, **TIGHT)
    assert result["plant.x"][-1] == pytest.approx(expm(5 * np.array([[0, 1], [-1, -0.5]]))[0, 0])


def test_a_pendulum_is_brought_to_any_set_point_while_its_energy_falls(pendulum):
    controller = damping_feedback(pendulum, inputs="u", setpoints={"x": 0.5})
    assert controller.report.target == pytest.approx({"x": 0.5, "v": 0, "u": 2 * np.sin(0.5)})
    loop = Simulator(close_loop(pendulum, controller), engine="casadi")
    for aim in (0.5, -0.3):
        result = loop.run(stop=40, step=0.5, params={"controller.x_setpoint": aim}, rtol=1e-9)
        x, v = result["plant.x"], result["plant.v"]
        energy = v**2 / 2 + 2 * (np.cos(aim) - np.cos(x)) - 2 * np.sin(aim) * (x - aim)
        assert result["controller.psi"] == pytest.approx(energy, abs=1e-9)
        assert np.diff(energy).max() < 1e-9 and x[-1] == pytest.approx(aim, abs=1e-6)


def test_the_controller_keeps_its_own_model_of_the_plant(pendulum):
    loop = close_loop(pendulum, damping_feedback(pendulum, inputs="u", setpoints={"x": 0.5}))
    assert steady_state(loop, params={"plant.k": 4})["plant.x"] == pytest.approx(np.arcsin(np.sin(0.5) / 2))
    assert steady_state(loop, params={"plant.k": 4, "controller.model.k": 4})["plant.x"] == pytest.approx(0.5)


def test_the_order_of_the_states_turns_the_orientation(pendulum):
    report = damping_feedback(pendulum, inputs="u", setpoints={"u": 0}, states=["v", "x"], guess={"x": 0.1}).report
    assert (report.orientation, report.potential([2, 1])) == (-1, pytest.approx(2 + 2 * (1 - np.cos(1))))


def test_a_linear_plant_splits_into_the_symmetric_and_the_skew_part(block):
    random = np.random.default_rng(0)
    A, B = random.normal(size=(3, 3)) - 3 * np.eye(3), random.normal(size=3)
    W = np.tril(np.ones((3, 3)), -1) - np.triu(np.ones((3, 3)), 1)

    def equations(self):
        for x, row, gain in zip(self.x, A.tolist(), B.tolist(), strict=True):
            yield der(x) == sum(a * each for a, each in zip(row, self.x, strict=True)) + gain * self.u

    plant, gains = block(equations, x=var(over=3, start=1), u=Input()), np.array([0.01, 0.02, 0.03])
    report = damping_feedback(plant, inputs="u", setpoints={"u": 0}, gains=gains).report
    M, x = report.orientation * W @ A, random.normal(size=3)
    assert B @ M @ B > 0 and report.input_curvature == pytest.approx([B @ M @ B])
    assert report.exact_part(x) == pytest.approx((M + M.T) / 2 @ x)
    assert report.anti_exact_part(x) == pytest.approx((M - M.T) / 2 @ x)
    closed = A - np.outer(B, B * gains) @ (M + M.T) / 2
    assert report.closed_loop_eigenvalues == pytest.approx(np.sort_complex(np.linalg.eigvals(closed)))
    assert not report.holds("psi is positive definite")


def test_an_integrating_factor_makes_the_form_of_predator_and_prey_exact(block):
    def equations(self):
        yield der(self.a) == self.a * (1 - self.b)
        yield der(self.b) == self.b * (self.a - 1 + self.u)

    plant = block(equations, a=var(start=2, ge=0), b=var(start=0.7, ge=0), u=Input())
    given = {"inputs": "u", "setpoints": {"a": 1}}
    controller = damping_feedback(plant, factor=lambda x: 1 / (x["a"] * x["b"]), **given)
    report = controller.report
    assert report.potential([2, 0.7]) == pytest.approx(2 - np.log(2) + 0.7 - np.log(0.7) - 2)
    assert report.anti_exact_part([2, 0.7]) == pytest.approx([0, 0], abs=1e-10)
    plain = damping_feedback(plant, **given).report.anti_exact_part([2, 0.7])
    assert np.abs(plain).min() > 0.05 and plain @ [1, -0.3] == pytest.approx(0, abs=1e-12)
    result = simulate(close_loop(plant, controller), stop=30, step=1, **TIGHT)
    assert result["plant.u"] == pytest.approx(1 - result["plant.b"], abs=1e-8)
    assert result["plant.a"][-1] == pytest.approx(1, abs=1e-5)


def test_a_nonlinear_algebraic_loop_is_solved_along_the_ray(block):
    def equations(self):
        yield [der(self.x) == self.v, der(self.v) == self.u - self.z, self.z**3 + self.z == self.x]

    plant = block(equations, x=var(start=0.625), v=var(start=0.3), z=var(), u=Input())
    controller = damping_feedback(plant, inputs="u", setpoints={"x": 0})
    assert controller.report.potential([0.625, 0]) == pytest.approx(0.5**2 / 2 + 0.75 * 0.5**4)
    result = simulate(close_loop(plant, controller), stop=2, step=0.5, **TIGHT)
    z, v = result["plant.z"], result["plant.v"]
    assert result["controller.psi"] == pytest.approx((v**2 + z**2) / 2 + 0.75 * z**4)
    assert result["plant.u"] == pytest.approx(-v)


def test_each_of_two_inputs_gets_its_own_column_and_limits(block):
    def equations(self):
        yield [der(self.x) == self.v + self.a, der(self.v) == 2 * self.b - self.x]

    plant = block(equations, x=var(start=3), v=var(start=4), a=Input(), b=Input())
    controller = damping_feedback(plant, inputs=["a", "b"], setpoints={"x": 0, "v": 0}, limits={"b": (-1, 1)})
    assert controller.report.feedback([3, 4]) == pytest.approx([-3, -8])
    result = simulate(close_loop(plant, controller), stop=0, **TIGHT)
    assert (result["plant.a"][0], result["plant.b"][0]) == pytest.approx((-3, -1))


def test_the_brackets_show_a_direction_that_the_input_cannot_reach():
    given = {"inputs": "D", "setpoints": {"D": 0.27}, "gains": 0.001}
    retained, mixed = (
        damping_feedback(AM1Plant(), params={"reactor.alpha": each}, **given).report for each in (0.5, 1)
    )
    # Without retention, two sums of substrate and biomass relax to their inlet values and then stay there.
    assert [each.bracket_rank(list(each.target.values())[:4]) for each in (retained, mixed)] == [4, 2]
    assert [each.holds("the Lie brackets span all directions") for each in (retained, mixed)] == [True, False]


def test_behind_samplers_it_is_the_sampled_law_natively_and_as_an_fmu(tmp_path):
    plant, samplers = AM1Plant(), Sampler(period=0.02, delay=0.01)
    gains = {"reactor.X1": 0.001, "reactor.X2": 0.001, "reactor.S1": 0.01, "reactor.S2": 0.01}
    controller = damping_feedback(plant, inputs="D", setpoints={"reactor.S1": 0.9}, gains=gains, limits=(0, 1))
    loop = close_loop(plant, controller, sensors=samplers)
    rest = steady_state(loop)
    assert (rest["plant.D"], rest.stability) == (pytest.approx(0.27), "stable")
    native = simulate(loop, stop=4, step=0.01, rtol=1e-9)
    states = np.column_stack([native[f"plant.{path}"] for path in gains])
    assert native["plant.D"][381] == pytest.approx(controller.report.feedback(states[380]).item(), rel=1e-7)
    unit = FMU(export_fmu(controller, tmp_path / "damping.fmu", time_unit="model"))
    lines = {"measures": controller.measures, "drives": controller.drives, "sensors": samplers}
    imported = simulate(close_loop(plant, unit, **lines), stop=4, step=0.01, rtol=1e-9)
    assert imported["plant.reactor.S1"] == pytest.approx(native["plant.reactor.S1"], rel=1e-5)


def test_broken_assumptions_are_named(block, swing, pendulum):
    single = block(lambda self: [der(self.x) == self.u - self.x], x=var(start=1), u=Input())
    cases = [
        ("at least two states", single, {}),
        ("a stable target", swing(lambda self: self.u + self.x), {}),
        ("a potential that curves upwards along each input", pendulum, {"orientation": -1}),
        ("a target within the limits", pendulum, {"limits": (-0.1, 0.1)}),
        ("a positive integrating factor", pendulum, {"factor": lambda x: 0.7 - x["x"]}),
        ("an equilibrium at the set points", pendulum, {"setpoints": {"v": 1}}),
        ("one set point for each input", pendulum, {"setpoints": {}}),
    ]
    for assumption, plant, keywords in cases:
        with pytest.raises(AssumptionError) as caught:
            damping_feedback(plant, **{"inputs": "u", "setpoints": {"x": 0.5}} | keywords)
        assert caught.value.assumption == assumption
    with pytest.raises(ModelError, match="affine in its inputs"):
        damping_feedback(swing(lambda self: exp(self.u) - self.x), inputs="u", setpoints={"x": 1})
    with pytest.warns(PlantwireWarning, match="assumes a stable target"):
        report = damping_feedback(pendulum, inputs="u", setpoints={"x": 0.5}, gains=0, strict=False).report
    assert not report.holds("a stable target")


@pytest.mark.parametrize(
    "keywords",
    [{"gains": -1}, {"gains": [1, 2, 3]}, {"orientation": 0}, {"nodes": 0}, {"factor": 2}, {"setpoints": 1}],
    ids=str,
)
def test_bad_arguments_are_named(pendulum, keywords):
    with pytest.raises(InputError, match=next(iter(keywords))):
        damping_feedback(pendulum, inputs="u", **{"setpoints": {"x": 0}, **keywords})
