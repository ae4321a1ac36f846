"""Equipment whose flow follows from the pressures. It holds no liquid, and the flow may stop or reverse.

Pressures count from the elevation 0, so a line needs no slope: the tanks at its ends have elevations.
"""

import math
from typing import Literal

from plantwire.blocks import (
    Equations,
    Expr,
    Input,
    Param,
    clip,
    der,
    in_stream,
    maximum,
    minimum,
    option,
    param,
    quantity,
    require,
    sqrt,
    var,
)
from plantwire.blocks.introspection import refuse
from plantwire.library.equipment.base import Backflow, Passage

_SEEPAGE = 1e-12  # the fraction of the flow that an empty tank still gives, so that pressures stay determined


class Restriction(Passage):
    """A line with the pressure drop `dp`. Subclasses define `flow`."""

    draws = True
    backflow: Backflow = option(default="allow", doc="what a reversed flow does")
    dp = var("Pa", nominal=1e4, guess=1e3, doc="pressure at the inlet less that at the outlet")

    def flow(self) -> Expr:
        """The flow from inlet to outlet while there is liquid at both ends."""
        raise NotImplementedError

    def equations(self) -> Equations:
        yield from self.passing()
        yield self.dp == self.inlet.p - self.outlet.p
        flow = self.flow()
        forward, backward = ((1 - _SEEPAGE) * (1 - in_stream(port.wet)) for port in (self.inlet, self.outlet))
        # In this form the limits drop out of the compiled equations wherever no tank is next to the line.
        yield self.Q == flow - forward * maximum(flow, 0) - backward * minimum(flow, 0)
        yield require(abs(self.dp) < quantity("1e4 bar"), "flow is forced through a closed line, or from an empty tank")


def _root(x: Expr, smooth: Expr) -> Expr:
    """sign(x) sqrt(|x|), regularised: it becomes linear where |x| is below `smooth`."""
    return x / sqrt(sqrt(x * x + smooth * smooth))


class Pipe(Restriction):
    """A round pipe: dp = 32 viscosity L v / D^2 + (friction L / D + loss) density v |v| / 2.

    With `inertia`, a pressure difference first has to speed up the liquid, whose flow `moving` starts from 0.
    """

    icon = "pipe"
    inertia: bool = option(default=False, doc="whether the liquid in it takes time to speed up")
    length: Param = param("m", gt=0)
    diameter: Param = param("m", gt=0)
    friction: Param = param("1", default=0.02, ge=0, doc="Darcy's friction factor of turbulent flow")
    loss: Param = param("1", default=0, ge=0, doc="sum of the loss coefficients of bends, entry and exit")

    def build(self) -> None:
        super().build()
        self.viscosity = param("Pa s", default=1e-3, ge=0, gt=None if self.inertia else 0, doc="dynamic viscosity")
        if self.inertia:
            self.moving = var("m3/d", start=0, nominal=100, doc="flow that the liquid's momentum amounts to")

    def _terms(self) -> tuple[Expr, Expr, Expr]:
        """The coefficients of q, q |q| and q' in the pressure drop."""
        section, density = math.pi / 4 * self.diameter**2, quantity(self.medium.density, "kg/m3")
        laminar = 32 * self.viscosity * self.length / (self.diameter**2 * section)
        turbulent = (self.friction * self.length / self.diameter + self.loss) * density / (2 * section**2)
        return laminar, turbulent, density * self.length / section

    def flow(self) -> Expr:
        if self.inertia:
            return self.moving
        a, b, _ = self._terms()
        return 2 * self.dp / (a + sqrt(a * a + 4 * b * abs(self.dp)))

    def equations(self) -> Equations:
        yield from super().equations()
        if self.inertia:
            a, b, inertance = self._terms()
            yield self.dp == inertance * der(self.moving) + (a + b * abs(self.moving)) * self.moving


class _Orifice(Restriction):
    Kv: Param = param("m3/h", gt=0, doc="flow of water at a drop of 1 bar, when fully open")
    leak: Param = param("1", default=1e-9, ge=0, le=1, doc="fraction of Kv that is left when closed")
    dp_laminar: Param = param("Pa", default=1, gt=0, doc="drop below which the flow is proportional to it")

    def open_flow(self, dp: Expr) -> Expr:
        reference = quantity(self.medium.density * 100, "Pa")  # 1 bar for water
        return self.Kv * _root(dp / reference, self.dp_laminar / reference)


class Valve(_Orifice):
    """A valve: q = Kv f(opening) sqrt(dp / 1 bar), smooth through zero.

    f is the opening itself, or rangeability^(opening - 1) for the `characteristic` "equal_percentage".
    """

    icon = "valve"
    characteristic: Literal["linear", "equal_percentage"] = option(default="linear")
    opening: Input = Input("1", default=1, doc="from 0 (closed) to 1; the stem stops at both ends")
    rangeability: Param = param("1", default=50, gt=1, doc="ratio of the largest to the smallest equal-percentage flow")

    def build(self) -> None:
        super().build()
        if self.characteristic not in ("linear", "equal_percentage"):
            refuse(self, f"takes the characteristic 'linear' or 'equal_percentage', not {self.characteristic!r}")

    def flow(self) -> Expr:
        stem = clip(self.opening, 0, 1)
        fraction = stem if self.characteristic == "linear" else self.rangeability ** (stem - 1)
        return (fraction + self.leak * (1 - fraction)) * self.open_flow(self.dp)


class CheckValve(_Orifice):
    """A valve that opens where the drop exceeds `cracking`, and lets only its `leak` flow back."""

    icon = "check_valve"
    cracking: Param = param("Pa", default=0, ge=0, doc="drop at which it opens")

    def flow(self) -> Expr:
        lift = maximum(self.dp - self.cracking, 0)
        fraction = lift / sqrt(lift * lift + self.dp_laminar**2)
        return (1 - self.leak) * fraction * self.open_flow(lift) + self.leak * self.open_flow(self.dp)


class CentrifugalPump(Restriction):
    """A pump with the curve head = shutoff_head (speed^2 - (q / runout)^2). Against a higher head, liquid runs back."""

    icon = "pump"
    shutoff_head: Param = param("m", gt=0, doc="head at no flow and full speed")
    runout: Param = param("m3/d", gt=0, doc="flow at no head and full speed")
    speed: Input = Input("1", default=1, ge=0, doc="fraction of the full speed")

    def flow(self) -> Expr:
        return self.runout * _root(self.speed**2 + self.dp / self.head(self.shutoff_head), quantity(1e-5))


class Weir(Restriction):
    """A straight crest: q = coefficient width h^1.5, less the same for the water above the crest on the other side."""

    icon = "weir"
    crest: Param = param("m", doc="elevation of the crest")
    width: Param = param("m", gt=0)
    coefficient: Param = param("m^0.5/s", default=1.84, gt=0, doc="Francis's value suits a sharp crest")

    def flow(self) -> Expr:
        metre = quantity("1 m")
        up, down = (maximum(port.p / self.head(metre) - self.crest / metre, 0) for port in (self.inlet, self.outlet))
        over = up * _root(up, quantity(1e-6)) - down * _root(down, quantity(1e-6))
        return self.coefficient * self.width * metre**1.5 * over
