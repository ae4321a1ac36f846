import pickle
import signal
import threading
import tracemalloc

import numpy as np
import pandas as pd
import pint
import pytest

from plantwire.blocks import Block, InputError, PlantwireWarning, delay, der, discrete, every, param, var, when, where
from plantwire.engine import Simulator, read_table


class Busy(Block):
    """All that a lane must keep apart: a solver's unknown, stiffness, clocks, queues, state events and a delay."""

    rate, period, lag, bounce = param(default=1), param(default=0.3), param(default=0.4), param(default=0.8)
    h, v, x, stiff, z = var(start=1), var(start=0), var(start=1), var(start=0), var(guess=1)
    held = discrete(start=0)

    def equations(self):
        yield [der(self.h) == self.v, der(self.v) == -9.81]
        yield when(self.h < 0).do(self.v.set(-self.bounce * self.v))
        yield every(self.period).do(self.held.set(self.h, after=self.lag))
        yield der(self.x) == self.held - delay(self.z, self.lag)
        yield self.z**3 + self.z == where(self.x > 0.8, 2 * self.x, self.x)
        yield der(self.stiff) == self.rate * (self.x - self.stiff)


def test_each_run_has_its_closed_form(pond):
    k, start = np.random.default_rng(1).uniform(0.1, 3, (2, 1003))
    found = pond.run_many(params={"k": k, "x": start, "growth": 0.1}, outputs=["x", "minus", "y"], stop=2, step=0.5)
    assert found["x"] == pytest.approx(start[:, None] * np.exp(-k[:, None] * found.time), abs=2e-6)
    assert (found["minus"] == -found["x"]).all() and found["y"][:, -1] == pytest.approx(1.25, rel=1e-5)
    assert found.ok.all() and not found.failures and found.runs == 1003 and (found.params["k"] == k).all()


@pytest.fixture(scope="module")
def busy():
    random = np.random.default_rng(2)
    params = {name: random.uniform(0.2, 0.5, 61) for name in ("period", "lag")}
    return Simulator(Busy()), params | {"rate": 10 ** random.uniform(0, 6, 61), "bounce": random.uniform(0.7, 0.9, 61)}


def test_runs_with_events_agree_with_single_runs(busy):
    simulator, params = busy
    found = simulator.run_many(2, 0.25, params=params, rtol=1e-8)
    for run in range(0, 61, 6):
        single = simulator.run(2, 0.25, params={path: values[run] for path, values in params.items()}, rtol=1e-8)
        for path in single:
            assert found[path][run] == pytest.approx(single[path], abs=1e-6), path


def test_results_are_bit_identical_for_any_workers_and_any_order(busy, pond):
    mixed = {"k": 10 ** np.random.default_rng(3).uniform(-1, 1.99, 61)}  # some runs turn stiff, and some do not
    for simulator, params, stop in [(*busy, 2), (pond, mixed, 20)]:
        first = simulator.run_many(stop, 0.25, params=params, workers=1)
        order = np.random.default_rng(4).permutation(61)
        for workers, runs in [(2, slice(None)), (7, slice(None)), (1, order), (1, [17])]:
            chosen = {path: values[runs] for path, values in params.items()}
            other = simulator.run_many(stop, 0.25, params=chosen, workers=workers)
            assert all(np.array_equal(first[path][runs], other[path]) for path in first)


@pytest.mark.parametrize("engine", ["native", "casadi"])
def test_a_failed_run_has_its_reason_and_spoils_no_other(pond, engine):
    simulator = pond if engine == "native" else Simulator(pond.model, engine=engine)
    params = {"growth": [0.1, 0.8, 0.2, 0.1, 0.1, 0.1], "k": [1, 1, 1, -2, 150, np.nan]}
    with pytest.warns(PlantwireWarning, match="4 of 6 runs failed.*Run 1: Pond failed at t = 1.2"):
        found = simulator.run_many(2, 0.5, params=params, outputs="y")
    assert found.ok.tolist() == [True, False, True, False, False, False]
    assert "k must be at least 0 1/h, but is -2" in found.failures[3]
    assert "k must be above 0 1/h, but is -50" in found.failures[4] and "NaN" in found.failures[5]
    assert found["y"][1] == pytest.approx([1, 1 / 0.6, 5, np.nan, np.nan], rel=1e-4, nan_ok=True)
    assert np.isnan(found["y"][3:]).all() and found["y"][[0, 2], -1] == pytest.approx([1.25, 1 / 0.6], rel=1e-5)
    assert found.quantiles("y", [0.5])[0, -1] == pytest.approx((1.25 + 1 / 0.6) / 2, rel=1e-5)
    assert found.to_frame().loc[(3, 2.0), "failure"] == found.failures[3]


