"""A layout as a newcomer writes it: two reactors side by side, a gas meter, and no `experiment`."""

from pathlib import Path

import pytest

SITE = """
from plantwire.blocks import Block, connect, der, var
from plantwire.library import AM2, Feed, Reactor, Sink, Splitter

class Site(Block):
    feed = Feed(medium=AM2, Q=5, S1=6, S2=70, Z=60)
    split = Splitter(medium=AM2, fraction=0.7)
    big, small = Reactor(medium=AM2, volume=10), Reactor(medium=AM2, volume=4)
    sink = Sink(medium=AM2)
    methane = var("mmol/L", start=0)

    def equations(self):
        yield connect(self.feed.outlet, self.split.inlet), connect(self.big.outlet, self.small.outlet, self.sink.inlet)
        yield connect(self.split.side, self.big.inlet), connect(self.split.outlet, self.small.inlet)
        yield der(self.methane) == self.big.q_M
"""


@pytest.fixture
def site(plantwire):
    Path("layout.py").write_text(SITE)
    return lambda command, flags="": plantwire(f"{command} layout.py {flags}")


def test_the_summary_has_the_plain_names_and_says_what_it_leaves_out(site):
    out = site("run", "--stop 1 --engine casadi").out
    assert "\nbig.S2 " in out
    assert "and 1 more. --outputs" in out


def test_the_summary_explains_a_value_that_is_undefined(site):
    out = site("run", "--stop 1 --step 1 --outputs big.pH --engine casadi").out
    assert "big.pH is undefined (nan) in 1 of the rows: it exists only while" in out


@pytest.mark.parametrize(
    ("command", "flags"),
    [("steady", ""), ("steady", "--all --starts 64"), ("continuation", "--wrt feed.Q --bounds 4:5 --starts 24")],
)
def test_a_total_that_hides_the_working_point_is_named(site, command, flags):
    assert "Name methane in" in site(command, flags).err


def test_a_crowded_diagram_is_told_by_what_a_running_plant_can_meet(site):
    out = site("continuation", "--wrt feed.Q --bounds 10:16 --frozen methane --starts 8").out
    fold = 0.74 / (1 + 2 * (9.28 / 256) ** 0.5) / 0.5 * 4 / 0.3
    assert f"fold at feed.Q = {fold:.6g} m3/d: marginal\n" in out
    assert ": unstable" not in out
    assert "on unstable branches" in out


def test_two_names_of_one_variable_do_not_compete_for_a_column(site):
    Path("lab.csv").write_text("time,pH\n2,7.2\n3,7.2\n4,7.1\n")
    assert "matches big.pH and small.pH. " in site("calibrate", "--data lab.csv --wrt big.kLa --engine casadi").err
