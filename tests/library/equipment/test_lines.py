import math

import numpy as np
import pytest
from scipy.stats import gamma

from plantwire.blocks import ModelError, PlantwireError
from plantwire.compose import flatten
from plantwire.engine import Simulator, simulate
from plantwire.library import (
    AM1,
    BatchReactor,
    ConditioningTank,
    Feed,
    Meter,
    Mixer,
    PlugFlowReactor,
    Pump,
    Reactor,
    Reservoir,
    Settler,
    Sink,
    Splitter,
    audit,
)

TIGHT = {"rtol": 1e-9, "atol": 1e-11}


def recycle(line, medium, divider, *, pump=None, feed=None, **reactors):
    sheet = line(**reactors, divider=divider, sink=Sink(medium=medium))
    mixer = sheet.add("mixer", Mixer(medium=medium))
    sheet.connect(sheet.add("feed", feed or Feed(medium=medium, Q=1)).outlet, mixer.inlets[0])
    sheet.connect(mixer.outlet, f"{next(iter(reactors))}.inlet")
    if pump:
        sheet.connect("divider.side", sheet.add("pump", pump).inlet)
    sheet.connect("pump.outlet" if pump else "divider.side", mixer.inlets[1])
    return sheet


@pytest.mark.parametrize(("keywords", "pumped"), [({"fraction": 0.75}, False), ({"Q_side": 3}, False), ({}, True)])
def test_a_recycle_around_one_stirred_tank_changes_only_its_flow(line, brine, keywords, pumped):
    sheet = recycle(
        line,
        brine,
        Splitter(medium=brine, **keywords),
        pump=Pump(medium=brine, Q=3) if pumped else None,
        feed=Feed(medium=brine, Q=1, salt=5),
        tank=Reactor(medium=brine, volume=2),
    )
    assert not flatten(sheet).algebraics
    result = simulate(sheet, stop=4, step=1, **TIGHT)
    assert result["tank.Q"] == pytest.approx(4)
    assert result["sink.salt"] == pytest.approx(5 * (1 - np.exp(-result.time / 2)), abs=1e-7)


def test_a_long_chain_with_a_recycle_is_a_pure_ode_whose_checks_do_not_grow(line):
    def chain(count):
        reactors = {f"r{i}": Reactor(medium=AM1, volume=1) for i in range(count)}
        return flatten(recycle(line, AM1, Splitter(medium=AM1, fraction=0.1), **reactors))

    short, long = chain(2), chain(100)
    assert (len(long.states), len(long.algebraics), len(long.checks)) == (400, 0, len(short.checks))


def test_parallel_branches_mix_by_their_flows_and_stay_finite_without_any(line, brine):
    sheet = line(feed=Feed(medium=brine, Q=4, salt=1), split=Splitter(medium=brine, fraction=0.25))
    mixer = sheet.add("mixer", Mixer(medium=brine))
    for i, port in enumerate(["split.outlet", "split.side"]):
        tank = sheet.add(f"tank{i}", Reactor(medium=brine, volume=1, start={"silt": 2 * i}))
        sheet.connect(port, tank.inlet)
        sheet.connect(tank.outlet, mixer.inlets[i])
    sheet.connect(mixer.outlet, sheet.add("sink", Sink(medium=brine)).inlet)
    simulator = Simulator(sheet)
    result = simulator.run(stop=1, step=0.25, **TIGHT)
    expected = 1 - 0.75 * np.exp(-3 * result.time) - 0.25 * np.exp(-result.time)
    assert result["sink.salt"] == pytest.approx(expected, abs=1e-7)
    assert simulator.run(stop=1, step=1, params={"feed.Q": 0})["sink.silt"] == pytest.approx(1)


def test_a_pump_keeps_its_limits_and_follows_with_its_lag(line):
    sheet = line(feed=Reservoir(), pump=Pump(low=1, high=5, lag="12 h"), meter=Meter(), sink=Sink())
    result = simulate(sheet, stop=3, step=0.5, inputs={"pump.Q": ([0, 1, 1, 3], [0, 0, 9, 9])}, **TIGHT)
    assert result["meter.Q"] == pytest.approx(5 - 4 * np.exp(-2 * np.maximum(result.time - 1, 0)), rel=1e-7)


def test_two_given_flows_on_one_line_are_refused(line):
    with pytest.raises(ModelError, match="pump"):
        flatten(line(feed=Feed(Q=1), pump=Pump(Q=2), sink=Sink()))


def test_a_side_stream_cannot_take_more_than_comes_in(line):
    sheet = line(feed=Feed(Q=1), split=Splitter(Q_side=2), sink=Sink())
    sheet.connect("split.side", sheet.add("other", Sink()).inlet)
    with pytest.raises(PlantwireError, match="takes more than comes in"):
        simulate(sheet, stop=1, step=1)


def test_a_reactor_that_allows_backflow_is_fed_from_its_outlet(line, brine):
    reactor = Reactor(medium=brine, volume=1, backflow="allow", start={"salt": 1})
    sheet = line(feed=Feed(medium=brine, Q=-2, salt=9), reactor=reactor)
    sheet.connect("reactor.outlet", sheet.add("store", Reservoir(medium=brine, salt=3)).outlet)
    result = simulate(sheet, stop=1, step=0.25, **TIGHT)
    assert result["reactor.salt"] == pytest.approx(3 - 2 * np.exp(-2 * result.time), rel=1e-7)


