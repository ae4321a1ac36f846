"""Events whose time is known ahead: clocks, delayed samples, and conditions on the time."""

import re
from importlib.resources import files

import numpy as np
import pytest

from plantwire.blocks import (
    Block,
    Input,
    InputError,
    Output,
    connect,
    der,
    discrete,
    every,
    maximum,
    param,
    pre,
    time,
    var,
    when,
    where,
)
from plantwire.engine import Simulator, simulate
from plantwire.engine.protocol import SAME_INSTANT


class Laboratory(Block):
    """Samples the time itself, and has a second clock that reads what has arrived."""

    time_unit = "d"
    period, offset, lag, other = (param("d", default=each) for each in (1, 0, 0, 1000))
    ticks, reported, seen, ticks_seen = (discrete(start=each) for each in (0, -1, -1, 0))
    held = var(start=0)

    def equations(self):
        yield every(self.period, offset=self.offset).do(
            self.ticks.set(self.ticks + 1), self.reported.set(self.ticks, after=self.lag)
        )
        yield every(self.other).do(self.seen.set(self.reported), self.ticks_seen.set(self.ticks))
        yield der(self.held) == self.ticks


@pytest.fixture(scope="module")
def laboratory(engine):
    return Simulator(Laboratory(), engine=engine)


def times_of(result, kind, text=""):
    return [each.time for each in result.events if each.kind == kind and text in each.text]


def test_an_hourly_clock_ticks_2401_times_in_100_days_each_at_its_exact_time(laboratory):
    result = laboratory.run(stop=100, step=25, params={"period": "1 h"})
    period = result.params["period"]
    assert period == pytest.approx(1 / 24, rel=1e-15)
    assert times_of(result, "tick", "period") == [k * period for k in range(2401)]
    assert result["ticks"].tolist() == [1, 601, 1201, 1801, 2401]
    assert result["held"][-1] == pytest.approx(2400 * 2401 / 2 / 24, rel=1e-12)


def test_a_sample_that_is_one_period_late_arrives_before_the_next_tick_reads_it(laboratory):
    result = laboratory.run(stop=100, step=1 / 3, params={"period": 1 / 3, "lag": 1 / 3, "other": 1 / 3})
    assert result["seen"].tolist() == list(range(-1, 300))
    assert result.stats.events == 301


def test_periods_that_coincide_on_paper_coincide_in_the_run(laboratory):
    result = laboratory.run(stop=30, step=0.3, params={"period": 0.1, "other": 0.3})
    assert result["ticks_seen"].tolist() == result["ticks"].tolist() == list(range(1, 302, 3))
    assert result.stats.events == 301


def test_samples_queue_behind_a_long_delay_and_arrive_in_order(laboratory):
    result = laboratory.run(stop=200, step=0.5, params={"lag": 3})
    assert result["reported"].tolist() == np.maximum(np.floor(result.time) - 3, -1).tolist()
    assert times_of(result, "arrival") == list(range(3, 201))


def test_rows_hold_the_values_after_the_events_at_the_start_and_at_the_stop(laboratory):
    assert laboratory.run(stop=2, step=1)["ticks"].tolist() == [1, 2, 3]
    assert laboratory.run(stop=0)["ticks"].tolist() == [1]
    assert laboratory.run(times=[0.5, 1, 1, 1 + 1e-9], params={"offset": 1})["ticks"].tolist() == [0, 1, 1, 1]
    assert laboratory.run(times=[1 - 1e-9], params={"offset": 1})["ticks"].tolist() == [0]


@pytest.mark.parametrize("wrong", [{"period": 0}, {"period": -1}, {"offset": -1}])
def test_a_clock_that_cannot_tick_is_refused(laboratory, wrong):
    with pytest.raises(InputError, match=f"the {next(iter(wrong))} must be"):
        laboratory.run(stop=1, params=wrong)


class Stage(Block):
    u = Input()
    y = Output(start=0)

    def equations(self):
        yield every(1).do(self.y.set(self.u + 1))


