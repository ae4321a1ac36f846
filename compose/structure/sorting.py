"""Block-triangular sorting and tearing: the order in which unknowns are computed, and those left to a solver.

A solver finds its unknowns to a tolerance, and a substitution passes that error on. A difference magnifies it without
bound, and so does a large factor on a value near zero. Parameters change after compilation, so a loop is torn only
where neither can happen. The other unknowns stay with the solver, which pivots and controls the error of each.
"""

import enum
import functools
import math
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import casadi as ca

from plantwire.blocks.expressions import Expr, fold
from plantwire.compose.flat.forms import Form
from plantwire.compose.flat.system import Equation, System, Variable
from plantwire.compose.structure.matching import incidence

LONGEST_CHAIN = 12
"""Inside a loop, even relative errors add up with each substitution, so no chain of them is longer than this."""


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
            stages.append(_tear(system, [equations[row] for row in sorted(rows[first:last])], sorted(members)))
        elif target not in system.implicit and (solution := equation.form.solved(equation.slots.index(target))):
            stages.append(Stage((), (Step(target, solution.form, equation),), ()))
        else:
            stages.append(Stage((target,), (), (equation,)))
    return stages


def guess_steps(system: System, stage: Stage) -> list[Step]:
    """How the guesses that a loop has give guesses for its other unknowns, so that all point to the same root."""
    chain = _Chain(stage.equations, stage.unknowns)
    return list(chain.follow([i for i in stage.unknowns if _has_guess(system.variables[i])], lambda step: True))


def _tear(system: System, equations: list[Equation], unknowns: list[int]) -> Stage:
    """Cellier's greedy tearing, with only those substitutions that lose no accuracy and hide no range or guess."""
    if not any(each.form.can_fail for each in equations):  # no exponential or quotient, so no substitution qualifies
        return Stage(tuple(unknowns), (), tuple(equations))
    variables, chain = system.variables, _Chain(equations, unknowns)
    errors: dict[int, _Error] = {}
    guessed: dict[int, bool] = {}

    def is_guessed(step: Step) -> bool:
        return all(guessed.get(index, True) for index in step.equation.slots)

    def error(step: Step) -> _Error | None:
        return _error_of(step.form, tuple(errors.get(index, _Error.NONE) for index in step.equation.slots))

    def is_harmless(step: Step) -> bool:
        variable = variables[step.target]
        # An exponential or a product does not cross zero by itself, so only a bound other than zero matters.
        if variable.low > 0 or variable.high < math.inf or (_has_guess(variable) and not is_guessed(step)):
            return False
        return may_follow(step.equation, step.target) and error(step) is not None

    def may_follow(equation: Equation, target: int) -> bool:
        solution = equation.form.solved(equation.slots.index(target))
        at_best = tuple(_Error.RELATIVE if index in chain.uses else _Error.NONE for index in equation.slots)
        return solution is not None and solution.safe and _error_of(solution.form, at_best) is not None

    def merit(index: int) -> tuple[bool, bool, int, str]:
        can_be_computed = any(may_follow(equations[row], index) for row in chain.uses[index])
        return can_be_computed, not _has_guess(variables[index]), -len(chain.uses[index]), variables[index].path

    torn, steps = [], []
    for candidate in sorted(unknowns, key=merit):
        if candidate not in errors:
            torn.append(candidate)
            errors[candidate], guessed[candidate] = _Error.ABSOLUTE, _has_guess(variables[candidate])
            for step in chain.follow([candidate], is_harmless):
                steps.append(step)
                errors[step.target], guessed[step.target] = error(step) or _Error.ABSOLUTE, is_guessed(step)
    used = {id(step.equation) for step in steps}
    return Stage(tuple(sorted(torn)), tuple(steps), tuple(each for each in equations if id(each) not in used))


def _has_guess(variable: Variable) -> bool:
    return variable.guess is not None or variable.value is not None


class _Chain:
    """The unknowns of a loop that follow, one equation at a time, from those that are known."""

    def __init__(self, equations: Sequence[Equation], unknowns: Iterable[int]) -> None:
        members = set(unknowns)
        self.equations, self.waiting = equations, [members.intersection(each.slots) for each in equations]
        self.uses: dict[int, list[int]] = defaultdict(list)
        for row, indices in enumerate(self.waiting):
            for index in indices:
                self.uses[index].append(row)
        self._depth: dict[int, int] = {}
        self._ready: deque[int] = deque()

    def follow(self, known: Iterable[int], accepts: Callable[[Step], bool]) -> Iterator[Step]:
        """The steps that more known variables make possible."""
        for index in known:
            self._settle(index, 0)
        while self._ready:
            row = self._ready.popleft()
            if len(self.waiting[row]) != 1:
                continue
            (target,), equation = self.waiting[row], self.equations[row]
            depth = 1 + max(self._depth.get(index, 0) for index in equation.slots)
            solution = equation.form.solved(equation.slots.index(target))
            if solution and depth <= LONGEST_CHAIN and accepts(step := Step(target, solution.form, equation)):
                yield step
                self._settle(target, depth)

    def _settle(self, index: int, depth: int) -> None:
        self._depth[index] = depth
        for row in self.uses[index]:
            self.waiting[row].discard(index)
            if len(self.waiting[row]) == 1:
                self._ready.append(row)


class _Error(enum.IntEnum):
    """How the solver's error in a loop's unknowns affects a value that is computed from them."""

    NONE = 0  # it reads none of them
    RELATIVE = 1  # it is small beside the value
    OF_TERMS = 2  # it is small beside the terms of a sum, and so beside the sum unless they cancel
    ABSOLUTE = 3  # it may be larger than the value


@functools.lru_cache(1024)
def _error_of(form: Form, slots: tuple[_Error, ...]) -> _Error | None:
    """The error of a substitution; None where it may be magnified.

    An exponential turns an absolute error into a relative one, as from a pH to an ion, and products keep it so.
    """

    def visit(node: Expr, args: list[_Error]) -> _Error:
        if node.op == "slot":
            return slots[int(node.payload)]
        worst = max(args, default=_Error.NONE)
        if worst is _Error.NONE or node.op == "neg":
            return worst
        if node.op == "exp" or (node.op == "pow" and args[0] is _Error.NONE):
            return _Error.RELATIVE
        if node.op == "add":
            return max(worst, _Error.OF_TERMS)
        if node.op == "div" and args[1] is _Error.OF_TERMS:  # these terms cancel only at a pole
            return max(args[0], _Error.RELATIVE)
        return worst if node.op in ("mul", "div", "pow", "sqrt") else _Error.ABSOLUTE

    errors: dict[Expr, _Error] = {}
    if fold(form.expr, visit, errors) is _Error.RELATIVE:
        return _Error.RELATIVE
    return _Error.ABSOLUTE if _is_mean(form.expr, errors) else None


def _is_mean(expr: Expr, errors: dict[Expr, _Error]) -> bool:
    """Whether it is a weighted mean, as at a junction, whose error is no larger than those of what it mixes."""
    pairs = [expr.args] if expr.op == "div" else []
    for products, weights in pairs:
        if products.op == weights.op == "add":
            pairs += zip(products.args, weights.args, strict=True)
            continue
        if products.op != "mul" or products.args[0] is not weights or products.args[1].op != "slot":
            return False
        if errors[weights] is not _Error.NONE or not fold(weights, _is_never_negative):
            return False
    return bool(pairs)


def _is_never_negative(node: Expr, args: list[bool]) -> bool:
    if node.op == "number":
        return bool(node.payload >= 0)
    return any(args) if node.op == "max" else node.op in ("add", "mul") and all(args)
