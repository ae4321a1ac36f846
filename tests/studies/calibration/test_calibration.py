import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from plantwire.blocks import Block, Input, InputError, PlantwireWarning, der, param, sin, time, var
from plantwire.engine import SimulationError, Simulator
from plantwire.studies import Measurements, calibrate

pytestmark = pytest.mark.filterwarnings("error")


class Chain(Block):
    """a turns into b, which decays. The other variables each hold one difficulty."""

    time_unit = "h"
    k1, k2 = param("1/h", default=0.5, gt=0), param("1/h", default=0.5, gt=0)
    gain, twin, pace, growth = (param("1", default=each) for each in (1, 1, 1, 0))
    u = Input("g/(L h)", default=0)
    a, b, runaway = var("g/L", start=1), var("g/L", start=0), var("1", start=1)
    reading, wave = var("g/L"), var("1")
    hour = param("h", default=1)

    def equations(self):
        yield der(self.a) == self.u - self.k1 * self.a
        yield der(self.b) == self.k1 * self.a - self.k2 * self.b
        yield self.hour * der(self.runaway) == self.growth * self.runaway**2
        yield self.reading == self.gain * self.twin * self.a
        yield self.wave == sin(self.pace * time / self.hour)


def a_at(t, k1=0.8, start=2.0):
    return start * np.exp(-k1 * t)


def b_at(t, k1=0.8, k2=0.25, start=2.0):
    return start * k1 / (k2 - k1) * (np.exp(-k1 * t) - np.exp(-k2 * t))


TRUTH = {"k1": 0.8, "k2": 0.25, "a": 2.0}
T = np.linspace(0.25, 6, 24)


def noisy(seed):
    """Irregular times, gaps, and two variables of very different noise."""
    random = np.random.default_rng(seed)
    t = np.sort(random.uniform(0, 8, 20))
    frame = pd.DataFrame(
        {"time": t, "a": a_at(t) + random.normal(0, 0.01, 20), "b": b_at(t) + random.normal(0, 0.08, 20)}
    )
    frame.loc[random.choice(20, 4, replace=False), "b"] = np.nan
    return frame


@pytest.fixture(scope="module")
def chain():
    return Simulator(Chain())


def test_exact_data_give_the_exact_parameters(chain):
    fit = calibrate(chain, {"a": (T, a_at(T)), "b": (T[::-3], b_at(T[::-3]))}, list(TRUTH), log=["k1"], rtol=1e-8)
    assert fit.converged and fit.params == pytest.approx(TRUTH, rel=1e-6)
    assert chain.run(times=T, params=fit.params)["b"] == pytest.approx(b_at(T), abs=1e-5)


@pytest.mark.filterwarnings("ignore::plantwire.blocks.PlantwireWarning")
@pytest.mark.parametrize("options", [{"log": True}, {"noise": {"a": "10 mg/L", "b": 0.08}}], ids=["estimated", "known"])
def test_intervals_cover_the_truth_at_about_the_stated_rate(chain, options):
    fits = [calibrate(chain, noisy(seed), list(TRUTH), confidence=0.9, **options) for seed in range(150)]
    for path, true in TRUTH.items():
        covered = sum(fit.intervals[path][0] <= true <= fit.intervals[path][1] for fit in fits)
        assert stats.binomtest(covered, 150, 0.9).pvalue > 0.01, (path, covered)


@pytest.mark.parametrize("how", ["noise", "weights", "neither"])
def test_estimates_and_covariance_agree_with_curve_fit(chain, how):
    deviations = np.full(24, 0.03) if how == "neither" else 0.05 * b_at(T)
    measured = b_at(T) + np.random.default_rng(0).normal(0, deviations)
    options = {"noise": {"noise": {"b": deviations}}, "weights": {"weights": {"b": 7 / deviations}}, "neither": {}}[how]
    fit = calibrate(chain, {"b": (T, measured)}, guess={"k1": 1, "k2": 0.1}, params={"a": 2}, rtol=1e-9, **options)
    values, covariance = optimize.curve_fit(b_at, T, measured, [1, 0.1], deviations, absolute_sigma=how == "noise")
    assert list(fit.estimates.values()) == pytest.approx(values, rel=1e-5)
    assert fit.identifiability.covariance.to_numpy() == pytest.approx(covariance, rel=1e-3)
    quantile = stats.norm.ppf(0.975) if how == "noise" else stats.t.ppf(0.975, 22)
    assert fit.intervals["k1"][1] == pytest.approx(values[0] + quantile * covariance[0, 0] ** 0.5, rel=1e-4)
    assert fit.rmse["b"] == pytest.approx(np.sqrt(np.mean((measured - b_at(T, *values)) ** 2)), rel=1e-4)


