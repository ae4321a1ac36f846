"""Excel workbooks."""

import io
import json
import re
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from decimal import Decimal
from typing import Any

from plantwire.blocks.errors import InputError, listing, suggest
from plantwire.files.tables.cells import BLANKS, Cell, Percent
from plantwire.files.tables.decoding import check_cells, check_expansion
from plantwire.files.tables.layout import Row, find_header, head_of, tabulate
from plantwire.files.tables.options import Options
from plantwire.files.tables.sheet import Sheet, check_format

MOST_ROWS = 1_048_576
MOST_COLUMNS = 16_384
# The sheet that says what made a workbook of ours, and the label of its first row.
PROVENANCE_SHEET = "provenance"
FORMAT_LABEL = "plantwire format"


def read_workbook(data: bytes, origin: str, options: Options) -> Sheet:
    """The table on the sheet that was asked for, or on the only sheet that has one."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            check_expansion(len(data), sum(member.file_size for member in archive.infolist()), origin)
            # A sheet is read as a stream, whose checksum would be checked only if it were read to its last byte.
            if damaged := archive.testzip():
                raise ValueError(f"the checksum of {damaged} does not match")
            if any(b"PK\x01\x02" in member.extra + member.comment for member in archive.infolist()):
                raise ValueError("an entry in its list of contents runs into the next")
            if "xl/workbook.xml" not in archive.namelist():
                raise InputError(f"{origin} is an archive but no xlsx workbook. Unpack it, or save it as xlsx or CSV")
        with warnings.catch_warnings():
            # These are about styles and extensions, which hold no data.
            warnings.filterwarnings("ignore", module="openpyxl")
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
            pages = {page.title: page for page in book.worksheets}
            provenance = _provenance(pages, origin)
            if provenance is not None:
                del pages[PROVENANCE_SHEET]
            title = _choose(pages, origin, options)
            origin = f"{origin}, sheet {title!r}" if len(pages) > 1 else origin
            rows = list(_rows(pages[title], origin))
    except InputError:
        raise
    except Exception as error:  # a damaged workbook fails in the zip reader, the XML parser or anywhere in openpyxl
        raise InputError(f"{origin} is a damaged or incomplete workbook ({error})") from error
    return replace(tabulate(rows, find_header(head_of(rows), options), origin), provenance=provenance or {})


def _choose(pages: dict[str, Any], origin: str, options: Options) -> str:
    titles = list(pages)
    if options.sheet is not None:
        for position, title in enumerate(titles):
            if options.sheet == position or str(options.sheet).strip().casefold() == title.strip().casefold():
                return title
        hint = suggest(str(options.sheet), titles) or f" It has {listing(map(repr, titles))}."
        raise InputError(f"{origin} has no sheet {options.sheet!r}.{hint}")
    visible = [title for title in titles if pages[title].sheet_state == "visible"] or titles
    headers = {title: find_header(head_of(_rows(pages[title], origin)), options) for title in visible}
    filled = {title: header for title, header in headers.items() if header}
    tables = [title for title, header in filled.items() if header.time is not None] or list(filled)
    if len(tables) > 1:
        raise InputError(
            f"{origin} has tables on the sheets {listing(map(repr, tables))}. Pass sheet={tables[0]!r}, or another "
            "of them, to read_table"
        )
    return (tables or visible)[0]


def _rows(page: Any, origin: str) -> Iterator[Row]:
    # The size that a sheet states is often wrong, and would cut the table short.
    page.reset_dimensions()
    width = 0
    for number, cells in enumerate(page.iter_rows(), 1):
        width = max(width, len(cells))
        check_cells(number, width, origin)
        if number > MOST_ROWS:
            raise InputError(f"{origin} has more than the {MOST_ROWS:,} rows that a sheet can hold")
        row = [_content(cell) for cell in cells]
        while row and row[-1] == "":
            row.pop()
        yield row


def _content(cell: Any) -> Cell:
    value = cell.value
    if value is None or isinstance(value, str):
        return (value or "").strip(BLANKS)
    # A cell that shows 50% stores 0.5, unless the sign is only quoted text in its format.
    if cell.data_type == "n" and "%" in cell.number_format and "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format):
        return Percent(Decimal(repr(value)) * 100)
    return value


def _provenance(pages: dict[str, Any], origin: str) -> dict[str, Any] | None:
    """What made a workbook that plantwire wrote; None for any other."""
    rows = (
        [[*row, "", "", "", ""] for row in _rows(pages[PROVENANCE_SHEET], origin)] if PROVENANCE_SHEET in pages else []
    )
    if not rows or rows[0][0] != FORMAT_LABEL:
        return None
    check_format(rows[0][2], origin)
    provenance: dict[str, Any] = {}
    for key, name, value, kind, *_ in rows[1:]:
        value = json.loads(value) if kind == "JSON" else value
        if name != "":
            provenance.setdefault(key, {})[name] = value
        elif key != "":
            provenance[key] = value
    return provenance
