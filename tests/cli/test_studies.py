from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from plantwire.engine import read_params
from plantwire.studies.calibration.results import Calibration

PLANT = """
from plantwire.blocks import Block, Input, der, param, var

class Decay(Block):
    time_unit = "h"
    k = param("1/h", default=0.5, ge=0)
    growth = param("1/h", default=0)
    u = Input("1/h", default=0)
    x, y = var("1", start=1), var("1", start=1)

    def equations(self):
        yield der(self.x) == self.u - self.k * self.x
        yield der(self.y) == self.growth * self.y**2
"""


@pytest.fixture
def study(plantwire):
    """Runs a command on the plant Decay."""
    Path("decay.py").write_text(PLANT)
    return lambda command, flags: plantwire(f"{command} decay.py:Decay {flags}")


def test_local_sensitivities_are_ranked_and_saved(study):
    done = study(
        "sensitivity", "--of x --wrt k,x --wrt growth --stop 2 --step 1 --noise x=0.01 --out s.csv --plot s.svg"
    )
    assert done.status == 0 and Path("s.svg").exists()
    assert pd.read_csv("s.csv")["d(x)/d(k)"].tolist() == pytest.approx([0, -np.exp(-0.5), -2 * np.exp(-1)], abs=1e-6)
    assert [line.split()[0] for line in done.out.splitlines()[3:6]] == ["x", "k", "growth"]
    assert "growth cannot be determined" in done.err


def test_global_indices_are_saved(study):
    pytest.importorskip("SALib")
    flags = "--of x --wrt x --spread 0.5 --bounds u=0:1 --set k=0 --set u=9 --stop 2 --out g.csv --global"
    assert study("sensitivity", f"{flags} sobol").status == 0
    assert pd.read_csv("g.csv")["S1"].tolist() == pytest.approx([0.2, 0.8], abs=0.01)
    assert study("sensitivity", f"{flags} morris --measure none --step 1 --samples 4").status == 0
    assert pd.read_csv("g.csv")["mu"].tolist() == pytest.approx([1, 0, 1, 1, 1, 2])


def test_an_ensemble_covers_its_bounds(study):
    done = study("ensemble", "--bounds 'k=12 1/d:2' --runs 6 --stop 1 --step 1 --out e.csv --checkpoint kept")
    last = pd.read_csv("e.csv").query("time == 1")
    assert done.status == 0 and "6 of 6 runs reached 1 h" in done.out and Path("kept/study.json").exists()
    assert sorted(np.floor(4 * last["k"])) == [2, 3, 4, 5, 6, 7]
    assert last["x"].tolist() == pytest.approx(np.exp(-last["k"]).tolist(), rel=1e-5)


def test_a_grid_with_failed_runs_is_saved_and_ends_with_1(study):
    done = study("ensemble", "--grid growth=0,2 --grid x=1,3 --stop 1 --step 1 --out e.csv")
    last = pd.read_csv("e.csv").query("time == 1")
    assert done.status == 1 and "2 of 4 runs failed" in done.err and last["start(x)"].tolist() == [1, 3, 1, 3]
    assert last["failure"].str.contains("escapes", na=False).tolist() == [False, False, True, True]


def test_calibration_saves_estimates_that_a_run_reads(study):
    t = np.arange(6.0)
    pd.DataFrame({"time": t, "conc": 2 * np.exp(-0.8 * t)}).to_csv("first.csv", index=False)
    pd.DataFrame({"time": t, "conc": 5 + 2 * np.exp(-0.8 * t), "u": 4}).to_csv("second.csv", index=False)
    flags = "--data first.csv --data second.csv --columns conc=x --bounds k=0.1: --own x --log k --starts 2"
    done = study("calibrate", f"{flags} --out fit.csv --save-params fit.toml")
    estimates = pd.read_csv("fit.csv", index_col="parameter")["estimate"].to_dict()
    assert done.status == 0 and estimates == pytest.approx({"k": 0.8, "first: x": 2, "second: x": 7}, rel=1e-5)
    assert read_params("fit.toml") == {"k": f"{estimates['k']!r} 1/h"}


def test_a_fit_that_does_not_converge_replaces_no_file(study, monkeypatch):
    monkeypatch.setattr(Calibration, "converged", property(lambda _: False, lambda *_: None), raising=False)
    Path("data.csv").write_text("time,x\n1,0.5\n2,0.25\n3,0.125\n")
    Path("fit.toml").write_text("k = 0.7\n")
    assert study("calibrate", "--data data.csv --wrt k --save-params fit.toml").status == 1
    assert read_params("fit.toml") == {"k": 0.7}
    assert read_params("fit.partial.toml")["k"].startswith("0.693")


@pytest.mark.parametrize(
    ("command", "flags", "message"),
    [
        ("sensitivity", "--of x --wrt kk --stop 1", "Did you mean 'k'"),
        ("sensitivity", "--of x --samples 8", "--samples is for a global study"),
        ("sensitivity", "--of x --global fast", "sobol or morris"),
        ("sensitivity", "--of x --form log", "form is one of"),
        ("sensitivity", "--of x --global sobol", "nothing is varied"),
        ("ensemble", "--bounds k=1,2", "takes LOW:HIGH"),
        ("ensemble", "--wrt growth", "growth is 0"),
        ("ensemble", "--grid k=1,2 --runs 9", "--runs is for a sample"),
        ("ensemble", "--wrt k --stop 1 --runs 9000 --out e.xlsx", "a sheet holds"),
        ("ensemble", "--wrt k --stop 1 --out no/e.csv", "there is no folder"),
        ("ensemble", "--wrt k --workers 2 --scheduler any", "does not go with --scheduler"),
        ("calibrate", "--data none.csv --wrt k", "none.csv"),
        ("calibrate", "--data a.csv --wrt k --out a.csv", "this command reads it"),
    ],
)
def test_bad_input_ends_with_2(study, command, flags, message):
    done = study(command, flags)
    assert done.status == 2 and message in done.err
