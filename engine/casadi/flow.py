"""One integration interval of CasADi's integrator, with the discrete variables and the conditions held.

The interval's start, length and inputs are parameters, and its own time runs from 0 to 1. So one integrator serves
a whole run, and no interval spans an event or a corner of an input.
"""

import math
from typing import Any

import casadi as ca
import numpy as np

from plantwire.compose.dae.layout import Vec
from plantwire.compose.dae.model import Array
from plantwire.engine.casadi.functions import Call, Functions, jacobian_of

NODES = (1 - np.cos(np.linspace(0, math.pi, 5))) / 2
"""Chebyshev's points, at which a quartic through an interval is sampled."""

TO_POWERS = np.linalg.inv(np.vander(NODES, increasing=True))
"""Takes the values at the nodes to the quartic's coefficients."""

MOST_STEPS = 60


def integrator(
    functions: Functions, plugin: str, grid: tuple[float, ...], rtol: float, atol: float, clamps: bool
) -> Any:
    """An integrator whose steps end at each point of the grid. Its unknowns are in units of their scales.

    With `clamps`, the model is evaluated inside the ranges of its unknowns only.
    """
    model, at = functions.model, functions.at
    nx, nz = len(model.states), len(model.algebraics)
    s, h, y = ca.SX.sym("s"), ca.SX.sym("h"), ca.SX.sym("y", nx + nz)
    start, du = ca.SX.sym("w", functions.w.numel()), ca.SX.sym("du", model.u.numel())
    quartics, row_sizes = ca.SX.sym("delayed", 5, len(model.delays)), ca.SX.sym("sizes", nz)
    u = start[at[Vec.U], 0] + s * h * du
    for k, delay in enumerate(model.delays):
        u[delay.row] = ca.polyval(quartics[::-1, k], s)
    scales = ca.SX.sym("scales", nx + nz)
    values = y * scales
    if clamps:
        values = ca.if_else(
            values < functions.low, functions.low, ca.if_else(values > functions.high, functions.high, values)
        )
    w = ca.vertcat(start[0] + s * h, values, u, start[at[Vec.U].stop :, 0])
    columns = [ca.densify(model.equations.ode), ca.densify(model.equations.alg)]
    ode, alg = ca.Function("derivatives", [functions.w], columns)(w)
    # CasADi wants at least one state, and it ends a step at each point of the grid only if there is a control.
    x, ode = (y[:nx, 0], h * ode / scales[:nx, 0]) if nx else (ca.SX.sym("idle"), ca.SX.zeros(1))
    p = ca.vertcat(start, du, ca.vec(quartics), row_sizes, scales, h)
    dae = {"t": s, "x": x, "z": y[nx:, 0], "p": p, "u": ca.SX.sym("control"), "ode": ode, "alg": alg / row_sizes}
    # CasADi bounds the root mean square of the errors, and the tolerances are meant for each variable.
    fraction = 1 / math.sqrt(min(nx + nz, 100))
    options = {"reltol": fraction * rtol, "abstol": fraction * atol, "step0": 1, "max_num_steps": MOST_STEPS}
    options["show_eval_warnings"] = False
    # The run keeps z consistent itself. The integrator's own iteration would fail where rounding blurs an equation.
    stiff = {"cache": {"jacF": _jacobian(dae)}, "init_tol": 1e100} if plugin == "rosenbrock" else {}
    return ca.integrator("interval", plugin, dae, 0, list(grid), options | stiff)


def _jacobian(dae: dict[str, Any]) -> Any:
    """A replacement for the integrator's own Jacobian function, which fails where a derivative is infinite."""
    names = ["t", "x", "z", "p", "u"]
    rows = dae | {"quad": ca.SX(0, 1)}
    blocks = {
        f"jac_{of}_{wrt}": jacobian_of(rows[of], dae[wrt]) for wrt in ("x", "z", "t") for of in ("ode", "alg", "quad")
    }
    return ca.Function("jacF", [dae[name] for name in names], list(blocks.values()), names, list(blocks))


class Flow:
    """Runs an integrator for one run. `steps` and `rejected` count the work of the last interval."""

    def __init__(self, function: Any, functions: Functions) -> None:
        self._at = functions.at
        self._nx = len(functions.model.states)
        self._x, self._z, self._p = (np.zeros(function.nnz_in(name)) for name in ("x0", "z0", "p"))
        self._count = function.size2_out("xf")
        self._call = Call(function, self._x, self._z, self._p, results=2)
        self.steps = self.rejected = 0

    def __call__(
        self, w: Array, h: float, slopes: Array, quartics: Array, row_sizes: Array, scales: Array
    ) -> Array | None:
        """A row of y for each point of the grid, or None where the integrator did not get through."""
        nx, y = self._nx, w[self._at[Vec.Y]] / scales
        self._x[:nx], self._z[:] = y[:nx], y[nx:]
        np.concatenate([w, slopes, quartics.ravel(), row_sizes, scales, (h,)], out=self._p)
        self._call()
        statistics = self._call.buffer.stats()
        self.steps, self.rejected = statistics["n_steps"], statistics["n_reject"]
        if self._call.buffer.ret():
            return None
        x, z = (each.reshape(self._count, -1) for each in self._call.results)
        found: Array = np.concatenate([x[:, :nx], z], axis=1) * scales
        return found if np.isfinite(found).all() else None
