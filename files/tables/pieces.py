"""Dates that are spread over several columns, such as year, month, day, hour and zone."""

from dataclasses import replace
from datetime import date, timedelta

from plantwire.blocks.errors import InputError
from plantwire.files.tables import dates, zones
from plantwire.files.tables.options import Options
from plantwire.files.tables.sheet import Column, Sheet
from plantwire.files.tables.time_columns import is_clock, named_as_time
from plantwire.files.tables.vocabulary import CLOCK_NAMES, DATE_PIECES, squeezed

Pieces = dict[str, Column]

_OF_DAY = ("year", "month", "day", "ordinal")
_OF_CLOCK = ("hour", "minute", "second")


def with_whole_dates(sheet: Sheet, options: Options) -> Sheet:
    """The sheet with one column for the day and one for the time of day, in place of their pieces."""
    is_asked = options.time and "+" in options.time and not sheet.has(options.time)
    pieces = _asked(sheet, options.time or "") if is_asked else _recognised(sheet, options)
    changes: dict[Column, Column | None] = dict.fromkeys(pieces.values())
    if "year" in pieces:
        changes[pieces["year"]] = _made(pieces, _OF_DAY, _days(pieces))
    if "hour" in pieces:
        changes[pieces["hour"]] = _made(pieces, _OF_CLOCK, _clocks(sheet, pieces))
    changes |= {pieces[role]: replace(pieces[role], is_time=True) for role in ("date", "clock") if role in pieces}
    return _with_zones(sheet.replacing(changes))


def _asked(sheet: Sheet, time: str) -> Pieces:
    """The columns of time="Year+Month+Day" or time="Date+Hour", from the largest piece to the smallest."""
    columns = [sheet.find(name.strip(), "time") for name in time.split("+")]
    has_year = len(columns) > 2 and (_whole(columns[0].first) or 0) > 1000
    days = ("year", "month", "day") if has_year else ("date",)
    roles = (*days, *(("clock",) if is_clock(columns[-1]) else _OF_CLOCK))
    if len(columns) > len(roles):
        raise InputError(
            f"time={time!r} names too many columns. Give year, month and day, or a date, and then the hour"
        )
    return dict(zip(roles, columns, strict=False))


def _recognised(sheet: Sheet, options: Options) -> Pieces:
    """The date columns that are recognised by their names, unless another column holds the whole time."""
    pieces = _by_names(sheet)
    dated = [each for each in sheet.columns if dates.is_date(each.first)]
    packed = [each for each in sheet.columns if dated and squeezed(each.name) in CLOCK_NAMES and _is_packed(each)]
    if len(dated) == len(packed) == 1 and not options.time and all(map(dates.is_whole_day, dated[0].cells[:50])):
        return {"date": dated[0], "hour": packed[0]}
    if not pieces:
        return {}
    others = [each for each in named_as_time(sheet) if each not in [*pieces.values(), *dated] and not is_clock(each)]
    if others or (options.time and not (dated and sheet.find(options.time, "time") is dated[0])):
        return {}
    clock = {role: pieces[role] for role in _OF_CLOCK if role in pieces} if "hour" in pieces else {}
    if len(dated) == 1 and clock and not any(map(is_clock, sheet.columns)):
        is_hour_of_day = _largest(clock["hour"]) <= 24 and all(map(dates.is_whole_day, dated[0].cells[:50]))
        return {"date": dated[0], **clock} if is_hour_of_day else {}
    if dated or "year" not in pieces:
        return {}
    if "month" in pieces and ("day" not in pieces or _largest(pieces["day"]) <= 31):
        return {role: pieces[role] for role in ("year", "month", "day") if role in pieces} | clock
    return {"year": pieces["year"], "ordinal": pieces["ordinal"], **clock} if "ordinal" in pieces else {}


def _by_names(sheet: Sheet) -> Pieces:
    pieces: Pieces = {}
    names = [squeezed(each.name) for each in sheet.columns]
    for name, before, column in zip(names, ["", *names], sheet.columns, strict=False):
        # Elsewhere, mm may be the month or the rain, SS the suspended solids, and Min a minimum.
        if (before, name) == ("hh", "mm") or (name == "min" and "hour" in pieces and "max" not in names):
            name = "minute"
        role = {"mm": "month", "ss": "second" if before == "mm" else None}.get(name, DATE_PIECES.get(name))
        if not role or is_clock(column) or dates.is_date(column.first):
            continue
        if role == "month" or _whole_part(column.first) is not None:
            pieces.setdefault(role, column)
    return pieces


