"""Series on their own times, brought together in one table."""

from collections import Counter
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from plantwire.blocks.errors import InputError
from plantwire.files.tables.table import Floats, OwnTimes, Samples, Table


class Part(NamedTuple):
    """Columns that share their times, and for some of them the rows whose values are flagged as bad."""

    table: Table
    bad: dict[str, NDArray[np.bool_]]


def joined(parts: list[Part]) -> Table:
    """One table with the times of all parts. A value that is flagged as bad is no part of its series."""
    first = parts[0].table
    if len(parts) == 1 and not parts[0].bad:
        return first
    tables = [part.table for part in parts]
    time, places = _all_times(_on_one_clock(tables))
    counts = Counter(name for table in tables for name in table.columns)
    samples, unreadable = {}, {name: why for table in tables for name, why in table.unreadable.items()}
    for (table, bad), own in zip(parts, places, strict=True):
        assert table.rows is not None
        for name, values in table.columns.items():
            if counts[name] > 1:
                raise InputError(
                    f"{first.origin} has {counts[name]} series named {name!r}. Give each its own heading, "
                    "or pass names= to read_table"
                )
            kept = ~bad[name] if name in bad else slice(None)
            if len(own[kept]):
                samples[name] = Samples(own[kept], values[kept], table.rows[kept])
            else:
                unreadable[name] = f"{first.origin}: every value of {name!r} is flagged as bad"
    return replace(
        first,
        time=time,
        columns=OwnTimes(len(time), samples),
        units={name: unit for table in tables for name, unit in table.units.items()},
        start=min((table.start for table in tables if table.start), key=_instant) if first.start else None,
        rows=first.rows if len(parts) == 1 else None,
        unreadable={name: why for name, why in unreadable.items() if name not in samples},
        unknown_units={name: why for table in tables for name, why in table.unknown_units.items()},
    )


def _on_one_clock(tables: list[Table]) -> list[Floats]:
    """The times of each table in the unit of the first, and from the earliest date."""
    kinds = {_kind_of_time(table) for table in tables}
    if len(kinds) > 1:
        raise InputError(
            f"{tables[0].origin}: some series have {' and others '.join(sorted(kinds)[:2])} as their times. "
            "Write them alike, or pass units= or timezone= to read_table"
        )
    unit = tables[0].time_unit
    times = [table.time_unit.convert(table.time, unit) if unit and table.time_unit else table.time for table in tables]
    instants = [_instant(table.start) for table in tables if table.start]
    if not instants:
        return times
    # In whole microseconds, so that one instant gives one number in every series.
    earliest = min(instants)
    leads = [(each - earliest) // timedelta(microseconds=1) for each in instants]
    return [(np.round(each * 1e6) + lead) / 1e6 for each, lead in zip(times, leads, strict=True)]


def _instant(start: datetime) -> datetime:
    """The date in UTC. Python subtracts two dates of one zone by their clock times, which ignores daylight saving."""
    return start.astimezone(UTC) if start.tzinfo else start


def _kind_of_time(table: Table) -> str:
    if table.start:
        return "dates with a zone" if table.start.tzinfo else "dates with no zone"
    return "numbers with a unit" if table.time_unit else "bare numbers"


def _all_times(times: list[Floats]) -> tuple[Floats, list[NDArray[np.intp]]]:
    """Every time, as often as any one series repeats it, and the places of each series among them."""
    distinct = np.unique(np.concatenate(times))
    indices = [np.searchsorted(distinct, each) for each in times]
    repeats = [np.arange(len(each)) - np.searchsorted(each, each) for each in times]
    counts = np.ones(len(distinct), np.intp)
    np.maximum.at(counts, np.concatenate(indices), np.concatenate(repeats) + 1)
    firsts = np.cumsum(counts) - counts
    return np.repeat(distinct, counts), [firsts[each] + more for each, more in zip(indices, repeats, strict=True)]
