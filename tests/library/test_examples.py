import re
import runpy
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"


def output_of(name, capsys):
    path = EXAMPLES / f"{name}.py"
    assert len(path.read_text().splitlines()) < 40
    runpy.run_path(str(path), run_name="__main__")
    return capsys.readouterr().out


def test_the_header_stands_at_the_pressure_that_its_gas_flow_needs(capsys):
    gas, pressure = map(float, re.findall(r"(\S+) m3/d at (\S+) bar", output_of("parallel_digesters", capsys))[0])
    assert gas == pytest.approx(5e4 * (pressure - 1.013) * pressure / 1.013, rel=0.01)
    assert gas > 2000


def test_the_contact_process_closes_its_balances(capsys):
    assert "All balances close." in output_of("settler_recycle", capsys)


def test_the_heater_covers_the_feeds_and_the_walls(capsys):
    kilowatts = float(re.findall(r"(\S+) kW", output_of("heated_codigestion", capsys))[0])
    assert kilowatts == pytest.approx(4186 * (178 * 23 + 2 * 15) / 86400 + 2 * 30, rel=0.01)
