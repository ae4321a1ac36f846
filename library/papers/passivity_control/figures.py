"""The counterparts of the paper's figures 3, 4, 6 and 8, for each scenario, and the four plants side by side."""

import functools
from typing import Any

from plantwire.library.papers.passivity_control.scenarios import CASES, SCENARIOS
from plantwire.library.papers.study import Figure, Reproduction, ScenarioRun
from plantwire.views.figures import COLOURS, GREY, finish, labelled, new_figure


def _label(run: ScenarioRun, name: str, path: str) -> str:
    return labelled(name, run.result.units[path] if run.details.case.valved else "")


def _time_label(run: ScenarioRun) -> str:
    return "time [s]" if run.details.case.valved else "time"


def _scenario(name: str, found: Reproduction) -> Any:
    run = found.runs[name]
    result, (case, target, columns, _) = run.result, run.details
    keys = [*case.states, "input"]
    figure, axes = new_figure(len(keys), title=f"Passivity-based control: {name}", sharex=True)
    entries = {}
    for each, key, level in zip(axes, keys, target.values(), strict=True):
        (entries["plant"],) = each.plot(result.time, result[columns[key]])
        if f"xd_{key}" in columns:
            (entries["controller's state"],) = each.plot(result.time, result[columns[f"xd_{key}"]], ":")
        entries["target"] = each.axhline(level, linestyle="--", color=GREY, zorder=1)
        each.set_ylabel(_label(run, "w" if key == "input" else key, columns[key]))
    axes[-1].set_xlabel(_time_label(run))
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=3, frameon=False)
    return finish(figure)


def _outputs(found: Reproduction) -> Any:
    figure, axes = new_figure(4, columns=2, title="Passivity-based control of four plants", size=(10, 6))
    laws = {"": "passivity-based", "_open_loop": "open loop", "_misprinted": "as printed"}
    entries = {}
    for each, name in zip(axes, CASES, strict=True):
        run = found.runs[name]
        output = run.details.case.output
        for (ending, law), colour in zip(laws.items(), COLOURS, strict=False):
            if other := found.runs.get(name + ending):
                (entries[law],) = each.plot(other.result.time, other.result[f"plant.{output}"], color=colour)
        entries["target"] = each.axhline(run.details.target[output], linestyle="--", color=GREY, zorder=1)
        each.set(title=name, xlabel=_time_label(run), ylabel=_label(run, output, f"plant.{output}"))
        each.set_xlim(0, run.result.time[-1] * 0.6)
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=4, frameon=False)
    return finish(figure)


FIGURES = [
    *(Figure(name, (name,), functools.partial(_scenario, name)) for name in SCENARIOS),
    Figure("outputs", tuple(CASES), _outputs),
]
