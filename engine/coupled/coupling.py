"""What passes between the members of a co-simulation, worked out once for a model.

The members are the native part (number 0) and the opaque parts. All that they know of one another is in one point
(x, z, u, d, m), where some rows of u hold what the opaque parts give. Each signal into a member is a formula of that
point, so a gain or a change of unit between two opaque parts costs no communication step.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import casadi as ca
import networkx as nx
import numpy as np

from plantwire.blocks.variables import Role
from plantwire.compose import Model
from plantwire.compose.dae.dependence import reads
from plantwire.compose.dae.layout import Vec
from plantwire.compose.dae.model import Array, Detection
from plantwire.compose.flat.forms import column_of
from plantwire.compose.flat.system import Variable

NATIVE = 0


class Coupling:
    """The signals of a co-simulation, and who reads what.

    A place is an index into the point. `spans` gives each member's slice of an array of signals, the native part first.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.symbols, self.size = model.layout.point, len(model.layout.rows[Vec.POINT])
        self.u_at, self.d_at = model.layout.rows[Vec.U].start, model.layout.rows[Vec.D].start
        self.givers = {
            self.u_at + model.entry(prefix + terminal.path).row: (member, terminal)
            for member, (prefix, inside, _) in enumerate(model.opaque, 1)
            for terminal in inside.terminals
            if terminal.role == Role.OPAQUE
        }
        between = self.places_read(_read_between_events(model))
        self.heard = sorted((between | self.places_read(_read_at_events(model))) & self.givers.keys())
        self._list_signals(between)
        self._read_by_signal = [set(each) for each in reads(self.signals, self.symbols)]
        self.read = set().union(*self._read_by_signal)
        self.coupled = np.array(sorted(self.read & self.givers.keys()), int)
        self.moves, self.is_straight = self._motion()
        self.order, self.fed_back = self._order()
        self.has_loops = bool(self.fed_back)
        self.instant_graph = self._instant_graph() if self.has_loops else nx.DiGraph()
        loops = (each for each in nx.strongly_connected_components(self.instant_graph) if len(each) > 1)
        on_loops = set().union(*loops)
        self.maybe_algebraic = [row for row in sorted(self.fed_back) if ("signal", row) in on_loops]
        self.function = model.layout.function(self.signals)
        self.sample_sources = self._sample_sources()
        self._sets = [each for action in model.events.actions for each in action.assignments if each.vector == Vec.D]
        delays = (ca.SX(0) if each.delay is None else each.delay for each in self._sets)
        self._delays = model.layout.function(column_of(delays))

    def places_read(self, expressions: Iterable[Any]) -> set[int]:
        """The places that appear in some expressions."""
        return set().union(*reads(column_of(expressions), self.symbols))

    def is_stepwise(self, place: int) -> bool:
        """Whether a place changes at events only."""
        return self.givers[place][1].is_stepwise if place in self.givers else place >= self.d_at

    def variable(self, place: int) -> Variable:
        """The opaque variable at a place."""
        return self.model.inputs[place - self.u_at]

    def native_model(self) -> Model:
        """The native part alone. The first values of the opaque outputs that it reads are appended to p."""
        model, first = self.model, ca.SX.sym("heard", len(self.heard))
        values = ca.SX(model.initial.values)
        for k, place in enumerate(self.heard):
            values[place] = first[k]
        added = tuple(Variable(f"start({self.variable(k).path})", Role.PARAMETER, value=0.0) for k in self.heard)
        system, p = replace(model.system, opaque=()), ca.vertcat(model.p, first)
        initial = replace(model.initial, values=values)
        return replace(model, system=system, p=p, parameters=model.parameters + added, initial=initial)

    def early_places(self, p: Array) -> list[int]:
        """The native places that change at an instant before any action runs: inputs, timed conditions, arrivals."""
        model, m_at = self.model, self.model.layout.rows[Vec.M].start
        places = [place for place in range(self.u_at, self.d_at) if place not in self.givers]
        places += [m_at + k for k, each in enumerate(model.events.conditions) if each.detection == Detection.TIME_EVENT]
        lengths = evaluator(self._delays, np.full(self.size, np.nan), p)(np.nan)
        at_once = {each.row for each, length in zip(self._sets, lengths, strict=True) if not length > 0}
        places += [self.d_at + each.row for each in self._sets if each.row not in at_once]
        return sorted(self.read.intersection(places))

    def _instant_graph(self) -> Any:
        """The graph of direct feedthrough between places, `("signal", row)` and native algebraic equations."""
        graph, solved = nx.DiGraph(), self.model.layout.rows[Vec.Z]
        for row, read in enumerate(reads(self.model.equations.alg, self.symbols)):
            graph.add_edges_from((place, ("equation", row)) for place in read)
            graph.add_edges_from((("equation", row), place) for place in read if place in solved)
        for row, places in enumerate(self._read_by_signal):
            graph.add_node(("signal", row))
            graph.add_edges_from((place, ("signal", row)) for place in places)
        for place in self.coupled.tolist():
            span = self.spans[self.givers[place][0]]
            graph.add_edges_from((("signal", row), place) for row in range(span.start, span.stop))
        return graph

    def _sample_sources(self) -> dict[int, list[int]]:
        """For each place that a clocked action sets and an opaque part reads: the opaque places that it samples.

        A place is left out if no clocked action reads any other opaque place, because then the order cannot matter.
        """
        model = self.model
        indirect = self.places_read([model.equations.alg, *(each.indicator for each in model.events.conditions)])
        is_solved = {*model.layout.rows[Vec.Z], *model.layout.rows[Vec.M]}
        sources: dict[int, set[int]] = {place: {place} for place in self.givers}
        sampled: set[int] = set()
        for action in (each for each in model.events.actions if each.trigger is None):
            read = self.places_read(_read_by_actions([action]))
            found = set().union(*(sources.get(place, ()) for place in (read | indirect if read & is_solved else read)))
            sampled |= found
            for each in action.assignments:
                sources.setdefault(model.layout.rows[each.vector][each.row], set()).update(found)
        chosen = (self.read & sources.keys()) - self.givers.keys()
        return {place: sorted(sources[place]) for place in sorted(chosen) if sampled - sources[place]}

    def _list_signals(self, between: set[int]) -> None:
        model = self.model
        paths = [self.variable(place).path for place in self.heard]
        acts = [place in between and not self.is_stepwise(place) for place in self.heard]
        self.spans = [slice(0, len(paths))]
        self.stepwise_inputs: set[int] = set()  # the free inputs among them, by row of u
        for prefix, inside, _ in model.opaque:
            inputs = [each for each in inside.terminals if each.role == Role.INPUT]
            self.spans.append(slice(len(paths), len(paths) + len(inputs)))
            paths += [prefix + each.path for each in inputs]
            acts += [each.acts_between_events and not each.is_stepwise for each in inputs]
            for each in (model.expression(prefix + each.path) for each in inputs if each.is_stepwise):
                if each.is_symbolic():
                    self.stepwise_inputs.update(reads(each, model.u)[0])
        self.paths, self.acts = paths, np.array(acts, bool)
        self.signals = column_of(map(model.expression, paths))
        self.nominals = np.array([model.entry(path).variable.nominal for path in paths])

    def _motion(self) -> tuple[Any, Any]:
        """For each signal: whether it can move between events, and whether only along the lines of tables."""
        model = self.model
        if not self.paths:
            return np.zeros(0, bool), np.zeros(0, bool)
        tabled = {self.u_at + row for row in [*model.free_inputs.values(), *model.series]}
        moving = [{place for place in places if not self.is_stepwise(place)} for places in self._read_by_signal]
        timed = ca.which_depends(self.signals, model.t, 1, True)
        bent = ca.which_depends(self.signals, ca.vertcat(model.t, model.u), 2, True)
        moves = np.array([bool(places) or by_time for places, by_time in zip(moving, timed, strict=True)])
        return moves, np.array([places <= tabled for places in moving]) & ~np.array(bent, bool)

    def _order(self) -> tuple[list[int], set[int]]:
        """The members, each after those that it reads, and the signals that are part of loops.

        In a loop the native part comes first, because it can always roll back.
        """
        graph = nx.DiGraph()
        graph.add_nodes_from(range(len(self.spans)))
        links = [
            (self.givers[place][0] if place in self.givers else NATIVE, member, row)
            for member, span in enumerate(self.spans)
            for row in range(span.start, span.stop)
            for place in self._read_by_signal[row]
        ]
        graph.add_edges_from((giver, member) for giver, member, _ in links)
        groups = nx.condensation(graph)
        order: list[int] = []
        for group in nx.lexicographical_topological_sort(groups, key=lambda k: min(groups.nodes[k]["members"])):
            members = groups.nodes[group]["members"]
            order += reversed(list(nx.dfs_postorder_nodes(graph.subgraph(members), min(members))))
        group_of = groups.graph["mapping"]
        return order, {row for giver, member, row in links if group_of[giver] == group_of[member]}


