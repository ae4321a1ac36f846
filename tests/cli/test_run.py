import json
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image

pytestmark = pytest.mark.usefixtures("vat")
HOURS = np.arange(5) / 2


def volumes(plantwire, flags):
    status, _, err = plantwire(f"run vat.py:Vat --out r.csv --rtol 1e-10 --atol 1e-12 {flags}")
    assert (status, err) == (0, "Wrote r.csv\n")
    return pd.read_csv("r.csv")["volume"].to_numpy()


def test_two_stage_leaves_a_table_and_a_plot(plantwire):
    status, out, _ = plantwire("run two-stage --out r.csv --plot r.png")
    table = pd.read_csv("r.csv")
    assert (status, table.columns[0], len(table)) == (0, "time", 80 * 24 + 1)
    assert table[["acidogenic.S1", "methanogenic.S2"]].iloc[-1].tolist() == pytest.approx([4, 40], rel=0.01)
    assert re.search(r"feed.S1 +27 +32 +27 +32 +g COD/L", out)
    with Image.open("r.png") as image:
        assert (0x1F, 0x6F, 0xB2, 255) in {colour for _, colour in image.getcolors(1 << 24)}


def test_adm1_on_the_bsm2_influent_meets_the_reference(plantwire, data):
    done = plantwire(
        'run adm1 --stop 50 --step "15 min" --out r.csv --input', data / "bsm2_digester_influent_15min.csv.gz"
    )
    assert done[::2] == (0, "Wrote r.csv\n")
    reference = json.loads((data / "bsm2_digester_reference.json").read_text())
    table = pd.read_csv("r.csv", usecols=["time", *(f"digester.{name}" for name in reference["result"])])
    row = table.iloc[(table["time"] - reference["time"]).abs().argmin()]
    found = {name: row[f"digester.{name}"] for name in reference["result"]}
    assert found == pytest.approx(reference["result"], rel=3e-4, abs=1e-20)


@pytest.mark.parametrize(
    "flags", ["", "--engine casadi", "--method rodas5p --max-step '6 min'", "--stop '120 min' --step 30min"]
)
def test_a_run_meets_the_closed_form(plantwire, flags):
    assert volumes(plantwire, flags) == pytest.approx(8 * np.exp(-HOURS / 2), rel=1e-7)


def test_set_takes_units_and_wins_over_the_parameter_file(plantwire):
    Path("p.toml").write_text('leak = 3\nvolume = "2000 L"\n')
    assert volumes(plantwire, "--params p.toml --set 'leak = 24 1/d'") == pytest.approx(2 * np.exp(-HOURS), rel=1e-7)
    assert volumes(plantwire, "--set inflow=3 --set volume=steady") == pytest.approx([6] * 5)


def test_rows_are_joined_by_lines_unless_held(plantwire):
    Path("in.csv").write_text("time,inflow\n0,2\n2,6\n")
    assert volumes(plantwire, "--set leak=0 --input in.csv") == pytest.approx(8 + 2 * HOURS + HOURS**2)
    assert volumes(plantwire, "--set leak=0 --input in.csv --hold") == pytest.approx(8 + 2 * HOURS)


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        ("0,a,2\n2,b,2\n", "--names time,,inflow"),
        (
            "clock,FT-1,T\n0,2000,5\n120,2000,5\n",
            "--time clock --columns FT-1=inflow --columns T= --units clock=min --units inflow=L/h",
        ),
        ("time,vat,inflow\n0,1,9\n0,2,2\n2,1,9\n2,2,2\n", "--select vat=2"),
        ("time,meter,reading\n0,inflow,2\n1,other,9\n2,inflow,2\n", "--tags meter --columns other="),
        ("time,inflow\n0,<2\n2,2\n", "--censored limit"),
        ("time,inflow\n0,2\n0.5,Bad\n1,-9999\n2,2\n", "--missing Bad --missing -9999 --gaps interpolate"),
        ("time,inflow\n0,2\n2,2\n1,2\n", "--sort"),
        ("time\tinflow\n0\t2,000\n2\t2,000\n", "--delimiter tab --decimal ,"),
        ("date,inflow\n01/02/2024 23:00,2\n02/02/2024 01:00,2\n", "--dayfirst --encoding ascii"),
        ("date,inflow\n2024-10-27 01:45,2\n2024-10-27 03:00,2\n", "--timezone Europe/Berlin"),
    ],
)
def test_each_option_of_the_table_reader_is_a_flag(plantwire, text, flags):
    Path("in.csv").write_text(text)
    assert volumes(plantwire, f"--set leak=0 --input in.csv {flags}") == pytest.approx(8 + 2 * HOURS)


