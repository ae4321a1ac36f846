"""Write every variable in the symbols for time, states, solver unknowns, parameters, inputs and discrete values."""

import graphlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca

from plantwire.blocks.errors import ModelError, listing, located
from plantwire.blocks.variables import Role
from plantwire.compose.assembly.small_loops import LARGEST, closed_form
from plantwire.compose.flat.forms import Form, Formula, evaluate, rows_of
from plantwire.compose.flat.system import Origin, System, quoted
from plantwire.compose.structure.sorting import Stage


@dataclass(frozen=True, eq=False)
class Substitution:
    """`symbols[i]` is variable i's own symbol, and `expressions[i]` its value in the symbols of the DAE."""

    t: Any
    symbols: Any
    expressions: Any
    computed: list[int]  # each after those that it needs
    computed_origins: list[Origin]
    torn: list[int]
    residuals: Any
    residual_origins: list[Origin]
    regular: Any  # for each of `solved_loops`: 1 while its solution is more than rounding error
    solved_loops: list[Stage]
    open_loops: list[Stage]  # those that are left to a solver

    def of(self, formulas: Sequence[tuple[Form, Sequence[int]]]) -> Any:
        """The formulas' values, as a column."""
        return evaluate(formulas, self.expressions, self.t)

    def variables(self, indices: Sequence[int]) -> Any:
        """The variables' values, as a column."""
        return rows_of(self.expressions, indices)


def substitute(system: System, stages: list[Stage]) -> Substitution:
    """Work through the derived parameters and the stages, in one batch."""
    variables = system.variables
    t, symbols = ca.SX.sym("t"), ca.SX.sym("v", len(variables))
    derived = derived_parameters(system)
    formulas = [*derived.values(), *((step.form, step.equation.slots) for stage in stages for step in stage.steps)]
    first_residual = len(formulas)
    formulas += [each[:2] for stage in stages for each in stage.residuals]
    pool = evaluate(formulas, symbols, t)

    # Rows of `pool`, to which the solutions of small linear loops are appended.
    computed, rows = list(derived), list(range(len(derived)))
    origins = [
        Origin(variables[i].owner(system.name), f"the value of {variables[i].name}", variables[i].source)
        for i in derived
    ]
    torn: list[int] = []
    residual_rows: list[int] = []
    residual_origins: list[Origin] = []
    solutions: list[Any] = []
    regular: list[Any] = []
    solved_loops: list[Stage] = []
    open_loops: list[Stage] = []
    step_row, residual_row = len(derived), first_residual
    for stage in stages:
        own_steps = range(step_row, step_row := step_row + len(stage.steps))
        targets = [step.target for step in stage.steps]
        if stage.torn:
            own_residuals = range(residual_row, residual_row := residual_row + len(stage.residuals))
            solution = None
            if 1 < len(stage.unknowns) <= LARGEST:
                defined = rows_of(symbols, targets) - rows_of(pool, own_steps)
                untorn = ca.vertcat(defined, rows_of(pool, own_residuals))
                solution = _linear_solution(system, stage, rows_of(symbols, stage.unknowns), untorn)
            if solution is not None:
                regular.append(solution.pop())
                solved_loops.append(stage)
                computed += stage.unknowns
                rows += range(len(formulas) + len(solutions), len(formulas) + len(solutions) + len(solution))
                origins += [each.origin for each in stage.equations]
                solutions += solution
                continue
            open_loops.append(stage)
            torn += stage.torn
            residual_rows += own_residuals
            residual_origins += [each.origin for each in stage.residuals]
        computed += targets
        rows += own_steps
        origins += [step.equation.origin for step in stage.steps]

    pool = ca.vcat([pool, *solutions])
    others = ca.vcat([rows_of(pool, residual_rows), *regular])
    definitions, others = chained(rows_of(symbols, computed), rows_of(pool, rows), others)
    residuals, tests = rows_of(others, range(len(torn))), rows_of(others, range(len(torn), others.numel()))
    place = list(range(len(variables)))
    for row, index in enumerate(computed):
        place[index] = len(variables) + row
    expressions = rows_of(ca.vertcat(symbols, definitions), place)
    for sign in (1, -1):
        removed = [index for index, alias in system.aliases.items() if alias[1] == sign]
        if removed:
            expressions.nz[removed] = sign * rows_of(expressions, [system.aliases[index][0] for index in removed])
    return Substitution(
        t, symbols, expressions, computed, origins, torn, residuals, residual_origins, tests, solved_loops, open_loops
    )


def chained(symbols: Any, definitions: Any, others: Any) -> tuple[Any, Any]:
    """Put each definition into the later ones, and into `others`."""
    if not symbols.numel():
        return definitions, others
    (definitions,), (others,) = ca.substitute_inplace([symbols], [definitions], [others], False)
    return definitions, others


def _linear_solution(system: System, stage: Stage, unknowns: Any, residuals: Any) -> list[Any] | None:
    """The values of a loop's unknowns, and last the test that it is regular. None where it is left to a solver."""
    members = set(stage.unknowns)
    if any(each.slots[slot] in members for each in stage.equations for slot in each.form.jumps):
        return None
    if not (found := closed_form(residuals, unknowns)):
        return None
    solution, regular = found
    if regular.is_zero():
        names = listing(system.variables[index].path for index in stage.unknowns)
        heading = f"{system.name}: these equations repeat or contradict one another, so they are singular for {names}:"
        lines = quoted(each.origin for each in stage.equations)
        raise ModelError("\n".join([heading, *lines, "Replace one of them."]))
    return [*ca.vertsplit(solution), regular]


def derived_parameters(system: System) -> dict[int, Formula]:
    """The parameters that are computed from others, each after those that it needs."""
    formulas = {
        index: each.value
        for index, each in enumerate(system.variables)
        if isinstance(each.value, Formula) and each.role == Role.PARAMETER
    }
    try:
        order = graphlib.TopologicalSorter({index: each.slots for index, each in formulas.items()}).static_order()
        return {index: formulas[index] for index in order if index in formulas}
    except graphlib.CycleError as error:
        ring = [system.variables[index] for index in error.args[1][1:]]
        message = f"{system.name}: the values of {listing(each.path for each in ring)} go round in a circle"
        raise ModelError(located(message, ring[0].source)) from None
