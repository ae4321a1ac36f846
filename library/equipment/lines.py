"""Equipment of pumped lines: it sets, joins and divides flows, and holds no liquid."""

import math
from collections.abc import Mapping
from typing import Literal

from plantwire.blocks import (
    Equations,
    Expr,
    Input,
    Param,
    clip,
    declares,
    der,
    in_stream,
    is_given,
    maximum,
    minimum,
    option,
    param,
    publish,
    require,
    var,
    where,
)
from plantwire.blocks.introspection import refuse
from plantwire.library.equipment.base import Backflow, Equipment, Passage, counted, one_way
from plantwire.library.media.medium import Medium, total
from plantwire.library.ports import Liquid

_TRICKLE = 1e-15  # m3/d: gives a mixer without any flow the mean of its inlets

_USE_A_JUNCTION = "Where flow reverses, join the ports with one connect() instead"


class Pump(Passage, init=False):
    """A pump that delivers the flow `Q` against any pressure, until the tank that it draws from is empty.

    With `low` or `high` it keeps to those limits, and with `lag` its `setting` follows with that time constant.
    `delivered` is the flow that it really gives.
    """

    icon = "pump"
    draws = True
    Q: Input = Input("m3/d", doc="flow that is asked for")

    def build(self) -> None:
        super().build()
        if is_given(self, "low") | is_given(self, "high"):
            self.low = param("m3/d", default=0, doc="smallest flow")
            self.high = param("m3/d", default=math.inf, doc="largest flow")
        if is_given(self, "lag"):
            self.lag = param("time", gt=0, doc="time constant")
        first = self.target() if declares(self, "lag") else None
        self.setting = var("m3/d", start=first, doc="flow that the pump runs at")
        self.delivered = self.inlet.q

    def target(self) -> Expr:
        return clip(self.Q, self.low, self.high) if declares(self, "low") else self.Q

    def equations(self) -> Equations:
        yield from self.passing()
        if self.backflow == "refuse":
            yield self.delivered == self.setting * in_stream(self.inlet.wet)
        else:
            behind, ahead = (1 - in_stream(port.wet) for port in (self.inlet, self.outlet))
            yield self.delivered == self.setting - behind * maximum(self.setting, 0) - ahead * minimum(self.setting, 0)
        if declares(self, "low"):
            yield require(self.low <= self.high, "low must not be above high")
        if declares(self, "lag"):
            yield self.lag * der(self.setting) == self.target() - self.setting
        else:
            yield self.setting == self.target()


class Mixer(Equipment):
    """Joins `count` lines, `inlets[0]`, `inlets[1]` and so on, at one pressure."""

    icon = "mixer"
    count: int = option(default=2)
    backflow: Literal["refuse", "ignore"] = option(default="refuse", doc="what a reversed flow does")

    def build(self) -> None:
        super().build()
        self.inlets = [Liquid(medium=self.medium, one_way=True) for _ in counted(self, self.count, "count")]
        self.outlet = Liquid(medium=self.medium)
        self.Q = var("m3/d", doc="total flow")

    def equations(self) -> Equations:
        inlets, outlet = self.inlets, self.outlet
        yield self.Q == total(port.q for port in inlets)
        yield outlet.q == -self.Q
        fractions = [(port, (port.q + _TRICKLE) / (self.Q + len(inlets) * _TRICKLE)) for port in inlets]
        yield outlet.c == total(fraction * in_stream(port.c) for port, fraction in fractions)
        yield outlet.T == total(fraction * in_stream(port.T) for port, fraction in fractions)
        for port in inlets:
            yield [port.p == outlet.p, port.c == outlet.c, port.T == outlet.T]
            if self.backflow != "ignore":
                yield one_way(port.q, _USE_A_JUNCTION)