class Chain(Block):
    """Only discrete variables. The parts' names sort against the flow of data."""

    u = Input(default=0)
    c, b, a = Stage(), Stage(), Stage()
    left, right, before, level, alarm = (discrete(start=each) for each in (1, 2, 0, 0, 0))

    def equations(self):
        yield [self.c.u == self.u, connect(self.c.y, self.b.u), connect(self.b.y, self.a.u)]
        yield every(1).do(self.left.set(self.right), self.right.set(self.left), self.before.set(pre(self.a.y)))
        yield when(self.level > 5).do(self.alarm.set(self.level))
        yield when(self.a.y > 5).do(self.level.set(self.a.y))


def test_one_instant_runs_from_the_inputs_through_the_actions_to_the_state_events(engine):
    result = simulate(Chain(), stop=2, step=1, inputs={"u": ([0, 1, 1, 2], [0, 0, 10, 10])}, engine=engine)
    assert result["a.y"].tolist() == [3, 13, 13]
    assert result["before"].tolist() == [0, 3, 13]
    assert result["left"].tolist() == [2, 1, 2]
    assert result["alarm"].tolist() == [0, 13, 13]
    kinds = [each.kind for each in result.events if each.time == 1]
    assert kinds == ["input", *["tick"] * 4, "when", "when"]


class Doses(Block):
    """One minute's dose in a quiet month, said in six ways."""

    time_unit = "d"
    at, length = param(default=17.3), param(default=1 / 1440)
    table = Input(default=0)
    clock = var(start=0)
    dosed = var(over=["table", "edges", "window", "parabola", "state", "peak"], start=0)

    def equations(self):
        middle, half = self.at + self.length / 2, self.length / 2
        yield der(self.clock) == 1
        yield der(self.dosed.table) == self.table
        yield der(self.dosed.edges) == where((time >= self.at) & (time < self.at + self.length), 1440, 0)
        yield der(self.dosed.window) == where(abs(time - middle) < half, 1440, 0)
        yield der(self.dosed.parabola) == where((time - middle - 3) ** 2 < half**2, 1440, 0)
        yield der(self.dosed.state) == where((self.clock - middle - 6) ** 2 < half**2, 1440, 0)
        yield der(self.dosed.peak) == maximum(2880 * (1 - abs(time - middle - 9) / half), 0)


@pytest.fixture(scope="module")
def doses(engine):
    return Simulator(Doses(), engine=engine)


@pytest.mark.parametrize("step", [30, 1, 0.37])
@pytest.mark.parametrize("at", [0, 4.1, 17.3])
def test_a_one_minute_dose_in_a_quiet_month_arrives_whole(doses, step, at):
    table = ([0, at, at + 1 / 1440, 30], [0, 1440, 0, 0])
    result = doses.run(stop=30, step=step, params={"at": at}, inputs={"table": table}, hold=True, rtol=1e-8)
    assert result["dosed"][-1] == pytest.approx(np.ones(6), rel=1e-6)


def test_an_instant_that_an_action_moves_is_met_exactly(block, engine):
    def equations(m):
        yield when(time >= m.next).do(m.next.set(2 * m.next), m.count.set(m.count + 1))

    result = simulate(block(equations, next=discrete(start=0.1), count=discrete(start=0)), 6.4, 3.2, engine=engine)
    assert times_of(result, "when") == [0.1 * 2**k for k in range(7)]
    assert result["count"].tolist() == [0, 6, 7]


def test_the_start_comes_before_a_step_at_time_zero(block, engine):
    def equations(m):
        yield der(m.x) == where(time > 0, 3, 1) - m.x
        yield when(time > 0).do(m.count.set(m.count + 1))

    plant = block(equations, x=var(start=0), count=discrete(start=0))
    result = simulate(plant, stop=2, step=1, params={"x": "steady"}, engine=engine)
    assert result["x"] == pytest.approx(3 - 2 * np.exp(-result.time), rel=1e-5)
    assert result["count"].tolist() == [1, 1, 1]


def test_python_and_the_runtime_take_the_same_instants_for_one():
    header = (files("plantwire.engine.native") / "runtime" / "run.h").read_text()
    assert [float(each) for each in re.findall(r"#define PW_SAME (\S+)", header)] == [SAME_INSTANT]
