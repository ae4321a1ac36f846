import math

import numpy as np
import pytest

from plantwire.blocks import ModelError, PlantwireError
from plantwire.compose import Flowsheet, flatten
from plantwire.engine import Simulator, simulate
from plantwire.library import (
    AM1,
    CentrifugalPump,
    CheckValve,
    FedBatchReactor,
    Feed,
    Meter,
    Pipe,
    Pump,
    Reactor,
    Reservoir,
    Sink,
    Tank,
    Valve,
    Weir,
    audit,
)

G = 9.80665
DAY = 86400


def test_a_tank_drains_by_torricellis_law_and_then_stays_empty(line):
    sheet = line("h", tank=Tank(area=2, elevation=3, start={"level": 1}), valve=Valve(Kv=4), sink=Sink())
    result = simulate(sheet, stop=3, step=0.05, rtol=1e-8)
    expected = np.maximum((2 - 4 * math.sqrt(G / 100) / 4 * result.time) ** 2 - 3, 0)
    assert result["tank.level"] == pytest.approx(expected, abs=1e-6)
    assert abs(result["valve.Q"][-1]) < 1e-4


@pytest.mark.parametrize("engine", ["native", "casadi"])
def test_a_pump_stops_when_its_tank_is_empty_and_takes_up_again(line, brine, engine):
    tank = Tank(medium=brine, area=1, start={"salt": 2})
    sheet = line(feed=Feed(medium=brine, salt=5), tank=tank, pump=Pump(medium=brine, Q=1), sink=Sink(medium=brine))
    inputs = {"feed.Q": ([0, 2, 2, 4], [0, 0, 3, 3])}
    result = simulate(sheet, stop=4, step=0.5, inputs=inputs, engine=engine)
    assert result["tank.level"] == pytest.approx([1, 0.5, 0, 0, 0, 1, 2, 3, 4], abs=1e-3)
    assert result["tank.level"].min() > -1e-7
    assert result["pump.delivered"][[1, 3, 5]] == pytest.approx([1, 0, 1], abs=1e-4)
    assert result["tank.salt"][[1, 5]] == pytest.approx([2, 5])
    assert audit(sheet, stop=4, inputs=inputs, engine=engine).ok


def test_a_pump_that_cannot_see_its_tank_stops_the_run_with_a_remedy(line):
    sheet = line(tank=Tank(area=1), reactor=Reactor(volume=1), pump=Pump(Q=1), sink=Sink())
    with pytest.raises(PlantwireError, match=r"tank.*connected straight to the tank"):
        simulate(sheet, stop=2, step=1)


def test_a_full_tank_spills_what_comes_in(line, brine):
    tank = Tank(medium=brine, area=1, height=2, start={"level": 0})
    sheet = line(feed=Feed(medium=brine, Q=1, salt=3), tank=tank)
    result = simulate(sheet, stop=5, step=0.5)
    assert result["tank.level"] == pytest.approx(np.minimum(result.time, 2), abs=1e-3)
    assert result["tank.level"].max() < 2 + 1e-5
    assert result["tank.overflow"][-1] == pytest.approx(1, rel=1e-3)
    found = audit(sheet, stop=5)
    assert found.ok
    assert (found["salt"].outflow, found["salt"].accumulated) == pytest.approx((9, 6), rel=1e-5)


def test_a_fed_batch_reactor_keeps_the_substrate_that_it_is_fed(line):
    reactor = FedBatchReactor(medium=AM1, start={"volume": "2 L"})
    sheet = line(feed=Feed(medium=AM1, Q="1 L/d", S1=20), reactor=reactor)
    result = simulate(sheet, stop=10, step=1, rtol=1e-9, atol=1e-12)
    litres = 1000 * result["reactor.volume"]
    assert litres == pytest.approx(2 + result.time)
    grams = litres * (result["reactor.S1"] + 42.14 * result["reactor.X1"])
    assert grams == pytest.approx(2 * (15 + 4.214) + 20 * result.time, rel=1e-6)


def test_a_valve_is_smooth_through_zero_and_passes_kv_at_one_bar(line):
    simulator = Simulator(line(feed=Reservoir(), valve=Valve(Kv=10), sink=Sink()))

    def flow(p):
        return simulator.run(stop=1, step=1, params={"feed.p": p})["valve.Q"][0]

    assert [flow(1e5), flow(0), flow(-2.5e4)] == pytest.approx([240, 0, -120])
    assert flow(1e-6) / 1e-6 == pytest.approx(flow(-1e-3) / -1e-3, rel=1e-6)


def test_an_equal_percentage_valve_gains_the_same_factor_for_each_step(line):
    valve = Valve(Kv=10, characteristic="equal_percentage", rangeability=16)
    sheet = line(feed=Reservoir(p="1 bar"), valve=valve, sink=Sink())
    result = simulate(sheet, stop=1, step=0.25, inputs={"opening": ([0, 1], [0, 1])})
    assert result["valve.Q"] == pytest.approx([15, 30, 60, 120, 240])


