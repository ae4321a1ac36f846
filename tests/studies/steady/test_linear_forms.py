import math
import sys

import casadi as ca
import numpy as np
import pytest

from plantwire.blocks import (
    Input,
    InputError,
    ModelError,
    PlantwireError,
    PlantwireWarning,
    clip,
    delay,
    der,
    maximum,
    param,
    sqrt,
    time,
    var,
    where,
)
from plantwire.compose import Flowsheet
from plantwire.engine import simulate
from plantwire.library import AM1, Feed, Mixer, Pump, Reactor, Reservoir, Sink, Tank, plant
from plantwire.studies import control_affine, linearise, steady_state

pytestmark = pytest.mark.filterwarnings("error")
STATES = [f"reactor.{name}" for name in ("X1", "X2", "S1", "S2")]


def scalar(block, rate, default=1.0):
    members = {"x": var(start=1), "u": Input(default=default), "v": Input(default=2)}
    return block(lambda self: [der(self.x) == rate(self.x, self.u, self.v)], **members)


def numbers(form, **values):
    point = [values.get(key, form.defaults[key]) for key in "xuwp"]
    return [each.full() for each in form.function(form.f, form.g)(*point)]


def test_am1_has_the_matrices_of_its_equations(am1, static):
    linear = linearise(am1, inputs=["D", "S1_in", "reactor.k3"], outputs=["reactor.q_M", "feed.Q"], states=STATES)
    X1, X2, S1, S2 = static["damping-feedback"]["equilibrium_D027_inlet15"]
    assert linear.eigenvalues == pytest.approx(static["damping-feedback"]["open_loop_eigenvalues_real"])
    columns = [[-X1 / 2, -X2 / 2, 15 - S1, 15 - S2], [0, 0, 0.27, 0], [0, 0, 0, -0.135 * X2]]
    assert linear.B.T == pytest.approx(np.array(columns))
    assert (linear.C[0, 1], linear.D.tolist()) == (pytest.approx(453 * 0.135), [[0, 0, 0], [1, 0, 0]])
    assert (linear.point["reactor.S1"], linear.units["D"], *linear.drift) == pytest.approx((0.9, "1/d", 0, 0, 0, 0))
    assert linear.to_frame().loc["der(reactor.S1)", "S1_in"] == pytest.approx(0.27)
    assert linearise(am1, states=STATES[::-1]).A == pytest.approx(linear.A[::-1, ::-1])


def test_the_gain_of_adm1_through_its_ph_is_the_slope_of_its_steady_states(adm1):
    linear = linearise(adm1, inputs=["feed.Q", "feed.S_cat"], outputs=["digester.pH", "digester.q_gas_atm"])
    gains = linear.D - linear.C @ np.linalg.solve(linear.A, linear.B)
    for k, path in enumerate(linear.inputs):
        low, high = (steady_state(adm1, params={path: linear.point[path] * (1 + h)}) for h in (-1e-4, 1e-4))
        slopes = [(high[each] - low[each]) / (high[path] - low[path]) for each in linear.outputs]
        assert gains[:, k] == pytest.approx(slopes, rel=1e-6)


def test_an_algebraic_loop_is_eliminated_at_any_point(block):
    def equations(self):
        yield [der(self.x) == -self.z, self.z**3 + self.z == self.x * self.u]

    linear = linearise(
        block(equations, x=var(start=0), z=var(), u=Input()), inputs="u", outputs="z", at={"x": 5, "u": 2}
    )
    assert [each.item() for each in (linear.A, linear.B, linear.C, linear.D)] == pytest.approx(
        np.array([-2, -5, 2, 5]) / 13
    )
    assert (linear.drift.item(), linear.point["z"]) == pytest.approx((-2, 2))


def test_it_takes_the_inputs_of_a_trim_and_the_end_of_a_run(am1):
    trimmed = steady_state(am1, params={"S1_in": 20}, fix={"reactor.S1": 2}, free="D")
    linear = linearise(am1, at=trimmed, inputs=["D", "S1_in"])
    assert (*linear.B[2], *linear.drift) == pytest.approx((18, 2.4 * 2 / 9.1, 0, 0, 0, 0), abs=1e-12)
    result = simulate(
        am1, stop=2, step=1, params={"reactor.alpha": 0.4}, inputs={"D": ([0, 2], [0, 0.5])}, engine="casadi"
    )
    linear = linearise(am1, at=result, inputs=["D", "S1_in"])
    assert (linear.B[0, 0], linear.B[2, 1]) == pytest.approx((-0.4 * result["reactor.X1"][-1], 0.5))


