"""Sheets of numbers and text, written straight into an xlsx archive (ECMA-376, part 1, SpreadsheetML).

openpyxl would round numbers to 16 digits, and spool each sheet through the system's temporary folder. On a full disk
it fails there with the errors of its XML library, and leaves its files behind.
"""

import io
import itertools
import math
import re
import string
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from pathlib import Path
from typing import NamedTuple

_SCHEMAS = "http://schemas.openxmlformats.org"
_MAIN = f"{_SCHEMAS}/spreadsheetml/2006/main"
_RELATIONSHIPS = f"{_SCHEMAS}/officeDocument/2006/relationships"
_TYPES = "application/vnd.openxmlformats-"
_DECLARATION = '<?xml version="1.0" encoding="UTF-8" standalone="yes"?>\n'
_FROZEN = '<pane xSplit="1" ySplit="1" topLeftCell="B2" activePane="bottomRight" state="frozen"/>'
_NOT_IN_XML = re.compile(r"[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
# Above this, a sheet may pass the 2 GiB of a plain zip entry. Below, the plain form opens in more programs.
_MOST_CELLS_IN_PLAIN_ZIP = 20_000_000


class Page(NamedTuple):
    """One sheet: a width for each column, and `length` rows. A frozen one keeps its first row and column in view."""

    title: str
    widths: Sequence[int]
    length: int
    rows: Iterable[Sequence[str | float]]
    frozen: bool = False


def write_xlsx(path: Path, pages: Sequence[Page]) -> None:
    """Write a workbook. Text is never a formula, and an empty text or NaN is an empty cell."""
    members = [f"worksheets/sheet{number}.xml" for number in range(1, len(pages) + 1)]
    sheets = (f'<sheet name="{escape(page.title)}" sheetId="{n}" r:id="rId{n}"/>' for n, page in enumerate(pages, 1))
    workbook = f'<workbook xmlns="{_MAIN}" xmlns:r="{_RELATIONSHIPS}"><sheets>{"".join(sheets)}</sheets></workbook>'
    parts = {
        "[Content_Types].xml": _content_types(members),
        "_rels/.rels": _relationships("officeDocument", ["xl/workbook.xml"]),
        "xl/workbook.xml": workbook,
        "xl/_rels/workbook.xml.rels": _relationships("worksheet", members),
    }
    with path.open("wb") as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in parts.items():
            archive.writestr(name, _DECLARATION + text)
        for member, page in zip(members, pages, strict=True):
            is_large = page.length * len(page.widths) > _MOST_CELLS_IN_PLAIN_ZIP
            entry = archive.open(f"xl/{member}", "w", force_zip64=is_large)
            with io.TextIOWrapper(entry, "utf-8", newline="") as stream:
                stream.writelines(_sheet(page))


def _content_types(members: list[str]) -> str:
    kinds = {"workbook.xml": "sheet.main"} | dict.fromkeys(members, "worksheet")
    overrides = "".join(
        f'<Override PartName="/xl/{name}" ContentType="{_TYPES}officedocument.spreadsheetml.{kind}+xml"/>'
        for name, kind in kinds.items()
    )
    return (
        f'<Types xmlns="{_SCHEMAS}/package/2006/content-types">'
        f'<Default Extension="rels" ContentType="{_TYPES}package.relationships+xml"/>'
        f'<Default Extension="xml" ContentType="application/xml"/>{overrides}</Types>'
    )


def _relationships(kind: str, targets: list[str]) -> str:
    entries = "".join(
        f'<Relationship Id="rId{number}" Type="{_RELATIONSHIPS}/{kind}" Target="{target}"/>'
        for number, target in enumerate(targets, 1)
    )
    return f'<Relationships xmlns="{_SCHEMAS}/package/2006/relationships">{entries}</Relationships>'


def _sheet(page: Page) -> Iterator[str]:
    names = ("".join(each) for size in (1, 2, 3) for each in itertools.product(string.ascii_uppercase, repeat=size))
    letters = list(itertools.islice(names, len(page.widths)))
    yield f'{_DECLARATION}<worksheet xmlns="{_MAIN}"><dimension ref="A1:{letters[-1]}{page.length}"/>'
    yield f'<sheetViews><sheetView workbookViewId="0">{_FROZEN * page.frozen}</sheetView></sheetViews><cols>'
    yield from (f'<col min="{n}" max="{n}" width="{width}" customWidth="1"/>' for n, width in enumerate(page.widths, 1))
    yield "</cols><sheetData>"
    for number, row in enumerate(page.rows, 1):
        cells = "".join(_cell(f"{letter}{number}", value) for letter, value in zip(letters, row, strict=False))
        yield f'<row r="{number}">{cells}</row>'
    yield "</sheetData></worksheet>"


def _cell(address: str, value: str | float) -> str:
    if not isinstance(value, str) and math.isfinite(value):
        return f'<c r="{address}"><v>{value!r}</v></c>'
    if value == "" or value != value:
        return ""
    text = escape(_NOT_IN_XML.sub("\ufffd", str(value)), quote=False).replace("\r", "&#13;")
    return f'<c r="{address}" t="inlineStr"><is><t xml:space="preserve">{text}</t></is></c>'
