"""What is under der() stays continuous when a part of it jumps. Expected values are closed forms."""

import fmpy
import numpy as np
import pytest

from plantwire.blocks import (
    Block,
    Input,
    Output,
    PlantwireWarning,
    der,
    discrete,
    every,
    param,
    series,
    time,
    var,
    when,
    where,
)
from plantwire.compose import flatten
from plantwire.engine import Simulator, simulate
from plantwire.fmus import export_fmu
from plantwire.studies import sensitivities, steady_state

pytestmark = pytest.mark.filterwarnings("error::plantwire.blocks.PlantwireWarning")
on_both_engines = pytest.mark.parametrize("engine", ["native", "casadi"])
STEP = [0, 1, 1, 3], [1, 1, 2, 2]
RUN = {"stop": 2.4, "step": 0.4}


def volume(run):
    return np.where(run.time < 1, 1.0, 2.0)


class Vessel(Block):
    V = Input(default=1)
    load, decay = param(default=0), param(default=0)
    c = var(start=1, ge=0)

    def equations(self):
        yield der(self.V * self.c) == self.load - self.decay * self.V * self.c


@on_both_engines
def test_the_mass_stays_when_a_table_makes_the_volume_jump(engine):
    simulator = Simulator(Vessel(), engine=engine)
    run = simulator.run(inputs={"V": ([0, 1, 3], [1, 2, 2])}, hold=True, **RUN)
    assert run["c"] == pytest.approx(1 / volume(run))
    for scale in (1e-9, 1e6):
        params = {"c": 3, "load": scale, "decay": 2}
        run = simulator.run(inputs={"V": (STEP[0], scale * np.array(STEP[1]))}, params=params, **RUN)
        assert run["c"] == pytest.approx((0.5 + 2.5 * np.exp(-2 * run.time)) / volume(run), rel=1e-5)
    run = simulator.run(inputs={"V": ([0, 3], [1, 4])}, outputs=["c", "der(c)"], **RUN)
    assert run["der(c)"] == pytest.approx(-1 / (1 + run.time) ** 2, rel=1e-5)


class Sampled(Block):
    y = Output(start=1)

    def equations(self):
        yield every(10, offset=1).do(self.y.set(2))


@on_both_engines
def test_the_mass_stays_whatever_makes_the_volume_jump(block, engine):
    def equations(s):
        yield when(time >= 1).do(s.held.set(2))
        yield [s.computed == 3 * s.held - 2 * s.sampler.y]
        volumes = series(*STEP), s.held, where(time < 1, 1, 2), s.sampler.y, s.computed
        yield (der(V * c) == 1 for V, c in zip(volumes, s.c, strict=True))

    members = {"c": var(over=5, start=2), "held": discrete(start=1), "sampler": Sampled(), "computed": var()}
    run = simulate(block(equations, **members), engine=engine, **RUN)
    assert run["c"] == pytest.approx(np.outer((2 + run.time) / volume(run), np.ones(5)))


@on_both_engines
def test_sums_products_and_powers_under_der_stay_too(block, engine):
    def equations(s):
        yield der(s.V * s.vector) == [1, 2]
        yield der(s.V * s.sorbed) + s.K * der(s.sorbed) == 0
        yield der(s.vector[0] * s.T) == 0
        yield s.K * der(s.lead) + s.lead == der(s.V)
        yield (1 + time) * der(s.V * s.root**2) == 1

    members = {name: var(start=1) for name in ("sorbed", "T", "lead", "root")}
    plant = block(equations, V=Input(default=1), K=param(default=3), vector=var(over=2, start=1), **members)
    run = simulate(plant, inputs={"V": STEP}, engine=engine, rtol=1e-8, **RUN)
    t, V = run.time, volume(run)
    assert run["vector.1"] == pytest.approx((1 + 2 * t) / V)
    assert run["sorbed"] == pytest.approx(4 / (V + 3))
    assert run["T"] == pytest.approx(V / (1 + t))
    assert run["lead"] == pytest.approx(np.exp(-t / 3) + (V - 1) * np.exp((1 - t) / 3) / 3)
    assert run["root"] == pytest.approx(np.sqrt((1 + np.log(1 + t)) / V))


@on_both_engines
def test_under_two_derivatives_the_amount_and_its_rate_both_stay(block, engine):
    members = {"V": Input(default=1), "c": var(start=1), "initial_equations": lambda s: [der(s.c) == 1]}
    run = simulate(block(lambda s: [der(der(s.V * s.c)) == 2], **members), inputs={"V": STEP}, engine=engine, **RUN)
    assert run["c"] == pytest.approx((1 + run.time + run.time**2) / volume(run), rel=1e-5)


