"""What the time column says: numbers, dates, or times of day."""

import re
from dataclasses import dataclass, replace
from datetime import datetime
from functools import partial

import numpy as np

from plantwire.blocks.errors import InputError, warn_user
from plantwire.blocks.units import SECOND, Unit
from plantwire.files.tables import dates, zones
from plantwire.files.tables.cells import DATE_NAMES, TIME_UNITS, is_value, relaxed
from plantwire.files.tables.notes import zone_notes
from plantwire.files.tables.numbers import Fault, Numbers
from plantwire.files.tables.options import Options
from plantwire.files.tables.sheet import Column, Sheet
from plantwire.files.tables.table import Floats
from plantwire.files.tables.time_columns import is_clock, named_as_time, time_unit
from plantwire.files.tables.vocabulary import time_units_in

# Spreadsheets count days from the end of 1899; this many had passed by 1970.
_SERIAL_EPOCH = 25569
_SERIAL_DATES = (25569, 73051)  # 1970 to 2100
_LIKELY_SERIAL_DATES = (36526, 54789)  # 2000 to 2050
_UNIX_SECONDS = (3e8, 4.1e9)  # 1979 to 2100


@dataclass(frozen=True)
class Times:
    """The time of each row, and the columns that it was read from."""

    values: Floats
    unit: Unit | None
    columns: tuple[Column, ...]
    start: datetime | None = None


def read_times(
    sheet: Sheet, columns: tuple[Column, ...], numbers: dict[Column, Numbers | Fault], options: Options
) -> Times:
    """The times of the rows in the file's order, from one column, or from a day and a time of day."""
    column = columns[0]
    if len(columns) == 2:
        return _combined(sheet, column, columns[1], numbers[column], options)
    times = _single(sheet, column, numbers[column], options)
    rivals = [each for each in named_as_time(sheet) if each is not column]
    rivals = [each for each in rivals if isinstance(numbers[each], Numbers) or dates.is_date(each.first)]
    steps = np.diff(times.values)
    leads = column is sheet.columns[0] and column.name == "time"
    if rivals and not (options.time or leads or (steps > 0).all() or (steps < 0).all()):
        raise InputError(
            f"{sheet.origin}: both {column.name!r} and {rivals[0].name!r} may be the time, and {column.name!r} does "
            "not rise from row to row. Pass the right one as time= to read_table, or a day and its hour together, "
            "as in time='Day+Hour'"
        )
    return times


def _single(sheet: Sheet, column: Column, read: Numbers | Fault, options: Options) -> Times:
    if stamps := _stamps(sheet, column, read, options):
        seconds, start = dates.elapsed(stamps, _said(sheet, column), options.timezone, partial(sheet.place, column))
        return Times(seconds, SECOND, (column,), start)
    if isinstance(read, Numbers):
        return Times(read.values, _unit_of_numbers(sheet, column, read.values), (column,))
    if not isinstance(column.cells, list):
        return Times(column.cells / np.timedelta64(1, "s"), SECOND, (column,))
    if not is_clock(column):
        cell = str(column.cells[read.index])[:60]
        if is_value(cell):
            raise InputError(read.message)
        raise InputError(
            f"{sheet.place(column, read.index)}: {cell!r} is not a number or a date. Write times as numbers, with "
            "their unit in the header, or as dates like 2024-01-31 14:30. To leave the row out, list it in "
            "missing=[...]"
        )
    seconds = _clock(sheet, column) / zones.SECOND
    steps = np.diff(seconds)
    if (steps < 0).any() and not options.sort:
        raise InputError(
            f"{sheet.place(column, int((steps < 0).argmax()) + 1)}: the time of day falls. If a new day begins, add "
            "a column 'Date'. If the rows are out of order, pass sort=True to read_table"
        )
    return Times(seconds, SECOND, (column,))


def _combined(sheet: Sheet, day: Column, clock: Column, read: Numbers | Fault, options: Options) -> Times:
    ticks = _clock(sheet, clock)
    if stamps := _stamps(sheet, day, read, options):
        # A date that has its own time of day needs no second one.
        stamps = stamps if (stamps.ticks % zones.DAY).any() else replace(stamps, ticks=stamps.ticks + ticks)
        seconds, start = dates.elapsed(stamps, _said(sheet, day, clock), options.timezone, partial(sheet.place, clock))
        return Times(seconds, SECOND, (day, clock), start)
    if isinstance(read, Fault):
        raise InputError(read.message)
    return Times(read.values * 86400 + ticks / zones.SECOND, SECOND, (day, clock))


