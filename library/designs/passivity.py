"""Passivity-based control: a copy of the passivated plant, with added damping, leads the plant to its target.

Sira-Ramírez and Angulo-Núñez, "Passivity-based control of nonlinear chemical processes", 1997, section 3.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from plantwire.blocks import InputError
from plantwire.compose.dae.model import SX, Array
from plantwire.library.designs.arguments import Plant, setpoint_paths
from plantwire.library.designs.controller import Controller
from plantwire.library.designs.formulas import Formula
from plantwire.library.designs.law import Law, Limits, flat_name
from plantwire.library.designs.passivation import (
    ROUNDING,
    PassivationReport,
    Passivity,
    analyse,
    relative_degree,
    single_loop,
    strictness,
)
from plantwire.library.designs.plant_form import Evaluator, PlantForm, State, Values, elements, in_order, place
from plantwire.library.designs.report import AssumptionError, Inquiry
from plantwire.library.designs.target import Target, check_reach, find_target, moving_target, setpoint_inputs


class CanonicalForm(NamedTuple):
    """The passivated plant, x' = -(R + J) x + M v. R is symmetric and J skew-symmetric."""

    R: Any
    J: Any
    M: Any


@dataclass(frozen=True, eq=False, kw_only=True)
class PassivityReport(PassivationReport):
    """The target, the state that is pinned to it, and the eigenvalues of the zero dynamics there.

    Near the target, x - xd decays at least at `decay_rate`: the least eigenvalue of R plus the damping.
    """

    target: Mapping[str, float]
    pin: str
    zero_dynamics: Array
    pinned_zero_dynamics: Array
    decay_rate: float
    _canonical: Evaluator = field(repr=False)

    def canonical_form(self, x: State) -> CanonicalForm:
        """R, J and M at a state."""
        R, J, M = self._canonical(x)
        return CanonicalForm(R, J, M.ravel())


def passivity_control(
    block: Plant,
    *,
    inputs: str | Iterable[str],
    outputs: str | Iterable[str],
    setpoints: Mapping[str, float | str],
    damping: Values,
    gamma: float = 0.0,
    pin: str | None = None,
    dissipative: Formula | None = None,
    invariant: Formula | None = None,
    limits: Limits | Mapping[str, Limits] | None = None,
    states: Iterable[str] | None = None,
    params: Mapping[str, Any] | None = None,
    guess: Mapping[str, Any] | None = None,
    bounds: Mapping[str, Limits] | None = None,
    strict: bool = True,
) -> Controller:
    """The dynamic controller xd' = -(R + J) xd + damping (x - xd) + M v, for the storage x^T x / 2.

    The entry `pin` of xd stays at its value in the equilibrium of the set point, which gives v. It must be a state that
    the input acts on. The other entries are the controller's states `xd`. `gamma`, `dissipative` and `invariant` are
    those of `passivate`. The assumptions are checked within `bounds`, or else between the start and the target.
    """
    formulas = {"dissipative": (dissipative, 1), "invariant": (invariant, 1)}
    form, output = single_loop(
        "Passivity-based control", block, inputs, outputs, setpoint_paths(setpoints), states, params, formulas
    )
    injected = in_order("damping", damping, form.states, form.model)
    gamma, (ends,) = strictness("gamma", gamma), form.limits(limits)
    if (injected <= 0).any():
        raise InputError(f"damping must be above 0, but that of {form.states[injected.argmin()]} is {injected.min():g}")
    inquiry, point = Inquiry(form.method, strict=strict), find_target(form, setpoints, guess)
    region = form.region([point.x, form.start], bounds)
    check_reach(inquiry, form, point, [ends])
    parts = analyse(inquiry, form, output, region)
    row = _pinned(form, point, pin, [output, *setpoints])
    report = _report(inquiry, parts, point, region, output, row, injected, gamma, is_indirect=pin is not None)

    law = form.law()
    wanted = setpoint_inputs(law, setpoints)
    ((path, level),) = wanted.items()
    if not ca.is_equal(form.variables[path], form.x[row]):
        level = moving_target(law, form, wanted, point).x[row]
    lead(law, parts, row, level, injected, gamma, ends)
    return law.controller(report)


def canonical_form(parts: Passivity, gamma: SX) -> CanonicalForm:
    """R, J and M in symbols."""
    x, g, authority = parts.form.x, parts.form.g, parts.authority
    _, invariant, rest = parts.split
    turning = (g @ rest.T - rest @ g.T) / authority
    if not invariant.is_zero():
        turning += (x @ invariant.T - invariant @ x.T) / ca.sumsqr(x)
    along = parts.output * g / authority
    return CanonicalForm(ca.diag(parts.decay) + gamma * along @ along.T, turning, along)


