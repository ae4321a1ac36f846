"""Which columns hold the time, and which rows have one."""

import itertools
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from plantwire.blocks.errors import InputError, listing, warn_user
from plantwire.blocks.units import SECOND, Unit, parse_unit
from plantwire.files.tables import dates
from plantwire.files.tables.cells import (
    DATE_NAMES,
    TIME_NAMES,
    TIME_UNITS,
    Cell,
    is_gap,
    is_summary,
    is_value,
    relaxed,
)
from plantwire.files.tables.options import Options
from plantwire.files.tables.sheet import Column, Sheet
from plantwire.files.tables.vocabulary import CLOCK_WORDS, speaks_of_time, time_units_in, words


def time_columns(sheet: Sheet, options: Options) -> tuple[Column, ...]:
    """The column that holds the time, or the two that hold the day and the time of day."""
    known = [each for each in sheet.columns if each.is_time]
    if len(known) == 2:
        return tuple(sorted(known, key=is_clock))
    column = known[0] if known else _time_column(sheet, options)
    return _day_and_clock(sheet, column) or (column,)


def named_as_time(sheet: Sheet) -> list[Column]:
    """The columns named as a time, best first. T is a temperature, as is a t in degrees or right of a date."""
    named = [
        each
        for each in sheet.columns
        if relaxed(each.name) in TIME_NAMES
        and (each.name.lower() != "t" or _has_time_unit(each) or (each.name == "t" and not each.units))
        and (each.name.lower() != "tag" or not each.is_text)
    ]
    doubtful = [each for each in sheet.columns[1:] if each.name == "t" and not each.units]
    return sorted(named, key=lambda each: (each in doubtful, TIME_NAMES.index(relaxed(each.name))))


def time_unit(text: str) -> Unit | None:
    """The unit of time that the text names, if it does."""
    in_words = time_units_in(text) if text.isalpha() else ()
    for spelling in (text, TIME_UNITS.get(text.lower(), text.lower()), *in_words):
        try:
            unit = parse_unit(spelling)
        except InputError:
            continue
        if unit.dimensions == SECOND.dimensions:
            return unit
    return None


def is_clock(column: Column) -> bool:
    """Whether the column holds times of day, or durations such as 36:15."""
    return dates.clock_ticks(column.first) is not None


def may_be_time(column: Column) -> bool:
    """Whether the column has a name such as `time_gas`, and numbers that rise."""
    if not {"time", "zeit"}.intersection(words(column.name)[:1]) or "." in column.name or column.is_text:
        return False
    try:
        numbers = [float(each.replace(",", ".")) for each in column.labels if each]
    except ValueError:
        return False
    return len(numbers) > 1 and bool((np.diff(numbers) > 0).all())


def with_times(sheet: Sheet, time: tuple[Column, ...], options: Options) -> Sheet:
    """The rows that have a time, with the time columns marked. Leaving out a row with values gives a warning."""
    lacking = [_lacks_time(each, options) for each in time]
    marked = {each: replace(each, is_time=True) for each in time}
    if len(time) == 2 and (lacking[0] & ~lacking[1]).any():
        marked[time[0]] = replace(marked[time[0]], cells=_days_carried_down(sheet, time[0], time[1], lacking[0]))
        lacking[0] = _lacks_time(marked[time[0]], options)
    timeless = np.logical_or.reduce(lacking)
    data = [each for each in sheet.columns if each not in time and not each.is_text]
    lost = [i for i in np.flatnonzero(timeless) if any(_is_filled(each.cells[i]) for each in data)]
    if lost:
        place = sheet.place(time[0 if lacking[0][lost[0]] else 1], lost[0])
        rows = f" The same holds for {len(lost) - 1} more, up to row {sheet.rows[lost[-1]]}." if lost[1:] else ""
        warn_user(f"{place}: this row has no time, and is left out.{rows} Fill in the time to use the values")
    sheet = sheet.replacing(marked)
    return sheet.taking(np.flatnonzero(~timeless)) if timeless.any() else sheet


def doubt_other_times(sheet: Sheet, time: tuple[Column, ...], options: Options) -> None:
    """Warn of a column that is passed over, although it may be a part of the time or the time of other columns."""
    if options.time or sheet.provenance:
        return
    day, rest = time[0], [each for each in sheet.columns if each not in time]
    clocks = [each for each in rest if is_clock(each)]
    if clocks and len(time) == 1 and _holds_whole_days(day):
        warn_user(
            f"{sheet.origin}: the column {clocks[0].name!r} is not used. If it is the time of day, pass "
            f"time={day.name + '+' + clocks[0].name!r} to read_table; if not, pass time={day.name!r}"
        )
    among_values = itertools.dropwhile(lambda each: each.is_text or dates.is_date(each.first) or is_clock(each), rest)
    for other, following in itertools.pairwise(among_values):
        repeats = all(str(day.cells[i]).startswith(str(other.cells[i]).removesuffix(" 00:00:00")) for i in (0, -1))
        if (dates.is_date(other.first) or may_be_time(other)) and not following.is_text and not repeats:
            warn_user(
                f"{sheet.origin}: {following.name!r} is taken at the times of {day.name!r}. If {other.name!r} holds "
                f"its times, pass columns={{{other.name!r}: {day.name!r}}} to read_table; if not, "
                f"pass time={day.name!r}"
            )


