"""Make what is under der() a state, where a part of it can jump.

`der(V * c) == 0` says that the mass stays. The chain rule makes c the state, and a state stays when V jumps, so the
mass would not. Such an amount takes the place of c as the state, and c is found from it.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from plantwire.blocks.errors import warn_user
from plantwire.blocks.expressions import Expr, fold, number, rebuilt
from plantwire.blocks.variables import Role
from plantwire.compose.flat import algebra
from plantwire.compose.flat.forms import Formula, formula, slot
from plantwire.compose.flat.system import Assignment, Balance, Equation, FlatAction, Origin, System, Variable
from plantwire.compose.structure.index_reduction import reduce_index
from plantwire.compose.structure.jumps import Impulses, dependents, reached, sources
from plantwire.compose.structure.matching import decomposed, match, pattern_matrix
from plantwire.compose.structure.sorting import Stage, sort
from plantwire.compose.structure.state_selection import rough_start, values_at


def with_factors_held(written: System, system: System) -> System:
    """The written system, in which a factor of an amount that only actions set is discrete, and not a state."""
    assigned = {each.target for action in system.statements.actions for each in action.assignments}
    derivatives = system.derivatives() if assigned and system.statements.balances else {}
    factors = (
        {index for each in system.statements.balances for index in each.amount.slots} & assigned & derivatives.keys()
    )
    if not factors:
        return written
    unknowns, found = decomposed(system)
    factors &= {unknowns[column] for column in found.loose_columns}
    # One that an equation has under der() by itself, or as its only moving part, is a state.
    compound = {each.equation for each in system.statements.balances}
    plain = {index for each in system.statements.equations if each not in compound for index in each.slots}
    factors = {index for index in factors if derivatives[index] not in plain}
    if not 0 < len(factors) <= found.missing:
        return written
    variables, equations = list(written.variables), list(written.statements.equations)
    for index in sorted(factors):
        held, rate = variables[index], derivatives[index]
        variables[index] = held._replace(role=Role.DISCRETE)
        variables[rate] = variables[rate]._replace(role=Role.VARIABLE)
        origin = Origin(held.owner(written.name), f"{held.name} changes at events only", held.source)
        equations.append(Equation(*formula(slot(rate), algebra.ZERO), origin))
    return replace(written, variables=variables, statements=replace(written.statements, equations=equations))


def with_amounts_kept(
    written: System, system: System, reduced: System, stages: list[Stage]
) -> tuple[System, list[Stage]]:
    """The reduced system and its stages, with such amounts as states. Warns of the impulses that are still left out."""
    chosen = _jumping_amounts(reduced, stages) if system.statements.balances else {}
    while chosen:
        changed, stated = _with_states(written, system, chosen)
        changed = reduce_index(changed)
        impulses = Impulses(changed, sort(changed), stated)
        # An amount whose own derivative has an impulse, as with an outflow that makes room, is not conserved.
        amounts = zip(chosen.items(), range(len(system.variables), len(changed.variables), 2), strict=False)
        kept = {row: state for (row, state), amount in amounts if amount not in impulses.struck}
        if kept == chosen:
            break
        chosen = kept
    else:
        impulses = Impulses(reduced, stages, {})
    faults = impulses.faults()
    of_inputs = {k: faults.pop(k) for k in impulses.system.having({Role.INPUT, Role.RATE}) if k in faults}
    for fault in list(faults.values())[:3]:
        warn_user(fault)
    return replace(impulses.system, impulses=of_inputs), list(impulses.stages)


def _jumping_amounts(system: System, stages: Sequence[Stage]) -> dict[int, int]:
    """The rows of the balances whose amount can jump, each with the state that it can take the place of."""
    balances, derivatives, edges = system.statements.balances, system.derivatives(), dependents(stages)
    stage_of = {index: k for k, stage in enumerate(stages) for index in stage.unknowns}
    solved_in = {equation: k for k, stage in enumerate(stages) for equation in stage.equations}
    tied = {index for each in system.selections for index in each.members}
    tied |= {system.kept(i) for i, each in enumerate(system.variables) if each.prefer_state}
    moved_by = {state: stage_of[rate] for state, rate in derivatives.items() if rate in stage_of and state not in tied}
    choices = [
        [index for index in amount.slots if rate and moved_by.get(index, -1) == solved_in.get(equation)]
        for equation, amount, rate in balances
    ]
    blocked = _set_beside_others(system, stages)
    states = match(
        pattern_matrix([[] if row in blocked else each for row, each in enumerate(choices)], len(system.variables))
    )
    for balance, state in zip(balances, states, strict=True):
        for index in balance.amount.slots if state >= 0 else ():
            edges.setdefault(index, []).append(state)
    jumping = reached(sources(system), edges)
    return {row: state for row, state in enumerate(states) if state in jumping}


def _set_beside_others(system: System, stages: Sequence[Stage]) -> set[int]:
    """The balances with a state that an action sets, where the amount after that action cannot be told in advance."""
    derivatives, edges, blocked = system.derivatives(), dependents(stages), set()
    for action in system.statements.actions:
        if states := {each.target for each in action.assignments if each.target in derivatives}:
            targets = {each.target for each in action.assignments}
            unknown = reached(targets, edges).keys() - {each.target for each in action.assignments if not each.delay}
            for row, (_, amount, _) in enumerate(system.statements.balances):
                if not states.isdisjoint(amount.slots) and not unknown.isdisjoint(amount.slots):
                    blocked.add(row)
    return blocked


def _with_states(written: System, system: System, chosen: Mapping[int, int]) -> tuple[System, dict[Equation, Equation]]:
    """The system with a state for each chosen amount, and for each such balance that state's equation.

    The equation as it was written stays, and gives the derivative of the variable that is no longer a state.
    """
    variables, derivatives, given = list(system.variables), system.derivatives(), system.statements
    balances = [given.balances[row] for row in chosen]
    equations, actions, stated, restated = list(given.equations), given.actions, {}, {}
    for (row, state), balance, size in zip(chosen.items(), balances, _sizes(system, balances, chosen), strict=True):
        amount, former = len(variables), variables[state]
        variables[derivatives[state]] = variables[derivatives[state]]._replace(role=Role.VARIABLE)
        variables += [
            Variable(f"amount({former.path})", Role.VARIABLE, source=former.source, nominal=size),
            Variable(f"der(amount({former.path}))", Role.DERIVATIVE, of=amount, source=former.source, nominal=size),
        ]
        equations += _equations(balance, amount)
        stated[balance.equation] = equations[-1]
        as_written = written.statements.balances[row]
        restated[as_written.equation] = _equations(as_written, amount)
        actions = [_setting(action, balance.amount, amount, state, derivatives) for action in actions]
    text = [new for each in written.statements.equations for new in restated.get(each, [each])]
    written = replace(
        written,
        variables=written.variables + variables[len(system.variables) :],
        statements=replace(written.statements, equations=text),
    )
    # The solver keeps the former states, with their ranges and tolerances, since the size of an amount is not known.
    system = replace(system, variables=variables, implicit=frozenset(chosen.values()), restated=written)
    return replace(system, statements=replace(given, equations=equations, actions=actions)), stated


def _equations(balance: Balance, amount: int) -> list[Equation]:
    """What the variable `amount` is, and how it changes. Its derivative is the variable after it."""
    assert balance.rate, "only a balance with a rate is chosen"
    sides = (amount, balance.amount), (amount + 1, balance.rate)
    return [Equation(*formula(slot(index), value.expr), balance.equation.origin) for index, value in sides]


def _sizes(system: System, balances: Sequence[Balance], chosen: Mapping[int, int]) -> list[float]:
    """By how much each amount changes when its former state goes from zero to its nominal value."""
    point = rough_start(system)
    amounts = [each.amount for each in balances]
    full = values_at(amounts, point | {index: system.variables[index].nominal for index in chosen.values()})
    empty = values_at(amounts, point | dict.fromkeys(chosen.values(), 0.0))
    return [size if 0 < (size := abs(a - b)) < math.inf else 1.0 for a, b in zip(full, empty, strict=True)]


def _setting(action: FlatAction, value: Formula, amount: int, former: int, states: Mapping[int, int]) -> FlatAction:
    """An action that sets a state in an amount sets the amount too, to what its new values make it."""
    if not any(each.target in states and each.target in value.slots for each in action.assignments):
        return action
    new = {each.target: algebra.mul(number(each.sign), each.value.expr) for each in action.assignments}

    def visit(node: Expr, args: list[Expr]) -> Expr:
        return new.get(node.payload, node) if node.op == "slot" else rebuilt(node, args)

    others = tuple(each for each in action.assignments if each.target != former)
    return action._replace(assignments=(*others, Assignment(amount, 1, formula(fold(value.expr, visit)), None)))