def lead(
    law: Law,
    parts: Passivity,
    row: int,
    level: SX,
    damping: Array,
    gamma: float,
    limits: tuple[float, float],
    *,
    for_pin: Passivity | None = None,
) -> None:
    """State the controller whose xd has `level` in `row`. `for_pin` is another split for the equation of that row."""
    form, y = parts.form, parts.output
    names = [flat_name(path) for path in form.states]
    injected = law.param("damping", damping, "1/time", over=names, gt=0, doc="the injected damping")
    strictly = law.param("gamma", gamma, ge=0, doc="strictness of the output's passivity")
    free = [each for each in range(len(names)) if each != row]
    copy = ca.SX.zeros(len(names))
    copy[row] = level
    if free:
        over = elements(form.model, [form.states[each] for each in free])
        copy[free] = states = law.state("xd", form.x[free], over=over, doc="the state that the plant is led to")

    def unforced(split: Passivity) -> SX:
        R, J, _ = canonical_form(split, strictly)
        return -(R + J) @ copy + injected * (form.x - copy)

    # M v is g (y v) / Lg V. Solving for y v in place of v keeps the law defined where y is zero.
    rates = unforced(parts)
    push = -(unforced(for_pin) if for_pin else rates)[row] / form.g[row]
    supplied = push * parts.authority
    if free:
        law.der(states, (rates + form.g * push)[free])
    parts.drive(law, supplied - strictly * y**2, limits)
    law.output("v", supplied / y, may_be_undefined=True, doc="the input of the passivated plant")
    law.output("error_storage", ca.sumsqr(form.x - copy) / 2, doc="half the squared distance from xd")


def _pinned(form: PlantForm, point: Target, pin: str | None, favoured: list[str]) -> int:
    """The row of the state to pin: the user's, else the output or the set point, else the one that u moves most."""
    reach = abs(form.numbers(form.g, point.x).ravel()) / np.maximum(abs(point.x), form.nominals)
    acts = reach > ROUNDING * reach.max()
    if pin is None:
        rows = [
            row for path in favoured for row in np.flatnonzero(acts) if ca.is_equal(form.variables[path], form.x[row])
        ]
        return int([*rows, reach.argmax()][0])
    row = place(pin, form.states, form.model, "pin")
    if not acts[row]:
        fault = f"{form.inputs[0]} does not act on {pin}. Pin {form.states[reach.argmax()]}"
        raise AssumptionError(form.method, "that the input acts directly on the pinned state", fault)
    return row


def _report(
    inquiry: Inquiry,
    parts: Passivity,
    point: Target,
    region: Array,
    output: str,
    row: int,
    damping: Array,
    gamma: float,
    *,
    is_indirect: bool,
) -> PassivityReport:
    form = parts.form
    decays = form.over(parts.decay, region)
    worst, column = np.unravel_index(np.argmin(np.where(np.isfinite(decays), decays, -np.inf)), decays.shape)
    holds = np.isfinite(decays).all() and decays.min() >= -ROUNDING * abs(decays).max()
    detail = f"-fd/x is {decays[worst, column]:.4g} for {form.states[column]}"
    remedy = "Start away from zero, or give another split"
    inquiry.assume("a finite, positive semidefinite R", holds, detail, remedy, form.shown(region[worst]))
    reach = form.over(form.g[row], region).ravel()
    detail = f"its entry of g goes from {reach.min():.4g} to {reach.max():.4g}"
    inquiry.assume(
        "that the input acts directly on the pinned state", (reach * reach[0] > 0).all(), detail, "Pin another"
    )
    degree = relative_degree(form, parts.output, point.x)
    detail = f"it is {degree}" if degree else f"{form.inputs[0]} does not reach {output} at the target"
    inquiry.assume("a relative degree", degree, detail, "Choose another output")
    zeros = _zero_dynamics(form, parts.output, point, degree) if degree else np.empty(0)
    pinned = _zero_dynamics(form, form.x[row], point, 1)
    if is_indirect:
        inquiry.note("stable zero dynamics", *_stability(output, zeros))
    else:
        inquiry.assume("stable zero dynamics", *_stability(output, zeros), "Give pin, to lead it by another state")
    remedy = "Pin another state, or choose another set point"
    inquiry.assume("stable zero dynamics of the pinned state", *_stability(form.states[row], pinned), remedy)
    canonical = form.evaluator(*canonical_form(parts, ca.SX(gamma)))
    resistance = canonical(point.x)[0] + np.diag(damping)
    return PassivityReport(
        method=form.method,
        findings=inquiry.findings,
        states=tuple(form.states),
        relative_degree=degree,
        target=dict(zip([*form.states, *form.inputs], np.append(point.x, point.u).tolist(), strict=True)),
        pin=form.states[row],
        zero_dynamics=zeros,
        pinned_zero_dynamics=pinned,
        decay_rate=float(np.linalg.eigvalsh(resistance).min()) if np.isfinite(resistance).all() else np.nan,
        _split=form.evaluator(*parts.split),
        _canonical=canonical,
    )


def _zero_dynamics(form: PlantForm, output: SX, point: Target, degree: int) -> Array:
    """The eigenvalues of the linearised plant on the subspace where the output and its derivatives vanish."""
    A, B, C = form.evaluator(form.jacobian(form.f + form.g * point.u[0]), form.g, form.jacobian(output))(point.x)
    scale = form.nominals + abs(point.x)
    A, B, C = A * scale / scale[:, None], B / scale[:, None], C * scale
    rows = np.vstack([C @ np.linalg.matrix_power(A, k) for k in range(degree)])
    gain = (rows[-1] @ B).item()
    if not gain:
        return np.full(len(A) - degree, np.nan)
    basis = np.linalg.svd(rows / np.linalg.norm(rows, axis=1, keepdims=True))[2][degree:].T
    return np.sort_complex(np.linalg.eigvals(basis.T @ (A - B @ rows[-1:] @ A / gain) @ basis))


def _stability(path: str, eigenvalues: Array) -> tuple[bool, str]:
    if not eigenvalues.size:
        return True, f"nothing moves while {path} is held"
    slowest = eigenvalues.real.max()
    detail = f"while {path} is held, the other states have an eigenvalue with the real part {slowest:.4g}"
    return bool(slowest < -ROUNDING * abs(eigenvalues).max()), detail
