"""Output files appear whole or not at all, and hold exactly what was given."""

import csv
import json
import os
import random
import tempfile
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow.parquet
import pytest
from numpy.testing import assert_array_equal

from plantwire.blocks.errors import InputError
from plantwire.blocks.units import parse_unit
from plantwire.files import writing as files
from plantwire.files.saving import check_writable, replacing
from plantwire.files.tables import read_table
from plantwire.files.writing import TABLE_SUFFIXES, write_table

VALUES = np.array([0.1 + 0.2, 1 / 3, 5e-324, 1.7976931348623157e308, -1e22, 1.234, np.nan, -np.inf])
COLUMNS = {"time": np.arange(8) / 3, "tank.T": VALUES, "t": VALUES[::-1], "x[1]": VALUES, "der(x)": np.ones(8, int)}
UNITS = {"time": "d", "tank.T": "degC", "t": "m3/(d bar)", "der(x)": "1"}
PROVENANCE = {"version": "0.1.0", "rtol": 1e-6, "params": {"k": 0.1 + 0.2, "V": "3 m3"}, "of": ["a"], "seed": None}
FORMULAS = ["=1+1", "+A1", "-A1", "@SUM(A1)", "\t=1", "#N/A"]


@pytest.mark.parametrize(
    ("name", "message"),
    [("missing/out.csv", "no folder"), ("out.cvs", r"end in \.csv, .* or \.parquet"), (".", "is a folder")],
)
def test_a_bad_output_path_is_reported(tmp_path, name, message):
    with pytest.raises(InputError, match=message):
        check_writable(tmp_path / name, TABLE_SUFFIXES)


def test_a_name_that_the_system_refuses_is_reported(tmp_path):
    with pytest.raises(InputError, match="cannot write"):
        check_writable(tmp_path / ("x" * 300))


def test_checking_a_path_changes_nothing(tmp_path):
    (tmp_path / "old.CSV").write_text("old")
    for name in ("old.CSV", "new.csv"):
        check_writable(tmp_path / name, [".csv"])
    assert {each.name: each.read_text() for each in tmp_path.iterdir()} == {"old.CSV": "old"}


def test_an_interrupted_write_leaves_the_old_file(tmp_path):
    (tmp_path / "out.csv.gz").write_text("old")
    with pytest.raises(KeyboardInterrupt), replacing(tmp_path / "out.csv.gz") as temporary:
        assert temporary.suffixes == [".csv", ".gz"]
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert {each.name: each.read_text() for each in tmp_path.iterdir()} == {"out.csv.gz": "old"}


@pytest.mark.skipif(os.name != "posix", reason="needs modes and links")
def test_a_new_file_has_the_usual_mode_and_an_old_one_keeps_its_mode_and_links(tmp_path):
    usual, new, old, link = (tmp_path / name for name in ("usual", "new", "old", "link"))
    usual.touch()
    old.touch(0o640)
    link.symlink_to(old)
    for path in (new, link):
        with replacing(path) as temporary:
            temporary.write_text("whole")
    assert new.stat().st_mode == usual.stat().st_mode
    assert (link.is_symlink(), old.read_text(), old.stat().st_mode & 0o777) == (True, "whole", 0o640)


@pytest.mark.parametrize("suffix", TABLE_SUFFIXES)
def test_every_format_gives_back_each_bit(tmp_path, suffix):
    write_table(tmp_path / f"out{suffix}", COLUMNS, UNITS, PROVENANCE)
    table = read_table(tmp_path / f"out{suffix}")
    assert ["time", *table] == list(COLUMNS)
    for name, values in COLUMNS.items():
        assert_array_equal(table[name], values)


@pytest.mark.parametrize("suffix", [".xlsx", ".parquet"])
def test_units_and_provenance_come_back(tmp_path, suffix):
    write_table(tmp_path / f"out{suffix}", COLUMNS, UNITS, PROVENANCE | {"steps": np.int64(7)})
    table = read_table(tmp_path / f"out{suffix}")
    assert {name: table.unit(name) for name in COLUMNS} == {"x[1]": None} | {n: parse_unit(u) for n, u in UNITS.items()}
    assert table.provenance == PROVENANCE | {"steps": 7}


def test_a_csv_file_is_a_plain_header_and_the_shortest_numbers(tmp_path):
    write_table(tmp_path / "out.csv", {"time": [0.0, 0.1], "a.b": [1e-30, 1 / 3]}, {"time": "d"}, PROVENANCE)
    assert (tmp_path / "out.csv").read_text() == "time,a.b\n0,1e-30\n0.1,0.3333333333333333\n"


def test_other_tools_read_the_files(tmp_path):
    for name in ("out.xlsx", "out.parquet"):
        write_table(tmp_path / name, {"time": [0.5, 1], "name": ["a", "b"]}, {"time": "d"}, {})
    assert pd.read_excel(tmp_path / "out.xlsx").to_dict("list") == {"time [d]": [0.5, 1], "name": ["a", "b"]}
    assert pd.read_parquet(tmp_path / "out.parquet").to_dict("list") == {"time": [0.5, 1], "name": ["a", "b"]}
    assert json.loads(pyarrow.parquet.read_schema(tmp_path / "out.parquet").metadata[b"plantwire"])["format"] == 1


