"""The initial system: which start values and initial equations fix the first state, and which are only checked."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from plantwire.blocks.errors import ModelError, listing, located
from plantwire.blocks.variables import Role
from plantwire.compose.assembly.reselection import fitness, renewed
from plantwire.compose.assembly.substitution import Substitution
from plantwire.compose.dae.dependence import depends, reads
from plantwire.compose.dae.model import InitialProblem
from plantwire.compose.flat.forms import Form, Formula, column_of, rows_of
from plantwire.compose.flat.system import Origin, Selection, System, Variable
from plantwire.compose.model import Model
from plantwire.compose.structure.matching import imbalance, match, pattern_matrix


def initial_system(
    system: System, values: Substitution, unknowns: Sequence[int], starts: Mapping[int, Any]
) -> InitialProblem:
    """`unknowns` are the variables of x, z and d, and `starts` has the start value of each variable that has one."""
    variables = system.variables
    row_of = {index: row for row, index in enumerate(unknowns)}
    torn = {row_of[index] for index in values.torn}
    first: dict[int, Any] = {}
    conditions: list[tuple[Any, Any, Origin]] = []
    seeds: dict[int, Any] = {}
    for selection in system.selections:
        now = fitness(selection, values.expressions, values.t)
        origin = selection.origin._replace(text="the first choice of states")
        conditions.append((values.variables([selection.fitness]), now, origin))
        chosen, is_complete = _first_choice(system, selection, values, starts)
        for index, value in chosen.items():
            is_free = index == selection.fitness or (index in selection.states and not is_complete)
            (seeds if is_free else first)[row_of[index]] = value
    for form, slots, origin in system.statements.initial_equations:
        left, right = ca.vertsplit(values.of([(Form(side), slots) for side in form.sides]))
        conditions.append((left, right, origin))
    for index in sorted(starts, key=lambda index: index in system.aliases):
        kept, sign = system.aliases.get(index, (index, 1))
        row = row_of.get(kept)
        if row is None or row in first or row in torn:
            conditions.append((values.variables([index]), starts[index], start_origin(variables[index], system.name)))
        if row is not None:
            first.setdefault(row, starts[index] if sign > 0 else -starts[index])
    conditions += _at_rest(system, values)
    seeds |= first
    guesses = [seeds[row] if row in seeds else _guess(variables[index], values) for row, index in enumerate(unknowns)]

    free = [row for row in range(len(unknowns)) if row not in first and row not in torn]
    solved = rows_of(values.symbols, [unknowns[row] for row in [*free, *sorted(torn)]])
    if system.index > 1 and 0 < len(free) < len(conditions):
        start = dict(zip(unknowns, guesses, strict=True))
        conditions = [conditions[k] for k in _most_telling(system, values, conditions, solved, start, starts)]
    residuals = column_of(left - right for left, right, _ in conditions)
    needed: list[int] = []
    if free:
        pattern = reads(ca.vertcat(values.residuals, residuals), solved)
        needed = [row - len(torn) for row in _independent_rows(pattern, len(free) + len(torn)) if row >= len(torn)]
        if len(needed) < len(free):
            loose = imbalance(pattern_matrix(pattern, len(free) + len(torn))).loose_columns
            _refuse(system, [unknowns[free[k]] for k in loose if k < len(free)], len(free) - len(needed))
    return InitialProblem(
        column_of(guesses),
        tuple(free),
        rows_of(residuals, needed),
        tuple(conditions[k][2] for k in needed),
        tuple(conditions[k] for k in sorted(set(range(len(conditions))) - set(needed))),
    )


def without_overridden_starts(model: Model) -> System:
    """The model's system without the start values inside parts that a start value further out overrides.

    A plant may have its own variable for a state of one of its parts, in another unit perhaps. A start value that is
    given to that variable is meant for the state, so the part's own becomes a guess.
    """
    system = model.system
    surplus = {origin: left for left, _, origin in model.initial.surplus}
    if not surplus:
        return system
    variables, states = list(system.variables), sorted(system.derivatives())
    started: dict[int, list[int]] = {}
    for index, each in enumerate(variables):
        if each.value is not None:
            started.setdefault(system.kept(index), []).append(index)
    for outer in system.variables:
        if not outer.start_reach or outer.steady or (left := surplus.get(start_origin(outer, system.name))) is None:
            continue
        read = [started.get(states[row], []) for row in reads(left, model.x)[0] if row not in model.initial.free]
        inner = [index for index in read[0] if variables[index] is not outer] if len(read) == 1 else []
        if all(_gives_way(system.variables[index], outer) for index in inner):
            for index in inner:
                variables[index] = system.variables[index]._replace(value=None, guess=system.variables[index].value)
    is_same = all(a is b for a, b in zip(variables, system.variables, strict=True))
    return system if is_same else replace(system, variables=variables)


def _gives_way(inner: Variable, outer: Variable) -> bool:
    """Whether `inner` is in a part of the block that has `outer`, and got its start value further in."""
    depths = [each.path.count(".") - each.start_reach for each in (inner, outer)]
    return inner.owner("").startswith(outer.owner("") + ".") and depths[0] > depths[1]


def start_origin(variable: Variable, plant: str) -> Origin:
    """Where a variable's start value, or its steady start, comes from."""
    text = f"the {'steady start' if variable.steady else 'start value'} of {variable.name}"
    return Origin(variable.owner(plant), text, variable.source)


