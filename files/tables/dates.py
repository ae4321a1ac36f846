"""Dates and times of day in their usual spellings."""

import re
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from plantwire.blocks.errors import InputError
from plantwire.files.tables import zones
from plantwire.files.tables.cells import WEEKDAY, YEAR_LAST, Cell
from plantwire.files.tables.zones import DAY, EPOCH, SECOND, Place, Ticks

_MONTH_NAMES = (
    "january januar jänner|february februar|march märz mrz|april|may mai|june juni|july juli|august|september"
    "|october oktober|november|december dezember"
)
_MONTHS = {
    name[:length]: number
    for number, names in enumerate(_MONTH_NAMES.split("|"), 1)
    for name in names.split()
    for length in (3, 4, len(name))
}
_CLOCK = r"(\d{1,6}):([0-5]\d)(?::([0-5]\d)(?:[.,](\d+))?)?(?: ?([AaPp])\.?[Mm]\.?)?"
_WORD = r"[^\W\d_]{3,9}"
_STAMP = re.compile(
    rf"{WEEKDAY}((?:\d{{1,4}}|{_WORD})[-/. ]{{1,2}}(?:\d{{1,2}}|{_WORD})[-/., ]{{1,2}}\d{{1,4}}|\d{{4}}-\d\d)"
    rf"(?:(?:T|,? +)({_CLOCK}) ?([A-Z]{{1,4}})? ?(?:([-+])(\d\d?):?(\d\d)?)?)?"
)


@dataclass(frozen=True)
class Stamps:
    """Dates in local clock time. `offsets` holds how far each is ahead of UTC, or NaN where the file does not say."""

    ticks: Ticks
    offsets: NDArray[np.float64]


class _Day(NamedTuple):
    """A date's fields as written. `order` is "ymd", "dmy", or "??y" where the spelling leaves it open."""

    first: int
    second: int
    third: int
    order: str


def clock_ticks(cell: Cell) -> int | None:
    """A time of day or a duration such as 36:15:00, or None for anything else."""
    if isinstance(cell, np.timedelta64):
        return int(cell.astype("timedelta64[us]").astype(np.int64))
    if isinstance(cell, timedelta):
        return cell // timedelta(microseconds=1)
    if isinstance(cell, time):
        return (cell.hour * 3600 + cell.minute * 60 + cell.second) * SECOND + cell.microsecond
    match = re.fullmatch(_CLOCK, cell) if isinstance(cell, str) else None
    if not match or (match[5] and int(match[1]) > 12):
        return None
    hours = int(match[1]) % 12 + 12 * (match[5] in "Pp") if match[5] else int(match[1])
    fraction = round(float(f"0.{match[4] or 0}") * SECOND)
    return (hours * 3600 + int(match[2]) * 60 + int(match[3] or 0)) * SECOND + fraction


def is_date(cell: Cell) -> bool:
    """Whether the cell is a date, or is spelt like one."""
    return _match(cell) is not None if isinstance(cell, str) else isinstance(cell, date | np.datetime64)


def is_whole_day(cell: Cell) -> bool:
    """Whether the cell is a date with no time of day, or with midnight."""
    if isinstance(cell, np.datetime64):
        return bool(cell == cell.astype("datetime64[D]"))
    match = _match(str(cell))
    return match is not None and not clock_ticks(match[2] or "0:00")


def is_day_first(cells: list[Cell], place: Place) -> bool:
    """Whether the day comes before the month, as the dates among these cells tell together."""
    texts = [match[1] if isinstance(cell, str) and (match := _match(cell)) else "" for cell in cells]
    return _is_day_first({i: _fields(text, place(i)) for text, i in _first_uses(texts).items()}, cells, place)


def read_dates(cells: list[Cell], dayfirst: bool | None, timezone: str | None, place: Place) -> Stamps:
    """Read a column of dates. One order of day and month holds for all of it."""
    parts = [_split(cell, place, index) for index, cell in enumerate(cells)]
    days = {index: _fields(text, place(index)) for text, index in _first_uses([each[0] for each in parts]).items()}
    if dayfirst is None:
        dayfirst = _is_day_first(days, cells, place)
    midnights = {}
    for index, day in days.items():
        if (found := _calendar(day, dayfirst)) is None:
            order = f", with the {'day' if dayfirst else 'month'} first" if day.order == "??y" else ""
            raise InputError(f"{place(index)}: {cells[index]!r} is not a date of the calendar{order}")
        midnights[parts[index][0]] = (found - EPOCH.date()).days * DAY
    ticks = np.array([midnights[text] + clock for text, clock, _ in parts], dtype=np.int64)
    names = _first_uses([zone if isinstance(zone, str) else "" for _, _, zone in parts])
    offsets = zones.offsets_of(names, _year(ticks), timezone, place)
    return Stamps(ticks, np.array([offsets[zone] if isinstance(zone, str) else zone for _, _, zone in parts]))


