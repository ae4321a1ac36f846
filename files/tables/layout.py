"""Find the table among rows of cells: its header, and the rows that are not data."""

import itertools
import re
from collections.abc import Callable, Container, Iterable

import numpy as np

from plantwire.blocks.errors import InputError, warn_user
from plantwire.files.tables.cells import (
    TIME_NAMES,
    Cell,
    is_comment,
    is_gap,
    is_summary,
    is_value,
    relaxed,
    split_heading,
)
from plantwire.files.tables.decoding import check_cells
from plantwire.files.tables.headers import Header, completed, headings_of
from plantwire.files.tables.options import Options
from plantwire.files.tables.sheet import Sheet
from plantwire.files.tables.vocabulary import speaks_of_time

Row = list[Cell]

_HEAD_ROWS = 1000
_HEAD_CELLS = 20_000
_HEADER_ROWS = 8
_MOST_NOTES = 1000
_LONGEST_NOTE = 500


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
    given = options.time_column
    wanted = [relaxed(each.strip()) for each in (given, *given.split("+"))] if given else TIME_NAMES
    return (
        _by_time_column(head, lambda name: relaxed(name) in wanted)
        or _by_time_column(head, speaks_of_time)
        or _above_numbers(head)
    )


def notes_among(rows: list[Row], header: Header, data: Container[int]) -> tuple[tuple[int, str], ...]:
    """The number and the text of the rows that are neither header nor data."""
    others = (i for i in range(len(rows)) if i not in data and i not in header.rows and _filled(rows[i]))
    return tuple(
        (i + 1, " ".join(map(str, rows[i])).strip()[:_LONGEST_NOTE]) for i in itertools.islice(others, _MOST_NOTES)
    )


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
        if (len(row) > time and _begins_with_digit(row[time])) or not _is_aside(row, above)
    ]
    while len(kept) > 1:
        if is_summary(rows[kept[-1]]):
            warn_user(f"{origin}, row {kept[-1] + 1}: this row sums up the table, and is left out")
        elif any(is_value(cell) or _begins_with_digit(cell) for cell in rows[kept[-1]]):
            break
        kept.pop()
    body = [rows[index] for index in kept]
    check_cells(len(body), max(map(len, body), default=0), origin)
    if delimiter:
        _check_widths(body, kept, header, origin)
    cells = [list(each) for each in itertools.zip_longest(*body, fillvalue="")]
    cells += [[""] * len(body) for _ in header.headings[len(cells) :]]
    numbers, notes = np.array(kept, dtype=np.int64) + 1, notes_among(rows, header, set(kept))
    return Sheet(origin, header.columns(cells), numbers, delimiter, notes=notes)


def _by_time_column(head: list[Row], is_time: Callable[[str], bool]) -> Header | None:
    best: tuple[tuple[bool, bool, int], int, Header] | None = None
    for index, row in enumerate(head):
        if best and best[0][0] and index > best[2].start and _is_data(row) and _is_data(head[index - 1]):
            break
        headings = headings_of(row)
        below = _below(head, index) if not all(map(is_value, row)) else []
        positions = [
            position
            for position, heading in enumerate(headings)
            if any(len(head[i]) > position and _may_be_time(head[i], position) for i in below)
            and (is_time(split_heading(heading)[0]) or is_time(heading))
        ]
        # Titles and export details may say "Date" too, but they hold values, or are comments, or are narrower.
        merit = (not any(map(is_value, row)), not is_comment(row), _filled(row))
        if positions and (best is None or merit > best[0]):
            start = next((i for i in below if _is_data(head[i])), below[-1])
            # Prefer any other column to T, which may be a temperature, and to Tag, which may be a historian's tag.
            time = min(positions, key=lambda each: split_heading(headings[each])[0] in ("T", "Tag", "tag", "TAG"))
            best = merit, index, Header(headings, [], start, time)
    return _completed(best[2], head, best[1]) if best else None


def _may_be_time(row: Row, position: int) -> bool:
    """Whether the cell may be a time. A date in an unknown spelling counts, so that it is reported later."""
    return is_value(row[position]) or (re.search(r"\d{4}", row[position]) is not None and _is_data(row))


def _above_numbers(head: list[Row]) -> Header | None:
    for start, row in enumerate(head):
        values = [is_value(cell) for cell in row if cell != ""]
        if values and not is_comment(row) and (values[0] or sum(values) > 1):
            if (first := _under_numbered_header(head, start)) is not None:
                return _completed(Header(headings_of(row), [], first, None), head, start)
            above = [i for i in range(start) if _may_head(head[i], row)][-2:]
            if not above:
                return Header([], [], start, None)
            index = max(above, key=lambda i: (not is_comment(head[i]), _filled(head[i])))
            return _completed(Header(headings_of(head[index]), [], start, None), head, index)
    return None


def _may_head(row: Row, data: Row) -> bool:
    """Whether the row may be a header: text in several cells, or pandas' blank above an index and then a name."""
    return (_filled(row) > 1 or (_filled(row) == 1 and row[0] == "" != data[0])) and not any(map(is_value, row))


def _under_numbered_header(head: list[Row], index: int) -> int | None:
    """The first row of data, if this row is a header such as `Runtime,1,2,3`, with text above the first values."""
    row, below = head[index], [i for i in _below(head, index) if _is_data(head[i])]
    if not below or is_value(row[0]) or len(set(map(str, row))) < len(row):
        return None
    if is_gap(row[0]) and headings_of(row)[1:] != [str(number) for number in range(1, len(row))]:
        return None
    if any(_may_head(each, row) and len(each) == len(row) and each[0] for each in head[:index][-1:]):
        return None
    return below[0] if is_value(head[below[0]][0]) and len(head[below[0]]) == len(row) else None


def _completed(header: Header, head: list[Row], index: int) -> Header:
    between = [i for i in _below(head, index) if i < header.start]
    above = [i for i in range(index) if _filled(head[i])][-2:]
    return completed(header, index, {i: head[i] for i in above}, {i: head[i] for i in between})


def _below(head: list[Row], index: int) -> list[int]:
    """The next few rows that are neither blank nor comments."""
    found = (i for i in range(index + 1, len(head)) if _filled(head[i]) and not _is_remark(head[i]))
    return list(itertools.islice(found, _HEADER_ROWS))


def _is_remark(row: Row) -> bool:
    """Whether the row is a comment. If it has values, its mark may belong to a label such as `#12`."""
    return is_comment(row) and not any(map(is_value, row[1:]))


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


def _is_aside(row: Row, above: list[Row]) -> bool:
    """Whether a row without a time can be skipped. Any other is kept, so that its missing time is reported."""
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
        warn_user(
            f"{origin}, row {short[0] + 1}: there are only {len(short[1])} cells for {width} columns. "
            "They are taken as the first ones, and the rest as gaps"
        )
