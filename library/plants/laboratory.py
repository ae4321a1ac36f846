"""A laboratory digester for tequila vinasse, with its feed preparation, heating and instruments."""

import itertools

from plantwire.blocks import (
    Block,
    Equations,
    Experiment,
    Input,
    Output,
    Param,
    connect,
    maximum,
    option,
    param,
    quantity,
    var,
)
from plantwire.library.equipment.boundaries import Feed, Sink
from plantwire.library.equipment.heat import Heater, HeatLoss
from plantwire.library.equipment.lines import Mixer, Pump, Splitter
from plantwire.library.equipment.reactors import ConditioningTank, Reactor
from plantwire.library.media.am import AM2
from plantwire.library.media.growth import Cardinal
from plantwire.library.media.medium import Medium
from plantwire.library.signals.controllers import PID
from plantwire.library.signals.sensors import Sampler, Sensor

_MESOPHILIC = AM2.using(temperature=Cardinal())
_COD_OF_ACIDS = "64 g COD/mol"  # as acetic acid


class ChargeBalance(Block):
    """The pH of a liquid with the alkalinity `Z`, the acids `S2` and the inorganic carbon `C`, at any acidity."""

    icon = "sensor"
    K_a: Param = param("mmol/L", default=1.5e-2, gt=0, doc="dissociation constant of the acids")
    K_b: Param = param("mmol/L", default=6.5e-4, gt=0, doc="dissociation constant of CO2")
    Z: Input = Input("mmol/L")
    S2: Input = Input("mmol/L")
    C: Input = Input("mmol/L")
    pH = Output("1", guess=6.75)

    def equations(self) -> Equations:
        protons, hydroxide = (quantity("1000 mmol/L") * 10**power for power in (-self.pH, self.pH - 14))
        anions = self.S2 * self.K_a / (self.K_a + protons) + self.C * self.K_b / (self.K_b + protons)
        yield self.Z + protons == anions + hydroxide


class FeedStation(Block):
    """Dilutes vinasse with tap water as fast as it is drawn, and neutralises it with caustic soda in a small tank."""

    icon = "tank"
    time_unit = "d"
    medium: Medium = option(default=AM2)
    strength: Input = Input("1", default=1, ge=0, le=1, doc="fraction of vinasse in its mixture with water")
    vinasse = Feed(medium=medium, S1=30.16, S2=60, Z=3, C=10, T="20 degC")
    water = Feed(medium=medium, Z=4, C=5, T="20 degC")
    caustic = Feed(medium=medium, Z=5000, T="20 degC")
    mixer = Mixer(medium=medium, count=3)
    tank = ConditioningTank(
        medium=medium,
        volume="0.2 L",
        thermal=True,
        start={"X1": 0, "X2": 0, "S1": 18.1, "S2": 36, "Z": 41.8, "C": 8, "T": "20 degC"},
    )
    liquid = ChargeBalance()
    pH_probe = Sensor(lag="1 min")
    pH_controller = PID(setpoint=6.75, kp=0.02, ki=0.3, bias=0.0077, low=0, high=0.05)
    outlet = tank.outlet
    COD = var("g COD/L", doc="COD of the prepared feed")

    def equations(self) -> Equations:
        yield (
            connect(a.outlet, b)
            for a, b in zip([self.vinasse, self.water, self.caustic], self.mixer.inlets, strict=True)
        )
        yield connect(self.mixer.outlet, self.tank.inlet)
        yield (connect(getattr(self.tank, name), getattr(self.liquid, name)) for name in ("Z", "S2", "C"))
        yield connect(self.liquid.pH, self.pH_probe.u)
        yield connect(self.pH_probe.y, self.pH_controller.measurement)
        drawn, soda = -self.tank.outlet.q, self.pH_controller.y
        yield self.caustic.Q == soda * drawn
        yield self.vinasse.Q == self.strength * (1 - soda) * drawn
        yield self.water.Q == (1 - self.strength) * (1 - soda) * drawn
        yield self.COD == self.tank.S1 + quantity(_COD_OF_ACIDS) * self.tank.S2


