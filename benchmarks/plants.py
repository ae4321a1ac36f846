"""The benchmark problems that are not built in, as plantwire's users would write them."""

import itertools

from benchmarks import problems
from plantwire.blocks import Block, Equations, der, var
from plantwire.compose import Flowsheet
from plantwire.library import ADM1, AM1, Digester, Feed, Mixer, Reactor, Sink, Splitter
from plantwire.library.media.adm1_values import TEST_FEED


def equations_of(problem: problems.Problem) -> Block:
    """A block whose vector `y` obeys the problem's equations."""

    class Kinetics(Block):
        y = var(over=len(problem.start), start=list(problem.start))

        def equations(self) -> Equations:
            yield der(self.y) == problem.rates(list(self.y), (), None)

    return Kinetics()


def chain(count: int) -> Flowsheet:
    """AM1 tanks in series with a recycle."""
    sheet = Flowsheet("chain", time_unit="d")
    feed = sheet.add("feed", Feed(medium=AM1, Q=problems.DILUTION, S1=15, S2=15))
    mixer = sheet.add("mixer", Mixer(medium=AM1))
    tanks = [sheet.add(f"tank{i}", Reactor(medium=AM1, volume=1)) for i in range(count)]
    splitter = sheet.add("splitter", Splitter(medium=AM1, fraction=problems.RECYCLE))
    sink = sheet.add("sink", Sink(medium=AM1))
    sheet.connect(feed.outlet, mixer.inlets[0])
    sheet.connect(splitter.side, mixer.inlets[1])
    for before, after in itertools.pairwise([mixer, *tanks, splitter, sink]):
        sheet.connect(before.outlet, after.inlet)
    return sheet


def digesters(count: int) -> Flowsheet:
    """ADM1 digesters in series."""
    sheet = Flowsheet("digesters", time_unit="d")
    parts = [sheet.add("feed", Feed(medium=ADM1, **TEST_FEED))]
    parts += [sheet.add(f"digester{i}", Digester(medium=ADM1)) for i in range(count)]
    for before, after in itertools.pairwise([*parts, sheet.add("sink", Sink(medium=ADM1))]):
        sheet.connect(before.outlet, after.inlet)
    return sheet