def evaluator(function: Any, point: Array, p: Array) -> Callable[[float], Array]:
    """A function of the time alone, which reads `point` as it is at each call."""
    time, result, parameters = np.zeros(1), np.zeros(function.numel_out(0)), np.array(p, float)
    buffer, evaluate = function.buffer()
    for k, argument in enumerate((time, point, parameters)):
        buffer.set_arg(k, argument.data)
    buffer.set_res(0, result.data)

    def at(t: float, _kept: object = (buffer, point, parameters)) -> Array:
        time[0] = t
        evaluate()
        return result.copy()

    return at


def _read_between_events(model: Model) -> Iterator[Any]:
    """What the native part computes between communication points. A state event may fall there."""
    yield from (model.equations.ode, model.equations.alg)
    yield from (each.indicator for each in model.events.conditions)
    yield from (each.source for each in model.delays)
    triggered = [action for action in model.events.actions if action.trigger is not None]
    yield from _read_by_actions(triggered)
    if triggered:
        yield model.events.remembered


def _read_at_events(model: Model) -> Iterator[Any]:
    yield from (model.events.remembered, model.initial.residuals)
    yield from (side for each in model.initial.surplus for side in each[:2])
    yield from (each.holds for each in model.checks)
    yield from _read_by_actions(model.events.actions)


def _read_by_actions(actions: Iterable[Any]) -> Iterator[Any]:
    return (part for action in actions for part in (action.trigger, *action.results) if part is not None)
