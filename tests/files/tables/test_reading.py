"""Files as people save them give the numbers of a clean one, or a message that says what to do."""

import gzip
import pickle
import re
import weakref

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from plantwire.blocks.errors import InputError, PlantwireWarning
from plantwire.blocks.units import parse_unit
from plantwire.files.tables import Table, decoding, delimited, match_columns, read_table

pytestmark = pytest.mark.filterwarnings("error::plantwire.blocks.errors.PlantwireWarning")

CLEAN = "time,Q,S\n0,1200.5,0.25\n1.5,900,-3\n2,1000,0.001\n"
NAN = np.nan


def refused(text):
    return pytest.raises(InputError, match=text)


def warned(text):
    return pytest.warns(PlantwireWarning, match=text)


SAVED_AS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "code page": ("Kläranlage\n" + CLEAN).encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "Mac line ends": CLEAN.replace("\n", "\r").rstrip(),
    "semicolons": CLEAN.replace(",", ";"),
    "declared separator": "sep=|\n" + CLEAN.replace(",", "|"),
    "spaces": "# " + CLEAN.replace(",", "   "),
    "decimal commas": "time;Q;S\n0;1.200,5;0,25\n1,5;900;-3\n2;1.000;1,0E-03\n",
    "thousands commas": 'time,Q,S\n0,"1,200.5",0.25\n1.5,900,-3\n2,"1,000",.001\n',
    "thousands spaces": "time\tQ\tS\n0\t1\u202f200,5\t0,25\n1,5\t900\t−3\n2\t1 000\t0,001\n",
    "thousands apostrophes": "time;Q;S\n0;1'200.5;0.25\n1.5;900;-3\n2;1’000;0.001\n",
    "quotes and spaces": ' "time", "Q" , S \n"0", "1200.5", 0.25 \n1.5, 900, -3\n2, 1000, 0.001\n',
    "title rows": "Feed, line 2\nDate:,2024-03-01\nDate,2024-03-01\nTime,12:00\nInterval,15\n,,\n" + CLEAN,
    "small table above": "Date,Operator\n2024-03-01,night shift\n\n" + CLEAN,
    "comments": "# time, flow\ntime,Q,S\n# start\n0,1200.5,0.25\n#1,7,7\n1.5,900,-3\n// off\n2,1000,0.001\n# end",
    "header as a comment": "# " + CLEAN,
    "blank rows": "\n\n" + CLEAN.replace("\n", "\n\n  \n") + ",,\n,,\n",
    "trailing empty columns": CLEAN.replace("\n", ",,\n"),
    "trailing delimiter in the rows only": "time,Q,S\n0,1200.5,0.25,\n1.5,900,-3,\n2,1000,0.001,\n",
    "groups above the names": "Time,Feed,\n" + CLEAN,
    "merged heading": CLEAN.replace("time,Q,S", "time,Feed,\n,Q,S"),
    "header repeated": CLEAN.replace("1.5,", "time,Q,S\n1.5,"),
    "footer": CLEAN + "\nExported by the historian, all rights reserved\n",
    "time last": "S,Q,t\n0.25,1200.5,0\n-3,900,1.5\n0.001,1000,2\n",
    "labels first": "sample,time,Q,S\n#1,0,1200.5,0.25\n# 2,1.5,900,-3\n#3,2,1000,0.001\n",
    "remarks": 'time,Q,S,note\n0,1200.5,0.25,"pump 2; off,\nthen on"\n1.5,900,-3,"1,5"\n2,1000,0.001,5" pipe\n',
    "newest first": "time,Q,S\n2,1000,0.001\n1.5,900,-3\n0,1200.5,0.25\n",
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_a_file_as_people_save_it_reads_like_a_clean_one(read, form):
    table = read(SAVED_AS[form])
    assert table.time.tolist() == [0, 1.5, 2]
    assert {name: table[name].tolist() for name in table} == {"Q": [1200.5, 900, 1000], "S": [0.25, -3, 0.001]}
    assert (table.time_unit, table.units) == (None, {"Q": None, "S": None})


