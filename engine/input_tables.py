"""From a run's `inputs` to input tables: rows over time in the model's units, each column tied to a free input."""

import math
import weakref
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np

from plantwire.blocks.errors import InputError, warn_user
from plantwire.blocks.units import ONE, SECOND, convert_column, show
from plantwire.compose import Model
from plantwire.compose.binding import checked_value
from plantwire.compose.dae.model import Array
from plantwire.compose.flat.system import NO_TIME_UNIT, Variable
from plantwire.engine.diagnostics.impulses import report_impulses
from plantwire.engine.protocol import SAME_INSTANT, InputTable
from plantwire.engine.requests import duration
from plantwire.files.tables import Table, by_times, match_columns, read_table
from plantwire.files.tables.table import row_name


class Supply(NamedTuple):
    """An input table, and its name in messages. A constant has no name, because it cannot end before the run."""

    table: InputTable
    origin: str = ""
    date: datetime | None = None  # that its times count from


class Converted(NamedTuple):
    """A run's `inputs`, where they are input tables already."""

    tables: tuple[InputTable, ...]


class InputTables:
    """Makes one model's input tables. It remembers those of each `Table`, so that a second run costs nothing."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.built_in = tuple(
            InputTable(np.array(rows.times), np.array(rows.values)[:, None], np.array([row], np.intc), rows.hold)
            for row, rows in model.series.items()
        )
        self._known: weakref.WeakKeyDictionary[Table, list[Supply]] = weakref.WeakKeyDictionary()

    def of(
        self, inputs: Any, hold: bool, start: float, stop: float, date_of_zero: datetime | None = None
    ) -> tuple[tuple[InputTable, ...], datetime | None]:
        """The input tables for a file, a table, a DataFrame, or a dict of constants and `(times, values)` pairs.

        Dates count from `date_of_zero`, or else from their own first, which is returned in its place.
        """
        if type(inputs) is Converted:
            return (*self.built_in, *inputs.tables), date_of_zero
        tables, has_calendar = [], date_of_zero is not None
        for table, origin, date in (
            self._from_mapping(inputs) if isinstance(inputs, Mapping) else self._from_table(inputs)
        ):
            date_of_zero = date_of_zero or date
            if date and date_of_zero and date_of_zero is not date:
                lead = SECOND.convert(seconds_after(date_of_zero, date, origin), self.model.time_unit)
                table = table._replace(times=table.times + lead)
            if origin:
                self._report_gaps(table, origin, start, stop, date_of_zero if date and not has_calendar else None)
            tables.append(table._replace(hold=True) if hold else table)
        if self.model.system.impulses:
            report_impulses(self.model, tables, start, stop)
        return (*self.built_in, *tables), date_of_zero

    def _from_table(self, source: Any) -> list[Supply]:
        table = read_table(source)
        if table not in self._known:
            columns = match_columns(table, self.model.free_inputs, self.model.system.published)
            self._check_once([self.model.free_inputs[path] for path in columns])
            self._known[table] = [self._supply(*each) for each in by_times(table, columns)]
        return self._known[table]

    def _from_mapping(self, inputs: Mapping[str, Any]) -> list[Supply]:
        model, supplies = self.model, []
        for name, given in inputs.items():
            is_pair = isinstance(given, tuple | list) and len(given) == 2 and np.ndim(given[0]) == 1
            origin = f"the input {name!r}"
            (path,) = match_columns(
                Table(np.zeros(1), None, {str(name): np.zeros(1)}, origin="inputs"), model.free_inputs
            )
            variable = model.inputs[row := model.free_inputs[path]]
            if is_pair:
                times, values = (
                    list(each) if np.asarray(each).dtype.kind not in "iufb" else np.asarray(each) for each in given
                )
                time_unit = model.time_unit if isinstance(times, list) else None
                if isinstance(times, list):
                    times = np.array([duration(model, "stop", each) for each in times])
                if isinstance(values, list):
                    values = np.array([checked_value(model, variable, each) for each in values])
                supplies.append(self._supply(Table(times, time_unit, {name: values}, origin=origin), {path: name}))
            elif np.ndim(given) or callable(given):
                raise InputError(f"{origin} must be a constant or a pair (times, values), not a {type(given).__name__}")
            else:
                supplies.append(Supply(InputTable.constant(row, checked_value(model, variable, given))))
        self._check_once([int(row) for each in supplies for row in each.table.targets])
        return supplies

    def _supply(self, table: Table, columns: Mapping[str, str]) -> Supply:
        model = self.model
        if not table.time_unit and not model.system.takes_bare_times:
            raise InputError(f"{table.origin}: {NO_TIME_UNIT}. In a file, head the column 'time [h]'")
        times = (table.time_unit or model.time_unit).convert(table.time, model.time_unit)
        targets = np.array([model.free_inputs[path] for path in columns], np.intc)
        values = np.empty((len(times), len(targets)))
        for k, (row, name) in enumerate(zip(targets, columns.values(), strict=True)):
            values[:, k] = self._column(table, name, model.inputs[row])
        return Supply(InputTable(np.ascontiguousarray(times), values, targets, table.hold), table.origin, table.start)

    def _column(self, table: Table, name: str, variable: Variable) -> Array:
        values, unit = table.complete(name), table.unit(name)
        if unit:
            plain = {(): ONE, SECOND.dimensions: variable.time_unit}.get(unit.dimensions)
            is_borrowed = variable.borrowed and (not plain or unit.dimensions == variable.borrowed.dimensions)
            if target := variable.unit or (variable.borrowed if is_borrowed else plain):
                values = convert_column(values, unit, target, f"{table.origin}: the column {name!r}", variable.path)
        for row in (values.argmin(), values.argmax()):
            if fault := variable.range_fault(values[row]):
                raise InputError(f"{row_name(table, int(row))}, column {name!r}: {fault}")
        return values

    def _check_once(self, targets: list[int]) -> None:
        if len(set(targets)) < len(targets):
            twice = next(row for row in targets if targets.count(row) > 1)
            raise InputError(f"the inputs drive {self.model.inputs[twice].path} twice, under two of its names")

    def _report_gaps(
        self, table: InputTable, origin: str, start: float, stop: float, first_date: datetime | None
    ) -> None:
        unit, first, last = self.model.time_unit, table.times[0], table.times[-1]
        if first > start * (1 + SAME_INSTANT):
            warn_user(
                f"{origin} starts at {show(first, unit)}, after the run does. Until then its first values are held"
            )
        if last < stop * (1 - SAME_INSTANT) < math.inf:
            message = f"{origin} ends at {show(last, unit)} and the run at {show(stop, unit)}. Its last values are held"
            if first_date and start:
                message += (
                    f". Its first date, {first_date}, was taken as time zero, though the run starts at "
                    f"{show(start, unit)}. Begin the table at the date of time zero, or give it times in place of dates"
                )
            warn_user(message)


def seconds_after(zero: datetime, date: datetime, origin: str) -> float:
    """How long after the date of time zero a table begins."""
    if (zero.tzinfo is None) != (date.tzinfo is None):
        raise InputError(
            f"of {origin} and the dates that time zero comes from, only one has a time zone. Give both one, or neither"
        )
    # Python subtracts two dates of one zone as the wall clock shows them, without daylight saving.
    return (date.astimezone(UTC) - zero.astimezone(UTC) if date.tzinfo else date - zero).total_seconds()
