"""The first values of a model with its default parameters, for checks and for `Model.dae`. A run finds its own."""

from typing import TYPE_CHECKING, Any, NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from plantwire.blocks.functions import Series

if TYPE_CHECKING:
    from plantwire.compose.model import Model

MOST_STEPS = 60
LARGEST_DENSE = 400
"""Up to this many unknowns least squares factorises its Jacobian; above, it iterates."""


class StartPoint(NamedTuple):
    """`values` are those of x, z, d and u in one array. They are only the best that was found unless `is_solved`."""

    model: "Model"
    values: NDArray[np.float64]
    is_solved: bool

    def of(self, expression: Any) -> Any:
        """An expression's value here, as a `casadi.DM`."""
        return _function(self.model, expression)(self.values, self.model.defaults)


def start_point(model: "Model") -> StartPoint:
    """Solve the initial system at time zero. Where Newton's method fails, least squares still gives a point."""
    first = ca.Function("first", [model.p], [ca.vertcat(model.initial.values, model.input_defaults)])
    values = first(model.defaults).full().ravel()
    inputs = len(values) - len(model.inputs)
    for row, rows in model.series.items():
        values[inputs + row] = _first_value(rows)
    free = [*model.initial.free, *range(len(model.states), len(model.states) + len(model.algebraics))]
    free += [inputs + each.row for each in model.delays]
    if not free:
        return StartPoint(model, values, True)
    lags = [model.u[each.row] - each.source for each in model.delays]
    (residuals,) = model.without_modes([ca.vertcat(model.alg, model.initial.residuals, *lags)])
    slopes = ca.jacobian(residuals, ca.vertcat(model.x, model.z, model.d, model.u)[free])
    functions = [_function(model, each) for each in (residuals, slopes)]

    def evaluated(which: int, unknowns: NDArray[np.float64]) -> Any:
        point = values.copy()
        point[free] = unknowns
        return functions[which](point, model.defaults)

    def residual(unknowns: NDArray[np.float64]) -> Any:
        return evaluated(0, unknowns).full().ravel()

    def jacobian(unknowns: NDArray[np.float64]) -> Any:
        matrix = evaluated(1, unknowns).sparse()
        matrix.data = np.nan_to_num(matrix.data, posinf=0, neginf=0)
        return matrix

    everything = (*model.states, *model.algebraics, *model.discretes, *model.inputs)
    declared = [everything[row] for row in free]
    low, high, nominal = np.array([(each.low, each.high, each.nominal) for each in declared]).T

    def is_solution(unknowns: NDArray[np.float64]) -> bool:
        terms = abs(jacobian(unknowns)) @ np.maximum(np.abs(unknowns), 1e-6 * nominal)
        in_range = (low - 1e-9 * nominal <= unknowns) & (unknowns <= high + 1e-9 * nominal)
        return bool(in_range.all() and (np.abs(residual(unknowns)) <= 1e-10 * terms).all())

    with np.errstate(all="ignore"):
        found = _newton(residual, jacobian, is_solution, values[free], low, high)
        if found is None:
            found = _least_squares(residual, jacobian, values[free])
        values[free] = found
        return StartPoint(model, values, is_solution(found))


def _newton(residual: Any, jacobian: Any, is_solution: Any, point: Any, low: Any, high: Any) -> Any:
    """Full steps, cut short only at the ends of a range. None where they lead nowhere."""
    from scipy.sparse.linalg import splu

    for _ in range(MOST_STEPS):
        if is_solution(point):
            return point
        try:
            step = splu(jacobian(point)).solve(-residual(point))
        except RuntimeError:  # the Jacobian is singular
            return None
        point = np.clip(
            point + step, low + 0.01 * np.nan_to_num(point - low), high - 0.01 * np.nan_to_num(high - point)
        )
    return None


def _least_squares(residual: Any, jacobian: Any, guess: Any) -> Any:
    from scipy.optimize import least_squares

    if not np.isfinite(residual(guess)).all():
        return guess
    slopes = jacobian if len(guess) > LARGEST_DENSE else lambda point: jacobian(point).toarray()
    return least_squares(residual, guess, slopes, x_scale="jac", ftol=1e-15, xtol=1e-15, gtol=None, max_nfev=200).x


def _function(model: "Model", expression: Any) -> Any:
    at_zero = ca.substitute(model.without_modes([ca.SX(expression)])[0], model.t, ca.SX(0))
    return ca.Function("at_start", [ca.vertcat(model.x, model.z, model.d, model.u), model.p], [at_zero])


def _first_value(rows: Series) -> float:
    passed = int(np.searchsorted(rows.times, 0.0, side="right"))
    if rows.hold or passed in (0, len(rows.times)):
        return rows.values[max(passed - 1, 0)]
    return float(np.interp(0.0, rows.times[passed - 1 : passed + 1], rows.values[passed - 1 : passed + 1]))
