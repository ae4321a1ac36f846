"""The Modelica export, with rumoca and OpenModelica as the outside judges."""

import numpy as np
import pytest

from plantwire.blocks import (
    Block,
    Input,
    Output,
    delay,
    der,
    discrete,
    every,
    floor,
    param,
    require,
    series,
    sin,
    time,
    var,
    when,
    where,
)
from plantwire.blocks.units import parse_unit
from plantwire.compose import flatten, to_modelica
from plantwire.compose.modelica.syntax import identifier, unit_text
from plantwire.engine import simulate
from plantwire.library import AM1, Feed, Tank, plant
from tests import openmodelica


@pytest.fixture(scope="module")
def rumoca():
    return pytest.importorskip("rumoca", reason="rumoca, the outside judge of Modelica text, is not installed")


def in_rumoca(rumoca, text, times):
    config = rumoca.SimConfig(rtol=1e-9, atol=1e-11, max_wall_seconds=60)
    theirs = rumoca.Session().loads(text).simulate(times[-1], dt=times[1], config=config)
    # rumoca repeats the time of an event; its last row there holds the values after it, as ours does.
    rows = np.searchsorted(theirs.time, times + 1e-11 * times[-1]) - 1
    assert theirs.time[rows] == pytest.approx(times)
    return lambda path: theirs[identifier(path)][rows]


def in_openmodelica(omc, text, times):
    (theirs,) = openmodelica.simulate([openmodelica.Experiment(text, times[-1], times[1] / 25)])
    return lambda path: theirs[path][::25]


@pytest.fixture(params=["rumoca", "omc"])
def agree(request):
    """Run a plant here and its export in each judge, and compare each variable within 1e-4 of its largest value."""
    judge, run = request.getfixturevalue(request.param), {"rumoca": in_rumoca, "omc": in_openmodelica}[request.param]

    def compare(block, stop, step, paths=None):
        ours = simulate(block, stop=stop, step=step, rtol=1e-9, atol=1e-11)
        theirs, model = run(judge, to_modelica(block), ours.time), flatten(block)
        paths = paths or [
            each.path for each in model.states + model.algebraics + model.discretes if ")" not in each.path
        ]
        assert any(np.ptp(ours[path]) > 0 for path in paths)
        worst = 0
        for path in paths:
            error = np.abs(theirs(path) - ours[path]).max() / max(np.abs(ours[path]).max(), 1e-9)
            assert error < 1e-4, path
            worst = max(worst, error)
        print(f"{request.node.name}: {worst:.1e}")

    return compare


@pytest.mark.parametrize("agree", ["rumoca"], indirect=True)
@pytest.mark.parametrize(
    ("name", "stop", "step"),
    [("am1", 30, 1), ("am1-sampled", 20, 0.7), ("am2", 30, 1), ("adm1", 5, 0.5), ("two-stage", 60, 0.7)],
)
def test_a_built_in_plant_runs_the_same_in_rumoca(agree, name, stop, step):
    agree(plant(name), step * round(stop / step), step)


def test_a_reversing_network_runs_the_same_elsewhere(agree, parts, sheet):
    members = {"a": parts.Tank(start={"level": 3, "salt": 4}), "b": parts.Tank(area=2), "sea": parts.Feed(salt=1)}
    network = sheet("a.port v.a", "b.port w.a", "v.b w.b sea.port", v=parts.Valve(), w=parts.Valve(k=0.5), **members)
    network.state(network.sea.q == sin(time) * network.add("tide", param("m3/s", default=1.5)))
    flows = simulate(network, stop=12, step=0.5)
    assert all(flows[path].min() < 0 < flows[path].max() for path in ("v.a.q", "w.a.q", "sea.q"))
    agree(network, 12, 0.5)


def test_a_cartesian_pendulum_runs_the_same_elsewhere(agree, block):
    def equations(s):
        yield [der(s.x) == s.vx, der(s.y) == s.vy, s.x**2 + s.y**2 == 1]
        yield [der(s.vx) == -s.pull * s.x, der(s.vy) == -s.pull * s.y - 9.81]

    members = {"x": var(start=1), "y": var(start=0), "vx": var(start=0), "vy": var(start=0), "pull": var()}
    agree(block(equations, **members), 5, 0.25, ["x", "y", "vx", "vy", "pull"])


def test_an_inverse_model_with_a_table_runs_the_same_elsewhere(agree, block):
    def equations(s):
        yield der(s.c) == s.q * (10 - s.c) - s.c
        yield s.c == series([0.1, 1.1, 3.1], [2, 4, 3])

    agree(block(equations, c=var(), q=var()), 4, 0.25, ["c", "q"])


def test_state_events_and_steady_starts_run_the_same_elsewhere(agree, block):
    def equations(s):
        yield [der(s.h) == s.v, der(s.v) == -9.81, der(s.lag) == 2 + s.h - s.lag]
        yield when(s.h < 0).do(s.v.set(-0.8 * s.v), s.bounces.set(s.bounces + 1))
        yield require(s.h > -1, "it fell through")

    agree(block(equations, h=var(start=1), v=var(start=0), lag=var(start="steady"), bounces=discrete(start=0)), 2, 0.1)


