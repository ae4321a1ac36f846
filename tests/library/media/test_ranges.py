"""The media say where they are used outside their range."""

import math
import re

import pytest

from plantwire.blocks import PlantwireError, PlantwireWarning
from plantwire.compose import check
from plantwire.engine import Simulator, simulate
from plantwire.library import (
    ACIDOGENIC,
    ADM1,
    AM1,
    AM2,
    METHANOGENIC,
    PLANTS,
    BatchReactor,
    Cardinal,
    ConditioningTank,
    Digester,
    FedBatchReactor,
    Feed,
    PlugFlowReactor,
    Reactor,
    Sink,
    plant,
)

pytestmark = pytest.mark.filterwarnings("error::plantwire.blocks.PlantwireWarning")


@pytest.mark.parametrize(
    "vessel",
    [Reactor(medium=ADM1, volume=1), PlugFlowReactor(medium=ADM1, volume=1, count=2), FedBatchReactor(medium=ADM1)],
)
def test_adm1_is_refused_in_a_vessel_without_a_headspace(line, vessel):
    works = line(feed=Feed(medium=ADM1, Q=1), vessel=vessel, sink=Sink(medium=ADM1))
    assert "Digester" in check(works).faults[0]
    with pytest.raises(PlantwireError, match=r"plant\.vessel.*Use a Digester"):
        simulate(works, 1, engine="casadi")


def test_adm1_needs_no_headspace_where_nothing_reacts_or_no_gas_leaves(line):
    buffer = ConditioningTank(medium=ADM1, volume=2, T="5 degC", start={"S_su": 1})
    works = line(feed=Feed(medium=ADM1, Q=1), buffer=buffer, sink=Reactor(medium=ADM1, volume=1, kLa=0))
    assert simulate(works, 2, engine="casadi")["buffer.S_su"][-1] == pytest.approx(1 / math.e, rel=1e-4)


@pytest.mark.parametrize("medium", [AM1, AM2, ACIDOGENIC, METHANOGENIC])
def test_rates_that_do_not_follow_the_temperature_hold_near_35_degrees_only(medium):
    assert "T = 278.15 K" in check(BatchReactor(medium=medium, T="5 degC")).notes[0]
    assert not check(BatchReactor(medium=medium, T="25 degC")).notes
    assert not check(BatchReactor(medium=medium.using(temperature=Cardinal()), T="5 degC")).notes
    assert not check(BatchReactor(medium=medium.using(temperature_range=("50 degC", 333)), T="55 degC")).notes


def test_adm1_warns_far_from_its_temperature():
    simulator = Simulator(plant("adm1"), engine="casadi")
    simulator.run(0.01, params={"digester.T": "38 degC"})
    for celsius in (5, 70):
        with pytest.warns(PlantwireWarning, match=f"T = {celsius + 273.15} K: the rates of ADM1 hold"):
            simulator.run(0.01, params={"digester.T": f"{celsius} degC"})
    assert "equilibrium constants" in check(BatchReactor(medium=ADM1.using(temperature=Cardinal()), T=343)).notes[0]


def test_a_digester_that_a_cold_feed_cools_warns_when_it_leaves_the_range(line):
    """It goes from 35 to 5 degC with a time constant of 1 d, and so passes 25 degC at ln(30/20)."""
    digester = Digester(medium=ADM1, thermal=True)
    works = line(
        feed=Feed(medium=ADM1, Q=3400, T="5 degC", S_IC=0.1, S_IN=0.1), digester=digester, sink=Sink(medium=ADM1)
    )
    with pytest.warns(PlantwireWarning, match="the rates of ADM1 hold") as caught:
        simulate(works, 1, 1, engine="casadi")
    (warning,) = caught
    assert float(re.search(r"t = (\S+) d", str(warning.message))[1]) == pytest.approx(math.log(1.5), rel=1e-4)


@pytest.mark.parametrize("name", PLANTS)
def test_the_ready_made_plants_start_inside_their_ranges(name):
    assert not check(plant(name)).notes
