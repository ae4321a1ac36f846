import re
from pathlib import Path

import pandas as pd
import pytest

from plantwire.compose import draw, flatten
from plantwire.compose.binding import parameter_values
from plantwire.engine import read_params
from plantwire.library import plant

pytestmark = pytest.mark.usefixtures("vat")


def edit(old, new):
    Path("vat.py").write_text(Path("vat.py").read_text().replace(old, new))


def test_a_sound_plant_passes_with_its_states_and_index(plantwire):
    status, out, _ = plantwire("check vat.py")
    assert status == 0
    assert re.search(r"states +1: volume\n +index +1\n", out)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("    volume =", "    spare = var()\n    volume =", "nothing determines spare"),
        ("self.inflow -", "self.brim -", "(vat.py:15)"),
        ("default=0.5, ", "", "leak has no value"),
        ("default=100", "default=1", "spills"),
    ],
)
def test_a_fault_of_the_plant_has_the_status_1(plantwire, old, new, message):
    edit(old, new)
    status, out, err = plantwire("check vat.py")
    assert status == 1
    assert message in out + err


def test_a_misspelt_setting_is_bad_input_and_no_fault_of_the_plant(plantwire):
    status, _, err = plantwire("check vat.py --set laek=1")
    assert status == 2
    assert "Did you mean 'leak'?" in err


def test_a_table_is_checked_against_the_inputs(plantwire):
    Path("in.csv").write_text("time,inflow [kg]\n0,1\n1,1\n")
    status, _, err = plantwire("check vat.py --input in.csv")
    assert status == 2
    assert "is in kg, but inflow is in m3/h" in err


def test_equations_print_for_a_plant_that_does_not_balance_and_for_one_part(plantwire):
    edit("    volume =", "    spare = var()\n    volume =")
    assert "der(volume) == inflow - leak * volume" in plantwire("check vat.py --equations").out
    out = plantwire("check am1 --part feed").out
    assert "outlet.q == -Q" in out
    assert "der(" not in out


def test_the_parameter_file_can_be_edited_and_run_beside_a_table(plantwire):
    assert plantwire("check vat.py --write-params p.toml").status == 0
    text = Path("p.toml").read_text()
    assert re.search(r'\nleak = "0.5 1/h" +# share that leaks\n', text)
    assert set(read_params("p.toml")) == {"leak", "brim", "inflow", "volume"}
    Path("p.toml").write_text(text.replace("0.5 1/h", "0 1/h"))
    Path("in.csv").write_text("time,inflow\n0,3\n2,3\n")
    assert plantwire("run vat.py --params p.toml --input in.csv --out r.csv").status == 0
    assert pd.read_csv("r.csv")["volume"].iloc[-1] == pytest.approx(8 + 3 * 2)
    assert plantwire("run vat.py --set inflow=1 --input in.csv").status == 2


def test_an_edited_parameter_file_is_not_replaced(plantwire):
    assert [plantwire("check vat.py --write-params p.toml").status for _ in range(2)] == [0, 0]
    Path("p.toml").write_text("leak = 0.1\n")
    status, _, err = plantwire("check vat.py --write-params p.toml")
    assert (status, Path("p.toml").read_text()) == (2, "leak = 0.1\n")
    assert "may hold your edits" in err


def test_a_parameter_without_a_value_is_a_line_to_fill_in(plantwire):
    edit("default=0.5, ", "")
    assert plantwire("check vat.py --write-params p.toml").status == 1
    assert '# leak = "... 1/h"' in Path("p.toml").read_text()


@pytest.mark.parametrize("name", ["two-stage", "adm1"])
def test_the_parameter_file_holds_every_default_exactly(plantwire, name):
    assert plantwire("check", name, "--write-params", "p.toml").status == 0
    model, params = flatten(plant(name)), read_params("p.toml")
    assert sorted(model.settable[path] for path in params) == list(range(len(model.parameters)))
    assert parameter_values(model, params).tolist() == model.defaults.tolist()


def test_draw_writes_the_flowsheet(plantwire):
    assert plantwire("draw two-stage --out a.svg").status == 0
    assert Path("a.svg").read_text(encoding="utf-8") == draw(plant("two-stage")).svg


def test_draw_writes_the_values_of_a_run_on_the_pipes(plantwire):
    assert plantwire("draw am1 --out a.svg --values --stop 1 --set D=0.125 --set S1_in=7 --species S1").status == 0
    texts = re.findall(r">([^<]+)</text>", Path("a.svg").read_text(encoding="utf-8"))
    assert {"0.125 m3/d", "S1: 7 g COD/L", "at time 1 d"} < set(texts)
    assert "Add --values" in plantwire("draw am1 --out a.svg --stop 1").err
