"""A header of several rows: names, with units, groups or longer headings above or below them."""

import itertools
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

from plantwire.files.tables.cells import (
    Cell,
    Cells,
    is_comment,
    is_gap,
    is_surely_unit,
    is_unit,
    is_value,
    split_heading,
    unbracketed,
)
from plantwire.files.tables.sheet import Column
from plantwire.files.tables.vocabulary import QUALITY_NAMES, UNIT_NAMES, VALUE_NAMES, speaks_of_time, squeezed

# Texts such as A or B2 can be parsed as units, but are more often the labels of bottles or lines.
_LABEL = re.compile(r"[A-JM-Z]|[A-Z]+\d+|[A-Z]{2}")


@dataclass(frozen=True)
class Header:
    """The headings and the row of units, the index of the first row of data, and the position of the time.

    `rows` has the indices of the rows that the headings and the units came from.
    """

    headings: list[str]
    units: list[str]
    start: int
    time: int | None
    rows: tuple[int, ...] = ()

    def columns(self, cells: Iterable[Cells]) -> list[Column]:
        """Each list of cells under its heading."""
        headings, units = (itertools.chain(each, itertools.repeat("")) for each in (self.headings, self.units))
        return [Column.headed(*each) for each in zip(headings, cells, units, strict=False)]


def headings_of(row: list[Cell]) -> list[str]:
    """A row as text, without a comment mark in front."""
    headings = [f"{cell:g}" if isinstance(cell, float) else str(cell) for cell in row]
    if is_comment(row):
        headings[0] = headings[0].lstrip("#%/ ") or headings[0]
    return headings


def completed(header: Header, index: int, above: Mapping[int, list[Cell]], below: Mapping[int, list[Cell]]) -> Header:
    """The header in row `index`, completed from the rows above and below it, which are keyed by their indices."""
    header = _with_rows_below(replace(header, rows=(index,)), {i: headings_of(row) for i, row in below.items()})
    for i in sorted(above, reverse=True):
        row = headings_of(above[i])
        if not any(row[len(header.headings) :]) and not any(is_value(cell) and cell != "1" for cell in row):
            header = _with_row_above(header, i, row)
    return header


def _with_rows_below(header: Header, rows: dict[int, list[str]]) -> Header:
    """Add units, names under a row of groups, or short names under long headings."""
    rows = {i: row for i, row in rows.items() if row != header.headings and not all(map(is_gap, row))}
    if rows:
        index, row = next(iter(rows.items()))
        pairs = list(itertools.zip_longest(header.headings, row, fillvalue=""))
        is_grouped = any(lower and not upper for upper, lower in pairs[1:]) and not _is_surely_units(header, row)
        if is_grouped or _is_second_header(header, row):
            del rows[index]
            names, other = [lower or upper for upper, lower in pairs], header.headings
            if not is_grouped:
                names, other = _shorter_first(header, names)
            header = _with_other_headings(replace(header, headings=names, rows=(*header.rows, index)), other)
    # A row with only its first cell filled is a note, unless that cell is a unit.
    rows = {i: row for i, row in rows.items() if sum(map(bool, row)) > 1 or not row[0] or is_unit(row[0])}
    if not rows:
        return header
    index = max(rows, key=lambda i: sum(map(is_unit, rows[i])))
    return replace(header, units=_without_caption(rows[index]), rows=(*header.rows, index))


def _with_row_above(header: Header, index: int, row: list[str]) -> Header:
    if not header.units and _is_surely_units(header, row):
        return replace(header, units=_without_caption(row), rows=(*header.rows, index))
    if sum(map(bool, row)) < 2 and row[0]:
        return header
    return _with_other_headings(header, row)


def _with_other_headings(header: Header, other: list[str]) -> Header:
    """Take from a second row of headings the units that the first lacks, and the groups that tell equal names apart."""
    counts, headings, group = Counter(header.headings), [], ""
    for heading, cell in zip(header.headings, itertools.chain(other, itertools.repeat("")), strict=False):
        group = cell or group
        name, unit = split_heading(heading)
        is_shared = heading and counts[heading] > 1 and squeezed(name) not in QUALITY_NAMES | UNIT_NAMES
        group_name, group_unit = split_heading(group if is_shared else cell)
        if is_shared and group and not speaks_of_time(name):
            name = group_name if squeezed(name) in VALUE_NAMES else f"{group_name}.{name}"
            heading = f"{name} [{unit}]" if unit else name
        if heading and not unit and group_unit and is_unit(group_unit):
            heading = f"{name} [{group_unit}]"
        headings.append(heading)
    return replace(header, headings=headings)


def _is_surely_units(header: Header, row: list[str]) -> bool:
    """Whether a row surely holds units: it has a caption, a time unit or a unit like m3/h, and not just A and B."""
    time = header.time or 0
    cells = [cell for cell in _without_caption(row) if not is_gap(cell)]
    if not cells or (len(cells) == 1 and row[0] == cells[0] and not _is_time_unit(row[0])):
        return False
    if _without_caption(row) != row:
        return True
    is_marked = any(is_surely_unit(cell) or (cell != unbracketed(cell) and is_unit(cell)) for cell in cells)
    is_marked |= not row[0] and all(map(is_unit, cells)) and not all(map(_LABEL.fullmatch, cells))
    return (is_marked or any(map(_is_time_unit, row[time : time + 1]))) and 2 * sum(map(is_unit, cells)) >= len(cells)


def _is_time_unit(text: str) -> bool:
    return unbracketed(text) in ("s", "sec", "min", "h", "hr", "hours", "d", "days")


def _is_second_header(header: Header, row: list[str]) -> bool:
    """Whether the row under the headings names the columns again, so that an `A` in it is a label and not ampere."""
    if any(is_surely_unit(cell) and not split_heading(cell)[1] for cell in row) or sum(map(bool, row)) < 2:
        return False
    names_time = any(speaks_of_time(split_heading(cell)[0]) for cell in row)
    has_units_above = any(is_unit(split_heading(each)[1] or "") for each in header.headings[1:])
    is_no_unit = [not is_unit(cell) and not is_gap(cell) for cell in row]
    return (names_time or any(is_no_unit)) if has_units_above else (names_time and any(is_no_unit[1:]))


def _without_caption(row: list[str]) -> list[str]:
    return ["", *row[1:]] if squeezed(row[0]) in UNIT_NAMES else row


def _shorter_first(header: Header, lower: list[str]) -> tuple[list[str], list[str]]:
    """Two rows of headings, the one with the shorter names first. The time column keeps a name that means time."""
    upper = header.headings
    lengths = [sum(len(split_heading(each)[0]) for each in row) for row in (lower, upper)]
    if lengths[0] > lengths[1] or len(set(lower)) < len(set(upper)):
        return upper, lower
    if header.time is not None and not speaks_of_time(split_heading(lower[header.time])[0]):
        lower = [*lower[: header.time], upper[header.time], *lower[header.time + 1 :]]
    return lower, upper
