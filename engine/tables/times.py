"""Which column is the time, and what it says: numbers, dates, or times of day."""

import re
from dataclasses import dataclass, replace
from datetime import datetime
from functools import partial

import numpy as np

from plantwire.blocks.errors import InputError, listing
from plantwire.blocks.units import SECOND, Unit, parse_unit
from plantwire.engine.tables import dates
from plantwire.engine.tables.cells import DATE_NAMES, TIME_NAMES, TIME_UNITS, is_gap, is_value, relaxed
from plantwire.engine.tables.numbers import Fault, Numbers
from plantwire.engine.tables.options import Options
from plantwire.engine.tables.sheet import Column, Sheet, warn
from plantwire.engine.tables.table import Floats

# Spreadsheets count days from the end of 1899; this many had passed by 1970.
_SERIAL_EPOCH = 25569
_SERIAL_DATES = (25569, 73051)  # 1970 to 2100
_UNIX_SECONDS = (3e8, 4.1e9)  # 1979 to 2100


@dataclass(frozen=True)
class Times:
    """The time of each row, and the columns that it was read from."""

    values: Floats
    unit: Unit | None
    columns: tuple[Column, ...]
    start: datetime | None = None


def time_column(sheet: Sheet, options: Options) -> Column:
    """The column that the options or its name mark as the time; else a column of dates, or a first one in hours."""
    if options.time:
        return sheet.find(options.time, "time")
    if named := _named_as_time(sheet):
        return named[0]
    first = sheet.columns[0]
    dated = [each for each in sheet.columns if dates.is_date(each.cells[0])]
    if dated or _has_time_unit(first):
        return (dated or [first])[0]
    if first.name == "T" and not first.units:
        warn(f"{sheet.origin}: the column 'T' is taken as the time. Pass time='T' to confirm")
        return first
    raise InputError(
        f"{sheet.origin} has no time column: it has {listing(repr(each.name) for each in sheet.columns)}. "
        "Head one of them 'time', or pass its name as time= to read_table"
    )


def read_times(sheet: Sheet, column: Column, numbers: dict[Column, Numbers | Fault], options: Options) -> Times:
    """The times of the rows, in the file's order."""
    rivals = [each for each in _named_as_time(sheet) if each is not column]
    pair = _day_and_clock(column, rivals, numbers)
    for each in pair or [column]:
        _check_filled(sheet, each, numbers[each])
    if pair:
        return _combined(sheet, *pair, numbers[pair[0]], options)
    times = _single(sheet, column, numbers[column], options)
    rivals = [each for each in rivals if isinstance(numbers[each], Numbers) or dates.is_date(each.cells[0])]
    steps = np.diff(times.values)
    leads = column is sheet.columns[0] and column.name == "time"
    if rivals and not (options.time or leads or (steps > 0).all() or (steps < 0).all()):
        raise InputError(
            f"{sheet.origin}: both {column.name!r} and {rivals[0].name!r} may be the time, and {column.name!r} does "
            "not rise from row to row. Join them into one column, or pass the right one as time= to read_table"
        )
    return times


def _named_as_time(sheet: Sheet) -> list[Column]:
    """Best first. A capital T is a temperature; so is a small one in degrees, or to the right of a date."""
    named = [
        each
        for each in sheet.columns
        if relaxed(each.name) in TIME_NAMES
        and (each.name.lower() != "t" or _has_time_unit(each) or (each.name == "t" and not each.units))
    ]
    doubtful = [each for each in sheet.columns[1:] if each.name == "t" and not each.units]
    return sorted(named, key=lambda each: (each in doubtful, TIME_NAMES.index(relaxed(each.name))))


def _time_unit(text: str) -> Unit | None:
    for spelling in (text, TIME_UNITS.get(text.lower(), text.lower())):
        try:
            unit = parse_unit(spelling)
        except InputError:
            continue
        if unit.dimensions == SECOND.dimensions:
            return unit
    return None


def _has_time_unit(column: Column) -> bool:
    return any(map(_time_unit, column.units))


def _is_clock(column: Column) -> bool:
    return dates.clock_ticks(column.cells[0]) is not None


def _day_and_clock(
    column: Column, rivals: list[Column], numbers: dict[Column, Numbers | Fault]
) -> tuple[Column, Column] | None:
    """The two columns of a file that has the day in one and the time of day in another."""
    candidates = [column, *rivals]
    clocks = [each for each in candidates if _is_clock(each)]
    days = [each for each in candidates if dates.is_date(each.cells[0])] or [
        each
        for each in candidates
        if isinstance(numbers[each], Numbers) and relaxed(each.name) in ("day", "tag", *DATE_NAMES)
    ]
    return (days[0], clocks[0]) if days and clocks and column in (days[0], clocks[0]) else None


def _check_filled(sheet: Sheet, column: Column, read: Numbers | Fault) -> None:
    if isinstance(read, Numbers):
        empty = np.flatnonzero(~np.isfinite(read.values)).tolist()
    elif isinstance(column.cells, list):
        empty = [index for index, cell in enumerate(column.cells) if is_gap(cell)]
    else:
        empty = np.flatnonzero(np.isnat(column.cells)).tolist()
    if empty:
        raise InputError(f"{sheet.place(column, empty[0])}: this row has no time. Fill it in, or remove the row")