def test_a_conditioning_tank_spills_or_makes_up_the_difference(line, brine):
    tank = ConditioningTank(medium=brine, volume=4)
    sheet = line(feed=Feed(medium=brine, Q=2, salt=1), tank=tank, pump=Pump(medium=brine), sink=Sink(medium=brine))
    result = simulate(sheet, stop=4, step=1, inputs={"pump.Q": ([0, 4], [0, 4])}, **TIGHT)
    assert result["tank.overflow"] == pytest.approx([2, 1, 0, 0, 0], abs=1e-9)
    assert result["tank.make_up"] == pytest.approx([0, 0, 0, 1, 2], abs=1e-9)
    assert result["tank.salt"] == pytest.approx(1 - np.exp(-result.time / 2), abs=1e-7)


def test_a_settler_thickens_the_solids_and_passes_them_on_when_its_underflow_stops(line, brine):
    settler = Settler(medium=brine, Q_side=2, capture=0.9)
    sheet = line(feed=Feed(medium=brine, Q=10, salt=1, silt=3), settler=settler, clear=Sink(medium=brine))
    sheet.connect("settler.underflow", sheet.add("sludge", Sink(medium=brine)).inlet)
    result = simulate(sheet, stop=1, step=1, inputs={"Q_side": ([0, 1], [2, 0])})
    assert result["clear.silt"] == pytest.approx([0.3, 3])
    assert result["sludge.silt"][0] == pytest.approx((30 - 8 * 0.3) / 2)
    assert result["sludge.salt"] == pytest.approx(1)


def test_sludge_return_holds_the_growth_rate_at_the_inverse_sludge_age(line):
    feed, reactor = Feed(medium=AM1, Q=1, S1=10, S2=40), Reactor(medium=AM1, volume=1, alpha=1)
    sheet = recycle(line, AM1, Settler(medium=AM1, Q_side=0.5, capture=0.9), feed=feed, reactor=reactor)
    result = simulate(sheet, stop=400, step=400, **TIGHT)
    assert [result["reactor.mu1"][-1], result["reactor.mu2"][-1]] == pytest.approx([0.1, 0.1], rel=1e-6)
    assert audit(sheet, stop=50).ok


def test_plug_flow_has_the_step_response_of_tanks_in_series(line, brine):
    tube = PlugFlowReactor(medium=brine, volume=2, count=12)
    sheet = line(feed=Feed(medium=brine, Q=1, salt=1), tube=tube, sink=Sink(medium=brine))
    result = simulate(sheet, stop=4, step=0.5, **TIGHT)
    assert result["sink.salt"] == pytest.approx(gamma.cdf(result.time, 12, scale=2 / 12), abs=1e-7)


def test_the_cells_of_a_tube_share_its_kinetic_parameters(line):
    tube = PlugFlowReactor(medium=AM1, volume=3, count=3, alpha=0, K_S1=15, start={"cells.2.X1": 0.3})
    sheet = line(feed=Feed(medium=AM1, Q=0), tube=tube, sink=Sink(medium=AM1))
    result = simulate(sheet, stop=1, step=1, params={"tube.mu1_max": 2})
    assert [result[f"tube.cells.{i}.mu1"][0] for i in range(3)] == pytest.approx([1, 1, 1])
    assert result["tube.cells.2.X1"][0] == 0.3


def test_a_batch_uses_up_its_substrate_without_going_below_zero():
    result = simulate(BatchReactor(medium=AM1), stop=200, step=0.5)
    assert min(result["S1"].min(), result["S2"].min()) > -1e-7
    assert result["X1"][-1] == pytest.approx(0.1 + 15 / 42.14, rel=1e-6)
    assert result["X2"][-1] == pytest.approx(0.1 + (15 + 116.5 * 15 / 42.14) / 268, rel=1e-6)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Reactor(medium="AM1", volume=1), "takes a Medium"),
        (lambda: Reactor(volume=1, backflow=True), "'refuse', 'allow' or 'ignore'"),
        (lambda: Mixer(count=math.pi), "whole number"),
        (lambda: PlugFlowReactor(volume=1, count=0), "whole number"),
        (lambda: Splitter(fraction=0.5, Q_side=1), "not both"),
        (lambda: Feed(medium=AM1, s1=3), "Did you mean 'S1'"),
    ],
)
def test_a_wrong_keyword_is_refused_at_the_users_line(make, words):
    with pytest.raises(ModelError, match=rf"{words}.*test_lines.py"):
        make()


def test_a_tubes_start_values_are_for_every_cell_that_has_none_of_its_own(line, brine):
    tube = PlugFlowReactor(medium=brine, volume=1, count=3, start={"cells.1.salt": 5, "salt": 2})
    sheet = line(feed=Feed(medium=brine, Q=1), tube=tube, sink=Sink(medium=brine))
    result = simulate(sheet, stop=0, engine="casadi")
    assert [result[f"tube.cells.{i}.salt"][0] for i in range(3)] == [2, 5, 2]
