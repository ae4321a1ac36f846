"""Feedback passivation: split a plant's drift, and make the plant passive from a new input to its output.

Sira-Ramírez and Angulo-Núñez, "Passivity-based control of nonlinear chemical processes", 1997, section 2.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from plantwire.blocks import InputError
from plantwire.blocks.errors import listing
from plantwire.compose.dae.model import SX, Array
from plantwire.library.designs.arguments import Plant, paths_of
from plantwire.library.designs.controller import Controller
from plantwire.library.designs.formulas import Formula
from plantwire.library.designs.law import Law, Limits
from plantwire.library.designs.plant_form import Evaluator, PlantForm, State
from plantwire.library.designs.report import AssumptionError, DesignReport, Inquiry
from plantwire.library.designs.terms import Expansion

ROUNDING = 1e-9


class Split(NamedTuple):
    """The drift's parts: one that never raises the storage, one that keeps it, and the rest."""

    dissipative: Any
    invariant: Any
    non_dissipative: Any


@dataclass(frozen=True, eq=False)
class Passivity:
    """The parts of a passivity law. `decay` is -fd_i / x_i, and `weakest` is the region's Lg V nearest to zero."""

    form: PlantForm
    output: SX
    storage: SX
    split: Split
    decay: SX
    weakest: float

    @property
    def gradient(self) -> SX:
        return ca.gradient(self.storage, self.form.x)

    @property
    def authority(self) -> SX:
        """Lg V: how fast the input changes the storage."""
        return ca.dot(self.gradient, self.form.g)

    def drive(self, law: Law, supply: SX, limits: tuple[float, float]) -> None:
        """Let the law set the input so that the storage rises by `supply`, less what the plant dissipates."""
        (path,) = self.form.inputs
        fault = f"the design assumes transversality, but {path} has lost its hold on the storage (Lg V is zero)"
        # Without limits the input grows beyond any bound as Lg V nears zero, so the run has to stop before that.
        least = law.param("least_authority", 1e-6 * abs(self.weakest), ge=0, doc="the size of Lg V that stops a run")
        law.require(math.copysign(1, self.weakest) * self.authority > least, fault)
        law.drive(path, (supply - ca.dot(self.gradient, self.split.non_dissipative)) / self.authority, limits=limits)
        law.output("storage", self.storage, doc="the storage function")
        law.output("supply_rate", supply, doc="what the storage may rise by at most, per time")


@dataclass(frozen=True, eq=False, kw_only=True)
class PassivationReport(DesignReport):
    """`relative_degree` is the output's: how often it is differentiated before the input appears."""

    states: tuple[str, ...]
    relative_degree: int | None
    _split: Evaluator = field(repr=False)

    def split(self, x: State) -> Split:
        """The three parts of the drift at a state."""
        return Split(*(each.ravel() for each in self._split(x)))


def passivate(
    block: Plant,
    *,
    inputs: str | Iterable[str],
    outputs: str | Iterable[str],
    storage: Formula | None = None,
    gamma: float = 0.0,
    delta: float = 0.0,
    dissipative: Formula | None = None,
    invariant: Formula | None = None,
    limits: Limits | Mapping[str, Limits] | None = None,
    states: Iterable[str] | None = None,
    params: Mapping[str, Any] | None = None,
    bounds: Mapping[str, Limits] | None = None,
    strict: bool = True,
) -> Controller:
    """The feedback, with a new input `v`, under which V' <= y v - gamma y^2 - delta v^2 for the output y.

    `gamma` above 0 makes the plant strictly output passive, and `delta` strictly input passive. The `storage` V is
    half the sum of the squared states, unless it is given. The drift's `dissipative` part is found by multiplying it
    out, unless it is given, and its `invariant` part is zero. They are checked within `bounds`, or near the start.
    """
    formulas = {"storage": (storage, 1), "dissipative": (dissipative, 1), "invariant": (invariant, 1)}
    form, output = single_loop("Feedback passivation", block, inputs, outputs, (), states, params, formulas)
    inquiry, region = Inquiry(form.method, strict=strict), form.region([form.start], bounds)
    parts = analyse(inquiry, form, output, region)
    law = form.law()
    v, y = law.input("v", 0, doc="the new input"), parts.output
    on_output = law.param("gamma", strictness("gamma", gamma), ge=0)
    on_input = law.param("delta", strictness("delta", delta), ge=0)
    parts.drive(law, y * v - on_output * y**2 - on_input * v**2, form.limits(limits)[0])
    report = PassivationReport(
        method=form.method,
        findings=inquiry.findings,
        states=tuple(form.states),
        relative_degree=relative_degree(form, y, region[0]),
        _split=form.evaluator(*parts.split),
    )
    return law.controller(report)


