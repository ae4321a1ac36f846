"""Small hydraulic blocks, and ways to read a compiled model without an engine."""

from types import SimpleNamespace

import casadi as ca
import pytest

from plantwire.blocks import (
    Block,
    Input,
    Port,
    actual_stream,
    connect,
    der,
    flow,
    in_stream,
    param,
    potential,
    stream,
    var,
)
from plantwire.compose import Flowsheet, flatten
from plantwire.compose.dae.start_point import start_point


class Water(Port):
    head = potential("m")
    q = flow("m3/s")
    salt = stream("kg/m3")


class Tank(Block):
    """Open tank: the head at its port is its level."""

    time_unit = "s"
    area = param("m2", default=1, gt=0, doc="cross-section")
    level = var("m", start=1)
    salt = var("kg/m3", start=0)
    port = Water()

    def equations(self):
        yield self.area * der(self.level) == self.port.q
        yield self.area * der(self.level * self.salt) == self.port.q * actual_stream(self.port.salt)
        yield self.port.head == self.level
        yield self.port.salt == self.salt


class Line(Block):
    a = Water()
    b = Water()

    def equations(self):
        yield self.a.q + self.b.q == 0
        yield self.a.salt == in_stream(self.b.salt)
        yield self.b.salt == in_stream(self.a.salt)


class Valve(Line):
    k = param("m2/s", default=1)

    def equations(self):
        yield from super().equations()
        yield self.a.q == self.k * (self.a.head - self.b.head)


class Pump(Line):
    speed = Input("m3/s")

    def equations(self):
        yield from super().equations()
        yield self.a.q == self.speed


class Feed(Block):
    q = Input("m3/s", default=1)
    salt = param("kg/m3", default=0)
    port = Water()

    def equations(self):
        yield self.port.q == -self.q
        yield self.port.salt == self.salt


class Drain(Block):
    head = param("m", default=0)
    salt = param("kg/m3", default=0)
    port = Water()

    def equations(self):
        yield self.port.head == self.head
        yield self.port.salt == self.salt


class TwoTanks(Block):
    upper = Tank(area=2, start={"level": "300 cm", "salt": 4})
    valve = Valve(k=0.5)
    lower = Tank(area=1)

    def equations(self):
        yield connect(self.upper.port, self.valve.a)
        yield connect(self.valve.b, self.lower.port)


@pytest.fixture(scope="session")
def parts():
    return SimpleNamespace(**{each.__name__: each for each in (Water, Tank, Line, Valve, Pump, Feed, Drain, TwoTanks)})


@pytest.fixture(scope="session")
def sheet():
    """A flowsheet from its parts by name, and connections such as "tank.port valve.a"."""

    def make(*connections, **members):
        plant = Flowsheet("plant")
        for name, member in members.items():
            plant.add(name, member)
        for each in connections:
            plant.connect(*each.split())
        return plant

    return make


@pytest.fixture(scope="session")
def first():
    """The values of a block's variables at its start; `der(path)` gives a state's rate."""

    def values(plant, *paths, **params):
        model = flatten(plant, params=params)
        point = start_point(model)
        assert point.is_solved
        found = point.of(ca.vertcat(*map(model.expression, paths))).nonzeros()
        return found if len(paths) > 1 else found[0]

    return values
