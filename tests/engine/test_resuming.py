"""Runs that go on from a state, or start at another time. Expected values are closed forms."""

import pickle
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from scipy.special import ellipj, ellipk

from plantwire.blocks import (
    Block,
    Input,
    InputError,
    PlantwireWarning,
    delay,
    der,
    discrete,
    param,
    pre,
    require,
    sin,
    time,
    var,
    when,
)
from plantwire.engine import SimulationError, Simulator
from tests.engine.plants_that_go_on import Sampled, Works, simulator, works

pytestmark = pytest.mark.filterwarnings("error::plantwire.blocks.PlantwireWarning")
OTHER = {"native": "casadi", "casadi": "native"}


def near(values, tolerance=1e-5):
    return pytest.approx(values, rel=tolerance, abs=0.1 * tolerance)


def assert_works(run):
    for path, values in works(run.time).items():
        assert run[path] == near(values), path
    assert run["root"] ** 3 + run["root"] == near(run["ticks"])


@pytest.fixture(scope="module")
def plant(engine):
    return simulator(Works, engine)


@pytest.fixture(scope="module")
def today(plant):
    return plant.run(stop=3.25, step=0.25)


def test_a_resumed_run_goes_on_with_its_clocks_samples_and_delays(plant, today):
    later = plant.run(stop=8, step=0.5, resume=today)
    assert later.time.tolist() == [3.25, *np.arange(3.5, 8.1, 0.5)]
    assert_works(later)


@pytest.mark.parametrize("seed", range(4))
def test_a_run_that_is_cut_anywhere_has_each_event_once_on_either_engine(seed, tmp_path):
    random = np.random.default_rng(seed)
    on_events = random.choice([0, 1, 1.5, 2, 2.5, 3, 3, 3.5, 4, 4, 5.5, 6], 4)
    whole, state, events = simulator(Works, "native").run(stop=7, step=0.25), None, []
    for stop in sorted([*on_events, *random.uniform(0, 7, 2), 7]):
        plant = simulator(Works, random.choice(list(OTHER)))
        run = plant.run(stop=stop, step=0.25, resume=state, outputs=[*works(0), "root"])
        assert_works(run)
        events += run.events
        run.state.save(state := tmp_path / "cut.state")
    assert sorted((round(t, 6), *rest) for t, *rest in events) == sorted((round(t, 6), *r) for t, *r in whole.events)


def test_noise_goes_on_and_a_new_seed_starts_another(engine):
    plant = simulator(Sampled, engine)
    whole, first = plant.run(stop=12, step=1), plant.run(stop=5, step=1)
    assert plant.run(stop=12, step=1, resume=first)["lab.y"] == near(whole["lab.y"][5:])
    other = plant.run(stop=12, step=1, resume=first, params={"lab.seed": 4})
    fresh = plant.run(stop=12, step=1, params={"lab.seed": 4})
    assert other["lab.y"][:4] == near(whole["lab.y"][5:9])
    assert other["lab.y"][4:] - other["x"][1:5] == near(fresh["lab.y"][3:7] - fresh["x"][:4])


def test_in_an_ensemble_the_noise_goes_on_where_the_seed_is_the_states_own(engine):
    plant = simulator(Sampled, engine)
    whole, first = plant.run(stop=12, step=1), plant.run(stop=5, step=1)
    other = plant.run(stop=12, step=1, resume=first, params={"lab.seed": 4})
    many = plant.run_many(stop=12, step=1, resume=first, params={"lab.seed": [4, 3]})
    assert many["lab.y"] == near(np.array([other["lab.y"], whole["lab.y"][5:]]))


class Ball(Block):
    height, speed, bounces = var(start=0.5), var(start=0), discrete(start=0)

    def equations(self):
        yield der(self.height) == self.speed
        yield der(self.speed) == -1
        yield when(self.height < 0).do(self.speed.set(-pre(self.speed)), self.bounces.set(pre(self.bounces) + 1))


