"""The events of a model: how each condition is watched, and the order in which actions run."""

import itertools
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import casadi as ca
import networkx as nx

from plantwire.blocks.errors import ModelError, located
from plantwire.compose.dependence import depends
from plantwire.compose.forms import Formula, rows_of
from plantwire.compose.model import Action, Assignment, Condition, Watch
from plantwire.compose.sorting import Stage
from plantwire.compose.substitution import Substitution
from plantwire.compose.system import System


def conditions(system: System, values: Substitution, continuous: Any) -> tuple[Condition, ...]:
    """The conditions, each with the cheapest way to watch it. `continuous` holds the symbols of x, z and u."""
    statements, t = system.statements, values.t
    stepwise = values.of([formula for formula, _ in statements.stepwise])
    for (_, origin), moves in zip(statements.stepwise, depends(stepwise, ca.vertcat(t, continuous)), strict=True):
        if moves:
            fault = "==, !=, % and floor() take values that change at events only. Use < or >, or a clock"
            raise ModelError(located(f"{origin.block}: in {origin.text}: {fault}", origin.source))
    indicators = values.of([each.indicator for each in statements.comparisons])
    rates = ca.densify(ca.jacobian(indicators, t))
    at_zero = ca.substitute(indicators, t, ca.SX(0))
    found = zip(statements.comparisons, depends(indicators, continuous), depends(indicators, t), strict=True)
    result = []
    for row, (each, moves, timed) in enumerate(found):
        indicator, watch, slope = indicators.nz[row], Watch.ALWAYS if moves or timed else Watch.AT_EVENTS, 0
        if timed and not moves and rates.nz[row].is_constant() and (rate := float(rates.nz[row])):
            watch, slope = Watch.AT_ITS_TIME, 1 if rate > 0 else -1
            indicator = slope * t + at_zero.nz[row] / abs(rate)
        result.append(Condition(indicator, each.strict, watch, slope, each.origin))
    return tuple(result)


def actions(
    system: System, stages: list[Stage], values: Substitution, places: Mapping[int, tuple[str, int]]
) -> tuple[Action, ...]:
    """The actions in the order of their data flow. `places` gives the vector and the row of each variable."""
    given = system.statements.actions
    formulas = [each for action in given for each in action.trigger]
    formulas += [each for action in given for one in action.assignments for each in (one.value, one.delay) if each]
    column = values.of(formulas)
    rows = iter(ca.vertsplit(column) if formulas else ())
    triggers = [[next(rows) for _ in action.trigger] for action in given]
    parameters = {index for index, (vector, _) in places.items() if vector == "p"}
    others = rows_of(values.symbols, [index for index in places if index not in parameters])
    clocks = [
        (action.origin, each) for action, pair in zip(given, triggers, strict=True) if len(pair) == 2 for each in pair
    ]
    moving = depends(ca.vcat([ca.SX(0, 1), *(each for _, each in clocks)]), ca.vertcat(values.t, others))
    for (origin, _), moves in zip(clocks, moving, strict=True):
        if moves:
            fault = "a clock's period and offset are made of parameters. For instants that move, use when(time >= next)"
            raise ModelError(located(f"{origin.block}: in {origin.text}: {fault}", origin.source))
    result = []
    for action, trigger in zip(given, triggers, strict=True):
        assignments = []
        for target, sign, _, delay in action.assignments:
            vector, row = places.get(target, ("v", 0))
            if vector not in ("x", "d"):
                fault = f"{system.variables[target].path} cannot be set: equations tie it to other states"
                raise ModelError(
                    located(f"{action.origin.block}: {fault}. Declare it prefer_state", action.origin.source)
                )
            assignments.append(Assignment(vector, row, sign * next(rows), next(rows) if delay else None))
        period, offset, condition = (None, None, *trigger) if len(trigger) == 1 else (*trigger, None)
        result.append(Action(period, offset, condition, tuple(assignments), action.origin))
    return tuple(result[k] for k in action_order(system, stages))


def action_order(system: System, stages: list[Stage]) -> list[int]:
    """Clocked actions, then those of state events; among each, what writes comes before what reads."""
    given = system.statements.actions
    if not given:
        return []
    feeds = Feeds(system, stages)
    order: list[int] = []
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
            for source in feeds.sources({index for each in formulas for index in each.slots}):
                for writer, delay in writers.get(source, ()):
                    if given[writer].origin.block == given[k].origin.block:
                        continue
                    if delay is None:
                        graph.add_edge(writer, k)
                    else:
                        delayed.append((not _is_zero_by_default(system, delay), writer, k))
        if not nx.is_directed_acyclic_graph(graph):
            lines = "\n".join(f"  {given[k].origin}" for k, _ in nx.find_cycle(graph))
            raise ModelError(
                f"{system.name}: each of these actions needs the result of the one before it, in a cycle:\n{lines}\n"
                "Read one of the values with pre(...), or delay it."
            )
        # A delay may be zero in some run, so its data flow is followed too, wherever that makes no cycle.
        for _, writer, reader in sorted(delayed):
            if not nx.has_path(graph, reader, writer):
                graph.add_edge(writer, reader)
        order += nx.lexicographical_topological_sort(graph, key=lambda k: (given[k].origin.block, k))
    return order


def _is_zero_by_default(system: System, value: float | Formula | None) -> bool:
    """Whether a delay is made of parameters that are all zero."""
    if not isinstance(value, Formula):
        return value == 0
    parts = [system.variables[index] for index in value.slots]
    return bool(parts) and all(each.role == "parameter" and _is_zero_by_default(system, each.value) for each in parts)


class Feeds:
    """What each variable is computed from within one instant."""

    def __init__(self, system: System, stages: list[Stage]) -> None:
        self.needs = {each.mode: each.indicator.slots for each in system.statements.comparisons}
        for stage in stages:
            self.needs |= {step.target: step.equation.slots for step in stage.steps}
            self.needs |= dict.fromkeys(stage.torn, tuple(index for each in stage.residuals for index in each.slots))

    def sources(self, start: set[int]) -> set[int]:
        seen, stack = set(start), list(start)
        while stack:
            fresh = set(self.needs.get(stack.pop(), ())) - seen
            seen |= fresh
            stack += fresh
        return seen
