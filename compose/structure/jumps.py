"""What can jump in a run, and where that needs an impulse: a derivative that is infinite for an instant."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence

import casadi as ca
import numpy as np

from plantwire.blocks.errors import located
from plantwire.blocks.functions import Series
from plantwire.blocks.variables import Role
from plantwire.compose.dae.model import Array
from plantwire.compose.flat.forms import Form, Formula, evaluate, slot
from plantwire.compose.flat.system import Comparison, Equation, System
from plantwire.compose.structure.sorting import Stage
from plantwire.compose.structure.state_selection import rough_start

Edges = Mapping[int, Sequence[int]]

_ITSELF = Form(slot(0))
_MEET = 1e-9
"""Two branches meet if they differ by less than this fraction of their size at the switch or at the start."""


def reached(starts: Iterable[int], edges: Edges) -> dict[int, int]:
    """All that the edges lead to from some variables, each with the one of those that it was reached from."""
    found = {index: index for index in starts}
    for index in (waiting := list(found)):
        for each in edges.get(index, ()):
            if each not in found:
                found[each] = found[index]
                waiting.append(each)
    return found


def dependents(stages: Sequence[Stage]) -> dict[int, list[int]]:
    """For each variable, those that follow from it within one instant. The first of a loop stands for all."""
    edges: dict[int, list[int]] = defaultdict(list)
    for stage in stages:
        first, *others = stage.unknowns
        edges[first] += others
        for index in {index for each in stage.equations for index in each.slots}:
            edges[index].append(first)
    return edges


def sources(system: System) -> list[int]:
    """The variables that can jump by themselves. A state that an action sets is meant to, and is not among them."""
    given = system.statements
    assigned = {each.target for action in given.actions for each in action.assignments}
    found = [index for index, rows in given.series.items() if _has_jump(rows)]
    found += [index for index in sorted(assigned) if system.variables[index].role == Role.DISCRETE]
    return found + [each.mode for each in given.comparisons] + system.having({Role.INPUT, Role.RATE})


class Impulses:
    """The impulses of a sorted system. `stated` has the equations that give a balance's rate without the chain rule."""

    def __init__(self, system: System, stages: Sequence[Stage], stated: Mapping[Equation, Equation]) -> None:
        self.system, self.stages = system, stages
        self.edges, self.sources = dependents(stages), sources(system)
        jumping = reached(self.sources, self.edges)
        # The variables in which an impulse arises, each with what jumps under der().
        self.arising: dict[int, list[Formula]] = defaultdict(list)
        for index, each in enumerate(system.variables):
            if each.of in jumping and each.path.startswith("der("):
                self.arising[index].append(Formula(_ITSELF, (each.of,)))
        first = {equation: stage.unknowns[0] for stage in stages for equation in stage.equations}
        for equation, amount, rate in system.statements.balances:
            for user in (equation, None if rate else stated.get(equation)):
                if user in first and not jumping.keys().isdisjoint(amount.slots):
                    self.arising[first[user]].append(amount)
        struck = reached(self.arising, self.edges)
        self.struck = {state: rate for state, rate in system.derivatives().items() if rate in struck}

    def faults(self) -> dict[int, str]:
        """For each source of jumps whose impulse would move a state, what to tell the user."""
        if not self.struck:
            return {}
        needs = defaultdict(list)
        for index, targets in self.edges.items():
            for target in targets:
                needs[target].append(index)
        harmful = reached(self.struck.values(), needs)
        amounts = [(amount, harmful[at]) for at, found in self.arising.items() if at in harmful for amount in found]
        rate_of = {index: rate for amount, rate in amounts for index in amount.slots}
        behind = reached(rate_of, needs)
        formulas = [amount for amount, _ in amounts]
        formulas += [Formula(*one[:2]) for each in self.stages if each.unknowns[0] in behind for one in each.equations]
        origins = {
            index: equation.origin
            for each in self.stages
            for index, equation in zip(each.unknowns, each.equations, strict=True)
        }
        faults = {}
        for index, cause in self._causes([each for each in self.sources if each in behind], formulas):
            rate = rate_of[behind[index]]
            state, (block, text, line) = self.system.variables[self.system.variables[rate].of].path, origins[rate]
            fault = f"{cause}, which needs an impulse in the rate of {state}. The run leaves that out, so {state} may "
            remedy = "be wrong from then on. Make the change a short ramp, or balance the whole amount under one der()"
            faults[index] = located(f"{block}: in {text}: {fault}{remedy}", line)
        return faults

    def _causes(self, found: Sequence[int], formulas: Sequence[Formula]) -> Iterator[tuple[int, str]]:
        variables = self.system.variables
        comparisons = {each.mode: each for each in self.system.statements.comparisons}
        point = rough_start(self.system) if comparisons.keys() & found else {}
        readers = defaultdict(list)
        for each in formulas:
            for index in each.slots:
                readers[index].append(each)
        for index in found:
            if index not in comparisons:
                of = variables[index].of
                name = "a series" if variables[index].role == Role.SERIES else variables[of if of >= 0 else index].path
                yield index, f"{'the slope of ' * (of >= 0)}{name} jumps"
            elif not all(self._branches_meet(each, comparisons[index], point) for each in readers[index]):
                yield index, f"a value jumps where {comparisons[index].origin.text}"

    def _branches_meet(self, reader: Formula, comparison: Comparison, point: Mapping[int, float]) -> bool:
        """Whether a formula is continuous where a comparison switches, tried at one point on that border."""
        read = sorted({*reader.slots, *comparison.indicator.slots})
        symbols = ca.SX.sym("v", len(read) + 1)  # the time is last
        local = [(form, [read.index(index) for index in slots]) for form, slots in (comparison.indicator, reader)]
        values = evaluate(local, symbols, symbols[-1])
        function = ca.Function("border", [symbols], [values, ca.gradient(values[0], symbols)])
        at = np.array([*(point[index] for index in read), 0.7])
        moves = [*(self.system.variables[index].role not in (Role.PARAMETER, Role.CONDITION) for index in read), True]
        if not comparison.indicator.form.reads_time and not any(moves[row] for row in local[0][1]):
            return True  # it never switches

        def branches() -> Array:
            both = np.array([at, at])
            both[:, read.index(comparison.mode)] = 0, 1
            return np.array([float(function(each)[0][1]) for each in both])

        size = np.abs(branches()).max()
        with np.errstate(all="ignore"):
            for _ in range(20):  # Newton's method, to the nearest point of the border
                found, slopes = (each.full().ravel() for each in function(at))
                at -= found[0] * slopes * moves / np.sum(slopes**2 * moves)
            return bool(np.ptp(branches()) <= _MEET * max(size, *np.abs(branches())))


def _has_jump(rows: Series) -> bool:
    pairs = itertools.pairwise(zip(rows.times, rows.values, strict=True))
    return any(t1 > 0 and y0 != y1 and (rows.hold or t0 == t1) for (t0, y0), (t1, y1) in pairs)