def _made(pieces: Pieces, roles: tuple[str, ...], cells: list[str]) -> Column:
    name = "+".join(pieces[role].name for role in roles if role in pieces)
    return Column(" ".join(pieces[role].heading for role in roles if role in pieces), name, (), cells, is_time=True)


def _days(pieces: Pieces) -> list[str]:
    """Each row's date as text, which is read and checked like any other. A row that lacks a piece has none."""
    years = [
        str(2000 + n - 100 * (n > 68)) if (n := _whole(y)) is not None and n < 100 else y for y in pieces["year"].labels
    ]
    if "ordinal" in pieces:
        return [_from_ordinal(*each) for each in zip(years, pieces["ordinal"].labels, strict=True)]
    days = pieces["day"].labels if "day" in pieces else ["1"] * len(years)
    return ["-".join(each) if all(each) else "" for each in zip(years, pieces["month"].labels, days, strict=True)]


def _from_ordinal(year: str, ordinal: str) -> str:
    number, count = _whole(year), _whole(ordinal)
    if number and count and number < 9999 and count <= date(number, 12, 31).timetuple().tm_yday:
        return (date(number, 1, 1) + timedelta(count - 1)).isoformat()
    return year and ordinal and f"day {ordinal} of {year}"


def _clocks(sheet: Sheet, pieces: Pieces) -> list[str]:
    """Each row's time of day as text. A lone column of numbers such as 1430 has the minutes in it."""
    used = [pieces[role] for role in _OF_CLOCK if role in pieces]
    largest = _largest(used[0]) if len(used) == 1 else 0
    has_seconds = largest > 2400 or (len(str(used[0].first)) == 6 and str(used[0].first).isdigit())
    scales = [{"hour": 3600, "minute": 60, "second": 1}[role] for role in _OF_CLOCK if role in pieces]
    clocks = []
    for index, texts in enumerate(zip(*(each.labels for each in used), strict=True)):
        if not all(texts):
            clocks.append("")
            continue
        try:
            numbers = [float(text.replace(",", ".")) for text in texts]
        except ValueError:
            numbers = [-1.0] * len(texts)
        if largest > 24:
            digits = numbers[0] * (1 if has_seconds else 100)
            numbers, scales = [digits // 10_000, digits // 100 % 100, digits % 100], [3600, 60, 1]
        seconds = sum(number * scale for number, scale in zip(numbers, scales, strict=True))
        if not (0 <= seconds <= 86400 and all(0 <= number < 60 for number in numbers)):
            raise InputError(f"{sheet.place(used[0], index)}: {':'.join(texts)[:60]!r} is not a time of day")
        minutes, rest = divmod(round(seconds, 6), 60)
        clocks.append(f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{rest:09.6f}")
    return clocks


def _is_packed(column: Column) -> bool:
    """Whether the numbers are times of day such as 0930: they have a zero in front, or begin again each day."""
    if column.is_text or is_clock(column) or any(each.lower() not in ("hhmm", "hhmmss") for each in column.units):
        return False
    numbers = [_whole(each) for each in column.labels if each]
    known = [each for each in numbers if each is not None and each % 100 < 60 and each <= 240000]
    if len(known) < len(numbers) or max(known, default=0) < 100:
        return False
    is_padded = any(isinstance(cell, str) and len(cell) in (4, 6) and cell[0] == "0" for cell in column.cells[:200])
    return bool(column.units) or is_padded or known not in (sorted(known), sorted(known, reverse=True))


def _with_zones(sheet: Sheet) -> Sheet:
    """The sheet with a column of abbreviations such as CDT joined to the dates."""
    worded = (each for each in sheet.columns if isinstance(each.first, str))
    zone = next((each for each in worded if zones.is_abbreviation(each.first)), None)
    if not zone or zone.first == "Z" or not all(map(zones.is_abbreviation, set(zone.labels) - {""})):
        return sheet
    day = next((each for each in sheet.columns if dates.is_date(each.first)), None)
    if not day or day.zoned:
        return sheet
    texts = [text if ":" in text or not text else f"{text} 0:00" for text in day.labels]
    cells = [
        f"{text} {name}" if dates.is_date(f"{text} {name}") else text
        for text, name in zip(texts, zone.labels, strict=True)
    ]
    return sheet.replacing({zone: None, day: replace(day, cells=cells)})


def _whole(cell: object) -> int | None:
    text = str(cell).removesuffix(".0")
    return int(text) if text.isascii() and text.isdigit() and len(text) < 10 else None


def _whole_part(cell: object) -> int | None:
    return _whole(str(cell).replace(",", ".").partition(".")[0])


def _largest(column: Column) -> int:
    return max((_whole_part(each) or 0 for each in set(column.labels)), default=0)
