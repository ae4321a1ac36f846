import pytest

from plantwire.blocks import Block, InputError, Species, connect, der, in_stream, option, var
from plantwire.library import AM1, Conserved, Feed, Gain, Liquid, Medium, Pump, Reactor, Reservoir, Sink, audit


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


def counted_in(unit, per_volume):
    return Medium(unit, [Species("S", per_volume)], conserved=[Conserved("load", unit, {"S": 1})])


class Interface(Block):
    """Hands a share of what arrives on to another medium."""

    first, second, share = option(), option(), option(default=1)
    inlet, outlet = Liquid(medium=first), Liquid(medium=second)

    def equations(self):
        yield [self.inlet.q + self.outlet.q == 0, self.inlet.p == self.outlet.p, self.inlet.c == 0]
        yield [self.inlet.T == in_stream(self.outlet.T), self.outlet.T == in_stream(self.inlet.T)]
        yield self.outlet.c.S == in_stream(self.inlet.c.S) * self.share


@pytest.mark.parametrize("share", [1, 0.75])
def test_media_in_different_units_share_one_balance(line, share):
    grams, kilograms = counted_in("g COD", "g COD/m3"), counted_in("kg COD", "kg COD/m3")
    interface = Interface(first=grams, second=kilograms, share=share)
    found = audit(line(feed=Feed(medium=grams, Q=2, S=500), interface=interface, sink=Sink(medium=kilograms)), stop=3)
    assert (found["load"].unit, found["load"].inflow) == ("g COD", pytest.approx(3000))
    assert found["interface", "load"].leak == pytest.approx(3000 * (1 - share), abs=1e-6)
    assert len(found.leaks) == (share < 1)


def test_a_mass_and_an_amount_of_one_element_share_one_balance(line):
    mass, amount = counted_in("g N", "g N/m3"), counted_in("kmol N", "kmol N/m3")
    found = audit(line(feed=Feed(medium=mass, Q=1, S=700), sink=Sink(medium=amount)), stop=1)
    assert found.ok
    assert found["load"].outflow == pytest.approx(700)


def test_media_whose_counts_cannot_be_compared_are_refused(line):
    cod, solids = counted_in("kg COD", "kg COD/m3"), counted_in("kg VS", "kg VS/m3")
    interface = Interface(first=cod, second=solids, share=0.7)
    with pytest.raises(InputError, match="interface joins media that count load in kg COD and in kg VS"):
        audit(line(feed=Feed(medium=cod, Q=1, S=1), interface=interface, sink=Sink(medium=solids)), stop=1)


def test_a_plant_without_liquid_is_refused():
    with pytest.raises(InputError, match="nothing to balance"):
        audit(Gain(k=1, u=1), stop=1)
