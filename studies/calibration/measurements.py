"""Measurements of one experiment, from the user's table to numbers in the model's units."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from plantwire.blocks.errors import InputError, listing, suggest, warn_user
from plantwire.blocks.units import SECOND, convert_column
from plantwire.compose import Model
from plantwire.compose.binding import refuse_result
from plantwire.compose.dae.model import Array
from plantwire.engine import Table, read_table
from plantwire.engine.input_tables import seconds_after
from plantwire.engine.protocol import SAME_INSTANT
from plantwire.engine.requests import as_given, instant, variable_paths
from plantwire.files.tables import match_columns
from plantwire.studies.parameters import deviation, number


@dataclass(frozen=True)
class Measurements:
    """What was measured in one experiment, and how that experiment was run.

    `data` is a file, a table or a DataFrame whose columns name variables, or a dict of `(times, values)` pairs. Empty
    cells are skipped. `inputs`, `hold` and `params` are as in `Simulator.run`. `wrt` names what is fitted for this
    experiment alone, such as its start values. `noise` and `weights` are as in `calibrate`, and may hold a value for
    each row. Whatever is not given here is taken from the call to `calibrate`.
    """

    data: Any
    _: KW_ONLY
    name: str = ""
    inputs: Any = None
    hold: bool | None = None
    params: Mapping[str, Any] = field(default_factory=dict)
    wrt: Sequence[str] = ()
    noise: Mapping[str, Any] = field(default_factory=dict)
    weights: Mapping[str, Any] = field(default_factory=dict)


class Series(NamedTuple):
    """The measured values of one variable, without gaps. `places` has their rows among the `given` rows."""

    path: str
    times: Array
    values: Array
    places: NDArray[np.intp]
    given: int


def read_series(
    model: Model, experiment: Measurements, of: Sequence[str], start: float, date_of_zero: datetime | None
) -> tuple[list[Series], Any]:
    """An experiment's measured variables, and its inputs: the given ones, or else the columns that name free inputs."""
    inputs = experiment.inputs
    if inputs is not None and not isinstance(inputs, Mapping):
        inputs = read_table(inputs)
    if isinstance(experiment.data, Mapping):
        found, hold = [_from_pair(model, name, pair) for name, pair in experiment.data.items()], False
    else:
        table = _aligned(read_table(experiment.data), inputs, date_of_zero)
        columns = match_columns(table, variable_paths(model), model.system.published)
        found, hold = [_from_column(model, table, path, name) for path, name in columns.items()], table.hold
    driving = [each for each in found if each.path in model.free_inputs]
    if driving and inputs is None:
        inputs = _as_inputs(model, driving, hold)
    elif driving:
        warn_user(f"the inputs are given apart, so {listing(each.path for each in driving)} in the data is not used")
    series = [each for each in found if each.path not in model.free_inputs and len(each.times)]
    series = [each for each in series if not of or any(names_it(model, name, each.path) for name in of)]
    for each in series:
        if each.times.min() < start * (1 - SAME_INSTANT):
            raise InputError(f"{each.path} is measured at t = {each.times.min():g}, before the run starts at {start:g}")
    return series, inputs


def by_path(name: str, given: Any) -> Mapping[str, Any]:
    """An option that has a value for each of some paths."""
    if given is not None and not isinstance(given, Mapping) and not hasattr(given, "to_dict"):
        raise InputError(f"{name} is a dict by dotted path, as in {{'tank.level': ...}}, not {given!r}")
    if name == "params":
        refuse_result(given)
    return {} if given is None else dict(given)


def per_value(model: Model, series: Series, given: Mapping[str, Any], what: str) -> Array | None:
    """The noise or the weight of each value of a series; None where `given` has none for it."""
    names = [name for name in given if names_it(model, name, series.path)]
    if not names:
        return None
    value = given[names[-1]]
    if not np.ndim(value) and what == "noise":
        return np.full(len(series.values), deviation(model, series.path, value, "the noise"))
    try:
        values = np.broadcast_to(np.asarray(value, float), series.given)[series.places]
    except (TypeError, ValueError):
        fault = f"the {what} of {series.path} must be one number, or one for each of its {series.given} rows"
        raise InputError(fault) from None
    if not (np.isfinite(values) & ((values > 0) | ((values == 0) & (what == "weights")))).all():
        raise InputError(
            f"the {what} of {series.path} must be finite and {'above' if what == 'noise' else 'at least'} 0"
        )
    return np.array(values)