@pytest.mark.parametrize(
    "header",
    [
        "time [h],Q [m3/h],T [°C]",
        "Time (hours),Q(m³/h),T (deg C)",
        "TIME [H],Q [M3/H],T [DEGC]",
        "t,Q,T\nh,m3/h,degC",
        "t,Q,T\n[h],(m3/h),[℃]",
        "hours,Q [m3/h],T\n-,-,°C",
        "time_h,Q / (m3/h),T （°C）",
        "time,Q,T\nelapsed,feed flow,jacket\nh,m3/h,degC",
        "Runtime [h],Q [m3/h],T [degC]",
    ],
)
def test_units_in_the_header_convert(read, header):
    table = read(f"{header}\n0,10,35\n12,20,36\n")
    assert table.time_unit.convert(table.time, parse_unit("d")).tolist() == [0, 0.5]
    assert table.unit("Q").convert(table["Q"], parse_unit("m3/d")).tolist() == [240, 480]
    assert table.unit("T").convert(table["T"], parse_unit("K")) == pytest.approx([308.15, 309.15], rel=1e-15)


def test_a_one_in_the_row_of_units_is_no_data(read):
    table = read("time,Q,pH\nd,m3/d,1\n0,5,7\n")
    assert (table.time.tolist(), table.unit("pH")) == ([0], parse_unit("1"))


def test_an_unknown_unit_is_an_error_only_for_its_own_column(read):
    content = "time,Q [buckets],S [g/L],T [K]\n,,,degC\n0,1,2,3\n"
    table = read(content)
    assert match_columns(read(content, columns={"Q": None, "T": None}), ["feed.S"]) == {"feed.S": "S"}
    with refused("column 'Q': 'buckets' is not a unit.*units="):
        match_columns(table, ["feed.Q"])
    with refused("two units, K and degC"):
        table.unit("T")
    assert read(content, units={"Q": "L/s"}).unit("Q") == parse_unit("L/s")
    assert read(content, units={"Q": None}).unit("Q") is None


def test_brackets_that_belong_to_a_name_stay(read):
    table = read("time,x[1],der(x),T (inlet),T (outlet),Flow (feed) [m3/d]\n0,1,2,3,4,5\n")
    assert list(table) == ["x[1]", "der(x)", "T (inlet)", "T (outlet)", "Flow (feed)"]


def test_percent_signs_become_the_unit(read):
    table = read("time,valve\n0,0\n1,12.5 %\n2,50%\n")
    assert table.unit("valve").convert(table["valve"], parse_unit("1")).tolist() == [0, 0.125, 0.5]


@pytest.mark.parametrize("content", ['time,Q\n0,"1,234"\n1,900\n', "time;Q\n0;1,234\n1;900\n"])
def test_a_comma_before_three_digits_needs_the_option(read, content):
    with refused("row 2, column 'Q': the comma in '1,234' may mark decimals or thousands. Pass decimal="):
        read(content)
    assert read(content, decimal=",")["Q"].tolist() == [1.234, 900]
    assert read(content, decimal=".")["Q"].tolist() == [1234, 900]


def test_a_point_before_three_digits_depends_on_the_delimiter(read):
    assert read("time,Q\n0,1.234\n")["Q"][0] == 1.234
    with warned("decimal="):
        assert read("time\tQ\n0\t1.234\n")["Q"][0] == 1.234
    with refused("the point in '1.234'"):
        read("time;Q\n0;1.234\n")


def test_other_columns_settle_the_decimal_mark_but_remarks_do_not(read):
    assert read("time;Q\n0,5;1,234\n")["Q"][0] == 1.234
    with warned("taken to mark thousands"):
        assert read("time;Q\n0,5;1.234\n")["Q"][0] == 1234
    with refused("decimal="):
        read("time;Q;note\n0;1,234;2.5\n1;7;ok\n2;7;ok\n")


@pytest.mark.parametrize("cell", ["about 5", "<LOD", "(5)", "5-", "1_000", "10²", "0x10", "1.2.3", "5 m3", '"2,5"'])
def test_a_bad_cell_is_reported_with_row_and_column(read, cell):
    with warned("row 4, column 'Q'"):
        table = read(f"time,Q,S\n0,1.5,1\n\n1,{cell},2\n2,3.5,3\n")
    assert list(table) == ["S"]
    with refused("row 4, column 'Q'"):
        match_columns(table, ["feed.Q", "feed.S"])


def test_text_columns_never_become_numbers(read):
    table = read("time,Q,note\n0,1,ok\n1,2,7\n2,3,off\n")
    assert match_columns(table, ["Q"]) == {"Q": "Q"}
    with refused("row 2, column 'note': 'ok' is not a number"):
        table["note"]


