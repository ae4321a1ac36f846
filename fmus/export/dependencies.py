"""Which knowns each unknown of an FMU depends on: through equations, loops, conditions, and the events of an instant.

Each variable is identified by its index (its "place") in the runtime's vector w.
"""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import casadi as ca
import networkx as nx

from plantwire.compose.dae.dependence import depends, reads
from plantwire.compose.dae.layout import Vec
from plantwire.compose.dae.model import Action
from plantwire.compose.flat.forms import column_of, rows_of
from plantwire.compose.structure.matching import match, pattern_matrix
from plantwire.fmus.export.interface import Exposed, Interface

Places = frozenset[int]
_Edges = Mapping[int, Iterable[int]]


class Structure(NamedTuple):
    """The value references of unknowns, in order, each with those of the knowns that it depends on."""

    outputs: dict[int, list[int]]
    derivatives: dict[int, list[int]]
    indicators: dict[int, list[int]]
    initial: dict[int, list[int]]


def structure(interface: Interface) -> Structure:
    """The FMU's dependencies. Its knowns are time, inputs, and the states or (at the start) all with a start value."""
    flow, variables, first_parameter = _Flow(interface), interface.variables, interface.layout.first[Vec.P]
    driven = {0: 0} | {each.index: k for k, each in enumerate(variables) if each.causality == "input"}
    states = {variables[k].index: k for k in interface.references(role="state")}
    given = {
        first_parameter + each.row: k for k, each in enumerate(variables) if each.row >= 0 and each.causality != "input"
    }

    def table(
        references: Iterable[int], sources: Mapping[int, Places], knowns: Mapping[int, int]
    ) -> dict[int, list[int]]:
        found = {k: _through(flow.read_by(variables[k]), sources) for k in references}
        return {k: sorted(knowns[place] for place in places if place in knowns) for k, places in found.items()}

    running = flow.at_an_instant()
    groups = [
        interface.references(causality="output"),
        *(interface.references(origin=o) for o in ("rate", "indicator")),
    ]
    unknown = {*groups[0], *groups[1], *states.values(), *interface.references(causality="calculatedParameter")}
    initial = [k for k in sorted(unknown) if variables[k].start is None]
    outputs, derivatives, indicators = (table(group, running, driven | states) for group in groups)
    return Structure(outputs, derivatives, indicators, table(initial, flow.at_the_start(), driven | given))


class _Flow:
    def __init__(self, interface: Interface) -> None:
        self.interface, self.model, self.at = interface, interface.model, interface.layout.first
        model = self.model
        conditions = self.reads(each.indicator for each in model.events.conditions)
        self.modes = dict(enumerate(conditions, self.at[Vec.M]))
        self.tables = {self.at[Vec.U] + row: [0] for row in model.series}
        self.rows = {
            "value": self.reads([model.equations.values]),
            "rate": self.reads([model.equations.ode]),
            "indicator": [conditions[k] for k in interface.crossing_rows],
        }

    def reads(self, expressions: Iterable[Any]) -> list[list[int]]:
        return reads(column_of(expressions), self.interface.layout.w)

    def read_by(self, variable: Exposed) -> list[int]:
        return self.rows[variable.origin][variable.index] if variable.origin in self.rows else [variable.index]

    def solved(self, residuals: Sequence[Any], unknowns: Sequence[int]) -> dict[int, list[int]]:
        """For each unknown, what the equation that determines it reads."""
        if not unknowns:
            return {}
        column, w = ca.vcat(list(residuals)), self.interface.layout.w
        matched = match(pattern_matrix(reads(column, rows_of(w, list(unknowns))), len(unknowns)))
        rows = self.reads([column])
        if min(matched) < 0:
            return dict.fromkeys(unknowns, sorted(set().union(*rows)))
        return {unknowns[k]: row for k, row in zip(matched, rows, strict=True)}

    def at_the_start(self) -> dict[int, Places]:
        model, at = self.model, self.at
        loops, places = range(at[Vec.Z], at[Vec.U]), range(1, at[Vec.M])
        first = dict(zip(places, self.reads([model.initial.values]), strict=True))
        first = {place: read for place, read in first.items() if not at[Vec.U] <= place < at[Vec.D]}  # u is a known
        solved = self.solved(
            [model.equations.alg, model.initial.residuals], [*loops, *(places[row] for row in model.initial.free)]
        )
        fed = self.reads(each.source for each in model.delays)
        delayed = {at[Vec.U] + each.row: row for each, row in zip(model.delays, fed, strict=True)}
        return _closure(first | solved | self.modes | self.tables | delayed)

    def at_an_instant(self) -> dict[int, Places]:
        """What each place depends on at an event. Clocked actions run once, in order, so only earlier writes count."""
        model, at = self.model, self.at
        algebraic = _closure(self.solved([model.equations.alg], range(at[Vec.Z], at[Vec.U])) | self.modes | self.tables)
        moving = ca.vertcat(model.t, model.x, model.z, model.u, model.d, model.m, model.pre)
        written: dict[int, Places] = {}
        repeated: dict[int, set[int]] = {}
        for action in model.events.actions:
            sources = {target: _through(row, algebraic) for target, row in self.writes(action, moving)}
            if action.trigger is None:
                written |= {target: _through([target, *places], written) for target, places in sources.items()}
            else:
                for target, places in sources.items():
                    repeated.setdefault(target, set()).update(places)
        # State events iterate, and `pre` is updated in each event iteration. A target may also keep its old value.
        remembered = {
            place: _through(row, algebraic)
            for place, row in enumerate(self.reads([model.events.remembered]), at[Vec.PRE])
        }
        iterated = _closure({**remembered, **{target: {*places, -1 - target} for target, places in repeated.items()}})
        settled = written | {
            target: _through((max(place, -1 - place) for place in iterated[target]), written) for target in repeated
        }
        return settled | {place: _through(places, settled) for place, places in algebraic.items()}

    def writes(self, action: Action, moving: Any) -> list[tuple[int, list[int]]]:
        """The places that an action may set without delay, each with the places that it reads to do so."""
        trigger = [] if action.trigger is None else self.reads([action.trigger])[0]
        direct = [each for each in action.assignments if each.delay is None or self.may_vanish(each.delay, moving)]
        rows = self.reads(each.value for each in direct)
        return [(self.at[each.vector] + each.row, row + trigger) for each, row in zip(direct, rows, strict=True)]

    def may_vanish(self, delay: Any, moving: Any) -> bool:
        """Whether an action's delay may be zero. One that is made of parameters is judged at their exported values."""
        return depends(delay, moving)[0] or not self.model.evaluate(delay, self.interface.parameters)[0] > 0


def _through(places: Iterable[int], sources: Mapping[int, Places]) -> Places:
    return frozenset(itertools.chain.from_iterable(sources.get(place, (place,)) for place in places))


def _closure(edges: _Edges) -> dict[int, Places]:
    """For each place that has edges, the leaves that it reaches in the graph."""
    graph = nx.DiGraph({place: [each for each in targets if each in edges] for place, targets in edges.items()})
    groups = nx.condensation(graph)
    ends: dict[int, Places] = {}
    for group in reversed(list(nx.topological_sort(groups))):
        members = groups.nodes[group]["members"]
        own = frozenset(each for place in members for each in edges[place] if each not in edges)
        ends[group] = own.union(*(ends[each] for each in groups.successors(group)))
    return {place: ends[groups.graph["mapping"][place]] for place in edges}
