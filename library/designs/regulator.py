"""Robust output regulation from samples of the error, which may arrive late."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from plantwire.blocks import InputError
from plantwire.blocks.errors import listing, warn_user
from plantwire.compose import Model
from plantwire.compose.dae.model import Array
from plantwire.engine.requests import duration
from plantwire.library.designs import discrete_time
from plantwire.library.designs.arguments import (
    Params,
    Paths,
    Plant,
    design_model,
    numbers_of,
    only,
    only_input,
    paths_of,
    positive,
    range_of,
    setpoint_paths,
    value_of,
)
from plantwire.library.designs.controller import Controller
from plantwire.library.designs.discrete_time import Certificate, hidden_modes, lqr, radius
from plantwire.library.designs.law import Law
from plantwire.library.designs.regulation import Memory, SampledModel, loop_radius, oscillators, updated
from plantwire.library.designs.report import AssumptionError, DesignReport, Finding
from plantwire.library.designs.target import setpoint_inputs
from plantwire.studies import SteadyStateError, linearise, steady_state

_METHOD = "The sampled regulator"


@dataclass(frozen=True, eq=False)
class _Loop:
    """What is to be regulated, and when."""

    model: Model
    input: str
    output: str
    states: list[str] | None
    Phi: Array
    period: float
    delay: float
    corrects: bool

    def linearised(self, setpoint: float, params: Params, guess: Any) -> Any:
        """The plant's linearisation at the equilibrium with no error. Signals are held as they are at the start."""
        wanted = {self.output: setpoint}
        try:
            point = steady_state(self.model, params=params, fix=wanted, free=[self.input], guess=guess, time=0)
        except SteadyStateError as error:
            raise AssumptionError(_METHOD, "an equilibrium at the set point", f"none was found: {error}") from None
        linear = linearise(self.model, inputs=[self.input], outputs=[self.output], states=self.states, at=point)
        if linear.D.any():
            fault = f"{self.output} follows {self.input} at once. Put a Lag or a Sensor with a lag between them"
            raise AssumptionError(_METHOD, "an output without direct feedthrough", fault)
        return point, linear

    def sampled(self, linear: Any) -> SampledModel:
        return SampledModel.of(linear.A, linear.B, linear.C, self.Phi, self.period, self.delay)


@dataclass(frozen=True, eq=False, kw_only=True)
class RegulatorReport(DesignReport):
    """The design of a sampled regulator. Each radius is a spectral radius, so below 1 is stable.

    `linear` is the plant's linearisation at the `target`, and `sampled` has Ad, B1, B2, M1, M2 and Phid.
    """

    target: Mapping[str, float]
    period: float
    delay: float
    K: Array
    G: Array
    radius_feedback: float
    radius_observer: float
    radius_loop: float
    Phi: Array = field(repr=False)
    linear: Any = field(repr=False)
    sampled: SampledModel = field(repr=False)
    _loop: _Loop = field(repr=False)
    _setpoint: float = field(repr=False)

    def radius_at(self, params: Params = None, *, setpoint: float | str | None = None) -> float:
        """The radius of this controller around the plant with other values, at its equilibrium for a set point."""
        loop = self._loop
        wanted = self._setpoint if setpoint is None else value_of(loop.model, loop.output, "setpoint", setpoint)
        plant = loop.sampled(loop.linearised(wanted, params, self.target)[1])
        return loop_radius(self.sampled, self.K, self.G, plant, corrects=loop.corrects)

    def certificate(self) -> Certificate:
        """The LMI test of the design model's loop, beside its exact spectral radius. It needs the extra `control`."""
        return discrete_time.certify(*self.sampled.delayed_loop(self.K, self.G, corrects=self._loop.corrects))


