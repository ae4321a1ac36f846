"""Better guesses for a steady start whose own would lose a population."""

import dataclasses

import casadi as ca
import numpy as np

from plantwire.compose.forms import rows_of
from plantwire.compose.model import SX, Array, Model
from plantwire.compose.start_point import start_point

ABSENT = 1e-6  # share of its nominal value below which a population counts as washed out
_SPAN = 200  # of the slowest time constants


def populations(model: Model) -> list[int]:
    """The rows of x that start steady and cannot be negative, so that zero may be a washout."""
    rows = [row for row in model.initial.free if row < len(model.states) and not model.opaque]
    return [row for row in rows if model.states[row].steady and model.states[row].low == 0]


def clear_of_washout(model: Model) -> Model:
    """The model, with the end of a run for its guesses where Newton's method falls from them onto washout.

    Washout is a root near any small biomass, also where the plant itself moves away from it.
    """
    resting = [row for row, each in enumerate(model.states) if each.steady and row in model.initial.free]
    living = populations(model)
    if not living:
        return model
    least = ABSENT * np.array([each.nominal for each in model.states])
    point = start_point(model)
    guesses = point.of(model.initial.values).full().ravel()
    lost = [row for row in living if point.values[row] < least[row] < guesses[row]]
    if not lost:
        return model
    first = point.values.copy()
    first[resting] = guesses[resting]
    end = _settled(model, resting, first)
    if end is None or all(end[row] < least[row] for row in lost):
        return model
    values = ca.SX(model.initial.values)
    for row in [*resting, *range(len(model.states), len(model.states) + len(model.algebraics))]:
        values[row] = end[row]
    return dataclasses.replace(model, initial=dataclasses.replace(model.initial, values=values))


def _settled(model: Model, rows: list[int], first: Array) -> Array | None:
    """Where these states go from `first`, with all else as it is there; None if the run fails."""
    symbols = ca.vertcat(model.x, model.z, model.d, model.u)
    algebraic = list(range(len(model.states), len(model.states) + len(model.algebraics)))
    held = sorted(set(range(len(first))) - {*rows, *algebraic})
    fixed: list[SX] = [ca.vertcat(rows_of(symbols, held), model.p, model.t)]
    numbers = [ca.SX(np.concatenate([first[held], model.defaults, [0]]))]
    ode, alg = ca.substitute(model.without_modes([rows_of(model.ode, rows), model.alg]), fixed, numbers)
    dae = {"x": rows_of(symbols, rows), "z": model.z, "ode": ode, "alg": alg}
    own = ca.Function("own", [dae["x"], model.z], [ca.diag(ca.jacobian(ode, dae["x"]))])
    rates = np.abs(own(first[rows], first[algebraic]).full())
    if not (rates > 0).any():
        return None
    options = {"disable_internal_warnings": True, "show_eval_warnings": False, "first_time": 1e-3 / np.nanmax(rates)}
    try:
        run = ca.integrator("settle", "idas", dae, 0, _SPAN / rates[rates > 0].min(), options)
        found = run(x0=first[rows], z0=first[algebraic])
    except RuntimeError:
        return None
    end = first.copy()
    end[rows], end[algebraic] = found["xf"].full().ravel(), found["zf"].full().ravel()
    return end
