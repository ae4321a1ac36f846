"""Columns that qualify the numbers of other columns: units and quality flags."""

import re
from dataclasses import replace

import numpy as np

from plantwire.blocks.errors import InputError, listing, warn_user
from plantwire.blocks.units import parse_unit
from plantwire.files.tables import dates
from plantwire.files.tables.cells import is_surely_unit, is_unit, unbracketed
from plantwire.files.tables.flags import flags_of
from plantwire.files.tables.options import Options
from plantwire.files.tables.sheet import Column, Sheet
from plantwire.files.tables.table import Floats
from plantwire.files.tables.time_columns import named_as_time, time_unit
from plantwire.files.tables.vocabulary import TAG_NAMES, UNIT_NAMES, VALUE_NAMES, role_in, speaks_of_time, squeezed

# Under the heading Unit, these name a part of the plant: B, D1, Digester 2, North.
_PROCESS_UNIT = re.compile(r"(?!(?:N?[cdm]?m3|M3|ft3|m2|[KLCF])$)(?:[A-Z]|[^/]*\d)")
_PROPER_NAME = re.compile(r"[A-Z][a-z]{2}[^/]*")


def with_qualifiers(sheet: Sheet, options: Options) -> Sheet:
    """The sheet with its columns of units and of flags marked. A saved result has none, whatever its names are."""
    names = {squeezed(each.name) for each in sheet.columns}
    changes: dict[Column, Column | None] = {}
    for before, column in zip([sheet.columns[0], *sheet.columns], sheet.columns, strict=False):
        is_other = squeezed(column.name) in VALUE_NAMES | TAG_NAMES or column.name == options.tags
        if sheet.provenance or column.is_time or is_other:
            continue
        if not _holds_units(column):
            if flags := flags_of(column, names):
                changes[column] = replace(column, flags=flags)
        elif time := _timed_by(sheet, before, column):
            changes |= {column: None, time: replace(time, units=(*time.units, column.first))}
        else:
            changes[column] = replace(column, gives_units=True)
    return sheet.replacing(changes)


def subjects(sheet: Sheet) -> dict[Column, list[Column]]:
    """The columns that each column of units or flags may refer to.

    That is the column in its name, as for `Q_flag`; else those since the last qualifier of its kind; else those after
    it.
    """
    data = {
        each: position
        for position, each in enumerate(sheet.columns)
        if not (each.is_time or each.qualifies or dates.is_date(each.first))
        and (not each.is_text or squeezed(each.heading) in VALUE_NAMES)
    }
    found: dict[Column, list[Column]] = {}
    for of_units in (True, False):
        group: list[Column] = []
        is_closed = False
        for position, column in enumerate(sheet.columns):
            if column in data:
                group, is_closed = [column] if is_closed else [*group, column], False
            elif column.qualifies and column.gives_units == of_units:
                named = [each for each in data if _spaced(each.name) in _spaced(column.name)]
                after = [each for each in data if data[each] > position]
                found[column] = [max(named, key=lambda each: len(each.name))] if named else group or after
                is_closed = True
    return found


def in_one_unit(
    sheet: Sheet, column: Column, values: Floats, about: dict[Column, list[Column]]
) -> tuple[Floats, tuple[str, ...]]:
    """The values in the first unit that a column of units gives them, and that unit."""
    sources = [each for each, columns in about.items() if each.gives_units and columns[-1:] == [column]]
    if not sources or column.is_overruled:
        return values, ()
    if len(sources) > 1:
        raise InputError(f"both {sources[0].name!r} and {sources[1].name!r} may give its unit")
    labels, known = np.array(sources[0].labels, object), ~np.isnan(values)
    texts = [each for each in dict.fromkeys(labels[known].tolist()) if each]
    if texts and any(not each.units and not each.is_overruled for each in about[sources[0]][:-1]):
        warn_user(
            f"{sheet.origin}: the column {sources[0].name!r} is taken to give the unit of {column.name!r} alone. "
            f"Pass units={{{column.name!r}: {texts[0]!r}}} to confirm, with the units of the others"
        )
    if len(texts) > 1:
        if (blank := np.flatnonzero(known & (labels == ""))).size:
            raise InputError(f"row {sheet.rows[blank[0]]} has no unit, while others have {listing(texts)}")
        values, (target, *others) = values.copy(), (parse_unit(unbracketed(each)) for each in texts)
        for text, unit in zip(texts[1:], others, strict=True):
            values[labels == text] = unit.convert(values[labels == text], target)
    return values, tuple(map(unbracketed, texts[:1]))


def _holds_units(column: Column) -> bool:
    if not column.is_text:
        return False
    if not role_in(column.name, UNIT_NAMES):
        return is_surely_unit(str(column.first)) and all(map(is_unit, set(column.labels) - {""}))
    labels = [each for each in set(column.labels) if each and not _PROCESS_UNIT.fullmatch(each)]
    return any(is_unit(each) or not _PROPER_NAME.fullmatch(each) for each in labels)


def _timed_by(sheet: Sheet, before: Column, column: Column) -> Column | None:
    """The time column, if this column follows it or is named for it, and gives one unit of time."""
    time = next(iter(named_as_time(sheet)), None)
    is_about = before is time or speaks_of_time(re.sub("(?i)units?|einheit", "", column.name))
    return time if is_about and len(set(column.labels) - {""}) == 1 and time_unit(str(column.first)) else None


def _spaced(name: str) -> str:
    return " ".join(["", *re.findall(r"[^\W_]+", name), ""])
