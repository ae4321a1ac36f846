"""Input tables and arguments, as a run meets them."""

import numpy as np
import pandas as pd
import pytest

from plantwire.blocks import Block, Input, InputError, PlantwireWarning, der, param, sqrt, var
from plantwire.engine import Simulator, read_table


class Dosing(Block):
    flow = Input("m3/h")
    salt = Input("kg/m3", default=1, ge=0)
    area = param("m2", default=1, gt=0)
    volume, root = var("m3", start=0), var(start=0)

    def equations(self):
        yield der(self.volume) == self.flow
        yield der(self.root) == sqrt(self.salt / "1 kg/m3")


class Works(Block):
    time_unit = "h"
    dosing = Dosing()


@pytest.fixture(scope="module")
def works(engine):
    return Simulator(Works(), engine=engine)


@pytest.mark.parametrize(("hold", "volumes"), [(False, [0, 1, 4, 5]), (True, [0, 0, 0, 1])])
def test_every_kind_of_table_gives_the_same_run(works, tmp_path, hold, volumes):
    file = tmp_path / "feed.csv"
    file.write_text("time [min],flow [L/h]\n0,0\n120,4000\n120,1000\n180,1000\n")
    pair = [0, 2, 2, 3], [0, 4, 1, 1]
    frame = pd.DataFrame(dict(zip(("time", "flow"), pair, strict=True)))
    for inputs in (file, read_table(file), frame, {"flow": pair}, {"dosing.flow": pair}):
        assert works.run(stop=3, step=1, inputs=inputs, hold=hold)["dosing.volume"] == pytest.approx(volumes)


def test_a_column_that_matches_no_input_is_reported_with_the_nearest_name(works):
    with pytest.warns(PlantwireWarning, match=r"'slat' matches nothing.*dosing.salt"):
        works.run(stop=1, inputs=pd.DataFrame({"time": [0, 1], "flow": [1, 1], "slat": [1, 1]}))
    with pytest.raises(InputError, match=r"'flwo'.*dosing.flow"):
        works.run(stop=1, inputs={"flwo": 1})


def test_an_input_without_a_column_is_reported_with_the_nearest_name(works):
    frame = pd.DataFrame({"time": [0, 1], "flwo": [1, 1], "salt": [1, 1]})
    with (
        pytest.warns(PlantwireWarning, match=r"'flwo'.*dosing.flow"),
        pytest.raises(InputError, match=r"nothing determines dosing.flow"),
    ):
        works.run(stop=1, inputs=frame)


def test_a_run_beyond_its_table_says_so_and_holds_the_end_values(works):
    with pytest.warns(PlantwireWarning, match="ends at 2 h and the run at 4 h"):
        result = works.run(stop=4, step=1, inputs={"flow": ([0, 2], [0, 2])})
    assert result["dosing.flow"].tolist() == [0, 1, 2, 2, 2]
    with pytest.warns(PlantwireWarning, match="starts at 2 h"):
        result = works.run(stop=4, step=1, inputs={"flow": ([2, 4], [1, 3])})
    assert result["dosing.volume"] == pytest.approx([0, 1, 2, 3.5, 6])


def test_a_table_that_starts_before_the_run_is_entered_on_its_way(works):
    result = works.run(stop=1, step=1, inputs={"flow": ([-2, -1, -1, 1], [9, 9, 0, 2])})
    assert result["dosing.flow"].tolist() == [1, 2]


@pytest.mark.parametrize("method", ["rodas5p", "dopri5"])
def test_concentrations_that_come_down_to_zero_never_undershoot(works, method):
    rng = np.random.default_rng(1)
    times = np.cumsum([0, *rng.choice([0.1, 0.3, 0.7], 12)])
    salt = rng.uniform(0, 50, 13) * (np.arange(13) % 2)
    result = works.run(times[-1], 0.1, inputs={"salt": (times, salt), "flow": 0}, method=method, rtol=1e-8)
    assert result["dosing.salt"].min() == 0
    # Instants count to 12 digits, which is this much on the steepest line.
    assert result["dosing.salt"] == pytest.approx(np.interp(result.time, times, salt), abs=5e-12 * times[-1] * 500)
    assert result["dosing.root"][-1] == pytest.approx(2 / 3 * np.diff(times) @ np.sqrt(salt[1:] + salt[:-1]), rel=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"inputs": {"salt": ([0, 1], [1, -1])}}, "salt must be at least 0"),
        ({"inputs": {"salt": ([0, 1], [1, np.nan])}}, "row 2"),
        ({"inputs": {"salt": "3 m"}}, "salt"),
        ({"inputs": {"salt": abs}}, "a constant or a pair"),
        ({"inputs": {"flow": 2}}, "set in params and driven by the inputs"),
        ({"params": {"dosing.area": -2}}, "area must be above 0 m2, but is -2 m2"),
        ({"params": {"dosing.aera": 2}}, "dosing.area"),
        ({"outputs": ["dosing.volum"]}, "dosing.volume"),
        ({"stop": None}, "how long to run"),
        ({"stop": -1}, "stop must be"),
        ({"stop": "3 kg"}, "stop"),
        ({"step": 0}, "step must be"),
        ({"step": float("nan")}, "step"),
        ({"times": [0, 1]}, "either times, or stop and step"),
        ({"stop": None, "times": [1, 0]}, "must not fall"),
        ({"rtol": 0}, "rtol must be"),
        ({"atol": "small"}, "atol must be"),
        ({"method": "rodas"}, "rodas5p"),
        ({"stop": 1000, "step": 1e-9}, r"1e\+12 rows.*longer step"),
    ],
)
def test_a_bad_argument_is_refused_by_name(works, options, message):
    with pytest.raises(InputError, match=message):
        works.run(**{"stop": 1, "params": {"dosing.flow": 1}} | options)


def test_a_billion_rows_are_refused_before_any_is_made(works, monkeypatch):
    monkeypatch.setattr("plantwire.engine.requests._memory", lambda: 16e9)
    with pytest.raises(InputError, match=r"1e\+09 rows .* 16 GB of memory is free"):
        works.run(stop=1000, step=1e-6, inputs={"flow": 1})