def sampled_regulator(
    block: Plant,
    *,
    inputs: Paths,
    setpoints: Mapping[str, float | str],
    period: float | str,
    delay: float | str = 0,
    load_periods: float | str | Iterable[float | str] = (),
    internal_model: ArrayLike | None = None,
    K: ArrayLike | None = None,
    G: ArrayLike | None = None,
    R_K: float = 1,
    R_G: float = 1,
    relative: bool = False,
    limits: Any = None,
    behind_sampler: bool = False,
    correct: bool = True,
    states: Paths | None = None,
    params: Params = None,
    guess: Any = None,
) -> Controller:
    """A regulator that samples one output each `period`, has the value `delay` later, and drives one input.

    It rejects constant loads, and sinusoids of the `load_periods`; `internal_model` gives the matrix Phi instead. The
    gains `K` and `G` come from LQR with the weights `R_K` and `R_G`, unless they are given, in the order of `states`.
    LQR weighs each variable in its own unit, or `relative` to its size at the design point.
    With `behind_sampler`, its measurement comes from a `Sampler` with the same period and delay. With `correct=False`
    it is the older regulator for samples without delay, which acts on each only at the next.
    """
    model = design_model(block, params)
    driven, output = only_input(_METHOD, model, inputs), only(_METHOD, "setpoints", setpoint_paths(setpoints))
    setpoint, ends = value_of(model, output, "setpoints", setpoints[output]), range_of(model, driven, "limits", limits)
    Phi = _internal_model(model, load_periods, internal_model)
    order = None if states is None else paths_of("states", states)
    loop = _Loop(model, driven, output, order, Phi, *_timing(model, period, delay, correct), correct)
    point, linear = loop.linearised(setpoint, None, guess)
    sampled = loop.sampled(linear)
    _check_assumptions(loop, sampled, point)
    sizes = _sizes(loop, point, linear) if relative else np.ones(len(linear.A) + 2)
    gains = _gains(loop, linear, sampled, (K, G), (positive("R_K", R_K), positive("R_G", R_G)), sizes)
    radii = {
        "feedback": radius(sampled.Ad + sampled.B1 * gains[0]),
        "observer": radius(sampled.Aa - gains[1][:, None] @ sampled.watched(correct)),
        "loop": discrete_time.delayed_radius(*sampled.delayed_loop(*gains, corrects=correct)),
    }
    report = RegulatorReport(
        method="Sampled regulator" if correct else "Delay-free sampled regulator",
        findings=_findings(loop, sampled, radii, point[driven], ends),
        target={model.system.shortest_name(path): point[path] for path in linear.states} | {driven: point[driven]},
        period=loop.period,
        delay=loop.delay,
        K=gains[0],
        G=gains[1],
        radius_feedback=radii["feedback"],
        radius_observer=radii["observer"],
        radius_loop=radii["loop"],
        Phi=Phi,
        linear=linear,
        sampled=sampled,
        _loop=loop,
        _setpoint=setpoint,
    )
    for each in report.findings:
        if not each.holds and each.name in ("stable loop", "steady input within limits"):
            warn_user(f"{report.method}: {each}")
    return regulator_block(report, ends, behind_sampler=behind_sampler, head_start=loop.delay)


def _timing(model: Model, period: object, delay: object, corrects: bool) -> tuple[float, float]:
    between = duration(model, "period", period)
    try:
        late = duration(model, "stop", delay)
    except InputError as error:
        raise InputError(str(error).replace("stop", "delay", 1).replace("above 0", "from 0 up")) from None
    if late > between * (1 + 1e-12):
        fault = f"the delay is {late:g} and the period {between:g}. Sample less often"
        raise AssumptionError(_METHOD, "a delay of at most one period", fault)
    if late and not corrects:
        raise AssumptionError("The regulator with correct=False", "no delay", f"the delay is {late:g}")
    return between, between if math.isclose(late, between, rel_tol=1e-12) else late


def _internal_model(model: Model, load_periods: Any, given: ArrayLike | None) -> Array:
    if isinstance(load_periods, str) or not isinstance(load_periods, Iterable):
        load_periods = [load_periods]
    periods = list(dict.fromkeys(duration(model, "load_periods", each) for each in load_periods))
    if given is None:
        return oscillators(periods)
    if periods:
        raise InputError("give load_periods or internal_model, not both")
    size = len(given) if isinstance(given, list | tuple) or np.ndim(given) else 1  # type: ignore[arg-type]
    Phi = numbers_of("internal_model", given, (size, size), "a square matrix")
    if hidden_modes(np.eye(size) + Phi.T, np.eye(size, 1), lasting=False):
        raise AssumptionError(_METHOD, "an observable internal model", "its first state does not show all of its modes")
    return Phi


def _check_assumptions(loop: _Loop, sampled: SampledModel, point: Any) -> None:
    if modes := hidden_modes(sampled.Ad, sampled.B1, lasting=True):
        if point.washed_out:
            fault = f"the one that was found has {listing(point.washed_out)} washed out. Is the set point within reach?"
            raise AssumptionError(_METHOD, "a working equilibrium at the set point", fault)
        cause = (
            "with a delay of a whole period, the plant must be stable by itself"
            if loop.delay == loop.period
            else f"{loop.input} does not reach it"
        )
        raise AssumptionError(_METHOD, "stabilisability", f"{_modes(modes)} does not die out: {cause}")
    if modes := hidden_modes(sampled.Ad.T, sampled.C.T, lasting=True):
        fault = f"{_modes(modes)} does not die out, and the samples of {loop.output} do not show it"
        raise AssumptionError(_METHOD, "observability", fault)
    if modes := hidden_modes(sampled.Aa.T, sampled.Ca.T, lasting=True):
        fault = (
            f"{_modes(modes)} of the internal model does not show in the samples of {loop.output}. Either the period "
            f"aliases a load (sample more than twice in each of its periods), or {loop.input} has no effect at its "
            "frequency"
        )
        raise AssumptionError(_METHOD, "observability", fault)


def _modes(modes: list[complex]) -> str:
    return f"the sampled mode {modes[0].real if abs(modes[0].imag) < 1e-6 else modes[0]:.4g}"


