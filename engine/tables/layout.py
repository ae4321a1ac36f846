"""Find the table among rows of cells: its header, its units, and the rows that are not data."""

import itertools
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from plantwire.blocks.errors import InputError
from plantwire.blocks.units import parse_unit
from plantwire.engine.tables.cells import (
    TIME_NAMES,
    Cell,
    Cells,
    is_comment,
    is_gap,
    is_value,
    relaxed,
    split_heading,
)
from plantwire.engine.tables.decoding import check_cells
from plantwire.engine.tables.options import Options
from plantwire.engine.tables.sheet import Column, Sheet, warn

Row = list[Cell]

_HEAD_ROWS = 1000
_HEAD_CELLS = 20_000
_HEADER_ROWS = 8
_SUMMARY = re.compile(
    r"(grand )?(totals?|sum|summe|gesamt|mean|average|avg|mittelwert|median"
    r"|min(imum)?|max(imum)?|std|st\.? ?dev|count):?",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Header:
    """The headings and the row of units, the index of the first row of data, and the position of the time."""

    headings: list[str]
    units: list[str]
    start: int
    time: int | None

    def columns(self, cells: Iterable[Cells]) -> list[Column]:
        """Each list of cells under its heading."""
        headings, units = (itertools.chain(each, itertools.repeat("")) for each in (self.headings, self.units))
        return [Column.headed(*each) for each in zip(headings, cells, units, strict=False)]


def head_of(rows: Iterable[Row]) -> list[Row]:
    """The first rows, among which the header must be. No later row is taken from an iterator."""
    head, cells = [], 0
    for row in rows:
        head.append(row)
        cells += len(row)
        if len(head) == _HEAD_ROWS or (cells > _HEAD_CELLS and len(head) > 3 * _HEADER_ROWS):
            break
    return head


def find_header(head: list[Row], options: Options) -> Header | None:
    """The header that names a time column, or else the text above the first numbers. None if there are no numbers."""
    return _by_time_column(head, options) or _above_numbers(head)


def is_summary(row: Row) -> bool:
    """Whether the row is labelled as a total, a mean or the like."""
    label = next((cell for cell in row if cell != ""), "")
    return isinstance(label, str) and _SUMMARY.fullmatch(label) is not None


def tabulate(rows: list[Row], header: Header | None, origin: str, delimiter: str | None = None) -> Sheet:
    """The data under the header. Blank rows, comments, notes, repeats of the header and totals are left out."""
    if header is None:
        if not any(map(_filled, rows)):
            raise InputError(f"{origin} is empty")
        raise InputError(f"{origin} has no rows of numbers. A table has a header, then a row for each time")
    time, above = header.time or 0, rows[: header.start]
    kept = [
        index
        for index, row in enumerate(rows[header.start :], header.start)
        if (len(row) > time and _begins_with_digit(row[time])) or not _is_aside(row, time, above)
    ]
    while len(kept) > 1:
        if is_summary(rows[kept[-1]]):
            warn(f"{origin}, row {kept[-1] + 1}: this row sums up the table, and is left out")
        elif any(is_value(cell) or _begins_with_digit(cell) for cell in rows[kept[-1]]):
            break
        kept.pop()
    body = [rows[index] for index in kept]
    check_cells(len(body), max(map(len, body), default=0), origin)
    if delimiter:
        _check_widths(body, kept, header, origin)
    cells = [list(each) for each in itertools.zip_longest(*body, fillvalue="")]
    cells += [[""] * len(body) for _ in header.headings[len(cells) :]]
    return Sheet(origin, header.columns(cells), np.array(kept, dtype=np.int64) + 1, delimiter)


def _by_time_column(head: list[Row], options: Options) -> Header | None:
    wanted = [relaxed(options.time_column)] if options.time_column else TIME_NAMES
    best: tuple[tuple[bool, bool, int], int, Header] | None = None
    for index, row in enumerate(head):
        if best and best[0][0] and index > best[2].start and _is_data(row) and _is_data(head[index - 1]):
            break
        headings = _headings(row)
        below = _below(head, index) if not all(map(is_value, row)) else []
        positions = [
            position
            for position, heading in enumerate(headings)
            if any(len(head[i]) > position and _may_be_time(head[i], position) for i in below)
            and (relaxed(split_heading(heading)[0]) in wanted or relaxed(heading) in wanted)
        ]
        # Titles and export details may say "Date" too, but they hold values, or are comments, or are narrower.
        merit = (not any(map(is_value, row)), not is_comment(row), _filled(row))
        if positions and (best is None or merit > best[0]):
            start = next((i for i in below if _is_data(head[i])), below[-1])
            time = next((each for each in positions if split_heading(headings[each])[0] != "T"), positions[0])
            best = merit, index, Header(headings, [], start, time)
    return _with_units(best[2], head, best[1]) if best else None


def _may_be_time(row: Row, position: int) -> bool:
    """A value, or among values a date in a spelling that is not known, which is to be reported as such."""
    return is_value(row[position]) or (re.search(r"\d{4}", row[position]) is not None and _is_data(row))


def _above_numbers(head: list[Row]) -> Header | None:
    for start, row in enumerate(head):
        values = [is_value(cell) for cell in row if cell != ""]
        if values and not is_comment(row) and (values[0] or sum(values) > 1):
            above = [i for i in range(start) if _may_head(head[i], row)][-2:]
            if not above:
                return Header([], [], start, None)
            index = max(above, key=lambda i: (not is_comment(head[i]), _filled(head[i])))
            return _with_units(Header(_headings(head[index]), [], start, None), head, index)
    return None


def _may_head(row: Row, data: Row) -> bool:
    """Text in several cells. Over two columns the first may be blank, as pandas leaves it above an index."""
    return (_filled(row) > 1 or (_filled(row) == 1 and row[0] == "" != data[0])) and not any(map(is_value, row))


def _with_units(header: Header, head: list[Row], index: int) -> Header:
    """Add what stands between the header and the data: units, or names under a row of groups."""
    between = [_headings(head[i]) for i in _below(head, index) if i < header.start and _filled(head[i])]
    between = [row for row in between if row != header.headings and not all(map(is_gap, row))]
    if between:
        pairs = list(itertools.zip_longest(header.headings, between[0], fillvalue=""))
        if any(lower and not upper for upper, lower in pairs[1:]):
            header = replace(header, headings=[lower or upper for upper, lower in pairs])
            del between[0]
    # A lone note is no row of units, but a lone unit is.
    between = [row for row in between if _filled(row) > 1 or not row[0] or _count_units(row)]
    return replace(header, units=max(between, key=_count_units) if between else [])


def _count_units(row: list[str]) -> int:
    count = 0
    for cell in filter(None, row):
        try:
            parse_unit(cell.strip("[]"))
        except InputError:
            continue
        count += 1
    return count


def _below(head: list[Row], index: int) -> list[int]:
    """The next few rows that are neither blank nor comments."""
    found = (i for i in range(index + 1, len(head)) if _filled(head[i]) and not _is_remark(head[i]))
    return list(itertools.islice(found, _HEADER_ROWS))


def _is_remark(row: Row) -> bool:
    """A comment with no values. Before values, the mark may belong to a label such as `#12`."""
    return is_comment(row) and not any(map(is_value, row[1:]))


def _headings(row: Row) -> list[str]:
    headings = [f"{cell:g}" if isinstance(cell, float) else str(cell) for cell in row]
    if is_comment(row):
        headings[0] = headings[0].lstrip("#%/ ") or headings[0]
    return headings


def _filled(row: Row) -> int:
    return len(row) - row.count("")


def _is_data(row: Row) -> bool:
    """Whether the row holds values. A 1 among text is the unit of a pure number."""
    cells = [cell for cell in row if not is_gap(cell)]
    values = [cell for cell in cells if is_value(cell)]
    if not values or len(values) == len(cells) or is_value(row[0]):
        return bool(values)
    return any(value not in ("1", 1) for value in values) or any(re.search(r"\d\d", str(cell)) for cell in cells)


def _begins_with_digit(cell: Cell) -> bool:
    return not isinstance(cell, str) or cell[:1].isdigit()


def _is_aside(row: Row, time: int, above: list[Row]) -> bool:
    """Whether a row with no time is harmless. Any other stays, so that its missing time is reported."""
    if all(map(is_gap, row)) or is_comment(row) or row in above:
        return True
    return _filled(row) == 1 and not any(map(is_value, row))


def _check_widths(body: list[Row], indices: list[int], header: Header, origin: str) -> None:
    """In a text file, a row with too many or too few cells may have its values under the wrong headings."""
    if not body:
        return
    headings = header.headings or body[0]
    width = max((position + 1 for position, heading in enumerate(headings) if heading), default=0)
    short = None
    for index, row in zip(indices, body, strict=True):
        if len(row) > len(headings) and any(row[len(headings) :]):
            raise InputError(
                f"{origin}, row {index + 1}: there are {len(row)} cells for {len(headings)} columns. Put quotes around "
                "numbers and text that hold the delimiter, or pass delimiter= if it was taken wrongly"
            )
        if len(row) < width and (short is None or len(row) < len(short[1])):
            short = index, row
    if short and any(is_value(cell) for row in body for cell in row[len(short[1]) : width]):
        warn(
            f"{origin}, row {short[0] + 1}: there are only {len(short[1])} cells for {width} columns. "
            "They are taken as the first ones, and the rest as gaps"
        )
