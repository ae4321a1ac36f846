"""The columns of expressions that the runtime calls for."""

from collections.abc import Iterable
from typing import Any

import casadi as ca

from plantwire.compose import Model
from plantwire.compose.dae.dependence import depends
from plantwire.compose.dae.layout import Vec
from plantwire.compose.dae.model import Detection


def recorded(model: Model, path: str) -> tuple[int, int]:
    """A path's column for the recorder, and its sign."""
    _, vector, row, sign = model.entry(path)
    return -1 - row if vector == Vec.V else model.layout.first[vector] + row, sign


def plain_functions(model: Model) -> dict[str, Any]:
    """What each function of the model computes, but for those that need derivatives."""
    actions = model.events.actions
    clocks = [each for each in actions if each.trigger is None]
    timing = [each for clock in clocks for each in (clock.period, clock.offset)]
    timing += [each.duration for each in model.delays]
    indicators = _column(each.indicator for each in model.events.conditions)
    timed = model.events.detected(Detection.TIME_EVENT)
    if timed:
        slopes = ca.DM([model.events.conditions[row].slope for row in timed])
        indicators[timed] = -slopes * ca.substitute(indicators[timed], model.t, ca.SX(0))
    checks = [each.holds for each in model.parameter_checks]
    functions = {
        "start": _column([model.initial.values, *timing, *checks]),
        "indicators": indicators,
        "triggers": _column(each.trigger for each in actions[len(clocks) :]),
        "remembered": model.events.remembered,
        "checks": _column(each.holds for each in model.checks),
        "surplus": _column(side for left, right, _ in model.initial.surplus for side in (left, right)),
        "sources": _column(each.source for each in model.delays),
        "values": model.equations.values,
    }
    for k, stage in enumerate(model.events.stages):
        functions[f"stage{k}"] = _column(each for action in stage.actions for each in actions[action].results)
    return functions


def detections(model: Model, indicators: Any) -> list[str]:
    """How the runtime detects a switch of each condition."""
    on_states = depends(indicators, model.layout.y)
    return [
        {
            Detection.AT_EVENTS: "PW_AT_EVENTS",
            Detection.TIME_EVENT: "PW_RISING" if each.slope > 0 else "PW_FALLING",
        }.get(each.detection, "PW_ON_STATES" if moves else "PW_ON_TIME")
        for each, moves in zip(model.events.conditions, on_states, strict=True)
    ]


def _column(parts: Iterable[Any]) -> Any:
    return ca.densify(ca.vcat([ca.SX(0, 1), *parts]))
