"""Time zones: their abbreviations, and the hours that daylight saving skips and repeats."""

import re
import zoneinfo
from collections.abc import Callable, Mapping
from datetime import datetime, timedelta

import numpy as np
from numpy.typing import NDArray

from plantwire.blocks.errors import InputError, warn_user

# Microseconds: from 1970 for a date, from 0:00 for a time of day.
Ticks = NDArray[np.int64]
Place = Callable[[int], str]

SECOND = 10**6
HOUR = 3600 * SECOND
DAY = 24 * HOUR
EPOCH = datetime(1970, 1, 1)

# Hours ahead of UTC.
_ZONES: dict[str, float] = {"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2}
_ZONES |= {"EET": 2, "EEST": 3, "MSK": 3, "SAST": 2, "HKT": 8, "SGT": 8, "JST": 9, "KST": 9, "NZST": 12, "NZDT": 13}
_ZONES |= {"AWST": 8, "ACST": 9.5, "ACDT": 10.5, "AEST": 10, "AEDT": 11, "BRT": -3, "NST": -3.5, "NDT": -2.5, "ADT": -3}
_ZONES |= {"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "AKST": -9, "AKDT": -8}
_ZONES |= {"HST": -10}
# Each of these stands for several zones. The abbreviation for the other half of the year tells which is meant.
_SHARED = {
    "CST": (-6, "CDT", "America/Chicago"),
    "AST": (-4, "ADT", "America/Halifax"),
    "BST": (1, "GMT", "Europe/London"),
}
_OFFSET = re.compile(r"(?<![A-Za-z])(?:UTC|GMT)(?![A-Za-z/])(?: ?([-+−]) ?(\d\d?)(?::?(\d\d))?)?", re.IGNORECASE)
_REGION = re.compile(r"\b(?:Africa|America|Asia|Atlantic|Australia|Europe|Pacific|US)(?:/[A-Z][\w-]+)+")


def zone_named(name: str) -> zoneinfo.ZoneInfo:
    """The zone with a name such as Europe/Berlin."""
    try:
        return zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise InputError(f"the timezone {name!r} is not known. Use a name such as 'Europe/Berlin' or 'UTC'") from None


def is_abbreviation(text: str) -> bool:
    """Whether the text is one such as CET."""
    return text in _ZONES or text in _SHARED


def offsets_of(names: Mapping[str, int], year: int, timezone: str | None, place: Place) -> dict[str, float]:
    """The ticks by which each abbreviation is ahead of UTC. `names` has the index at which each is first used."""
    hours = _ZONES | _abbreviations(timezone, year)
    for name, index in names.items():
        if name in hours:
            continue
        if name not in _SHARED:
            raise InputError(
                f"{place(index)}: the zone {name!r} is not known, or stands for several. Write an offset such as "
                "+01:00, or pass the zone that uses this name as timezone= to read_table"
            )
        hours[name], partner, usual = _SHARED[name]
        if partner not in names:
            warn_user(
                f"{place(index)}: {name!r} stands for several zones, and is taken as UTC{hours[name]:+g}. "
                f"Pass timezone={usual!r} to confirm, or another zone"
            )
    return {name: hours[name] * HOUR for name in names}


def in_heading(heading: str, year: int, timezone: str | None) -> float | str | None:
    """The offset in `Time (UTC)` or `Date, GMT-05:00`, the name in `Date (Europe/Berlin)`, or None.

    People also write CET for a clock that changes to CEST, so an abbreviation is used only if `timezone` disagrees.
    """
    if region := _REGION.search(heading):
        return region[0]
    if match := _OFFSET.search(heading):
        minutes = int(match[2] or 0) * 60 + int(match[3] or 0)
        return (minutes if match[1] == "+" else -minutes) * 60.0 * SECOND
    names = sorted({word for word in re.findall(r"[A-Z]{3,}", heading) if word in _ZONES})
    if timezone and len(names) == 1 and _ZONES[names[0]] not in _abbreviations(timezone, year).values():
        return _ZONES[names[0]] * HOUR
    return None


def _abbreviations(timezone: str | None, year: int) -> dict[str, float]:
    """The names and offsets of a zone's winter and summer."""
    seasons = [datetime(year, month, 1, tzinfo=zone_named(timezone)) for month in (1, 7)] if timezone else []
    return {each.tzname() or "": (each.utcoffset() or timedelta()) / timedelta(hours=1) for each in seasons}


def to_utc(ticks: Ticks, zone: zoneinfo.ZoneInfo, place: Place) -> Ticks:
    """The instants at which the clocks of a zone showed these times."""
    import pandas as pd

    if ticks[0] > ticks[-1] and np.median(np.diff(ticks)) < 0:
        return to_utc(ticks[::-1], zone, lambda index: place(len(ticks) - 1 - index))[::-1]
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
            warn_user(f"{place(night[0])}: the clocks of {zone} show {local[night[0]]} twice. It is taken as the first")
    return np.asarray(early, dtype=np.int64)


def doubt_daylight_saving(ticks: Ticks, place: Place) -> None:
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
            warn_user(message)
