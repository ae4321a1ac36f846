"""The two controllers that the paper misprints, as they are printed."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import casadi as ca

from plantwire.blocks import InputError
from plantwire.compose.dae.model import Array
from plantwire.library.designs import Controller
from plantwire.library.designs.passivation import Passivity, analyse
from plantwire.library.designs.passivity import lead
from plantwire.library.designs.plant_form import PlantForm
from plantwire.library.designs.report import Inquiry

VARIABLES = {"tanks": ["At"], "exothermic": ["reactor.k", "dH", "rho", "Cp"]}
"""What the misprinted terms are made of, beside the states."""


def printed_law(
    plant: str, form: PlantForm, output: str, pin: str, target: Mapping[str, float], *settings: Any
) -> Controller:
    """The controller with its misprint. `settings` are the damping, gamma and the limits."""
    if plant not in VARIABLES:
        raise InputError(f"the law 'printed' is for the plants tanks and exothermic. That of {plant} has no misprint")
    point: Array = [target[path] for path in form.states]  # type: ignore[assignment]
    parts = analyse(Inquiry(form.method, strict=False), form, output, form.region([point, form.start], None))
    law = form.law()
    level = law.input(f"{pin}_setpoint", target[pin])
    if plant == "tanks":
        lead(law, _without_flows(parts), form.states.index(pin), level, *settings)
    else:
        lead(law, parts, form.states.index(pin), level, *settings, for_pin=_without_square(parts))
    return law.controller()


def _without_flows(parts: Passivity) -> Passivity:
    """The tanks' R and J lack the flows x1 and x3 in the rows of the levels."""
    known, rest, decay = parts.form.variables, ca.SX(parts.split.non_dissipative), ca.SX(parts.decay)
    rest[3] = 1 / known["At"]
    decay[1], decay[3] = (1 / (known["At"] * known[level]) for level in ("x2", "x4"))
    return replace(parts, split=parts.split._replace(non_dissipative=rest), decay=decay)


def _without_square(parts: Passivity) -> Passivity:
    """The exothermic reactor's v lacks the square of the concentration in the heat of reaction."""
    known, rest = parts.form.variables, ca.SX(parts.split.non_dissipative)
    rest[1] += -known["dH"] / (known["rho"] * known["Cp"]) * known["reactor.k"] * (1 - known["x1"] ** 2)
    return replace(parts, split=parts.split._replace(non_dissipative=rest))
