"""A digester in two stages, with a conditioning tank between them."""

import itertools
from typing import Literal

from plantwire.blocks import Block, Equations, Experiment, Input, connect, option
from plantwire.library.equipment.boundaries import Reservoir, Sink
from plantwire.library.equipment.lines import Adapter, Pump
from plantwire.library.equipment.reactors import ConditioningTank, Reactor
from plantwire.library.media.am import ACIDOGENIC, CLARIFIED, METHANOGENIC
from plantwire.library.media.medium import Medium
from plantwire.library.signals.controllers import SampledPID
from plantwire.library.signals.sensors import Sampler
from plantwire.library.signals.sources import Step


class _Line(Block):
    """The equipment. No biomass passes from the first stage to the second, which has populations of its own."""

    time_unit = "d"
    medium1: Medium = option(default=ACIDOGENIC)
    medium2: Medium = option(default=METHANOGENIC)
    backflow: Literal["refuse", "ignore"] = option(default="refuse")
    feed = Reservoir(medium=medium1)
    pump1 = Pump(medium=medium1, backflow=backflow)
    acidogenic = Reactor(medium=medium1, volume=200, backflow=backflow)
    screen = Adapter(medium=medium1, to=CLARIFIED, backflow=backflow)
    tank = ConditioningTank(medium=CLARIFIED, volume=100, backflow=backflow)
    pump2 = Pump(medium=CLARIFIED, backflow=backflow)
    intake = Adapter(medium=CLARIFIED, to=medium2, backflow=backflow)
    methanogenic = Reactor(medium=medium2, volume=90, backflow=backflow)
    effluent = Sink(medium=medium2)

    def equations(self) -> Equations:
        first = [self.feed, self.pump1, self.acidogenic, self.screen, self.tank]
        line: list[Block] = [*first, self.pump2, self.intake, self.methanogenic, self.effluent]
        yield (connect(a.outlet, b.inlet) for a, b in itertools.pairwise(line))
        yield self.feed.X1 == 0


class TwoStagePlant(_Line):
    """The two stages in open loop, driven by their dilution rates. The defaults hold 4 g/L of COD and 40 mmol/L of VFA.

    The published states x1 to x9 are X1, S1 and S2 of `acidogenic`, S1 and S2 of `tank`, and X1, X2, S1 and S2 of
    `methanogenic`, in this order.
    """

    experiment = Experiment(stop=100, step=0.25, plot=("acidogenic.S1", "methanogenic.S2"))
    D1: Input = Input("1/d", default=0.27 * 4 / (24 + 4) / 0.16, doc="dilution rate of the first stage")
    D2: Input = Input("1/d", default=0.29 * 40 / (16 + 40 + (40 / 27) ** 2) / 0.38, doc="dilution rate of the second")
    S1_in: Input = Input("g COD/L", default=27, ge=0, doc="organic substrate in the feed")
    S2_in: Input = Input("mmol/L", default=50, ge=0, doc="volatile fatty acids in the feed")

    def equations(self) -> Equations:
        yield from super().equations()
        yield connect(self.S1_in, self.feed.S1)
        yield connect(self.S2_in, self.feed.S2)
        yield self.pump1.Q == self.D1 * self.acidogenic.volume
        yield self.pump2.Q == self.D2 * self.methanogenic.volume


class ControlledTwoStagePlant(_Line):
    """The two stages under PI control, from laboratory samples that come hours late. The load rises on day 30."""

    experiment = Experiment(
        stop=80,
        step="1 h",
        plot=("feed.S1", "acidogenic.S1", "cod_sampler.y", "methanogenic.S2", "vfa_sampler.y", "pump1.Q", "pump2.Q"),
    )
    feed = Reservoir(medium=_Line.medium1, S2=50)
    load = Step(before=27, after=32, at=30, unit="g COD/L")
    cod_sampler = Sampler(period="8 h", delay="4 h")
    vfa_sampler = Sampler(period="8 h", delay="2 h")
    cod_controller = SampledPID(
        setpoint=4, kp=7, ki=5, bias=48, low=10, high=200, period=cod_sampler.period, offset=cod_sampler.delay
    )
    vfa_controller = SampledPID(
        setpoint=40, kp=0.8, ki=0.9, bias=47, low=4.5, high=90, period=vfa_sampler.period, offset=vfa_sampler.delay
    )

    def equations(self) -> Equations:
        yield from super().equations()
        yield connect(self.load.y, self.feed.S1)
        yield connect(self.acidogenic.S1, self.cod_sampler.u)
        yield connect(self.cod_sampler.y, self.cod_controller.measurement)
        yield connect(self.cod_controller.y, self.pump1.Q)
        yield connect(self.methanogenic.S2, self.vfa_sampler.u)
        yield connect(self.vfa_sampler.y, self.vfa_controller.measurement)
        yield connect(self.vfa_controller.y, self.pump2.Q)
