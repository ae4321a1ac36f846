"""The counterpart of the paper's figure of the parallelograms, and a figure for each of the other strategies."""

from typing import Any

import numpy as np

from plantwire.library.papers.am1_strategies.plant import chain_of, columns, steady_gas
from plantwire.library.papers.study import Figure, Reproduction

_SOUR = {"acidification": "constant input", "acidification_feedback": "methane feedback"}


def _parallelograms(study: Reproduction) -> Any:
    from plantwire.engine.figures import COLOURS, GREY, finish, new_figure

    result, report = study.runs["bounded_open_loop"][1:]
    run = columns(result, "plant.")
    figure, axes = new_figure(2, columns=2, title="A bounded input leads into the parallelograms", size=(9, 4))
    planes = (("s1", "x1", "COD s1 [g/L]", "acidogens x1 [g/L]"), ("s", "x2", "BOD s [mmol/L]", "methanogens x2 [g/L]"))
    for each, region, (z, x, across, up) in zip(axes, report.parallelograms, planes, strict=True):
        corners = region.vertices
        each.fill(*corners.T, facecolor=COLOURS[1] + "30", edgecolor=COLOURS[1], label="parallelogram")
        each.axline(corners[0], corners[2], color=GREY, linestyle="--", linewidth=1, label="equilibria")
        each.plot(run[z], run[x], color=COLOURS[0], linewidth=1.2, label="run")
        low, high, room = corners.min(axis=0), corners.max(axis=0), 0.5 * np.ptp(corners, axis=0)
        each.set(
            xlabel=across,
            ylabel=up,
            xlim=(low[0] - room[0], high[0] + room[0]),
            ylim=(low[1] - room[1], high[1] + room[1]),
        )
    axes[0].legend(frameon=False)
    return finish(figure)


def _acidification(study: Reproduction) -> Any:
    from plantwire.engine.figures import finish, new_figure

    figure, axes = new_figure(3, title="From an acidified start", sharex=True, size=(8.5, 5.5))
    for name, label in _SOUR.items():
        run = columns(study.runs[name].result, "plant.")
        early = run["t"] <= 60
        for each, key, text in zip(
            axes, ("s2", "x2", "u"), ("VFA [mmol/L]", "methanogens [g/L]", "input [1/d]"), strict=True
        ):
            each.plot(run["t"][early], run[key][early], label=label)
            each.set_ylabel(text)
    axes[0].legend(frameon=False)
    axes[-1].set_xlabel("time [d]")
    return finish(figure)


def _seeking(study: Reproduction) -> Any:
    from plantwire.engine.figures import GREY, finish, new_figure

    run, chain = columns(study.runs["seek_u"].result, "plant.plant."), chain_of(study.setups["seek_u"])
    figure, (history, curve) = new_figure(2, columns=2, title="Extremum seeking", size=(9, 4))
    history.plot(run["t"], run["u"], drawstyle="steps-post")
    history.set(xlabel="time [d]", ylabel="input [1/d]")
    inputs, probes = np.linspace(0, chain.washout_input, 200), np.array(study.results["seek_u"]["probes_q_Q"])
    curve.plot(inputs, [steady_gas(chain, u) for u in inputs], color=GREY, label="static characteristic")
    applied = probes[:, 0] * (1 if study.setups["seek_u"]["mode"] == "u" else probes[:, 1])
    curve.plot(applied, probes[:, 1], "o", markersize=4, label="probes")
    curve.set(xlabel="input [1/d]", ylabel="methane [mmol/(L d)]")
    curve.legend(frameon=False, loc="lower center")
    return finish(figure)


FIGURES = (
    Figure("acidification", tuple(_SOUR), _acidification),
    Figure("seeking", ("seek_u",), _seeking),
    Figure("parallelograms", ("bounded_open_loop",), _parallelograms),
)
