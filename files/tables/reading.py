"""Read a table from a file or a DataFrame."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from plantwire.blocks.errors import InputError, warn_user
from plantwire.blocks.units import Unit, parse_unit
from plantwire.files.tables.decoding import read_bytes, unzipped
from plantwire.files.tables.delimited import read_delimited
from plantwire.files.tables.flags import flagged
from plantwire.files.tables.frames import read_frame, read_parquet
from plantwire.files.tables.joining import Part, joined
from plantwire.files.tables.labels import check_one_series
from plantwire.files.tables.naming import check_names, named, renamed, with_units
from plantwire.files.tables.notes import doubt_notes
from plantwire.files.tables.numbers import Fault, Numbers, read_numbers
from plantwire.files.tables.options import Options
from plantwire.files.tables.pieces import with_whole_dates
from plantwire.files.tables.qualifiers import in_one_unit, subjects, with_qualifiers
from plantwire.files.tables.sheet import Column, Sheet
from plantwire.files.tables.splitting import headings_of_lone_tag, split, with_shared_spelling
from plantwire.files.tables.table import Table, without_gaps
from plantwire.files.tables.time_columns import doubt_other_times, time_columns, with_times
from plantwire.files.tables.times import Times, read_times
from plantwire.files.tables.workbook import read_workbook


def read_table(
    source: Any,
    *,
    hold: bool = False,
    gaps: Literal["keep", "interpolate", "hold"] = "keep",
    time: str | None = None,
    names: Sequence[str | None] | None = None,
    columns: Mapping[str, str | None] | None = None,
    units: Mapping[str, str | None] | None = None,
    select: Mapping[str, str | float] | None = None,
    tags: str | None = None,
    missing: Sequence[str | float] = (),
    censored: Literal["half", "limit", "zero", "gap"] | None = None,
    sort: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    timezone: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> Table:
    """Read inputs, measurements or results from CSV, TSV, gzip, xlsx or Parquet, or from a DataFrame.

    Most files need no option. Where one is ambiguous, the error names the option that settles it.

    Args:
        source: A path, a pandas DataFrame, or a `Table`.
        hold: Keep each row's value until the next row, in place of a straight line between them.
        gaps: Keep empty cells as NaN, which an input refuses, or fill them from their neighbours.
        time: The time column, if it has none of the usual names. "Day+Hour" names several that give it together.
        names: A name for each column, as in `["time", "Q [m3/d]", None]`. None leaves a column out.
        columns: New names for some columns or tags, as in `{"FT-101": "feed.Q"}`. None leaves a column out.
        units: Units for some columns, in place of the file's. None makes a column bare numbers.
        select: Keep only the rows with these values, as in `{"reactor": 1}`.
        tags: The column that says to which series each row belongs. Each series becomes a column, on its own times.
        missing: Further texts or numbers that mark a gap, and quality flags that mark a bad value.
        censored: What `<5` stands for. Without this option it is half the limit, with a warning.
        sort: Rows out of order are sorted with a warning. True sorts without one, and False refuses them.
        delimiter: What separates the cells of a text file.
        decimal: "." or ",". The other may then separate thousands.
        dayfirst: Whether 01/02/2024 is the first of February.
        timezone: The zone of dates that state none, such as "Europe/Berlin". Its daylight saving is then counted.
        encoding: The code page of a text file that is not Unicode or Western European.
        sheet: A workbook's sheet, by name or by position from 0.
    """
    if gaps not in ("keep", "interpolate", "hold"):
        raise InputError(f"gaps must be 'keep', 'interpolate' or 'hold', but is {gaps!r}")
    arguments = locals()
    options = Options(**{each.name: arguments[each.name] for each in fields(Options)})
    if isinstance(source, Table) and options != Options():
        raise InputError(f"{source.origin} is read already, so only hold= and gaps= apply. Pass the file itself")
    table = source if isinstance(source, Table) else _understand(_open(source, options), options)
    if gaps != "keep":
        table = without_gaps(table, gaps)
    return replace(table, hold=True) if hold and not table.hold else table


def _open(source: Any, options: Options) -> Sheet:
    """Open a source as a sheet. A file's content decides its format, since names such as export.xls are often wrong."""
    if not isinstance(source, str | os.PathLike):
        import pandas as pd

        if not isinstance(source, pd.DataFrame | pd.Series):
            raise InputError(f"a table is a path, a DataFrame or a Table, not a {type(source).__name__}")
        return read_frame(source.to_frame() if isinstance(source, pd.Series) else source)
    origin = os.fspath(source)
    data = unzipped(read_bytes(source), origin)
    if data.startswith(b"PK\x03\x04"):
        return read_workbook(data, origin, options)
    if data.startswith(b"PAR1\x15") or data.endswith(b"\0PAR1"):
        return read_parquet(data, origin)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{origin} is an old .xls workbook, or has a password. Save it as plain xlsx, or as CSV")
    return read_delimited(data, origin, options)


