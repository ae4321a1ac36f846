"""Dates and times of day in their usual spellings, with zones and daylight saving."""

import re
import zoneinfo
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from plantwire.blocks.errors import InputError
from plantwire.engine.tables.cells import WEEKDAY, Cell
from plantwire.engine.tables.sheet import warn

# Microseconds: from 1970 for a date, from 0:00 for a time of day.
Ticks = NDArray[np.int64]
Place = Callable[[int], str]

SECOND = 10**6
HOUR = 3600 * SECOND
DAY = 24 * HOUR
EPOCH = datetime(1970, 1, 1)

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
# Only abbreviations that mean one thing: CST, IST and BST each stand for several zones.
_ZONES = {"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2}
_ZONES |= {"EEST": 3, "EST": -5, "EDT": -4, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
_CLOCK = r"(\d{1,6}):([0-5]\d)(?::([0-5]\d)(?:[.,](\d+))?)?(?: ?([AaPp])\.?[Mm]\.?)?"
_WORD = r"[^\W\d_]{3,9}"
_STAMP = re.compile(
    rf"{WEEKDAY}((?:\d{{1,4}}|{_WORD})[-/. ]{{1,2}}(?:\d{{1,2}}|{_WORD})[-/., ]{{1,2}}\d{{1,4}}|\d{{4}}-\d\d)"
    rf"(?:(?:T|,? +)({_CLOCK}) ?([A-Z]{{1,4}})? ?(?:([-+])(\d\d?):?(\d\d)?)?)?"
)


@dataclass(frozen=True)
class Stamps:
    """Dates as the clock showed them. `offsets` holds how far each is ahead of UTC, or NaN where that is not said."""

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
    if isinstance(cell, str):
        return _STAMP.fullmatch(" ".join(cell.split())) is not None
    return isinstance(cell, date | np.datetime64)


def read_dates(cells: list[Cell], dayfirst: bool | None, place: Place) -> Stamps:
    """Read a column of dates. One order of day and month holds for all of it."""
    parts = [_split(cell, place, index) for index, cell in enumerate(cells)]
    first_use = {text: index for index, (text, _, _) in reversed(list(enumerate(parts)))}
    days = {index: _fields(text, place(index)) for text, index in sorted(first_use.items(), key=lambda item: item[1])}
    if dayfirst is None:
        dayfirst = _is_day_first(days, cells, place)
    midnights = {}
    for index, day in days.items():
        if (found := _calendar(day, dayfirst)) is None:
            order = f", with the {'day' if dayfirst else 'month'} first" if day.order == "??y" else ""
            raise InputError(f"{place(index)}: {cells[index]!r} is not a date of the calendar{order}")
        midnights[parts[index][0]] = (found - EPOCH.date()).days * DAY
    ticks = np.array([midnights[text] + clock for text, clock, _ in parts], dtype=np.int64)
    return Stamps(ticks, np.array([offset for _, _, offset in parts]))


def elapsed(stamps: Stamps, timezone: str | None, place: Place) -> tuple[NDArray[np.float64], datetime]:
    """The seconds that really passed since the earliest date, and that date."""
    unsaid = np.isnan(stamps.offsets)
    zone = _zone(timezone) if timezone else None
    ticks = stamps.ticks - np.nan_to_num(stamps.offsets).astype(np.int64)
    if zone and unsaid.any():
        indices = np.flatnonzero(unsaid)
        ticks[indices] = _to_utc(ticks[indices], zone, lambda index: place(indices[index]))
    elif unsaid.all():
        _doubt_daylight_saving(ticks, place)
    elif unsaid.any():
        raise InputError(
            f"{place(int(unsaid.argmax()))}: this date has no zone, while others have. Pass timezone= to read_table"
        )
    start = EPOCH + timedelta(microseconds=int(ticks.min()))
    if zone or not unsaid.all():
        start = start.replace(tzinfo=UTC).astimezone(zone or UTC)
    return (ticks - ticks.min()) / SECOND, start


def _split(cell: Cell, place: Place, index: int) -> tuple[str, int, float]:
    """The text of the day, the time of day, and the offset from UTC."""
    if isinstance(cell, datetime):
        offset = cell.utcoffset()
        ahead = np.nan if offset is None else offset.total_seconds() * SECOND
        return cell.date().isoformat(), clock_ticks(cell.time()) or 0, ahead
    match = _STAMP.fullmatch(" ".join(str(cell).split()))
    clock = clock_ticks(match[2] or "0:00") if match else None
    if not match or clock is None or clock > DAY:
        raise InputError(f"{place(index)}: {str(cell)[:60]!r} is not a date. Write dates like 2024-01-31 14:30")
    name, sign, hours, minutes = match.groups()[-4:]
    if sign:
        return match[1], clock, int(sign + "1") * (int(hours) * 60 + int(minutes or 0)) * 60 * SECOND
    if name and name not in _ZONES:
        raise InputError(f"{place(index)}: the zone {name!r} is not known. Write an offset such as +01:00")
    return match[1], clock, _ZONES[name] * HOUR if name else np.nan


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


def _zone(name: str) -> zoneinfo.ZoneInfo:
    try:
        return zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise InputError(f"the timezone {name!r} is not known. Use a name such as 'Europe/Berlin' or 'UTC'") from None


def _to_utc(ticks: Ticks, zone: zoneinfo.ZoneInfo, place: Place) -> Ticks:
    import pandas as pd

    if ticks[0] > ticks[-1] and np.median(np.diff(ticks)) < 0:
        return _to_utc(ticks[::-1], zone, lambda index: place(len(ticks) - 1 - index))[::-1]
    local = pd.DatetimeIndex(ticks.astype("datetime64[us]"))
    both = [local.tz_localize(zone, ambiguous=np.full(len(ticks), flag), nonexistent="NaT") for flag in (True, False)]
    if (skipped := np.flatnonzero(both[0].isna())).size:
        raise InputError(
            f"{place(skipped[0])}: there is no {local[skipped[0]]} in {zone}, where the clocks skip that hour. "
            "If this clock knows no daylight saving, pass timezone='UTC'"
        )
    early, late = np.sort([each.as_unit("us").asi8 for each in both], axis=0)
    twice = np.flatnonzero(early != late)
    for night in np.split(twice, np.flatnonzero(np.abs(np.diff(ticks[twice])) > DAY) + 1) if twice.size else []:
        steps = np.diff(ticks[night])
        if steps.size and steps.min() <= 0:
            second_pass = night[steps.argmin() + 1 :]
            early[second_pass] = late[second_pass]
        else:
            warn(f"{place(night[0])}: the clocks of {zone} show {local[night[0]]} twice. It is taken as the first")
    return np.asarray(early, dtype=np.int64)


def _doubt_daylight_saving(ticks: Ticks, place: Place) -> None:
    """Notice an hour that is skipped or repeated on a Sunday night in spring or autumn, when clocks change."""
    if len(ticks) < 3:
        return
    steps = np.diff(ticks)
    usual = np.sort(steps)[len(steps) // 2]
    if usual < 0:
        steps, usual = -steps, -usual
    backwards = (steps < 0) & (steps >= -HOUR)
    for index in np.flatnonzero(backwards | ((np.abs(steps - usual) == HOUR) & (0 < usual <= HOUR))):
        moment = EPOCH + timedelta(microseconds=int(ticks[index + 1]))
        if moment.weekday() == 6 and moment.hour <= 4 and moment.month in (3, 4, 9, 10, 11):
            message = (
                f"{place(int(index) + 1)}: the clock seems to change for daylight saving at {moment}. Pass the zone to "
                "read_table, as in timezone='Europe/Berlin', or timezone='UTC' to take the times as they stand"
            )
            if steps[index] <= 0:
                raise InputError(message)
            warn(message)
