"""What a file says beside its numbers is used, or reported."""

import re

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from plantwire.blocks.errors import InputError, PlantwireWarning
from plantwire.blocks.units import parse_unit

pytestmark = pytest.mark.filterwarnings("error::plantwire.blocks.errors.PlantwireWarning")


def warned(text):
    return pytest.warns(PlantwireWarning, match=text)


def flagged(name, good, bad):
    return f"time,Q,{name}\n0,4,{good}\n1,0,{bad}\n2,6,{good}\n"


@pytest.mark.parametrize(
    "flags",
    [
        ("Quality", "Good", "Bad"),
        ("Status", "Good", "Uncertain_LastUsableValue"),
        ("Q_flag", "", "suspect"),
        ("anything", "good", "bad"),
        ("OPC Quality", 192, 0),
        ("Validity", 1, 0),
        ("Questionable", False, True),
    ],
)
def test_a_value_flagged_as_bad_is_left_out_with_a_warning(read, flags):
    with warned(f"row 3, column '{flags[0]}': the flag '{flags[2]}' marks 'Q' as bad"):
        table = read(flagged(*flags))
    assert_array_equal(table["Q"], [4, np.nan, 6])
    assert table.complete("Q").tolist() == [4, 5, 6]
    assert read(flagged(*flags), columns={flags[0]: None})["Q"].tolist() == [4, 0, 6]


@pytest.mark.parametrize("flags", [("Quality", 0, 1), ("Flag", "", "E"), ("Status", "OK", "NOK"), ("Note", "", "bad")])
def test_a_flag_that_is_not_understood_is_reported(read, flags):
    with warned(f"row 3.*the flag '{flags[2]}' may mark 'Q' as bad"):
        assert read(flagged(*flags))["Q"].tolist() == [4, 0, 6]


@pytest.mark.parametrize(
    "flags", [("Quality", "Good", "Good"), ("Status", 1, 0), ("Q_c", 30, 20), ("Note", "", "rain")]
)
def test_good_flags_and_other_columns_change_nothing(read, flags):
    assert read(flagged(*flags))["Q"].tolist() == [4, 0, 6]


def test_a_listed_flag_needs_no_warning_and_covers_only_its_own_column(read):
    table = read("time,Q,Quality,T,Quality\n0,4,Good,30,E\n1,I/O Timeout,Bad,31,Good\n", missing=["Bad", "E"])
    assert_array_equal([table["Q"], table["T"]], [[4, np.nan], [np.nan, 31]])


def test_a_tag_that_is_bad_throughout_is_judged_by_the_codes_of_the_others(read):
    with warned("marks 'B' as bad"):
        table = read("tag,time,value,quality\nA,0,4,192\nB,0,0,0\nA,1,5,192\nB,1,0,0\n")
    with pytest.raises(InputError, match="every value of 'B' is flagged as bad"):
        table["B"]


@pytest.mark.parametrize(
    "content",
    [
        "time,Q,Unit\n0,5,L/s\n2,10,L/s\n",
        "time,Q,Einheit\n0,5,L/s\n2,36,m3/h\n",
        "time,Q unit,T,Q\n0,L/s,1,5\n2,L/s,1,10\n",
        "time,Q,dimension\n0,5,L/s\n2,10,L/s\n",
        "tag,time,value,UOM\nQ,0,5,L/s\nT,0,35,degC\nQ,2,10,L/s\n",
        "h,L/s\ntime,Q\n0,5\n2,10\n",
        "Line 2\n,[L/s]\ntime,Q\n0,5\n2,10\n",
        "Unit,L/s\ntime,Q\n0,5\n2,10\n",
        "Time,Feed flow (L/s)\ntime,Q\n0,5\n2,10\n",
        '"TOA5","pit","CR1000","12","Std.32"\n"TIMESTAMP","RECORD","Q"\n"TS","RN","L/s"\n"","","Avg"\n'
        '"2024-03-01 00:00:00",0,5\n"2024-03-01 00:15:00",1,10\n',
        '"Plot Title: 20"\n"#","Date Time, GMT-05:00","Q, L/s (LGR S/N: 20, SEN S/N: 20)","End Of File (LGR S/N: 20)"\n'
        "1,03/13/24 12:00:00 AM,5,\n2,03/13/24 01:00:00 PM,10,Logged\n",
    ],
)
def test_a_unit_beside_or_above_the_values_converts_them(read, content):
    table = read(content)
    assert table.unit("Q").convert(table["Q"], parse_unit("m3/h")) == pytest.approx([18, 36], rel=1e-14)


def test_a_column_of_units_may_be_the_time_s(read):
    table = read("time,Unit,Q,Unit\n0,h,5,L/s\n2,h,5,L/s\n")
    assert (table.time_unit, table.unit("Q")) == (parse_unit("h"), parse_unit("L/s"))


@pytest.mark.parametrize(("second", "message"), [("kg", "kg cannot be converted"), ("pails", "'pails' is not a unit")])
def test_units_that_do_not_convert_are_refused_until_the_option_overrules_them(read, second, message):
    content = f"time,Q,Unit\n0,5,L/s\n2,5,{second}\n"
    with pytest.raises(InputError, match=message):
        read(content).unit("Q")
    assert read(content, units={"Q": "m3/h"}).unit("Q") == parse_unit("m3/h")