def _understand(sheet: Sheet, options: Options) -> Table:
    sheet, new_names = named(sheet, options)
    sheet = with_qualifiers(with_whole_dates(sheet, options), options)
    sheets = split(sheet, options)
    check_names(sheets, new_names, "columns")
    sheets = [renamed(each, new_names) for each in sheets]
    check_names([sheet, *sheets], [name for name in options.units or () if name != "time"], "units")
    if len(sheets) > 1:
        sheets = [each for each in sheets if not all(column.is_time or column.qualifies for column in each.columns)]
        options, sheets = with_shared_spelling(sheets, options)
    parts = [part for each in sheets if (part := _read_part(each, options))]
    if not parts:
        raise InputError(f"{sheet.origin}: no row has a time and a value")
    table = joined(parts)
    if not options.units:
        doubt_notes(sheet, table)
    aliases = headings_of_lone_tag(sheet, sheets)
    return replace(table, _aliases=aliases) if aliases else table


def _read_part(sheet: Sheet, options: Options) -> Part | None:
    """The columns that share their times. None where no row has a time."""
    sheet = with_times(sheet, time_columns(sheet, options), options)
    if not len(sheet.rows):
        return None
    sheet = with_units(sheet, options, time_columns(sheet, options)[-1])
    bad = flagged(sheet, subjects(sheet), options)
    sheet = sheet.replacing({each: each.blanked(bad[each.name]) for each in sheet.columns if each.name in bad})
    time = time_columns(sheet, options)
    numbers = read_numbers(sheet, time, options)
    times = read_times(sheet, time, numbers, options)
    doubt_other_times(sheet, time, options)
    check_one_series(sheet, times.values)
    order = _order(sheet, times, options.sort)
    return Part(_table(sheet, times, numbers, order), {name: rows[order] for name, rows in bad.items()})


def _table(
    sheet: Sheet, times: Times, numbers: dict[Column, Numbers | Fault], order: slice | NDArray[np.intp]
) -> Table:
    about, counts = subjects(sheet), Counter(column.name for column in sheet.columns)
    values, units, unreadable, unknown_units = {}, {}, {}, {}
    for column, read in numbers.items():
        if column.is_time or (column.qualifies and (sheet.is_part or counts[column.name] > 1)):
            continue
        if counts[column.name] > 1:
            message = f"{sheet.origin} has {counts[column.name]} columns named {column.name!r}. Rename or remove one"
            read = Fault(message, text=isinstance(read, Fault))
        if isinstance(read, Fault):
            if not read.text and not column.qualifies and column.name not in unreadable:
                warn_user(f"{read.message}. As it is, the column cannot be used")
            unreadable[column.name] = read.message
            continue
        values[column.name] = read.values
        try:
            values[column.name], stated = in_one_unit(sheet, column, read.values, about)
            units[column.name] = _unit(column.units + stated, read)
        except InputError as error:
            unknown_units[column.name] = (
                f"{sheet.origin}, column {column.name!r}: {error}. Correct the file, or pass "
                f"units={{{column.name!r}: ...}} to read_table, with None for bare numbers"
            )
    return Table(
        times.values[order],
        times.unit,
        {name: each[order] for name, each in values.items()},
        units,
        origin=sheet.origin,
        start=times.start,
        provenance=sheet.provenance,
        rows=sheet.rows[order],
        unreadable=unreadable,
        unknown_units=unknown_units,
    )


def _unit(texts: tuple[str, ...], read: Numbers) -> Unit | None:
    units = [parse_unit(text) for text in texts + ("%",) * read.percent]
    if read.percent and units[0].text in ("1", "-"):
        return units[-1]
    if len(set(units)) > 1:
        raise InputError(f"it has two units, {units[0]} and {units[-1]}")
    return units[0] if units else None


def _order(sheet: Sheet, times: Times, sort: bool | None) -> slice | NDArray[np.intp]:
    steps = np.diff(times.values)
    if (steps >= 0).all():
        return slice(None)
    if (steps <= 0).all() and sort is not False:
        return slice(None, None, -1)
    index = int((steps < 0).argmax()) + 1
    fault = f"{sheet.place(times.columns[-1], index)}: the time is earlier than in row {sheet.rows[index - 1]}"
    if sort is False:
        raise InputError(f"{fault}. Correct it, or pass sort=True to read_table")
    if sort is None:
        warn_user(
            f"{fault}, so the rows are sorted by time. Pass sort=True to confirm. If the file holds several series, "
            "choose one with select={column: value}"
        )
    return np.argsort(times.values, kind="stable")
