"""A steady start begins at the steady state that a run from the start values would settle to.

The engines solve the initial system by Newton's method, which finds a root near its guess. So the plant is integrated
here, and the end point becomes the guess. Where the steady-state equations leave some states undetermined, the
integration decides those too.
"""

import dataclasses
from typing import cast

import casadi as ca
import numpy as np

from plantwire.blocks.errors import InputError, listing
from plantwire.compose.dae.dependence import reads
from plantwire.compose.dae.layout import Vec
from plantwire.compose.dae.model import SX, Array, Check
from plantwire.compose.dae.start_point import InitialSystem
from plantwire.compose.flat.forms import rows_of
from plantwire.compose.model import Model
from plantwire.compose.numerics.factors import Factors, as_dense
from plantwire.compose.numerics.roots import consistent, distance, follow, is_in_a_continuum, newton, settle

CLOSE = 1e-3
"""Start values within this relative distance of a steady state select it, even if it is unstable."""
LARGEST_SINGULAR = 2000  # unknowns, since the null space comes from a dense factorisation
LARGEST_TOTAL = 60  # equations, since the weights of a conserved sum are solved for symbolically


def has_steady_start(model: Model) -> bool:
    """Whether some state starts at steady state, in a plant whose equations are all known."""
    return bool(model.initial.free) and not model.opaque and any(each.steady for each in model.system.variables)


def with_steady_start(model: Model) -> Model:
    """The model whose initial system leads to the right steady state, for its default parameters."""
    return settled(InitialSystem(model)) if has_steady_start(model) else model


@np.errstate(all="ignore")
def resting_point(system: InitialSystem) -> Array | None:
    """Where a run from the guesses comes to rest. None if it does not, or if there is only one root to find."""
    guess = system.guess
    if not system.at_rest or not np.isfinite(system.residual(guess)).all():
        return None
    if system.is_linear and not system.is_singular(guess):
        return None
    guess = consistent(system, guess)[0]
    y, is_solved = newton(system, guess)
    if is_solved and distance(system, guess, y) < CLOSE / 2 and not system.is_singular(y):
        return y
    y, _, rests = follow(system, guess, positive=_positive(system))
    return y if rests else None


@np.errstate(all="ignore")
def settled(system: InitialSystem) -> Model:
    """The system's model, with the steady state that it settles to as its guesses."""
    model, y = cast(Model, system.model), resting_point(system)
    if y is None:
        return model
    if len(y) > LARGEST_SINGULAR or not is_in_a_continuum(system, y):
        return _guessing(system, y)
    open_rows = _open_rows(system, y)
    if (totals := _totals(system, y, open_rows)) is not None:
        return _replacing(system, y, open_rows, totals)
    y = _closely_followed(system)
    return model if y is None else _fixing(system, y, _open_rows(system, y))


@np.errstate(all="ignore")
def settled_point(system: InitialSystem) -> Array | None:
    """`resting_point`, to a run's accuracy also where the steady states are not isolated."""
    y = resting_point(system)
    return _closely_followed(system) if y is not None and is_in_a_continuum(system, y) else y


def _closely_followed(system: InitialSystem) -> Array | None:
    y, is_solved = newton(system, settle(system, system.guess, rtol=1e-8, most=20_000, positive=_positive(system)))
    return y if is_solved else None


def fixed_states(model: Model) -> list[str]:
    """The states that a steady start fixes at numbers, which hold only for the parameters that were used."""
    rows = set((model.unsettled or model).initial.free) - set(model.initial.free)
    return [model.states[row].path for row in sorted(rows)]


def refuse_derivatives(model: Model) -> None:
    """Refuse to differentiate through a start that is only known as numbers."""
    if fixed := fixed_states(model):
        raise InputError(
            f"{model.name}: being at rest does not determine {listing(fixed)}, so the steady start was found by a run "
            "and has no derivatives. Give start values, such as those of steady_state(...).params"
        )


def _positive(system: InitialSystem) -> list[int]:
    """The states that start above their lower bound of zero. They may grow from any trace, so tiny values count."""
    return [int(k) for k in np.flatnonzero((system.mass > 0) & (system.low == 0) & (system.guess > 0))]