class LaboratoryRig(Block):
    """A fixed-bed digester of 2.8 L with recycle, on AM2, driven by its dilution rate.

    Feed pH and temperature have their own loops. Gas and pH are read online; COD, VFA and alkalinity come from the
    laboratory, hours after each sample.
    """

    time_unit = "d"
    experiment = Experiment(stop=30, step="1 h", plot=("COD", "COD_sampler.y", "gas_meter.y", "pH_probe.y", "removal"))
    medium: Medium = option(default=_MESOPHILIC)
    period: Param = param("d", default=1, gt=0, doc="time between samples")
    D: Input = Input("1/d", default=0.4, doc="dilution rate that is asked for")
    strength: Input = Input("1", default=0.6, ge=0, le=1, doc="fraction of vinasse in its mixture with water")
    recycle_rate: Input = Input("1/d", default=20, ge=0, doc="recycle flow for each volume of the reactor")

    station = FeedStation(medium=medium)
    dosing_pump = Pump(medium=medium, low="0.05 L/d", high="6 L/d", lag="1 min")
    junction = Mixer(medium=medium)
    reactor = Reactor(
        medium=medium,
        volume="2.8 L",
        thermal=True,
        start={"X1": 0.75, "X2": 0.55, "S1": 2.6, "S2": 6, "Z": 42, "C": 45},
    )
    splitter = Splitter(medium=medium)
    recycle_pump = Pump(medium=medium)
    effluent = Sink(medium=medium)

    heater = Heater()
    walls = HeatLoss(UA=0.5)
    thermometer = Sensor(lag="1 min")
    thermostat = PID(setpoint=308.15, kp=10, ki=100, bias=8, low=0, high=40)

    pH_probe = Sensor()
    gas_meter = Sensor(lag="10 min")
    methane_meter = Sensor(lag="10 min")
    COD_sampler = Sampler(period=period, delay="5 h")
    VFA_sampler = Sampler(period=period, delay="2 h")
    alkalinity_sampler = Sampler(period=period, delay="1 h")
    bicarbonate_sampler = Sampler(period=period, delay="1 h")

    COD = var("g COD/L", doc="soluble COD in the reactor, with that of the acids")
    biogas = var("L/d", doc="methane and CO2, at 0 degC and 1 atm")
    methane = var("L/d", doc="methane, at 0 degC and 1 atm")
    removal = var("%", doc="fraction of the feed's COD that is removed", may_be_undefined=True)
    residence_time = var("d", doc="volume over feed flow")

    def equations(self) -> Equations:
        yield from self._lines()
        yield from self._heating()
        yield from self._instruments()

    def _lines(self) -> Equations:
        yield connect(self.strength, self.station.strength)
        yield connect(self.station.outlet, self.dosing_pump.inlet)
        yield connect(self.dosing_pump.outlet, self.junction.inlets[0])
        line: list[Block] = [self.junction, self.reactor, self.splitter, self.effluent]
        yield (connect(a.outlet, b.inlet) for a, b in itertools.pairwise(line))
        yield connect(self.splitter.side, self.recycle_pump.inlet)
        yield connect(self.recycle_pump.outlet, self.junction.inlets[1])
        yield self.dosing_pump.Q == self.D * self.reactor.volume
        yield self.recycle_pump.Q == self.recycle_rate * self.reactor.volume

    def _heating(self) -> Equations:
        yield connect(self.reactor.heat, self.heater.heat, self.walls.heat)
        yield connect(self.reactor.T, self.thermometer.u)
        yield connect(self.thermometer.y, self.thermostat.measurement)
        yield connect(self.thermostat.y, self.heater.power)

    def _instruments(self) -> Equations:
        reactor, to_litres = self.reactor, self.reactor.volume * quantity("22.414 L/mol")
        yield self.COD == reactor.S1 + quantity(_COD_OF_ACIDS) * reactor.S2
        yield self.biogas == to_litres * (reactor.q_M + reactor.q_C)
        yield self.methane == to_litres * reactor.q_M
        yield self.removal == 1 - self.COD / self.station.COD
        yield self.residence_time == reactor.volume / maximum(self.dosing_pump.delivered, 1e-12)
        yield connect(reactor.pH, self.pH_probe.u)
        yield connect(self.biogas, self.gas_meter.u)
        yield connect(self.methane, self.methane_meter.u)
        yield connect(self.COD, self.COD_sampler.u)
        yield connect(reactor.S2, self.VFA_sampler.u)
        yield connect(reactor.Z, self.alkalinity_sampler.u)
        yield connect(reactor.B, self.bicarbonate_sampler.u)
