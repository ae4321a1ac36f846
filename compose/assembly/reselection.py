"""Dynamic state selection: events that renew the choice of states before it turns singular, or else stop the run.

With the constraints' Jacobian J and the states' weights A, the members are determined while [J; A] is regular. Its
determinant, with the rows of J made orthonormal, is the fitness: 1 or -1 where A spans the null space of J, and 0 where
the choice fails. New weights are an orthonormal basis of that null space.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca

from plantwire.blocks.errors import listing
from plantwire.compose.assembly.substitution import Substitution
from plantwire.compose.dae.layout import Vec
from plantwire.compose.dae.model import Action, Assignment, Check, Condition, Detection
from plantwire.compose.flat.forms import evaluate
from plantwire.compose.flat.system import Selection, System

RENEW_AT = 0.7
"""States are chosen anew when their fitness has fallen to this fraction: a pendulum has then swung by 45 degrees."""

STOP_AT = 0.02
"""A fixed choice of states stops the run at this fraction. Any closer, the solver could pass the singularity."""


def selection_events(
    system: System, values: Substitution, places: Mapping[int, tuple[Vec, int]]
) -> tuple[tuple[Condition, ...], tuple[Action, ...], list[Check]]:
    """A condition for each of the system's selections, and the action or the check that it sets off."""
    conditions, actions, checks = [], [], []
    for each in system.selections:
        then, unfit = values.variables([each.fitness]), values.variables([each.mode])
        names = listing(system.variables[index].path for index in (each.members if each.weights else each.states))
        origin = each.origin._replace(text=f"the choice of states among {names}")
        fraction = RENEW_AT if each.weights else STOP_AT
        indicator = fraction * then**2 - then * fitness(each, values.expressions, values.t)
        conditions.append(Condition(indicator, False, Detection.ZERO_CROSSING, 0, origin))
        if each.weights:
            fresh = renewed(each, values.expressions, values.t)
            assignments = tuple(Assignment(*places[index], value, None) for index, value in fresh.items())
            actions.append(Action(None, None, unfit, assignments, origin))
        else:
            others = listing(system.variables[index].path for index in each.members if index not in each.states)
            message = (
                f"{others} can no longer be found from {names}: this choice of states turns singular here. States that "
                "are declared prefer_state, or that an action sets, are never chosen anew"
            )
            checks.append(Check(ca.logic_not(unfit), message, each.origin))
    return tuple(conditions), tuple(actions), checks


def fitness(selection: Selection, variables: Any, time: Any) -> Any:
    """How well the states determine the members, where variable i is `variables[i]`."""
    if selection.weights:
        weights = [variables.nz[list(row)] for row in selection.weights]
    else:
        weights = [ca.SX(ca.DM([float(index == state) for index in selection.members])) for state in selection.states]
    return _fitness(_normals(selection, variables, time), weights)


def renewed(selection: Selection, variables: Any, time: Any) -> dict[int, Any]:
    """The best weights at a point, with the states and the fitness that go with them, by variable."""
    normals = _normals(selection, variables, time)
    mirrors, _ = _reflections(normals)
    size = len(selection.members)
    scaled = variables.nz[list(selection.members)] / ca.DM(selection.scales)
    result: dict[int, Any] = {}
    basis = []
    for k, (state, weights) in enumerate(zip(selection.states, selection.weights, strict=True)):
        basis.append(_reflected(ca.SX.eye(size)[:, len(normals) + k], mirrors[::-1]))
        result |= dict(zip(weights, ca.vertsplit(ca.densify(basis[-1])), strict=True))
        result[state] = ca.dot(basis[-1], scaled)
    return result | {selection.fitness: _fitness(normals, basis)}


def _normals(selection: Selection, variables: Any, time: Any) -> list[Any]:
    return [evaluate(row, variables, time) * ca.DM(selection.scales) for row in selection.jacobian]


def _fitness(normals: Sequence[Any], weights: Sequence[Any]) -> Any:
    # Each reflection flips the determinant's sign, and leaves minus its own `length` on the diagonal.
    _, lengths = _reflections([*normals, *weights])
    result = ca.SX(1)
    for k, length in enumerate(lengths):
        result *= ca.sign(length) if k < len(normals) else length
    return result


def _reflections(columns: Sequence[Any]) -> tuple[list[Any], list[Any]]:
    """Householder's QR factorisation: the unit normal of each reflection, and the signed length that it leaves."""
    mirrors: list[Any] = []
    lengths = []
    for k, column in enumerate(columns):
        rest = ca.densify(_reflected(column, mirrors))[k:]
        lengths.append(ca.if_else(rest[0] < 0, -1, 1) * ca.norm_2(rest))
        normal = ca.vertcat(ca.SX.zeros(k), rest[0] + lengths[-1], rest[1:, 0])
        mirrors.append(normal / ca.fmax(ca.norm_2(normal), 1e-150))
    return mirrors, lengths


def _reflected(column: Any, mirrors: Sequence[Any]) -> Any:
    for mirror in mirrors:
        column = column - 2 * ca.dot(mirror, ca.densify(column)) * mirror
    return column
