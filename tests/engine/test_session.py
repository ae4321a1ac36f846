"""A session is advanced, read, changed and taken back. Expected values are closed forms."""

import numpy as np
import pytest

from plantwire.blocks import Block, Input, InputError, PlantwireWarning, der, param, require, var
from plantwire.engine import SimulationError
from tests.engine.plants_that_go_on import Works, simulator, works

pytestmark = pytest.mark.filterwarnings("error::plantwire.blocks.PlantwireWarning")


def near(values):
    return pytest.approx(values, rel=1e-5, abs=1e-6)


def read(live, *paths):
    return tuple(live[path] for path in paths)


@pytest.fixture
def live(engine):
    with simulator(Works, engine).session() as session:
        yield session


def test_a_session_passes_through_what_a_run_does_although_nothing_new_is_set(live):
    for time in [0, 0.3, 1, 1, 2.5, 3, 3.7, 4, 6.25]:
        live.advance(time)
        live.set({"k": 0.5})
        assert live.time == time
        assert {path: live[path] for path in works(0)} == near(works(time))


def test_inputs_parameters_and_states_change_at_once_with_their_units(live):
    live.advance("60 min")
    live.set({"feed": "2000 L/h", "k": "24 1/d", "x": "500 L", "ticks": 10})
    assert read(live, "feed", "k", "x", "root", "total") == near((2, 1, 0.5, 2, 1))
    live.advance(2)
    assert read(live, "x", "total", "ticks") == near((0.5 * np.exp(-1), 3, 11))


def test_what_depends_on_a_parameter_follows_it(live):
    live.advance(2.25)
    live.set({"k": 1, "period": 0.4, "lag": 2, "opens": 1, "limit": 2})
    assert read(live, "double", "spare", "late", "alarms", "ticks") == near((2, 3, 0.25, 1, 3))
    live.advance(3.3)
    assert read(live, "fast", "ticks", "late", "dosed", "alarms") == near((np.exp(-2.25 - 2.1), 6, 1.3, 1.05, 1))
    assert live["stairs"] == near(1.5 * 0.75 + 3 * (1.05 + 0.3))


def test_a_parameter_that_followed_another_keeps_its_own_value(live):
    live.advance(1)
    live.set({"double": 3})
    live.set({"k": 0})
    live.advance(2)
    assert read(live, "fast", "x") == near((np.exp(-4), 2 * np.exp(-0.5)))


def test_a_session_goes_back_with_its_parameters_and_tables(engine):
    plant = simulator(Works, engine)
    with plant.session(inputs={"feed": ([0, 10], [0, 10])}) as live:
        live.advance(2)
        before = live.state
        live.set({"feed": 0, "k": 2})
        live.advance(4)
        stopped = live.state
        live.restore(before)
        assert (live.time, before.time, live["k"]) == (2, 2, 0.5)
        live.advance(4)
        assert read(live, "total", "x") == near((8, 2 * np.exp(-2)))
        live.restore(stopped)
        live.advance(5)
        assert live["total"] == near(2)
        live.restore(plant.run(times=[1]))
        with pytest.warns(PlantwireWarning, match="ends at 10 h and the session is at 11 h"):
            live.advance(11)
        assert live["total"] == near(1 + 49.5 + 10)
    assert plant.run(times=[6], resume=stopped)["total"][0] == near(2)
    with pytest.raises(InputError, match="this session is closed"):
        live.advance(12)


@pytest.mark.parametrize(
    ("values", "fault"),
    [
        ({"x": -1}, "x must be at least 0"),
        ({"period": "3 kg"}, "period"),
        ({"late": 1}, "late follows from the equations"),
        ({"fed": 1}, "Did you mean 'feed'"),
        ({"total": float("nan")}, "total"),
    ],
)
def test_a_refused_change_changes_nothing(live, values, fault):
    live.advance(1.25)
    with pytest.raises(InputError, match=fault):
        live.set({"k": 3, "feed": 7, "fast": 9} | values)
    live.advance(5)
    assert {path: live[path] for path in works(0)} == near(works(5))


def test_a_session_does_not_advance_into_the_past(live):
    live.advance(2)
    with pytest.raises(InputError, match="1 h is before the present 2 h"):
        live.advance(1)


class Vessel(Block):
    volume, load = Input(default=1), param(default=1)
    c = var(start=1)
    v, speed = var(over=2, start=0), param(over=2, default=1)

    def equations(self):
        yield der(self.volume * self.c) == self.load
        yield der(self.v) == self.speed
        yield require(self.c < 5, "it is thick", level="warning")
        yield require(self.c < 9, "it is solid")


def test_an_amount_is_kept_when_its_volume_is_set_and_follows_its_concentration(engine):
    with simulator(Vessel, engine).session() as live:
        live.advance(1)
        live.set({"volume": 4, "v": [5, 6], "speed": {"1": 2}})
        assert live["c"] == near(0.5)
        live.set({"c": 3, "volume": 2})
        live.advance(3)
        assert (live["c"], live["v"].tolist()) == (near(4), near([7, 10]))


def test_a_session_warns_once_of_a_range_and_outlives_a_failure(engine):
    with simulator(Vessel, engine).session(start_time=10) as live:
        with pytest.warns(PlantwireWarning, match="from t = 14 s"):
            live.advance(15)
        with pytest.raises(SimulationError, match=r"failed at t = 18 s.*it is solid"):
            live.advance(20)
        with pytest.raises(InputError, match="it is solid"):
            live.set({"volume": 0.5})
        assert (live.time, live["c"]) == (15, near(6))
        live.set({"load": 0.5})
        live.advance(20)
        assert live["c"] == near(8.5)
