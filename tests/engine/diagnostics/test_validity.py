"""A run that leaves the range in which a block holds goes on, and warns once."""

import math
import re
import warnings

import numpy as np
import pytest

from plantwire.blocks import Block, Input, ModelError, PlantwireWarning, der, param, require, sin, time, var
from plantwire.compose import check, to_modelica
from plantwire.engine import SimulationError, Simulator, simulate
from plantwire.fmus import export_fmu
from plantwire.studies import continuation, equilibria, linearise, sensitivities, steady_state


class Lag(Block):
    """x = u (1 - exp(-k t))"""

    time_unit = "h"
    k = param("1/h", default=1)
    u = Input("m", default=1)
    x = var("m", start=0)

    def equations(self):
        yield der(self.x) == self.k * (self.u - self.x)
        yield require(self.x < 2, "it is linear up to 2 m", level="warning")
        yield require(self.x < 3, "it was never tried above 3 m", level="warning")
        yield require(self.k < 10, "it was fitted for slow lags", level="warning")
        yield require(self.x < 50, "it breaks")


@pytest.fixture(scope="module", params=["native", "casadi"])
def lag(request):
    return Simulator(Lag(), engine=request.param)


def told(work):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = work()
    assert all(each.category is PlantwireWarning and each.filename == __file__ for each in caught)
    return result, [str(each.message) for each in caught]


def instant(message):
    return float(re.search(r"t = (\S+) h", message)[1])


def test_a_run_inside_its_ranges_says_nothing_and_shows_no_switch(lag):
    result, messages = told(lambda: lag.run(5))
    assert not messages and set(result.params) == {"k", "u", "x"}
    assert lag.model.dae.names["p"] == ["k"]


def test_each_range_warns_once_with_the_time_and_the_value_and_the_run_goes_on(lag):
    result, (first, second) = told(lambda: lag.run(5, 5, params={"u": 4}, outputs="x"))
    assert "x = 2 m: it is linear up to 2 m" in first and "x = 3 m: it was never tried" in second
    assert [instant(first), instant(second)] == pytest.approx([math.log(2), math.log(4)], rel=1e-4)
    assert result["x"][-1] == pytest.approx(4 * (1 - math.exp(-5)), rel=1e-5)


def test_an_excursion_between_two_rows_is_seen(lag):
    result, (message,) = told(lambda: lag.run(40, 40, inputs={"u": ([0, 10, 10, 11, 11, 40], [0, 0, 4, 4, 0, 0])}))
    assert instant(message) == pytest.approx(10 + math.log(2), rel=1e-4) and result["x"].max() < 1e-6


def test_a_range_of_parameters_warns_in_each_run_that_is_outside(lag):
    for k, count in [(1, 0), (20, 1), (20, 1), (2, 0)]:
        _, messages = told(lambda k=k: lag.run(1, params={"k": k}))
        assert len(messages) == count and all("k = 20 1/h: it was fitted" in each for each in messages)


def test_a_failure_after_a_warning_keeps_its_own_cause(lag):
    with pytest.warns(PlantwireWarning), pytest.raises(SimulationError, match="it breaks") as caught:
        lag.run(5, params={"u": 100})
    assert caught.value.time == pytest.approx(math.log(2), rel=1e-4)


def test_a_range_that_is_left_again_and_again_in_many_blocks_warns_once():
    class Wave(Block):
        x = var(start=0)

        def equations(self):
            yield der(self.x) == sin(time), require(self.x < 1, "too high", level="warning")

    class Waves(Block):
        waves = (Wave(), Wave(), Wave())

    assert len(told(lambda: simulate(Waves(), 30, engine="casadi"))[1]) == 1


def test_an_ensemble_counts_the_runs_outside_each_range_and_completes_them(lag):
    u, k = np.array([1, 2.5, 4, 1.5, 100, 2.5, 1, 1, 1, 4]), np.array([1, 1, 1, 20, 1, 1, 30, 1, 1, 1])
    ensemble, messages = told(lambda: lag.run_many(5, 1, params={"u": u, "k": k}, outputs="x", progress=False))
    fitted, linear, tried, failed = messages
    assert fitted.startswith("2 of 10 runs leave a range of validity. Run 3:") and "k = 20 1/h" in fitted
    assert linear.startswith("5 of 10") and instant(linear) == pytest.approx(math.log(5), rel=1e-4)
    assert tried.startswith("3 of 10") and failed.startswith("1 of 10 runs failed") and "it breaks" in failed
    exact = u[:, None] * (1 - np.exp(-np.outer(k, ensemble.time)))
    assert ensemble["x"][u < 50] == pytest.approx(exact[u < 50], rel=1e-4)
    assert not told(lambda: lag.run_many(5, 1, params={"u": [0, 1]}, progress=False))[1]


def test_a_checkpoint_keeps_whole_runs(lag, tmp_path):
    for _ in range(2):
        ensemble, _ = told(lambda: lag.run_many(5, 5, params={"u": [1, 4]}, checkpoint=tmp_path, progress=False))
        assert ensemble.ok.all() and ensemble["x"][1, -1] == pytest.approx(4 * (1 - math.exp(-5)), rel=1e-4)


def test_an_export_warns_of_its_parameters(tmp_path):
    with pytest.warns(PlantwireWarning, match="k = 20 1/h"):
        export_fmu(Lag(k=20), tmp_path / "lag.fmu", platforms=[])


def test_sensitivities_warn_too(lag):
    _, messages = told(lambda: sensitivities(lag, of="x", wrt="k", stop=1, params={"u": 4}))
    assert sum("it is linear" in each for each in messages) == 1


@pytest.mark.parametrize(
    "study",
    [
        lambda u: steady_state(Lag(), params={"u": u}),
        lambda u: steady_state(Lag(), fix={"x": u}, free="u"),
        lambda u: equilibria(Lag(), params={"u": u}, starts=2),
        lambda u: linearise(Lag(), inputs="u", params={"u": u}),
        lambda u: continuation(Lag(), wrt="u", bounds=(0, u), starts=2),
    ],
)
def test_a_steady_state_outside_a_range_is_found_and_warned_of(study):
    assert not told(lambda: study(1.5))[1]
    (message,) = told(lambda: study(2.5))[1]
    assert re.search(r"x = 2\S* m: it is linear", message)


def test_check_notes_a_start_outside_a_range():
    report = check(Lag(k=20, start={"x": 2.5}))
    assert report.ok and len(report.notes) == 2
    assert "x = 2.5 m" in report.notes[0] and "k = 20 1/h" in report.notes[1]


def test_modelica_gets_an_assertion_that_warns():
    assert to_modelica(Lag()).count("AssertionLevel.warning") == 3


def test_an_unknown_level_is_refused():
    with pytest.raises(ModelError, match="'error' or 'warning'"):
        require(time < 1, "late", level="warn")