def test_a_run_that_ends_on_a_state_event_does_not_have_it_again(engine):
    state = None
    for count in range(1, 7):
        run = simulator(Ball, [engine, OTHER[engine]][count % 2]).run(times=[2 * count - 1], resume=state)
        state = run.state
    last = simulator(Ball, engine).run(times=[12], resume=state)
    assert (last["bounces"][0], last["height"][0]) == (6, near(0.5))


class Pendulum(Block):
    x, y, vx, vy, pull = var(start=1), var(start=0), var(start=0), var(start=0), var()

    def equations(self):
        yield der(self.x) == self.vx
        yield der(self.y) == self.vy
        yield der(self.vx) == -self.pull * self.x
        yield der(self.vy) == -self.pull * self.y - 1
        yield self.x**2 + self.y**2 == 1


def test_states_that_were_chosen_anew_go_on():
    run = None
    for stop, engine in [(1.7, "native"), (3.1, "casadi"), (6, "native")]:
        run = simulator(Pendulum, engine).run(stop=stop, step=0.5, resume=run, rtol=1e-8)
        swing = ellipj(ellipk(0.5) - run.time, 0.5)[0]
        assert run["x"] == pytest.approx(np.sin(2 * np.arcsin(np.sqrt(0.5) * swing)), abs=1e-5)


def test_a_state_goes_on_where_its_start_values_chose_other_states():
    class Geared(Block):
        u, a, b, force = Input(default=0), var(start=1), var(), var()

        def equations(self):
            yield [der(self.a) == -self.force - self.a, der(self.b) == self.force, self.a == 2 * self.b + self.u]

    plant = Simulator(Geared(), engine="casadi")
    first = plant.run(times=[1], params={"a": None, "b": 2})
    assert plant.run(times=[3], resume=plant.run(times=[2], resume=first))["a"][0] == near(4 * np.exp(-2))
    with pytest.warns(PlantwireWarning, match="at t = 1 s.*u jumps, which needs an impulse"):
        plant.run(times=[2], resume=first, params={"u": 1})


@pytest.mark.parametrize("late", [1e5, 1e9])
def test_a_run_may_leave_zero_quickly_at_a_late_time(engine, late):
    run = simulator(Sampled, engine).run(times=[late + 2], start_time=late, params={"x": 0, "feed": 1e4})
    assert run["x"][0] == near(2e4 * (1 - np.exp(-1)))


def test_a_small_state_keeps_its_relative_accuracy(engine):
    first = simulator(Sampled, OTHER[engine]).run(times=[0.1], params={"x": 1e-12, "k": 4})
    assert 1e12 * simulator(Sampled, engine).run(times=[0.9], resume=first)["x"][0] == near(np.exp(-3.6))


def test_a_resumed_run_begins_with_the_very_numbers_of_the_last_row(plant):
    first = plant.run(stop=2.3, step=0.1, outputs=["x", "stairs"])
    later = plant.run(times=[2.3], resume=first)
    assert [later[path][0] for path in first] == [first[path][-1] for path in first]


def test_parameters_carry_over_unless_they_are_given(plant):
    first = plant.run(times=[1], params={"k": 0.25, "double": 2, "x": 4})
    kept, changed = (plant.run(times=[3], resume=first, params=each) for each in (None, {"k": 1}))
    assert (kept["x"][0], kept["fast"][0]) == near((4 * np.exp(-0.75), np.exp(-6)))
    assert (changed["x"][0], changed["fast"][0]) == near((4 * np.exp(-2.25), np.exp(-6)))
    assert changed.params == first.params | {"k": 1}


def test_the_first_runs_start_values_may_be_given_again_and_others_set_the_state(plant):
    first = plant.run(times=[1], params={"x": 4})
    second = plant.run(times=[2], resume=first, params=first.params)
    assert plant.run(times=[3], resume=second, params={"x": 4})["x"][0] == near(4 * np.exp(-1.5))
    moved = plant.run(times=[3], resume=second, params={"x": 5})
    assert (moved["x"][0], moved["fast"][0]) == near((5 * np.exp(-0.5), np.exp(-3)))
    assert plant.run(times=[4], resume=moved)["x"][0] == near(5 * np.exp(-1))
    sampled = simulator(Sampled, plant.engine)
    with pytest.raises(InputError, match="first only gives the start of y"):
        sampled.run(times=[2], resume=sampled.run(times=[1]), params={"first": 3})


