"""Integrals over time as further states of a model, so that every engine finds them under its error control."""

import math
from collections import ChainMap
from collections.abc import Iterable, Mapping
from dataclasses import replace

import casadi as ca
import numpy as np

from plantwire.blocks.variables import Role
from plantwire.compose import Model
from plantwire.compose.dae.layout import Vec
from plantwire.compose.dae.model import Array, Entry
from plantwire.compose.flat.system import Variable

_SMALLEST = 1e-5
"""The least size of a variable, as a fraction of its nominal value. Its rows may all be zero, or rounding noise."""

_AN_INSTANT = 1e-6
"""A variable that is undefined for less than this fraction of the time, as 0/0 at the start is, still has a mean."""


def scales_of(model: Model, columns: Mapping[str, Array], span: float) -> dict[str, float]:
    """A nominal value for each variable's integral. It is rounded, so that similar runs share compiled code."""
    scales = {}
    for path, values in columns.items():
        size = max(np.abs(values[np.isfinite(values)]).max(initial=0), _SMALLEST * model.entry(path).variable.nominal)
        scales[path] = 1000.0 ** math.floor(math.log(size * (span or 1), 1000))
    return scales


def with_integrals(model: Model, scales: Mapping[str, float]) -> Model:
    """The model with the state `integral(path)` for each path, which starts at zero and has the given nominal value.

    A variable that may be undefined counts as zero meanwhile, and the state `undefined(path)` adds up that time.
    """
    added, derivatives = [], []
    for path, scale in scales.items():
        value, variable = model.expression(path), model.entry(path).variable
        if variable.may_be_undefined:
            is_defined = ca.fabs(value) < ca.inf
            added.append(Variable(f"undefined({path})", Role.VARIABLE, source=variable.source))
            derivatives.append(1 - is_defined)
            value = ca.if_else(is_defined, value, 0)
        added.append(Variable(f"integral({path})", Role.VARIABLE, source=variable.source, nominal=scale))
        derivatives.append(value)
    count = len(model.states)
    entries = {each.path: Entry(each, Vec.X, row, 1) for row, each in enumerate(added, count)}
    return replace(
        model,
        x=ca.vertcat(model.x, ca.SX.sym("integral", len(added))),
        states=(*model.states, *added),
        equations=replace(model.equations, ode=ca.densify(ca.vcat([model.equations.ode, *derivatives]))),
        entries=ChainMap(entries, model.entries),  # type: ignore[arg-type]
        initial=model.initial.inserting(count, ca.SX.zeros(len(added))),
    )


def resolving(model: Model, scales: Mapping[str, float]) -> Model:
    """A model whose steps resolve these variables, also one that follows the time and that no state reads."""
    timed = {path: scale for path, scale in scales.items() if ca.depends_on(model.expression(path), model.t)}
    return with_integrals(model, timed) if timed else model


def integral_paths(model: Model, paths: Iterable[str]) -> tuple[str, ...]:
    """The outputs of a model `with_integrals` that `integrals` reads."""
    added = (f"{kind}({path})" for path in paths for kind in ("integral", "undefined"))
    return tuple(each for each in added if each in model.entries)


def integrals(columns: Mapping[str, Array], path: str, times: Array) -> Array:
    """A variable's integral from the first row to the last, of one run or of each. NaN where it was undefined."""
    running = columns[f"integral({path})"]
    gaps = columns.get(f"undefined({path})", np.zeros(1))
    is_undefined = gaps[..., -1] - gaps[..., 0] > _AN_INSTANT * (times[-1] - times[0])
    return np.where(is_undefined, np.nan, running[..., -1] - running[..., 0])