def elapsed(stamps: Stamps, heading: str, timezone: str | None, place: Place) -> tuple[NDArray[np.float64], datetime]:
    """The seconds that really passed since the earliest date, and that date.

    A date's own zone comes first, then one in the heading, then `timezone`.
    """
    offsets, stated = stamps.offsets, zones.in_heading(heading, _year(stamps.ticks), timezone)
    if isinstance(stated, str):
        timezone = stated
    elif stated is not None:
        offsets = np.where(np.isnan(offsets), stated, offsets)
    unsaid = np.isnan(offsets)
    zone = zones.zone_named(timezone) if timezone else None
    ticks = stamps.ticks - np.nan_to_num(offsets).astype(np.int64)
    if zone and unsaid.any():
        indices = np.flatnonzero(unsaid)
        ticks[indices] = zones.to_utc(ticks[indices], zone, lambda index: place(indices[index]))
    elif unsaid.all():
        zones.doubt_daylight_saving(ticks, place)
    elif unsaid.any():
        raise InputError(
            f"{place(int(unsaid.argmax()))}: this date has no zone, while others have. Pass timezone= to read_table"
        )
    start = EPOCH + timedelta(microseconds=int(ticks.min()))
    if zone or not unsaid.all():
        start = start.replace(tzinfo=UTC).astimezone(zone or UTC)
    return (ticks - ticks.min()) / SECOND, start


def _year(ticks: Ticks) -> int:
    return (EPOCH + timedelta(microseconds=int(ticks[0]))).year


def _first_uses(texts: list[str]) -> dict[str, int]:
    """The index at which each text first appears. Empty ones are left out."""
    found: dict[str, int] = {}
    for index, text in enumerate(texts):
        if text:
            found.setdefault(text, index)
    return found


def _match(text: str) -> re.Match[str] | None:
    text = " ".join(text.split())
    return _STAMP.fullmatch(text) or _STAMP.fullmatch(YEAR_LAST.sub(r"\1 \3 \2", text))


def _split(cell: Cell, place: Place, index: int) -> tuple[str, int, float | str]:
    """The text of the day, the time of day, and the offset from UTC or the abbreviation of the zone."""
    if isinstance(cell, datetime):
        offset = cell.utcoffset()
        ahead = np.nan if offset is None else offset.total_seconds() * SECOND
        return cell.date().isoformat(), clock_ticks(cell.time()) or 0, ahead
    match = _match(str(cell))
    clock = clock_ticks(match[2] or "0:00") if match else None
    if not match or clock is None or clock > DAY:
        raise InputError(
            f"{place(index)}: {str(cell)[:60]!r} is not a date. Write dates like 2024-01-31 14:30, or list it in "
            "missing=[...] to leave the row out"
        )
    name, sign, hours, minutes = match.groups()[-4:]
    if sign:
        return match[1], clock, int(sign + "1") * (int(hours) * 60 + int(minutes or 0)) * 60 * SECOND
    return match[1], clock, name or np.nan


def _fields(text: str, place: str) -> _Day:
    words = [*re.findall(r"[^\W_]+", text), "1"][:3]
    try:
        first, second, third = (int(word) if word.isdigit() else _MONTHS[word.lower()] for word in words)
    except KeyError as error:
        raise InputError(f"{place}: {error} in {text!r} is not a month. Write dates like 2024-01-31") from None
    if words[0].isalpha():
        return _Day(second, first, third, "dmy")
    if len(words[0]) == 4:
        return _Day(first, second, third, "ymd")
    return _Day(first, second, third, "dmy" if words[1].isalpha() else "d.m.y" if "." in text else "??y")


def _calendar(day: _Day, dayfirst: bool) -> date | None:
    first, second, third, order = day
    if order == "ymd":
        first, third = third, first
    elif order != "dmy" and not dayfirst:
        first, second = second, first
    try:
        return date(third + (2000 if third < 69 else 1900 if third < 100 else 0), second, first)
    except ValueError:
        return None


def _is_day_first(days: dict[int, _Day], cells: list[Cell], place: Place) -> bool:
    open_days = {index: day for index, day in days.items() if day.order in ("??y", "d.m.y")}
    differing = [index for index, day in open_days.items() if day.first != day.second]
    telling = next((day for day in open_days.values() if max(day.first, day.second) > 12), None)
    # Where dates are written with dots, the day comes first.
    if differing and not telling and any(day.order == "??y" for day in open_days.values()):
        raise InputError(
            f"{place(differing[0])}: in {cells[differing[0]]!r} the day or the month may come first, and no other "
            "row tells. Pass dayfirst=True or dayfirst=False to read_table"
        )
    dayfirst = telling is None or telling.first > 12
    if len(open_days) > 1 and all(day.third < 32 for day in open_days.values()):
        year_last = [each for day in open_days.values() if (each := _calendar(day, dayfirst))]
        year_first = [each for day in open_days.values() if (each := _calendar(day._replace(order="ymd"), True))]
        if len(year_first) == len(year_last) == len(open_days) and _span(year_first) < _span(year_last):
            index = next(iter(open_days))
            raise InputError(
                f"{place(index)}: in {cells[index]!r} the year may come first or last. Write it with four digits, "
                "or pass dayfirst= to read_table if it comes last"
            )
    return dayfirst


def _span(days: list[date]) -> timedelta:
    return max(days) - min(days)
