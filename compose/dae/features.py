"""Features: what a solver's step must resolve, although its error estimate may not see it.

An error estimate compares values at a few points of a step, so a long step can pass over a narrow pulse, a short
excursion past a limit, or a pole. But each of those comes from one elementary function, whose argument changes smoothly
and so gives early warning: the exponent of a bell, the angle of a wave, the divisor of a pole, the gap between the two
sides of a corner. The engines therefore limit their steps by those arguments.
"""

import itertools
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from plantwire.compose.dae.dependence import depends, reads
from plantwire.compose.dae.model import SX, Dae, Detection
from plantwire.compose.dae.operations import Operations
from plantwire.compose.dae.poles import divisors_of
from plantwire.compose.flat.forms import column_of, rows_of

LARGEST_DETERMINANT = 8
"""The determinant of a nonlinear loop is a feature up to this many unknowns. Beyond, its expression is too large."""

HIGH_POWER = 4
"""From this degree on, the power of a wave is a train of pulses."""

_POWERS = (ca.OP_POW, ca.OP_CONSTPOW)


class Features(NamedTuple):
    """Columns of expressions. An entry is NaN while it lies in a branch that is not chosen."""

    divisors: SX  # a step changes each by a bounded factor, and so never its sign
    determinants: SX  # of nonlinear loops: zero where two solutions meet, and treated like divisors
    exponents: SX  # as divisors, but near zero a step may change each by a bounded amount
    angles: SX  # a step changes each by a bounded amount
    timed_corners: SX  # gaps that follow the time, and read no state. A step ends where a gap changes its sign
    corners: SX  # the other gaps

    @property
    def column(self) -> SX:
        """All of them, in this order."""
        return column_of(self)


def features(model: Dae) -> Features:
    """The features of all that the solver follows in time: equations, conditions, assertions and delayed values."""
    followed = [each.indicator for each in model.events.conditions if each.detection == Detection.ZERO_CROSSING]
    followed += [each.source for each in model.delays]
    unknowns = ca.vertcat(model.x, model.z)
    asserted = [each.holds for each in (*model.checks, *model.warnings) if each.is_assertion or each.switch is not None]
    followed += itertools.compress(asserted, depends(column_of(asserted), ca.vertcat(model.t, unknowns)))
    followed += [model.equations.ode, model.equations.alg]
    graph = Operations(column_of(followed), ca.vertcat(model.t, unknowns, model.u))
    reads_time, reads_unknowns = graph.reading(model.t), graph.reading(unknowns)
    found: dict[str, dict[Any, tuple[int, SX]]] = {name: {} for name in Features._fields}

    def add(name: str, user: int, *operands: int, factor: SX = 1) -> None:
        if (key := (operands, graph.branches[user])) not in found[name]:
            value = graph.value(operands[0]) - graph.value(operands[1]) if operands[1:] else graph.value(operands[0])
            found[name][key] = user, factor * value

    for k, (code, operands) in enumerate(zip(graph.codes, graph.operands, strict=True)):
        if not graph.moves[k]:
            continue
        is_timed = reads_time[k] and not reads_unknowns[k]
        if code in (ca.OP_FMIN, ca.OP_FMAX, ca.OP_FABS, ca.OP_LT, ca.OP_LE):
            add("timed_corners" if is_timed else "corners", k, *operands)
        elif code in (ca.OP_SIN, ca.OP_COS):
            add("angles", k, *operands)
        elif code in (ca.OP_EXP, ca.OP_EXPM1, ca.OP_TANH):
            add("exponents", k, *operands)
        elif code in _POWERS and graph.moves[operands[1]]:
            add("exponents", k, operands[1], factor=ca.log(graph.value(operands[0])))
        elif code in (ca.OP_SQRT, *_POWERS) and is_timed:
            # Only a root of the time counts. A state under a root may rest at zero, within the solver's noise.
            add("divisors", k, operands[0])
    for k, base, degree in _high_powers(graph):
        # Near its peak at 1, b**n is a bell with this exponent.
        found["exponents"][k] = k, degree / 2 * (graph.value(base) ** 2 - 1)
    columns = {
        name: graph.while_used(
            column_of(value for _, value in entries.values()), [user for user, _ in entries.values()]
        )
        for name, entries in found.items()
    }
    columns["divisors"] = ca.vertcat(divisors_of(graph), columns["divisors"])
    columns["determinants"] = _determinants(model.equations.alg, model.z)
    return Features(**{name: _distinct(column) for name, column in columns.items()})


