"""What a resumed run takes over from its state: the parameters and the inputs that it is not given anew."""

import dataclasses
import functools
from collections.abc import Collection, Mapping
from typing import Any

import casadi as ca
import numpy as np

from plantwire.blocks.errors import InputError, listing, warn_user
from plantwire.blocks.units import show
from plantwire.blocks.variables import Role, is_steady
from plantwire.compose import Model
from plantwire.compose.dae.dependence import reads
from plantwire.compose.dae.layout import Vec
from plantwire.compose.dae.model import Array
from plantwire.compose.flat.system import Variable
from plantwire.engine.diagnostics.impulses import report_impulses
from plantwire.engine.protocol import SAME_INSTANT, InputTable, Request
from plantwire.engine.requests import as_given
from plantwire.engine.snapshots import names_of, rows_named
from plantwire.files.states import StateRecord

_NO_START = "but this run goes on from a state. To change a state, use a session: live.set({path: value})"


def shaping_values(model: Model, record: StateRecord) -> dict[str, float | str | None]:
    """The params that lead to the variant of the model in which a state was made.

    They are its values for parameters that follow others here, and its start values if those chose other states.
    """
    names, kinds = names_of(model), (Role.PARAMETER, Role.INPUT)
    own = [path for path in record.parameters if path not in model.settable and path in model.entries]
    paths = [path for path in own if path in record.changed and model.entry(path).variable.role in kinds]
    released = []
    is_alike = record.plant == model.name and len(record.states) == len(names.states)
    if is_alike and record.states.keys() != set(names.states) and all(path in model.entries for path in record.states):
        paths += [path for path in own if model.entry(path).variable.role not in kinds]
        released = [path for path in names.starts if path not in record.parameters]
    return {path: as_given(model, path, record.parameters[path]) for path in paths} | dict.fromkeys(released)


