"""Stirred vessels of constant volume."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

from plantwire.blocks import (
    Equations,
    Expr,
    Param,
    actual_stream,
    connect,
    declares,
    in_stream,
    is_given,
    maximum,
    option,
    param,
    var,
)
from plantwire.blocks.component import Component
from plantwire.blocks.introspection import follow, given_values, members_of, parts_of
from plantwire.compose.graphs import declared
from plantwire.library.equipment.base import Backflow, Equipment, Passage, counted
from plantwire.library.equipment.vessel import Vessel


class Reactor(Vessel, Passage, init=False):
    """A stirred reactor that is always full: c' = Q/V (c_in - c_out) + rates, for any medium.

    Of each particulate species only the fraction `alpha` leaves with the flow, if the medium or the constructor gives
    one. The constructor also takes the parameters of the kinetics: `Reactor(medium=AM1, volume=2, k1=40)`.
    """

    icon = "reactor"
    volume: Param = param("m3", gt=0, doc="liquid volume")

    def build(self) -> None:
        super().build()
        self.retain()

    def equations(self) -> Equations:
        inlet, outlet = self.inlet, self.outlet
        yield inlet.q + outlet.q == 0
        yield inlet.p == outlet.p
        yield from self.forwards(inlet.q)
        yield from self.discharging(inlet, retaining=self.backflow == "allow")
        yield from self.discharging(outlet, retaining=True)
        if self.backflow == "allow":
            inflows = [(maximum(port.q, 0), in_stream(port.T)) for port in (inlet, outlet)]
            difference = actual_stream(inlet.c) - actual_stream(outlet.c)
        else:
            inflows = [(inlet.q, in_stream(inlet.T))]
            difference = in_stream(inlet.c) - outlet.c
        changes = inlet.q / self.volume * difference
        yield from self.mixing(self.volume, changes, inflows)


class PlugFlowReactor(Equipment):
    """A tube, as `count` stirred `cells` in series. They share the parameters of the kinetics, which it publishes.

    `start={"S1": 2}` is for every cell, and `start={"cells.0.S1": 2}` for one.
    """

    icon = "tube"
    count: int = option(default=10)
    backflow: Backflow = option(default="refuse", doc="what a reversed flow does")
    reacting: bool = option(default=True, doc="whether the medium's kinetics act in it")
    thermal: bool = option(default=False, doc="whether T follows from a heat balance")
    volume: Param = param("m3", gt=0, doc="liquid volume of all cells")

    def __init__(self, *args: Any, **keywords: Any) -> None:
        super().__init__(*args, **keywords)
        # A start value that names no cell is for every cell.
        for name, given in list(given_values(self).items()):
            member = name.partition(".")[0]
            if not declares(self, member) and declares(self.cells[0], member):
                del given_values(self)[name]
                for path in (f"cells.{i}.{name}" for i in range(self.count)):
                    given_values(self)[path] = given_values(self).pop(path, given)

    def build(self) -> None:
        super().build()
        others = counted(self, self.count, "count")[1:]
        options = {name: getattr(self, name) for name in ("medium", "backflow", "reacting", "thermal")}
        options |= {"volume": self.volume / self.count} | ({"alpha": 1} if is_given(self, "alpha") else {})
        first = Reactor(**options)
        shared = {path: follow(first, path) for path in _parameters(first) if path != "volume"}
        self.cells = [first, *(Reactor(**options | shared) for _ in others)]
        self.inlet, self.outlet, self.Q = first.inlet, self.cells[-1].outlet, first.Q
        for name in members_of(first):
            if name != "volume" and isinstance(declared(first, name), Param):
                setattr(self, name, getattr(first, name))

    def equations(self) -> Equations:
        yield (connect(a.outlet, b.inlet) for a, b in itertools.pairwise(self.cells))


def _parameters(block: Component) -> Iterator[str]:
    """The paths of all parameters in a block."""
    yield from (name for name, member in members_of(block).items() if isinstance(member, Param))
    yield from (f"{name}.{path}" for name, part in parts_of(block) for path in _parameters(part))


class BatchReactor(Vessel, init=False):
    """A stirred reactor that nothing enters or leaves."""

    icon = "reactor"
    volume: Param = param("m3", default=1, gt=0, doc="liquid volume")

    def equations(self) -> Equations:
        yield from self.mixing(self.volume, 0, [])


class ConditioningTank(Vessel, Passage):
    """An open buffer of constant volume between two pumped flows. Nothing reacts in it unless it is `reacting`.

    What the outlet does not draw overflows; what it draws beyond the inflow is made up at the tank's own composition.
    """

    icon = "tank"
    reacting: bool = option(default=False, doc="whether the medium's kinetics act in it")
    volume: Param = param("m3", gt=0, doc="liquid volume")
    overflow = var("m3/d", doc="flow that spills")
    make_up = var("m3/d", doc="flow that is added")

    def equations(self) -> Equations:
        inlet, outlet = self.inlet, self.outlet
        for port in (inlet, outlet):
            yield port.p == 0
            yield from self.discharging(port)
        yield from self.forwards(inlet.q, -outlet.q)
        yield self.overflow == maximum(inlet.q + outlet.q, 0)
        yield self.make_up == maximum(-inlet.q - outlet.q, 0)
        flows = [(maximum(port.q, 0), port) for port in (inlet, outlet)] if self.backflow == "allow" else []
        flows = flows or [(inlet.q, inlet)]
        changes = sum(q / self.volume * (in_stream(port.c) - self.c) for q, port in flows)
        inflows = [(q, in_stream(port.T)) for q, port in flows]
        yield from self.mixing(self.volume, changes, inflows)

    def supply(self) -> Mapping[str, Expr]:
        return self.carried(self.make_up, self.c)

    def removal(self) -> Mapping[str, Expr]:
        return self.spilling(self.overflow)
