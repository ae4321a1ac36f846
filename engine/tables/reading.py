"""Read a table from a file or a DataFrame."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from plantwire.blocks.errors import InputError
from plantwire.blocks.units import Unit, parse_unit
from plantwire.engine.tables.decoding import read_bytes, unzipped
from plantwire.engine.tables.delimited import read_delimited
from plantwire.engine.tables.frames import read_frame, read_parquet
from plantwire.engine.tables.naming import named, with_units
from plantwire.engine.tables.numbers import Fault, Numbers, read_numbers
from plantwire.engine.tables.options import Options
from plantwire.engine.tables.sheet import Column, Sheet, warn
from plantwire.engine.tables.table import Floats, Table
from plantwire.engine.tables.times import Times, read_times, time_column
from plantwire.engine.tables.workbook import read_workbook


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
    missing: Sequence[str | float] = (),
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
        time: The time column, if it has none of the usual names.
        names: A name for each column, as in `["time", "Q [m3/d]", None]`. None leaves a column out.
        columns: New names for some columns, as in `{"FT-101": "feed.Q"}`. None leaves a column out.
        units: Units for some columns, in place of the file's. None makes a column bare numbers.
        select: Keep only the rows with these values, as in `{"reactor": 1}`.
        missing: Further texts or numbers that mark a gap.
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
    options = Options(
        time=time,
        names=names,
        columns=columns,
        units=units,
        select=select,
        missing=missing,
        sort=sort,
        delimiter=delimiter,
        decimal=decimal,
        dayfirst=dayfirst,
        timezone=timezone,
        encoding=encoding,
        sheet=sheet,
    )
    if isinstance(source, Table) and options != Options():
        raise InputError(f"{source.origin} is read already, so only hold= and gaps= apply. Pass the file itself")
    table = source if isinstance(source, Table) else _understand(_open(source, options), options)
    if gaps != "keep":
        table = replace(table, columns={name: _filled(table.time, each, gaps) for name, each in table.columns.items()})
    return replace(table, hold=True) if hold and not table.hold else table


def _open(source: Any, options: Options) -> Sheet:
    """The content decides the kind of a file, since names such as export.xls often lie."""
    if not isinstance(source, str | os.PathLike):
        import pandas as pd

        if not isinstance(source, pd.DataFrame | pd.Series):
            raise InputError(f"a table is a path, a DataFrame or a Table, not a {type(source).__name__}")
        return read_frame(source.to_frame() if isinstance(source, pd.Series) else source)
    origin = os.fspath(source)
    data = unzipped(read_bytes(source), origin)
    if data.startswith(b"PK\x03\x04"):
        return read_workbook(data, origin, options)
    if data.startswith(b"PAR1\x15"):
        return read_parquet(data, origin)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{origin} is an old .xls workbook, or has a password. Save it as plain xlsx, or as CSV")
    return read_delimited(data, origin, options)


def _understand(sheet: Sheet, options: Options) -> Table:
    sheet = named(sheet, options)
    time = time_column(sheet, options)
    position = sheet.columns.index(time)
    sheet = with_units(sheet, options, time)
    time = sheet.columns[position]
    numbers = read_numbers(sheet, time, options)
    times = read_times(sheet, time, numbers, options)
    order = _order(sheet, times, options.sort)
    data = {column: read for column, read in numbers.items() if column not in times.columns}
    counts = Counter(column.name for column in numbers)
    values, units, unreadable, unknown_units = {}, {}, {}, {}
    for column, read in data.items():
        if counts[column.name] > 1:
            message = f"{sheet.origin} has {counts[column.name]} columns named {column.name!r}. Rename or remove one"
            read = Fault(message, text=isinstance(read, Fault))
        if isinstance(read, Fault):
            if not read.text and column.name not in unreadable:
                warn(f"{read.message}. As it is, the column cannot be used")
            unreadable[column.name] = read.message
            continue
        values[column.name] = read.values[order]
        try:
            units[column.name] = _unit(column, read)
        except InputError as error:
            unknown_units[column.name] = (
                f"{sheet.origin}, column {column.name!r}: {error}. Correct the file, or pass "
                f"units={{{column.name!r}: ...}} to read_table, with None for bare numbers"
            )
    return Table(
        times.values[order],
        times.unit,
        values,
        units,
        origin=sheet.origin,
        start=times.start,
        provenance=sheet.provenance,
        rows=sheet.rows[order],
        unreadable=unreadable,
        unknown_units=unknown_units,
    )


def _unit(column: Column, read: Numbers) -> Unit | None:
    units = [parse_unit(text) for text in column.units + ("%",) * read.percent]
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
        warn(
            f"{fault}, so the rows are sorted by time. Pass sort=True to confirm. If the file holds several series, "
            "choose one with select={column: value}"
        )
    return np.argsort(times.values, kind="stable")


def _filled(time: Floats, values: Floats, rule: str) -> Floats:
    """Fill from the rows on either side, so that a jump stays a jump. Nothing is extrapolated backwards."""
    known, gaps = np.flatnonzero(~np.isnan(values)), np.flatnonzero(np.isnan(values))
    following = np.searchsorted(known, gaps)
    inside = (following > 0) & ((following < len(known)) | (rule == "hold"))
    gaps, following = gaps[inside], following[inside]
    before, filled = known[following - 1], values.copy()
    filled[gaps] = values[before]
    if rule == "interpolate":
        after = known[following]
        span = time[after] - time[before]
        filled[gaps] += (values[after] - values[before]) * (time[gaps] - time[before]) / np.where(span > 0, span, 1)
    return filled
