"""Text files whose cells are set apart by commas, semicolons, tabs, bars or spaces."""

import csv
import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from plantwire.blocks.errors import InputError, warn_user
from plantwire.files.tables.cells import BLANKS, Cells, is_comment, is_gap, is_summary, is_value
from plantwire.files.tables.decoding import MIB, check_cells, decode
from plantwire.files.tables.headers import Header
from plantwire.files.tables.layout import Row, find_header, head_of, notes_among, tabulate
from plantwire.files.tables.numbers import PLAIN, marks_shown
from plantwire.files.tables.options import Options
from plantwire.files.tables.sheet import Sheet

# Below this many characters, loading Arrow takes longer than it saves.
LARGE = MIB // 2

_MOST_LINES = 50_000_000
_LONGEST_LINE = 4 * MIB
_SPACED = re.compile(r'"([^"]*)"|(\S+(?: +[\[(][^\])]{0,200}[\])]+)?)')
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?(Z|[-+]\d\d:?\d\d)?)?")


def read_delimited(data: bytes, origin: str, options: Options) -> Sheet:
    """The table in a text file."""
    text, guessed = decode(data, origin, options.encoding)
    if re.match(r'\s*(\{\s*"|\[\s*[\[{]|<[?!a-zA-Z])', text[:1000]):
        raise InputError(f"{origin} holds JSON, XML or HTML, not a table. Save the table as CSV, xlsx or Parquet")
    if len(text) > _MOST_LINES and text.count("\n") > _MOST_LINES:
        raise InputError(f"{origin} is past the limit of {_MOST_LINES:,} lines")
    declared = re.match(r'"?sep=([,;\t|])', text)
    delimiter = options.delimiter or (declared[1] if declared else _sniff(text, origin, options))
    head = head_of(_rows(text, delimiter, origin))
    header = find_header(head, options)
    sheet = _read_clean(text, head, header, delimiter, origin, options) if header and len(text) > LARGE else None
    sheet = sheet or tabulate(list(_rows(text, delimiter, origin)) if header else head, header, origin, delimiter)
    foreign = [column.name for column in sheet.columns if not column.name.isascii()]
    if guessed and foreign:
        warn_user(
            f"{origin} is not UTF-8 and is read as cp1252. If {foreign[0]!r} is misspelt, pass encoding= to read_table"
        )
    return sheet


def _sniff(text: str, origin: str, options: Options) -> str:
    """The delimiter that yields a time column, and that splits most of the text into values."""
    merits: dict[str, tuple[bool, int]] = {}
    for delimiter in "\t;,| ":
        if delimiter not in text[:MIB] or (delimiter == " " and any(named for named, _ in merits.values())):
            continue
        try:
            head = head_of(_rows(text, delimiter, origin))
        except InputError:
            continue
        header = find_header(head, options)
        rows = [row for row in head[header.start :][:50] if len(row) > 1 and not is_comment(row)] if header else []
        covered = sum(len(cell) + 1 for row in rows for cell in row if is_value(cell))
        # Splitting a heading such as "Hours of run time" at its spaces would yield a false time column.
        rivalled = delimiter == " " and any(other >= covered for _, other in merits.values())
        merits[delimiter] = (bool(header and header.time is not None and covered and not rivalled), covered)
    best = max(merits, key=lambda delimiter: merits[delimiter], default=",")
    return best if best != " " or merits[best][1] else ","


def _lines(text: str, origin: str) -> Iterator[str]:
    """The lines of the text, one at a time, so that looking at the head of a large file does not copy it."""
    start = 0
    while start < len(text):
        end = text.find("\n", start) + 1 or len(text)
        if end - start > _LONGEST_LINE:
            raise InputError(f"{origin} has a line past the limit of {_LONGEST_LINE // MIB} MiB")
        yield text[start:end]
        start = end


def _rows(text: str, delimiter: str, origin: str) -> Iterator[Row]:
    if delimiter == " ":
        yield from _spaced_rows(text, origin)
        return
    reader = csv.reader(_lines(text, origin), delimiter=delimiter, skipinitialspace=True)
    number = line_count = 0
    try:
        for number, row in enumerate(reader, 1):
            if reader.line_num > line_count + 1:
                _check_quotes(row, delimiter, f"{origin}, row {number}")
            line_count = reader.line_num
            yield [cell.strip(BLANKS) for cell in row]
    except csv.Error as error:
        raise InputError(
            f"{origin}, row {number + 1}: a cell is too long, or a quote is not closed ({error})"
        ) from None


