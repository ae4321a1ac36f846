"""Give columns the names and units that the options ask for, and keep the rows that they select."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from plantwire.blocks.errors import InputError, listing
from plantwire.files.tables.cells import is_gap, is_surely_unit, label, split_heading
from plantwire.files.tables.options import Options
from plantwire.files.tables.sheet import Column, Sheet


def named(sheet: Sheet, options: Options) -> tuple[Sheet, dict[str, str | None]]:
    """The sheet after `names`, `select` and `columns`, and the rest of `columns`, which may name tags."""
    if not len(sheet.rows):
        raise InputError(f"{sheet.origin} has no rows")
    sheet = replace(sheet, columns=_listed(sheet, options))
    for name, wanted in (options.select or {}).items():
        sheet = _selected(sheet, sheet.find(name, "select"), wanted)
    rest = {old: new for old, new in (options.columns or {}).items() if not sheet.has(old)}
    sheet = renamed(sheet, options.columns or {})
    if not sheet.columns:
        raise InputError(f"{sheet.origin} has no columns")
    return replace(sheet, columns=_distinct(sheet.columns)), rest


def renamed(sheet: Sheet, names: Mapping[str, str | None]) -> Sheet:
    """The sheet with new names for those of the columns that it has. None leaves out every column of that name."""
    changes: dict[Column, Column | None] = {}
    for old, new in names.items():
        if sheet.has(old):
            twins = [each for each in sheet.columns if each.heading == old and new in (None, "time")]
            changes |= {each: _renamed(each, new) for each in twins or [sheet.find(old, "columns")]}
    return sheet.replacing(changes)


def check_names(parts: list[Sheet], names: Iterable[str], option: str) -> None:
    """Refuse a name that stands for no column in any part of a file."""
    whole = replace(parts[0], columns=list({each.name: each for part in parts for each in part.columns}.values()))
    for name in names:
        if not any(part.has(name) for part in parts):
            whole.find(name, option)


def with_units(sheet: Sheet, options: Options, time: Column) -> Sheet:
    """The sheet with the units of the option in place of the file's. "time" stands for the time column."""
    given = {
        time if name == "time" else sheet.find(name, "units"): unit
        for name, unit in (options.units or {}).items()
        if name == "time" or sheet.has(name)
    }
    return sheet.replacing(
        {each: replace(each, units=(unit,) if unit else (), is_overruled=True) for each, unit in given.items()}
    )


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
    units = (unit,) if unit else column.units or _unit_at_end(column.name)
    return replace(column, heading=column.heading or heading, name=name, units=units)


def _unit_at_end(name: str) -> tuple[str, ...]:
    """The unit in `T_degF` or `Flow in L/s`, which would be lost with the name."""
    endings = (name[each.end() :] for each in re.finditer(r"[\s_,]+", name[:200]))
    return next(((each,) for each in endings if not each.startswith("in ") and is_surely_unit(each)), ())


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
    chosen = label(wanted) or str(wanted)
    labels = [each or str(cell) for each, cell in zip(column.labels, column.cells, strict=True)]
    indices = np.flatnonzero([each == chosen for each in labels])
    if not indices.size:
        present = listing(dict.fromkeys(labels))
        raise InputError(f"{sheet.origin}: no row has {wanted!r} in the column {column.name!r}, which holds {present}")
    return replace(sheet, columns=[each for each in sheet.columns if each is not column]).taking(indices)
