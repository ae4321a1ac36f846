"""Means, integrals, extremes and pictures are those of the run, whatever its rows."""

import json
import math
import pickle
import re

import numpy as np
import pytest

from plantwire.blocks import Block, Input, InputError, der, discrete, every, exp, param, sin, time, var, when
from plantwire.compose import Flowsheet, draw
from plantwire.engine import SimulationError, Simulator, simulate
from plantwire.engine.repeats.course import Course, follows_rows
from plantwire.library import AM1, Feed, Pulse, Sink

pytestmark = pytest.mark.filterwarnings("error")


class Dosed(Block):
    """Each hour a dose of ten minutes passes a quick lag. The temperature follows the day."""

    time_unit = "h"
    dose = Pulse(level=240, width="10 min", period="1 h", unit="m3/d")
    lag = param("h", default=1 / 60)
    day = param("h", default=24)
    supply = Input("m3/d", default=0)
    flow = var("m3/d", start=0)
    wave = var(over=2)

    def equations(self):
        yield self.lag * der(self.flow) == self.dose.y + self.supply - self.flow
        yield [self.wave[k] == k + sin(2 * math.pi * time / self.day) for k in range(2)]


@pytest.fixture(scope="module")
def dosed(engine):
    return Simulator(Dosed(), engine=engine).run(24, 24)


@pytest.fixture(scope="module")
def native():
    return Simulator(Dosed())


def area(line):
    times, values = line.get_data()
    return np.diff(times) @ values[:-1] if line.get_drawstyle() == "steps-post" else np.trapezoid(values, times)


def test_a_mean_and_an_integral_count_what_happens_between_the_rows(dosed):
    assert set(dosed["dose.y"]) == {240}
    assert dosed.mean("dose.y") == pytest.approx(40, rel=1e-8)
    assert dosed.integral("dose.y") == pytest.approx(40 * 24, rel=1e-8)
    assert dosed.integral("dose.y", unit="L") == pytest.approx(40_000, rel=1e-8)
    assert dosed.mean("wave", start="6 h", stop=12) == pytest.approx([2 / math.pi, 1 + 2 / math.pi], rel=1e-5)


def test_extremes_lie_between_the_rows(dosed):
    assert dosed.extremes("dose.y") == (0, 240)
    assert dosed.extremes("flow")[1] == pytest.approx(240 * (1 - math.exp(-10)), rel=1e-5)
    assert np.ravel(dosed.extremes("wave")) == pytest.approx([-1, 0, 1, 2], abs=1e-4)


