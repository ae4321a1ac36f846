"""The equilibrium that set points ask for: in numbers for a design, and solved all through a run by a controller."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from plantwire.blocks import InputError, PlantwireError
from plantwire.blocks.errors import listing
from plantwire.compose.assembly.checks import RANGE_SLACK
from plantwire.compose.dae.model import SX, Array
from plantwire.library.designs.law import Law, flat_name
from plantwire.library.designs.plant_form import PlantForm, elements
from plantwire.library.designs.report import AssumptionError, Inquiry
from plantwire.library.designs.terms import Expansion
from plantwire.studies import steady_state


class Target(NamedTuple):
    """An equilibrium, in numbers or in symbols: the state, the inputs, and the plant's algebraic unknowns."""

    x: Any
    u: Any
    z: Any


def find_target(form: PlantForm, setpoints: Mapping[str, Any], guess: Mapping[str, Any] | None) -> Target:
    """The working point at which the set points are met, for the design's parameters and other inputs."""
    if len(setpoints) != len(form.inputs):
        fault = f"there are {len(setpoints)} for the {len(form.inputs)} of {listing(form.inputs)}"
        raise AssumptionError(form.method, "one set point for each input", fault)
    try:
        point = steady_state(form.model, fix=setpoints, free=form.inputs, guess=guess)
    except InputError:
        raise
    except PlantwireError as error:
        raise AssumptionError(form.method, "an equilibrium at the set points", f"none was found: {error}") from None
    groups = form.states, form.inputs, form.names.get("z", [])
    return Target(*(np.array([point[path] for path in paths], dtype=float) for paths in groups))


def check_reach(inquiry: Inquiry, form: PlantForm, target: Target, limits: list[tuple[float, float]]) -> None:
    """The inputs that hold the target must be within their limits."""
    needs = list(zip(form.inputs, target.u, limits, strict=True))
    beyond = [each for each in needs if not each[2][0] - 1e-12 <= each[1] <= each[2][1] + 1e-12]
    detail = "; ".join(
        f"{path} is {value:.6g} there, with limits {low:g} to {high:g}" for path, value, (low, high) in beyond or needs
    )
    inquiry.assume("a target within the limits", not beyond, detail, "Choose other set points, or wider limits")


def setpoint_inputs(law: Law, setpoints: Mapping[str, Any]) -> dict[str, SX]:
    """An input NAME_setpoint of the controller for each set point."""
    model = law.model
    return {
        path: law.input(
            f"{flat_name(path)}_setpoint",
            model.entry(path).variable.number(value),
            model.unit(path) or None,
            nominal=model.entry(path).variable.nominal,
        )
        for path, value in setpoints.items()
    }


def moving_target(
    law: Law, form: PlantForm, setpoints: Mapping[str, SX], near: Target, *, follow: bool = True
) -> Target:
    """The controller's unknowns `target`: the equilibrium for its set points and the plant's other inputs.

    Unless it is to `follow` those inputs, it takes the parameters `assumed` in their place. A balance that is a
    multiple of its own state, as that of a biomass is, is divided by that state, so the target cannot be washout.
    """
    model, paths = form.model, [*form.states, *form.inputs, *form.names.get("z", [])]
    unknowns = law.unknown("target", np.concatenate(near), over=elements(model, paths), doc="the equilibrium")
    rates, kept = _without_washout(form, near.x)
    residuals = ca.vertcat(rates, form.alg, *(form.variables[path] - value for path, value in setpoints.items()))
    residuals = ca.substitute(residuals, ca.vertcat(form.x, form.u, form.z), unknowns)
    if not follow and form.w.numel():
        names = form.names["w"]
        over = elements(model, names) if "time" not in names else [flat_name(each) for each in names]
        assumed = law.param("assumed", form.defaults["w"], over=over, doc="what the target takes the input to be")
        residuals = ca.substitute(residuals, form.w, assumed)
    law.solve(residuals)
    for row, path in enumerate(form.states):
        variable, value = model.entry(path).variable, unknowns[row]
        slack = RANGE_SLACK * variable.nominal
        holds = ca.logic_and(_above(value, variable.low - slack), _above(-value, -variable.high - slack))
        holds = ca.logic_and(holds, value * np.sign(near.x[row]) > 0) if row in kept else holds
        law.require(holds, f"the design assumes an equilibrium at the set points, but its {path} is out of range")
    count, inputs = len(form.states), len(form.inputs)
    return Target(*ca.vertsplit(unknowns, [0, count, count + inputs, len(paths)]))


def _above(value: SX, low: float) -> SX:
    return value >= low if math.isfinite(low) else ca.SX(1)


def _without_washout(form: PlantForm, x: Array) -> tuple[SX, set[int]]:
    """The derivatives, each divided by its own state where that is a nonzero factor of it; and the rows so divided."""
    expansion = Expansion(ca.vertcat(form.x, form.z))
    rates, rows = ca.densify(form.f + form.g @ form.u), set()
    for row, nominal in enumerate(form.nominals):
        terms = expansion.terms(rates[row])
        quotients = [expansion.quotient(monomial, form.x[row]) for monomial in terms]
        if abs(x[row]) > 1e-9 * nominal and all(q is not None for q in quotients):
            rates[row] = sum(a * b for a, b in zip(terms.values(), quotients, strict=True))
            rows.add(row)
    return rates, rows