class Resumption:
    """Completes the requests of one model's resumed runs."""

    def __init__(self, model: Model) -> None:
        self._model = model

    def request(self, request: Request, params: Mapping[str, Any], varied: Collection[str]) -> Request:
        """`params` are those that the run was given. A state goes on from their value if it is new, or `varied`."""
        model, record = self._model, request.resumed
        assert record
        given, free = rows_named(model, params), rows_named(model, varied)
        p = self._parameters(record, request.p, given)
        moved = self._new_starts(record, p, params, given, free) | (free & given)
        self.check_varied(free)
        if renewed := self._renewed(record, p, given, free):
            discretes = {path: value for path, value in record.discretes.items() if path not in renewed}
            record = dataclasses.replace(record, discretes=discretes)
        values = {**record.states, **record.discretes}
        for place, row, sign in names_of(model).links:
            if row not in moved:
                p[row] = sign * values[model.layout.variables[place - 1].path]
        request = request._replace(p=p, tables=self._tables(record, request.tables, p, given), resumed=record)
        if model.system.impulses:
            self._report_jumps(record, request)
        return request

    def check_varied(self, rows: Collection[int]) -> None:
        """Refuse rows of p that a study varies, and that can have no effect on a run which goes on from a state."""
        model, names = self._model, names_of(self._model)
        if idle := set(names.starts.values()).difference(link.row for link in names.links).intersection(rows):
            path = names.parameters[min(idle)]
            raise InputError(f"{path} is no state of the compiled {model.name}, so a resumed run cannot vary it")

    def generators(self, record: StateRecord, p: Array, rows: list[int], values: Array) -> dict[str, Array]:
        """Each run's start of the random number generators whose seed varies, and in some runs is the state's own."""
        model, names, found = self._model, names_of(self._model), {}
        seeded = {each.path for row in rows for each in self._started.get(row, []) if each.is_random}
        for k, variable in enumerate(model.layout.variables):
            if variable.path not in seeded or variable.path in model.settable:
                continue
            (seeds,) = map(sorted, reads(start := model.initial.values[k], model.p))
            given = np.array(
                [values[:, rows.index(row)] if row in rows else np.full(len(values), p[row]) for row in seeds]
            )
            former = [record.parameters.get(names.parameters[row], np.nan) for row in seeds]
            if (kept := np.equal(given.T, former).all(axis=1)).any():
                fresh = np.array(ca.Function("start", [model.p[seeds]], [start])(given)).ravel()
                found[variable.path] = np.where(kept, record.discretes[variable.path], fresh)
        return found

    def _parameters(self, record: StateRecord, bound: Array, given: set[int]) -> Array:
        model, names = self._model, names_of(self._model)
        p = np.array([record.parameters.get(path, own) for path, own in zip(names.parameters, bound, strict=True)])
        p[list(given)] = bound[list(given)]
        known = {*record.changed, *names.starts}
        for row in np.flatnonzero((p != bound) & ~np.isnan(bound)).tolist():
            if (variable := model.parameters[row]).path not in known:
                own, kept = (show(each[row], variable.unit) for each in (bound, p))
                warn_user(
                    f"{model.name} now has {variable.path} = {own}, but the run goes on with the state's {kept}. "
                    "Give it in params to choose"
                )
        return p

    def _new_starts(
        self, record: StateRecord, p: Array, params: Mapping[str, Any], given: set[int], free: set[int]
    ) -> set[int]:
        """The rows of p that set a state. The first run's start values do not, so one params serves every run."""
        model, names = self._model, names_of(self._model)
        starts = {row: path for path, row in names.starts.items() if row in given - free}
        if starts and given >= {row for row, path in enumerate(names.parameters) if path and not np.isnan(p[row])}:
            # A file of all parameters repeats the plant's own start values, and means nothing by them.
            own = {row for row in starts if p[row] == model.defaults[row] and starts[row] in record.parameters}
            starts = {row: path for row, path in starts.items() if row not in own}
        new = {row for row, path in starts.items() if p[row] != record.parameters.get(path)}
        if idle := new.difference(link.row for link in names.links):
            raise InputError(f"params gives {starts[min(idle)]} a new start value, {_NO_START}")
        if any(map(is_steady, params.values())) and (lost := record.parameters.keys() - model.settable.keys()):
            raise InputError(f"params makes {listing(sorted(lost))} start steady, {_NO_START}")
        plain = starts.keys() - new - names.compiled_in
        if unused := [starts[row] for row in sorted(plain) if p[row] == model.defaults[row]]:
            warn_user(
                f"params repeats the first run's start value of {listing(unused)}, which has no effect: the run goes "
                "on from the state. Leave it out, or set it in a session: live.set({path: value})"
            )
        return new

    def _renewed(self, record: StateRecord, p: Array, given: set[int], free: set[int]) -> set[str]:
        """The random number generators that have a new seed. A new value for any other start is refused."""
        names, renewed = names_of(self._model), set[str]()
        for row in sorted(given | free):
            if row in free or p[row] != record.parameters.get(names.parameters[row]):
                started = self._started.get(row, [])
                if others := [each.path for each in started if not each.is_random]:
                    raise InputError(f"{names.parameters[row]} only gives the start of {listing(others)}, {_NO_START}")
                renewed.update(each.path for each in started)
        return renewed

    @functools.cached_property
    def _started(self) -> dict[int, list[Variable]]:
        """By row of p: the random number generators that it seeds, and the variables of which it is only the start."""
        model, events = self._model, self._model.events
        entries = (entry for entry in model.entries.values() if entry.variable.role != Role.PARAMETER)
        used = [model.equations.ode, model.equations.alg, model.input_defaults, events.remembered]
        used += [model.equations.values[sorted({entry.row for entry in entries if entry.vector == Vec.V}), 0]]
        used += [each.indicator for each in events.conditions] + [each.holds for each in model.checks]
        used += [part for each in model.delays for part in (each.source, each.duration)]
        used += [model.expression(part.prefix + each.path) for part in model.opaque for each in part.inside.terminals]
        for action in events.actions:
            used += [
                part for part in (action.period, action.offset, action.trigger, *action.results) if part is not None
            ]
        skipped = set(names_of(model).starts.values()).union(*reads(ca.vcat(used), model.p))
        started: dict[int, list[Variable]] = {}
        unknowns, guesses = model.layout.variables, model.layout.rows[Vec.Z]
        for k, rows in enumerate(reads(model.initial.values, model.p)):
            for row in rows:
                if unknowns[k].is_random or not (row in skipped or k in guesses):
                    started.setdefault(row, []).append(unknowns[k])
        return started

    def _tables(
        self, record: StateRecord, tables: tuple[InputTable, ...], p: Array, given: set[int]
    ) -> tuple[InputTable, ...]:
        """An input that was driven, and now is not, keeps its last value. That goes into p where it has a row."""
        model = self._model
        driven = {row for table in tables for row in table.targets.tolist()}
        left = [path for path in record.held if model.free_inputs.get(path, -1) not in {-1} | driven]
        left = [path for path in left if model.settable.get(path) not in given]
        for path in left:
            if path in model.settable:
                p[model.settable[path]] = record.inputs[path]
            else:
                tables += (InputTable.constant(model.free_inputs[path], record.inputs[path]),)
        if cut := [path for path in left if path in record.unfinished]:
            warn_user(
                f"a table drove {listing(cut)} up to t = {show(record.time, model.time_unit)}, but a state holds no "
                "tables, so the last values are held. Give the inputs again, as a table or as constants"
            )
        lines = [table for table in tables if not table.hold] if record.stepwise else []
        sloped = {row for table in lines for row in table.targets[np.ptp(table.values, axis=0) > 0].tolist()}
        if paths := [path for path in record.stepwise if model.free_inputs.get(path) in sloped]:
            warn_user(
                f"the rows of {listing(paths)} were held up to t = {show(record.time, model.time_unit)}, but are now "
                "joined by straight lines. To go on as before, give hold=True, or --hold"
            )
        return tables

    def _report_jumps(self, record: StateRecord, request: Request) -> None:
        """Warn of an input that jumps at the resumption, where that needs an impulse which the equations lack."""
        model, times = self._model, np.full(2, record.time or np.nextafter(0, 1))
        values = np.array(ca.Function("defaults", [model.p], [model.input_defaults])(request.p)).ravel()
        for table in request.tables:
            row = max(int(np.searchsorted(table.times, record.time * (1 + SAME_INSTANT), "right")) - 1, 0)
            lines = [np.interp(record.time, table.times[row : row + 2], each[row : row + 2]) for each in table.values.T]
            values[table.targets] = table.values[row] if table.hold else lines
        jumps = [
            InputTable(times, np.array([[record.inputs[path]], [values[row]]]), np.array([row], np.intc), True)
            for path, row in model.free_inputs.items()
            if path in record.inputs and not np.isclose(values[row], record.inputs[path], rtol=1e-9, atol=0)
        ]
        report_impulses(model, jumps, record.time, np.inf)
