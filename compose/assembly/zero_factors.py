"""Factors that an equation was divided by when it was solved, and the message for one that is zero."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from plantwire.blocks.expressions import Expr
from plantwire.blocks.variables import Role
from plantwire.compose.assembly.substitution import Substitution
from plantwire.compose.dae.layout import Vec
from plantwire.compose.dae.model import Array, Check
from plantwire.compose.flat import algebra, printing
from plantwire.compose.flat.forms import Form, Formula, column_of, evaluate, formula
from plantwire.compose.flat.system import Equation, System, Variable
from plantwire.compose.model import Model
from plantwire.compose.structure.sorting import Stage


def factor_checks(system: System, stages: Sequence[Stage], values: Substitution) -> list[Check]:
    """Checks that no derivative has a factor of parameters, such as a time constant, that is zero."""
    variables = system.variables
    found: dict[Formula, tuple[Equation, Variable]] = {}
    for target, _, equation in (step for stage in stages for step in stage.steps):
        for factor in _factors(equation, target) if variables[target].role == Role.DERIVATIVE else ():
            read = [variables[index] for index in factor.slots]
            is_fixed = not factor.form.reads_time and all(each.role == Role.PARAMETER for each in read)
            if is_fixed and (factor.form.expr.op != "slot" or not read[0].range_fault(0)):
                found.setdefault(factor, (equation, variables[target]))
    checks = []
    column = values.of(list(found))
    for row, (factor, (equation, rate)) in enumerate(found.items()):
        name, value = _spelt(system, factor, equation), column.nz[row]
        unit = variables[factor.slots[0]].unit if factor.form.expr.op == "slot" else None
        remedy = f"Write the equation without that term, or change {name}: it must not be 0"
        message = f"in {equation.origin.text}: {_fault(system, factor, equation, rate)}. {remedy}"
        checks.append(Check(value != 0, message, equation.origin, value, unit))
    return checks


def zero_factor(model: Model, row: int, values_of: Callable[[Any], Array]) -> str:
    """Why a row of `values` is no number, where its equation was divided by a factor that is zero; else empty.

    `values_of` evaluates a column of the model's expressions at the point in question.
    """
    system, origin = model.system, model.equations.value_origins[row]
    for equation in (each for each in system.statements.equations if each.origin == origin):
        entries = {index: model.entries.get(system.variables[index].path) for index in equation.slots}
        known = {index: entry for index, entry in entries.items() if entry}
        for target in (index for index, entry in known.items() if (entry.vector, entry.row) == (Vec.V, row)):
            for factor in (each for each in _factors(equation, target) if known.keys() >= set(each.slots)):
                read = column_of(model.expression(known[i].variable.path) for i in factor.slots)
                if values_of(evaluate([(factor.form, range(len(factor.slots)))], read, model.t))[0] == 0:
                    fault = _fault(system, factor, equation, system.variables[target])
                    remedy = f"Keep {_spelt(system, factor, equation)} away from 0, or give that case its own formula"
                    return origin.about(f"{fault}. {remedy}")
    return ""


def _factors(equation: Equation, target: int) -> Iterator[Formula]:
    for form, places in _factors_of(equation.form, equation.slots.index(target)):
        yield Formula(form, tuple(equation.slots[place] for place in places))


@functools.lru_cache(1024)
def _factors_of(form: Form, place: int) -> list[Formula]:
    """The factors of a slot's coefficient, without plain numbers."""
    parts = algebra.linear_parts(form.expr, place)
    waiting, found = [parts[0]] if parts else [], []
    for node in waiting:
        if node.op in ("mul", "neg", "div"):
            waiting += node.args if node.op == "mul" else node.args[:1]
        elif node.op != "number":
            found.append(formula(node))
    return found


def _fault(system: System, factor: Formula, equation: Equation, target: Variable) -> str:
    unknown = _local(system, target, equation)
    return f"with {_spelt(system, factor, equation)} = 0 this equation does not determine {unknown}"


def _spelt(system: System, factor: Formula, equation: Equation) -> str:
    def name(leaf: Expr) -> str:
        return _local(system, system.variables[factor.slots[leaf.payload]], equation)

    return printing.text(factor.form.expr, name)


def _local(system: System, variable: Variable, equation: Equation) -> str:
    """A variable's path from the block of an equation, where it lies in that block."""
    if variable.role == Role.DERIVATIVE:
        return f"der({_local(system, system.variables[variable.of], equation)})"
    return variable.path.removeprefix(f"{equation.origin.block}.".removeprefix(f"{system.name}."))