def _first_choice(
    system: System, selection: Selection, values: Substitution, starts: Mapping[int, Any]
) -> tuple[dict[int, Any], bool]:
    """Weights, states and fitness at the start values and guesses, and whether each member has a start value."""
    given = {}
    for index, value in starts.items():
        kept, sign = system.aliases.get(index, (index, 1))
        given[kept] = sign * value
    point = ca.SX(values.expressions)
    for index in {*selection.members, *(index for row in selection.jacobian for each in row for index in each.slots)}:
        if system.variables[index].role != Role.PARAMETER:
            point.nz[index] = given[index] if index in given else _guess(system.variables[index], values)
    if not selection.weights:
        return {selection.fitness: fitness(selection, point, ca.SX(0))}, False
    return renewed(selection, point, ca.SX(0)), all(index in given for index in selection.members)


def _at_rest(system: System, values: Substitution) -> list[tuple[Any, Any, Origin]]:
    """For each variable that starts steady, the condition that its derivative is zero."""
    resting = [index for index, each in enumerate(system.variables) if each.steady]
    if not resting:
        return []
    derivatives = {
        each.of: i for i, each in enumerate(system.variables) if each.path.startswith("der(") and each.of >= 0
    }
    states = system.derivatives()
    x, ode = rows_of(values.symbols, list(states)), values.variables(list(states.values()))
    conditions = []
    for index in resting:
        variable, kept = system.variables[index], system.kept(index)
        origin = start_origin(variable, system.name)
        if kept in derivatives:
            rate = values.variables([derivatives[kept]])
        elif depends(value := values.variables([kept]), rows_of(values.symbols, values.torn))[0]:
            fault = f"{variable.name} comes out of an algebraic loop, so it cannot start steady. Name a state or a part"
            raise ModelError(located(f"{origin.block}: {fault}", origin.source))
        else:
            rate = ca.densify(ca.jtimes(value, ca.vertcat(values.t, x), ca.vertcat(1, ode)))
        conditions.append((rate, ca.SX(0), origin))
    return conditions


def _most_telling(
    system: System,
    values: Substitution,
    conditions: Sequence[tuple[Any, Any, Origin]],
    solved: Any,
    guesses: Mapping[int, Any],
    starts: Mapping[int, Any],
) -> list[int]:
    """Rank redundant initial conditions by how well they fix the state: for a level pendulum, vy before vx."""
    residuals = ca.vcat([values.residuals, *(left - right for left, right, _ in conditions)])
    jacobian = ca.substitute(
        ca.jacobian(residuals, solved), rows_of(values.symbols, list(guesses)), ca.vcat(list(guesses.values()))
    )
    known = {starts[index].name(): index for index in starts if starts[index].is_symbolic()}
    known |= {symbol.name(): index for index, symbol in enumerate(ca.vertsplit(values.symbols))}
    symbols = ca.symvar(jacobian)
    given = [system.variables[known[each.name()]].value if each.name() in known else 0.0 for each in symbols]
    point = [each if isinstance(each, float) else 1.0 for each in given]
    matrix = ca.Function("jacobian", [column_of(symbols)], [jacobian])(point).full()
    if not np.isfinite(matrix).all():
        return list(range(len(conditions)))
    from scipy import linalg

    matrix /= np.maximum(np.linalg.norm(matrix, axis=1, keepdims=True), 1e-8)
    count = len(values.torn)
    along = matrix[count:] @ linalg.null_space(matrix[:count]) if count else matrix
    return linalg.qr(along.T, mode="r", pivoting=True)[1].tolist()  # type: ignore[no-any-return]


def _guess(variable: Variable, values: Substitution) -> Any:
    """The given guess, else a small value within the range, because zero is singular for many equations."""
    if isinstance(variable.guess, Formula):
        return values.of([variable.guess])
    if variable.guess is not None:
        return ca.SX(variable.guess)
    margin = min(0.1 * variable.nominal, (variable.high - variable.low) / 2)
    return ca.SX(min(max(margin, variable.low + margin), variable.high - margin))


def _independent_rows(pattern: list[list[int]], width: int) -> list[int]:
    """The rows of a maximum matching of the pattern, in which earlier rows are preferred."""
    if min(match(pattern_matrix(pattern, width)), default=0) >= 0:
        return list(range(len(pattern)))
    kept: list[int] = []
    for row, columns in enumerate(pattern):
        if columns and len(kept) < width and min(match(pattern_matrix([pattern[k] for k in [*kept, row]], width))) >= 0:
            kept.append(row)
    return kept


def _refuse(system: System, indices: list[int], missing: int) -> None:
    stands_for: dict[int, tuple[int, ...]] = {each.fitness: () for each in system.selections}
    stands_for |= {state: each.members for each in system.selections for state in each.states}
    members = dict.fromkeys(member for index in indices for member in stands_for.get(index, (index,)))
    loose = [system.variables[index] for index in members]
    if resting := [each for each in loose if each.steady]:
        fault = f"{listing(each.path for each in resting)} cannot start steady: being at rest does not fix a value"
        raise ModelError(located(f"{system.name}: {fault}.\nGive a number as the start value.", resting[0].source))
    names = listing(each.path for each in loose)
    fault = f"nothing fixes the start of {names}" if missing == len(loose) else f"too little fixes the start of {names}"
    remedy = (
        f"Give start=... to {'each' if missing == len(loose) else f'{missing} of them'}, or add initial_equations()."
    )
    raise ModelError(located(f"{system.name}: {fault}.\n{remedy}", loose[0].source))
