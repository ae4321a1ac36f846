"""Stirred vessels of constant volume."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from plantwire.blocks import Equations, Expr, Param, actual_stream, in_stream, maximum, option, param, var
from plantwire.library.equipment.base import Passage
from plantwire.library.equipment.vessel import Vessel


class Reactor(Vessel, Passage):
    """A stirred reactor that is always full: c' = Q/V (c_in - c_out) + rates, for any medium.

    Of each particulate species only the share `alpha` leaves with the flow, where the medium or the constructor gives
    one. The constructor also takes the parameters of the kinetics: `Reactor(medium=AM1, volume=2, k1=40)`.
    """

    icon = "reactor"
    volume: Param = param("m3", gt=0, doc="liquid volume")

    if TYPE_CHECKING:

        def __init__(self, **keywords: Any) -> None: ...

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


class BatchReactor(Vessel):
    """A stirred reactor that nothing enters or leaves."""

    icon = "reactor"
    volume: Param = param("m3", default=1, gt=0, doc="liquid volume")

    if TYPE_CHECKING:

        def __init__(self, **keywords: Any) -> None: ...

    def equations(self) -> Equations:
        yield from self.mixing(self.volume, 0, [])


class ConditioningTank(Vessel, Passage):
    """An open buffer of constant volume between two pumped flows. Nothing reacts in it unless it is `reacting`.

    What the outlet does not draw overflows; what it draws beyond the inflow is made up at the tank's own composition.
    """

    icon = "tank"
    reacting: bool = option(default=False)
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
        degassed = super().supply()
        topped_up = self.carried(self.make_up - self.overflow, self.c)
        return {name: rate + degassed.get(name, 0) for name, rate in topped_up.items()}