def test_a_default_start_value_gets_a_warning_unless_all_parameters_are_given(plant, today):
    assert_works(plant.run(times=[4], resume=today, params=today.params))
    with pytest.warns(PlantwireWarning, match="repeats the first run's start value of x, which has no effect"):
        assert_works(plant.run(times=[4], resume=plant.run(times=[3.5], resume=today), params={"x": 2}))


def test_a_plant_whose_default_has_changed_is_told_that_the_state_wins():
    first = simulator(Sampled, "casadi").run(times=[1])
    with pytest.warns(PlantwireWarning, match="now has k = 2, but the run goes on with the state's 0.5"):
        later = Simulator(Sampled(k=2), engine="casadi").run(times=[2], resume=first)
    assert later["x"][0] == near(2 * np.exp(-1))


def test_inputs_keep_their_last_values_unless_they_are_given(plant):
    first = plant.run(times=[1], inputs={"feed": ([0, 1], [0, 2]), "spare": 0})
    with pytest.warns(PlantwireWarning, match="a table drove feed up to t = 1 h"):
        second = plant.run(times=[2], resume=first)
    held = plant.run(times=[4], resume=second)
    assert (held["total"][0], held["stairs"][0]) == near((7, 0))
    for given in ({"params": {"feed": 3}}, {"inputs": {"feed": ([1, 2], [3, 3])}}):
        later = plant.run(times=[2], resume=first, **given)
        assert later["total"][0] == near(4)
        assert [each.time for each in later.events if each.kind == "input"] == [1]


def test_leaving_out_a_table_that_goes_on_gets_a_warning(plant):
    table = {"feed": ([0, 4], [0, 4])}
    first = plant.run(times=[1], inputs=table)
    assert plant.run(times=[3], resume=first, inputs=table)["total"][0] == near(4.5)
    with pytest.warns(PlantwireWarning, match="a table drove feed up to t = 1 h"):
        assert plant.run(times=[3], resume=first)["total"][0] == near(2.5)


def test_leaving_out_hold_gets_a_warning(plant, tmp_path):
    table = {"feed": ([0, 2, 4], [1, 3, 5])}
    plant.run(times=[2], inputs=table, hold=True).state.save(state := tmp_path / "held.state")
    assert plant.run(times=[4], resume=state, inputs=table, hold=True)["total"][0] == near(8)
    with pytest.warns(PlantwireWarning, match="the rows of feed were held up to t = 2 h.*hold=True"):
        assert plant.run(times=[4], resume=state, inputs=table)["total"][0] == near(10)


def test_a_dated_table_under_a_later_start_is_told_where_time_zero_is(plant):
    table = pd.DataFrame({"feed": [1, 1]}, index=pd.date_range("2026-03-02", periods=2, freq="h"))
    with pytest.warns(PlantwireWarning, match="ends at 1 h.*first date, 2026-03-02 00:00:00, was taken as time zero"):
        plant.run(stop=2, start_time=1, inputs=table)


def test_tomorrows_dated_table_lines_up(plant, tmp_path):
    def hours(first, values, zone=None):
        start = pd.Timestamp(datetime(2026, 3, 1) + timedelta(hours=first), tz=zone)
        return pd.DataFrame({"feed": values}, index=pd.date_range(start, periods=len(values), freq="h"))

    plant.run(stop=2, inputs=hours(0, [1, 1, 1])).state.save(tmp_path / "day.state")
    idle = plant.run(stop=3, resume=tmp_path / "day.state", inputs={"feed": 1})
    later = plant.run(stop=5, step=1, resume=idle, inputs=hours(2, [9, 2, 4, 6]), hold=True)
    assert later["total"] == near([3, 5, 9])
    with pytest.raises(InputError, match="only one has a time zone"):
        plant.run(stop=5, resume=idle, inputs=hours(3, [1, 1, 1], "UTC"))


