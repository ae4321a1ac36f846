"""Dates as time. The expected durations are counted by hand on a calendar."""

from datetime import UTC, datetime, timedelta

import pytest

from plantwire.blocks.errors import InputError, PlantwireWarning
from plantwire.files.tables import read_table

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


@pytest.mark.parametrize(
    ("header", "times", "options"),
    [
        ("Year;Month;Day;Hour;Minute", ("2024;2;28;6;30", "2024;3;1;18;0"), {}),
        ("Día;Mes;Año;Hora", ("28;2;24;6:30", "1;3;24;18:00"), {}),
        ("Year;Month;Day;Time", ("2024;Feb;28;06:30", "2024;Mar;1;18:00"), {}),
        ("YY;MM;DD;hh;mm;ss", ("24;02;28;06;30;00", "24;03;01;18;00;00"), {}),
        ("Year;DOY;Hour", ("2024;59;630", "2024;61;1800"), {}),
        ("Fecha;Hora", ("28/02/2024;06:30", "01/03/2024;18:00"), {}),
        ("Date;Hour", ("2024-02-28;6,5", "2024-03-01;18"), {}),
        ("Date;Time", ("2024-02-28;0630", "2024-03-01;1800"), {}),
        ("Timestamp", ("202402280630", "202403011800"), {}),
        ("Päivä;Kello", ("28.02.2024;06:30", "01.03.2024;18:00"), {"time": "Päivä+Kello"}),
        ("c;b;a;x", ("28;2;2024;6,5", "1;3;2024;18"), {"time": "a+b+c+x"}),
    ],
)
def test_a_date_may_be_spread_over_columns(read, header, times, options):
    table = read(*times, header=header, **options)
    assert (hours(table), table.start, list(table)) == ([0, 59.5], datetime(2024, 2, 28, 6, 30), ["Q"])


def test_a_day_and_its_hour_are_added_when_asked(read):
    assert hours(read("1;0", "1;12", "2;6", header="Day;Hour", time="Day+Hour")) == [24, 36, 54]


def test_a_minimum_and_suspended_solids_are_no_part_of_a_date(read):
    table = read("2024-01-01;1;5;9;30", "2024-01-01;2;7;9;40", header="Date;Hour;Min;Max;SS")
    assert (hours(table), list(table)) == ([0, 1], ["Min", "Max", "SS", "Q"])
    assert read("2024-01-01;230", "2024-01-02;145", "2024-01-03;310", header="Date;SS")["SS"].tolist() == [
        230,
        145,
        310,
    ]


def test_a_clock_of_unknown_name_counts_if_the_dates_repeat_and_is_reported_if_not(read):
    assert hours(read("30.01.2024;00:00", "30.01.2024;12:00", header="Date;Kello")) == [0, 12]
    with pytest.warns(PlantwireWarning, match=r"time='Date\+Kello'"):
        assert hours(read("30.01.2024;00:00", "31.01.2024;12:00", header="Date;Kello")) == [0, 24]


def test_a_date_that_is_written_once_holds_for_its_day(read):
    with pytest.warns(PlantwireWarning, match="row 3.*date of the row above"):
        assert hours(read("2024-01-30;08:00", ";12:00", "2024-01-31;08:00", header="Date;Time")) == [0, 4, 24]


def test_ten_digits_are_a_date_and_an_hour_where_the_calendar_allows(read):
    assert hours(read("2024030100", "2024030101", "2024030200", header="Timestamp")) == [0, 1, 24]
    assert read("2024030100", "2024030160", header="Timestamp").time.tolist() == [0, 60]


@pytest.mark.parametrize("times", [("30000", "33600"), ("45000", "45060"), ("0", "60"), ("30000,5", "30001,5")])
def test_numbers_under_timestamp_may_be_an_elapsed_time(read, times):
    with pytest.warns(PlantwireWarning, match="units={'time': 's'}"):
        read(*times, header="Timestamp")
    table = read(*times, header="Timestamp", units={"time": "s"})
    assert (table.time.tolist(), table.start) == ([float(each.replace(",", ".")) for each in times], None)


def test_elapsed_milliseconds_are_no_unix_seconds(read):
    table = read("400000000", "400001000", header="Timestamp [ms]")
    assert (table.time.tolist(), table.time_unit.scale) == ([4e8, 4.00001e8], 0.001)


def test_a_colon_under_minutes_is_reported(read):
    with pytest.warns(PlantwireWarning, match="minutes and seconds.*'hh:mm'"):
        assert read("0:30", "1:00", header="Time (min)").time.tolist() == [30, 60]
    assert read("0:30", "1:00", header="Time (min)", units={"time": "hh:mm"}).time.tolist() == [1800, 3600]


@pytest.mark.parametrize(
    ("name", "seconds"),
    [("time.h", 3600), ("Elapsed hours", 3600), ("RunTimeMin", 60), ("Betriebsstunden", 3600), ("TIME.D", 86400)],
)
def test_a_unit_in_the_name_of_the_time_counts(read, name, seconds):
    for options in ({"time": name}, {"columns": {name: "time"}}):
        table = read("0", "12", header=name, **options)
        assert (table.time.tolist(), table.time_unit.scale) == ([0, 12], seconds)


@pytest.mark.parametrize(
    ("header", "first_hour"),
    [
        ("Timestamp (UTC)", 5),
        ("time_utc", 5),
        ("Date Time, GMT-05:00", 10),
        ("Date (Asia/Tokyo)", -4),
        ("Date (EST)", 10),
        ("Time zone: UTC+1\nDate", 4),
    ],
)
def test_a_zone_above_the_dates_comes_before_the_option(read, header, first_hour):
    table = read("2024-03-30 05:00", "2024-03-31 05:00", header=header, timezone="Europe/Berlin")
    assert hours(table) == [0, 24]
    assert table.start - datetime(2024, 3, 30, tzinfo=UTC) == timedelta(hours=first_hour)


@pytest.mark.parametrize(
    ("header", "times"),
    [
        ("Date", ("2024-03-10 01:00 CST", "2024-03-10 03:00 CDT")),
        ("Date", ("Sun Mar 10 01:00:00 CST 2024", "Sun Mar 10 03:00:00 CDT 2024")),
        ("Date;tz_cd", ("2024-03-10 01:00;CST", "2024-03-10 03:00;CDT")),
    ],
)
def test_central_time_is_read(read, header, times):
    table = read(*times, header=header)
    assert (hours(table), table.start) == ([0, 1], datetime(2024, 3, 10, 7, tzinfo=UTC))


def test_the_option_settles_an_abbreviation_of_several_zones(read):
    with pytest.warns(PlantwireWarning, match="'CST' stands for several zones.*timezone="):
        assert read("2024-01-01 08:00 CST").start == datetime(2024, 1, 1, 14, tzinfo=UTC)
    assert read("2024-01-01 08:00 CST", timezone="Asia/Shanghai").start == datetime(2024, 1, 1, tzinfo=UTC)
    assert read("2024-01-01 05:30 IST", timezone="Asia/Kolkata").start == datetime(2024, 1, 1, tzinfo=UTC)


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
