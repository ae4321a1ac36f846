"""What must hold in a run: assertions, the ranges of computed variables, and that every variable is a number."""

import math
from collections.abc import Sequence
from typing import Any

import casadi as ca

from plantwire.blocks.errors import listing
from plantwire.blocks.variables import Role
from plantwire.compose.assembly.substitution import Substitution
from plantwire.compose.assembly.zero_factors import factor_checks
from plantwire.compose.dae.dependence import depends
from plantwire.compose.dae.model import Action, Check, TransportDelay
from plantwire.compose.flat.system import Assertion, Origin, System, Variable
from plantwire.compose.structure.sorting import Stage

RANGE_SLACK = 1e-6
"""A computed variable may leave its range by this fraction of its nominal value, because of the solver's error."""

NOT_A_NUMBER = "the result is not a finite number"
SINGULAR_LOOP = "is singular"


def model_checks(system: System, stages: list[Stage], values: Substitution, inputs: Sequence[int]) -> list[Check]:
    """The checks on variables. The solver itself keeps its own unknowns in range."""
    variables = system.variables
    assertions = _assertions(system, warns=False)
    holds = values.of([each.condition for each in assertions])
    checks = [Check(holds.nz[row], each.message, each.origin, is_assertion=True) for row, each in enumerate(assertions)]
    for row, stage in enumerate(values.solved_loops):
        names = listing(variables[index].path for index in stage.unknowns)
        checks.append(Check(values.regular.nz[row], f"the loop for {names} {SINGULAR_LOOP}", stage.residuals[0].origin))
    origins = dict(zip(values.computed, values.computed_origins, strict=True))
    for index in [*values.computed, *inputs]:
        if variables[index].low > -math.inf or variables[index].high < math.inf:
            checks += range_checks(variables[index], values.variables([index]), system.name)
    for index in _unguarded(system, stages):
        checks.append(Check(ca.fabs(values.variables([index])) < math.inf, NOT_A_NUMBER, origins[index]))
    return checks + factor_checks(system, stages, values)


def warning_checks(system: System, values: Substitution, moving: Any, first_switch: int) -> list[Check]:
    """The assertions that only warn. Those that read the symbols `moving` get a switch in p for each message."""
    assertions = _assertions(system, warns=True)
    if not assertions:
        return []
    holds = values.of([each.condition for each in assertions])
    switches: dict[str, int] = {}
    checks = []
    for each, one, moves in zip(assertions, ca.vertsplit(holds), depends(holds, moving), strict=True):
        paths = tuple(system.variables[index].path for index in each.condition.slots)
        switch = switches.setdefault(each.message, first_switch + len(switches)) if moves else None
        checks.append(Check(one, each.message, each.origin, paths=paths, switch=switch))
    return checks


def _assertions(system: System, *, warns: bool) -> list[Assertion]:
    """The assertions without repeats. Blocks in series assert the same of one flow, and only the first is kept."""
    firsts = {each[:2]: each for each in reversed(system.statements.assertions) if each.warns == warns}
    return list(reversed(firsts.values()))


def range_checks(variable: Variable, value: Any, plant: str) -> list[Check]:
    """A check for each end that a variable's range has."""
    slack = 0 if variable.role == Role.PARAMETER else RANGE_SLACK * variable.nominal
    origin = Origin(variable.owner(plant), f"the range of {variable.name}", variable.source)
    checks = []
    for end, margin in enumerate([value - (variable.low - slack), (variable.high + slack) - value]):
        if math.isfinite((variable.low, variable.high)[end]):
            holds = margin > 0 if variable.open_ends[end] else margin >= 0
            holds = ca.logic_not(margin < 0) if variable.may_be_undefined else holds
            checks.append(Check(holds, variable.rule(end), origin, value, variable.unit))
    return checks


def timing_checks(system: System, actions: Sequence[Action], delays: Sequence[TransportDelay]) -> list[Check]:
    """Periods and transport delays must be positive, and offsets not negative."""
    rules = [(each.duration, each.duration > 0, "the delay must be above 0", each.origin) for each in delays]
    for action in actions:
        if action.period is not None and action.offset is not None:
            rules.append((action.period, action.period > 0, "the period must be above 0", action.origin))
            rules.append((action.offset, action.offset >= 0, "the offset must be at least 0", action.origin))
    return [
        Check(ca.logic_and(holds, value < math.inf), message, origin, value, system.time_unit)
        for value, holds, message, origin in rules
    ]


def _unguarded(system: System, stages: list[Stage]) -> list[int]:
    """Computed variables that may become NaN or infinite unnoticed, because the solver does not need them."""
    needed = set(system.derivatives().values())
    found = []
    for stage in reversed(stages):
        needed.update(index for each in stage.residuals for index in each.slots)
        for target, form, equation in reversed(stage.steps):
            if target in needed:
                needed.update(equation.slots)
            elif form.can_fail and not system.variables[target].may_be_undefined:
                found.append(target)
    return found[::-1]