def _spaced_rows(text: str, origin: str) -> Iterator[Row]:
    """Split rows at spaces. A unit stays with its name, and a time of day with its date unless it has a heading."""
    apart = re.search(r"(?i)\b(date|datum)\s+(time|zeit|uhrzeit)\b", text[:MIB])
    for line in _lines(text, origin):
        line = re.sub(r"^\s*([#%]) +", r"\1", line)
        if not apart:
            line = re.sub(r"(\d[-/.]\d{1,4}) (?=\d\d?:\d\d)(?<=[-/.\d]{8} )", r"\1T", line)
        yield [quoted or bare for quoted, bare in _SPACED.findall(line)]


def _check_quotes(row: Row, delimiter: str, place: str) -> None:
    """A cell may span lines, but one that holds whole rows of data comes from a stray quote."""
    for cell in row:
        for line in cell.split("\n")[1:]:
            parts = line.split(delimiter)
            if len(parts) > 1 and any(is_value(part.strip()) for part in parts) and len(parts) >= len(row) - 1:
                raise InputError(f"{place}: a quote opens here and takes in the rows below. Close it, or remove it")


def _read_clean(
    text: str, head: list[Row], header: Header, delimiter: str, origin: str, options: Options
) -> Sheet | None:
    """Read a large file at Arrow's speed. None if it has anything that needs a closer look, row by row."""
    import pyarrow as pa
    import pyarrow.csv

    sample = [row for row in head[header.start :] if row]
    width, time = len(header.headings or sample[0]), header.time or 0
    shown = set(options.decimal or marks_shown(cell for row in sample for cell in row))
    if delimiter == " " or len(shown) > 1 or any(len(row) != width for row in sample):
        return None
    above = "".join(line for line, _ in zip(_lines(text, origin), range(header.start), strict=False))
    end = len(text)
    while text[end - 1] == "\n":
        end -= 1
    last = text[text.rfind("\n", 0, end) + 1 : end].replace('"', "")
    if list(_rows(above, delimiter, origin)) != head[: header.start] or is_summary(last.split(delimiter)):
        return None
    if not shown and delimiter != "," and text.find(".", len(above)) >= 0:
        return None
    decimal, count = next(iter(shown), "."), text.count("\n", len(above), end) + 1
    check_cells(count, width, origin)
    kinds = {str(position): _kind([row[position] for row in sample], decimal) for position in range(width)}
    try:
        table = pyarrow.csv.read_csv(
            pa.py_buffer(text.encode()).slice(len(above.encode())),
            pyarrow.csv.ReadOptions(column_names=list(kinds), block_size=max(MIB, 200 * len(last))),
            pyarrow.csv.ParseOptions(delimiter=delimiter),
            pyarrow.csv.ConvertOptions(
                column_types=kinds, decimal_point=decimal, null_values=["", "n/a", "N/A", "NA", "#N/A", "null", "-"]
            ),
        )
    except pa.ArrowInvalid:
        return None
    if table.num_rows != count or table.column(time).null_count:
        return None
    cells: list[Cells] = [
        [cell.strip(BLANKS) for cell in each.to_pylist()] if each.type == pa.string() else each.to_numpy()
        for each in table.columns
    ]
    if isinstance(cells[time], list) and not all(cell[:1].isdigit() for cell in cells[time]):
        return None
    columns = [
        replace(column, zoned=bool(getattr(kind, "tz", None)))
        for column, kind in zip(header.columns(cells), kinds.values(), strict=True)
    ]
    rows, notes = np.arange(count, dtype=np.int64) + header.start + 1, notes_among(head[: header.start], header, ())
    return Sheet(origin, columns, rows, delimiter, "".join(shown), notes=notes)


def _kind(sample: list[str], decimal: str) -> object:
    """The Arrow type that a column's first cells suggest."""
    import pyarrow as pa

    cells = [cell for cell in sample if not is_gap(cell)]
    if cells and all(PLAIN[decimal].fullmatch(cell) for cell in cells):
        return pa.float64()
    if cells and (first := _ISO.fullmatch(cells[0])):
        return pa.timestamp("us", "UTC" if first[1] else None)
    return pa.string()
