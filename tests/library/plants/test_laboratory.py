import numpy as np
import pytest

from plantwire.engine import Simulator
from plantwire.library import AM2Plant, LaboratoryRig


@pytest.fixture(scope="module")
def rig():
    return Simulator(LaboratoryRig())


@pytest.fixture(scope="module")
def stepped(rig):
    return rig.run(stop=150, step="30 min", inputs={"strength": ([0, 10, 150], [0.6, 1, 1])}, hold=True, rtol=1e-8)


def test_with_or_without_recycle_it_settles_where_am2_does_on_the_prepared_feed(rig, stepped):
    feed = {f"{name}_in": stepped[f"station.tank.{name}"][-1] for name in ("S1", "S2", "Z", "C")}
    plain = Simulator(AM2Plant(), engine="casadi").run(times=[300], params=feed)
    direct = rig.run(times=[300], params={"strength": 1, "recycle_rate": 0})
    for path in ("reactor.X1", "reactor.X2", "reactor.S1", "reactor.S2", "reactor.pH"):
        assert [stepped[path][-1], direct[path][-1]] == pytest.approx([plain[path][-1]] * 2, rel=1e-5)
    assert stepped["methane_meter.y"][-1] == pytest.approx(plain["reactor.q_M"][-1] * 2.8 * 0.022414, rel=1e-5)


def test_the_loops_keep_feed_ph_and_temperature_in_the_published_ranges(stepped):
    assert 6.5 < stepped["station.liquid.pH"].min() and stepped["station.liquid.pH"].max() < 7
    assert np.abs(stepped["reactor.T"] - 308.15).max() < 1
    assert stepped["heater.power"][-1] == pytest.approx(15 * (0.5 + 0.4 * 2.8 * 4186 / 86400), rel=1e-5)


def test_the_caustic_neutralises_the_acids_of_the_feed(stepped):
    protons = 10**-6.75
    needed = 60 * 1.5e-5 / (1.5e-5 + protons) + 10 * 6.5e-7 / (6.5e-7 + protons) - 3
    assert stepped["station.pH_controller.y"][-1] == pytest.approx(needed / (5000 + needed), rel=1e-4)


def test_removal_and_residence_time_follow_from_the_feed(stepped):
    inlet = 34 * (1 - stepped["station.pH_controller.y"][-1])
    assert stepped["removal"][-1] == pytest.approx(100 * (1 - stepped["COD"][-1] / inlet))
    assert stepped["residence_time"][-1] == pytest.approx(2.5)


@pytest.mark.parametrize(
    ("name", "path", "hours"), [("COD", "COD", 5), ("VFA", "reactor.S2", 2), ("alkalinity", "reactor.Z", 1)]
)
def test_the_laboratory_reports_each_days_sample_hours_later(stepped, name, path, hours):
    reported, day = stepped[f"{name}_sampler.y"], 11 * 48
    assert reported[day + 2 * hours - 1] == pytest.approx(stepped[path][day - 48])
    assert reported[day + 2 * hours] == pytest.approx(stepped[path][day])


def test_an_overload_sours_the_reactor_without_stopping_the_run(rig):
    result = rig.run(stop=30, step=1, params={"D": 5, "strength": 1})
    assert result["residence_time"][-1] == pytest.approx(2.8 / 6)
    assert result["methane"][-1] < 0.01 * result["methane"][0] and result["removal"][-1] < 5
