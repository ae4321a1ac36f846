"""The counterparts of the paper's figures 2 to 5, for each scenario, and the three laws side by side."""

import functools
from typing import Any

from plantwire.library.papers.study import Figure, Reproduction, panels_over_days
from plantwire.library.papers.two_stage_digester.scenarios import COLUMNS, SCENARIOS, SETPOINTS
from plantwire.views.figures import GREY, finish

_LAWS = {"load_steps": "published law", "load_steps_open_loop": "no feedback", "load_steps_weighted": "weighted law"}
_LABELS = {"x2": "COD, stage 1 [g/L]", "x9": "VFA, stage 2 [mmol/L]", "D1": "D1 [1/d]", "D2": "D2 [1/d]"}


def _scenario(name: str, found: Reproduction) -> Any:
    result = found.runs[name].result
    labels = {"plant.S1_in": "inlet COD [g/L]", "plant.S2_in": "inlet VFA [mmol/L]"}
    labels |= {COLUMNS[key]: _LABELS[key] for key in ("D1", "D2", "x2", "x9")}
    figure, axes = panels_over_days(f"Two-stage digester: {name}", labels.values(), (10, 6.5), columns=2)
    for each, path in zip(axes, labels, strict=True):
        each.plot(result.time, result[path])
    for each, path in zip(axes[4:], SETPOINTS.values(), strict=True):
        each.plot(result.time, result[path], "--", color=GREY, label="set point")
    axes[-1].legend(frameon=False)
    return finish(figure)


def _laws(found: Reproduction) -> Any:
    figure, axes = panels_over_days("Two-stage digester under load steps", _LABELS.values(), (10, 5.5), columns=2)
    for each, key in zip(axes, _LABELS, strict=True):
        for name, law in _LAWS.items():
            result = found.runs[name].result
            each.plot(result.time, result[COLUMNS[key]], label=law, linewidth=1.3)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return finish(figure)


FIGURES = [
    *(Figure(name, (name,), functools.partial(_scenario, name)) for name in SCENARIOS),
    Figure("laws", tuple(_LAWS), _laws),
]