def test_a_plot_shows_each_dose_and_the_daily_wave(dosed):
    (dose,), (wave,) = (axes.lines for axes in dosed.plot("dose.y", "wave.0").axes)
    assert np.count_nonzero(np.diff(dose.get_ydata()) < 0) == 24
    assert area(dose) == pytest.approx(40 * 24, rel=1e-6)
    assert np.interp([6, 18], *wave.get_data()) == pytest.approx([1, -1], abs=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_any_dose_and_any_table_arrive_whole(native, seed):
    dice = np.random.default_rng(seed)
    width, hours = 10 ** dice.uniform(-4, -0.1), int(dice.integers(2, 200))
    table = np.sort([0, hours, *dice.uniform(0, hours, 20)]), dice.uniform(0, 100, 22)
    result = native.run(hours, 1, params={"dose.width": width}, inputs={"supply": table}, outputs=["dose.y", "supply"])
    assert result.mean("dose.y") == pytest.approx(240 * width, rel=1e-6)
    assert result.extremes("supply") == pytest.approx((table[1].min(), table[1].max()), rel=1e-5)
    assert area(result.plot("supply").axes[0].lines[0]) == pytest.approx(np.trapezoid(*table[::-1]), rel=1e-3)


def test_a_mean_follows_a_steady_start_and_is_nan_where_the_variable_is_undefined(block):
    def equations(self):
        yield [der(self.x) == 2 + time - self.x, self.z**3 + self.z == self.x**3 + self.x]
        yield [self.root == (1 - time) ** 0.5, every(1).do(self.count.set(self.count + 1))]

    members = {"x": var(start="steady"), "z": var(), "root": var(may_be_undefined=True), "count": discrete(start=0)}
    result = simulate(block(equations, **members), 2, 2, engine="casadi")
    assert result.integral("z") == pytest.approx(5 - math.exp(-2), rel=1e-5)  # z = x = 1 + t + exp(-t)
    assert result.mean("count") == pytest.approx(1.5)
    assert result.integral("root", stop=0.75) == pytest.approx(7 / 12, rel=1e-5)
    assert math.isnan(result.mean("root"))


def test_the_peak_of_a_signal_that_no_state_reads_is_found(block):
    result = simulate(block(lambda self: [self.y == sin(2 * math.pi * time) + time / 1e4], y=var()), 10_000, 10_000)
    assert result.extremes("y") == pytest.approx((-1 + 0.75e-4, 1 + 0.999925), abs=1e-3)


def test_the_curve_of_very_many_events_is_short_and_keeps_its_one_peak(block):
    def equations(self):
        yield every(1).do(self.n.set(self.n + 1), self.y.set(self.n % 2 + 9 * exp(-9 * (self.n - 123_456) ** 2)))

    result = simulate(block(equations, n=discrete(start=0), y=discrete(start=0)), 300_000, 100_000, outputs=["y"])
    times, values = result.plot().axes[0].lines[0].get_data()
    assert len(times) < 10_000
    assert (values.min(), values.max(), times[values.argmax()]) == pytest.approx((0, 9, 123_456), abs=1.001)
    assert values.max() == 9


def test_a_failed_run_has_its_mean_and_its_curve_up_to_its_last_row(block):
    def equations(self):
        yield [der(self.level) == 1, der(self.saw) == 1, when(self.saw > 0.5).do(self.saw.set(0))]

    with pytest.raises(SimulationError) as failure:
        simulate(block(equations, level=var(start=0, le=2.2), saw=var(start=0)), 5, 1, engine="casadi")
    assert failure.value.result.mean("saw") == pytest.approx(0.25)
    assert failure.value.result.extremes("saw") == pytest.approx((0, 0.5), abs=1e-8)


def test_the_report_shows_the_doses(native, tmp_path):
    native.run(24, 1).report(tmp_path / "page.html")
    data = json.loads(re.search(r'(\{"parts".*\})</script>', (tmp_path / "page.html").read_text())[1])
    (curve,) = [
        each for part in data["parts"] for each in part["curves"] if part["path"] == "dose" and each["name"] == "y"
    ]
    assert np.count_nonzero(np.diff(data["lists"][curve["values"]]) < 0) == 24
    assert not data["caution"]


@pytest.fixture(scope="module")
def pipe():
    sheet = Flowsheet("pipe", time_unit="d")
    dose = sheet.add("dose", Pulse(level=240, width="10 min", period="1 h", unit="m3/d"))
    feed, sink = sheet.add("feed", Feed(medium=AM1, S1=10)), sheet.add("sink", Sink(medium=AM1))
    sheet.connect(dose.y, feed.Q)
    sheet.connect(feed.outlet, sink.inlet)
    return sheet, simulate(sheet, 1, "30 min")


def texts(drawing):
    return set(re.findall(r">([^<>]+)</text>", drawing.svg))


def test_a_flowsheet_gives_the_mean_of_a_dosed_flow(pipe):
    sheet, result = pipe
    expected = {"240 m3/d now", "mean: 40 m3/d", "S1: 10 g COD/L", "at time 1 d; means from 0 to 1 d"}
    assert expected <= texts(draw(sheet, result=result))
    assert {"0 m3/d now", "mean: 40 m3/d"} <= texts(draw(sheet, result=result, time="30 min"))


def test_a_pickled_result_says_that_it_has_only_its_rows(pipe, tmp_path):
    sheet, result = pipe[0], pickle.loads(pickle.dumps(pipe[1]))
    for ask in (result.mean, result.integral, result.extremes):
        with pytest.raises(InputError, match="was pickled"):
            ask("dose.y")
    assert result.plot("dose.y").get_supxlabel().startswith("Only the rows are drawn")
    assert "at time 1 d: one instant, whatever happened before" in texts(draw(sheet, result=result))
    assert not pipe[1].plot("dose.y").get_supxlabel()


def test_a_repeat_that_misses_the_rows_is_not_drawn():
    times = np.linspace(0, 10, 1001)
    rows = Course(times[::100], np.sin(times[::100]))
    assert not follows_rows(Course(times, np.sin(times)), rows, 1e-6, 0).doubt
    assert follows_rows(Course(times, np.sin(1.1 * times)), rows, 1e-6, 0).doubt


def test_the_bands_of_an_ensemble_show_the_doses(native):
    runs = native.run_many(12, 1, params={"dose.level": np.linspace(200, 280, 9)}, outputs=["dose.y"], progress=False)
    assert area(runs.plot().axes[0].lines[0]) == pytest.approx(40 * 12, rel=1e-6)
    assert "rows only" in pickle.loads(pickle.dumps(runs)).plot().axes[0].get_title("right")


def test_what_has_no_mean_is_refused(native):
    result = native.run(2, 1)
    with pytest.raises(InputError, match="within the run's 2 h, but are 0 and 24 h"):
        result.mean("dose.y", stop="1 d")
    with pytest.raises(InputError, match="needs a span of time"):
        result.mean("dose.y", start=2)
    with pytest.raises(InputError, match=r"the integral of dose\.y: .* cannot be converted to kg"):
        result.integral("dose.y", unit="kg")
    with pytest.raises(InputError, match="Did you mean 'flow'"):
        result.mean("flw")
