"""A bioreactor, and an exothermic and an isothermal chemical reactor.

Sira-Ramírez and Angulo-Núñez, "Passivity-based control of nonlinear chemical processes", 1997, sections 4.2 to 4.4.
"""

import itertools
from collections.abc import Iterator
from typing import Any

from plantwire.blocks import (
    Block,
    Equations,
    Experiment,
    Expr,
    Input,
    Output,
    Param,
    Species,
    connect,
    exp,
    option,
    param,
    quantity,
    var,
)
from plantwire.library.equipment.base import Backflow
from plantwire.library.equipment.boundaries import Feed, Reservoir, Sink
from plantwire.library.equipment.heat import Wall
from plantwire.library.equipment.hydraulics import Valve
from plantwire.library.equipment.reactors import Reactor
from plantwire.library.media.medium import WATER, Kinetics, Medium, Process


def _in_series(*line: Block) -> Equations:
    yield (connect(a.outlet, b.inlet) for a, b in itertools.pairwise(line))


class _InhibitedGrowth(Kinetics):
    time_unit = "s"
    Gamma: Param = param("1", default=0.48, gt=0, doc="inhibition by the nutrient")
    beta: Param = param("1", default=0.02, gt=0, doc="dependence of the yield on the nutrient")

    def processes(self) -> Iterator[Process]:
        cells, used = self.c["x1"], self.c["x2"]
        growth = quantity("1 1/s") * cells * (1 - used) * exp(used / self.Gamma)
        yield Process("growth", growth, {"x1": 1, "x2": (1 + self.beta) / (1 + self.beta - used)})


_CULTURE = Medium(
    "culture",
    (Species("x1", doc="cells"), Species("x2", doc="fraction of the nutrient that is used")),
    kinetics=_InhibitedGrowth,
    start={"x1": 0.1, "x2": 0.2},
)


class Bioreactor(Block):
    """Cells x1 on an inhibiting nutrient, driven by the flow `w`. It is dimensionless, with time counted in seconds."""

    time_unit = "s"
    experiment = Experiment(stop=20, step=0.05, plot=("x1", "x2"))
    backflow: Backflow = option(default="refuse")
    w: Input = Input("1/s", default=0.8, doc="flow, in reactor volumes")
    feed = Feed(medium=_CULTURE)
    reactor = Reactor(medium=_CULTURE, volume=1, backflow=backflow)
    effluent = Sink(medium=_CULTURE)
    x1, x2, Gamma, beta = reactor.x1, reactor.x2, reactor.Gamma, reactor.beta

    def equations(self) -> Equations:
        yield from _in_series(self.feed, self.reactor, self.effluent)
        yield [self.feed.Q == self.w * self.reactor.volume, self.feed.x1 == 0, self.feed.x2 == 0]


class _SecondOrder(Kinetics):
    time_unit = "s"
    k0: Param = param("m3/(kmol s)", default=0.0744, ge=0, doc="frequency factor")
    E: Param = param("J/kmol", default=1.182e7, doc="activation energy")
    dH: Param = param("J/kmol", default=-9.86e7, doc="enthalpy of the reaction")
    k = var("m3/(kmol s)", nominal=1e-3, doc="rate constant")

    def processes(self) -> Iterator[Process]:
        yield Process("reaction", self.k * self.c["A"] ** 2, {"A": -1}, heat=-self.dH)

    def equations(self) -> Equations:
        yield from super().equations()
        absolute = self.T + quantity("0.01 K")  # the source takes 0 degC to be 273.16 K
        yield self.k == self.k0 * exp(-self.E / (quantity("8314.39 J/(kmol K)") * absolute))


_REACTANT = Medium("reactant", (Species("A", "kmol/m3", doc="reactant"),), kinetics=_SecondOrder, start={"A": 1.2})