def names_it(model: Model, name: str, path: str) -> bool:
    """Whether a user's name refers to the measured `path`: as an alias of it, or as the end of that path."""
    return model.entry(name)[1:3] == model.entry(path)[1:3] if name in model.entries else path.endswith(f".{name}")


def check_names(model: Model, names: Iterable[str], paths: Sequence[str], what: str) -> None:
    """Refuse a name that stands for nothing that was measured."""
    for name in names:
        if not any(names_it(model, name, path) for path in paths):
            hint = suggest(str(name), paths) or f" The data have {listing(paths) or 'no variable'}."
            raise InputError(f"{what} names {name!r}, which is not measured.{hint}")


def _aligned(table: Table, inputs: Any, zero: datetime | None) -> Table:
    """The data on the run's clock: dates count from that of a resumed run's time zero, or from the inputs' first."""
    zero = zero or (inputs.start if isinstance(inputs, Table) else None)
    if table.start is None or zero is None:
        return table
    lead = seconds_after(zero, table.start, table.origin)
    return replace(table, time=table.time + SECOND.convert(lead, table.time_unit or SECOND))


def _from_column(model: Model, table: Table, path: str, name: str) -> Series:
    if not table.time_unit and not model.system.takes_bare_times:
        raise InputError(f"{table.origin}: the times need a unit. Head their column 'time [h]'")
    values, unit, target = table[name], table.unit(name), model.entry(path).variable.unit
    if unit and target:
        values = convert_column(values, unit, target, f"{table.origin}: the column {name!r}", path)
    series = _series(path, (table.time_unit or model.time_unit).convert(table.time, model.time_unit), values)
    # A table is sorted by time, and a noise or a weight for each row is in the order that the user sees.
    return series if table.rows is None else series._replace(places=table.rows.argsort().argsort()[series.places])


def _from_pair(model: Model, name: str, pair: Any) -> Series:
    heading = Table(np.zeros(1), None, {str(name): np.zeros(1)}, origin="data")
    (path,) = match_columns(heading, variable_paths(model), model.system.published)
    if hasattr(pair, "index") and hasattr(pair, "to_numpy"):
        pair = pair.index, pair
    is_pair = isinstance(pair, tuple | list) and len(pair) == 2
    if not is_pair or np.ndim(pair[0]) != 1 or np.shape(pair[0]) != np.shape(pair[1]):
        raise InputError(f"the data of {name} must be a pair (times, values) of two lists of one length")
    times = [instant(model, f"a time of {name}", each) for each in pair[0]]
    values = [np.nan if _is_gap(each) else number(model, path, each, "the data") for each in pair[1]]
    return _series(path, np.array(times), np.array(values, float))


def _is_gap(value: Any) -> bool:
    """Whether a value is missing: None, NaN, or numpy's or pandas' missing value, which no comparison decides."""
    return value is None or (is_itself := value == value) is np.ma.masked or str(is_itself) in ("False", "<NA>")


def _series(path: str, times: Array, values: Array) -> Series:
    if np.isinf(values).any():
        raise InputError(f"{path} is measured as infinite at t = {times[np.isinf(values)][0]:g}")
    kept = ~np.isnan(values)
    return Series(path, times[kept], values[kept], np.flatnonzero(kept), len(kept))


def _as_inputs(model: Model, driving: list[Series], hold: bool) -> dict[str, Any]:
    """Data columns as inputs. Each uses only its own values, so a gap is bridged like the time between rows."""
    inputs = {}
    for path, times, values, *_ in driving:
        if not len(times):
            raise InputError(f"the data have a column for the input {path}, but no value in it")
        if hold:
            times, values = np.repeat(times, 2)[1:], np.repeat(values, 2)[:-1]
        plain = model.system.takes_bare_times
        stamps = times if plain else [f"{each!r} {model.time_unit}" for each in times.tolist()]
        inputs[path] = stamps, (values if plain else [as_given(model, path, each) for each in values])
    return inputs
