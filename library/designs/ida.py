"""Interconnection and damping assignment (IDA-PBC), and the damping injection that is its simplest case.

Ortega-Muñan, Flores-Estrella and Alcaraz-Gonzalez, "Port-Hamiltonian Based Control for a Two-Stage Anaerobic Digestion
Process", section IV.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from plantwire.blocks import InputError
from plantwire.compose.dae.model import SX, Array
from plantwire.library.designs.arguments import Plant, setpoint_paths
from plantwire.library.designs.controller import Controller
from plantwire.library.designs.formulas import Formula
from plantwire.library.designs.hamiltonian import PortHamiltonian, energy_and_structure
from plantwire.library.designs.law import Limits, flat_name
from plantwire.library.designs.plant_form import Evaluator, PlantForm, State, Values, in_order
from plantwire.library.designs.report import AssumptionError, DesignReport, Inquiry
from plantwire.library.designs.target import Target, check_reach, find_target, moving_target, setpoint_inputs

_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False, kw_only=True)
class IdaReport(DesignReport):
    """The target, and the eigenvalues there without limits on the inputs. `form` is the plant's own.

    `largest_energy_growth` is the largest eigenvalue of the symmetric part of Hd'' A, for the closed loop's Jacobian A.
    Where it is positive, Hd rises somewhere near the target, and proves nothing about stability.
    """

    target: Mapping[str, float]
    open_loop_eigenvalues: NDArray[Any]
    closed_loop_eigenvalues: NDArray[Any]
    largest_energy_growth: float
    form: PortHamiltonian = field(repr=False)
    _evaluate: Evaluator = field(repr=False)

    def matching_residual(self, x: State) -> Array:
        """f + G b - Qd grad Hd at a state: the part of the wanted dynamics that the inputs do not give."""
        return self._evaluate(x)[0].ravel()

    def feedback(self, x: State) -> Array:
        """The inputs that the law asks for at a state, before their limits."""
        return self._evaluate(x)[1].ravel()


class _Shape(NamedTuple):
    """What a design chooses: Hd, Qd, and the input b that damping is added to."""

    energy: SX
    structure: SX
    base: SX


class _Knob(NamedTuple):
    """A vector of the controller's parameters."""

    values: Array
    paths: list[str]
    doc: str


def damping_injection(
    block: Plant,
    *,
    inputs: str | Iterable[str],
    setpoints: Mapping[str, float | str],
    gains: Values | Formula = 1.0,
    weights: Values = 1.0,
    shaping: Formula | None = None,
    limits: Limits | Mapping[str, Limits] | None = None,
    follow: bool = True,
    states: Iterable[str] | None = None,
    params: Mapping[str, Any] | None = None,
    guess: Mapping[str, Any] | None = None,
    bounds: Mapping[str, Limits] | None = None,
    strict: bool = True,
) -> Controller:
    """The law u = u* - K G^T grad Hd, where Hd = (x - xd)^T P (x - xd) / 2 about the target xd with the input u*.

    `gains` is the diagonal of K, as numbers or as a formula, and `weights` that of P. With `shaping(x, target)`,
    Hd is x^T P x / 2 plus that term. The target is solved all through a run, for the set points and, if it is to
    `follow` them, the plant's other inputs. `bounds` is the region that is checked.
    """
    formulas = {"gains": (gains, 1), "shaping": (shaping, 2)}
    method, outputs = "Damping injection", setpoint_paths(setpoints)
    form = PlantForm(method, block, inputs=inputs, outputs=outputs, states=states, params=params, formulas=formulas)

    def shape(target: Target, knobs: Mapping[str, SX], _: SX, structure: SX) -> _Shape:
        extra = form.formula("shaping", (1, 1), (target.x, target.z))
        squares = (form.x - target.x) ** 2 if extra is None else form.x**2
        return _Shape(ca.dot(knobs["weight"], squares) / 2 + (0 if extra is None else extra), structure, target.u)

    knobs = {"weight": _knob("weights", weights, form.states, form, "the diagonal of P")}
    return _designed(form, shape, knobs, gains, setpoints, limits, follow, guess, bounds, strict)