def test_experiments_share_parameters_and_have_their_own_starts_and_inputs(chain, tmp_path):
    fed = 3 / 0.8 + a_at(T, start=5 - 3 / 0.8)
    experiments = [
        Measurements({"a": (T, a_at(T)), "b": (T, b_at(T))}, name="batch", wrt=["a"]),
        Measurements({"a": (T, fed)}, name="fed", wrt="a", inputs={"u": 3}),
        Measurements({"b": (T, b_at(T, start=4))}, params={"a": 4}),
    ]
    fit = calibrate(chain, experiments, ["k1", "k2"], bounds={"a": (0, 10)}, rtol=1e-8)
    assert fit.estimates == pytest.approx({"k1": 0.8, "k2": 0.25, "batch: a": 2, "fed: a": 5}, rel=1e-6)
    assert list(fit.params) == ["k1", "k2"] and fit.params_of("fed")["a"] == pytest.approx(5)
    assert len(fit.plot(file=tmp_path / "fit.png").axes) == 4 and len(fit.residuals) == 96
    fit.save(tmp_path / "fit.csv")
    assert pd.read_csv(tmp_path / "fit.csv")["estimate"].tolist() == pytest.approx([0.8, 0.25, 2, 5])


def test_a_file_may_have_units_gaps_and_the_inputs_too(chain, tmp_path):
    fed = 1000 * (3 / 0.8 + a_at(T, start=1 - 3 / 0.8))
    rows = [
        f"{60 * t},{'n/a' if k == 5 else a},{'' if k % 2 == 0 else 3}"
        for k, (t, a) in enumerate(zip(T, fed, strict=True))
    ]
    (tmp_path / "lab.csv").write_text("\n".join(["time [min],a [mg/L],u", "0,,3", *rows]))
    assert calibrate(chain, tmp_path / "lab.csv", "k1").params["k1"] == pytest.approx(0.8, rel=1e-5)


def test_dated_measurements_count_from_the_first_date_of_the_inputs(chain):
    first = pd.Timestamp("2024-03-01")
    inputs = pd.DataFrame({"u": [0, 0]}, index=first + pd.to_timedelta([0, 7], "h"))
    data = pd.DataFrame({"a": a_at(T)}, index=first + pd.to_timedelta(T, "h"))
    assert calibrate(chain, data, ["k1", "a"], inputs=inputs).params == pytest.approx({"k1": 0.8, "a": 2}, rel=1e-5)


def test_parameters_that_the_data_cannot_determine_are_named(chain):
    data = {"reading": (T, 3 * a_at(T, start=1) + np.random.default_rng(0).normal(0, 0.01, 24))}
    with pytest.warns(PlantwireWarning, match="cannot determine gain: twin can make up.*nor k2: it has too little"):
        fit = calibrate(chain, data, ["k1", "gain", "twin", "k2"])
    assert fit.undetermined == ("gain", "twin", "k2") and fit.intervals["k2"] == (0, np.inf)
    assert fit.params["k1"] == pytest.approx(0.8, abs=3 * fit.errors["k1"]) and fit.errors["k1"] < 0.01


def test_a_bound_holds_and_a_misfit_is_reported(chain):
    with pytest.warns(PlantwireWarning) as caught:
        fit = calibrate(chain, {"a": (T, a_at(T, start=1))}, bounds={"k1": (None, "14.4 1/d")}, noise={"a": 0.001})
    assert fit.params["k1"] == pytest.approx(0.6) and fit.to_frame().loc["k1", "remark"] == "at a bound"
    for words, doubt in zip(["at a bound of k1", "times the stated noise", "are correlated"], caught, strict=True):
        assert words in str(doubt.message)


def test_further_starts_leave_a_local_optimum_whatever_the_workers(chain):
    data = {"wave": (T, np.sin(5 * T) + np.random.default_rng(0).normal(0, 0.05, 24))}
    with pytest.warns(PlantwireWarning):
        assert abs(calibrate(chain, data, bounds={"pace": (0.1, 8)}, noise={"wave": 0.05}).params["pace"] - 5) > 1
    one, three = (calibrate(chain, data, bounds={"pace": (0.1, 8)}, starts=16, workers=each) for each in (1, 3))
    assert one.params["pace"] == pytest.approx(5, abs=0.02) and one.starts.equals(three.starts)


def test_a_second_optimum_that_fits_as_well_is_reported(chain):
    data = {"b": (T, b_at(T) + np.random.default_rng(0).normal(0, 0.01, 24))}
    with pytest.warns(PlantwireWarning, match="another optimum fits about as well"):
        calibrate(chain, data, list(TRUTH), starts=8)  # k1 and k2 can change places, with a to match


