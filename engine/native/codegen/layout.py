"""Where a model's numbers are in the runtime's point `w`, and the columns of expressions that the runtime calls for."""

import functools
from collections.abc import Iterable
from typing import Any

import casadi as ca

from plantwire.compose import Model
from plantwire.compose.dae.dependence import depends
from plantwire.compose.dae.layout import Vec
from plantwire.compose.dae.model import Detection


class Layout:
    """`at[name]` is the place in w of the first of t, x, z, u, d, m, du, pre or p."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.du, self.w, self.at, self.y = model.du, model.layout.w, model.layout.first, model.layout.y
        self.stages, self.actions = model.events.stages, model.events.actions
        self.clocks = [each for each in self.actions if each.trigger is None]

    def column(self, path: str) -> tuple[int, int]:
        """A path's column for the recorder, and its sign."""
        _, vector, row, sign = self.model.entry(path)
        return -1 - row if vector == Vec.V else self.at[vector] + row, sign

    @functools.cached_property
    def plain_functions(self) -> dict[str, Any]:
        """What each function of the model computes, but for those that need derivatives."""
        model = self.model
        first = ca.vertsplit(model.initial.values, [0, self.y.numel(), model.initial.values.numel()])
        timing = [each for clock in self.clocks for each in (clock.period, clock.offset)]
        timing += [each.duration for each in model.delays]
        indicators = _column(each.indicator for each in model.events.conditions)
        timed = [row for row, each in enumerate(model.events.conditions) if each.detection == Detection.TIME_EVENT]
        if timed:
            slopes = ca.DM([model.events.conditions[row].slope for row in timed])
            indicators[timed] = -slopes * ca.substitute(indicators[timed], model.t, ca.SX(0))
        checks = [each.holds for each in model.parameter_checks]
        functions = {
            "start": _column([first[0], model.input_defaults, first[1], *timing, *checks]),
            "indicators": indicators,
            "triggers": _column(each.trigger for each in self.actions[len(self.clocks) :]),
            "remembered": model.events.remembered,
            "checks": _column(each.holds for each in model.checks),
            "surplus": _column(side for left, right, _ in model.initial.surplus for side in (left, right)),
            "sources": _column(each.source for each in model.delays),
            "values": model.equations.values,
        }
        for k, stage in enumerate(self.stages):
            functions[f"stage{k}"] = _column(each for action in stage.actions for each in self.actions[action].results)
        return functions

    def detections(self) -> list[str]:
        """How the runtime detects a switch of each condition."""
        on_states = depends(self.plain_functions["indicators"], self.y)
        return [
            {
                Detection.AT_EVENTS: "PW_AT_EVENTS",
                Detection.TIME_EVENT: "PW_RISING" if each.slope > 0 else "PW_FALLING",
            }.get(each.detection, "PW_ON_STATES" if moves else "PW_ON_TIME")
            for each, moves in zip(self.model.events.conditions, on_states, strict=True)
        ]


def _column(parts: Iterable[Any]) -> Any:
    return ca.densify(ca.vcat([ca.SX(0, 1), *parts]))