def _high_powers(graph: Operations) -> list[tuple[int, int, SX]]:
    """The operation, the base and the degree of each power that may be high. CasADi writes whole ones as products."""
    products: dict[int, tuple[int, int]] = {}
    highest: dict[int, tuple[int, int]] = {}
    found = []
    for k, (code, operands) in enumerate(zip(graph.codes, graph.operands, strict=True)):
        if code in (ca.OP_SQ, ca.OP_MUL) and graph.moves[k]:
            (base, first), (other, second) = (products.get(each, (each, 1)) for each in (operands[0], operands[-1]))
            if base == other:
                products[k] = base, first + second
                highest[base] = max(highest.get(base, (0, 0)), (first + second, k))
        elif code in _POWERS and graph.moves[k] and not graph.moves[operands[1]]:
            degree = graph.value(operands[1])
            found.append((k, operands[0], ca.if_else(degree >= HIGH_POWER, degree, 0)))
    return found + [(k, base, degree) for base, (degree, k) in highest.items() if degree >= HIGH_POWER]


def _distinct(column: SX) -> SX:
    """Blocks in series each compute the same expression of their common flow."""
    return column_of({each.element_hash(): each for each in ca.densify(ca.cse(column)).nonzeros()}.values())


def _determinants(residuals: SX, unknowns: SX) -> SX:
    if not unknowns.numel():
        return ca.SX(0, 1)
    jacobian = ca.jacobian(residuals, unknowns)
    count, rows, columns, row_edges, column_edges, *_ = jacobian.sparsity().btf()
    found = []
    for k in range(count):
        own_rows, own_columns = rows[row_edges[k] : row_edges[k + 1]], columns[column_edges[k] : column_edges[k + 1]]
        if len(own_rows) == len(own_columns) <= LARGEST_DETERMINANT:
            block = jacobian[own_rows, own_columns]
            if block.nnz() <= 4 * LARGEST_DETERMINANT and ca.depends_on(block, rows_of(unknowns, own_columns)):
                found.append(ca.det(block))
    return column_of(found)


def states_near_poles(model: Dae, found: Features) -> list[int]:
    """The rows of x that a divisor reads."""
    return sorted(set().union(*reads(found.divisors, model.x)))


def growing_states(model: Dae) -> list[int]:
    """The rows of x that can grow by themselves from near zero, as a population does.

    Such a state has a term on the Jacobian's diagonal that is positive at zero. Or the terms that read it vanish
    there, as that of -x**2 does, which drives x away on the far side of zero. A run may have any parameters, so the
    terms are tried at random points within the declared ranges. Of equal blocks' states, the first stands for all.
    """
    symbols = ca.vcat([model.x, model.z, model.u, model.d, model.p, model.t, model.m])
    kinds = [
        (each.name, each.source, len(read))
        for each, read in zip(model.states, reads(model.equations.ode, model.x), strict=True)
    ]
    first = sorted({kind: row for row, kind in reversed(list(enumerate(kinds)))}.values())
    graph = Operations(ca.diag(ca.jacobian(rows_of(model.equations.ode, first), rows_of(model.x, first))), ca.SX(0, 1))
    terms = [(row, *term) for row, result in zip(first, graph.results, strict=True) for term in graph.terms(result)]
    terms = [(row, sign, k) for row, sign, k in terms if not graph.value(k).is_zero()]
    if not terms:
        return []
    rows, signs, operations = map(np.array, zip(*terms, strict=True))
    column = graph.values(operations.tolist())
    read = reads(column, symbols)
    used = sorted({*first}.union(*read))
    variables = (*model.states, *model.algebraics, *model.inputs, *model.discretes, *model.parameters)
    highs = np.array([[variables[k].high if k < len(variables) else np.inf] for k in used])
    shape = len(used), min(max(2_000_000 // len(used), 32), 1024)
    random = np.random.default_rng(0)
    points = np.where((0 < highs) & (highs < np.inf), highs * random.random(shape), 10 ** random.uniform(-2, 2, shape))
    points = np.where(np.array(used)[:, None] > len(variables), points > 1, points)  # conditions are 0 or 1
    points[np.searchsorted(used, first)] *= random.random((len(first), shape[1])) > 0.3
    values = ca.Function("terms", [rows_of(symbols, used)], [column]).map(shape[1])(points).full()
    at_zero = np.where(points[np.searchsorted(used, rows)] == 0, signs[:, None] * values, 0)
    is_nonlinear = np.array([row in own for row, own in zip(rows, read, strict=True)])
    flat = set(rows[is_nonlinear]) - set(rows[is_nonlinear & (at_zero < 0).any(axis=1)])
    # A growth rate may be zero at all of these points, as outside a narrow range of temperatures.
    grows = (at_zero > 0).any(axis=1) | ~(is_nonlinear | (at_zero < 0).any(axis=1))
    growing = {kinds[row] for row in {*rows[grows], *flat}}
    return [row for row, kind in enumerate(kinds) if kind in growing]


def starts_steady(model: Dae) -> bool:
    """Whether a state starts at steady state. A root beyond a pole, which no run can reach, is then refused."""
    return any(model.states[row].steady for row in model.initial.free if row < len(model.states))
