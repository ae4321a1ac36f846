"""Three ways to run a food chain in a stirred vessel: constant input, methane feedback, and a bounded input.

Dimitrova and Krastanov, "Model-based control strategies for anaerobic digestion processes", 2019.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from plantwire.blocks import InputError
from plantwire.blocks.errors import warn_user
from plantwire.compose import Model
from plantwire.compose.dae.model import Array
from plantwire.engine.requests import duration
from plantwire.library.designs.arguments import (
    Params,
    Paths,
    Plant,
    design_model,
    numbers_of,
    only,
    only_input,
    positive,
    range_of,
    value_of,
)
from plantwire.library.designs.controller import Controller
from plantwire.library.designs.food_chain import FoodChain, Population
from plantwire.library.designs.law import Law
from plantwire.library.designs.report import AssumptionError, DesignReport, Finding
from plantwire.studies import SteadyStateError, control_affine, steady_state


@dataclass(frozen=True, eq=False, kw_only=True)
class ChainReport(DesignReport):
    """What the strategies share. The load, or BOD, is the sum of the substrates times their `load_weights`."""

    load_weights: Mapping[str, float]
    inlet_load: float


@dataclass(frozen=True, eq=False, kw_only=True)
class ConstantInputReport(ChainReport):
    """The `target`, which is the equilibrium with its input, and the inputs for which there is one.

    Inputs below `highest` are admissible: each population could live on the feed's own substrate. Below
    `highest_global` the equilibrium attracts every positive state. Above `washout` there is none. `peaks` has the level
    of each substrate from which it inhibits growth.
    """

    target: Mapping[str, float]
    highest: float
    highest_global: float
    washout: float
    peaks: Mapping[str, float]


@dataclass(frozen=True, eq=False, kw_only=True)
class MethaneFeedbackReport(ChainReport):
    """The `load` and the `target` that a gain leads to.

    The gain must be above `lowest_gain`. At `highest_gain` the steady input leaves the admissible range; that is None
    where growth depends on more than the substrates.
    """

    gain: float
    lowest_gain: float
    highest_gain: float | None
    load: float
    target: Mapping[str, float]


@dataclass(frozen=True, eq=False)
class Parallelogram:
    """A region of a population's load z and biomass x: z within `loads`, and z + `demand` x within `totals`."""

    load_weights: Mapping[str, float]
    biomass: str
    demand: float
    loads: tuple[float, float]
    totals: tuple[float, float]

    @property
    def vertices(self) -> Array:
        """Rows of (z, x) in order round the figure, from the equilibrium with the lower load."""
        corners = [(self.loads[i], self.totals[j]) for i, j in ((0, 1), (0, 0), (1, 0), (1, 1))]
        return np.array([(z, (total - z) / self.demand) for z, total in corners])

    def margin(self, values: Mapping[str, Any], prefix: str = "") -> Any:
        """How far a state, or each row of a result, is inside; negative outside. In a loop, `prefix` is "plant."."""
        z = sum(weight * values[prefix + path] for path, weight in self.load_weights.items())
        total = z + self.demand * values[prefix + self.biomass]
        return np.min([z - self.loads[0], self.loads[1] - z, total - self.totals[0], self.totals[1] - total], axis=0)

    def __str__(self) -> str:
        return f"{self.biomass} at " + " ".join(f"({z:.5g}, {x:.5g})" for z, x in self.vertices)


@dataclass(frozen=True, eq=False, kw_only=True)
class BoundedInputReport(ChainReport):
    """The inputs `low` and `high` whose equilibria have the ends of the band, and each population's parallelogram."""

    low: float
    high: float
    parallelograms: tuple[Parallelogram, ...]


def constant_input(
    block: Plant,
    *,
    inputs: Paths,
    value: float | str | None = None,
    load: float | None = None,
    params: Params = None,
) -> Controller:
    """A constant dilution rate or feed flow: a `value`, or the one whose equilibrium has a `load` (BOD).

    The block's input `value` can be set in a run, or be driven by an extremum seeker.
    """
    if (value is None) == (load is None):
        raise InputError("give either value or load")
    model, chain, driven = _read("Constant input", block, inputs, params)
    last = chain.populations[-1]
    u = value_of(model, driven, "value", value) if load is None else chain.input_for(last, positive("load", load))
    if not 0 < u <= chain.washout_input:
        fault = f"{driven} = {u:.6g} has no working equilibrium. Keep it between 0 and {chain.washout_input:.6g}"
        raise AssumptionError(chain.method, "regulability", fault)
    attracts = _attraction(chain, u)
    report = ConstantInputReport(
        method=chain.method,
        findings=(Finding("admissible", u < chain.highest_input, f"below {chain.highest_input:.6g}"), attracts),
        **_loads(chain, last),
        target=_settled(chain, u) | {driven: u},
        highest=chain.highest_input,
        highest_global=min(chain.highest_input, chain.safe_input),
        washout=chain.washout_input,
        peaks={_name(chain, each.substrate): law.peak for each, law in chain.laws.items()},
    )
    if not attracts.holds:
        warn_user(f"{chain.method} {driven} = {u:.6g}: {attracts}")
    law = Law(model)
    law.drive(driven, law.input("value", u, model.unit(driven) or None, doc="the constant input"))
    return law.controller(report)


