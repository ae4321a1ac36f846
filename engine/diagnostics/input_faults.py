"""Name the input behind a failed check. The check is often in a block far downstream of where the value enters."""

import casadi as ca
import numpy as np

from plantwire.blocks.units import show
from plantwire.compose import Model
from plantwire.compose.dae.dependence import reads
from plantwire.compose.dae.layout import Vec
from plantwire.engine.protocol import Failure, Request, Status


def inputs_at_fault(model: Model, request: Request, failure: Failure) -> str:
    """A line for each free input that makes a check fail, to go after the failure's message.

    An input is at fault if the check would hold with another of its values, or with the opposite sign. One that
    reaches the check through a lag or a loop cannot be tried like that, and is named if it is negative.
    """
    if failure.status != Status.CHECK_FAILED:
        return ""
    holds, unknowns = model.checks[failure.culprit].holds, model.layout.y
    equations, rows = ca.vertcat(model.equations.ode, model.equations.alg), reads(holds, unknowns)[0]
    if any(row >= len(model.states) for row in rows):
        rows += range(len(model.states), unknowns.numel())
    direct = reads(holds, model.u)[0]
    indirect = set().union(*reads(equations[rows, 0], model.u))
    test = model.layout.function(holds)
    tables = {
        row: (each.times, each.values[:, k]) for each in request.tables for k, row in enumerate(each.targets.tolist())
    }

    def would_hold(row: int, value: float) -> bool:
        point = np.array(failure.point)
        point[model.layout.rows[Vec.U][row]] = value
        return bool(test(failure.time, point, request.p))

    lines = []
    for row in sorted({*direct, *indirect} & set(model.free_inputs.values())):
        variable, value = model.inputs[row], float(failure.point[model.layout.rows[Vec.U][row]])
        times, values = tables.get(row, (np.zeros(1), np.array([value])))
        others = [values.min(), values.max(), abs(value)]
        if any(would_hold(row, each) for each in others) if row in direct else value < 0:
            fault = f"is {show(value, variable.unit)}"
            if len(times) > 1:
                near = min(int(np.searchsorted(times, failure.time * (1 - 1e-12))), len(times) - 1)
                near += int(near + 1 < len(times) and times[near + 1] == times[near] <= failure.time)  # after a jump
                near -= int(near > 0 and values[near - 1] == value != values[near])  # held, or reached through a lag
                fault = f"has a row of {show(values[near], variable.unit)} at t = {show(times[near], model.time_unit)}"
            lines.append(f"\nThis comes from the input {variable.path}, which {fault}. If that is wrong, correct it.")
    return "".join(lines[:5])
