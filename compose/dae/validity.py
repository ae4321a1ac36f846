"""Ranges of validity: assertions that only warn where a plant's equations no longer describe reality."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import casadi as ca
import numpy as np

from plantwire.blocks.errors import listing, located
from plantwire.blocks.units import show
from plantwire.compose.dae.model import SX, Check, Dae
from plantwire.compose.flat.forms import column_of

Evaluate = Callable[[SX], Any]
"""Gives the numbers of a column of the model's expressions, at some point."""


def violations(model: Dae, checks: Sequence[Check], evaluate: Evaluate, when: str) -> Iterator[str]:
    """What the checks that fail at a point say. Blocks with the same message share one text."""
    if not checks:
        return
    failed: dict[str, list[Check]] = {}
    for check, holds in zip(checks, np.ravel(evaluate(ca.vcat([each.holds for each in checks]))), strict=True):
        if not holds:
            failed.setdefault(check.message, []).append(check)
    for first, *others in failed.values():
        blocks = listing(
            dict.fromkeys(each.origin.block for each in others if each.origin.block != first.origin.block), 3
        )
        yield violation(model, first, evaluate, when, f". The same goes for {blocks}" if blocks else "")


def violation(model: Dae, check: Check, evaluate: Evaluate, when: str, addition: str = "") -> str:
    """The text for one failed check, with the values that it reads. `when` is like "at the start"."""
    values = np.ravel(evaluate(column_of(map(model.expression, check.paths))))
    units = (model.entry(path).variable.unit for path in check.paths)
    shown = (
        f"{path} = {show(float(f'{value:.6g}'), unit)}"
        for path, value, unit in zip(check.paths, values, units, strict=True)
    )
    found = f", with {listing(shown)}" if check.paths else ""
    fault = f"{check.origin.block} is outside its range {when}{found}: {check.message}{addition}"
    return located(fault, check.origin.source)
