"""Workbooks as people make them."""

import zipfile
from datetime import datetime, time, timedelta

import numpy as np
import openpyxl
import pytest

from plantwire.blocks.errors import InputError
from plantwire.blocks.units import ONE, parse_unit
from plantwire.files.tables import read_table

pytestmark = pytest.mark.filterwarnings("error::plantwire.blocks.errors.PlantwireWarning")


@pytest.fixture
def save(tmp_path):
    def save(formats=None, **sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        for address, number_format in (formats or {}).items():
            sheet[address].number_format = number_format
        book.save(tmp_path / "plant.xlsx")
        return tmp_path / "plant.xlsx"

    return save


def test_the_table_is_found_below_a_title_and_behind_notes(save):
    rows = [
        [None, "Digester 2"],
        [],
        [None, "Date", "Q", "note"],
        [None, None, "m³/d"],
        [None, datetime(2024, 1, 1), 1.234, "ok"],
        [None, "02.01.2024 12:00", "2,5"],
        [None, datetime(2024, 1, 3), "#N/A", None, None, "ask the lab"],
    ]
    table = read_table(save(notes=[["Read me"], ["Revision", 3]], feed=rows))
    assert (table.time / 86400).tolist() == [0, 1.5, 2]
    np.testing.assert_array_equal(table["Q"], [1.234, 2.5, np.nan])
    assert (list(table), table.unit("Q")) == (["Q"], parse_unit("m3/d"))
    with pytest.raises(InputError, match="sheet 'feed', row 7, column 'Q'"):
        table.complete("Q")


def test_two_tables_need_the_option(save):
    path = save(feed=[["t", "Q"], [0, 1]], lab=[["t", "Q"], [0, 2]])
    with pytest.raises(InputError, match=r"'feed' and 'lab'.*sheet="):
        read_table(path)
    assert read_table(path, sheet="Lab")["Q"][0] == read_table(path, sheet=1)["Q"][0] == 2
    with pytest.raises(InputError, match="Did you mean 'lab'"):
        read_table(path, sheet="labs")


def test_a_cell_shown_in_percent_is_not_divided_twice(save):
    rows = [["t", "a [%]", "b", "c [%]"], [0, 0.07, 0.07, 7]]
    table = read_table(save({"B2": "0%", "C2": "0.0%", "D2": '0"%"'}, data=rows))
    assert [table.unit(name).convert(table[name][0], ONE) for name in "abc"] == [0.07] * 3


def test_durations_and_truth_values_are_numbers(save):
    table = read_table(save(data=[["time", "on"], [time(0, 30), True], [timedelta(hours=30), False]]))
    assert (table.time.tolist(), table["on"].tolist()) == ([1800, 108000], [1, 0])


def test_a_number_that_a_spreadsheet_turned_into_a_date_is_refused(save):
    with pytest.warns(UserWarning, match="row 3, column 'Q'"):
        table = read_table(save(data=[["t", "Q"], [0, 1.4], [1, datetime(2024, 5, 1)], [2, 1.6]]))
    with pytest.raises(InputError, match="row 3, column 'Q'"):
        table["Q"]


def test_a_workbook_that_unpacks_without_bounds_is_refused(save):
    path = save(data=[["t", "Q"], [0, 1]])
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/padding.xml", bytes(40 * 2**20))
    with pytest.raises(InputError, match="unpacks past the limit"):
        read_table(path)
