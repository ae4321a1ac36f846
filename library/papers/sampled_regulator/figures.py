"""The counterparts of the paper's figures 2 and 3, for each simulation, and of its figure 5."""

import functools
from typing import Any

from plantwire.library.papers.sampled_regulator import scenarios
from plantwire.library.papers.study import Figure, Reproduction, panels_over_days
from plantwire.views.figures import GREY, INK, finish, new_figure


def _simulation(name: str, study: Reproduction) -> Any:
    result = study.runs[name].result
    figure, (cod, rate) = new_figure(2, title=f"Sampled regulator: {name}", size=(8.5, 5), sharex=True)
    cod.plot(result.time, result["plant.feed.S"], color=GREY, linewidth=1, label="inlet")
    cod.plot(result.time, result["plant.reactor.S"], label="reactor")
    cod.plot(result.time, result[scenarios.SETPOINT], "--", color=INK, linewidth=1, label="set point")
    cod.set(ylabel="COD [kg/m3]", ylim=(0, None))
    cod.legend(frameon=False, ncols=3, loc="upper right")
    rate.plot(result.time, result["plant.D"], linewidth=1)
    rate.set(xlabel="time [d]", ylabel="dilution rate [1/d]", ylim=(0, None))
    return finish(figure)


def _laboratory(study: Reproduction) -> Any:
    model, rig = study.runs["lab"].result, scenarios.on_the_rig(study.setups["lab"])
    inlet, cod = model["plant.feed.S"], model["plant.reactor.S"]
    curves = {
        "inlet COD [g/L]": (inlet, rig["plant.station.COD"]),
        "COD [g/L]": (cod, rig["plant.COD"]),
        "removal [%]": (100 * (1 - cod / inlet), rig["plant.removal"]),
        "residence time [d]": (1 / model["plant.D"].clip(1e-12), rig["plant.residence_time"]),
    }
    figure, axes = panels_over_days("The laboratory experiment", curves, (8.5, 7))
    for each, (on_model, on_rig) in zip(axes, curves.values(), strict=True):
        each.plot(model.time, on_model, label="the paper's model")
        each.plot(rig.time, on_rig, label="the rig, on AM2")
    axes[1].plot(model.time, model[scenarios.SETPOINT], "--", color=INK, linewidth=1)
    axes[0].legend(frameon=False, loc="lower right")
    return finish(figure)


FIGURES = (
    *(Figure(name, (name,), functools.partial(_simulation, name)) for name in scenarios.SCENARIOS if name != "lab"),
    Figure("lab", ("lab",), _laboratory),
)