def test_a_sheet_is_chosen_by_name(plantwire):
    with pd.ExcelWriter("in.xlsx") as book:
        for name, inflow in (("2023", 9), ("2024", 2)):
            pd.DataFrame({"time": [0, 2], "inflow": inflow}).to_excel(book, sheet_name=name, index=False)
    assert "Pass --sheet '2023', or another of them\n" in plantwire("run vat.py --input in.xlsx").err
    assert volumes(plantwire, "--set leak=0 --input in.xlsx --sheet 2024") == pytest.approx(8 + 2 * HOURS)


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("time\tinflow\n0\t2,000\n2\t2,000\n", "--decimal ','"),
        ("date,inflow\n01/02/2024,2\n02/02/2024,2\n", "--no-dayfirst"),
        ("time,inflow\n0,2\n1,\n2,2\n", "--gaps 'interpolate'"),
        ("time,vat,inflow\n0,a,2\n0,b,9\n2,a,2\n2,b,9\n", "--select 'vat=a'"),
        ("time,inflow,Quality\n0,2,Good\n1,0,Bad\n2,2,Good\n", "--columns 'Quality='"),
        ("time,inflow\n0,<2\n2,2\n", "--censored 'half'"),
        ("time,inflow\n0,2\n2,2\n1,2\n", "--sort"),
    ],
)
def test_advice_names_flags_that_settle_the_matter(plantwire, text, advice):
    Path("in.csv").write_text(text)
    err = plantwire("run vat.py --input in.csv").err
    assert advice in err
    assert "read_table" not in err
    assert plantwire("run vat.py --input in.csv", *shlex.split(advice))[::2] == (0, "")


def test_inputs_that_the_table_leaves_out_are_named(plantwire):
    Path("in.csv").write_text("time,S1_in\n0,2\n1,2\n")
    assert plantwire("run am1 --stop 1 --input in.csv").out.endswith("no column for them: D and S2_in\n")


def test_a_warning_is_one_line(plantwire):
    Path("in.csv").write_text("time,inflow\n0,2\n1,2\n")
    assert plantwire("run vat.py --input in.csv")[::2] == (
        0,
        "warning: in.csv ends at 1 h and the run at 2 h. Its last values are held\n",
    )


@pytest.mark.parametrize("more", ["", "--report r.html"])
def test_outputs_choose_the_columns(plantwire, more):
    assert plantwire(f"run vat.py --outputs time,volume --outputs leak --out r.csv {more}").status == 0
    assert pd.read_csv("r.csv").columns.tolist() == ["time", "volume", "leak"]


def test_a_failed_run_replaces_no_file(plantwire):
    earlier = [Path(name) for name in ("r.csv.gz", "r.partial.csv.gz", "r.html")]
    for each in earlier:
        each.write_text("a good run")
    status, _, err = plantwire("run vat.py --set leak=0 --set inflow=10 --set brim=20 --out r.csv.gz --report r.html")
    assert status == 1
    assert [each.read_text() for each in earlier] == ["a good run"] * 3
    assert "Wrote r.partial-2.csv.gz, r.partial.html" in err
    assert pd.read_csv("r.partial-2.csv.gz")["volume"].tolist() == pytest.approx([8, 13, 18])


