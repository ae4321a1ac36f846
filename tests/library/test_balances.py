import pytest

from plantwire.blocks import Block, InputError, connect, der, in_stream, option, var
from plantwire.library import AM1, Feed, Gain, Liquid, Pump, Reactor, Reservoir, Sink, audit


class Filter(Block):
    """Takes a tenth of the silt out."""

    medium = option()
    inlet = Liquid(medium=medium)
    outlet = Liquid(medium=medium)
    cake = var("kg", start=0)

    def equations(self):
        arriving = in_stream(self.inlet.c)
        yield [self.inlet.q + self.outlet.q == 0, self.inlet.p == self.outlet.p, self.inlet.c == 0]
        yield [self.inlet.T == in_stream(self.outlet.T), self.outlet.T == in_stream(self.inlet.T)]
        yield self.outlet.c == arriving * [1, 0.9]
        yield der(self.cake) == 0.1 * self.inlet.q * arriving.silt


class HonestFilter(Filter):
    def holdup(self):
        return {"silt": self.cake}


class Skid(Block):
    medium = option()
    inlet = Liquid(medium=medium)
    outlet = Liquid(medium=medium)
    pump = Pump(medium=medium, Q=2)
    filter = Filter(medium=medium)

    def equations(self):
        yield connect(self.inlet, self.pump.inlet)
        yield connect(self.pump.outlet, self.filter.inlet)
        yield connect(self.filter.outlet, self.outlet)


def test_a_users_block_that_leaks_is_named_inside_a_nested_plant(line, brine):
    sheet = line(feed=Reservoir(medium=brine, salt=1, silt=5), skid=Skid(medium=brine), sink=Sink(medium=brine))
    found = audit(sheet, stop=3, params={"skid.pump.Q": 4})
    assert [(each.block, each.quantity) for each in found.leaks] == [("skid.filter", "silt")]
    assert found["skid.filter", "silt"].leak == pytest.approx(6)
    assert "skid.filter loses 6 kg of silt" in str(found)
    assert not found.to_frame().set_index(["block", "quantity"]).closes["", "silt"]


def test_a_block_that_states_its_holdup_closes_in_any_time_unit(line, brine):
    feed = Feed(medium=brine, Q=24, silt=5)
    found = audit(line("h", feed=feed, filter=HonestFilter(medium=brine), sink=Sink(medium=brine)), stop=2)
    assert found.ok
    assert (found["silt"].inflow, found["silt"].outflow, found["silt"].accumulated) == pytest.approx((10, 9, 1))
    assert found["volume"].inflow == pytest.approx(2)
    with pytest.raises(InputError, match="Did you mean 'filter'"):
        found["filtre", "silt"]


def test_contents_follow_the_defaults_where_nothing_reacts(line):
    found = audit(line(feed=Feed(medium=AM1, Q=1, X1=2, S1=3), sink=Sink(medium=AM1)), stop=1)
    assert found["COD"].inflow == pytest.approx(3 + 2 * 42.14)


def test_reactors_that_count_a_species_differently_leave_a_gap_in_the_whole_plant(line):
    reactors = {"a": Reactor(medium=AM1, volume=4), "b": Reactor(medium=AM1, volume=4, k1=20)}
    found = audit(line(feed=Feed(medium=AM1, Q=1, S1=10), **reactors, sink=Sink(medium=AM1)), stop=20)
    assert [(each.block, each.quantity) for each in found.leaks] == [("", "COD")]


def test_a_plant_without_liquid_is_refused():
    with pytest.raises(InputError, match="nothing to balance"):
        audit(Gain(k=1, u=1), stop=1)
