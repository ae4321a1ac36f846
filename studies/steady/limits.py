"""Takes the limits on inputs out of a plant's equations: a pump's range, a clip, the direction of a flow."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from plantwire.blocks import ModelError
from plantwire.blocks.errors import listing
from plantwire.compose.dae.layout import Vec
from plantwire.compose.dae.model import SX, Array
from plantwire.compose.flat.forms import rows_of
from plantwire.compose.numerics.equations import Evaluator
from plantwire.studies.steady.operating_point import OperatingPoint

_SWITCHES = (ca.OP_FMIN, ca.OP_FMAX, ca.OP_LT, ca.OP_LE)

Limits = list[tuple[float, float]]


class _Piece(NamedTuple):
    """The equations on one side of each switch. They hold while each of `margins` is at least zero."""

    column: SX
    margins: list[SX]
    ties: int


def without_limits(plant: OperatingPoint, column: SX, u_rows: list[int], point: Array) -> tuple[SX, Limits, Array]:
    """The column on the branch where the inputs act, their limits on that branch, and a point inside these."""
    u = rows_of(plant.symbols, u_rows)
    point, piece = _acting(plant, column, u_rows, point)
    limits = [(plant.variables[row].low, plant.variables[row].high) for row in u_rows]
    others = point.copy()
    states = list(plant.rows[Vec.X])
    others[states] = point[states] * np.linspace(1.1, 1.3, len(states)) + 0.0123
    moving = []
    for margin in piece.margins:
        here, there = (_threshold(plant, margin, u, u_rows, each) for each in (point, others))
        if here and there and here[:2] == there[:2] and math.isclose(here[2], there[2], rel_tol=1e-12, abs_tol=1e-14):
            k, is_low, value = here
            limits[k] = (max(limits[k][0], value), limits[k][1]) if is_low else (limits[k][0], min(limits[k][1], value))
        else:
            moving.append(margin)
    if moving:
        _refuse_if_felt(plant, column, piece.column, u_rows, limits, point, moving)
    return piece.column, limits, point


def _acting(plant: OperatingPoint, column: SX, u_rows: list[int], point: Array) -> tuple[Array, _Piece]:
    """The nearest point at which no input is on a switch or saturated, and the equations there."""
    u = rows_of(plant.symbols, u_rows)

    def faults(trial: Array) -> tuple[int, _Piece]:
        piece = _piece(plant, column, u, trial)
        idle = sum(each.is_zero() for each in ca.horzsplit(ca.jacobian(piece.column, u)))
        return 1000 * idle + piece.ties, piece

    fewest, best = faults(point)
    for k, row in enumerate(u_rows):
        if not fewest:
            break
        variable = plant.variables[row]
        found = [_threshold(plant, each, u, u_rows, point) for each in best.margins]
        marks = sorted({point[row], *(each[2] for each in found if each and each[0] == k)})
        values = [(a + b) / 2 for a, b in itertools.pairwise(marks)]
        for fraction in (0.1, 1e-3, 1e-6):
            values += [mark + side * fraction * (abs(mark) or variable.nominal) for side in (1, -1) for mark in marks]
        for value in (each for each in values if variable.low < each < variable.high):
            trial = point.copy()
            trial[row] = value
            count, piece = faults(trial)
            if count < fewest:
                fewest, best, point = count, piece, trial
    return point, best


def _piece(plant: OperatingPoint, column: SX, u: SX, point: Array) -> _Piece:
    margins: list[SX] = []
    ties = 0

    def chosen(operation: int, a: SX, b: SX) -> SX | None:
        nonlocal ties
        if operation not in _SWITCHES or not ca.depends_on(a - b, u):
            return None
        gap = float(Evaluator(plant.symbols, b - a)(point)[0])
        ties += gap == 0
        if math.isfinite(gap):
            margins.append(b - a if gap >= 0 else a - b)
        if operation in (ca.OP_LT, ca.OP_LE):
            return ca.SX(int(gap >= 0))
        return a if (gap >= 0) == (operation == ca.OP_FMIN) else b

    rewritten = _rewritten(column, u, chosen)
    return _Piece(rewritten, margins, ties)


def _rewritten(column: SX, u: SX, chosen: Callable[[int, SX, SX], SX | None]) -> SX:
    """The column with each node that reads u, from the leaves up, replaced by what `chosen` gives for it."""
    inputs = {each.element_hash() for each in ca.vertsplit(u)}
    done: dict[int, SX | None] = {}  # None for what does not read u
    roots = ca.vertsplit(column) if column.numel() else []
    stack = list(roots)
    while stack:
        node = stack[-1]
        key = node.element_hash()
        if key in done:
            stack.pop()
            continue
        parts = [node.dep(k) for k in range(node.n_dep())]
        if waiting := [each for each in parts if each.element_hash() not in done]:
            stack += waiting
            continue
        changed = [done[each.element_hash()] for each in parts]
        parts = [old if new is None else new for old, new in zip(parts, changed, strict=True)]
        if all(each is None for each in changed):
            done[key] = node if key in inputs else None
        elif len(parts) == 1:
            done[key] = ca.SX.unary(node.op(), parts[0])
        else:
            choice = chosen(node.op(), *parts)
            done[key] = ca.SX.binary(node.op(), *parts) if choice is None else choice
    results = [done[each.element_hash()] for each in roots]
    return ca.vcat([ca.SX(0, 1), *(old if new is None else new for old, new in zip(roots, results, strict=True))])


def _threshold(
    plant: OperatingPoint, margin: SX, u: SX, u_rows: list[int], point: Array
) -> tuple[int, bool, float] | None:
    """Which input a margin limits, whether from below, and at what value. None unless it is linear in one input."""
    slopes = ca.densify(ca.gradient(margin, u))
    at_zero = ca.substitute(margin, u, ca.SX.zeros(len(u_rows)))
    offset, *numbers = Evaluator(plant.symbols, ca.vertcat(at_zero, slopes))(point)
    acting = np.flatnonzero(numbers)
    if len(acting) != 1 or ca.depends_on(slopes, u):
        return None
    k = int(acting[0])
    return k, bool(numbers[k] > 0), float(-offset / numbers[k]) + 0.0


def _refuse_if_felt(
    plant: OperatingPoint,
    column: SX,
    branch: SX,
    u_rows: list[int],
    limits: Limits,
    point: Array,
    margins: Sequence[SX],
) -> None:
    """Refuse a switch that is no fixed limit of an input, unless it has no effect here, as a far-off overflow."""
    both = Evaluator(plant.symbols, ca.vertcat(column, branch))
    random, (low, high) = np.random.default_rng(0), np.array(limits).T
    size = np.abs(point[u_rows]) + [plant.variables[row].nominal for row in u_rows]
    for scale in np.geomspace(0.1, 1e4, 60):
        trial = point.copy()
        ends = np.maximum(low, point[u_rows] - scale * size), np.minimum(high, point[u_rows] + scale * size)
        trial[u_rows] = random.uniform(*ends)
        whole, part = np.split(both(trial), 2)
        if not np.allclose(whole, part, rtol=1e-9, atol=1e-14, equal_nan=True):
            read = plant.read_by(ca.vcat(list(margins)))
            inputs = listing(plant.variables[row].path for row in read if row in u_rows)
            raise ModelError(
                f"{plant.model.name}: the form x' = f(x) + g(x) u assumes a plant that is affine in its inputs, and "
                f"a minimum, a maximum or a condition on {inputs} switches where no fixed limit of one input lies"
            )
