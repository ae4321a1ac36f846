"""Check a run's values against the equations as they were written, before any was removed, torn or solved."""

import casadi as ca
import numpy as np

from plantwire.blocks.variables import Role
from plantwire.compose.compiler import written_system
from plantwire.compose.dae.layout import Vec
from plantwire.compose.dae.model import Array
from plantwire.compose.flat.forms import column_of, evaluate, rows_of
from plantwire.compose.flat.system import UNKNOWN_ROLES, Origin, System
from plantwire.compose.model import Model

ROUNDING = 1e-9
"""An equation holds if its residual is below this fraction of its terms."""


class WrittenEquations:
    """The plant's equations over all its variables. Only their values come from the compiled model."""

    def __init__(self, model: Model) -> None:
        system = written_system(model.block, model.params)
        variables, equations = system.variables, system.statements.equations
        self._origins = [each.origin for each in equations]
        self._published = system.published
        self._unknowns = [index for index in system.unknowns() if not _is_given(system, index)]
        self._nominals = np.array([variables[index].nominal for index in self._unknowns])
        self._columns = {variables[index].path: column for column, index in enumerate(self._unknowns)}
        place = {index: column for column, index in enumerate(self._unknowns)}
        pairs = [(place[x], place[rate]) for x, rate in system.derivatives().items() if rate in place]
        self._derivatives = np.array(pairs, int).reshape(-1, 2)

        symbols = ca.SX.sym("v", len(variables))
        residuals = evaluate([each[:2] for each in equations], symbols, model.t)
        # In forward mode a branch that is not chosen cannot spoil the result with NaN.
        jacobian = ca.jacobian(residuals, rows_of(symbols, self._unknowns), {"allow_reverse": False})
        self._equations = ca.Function("written", [model.t, symbols], [residuals, jacobian])
        modes = {each.mode: row for row, each in enumerate(system.statements.comparisons)}
        columns = model.layout.vectors | {Vec.V: model.equations.values}
        vectors = {name: ca.vertsplit(column) for name, column in columns.items()}
        values = [ca.SX(0)] * len(variables)
        for index in {index for each in equations for index in each.slots}:
            entry = (Vec.M, modes[index], 1) if index in modes else model.entries[variables[index].path][1:]
            value = vectors[entry[0]][entry[1]]
            values[index] = value if entry[2] > 0 else -value
        self._values = model.layout.function(column_of(values))

    def column(self, path: str) -> int | None:
        """Where a variable is in a `correction`. None where no equation determines it."""
        return self._columns.get(self._published.get(path, path))

    def correction(self, time: float, point: Array, p: Array, duration: float) -> tuple[Array, Origin] | None:
        """How far each unknown is from satisfying the equations, and the one that is missed most. None where all hold.

        It is one step of Newton's method. A wrong derivative moves its state as if it had lasted for `duration`, by one
        step of the implicit Euler method, which also suits stiff plants and those of a higher index.
        """
        from scipy import sparse
        from scipy.sparse.linalg import lsmr, splu

        if not self._origins:
            return None
        values = self._values(time, point, p)
        found, partials = self._equations(time, values)
        residuals, jacobian = found.full().ravel(), partials.sparse()
        jacobian.data[~np.isfinite(jacobian.data)] = 0
        sizes = np.nan_to_num(np.abs(values.full().ravel()[self._unknowns]), posinf=0) + 1e-3 * self._nominals
        terms = abs(jacobian) @ sizes
        misses = np.nan_to_num(np.abs(residuals) / np.where(terms > 0, terms, np.inf), posinf=0)
        if not (misses > ROUNDING).any():
            return None
        count = len(self._derivatives)
        weights = np.tile([-1 / duration, 1.0], count), (np.repeat(np.arange(count), 2), self._derivatives.ravel())
        matrix = sparse.vstack([jacobian, sparse.coo_matrix(weights, (count, len(sizes)))], format="csc")
        right = np.append(np.where(misses > ROUNDING, -residuals, 0), np.zeros(count))
        try:
            step = splu(matrix).solve(right)
        except (RuntimeError, ValueError):  # singular, as where nothing flows into a junction
            step = lsmr(matrix, right)[0]
        return step, self._origins[int(misses.argmax())]


def _is_given(system: System, index: int) -> bool:
    """Whether no equation determines a variable, as none does the derivative of an input."""
    variable = system.variables[index]
    return _is_given(system, variable.of) if variable.role == Role.DERIVATIVE else variable.role not in UNKNOWN_ROLES
