"""The ADM1 digester as an FMU, under a native PI controller that reads the gas flow every six hours."""

import tempfile
from pathlib import Path

from plantwire.blocks import Block, Experiment, connect, option
from plantwire.engine import simulate
from plantwire.fmus import FMU, export_fmu
from plantwire.library import SampledPID, plant


class GasControl(Block):
    """The FMU's clock runs in seconds and this plant's in days. Either kind of `process` has the same names."""

    time_unit = "d"
    experiment = Experiment(stop=10, step="1 h", plot=("process.digester.q_gas_atm", "controller.y"))
    process = option()
    controller = SampledPID(setpoint=3300, kp=0.02, ki=0.03, bias=170, low=50, high=400, period="6 h", delay="1 h")

    def equations(self):
        yield connect(self.process.digester.q_gas_atm, self.controller.measurement)
        yield connect(self.controller.y, self.process.feed.Q)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        file = export_fmu(plant("adm1"), Path(folder, "digester.fmu"))
        result = simulate(GasControl(process=FMU(file, kind="co-simulation")))
    native = simulate(GasControl(process=plant("adm1")))
    gas, expected = result["process.digester.q_gas_atm"], native["process.digester.q_gas_atm"]
    deviation = abs(gas / expected - 1).max()
    print(f"gas: {gas[-1]:.0f} m3/d at a feed of {result['controller.y'][-1]:.1f} m3/d")
    print(f"largest deviation from the native plant: {deviation:.1e}")
    assert deviation < 1e-5
