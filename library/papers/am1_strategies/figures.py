"""The counterpart of the paper's figure of the parallelograms, and a figure for each scenario."""

import functools
from typing import Any

import numpy as np

from plantwire.library.papers.am1_strategies.plant import chain_of, columns, steady_gas
from plantwire.library.papers.am1_strategies.scenarios import SCENARIOS
from plantwire.library.papers.study import Figure, Reproduction, panels_over_days
from plantwire.views.figures import COLOURS, GREY, finish, new_figure

_LABELS = {
    "s1": "COD s1 [g/L]",
    "x1": "acidogens x1 [g/L]",
    "s2": "VFA s2 [mmol/L]",
    "x2": "methanogens x2 [g/L]",
    "u": "input [1/d]",
    "Q": "methane [mmol/(L d)]",
    "s": "BOD s [mmol/L]",
}
_SOUR = {"acidification": "constant input", "acidification_feedback": "methane feedback"}


def _scenario(name: str, study: Reproduction) -> Any:
    run, target = columns(study.runs[name].result, "plant."), study.results[name].get("equilibrium") or {}
    figure, axes = panels_over_days(f"AM1: {name}", list(_LABELS.values())[:6], (10, 6.5), columns=2)
    for each, key in zip(axes, _LABELS, strict=False):
        each.plot(run["t"], run[key])
        if key in target:
            each.axhline(target[key], linestyle="--", color=GREY, zorder=1, label="equilibrium")
    if target:
        axes[0].legend(frameon=False)
    return finish(figure)


def _parallelograms(study: Reproduction) -> Any:
    result, report = study.runs["bounded_open_loop"][1:]
    run = columns(result, "plant.")
    figure, axes = new_figure(2, columns=2, title="A bounded input leads into the parallelograms", size=(9, 4))
    for each, region, (z, x) in zip(axes, report.parallelograms, (("s1", "x1"), ("s", "x2")), strict=True):
        corners = region.vertices
        each.fill(*corners.T, facecolor=COLOURS[1] + "30", edgecolor=COLOURS[1], label="parallelogram")
        each.axline(corners[0], corners[2], color=GREY, linestyle="--", linewidth=1, label="equilibria")
        each.plot(run[z], run[x], color=COLOURS[0], linewidth=1.2, label="run")
        room = 0.5 * np.ptp(corners, axis=0)
        xlim, ylim = zip(corners.min(axis=0) - room, corners.max(axis=0) + room, strict=True)
        each.set(xlabel=_LABELS[z], ylabel=_LABELS[x], xlim=xlim, ylim=ylim)
    axes[0].legend(frameon=False)
    return finish(figure)


def _acidification(study: Reproduction) -> Any:
    keys = ("s2", "x2", "u")
    figure, axes = panels_over_days("From an acidified start", [_LABELS[key] for key in keys], (8.5, 5.5))
    for name, label in _SOUR.items():
        run = columns(study.runs[name].result, "plant.")
        early = run["t"] <= 60
        for each, key in zip(axes, keys, strict=True):
            each.plot(run["t"][early], run[key][early], label=label)
    axes[0].legend(frameon=False)
    return finish(figure)


def _seeking(name: str, study: Reproduction) -> Any:
    run, chain = columns(study.runs[name].result, "plant.plant."), chain_of(study.setups[name])
    figure, (history, curve) = new_figure(2, columns=2, title=f"Extremum seeking: {name}", size=(9, 4))
    history.plot(run["t"], run["u"], drawstyle="steps-post")
    history.set(xlabel="time [d]", ylabel="input [1/d]")
    inputs, probes = np.linspace(0, chain.washout_input, 200), np.array(study.results[name]["probes_q_Q"])
    curve.plot(inputs, [steady_gas(chain, u) for u in inputs], color=GREY, label="static characteristic")
    applied = probes[:, 0] * (1 if study.setups[name]["mode"] == "u" else probes[:, 1])
    curve.plot(applied, probes[:, 1], "o", markersize=4, label="probes")
    curve.set(xlabel="input [1/d]", ylabel="methane [mmol/(L d)]")
    curve.legend(frameon=False, loc="lower center")
    return finish(figure)


FIGURES = (
    *(
        Figure(name, (name,), functools.partial(_seeking if each.setup["kind"] == "seek" else _scenario, name))
        for name, each in SCENARIOS.items()
    ),
    Figure("recovery", tuple(_SOUR), _acidification),
    Figure("parallelograms", ("bounded_open_loop",), _parallelograms),
)
