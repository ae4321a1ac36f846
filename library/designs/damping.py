"""Damping feedback from a homotopy potential.

Hudon and Guay, "Damping Feedback Stabilization of a Wastewater Treatment Plant", section 3. The drift is shifted by the
input that holds the target, since the paper's f(x*) = 0 is not true of a fed plant.
"""

import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np

from plantwire.blocks import InputError
from plantwire.compose.dae.model import SX, Array
from plantwire.library.designs.arguments import Plant, setpoint_paths
from plantwire.library.designs.controller import Controller
from plantwire.library.designs.formulas import Formula
from plantwire.library.designs.homotopy import Brackets, Potential, one_form, ray
from plantwire.library.designs.law import Law, Limits, flat_name
from plantwire.library.designs.plant_form import PlantForm, State, Values, in_order
from plantwire.library.designs.report import AssumptionError, DesignReport, Inquiry
from plantwire.library.designs.target import Target, check_reach, find_target, moving_target, setpoint_inputs
from plantwire.studies.steady.stability import Spectrum

METHOD = "Damping feedback"
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False, kw_only=True)
class DampingReport(DesignReport):
    """The target, and what holds there without limits on the inputs. `input_curvature` is g^T Hessian g of each input.

    Its methods take a state, as a list in the order of `target` or as a dict by path.
    """

    target: Mapping[str, float]
    orientation: int
    hessian_eigenvalues: Array
    input_curvature: Array
    open_loop_eigenvalues: Spectrum
    closed_loop_eigenvalues: Spectrum
    _potential: Potential = field(repr=False)
    _brackets: Brackets = field(repr=False)
    _gains: Array = field(repr=False)

    def potential(self, x: State) -> float:
        """psi, the integral of the one-form along the ray from the target."""
        return self.orientation * self._potential(x).value

    def one_form(self, x: State) -> Array:
        """omega = W F, with the orientation and the integrating factor."""
        return self.orientation * self._potential(x).form

    def exact_part(self, x: State) -> Array:
        """The gradient of psi."""
        return self.orientation * self._potential(x).gradient

    def anti_exact_part(self, x: State) -> Array:
        """The one-form less its exact part. It is orthogonal to x - x*, and the law does not use it."""
        return self.one_form(x) - self.exact_part(x)

    def feedback(self, x: State) -> Array:
        """The inputs that the law asks for at a state, before their limits."""
        held = np.array(list(self.target.values())[len(self._gains) :])
        return held - self._potential(x).g.T @ (self._gains * self.exact_part(x))  # type: ignore[no-any-return]

    def bracket_rank(self, x: State) -> int:
        """The dimension that F, g and the Lie brackets [F, g], [F, [F, g]] and so on span at a state."""
        return self._brackets.rank(x)


def damping_feedback(
    block: Plant,
    *,
    inputs: str | Iterable[str],
    setpoints: Mapping[str, float | str],
    gains: Values = 1.0,
    orientation: int | None = None,
    factor: Formula | None = None,
    nodes: int = 12,
    limits: Limits | Mapping[str, Limits] | None = None,
    follow: bool = True,
    states: Iterable[str] | None = None,
    params: Mapping[str, Any] | None = None,
    guess: Mapping[str, Any] | None = None,
    bounds: Mapping[str, Limits] | None = None,
    strict: bool = True,
) -> Controller:
    """The law u = u* - sum of gain_i (d psi / d x_i) g_i. With equal gains it is that of Jurdjevic and Quinn.

    psi integrates W F, times the integrating `factor`, from the target to x at `nodes` points; so it depends on the
    order and the units of `states`. `orientation`, 1 or -1, is its sign, and is chosen unless given. A set point may be
    that of an input itself. The other keywords are those of `damping_injection`.
    """
    if orientation not in (None, 1, -1):
        raise InputError(f"orientation is 1 or -1, or None to have it chosen, not {orientation!r}")
    if not isinstance(nodes, numbers.Integral) or not 1 <= nodes <= 100:
        raise InputError(f"nodes must be a whole number from 1 to 100, but is {nodes!r}")
    formulas = {"factor": (factor, 1)}
    outputs = setpoint_paths(setpoints)
    form = PlantForm(METHOD, block, inputs=inputs, outputs=outputs, states=states, params=params, formulas=formulas)
    if len(form.states) < 2:
        fault = f"{form.model.name} has only {form.states[0]}. For one state W is zero, and so is the feedback"
        raise AssumptionError(METHOD, "at least two states", fault)
    kappa = in_order("gains", gains, form.states, form.model)
    if (kappa < 0).any():
        raise InputError(f"gains must be at least 0, but one is {kappa.min():g}. Reverse the law with orientation")
    ends, point = form.limits(limits), find_target(form, setpoints, guess)
    inquiry = Inquiry(METHOD, strict=strict)
    check_reach(inquiry, form, point, ends)
    report = _report(inquiry, form, point, form.region([point.x, form.start], bounds), kappa, orientation, nodes)

    law = form.law()
    gain = law.param("gain", kappa, over=[flat_name(path) for path in form.states], ge=0, doc="kappa")
    sign = law.param("orientation", report.orientation, ge=-1, le=1, doc="the sign of psi")
    target = moving_target(law, form, setpoint_inputs(law, setpoints), point, follow=follow)
    value, gradient = _potential(law, form, target, point, nodes)
    asked = target.u - form.g.T @ (sign * gain * gradient)
    for row, path in enumerate(form.inputs):
        law.drive(path, asked[row], limits=ends[row])
    law.output("psi", sign * value, doc="the homotopy potential")
    return law.controller(report)