def test_python_control_gets_the_names(am1, monkeypatch):
    linear = linearise(am1, inputs="D", outputs="reactor.S1")
    system = linear.to_control()
    assert (system.input_labels, system.output_labels) == (["D"], ["reactor_S1"])
    assert system.dcgain() == pytest.approx(7.1 * 2.4 / (2.4 - 0.27) ** 2)
    monkeypatch.setitem(sys.modules, "control", None)
    with pytest.raises(PlantwireError, match=r"plantwire\[control\]"):
        linear.to_control()


def test_a_sampled_loop_is_refused_until_it_is_opened():
    with pytest.raises(ModelError, match=r"Open the loop there with inputs=\['controller.y'\]"):
        linearise(plant("am1-sampled"))
    assert linearise(plant("am1-sampled"), inputs="controller.y").B[2, 0] == pytest.approx(14)


def test_a_transport_delay_is_refused_or_stood_for_by_states(block):
    pipe = scalar(block, lambda x, u, v: delay(u, 2) + 0.5 * delay(x, 1) - x)
    with pytest.raises(ModelError, match="Give delay_states"):
        linearise(pipe, inputs="u")
    linear, s = linearise(pipe, inputs="u", delay_states=12), 0.7j
    response = linear.C @ np.linalg.solve(s * np.eye(len(linear.states)) - linear.A, linear.B) + linear.D
    assert response.item() == pytest.approx(np.exp(-2 * s) / (s + 1 - 0.5 * np.exp(-s)), rel=1e-8)


def test_a_corner_is_reported_and_an_infinite_slope_refused(block):
    with pytest.warns(PlantwireWarning, match="slopes by u differ on its two sides"):
        linearise(scalar(block, lambda x, u, v: clip(u, 0, 1) - x), inputs="u")
    assert linearise(scalar(block, lambda x, u, v: clip(u, 0, 1) - x, 1.5), inputs="u").B.item() == 0
    with pytest.raises(InputError, match="no finite derivative at x = 0"):
        linearise(scalar(block, lambda x, u, v: u - sqrt(x)), at={"x": 0})


def test_both_forms_have_a_file_and_a_plot(am1, tmp_path):
    linear, form = linearise(am1, inputs="D", outputs="reactor.S1"), control_affine(am1, inputs="D")
    for result, heading in ((linear, "reactor.X1"), (form, "drift")):
        result.save(tmp_path / "table.csv")
        assert (tmp_path / "table.csv").read_text().startswith(f"of,{heading},")
    step = linear.plot(tmp_path / "linear.svg").axes[1].lines[0].get_ydata()
    assert (step[0], step[-1]) == pytest.approx((0, 7.1 * 2.4 / (2.4 - 0.27) ** 2), rel=1e-3)
    assert [each.get_width() for each in form.plot().axes[1].patches] == pytest.approx([-0.05, -0.05, 0, 0])


def test_f_and_g_of_am1_are_those_of_its_paper_for_any_parameters(am1):
    form = control_affine(am1, inputs="D", outputs=["reactor.q_M", "feed.Q"], states=STATES)
    assert (form.names["w"], form.units["x"][2], form.time_unit) == (["S1_in", "S2_in"], "g COD/L", "d")
    random = np.random.default_rng(0)
    (X1, X2, S1, S2), p = random.uniform(0.1, 5, 4), form.defaults["p"] * random.uniform(0.5, 1.5, form.p.numel())
    names = ["alpha", "k1", "k2", "k3", "mu1_max", "kinetics.growth1.K_S", "mu2_max"]
    names += ["kinetics.growth2.K_S", "kinetics.growth2.K_I"]
    alpha, k1, k2, k3, m1, K1, m2, K2, KI = (p[form.index(f"reactor.{name}")[1]] for name in names)
    r1, r2 = m1 * S1 / (K1 + S1) * X1, m2 * S2 / (K2 + S2 + S2**2 / KI) * X2
    f, g = numbers(form, x=[X1, X2, S1, S2], w=[20, 30], p=p)
    assert f.ravel() == pytest.approx([r1, r2, -k1 * r1, k2 * r1 - k3 * r2])
    assert g.ravel() == pytest.approx([-alpha * X1, -alpha * X2, 20 - S1, 30 - S2])
    assert not ca.depends_on(ca.vertcat(form.f, form.g, form.h, form.k), form.u)
    assert form.to_frame().loc["feed.Q"].tolist() == [0, 1]


@pytest.mark.parametrize("asked", [{"Q": 1}, {"Q": 0}, {"Q": 9}, {"Q": 0.5}, {}])
def test_the_limits_of_a_pump_are_taken_out_wherever_its_default_lies(asked):
    sheet = Flowsheet(time_unit="d")
    pump = sheet.add("pump", Pump(low=0.5, high=3, **asked))
    tank = sheet.add("tank", Tank(area=2, height=5))
    sheet.connect(sheet.add("well", Reservoir()).outlet, pump.inlet)
    sheet.connect(pump.outlet, tank.inlet)
    form = control_affine(sheet, inputs="pump.Q")
    assert form.limits == {"pump.Q": (0.5, 3)}
    assert [each.item() for each in numbers(form, u=0)] == pytest.approx([0, 0.5])


