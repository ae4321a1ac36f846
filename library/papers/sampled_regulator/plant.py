"""The paper's digester: one population on one substrate, whose kinetics may change during a run."""

import math
from collections.abc import Iterator

from plantwire.blocks import Block, Equations, Input, Species, connect, param, sin, time
from plantwire.library.equipment.boundaries import Feed, Sink
from plantwire.library.equipment.reactors import Reactor
from plantwire.library.media.medium import Kinetics, Medium, Process

NOMINAL = {"mu_max": 1.25, "KS": 4.96, "alpha": 0.5, "Y": 1 / 6.6, "Sin": 10.0, "Sr": 3.0}


class _Kinetics(Kinetics):
    mu_max: Input = Input("1/d", default=NOMINAL["mu_max"], ge=0, doc="highest growth rate")
    KS: Input = Input("kg COD/m3", default=NOMINAL["KS"], ge=0, doc="half-saturation concentration")
    Y: Input = Input("kg/kg", default=NOMINAL["Y"], ge=0, doc="biomass made from each unit of COD")

    def processes(self) -> Iterator[Process]:
        growth = self.mu_max * self.c["S"] / (self.KS + self.c["S"]) * self.c["X"]
        yield Process("growth", growth, {"X": 1, "S": -1 / self.Y})


_MEDIUM = Medium(
    "vinasse",
    (Species("X", "kg/m3", 2, "biomass"), Species("S", "kg COD/m3", 3, "organic substrate")),
    kinetics=_Kinetics,
    particulate=("X",),
    start={"X": 2, "S": 5},
)


class _FixedBed(Reactor, init=False):
    """A reactor whose retention of biomass is a signal."""

    def retain(self) -> None:
        self.alpha = Input("1", default=NOMINAL["alpha"], ge=0, le=1)  # type: ignore[assignment]


class Digester(Block, init=False):
    """The inlet's COD is Sin + b sin(2 pi t / T + phase)."""

    time_unit = "d"
    D: Input = Input("1/d", default=0.9, doc="dilution rate")
    Sin: Input = Input("kg COD/m3", default=NOMINAL["Sin"], ge=0, doc="mean COD of the inlet")
    b: Input = Input("kg COD/m3", default=0, doc="amplitude of the inlet's COD")
    phase: Input = Input("rad", default=0)
    T = param("d", default=1, gt=0, doc="period of the inlet's COD")
    feed = Feed(medium=_MEDIUM)
    reactor = _FixedBed(medium=_MEDIUM, volume=1, backflow="ignore")
    effluent = Sink(medium=_MEDIUM)

    def equations(self) -> Equations:
        yield connect(self.feed.outlet, self.reactor.inlet)
        yield connect(self.reactor.outlet, self.effluent.inlet)
        yield self.feed.Q == self.D * self.reactor.volume
        yield self.feed.X == 0
        yield self.feed.S == self.Sin + self.b * sin(2 * math.pi * time / self.T + self.phase)
