"""The dissipation inequality along a run: for a passivated plant, and for each unit's Gibbs energy."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from plantwire.blocks import InputError
from plantwire.blocks.errors import listing
from plantwire.compose import Model
from plantwire.compose.dae.layout import Vec
from plantwire.compose.dae.model import SX, Array
from plantwire.engine import Result
from plantwire.engine.results import request_of
from plantwire.library.designs.arguments import Plant, design_model
from plantwire.library.designs.plant_form import in_order
from plantwire.library.designs.terms import Expansion


@dataclass(frozen=True, eq=False)
class Dissipation:
    """A storage function and its supply rate over a run. `violations` are the times of rows where it rises faster."""

    time: Array
    storage: Array
    supply_rate: Array
    violations: Array

    @property
    def holds(self) -> bool:
        """Whether the storage never rose faster than it was supplied."""
        return not self.violations.size

    @property
    def dissipated(self) -> Array:
        """What was supplied and not stored up to each row, by the trapezoidal rule."""
        supplied = np.cumsum(np.diff(self.time) * (self.supply_rate[1:] + self.supply_rate[:-1]) / 2)
        return np.append(0, supplied) - (self.storage - self.storage[0])  # type: ignore[no-any-return]

    def to_frame(self) -> Any:
        """A pandas DataFrame indexed by time."""
        import pandas as pd

        columns = {"storage": self.storage, "supply_rate": self.supply_rate, "dissipated": self.dissipated}
        return pd.DataFrame(columns, index=pd.Index(self.time, name="time"))

    def __str__(self) -> str:
        if self.holds:
            return "the dissipation inequality holds"
        first, last = self.violations[[0, -1]]
        return f"the dissipation inequality fails at {len(self.violations)} rows, from t = {first:.6g} to {last:.6g}"


def dissipation(result: Result, *, part: str = "controller") -> Dissipation:
    """Check V(t2) - V(t1) <= the integral of the supply rate between the rows of a run under a passivating controller.

    It fails where the input is at a limit, or the plant differs from the controller's model. An excess that the
    spacing of the rows or the solver's tolerance could explain does not count. `part` is the controller's path.
    """
    time, storage, supply = result.time, result[f"{part}.storage"], result[f"{part}.supply_rate"]
    if len(time) < 3:
        raise InputError(f"the dissipation inequality needs a run of at least 3 rows, not {len(time)}")
    bend = np.pad(abs(np.diff(supply, 2)), 1, mode="edge")
    most = np.maximum(supply[1:], supply[:-1]) + np.maximum(bend[1:], bend[:-1]) / 4
    noise = 10 * request_of(result).rtol * abs(storage).max()
    # The excess is summed, so that fine rows do not hide it within the noise of each.
    excess = np.append(0, np.cumsum(np.diff(storage) - most * np.diff(time)))
    rising = (excess - np.minimum.accumulate(excess) > noise) & (np.diff(excess, prepend=0) > 0)
    return Dissipation(time, storage, supply, time[rising])


def gibbs_storage(
    block: Plant, result: Result, *, potentials: Mapping[str, float], part: str | None = None
) -> dict[str, Dissipation]:
    """For each unit, the storage sum(potential * state) and its supply rate, over a run of the plant or of its loop.

    `potentials` has a chemical potential for some states, by path. The supply is what those terms of the unit's
    balances bring that do not depend on these states: its inflows. `part` is the plant's path in the run, by default
    "plant" if there is such a part.
    """
    model = design_model(block, None)
    model.require_equations("a storage function")
    if not isinstance(potentials, Mapping) or not potentials:
        raise InputError(f"potentials is a dict from the paths of states to numbers, not {potentials!r}")
    units: dict[str, dict[int, float]] = defaultdict(dict)
    values = in_order("potentials", list(potentials.values()), list(potentials))
    for path, value in zip(potentials, values, strict=True):
        variable, vector, row, sign = model.entry(path)
        if vector != Vec.X:
            states = listing((model.system.shortest_name(each.path) for each in model.states), 20)
            raise InputError(f"potentials: {path} is not a state. Those of {model.name} are {states}")
        owner = (variable if variable.path == model.states[row].path else model.states[row]).owner(model.name)
        units[owner.partition(".")[2] or owner][row] = sign * value
    prefix = f"{part}." if part else "plant." if f"plant.{model.states[0].path}" in result else ""
    (rates,) = model.without_modes([model.equations.ode])
    balances = {}
    for unit, rows in units.items():
        own, expansion = model.x[list(rows)], Expansion(model.x[list(rows)])
        inflows = ca.vcat([expansion.terms(rates[row]).get(frozenset(), ca.SX(0)) for row in rows])
        weights = ca.SX(list(rows.values()))
        columns = [ca.dot(weights, each) for each in (own, inflows, rates[list(rows)])]
        storage, supply, rate = _along(model, ca.vcat(columns), result, prefix)
        rising = rate - supply > 1e-9 * (abs(rate) + abs(supply)).max()
        balances[unit] = Dissipation(result.time, storage, supply, result.time[rising])
    return balances


def _along(model: Model, column: SX, result: Result, prefix: str) -> Array:
    """Expressions in a plant's symbols at each row of a run."""
    symbols = ca.vertsplit(model.layout.symbols)
    used = {each.element_hash() for each in ca.symvar(column)}
    paths = [prefix + each.path for each in model.layout.variables]
    read = [(symbol, path) for symbol, path in zip(symbols, paths, strict=True) if symbol.element_hash() in used]
    function = ca.Function("along", [ca.vcat([model.t, *(symbol for symbol, _ in read)])], [column])
    values = np.array([result.time, *(result[path] for _, path in read)])
    return function.map(len(result.time))(values).full()  # type: ignore[no-any-return]
