"""The events of a model: how the switch of each condition is detected, and the order in which actions run."""

import itertools
from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

import casadi as ca
import networkx as nx

from plantwire.blocks.errors import ModelError, located
from plantwire.blocks.variables import Role
from plantwire.compose.assembly.substitution import Substitution
from plantwire.compose.dae.dependence import depends
from plantwire.compose.dae.layout import Vec
from plantwire.compose.dae.model import Action, Assignment, Check, Condition, Detection
from plantwire.compose.flat import algebra
from plantwire.compose.flat.forms import Formula, column_of, rows_of
from plantwire.compose.flat.system import System
from plantwire.compose.structure.jumps import Edges, reached
from plantwire.compose.structure.sorting import Stage


class Order(NamedTuple):
    """The actions in order, by number. `early` has each reader that precedes a writer, with the writer's delay."""

    actions: list[int]
    early: list[tuple[int, int, Formula]]


def conditions(system: System, values: Substitution, continuous: Any) -> tuple[Condition, ...]:
    """The conditions, each with its cheapest detection. `continuous` holds the symbols of x, z and u."""
    statements, t = system.statements, values.t
    stepwise = values.of([formula for formula, _ in statements.stepwise])
    for (_, origin), moves in zip(statements.stepwise, depends(stepwise, ca.vertcat(t, continuous)), strict=True):
        if moves:
            fault = "==, !=, % and floor() take values that change at events only. Use < or >, or a clock"
            raise ModelError(origin.about(fault))
    indicators = values.of([each.indicator for each in statements.comparisons])
    rates = ca.densify(ca.jacobian(indicators, t))
    at_zero = ca.substitute(indicators, t, ca.SX(0))
    found = zip(statements.comparisons, depends(indicators, continuous), depends(indicators, t), strict=True)
    result = []
    for row, (each, moves, timed) in enumerate(found):
        indicator, slope = indicators.nz[row], 0
        detection = Detection.ZERO_CROSSING if moves or timed else Detection.AT_EVENTS
        if timed and not moves and rates.nz[row].is_constant() and (rate := float(rates.nz[row])):
            detection, slope = Detection.TIME_EVENT, 1 if rate > 0 else -1
            indicator = slope * t + at_zero.nz[row] / abs(rate)
        result.append(Condition(indicator, each.strict, detection, slope, each.origin))
    return tuple(result)


def actions(
    system: System, stages: list[Stage], values: Substitution, places: Mapping[int, tuple[Vec, int]]
) -> tuple[tuple[Action, ...], list[Check]]:
    """The actions in the order of their data flow, and what that order needs of the parameters.

    `places` gives the vector and the row of each variable.
    """
    given = system.statements.actions
    formulas = [each for action in given for each in action.trigger]
    formulas += [each for action in given for one in action.assignments for each in (one.value, one.delay) if each]
    column = values.of(formulas)
    rows = iter(ca.vertsplit(column) if formulas else ())
    triggers = [[next(rows) for _ in action.trigger] for action in given]
    parameters = {index for index, (vector, _) in places.items() if vector == Vec.P}
    others = rows_of(values.symbols, [index for index in places if index not in parameters])
    clocks = [
        (action.origin, each) for action, pair in zip(given, triggers, strict=True) if len(pair) == 2 for each in pair
    ]
    moving = depends(column_of(each for _, each in clocks), ca.vertcat(values.t, others))
    for (origin, _), moves in zip(clocks, moving, strict=True):
        if moves:
            fault = "a clock's period and offset are made of parameters. For instants that move, use when(time >= next)"
            raise ModelError(origin.about(fault))
    result: list[Action] = []
    for action, trigger in zip(given, triggers, strict=True):
        assignments = []
        for target, sign, _, delay in action.assignments:
            vector, row = places.get(target, (Vec.V, 0))
            if vector not in (Vec.X, Vec.D):
                fault = f"{system.variables[target].path} cannot be set: equations tie it to other states"
                raise ModelError(
                    located(f"{action.origin.block}: {fault}. Declare it prefer_state", action.origin.source)
                )
            assignments.append(Assignment(vector, row, sign * next(rows), next(rows) if delay else None))
        period, offset, condition = (None, None, *trigger) if len(trigger) == 1 else (*trigger, None)
        result.append(Action(period, offset, condition, tuple(assignments), action.origin, len(result)))
    order = _action_order(system, stages)
    checks = [
        _order_check(system, result[reader], result[writer], delay, values)
        for reader, writer, delay in order.early
        if all(system.variables[index].role == Role.PARAMETER for index in delay.slots)
    ]
    return tuple(result[k] for k in order.actions), checks


