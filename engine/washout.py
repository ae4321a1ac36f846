"""Notice a steady start that has fallen onto washout, although the population would grow."""

import warnings

import casadi as ca

from plantwire.blocks.errors import PlantwireWarning, listing
from plantwire.compose import Model
from plantwire.compose.forms import rows_of
from plantwire.compose.steady_start import ABSENT, populations
from plantwire.engine.protocol import Engine, Request


class WashoutWatch:
    """The guesses of a steady start suit the model's own parameters, and a run may have others."""

    def __init__(self, model: Model) -> None:
        self._model, self._rows = model, populations(model)
        growth = ca.diag(ca.jacobian(rows_of(model.ode, self._rows), rows_of(model.x, self._rows)))
        point = ca.vertcat(model.x, model.z, model.u, model.d, model.m)
        self._growth = ca.Function("growth", [model.t, point, model.p], [ca.densify(growth)])

    def check(self, engine: Engine, request: Request) -> None:
        stepper = engine.stepper(request)
        if stepper.advance(0, through=False):
            return
        point, states = stepper.point(), self._model.states
        rates = self._growth(0, point, request.p).nonzeros()
        lost = [
            states[row].path
            for row, rate in zip(self._rows, rates, strict=True)
            if rate > 0 and point[row] < ABSENT * states[row].nominal
        ]
        if lost:
            fault = f"{self._model.name}: the steady start is a washout of {listing(lost)}, which any trace would leave"
            remedy = "For the working point, start from params=steady_state(...).params"
            warnings.warn(f"{fault}. {remedy}", PlantwireWarning, stacklevel=4)
