"""Where a model's numbers are in the runtime's point `w`, and the columns of expressions that the runtime calls for."""

import functools
import itertools
from collections import defaultdict
from collections.abc import Iterable
from typing import Any, NamedTuple

import casadi as ca

from plantwire.compose import Model
from plantwire.compose.dae.dependence import depends, reads
from plantwire.compose.dae.layout import Vec
from plantwire.compose.dae.model import Action, Detection


class Stage(NamedTuple):
    """Actions, by their number in the model, of which none reads what an earlier one writes."""

    actions: list[int]
    reads_solution: bool


class Layout:
    """`at[name]` is the place in w of the first of t, x, z, u, d, m, du, pre or p."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.du = ca.SX.sym("du", model.u.numel())
        parts = {
            name: self.du if name == "du" else getattr(model, name)
            for name in ["t", "x", "z", "u", "d", "m", "du", "pre", "p"]
        }
        self.w = ca.vcat(list(parts.values()))
        self.at = dict(
            zip(parts, itertools.accumulate((each.numel() for each in parts.values()), initial=0), strict=False)
        )
        self.y = ca.vertcat(model.x, model.z)
        self.stages = self._stages()
        self.action_order = [k for stage in self.stages for k in stage.actions]
        self.actions = [model.events.actions[k] for k in self.action_order]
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
            functions[f"stage{k}"] = _column(
                each for action in stage.actions for each in _results(model.events.actions[action])
            )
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

    def _stages(self) -> list[Stage]:
        """Each action takes the first stage that keeps it in order with earlier ones that share a variable with it."""
        model, at = self.model, self.at
        if not model.events.actions:
            return []
        results = [_results(action) for action in model.events.actions]
        rows = iter(reads(_column(itertools.chain(*results)), self.w))
        behind = dict(enumerate(reads(_column(each.indicator for each in model.events.conditions), self.w), at[Vec.M]))
        behind |= dict.fromkeys(range(at[Vec.Z], at[Vec.U]), sorted(set().union(*reads(model.equations.alg, self.w))))
        written: dict[int, int] = defaultdict(lambda: -1)
        read: dict[int, int] = defaultdict(int)
        stages: dict[tuple[bool, int], list[tuple[int, bool]]] = defaultdict(list)
        for k, action in enumerate(model.events.actions):
            sources = set().union(*itertools.islice(rows, len(results[k])))
            reads_solution = any(place in behind for place in sources)
            expanded: set[int] = set()
            while fresh := {
                id(behind[place]): behind[place]
                for place in sources
                if place in behind and id(behind[place]) not in expanded
            }:
                expanded |= fresh.keys()
                sources = sources.union(*fresh.values())
            targets = [at[each.vector] + each.row for each in action.assignments]
            level = max(
                [
                    0,
                    *(written[place] + 1 for place in sources),
                    *(max(written[place], read[place]) for place in targets),
                ]
            )
            for place in sources:
                read[place] = max(read[place], level)
            written.update(dict.fromkeys(targets, level))
            stages[action.trigger is not None, level].append((k, reads_solution))
        return [
            Stage([k for k, _ in members], any(flag for _, flag in members)) for _, members in sorted(stages.items())
        ]


def _results(action: Action) -> list[Any]:
    return [
        each for assignment in action.assignments for each in (assignment.value, assignment.delay) if each is not None
    ]


def _column(parts: Iterable[Any]) -> Any:
    return ca.densify(ca.vcat([ca.SX(0, 1), *parts]))
