"""The columns of expressions that the runtime calls for."""

from typing import Any

import casadi as ca

from plantwire.compose import Model
from plantwire.compose.dae.dependence import depends
from plantwire.compose.dae.layout import Vec
from plantwire.compose.dae.model import Detection
from plantwire.compose.flat.forms import column_of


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
    indicators = column_of(each.indicator for each in model.events.conditions)
    timed = model.events.detected(Detection.TIME_EVENT)
    if timed:
        slopes = ca.DM([model.events.conditions[row].slope for row in timed])
        indicators[timed] = -slopes * ca.substitute(indicators[timed], model.t, ca.SX(0))
    checks = [each.holds for each in model.parameter_checks]
    functions = {
        "start": column_of([model.initial.values, *timing, *checks]),
        "indicators": indicators,
        "triggers": column_of(each.trigger for each in actions[len(clocks) :]),
        "remembered": model.events.remembered,
        "checks": column_of(each.holds for each in model.checks),
        "surplus": column_of(side for left, right, _ in model.initial.surplus for side in (left, right)),
        "sources": column_of(each.source for each in model.delays),
        "values": model.equations.values,
    }
    for k, stage in enumerate(model.events.stages):
        functions[f"stage{k}"] = column_of(each for action in stage.actions for each in actions[action].results)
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