def ida_pbc(
    block: Plant,
    *,
    inputs: str | Iterable[str],
    setpoints: Mapping[str, float | str],
    energy: Formula | None = None,
    structure: Formula | None = None,
    shaping: Formula | None = None,
    damping: Values | Formula = 0.0,
    interconnection: Formula | None = None,
    gains: Values | Formula = 0.0,
    limits: Limits | Mapping[str, Limits] | None = None,
    follow: bool = True,
    states: Iterable[str] | None = None,
    params: Mapping[str, Any] | None = None,
    guess: Mapping[str, Any] | None = None,
    bounds: Mapping[str, Limits] | None = None,
    strict: bool = True,
) -> Controller:
    """The law u = b - K G^T grad Hd, where b solves f + G b = Qd grad Hd as far as the inputs can (least squares).

    `energy` H and `structure` Q are those of `port_hamiltonian`. Hd is H plus `shaping(x, target)`, or else H less its
    tangent at the target. Qd is Q + interconnection - damping: formulas for a skew-symmetric and a semidefinite matrix,
    or for `damping` the numbers on its diagonal. The other keywords are those of `damping_injection`.
    """
    given = {"energy": energy, "structure": structure, "damping": damping, "interconnection": interconnection}
    formulas = {name: (each, 1) for name, each in given.items()} | {"gains": (gains, 1), "shaping": (shaping, 2)}
    method, outputs = "IDA-PBC", setpoint_paths(setpoints)
    form = PlantForm(method, block, inputs=inputs, outputs=outputs, states=states, params=params, formulas=formulas)
    square = (len(form.states), len(form.states))
    added, skew = form.formula("damping", square), form.formula("interconnection", square)

    def shape(target: Target, knobs: Mapping[str, SX], own: SX, structure: SX) -> _Shape:
        extra = form.formula("shaping", (1, 1), (target.x, target.z))
        if extra is None:
            level, slope = (form.at(each, target.x, target.z) for each in (own, ca.gradient(own, form.x)))
            extra = -level - ca.dot(slope, form.x - target.x)
        wanted = structure - (ca.diag(knobs["damping"]) if added is None else added) + (0 if skew is None else skew)
        base = ca.solve(form.g.T @ form.g, form.g.T @ (wanted @ ca.gradient(own + extra, form.x) - form.f))
        return _Shape(own + extra, wanted, base)

    knobs = {} if callable(damping) else {"damping": _knob("damping", damping, form.states, form, "added to R")}
    return _designed(form, shape, knobs, gains, setpoints, limits, follow, guess, bounds, strict, (added, skew))


def _designed(
    form: PlantForm,
    shape: Callable[[Target, Mapping[str, SX], SX, SX], _Shape],
    knobs: dict[str, _Knob],
    gains: Values | Formula,
    setpoints: Mapping[str, float | str],
    limits: Limits | Mapping[str, Limits] | None,
    follow: bool,
    guess: Mapping[str, Any] | None,
    bounds: Mapping[str, Limits] | None,
    strict: bool,
    matrices: tuple[SX | None, SX | None] | None = None,
) -> Controller:
    knobs = {**knobs, "gain": _knob("gains", 1 if callable(gains) else gains, form.inputs, form, "a factor of K")}
    ends, point = form.limits(limits), find_target(form, setpoints, guess)
    inquiry, region = Inquiry(form.method, strict=strict), form.region([point.x, form.start], bounds)
    check_reach(inquiry, form, point, ends)
    if matrices:
        _check_matrices(inquiry, form, region, *matrices)
    own = energy_and_structure(form, region)

    def feedback(target: Target, values: Mapping[str, SX]) -> tuple[_Shape, SX, SX]:
        """The design's choices, the passive output and the inputs."""
        chosen, varying = shape(target, values, *own), form.formula("gains", (len(form.inputs), 1))
        output = form.g.T @ ca.gradient(chosen.energy, form.x)
        return chosen, output, chosen.base - values["gain"] * (1 if varying is None else varying) * output

    chosen, _, asked = feedback(Target(*map(ca.SX, point)), {name: ca.SX(each.values) for name, each in knobs.items()})
    report = _report(inquiry, form, point, region, own, chosen, asked)

    law = form.law()
    symbols = {
        name: law.param(name, values, over=[flat_name(path) for path in paths], ge=0, doc=doc)
        for name, (values, paths, doc) in knobs.items()
    }
    target = moving_target(law, form, setpoint_inputs(law, setpoints), point, follow=follow)
    chosen, output, asked = feedback(target, symbols)
    for row, path in enumerate(form.inputs):
        law.drive(path, asked[row], limits=ends[row])
    law.output("Hd", chosen.energy, doc="the desired energy")
    law.output("passive_output", output, over=[flat_name(path) for path in form.inputs], doc="G^T grad Hd")
    return law.controller(report)


def _knob(word: str, given: Any, paths: list[str], form: PlantForm, doc: str) -> _Knob:
    values = in_order(word, given, paths, form.model)
    if (values < 0).any():
        raise InputError(f"{word} must be at least 0, but that of {paths[values.argmin()]} is {values.min():g}")
    return _Knob(values, paths, doc)


