"""Names, sizes, ranges and deviations of the numbers that a study varies, in the model's own units."""

import math
import numbers
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from plantwire.blocks.errors import InputError, listing, suggest
from plantwire.blocks.units import parse_quantity
from plantwire.compose import Model
from plantwire.compose.dae.model import Array
from plantwire.engine.ensembles.plan import variable_of
from plantwire.engine.results import UnknownPath


def place(model: Model, path: str, paths: tuple[str, ...], argument: str) -> int:
    """The position of a path, under any of its names, among the paths of a study's argument."""
    if path in paths:
        return paths.index(path)
    published = model.system.published
    if (own := published.get(path, path)) in (others := [published.get(each, each) for each in paths]):
        return others.index(own)
    hint = suggest(str(path), paths) or f" It has {listing(paths)}."
    raise UnknownPath(f"{path!r} was not among `{argument}`.{hint}")


def sizes_of(model: Model, paths: Sequence[str], values: Array) -> Array:
    """The magnitude of each value; the nominal value of its path where it is zero or infinite."""
    nominals = [model.entry(path).variable.nominal for path in paths]
    return np.where((values == 0) | ~np.isfinite(values), nominals, np.abs(values))


def paths_in(argument: str, given: Any) -> tuple[str, ...]:
    """An argument that is one dotted path, or several."""
    paths = tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)
    for path in paths:
        if not isinstance(path, str):
            raise InputError(f"{argument} takes dotted paths as text, such as 'tank.level', not {path!r}")
    return paths


def number(model: Model, path: str, given: Any, what: str) -> float:
    """A user's value in the unit of a path."""
    variable = variable_of(model, path)
    try:
        return variable.number(given)
    except InputError as error:
        raise InputError(f"{what} of {path}: {error}") from None


def deviation(model: Model, path: str, given: Any, what: str) -> float:
    """A positive deviation in the unit of a path. It is a difference, so "1 K" is 1 degC."""
    value = number(model, path, given, what)
    if isinstance(given, str):
        _, unit = parse_quantity(given)
        value -= number(model, path, f"0 {unit.text}", what) if unit else 0
    if not 0 < value < math.inf:
        raise InputError(f"{what} of {path} must be finite and above 0, but is {given!r}")
    return value


def interval(model: Model, path: str, given: Any) -> tuple[float, float]:
    """A user's (low, high) in the unit of a path, and within its range. None stands for that end of the range."""
    variable = variable_of(model, path)
    if isinstance(given, str) or not hasattr(given, "__len__") or len(given) != 2:
        raise InputError(f"the bounds of {path} are a pair (low, high), not {given!r}")
    ends = zip(given, (variable.low, variable.high), strict=True)
    low, high = (end if each is None else number(model, path, each, "the bounds") for each, end in ends)
    if not low < high:
        raise InputError(f"the bounds of {path} must rise, but are {tuple(given)!r}")
    for end in (low, high):
        if math.isfinite(end) and not variable.low <= end <= variable.high:
            raise InputError(f"the bounds of {path} leave its range: {variable.range_fault(end)}")
    return max(low, variable.low), min(high, variable.high)


def whole(name: str, given: Any, least: int) -> int:
    """An option that must be a whole number."""
    if isinstance(given, bool) or not isinstance(given, numbers.Integral) or int(given) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, but is {given!r}")
    return int(given)


def check_confidence(confidence: Any) -> None:
    """Refuse a level of confidence that is not between 0 and 1."""
    if not (isinstance(confidence, float) and 0 < confidence < 1):
        raise InputError(f"confidence must lie between 0 and 1, as 0.95 does, but is {confidence!r}")
