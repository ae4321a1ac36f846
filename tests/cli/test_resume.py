"""`--resume`, `--save-state` and `--start-time`. The vat holds 8 exp(-t/2) m3, and gains 2 m3 for each m3/h."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

pytestmark = pytest.mark.usefixtures("vat")


def last(file):
    return pd.read_csv(file).iloc[-1].tolist()


def test_a_daily_run_replaces_its_state_and_keeps_its_calendar(plantwire):
    Path("monday.csv").write_text("date,inflow\n2026-03-02 00:00,0\n2026-03-02 02:00,0\n")
    Path("later.csv").write_text("date,inflow\n2026-03-02 02:00,0\n2026-03-02 03:00,1\n2026-03-02 04:00,1\n")
    assert plantwire("run vat.py:Vat --input monday.csv --save-state vat.state").status == 0
    line = "run vat.py:Vat --stop 4 --input later.csv --hold --resume vat.state --save-state vat.state"
    status, _, err = plantwire(f"{line} --engine casadi --outputs volume --out r.csv")
    assert (status, "warning" in err) == (0, False)
    assert last("r.csv") == pytest.approx([4, 8 * np.exp(-2) + 2 * (1 - np.exp(-0.5))], rel=1e-5)
    status, _, err = plantwire("run vat.py:Vat --resume vat.state")
    assert (status, "the run starts at 4 h" in " ".join(err.split())) == (2, True)


def test_a_forecast_goes_on_from_a_fitted_state(plantwire):
    plantwire("run vat.py:Vat --stop 2 --save-state vat.state")
    Path("lab.csv").write_text("time,volume\n" + "".join(f"{t},{5 * np.exp(1 - t / 2)}\n" for t in (2.5, 3, 4)))
    line = "calibrate vat.py:Vat --data lab.csv --resume vat.state --wrt volume --save-params f.toml"
    assert plantwire(line).status == 0
    line = "run vat.py:Vat --resume vat.state --params f.toml --stop 6 --outputs volume --out r.csv"
    assert plantwire(line).status == 0
    assert last("r.csv") == pytest.approx([6, 5 * np.exp(-2)], rel=1e-4)


def test_a_run_starts_at_another_time(plantwire):
    assert plantwire("run vat.py:Vat --start-time '60 min' --stop 3 --outputs volume --out r.csv").status == 0
    assert last("r.csv") == pytest.approx([3, 8 * np.exp(-1)], rel=1e-5)


def test_an_ensemble_spreads_around_the_states_parameters(plantwire):
    plantwire("run vat.py:Vat --set leak=1 --save-state vat.state")
    line = "ensemble vat.py:Vat --resume vat.state --stop 3 --wrt leak --spread 0.01 --runs 4 --engine casadi"
    assert plantwire(f"{line} --outputs volume --out r.csv").status == 0
    assert pd.read_csv("r.csv").filter(like="volume").iloc[-1, 0] == pytest.approx(8 * np.exp(-3), rel=0.011)


def test_a_state_replaces_no_file_that_the_command_needs(plantwire):
    before = Path("vat.py").read_text()
    assert plantwire("run vat.py:Vat --save-state vat.py").status == 2
    assert plantwire("run vat.py:Vat --save-state r.csv --out r.csv").status == 2
    assert Path("vat.py").read_text() == before