def _check_matrices(inquiry: Inquiry, form: PlantForm, region: Array, damping: SX | None, skew: SX | None) -> None:
    columns = _matrices(form, form.g, region)
    lengths = np.linalg.norm(columns, axis=1, keepdims=True)
    ranks = np.linalg.matrix_rank(columns / np.where(lengths > 0, lengths, 1))
    detail, place = f"G has rank {ranks.min()}", form.shown(region[ranks.argmin()])
    inquiry.assume(
        "inputs that act independently", ranks.min() == len(form.inputs), detail, "Give narrower bounds", place
    )
    if skew is not None:
        values = _matrices(form, skew, region)
        worst = abs(values + values.transpose(0, 2, 1)).max()
        holds = worst <= _ROUNDING * abs(values).max()
        inquiry.assume("a skew-symmetric interconnection", holds, f"J + J^T reaches {worst:.3g}", "Correct its signs")
    if damping is not None:
        values = _matrices(form, damping, region)
        skewness, least, size = abs(values - values.transpose(0, 2, 1)).max(), _least(values), abs(values).max()
        detail = f"its least eigenvalue is {least:.3g}, and it differs from its transpose by {skewness:.3g}"
        holds = max(skewness, -least) <= _ROUNDING * size
        inquiry.assume("symmetric, positive semidefinite damping", holds, detail, "Correct the matrix")


def _report(
    inquiry: Inquiry, form: PlantForm, point: Target, region: Array, own: tuple[SX, SX], chosen: _Shape, asked: SX
) -> IdaReport:
    hessian, gradient = ca.hessian(chosen.energy, form.x)
    jacobians = [form.jacobian(form.f + form.g @ each) for each in (ca.SX(point.u), asked)]
    curvature, slope, opened, closed = form.evaluator(hessian, gradient, *jacobians)(point.x)
    _check_minimum(inquiry, form, point, region, gradient, slope, curvature)
    if (varying := form.formula("gains", (len(form.inputs), 1))) is not None:
        least = np.nanmin(form.over(varying, region))
        inquiry.assume("gains that are not negative", least >= 0, f"the least is {least:.3g}", "Correct the formula")
    if not np.isfinite(closed).all():
        fault = "it has no finite slope. Look at what it divides by"
        raise AssumptionError(form.method, "a law that is smooth at the target", fault)
    eigenvalues = np.sort_complex(np.linalg.eigvals(closed))
    slowest, size = eigenvalues.real.max(), abs(eigenvalues).max()
    detail = f"the closed loop's eigenvalues reach the real part {slowest:.4g}"
    inquiry.assume("a stable target", slowest < -1e-12 * size, detail, "Choose other gains, weights or set points")
    product = curvature @ closed
    growth = -_least(-product[None])
    inquiry.note("Hd never rises near the target", growth <= _ROUNDING * abs(product).max())
    residual = form.f + form.g @ chosen.base - chosen.structure @ gradient
    misfit, drift = (np.nanmax(abs(form.over(each, region))) for each in (residual, ca.vertcat(form.f, form.g @ asked)))
    inquiry.note("the matching equation holds", misfit <= _ROUNDING * drift, f"the residual reaches {misfit:.4g}")
    resistance = -_matrices(form, chosen.structure, region)
    lowest = _least(resistance)
    holds = lowest >= -_ROUNDING * abs(resistance).max(initial=0)
    inquiry.note("R is positive semidefinite", holds, f"its least eigenvalue is {lowest:.4g}")
    return IdaReport(
        method=form.method,
        findings=inquiry.findings,
        target=dict(zip([*form.states, *form.inputs], np.append(point.x, point.u).tolist(), strict=True)),
        open_loop_eigenvalues=np.sort_complex(np.linalg.eigvals(opened)),
        closed_loop_eigenvalues=eigenvalues,
        largest_energy_growth=growth,
        form=PortHamiltonian(form, *own),
        _evaluate=form.evaluator(residual, asked),
    )


def _check_minimum(
    inquiry: Inquiry, form: PlantForm, point: Target, region: Array, gradient: SX, slope: Array, curvature: Array
) -> None:
    steepest, least = np.nanmax(abs(form.over(gradient, region)), axis=0), _least(curvature[None])
    scale = steepest + abs(curvature) @ abs(point.x)
    holds = (abs(slope.ravel()) <= 1e-7 * scale).all() and least >= -_ROUNDING * abs(curvature).max()
    detail = f"the slope of Hd is {abs(slope).max():.3g} there, and its least curvature {least:.3g}"
    inquiry.assume("a minimum of Hd at the target", holds, detail, "Give another shaping term")


def _matrices(form: PlantForm, matrix: SX, region: Array) -> Array:
    """A matrix at each point of the region where it is defined."""
    values = form.over(matrix.T, region)
    return values[np.isfinite(values).all(axis=1)].reshape(-1, *matrix.shape)


def _least(matrices: Array) -> float:
    """The least eigenvalue of the symmetric parts."""
    return float(np.linalg.eigvalsh((matrices + matrices.transpose(0, 2, 1)) / 2).min(initial=np.inf))
