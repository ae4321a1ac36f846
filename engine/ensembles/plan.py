"""The runs of an ensemble in numbers: what they share, and the values in which they differ."""

import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from plantwire.blocks.errors import InputError, listing, suggest
from plantwire.blocks.units import parse_unit
from plantwire.blocks.variables import Role
from plantwire.compose import Model
from plantwire.compose.binding import checked_value, refuse_result
from plantwire.compose.dae.model import Array
from plantwire.compose.flat.system import Variable
from plantwire.engine.protocol import Request, Status
from plantwire.engine.requests import as_given


class Outcome(NamedTuple):
    """How a run failed."""

    status: Status
    culprit: int
    time: float


Outcomes = dict[int, Outcome]
"""The failed runs, by their number."""


class Plan(NamedTuple):
    """Run k is `request`, with row k of `values` in the rows `rows` of p."""

    request: Request
    rows: list[int]
    values: Array

    @property
    def shape(self) -> tuple[int, int, int]:
        """The shape of the result: outputs, runs, times."""
        return len(self.request.outputs or ()), len(self.values), len(self.request.times)

    def part(self, runs: range) -> "Plan":
        """The plan of some consecutive runs."""
        return self._replace(values=self.values[runs.start : runs.stop])

    def single(self, run: int) -> Request:
        """The request of one run."""
        return self.request.with_p(self.rows, self.values[run])


def split(model: Model, params: Any) -> tuple[dict[str, Any], dict[str, Array]]:
    """The values that all runs share, as given; and an array of numbers for each path that varies."""
    if not isinstance(params, Mapping) and not hasattr(params, "columns"):
        raise InputError(f"params is a dict from dotted paths to lists of values, or a DataFrame, not {params!r}")
    refuse_result(params)
    shared, varied = {}, {}
    for path, given in params.items():
        if isinstance(given, list | tuple | range) or np.ndim(given):
            varied[path] = _numbers(model, path, given)
        else:
            shared[path] = given
    if not varied:
        raise InputError("params has no list of values. Give at least one path a list with one value for each run")
    if len({len(each) for each in varied.values()}) > 1:
        lengths = listing(f"{path} has {len(each)}" for path, each in varied.items())
        raise InputError(
            f"the lists in params are paired, one entry to a run, but {lengths}. For all combinations, use "
            "plantwire.studies.grid"
        )
    return shared, varied


def variable_of(model: Model, path: str) -> Variable:
    """The parameter, start value or input that a path sets."""
    if not isinstance(path, str):
        raise InputError(f"a parameter is named by its dotted path, as text, not by {path!r}")
    if path in model.settable:
        return model.parameters[model.settable[path]]
    if path in model.entries:
        return model.entry(path).variable
    if inside := [each for each in model.entries if each.startswith(f"{path}.")]:
        raise InputError(f"{path} is not a single number. Name its elements, such as {inside[0]}")
    raise InputError(f"{model.name} has no parameter {path!r}.{suggest(str(path), model.settable)}")


def refusals(model: Model, varied: Mapping[str, Array]) -> dict[int, str]:
    """The runs that have a value outside its range, each with the path of the first such value."""
    found: dict[int, str] = {}
    for path, values in reversed(list(varied.items())):
        variable = variable_of(model, path)
        if variable.low < values.min() and values.max() < variable.high:
            continue
        above = values > variable.low if variable.open_ends[0] else values >= variable.low
        below = values < variable.high if variable.open_ends[1] else values <= variable.high
        fits = above & below & (np.isfinite(values) | (variable.role == Role.PARAMETER))
        found |= dict.fromkeys(np.flatnonzero(~fits).tolist(), path)
    return found


def refusal(model: Model, path: str, value: float) -> str:
    """Why a value is refused."""
    try:
        checked_value(model, variable_of(model, path), as_given(model, path, value))
    except InputError as error:
        return str(error)
    return ""


def stacked(model: Model, varied: Mapping[str, Array]) -> tuple[list[int], Array]:
    """The rows of p that vary, and a row of their values for each run."""
    named: dict[int, str] = {}
    for path, values in varied.items():
        other = named.setdefault(model.settable[path], path)
        if other != path and not np.array_equal(values, varied[other], equal_nan=True):
            raise InputError(f"{other} and {path} are one and the same, but are given different values")
    return list(named), np.column_stack([varied[path] for path in named.values()])


def _numbers(model: Model, path: str, given: Any) -> Array:
    variable = variable_of(model, path)
    if isinstance(given, np.ma.MaskedArray):
        given = np.ma.filled(given.astype(float), np.nan)
    try:
        if hasattr(given, "magnitude") and hasattr(given, "units"):
            unit = parse_unit(f"{given.units:D}")
            variable.number(1.0 * given.units)  # refuses a unit that does not fit
            target = variable.unit or (variable.time_unit if unit.dimensions else parse_unit("1"))
            values = np.array(unit.convert(np.asarray(given.magnitude, float), target))
        elif _is_plain(given) and not variable.needs_unit:
            values = np.array(given, float)
        else:
            values = np.array([each if each != each else variable.number(each) for each in given], float)
    except InputError as error:
        raise InputError(f"{variable.owner(model.name)}: {variable.name}: {error}") from None
    if values.ndim != 1 or not values.size:
        raise InputError(f"{path} needs a flat list with one value for each run, but has the shape {values.shape}")
    return values


def _is_plain(given: Any) -> bool:
    if isinstance(given, list | tuple):
        return all(issubclass(kind, numbers.Real) for kind in set(map(type, given)))
    return np.asarray(given).dtype.kind in "iufb"