@pytest.mark.parametrize("gap", ["", "n/a", "N/A", "NaN", "-", "#N/A", "#DIV/0!", "null", "n.d."])
def test_a_gap_is_kept_for_measurements_and_refused_for_inputs(read, gap):
    table = read(f"time,Q\n0,1\n1,{gap}\n4,9\n")
    assert_array_equal(table["Q"], [1, NAN, 9])
    with refused("row 3, column 'Q'.*gaps='interpolate'"):
        table.complete("Q")
    assert read_table(table, gaps="interpolate").complete("Q").tolist() == [1, 3, 9]
    assert read_table(table, gaps="hold").complete("Q").tolist() == [1, 1, 9]


def test_filling_gaps_keeps_jumps_and_never_extrapolates(read):
    table = read("time,Q\n0,\n1,2\n2,\n3,4\n3,10\n4,\n5,0\n6,\n", gaps="interpolate")
    assert_array_equal(table["Q"], [NAN, 2, 3, 4, 10, 5, 0, NAN])


def test_a_logger_s_own_marks_for_gaps_can_be_listed(read):
    assert_array_equal(read("time,Q\n0,Bad\n1,-9999\n2,0\n3,4\n", missing=["bad", -9999, 0])["Q"], [NAN, NAN, NAN, 4])
    with warned(re.escape("missing=[-9999]")):
        read("time,Q\n0,3\n1,-9999\n")


def test_unsorted_rows_are_sorted_with_a_warning_and_jumps_keep_their_order(read):
    content = "time,Q\n0,1\n2,4\n1,2\n1,3\n"
    with warned("row 4, column 'time': the time is earlier than in row 3"):
        table = read(content)
    assert (table.time.tolist(), table["Q"].tolist()) == ([0, 1, 1, 2], [1, 2, 3, 4])
    assert read(content, sort=True)["Q"].tolist() == [1, 2, 3, 4]
    with refused("row 4"):
        read(content, sort=False)


def test_a_row_of_totals_is_no_data(read):
    with warned("row 5: this row sums up"):
        assert read(CLEAN + "Total,3100.5,-2.749\n")["Q"].tolist() == [1200.5, 900, 1000]


def test_a_short_row_gives_a_warning(read):
    with warned("row 3: there are only 2 cells for 3 columns"):
        assert_array_equal(read("time,Q,S\n0,1,2\n1,3\n")["S"], [2, NAN])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("time,Q\n", "no rows"),
        ("time,Q\n0,1\nnoon,2\n3,4\n", "row 3, column 'time': 'noon' is not a number"),
        ("time,Q\n0,1,5\n1,2,5\n", "row 2: there are 3 cells for 2 columns"),
        ('time,Q,note\n0,1,"open\n1,2,a\n2,3,b\n', "row 2: a quote opens"),
        ("time,Q,S\n0,1,2\n1,1,2\ntime,S,Q\n2,2,1\n", "row 4"),
        ("Q,S\n1,2\n", "no time column.*time="),
        ("time [kg],Q\n0,1\n", "'kg' is not one unit of time"),
        ("Day,Hour,Q\n1,0,5\n1,12,6\n", "both 'Day' and 'Hour'"),
        ("Month,Day,Q\n1,5,1\n2,7,2\n", "dates in pieces"),
        ("Date,Q\nweek 1 of 2024,1\n", "row 2, column 'Date': 'week 1 of 2024' is not a number or a date"),
        ("0,1\n1,2\n", "no header.*names="),
        ('{"time": [0, 1]}', "JSON"),
        (b"\xd0\xcf\x11\xe0" + bytes(600), "old .xls"),
        (b"PK\x03\x04 cut short", "damaged"),
        (b"PAR1\x15 cut short", "damaged"),
        (gzip.compress(CLEAN.encode())[:-9], "damaged or incomplete gzip"),
        (bytes(range(256)) * 9, "not a text file"),
    ],
    ids=lambda each: each[:24] if isinstance(each, str) else "bytes",
)
def test_a_faulty_file_is_refused_with_its_cause(read, content, message):
    with refused(message):
        read(content)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"decimal": ";"}, "decimal must be"),
        ({"names": "time,Q"}, "names must be a list"),
        ({"names": ["time", "Q"]}, "3 columns, but names= lists 2"),
        ({"censored": "third"}, "censored must be"),
        ({"tags": "Q", "columns": {"S": None}}, "no column of values"),
        ({"gaps": "zero"}, "gaps must be"),
        ({"encoding": "klingon"}, "encoding 'klingon' is not known"),
        ({"time": "tiem"}, "Did you mean 'time'"),
        ({"columns": {"QQ": "x"}}, "Did you mean 'Q'"),
        ({"select": {"Q": 7}}, "no row has 7"),
    ],
)
def test_a_bad_option_is_refused(read, options, message):
    with refused(message):
        read(CLEAN, **options)