def test_values_may_have_units_and_come_in_a_frame(pond):
    expected = pytest.approx(np.exp([-1, -2]), rel=1e-5)
    for k in (["24 1/d", 2], pint.Quantity(np.array([24, 48]), "1/day"), range(1, 3), pd.Series([1, 2], [7, 3])):
        assert pond.run_many("60 min", params={"k": k}, outputs="x")["x"][:, -1] == expected
    assert pond.run_many(1, params=pd.DataFrame({"k": [1, 2]}))["x"][:, -1] == expected


def test_all_runs_share_an_input_table(pond):
    inputs = {"u": ([0, 1, 1, 2], [0, 2, 5, 5])}
    found = pond.run_many(2, 1, params={"k": 0, "x": [0, 10]}, inputs=inputs, outputs="x")
    assert found["x"] == pytest.approx(np.array([[0, 1, 6], [10, 11, 16]]))
    with pytest.raises(InputError, match="u is set in params and driven"):
        pond.run_many(2, params={"u": [1, 2]}, inputs=inputs)


def test_a_derived_parameter_can_be_varied(pond):
    assert pond.run_many(1, 1, params={"slack.k": [3, 4]}, outputs="slack.k")["slack.k"][:, 0].tolist() == [3, 4]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"params": {"k": [1, 2], "x": [1, 2, 3]}}, "paired.*k has 2 and x has 3"),
        ({"params": {"k": 1}}, "no list of values"),
        ({"params": {"k": []}}, "one value for each run"),
        ({"params": {"k": np.ones((2, 2))}}, "flat list"),
        ({"params": {"k": [[1, 2], [3]]}}, "not a number"),
        ({"params": {"growt": [1]}}, "Did you mean 'growth'"),
        ({"params": {"slack": [1]}}, "such as slack.k"),
        ({"params": {"k": [-1, -2]}}, "k must be at least 0"),
        ({"params": {"k": ["1 m"]}}, "Pond: k: "),
        ({"params": [1, 2]}, "params is a dict"),
        ({"params": {"k": [1]}, "workers": 0}, "workers must be a whole number"),
        ({"params": {"k": [1]}, "outputs": []}, "outputs is empty"),
        ({"params": {"k": np.ones(10**6)}, "step": 1e-6}, "GB of memory is free. Name fewer outputs"),
    ],
)
def test_bad_input_is_refused_before_any_run(pond, options, message):
    with pytest.raises(InputError, match=message):
        pond.run_many(1, **options)


def test_memory_is_that_of_the_outputs(pond):
    k = np.linspace(0, 1, 20_000)
    tracemalloc.start()
    found = pond.run_many(1, 0.01, params={"k": k}, outputs=["minus"])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.1 * found["minus"].nbytes


def test_ctrl_c_stops_runs_that_would_take_days(pond):
    def press(share):
        signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        pond.run_many(1e6, 1e6, params={"k": np.ones(100)}, max_step=1e-6, workers=3, progress=press)
    assert not [each for each in threading.enumerate() if each.name.startswith("plantwire")]


def test_progress_rises_to_one(pond):
    shares = []
    pond.run_many(1, 1, params={"k": np.ones(2000)}, progress=shares.append)
    assert shares == sorted(shares) and shares[-1] == 1


def test_the_result_is_saved_plotted_and_pickled(pond, tmp_path):
    found = pond.run_many(1, 0.5, params={"x": [1, 2, 3], "k": [0, 0, 0]}, outputs=["x", "y"])
    found.save(tmp_path / "runs.parquet", "x")
    table = read_table(tmp_path / "runs.parquet", select={"run": 2})
    assert table["x"].tolist() == table["start(x)"].tolist() == [3, 3, 3] and "k" not in table.provenance["params"]
    median = found.plot("x", file=tmp_path / "bands.png").axes[0].lines[0]
    assert median.get_ydata().tolist() == [2, 2, 2] and (tmp_path / "bands.png").exists()
    assert (pickle.loads(pickle.dumps(found))["x"] == found["x"]).all()
    with pytest.raises(KeyError, match="'minus' was not among the outputs"):
        found["minus"]


def test_an_input_cannot_be_both_varied_and_driven_even_if_the_first_run_has_its_default(pond):
    with pytest.raises(InputError, match="u is set in params and driven by the inputs"):
        pond.run_many(1, 1, params={"u": [0, 1]}, inputs={"u": 2})


def test_a_masked_value_is_no_value(pond):
    with pytest.warns(PlantwireWarning, match="1 of 2 runs failed"):
        assert pond.run_many(1, 1, params={"k": np.ma.array([1, 2], mask=[False, True])}).ok.tolist() == [True, False]
