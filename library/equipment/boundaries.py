"""Where liquid enters and leaves a plant."""

from collections.abc import Mapping

from plantwire.blocks import (
    Equations,
    Expr,
    Input,
    Param,
    actual_stream,
    in_stream,
    is_given,
    param,
    publish,
    var,
)
from plantwire.library.equipment.base import Equipment
from plantwire.library.ports import Liquid


class _Supply(Equipment, init=False):
    """Liquid of a given composition. Each species is an input, 0 by default; so is `T`, once it is given."""

    icon = "feed"

    def build(self) -> None:
        super().build()
        self.outlet = Liquid(medium=self.medium)
        for each in self.medium:
            setattr(self, each.name, Input(each.unit, default=0, nominal=each.nominal, ge=0, doc=each.doc))
        declare = Input if is_given(self, "T") else param
        self.T = declare("K", default=self.medium.temperature, ge=150, doc="temperature")

    def equations(self) -> Equations:
        yield (self.outlet.c[name] == getattr(self, name) for name in self.medium.names)
        yield self.outlet.T == self.T

    def supply(self) -> Mapping[str, Expr]:
        return self.carried(-self.outlet.q, actual_stream(self.outlet.c))


class Feed(_Supply, init=False):
    """A feed with a given flow `Q`, at whatever pressure the line needs: `Feed(medium=AM1, Q=2, S1=15)`.

    Each species is an input too, and is 0 unless it is given.
    """

    Q: Input = Input("m3/d", doc="flow")

    def equations(self) -> Equations:
        yield from super().equations()
        yield self.outlet.q == -self.Q


class Reservoir(_Supply, init=False):
    """A store that gives, or takes back, whatever flow a pump or a pressure draws: `Reservoir(medium=AM1, S1=15)`."""

    p: Param = param("Pa", default=0, doc="pressure above the air's")
    Q = var("m3/d", doc="flow that is drawn")

    def equations(self) -> Equations:
        yield from super().equations()
        yield self.outlet.p == self.p
        yield self.outlet.q == -self.Q


class Sink(Equipment):
    """The end of a line, at a given pressure. It shows what arrives: `Q`, `T` and each species.

    Where a network draws from it, it gives clean water. A boundary that holds something else is a `Reservoir`.
    """

    icon = "sink"
    p: Param = param("Pa", default=0, doc="pressure above the air's")
    T = var("K", nominal=300, doc="temperature")

    def build(self) -> None:
        super().build()
        self.inlet = Liquid(medium=self.medium)
        self.Q = self.inlet.q
        self.c = var(over=self.medium)
        publish(self, self.c)

    def equations(self) -> Equations:
        yield [self.inlet.p == self.p, self.inlet.c == 0, self.inlet.T == self.medium.temperature]
        yield [self.c == in_stream(self.inlet.c), self.T == in_stream(self.inlet.T)]

    def removal(self) -> Mapping[str, Expr]:
        return self.carried(self.inlet.q, actual_stream(self.inlet.c))
