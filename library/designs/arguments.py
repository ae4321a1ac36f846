"""Check the arguments of a design, and give them as numbers in the plant's units."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np

from plantwire.blocks import Block, InputError
from plantwire.blocks.errors import listing, suggest
from plantwire.compose import Model
from plantwire.compose.binding import bind
from plantwire.compose.dae.model import Array
from plantwire.engine import Simulator
from plantwire.library.designs.report import AssumptionError

Plant: TypeAlias = Block | Model | Simulator
Paths: TypeAlias = str | Iterable[str]
Params: TypeAlias = Mapping[str, Any] | None


def design_model(block: Plant, params: Params) -> Model:
    """The plant with the values that the design is made for."""
    return bind(block.model if isinstance(block, Simulator) else block, params, as_defaults=True).model


def paths_of(word: str, given: Paths) -> list[str]:
    """One path or several, as a list."""
    paths = [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
    if not all(isinstance(each, str) for each in paths):
        raise InputError(f"{word} takes dotted paths, not {given!r}")
    return paths


def setpoint_paths(setpoints: Mapping[str, Any]) -> list[str]:
    """The variables that a user has given set points."""
    if not isinstance(setpoints, Mapping):
        raise InputError(f"setpoints is a dict from the plant's paths to values, not {setpoints!r}")
    return paths_of("setpoints", setpoints)


def only(method: str, word: str, given: Paths) -> str:
    """The one path of `inputs`, `outputs` or `setpoints`."""
    paths = paths_of(word, given)
    if len(paths) != 1:
        raise AssumptionError(method, f"a single {word[:-1]}", f"{word} names {listing(paths) or 'none'}")
    return paths[0]


def only_input(method: str, model: Model, given: Paths) -> str:
    path = only(method, "inputs", given)
    if path not in model.free_inputs:
        raise InputError(f"{model.name} has no free input {path!r}.{suggest(path, model.free_inputs)}")
    return path


def value_of(model: Model, path: str, word: str, given: object) -> float:
    """A finite value in the unit of a variable."""
    variable = model.entry(path).variable
    try:
        value = variable.number(given)
    except InputError as error:
        raise InputError(f"{word}: {error}") from None
    if not math.isfinite(value):
        raise InputError(f"{word} must be a finite number, but is {value}")
    return value


def range_of(model: Model, path: str, word: str, given: Any) -> tuple[float, float]:
    """A pair (low, high) for a variable, which may stand in a dict under its path. None is the declared end."""
    if isinstance(given, Mapping):
        if strange := [key for key in given if model.entry(key).variable.path != model.entry(path).variable.path]:
            raise InputError(f"{word} is for {path}, not for {strange[0]}")
        given = next(iter(given.values()), None)
    ends = (None, None) if given is None else given
    if not isinstance(ends, tuple | list | np.ndarray) or len(ends) != 2:
        raise InputError(f"the {word} of {path} are a pair (low, high), not {given!r}")
    variable = model.entry(path).variable
    declared = (variable.low, variable.high)
    low, high = (own if end is None else variable.number(end) for end, own in zip(ends, declared, strict=True))
    if not low <= high:
        raise InputError(f"the {word} of {path} must be in order, but are {low:g} and {high:g}")
    return low, high


def numbers_of(word: str, given: Any, shape: tuple[int, ...], meaning: str) -> Array:
    """Finite numbers, as many as the shape has."""
    try:
        values = np.array(given, dtype=float)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.squeeze().shape != np.empty(shape).squeeze().shape or not np.isfinite(values).all():
        raise InputError(f"{word} takes {' x '.join(map(str, shape))} finite numbers, {meaning}, not {given!r}")
    return values.reshape(shape)


def positive(word: str, given: Any) -> float:
    (value,) = numbers_of(word, given, (1,), "above 0")
    if value <= 0:
        raise InputError(f"{word} must be above 0, but is {value:g}")
    return float(value)