def single_loop(
    method: str,
    block: Plant,
    inputs: str | Iterable[str],
    outputs: str | Iterable[str],
    others: Iterable[str],
    states: Iterable[str] | None,
    params: Mapping[str, Any] | None,
    formulas: Mapping[str, tuple[Any, int]],
) -> tuple[PlantForm, str]:
    """The form of a plant with one input and one output, and that output's path."""
    inputs, outputs = paths_of("inputs", inputs), paths_of("outputs", outputs)
    if len(inputs) != 1 or len(outputs) != 1:
        fault = f"it got {listing(inputs) or 'none'}, and {listing(outputs) or 'none'}"
        raise AssumptionError(method, "a single input and a single output", fault)
    form = PlantForm(
        method, block, inputs=inputs, outputs=[*outputs, *others], states=states, params=params, formulas=formulas
    )
    if ca.depends_on(form.variables[outputs[0]], form.u):
        raise AssumptionError(method, "an output of the states alone", f"{outputs[0]} changes at once with {inputs[0]}")
    return form, outputs[0]


def strictness(name: str, value: object) -> float:
    """A user's gamma or delta."""
    if not isinstance(value, int | float | np.number) or not 0 <= value < np.inf:
        raise InputError(f"{name} must be a finite number of at least 0, but is {value!r}")
    return float(value)


def analyse(inquiry: Inquiry, form: PlantForm, output: str, region: Array) -> Passivity:
    """Split the drift by the form's formulas `storage`, `dissipative` and `invariant`, and check the assumptions."""
    column = (len(form.states), 1)
    storage, invariant = form.formula("storage", (1, 1)), form.formula("invariant", column)
    storage = ca.sumsqr(form.x) / 2 if storage is None else storage
    invariant = ca.SX(*column) if invariant is None else invariant
    gradient, dissipative = ca.gradient(storage, form.x), form.formula("dissipative", column)
    if dissipative is None:
        dissipative, rest, decay = _by_signs(form, form.f - invariant, gradient, region)
    else:
        rest, decay = form.f - invariant - dissipative, -dissipative / form.x
    levels = form.over(storage, region).ravel()
    detail, place = f"the least is {levels.min():.4g}", form.shown(region[levels.argmin()])
    inquiry.assume(
        "a storage that is not negative", levels.min() >= 0, detail, "Give another storage, or bounds", place
    )
    authority = form.over(ca.dot(gradient, form.g), region).ravel()
    side = -1.0 if authority[0] < 0 else 1.0
    worst = int(np.argmin(side * authority))
    best = authority[np.argmax(side * authority)]
    detail = f"Lg V goes from {best:.4g} to {authority[worst]:.4g}"
    remedy = "It must not be zero: give another storage, other states, or a start and bounds that keep clear of that"
    inquiry.assume("transversality", side * authority[worst] > 0, detail, remedy, form.shown(region[worst]))
    for name, part, either_way in (("dissipative", dissipative, False), ("invariant", invariant, True)):
        terms = form.over(gradient * part, region)
        rates = abs(terms.sum(axis=1)) if either_way else terms.sum(axis=1)
        worst = int(np.argmax(rates))
        holds = rates[worst] <= ROUNDING * abs(terms).max()
        detail, place = f"it changes V at the rate {terms[worst].sum():.4g}", form.shown(region[worst])
        inquiry.assume(f"that the {name} part is {name}", holds, detail, "Correct it, or give narrower bounds", place)
    return Passivity(
        form, form.variables[output], storage, Split(dissipative, invariant, rest), decay, side * abs(authority).min()
    )


def _by_signs(form: PlantForm, drift: SX, gradient: SX, region: Array) -> tuple[SX, SX, SX]:
    """Split the drift: the terms that lower the storage in the whole region, the rest, and the first over -x."""
    expansion = Expansion(ca.vertcat(form.x, form.z))
    dissipative, rest, decay = (ca.SX.zeros(len(form.states)) for _ in range(3))
    for row in range(len(form.states)):
        terms = expansion.terms(drift[row])
        values = [coefficient * expansion.value(monomial) for monomial, coefficient in terms.items()]
        rates: Any = form.over(gradient[row] * ca.vcat(values), region).T if terms else []
        for (monomial, coefficient), value, rate in zip(terms.items(), values, rates, strict=True):
            if (rate <= 0).all() and rate.any():
                quotient = expansion.quotient(monomial, form.x[row])
                dissipative[row] += value
                decay[row] -= value / form.x[row] if quotient is None else coefficient * quotient
            else:
                rest[row] += value
    return dissipative, rest, decay


def relative_degree(form: PlantForm, output: SX, x: Array) -> int | None:
    """The first k for which Lg Lf^(k-1) h is not zero at a state; None where there is none, or only nearby."""
    derivative = output
    for degree in range(1, len(form.states) + 1):
        slope = form.jacobian(derivative)
        terms = form.numbers(slope.T * form.g, x)
        if abs(terms.sum()) > ROUNDING * abs(terms).sum():
            return degree
        if terms.any() or (slope @ form.g).is_zero():
            derivative = slope @ form.f
        else:
            return None
    return None
