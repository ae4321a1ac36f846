"""Plants of one stirred reactor: AM1, AM2 and ADM1."""

from plantwire.blocks import Block, Equations, Experiment, Input, Output, connect, declares, option
from plantwire.library.equipment.base import Backflow
from plantwire.library.equipment.boundaries import Feed, Sink
from plantwire.library.equipment.gas import Digester
from plantwire.library.equipment.reactors import Reactor
from plantwire.library.media.adm1 import ADM1
from plantwire.library.media.adm1_values import TEST_FEED
from plantwire.library.media.am import AM1, AM2
from plantwire.library.media.medium import Medium
from plantwire.library.signals.controllers import SampledPID


class AM1Plant(Block):
    """One AM1 reactor, driven by its dilution rate. With backflow="ignore", D may also be negative."""

    time_unit = "d"
    experiment = Experiment(stop=200, step=1, plot=("reactor.S1", "reactor.S2", "reactor.X1", "reactor.X2"))
    medium: Medium = option(default=AM1)
    backflow: Backflow = option(default="refuse")
    D: Input = Input("1/d", default=0.27, doc="dilution rate")
    S1_in: Input = Input("g COD/L", default=15, ge=0, doc="organic substrate in the feed")
    S2_in: Input = Input("mmol/L", default=15, ge=0, doc="volatile fatty acids in the feed")
    feed = Feed(medium=medium)
    reactor = Reactor(medium=medium, volume=1, backflow=backflow)
    effluent = Sink(medium=medium)

    def equations(self) -> Equations:
        yield connect(self.feed.outlet, self.reactor.inlet)
        yield connect(self.reactor.outlet, self.effluent.inlet)
        yield self.feed.Q == self.D * self.reactor.volume
        for name in self.medium.names:
            if declares(self, f"{name}_in"):
                yield connect(getattr(self, f"{name}_in"), getattr(self.feed, name))
            elif name in self.medium.particulate:
                yield getattr(self.feed, name) == 0


class SampledAM1Plant(AM1Plant):
    """The AM1 reactor under a PI controller that reads S1 three times a day and sets D a tenth of a day later."""

    experiment = Experiment(stop=200, step=1, plot=("reactor.S1", "reactor.S2", "D"))
    D = Output("1/d", doc="dilution rate")
    controller = SampledPID(
        setpoint=1, kp=0.05, ki=0.03, bias=0.27, low=0.05, high=0.5, integral_limit=0.25, period=1 / 3, delay=0.1
    )

    def equations(self) -> Equations:
        yield from super().equations()
        yield connect(self.reactor.S1, self.controller.measurement)
        yield connect(self.controller.y, self.D)


class AM2Plant(AM1Plant):
    """One AM2 reactor, driven by its dilution rate."""

    experiment = Experiment(stop=60, step=0.1, plot=("reactor.S1", "reactor.S2", "reactor.q_M", "reactor.pH"))
    medium = AM2
    D: Input = Input("1/d", default=0.4, doc="dilution rate")
    S1_in: Input = Input("g COD/L", default=5, ge=0, doc="organic substrate in the feed")
    S2_in: Input = Input("mmol/L", default=80, ge=0, doc="volatile fatty acids in the feed")
    Z_in: Input = Input("mmol/L", default=50, ge=0, doc="alkalinity of the feed")
    C_in: Input = Input("mmol/L", default=0, ge=0, doc="inorganic carbon in the feed")


class ADM1Plant(Block):
    """The digester of BSM2, from its usual first state, on the feed of the published steady state."""

    time_unit = "d"
    experiment = Experiment(stop=200, step=0.25, plot=("digester.S_ac", "digester.pH", "digester.q_gas_atm"))
    medium: Medium = option(default=ADM1)
    feed = Feed(medium=medium, **TEST_FEED)
    digester = Digester(medium=medium)
    effluent = Sink(medium=medium)

    def equations(self) -> Equations:
        yield connect(self.feed.outlet, self.digester.inlet)
        yield connect(self.digester.outlet, self.effluent.inlet)
