"""Models of higher index, on both engines. Expected values are closed forms, or the same motion in angles."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import ellipj, ellipk

from plantwire.blocks import Block, Input, ModelError, PlantwireError, der, exp, param, series, sin, time, var, when
from plantwire.compose import check, flatten
from plantwire.engine import Simulator, simulate

G = 9.81
TIGHT = {"rtol": 1e-9, "atol": 1e-11}
on_both_engines = pytest.mark.parametrize("engine", ["native", "casadi"])


class Pendulum(Block):
    length = param(default=1)
    x = var(start=length)
    y = var(start=0)
    vx = var(start=0)
    vy = var(start=0)
    pull = var()

    def equations(self):
        yield der(self.x) == self.vx
        yield der(self.y) == self.vy
        yield der(self.vx) == -self.pull * self.x
        yield der(self.vy) == -self.pull * self.y - G
        yield self.x**2 + self.y**2 == self.length**2


def released(t, length=1):
    """The x of a pendulum that is let go from the horizontal."""
    sn, *_ = ellipj(ellipk(0.5) - np.sqrt(G / length) * t, 0.5)
    return length * np.sin(2 * np.arcsin(np.sqrt(0.5) * sn))


@pytest.fixture(scope="module", params=["native", "casadi"])
def pendulum(request):
    return Simulator(Pendulum(start={"x": 1}), engine=request.param)


def test_a_pendulum_released_from_the_horizontal_swings_on_without_drift(pendulum):
    run = pendulum.run(stop=24, step=0.1, **TIGHT)
    assert run["x"] == pytest.approx(released(run.time), abs=2e-5)
    assert np.hypot(run["x"], run["y"]) == pytest.approx(1, abs=1e-8)
    assert run["x"] * run["vx"] + run["y"] * run["vy"] == pytest.approx(0, abs=1e-8)


def test_a_pendulum_goes_over_the_top(pendulum):
    run = pendulum.run(stop=8, step=0.1, params={"x": 0, "y": -1, "vx": 7}, **TIGHT)
    angle = 2 * ellipj(3.5 * run.time, 4 * G / 49)[3]
    assert angle[-1] > 10 * np.pi
    assert run["x"] == pytest.approx(np.sin(angle), abs=2e-5)
    assert run["y"] == pytest.approx(-np.cos(angle), abs=2e-5)


def test_start_values_off_the_constraint_are_refused(pendulum):
    with pytest.raises(PlantwireError, match="start value of"):
        pendulum.run(stop=1, step=1, params={"x": 0.8, "y": 0.1})


def test_the_index_is_reported():
    report = check(Pendulum())
    assert (report.index, len(report.states), report.ok) == (3, 2, True)


@on_both_engines
def test_a_pendulum_needs_only_as_many_start_values_as_it_has_freedoms(engine):
    block = Pendulum(length=2, start={"x": None, "vx": None})
    run = simulate(block, stop=4, step=0.1, engine=engine, **TIGHT)
    assert run["x"] == pytest.approx(released(run.time, 2), abs=1e-5)
    with pytest.raises(ModelError, match=r"too little fixes the start of v. and v."):
        flatten(Pendulum(start={"vx": None, "vy": None}))


@on_both_engines
def test_second_derivatives_and_redundant_initial_equations(engine):
    class Newton(Block):
        x, y, pull = var(start=1), var(start=0), var()

        def equations(self):
            yield der(der(self.x)) == -self.pull * self.x
            yield der(der(self.y)) == -self.pull * self.y - G
            yield self.x**2 + self.y**2 == 1

        def initial_equations(self):
            yield der(self.x) == 0
            yield der(self.y) == 0

    run = simulate(Newton(), stop=3, step=0.1, engine=engine, **TIGHT)
    assert run["x"] == pytest.approx(released(run.time), abs=1e-5)


class Hanging(Pendulum):
    x = var(start=0, prefer_state=True)
    y = var(guess=-1)
    vx = var(start=2, prefer_state=True)
    vy = var()


@on_both_engines
def test_preferred_states_are_kept_and_stop_the_run_where_they_turn_singular(engine):
    simulator = Simulator(Hanging(), engine=engine)
    assert check(Hanging()).states == ("x", "vx")
    run = simulator.run(stop=5, step=0.1, **TIGHT)
    assert (run["vx"] ** 2 + run["vy"] ** 2) / 2 + G * run["y"] == pytest.approx(2 - G, rel=1e-6)
    with pytest.raises(
        PlantwireError, match=r"y can no longer be found from v?x: this choice of states turns singular"
    ):
        simulator.run(stop=5, step=0.1, params={"vx": 6})


def test_a_state_that_an_action_sets_stays_a_state():
    class Bouncing(Pendulum):
        x = var(start=0.6, prefer_state=True)
        y = var(guess=-1)
        vy = var()

        def equations(self):
            yield from super().equations()
            yield when(self.x < 0).do(self.vx.set(-0.5 * self.vx))

    run = simulate(Bouncing(), stop=1.2, step=0.001, **TIGHT)
    assert run["y"][run.time > 0.7].max() == pytest.approx(-1 + 0.2 / 4, abs=1e-5)


@on_both_engines
def test_a_double_pendulum_moves_as_it_does_in_angles(engine):
    class Double(Block):
        r = var(over=4, start=[1, 0, 2, 0])
        v = var(over=4, start=0)
        pull = var(over=2)

        def equations(self):
            inner, outer = self.r[:2], self.r[2:] - self.r[:2]
            yield der(self.r) == self.v
            yield der(self.v[:2]) == -self.pull[0] * inner + self.pull[1] * outer - [0, G]
            yield der(self.v[2:]) == -self.pull[1] * outer - [0, G]
            yield [sum(inner**2) == 1, sum(outer**2) == 1]

    def in_angles(_, state):
        a, b, da, db = state
        mass = [[2, np.cos(a - b)], [np.cos(a - b), 1]]
        force = [-(db**2) * np.sin(a - b) - 2 * G * np.sin(a), da**2 * np.sin(a - b) - G * np.sin(b)]
        return [da, db, *np.linalg.solve(mass, force)]

    run = simulate(Double(), stop=3, step=0.1, engine=engine, **TIGHT)
    a, b, *_ = solve_ivp(in_angles, (0, 3), [np.pi / 2] * 2 + [0, 0], "DOP853", run.time, rtol=1e-12, atol=1e-12).y
    assert run["r.2"] == pytest.approx(np.sin(a) + np.sin(b), abs=2e-5)


@on_both_engines
def test_rigidly_coupled_tanks_rise_as_one(parts, sheet, engine):
    class Raised(parts.Tank):
        floor = param("m", default=0.5)

        def equations(self):
            yield from (each for k, each in enumerate(super().equations()) if k != 2)
            yield self.port.head == self.level + self.floor

    tanks = {"wide": parts.Tank(area=3), "narrow": Raised(area=1, start={"level": None})}
    plant = sheet("feed.port wide.port narrow.port", feed=parts.Feed(q=2, salt=1), **tanks)
    model = flatten(plant)
    assert (model.system.index, model.events.actions, model.discretes) == (2, (), ())
    assert "wide.level" in model.dae.names["x"]
    run = simulate(plant, stop=4, step=1, engine=engine, **TIGHT)
    assert run["narrow.level"] == pytest.approx(0.5 + run.time / 2)
    assert run["narrow.port.q"] == pytest.approx(0.5)
    assert 3 * run["wide.level"] * run["wide.salt"] + run["narrow.level"] * run["narrow.salt"] == pytest.approx(
        2 * run.time
    )


def test_many_coupled_tanks_keep_one_state(block, first):
    def equations(s):
        yield der(s.volume) == s.q
        yield s.volume == np.arange(2, 202) * s.level
        yield sum(s.q) == 203

    plant = block(equations, volume=var(over=200), q=var(over=200), level=var(start=1, prefer_state=True))
    assert flatten(plant).dae.names["x"] == ["level"]
    assert first(plant, "q.199", "der(level)") == pytest.approx([2.01, 0.01])


class Stirred(Block):
    dilution = Input()
    s = var()

    def equations(self):
        yield der(self.s) == self.dilution * (10 - self.s) - 2 * self.s


def inverse(block, effluent, **members):
    return block(lambda m: [m.tank.s == effluent(m)], tank=Stirred(), **members)


def needed(s, rate):
    return (rate + 2 * s) / (10 - s)


@on_both_engines
def test_an_inverse_model_gives_the_feed_rate_for_a_prescribed_effluent(block, engine):
    run = simulate(inverse(block, lambda m: 2 + sin(time)), stop=5, step=0.5, engine=engine, **TIGHT)
    assert run["tank.dilution"] == pytest.approx(needed(2 + np.sin(run.time), np.cos(run.time)), rel=1e-7)


@on_both_engines
@pytest.mark.parametrize("source", ["series", "input"])
def test_an_inverse_model_follows_the_slopes_of_a_table(block, engine, source):
    rows = [0, 1, 3, 5], [2, 2, 6, 5]
    if source == "series":
        plant, inputs = inverse(block, lambda m: series(*rows)), None
    else:
        plant, inputs = inverse(block, lambda m: m.wanted, wanted=Input(default=1)), {"wanted": rows}
    run = simulate(plant, stop=4.5, step=0.5, inputs=inputs, engine=engine, **TIGHT)
    rate = np.select([run.time < 1, run.time < 3], [0, 2], -0.5)
    assert run["tank.dilution"] == pytest.approx(needed(np.interp(run.time, *rows), rate), rel=1e-7)


@on_both_engines
def test_a_chain_of_lags_is_inverted_whatever_its_index(block, engine):
    def equations(m):
        yield der(m.x) == [m.u, *m.x[:-1]] - m.x
        yield m.x[3] == exp(time)

    plant = block(equations, x=var(over=4), u=var())
    assert flatten(plant).system.index == 5
    run = simulate(plant, stop=1, step=0.5, engine=engine, **TIGHT)
    assert run["u"] == pytest.approx(16 * np.exp(run.time))


@on_both_engines
def test_a_steady_start_stays_where_it_is(parts, sheet, engine):
    members = {"feed": parts.Feed(q=3, salt=2), "valve": parts.Valve(k=0.5), "drain": parts.Drain()}
    plant = sheet(
        "feed.port tank.port valve.a", "valve.b drain.port", tank=parts.Tank(start={"level": "steady"}), **members
    )
    simulator = Simulator(plant, engine=engine)
    assert simulator.run(stop=5, step=1)["tank.level"] == pytest.approx(6)
    assert simulator.run(stop=5, step=1, params={"valve.k": 1})["tank.level"] == pytest.approx(3)


@pytest.mark.parametrize("seed", range(8))
def test_randomly_constrained_masses_accelerate_as_lagrange_says(block, first, seed):
    random = np.random.default_rng(seed)
    size, count = 5, 1 + seed % 3
    rods = random.normal(size=(count, size)) * (random.random((count, size)) < 0.8)
    force, mass = random.normal(size=size), random.uniform(1, 2, size)
    bend = 0.1 * (seed % 2)  # makes the constraints curved, though not yet at the start

    def equations(s):
        yield der(s.x) == s.v
        yield mass * der(s.v) == force + sum(s.pull[k] * rods[k] * (1 + 3 * bend * s.x**2) for k in range(count))
        yield [sum(rod * (s.x + bend * s.x**3)) == 0 for rod in rods]

    plant = block(equations, x=var(over=size, start=0), v=var(over=size, start=0), pull=var(over=count))
    system = np.block([[np.diag(mass), -rods.T], [rods, np.zeros((count, count))]])
    expected = np.linalg.solve(system, np.append(force, np.zeros(count)))
    assert first(plant, *(f"der(v.{k})" for k in range(size))) == pytest.approx(expected[:size])
    assert len(flatten(plant).states) == 2 * (size - count)


@on_both_engines
def test_a_constraint_between_variables_of_very_different_size(block, engine):
    def equations(s):
        yield der(s.volume) == 1e-3
        yield der(s.p) / s.p + 1.4 * der(s.volume) / s.volume == s.heat
        yield s.p**2 * s.volume**2 == 1e4

    plant = block(equations, p=var(guess=9e4, nominal=1e5), volume=var(start=1e-3, nominal=1e-3), heat=var())
    run = simulate(plant, stop=50, step=5, engine=engine, **TIGHT)
    assert run["p"] == pytest.approx(1e5 / (1 + run.time), rel=1e-6)
    assert run["heat"] == pytest.approx(0.4 / (1 + run.time), rel=1e-6)