def _said(sheet: Sheet, *columns: Column) -> str:
    """The headings, units and notes that may name the time zone of some columns, as one text."""
    headings = [each.heading for each in columns if not each.is_overruled]
    return " ".join([*(text for each in columns for text in (*each.units, each.name)), *headings, *zone_notes(sheet)])


def _counts_minutes(sheet: Sheet, column: Column) -> bool:
    """Whether 0:30 is half a minute."""
    if any(unit.lower() in ("mm:ss", "m:ss", "min:s", "min:sec") for unit in column.units):
        return True
    units = [time_unit(text) for text in column.units or time_units_in(column.name)]
    if not units or not all(unit and unit.scale <= 60 for unit in units) or str(column.first).count(":") != 1:
        return False
    warn_user(
        f"{sheet.place(column, 0)}: times such as {column.cells[-1]!r} are taken as minutes and seconds. Pass "
        "units={'time': 'mm:ss'} to confirm, or units={'time': 'hh:mm'} if they are hours and minutes"
    )
    return True


def _clock(sheet: Sheet, column: Column) -> zones.Ticks:
    in_minutes = _counts_minutes(sheet, column)
    ticks = []
    for index, cell in enumerate(column.cells):
        if in_minutes and isinstance(cell, str) and (match := re.fullmatch(r"(\d{1,6}):(\d\d(?:[.,]\d+)?)", cell)):
            cell = f"{int(match[1]) // 60}:{int(match[1]) % 60:02}:{match[2]}"
        if (each := dates.clock_ticks(cell)) is None:
            raise InputError(f"{sheet.place(column, index)}: {str(cell)[:60]!r} is not a time of day such as 14:30")
        ticks.append(each)
    return np.array(ticks, dtype=np.int64)


def _stamps(sheet: Sheet, column: Column, read: Numbers | Fault, options: Options) -> dates.Stamps | None:
    """The dates in a column, or None if it holds something else."""
    place = partial(sheet.place, column)
    if isinstance(read, Numbers):
        return _numbered_dates(column, read.values, place) if relaxed(column.name) in DATE_NAMES else None
    if not dates.is_date(column.first):
        return None
    if not isinstance(column.cells, list):
        ticks = column.cells.astype("datetime64[us]").astype(np.int64)
        return dates.Stamps(ticks, np.full(len(ticks), 0.0 if column.zoned else np.nan))
    return dates.read_dates(column.cells, stated_day_first(column, options), options.timezone, place)


def stated_day_first(column: Column, options: Options) -> bool | None:
    """Whether the day comes first, as the option says, or a heading such as `Date (dd/mm/yyyy)`."""
    pattern = re.match(r"(dd?|tt)\W+mm?\b|mm?\W+dd?\b", " ".join(column.units).lower())
    return bool(pattern[1]) if pattern and options.dayfirst is None else options.dayfirst


