"""A sampled PI controller as an FMU, on the native ADM1 digester. The run stops at each tick that it announces."""

import tempfile
from pathlib import Path

from plantwire.blocks import Block, Experiment, connect, option
from plantwire.engine import simulate
from plantwire.fmus import FMU, export_fmu
from plantwire.library import SampledPID, plant

CONTROLLER = SampledPID(
    time_unit="d", setpoint=3300, kp=0.02, ki=0.03, bias=170, low=50, high=400, period="5 h", delay="70 min"
)


class GasControl(Block):
    time_unit = "d"
    experiment = Experiment(stop=10, step=0.5, plot=("process.digester.q_gas_atm", "controller.y"))
    process = plant("adm1")
    controller = option()

    def equations(self):
        yield connect(self.process.digester.q_gas_atm, self.controller.measurement)
        yield connect(self.controller.y, self.process.feed.Q)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        file = export_fmu(CONTROLLER, Path(folder, "controller.fmu"), fmi=3)
        result = simulate(GasControl(controller=FMU(file)))
    native = simulate(GasControl(controller=CONTROLLER))
    gas, expected = result["process.digester.q_gas_atm"], native["process.digester.q_gas_atm"]
    deviation = abs(gas / expected - 1).max()
    print(f"gas: {gas[-1]:.0f} m3/d after {len(result.events)} events in the FMU")
    print(f"largest deviation from the native plant: {deviation:.1e}")
    assert deviation < 1e-5