def test_one_column_of_units_beside_several_of_values_is_reported(read):
    with warned("unit of 'S' alone"):
        read("time,Q,S,Unit\n0,5,3,g/L\n")


def test_a_unit_at_the_end_of_a_name_outlasts_a_new_name(read):
    table = read(
        "time,Dig1-T_degF,Flow in L/s,ratio C/N\n0,95,5,20\n",
        columns={"Dig1-T_degF": "T", "Flow in L/s": "Q", "ratio C/N": "r"},
    )
    assert table.units == {"T": parse_unit("degF"), "Q": parse_unit("L/s"), "r": None}


def test_a_methane_potential_report_has_normal_volumes(read):
    table = read(
        "Name,Blank,Cell 1\nSubstrate VS/COD amount [g],0,3.2\nType of unit [VS/COD],VS,VS\n\n"
        "Day,Cell 1 Volume [Nml],Cell 1 Flow [Nm3/d]\n0,0,0\n1,22414,0.022414\n"
    )
    assert table.unit("Cell 1 Volume").convert(table["Cell 1 Volume"], parse_unit("Nm3")) == pytest.approx(
        [0, 0.022414]
    )
    assert table.unit("Cell 1 Flow") == parse_unit("Nm3/d")


@pytest.mark.parametrize("note", ["All flows in L/s", "Multiplier,1000", "# Units: gpm", "Times in hours", "Q x 1000"])
def test_a_note_that_gives_a_unit_or_a_factor_is_reported(read, note):
    with warned("row 1: .* may give a unit or a factor.*units="):
        read(f"{note}\ntime,Q\n0,5\n")
    assert read(f"{note}\ntime,Q\n0,5\n", units={"Q": "L/s"})["Q"][0] == 5


@pytest.mark.parametrize("title", ["Digester 2 at 35 °C", "Pump A/B", "Unit 3", ",A", "Exported 01/03/2024"])
def test_another_title_gives_neither_a_unit_nor_a_warning(read, title):
    assert read(f"{title}\ntime,Q\n0,5\n").unit("Q") is None


def test_groups_above_tell_equal_names_apart(read):
    table = read(",A,,B,\ntime,Q,T,Q,T\n0,1,2,3,4\n")
    assert {name: table[name][0] for name in table} == {"A.Q": 1, "A.T": 2, "B.Q": 3, "B.T": 4}


def test_short_names_take_their_units_from_long_headings_above(read):
    table = read('"Date and time","Gas volume A (mL)","Gas volume B (mL)"\ndate.time,A,B\n2021/04/13 09:00,55,58\n')
    assert (table["B"][0], table.units) == (58, dict.fromkeys("AB", parse_unit("mL")))


def test_numbers_may_be_the_names_of_columns(read):
    table = read("time.d,1,2\n0,0,0\n1,61.5,60.2\n")
    assert (table.time_unit, table["2"].tolist()) == (parse_unit("d"), [0, 60.2])
    with pytest.raises(InputError, match=r"no time column: it has 'Dauer', '1' and '2'.*time="):
        read("Dauer,1,2\n0,0,0\n1,61.5,60.2\n")


def test_a_limit_of_detection_is_halved_with_a_warning(read):
    content = "time;S\n0;7,5\n1;< 0,5\n2;>100\n"
    with warned("row 3, column 'S': '< 0,5' gives only a limit.*taken as 0.25.*censored="):
        assert read(content)["S"].tolist() == [7.5, 0.25, 100]
    for rule, expected in {"half": [0.25, 100], "limit": [0.5, 100], "zero": [0, 100], "gap": [np.nan] * 2}.items():
        assert_array_equal(read(content, censored=rule)["S"][1:], expected)


@pytest.mark.parametrize("code", ["3.4028235E+38", "-3.402823e38", "1e30", "9.9E+37", "32767", "-7999", "-999.9"])
def test_a_logger_s_code_for_a_gap_is_reported_with_the_option_that_removes_it(read, code):
    content = f"time,Q\n0,5\n1,{code}\n2,6\n"
    with warned("row 3, column 'Q'") as caught:
        read(content)
    advised = float(re.search(r"missing=\[(.*)\]", str(caught[0].message))[1])
    assert_array_equal(read(content, missing=[advised])["Q"], [5, np.nan, 6])


def test_a_code_among_values_of_its_size_is_a_value(read):
    assert read("time,Q\n0,9800\n1,9999\n")["Q"][1] == 9999


@pytest.mark.parametrize("times", [("0", "7200"), ("2024-03-04 23:00", "2024-03-05 01:00")])
@pytest.mark.parametrize(
    "rows", ["{0},1\nNA,9\n{1},2", ",9\n{0},1\n{1},2", "{0},1\n{1},2\n,3\nPromedio,1.5", "{0},1\nTotal,1\n{1},2"]
)
def test_rows_without_a_time_are_left_out_with_a_warning(read, rows, times):
    with warned("this row has no time, and is left out"):
        table = read("time,Q\n" + rows.format(*times))
    assert (table.time.tolist(), table["Q"].tolist()) == ([0, 7200], [1, 2])


def test_a_mark_for_no_time_can_be_listed(read):
    content = "Date,Q\n2024-03-04,1\n0000-00-00,9\n2024-03-05,2\n"
    with warned("row 3.*no time"):
        assert read(content, missing=["0000-00-00"])["Q"].tolist() == [1, 2]
