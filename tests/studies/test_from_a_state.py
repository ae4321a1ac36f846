"""Ensembles, sensitivities and calibrations that go on from a state. Expected values are closed forms."""

import numpy as np
import pandas as pd
import pytest

from plantwire.blocks import InputError
from plantwire.studies import around, calibrate, sensitivities
from tests.engine.plants_that_go_on import Sampled, simulator

pytestmark = pytest.mark.filterwarnings("error::plantwire.blocks.PlantwireWarning", "ignore:.*finite differences")
X4 = 2 * np.exp(-1)  # x at t = 4, with k = 0.25


def near(values):
    return pytest.approx(values, rel=1e-4, abs=1e-6)


@pytest.fixture(scope="module")
def plant():
    return simulator(Sampled, "native")


@pytest.fixture(scope="module")
def today(plant):
    return plant.run(stop=4, step=1, params={"k": 0.25, "lab.noise": 0})


def test_a_forecast_is_an_ensemble_from_todays_state(today, engine):
    k, x = np.array([[0.1], [0.5], [1]]), np.array([[1], [2], [3]])
    runs = simulator(Sampled, engine).run_many(8, 1, params={"k": k[:, 0], "x": x[:, 0]}, resume=today)
    assert runs["x"] == near(x * np.exp(-k * (runs.time - 4)))
    assert runs["lab.y"][:, :4] == near(np.tile(2 * np.exp(-0.25 * np.arange(1, 5)), (3, 1)))
    assert runs["lab.y"][:, 4] == near((x * np.exp(-k))[:, 0])


def test_each_run_of_a_forecast_may_have_its_own_noise(plant, today):
    runs = plant.run_many(times=[8], params={"lab.seed": [4, 5, 6], "lab.noise": 1}, resume=today)
    first_errors = [plant.run(times=[3], params={"lab.seed": seed, "lab.noise": 1, "x": 0}) for seed in (4, 5, 6)]
    assert runs["lab.y"][:, 0] - X4 * np.exp(-0.25) == near([each["lab.y"][0] for each in first_errors])


def test_a_checkpoint_tells_studies_apart_by_their_start(plant, today, tmp_path):
    def study(**start):
        return plant.run_many(times=[6], params={"k": [0, 1]}, outputs=["x"], checkpoint=tmp_path / "runs", **start)

    assert study(resume=today)["x"][:, 0] == near([X4, X4 * np.exp(-2)])
    today.state.save(tmp_path / "today.state")
    assert study(resume=tmp_path / "today.state")["x"][0, 0] == near(X4)
    with plant.session(resume=today) as live:
        live.set({"y": 3})
        with pytest.raises(InputError, match="state to resume from"):
            study(resume=live.state)
    with pytest.raises(InputError, match="start time"):
        study(start_time=3)


def test_sensitivities_take_the_state_as_given(today, engine):
    options = {"times": [4, 5.25, 7.75], "resume": today, "params": {"opens": 1}, "progress": False}
    found = sensitivities(simulator(Sampled, engine), ["x", "y", "lab.y"], ["k", "x", "y", "opens", "first"], **options)
    since = found.time - 4
    assert found["x", "k"] == near(-since * X4 * np.exp(-0.25 * since))
    assert found["x", "x"] == near(np.exp(-0.25 * since))
    assert found["lab.y", "k"] == near([0, 0, -X4 * np.exp(-0.25)])
    assert [found["y", path][-1] for path in ("y", "opens", "first")] == near([1, 0, 0])


def test_sensitivities_and_ranges_may_start_later(plant, today):
    found = sensitivities(plant, "x", "k", times=[12], start_time=10)
    assert found["x", "k"] == near([-4 * np.exp(-1)])
    assert around(plant, ["k"], resume=today)["k"] == near((0.2, 0.3))


def test_a_calibration_goes_on_from_a_state_in_its_calendar(plant):
    def dated(first, **columns):
        return pd.DataFrame(columns, index=pd.Timestamp("2026-05-01") + pd.to_timedelta(first + np.arange(5), "s"))

    today = plant.run(stop=4, inputs=dated(0, feed=np.zeros(5)))
    today = plant.run(stop=4, resume=today, inputs={"feed": 0})
    data = dated(5, x=3 * np.exp(-0.2 * np.arange(1, 6)))
    fit = calibrate(plant, data, ["k", "x"], resume=today, noise={"x": 0.01}, progress=False)
    assert [fit.params["k"], fit.params["x"]] == near([0.2, 3])
    with pytest.raises(InputError, match="x is measured at t = 1, before the run starts at 4"):
        calibrate(plant, dated(1, x=np.ones(5)), ["k"], resume=today)