def _order_check(system: System, reader: Action, writer: Action, delay: Formula, values: Substitution) -> Check:
    """A check that a delay is above 0. Otherwise the reader, which acts first, would get a stale value."""
    if _is_zero_by_default(system, delay):
        remedy = "Offset one clock, read one value with pre(...), or delay it: the delay must be above 0"
    else:
        remedy = "To have no delay here, give 0 where the block is made. In a run, the delay must be above 0"
    message = f"it and {reader.origin.block} each need the other's result at one instant. {remedy}"
    duration = values.of([delay])
    return Check(
        ca.logic_or(duration > 0, _never_meet(reader, writer)), message, writer.origin, duration, system.time_unit
    )


def _never_meet(a: Action, b: Action) -> Any:
    """Whether one clock's period is a multiple of the other's, and their offsets keep the ticks apart."""
    if a.period is None or b.period is None or a.offset is None or b.offset is None:
        return ca.SX(0)
    ratios = ca.vertcat(ca.fmax(a.period, b.period), a.offset - b.offset) / ca.fmin(a.period, b.period)
    rests = ca.fabs(ratios - ca.floor(ratios + 0.5))
    return ca.logic_and(rests[0] < 1e-12, rests[1] > 1e-9)


def _action_order(system: System, stages: list[Stage]) -> Order:
    """Clocked actions, then those of state events. In each group, one that writes a value precedes its readers."""
    given = system.statements.actions
    order = Order([], [])
    if not given:
        return order
    needs = feeds(system, stages)
    for arity in (2, 1):
        graph = nx.DiGraph()
        graph.add_nodes_from(k for k, action in enumerate(given) if len(action.trigger) == arity)
        by_block, writers = defaultdict(list), defaultdict(list)
        for k in graph:
            by_block[given[k].origin.block].append(k)
            for each in given[k].assignments:
                writers[each.target].append((k, each.delay))
        for members in by_block.values():
            graph.add_edges_from(itertools.pairwise(members))
        delayed = []
        for k in list(graph):
            formulas = [each for one in given[k].assignments for each in (one.value, one.delay) if each]
            for source in reached({index for each in formulas for index in each.slots}, needs):
                for writer, delay in writers.get(source, ()):
                    if given[writer].origin.block == given[k].origin.block:
                        continue
                    if delay is None:
                        graph.add_edge(writer, k)
                    else:
                        delayed.append((not _is_zero_by_default(system, delay), writer, k, delay))
        if not nx.is_directed_acyclic_graph(graph):
            lines = "\n".join(f"  {given[k].origin}" for k, _ in nx.find_cycle(graph))
            raise ModelError(
                f"{system.name}: each of these actions needs the result of the one before it, in a cycle:\n{lines}\n"
                "Read one of the values with pre(...), or delay it."
            )
        # A delay may be zero in some run, so its data flow is followed too, wherever that makes no cycle.
        for _, writer, reader, delay in sorted(delayed, key=lambda each: each[:3]):
            if nx.has_path(graph, reader, writer):
                order.early.append((reader, writer, delay))
            else:
                graph.add_edge(writer, reader)
        order.actions.extend(nx.lexicographical_topological_sort(graph, key=lambda k: (given[k].origin.block, k)))
    return order


def _is_zero_by_default(system: System, value: float | Formula | None) -> bool:
    """Whether a delay is zero, or made of parameters that are all zero."""
    if not isinstance(value, Formula):
        return value == 0
    parts = [system.variables[index] for index in value.slots]
    if not parts:
        return algebra.constant(value.expr) == 0
    return all(each.role == Role.PARAMETER and _is_zero_by_default(system, each.value) for each in parts)


def feeds(system: System, stages: list[Stage]) -> Edges:
    """What each variable is computed from within one instant."""
    needs = {each.mode: each.indicator.slots for each in system.statements.comparisons}
    for stage in stages:
        needs |= {step.target: step.equation.slots for step in stage.steps}
        if stage.torn:  # the first unknown stands for the whole loop, so that a search reads its equations once
            needs |= dict.fromkeys(stage.torn, stage.torn[:1])
            needs[stage.torn[0]] = tuple(index for each in stage.residuals for index in each.slots)
    return needs