def _numbered_dates(column: Column, values: Floats, place: zones.Place) -> dates.Stamps | None:
    """Dates that are written as numbers: 20240131 or 2024013114, Unix time, or a spreadsheet's serial days."""
    low, high = values.min(), values.max()
    unit = next(filter(None, map(time_unit, column.units)), None)
    if not unit and _are_digits_of_dates(values):
        try:
            return _from_digits(values, place)
        except InputError:
            # Ten digits that are no date are Unix time.
            if not _UNIX_SECONDS[0] < low < _UNIX_SECONDS[1]:
                raise
    for scale in (1, 10**3, 10**6, 10**9):
        in_range = _UNIX_SECONDS[0] * scale < low and high < _UNIX_SECONDS[1] * scale
        if in_range and (not unit or round(unit.scale * scale, 6) == 1):
            if scale == 1 and not unit and len(values) > 2 and _are_short_dates(values, place):
                warn_user(
                    f"{place(0)}: {values[0]:.0f} is taken as Unix time, but may be a date with a year of two digits. "
                    "If so, write all four; if not, pass units={'time': 's'}"
                )
            return dates.Stamps(np.round(values * (zones.SECOND / scale)).astype(np.int64), np.zeros(len(values)))
    if unit:
        return None
    is_stamp = "stamp" in column.name.lower() or "stempel" in column.name.lower()
    if _SERIAL_DATES[0] < low and high < _SERIAL_DATES[1]:
        likely = _LIKELY_SERIAL_DATES[0] < low and high < _LIKELY_SERIAL_DATES[1]
        if is_stamp and not (likely and (values % 1).any() and high - low < 31 * len(values)):
            warn_user(
                f"{place(0)}: {values[0]:.12g} is taken as a spreadsheet's number for a date, but may be an elapsed "
                f"time. If so, pass its unit, as in units={{'time': 's'}}; if not, pass "
                f"columns={{{column.name!r}: 'Date'}}"
            )
        ticks = np.round((values - _SERIAL_EPOCH) * (zones.DAY / 1000)).astype(np.int64) * 1000
        return dates.Stamps(ticks, np.full(len(values), np.nan))
    if is_stamp:
        return None
    raise InputError(
        f"{place(0)}: {values[0]:g} is not a date. Write dates like 2024-01-31, or give the numbers a unit, as in "
        f"units={{{column.name!r}: 'd'}}"
    )


def _are_digits_of_dates(values: Floats) -> bool:
    """Whether the numbers are whole, and consist of a year followed by four to ten digits."""
    low, high = values.min(), values.max()
    return any(1900 * scale < low and high < 2101 * scale for scale in (1e4, 1e6, 1e8, 1e10)) and not (values % 1).any()


def _from_digits(values: Floats, place: zones.Place) -> dates.Stamps:
    digits = [f"{value:.0f}".ljust(14, "0") for value in values]
    texts = [f"{d[:4]}-{d[4:6]}-{d[6:8]} {d[8:10]}:{d[10:12]}:{d[12:]}" for d in digits]
    return dates.read_dates(texts, None, None, place)


def _are_short_dates(values: Floats, place: zones.Place) -> bool:
    """Whether numbers spread over the column can all be read as yymmddhhmm, on the clock's five-minute marks."""
    try:
        _from_digits(values[:: len(values) // 100 + 1] + 2e11, place)
    except InputError:
        return False
    return not (values % 5).any()


def _unit_of_numbers(sheet: Sheet, column: Column, values: Floats) -> Unit | None:
    texts = [text for text in column.units if text != "-"]
    if not texts and not column.is_overruled:
        texts = sorted(time_units_in(column.name) or time_units_in(column.heading))
    units = [time_unit(text) for text in texts]
    if None in units or len(set(units)) > 1:
        raise InputError(
            f"{sheet.origin}, column {column.name!r}: {' and '.join(map(repr, texts))} is not one unit of "
            f"time. Use s, min, h or d, or pass units={{{column.name!r}: ...}} to read_table"
        )
    low, high = values.min(), values.max()
    has_months = any(relaxed(each.name) in ("month", "monat") for each in sheet.columns)
    if relaxed(column.name) in TIME_UNITS and not column.units and high <= 31 and has_months:
        raise InputError(
            f"{sheet.origin} has its dates in pieces, and {column.name!r} alone is not the time. With a column 'Year' "
            "and no time=, the pieces are read together"
        )
    if units:
        return units[0]
    is_serial = _LIKELY_SERIAL_DATES[0] < low and high < _SERIAL_DATES[1] and high - low < 3660
    if is_serial or 1e9 < low < _UNIX_SECONDS[1] or 1e12 < low or _are_digits_of_dates(values):
        warn_user(
            f"{sheet.place(column, 0)}: {values[0]:.14g} is taken as a time in the model's unit, but may be a date "
            "written as a number. If so, head the column 'Date'; if not, give it a unit"
        )
    elif relaxed(column.name) in DATE_NAMES and not column.is_overruled:
        warn_user(
            f"{sheet.place(column, 0)}: {values[0]:.14g} is no date, and is taken as a time in the model's unit. "
            "Pass its unit, as in units={'time': 's'}"
        )
    return None
