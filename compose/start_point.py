"""The first values of a model with its default parameters, for checks and for `Model.dae`. A run finds its own."""

from typing import TYPE_CHECKING, Any, NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from plantwire.blocks.functions import Series

if TYPE_CHECKING:
    from plantwire.compose.model import Model

LARGEST_DENSE = 400
"""Up to this many unknowns the solver factorises its Jacobian; above, it iterates."""


class StartPoint(NamedTuple):
    """`values` are those of x, z, d and u in one array. They are only the best that was found unless `is_solved`."""

    model: "Model"
    values: NDArray[np.float64]
    is_solved: bool

    def of(self, expression: Any) -> Any:
        """An expression's value here, as a `casadi.DM`."""
        return _function(self.model, expression)(self.values, self.model.defaults)


def start_point(model: "Model") -> StartPoint:
    """Solve the initial system at time zero, by least squares, so that a singular one gives a point too."""
    from scipy.optimize import least_squares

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
        return matrix.toarray() if len(free) <= LARGEST_DENSE else matrix

    if not np.isfinite(residual(values[free])).all():
        return StartPoint(model, values, False)
    declared = [(*model.states, *model.algebraics, *model.discretes, *model.inputs)[row] for row in free]
    with np.errstate(all="ignore"):
        found = least_squares(
            residual, values[free], jacobian, x_scale="jac", ftol=1e-15, xtol=1e-15, gtol=None, max_nfev=200
        )
    values[free] = found.x
    sizes = np.maximum(np.abs(found.x), [1e-6 * each.nominal for each in declared])
    in_range = all(each.low - 1e-9 <= value <= each.high + 1e-9 for each, value in zip(declared, found.x, strict=True))
    return StartPoint(model, values, in_range and bool((np.abs(found.fun) <= 1e-8 * (abs(found.jac) @ sizes)).all()))


def _function(model: "Model", expression: Any) -> Any:
    at_zero = ca.substitute(model.without_modes([ca.SX(expression)])[0], model.t, ca.SX(0))
    return ca.Function("at_start", [ca.vertcat(model.x, model.z, model.d, model.u), model.p], [at_zero])


def _first_value(rows: Series) -> float:
    passed = int(np.searchsorted(rows.times, 0.0, side="right"))
    if rows.hold or passed in (0, len(rows.times)):
        return rows.values[max(passed - 1, 0)]
    return float(np.interp(0.0, rows.times[passed - 1 : passed + 1], rows.values[passed - 1 : passed + 1]))
