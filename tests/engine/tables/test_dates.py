"""Dates as time. The expected durations are counted by hand on a calendar."""

from datetime import UTC, datetime

import pytest

from plantwire.blocks.errors import InputError, PlantwireWarning
from plantwire.engine.tables import read_table

pytestmark = pytest.mark.filterwarnings("error::plantwire.blocks.errors.PlantwireWarning")


@pytest.fixture
def read(tmp_path):
    def read(*times, header="Date", **options):
        (tmp_path / "log.csv").write_text(f"{header};Q\n" + "".join(f"{each};1\n" for each in times), "utf-8")
        return read_table(tmp_path / "log.csv", **options)

    return read


def hours(table):
    return (table.time / 3600).tolist()


@pytest.mark.parametrize(
    "times",
    [
        ("2024-02-28", "2024-03-01 18:00"),
        ("2024-02-28T00:00:00.000", "2024-03-01T18:00:00.000"),
        ("2024/2/28", "2024/3/1 18:00"),
        ("28.02.2024", "01.03.2024 18:00"),
        ("28/02/24", "01/03/24 18:00:00"),
        ("2/28/2024 12:00 AM", "3/1/2024 6:00 PM"),
        ("28-Feb-24", "01-MAR-24 18:00"),
        ("Feb 28, 2024", "March 1, 2024 6:00 pm"),
        ("27 Feb 2024 24:00", "1. März 2024 18:00"),
        ("45350", "45352,75"),
    ],
)
def test_dates_count_from_the_first(read, times):
    table = read(*times)
    assert (hours(table), table.time_unit.text, table.start) == ([0, 66], "s", datetime(2024, 2, 28))


def test_dates_may_be_numbers(read):
    assert hours(read("20240228", "20240301")) == [0, 48]
    assert read("1709078400000", "1709078401500", header="timestamp").time.tolist() == [0, 1.5]
    assert read("1709078400", header="timestamp").start == datetime(2024, 2, 28, tzinfo=UTC)
    with pytest.warns(PlantwireWarning, match="may be a date"):
        assert read("45350", "45351", header="time").time.tolist() == [45350, 45351]


def test_day_or_month_first_needs_the_option_unless_the_file_tells(read):
    times = ("01/02/2024", "01/03/2024")
    with pytest.raises(InputError, match=r"row 2, column 'Date'.*'01/02/2024'.*dayfirst="):
        read(*times)
    assert hours(read(*times, dayfirst=True)) == hours(read(*times, header="Date (dd/mm/yyyy)")) == [0, 29 * 24]
    assert hours(read(*times, dayfirst=False)) == hours(read(*times, header="Date (MM/DD/YYYY)")) == [0, 24]
    assert hours(read(*times, "01/13/2024")) == [0, 24, 11 * 24]


def test_date_and_time_of_day_may_be_two_columns(read):
    assert hours(read("31.12.2023;23:30", "01.01.2024;00:15", header="Date;Time")) == [0, 0.75]
    assert hours(read("1;12:00", "2;06:00", header="Day;Time")) == [36, 54]


def test_times_of_day_alone_count_from_midnight(read):
    assert hours(read("0:30", "36:15:00", header="time")) == [0.5, 36.25]
    assert read("00:30", "61:15", header="time (mm:ss)").time.tolist() == [30, 3675]


def test_stated_zones_are_counted(read):
    assert hours(read("2024-03-31T01:00+01:00", "2024-03-31 03:00:00 CEST", "2024-03-31T02:00Z")) == [0, 1, 2]


def test_a_named_zone_counts_daylight_saving(read):
    assert hours(read("2024-03-30 12:00", "2024-03-31 12:00", timezone="Europe/Berlin")) == [0, 23]
    assert hours(read("2024-11-02 12:00", "2024-11-03 12:00", timezone="America/New_York")) == [0, 25]
    autumn = [f"2024-10-27 {each}" for each in ("01:30", "02:00", "02:30", "02:00", "02:30", "03:00")]
    assert hours(read(*autumn, timezone="Europe/Berlin")) == [0, 0.5, 1, 1.5, 2, 2.5]
    assert hours(read(*autumn[::-1], timezone="Europe/Berlin")) == [0, 0.5, 1, 1.5, 2, 2.5]


def test_a_change_of_the_clocks_is_noticed_where_no_zone_is_named(read):
    spring = [f"2024-03-31 0{hour}:00" for hour in (0, 1, 3, 4)]
    with pytest.warns(PlantwireWarning, match="row 4.*timezone="):
        read(*spring)
    assert hours(read(*spring, timezone="UTC")) == [0, 1, 3, 4]
    with pytest.raises(InputError, match=r"row 4.*timezone="):
        read(*[f"2024-10-27 0{hour}:00" for hour in (1, 2, 2, 3)])


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        (["2023-02-28", "2023-02-29"], {}, "row 3.*not a date of the calendar"),
        (["13/01/2024", "01/14/2024"], {}, "row 3.*with the day first"),
        (["24/03/01", "24/03/02"], {}, "year may come first or last"),
        (["2024-01-01", "2024-01-02 25:00"], {}, "row 3.*not a date"),
        (["2024-01-01 00:00Z", "2024-01-02 00:00"], {}, "row 3.*no zone"),
        (["2024-01-01 00:00 IST"], {}, "'IST' is not known"),
        (["2024-03-31 02:30"], {"timezone": "Europe/Berlin"}, "clocks skip"),
        (["2024-03-31"], {"timezone": "Berlin"}, "'Berlin' is not known"),
        (["22:00", "23:00", "00:00"], {"header": "time"}, "row 4.*add a column 'Date'"),
        (["23:00", "00:00"], {"header": "time"}, "row 3.*add a column 'Date'"),
        (["1", "2"], {}, "1 is not a date"),
    ],
)
def test_a_faulty_date_is_refused_with_its_row(read, times, options, message):
    with pytest.raises(InputError, match=message):
        read(*times, **options)