def test_a_pipe_follows_poiseuille_and_darcy_whether_its_flow_or_its_drop_is_given(line):
    thin = Pipe(length=2, diameter="1 mm", friction=0)
    result = simulate(line(feed=Reservoir(p=1000), pipe=thin, sink=Sink()), stop=1, step=1)
    assert result["pipe.Q"] / DAY == pytest.approx(math.pi * 1e-12 * 1000 / (128 * 1e-3 * 2))
    wide = Pipe(length=100, diameter=0.2, viscosity=1e-12, loss=2)
    result = simulate(line(feed=Feed(Q=math.pi * 0.01 * 3 * DAY), pipe=wide, sink=Sink()), stop=1, step=1)
    assert result["pipe.dp"] == pytest.approx((0.02 * 500 + 2) * 1000 * 9 / 2)


def test_two_tanks_and_a_frictionless_pipe_swing_like_a_u_tube_and_keep_their_salt(line, brine):
    pipe = Pipe(medium=brine, length=10, diameter=0.2, friction=0, viscosity=0, inertia=True)
    a, b = Tank(medium=brine, area=1, start={"level": 3, "salt": 6}), Tank(medium=brine, area=1)
    result = simulate(line("s", a=a, pipe=pipe, b=b), stop=60, step=1, rtol=1e-9)
    frequency = math.sqrt(2 * G * math.pi * 0.01 / 10)
    assert result["a.level"] == pytest.approx(2 + np.cos(frequency * result.time), abs=1e-6)
    assert result["a.level"] * result["a.salt"] + result["b.level"] * result["b.salt"] == pytest.approx(18, rel=1e-6)
    assert result["a.salt"][-1] < 5
    assert len(result.events) == 0


def test_a_pipe_with_inertia_does_not_draw_a_tank_below_empty(line):
    pipe = Pipe(length=50, diameter=0.1, inertia=True)
    result = simulate(line("s", tank=Tank(area=1, elevation=2), pipe=pipe, sink=Sink()), stop=600, step=1)
    assert result["tank.level"].min() > -1e-7
    assert abs(result["pipe.Q"][-1]) < 1e-2


def test_a_check_valve_opens_at_its_cracking_pressure_and_holds_backflow(line):
    simulator = Simulator(line(feed=Reservoir(), valve=CheckValve(Kv=10, cracking=1e4), sink=Sink()))
    flows = [simulator.run(stop=1, step=1, params={"feed.p": p})["valve.Q"][0] for p in (-1e5, 9e3, 1.1e5)]
    assert flows == pytest.approx([0, 0, 240], abs=1e-6)


def test_a_pump_with_a_curve_fills_a_tank_to_its_shutoff_head(line):
    pump = CentrifugalPump(shutoff_head=16, runout=100, speed=0.5)
    sheet = line(feed=Reservoir(), pump=pump, valve=CheckValve(Kv=1e4), tank=Tank(area=1, start={"level": 3}))
    result = simulate(sheet, stop=1, step=0.1)
    assert result["pump.Q"][0] == pytest.approx(100 * math.sqrt(0.25 - 3 / 16), rel=1e-3)
    assert result["tank.level"][-1] == pytest.approx(4, abs=1e-3)


def test_a_weir_holds_the_level_that_francis_formula_gives(line):
    sheet = line("h", feed=Feed(Q="50 L/s"), tank=Tank(area=10), weir=Weir(crest=2, width=0.5), sink=Sink())
    result = simulate(sheet, stop=3, step=0.05)
    assert result["weir.Q"][1] == 0
    assert result["tank.level"][-1] == pytest.approx(2 + (0.05 / (1.84 * 0.5)) ** (2 / 3), rel=1e-6)


@pytest.mark.parametrize("engine", ["native", "casadi"])
def test_a_junction_whose_flows_reverse_and_stop_conserves_mass_without_events(brine, engine):
    sheet, ends = Flowsheet(time_unit="h"), []
    for i, (area, level) in enumerate([(0.1, 4), (1, 2), (5, 1), (1, 1.5)]):
        tank = sheet.add(f"tank{i}", Tank(medium=brine, area=area, start={"level": level, "salt": i}))
        valve = sheet.add(f"valve{i}", Valve(medium=brine, Kv=20 if i == 0 else 5))
        sheet.connect(tank.outlet, valve.inlet)
        ends.append(valve.outlet)
    sheet.connect(*ends)
    result = simulate(sheet, stop=10, step=0.01, engine=engine)
    assert result["valve1.Q"].min() < -1 < 1 < result["valve1.Q"].max()
    assert [result[f"tank{i}.level"][-1] for i in range(4)] == pytest.approx([8.9 / 7.1] * 4, rel=1e-5)
    assert sum(result[f"tank{i}.volume"] * result[f"tank{i}.salt"] for i in range(4)) == pytest.approx(16.5, rel=1e-5)
    assert np.isfinite(result["valve0.inlet.c.salt"]).all()
    assert len(result.events) == 0


def test_rigidly_coupled_tanks_fill_as_one(line):
    result = simulate(line(feed=Feed(Q=6), a=Tank(area=1), b=Tank(area=2)), stop=1, step=0.5)
    assert result["b.level"] == pytest.approx([1, 2, 3])