class Divider(Passage, init=False):
    """Takes a side stream off a line: a `fraction` of the inflow, the flow `Q_side`, or what a pump draws."""

    def build(self) -> None:
        super().build()
        if self.backflow == "allow":
            refuse(self, f"is for one direction. {_USE_A_JUNCTION}")
        if is_given(self, "fraction") & is_given(self, "Q_side"):
            refuse(self, "takes fraction or Q_side, not both")
        self.side = Liquid(medium=self.medium)
        if is_given(self, "fraction"):
            self.fraction = Input("1", ge=0, le=1, doc="fraction of the inflow that goes to the side")
        self.Q_side = (Input if is_given(self, "Q_side") else var)("m3/d", doc="flow to the side")

    def equations(self) -> Equations:
        inlet, outlet, side = self.inlet, self.outlet, self.side
        yield inlet.q + outlet.q + side.q == 0
        yield inlet.p == outlet.p
        yield side.q == -self.Q_side
        if declares(self, "fraction"):
            yield self.Q_side == self.fraction * inlet.q
        elif not is_given(self, "Q_side"):
            yield side.p == inlet.p
        yield inlet.c == in_stream(inlet.c)
        yield (port.T == in_stream(inlet.T) for port in (inlet, outlet, side))
        if self.backflow == "refuse":
            yield one_way(self.Q_side, _USE_A_JUNCTION)
            yield one_way(-outlet.q, "The side stream takes more than comes in")


class Splitter(Divider, init=False):
    """Divides a line into `outlet` and `side`: `Splitter(fraction=0.1)`, or `Splitter(Q_side=5)`.

    Either is an input, and is what goes to `side`. With neither, a pump on one of the two branches sets the flows.
    """

    icon = "splitter"

    def equations(self) -> Equations:
        yield from super().equations()
        yield (port.c == self.inlet.c for port in (self.outlet, self.side))


class Settler(Divider, init=False):
    """An ideal clarifier without volume. The `underflow` is a `fraction`, the flow `Q_side`, or what a pump draws.

    The outlet loses the fraction `capture` of its particulate species, unless that thickens the underflow too much.
    """

    icon = "settler"
    capture: Param = param("1", default=1, ge=0, le=1, doc="fraction of the solids that is taken out of the overflow")
    thickening: Param = param("1", default=100, ge=1, doc="highest ratio of the underflow's solids to the inflow's")
    cleared = var("m3/d", doc="flow whose solids go to the underflow")

    def build(self) -> None:
        super().build()
        self.underflow = self.side

    def equations(self) -> Equations:
        yield from super().equations()
        over, under = maximum(-self.outlet.q, 0), maximum(self.Q_side, 0)
        yield self.cleared == minimum(self.capture * over, (self.thickening - 1) * under)
        for port, change in ((self.outlet, -1 / (over + _TRICKLE)), (self.side, 1 / (under + _TRICKLE))):
            for name in self.medium.names:
                factor = 1 + self.cleared * change if name in self.medium.particulate else 1
                yield port.c[name] == factor * self.inlet.c[name]


class Meter(Passage):
    """Shows what passes through a line, as signals: the flow `Q`, `p`, `T` and each species."""

    icon = "sensor"
    draws = True
    backflow: Backflow = option(default="allow", doc="what a reversed flow does")
    T = var("K", nominal=300, doc="temperature")

    def build(self) -> None:
        super().build()
        self.p = self.inlet.p
        self.c = var(over=self.medium)
        publish(self, self.c)

    def wetness(self, opposite: Liquid) -> Expr:
        return in_stream(opposite.wet)

    def equations(self) -> Equations:
        yield from self.passing()
        yield self.inlet.p == self.outlet.p
        yield self.c == where(self.Q >= 0, self.outlet.c, self.inlet.c, event=False)
        yield self.T == where(self.Q >= 0, self.outlet.T, self.inlet.T, event=False)


class Adapter(Equipment):
    """Joins a line of one medium to a line of another, `to`. Shared species pass, and the rest are held back."""

    icon = "screen"
    to: Medium = option()
    backflow: Literal["refuse", "ignore"] = option(default="refuse", doc="what a reversed flow does")

    def build(self) -> None:
        super().build()
        self.inlet = Liquid(medium=self.medium, one_way=True)
        self.outlet = Liquid(medium=self.to)

    def equations(self) -> Equations:
        inlet, outlet = self.inlet, self.outlet
        yield [inlet.q + outlet.q == 0, inlet.p == outlet.p, inlet.c == in_stream(inlet.c)]
        yield (port.T == in_stream(inlet.T) for port in (inlet, outlet))
        yield (outlet.c[name] == (inlet.c[name] if name in self.medium.names else 0) for name in self.to.names)
        if self.backflow != "ignore":
            yield one_way(inlet.q, "Keep to one medium where flow reverses")

    def removal(self) -> Mapping[str, Expr]:
        return {name: self.inlet.q * self.inlet.c[name] for name in self.medium.names if name not in self.to.names}
