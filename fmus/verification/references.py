"""The reference that an FMU is compared with, and the request that runs the FMU in the same way."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from plantwire.blocks.errors import InputError, listing, suggest
from plantwire.blocks.units import Unit
from plantwire.blocks.variables import Role, is_steady
from plantwire.compose import Model
from plantwire.compose.binding import parameter_values
from plantwire.compose.dae.model import Array
from plantwire.engine import Table, requests
from plantwire.engine.protocol import SAME_INSTANT, InputTable, Request
from plantwire.engine.runner import Runner
from plantwire.files.tables import match_columns


class Column(NamedTuple):
    """The reference's values for one of the FMU's variables."""

    values: Array
    unit: Unit | None
    nominal: float


class Reference(NamedTuple):
    """`columns` go by the FMU's names, at the times of `request`. With `has_gaps`, NaN marks a missing value."""

    name: str
    columns: dict[str, Column]
    request: Request
    has_gaps: bool


def plant_reference(
    fmu: Runner, target: Runner, names: Mapping[str, str], outputs: Iterable[str] | None, options: dict[str, Any]
) -> Reference:
    """Run a plant. `options` are those of a run, in the plant's own names and units."""
    own = fmu.model
    for path in names.values():
        target.model.entry(path)
    if options["stop"] is None and options["times"] is None and not target.model.block.experiment:
        experiment = own.block.experiment
        options |= {"stop": experiment.stop, "step": options["step"] or experiment.step} if experiment else {}
    pairs = {name: path for name in _candidates(own, names) if (path := names.get(name, name)) in target.model.entries}
    if outputs is not None:
        wanted = requests.output_paths(target.model, (names.get(each, each) for each in outputs))
        pairs = {name: path for name, path in pairs.items() if path in wanted}
        if missing := [path for path in wanted if path not in pairs.values()]:
            raise InputError(f"the FMU has no variable for {missing[0]}.{_remedy(missing[0], own)}")
    if all(own.entry(name).variable.role in (Role.PARAMETER, Role.INPUT) for name in pairs):
        has = f"It has {listing(requests.variable_paths(own))}"
        raise InputError(f"{target.model.name} has no variable that the FMU computes. {has}. Pair them with names")
    params = {names.get(path, path): value for path, value in (options["params"] or {}).items()}
    options |= {"params": params, "outputs": tuple(pairs.values())}
    runner, request = target.prepare(**options)
    model = runner.model
    result = runner.result(request, runner.engine.run(request))
    variables = {path: model.entry(path).variable for path in pairs.values()}
    columns = {
        name: Column(result[path], variables[path].unit, variables[path].nominal) for name, path in pairs.items()
    }
    translation = _Translation(own, model, names)
    p = parameter_values(own, dict(translation.params(params, request.p)))
    tables = tuple(translation.tables(request.tables[len(model.series) :]))
    return Reference(model.name, columns, request._replace(p=p, tables=tables, outputs=tuple(columns)), False)


def table_reference(
    fmu: Runner, table: Table, names: Mapping[str, str], outputs: Iterable[str] | None, options: dict[str, Any]
) -> Reference:
    """The reference from a table. Of several rows at one time the last is used, as the values after an event."""
    model = fmu.model
    if options["step"] is not None or options["times"] is not None:
        raise InputError(f"{table.origin} gives the times to compare at, so step and times do not apply")
    inside: Any = model.opaque[0].inside
    times = (table.time_unit or model.time_unit).convert(table.time, model.time_unit)
    times = times - inside.clock.convert(inside.start_time, model.time_unit)
    if times[0] < 0:
        raise InputError(f"{table.origin} starts at {table.time[0]:g}, before the FMU does")
    stop = np.inf if options["stop"] is None else requests.duration(model, "stop", options["stop"])
    rows = np.flatnonzero((np.diff(times, append=np.inf) > 0) & (times <= stop * (1 + SAME_INSTANT)))
    pairs = dict(names)
    rest = {name: values for name, values in table.columns.items() if name not in names.values()}
    if rest or not names:
        left = Table(table.time, None, rest, origin=table.origin, unreadable=table.unreadable)
        derivatives = [each.path for each in model.inputs if each.path.endswith(")")]
        try:
            pairs |= match_columns(left, (name for name in [*model.entries, *derivatives] if name not in names))
        except InputError:
            if not names:
                raise
    if outputs is not None:
        wanted = requests.output_paths(model, outputs)
        if missing := [name for name in wanted if name not in pairs]:
            raise InputError(f"{table.origin} has no column for {missing[0]}. Pair them with names")
        pairs = {name: pairs[name] for name in wanted}
    columns = {
        name: Column(table[column][rows], table.unit(column), model.entry(name).variable.nominal)
        for name, column in pairs.items()
        if not np.isnan(table[column][rows]).all()
    }
    if all(model.entry(name).variable.role in (Role.PARAMETER, Role.INPUT) for name in columns):
        raise InputError(f"{table.origin} has no value for a variable that the FMU computes, in the time of the run")
    options |= {"stop": None, "times": times[rows], "outputs": tuple(columns)}
    _, request = fmu.prepare(**options)
    return Reference(table.origin, columns, request, True)