class _ThermalReactor(Reactor):
    """A reactor whose liquid's heat capacity is a parameter."""

    thermal = True
    capacity: Param = param("J/(m3 K)", gt=0, doc="heat that warms a volume of the liquid by a degree")

    def heat_per_volume(self) -> Expr:
        return self.capacity


class ExothermicReactor(Block):
    """A second-order reaction in a stirred reactor, whose jacket is cooled by the flow `w`.

    An equal-percentage valve, which closes as `u` rises, sets that flow. Without the `valve`, `w` itself is the input.
    x1 is the concentration, and x2 and x3 are the temperatures of reactor and jacket in degC.
    """

    time_unit = "s"
    experiment = Experiment(stop=10000, step=20, plot=("x1", "x2", "x3"))
    valve: bool = option(default=True)
    backflow: Backflow = option(default="refuse")
    V: Param = param("m3", default=7.08, gt=0, doc="volume of the reactor")
    VC: Param = param("m3", default=1.82, gt=0, doc="volume of the jacket")
    rho: Param = param("kmol/m3", default=19.2, gt=0, doc="density of the contents")
    Cp: Param = param("J/(kmol K)", default=1.8115e5, gt=0, doc="heat capacity of the contents")
    rhoC: Param = param("kg/m3", default=1000, gt=0, doc="density of the coolant")
    CpC: Param = param("J/(kg K)", default=4184, gt=0, doc="heat capacity of the coolant")
    A: Param = param("m2", default=5.4, ge=0, doc="area of the wall")
    U: Param = param("W/(m2 K)", default=3550, ge=0, doc="heat transfer coefficient")
    F: Param = param("m3/s", default=0.0075, gt=0, doc="feed flow")
    CAi: Param = param("kmol/m3", default=2.88, ge=0, doc="concentration of the feed")
    Ti: Param = param("degC", default=66, doc="temperature of the feed")
    TCi: Param = param("degC", default=27, doc="temperature of the fresh coolant")
    x2 = var("degC", nominal=100, doc="temperature of the reactor")
    x3 = var("degC", nominal=100, doc="temperature of the jacket")
    feed = Feed(medium=_REACTANT, T=300)
    reactor = _ThermalReactor(medium=_REACTANT, volume=V, capacity=rho * Cp, start={"T": "95 degC"})
    product = Sink(medium=_REACTANT)
    wall = Wall(UA=U * A)
    jacket = _ThermalReactor(volume=VC, capacity=rhoC * CpC, backflow=backflow, start={"T": "80 degC"})
    drain = Sink()
    x1, k0, E, dH = reactor.A, reactor.k0, reactor.E, reactor.dH

    def build(self) -> None:
        if self.valve:
            self.Fmax = param("m3/s", default=0.02, gt=0, doc="flow through the open valve")
            self.r = param("1", default=50, gt=1, doc="rangeability of the valve")
            self.u = Input("1", default=0.7, ge=0, le=1, doc="signal to the valve, which is fully open at 0")
            self.w: Any = Output("m3/s", nominal=1e-3, doc="coolant flow")
            self.coolant: Block = Reservoir(p=WATER.density * 100, T=300)  # the drop at which Kv is the flow
            self.coolant_valve = Valve(characteristic="equal_percentage", Kv=self.Fmax, rangeability=self.r, leak=0)
        else:
            self.w = Input("m3/s", default=0.0012871, nominal=1e-3, doc="coolant flow")
            self.coolant = Feed(T=300)

    def equations(self) -> Equations:
        supply = [self.coolant, self.coolant_valve] if self.valve else [self.coolant]
        yield from _in_series(self.feed, self.reactor, self.product)
        yield from _in_series(*supply, self.jacket, self.drain)
        yield [connect(self.reactor.heat, self.wall.a), connect(self.wall.b, self.jacket.heat)]
        yield [self.feed.Q == self.F, self.feed.A == self.CAi, self.feed.T == self.Ti]
        yield [self.coolant.Q == self.w, self.coolant.T == self.TCi]
        yield [self.x2 == self.reactor.T, self.x3 == self.jacket.T]
        if self.valve:
            yield self.coolant_valve.opening == 1 - self.u


