"""Parameter files, as typed by hand and as written for editing."""

import math
import random
import tomllib

import pytest

from plantwire.blocks.errors import InputError, PlantwireWarning
from plantwire.blocks.units import magnitude, parse_unit
from plantwire.files.parameters import ParameterEntry, read_params, write_params

TYPED = """# Kläranlage
plantwire-format = 1
feed.Q = "170 m³/d"
"tank.k" = 2

[digester]
T = "35 °C"
V = { value = 3400, unit = "m3" }
[digester.gas]
k_p\xa0= 5e4
"""
MEANT = {"feed.Q": "170 m³/d", "tank.k": 2, "digester.T": "35 °C", "digester.V": "3400 m3", "digester.gas.k_p": 5e4}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "params.toml"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_tables_and_dotted_keys_give_paths(path, encoding, line_end):
    path.write_bytes(TYPED.replace("\n", line_end).encode(encoding))
    assert read_params(path) == MEANT


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("V = 3400 m3", 'line 4.*goes in quotes: V = "3400 m3"'),
        ("V = 0,5", "line 4.*decimal point"),
        ("V = “3 m3”", "line 4.*straight quotes"),
        ("V =", "line 4"),
        ("k = 2", "line 4.*set above already"),
        ('V = "3 buckets"', "line 4: tank.V: 'buckets' is not a unit"),
        ('V = "1,234 m3"', "line 4: tank.V: the comma"),
        ("V = true", "line 4: tank.V: True is not a number"),
        ("V = nan", "line 4: tank.V: nan is not a number"),
        ("V = [1, 2]", "line 4: tank.V: a list"),
        ('"a.b" = 1\na.b = 2', "line 5: tank.a.b: it is set twice"),
        ("V = " + "9" * 5000, "too long"),
        ("V = " + "[" * 5000, "limit of 64 levels"),
        ("a." * 5000 + "b = 1", "limit of 64 levels"),
        ("V = " + "{a = " * 70 + "1" + "}" * 70, "limit of 64 levels"),
    ],
    ids=lambda each: each[:20],
)
def test_a_fault_is_reported_with_its_line(path, line, message):
    path.write_text(f"V = 1\n[tank]\nk = 1\n{line}\n", "utf-8")
    with pytest.raises(InputError, match=message):
        read_params(path)


def test_a_later_format_is_refused(path):
    path.write_text("plantwire-format = 2\n")
    with pytest.raises(InputError, match="has format 2"):
        read_params(path)


def test_an_empty_file_is_reported(path):
    path.touch()
    with pytest.warns(PlantwireWarning, match="sets no parameter"):
        assert read_params(path) == {}


def test_a_written_file_shows_units_and_descriptions(path):
    entries = [("tank.V", 3400, "m3", "liquid\nvolume"), ("tank.k", 0.5, "1/time", ""), ("tank.A", None, "m2", "area")]
    write_params(path, [ParameterEntry(*each) for each in entries])
    lines = [" ".join(line.split()) for line in path.read_text().splitlines()]
    assert lines[-3:] == ['tank.V = "3400 m3" # liquid volume', "tank.k = 0.5 # [1/time]", '# tank.A = "... m2" # area']
    assert tomllib.loads(path.read_text()) == {"plantwire-format": 1, "tank": {"V": "3400 m3", "k": 0.5}}


def test_any_names_and_values_come_back_exactly(path):
    draw = random.Random(0)
    parts = ["a", "b", "value", "unit", "format", "x[1]", "µ", 'q"\\', "a b", "\n", "\x7f", "\xa0", "#=", "", "7", "😀"]
    units = ["", "1", "1/d", "degC", "kg COD/m3", "%", "m3/(d bar)", "eq/m3"]
    for _ in range(60):
        names = {".".join(draw.choices(parts[: draw.choice([4, 99])], k=draw.randint(1, 3))) for _ in range(12)}
        numbers = [draw.gauss(0, 1) * 10.0 ** draw.randint(-300, 300), 1.234, 0.0, 123456.0, 1e22, -math.inf]
        entries = [ParameterEntry(name, draw.choice(numbers), draw.choice(units), name) for name in sorted(names)]
        write_params(path, entries)
        params = read_params(path)
        assert params.keys() == names
        assert [magnitude(params[e.path], parse_unit(e.unit)) for e in entries] == [e.value for e in entries]


def test_parts_named_value_and_unit_are_no_quantity(path):
    write_params(path, [ParameterEntry("a.value", 1), ParameterEntry("a.unit", 2, "m")])
    assert read_params(path) == {"a.value": 1, "a.unit": "2 m"}