def test_the_search_steps_back_from_failed_runs_and_skips_failed_starts(chain):
    data = {"runaway": (T, 1 / (1 - 0.16 * T))}
    fit = calibrate(chain, data, bounds={"growth": (0, 1)}, starts=3)
    assert fit.params["growth"] == pytest.approx(0.16, rel=1e-5) and "infinity" in fit.starts["failure"].iloc[-1]
    with pytest.raises(SimulationError, match="escapes to infinity"):
        calibrate(chain, data, guess={"growth": 0.5})


def test_too_few_measurements_give_no_intervals(chain):
    with pytest.warns(PlantwireWarning, match="no more measurements than unknowns"):
        fit = calibrate(chain, {"a": ([1, 2], a_at(np.array([1, 2])))}, ["k1", "a"])
    assert fit.params == pytest.approx({"k1": 0.8, "a": 2}, rel=1e-5) and fit.errors["a"] == np.inf


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"wrt": None}, "nothing to fit"),
        ({"wrt": "k3"}, "no parameter 'k3'"),
        ({"guess": {"k2": 1}}, "guess names 'k2', which is not fitted"),
        ({"guess": {"k1": 5}, "bounds": {"k1": (1, 2)}}, "not within its bounds"),
        ({"bounds": {"k1": (-1, 2)}}, "k1 must be above 0"),
        ({"wrt": "b", "log": True}, "guess must be above 0"),
        ({"noise": {"b": 1}}, "noise names 'b', which is not measured"),
        ({"noise": {"a": 0}}, "must be finite and above 0"),
        ({"noise": {"a": [1, 2]}}, "one for each of its 24 rows"),
        ({"noise": {"a": 1}, "weights": {"a": 1}}, "either noise"),
        ({"of": "b"}, "no measured value"),
        ({"data": {"c": (T, T)}}, "no column matches"),
        ({"data": {"a": (T, T[1:])}}, "two lists of one length"),
        ({"data": pd.DataFrame({"time": [-1, 1], "a": [1, 1]})}, "before the run starts"),
        ({"data": pd.DataFrame({"time": [0, 1], "a [m]": [1, 1]})}, "is in m, but a is in g/L"),
        ({"data": Measurements({"a": (T, T)}, params={"k1": 1})}, "fitted for all experiments"),
        ({"wrt": "u", "inputs": {"u": 1}}, "driven by the inputs"),
        ({"confidence": 95}, "between 0 and 1"),
    ],
)
def test_bad_input_is_refused(chain, options, message):
    with pytest.raises(InputError, match=message):
        calibrate(chain, **{"data": {"a": (T, a_at(T))}, "wrt": "k1"} | options)


def test_an_interval_that_rests_on_few_points_is_as_wide_as_those_alone_make_it(chain):
    errors, t = np.array([0.02, -0.03, 0.015]), T[:3]
    data = {"a": (T, a_at(T) + 0.01 * np.sin(11 * T)), "runaway": (t, 1 + errors)}
    fit = calibrate(chain, data, ["k1", "a", "runaway"])
    expected = stats.ttest_1samp(1 + errors, 1).confidence_interval(0.95)
    assert fit.intervals["runaway"] == pytest.approx(tuple(expected), rel=1e-5)


def test_a_weight_stays_with_its_row_in_a_table_that_starts_with_the_latest(chain):
    outlier = np.arange(len(T)) == 2
    frame = pd.DataFrame({"time": T[::-1], "a": a_at(T[::-1]) + outlier})
    fit = calibrate(chain, frame, ["k1", "a"], weights={"a": ~outlier})
    assert fit.params == pytest.approx({"k1": 0.8, "a": 2}, rel=1e-5)


@pytest.mark.parametrize("kind", ["series", "nullable", "masked"])
def test_the_gaps_of_pandas_and_numpy_are_skipped(chain, kind):
    masked = np.ma.array(a_at(T) + (T == 1), mask=T == 1)
    series = pd.Series(masked.filled(np.nan), index=T)
    data = {"series": series, "nullable": series.astype("Float64"), "masked": (T, masked)}[kind]
    fit = calibrate(chain, {"a": data}, ["k1", "a"])
    assert len(fit.residuals) == len(T) - 1 and fit.params == pytest.approx({"k1": 0.8, "a": 2}, rel=1e-5)


@pytest.mark.parametrize("name", ["noise", "weights", "guess", "bounds", "params"])
@pytest.mark.parametrize("given", [0.1, T])
def test_an_option_that_needs_paths_says_so(chain, name, given):
    with pytest.raises(InputError, match=f"{name} is a dict by dotted path"):
        calibrate(chain, {"a": (T, a_at(T))}, "k1", **{name: given})
