"""A table of numbers over time, with what is needed to point back into the file that it came from."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from plantwire.blocks.errors import InputError, listing, suggest
from plantwire.blocks.units import Unit, show

Floats = NDArray[np.float64]


class Samples(NamedTuple):
    """The values of one series, the index of each in its table's `time`, and the file's row for each."""

    places: NDArray[np.intp]
    values: Floats
    rows: NDArray[np.int64]


class OwnTimes(Mapping[str, Floats]):
    """Columns that each have values at only some of a table's times, and NaN at the others.

    A column is laid out when it is asked for: a historian's thousand tags at a million times would fill the memory.
    """

    def __init__(self, length: int, samples: Mapping[str, Samples]) -> None:
        self.length, self.samples = length, samples

    def __getitem__(self, name: str) -> Floats:
        values = np.full(self.length, np.nan)
        values[self.samples[name].places] = self.samples[name].values
        values.flags.writeable = False
        return values

    def __contains__(self, name: object) -> bool:
        return name in self.samples

    def __iter__(self) -> Iterator[str]:
        return iter(self.samples)

    def __len__(self) -> int:
        return len(self.samples)


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """Columns of numbers over time, as `read_table` returns them. `table[name]` is one column.

    `time` never falls, and a repeated time is a jump. A unit of None means bare numbers, in the model's own unit.
    NaN marks a gap. Where the file has dates, `time` counts seconds from `start`. `hold` keeps each row until the
    next, in place of a straight line. `provenance` says what made a result file.

    Where each series has its own times, as in a historian's long format, `time` holds them all. A column is NaN at
    the times of the others, but that is no gap: an input runs from each of its own values to the next.
    """

    time: Floats
    time_unit: Unit | None
    columns: Mapping[str, Floats]
    units: Mapping[str, Unit | None] = field(default_factory=dict)
    hold: bool = False
    origin: str = "the table"
    start: datetime | None = None
    provenance: Mapping[str, Any] = field(default_factory=dict)
    rows: NDArray[np.int64] | None = None  # the file's row for each time
    unreadable: Mapping[str, str] = field(default_factory=dict)  # columns that hold no numbers, with the reason
    unknown_units: Mapping[str, str] = field(default_factory=dict)  # columns whose unit is not understood, likewise
    _aliases: Mapping[str, str] = field(default_factory=dict)  # the file's heading of a column that its tag names

    def __post_init__(self) -> None:
        object.__setattr__(self, "time", self._sealed("time", self.time))
        given = {} if isinstance(self.columns, OwnTimes) else self.columns
        sealed = {name: self._sealed(name, each) for name, each in given.items()}
        if given is self.columns:
            object.__setattr__(self, "columns", sealed)
        object.__setattr__(self, "units", {name: self.units.get(name) for name in self.columns})
        if not len(self.time):
            raise InputError(f"{self.origin} has no rows")
        for name, values in sealed.items():
            if len(values) != len(self.time):
                raise InputError(f"{self.origin}: {name!r} has {len(values)} values for {len(self.time)} times")
        if (bad := np.flatnonzero(~np.isfinite(self.time))).size:
            raise InputError(f"{row_name(self, bad[0])}: the time is missing or not finite")
        if (bad := np.flatnonzero(np.diff(self.time) < 0)).size:
            before, after = (show(each, self.time_unit) for each in self.time[bad[0] : bad[0] + 2])
            raise InputError(f"{row_name(self, bad[0] + 1)}: the time falls from {before} to {after}. Sort the rows")

    def __repr__(self) -> str:
        span = f"{show(self.time[0], None)} to {show(self.time[-1], self.time_unit)}"
        return f"<Table from {self.origin}: {len(self.time)} rows, time {span}, columns {listing(self.columns)}>"

    def __iter__(self) -> Iterator[str]:
        return iter(self.columns)

    def __getitem__(self, name: str) -> Floats:
        name = self._aliases.get(name, name)
        if name in self.columns:
            return self.columns[name]
        if name in self.unreadable:
            raise InputError(self.unreadable[name])
        if name == "time":
            return self.time
        hint = suggest(str(name), self.columns) or f" It has {listing(self.columns) or 'only time'}."
        raise InputError(f"{self.origin} has no column {name!r}.{hint}")

    def unit(self, name: str) -> Unit | None:
        """The unit of a column, or None where it has none. A unit that is not understood is an error."""
        name = self._aliases.get(name, name)
        if name not in self.columns:
            self[name]
        if name in self.unknown_units:
            raise InputError(self.unknown_units[name])
        return self.units.get(name, self.time_unit)

    def complete(self, name: str) -> Floats:
        """A column that is to drive an input. A gap in it is an error."""
        name, values = self._aliases.get(name, name), self[name]
        if isinstance(self.columns, OwnTimes) and name in self.columns:
            own = series(self, name)
            known, bridged = own.complete(name), filled(self.time, values, "hold" if self.hold else "interpolate")
            places = self.columns.samples[name].places
            bridged[: places[0]], bridged[places[-1] :] = known[0], known[-1]
            return bridged
        if (bad := np.flatnonzero(~np.isfinite(values))).size:
            place = f"{row_name(self, bad[0])}, column {name!r}"
            if np.isinf(values[bad[0]]):
                raise InputError(f"{place}: the value is {values[bad[0]]}, and an input must be finite")
            more = f" (nor in {bad.size - 1} more)" if bad.size > 1 else ""
            raise InputError(
                f"{place}: there is no value in this row{more}, and an input needs one in each. Fill the cell, or "
                "pass gaps='interpolate' or gaps='hold' to read_table, which fill gaps between values"
            )
        return values

    def to_frame(self) -> Any:
        """A pandas DataFrame indexed by time. Its `attrs["units"]` keeps the units, and `read_table` reads them."""
        import pandas as pd

        frame = pd.DataFrame(dict(self.columns), index=pd.Index(self.time, name="time"), copy=True)
        units = {"time": self.time_unit, **self.units}
        frame.attrs["units"] = {name: unit.text for name, unit in units.items() if unit}
        return frame

    def _sealed(self, name: str, values: ArrayLike) -> Floats:
        """A private, read-only copy: engines keep what they derive from a table, so it must never change."""
        try:
            array = np.array(values, dtype=np.float64)
        except (TypeError, ValueError) as error:
            raise InputError(f"{self.origin}: {name!r} must be a list of numbers ({error})") from None
        if array.ndim != 1:
            raise InputError(f"{self.origin}: {name!r} must be a list of numbers, but has the shape {array.shape}")
        array.flags.writeable = False
        return array


def series(table: Table, name: str) -> Table:
    """A table in which this column has a cell at every time: the table itself, unless its series have own times."""
    if not isinstance(table.columns, OwnTimes):
        return table
    places, values, rows = table.columns.samples[name]
    origin = f"{table.origin}, series {name!r}"
    return replace(table, time=table.time[places], columns={name: values}, rows=rows, origin=origin)


def without_gaps(table: Table, rule: str) -> Table:
    """The table with the gaps of each series filled from its own values."""
    if not isinstance(table.columns, OwnTimes):
        return replace(table, columns={name: filled(table.time, each, rule) for name, each in table.columns.items()})
    samples = {
        name: each._replace(values=filled(table.time[each.places], each.values, rule))
        for name, each in table.columns.samples.items()
    }
    return replace(table, columns=OwnTimes(len(table.time), samples))


def row_name(table: Table, index: int) -> str:
    """What a message calls a row: its file, and its number there."""
    return f"{table.origin}, row {index + 1 if table.rows is None else table.rows[index]}"


def filled(time: Floats, values: Floats, rule: str) -> Floats:
    """Fill from the rows on either side, so that a jump stays a jump. Nothing is extrapolated backwards."""
    known, gaps = np.flatnonzero(~np.isnan(values)), np.flatnonzero(np.isnan(values))
    following = np.searchsorted(known, gaps)
    inside = (following > 0) & ((following < len(known)) | (rule == "hold"))
    gaps, following = gaps[inside], following[inside]
    before, result = known[following - 1], values.copy()
    result[gaps] = values[before]
    if rule == "interpolate":
        after = known[following]
        span = time[after] - time[before]
        result[gaps] += (values[after] - values[before]) * (time[gaps] - time[before]) / np.where(span > 0, span, 1)
    return result