def test_a_missing_file_gets_the_nearest_name(read, tmp_path):
    read(CLEAN)
    with refused("no such file. Did you mean 'feed.csv'"):
        read_table(tmp_path / "fed.csv")


def test_names_head_a_file_that_has_no_header(read):
    table = read("0;1,5;7\n0,5;2;8\n", names=["time [h]", "Q [m3/h]", None])
    assert (table.time.tolist(), table["Q"].tolist(), list(table)) == ([0, 0.5], [1.5, 2], ["Q"])
    assert (table.time_unit, table.unit("Q")) == (parse_unit("h"), parse_unit("m3/h"))


def test_a_column_map_renames_and_keeps_units(read):
    table = read("FT-101 [m3/h],clock,x\n5,0,1\n", columns={"ft-101": "feed.Q", "clock": "time", "x": None})
    assert (list(table), table["feed.Q"][0], table.unit("feed.Q")) == (["feed.Q"], 5, parse_unit("m3/h"))


def test_a_guessed_code_page_is_reported_where_it_touches_a_name(read):
    content = "time,Расход\n0,1\n".encode("cp1251")
    with warned("encoding="):
        read(content)
    assert list(read(content, encoding="cp1251")) == ["Расход"]
    assert read("time,T [°C]\n0,1\n".encode("cp1252")).unit("T") == parse_unit("degC")


@pytest.mark.parametrize("header", ["T,t", "T,Day", "t [degC],Day", "T,TIME"])
def test_a_temperature_is_not_taken_for_the_time(read, header):
    assert read(f"{header}\n35,0\n36,1\n").time.tolist() == [0, 1]


def test_a_small_t_beside_a_date_is_a_temperature(read):
    assert read("date,t\n2024-01-01,35\n2024-01-02,36\n").time.tolist() == [0, 86400]


@pytest.mark.parametrize(
    "content",
    [
        ",Q\n2024-01-01 06:00,1\n2024-01-02 07:00,2\n",
        "Date Q\n2024-01-01 06:00 1\n2024-01-02 07:00 2\n",
        "Date Time Q\n2024-01-01 06:00 1\n2024-01-02 07:00 2\n",
        'Date,Q\n"Mon, 1 Jan 2024 06:00",1\n"Tue, 2 Jan 2024 07:00",2\n',
        "Timestamp,Q\n202401010600,1\n202401020700,2\n",
    ],
)
def test_dates_are_found_in_any_layout(read, content):
    table = read(content)
    assert (table.time.tolist(), table["Q"].tolist()) == ([0, 25 * 3600], [1, 2])


def test_a_large_file_weighs_the_decimal_mark_as_a_small_one_does(read, monkeypatch):
    monkeypatch.setattr(delimited, "LARGE", 0)
    with warned("taken to mark thousands"):
        assert read('time,Q,S\n0,2.776,"8.645,38"\n')["Q"][0] == 2776


def table_of(*names):
    return Table([0], None, dict.fromkeys(names, (1,)))


def test_a_column_drives_the_path_that_ends_with_its_name():
    paths = ["a.Q", "b.Q", "feed.S_ac", "feed.XS_ac", "u", "inner.u"]
    assert match_columns(table_of("b.Q", " s ac", "u"), paths) == {"b.Q": "b.Q", "feed.S_ac": " s ac", "u": "u"}


def test_exact_case_wins():
    paths = ["f.Q", "f.q", "f.S_I", "f.S_i"]
    assert match_columns(table_of("q", "Q", "S_I"), paths) == {"f.Q": "Q", "f.q": "q", "f.S_I": "S_I"}
    with warned("'q' matches nothing"):
        assert match_columns(table_of("q", "Q"), ["f.Q"]) == {"f.Q": "Q"}


