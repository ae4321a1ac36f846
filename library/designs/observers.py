"""Estimates of a plant's state from sampled outputs."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from plantwire.blocks import InputError
from plantwire.blocks.errors import listing, warn_user
from plantwire.compose import Model
from plantwire.compose.dae.model import Array
from plantwire.compose.flat.forms import column_of
from plantwire.engine.requests import duration
from plantwire.library.designs.arguments import Params, Paths, Plant, design_model, numbers_of, paths_of, positive
from plantwire.library.designs.controller import Controller
from plantwire.library.designs.discrete_time import forced, hidden_modes, lqr, radius, transition
from plantwire.library.designs.law import Law, flat_name
from plantwire.library.designs.report import AssumptionError, DesignReport, Finding
from plantwire.studies import linearise

_METHOD = "The sampled observer"


@dataclass(frozen=True, eq=False, kw_only=True)
class ObserverReport(DesignReport):
    """The design of a sampled observer. On the `linear` plant, its error shrinks by `radius` in each period."""

    point: Mapping[str, float]
    period: float
    G: Array
    radius: float
    linear: Any = field(repr=False)


def sampled_observer(
    block: Plant,
    *,
    outputs: Paths,
    period: float | str,
    inputs: Paths = (),
    correct: bool = True,
    G: ArrayLike | None = None,
    R_G: float = 1,
    states: Paths | None = None,
    at: Any = None,
    params: Params = None,
) -> Controller:
    """An observer of the plant, linearised `at` a steady state. Its output `estimate` has an element for each state.

    It corrects its estimate as soon as it samples the `outputs`; with `correct=False` it is the usual observer, whose
    estimate at one sample rests on those before. It reads the `inputs` then too, and takes them to be held. The gain
    `G` comes from LQR with the weight `R_G`, unless it is given, with a row for each of `states`.
    """
    model = design_model(block, params)
    between, seen, known = duration(model, "period", period), paths_of("outputs", outputs), paths_of("inputs", inputs)
    if not seen:
        raise InputError("outputs must name at least one variable to sample")
    order = None if states is None else paths_of("states", states)
    linear = linearise(model, inputs=known, outputs=seen, states=order, at=at)
    Fd, n = transition(linear.A, between), len(linear.A)
    if modes := hidden_modes(Fd.T, linear.C.T, lasting=True):
        fault = (
            f"a mode of size {abs(modes[0]):.4g} does not die out, and the samples of {listing(seen)} do not show it"
        )
        raise AssumptionError(_METHOD, "detectability", fault)
    watched = linear.C @ Fd if correct else linear.C
    if G is None:
        try:
            G = lqr(Fd.T, watched.T, positive("R_G", R_G)).T
        except np.linalg.LinAlgError as error:
            raise AssumptionError(_METHOD, "detectability", f"LQR finds no gain ({error})") from None
    gain = numbers_of("G", G, (n, len(seen)), f"a row for each of {listing(linear.states)}")
    size = radius(Fd - gain @ watched)
    report = ObserverReport(
        method="Sampled observer" + (" with instant correction" if correct else ""),
        findings=(
            Finding("observable", not hidden_modes(Fd.T, linear.C.T, lasting=False)),
            Finding("converges", size < 1, f"spectral radius {size:.4g}"),
        ),
        point={model.system.shortest_name(path): linear.point[path] for path in linear.states},
        period=between,
        G=gain,
        radius=size,
        linear=linear,
    )
    if size >= 1:
        warn_user(f"{report.method}: {report.findings[-1]}")
    return _block(model, report, correct)


def _block(model: Model, report: ObserverReport, corrects: bool) -> Controller:
    linear, law = report.linear, Law(model)
    names, rest = [flat_name(path) for path in report.point], np.array([*report.point.values()])
    y = column_of(law.measure(path) - linear.point[path] for path in linear.outputs)
    u = column_of(law.measure(path) - linear.point[path] for path in linear.inputs)
    G = ca.reshape(
        law.param("G", report.G.ravel(order="F"), over=report.G.size, doc="gain, by columns"), report.G.shape
    )
    predicted = law.discrete("predicted", rest, over=names, doc="the state that is expected at the next sample")
    latest = law.discrete("latest", rest, over=names, doc="the state at the latest sample")
    correction = G @ (y - ca.DM(linear.C) @ (predicted - rest) - ca.DM(linear.D) @ u)
    Bd = forced(linear.A, linear.B, np.zeros((u.numel(), u.numel())), report.period)
    onwards = rest + ca.DM(transition(linear.A, report.period)) @ (latest - rest) + ca.DM(Bd) @ u
    # These are two actions, so that a controller can act on the estimate before the observer reads its input.
    law.every(report.period, latest, predicted + correction if corrects else predicted)
    law.every(report.period, predicted, onwards if corrects else onwards + correction)
    law.output("estimate", latest, over=names, doc="the plant's state at the latest sample")
    return law.controller(report)