def test_a_fresh_start_at_another_time_keeps_the_clocks_and_tables_of_time_zero(plant):
    run = plant.run(stop=7, step=1, start_time="270 min", inputs={"feed": ([4, 8], [4, 8])})
    assert run.time.tolist() == [4.5, 5, 6, 7]
    assert run["x"] == near(2 * np.exp(-0.5 * (run.time - 4.5)))
    assert run["total"] == near((run.time**2 - 4.5**2) / 2)
    assert run["late"] == near([0, 0, 0, 5])
    assert (run["ticks"].tolist(), run["dosed"]) == ([0, 1, 2, 3], near(run.time - 4.5))
    assert plant.run(times=[5], start_time=5)["ticks"][0] == 1


def test_a_steady_start_rests_at_its_own_time_and_is_not_made_again(engine):
    class Heated(Block):
        gain, T = param(default=1), var(start="steady", guess=1)

        def equations(self):
            yield der(self.T) == self.gain * (1 + time) ** 2 - self.T**2

    plant = Simulator(Heated(), engine=engine)
    first = plant.run(times=[3], start_time=3)
    assert first["T"][0] == near(4)
    assert plant.run(times=[3], resume=first, params={"gain": 4})["T"][0] == near(4)


def test_means_extremes_and_confirmation_follow_the_start(plant, today):
    later = plant.run(stop=6, step=2, resume=today, confirm=plant.engine == "casadi")
    assert later.mean("total") == near(4.625)
    assert later.integral("late", start=4) == near(7)
    assert later.extremes("sample") == near((0, 3))
    assert all(each.relative < 1e-4 for each in (later.errors or {}).values())
    with pytest.raises(InputError, match=r"within the run's 3\.25 to 6 h"):
        later.mean("x", start=1)
    assert plant.run(stop=6, step=2, start_time=5).mean("total") == near(0.5)


class Echo(Block):
    lag, u = param(default=0.01, gt=0), Input(default=0)
    y = var()

    def equations(self):
        yield self.y == delay(sin(time), self.lag)
        yield require(time < 2.5, "it is late", level="warning")
        yield require(self.u < 1, "u is too high")


def test_a_longer_delay_reads_the_history_and_is_refused_beyond_it():
    plant = simulator(Echo, "native")
    later = plant.run(stop=2.4, step=0.1, resume=plant.run(times=[2]), params={"lag": 1.5})
    assert later["y"] == near(np.sin(later.time - 1.5))
    with pytest.warns(PlantwireWarning, match="from t = 2.5 s"):
        old = plant.run(times=[500], resume=later, params={"lag": 0.01})
    for engine in OTHER:
        with pytest.raises(InputError, match="a delay of 499 s reads further back than the state's history"):
            simulator(Echo, engine).run(times=[501], resume=old, params={"lag": 499})


def test_a_state_outlives_pickling_but_not_a_failure(plant, today):
    assert_works(plant.run(stop=5, step=1, resume=pickle.loads(pickle.dumps(today))))
    with pytest.raises(SimulationError) as failed:
        simulator(Echo, plant.engine).run(stop=2, inputs={"u": ([0, 2], [0, 2])})
    with pytest.raises(InputError, match="no state to go on from, since its run failed"):
        simulator(Echo, plant.engine).run(stop=2, resume=failed.value.result)


@pytest.mark.parametrize(
    ("options", "fault"),
    [
        ({"stop": 2}, r"stop is 2 h, but the run starts at 3\.25 h"),
        ({"times": [3, 4]}, r"the first of times is 3 h, but the run starts at 3\.25 h"),
        ({"stop": 5, "start_time": 4}, "give either resume"),
        ({"stop": 5, "resume": None, "start_time": "2024-03-02"}, "such as 24 or '1 d', not the date 2024-03-02"),
        ({"stop": 5, "resume": {"x": 1}}, "resume takes a run's result, a state or a state file, not this dict"),
        ({"stop": 5, "resume": None, "start_time": -1}, "start_time must be a finite time of at least 0"),
    ],
)
def test_times_that_do_not_fit_the_start_are_refused(plant, today, options, fault):
    with pytest.raises(InputError, match=fault):
        plant.run(**{"resume": today} | options)
