"""The counterparts of the paper's figures 1 to 3: the start-up with its input, and the step in the inlet."""

import functools
from collections.abc import Mapping
from typing import Any

from plantwire.library.papers.damping_feedback.scenarios import COLUMNS, SCENARIOS
from plantwire.library.papers.study import Figure, Reproduction, panels_over_days
from plantwire.views.figures import finish

_LABELS = {"X1": "X1 [g/L]", "X2": "X2 [g/L]", "S1": "S1 [g/L]", "S2": "S2 [mmol/L]", "D": "D [1/d]"}
_STARTS = {
    "startup": "general method",
    "published_sign_fixed": "published, sign changed",
}
_STEPS = {
    "inlet_step": "general method",
    "published_sign_fixed_step": "published, sign changed",
    "inlet_step_frozen_target": "general method, first target kept",
    "inlet_step_open_loop": "no feedback",
}


def _runs(title: str, labels: Mapping[str, str], found: Reproduction, *, from_the_step: bool = False) -> Any:
    paths = {COLUMNS[key]: label for key, label in _LABELS.items()} | {"plant.S1_in": "inlet S1 [g/L]"}
    figure, axes = panels_over_days(title, paths.values(), (10, 6.5), columns=2)
    for each, path in zip(axes, paths, strict=True):
        for k, (name, law) in enumerate(labels.items()):
            result, rows = found.runs[name].result, found.setups[name]["schedule"]
            begin = 0.8 * rows[1][0] if from_the_step and len(rows) > 1 else 0
            shown = result.time >= begin
            each.plot(result.time[shown], result[path][shown], "--" if k == 1 else "-", label=law, linewidth=1.4)
    if len(labels) > 1:
        figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    return finish(figure)


FIGURES = [
    *(Figure(name, (name,), functools.partial(_runs, f"Damping feedback: {name}", {name: name})) for name in SCENARIOS),
    Figure("laws", tuple(_STARTS), functools.partial(_runs, "Start-up of AM1 under damping feedback", _STARTS)),
    Figure("rejection", tuple(_STEPS), functools.partial(_runs, "A step in the inlet", _STEPS, from_the_step=True)),
]
