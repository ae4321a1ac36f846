"""Tables that are saved whole or not at all."""

import csv
import gzip
import hashlib
import io
import itertools
import json
import math
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from plantwire.blocks.errors import InputError
from plantwire.files.saving import FilePath, check_writable, replacing
from plantwire.files.tables.cells import split_heading
from plantwire.files.tables.frames import METADATA_KEY, SEAL_MARKS
from plantwire.files.tables.sheet import FORMAT
from plantwire.files.tables.table import Floats
from plantwire.files.tables.workbook import FORMAT_LABEL, MOST_COLUMNS, MOST_ROWS, PROVENANCE_SHEET
from plantwire.files.xlsx import Page, write_xlsx

TABLE_SUFFIXES = (".csv", ".csv.gz", ".xlsx", ".parquet")

_Columns = dict[str, Floats | list[str]]
_LONGEST_CELL = 32_767


def write_table(
    path: FilePath,
    columns: Mapping[str, Any],
    units: Mapping[str, str] | None = None,
    provenance: Mapping[str, Any] | None = None,
) -> None:
    """Save columns of numbers or of text, in the format that the suffix names. `read_table` gets each number back.

    A CSV file holds the names and the values. xlsx and Parquet also hold the units, and the provenance: what made
    the numbers, as anything that JSON can hold.
    """
    target = check_writable(path, TABLE_SUFFIXES)
    content = {name: _column(name, values) for name, values in columns.items()}
    lengths = {len(values) for values in content.values()}
    if len(lengths) != 1:
        raise InputError(f"cannot write {target}: a table needs columns of one length, but they have {sorted(lengths)}")
    unit_texts = {name: str((units or {}).get(name) or "") for name in content}
    about = json.loads(json.dumps(dict(provenance or {}), default=_plain))
    suffix = target.name.lower().rpartition(".")[2]
    if suffix == "xlsx":
        check_sheet_size(target, lengths.pop(), len(content))
    with replacing(target) as temporary:
        if suffix == "xlsx":
            _write_workbook(temporary, content, unit_texts, about)
        elif suffix == "parquet":
            _write_parquet(temporary, content, unit_texts, about)
        else:
            _write_csv(temporary, content, packed=suffix == "gz")


def check_sheet_size(path: FilePath, rows: int, columns: int) -> None:
    """Refuse a table that is too large for a sheet, if `path` names a workbook."""
    if os.fspath(path).lower().endswith(".xlsx") and (rows >= MOST_ROWS or columns > MOST_COLUMNS):
        raise InputError(
            f"cannot write {path}: a sheet holds {MOST_ROWS - 1:,} rows of {MOST_COLUMNS:,} columns, and this table "
            f"has {rows:,} of {columns:,}. Save it as .parquet or .csv, or choose a longer step or fewer outputs"
        )


def _column(name: str, values: Any) -> Floats | list[str]:
    array = np.asarray(values)
    if array.ndim != 1:
        raise InputError(f"the column {name!r} must be a list, but has the shape {array.shape}")
    if array.dtype.kind in "fiub":
        return np.ascontiguousarray(array, dtype=np.float64)
    return ["" if each is None else _encodable(str(each)) for each in values]


def _encodable(text: str) -> str:
    """Without the lone surrogates that stand for stray bytes in a file's name."""
    return text.encode(errors="replace").decode()


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return dict(value)
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)


def _inert(text: str) -> str:
    """The text, escaped so that no spreadsheet program takes it for a formula in a CSV file."""
    return "'" + text if re.match(r"\s*[-=+@]|[\t\r]", text) else text


def _arrow(columns: _Columns) -> Any:
    import pyarrow as pa

    # Unlike pa.array, from_buffers does not load pandas, which takes longer than most runs.
    arrays = [
        pa.array(each, pa.string())
        if isinstance(each, list)
        else pa.Array.from_buffers(pa.float64(), len(each), [None, pa.py_buffer(each)])
        for each in columns.values()
    ]
    return pa.Table.from_arrays(arrays, names=list(columns))


def _write_csv(path: Path, columns: _Columns, packed: bool) -> None:
    import pyarrow.csv

    names = [_inert(name) for name in columns]
    # A spreadsheet program may split at semicolons or tabs, so names that contain them are quoted.
    quoting = csv.QUOTE_ALL if re.search(r"[;\t\r]", "".join(names)) else csv.QUOTE_MINIMAL
    header = io.StringIO()
    csv.writer(header, lineterminator="\n", quoting=quoting).writerow(names)  # type: ignore[arg-type]
    inert = {name: list(map(_inert, each)) if isinstance(each, list) else each for name, each in columns.items()}
    with gzip.GzipFile(path, "wb", compresslevel=1, mtime=0) if packed else path.open("wb") as stream:
        stream.write(header.getvalue().encode())
        pyarrow.csv.write_csv(_arrow(inert), stream, pyarrow.csv.WriteOptions(include_header=False))


def _write_parquet(path: Path, columns: _Columns, units: dict[str, str], provenance: dict[str, Any]) -> None:
    import pyarrow.parquet

    about = json.dumps({"format": FORMAT, "units": units, "provenance": provenance})
    table = _arrow(columns).replace_schema_metadata({METADATA_KEY: about})
    pyarrow.parquet.write_table(table, path, write_page_checksum=True)
    _seal(path)


def _seal(path: Path) -> None:
    """Put a checksum of the whole file before the footer, since Parquet's own checksums cover only the data pages.

    Readers go by the offsets in the footer, and pass over it. Unlike metadata, it is not copied into a file that
    another tool makes from this one, where it would no longer match.
    """
    with path.open("rb+") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest().encode()
        file.seek(-8, os.SEEK_END)
        start = file.seek(-8 - int.from_bytes(file.read(4), "little"), os.SEEK_END)
        footer = file.read()
        file.seek(start)
        file.write(digest.join(SEAL_MARKS) + footer)


def _write_workbook(path: Path, columns: _Columns, units: dict[str, str], provenance: dict[str, Any]) -> None:
    headings = [f"{name} [{unit}]" if unit or split_heading(name)[0] != name else name for name, unit in units.items()]
    notes: list[list[Any]] = [[FORMAT_LABEL, "", FORMAT], *_provenance_rows(provenance)]
    texts = [headings, *notes, *(each for each in columns.values() if isinstance(each, list))]
    if any(len(str(text)) > _LONGEST_CELL for group in texts for text in group):
        raise InputError(f"cannot write {path.name}: a cell holds {_LONGEST_CELL:,} characters. Save it as .parquet")
    lists = [each if isinstance(each, list) else each.tolist() for each in columns.values()]
    widths = [min(max(len(heading) + 2, 12), 60) for heading in headings]
    data = Page("data", widths, len(lists[0]) + 1, itertools.chain([headings], zip(*lists, strict=True)), frozen=True)
    write_xlsx(path, [data, Page(PROVENANCE_SHEET, [28, 28, 28, 8], len(notes), notes)])


def _provenance_rows(provenance: dict[str, Any]) -> Iterator[list[Any]]:
    """A row for each entry, and for each item of an entry such as the parameters. What fits no cell is JSON."""
    for key, entry in provenance.items():
        for name, value in entry.items() if isinstance(entry, dict) and entry else [("", entry)]:
            if type(value) in (int, float):
                fits = abs(value) < 2**53 or (isinstance(value, float) and math.isfinite(value))
            else:
                fits = isinstance(value, str) and value.isprintable() and value == value.strip()
            yield [key, name, value] if fits else [key, name, json.dumps(value), "JSON"]
