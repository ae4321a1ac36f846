import math

import numpy as np
import pytest

from plantwire.blocks import InputError, ModelError, PlantwireError
from plantwire.compose import Flowsheet
from plantwire.engine import Simulator, simulate
from plantwire.library import (
    ADM1,
    AM1,
    BatchReactor,
    Digester,
    Feed,
    GasHeader,
    Heater,
    HeatExchanger,
    HeatLoss,
    Jacket,
    Pump,
    Reactor,
    Sink,
    Tank,
    audit,
)


def test_a_heated_tank_with_losses_warms_up_exponentially(line):
    tank = Reactor(volume=1, thermal=True, start={"T": "10 degC"})
    sheet = line("s", feed=Feed(Q="1 L/s", T="10 degC"), tank=tank, sink=Sink())
    heater, loss = sheet.add("heater", Heater(power="50 kW")), sheet.add("loss", HeatLoss(UA=814, ambient="10 degC"))
    sheet.connect("tank.heat", heater.heat, loss.heat)
    result = simulate(sheet, stop=3000, step=500, rtol=1e-9)
    assert result["sink.T"] - 283.15 == pytest.approx(10 * (1 - np.exp(-5000 / 4.186e6 * result.time)), abs=1e-5)


def test_a_jacket_and_its_vessel_share_their_heat(line):
    sheet = line("s", feed=Feed(Q=0), jacket=Jacket(volume=1, UA=4186, start={"T": 360}), sink=Sink())
    sheet.connect("jacket.heat", sheet.add("vessel", BatchReactor(volume=3, thermal=True, start={"T": 300})).heat)
    result = simulate(sheet, stop=3000, step=500, rtol=1e-9)
    assert result["vessel.T"] == pytest.approx(315 - 15 * np.exp(-4 / 3000 * result.time), abs=1e-5)


def test_an_exchanger_has_the_effectiveness_of_counterflow(line):
    sheet = line("s", cold=Feed(Q="1 L/s", T=280), exchanger=HeatExchanger(UA=2 * 4186), sink=Sink())
    sheet.connect(sheet.add("hot", Feed(Q=0, T=340)).outlet, "exchanger.service_inlet")
    sheet.connect("exchanger.service_outlet", sheet.add("drain", Sink()).inlet)
    result = Simulator(sheet).run(stop=2, step=1, inputs={"hot.Q": ([0, 2], [0, 2 * 86.4])})
    unequal = (1 - math.exp(-1)) / (1 - 0.5 * math.exp(-1))
    assert (result["sink.T"] - 280) / 60 == pytest.approx([0, 2 / 3, unequal], abs=1e-9)
    assert result["drain.T"][1:] == pytest.approx([300, 340 - 30 * unequal])


def test_gas_flows_back_from_a_header_into_an_idle_digester_and_all_is_accounted_for():
    sheet = Flowsheet()
    header = sheet.add("header", GasHeader(medium=ADM1))
    idle = {f"X_{name}": 0 for name in ("su", "aa", "fa", "c4", "pro", "ac", "h2")} | {"S_gas_ch4": 0.5}
    for name, flow, start in (("busy", 170, {}), ("idle", 0, idle)):
        digester = sheet.add(name, Digester(medium=ADM1, vented=False, start=start))
        sheet.connect(sheet.add(f"{name}_feed", Feed(medium=ADM1, Q=flow, X_pr=30)).outlet, digester.inlet)
        sheet.connect(digester.outlet, sheet.add(f"{name}_sink", Sink(medium=ADM1)).inlet)
        sheet.connect(digester.gas, header.inlet)
    found = audit(sheet, stop=2)
    assert found.leaks == ()
    assert found["idle.headspace", "COD"].accumulated > 200
    assert found["header", "COD"].outflow > 1000


def test_a_digester_needs_a_medium_with_gases():
    with pytest.raises(ModelError, match=r"AM1 has none. Use a Reactor.*test_heat_and_gas.py"):
        Digester(medium=AM1)


def test_heating_an_empty_tank_stops_the_run(line):
    sheet = line("h", tank=Tank(area=1, thermal=True), pump=Pump(Q=24), sink=Sink())
    sheet.connect(sheet.add("heater", Heater(power=1000)).heat, "tank.heat")
    with pytest.raises(PlantwireError, match="Stop the heating while the tank is empty"):
        simulate(sheet, stop=2, engine="casadi")


def test_a_run_that_sets_an_option_is_told_where_to_give_it(line):
    sheet = line(tank=Tank(area=1))
    for name in ("thermal", "height"):
        with pytest.raises(InputError, match=rf"a run cannot set it.*Tank\({name}=\.\.\.\)"):
            simulate(sheet, stop=1, params={f"tank.{name}": 1}, engine="casadi")
