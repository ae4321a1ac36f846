"""The first values of a model with its default parameters, for checks and for `Model.dae`. A run finds its own."""

from typing import Any, NamedTuple, Self

import casadi as ca
import numpy as np

from plantwire.blocks.functions import Series
from plantwire.compose.dae.layout import Vec
from plantwire.compose.dae.model import Dae
from plantwire.compose.flat.forms import rows_of
from plantwire.compose.numerics.equations import Equations
from plantwire.compose.numerics.factors import Array, as_dense
from plantwire.compose.numerics.roots import newton, rescale

LARGEST_DENSE = 400
"""Up to this many unknowns least squares factorises its Jacobian; above, it iterates."""


class StartPoint(NamedTuple):
    """`values` has the rows of the layout. They are only the best that was found unless `is_solved`."""

    model: Dae
    values: Array
    is_solved: bool

    def of(self, expression: Any) -> Any:
        """An expression's value here, as a `casadi.DM`."""
        function = ca.Function("at_start", [self.model.layout.symbols], [_at_time(self.model, expression, 0.0)])
        return function(self.values)


class InitialSystem(Equations):
    """A model's initial system at a time. A point has the rows of the layout, and a delay passes its signal on.

    Where a state starts steady, the equation in its row is its derivative, so that its motion can be followed.
    """

    def __init__(self, model: Dae, time: float = 0.0) -> None:
        self.model, self.symbols, layout = model, model.layout.symbols, model.layout
        self.at_rest = _resting_states(model)
        """For each row of x that starts steady, which of the model's initial residuals says so."""
        rows = [*self.at_rest, *(row for row in model.initial.free if row not in self.at_rest)]
        rows += [*layout.rows[Vec.Z], *(layout.rows[Vec.U][each.row] for each in model.delays)]
        residuals, taken = model.initial.residuals.nonzeros(), set(self.at_rest.values())
        column = [residuals[k] for k in self.at_rest.values()]
        column += [each for k, each in enumerate(residuals) if k not in taken]
        column += [model.equations.alg, *(model.u[each.row] - each.source for each in model.delays)]
        mass = (np.arange(len(rows)) < len(self.at_rest)).astype(float)
        base, variables = given_values(model, model.defaults), [layout.variables[row] for row in rows]
        super().__init__(self.symbols, ca.densify(_at_time(model, ca.vcat(column), time)), rows, variables, mass, base)
        self.shrink_scale(np.abs(self.guess))
        unknowns = rows_of(self.symbols, rows)
        may_be_linear = bool(self.at_rest) and not model.events.conditions
        self.is_linear = may_be_linear and not ca.depends_on(ca.jacobian(self.column, unknowns), unknowns)

    @property
    def guess(self) -> Array:
        return np.take(self.base, self.rows)

    def with_values(self, p: Array, u: Array) -> Self:
        """The system for other parameters and inputs."""
        other = self.at(given_values(self.model, p))
        other.base[self.model.layout.rows[Vec.U]] = u
        other.scale = self.nominal.copy()
        other.shrink_scale(np.abs(other.guess))
        return other


def start_point(model: Dae) -> StartPoint:
    """Solve the initial system at time zero. Where Newton's method fails, least squares still gives a point."""
    if not (model.initial.free or model.algebraics or model.delays):
        return StartPoint(model, given_values(model, model.defaults), True)
    system = InitialSystem(model)
    with np.errstate(all="ignore"):
        y, is_solved = _solved(system)
    return StartPoint(model, system.point(y), is_solved)


def _solved(system: InitialSystem) -> tuple[Array, bool]:
    """Solve on the guesses' side of each pole. Unknowns without a guess are tried with both signs."""
    is_open = np.array([each.guess is None for each in system.variables])
    for factor in (1, -1, 100, -100) if is_open.any() else (1,):
        y, is_solved = newton(system, np.where(is_open, factor, 1) * system.guess)
        if is_solved:
            return newton(system, y) if rescale(system, y) else (y, True)
    y = _least_squares(system)
    found, is_solved = newton(system, y)
    if is_solved and (is_open.any() or np.array_equal(system.towards(system.guess, found), found)):
        return found, True
    return system.towards(system.guess, y), False


def _least_squares(system: InitialSystem) -> Array:
    from scipy.optimize import least_squares

    if not np.isfinite(system.residual(system.guess)).all():
        return system.guess
    jacobian = system.jacobian if len(system.rows) > LARGEST_DENSE else lambda y: as_dense(system.jacobian(y))
    tolerances = {"ftol": 1e-15, "xtol": 1e-15, "gtol": None}
    return np.asarray(
        least_squares(system.residual, system.guess, jacobian, x_scale="jac", max_nfev=200, **tolerances).x
    )


def _resting_states(model: Dae) -> dict[int, int]:
    """Each free row of x whose derivative is among the initial residuals, with the number of that residual."""
    numbers: dict[int, list[int]] = {}
    for k, each in enumerate(model.initial.residuals.nonzeros()):
        numbers.setdefault(each.element_hash(), []).append(k)
    derivatives = ca.densify(model.equations.ode).nonzeros()
    free = [row for row in model.initial.free if row < len(derivatives)]
    return {row: same.pop(0) for row in free if (same := numbers.get(derivatives[row].element_hash()))}


def given_values(model: Dae, p: Array) -> Array:
    """The rows of the layout before anything is solved: start values, guesses, inputs and parameters."""
    at, values = model.layout.rows, np.zeros(model.layout.symbols.numel())
    values[at[Vec.START]], values[at[Vec.P]] = model.evaluate(model.initial.values, p), p
    for row, rows in model.series.items():
        values[at[Vec.U][row]] = _first_value(rows)
    return values


def _at_time(model: Dae, expression: Any, time: float) -> Any:
    return ca.substitute(model.without_modes([ca.SX(expression)])[0], model.t, ca.SX(time))


def _first_value(rows: Series) -> float:
    passed = int(np.searchsorted(rows.times, 0.0, side="right"))
    if rows.hold or passed in (0, len(rows.times)):
        return rows.values[max(passed - 1, 0)]
    return float(np.interp(0.0, rows.times[passed - 1 : passed + 1], rows.values[passed - 1 : passed + 1]))