def test_a_failed_run_keeps_its_rows_and_says_why(plantwire):
    status, out, err = plantwire(
        "run vat.py --set leak=0 --set inflow=10 --set brim=20 --out r.csv --plot r.svg --report r.html"
    )
    assert (status, out) == (1, "")
    assert "it [bold]spills[/oops]" in err
    assert "the files end at 1 h" in err
    assert pd.read_csv("r.csv")["volume"].tolist() == pytest.approx([8, 13, 18])
    assert "spills" in Path("r.html").read_text(encoding="utf-8").partition('id="failure"')[2].partition("</pre>")[0]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--set laek=1", "Did you mean 'leak'?"),
        ("--set leak", "takes a name, '=' and a value"),
        ("--set leak=", "gives leak no value"),
        ("--set leak=1 --set leak=2", "gives leak twice"),
        ("--set leak=-1", "must be at least 0 1/h, but is -1 1/h"),
        ("--set leak=nan", "not a number"),
        ("--set 'leak=3 kg'", "kg"),
        ("--set leak=fast", "fast"),
        ("--stop soon", "soon"),
        ("--stop -1", "stop must be"),
        ("--stop 1e9 --step 1e-6", "GB"),
        ("--rtol 0", "rtol must be"),
        ("--engine natve", "Did you mean 'native'?"),
        ("--outputs volum", "Did you mean 'volume'?"),
        ("--input gone.csv", "gone.csv"),
        ("--params gone.toml", "gone.toml"),
        ("--decimal ,", "Add --input"),
        ("--hold", "Add --input"),
    ],
)
def test_bad_input_has_the_status_2_and_spares_an_old_result(plantwire, flags, message):
    Path("r.csv").write_text("precious")
    status, _, err = plantwire(f"run vat.py --out r.csv {flags}")
    assert (status, Path("r.csv").read_text()) == (2, "precious")
    assert message in err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--out nowhere/r.csv", "there is no folder nowhere"),
        ("--out r.txt", "must end in"),
        ("--plot r.csv", "must end in"),
        ("--report .", "it is a folder"),
        ("--input in.csv --out ./in.csv", "this command reads it"),
    ],
)
def test_a_bad_destination_is_refused_before_the_plant_is_loaded(plantwire, flags, message):
    Path("in.csv").write_text("time,inflow\n0,1\n")
    status, _, err = plantwire(f"run gone.py:Plant {flags}")
    assert status == 2
    assert message in err


def test_a_result_too_long_for_a_sheet_is_refused_before_the_run(plantwire):
    status, _, err = plantwire("run vat.py --step 1e-6 --set brim=1 --out r.xlsx")
    assert status == 2
    assert "a sheet holds 1,048,575 rows" in err


def test_the_summary_has_the_extremes_between_the_rows(plantwire):
    Path("dose.csv").write_text("time,inflow\n0,0\n0.1,0\n0.2,7\n0.3,0\n2,0\n")
    _, out, _ = plantwire("run vat.py:Vat --input dose.csv --outputs inflow")
    assert re.search(r"inflow +0 +0 +0 +7 +m3/h", out)


def test_confirm_shows_the_errors_and_warns_of_a_large_one(plantwire):
    status, out, err = plantwire("run vat.py:Vat --confirm")
    assert (status, err) == (0, "")
    assert "Confirmed: no error is above 0.001" in out
    status, out, err = plantwire("run vat.py:Vat --confirm --stop 20 --step 5 --rtol 0.5 --atol 1 --out r.csv")
    table = pd.read_csv("r.csv")
    true = (table["volume"] - 8 * np.exp(-0.5 * table["time"])).abs().max()
    assert status == 0
    assert "warning: Vat: the run is not confirmed" in err
    assert re.search(rf"Not confirmed(?s:.*)volume +{true:.2g} +m3", out)
