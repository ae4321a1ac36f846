"""Block-triangular sorting and tearing: the order in which unknowns are computed, and those left to a solver."""

from collections import defaultdict, deque
from typing import NamedTuple

import casadi as ca

from plantwire.compose.forms import Form
from plantwire.compose.matching import incidence
from plantwire.compose.system import Equation, System

LONGEST_CHAIN = 12
"""Inside a loop, errors can grow with each substitution, so a longer chain is cut by one more solver unknown."""


class Step(NamedTuple):
    """`target` is computed by `form`, over the slots of the equation that it was solved from."""

    target: int
    form: Form
    equation: Equation


class Stage(NamedTuple):
    """Unknowns that are found together. Given the `torn` ones, `steps` give the rest, and `residuals` must vanish."""

    torn: tuple[int, ...]
    steps: tuple[Step, ...]
    residuals: tuple[Equation, ...]

    @property
    def unknowns(self) -> list[int]:
        return [*(step.target for step in self.steps), *self.torn]

    @property
    def equations(self) -> list[Equation]:
        return [*(step.equation for step in self.steps), *self.residuals]


def highest_unknowns(system: System) -> list[int]:
    """The unknowns at one instant, when the states are known."""
    states = system.derivatives()
    return [index for index in system.unknowns() if index not in states]


def sort(system: System) -> list[Stage]:
    """The stages of an index-1 system, each needing only those before it."""
    unknowns, equations = highest_unknowns(system), system.statements.equations
    if not unknowns:
        return []
    matrix = incidence(equations, {index: column for column, index in enumerate(unknowns)}, len(unknowns)).tocsc()
    pattern = ca.Sparsity(len(equations), len(unknowns), matrix.indptr.tolist(), matrix.indices.tolist())
    count, rows, columns, starts, *_ = pattern.btf()
    stages = []
    for k in range(count):
        first, last = starts[k], starts[k + 1]
        equation, target = equations[rows[first]], unknowns[columns[first]]
        if last - first > 1:
            members = [unknowns[column] for column in columns[first:last]]
            stages.append(_tear(system, [equations[row] for row in sorted(rows[first:last])], members))
        elif solution := equation.form.solved(equation.slots.index(target)):
            stages.append(Stage((), (Step(target, solution.form, equation),), ()))
        else:
            stages.append(Stage((target,), (), (equation,)))
    return stages


def _tear(system: System, equations: list[Equation], unknowns: list[int]) -> Stage:
    """Cellier's greedy tearing. An equation is solved only where that cannot divide by zero."""
    members = set(unknowns)
    waiting = [{index for index in each.slots if index in members} for each in equations]
    uses: dict[int, list[int]] = defaultdict(list)
    for row, indices in enumerate(waiting):
        for index in indices:
            uses[index].append(row)

    def safe_form(row: int, index: int) -> Form | None:
        solution = equations[row].form.solved(equations[row].slots.index(index))
        return solution.form if solution and solution.safe else None

    def merit(index: int) -> tuple[bool, bool, int, str]:
        variable = system.variables[index]
        can_be_computed = any(safe_form(row, index) for row in uses[index])
        return can_be_computed, variable.guess is None and variable.value is None, -len(uses[index]), variable.path

    torn, steps, used = [], [], set()
    depth: dict[int, int] = {}
    ready: deque[int] = deque()

    def settle(index: int, level: int) -> None:
        depth[index] = level
        for row in uses[index]:
            waiting[row].discard(index)
            if len(waiting[row]) == 1:
                ready.append(row)

    for candidate in sorted(unknowns, key=merit):
        if candidate in depth:
            continue
        torn.append(candidate)
        settle(candidate, 0)
        while ready:
            row = ready.popleft()
            if len(waiting[row]) != 1:
                continue
            (target,) = waiting[row]
            level = 1 + max(depth.get(index, 0) for index in equations[row].slots)
            if level <= LONGEST_CHAIN and (form := safe_form(row, target)):
                steps.append(Step(target, form, equations[row]))
                used.add(row)
                settle(target, level)
    return Stage(tuple(torn), tuple(steps), tuple(each for row, each in enumerate(equations) if row not in used))
