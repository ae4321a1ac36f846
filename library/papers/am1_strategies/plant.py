"""AM1 in the paper's symbols, and what follows from its equilibria."""

from typing import Any

import numpy as np

from plantwire.blocks import Block, InputError
from plantwire.blocks.errors import listing, suggest
from plantwire.engine import Result
from plantwire.library.designs.arguments import positive
from plantwire.library.designs.food_chain import FoodChain
from plantwire.library.media.medium import Medium
from plantwire.library.papers.settings import by_path, numbers
from plantwire.library.papers.study import Setup
from plantwire.library.plants.chemostats import AM1Plant
from plantwire.studies import control_affine

STATES = {"s1": "reactor.S1", "x1": "reactor.X1", "s2": "reactor.S2", "x2": "reactor.X2"}
GAS = "reactor.q_M"

_KINETICS = {"m1": "mu1_max", "m2": "mu2_max", "ks1": "K_S1", "ks2": "K_S2", "kI": "K_I2", "k4": "k6"}
_PATHS = {name: f"reactor.{_KINETICS.get(name, name)}" for name in (*_KINETICS, "k1", "k2", "k3", "alpha")}
_PATHS |= {"s1i": "S1_in", "s2i": "S2_in"}


def medium(setup: Setup) -> Medium:
    given = setup["medium"]
    if not isinstance(given, Medium):
        raise InputError(f"medium is a medium, such as AM1.using(growth2=Monod(mu_max=0.7, K_S=9)), not {given!r}")
    return given


def plant(setup: Setup) -> Block:
    return AM1Plant(medium=medium(setup))


def params(setup: Setup, prefix: str = "") -> dict[str, Any]:
    """The plant's values by path. A set-up has them under the paper's symbols, or under their paths."""
    values = {"s1i": 7.5, "s2i": 40, **by_path(setup, "params")}
    if unknown := [
        name for name in values if name not in _PATHS and name not in _PATHS.values() and "." not in str(name)
    ]:
        raise InputError(f"params has no {unknown[0]!r}, only {listing(_PATHS, 20)}.{suggest(str(unknown[0]), _PATHS)}")
    if "kI" in values:
        values["kI"] = positive("kI", values["kI"]) ** 2
    return {prefix + _PATHS.get(name, name): value for name, value in values.items()}


def start(setup: Setup, prefix: str) -> dict[str, Any]:
    """The plant's values and its first state, for a run of a loop."""
    first = numbers(setup, "z0", 4)
    return params(setup, prefix) | {prefix + path: value for path, value in zip(STATES.values(), first, strict=True)}


def columns(result: Result, prefix: str) -> dict[str, Any]:
    """A run in the paper's symbols."""
    values = {name: result[prefix + path] for name, path in (STATES | {"u": "D", "Q": GAS}).items()}
    ratio = result[f"{prefix}reactor.k2"] / result[f"{prefix}reactor.k1"]
    return {"t": result.time, **values, "s": ratio * values["s1"] + values["s2"]}


def chain_of(setup: Setup) -> FoodChain:
    form = control_affine(plant(setup), inputs=["D"], outputs=[GAS], states=list(STATES.values()), params=params(setup))
    return FoodChain("This study", form)


def steady_gas(chain: FoodChain, u: float) -> float:
    """The static characteristic: the methane flow at the working equilibrium."""
    (population, release), state = chain.proportional(0), chain.equilibrium(u)
    return 0.0 if state is None else float(release * population.loss * u * state[population.biomass])


def optimum(chain: FoodChain) -> dict[str, float]:
    """The equilibrium with the most methane. It is found as a root of the slope, since the values are flat there."""
    from scipy.optimize import brentq, minimize_scalar

    limit = chain.washout_input

    def slope(u: float) -> float:
        return sum(
            weight * steady_gas(chain, u + k * 1e-4 * limit) for k, weight in ((-2, 1), (-1, -8), (1, 8), (2, -1))
        )

    u = float(minimize_scalar(lambda u: -steady_gas(chain, u), bounds=(0, limit), options={"xatol": 1e-9 * limit}).x)
    ends = u - 1e-5 * limit, u + 1e-5 * limit
    if u < (1 - 3e-4) * limit and slope(ends[0]) > 0 > slope(ends[1]):
        u = brentq(slope, *ends, xtol=1e-13 * limit)
    gas = steady_gas(chain, u)
    return {"u": u, "beta": u / gas, "Q": gas, **dict(zip(STATES, np.asarray(chain.equilibrium(u)), strict=True))}
