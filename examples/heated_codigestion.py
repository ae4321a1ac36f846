"""An ADM1 digester on cold sludge, kept at 35 °C by a heater, with an hour's dose of fat every day from day 5."""

from plantwire.blocks import Block, Experiment, connect
from plantwire.engine import simulate
from plantwire.library import ADM1, PID, Cardinal, Digester, Feed, Heater, HeatLoss, Mixer, Pulse, Sink

SLUDGE = ADM1.using(temperature=Cardinal())


class HeatedDigester(Block):
    experiment = Experiment(stop=20, step="15 min", plot=("digester.q_gas_atm", "digester.T", "heater.power"))
    feed = Feed(medium=SLUDGE, Q=178, T="12 degC", X_ch=4, X_pr=16, X_li=8, X_I=17, S_IC=0.008, S_IN=0.002)
    doses = Pulse(level="2 m3/h", unit="m3/d", at=5, width="1 h", period=1)
    fat = Feed(medium=SLUDGE, T="20 degC", X_li=800)
    mixer = Mixer(medium=SLUDGE)
    digester = Digester(medium=SLUDGE, thermal=True, start={"T": "30 degC"})
    digestate = Sink(medium=SLUDGE)
    walls = HeatLoss(UA="2 kW/K", ambient="5 degC")
    heater = Heater()
    thermostat = PID(setpoint="35 degC", kp=3e5, ki=2e5, low=0, high="600 kW")  # gains from K to W

    def equations(self):
        yield connect(self.doses.y, self.fat.Q)
        yield connect(self.feed.outlet, self.mixer.inlets[0])
        yield connect(self.fat.outlet, self.mixer.inlets[1])
        yield connect(self.mixer.outlet, self.digester.inlet)
        yield connect(self.digester.outlet, self.digestate.inlet)
        yield connect(self.heater.heat, self.digester.heat, self.walls.heat)
        yield connect(self.digester.T, self.thermostat.measurement)
        yield connect(self.thermostat.y, self.heater.power)


if __name__ == "__main__":
    result = simulate(HeatedDigester())
    gas, power = (result.mean(path, start=result.time[-1] - 1) for path in ("digester.q_gas_atm", "heater.power"))
    print(f"last day: {gas:.0f} m3 of gas, {power / 1000:.0f} kW of heat")
