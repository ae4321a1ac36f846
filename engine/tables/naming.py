"""Give columns the names and units that the options ask for, and keep the rows that they select."""

from collections import Counter
from dataclasses import replace

import numpy as np

from plantwire.blocks.errors import InputError, listing
from plantwire.engine.tables.cells import Cell, is_gap, is_value, split_heading
from plantwire.engine.tables.options import Options
from plantwire.engine.tables.sheet import Column, Sheet


def named(sheet: Sheet, options: Options) -> Sheet:
    """The sheet after `names`, `select` and `columns`, in that order."""
    if not len(sheet.rows):
        raise InputError(f"{sheet.origin} has no rows")
    sheet = replace(sheet, columns=_listed(sheet, options))
    for name, wanted in (options.select or {}).items():
        sheet = _selected(sheet, sheet.find(name, "select"), wanted)
    renamed = {sheet.find(old, "columns"): new for old, new in (options.columns or {}).items()}
    columns = [_renamed(each, renamed[each]) if each in renamed else each for each in sheet.columns]
    sheet = replace(sheet, columns=_distinct([each for each in columns if each]))
    if not sheet.columns:
        raise InputError(f"{sheet.origin} has no columns")
    return sheet


def with_units(sheet: Sheet, options: Options, time: Column) -> Sheet:
    """The sheet with the units of the option in place of the file's. "time" stands for the time column."""
    given = {
        time if name == "time" else sheet.find(name, "units"): unit for name, unit in (options.units or {}).items()
    }
    columns = [
        replace(each, units=tuple(filter(None, [given[each]]))) if each in given else each for each in sheet.columns
    ]
    return replace(sheet, columns=columns)


def _listed(sheet: Sheet, options: Options) -> list[Column]:
    used = [(i, each) for i, each in enumerate(sheet.columns, 1) if each.name or not all(map(is_gap, each.cells))]
    if options.names is None:
        if used and not any(each.name for _, each in used):
            raise InputError(
                f"{sheet.origin} has no header above its {len(used)} columns. Add one, or pass their names to "
                "read_table, as in names=['time', 'Q [m3/d]', ...]"
            )
        return [each if each.name else replace(each, name=f"column {i}") for i, each in used]
    columns = sheet.columns if len(options.names) == len(sheet.columns) else [each for _, each in used]
    if len(options.names) != len(columns):
        raise InputError(
            f"{sheet.origin} has {len(columns)} columns, but names= lists {len(options.names)}. Give one name for "
            "each, and None for a column to leave out"
        )
    return [new for each, name in zip(columns, options.names, strict=True) if (new := _renamed(each, name))]


def _renamed(column: Column, heading: str | None) -> Column | None:
    if not heading:
        return None
    name, unit = split_heading(heading)
    return replace(column, heading=column.heading or heading, name=name, units=(unit,) if unit else column.units)


def _distinct(columns: list[Column]) -> list[Column]:
    """Where only the brackets tell columns apart, as in `T (inlet)` and `T (outlet)`, they stay in the name."""
    counts = Counter(each.name for each in columns)
    return [
        replace(each, name=" ".join(each.heading.split()))
        if counts[each.name] > 1 and split_heading(each.heading)[0] == each.name
        else each
        for each in columns
    ]


def _selected(sheet: Sheet, column: Column, wanted: object) -> Sheet:
    labels, label = [_label(cell) for cell in column.cells], _label(wanted)
    indices = np.flatnonzero([each == label for each in labels])
    if not indices.size:
        present = listing(dict.fromkeys(labels))
        raise InputError(f"{sheet.origin}: no row has {wanted!r} in the column {column.name!r}, which holds {present}")
    return replace(sheet, columns=[each for each in sheet.columns if each is not column]).taking(indices)


def _label(cell: Cell) -> str:
    """One spelling for 1, 1.0 and "1"."""
    try:
        return f"{float(cell):.15g}" if is_value(cell) else str(cell)
    except (TypeError, ValueError):
        return str(cell)
