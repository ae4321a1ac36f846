"""Open vessels whose level moves."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from plantwire.blocks import (
    Equations,
    Expr,
    Param,
    clip,
    declares,
    der,
    in_stream,
    is_given,
    maximum,
    option,
    param,
    quantity,
    require,
    time,
    var,
    where,
)
from plantwire.library.equipment.base import one_way
from plantwire.library.equipment.vessel import Vessel
from plantwire.library.media.medium import total
from plantwire.library.ports import Liquid

_FILM = "1e-9 m"  # wets the floor of an empty tank, so that its concentrations stay defined


class Tank(Vessel, init=False):
    """An open, stirred tank. Both ports are at the bottom and take flow either way; either may stay unconnected.

    Over the last `margin` of the level, the pump, valve or pipe at a port closes down, so the tank never runs below
    empty. With a `height`, it spills likewise at the rim. An inlet that is not `submerged` is a free fall into it.
    It holds no biomass back, whatever the medium's `alpha`.
    """

    icon = "tank"
    reacting: bool = option(default=False, doc="whether the medium's kinetics act in it")
    submerged: bool = option(default=True)
    runs_dry: bool = option(default=True, doc="False keeps the equations smooth, and an empty tank stops the run")
    area: Param = param("m2", gt=0, doc="cross-section")
    elevation: Param = param("m", default=0, doc="elevation of the bottom")
    margin: Param = param("m", default=1e-3, gt=0, doc="depth over which the outflow stops, or the spill begins")
    volume = var("m3", doc="liquid volume")

    def build(self) -> None:
        super().build()
        self.level = var("m", start=None if is_given(self, "volume") else 1, doc="depth of the liquid")
        self.inlet = Liquid(medium=self.medium, gated=self.runs_dry, one_way=not self.submerged)
        self.outlet = Liquid(medium=self.medium, gated=self.runs_dry)
        if is_given(self, "height"):
            self.height = param("m", gt=0, doc="depth at which it spills")
            self.overflow = var("m3/d", doc="flow that spills")
        if not self.submerged:
            self.inlet_elevation = param("m", default=self.elevation, doc="where the inlet ends in the air")

    def equations(self) -> Equations:
        inlet, outlet = ports = self.inlet, self.outlet
        gain, surface = inlet.q + outlet.q, self.elevation + self.level
        if declares(self, "height"):
            # The overflow begins with an event. Without one, a step could pass over the thin margin and the rim.
            into_margin = 1 - (self.height - self.level) / self.margin
            yield self.overflow == maximum(gain, 0) * where(into_margin > 0, into_margin, 0)
            rim = self.height + self.margin
            yield require((self.level <= rim) | (time > 0), "the level is above the height. Start it lower")
            # In a run the level is known to the solver's tolerance only, which in a tall tank is more than the margin.
            yield require(self.level <= 1.001 * rim, "the level has passed the rim. Give a smaller rtol or max_step")
            gain -= self.overflow
        yield self.area * der(self.level) == gain
        yield self.volume == self.area * self.level
        yield outlet.p == self.head(surface)
        yield inlet.p == self.head(surface if self.submerged else self.inlet_elevation)
        if not self.submerged:
            yield one_way(inlet.q, "Nothing flows back up an inlet that is not submerged")
            yield require(self.inlet_elevation >= self.elevation, "the inlet must not end below the bottom")
        if self.thermal:
            yield require(
                self.T < quantity("2000 K"), "no liquid is this hot. Stop the heating while the tank is empty"
            )
        remedy = "Only a pump, valve or pipe that is connected straight to the tank stops when it is empty"
        yield require(self.level >= -0.01 * self.margin, f"the level is below the bottom. {remedy}")
        depth = clip(self.level / self.margin, 0, 1)
        for port in ports:
            yield from self.discharging(port)
            if self.runs_dry:
                yield port.wet == depth * (2 - depth)
        mixed = self.area * (maximum(self.level, 0) + quantity(_FILM))
        changes = total(maximum(port.q, 0) / mixed * (in_stream(port.c) - self.c) for port in ports)
        yield from self.mixing(mixed, changes, [(maximum(port.q, 0), in_stream(port.T)) for port in ports])

    def removal(self) -> Mapping[str, Expr]:
        return self.spilling(self.overflow) if declares(self, "height") else super().removal()


class FedBatchReactor(Tank, init=False):
    """A reactor that fills as it is fed: `FedBatchReactor(medium=AM1, start={"volume": "2 L"})`."""

    icon = "reactor"
    reacting: bool = option(default=True, doc="whether the medium's kinetics act in it")
    area: Param = param("m2", default=1, gt=0, doc="cross-section")
    margin: Param = param("m", default=1e-6, gt=0, doc="depth over which the outflow stops, or the spill begins")

    if TYPE_CHECKING:

        def __init__(self, **keywords: Any) -> None: ...
