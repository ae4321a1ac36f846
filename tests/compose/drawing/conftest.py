from xml.etree import ElementTree

import pytest

from plantwire.blocks import Block, Input, connect
from plantwire.library import AM1, Constant, Feed, Liquid, Pump, Reactor, Reservoir, Sink

SVG = "{http://www.w3.org/2000/svg}"


class Sheet:
    """A drawing as a reader of its SVG finds it."""

    def __init__(self, drawing):
        self.root = ElementTree.fromstring(drawing.svg)
        self.parts = {group.get("data-path"): self.box(group) for group in self.groups("part")}
        self.frames = {group.get("data-path"): self.box(group) for group in self.groups("frame")}
        self.texts = [each.text for each in self.root.iter(f"{SVG}text")]
        self.values = [[each.text for each in group] for group in self.groups("values")]

    def groups(self, *kinds):
        return [group for group in self.root.iter(f"{SVG}g") if group.get("class") in kinds]

    @staticmethod
    def points(element):
        return [tuple(map(float, pair.split(","))) for pair in element.get("points", "").split()]

    def box(self, group):
        xs, ys = zip(*(point for each in group for point in self.points(each)), strict=True)
        return min(xs), min(ys), max(xs), max(ys)

    def centre(self, path):
        left, top, right, bottom = self.parts[path]
        return (left + right) / 2, (top + bottom) / 2

    def lines(self, *kinds):
        """The corners of each line, in the direction of its arrow."""
        return [self.points(group[0]) for group in self.groups(*kinds)]

    def joined(self, *kinds):
        """What each line runs from and to: a part's path, a tag's text, or "dot"."""
        boxes = [*self.parts.items(), *((group[-1].text, self.box(group)) for group in self.groups("tag"))]
        boxes += [("dot", self.box(group)) for group in self.groups("junction")]

        def at(x, y):
            (name,) = [name for name, (a, b, c, d) in boxes if a - 0.2 <= x <= c + 0.2 and b - 0.2 <= y <= d + 0.2]
            return name

        return sorted((at(*line[0]), at(*line[-1])) for line in self.lines(*kinds))


class Stage(Block):
    inlet = Liquid(medium=AM1)
    outlet = Liquid(medium=AM1)
    rate = Input("m3/d", default=3)
    pump = Pump(medium=AM1)
    reactor = Reactor(medium=AM1, volume=10)

    def equations(self):
        yield connect(self.inlet, self.pump.inlet)
        yield connect(self.pump.outlet, self.reactor.inlet)
        yield connect(self.reactor.outlet, self.outlet)
        yield connect(self.rate, self.pump.Q)


class Site(Block):
    time_unit = "d"
    feed = Reservoir(medium=AM1, S1=10, S2=5)
    stage = Stage()
    wish = Constant(value=2, unit="m3/d")
    rain = Feed(medium=AM1, Q=6, S2=1)
    river = Sink(medium=AM1)

    def equations(self):
        yield connect(self.feed.outlet, self.stage.inlet)
        yield connect(self.stage.outlet, self.rain.outlet, self.river.inlet)
        yield connect(self.wish.y, self.stage.rate)


@pytest.fixture
def sheet():
    return Sheet


@pytest.fixture(scope="session")
def site():
    return Site()
