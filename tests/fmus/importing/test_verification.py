import math

import numpy as np
import pandas as pd
import pytest

from plantwire.blocks import Block, Input, InputError, Output, PlantwireWarning, der, param
from plantwire.cli import main
from plantwire.engine import read_table, simulate
from plantwire.fmus import export_fmu, verify
from plantwire.library import plant

CASADI = {"engine": "casadi"}


class Basin(Block):
    """The meter between its events, with other names and units."""

    time_unit = "min"
    inflow = Input("m3/min", default=0.06)
    content = Output("m3", start=0)
    share = param(default=1)

    def equations(self):
        yield der(self.content) == self.share * self.inflow


NAMES = {"flow": "inflow", "volume": "content"}


@pytest.fixture(scope="module")
def off(folder):
    """AM1 with the growth rate of its acidogens 1 % too high."""
    value = simulate(plant("am1"), 0, **CASADI)["reactor.mu1_max"][0]
    return export_fmu(plant("am1"), folder / "off.fmu", params={"reactor.mu1_max": 1.01 * value}), 1.01 * value


def test_one_parameter_one_percent_off_fails_and_is_named(off):
    found = verify(off[0], plant("am1"), stop=20, **CASADI)
    assert not found.ok
    assert found.kinds == ("model-exchange", "co-simulation")
    table = found.to_frame()
    assert table.loc["reactor.mu1_max", "relative"] == pytest.approx(0.01)
    assert table.loc["reactor.S1", "relative"] > 1e-3
    printed = [line.split()[0] for line in str(found).splitlines()]
    assert {"reactor.S1", "reactor.mu1_max"} <= set(printed)
    assert "effluent.S1" in set(table.index) - set(printed)
    assert not verify(off[0], plant("am1"), stop=20, outputs=["reactor.S1"], **CASADI).ok


def test_the_same_fmu_passes_once_both_get_the_same_parameters_and_inputs(off):
    inputs = {"D": ([0, 1, 1, 3], [0.2, 0.3, 0.1, 0.2]), "S1_in": "12 kg/m3"}
    params = {"reactor.mu1_max": 1.1 * off[1], "reactor.S1": 2}
    found = verify(off[0], plant("am1"), stop=3, step=0.5, params=params, inputs=inputs, tolerance=1e-6, **CASADI)
    assert found.ok, found
    assert "No deviation at all: " in str(found)
    assert not found.findings


def test_names_and_units_are_mapped_for_variables_parameters_and_inputs(meter):
    options = {"stop": 1, "step": 0.25, "names": NAMES, "params": {"content": "5 l"}, **CASADI}
    inputs = {"inflow": ([0, 0.5, 1], [0.03, 0.09, 0.09])}
    found = verify(meter, Basin(), inputs=inputs, hold=True, **options)
    assert found.ok, found
    assert found.unmatched == ("batches", "half_full")


def test_the_worst_deviation_has_its_size_its_unit_and_its_time(meter):
    worst = verify(meter, Basin(share=1.25), stop=1, names=NAMES, **CASADI).deviations[0]
    assert (worst.variable, worst.unit, worst.time) == ("volume", "m3", 1)
    assert (worst.absolute, worst.relative) == pytest.approx((0.015, 0.2))


def test_a_table_may_have_units_gaps_and_rows_before_an_event(meter, tmp_path):
    (tmp_path / "r.csv").write_text("time [min],V [m3],batches\n0,0,0\n0.5,n/a,0\n1,0.07,7\n1,0.06,0\n2,0.02,1\n")
    assert verify(meter, tmp_path / "r.csv", names={"volume": "V"}, **CASADI).ok
    found = verify(meter, tmp_path / "r.csv", names={"volume": "V"}, params={"dose": 110}, **CASADI)
    assert [(each.variable, each.time) for each in found.deviations if each.relative > 1e-4] == [("volume", 120)]


def test_a_tables_bare_times_can_be_given_a_unit(meter):
    table = pd.DataFrame({"time": [0, 0.5, 1], "volume": [0, 30, 60]})
    with pytest.warns(PlantwireWarning, match="taken to be in s"):
        assert not verify(meter, table, **CASADI).ok
    assert verify(meter, table, time_unit="min", **CASADI).ok


@pytest.mark.filterwarnings("ignore:the times of")
def test_another_tools_fmu_meets_a_closed_form(openmodelica):
    t = np.linspace(0, 5, 26)
    fast = math.sqrt(3) * t
    table = pd.DataFrame({"time": t, "x1": (np.cos(t) + np.sin(t) - np.cos(fast) + np.sin(fast) / math.sqrt(3)) / 2})
    assert verify(openmodelica("MassSpringSystem"), table, tolerance=1e-7, **CASADI).ok
    assert not verify(openmodelica("MassSpringSystem"), table, kind="co-simulation", **CASADI).ok


def test_an_invalid_description_fails_although_the_numbers_agree(meter, edited):
    found = verify(edited(meter, {'<Unknown index="13"/></Outputs>': "</Outputs>"}), Basin(), names=NAMES, **CASADI)
    assert not found.ok
    assert "Outputs" in found.findings[0]
    assert "is not valid, though it agrees" in str(found)


@pytest.mark.filterwarnings("ignore:the times of")
def test_a_run_that_breaks_off_fails_with_the_fmus_message(meter):
    found = verify(meter, pd.DataFrame({"time": [0, 2, 4], "volume": [0, 2, 4]}), params={"fail_at": 3}, **CASADI)
    assert not found.ok
    assert "the gear broke" in str(found)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "no variable that the FMU computes"),
        ({"names": {"volum": "content"}}, "Did you mean 'volume'"),
        ({"names": {"volume": "contents"}}, "Did you mean 'content'"),
        ({"names": {"volume": "inflow"}}, "units of different kinds"),
        ({"names": NAMES, "params": {"share": 2}}, "nothing to set for share"),
        ({"names": {"volume": "content"}, "inputs": {"inflow": 1}}, "no input for inflow"),
        ({"names": NAMES, "tolerance": math.nan}, "tolerance must be"),
    ],
)
def test_a_comparison_that_would_mean_nothing_is_refused(meter, options, message):
    with pytest.raises(InputError, match=message):
        verify(meter, Basin(), **options, **CASADI)


def test_a_parameter_that_the_fmu_computes_cannot_be_set(exported, edited, blocks):
    fixed = edited(
        exported("lag"), {r'(name="tau"[^>]*)"parameter"([^>]*)initial="exact"(.*?) start="1.0"': r'\1"local"\2\3'}
    )
    with pytest.raises(InputError, match="tau cannot be set in the FMU, which computes it"):
        verify(fixed, blocks["lag"](), stop=1, params={"tau": 2}, engine="casadi")


def test_the_commands_run_an_fmu_and_verify_it_against_their_own_file(meter, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["run", str(meter), "--set", "flow=2", "--out", "run.csv", "--engine", "casadi"]) == 0
    assert read_table("run.csv")["volume"][-1] == pytest.approx(20)
    command = ["verify", str(meter), "--against", "run.csv", "--engine", "casadi"]
    assert main([*command, "--set", "flow=2"]) == 0
    assert "OK: meter.fmu" in capsys.readouterr().out
    assert main([*command, "--set", "flow=2.02", "--out", "worst.csv", "--plot", "worst.svg"]) == 1
    assert "too large" in capsys.readouterr().out
    assert pd.read_csv("worst.csv", index_col=0).loc["volume", "absolute"] == pytest.approx(0.2)
    assert "FMU less reference" in (tmp_path / "worst.svg").read_text()
    assert main([*command, "--map", "volume=absent"]) == 2