def test_a_relay_with_two_actions_on_one_variable_runs_the_same_elsewhere(agree, block):
    def equations(s):
        yield der(s.x) == where(s.on > 0.5, 1.1, -0.7)
        yield when(s.x > 1).do(s.on.set(0))
        yield when(s.x < 0).do(s.on.set(1))

    agree(block(equations, x=var(start=0.2), on=discrete(start=1)), 6, 0.25)


def test_actions_at_one_instant_keep_their_order_elsewhere(agree, block):
    def equations(s):
        yield s.total == s.a + 10 * s.b
        yield every(1, offset=0.5).do(s.a.set(s.b + 1), s.c.set(s.a))
        yield every(1, offset=0.5).do(s.b.set(s.total % 7 + floor(s.c / 2)))
        yield der(s.x) == s.total

    agree(block(equations, total=var(), x=var(start=0), **{name: discrete(start=1) for name in "abc"}), 6, 1)


def test_two_clocks_and_a_state_event_on_one_variable_run_the_same_elsewhere(agree, block):
    def equations(s):
        yield der(s.x) == s.on
        yield every(1).do(s.on.set(s.on + 1), s.on.set(0.25, after=0.35))
        yield when(s.x > 1).do(s.on.set(-2))

    agree(block(equations, x=var(start=0), on=discrete(start=0)), 4.4, 0.4)


def test_rigidly_coupled_tanks_of_the_library_run_the_same_elsewhere(agree, sheet):
    tanks = {name: Tank(medium=AM1, area=area) for name, area in (("a", 1), ("b", 2))}
    coupled = sheet("feed.outlet a.inlet", "a.outlet b.inlet", feed=Feed(medium=AM1, Q=3, S1=2), **tanks)
    coupled.time_unit = "d"
    assert flatten(coupled).system.index == 2
    agree(coupled, 1, 0.25)


@pytest.mark.parametrize("late", [0, 0.2, 0.5, 1.7])
def test_delayed_samples_queue_elsewhere(agree, block, late):
    def equations(s):
        yield every(0.5, offset=0.05).do(s.y.set(s.x, after=s.late))
        yield every(0.5, offset=0.05).do(s.z.set(s.y))
        yield der(s.x) == 1 - 0.5 * s.z

    members = {"x": var(start=0), "y": Output(start=0), "z": discrete(start=0), "late": param(default=late)}
    agree(block(equations, **members), 6, 0.4)


def test_a_value_that_a_state_event_delays_arrives_elsewhere(agree, block):
    def equations(s):
        yield [der(s.x) == s.v, der(s.v) == -16 * s.x]
        yield when(s.x > 0.5).do(s.y.set(time, after=2.5))

    agree(block(equations, x=var(start=0), v=var(start=4), y=discrete(start=0)), 8, 0.5, ["y"])


def test_tables_delays_and_awkward_operators_run_the_same_elsewhere(agree, block):
    def equations(s):
        yield der(s.x) == series([0.1, 1.1, 1.1, 2.1], [1, 2, -1, 0]) + series([-1, 0.6], [3, 1], hold=True) * -s.u
        yield s.late == delay(2 * time + s.k, 0.3)  # rumoca joins a delay's past by straight lines
        yield s.y == (-s.x) ** 2 - (s.x - -2) / (3 * -s.k) + 2**s.k**2 * (s.x > -0.77) + where(~(s.k != 2), 1, 0)

    agree(
        block(equations, x=var(start=0), y=var(), late=var(), u=Input(default=0.5), k=param(default=2)),
        3,
        0.25,
        ["x", "y", "late"],
    )


@pytest.mark.parametrize("agree", ["omc"], indirect=True)
def test_a_state_that_follows_its_own_past_runs_the_same_in_openmodelica(agree, block):
    def equations(s):
        yield der(s.x) == -delay(s.x, 1) + delay(s.n, 0.6)
        yield every(1).do(s.n.set(1 - s.n))

    agree(block(equations, x=var(start=1), n=discrete(start=0)), 6, 0.25)


def test_users_text_stays_text(rumoca, sheet):
    awkward = 'a "quote" \\ */ µ <b>\nend plant; //'

    class Odd(Block):
        end = param("kg COD/m3", default=2, doc=awkward)
        x = var(start=1)

        def equations(self):
            yield der(self.x) == -self.x
            yield require(self.x > 0, awkward)

    name = "it's\n\\ é"
    model = rumoca.Session().loads(to_modelica(sheet(**{name: Odd()}), params={f"{name}.end": "3000 mg/L"}))
    parameter = model.parameters[identifier(f"{name}.end")]
    assert (parameter.value, parameter.unit) == (3, "kg/m3")
    assert parameter.description.endswith("*/ µ <b> end plant; // [kg COD/m3]")
    assert model.simulate(1, dt=1)[identifier(f"{name}.x")][-1] == pytest.approx(np.exp(-1), rel=1e-4)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("kg COD/m³", "kg/m3"),
        ("mmol/(L d)", "mmol/(l.d)"),
        ("1/d", "1/d"),
        ("°C", "degC"),
        ("m/s^2", "m/s2"),
        ("J/(kg K)", "J/(kg.K)"),
        ("%", ""),
        ("m**0.5", ""),
    ],
)
def test_units_are_spelled_as_modelica_spells_them_or_left_out(ours, theirs):
    assert unit_text(parse_unit(ours)) == theirs