def test_text_is_no_formula_in_a_csv_file(tmp_path):
    write_table(tmp_path / "out.csv", {"time": range(6), "=name": FORMULAS, "-x": [-1.0] * 6})
    with (tmp_path / "out.csv").open(newline="") as file:
        rows = list(csv.reader(file))
    assert rows[0] == ["time", "'=name", "'-x"]
    assert [row[1] for row in rows[1:]] == ["'" + each for each in FORMULAS[:-1]] + ["#N/A"]
    assert read_table(tmp_path / "out.csv")["-x"].tolist() == [-1] * 6


def test_text_is_no_formula_in_a_workbook(tmp_path):
    write_table(tmp_path / "out.xlsx", {"=name": [*FORMULAS, "bell\a"]}, {}, {"=key": "=value", "params": {"=a": "=b"}})
    with zipfile.ZipFile(tmp_path / "out.xlsx") as archive:
        assert not any(b"<f>" in archive.read(name) for name in archive.namelist())
    cells = openpyxl.load_workbook(tmp_path / "out.xlsx")["data"]["A"]
    assert [(cell.value, cell.data_type) for cell in cells] == [(text, "s") for text in ["=name", *FORMULAS, "bell�"]]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"time": np.zeros(1_048_576)}, r"1,048,575 rows.*\.parquet"),
        ({f"x{i}": [0] for i in range(16_385)}, "16,384 columns"),
        ({"note": ["x" * 40_000]}, "32,767 characters"),
        ({"a": [1], "b": [1, 2]}, "one length"),
    ],
)
def test_what_does_not_fit_a_sheet_is_refused(tmp_path, columns, message):
    with pytest.raises(InputError, match=message):
        write_table(tmp_path / "out.xlsx", columns)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("suffix", [".xlsx", ".parquet"])
def test_a_later_format_is_refused(tmp_path, monkeypatch, suffix):
    monkeypatch.setattr(files, "FORMAT", 2)
    write_table(tmp_path / f"out{suffix}", {"time": [0]})
    with pytest.raises(InputError, match=r"has format 2.*Upgrade"):
        read_table(tmp_path / f"out{suffix}")


def content_of(table):
    return (
        table.time.tolist(),
        table.time_unit,
        {n: (table[n].tolist(), table.unit(n)) for n in table},
        table.provenance,
    )


def flipped(content, bit):
    return content[: bit // 8] + bytes([content[bit // 8] ^ 1 << bit % 8]) + content[bit // 8 + 1 :]


SMALL = {"time": [0, 1, 2], "x": [0.1, 1.27, 1 / 3]}, {"time": "d", "x": "m"}, {"seed": 1}


def test_a_flipped_bit_in_any_byte_of_a_parquet_file_is_refused(tmp_path):
    file, draw = tmp_path / "out.parquet", random.Random(1)
    write_table(file, *SMALL)
    content = file.read_bytes()
    for byte in range(len(content)):
        file.write_bytes(flipped(content, 8 * byte + draw.randrange(8)))
        with pytest.raises(InputError, match="damaged"):
            read_table(file)


@pytest.mark.parametrize("suffix", [".csv.gz", ".xlsx"])
def test_a_flipped_bit_in_an_archive_is_refused_or_changes_nothing(tmp_path, suffix):
    file, draw, refusals = tmp_path / f"out{suffix}", random.Random(1), 0
    write_table(file, *SMALL)
    content, expected = file.read_bytes(), content_of(read_table(file))
    # In a zip file, this bit gives the last entry but one a comment, which takes in the last.
    hiding = [8 * (content.rindex(b"xl/worksheets/sheet1.xml") - 13)] if suffix == ".xlsx" else []
    for bit in [*hiding, *draw.sample(range(8 * len(content)), 150)]:
        file.write_bytes(flipped(content, bit))
        try:
            assert content_of(read_table(file)) == expected, bit
        except InputError:
            refusals += 1
    assert refusals > 75


def test_a_parquet_file_without_a_checksum_opens(tmp_path):
    about = json.dumps({"format": 1, "units": {"time": "d", "x": "m"}, "provenance": {"seed": 1}})
    pyarrow.parquet.write_table(pyarrow.table(SMALL[0], metadata={"plantwire": about}), tmp_path / "old.parquet")
    write_table(tmp_path / "new.parquet", *SMALL)
    assert content_of(read_table(tmp_path / "old.parquet")) == content_of(read_table(tmp_path / "new.parquet"))


def test_a_parquet_file_that_another_tool_made_from_ours_opens(tmp_path):
    write_table(tmp_path / "out.parquet", *SMALL)
    pyarrow.parquet.write_table(pyarrow.parquet.read_table(tmp_path / "out.parquet")[1:], tmp_path / "cut.parquet")
    assert read_table(tmp_path / "cut.parquet")["x"].tolist() == [1.27, 1 / 3]


@pytest.mark.skipif(os.name != "posix", reason="needs a limit on the size of files")
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("suffix", TABLE_SUFFIXES)
@pytest.mark.parametrize("room", [100, 20_000])
def test_a_write_that_runs_out_of_room_says_so_and_keeps_the_old_file(tmp_path, monkeypatch, suffix, room):
    import resource

    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    file, limits = tmp_path / f"out{suffix}", resource.getrlimit(resource.RLIMIT_FSIZE)
    file.write_text("old")
    with pytest.raises(InputError, match=f"cannot write .*out{suffix}: .*File too large"):
        try:
            resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
            write_table(file, {"time": np.arange(20_000) / 7})
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert {each.name: each.read_text() for each in tmp_path.iterdir()} == {file.name: "old"}
