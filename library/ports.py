"""The ports that equipment is connected by."""

from collections.abc import Iterable

from plantwire.blocks import Port, Species, flow, option, potential, stream
from plantwire.blocks.variables import gate


class Liquid(Port):
    """A liquid line, pumped or driven by pressure. Where no block reads the pressures, they compile away."""

    medium: Iterable[Species] = option()
    one_way: bool = option(default=False, doc="the block only takes liquid in here, so junctions mix nothing from it")
    gated: bool = option(default=False, doc="the block can run dry, or stops drawing from one that has")
    p = potential("Pa", nominal=1e4, guess=0, doc="pressure above the air's, as it would be at the elevation 0")
    q = flow("m3/d", inflow_only=one_way, doc="flow into the block")
    c = stream(over=medium, doc="concentration of what would leave the block")
    T = stream("K", nominal=300, doc="temperature of what would leave the block")

    def build(self) -> None:
        if self.gated:
            self.wet = gate(doc="1 while there is liquid to draw, and 0 once the block is empty")


class Gas(Port):
    """A gas line. It carries dry gas: water vapour condenses where the gas leaves a headspace."""

    gases: tuple[str, ...] = option()
    p = potential("bar", guess=1, doc="absolute pressure")
    n = flow("kmol/d", doc="flow into the block")
    y = stream("1", over=gases, doc="mole fraction of what would leave the block")


class Heat(Port):
    """A surface that heat passes through."""

    T = potential("K", nominal=300, guess=300, doc="temperature")
    power = flow("W", nominal=1e3, doc="heat flow into the block")
