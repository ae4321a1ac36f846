import math

import pytest

from plantwire.blocks import Block, InputError, Port, connect, der, flow, param, potential, var
from plantwire.compose import draw
from plantwire.engine import Simulator


class Water(Port):
    head = potential("m")
    q = flow("m3/s")


class Basin(Block):
    level = var("m", start=1)
    area = param("m2", default=1)
    port = Water()

    def equations(self):
        yield [self.area * der(self.level) == self.port.q, self.port.head == self.level]


class Duct(Block):
    conductance = param("m2/s", default=0.5)
    a = Water()
    b = Water()

    def equations(self):
        yield [self.a.q + self.b.q == 0, self.a.q == self.conductance * (self.a.head - self.b.head)]


class Basins(Block):
    time_unit = "s"
    west = Basin()
    duct = Duct()
    east = Basin()

    def equations(self):
        yield [connect(self.west.port, self.duct.a), connect(self.duct.b, self.east.port)]


@pytest.fixture(scope="module")
def basins():
    return Simulator(Basins())


@pytest.fixture(scope="module")
def run(site):
    return Simulator(site).run(1, 0.5, params={"stage.reactor.S1": 4, "stage.reactor.S2": 9})


@pytest.mark.parametrize("depth", [None, 0])
def test_each_line_shows_what_flows_in_it_and_a_junction_mixes(sheet, site, run, depth):
    values = sheet(draw(site, result=run, time=0, species=["S1", "S2"], depth=depth)).values
    assert ["2 m3/d", "S1: 10 g COD/L", "S2: 5 mmol/L"] in values
    assert ["2 m3/d", "S1: 4 g COD/L", "S2: 9 mmol/L"] in values
    assert ["6 m3/d", "S1: 0 g COD/L", "S2: 1 mmol/L"] in values
    assert ["8 m3/d", "S1: 1 g COD/L", "S2: 3 mmol/L"] in values  # (2 * 4 + 6 * 0) / 8 and (2 * 9 + 6 * 1) / 8


def test_species_that_are_absent_are_left_out_unless_named(sheet, site, run):
    assert ["6 m3/d", "S2: 1 mmol/L"] in sheet(draw(site, result=run)).values
    assert ["6 m3/d", "T: 308.1 K"] in sheet(draw(site, result=run, species="T")).values


@pytest.mark.parametrize(("high", "low"), [("west", "east"), ("east", "west")])
def test_arrows_follow_the_flow_at_the_chosen_time(sheet, basins, high, low):
    result = basins.run(120, 1, params={f"{high}.level": 3})
    found = sheet(draw(basins.model, result=result, time="1/30 min"))
    assert found.joined("liquid") == sorted([(high, "duct"), ("duct", low)])
    assert found.values.count([f"{math.exp(-2):.4g} m3/s"]) == 2
    assert "at time 2 s" in found.texts


def test_what_a_run_cannot_tell_is_refused(site, run, basins):
    with pytest.raises(InputError, match="time must be from 0 to 1 d, but is 2 d"):
        draw(site, result=run, time="48 h")
    with pytest.raises(InputError, match=r"no line of Site carries 's1'\. Did you mean 'S1'"):
        draw(site, result=run, species=["s1"])
    with pytest.raises(InputError, match="with all outputs"):
        draw(basins.model, result=basins.run(1, outputs=["west.level"]))
