"""Check that a run has the same events at the same times, whatever values some parameters and inputs take."""

from collections.abc import Iterator, Sequence
from typing import Any

import casadi as ca

from plantwire.blocks.errors import ModelError
from plantwire.compose import Model
from plantwire.compose.dae.dependence import reads
from plantwire.compose.dae.layout import Vec
from plantwire.compose.dae.model import Detection
from plantwire.compose.flat.system import Origin
from plantwire.engine.protocol import Request

_REMEDY = "Make it smooth or give it event=False, or use `sensitivities`, which follows events that move"


def check_events_are_fixed(model: Model, request: Request, varied: Sequence[int], steered: Sequence[int]) -> None:
    """Refuse a plant whose events move with its states, with the rows `varied` of p or with the rows `steered` of u."""
    if model.delays:
        raise _refusal(model.delays[0].origin, "a transport delay has no place in a differentiable function")
    if ties := [row for row in steered if row in model.input_slopes.values()]:
        raise ModelError(f"{model.name} needs the slope of {model.inputs[ties[0]].path}, which a held control lacks")
    movers = _Movers(model, request, varied, steered)
    for origin, timing in _timings(model, request, movers):
        if movers.move(timing):
            fault = "the time of this event depends on a state or on what is varied, so no one sequence of events fits"
            raise _refusal(origin, fault)
    for action in model.events.actions:
        for each in action.assignments:
            if each.delay is not None and ca.depends_on(each.delay, ca.vertcat(model.t, model.u, model.d, model.m)):
                raise _refusal(action.origin, "in a differentiable function, a delay must be made of parameters")


class _Movers:
    """The symbols whose values depend on the states or on what is varied, by their places in `symbols`."""

    def __init__(self, model: Model, request: Request, varied: Sequence[int], steered: Sequence[int]) -> None:
        self.symbols, rows = model.layout.symbols, model.layout.rows
        self.at = {name: each.start for name, each in rows.items()}
        at, fed = self.at, set(request.driven)
        self.places = {*rows[Vec.Y], *model.initial.free}
        self.places |= {at[Vec.P] + row for row in varied} | {at[Vec.U] + row for row in steered}
        sources = [
            *((row, model.initial.values[row]) for row in rows[Vec.D]),
            *((at[Vec.U] + row, model.input_defaults[row]) for row in range(len(model.inputs)) if row not in fed),
            *((at[Vec.M] + row, each.indicator) for row, each in enumerate(model.events.conditions)),
            *((at[Vec.PRE] + row, model.events.remembered[row]) for row in range(model.pre.numel())),
            *((at[each.vector] + each.row, each.value) for one in model.events.actions for each in one.assignments),
        ]
        links = [(target, self.read(value)) for target, value in sources]
        while fresh := {target for target, read in links if read & self.places} - self.places:
            self.places |= fresh

    def read(self, expression: Any) -> set[int]:
        return set().union(*reads(expression, self.symbols))

    def move(self, expression: Any) -> bool:
        return bool(self.read(expression) & self.places)


def _timings(model: Model, request: Request, movers: _Movers) -> Iterator[tuple[Origin, Any]]:
    """The expressions that decide when events happen. Conditions that only unrequested outputs read are left out."""
    needed = [model.equations.ode, model.equations.alg, model.initial.residuals, model.events.remembered]
    needed += [model.expression(path) for path in request.outputs or ()]
    for action in model.events.actions:
        needed += [each.value for each in action.assignments]
        for timing in (action.period, action.offset, action.trigger, *(each.delay for each in action.assignments)):
            if timing is not None:
                yield action.origin, timing
    used = movers.read(ca.vcat(needed))
    behind = {k: movers.read(each.indicator) for k, each in enumerate(model.events.conditions, movers.at[Vec.M])}
    while fresh := set().union(*(behind[place] for place in used & behind.keys())) - used:
        used |= fresh
    for place, condition in enumerate(model.events.conditions, movers.at[Vec.M]):
        if place in used and condition.detection != Detection.AT_EVENTS:
            yield condition.origin, condition.indicator


def _refusal(origin: Origin, fault: str) -> ModelError:
    return ModelError(origin.about(f"{fault}.\n{_REMEDY}."))
