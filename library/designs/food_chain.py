"""A plant read as a food chain in a stirred vessel. The structure is found in its equations, whatever their names:

    X' = r - alpha D X        S' = D (S_in - S) + N r

Each population X grows at the rate r on a substrate S of its own, and may make the substrates of later ones. D is
proportional to the input. The plant may have further states, such as alkalinity.
"""

import functools
import graphlib
import math
from dataclasses import dataclass
from typing import Any, NoReturn

import casadi as ca
import numpy as np

from plantwire.blocks.errors import listing
from plantwire.compose.dae.model import Array
from plantwire.library.designs.report import AssumptionError

_EXACT = 1e-9  # relative size of a residual that is taken for rounding
_SAMPLES = 24


@dataclass(frozen=True, eq=False)
class Population:
    """A link of the chain. Its `load` is its substrate, together with what earlier substrates would turn into."""

    biomass: int  # rows of the state
    substrate: int
    loss: float  # its rate of washout for each unit of the input
    demand: float  # substrate that is used for each unit of biomass
    load: Array  # the weight of each state in the load
    made: Array  # its column of N


class FoodChain:
    """The populations of an input-affine plant with one input, in the order in which they feed each other."""

    def __init__(self, method: str, affine: Any) -> None:
        self.method, self.affine, self.names, defaults = method, affine, list(affine.names["x"]), affine.defaults
        if "time" in affine.names["w"]:
            self.refuse("a constant feed and constant kinetics", "its equations read the time")
        fixed = ca.vertcat(affine.w, affine.p), ca.DM(np.concatenate([defaults["w"], defaults["p"]]))
        self._f, g, h = (ca.substitute(each, *fixed) for each in (affine.f, affine.g, affine.h))
        nominals = [affine.model.entry(name).variable.nominal or 1.0 for name in self.names]
        scale = np.maximum(np.abs(np.nan_to_num(defaults["x"])), nominals)
        self._evaluate = ca.Function("chain", [affine.x], [self._f, g, h])
        self._points = scale[:, None] * np.random.default_rng(0).uniform(0.2, 2, (len(scale), _SAMPLES))
        self._drift, self._push, self._outputs = self._at(self._points)
        living = [row for row in range(len(scale)) if self._is_population(row)]
        if not living:
            self.refuse("a growing population", f"no state grows by itself and is washed out by {affine.names['u'][0]}")
        made, exact = _fitted(self._drift[living], self._drift)
        self.inlet, self.dilution, foods = self._substrates(living, made, exact)
        self.populations = self._ordered(living, foods, made)

    def refuse(self, assumption: str, fault: str) -> NoReturn:
        raise AssumptionError(self.method, assumption, f"in {self.affine.model.name} {fault}")

    def proportional(self, output: int) -> tuple[Population, float]:
        """The population whose growth an output is proportional to, and the factor."""
        for each in self.populations if self.affine.k[output, :].is_zero() else ():
            factor, exact = _fitted(self._drift[[each.biomass]], self._outputs[[output]])
            if exact[0] and factor[0, 0] > 0:
                return each, float(factor[0, 0])
        return self.refuse(
            "a gas flow in proportion to the substrate that is used",
            f"{self.affine.names['y'][output]} follows no one population's growth",
        )

    def inlet_load(self, population: Population) -> float:
        return float(population.load @ self.inlet)

    @property
    def is_separable(self) -> bool:
        """Whether each population's specific growth rate depends on its own substrate alone."""
        return all(self._grows_by_substrate(each) for each in self.populations)

    @functools.cached_property
    def laws(self) -> dict[Population, "GrowthCurve"]:
        if not self.is_separable:
            self.refuse("growth laws of one substrate each", "a specific growth rate depends on other states too")
        x, curves = self.affine.x, {}
        for each in self.populations:
            s, state = ca.SX.sym("s"), ca.SX(self._points[:, 0])
            state[each.biomass], state[each.substrate] = 1, s
            if self.inlet_load(each) <= 0:
                self.refuse("a feed with substrate", f"it holds nothing for {self.names[each.biomass]} to live on")
            rate = ca.substitute(self._f[each.biomass], x, state) / each.loss
            curves[each] = GrowthCurve(ca.Function("law", [s], [rate, ca.jacobian(rate, s)]), self.inlet_load(each))
            if not curves[each].is_regular:
                self.refuse(
                    "growth that is zero without substrate and positive with it",
                    f"that of {self.names[each.biomass]} is not",
                )
        return curves

    def equilibrium(self, u: float) -> Array | None:
        """The working equilibrium's biomasses and substrates, with zero for other states; None if there is none."""
        state = self.inlet.copy()
        for each, law in self.laws.items():
            level, supply = law.first_at(u), state[each.substrate]
            if level > supply * (1 + 1e-12):
                return None
            biomass = self.dilution * max(supply - level, 0) / (each.demand * each.loss)
            state += each.made * each.loss * biomass / self.dilution
            state[each.biomass], state[each.substrate] = biomass, level
        return state

    @property
    def highest_input(self) -> float:
        """Below this input each population can live on the substrate that the feed itself holds."""
        return min(law(self.inlet[each.substrate]) for each, law in self.laws.items())

    @functools.cached_property
    def washout_input(self) -> float:
        """The largest input that has a working equilibrium."""
        low, high = 0.0, min(law.rates.max() for law in self.laws.values())
        for _ in range(48):
            middle = (low + high) / 2
            low, high = (low, middle) if self.equilibrium(middle) is None else (middle, high)
        return low

    @property
    def safe_input(self) -> float:
        """Below this input no population is inhibited so far that it washes out, at any load that the feed allows."""
        return min(law.least_after_peak(self.inlet_load(each)) for each, law in self.laws.items())

    def load_at(self, population: Population, u: float) -> float:
        state = self.equilibrium(u)
        assert state is not None
        return float(population.load @ state)

    def input_for(self, population: Population, load: float) -> float:
        """The input whose working equilibrium has this load."""
        from scipy.optimize import brentq

        most = self.load_at(population, self.washout_input)
        if not 0 < load <= most:
            self.refuse("regulability", f"working equilibria have loads from 0 to {most:.6g}, and none has {load:.6g}")
        return float(
            brentq(lambda u: self.load_at(population, u) - load, 0, self.washout_input, xtol=1e-300, rtol=1e-14)
        )

    def _at(self, points: Array) -> list[Array]:
        return [each.full().reshape(-1, points.shape[1]) for each in self._evaluate(points)]

    def _is_population(self, row: int) -> bool:
        absent = self._points.copy()
        absent[row] = 0
        loss, exact = _fitted(self._points[[row]], self._push[[row]])
        return bool(exact[0] and loss[0, 0] < 0 and (self._drift[row] > 0).any() and not self._at(absent)[0][row].any())

    def _grows_by_substrate(self, population: Population) -> bool:
        moved = np.roll(self._points, 1, axis=1)
        moved[population.substrate] = self._points[population.substrate]
        row = population.biomass
        return np.allclose(
            self._at(moved)[0][row] / moved[row], self._drift[row] / self._points[row], rtol=_EXACT, atol=0
        )

    def _substrates(self, living: list[int], made: Array, exact: Any) -> tuple[Array, float, list[int]]:
        """The feed's state, the dilution rate for each unit of the input, and the row that each population feeds on."""
        inlet, rates, foods = np.zeros(len(self.names)), [], []
        for column, row in enumerate(living):
            used = [
                k
                for k in np.flatnonzero(exact & (made[:, column] < 0))
                if ca.depends_on(self._f[row], self.affine.x[k])
            ]
            if len(used) != 1 or used[0] in foods:
                self.refuse(
                    "constant yields, and one substrate for each population",
                    f"{self.names[row]} has no one substrate of its own that it uses in proportion to its growth",
                )
            line, is_line = _fitted(np.array([np.ones(_SAMPLES), -self._points[used[0]]]), self._push[used])
            if not is_line[0] or line[0, 1] <= 0:
                self.refuse("an input that dilutes with a constant feed", f"it acts otherwise on {self.names[used[0]]}")
            inlet[used[0]] = line[0, 0] / line[0, 1]
            rates.append(float(line[0, 1]))
            foods.append(int(used[0]))
        if not np.allclose(rates, rates[0], rtol=_EXACT, atol=0):
            self.refuse(
                "one stirred vessel", f"{listing(self.names[row] for row in foods)} are diluted at different rates"
            )
        return inlet, rates[0], foods

    def _ordered(self, living: list[int], foods: list[int], made: Array) -> list[Population]:
        table, links = made[foods], range(len(living))
        before = {j: [k for k in links if k != j and table[j, k]] for j in links}
        try:
            order = list(graphlib.TopologicalSorter(before).static_order())
        except graphlib.CycleError:
            order = []
        if not order or any(table[j, k] < 0 for j in links for k in before[j]):
            self.refuse("a food chain", "the populations compete for a substrate, or feed each other in a circle")
        embedded = np.eye(len(self.names))[foods]
        loads = np.diag(table)[:, None] * np.linalg.inv(table) @ embedded
        losses = [-float(self._push[row, 0] / self._points[row, 0]) for row in living]
        return [
            Population(living[j], foods[j], losses[j], -float(table[j, j]), loads[j], table[:, j] @ embedded)
            for j in order
        ]