def _sizes(loop: _Loop, point: Any, linear: Any) -> Array:
    """The size of each state, the input and the output at the design point; its nominal value where that is zero."""
    paths = [*linear.states, loop.input, loop.output]
    sizes = np.abs([point[path] for path in paths])
    nominals = np.array([loop.model.entry(path).variable.nominal for path in paths])
    return np.where(sizes > 1e-6 * nominals, sizes, nominals)


def _gains(
    loop: _Loop, linear: Any, sampled: SampledModel, given: tuple[Any, Any], weights: tuple[float, float], sizes: Array
) -> tuple[Array, Array]:
    n, total, (K, G) = len(sampled.Ad), len(sampled.Aa), given
    try:
        if K is None:
            K = -lqr(sampled.Ad, sampled.B1, weights[0], sizes[:n], sizes[n])
        if G is None:
            estimated = np.append(sizes[:n], np.full(total - n, sizes[n]))
            G = lqr(sampled.Aa.T, sampled.watched(loop.corrects).T, weights[1], 1 / estimated, 1 / sizes[-1])
    except np.linalg.LinAlgError as error:
        fault = f"a mode is so nearly hidden that LQR finds no gain ({error})"
        raise AssumptionError(_METHOD, "stabilisability and observability", fault) from None
    each = f"one for each of {listing(loop.model.system.shortest_name(path) for path in linear.states)}"
    return numbers_of("K", K, (n,), each), numbers_of("G", G, (total,), f"{each}, then those of the internal model")


def _findings(
    loop: _Loop, sampled: SampledModel, radii: dict[str, float], steady: float, ends: tuple[float, float]
) -> tuple[Finding, ...]:
    unseen = hidden_modes(sampled.Aa.T, sampled.Ca.T, lasting=False)
    return (
        Finding("stabilisable", True),
        Finding("observable", not unseen, f"{len(unseen)} hidden modes, which die out" if unseen else ""),
        *(Finding(f"stable {name}", value < 1, f"spectral radius {value:.6g}") for name, value in radii.items()),
        Finding("steady input within limits", ends[0] <= steady <= ends[1], f"{loop.input} = {steady:.6g}"),
    )


def _generating(Phi: Array, steady: float) -> Array:
    """The equilibrium of the internal model at which it generates the steady input."""
    rows = np.vstack([Phi / (np.abs(Phi).max() or 1), np.eye(1, len(Phi))])
    wanted = np.append(np.zeros(len(Phi)), steady)
    state = np.linalg.lstsq(rows, wanted, rcond=None)[0]
    if np.abs(rows @ state - wanted).max() > 1e-9 * max(abs(steady), 1e-3):
        fault = f"internal_model has no constant mode, and the steady input is {steady:.6g}"
        raise AssumptionError(_METHOD, "an internal model that generates the steady input", fault)
    return np.where(np.abs(state) > 1e-14 * abs(steady), state, 0)


def regulator_block(
    report: RegulatorReport, limits: tuple[float, float], *, behind_sampler: bool, head_start: float
) -> Controller:
    """Build the controller's block. Its hold counts from the sampling instant, so `head_start` is the delay."""
    loop, law = report._loop, Law(report._loop.model)
    n, r, rest = len(report.K), len(loop.Phi), _generating(loop.Phi, report.target[loop.input])
    K = law.param("K", report.K, over=n, doc="gain on the estimate of the plant's state")
    G = law.param("G", report.G, over=n + r, doc="gain of the observer")
    setpoint = setpoint_inputs(law, {loop.output: report._setpoint})[loop.output]
    measured = law.measure(loop.output)
    if behind_sampler:
        wanted = law.discrete("sampled_setpoint", report._setpoint, doc="the set point when the sample was taken")
        law.every(loop.period, wanted, setpoint, after=loop.delay)
        error = measured - wanted
    else:
        error = law.discrete("error", 0, doc="the latest sample of the output less its set point")
        law.every(loop.period, error, measured - setpoint, after=loop.delay)
    kept = [
        law.discrete("xi", np.zeros(n), over=n, doc="predicted deviation of the plant's state"),
        law.discrete("zeta", rest, over=r, doc="predicted state of the internal model"),
        law.discrete("feedback", 0, doc="the part of the input that feeds the estimate back"),
        law.discrete("applied", rest, over=r, doc="corrected state of the internal model"),
    ]
    new = updated(
        report.sampled, _array(K), _array(G), Memory(*map(_array, kept)), _array(error), corrects=loop.corrects
    )
    values, holder = [ca.vcat(list(each)) for each in new], kept[-1]
    if loop.Phi.any():
        holder = law.state("holder", rest, over=r, doc="the internal model between arrivals")
        law.der(holder, ca.mtimes(loop.Phi, holder))
        kept, values = [*kept, holder], [*values, ca.mtimes(discrete_time.transition(loop.Phi, head_start), values[-1])]
    law.every(loop.period, ca.vcat(kept), ca.vcat(values), offset=loop.delay)
    law.drive(loop.input, kept[2] + holder[0], limits=limits)
    return law.controller(report)


def _array(column: Any) -> Any:
    """CasADi's column as a numpy array of its elements."""
    return np.fromiter(ca.vertsplit(column), dtype=object)
