"""What all equipment shares: a medium, a rule for backflow, and its account for the balance audit."""

import numbers
from collections.abc import Mapping
from typing import ClassVar, Literal, TypeAlias

from plantwire.blocks import Block, Equations, Expr, declares, in_stream, option, quantity, require
from plantwire.blocks.introspection import refuse
from plantwire.library.media.medium import WATER, Medium
from plantwire.library.ports import Liquid

Backflow: TypeAlias = Literal["refuse", "allow", "ignore"]
"""What a reversed flow does: stop the run, carry liquid back, or enter the forward equations as a negative number."""

GRAVITY = "9.80665 m/s2"

_BACKFLOW_NOISE = 1e-6  # m3/d: a flow that has stopped is known to the solver's tolerance only


class Equipment(Block, init=False):
    """A block that holds or passes a medium."""

    medium: Medium = option(default=WATER)

    def build(self) -> None:
        if not isinstance(self.medium, Medium):
            refuse(self, f"takes a Medium, such as AM1 or ADM1, not {self.medium!r}")

    def holdup(self) -> Mapping[str, Expr]:
        """For the audit: the amount of each species in this block itself, and its "volume"."""
        return {}

    def supply(self) -> Mapping[str, Expr]:
        """For the audit: the rate at which each species, and "volume", comes in other than through a port."""
        return {}

    def removal(self) -> Mapping[str, Expr]:
        """For the audit: the rate at which each species, and "volume", goes out other than through a port."""
        return {}

    def carried(self, flow: Expr, c: Expr) -> dict[str, Expr]:
        """A volume or a flow, and what it holds of each species at the concentrations `c`."""
        return {"volume": flow} | {name: flow * c[name] for name in self.medium.names}

    def head(self, height: Expr) -> Expr:
        """The pressure under a column of the liquid."""
        return quantity(self.medium.density, "kg/m3") * quantity(GRAVITY) * height

    def heat_per_volume(self) -> Expr:
        """The heat that warms a volume of the liquid by a degree."""
        return quantity(self.medium.density * self.medium.heat_capacity, "J/(m3 K)")


class Passage(Equipment, init=False):
    """Equipment that a liquid runs through, from `inlet` to `outlet`. `Q` is the flow."""

    backflow: Backflow = option(default="refuse", doc="what a reversed flow does")
    draws: ClassVar[bool] = False
    """Whether the block must know that a neighbouring tank is empty, to stop its flow or to tell the next block."""

    def build(self) -> None:
        super().build()
        if self.backflow not in ("refuse", "allow", "ignore"):
            refuse(self, f"takes backflow 'refuse', 'allow' or 'ignore', not {self.backflow!r}")
        self.inlet = Liquid(medium=self.medium, one_way=self.backflow != "allow", gated=self.draws)
        self.outlet = Liquid(medium=self.medium, gated=self.draws)
        if not declares(self, "Q"):
            self.Q = self.inlet.q

    def forwards(self, *flows: Expr) -> Equations:
        """Assert that these flows do not reverse, if the block refuses that."""
        for each in flows if self.backflow == "refuse" else ():
            yield one_way(each, "Give backflow='allow' to the equipment on this line")

    def wetness(self, opposite: Liquid) -> Expr | float:
        """A port's `wet`, from 0 to 1: how much neighbours may draw through it, given the port at the other end."""
        return 1

    def passing(self) -> Equations:
        """The equations of a line that neither stores nor changes the liquid."""
        yield self.inlet.q + self.outlet.q == 0
        for here, there in ((self.inlet, self.outlet), (self.outlet, self.inlet)):
            yield here.c == in_stream(there.c)
            yield here.T == in_stream(there.T)
            if self.draws:
                yield here.wet == self.wetness(there)
        yield from self.forwards(self.inlet.q)


def one_way(flow: Expr, remedy: str) -> Equations:
    """Stop the run where a flow reverses."""
    yield require(flow >= -_BACKFLOW_NOISE, f"the flow has reversed, and this block is for one direction. {remedy}")


def counted(block: Block, count: object, name: str) -> range:
    """The numbers of a block's cells or ports."""
    whole = int(count) if isinstance(count, numbers.Integral) else 0
    if whole < 1:
        refuse(block, f"takes as {name} a whole number from 1 up, not {count!r}")
    return range(whole)