def methane_feedback(
    block: Plant,
    *,
    inputs: Paths,
    outputs: Paths,
    gain: float | None = None,
    load: float | None = None,
    bounds: Mapping[str, Sequence[float | str]] | None = None,
    limits: Any = None,
    params: Params = None,
) -> Controller:
    """Feed in proportion to a gas flow: u = `gain` Q. The `load` (BOD) then settles whatever the kinetics are.

    Give the gain, or the load that it is to lead to. `bounds` has ranges of uncertain parameters and feed
    concentrations, for all of which the gain must be high enough. The block's input `gain` can be driven.
    """
    if (gain is None) == (load is None):
        raise InputError("give either gain or load")
    method = "Methane feedback"
    gas = only(method, "outputs", outputs)
    model, chain, driven = _read(method, block, inputs, params, gas)
    population, release = chain.proportional(0)
    supplied, least = chain.inlet_load(population), _lowest_gain(chain)
    if load is not None and positive("load", load) >= supplied * (1 - 1e-12):
        raise AssumptionError(method, "a load below the feed's", f"{load:g} is not below {supplied:.6g}")
    beta = positive("gain", gain) if load is None else least / (1 - load / supplied)
    corners = (_read(method, block, inputs, each, gas)[1] for each in _corners(params, bounds))
    lowest = max([least, *map(_lowest_gain, corners)])
    if beta <= lowest:
        fault = f"{beta:.6g} is not above {lowest:.6g}. With less, the feed dies away"
        raise AssumptionError(method, "a gain above its lower bound", fault)
    level, biomass = supplied * (1 - least / beta), 1 / (population.loss * beta * release)
    steady, equilibrium = _fed_back(chain, population, level, biomass)
    ends = range_of(model, driven, "limits", limits)
    converges = _rises_up_to(chain, population, level)
    within = Finding("steady input within limits", ends[0] <= steady <= ends[1], f"{driven} = {steady:.6g}")
    report = MethaneFeedbackReport(
        method=method,
        findings=(Finding("global convergence is assured", converges, "growth rises up to this load"), within),
        **_loads(chain, population),
        gain=beta,
        lowest_gain=lowest,
        highest_gain=_highest_gain(chain, population, release),
        load=level,
        target=equilibrium | {driven: steady},
    )
    if not within.holds:
        warn_user(f"{method}: {within}")
    law = Law(model)
    factor = law.input("gain", beta, nominal=beta, doc=f"{driven} for each unit of {gas}")
    law.drive(driven, factor * law.measure(gas), limits=ends)
    return law.controller(report)


def bounded_input(
    block: Plant,
    *,
    inputs: Paths,
    band: Sequence[float],
    norm: Sequence[float] | None = None,
    half_period: float | str | None = None,
    params: Params = None,
) -> Controller:
    """An input between two bounds, which takes the load (BOD) into a `band` however it moves between them.

    The band must be strictly inside the permitted `norm`, if there is one. The block's input `share` goes from 0 at the
    lower bound to 1 at the upper. With a `half_period`, it alternates between the bounds instead, from the upper one.
    """
    model, chain, driven = _read("Bounded open-loop control", block, inputs, params)
    lower, upper = numbers_of("band", band, (2,), "the lowest and the highest load")
    if not lower < upper:
        raise InputError(f"band: the lower end, {lower:g}, must be below the upper one, {upper:g}")
    outer = (-math.inf, math.inf) if norm is None else numbers_of("norm", norm, (2,), "the lowest and the highest load")
    if not outer[0] < lower < upper < outer[1]:
        fault = f"{lower:g} to {upper:g} is not inside {outer[0]:g} to {outer[1]:g}"
        raise AssumptionError(chain.method, "a band strictly inside the norm", fault)
    low, high = (chain.input_for(chain.populations[-1], each) for each in (lower, upper))
    attracts = _attraction(chain, high)
    if not attracts.holds:
        fault = f"at {driven} = {high:.6g} inhibition can wash a population out ({attracts.detail}). Lower the band"
        raise AssumptionError(chain.method, "growth that exceeds washout at every higher load", fault)
    report = BoundedInputReport(
        method=chain.method,
        findings=(attracts,),
        **_loads(chain, chain.populations[-1]),
        low=low,
        high=high,
        parallelograms=tuple(_parallelogram(chain, each, low, high) for each in chain.populations),
    )
    law, unit = Law(model), model.unit(driven) or None
    least, most = law.param("low", low, unit, doc="lower bound"), law.param("high", high, unit, doc="upper bound")
    if half_period is None:
        share = ca.fmin(ca.fmax(law.input("share", 0.5, doc="from 0 at the lower bound to 1 at the upper"), 0), 1)
    else:
        share = law.discrete("share", 1, doc="1 at the upper bound, 0 at the lower")
        spell = law.param("half_period", duration(model, "half_period", half_period), "time", gt=0)
        law.every(spell, share, 1 - share, offset=spell)
    law.drive(driven, least + (most - least) * share)
    return law.controller(report)


