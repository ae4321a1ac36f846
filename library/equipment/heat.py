"""Equipment that makes, moves and loses heat. A vessel takes part in this where it is `thermal`."""

from plantwire.blocks import (
    Block,
    Equations,
    Input,
    Param,
    connect,
    in_stream,
    maximum,
    option,
    param,
    quantity,
    sqrt,
    tanh,
    var,
)
from plantwire.library.equipment.base import Backflow, Equipment, one_way
from plantwire.library.equipment.reactors import Reactor
from plantwire.library.media.medium import WATER, Medium
from plantwire.library.ports import Heat, Liquid


class Heater(Block):
    """Puts the given `power` into whatever its port `heat` touches. A negative power cools."""

    icon = "heater"
    power: Input = Input("W", nominal=1e3)
    heat = Heat()

    def equations(self) -> Equations:
        yield self.heat.power == -self.power


class HeatLoss(Block):
    """Loses UA (T - ambient) to the surroundings."""

    icon = "loss"
    UA: Param = param("W/K", ge=0, doc="heat transfer coefficient times area")
    ambient: Input = Input("K", default=293.15, nominal=300, ge=150, doc="temperature of the surroundings")
    heat = Heat()

    def equations(self) -> Equations:
        yield self.heat.power == self.UA * (self.heat.T - self.ambient)


class Wall(Block):
    """Conducts UA (T_a - T_b) from the port `a` to the port `b`."""

    icon = "wall"
    UA: Param = param("W/K", ge=0, doc="heat transfer coefficient times area")
    a = Heat()
    b = Heat()

    def equations(self) -> Equations:
        yield self.a.power + self.b.power == 0
        yield self.a.power == self.UA * (self.a.T - self.b.T)


class Jacket(Equipment, init=False):
    """A stirred volume of heating or cooling liquid, at `T`, behind a wall. Connect `heat` to that of a vessel."""

    icon = "exchanger"
    backflow: Backflow = option(default="refuse", doc="what a reversed flow does")
    volume: Param = param("m3", gt=0, doc="liquid volume")
    UA: Param = param("W/K", ge=0, doc="heat transfer coefficient times area")

    def build(self) -> None:
        super().build()
        self.liquid = Reactor(medium=self.medium, volume=self.volume, backflow=self.backflow, thermal=True)
        self.wall = Wall(UA=self.UA)
        self.inlet, self.outlet, self.heat, self.T = self.liquid.inlet, self.liquid.outlet, self.wall.b, self.liquid.T

    def equations(self) -> Equations:
        yield connect(self.liquid.heat, self.wall.a)


class HeatExchanger(Equipment):
    """A counterflow exchanger without volume, between a line of `medium` and one of `service`."""

    icon = "exchanger"
    service: Medium = option(default=WATER)
    UA: Param = param("W/K", gt=0, doc="heat transfer coefficient times area")
    power = var("W", nominal=1e3, doc="heat that goes from the service line to the other")

    def build(self) -> None:
        super().build()
        self.inlet, self.outlet = Liquid(medium=self.medium, one_way=True), Liquid(medium=self.medium)
        self.service_inlet, self.service_outlet = Liquid(medium=self.service, one_way=True), Liquid(medium=self.service)

    def equations(self) -> Equations:
        lines = [(self.medium, self.inlet, self.outlet, 1), (self.service, self.service_inlet, self.service_outlet, -1)]
        spans = []  # UA over each line's heat capacity flow: its number of transfer units
        for medium, inlet, outlet, sign in lines:
            capacity = quantity(medium.density * medium.heat_capacity, "J/(m3 K)") * (maximum(inlet.q, 0) + 1e-15)
            spans.append(self.UA / capacity)
            yield [inlet.q + outlet.q == 0, inlet.p == outlet.p, outlet.c == in_stream(inlet.c)]
            yield [inlet.c == in_stream(outlet.c), inlet.T == in_stream(inlet.T)]
            yield outlet.T == inlet.T + sign * self.power / capacity
            yield one_way(inlet.q, "Where flow reverses, use thermal reactors with a Wall between them")
        # The effectiveness-NTU relation, in a form that stays finite for equal flows and for none.
        skew = sqrt((spans[0] - spans[1]) ** 2 / 4 + 1e-16)
        resistance = (skew / tanh(skew) + (spans[0] + spans[1]) / 2) / self.UA
        yield self.power == (self.service_inlet.T - self.inlet.T) / resistance
