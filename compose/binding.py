"""From a user's `params` to a model and its numbers. Runs, studies, designs and exports all go through `bind`."""

import copyreg
import math
import pickle
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from plantwire.blocks.block import Block
from plantwire.blocks.errors import InputError, ModelError
from plantwire.blocks.variables import Role, is_steady
from plantwire.compose.collector import collector_paused
from plantwire.compose.compiler import compiled, written_system
from plantwire.compose.dae.model import Array
from plantwire.compose.flat.system import Variable
from plantwire.compose.model import Model


class Binding(NamedTuple):
    """A model, and the values of its vector `p`."""

    model: Model
    p: Array


def flatten(block: Block, *, params: Mapping[str, object] | None = None) -> Model:
    """Compile a block to a `Model`, whose `dae` is in CasADi's own form. `params` become its default values."""
    return bind(block, params, as_defaults=True).model


def bind(
    plant: Block | Model,
    params: Mapping[str, Any] | None,
    *,
    as_defaults: bool = False,
    variants: dict[str, Model] | None = None,
) -> Binding:
    """The model in which all of `params` take effect, and its numbers. A value that can have no effect is refused.

    Most values are plain numbers of the model at hand. One that follows a parent's parameter, or a start that is not
    given, changes the equations when it is set. That takes one more compilation, which `variants` remembers.
    With `as_defaults`, all of `params` are compiled in, so that the model needs no numbers beside it.
    """
    given = checked_params(params)
    try:
        return _bound(plant, given, as_defaults, {} if variants is None else variants)
    except (InputError, ModelError) as error:
        if not hasattr(params, "params"):
            raise
        # A steady state is a mapping of all its variables, of which only some can be set.
        raise InputError(f"{error}. For params, give the .params of this {type(params).__name__}") from None


def _bound(plant: Block | Model, given: Mapping[str, Any], as_defaults: bool, variants: dict[str, Model]) -> Binding:
    if not isinstance(plant, Model):
        model = _compiled(plant, given if as_defaults else {})
    else:
        model = _compiled(plant.block, {**plant.params, **given}) if as_defaults and given else plant
    if not as_defaults:
        if shaping := [path for path, value in given.items() if path not in model.settable or _is_release(value)]:
            model = _variant(model, given, shaping, variants)
        else:
            return Binding(model, parameter_values(model, given))
    numbers = {path: value for path, value in given.items() if path in model.settable and not _is_release(value)}
    return Binding(model, parameter_values(model, numbers))


def checked_params(params: object) -> Mapping[str, Any]:
    """`params` as a mapping, which is empty for None."""
    if type(params) is dict:
        return params
    if params is None:
        return {}
    if not isinstance(params, Mapping):
        hint = ". Give its .params" if hasattr(params, "params") else ""
        raise InputError(f"params is a dict from dotted paths to values, not {params!r}{hint}")
    refuse_result(params)
    return params


def refuse_result(params: object) -> None:
    """Refuse a run's or an ensemble's result as `params`: it is a mapping by path too, but of time series."""
    if hasattr(params, "params") and isinstance(getattr(params, "time", None), np.ndarray):
        raise InputError(
            f"params is a dict from dotted paths to values, not {params!r}. For the values that it was run with, give "
            "its .params. To start where a run ended, give the last values of its states: {path: result[path][-1]}"
        )


def parameter_values(model: Model, params: Mapping[str, object]) -> Array:
    """The vector p with some values changed. Every path must be in `model.settable`."""
    p = model.defaults.copy()
    named: dict[int, str] = {}
    for path, given in params.items():
        row = model.settable[path]
        value = checked_value(model, model.parameters[row], given)
        if named.setdefault(row, path) != path and value != p[row]:
            raise InputError(f"{named[row]} and {path} are one and the same, but are given different values")
        p[row] = value
    return p


def checked_value(model: Model, variable: Variable, given: object) -> float:
    """A user's value for a parameter, a start value or an input, in its unit and its range."""
    try:
        value = given if type(given) is float and given == given and not variable.needs_unit else variable.number(given)
    except InputError as error:
        raise InputError(f"{variable.owner(model.name)}: {variable.name}: {error}") from None
    if not variable.low < value < variable.high:
        fault = variable.range_fault(value)
        if not fault and math.isinf(value) and variable.role != Role.PARAMETER:
            fault = f"{variable.name} must be finite, but is {value}"
        if fault:
            raise InputError(f"{variable.owner(model.name)}: {fault}")
    return value


def _is_release(value: object) -> bool:
    """Whether this value frees a variable instead of setting it: None, or "steady" for a start value."""
    return value is None or is_steady(value)


def _variant(model: Model, given: Mapping[str, Any], shaping: list[str], variants: dict[str, Model]) -> Model:
    """The model compiled again with the params that shape its equations. One variant serves for any numbers."""
    _check_paths(given)
    numbers = {path for path, value in given.items() if path in model.entries and not _is_release(value)}
    taken = set(shaping)
    starts = {path for path in numbers if model.entry(path).variable.role not in (Role.PARAMETER, Role.INPUT)}
    # A start value may be an exception within a part that starts steady, or be one that another could override.
    if any(map(is_steady, given.values())) or not starts.isdisjoint(shaping):
        taken |= starts
    shape = {path: value for path, value in given.items() if path in taken}
    key = repr([(path, "number" if path in numbers else _plain(value)) for path, value in shape.items()])
    if key not in variants:
        try:
            variant = _compiled(model.block, {**model.params, **shape})
        except ModelError as error:
            raise InputError(str(error)) from None
        if lost := [path for path in shape if path in numbers and path not in variant.settable]:
            raise InputError(f"{lost[0]} cannot be set, since an equation or a steady start determines it")
        variants[key] = variant
    return variants[key]


def _plain(value: object) -> object:
    """The value in plain Python types, so that its repr has all the digits of a vector's elements."""
    if isinstance(value, Mapping):
        return {name: _plain(each) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    return np.asarray(value).tolist()


def _check_paths(params: Mapping[Any, object]) -> None:
    for path in params:
        if not isinstance(path, str):
            raise InputError(f"a parameter is named by its dotted path, as text, not by {path!r}")


@collector_paused()
def _compiled(block: Block, params: Mapping[str, object]) -> Model:
    _check_paths(params)
    return compiled(block, params, written_system(block, params))


def _reduced(model: Model) -> tuple[Any, ...]:
    """A model is pickled as its block, and compiled again on loading."""
    import cloudpickle  # it also takes functions without a name, and the classes of a script

    return _loaded, (cloudpickle.dumps((model.block, dict(model.params))),)


def _loaded(pickled: bytes) -> Model:
    block, params = pickle.loads(pickled)
    return flatten(block, params=params)


copyreg.pickle(Model, _reduced)