def _open_rows(system: InitialSystem, y: Array) -> list[int]:
    """The states that the equations leave undetermined at y, and whose own equations follow from the others."""
    matrix = as_dense(system.jacobian(y)) * (np.abs(y) + system.scale)
    for axis in (1, 0):
        sizes = np.abs(matrix).max(axis=axis, keepdims=True)
        matrix = matrix / np.where(sizes > 0, sizes, 1)
    left, values, right = np.linalg.svd(matrix)
    is_zero = values <= 1e-10 * max(values[0], 1)
    spaces = [each * system.mass[:, None] for each in (left[:, is_zero], right[is_zero].T)]
    chosen = []
    for _ in range(is_zero.sum()):
        scores = np.linalg.norm(spaces[0], axis=1) * np.linalg.norm(spaces[1], axis=1)
        if not scores.max() > 1e-12:
            break
        chosen.append(k := int(scores.argmax()))
        spaces = [each - np.outer(each @ each[k], each[k]) / (each[k] @ each[k]) for each in spaces]
    return chosen


def _totals(system: InitialSystem, y: Array, open_rows: list[int]) -> SX | None:
    """For each open state, how far a conserved sum is from its value at the start. None unless each has such a sum.

    The weights w solve w' J = 0. They stay in symbols, since they may be volumes that a run changes.
    """
    laws, _ = system.conserved_sums(y, len(y))
    others = [int(k) for k in np.flatnonzero(laws.any(axis=0) | (system.mass == 0)) if k not in open_rows]
    if not 0 < len(laws) == len(open_rows) or len(others) > LARGEST_TOTAL:
        return None
    rows = system.rows.tolist()
    unknowns = rows_of(system.symbols, rows)
    change = (unknowns - system.model.initial.values[rows]) * system.mass
    if not others:
        return change[open_rows]
    numbers = as_dense(system.jacobian(y))[np.ix_(others, others)]
    if Factors(numbers, system.weights(y)[others], least=1e-10).is_singular:
        return None
    jacobian = ca.substitute(ca.jacobian(system.column, unknowns), unknowns, ca.SX(y))
    units = ca.diag(ca.DM(1 / np.abs(numbers).max(axis=0)))  # keeps the elimination in numbers near 1
    weights = ca.solve(units @ jacobian[others, others].T, -units @ jacobian[open_rows, others].T)
    return ca.densify(change[open_rows] + weights.T @ change[others])


def _guessing(system: InitialSystem, y: Array) -> Model:
    """The model with y for its guesses."""
    model = cast(Model, system.model)
    values = ca.SX(model.initial.values)
    for row, value in zip(system.rows.tolist(), y.tolist(), strict=True):
        if row not in model.layout.rows[Vec.U]:
            values[row] = value
    return dataclasses.replace(model, initial=dataclasses.replace(model.initial, values=values), unsettled=model)


def _replacing(system: InitialSystem, y: Array, open_rows: list[int], totals: SX) -> Model:
    """The model in which conserved sums replace the open states' equations. Those are then only checked."""
    model = _guessing(system, y)
    initial = model.initial
    dropped = [system.at_rest[system.rows[k]] for k in open_rows]
    kept = [k for k in range(len(initial.origins)) if k not in dropped]
    sizes = (abs(system.jacobian(y)) @ (np.abs(y) + system.scale))[open_rows]
    surplus = [
        (1 + initial.residuals[k] / (size or 1), ca.SX(1), initial.origins[k])
        for k, size in zip(dropped, sizes.tolist(), strict=True)
    ]
    names = [system.variables[k].name for k in open_rows]
    origins = [
        initial.origins[k]._replace(text=f"the total that {name} is part of")
        for k, name in zip(dropped, names, strict=True)
    ]
    initial = dataclasses.replace(
        initial,
        residuals=ca.vertcat(rows_of(initial.residuals, kept), totals),
        origins=(*(initial.origins[k] for k in kept), *origins[: totals.numel()]),
        surplus=(*initial.surplus, *surplus),
    )
    return dataclasses.replace(model, initial=initial)


def _fixing(system: InitialSystem, y: Array, open_rows: list[int]) -> Model:
    """The model whose open states start at their values in y, and which refuses other parameters."""
    model = _replacing(system, y, open_rows, ca.SX(0, 1))
    if not open_rows:
        return model
    fixed, written = set(system.rows[open_rows].tolist()), system.model.initial
    initial = dataclasses.replace(model.initial, free=tuple(row for row in written.free if row not in fixed))
    p = system.base[model.layout.rows[Vec.P]]
    read = set().union(*reads(ca.vertcat(system.column, written.values), model.p))
    is_same = ca.logic_all(ca.vcat([ca.SX(1), *(model.p[row] == p[row] for row in read if not np.isnan(p[row]))]))
    names = listing(system.variables[k].path for k in open_rows)
    fault = (
        f"being at rest does not determine {names}, so the steady start was found by a run, and holds only for the "
        "parameters of that run. Give start values, such as those of steady_state(...).params"
    )
    check = Check(is_same, fault, written.origins[system.at_rest[min(fixed)]])
    return dataclasses.replace(model, initial=initial, parameter_checks=(*model.parameter_checks, check))
