"""Random tables in random dialects read back as the numbers that were written."""

import csv
import gzip
import io
import math
import random
import warnings
from datetime import datetime, timedelta

import openpyxl
import pytest
from numpy.testing import assert_array_equal

from plantwire.blocks.errors import InputError
from plantwire.blocks.units import parse_unit
from plantwire.files.tables import delimited, read_table

UNITS = {"Q": "m³/h", "S_ac": "kg COD/m3", "T": "°C", "feed.q": "L/(g d)", "pH": None}
DATES = {"%Y-%m-%dT%H:%M:%S": None, "%d.%m.%Y %H:%M": None, "%d/%m/%Y %H:%M": True, "%m/%d/%Y %H:%M:%S": False}


def random_value(draw):
    return draw.choice(
        [
            float(draw.randint(-400, 3000)),
            round(draw.uniform(0, 900), 3),
            round(draw.uniform(-1e7, 1e7), 2),
            draw.gauss(0, 1) * 10.0 ** draw.randint(-30, 14),
            math.nan,
        ]
    )


def random_table(draw):
    """The rows as text, the delimiter, the true numbers, and the options that would settle any doubt."""
    delimiter, decimal, count = draw.choice(",;\t|"), draw.choice(".,"), draw.randint(1, 12)
    group = draw.choice(["", "", " ", "\xa0", "'", "," if decimal == "." else "."])
    gap = draw.choice(["", "n/a", "NaN", "#N/A", "-"])

    def spelt(value):
        if math.isnan(value):
            return gap
        return f"{value:,}".removesuffix(".0").translate(str.maketrans({",": group, ".": decimal}))

    minutes = sorted(draw.sample(range(1, 50_000), count))
    pattern = draw.choice([None, None, *DATES])
    if pattern:
        times = [60.0 * (each - minutes[0]) for each in minutes]
        first = ["Date", None, *(format(datetime(2024, 1, 1) + timedelta(minutes=each), pattern) for each in minutes)]
    else:
        times = [each / 8 for each in minutes]
        first = [draw.choice(["time", "t", "TIME", " Time "]), "h", *map(spelt, times)]
    values = {name: [random_value(draw) for _ in times] for name in draw.sample(list(UNITS), draw.randint(1, 5))}
    columns = [first, *([name, UNITS[name], *map(spelt, each)] for name, each in values.items())]
    if draw.random() < 0.3:
        columns.append(["note", None, *(draw.choice(["ok", "off; on, off", 'a "b"', "café\n2"]) for _ in times)])
    draw.shuffle(columns)
    names, units, *body = map(list, zip(*columns, strict=True))
    if style := draw.choice(["{} [{}]", "{}({})", None]):
        rows = [[style.format(name, unit) if unit else name for name, unit in zip(names, units, strict=True)]]
    else:
        rows = [names, [unit or "" for unit in units]]
    for row in body:
        rows += [*draw.choice([[]] * 20 + [[[]], [["# a comment"]], [[""] * len(row)]]), row]
    above = draw.choice([[], [], [["Plant 2, line 1"], []], [["Date", "2024-05-01"], ["Interval", "15"]]])
    padding = [""] * draw.choice([0, 0, 2])
    rows = [row + padding for row in above + rows]
    return rows, delimiter, times, values, {"decimal": decimal, "dayfirst": DATES.get(pattern)}


def save(draw, rows, delimiter, path):
    if draw.random() < 0.1:
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(path)
        return
    text = io.StringIO()
    quoting = draw.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    csv.writer(text, delimiter=delimiter, quoting=quoting, lineterminator="\n").writerows(rows)
    content = text.getvalue().replace("\n", draw.choice(["\n", "\r\n", "\r"]))
    data = content.encode(draw.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]))
    path.write_bytes(gzip.compress(data) if draw.random() < 0.2 else data)


@pytest.mark.filterwarnings("ignore::plantwire.blocks.errors.PlantwireWarning")
@pytest.mark.parametrize("large", [0, delimited.LARGE], ids=["in one piece", "row by row"])
def test_random_dialects_read_back_the_same_numbers(tmp_path, monkeypatch, large, seeds=range(400)):
    monkeypatch.setattr(delimited, "LARGE", large)
    path, asked = tmp_path / "table", 0
    for seed in seeds:
        draw = random.Random(seed)
        rows, delimiter, times, values, options = random_table(draw)
        save(draw, rows, delimiter, path)
        with warnings.catch_warnings():
            warnings.filterwarnings("error", ".*is taken to mark decimals")
            try:
                table = read_table(path)
            except (InputError, UserWarning) as doubt:
                assert "decimal=" in str(doubt) or "dayfirst=" in str(doubt), seed
                table, asked = read_table(path, **options), asked + 1
        assert (table.time.tolist(), set(table)) == (times, set(values)), seed
        for name, expected in values.items():
            assert_array_equal(table[name], expected, err_msg=f"seed {seed}")
            assert table.unit(name) == (UNITS[name] and parse_unit(UNITS[name])), seed
    assert asked < len(seeds) / 10


@pytest.mark.filterwarnings("ignore::plantwire.blocks.errors.PlantwireWarning")
def test_a_damaged_file_gives_a_table_or_an_input_error(tmp_path, seeds=range(400)):
    path, refusals = tmp_path / "table", 0
    for seed in seeds:
        draw = random.Random(seed)
        save(draw, *random_table(draw)[:2], path)
        data = bytearray(path.read_bytes())
        for _ in range(draw.randint(1, 6)):
            at = draw.randrange(len(data) + 1)
            data[at : at + draw.choice([0, 1, 1, 9])] = draw.choice(
                [*(bytes([b]) for b in b'\n,;"0 9:#-e(\0\xff'), b""]
            )
        path.write_bytes(data)
        try:
            assert len(read_table(path).time)
        except InputError:
            refusals += 1
    assert 0 < refusals < len(seeds)