def _time_column(sheet: Sheet, options: Options) -> Column:
    """The column that the options or its name mark as the time; else a column of dates, or a first one in hours."""
    if options.time:
        return sheet.find(options.time, "time")
    if named := named_as_time(sheet):
        return named[0]
    first = sheet.columns[0]
    found = [each for each in sheet.columns if dates.is_date(each.first)] + [first] * _has_time_unit(first)
    found += [each for each in sheet.columns if speaks_of_time(each.name) and not each.is_text]
    if found:
        return found[0]
    if first.name == "T" and not first.units:
        warn_user(f"{sheet.origin}: the column 'T' is taken as the time. Pass time='T' to confirm")
        return first
    raise InputError(
        f"{sheet.origin} has no time column: it has {listing(repr(each.name) for each in sheet.columns)}. "
        "Head one of them 'time', or pass its name as time= to read_table"
    )


def _has_time_unit(column: Column) -> bool:
    return any(map(time_unit, column.units))


def _holds_whole_days(column: Column) -> bool:
    return dates.is_date(column.first) and all(
        dates.is_whole_day(each) for each in column.cells[:50] if _is_filled(each)
    )


def _day_and_clock(sheet: Sheet, column: Column) -> tuple[Column, Column] | None:
    """The two columns of a file that has the day in one and the time of day in another."""
    named = [column, *named_as_time(sheet)]
    days = (
        [each for each in named if dates.is_date(each.first)]
        or [each for each in sheet.columns if dates.is_date(each.first)]
        or [each for each in named if relaxed(each.name) in ("day", "tag", *DATE_NAMES) and not is_clock(each)]
    )
    if not days or (days[0].is_text and not dates.is_date(days[0].first)):
        return None
    clocks = [each for each in named if is_clock(each)]
    if not clocks and (others := [each for each in sheet.columns if is_clock(each)]):
        # Under an unknown name, 1:30 may be a duration. It is taken as the time of day if the dates repeat without it.
        clocks = [each for each in others if set(words(each.name)) <= CLOCK_WORDS | {"column"}]
        if _holds_whole_days(days[0]) and len(set(days[0].labels)) < len(sheet.rows):
            clocks += others
    return (days[0], clocks[0]) if clocks and column in (days[0], clocks[0]) else None


def _is_filled(cell: Cell) -> bool:
    return bool(cell == cell) and not is_gap(cell)


def _lacks_time(column: Column, options: Options) -> NDArray[np.bool_]:
    """Where the cell is a gap, or the label of a summary. Below the last time, any text without a digit is a label."""
    if not isinstance(column.cells, list):
        return np.asarray(~np.isfinite(column.cells))
    cells, marks = column.cells, options.gap_marks
    texts = {i: cell for i, cell in enumerate(cells) if isinstance(cell, str) and (marks or not cell[:1].isdigit())}
    lacking = np.zeros(len(cells), bool)
    lacking[[i for i, text in texts.items() if is_gap(text) or text.casefold() in marks or is_summary([text])]] = True
    labels = {i for i, text in texts.items() if not any(map(str.isdigit, text))}
    last = next((i for i in reversed(range(len(cells))) if not lacking[i] and i not in labels), None)
    if last is not None and is_value(cells[last]):
        lacking[last + 1 :] = True
    return lacking


def _days_carried_down(sheet: Sheet, day: Column, clock: Column, lacking: NDArray[np.bool_]) -> list[Cell]:
    """People write the date only in a day's first row. It holds for the rows below, while their clock goes forward."""
    cells = [
        cell.astype("datetime64[us]").item() or "" if isinstance(cell, np.datetime64) else cell for cell in day.cells
    ]
    cells = [cell if _is_filled(cell) else "" for cell in cells]
    carried = []
    for index in np.flatnonzero(lacking[1:]) + 1:
        before, now = (dates.clock_ticks(clock.cells[i]) for i in (index - 1, index))
        if cells[index] == "" != cells[index - 1] and before is not None and now is not None and before <= now:
            cells[index] = cells[index - 1]
            carried.append(index)
    if carried:
        warn_user(
            f"{sheet.place(day, carried[0])}: a row with a time of day and no date takes the date of the row above"
        )
    return cells