class _TwoSteps(Kinetics):
    k1: Param = param("1/s", ge=0, doc="rate constant from P to Q")
    k2: Param = param("m3/(kmol s)", ge=0, doc="rate constant from Q to the neutral product")

    def processes(self) -> Iterator[Process]:
        yield Process("first", self.k1 * self.c["C_P"], {"C_P": -1, "C_Q": 1})
        yield Process("second", self.k2 * self.c["C_Q"] ** 2, {"C_Q": -1})


_ACIDS = Medium("acids", (Species("C_P", "kmol/m3"), Species("C_Q", "kmol/m3")), kinetics=_TwoSteps)


class _SignedFeed(Feed):
    """A feed whose P may be negative, as a law without limits can ask."""

    def build(self) -> None:
        super().build()
        self.C_P = Input("kmol/m3")


class IsothermalReactor(Block):
    """The acid P turns into the acid Q, and Q into a neutral product. The input is the feed of P.

    x1 and x2 are their concentrations over CP0, and y is the sum. The input `w` is the feed over F CP0, and a second
    stands for a residence time. The `dimensional` plant has the input `N_PF` and the parameters V, F, k1, k2 and CP0.
    """

    time_unit = "s"
    experiment = Experiment(stop=10, step=0.02, plot=("y", "x1", "x2"))
    dimensional: bool = option(default=False)
    backflow: Backflow = option(default="refuse")
    x1, x2, y = var("1"), var("1"), Output("1", doc="total acid")
    effluent = Sink(medium=_ACIDS)

    def build(self) -> None:
        given: dict[str, Any]
        reference: Expr
        if self.dimensional:
            self.V = param("m3", default=2, gt=0, doc="volume")
            self.F = param("m3/s", default=0.01, gt=0, doc="feed flow")
            self.CP0 = param("kmol/m3", default=0.5, gt=0, doc="reference concentration")
            self.k1 = param("1/s", default=0.005, ge=0, doc="rate constant from P to Q")
            self.k2 = param("m3/(kmol s)", default=0.01, ge=0, doc="rate constant from Q to the neutral product")
            self.N_PF = Input("kmol/s", default=0.02, nominal=0.01, doc="feed of P")
            vars(self)["experiment"] = Experiment(stop=2000, step=4, plot=("y", "reactor.C_P", "reactor.C_Q"))
            given, reference = {"volume": self.V, "k1": self.k1, "k2": self.k2}, self.CP0
        else:
            self.Da1 = param("1", default=1, ge=0, doc="Damköhler number of the first step, k1 V / F")
            self.Da2 = param("1", default=1, ge=0, doc="Damköhler number of the second step, k2 V CP0 / F")
            self.w = Input("1", default=4, doc="feed of P")
            given = {"volume": 1, "k1": self.Da1 * quantity("1 1/s"), "k2": self.Da2 * quantity("1 m3/(kmol s)")}
            reference = quantity("1 kmol/m3")
        start = {"C_P": 0.25 * reference, "C_Q": 0.25 * reference}
        self.feed = (_SignedFeed if self.backflow == "ignore" else Feed)(medium=_ACIDS)
        self.reactor = Reactor(medium=_ACIDS, backflow=self.backflow, start=start, **given)

    def equations(self) -> Equations:
        flow, reference = (self.F, self.CP0) if self.dimensional else (quantity("1 m3/s"), quantity("1 kmol/m3"))
        yield from _in_series(self.feed, self.reactor, self.effluent)
        yield [self.feed.Q == flow, self.feed.C_Q == 0]
        yield self.feed.C_P == (self.N_PF / flow if self.dimensional else self.w * reference)
        yield [self.x1 == self.reactor.C_P / reference, self.x2 == self.reactor.C_Q / reference]
        yield self.y == self.x1 + self.x2