def _single(sheet: Sheet, column: Column, read: Numbers | Fault, options: Options) -> Times:
    if stamps := _stamps(sheet, column, read, options):
        seconds, start = dates.elapsed(stamps, options.timezone, partial(sheet.place, column))
        return Times(seconds, SECOND, (column,), start)
    if isinstance(read, Numbers):
        return Times(read.values, _unit_of_numbers(sheet, column, read.values), (column,))
    if not isinstance(column.cells, list):
        return Times(column.cells / np.timedelta64(1, "s"), SECOND, (column,))
    if not _is_clock(column):
        cell = str(column.cells[read.index])[:60]
        if is_value(cell):
            raise InputError(read.message)
        raise InputError(
            f"{sheet.place(column, read.index)}: {cell!r} is not a number or a date. Write times as numbers, with "
            "their unit in the header, or as dates like 2024-01-31 14:30"
        )
    seconds = _clock(sheet, column) / dates.SECOND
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
        stamps = stamps if (stamps.ticks % dates.DAY).any() else replace(stamps, ticks=stamps.ticks + ticks)
        seconds, start = dates.elapsed(stamps, options.timezone, partial(sheet.place, clock))
        return Times(seconds, SECOND, (day, clock), start)
    assert isinstance(read, Numbers)
    return Times(read.values * 86400 + ticks / dates.SECOND, SECOND, (day, clock))


def _clock(sheet: Sheet, column: Column) -> dates.Ticks:
    in_minutes = any(unit.lower() in ("mm:ss", "m:ss", "min:s", "min:sec") for unit in column.units)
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
    if not dates.is_date(column.cells[0]):
        return None
    if not isinstance(column.cells, list):
        ticks = column.cells.astype("datetime64[us]").astype(np.int64)
        return dates.Stamps(ticks, np.full(len(ticks), 0.0 if column.zoned else np.nan))
    dayfirst = options.dayfirst
    if dayfirst is None and (pattern := re.match(r"(dd?|tt)\W+mm?\b|mm?\W+dd?\b", " ".join(column.units).lower())):
        dayfirst = bool(pattern[1])
    return dates.read_dates(column.cells, dayfirst, place)


def _numbered_dates(column: Column, values: Floats, place: dates.Place) -> dates.Stamps | None:
    """Dates that are written as numbers: a spreadsheet's serial days, 20240131 or 202401311430, or Unix time."""
    low, high = values.min(), values.max()
    for scale in (1, 10**3, 10**6, 10**9):
        if _UNIX_SECONDS[0] * scale < low and high < _UNIX_SECONDS[1] * scale:
            return dates.Stamps(np.round(values * (dates.SECOND / scale)).astype(np.int64), np.zeros(len(values)))
    if _has_time_unit(column):
        return None
    if _SERIAL_DATES[0] < low and high < _SERIAL_DATES[1]:
        ticks = np.round((values - _SERIAL_EPOCH) * (dates.DAY / 1000)).astype(np.int64) * 1000
        return dates.Stamps(ticks, np.full(len(values), np.nan))
    if any(1900 * scale < low and high < 2101 * scale for scale in (1e4, 1e8, 1e10)) and not (values % 1).any():
        digits = [f"{value:.0f}".ljust(14, "0") for value in values]
        return dates.read_dates(
            [f"{d[:4]}-{d[4:6]}-{d[6:8]} {d[8:10]}:{d[10:12]}:{d[12:]}" for d in digits], None, place
        )
    if "stamp" in column.name.lower():
        return None
    raise InputError(
        f"{place(0)}: {values[0]:g} is not a date. Write dates like 2024-01-31, or give the numbers a unit, as in "
        f"units={{{column.name!r}: 'd'}}"
    )


def _unit_of_numbers(sheet: Sheet, column: Column, values: Floats) -> Unit | None:
    units = [_time_unit(text) for text in column.units if text != "-"]
    if None in units or len(set(units)) > 1:
        raise InputError(
            f"{sheet.origin}, column {column.name!r}: {' and '.join(map(repr, column.units))} is not one unit of "
            f"time. Use s, min, h or d, or pass units={{{column.name!r}: ...}} to read_table"
        )
    if units:
        return units[0]
    low, high = values.min(), values.max()
    if implied := TIME_UNITS.get(relaxed(column.name)):
        if high <= 31 and any(relaxed(each.name) in ("month", "monat") for each in sheet.columns):
            raise InputError(f"{sheet.origin} has its dates in pieces. Join day, month and year into one column 'Date'")
        return parse_unit(implied)
    if (36526 < low and high < _SERIAL_DATES[1] and high - low < 3660) or 1e9 < low < _UNIX_SECONDS[1]:
        warn(
            f"{sheet.place(column, 0)}: {values[0]:.12g} is taken as a time in the model's unit, but may be a date "
            "written as a number. If so, head the column 'Date'; if not, give it a unit"
        )
    return None
