"""The well-mixed contents that reactors and tanks share."""

from collections.abc import Iterable, Mapping

from plantwire.blocks import Equations, Expr, declares, der, is_given, option, param, publish, var
from plantwire.blocks.introspection import options_of
from plantwire.library.equipment.base import Equipment
from plantwire.library.media.medium import total
from plantwire.library.ports import Heat, Liquid


class Vessel(Equipment, init=False):
    """A stirred `volume` of liquid. It publishes each species, and the parameters and variables of the kinetics.

    It is held at the temperature `T`. If it is `thermal`, `T` follows from flows, reactions and the port `heat`.
    """

    reacting: bool = option(default=True, doc="whether the medium's kinetics act in it")
    thermal: bool = option(default=False, doc="whether T follows from a heat balance")

    def build(self) -> None:
        super().build()
        medium = self.medium
        low = None if options_of(self).get("backflow") == "ignore" else 0
        self.c = var(over=medium, start=dict.fromkeys(medium.names, 0) | dict(medium.start), ge=low)
        publish(self, self.c)
        if self.thermal:
            self.T = var("K", start=medium.temperature, nominal=300, ge=150, doc="temperature")
            self.heat = Heat()
        else:
            self.T = param("K", default=medium.temperature, ge=150, doc="temperature")
        if self.reacts:
            self.kinetics = medium.reactions()
            publish(self, self.kinetics)

    @property
    def reacts(self) -> bool:
        return self.reacting and self.medium.kinetics is not None

    def retain(self) -> None:
        """In `build`: add the parameter `alpha`, if it is given or the medium has one."""
        if is_given(self, "alpha") or self.medium.alpha is not None:
            doc = "fraction of the particulate species that leaves with the flow"
            self.alpha = param("1", default=self.medium.alpha, ge=0, le=1, doc=doc)

    def discharging(self, port: Liquid, *, retaining: bool = False) -> Equations:
        """What leaves through a port: the contents, less the biomass that is held back."""
        held = self.medium.particulate if retaining and declares(self, "alpha") else ()
        yield (port.c[name] == (self.alpha if name in held else 1) * self.c[name] for name in self.medium.names)
        yield port.T == self.T

    def mixing(self, volume: Expr, changes: Expr | float, inflows: Iterable[tuple[Expr, Expr]]) -> Equations:
        """The balances, given each species' rate of change by transport, and each inflow with its temperature."""
        yield der(self.c) == changes + (self.kinetics.rate if self.reacts else 0)
        if self.reacts:
            yield self.kinetics.c == self.c
            yield self.kinetics.T == self.T
            if self.medium.gases:
                yield self.kinetics.p_gas == (pressures := self.above())
                if isinstance(pressures, int | float) and pressures == 0:
                    yield from self.kinetics.without_headspace()
        if self.thermal:
            released = self.heat.power / volume + (self.kinetics.heat_release() if self.reacts else 0)
            yield self.heat.T == self.T
            yield (
                der(self.T) == total(q / volume * (T - self.T) for q, T in inflows) + released / self.heat_per_volume()
            )

    def above(self) -> Expr | float:
        """The partial pressures of the medium's gases above the liquid. An open vessel loses them to the air."""
        return 0

    def holdup(self) -> Mapping[str, Expr]:
        return self.carried(self.volume, self.c)

    def removal(self) -> Mapping[str, Expr]:
        return {name: self.volume * rate for name, rate in self.kinetics.degassing().items()} if self.reacts else {}

    def spilling(self, flow: Expr) -> Mapping[str, Expr]:
        """The removal of a vessel that also spills a flow of its contents."""
        degassed = Vessel.removal(self)
        return {name: rate + degassed.get(name, 0) for name, rate in self.carried(flow, self.c).items()}
