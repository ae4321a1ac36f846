"""Derive guesses for a loop's other unknowns from those that are given, so that one guess can choose a root."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import casadi as ca

from plantwire.compose.assembly.substitution import Substitution, chained
from plantwire.compose.dae.model import InitialProblem
from plantwire.compose.flat.forms import rows_of
from plantwire.compose.flat.system import System
from plantwire.compose.structure.sorting import guess_steps


def with_loop_guesses(
    system: System, values: Substitution, initial: InitialProblem, unknowns: Sequence[int], others: Any, at_start: Any
) -> InitialProblem:
    """`unknowns` are the variables of x, z and d. The symbols `others` are taken to be `at_start`."""
    torn = set(values.torn)
    steps = [step for stage in values.open_loops for step in guess_steps(system, stage) if step.target in torn]
    if not steps:
        return initial
    row_of = {index: row for row, index in enumerate(unknowns)}
    targets = [step.target for step in steps]
    rows = [row_of[index] for index in targets]
    low, high = (ca.DM([getattr(system.variables[index], end) for index in targets]) for end in ("low", "high"))
    found = values.of([(step.form, step.equation.slots) for step in steps])
    is_usable = ca.logic_and(ca.logic_and(low < found, found < high), found != 0)  # zero is singular for many equations
    guesses = ca.if_else(is_usable, found, rows_of(initial.values, rows))
    symbols = rows_of(values.symbols, targets)
    guesses = chained(symbols, guesses, ca.SX(0, 1))[0]
    first = ca.SX(initial.values)
    first.nz[rows] = ca.substitute(
        guesses, ca.vertcat(rows_of(values.symbols, unknowns), others), ca.vertcat(initial.values, at_start)
    )
    return replace(initial, values=first)