def test_mixed_feeds_are_affine_in_their_flows():
    sheet = Flowsheet(time_unit="d")
    mixer, reactor = sheet.add("mixer", Mixer(medium=AM1)), sheet.add("reactor", Reactor(medium=AM1, volume=2))
    for name, S1, inlet in zip("ab", (35, 5), mixer.inlets, strict=True):
        sheet.connect(sheet.add(name, Feed(medium=AM1, Q=1, S1=S1)).outlet, inlet)
    sheet.connect(mixer.outlet, reactor.inlet)
    sheet.connect(reactor.outlet, sheet.add("sink", Sink(medium=AM1)).inlet)
    f, g = numbers(control_affine(sheet, inputs=["a.Q", "b.Q"]))
    assert (f[2, 0], *g[2]) == pytest.approx((-42.14 * 0.1 * 1.2 * 15 / 22.1, 10, -5))


def test_conditions_on_states_and_the_time_stay_in(block):
    form = control_affine(scalar(block, lambda x, u, v: where(x > 2, u, 3 * u) + v * time), inputs="u")
    assert form.names["w"] == ["v", "time"]
    assert [[each.item() for each in numbers(form, x=x, w=[2, 5])] for x in (1, 3)] == [[10, 3], [10, 1]]


@pytest.mark.parametrize(
    ("rate", "message"),
    [
        (lambda x, u, v: u**2 + v - x, r"der\(x\) is not affine in u\."),
        (lambda x, u, v: sqrt(u) + v - x, "not affine in u"),
        (lambda x, u, v: abs(u) + v - x, "not affine in u"),
        (lambda x, u, v: abs(u + 50) + v - x, "not affine in u"),
        (lambda x, u, v: where(x > 40, u**2, u) + v, "not affine in u"),
        (lambda x, u, v: u * v - x, "not affine in u and v"),
        (lambda x, u, v: maximum(u, x) + v, "on u switches where no fixed limit"),
        (lambda x, u, v: v - x, "each input acts on the plant, and u does not"),
        (lambda x, u, v: u + v - delay(x, 1), "no transport delay"),
    ],
)
def test_a_plant_that_is_not_affine_is_refused_with_the_assumption(block, rate, message):
    with pytest.raises(ModelError, match=message):
        control_affine(scalar(block, rate), inputs=["u", "v"])


def test_a_nonlinear_loop_is_refused_or_kept(adm1, block):
    with pytest.raises(ModelError, match=r"nonlinear algebraic loop gives digester\.kinetics\.pH"):
        control_affine(adm1, inputs="feed.Q")
    form = control_affine(adm1, inputs="feed.Q", loops=True, at=steady_state(adm1))
    rates, residual = form.function(form.f + form.g @ form.u, form.alg)(*(form.defaults[key] for key in "xuwpz"))
    assert np.abs(ca.vertcat(rates, residual).full()).max() < 1e-10

    def equations(self):
        yield [der(self.x) == self.a, self.a + self.b == self.k * self.u, self.a - self.b == self.x]

    loop = block(equations, x=var(start=3), a=var(), b=var(), u=Input(), k=param(default=4))
    form = control_affine(loop, inputs="u")
    assert [each.item() for each in numbers(form)] == pytest.approx([1.5, 2])
    assert math.isnan(form.defaults["u"].item())


@pytest.mark.parametrize(("kept", "lacking"), [(["x", "u"], "y"), (["x", "y"], "u")])
def test_a_run_that_did_not_keep_its_whole_point_is_refused(block, kept, lacking):
    def equations(self):
        yield [der(self.x) == -self.u * self.x * self.y, der(self.y) == 1 - self.y]

    plant = block(equations, u=Input(default=1), x=var(start=1), y=var(start=5))
    run = {"stop": 1, "step": 1, "inputs": {"u": 2}, "engine": "casadi"}
    with pytest.raises(InputError, match=f"the run did not keep {lacking}\\."):
        linearise(plant, at=simulate(plant, outputs=kept, **run))
    whole = linearise(plant, at=simulate(plant, outputs=[*kept, lacking], **run))
    assert whole.A[0, 0] == pytest.approx(-2 * (1 + 4 / math.e), rel=1e-5)


def test_python_control_is_not_given_a_model_without_inputs(block):
    with pytest.raises(InputError, match="to_control needs at least one"):
        linearise(block(lambda self: [der(self.x) == -self.x], x=var(start=1))).to_control()