class GrowthCurve:
    """A growth law, expressed as the input at which growth just balances washout at each substrate level."""

    def __init__(self, function: Any, scale: float) -> None:
        from scipy.optimize import brentq

        self._function = function
        grid = np.append(0, scale * np.geomspace(1e-6, 1e3, 1200))
        slopes = function(grid[None])[1].full().ravel()
        turns = np.flatnonzero(slopes[:-1] * slopes[1:] < 0)
        self.turns = [brentq(lambda s: float(function(s)[1]), grid[k], grid[k + 1], xtol=1e-300) for k in turns]
        self.levels = np.union1d(grid, self.turns)
        self.rates = function(self.levels[None])[0].full().ravel()
        self.is_regular = self.rates[0] == 0 and bool((self.rates[1:][self.levels[1:] <= scale] > 0).all())

    def __call__(self, level: float) -> float:
        return float(self._function(level)[0])

    @property
    def peak(self) -> float:
        """The level up to which growth rises."""
        return float(self.turns[0]) if self.turns else math.inf

    def first_at(self, u: float) -> float:
        """The lowest substrate level at which growth balances the washout by `u`; infinite if there is none."""
        from scipy.optimize import brentq

        above = np.flatnonzero(self.rates >= u)
        if not above.size or above[0] == 0:
            return 0.0 if above.size else math.inf
        return float(brentq(lambda s: self(s) - u, *self.levels[above[0] - 1 : above[0] + 1], xtol=1e-300))

    def least_after_peak(self, level: float) -> float:
        """The least value from the peak to a level; the value at that level, if it is before the peak."""
        return min(self(each) for each in [level, *self.turns] if each <= level)


def _fitted(causes: Array, effects: Array) -> tuple[Array, Array]:
    """The matrix N with effects = N causes over all samples, and for each row whether that holds exactly."""
    known = np.nan_to_num(effects, posinf=0, neginf=0)
    sizes, spans = np.abs(causes).max(axis=1), np.abs(known).max(axis=1, keepdims=True)
    fractions = np.linalg.lstsq((causes / sizes[:, None]).T, known.T, rcond=None)[0].T
    factors = np.where(np.abs(fractions) > _EXACT * spans, fractions, 0) / sizes
    return factors, (np.abs(factors @ causes - effects) <= _EXACT * spans).all(axis=1)