def _read(method: str, block: Plant, inputs: Paths, params: Params, *outputs: str) -> tuple[Model, FoodChain, str]:
    model = design_model(block, params)
    driven = only_input(method, model, inputs)
    return model, FoodChain(method, control_affine(model, inputs=[driven], outputs=list(outputs))), driven


def _name(chain: FoodChain, row: int) -> str:
    return str(chain.affine.model.system.shortest_name(chain.names[row]))


def _loads(chain: FoodChain, population: Population) -> dict[str, Any]:
    weights = {_name(chain, row): float(each) for row, each in enumerate(population.load) if each}
    return {"load_weights": weights, "inlet_load": chain.inlet_load(population)}


def _attraction(chain: FoodChain, u: float) -> Finding:
    return Finding("attracts every positive state", u < chain.safe_input, f"inputs below {chain.safe_input:.6g} do")


def _settled(chain: FoodChain, u: float) -> dict[str, float]:
    """The working equilibrium, with the states that are no part of the chain."""
    state, rows = chain.equilibrium(u), [row for each in chain.populations for row in (each.biomass, each.substrate)]
    assert state is not None
    values = {chain.names[row]: float(state[row]) for row in rows}
    if len(rows) < len(state):
        point = steady_state(chain.affine.model, params={chain.affine.names["u"][0]: u}, guess=values)
        values = {path: point[path] for path in chain.names}
    return {_name(chain, row): values[path] for row, path in enumerate(chain.names)}


def _fed_back(chain: FoodChain, population: Population, load: float, biomass: float) -> tuple[float, dict[str, float]]:
    """The steady input and the equilibrium under methane feedback."""
    if chain.is_separable:
        u = chain.input_for(population, load)
        return u, _settled(chain, u)
    driven = chain.affine.names["u"][0]
    try:
        point = steady_state(chain.affine.model, fix={chain.names[population.biomass]: biomass}, free=[driven])
    except SteadyStateError as error:
        chain.refuse("regulability", f"no equilibrium with the load {load:.6g} was found: {error}")
    return point[driven], {_name(chain, row): point[path] for row, path in enumerate(chain.names)}


def _lowest_gain(chain: FoodChain) -> float:
    population, release = chain.proportional(0)
    if chain.inlet_load(population) <= 0:
        chain.refuse("a feed with substrate", "the feed can be without any")
    return population.demand / (chain.dilution * chain.inlet_load(population) * release)


def _highest_gain(chain: FoodChain, population: Population, release: float) -> float | None:
    if not chain.is_separable:
        return None
    # If the feed lacks a later population's substrate, no input is admissible, but a working equilibrium may exist.
    state = chain.equilibrium(min(chain.highest_input or math.inf, chain.washout_input))
    assert state is not None
    biomass = float(state[population.biomass])
    is_left = biomass * population.demand > 1e-9 * chain.inlet_load(population)
    return 1 / (population.loss * release * biomass) if is_left else math.inf


def _rises_up_to(chain: FoodChain, population: Population, load: float) -> bool:
    """Whether each growth law rises over all levels of its substrate that this load leaves room for."""
    return chain.is_separable and all(
        law.peak
        > min(load / weight if (weight := population.load[each.substrate]) else math.inf, chain.inlet_load(each))
        for each, law in chain.laws.items()
    )


def _corners(params: Params, bounds: Mapping[str, Sequence[float | str]] | None) -> list[dict[str, Any]]:
    if not bounds:
        return []
    if not isinstance(bounds, Mapping) or not all(np.shape(each) == (2,) for each in bounds.values()):
        raise InputError(f"bounds is a dict from dotted paths to pairs (low, high), not {bounds!r}")
    return [{**(params or {}), **dict(zip(bounds, ends, strict=True))} for ends in itertools.product(*bounds.values())]


def _parallelogram(chain: FoodChain, population: Population, low: float, high: float) -> Parallelogram:
    supplied, retention = chain.inlet_load(population), chain.dilution / population.loss
    loads = chain.load_at(population, low), chain.load_at(population, high)
    least, most = sorted(z + (supplied - z) * retention for z in loads)
    weights = _loads(chain, population)["load_weights"]
    return Parallelogram(weights, _name(chain, population.biomass), population.demand, loads, (least, most))