@on_both_engines
def test_an_action_still_sets_the_variable_that_it_names(block, engine):
    def equations(s):
        yield der(s.V * s.c) == 0
        yield when(time >= 1).do(s.V.set(2))
        yield when(time >= 1.5).do(s.V.set(4), s.c.set(3))
        yield when(time >= 2.1).do(s.V.set(6))

    run = simulate(block(equations, V=discrete(start=1), c=var(start=1)), engine=engine, **RUN)
    assert run["c"] == pytest.approx([1, 1, 1, 0.5, 3, 3, 2])


def test_an_amount_of_states_alone_changes_no_state(block):
    plant = block(
        lambda s: [der(s.V) == s.q, der(s.V * s.c) == s.q], V=var(start=1), c=var(start=0), q=Input(default=1)
    )
    assert flatten(plant).dae.names | {"p": []} == {"x": ["V", "c"], "z": [], "p": [], "u": ["q"]}


def test_a_preferred_state_stays_one_and_its_lost_impulse_is_warned_of(block):
    with pytest.warns(PlantwireWarning, match="a series jumps"):
        model = flatten(block(lambda s: [der(series(*STEP) * s.c) == 0], c=var(start=1, prefer_state=True)))
    assert model.dae.names["x"] == ["c"]


def test_the_mass_stays_in_an_fmu(tmp_path):
    class Timed(Vessel):
        time_unit = "s"

    with pytest.warns(PlantwireWarning, match="needs the slope of an input"):
        file = str(export_fmu(Timed(), tmp_path / "vessel.fmu"))
    table = np.array(list(zip(*STEP, strict=True)), dtype=[("time", float), ("V", float)])
    for kind in ("CoSimulation", "ModelExchange"):
        rows = fmpy.simulate_fmu(file, fmi_type=kind, stop_time=2, input=table, start_values={"c": 3}, output=["c"])
        assert rows["c"][-1] == pytest.approx(1.5)


def test_steady_states_and_sensitivities_follow_the_amount():
    plant = Vessel(V=2, load=3, decay=0.5)
    assert steady_state(plant)["c"] == pytest.approx(3)
    assert simulate(Vessel(V=2, load=3, decay=0.5, start="steady"), stop=1, engine="casadi")["c"] == pytest.approx(3)
    found = sensitivities(Vessel(), wrt=["c", "load"], inputs={"V": STEP}, **RUN)
    assert found["c", "c"] == pytest.approx(1 / volume(found))
    assert found["c", "load"] == pytest.approx(found.time / volume(found))


def overflowing(block, level, **members):
    """The outflow makes room for a prescribed volume, so a jump in that volume is an impulse of flow."""

    def equations(s):
        yield [s.V == level(s), der(s.V) == 1 - s.out, der(s.V * s.c) == 1 - s.out * s.c]

    return block(equations, V=var(), out=var(), c=var(start=0), **members)


def test_an_impulse_that_would_move_a_state_is_warned_of_when_its_table_jumps(block):
    simulator = Simulator(overflowing(block, lambda s: s.u, u=Input(default=1)), engine="casadi")
    run = simulator.run(inputs={"u": ([0, 3], [1, 4])}, **RUN)
    assert run["c"] == pytest.approx(run.time / (1 + run.time), rel=1e-4)
    simulator.run(inputs={"u": STEP}, stop=0.9)
    with pytest.warns(PlantwireWarning, match=r"at t = 1 .*u jumps, which needs an impulse in the rate of c"):
        simulator.run(inputs={"u": STEP}, **RUN)


def test_an_impulse_from_within_the_plant_is_warned_of_unless_the_branches_meet(block):
    flatten(overflowing(block, lambda s: where(time < 1, 1 + time**2, 2)))
    flatten(overflowing(block, lambda s: series([0, 1], [1, 2])))
    with pytest.warns(PlantwireWarning, match="a value jumps where time < 1"):
        flatten(overflowing(block, lambda s: where(time < 1, 1 + time, 3)))
    with pytest.warns(PlantwireWarning, match="a series jumps"):
        flatten(overflowing(block, lambda s: series(*STEP)))
    by_hand = lambda s: [s.V * der(s.c) + s.c * der(s.V) == 0, every(1).do(s.V.set(2))]  # noqa: E731
    with pytest.warns(PlantwireWarning, match="V jumps"):
        flatten(block(by_hand, V=discrete(start=1), c=var(start=1)))


def test_a_corner_is_warned_of_where_a_second_derivative_moves_a_state(block):
    plant = block(lambda s: [der(s.x) == s.x * der(der(s.u))], x=var(start=1), u=Input(default=0))
    simulator = Simulator(plant, engine="casadi")
    simulator.run(inputs={"u": ([0, 1, 3], [0, 0.1, 0.3])}, **RUN)
    with pytest.warns(PlantwireWarning, match=r"at t = 1 .*the slope of u jumps"):
        simulator.run(inputs={"u": ([0, 1, 3], [0, 1, 1])}, **RUN)