def converted(values: Any, source: Unit | None, target: Unit | None, name: str) -> Any:
    """Numbers in another unit, where both are known."""
    try:
        return source.convert(values, target) if source and target else values
    except InputError:
        raise InputError(f"{name} cannot be compared: {source} and {target} are units of different kinds") from None


class _Translation:
    """From a plant's parameters and inputs to the FMU's. One of the plant's may have several names."""

    def __init__(self, fmu: Model, plant: Model, names: Mapping[str, str]) -> None:
        self._fmu, self._plant = fmu, plant
        self._settable = {plant.settable.get(names.get(name, name)): name for name in fmu.settable}
        self._inputs = {plant.free_inputs.get(names.get(name, name)): name for name in fmu.free_inputs}

    def params(self, given: Mapping[str, Any], p: Array) -> Iterator[tuple[str, float]]:
        plant = self._plant
        for path, value in given.items():
            rows = {row for each, row in plant.settable.items() if f"{each}.".startswith(f"{path}.")}
            if not rows or value is None or is_steady(value):
                raise InputError(f"{path} = {value!r} changes the plant's equations, which an FMU cannot follow")
            for row in sorted(rows):
                if row not in self._settable and path in self._fmu.entries:
                    raise InputError(f"{path} cannot be set in the FMU, which computes it")
                if row not in self._settable:
                    raise InputError(f"the FMU has nothing to set for {path}.{_remedy(path, self._fmu)}")
                name = self._settable[row]
                yield name, float(converted(p[row], plant.parameters[row].unit, self._unit(name), name))

    def tables(self, tables: Iterable[InputTable]) -> Iterator[InputTable]:
        fmu, plant = self._fmu, self._plant
        for table in tables:
            values, targets = table.values.copy(), table.targets.copy()
            for k, row in enumerate(table.targets.tolist()):
                variable = plant.inputs[row]
                if row not in self._inputs:
                    raise InputError(f"the FMU has no input for {variable.path}.{_remedy(variable.path, fmu)}")
                name = self._inputs[row]
                values[:, k] = converted(values[:, k], variable.unit, self._unit(name), name)
                targets[k] = fmu.free_inputs[name]
                if f"der({name})" in fmu.free_inputs and not table.hold:
                    yield self._slopes(table.times, values[:, k], fmu.free_inputs[f"der({name})"])
            yield table._replace(values=values, targets=targets)

    def _slopes(self, times: Array, values: Array, row: int) -> InputTable:
        """The table for the extra input `der(u)`, which an exported plant has if it needs the slope of an input."""
        spans = np.diff(times) * self._fmu.time_unit.convert(1.0, self._fmu.opaque[0].inside.clock)
        slopes = np.divide(np.diff(values), spans, out=np.zeros(len(spans)), where=spans > 0)
        return InputTable(np.append(times[0], times), np.r_[0.0, slopes, 0.0][:, None], np.array([row], np.intc), True)

    def _unit(self, name: str) -> Unit | None:
        return self._fmu.entry(name).variable.unit


def _candidates(fmu: Model, names: Mapping[str, str]) -> list[str]:
    """The names to compare. Derivatives count only if `names` lists them: in steady state they are mere rounding."""
    return list(dict.fromkeys([*fmu.entries, *names]))


def _remedy(path: str, fmu: Model) -> str:
    return f"{suggest(path, fmu.entries)} Pair it with one of the FMU's in names"