def test_a_closed_loop_without_a_pressure_reference_is_named(line):
    sheet = line(pump=CentrifugalPump(shutoff_head=10, runout=100), pipe=Pipe(length=10, diameter=0.1))
    sheet.connect("pipe.outlet", "pump.inlet")
    with pytest.raises(ModelError, match=r"(?s)(?=.*reference)(?=.*pump)(?=.*pipe)"):
        flatten(sheet)


def test_flow_forced_through_a_closed_valve_is_reported(line):
    with pytest.raises(PlantwireError, match="forced through a closed line"):
        simulate(line(feed=Feed(Q=100), valve=Valve(Kv=1), sink=Sink()), stop=1, inputs={"opening": ([0, 1], [1, 0])})


def test_valves_in_parallel_between_two_pipes_with_inertia_add_their_flows(line):
    pipe = Pipe(length=1, diameter=0.1, inertia=True, friction=0, viscosity=0)
    sheet = line("s", source=Reservoir(p="1 bar"), before=pipe, valve=Valve(Kv=10), after=pipe, sink=Sink())
    sheet.add("bypass", Valve(Kv=20))
    sheet.connect("before.outlet", "bypass.inlet")
    sheet.connect("bypass.outlet", "after.inlet")
    assert simulate(sheet, stop=5, engine="casadi")["sink.Q"][-1] == pytest.approx(30 * 24, rel=1e-5)


def test_a_reversed_pump_stops_for_the_tank_that_it_draws_from_also_behind_a_meter(line):
    empty, full = Tank(area=1, start={"level": 0}), Tank(area=1, start={"level": 1.5})
    sheet = line("h", empty=empty, pump=Pump(Q=-24, backflow="allow"), meter=Meter(), full=full)
    assert simulate(sheet, stop=2, step=1)["empty.level"] == pytest.approx([0, 1, 1.5], abs=1e-5)


def test_nothing_runs_uphill_into_a_free_inlet(line):
    sheet = line("h", low=Tank(area=1), valve=Valve(Kv=5), high=Tank(area=1, elevation=5, submerged=False))
    result = simulate(sheet, stop=1, params={"high.level": 0}, engine="casadi")
    assert result["low.level"][-1] == pytest.approx(1)


@pytest.mark.parametrize("engine", ["native", "casadi"])
def test_liquid_may_circle_through_a_bypass_until_a_valve_opens(line, brine, engine):
    pump, valve = CentrifugalPump(medium=brine, shutoff_head=20, runout=600), Valve(medium=brine, Kv=5, leak=0)
    source, tank = Reservoir(medium=brine, salt=2), Tank(medium=brine, area=1)
    sheet = line("h", source=source, pump=pump, valve=valve, tank=tank)
    bypass = sheet.add("bypass", Valve(medium=brine, Kv=5))
    sheet.connect("pump.outlet", bypass.inlet)
    sheet.connect(bypass.outlet, "pump.inlet")
    opening = {"valve.opening": ([0, 1, 1, 2], [0, 0, 1, 1])}
    result = simulate(sheet, stop=2, step=0.5, inputs=opening, engine=engine, rtol=1e-8)
    level = result["tank.level"]
    assert level[2] == pytest.approx(1) and level[-1] > 5
    assert level * result["tank.salt"] == pytest.approx(2 * (level - 1), abs=1e-5)


def test_a_tank_of_any_height_spills_at_its_rim(line):
    """The net inflow is 1 - t/50, which would raise the level to 26 m. From t = 50 d it takes 4 m out."""
    simulator = Simulator(line(feed=Feed(), tank=Tank(area=1, height=24), pump=Pump(Q=1), sink=Sink()))
    for height in np.linspace(5.5, 25.99, 100):
        result = simulator.run(70, 1, params={"tank.height": height}, inputs={"feed.Q": ([0, 100], [2, 0])})
        assert result["tank.level"][-1] == pytest.approx(height - 4, rel=1e-4)
    with pytest.raises(PlantwireError, match="Start it lower"):
        simulator.run(1, params={"tank.level": 24.01, "feed.Q": 1})


@pytest.mark.parametrize("hold", [False, True])
@pytest.mark.parametrize("path", ["feed.Q", "pump.Q"])
@pytest.mark.parametrize("pump", [{}, {"lag": 0.1}])
def test_a_negative_flow_in_a_table_is_traced_to_its_row(line, path, hold, pump):
    parts = {"feed": Feed(Q=1), "first": Reactor(volume=1), "tank": Tank(area=9), "pump": Pump(Q=1, **pump)}
    inputs = {"feed.Q": ([0, 3], [1, 2]), "pump.Q": ([0, 3], [1, 2]), path: ([0, 1, 2, 3], [1, -4, 1, 1])}
    with pytest.raises(PlantwireError, match=f"the input {path}, which has a row of -4 m3/d at t = 1 d") as caught:
        simulate(line(**parts, sink=Sink()), 3, inputs=inputs, hold=hold, engine="casadi")
    assert str(caught.value).count("the input") == 1