def _potential(law: Law, form: PlantForm, target: Target, near: Target, nodes: int) -> tuple[SX, SX]:
    """psi and its gradient at a fixed target. Each node of the ray has its own algebraic unknowns."""
    held, offset = ca.SX.sym("held", len(form.inputs)), ca.SX.sym("offset", len(form.states))
    omega = one_form(form, held)
    parts = [omega, form.jacobian(ca.dot(offset, omega)).T, form.alg]
    at_node = ca.Function("node", [form.x, form.z, held, offset, form.w, form.p], parts)
    y, value, gradient = form.x - target.x, ca.SX(0), ca.SX.zeros(len(form.states))
    for k, (fraction, weight) in enumerate(zip(*ray(nodes), strict=True)):
        z = law.unknown(f"node{k}", near.z, over=len(near.z)) if len(near.z) else form.z
        here, slope, residuals = at_node(target.x + fraction * y, z, target.u, y, form.w, form.p)
        law.solve(residuals)
        value, gradient = value + weight * ca.dot(y, here), gradient + weight * (here + fraction * slope)
    return value, gradient


def _report(
    inquiry: Inquiry, form: PlantForm, point: Target, region: Array, gains: Array, orientation: int | None, nodes: int
) -> DampingReport:
    held = ca.SX(point.u)
    drift = form.f + form.g @ held
    opened, slope, g = form.evaluator(form.jacobian(drift), form.jacobian(one_form(form, held)), form.g)(point.x)
    if not all(np.isfinite(each).all() for each in (opened, slope, g)):
        raise AssumptionError(METHOD, "smooth equations", f"they have no finite slope at {form.shown(point.x)}")
    if (factor := form.formula("factor", (1, 1))) is not None:
        least = np.nanmin(form.over(factor, region))
        inquiry.assume("a positive integrating factor", least > 0, f"its least is {least:.3g}", "Correct the formula")
    sign, hessian = _oriented(inquiry, form, (slope + slope.T) / 2, g, orientation)
    closed = np.sort(np.linalg.eigvals(opened - g @ (g.T * gains) @ hessian).astype(complex))
    slowest = closed.real.max()
    detail = f"the closed loop's eigenvalues reach the real part {slowest:.4g}"
    inquiry.assume(
        "a stable target", slowest < -1e-12 * abs(closed).max(), detail, "Try other gains, or reorder states"
    )
    curvatures = np.linalg.eigvalsh(hessian).astype(float)
    detail = f"its Hessian's eigenvalues are {curvatures[0]:.4g} to {curvatures[-1]:.4g}"
    inquiry.note("psi is positive definite", curvatures[0] > _ROUNDING * abs(curvatures).max(), detail)
    product = hessian @ opened
    growth = np.linalg.eigvalsh((product + product.T) / 2)[-1]
    holds = growth <= _ROUNDING * (abs(hessian) @ abs(opened)).max()
    inquiry.note(
        "psi never rises along the drift", holds, f"near the target, the curvature of its rate is {growth:.4g}"
    )
    potential, brackets = Potential(form, point, nodes), Brackets(form, drift, region[-12:])
    inquiry.note("the Lie brackets span all directions", brackets.least == len(gains), str(brackets))
    coarse, fine = potential(form.start).gradient, Potential(form, point, 2 * nodes)(form.start).gradient
    error = np.linalg.norm(coarse - fine) / max(float(np.linalg.norm(fine)), 1e-300)
    inquiry.note(
        "the nodes are enough", error < 1e-6, f"at the start, twice as many change the gradient by {error:.1g}"
    )
    return DampingReport(
        method=METHOD,
        findings=inquiry.findings,
        target=dict(zip([*form.states, *form.inputs], np.append(point.x, point.u).tolist(), strict=True)),
        orientation=sign,
        hessian_eigenvalues=curvatures,
        input_curvature=np.diag(g.T @ hessian @ g).copy(),
        open_loop_eigenvalues=np.sort(np.linalg.eigvals(opened).astype(complex)),
        closed_loop_eigenvalues=closed,
        _potential=potential,
        _brackets=brackets,
        _gains=gains,
    )


def _oriented(inquiry: Inquiry, form: PlantForm, hessian: Array, g: Array, given: int | None) -> tuple[int, Array]:
    """The sign with which psi curves upwards along the inputs' directions, and its Hessian with that sign."""
    along, size = np.diag(g.T @ hessian @ g), np.diag(abs(g.T) @ abs(hessian) @ abs(g))
    fractions = along / np.maximum(size, 1e-300)
    sign = int(given or (1 if fractions.sum() >= 0 else -1))
    worst = int(np.argmin(sign * fractions))
    inquiry.assume(
        "a potential that curves upwards along each input",
        sign * fractions[worst] > _ROUNDING,
        f"g^T Hessian g is {sign * along[worst] + 0:.4g} for {form.inputs[worst]} with the orientation {sign}",
        "Reverse the orientation" if (sign * fractions < 0).all() else "Reorder the states, or drive fewer inputs",
    )
    return sign, sign * hessian