@pytest.mark.parametrize(
    ("names", "paths", "message"),
    [
        (["Q"], ["a.Q", "b.Q"], "'Q' matches a.Q and b.Q"),
        (["s_i"], ["f.S_I", "f.S_i"], "'s_i' matches f.S_I and f.S_i"),
        (["Q", "a.Q"], ["a.Q"], "'Q' and 'a.Q' both match"),
        (["Flw"], ["a.flow"], "no column matches.*did you mean 'a.flow'"),
    ],
)
def test_an_unclear_match_is_refused(names, paths, message):
    with refused(message):
        match_columns(table_of(*names), paths)


def test_a_column_that_matches_nothing_is_reported_with_the_nearest_name():
    with warned("'S_acc' matches nothing.*did you mean 'feed.S_ac'") as caught:
        match_columns(table_of("Q", "S_acc"), ["feed.Q", "feed.S_ac"])
    assert caught[0].filename == __file__


def test_two_columns_of_one_name_cannot_be_used(read):
    with warned("2 columns named 'Q'"):
        table = read("time,Q,Q\n0,1,2\n")
    with refused("2 columns named 'Q'"):
        match_columns(table, ["Q"])


def test_a_table_never_changes_and_can_be_cached_and_sent():
    values = np.array([1.0, 2.0])
    table = Table([0, 1], parse_unit("d"), {"Q": values})
    values[0] = 9
    with pytest.raises(ValueError, match="read-only"):
        table["Q"][0] = 9
    assert weakref.WeakKeyDictionary({table: 7})[read_table(table)] == 7
    assert read_table(table, hold=True).hold
    assert pickle.loads(pickle.dumps(table))["Q"].tolist() == [1, 2]


def test_a_frame_carries_the_units_there_and_back(read):
    table = read_table(read("Day,Q [m3/h]\n1,5\n2,\n").to_frame())
    assert (table.time.tolist(), table.time_unit, table.unit("Q")) == ([1, 2], parse_unit("d"), parse_unit("m3/h"))
    assert_array_equal(table["Q"], [5, NAN])


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame({"time": [0, 7200], "T": [1, 2]}, index=[5, 9]),
        pd.DataFrame({"T": [1, 2]}, index=[0.0, 7200.0]),
        pd.DataFrame({"T": ["1", 2.0]}, index=pd.to_timedelta([0, 2], unit="h")),
        pd.DataFrame({"T": pd.array([1, 2], "Int64")}, index=pd.date_range("2024-01-01", periods=2, freq="2h")),
        pd.DataFrame({"T": [1, 2], "at": pd.to_datetime(["2024-03-31 01:00", "2024-03-31 04:00"]).tz_localize("CET")}),
        pd.DataFrame(
            {"Date": pd.to_datetime(["2024-01-01", "2024-01-02"]), "Time": pd.to_timedelta([23, 1], "h"), "T": [1, 2]}
        ),
        pd.Series([1, 2], name="T", index=pd.Index([0, 7200], name="t")),
    ],
)
def test_a_frame_has_its_time_in_a_column_or_its_index(frame):
    table = read_table(frame)
    assert (table.time.tolist(), table["T"].tolist(), list(table)) == ([0, 7200], [1, 2], ["T"])


def test_row_numbers_of_a_frame_are_no_time():
    with refused("no time column"):
        read_table(pd.DataFrame({"Q": [1, 2]}))


def test_limits_refuse_before_the_memory_fills(read, tmp_path, monkeypatch):
    with refused("unpacks past the limit"):
        read(gzip.compress(bytes(2**24)) * 100)
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(2**30 + 1)
    with refused("limit of 1024 MiB"):
        read_table(tmp_path / "huge.csv")
    with refused("limit of 4 MiB"):
        read("1," * 2**22)
    monkeypatch.setattr(decoding, "MOST_CELLS", 8)
    with refused("limit of 8 cells"):
        read(CLEAN)


def test_a_large_clean_file_is_read_in_one_piece_with_exact_numbers(read, monkeypatch):
    monkeypatch.setattr(delimited, "tabulate", None)
    values = np.random.default_rng(1).standard_normal(30_000) * 10.0 ** np.linspace(-300, 300, 30_000)
    table = read("Pump 2\r\ntime,Q\r\n" + "".join(f"{i},{v!r}\r\n" for i, v in enumerate(values.tolist())) + "1e5,")
    assert_array_equal(table["Q"][:-1], values)
    with refused("row 30003, column 'Q'"):
        table.complete("Q")
