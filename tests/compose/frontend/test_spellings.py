"""Ways to write a plant that Python suggests: each works, or is pointed out. Expected values are worked out by hand."""

import math

import casadi as ca
import numpy as np
import pytest

from plantwire.blocks import (
    Block,
    Input,
    ModelError,
    PlantwireWarning,
    Port,
    connect,
    der,
    every,
    flow,
    option,
    param,
    potential,
    require,
    series,
    time,
    var,
    where,
)
from plantwire.compose import Flowsheet, flatten


def test_a_list_of_parts_can_be_filled_by_append(parts, first):
    class Row(Block):
        def build(self):
            self.tanks = []
            self.valves = [parts.Valve(k=1)]
            for level in (4, 2, 1):
                self.tanks.append(parts.Tank(start={"level": level}))
            self.valves.append(parts.Valve(k=3))
            self.last = self.tanks[-1].level

        def equations(self):
            for before, valve, after in zip(self.tanks, self.valves, self.tanks[1:], strict=False):
                yield [connect(before.port, valve.a), connect(valve.b, after.port)]

    assert first(Row(), "der(tanks.1.level)", "der(last)") == pytest.approx([-1, 3])


def test_a_list_of_what_is_inside_already_makes_no_copies(parts, sheet, first):
    class InClass(Block):
        small, large = parts.Tank(area=1), parts.Tank(area=2)
        tanks = (small, large)
        ports = (small.port, large.port)

    class InBuild(Block):
        def build(self):
            self.tanks = [parts.Tank(area=1), parts.Tank(area=2)]
            self.both = self.tanks[:]
            self.ports = [tank.port for tank in self.both]

    for pair in (InClass(), InBuild()):
        plant = sheet("a.port pair.ports.0", "b.port pair.ports.1", a=parts.Feed(q=3), b=parts.Feed(q=4), pair=pair)
        assert len(flatten(plant).states) == 4
        for each in (plant, Flowsheet.from_graph(flatten(plant).graph)):
            assert first(each, "der(pair.tanks.0.level)", "der(pair.tanks.1.level)") == pytest.approx([3, 2])


def test_a_formula_in_a_class_body_reads_the_instance_that_it_is_reached_through(first):
    class Disc(Block):
        r = param(default=1)
        area = math.pi * r**2

    class Ring(Disc):
        hole = Disc(r=0.5)
        face = var()

        def equations(self):
            yield self.face == self.area - self.hole.area

    assert first(Ring(r=2), "face") == pytest.approx(3.75 * math.pi)


def test_a_plain_class_can_mix_declarations_in(first):
    class Rated:
        k = param(default=2)

    class Decay(Rated, Block):
        x = var(start=1)

        def equations(self):
            yield der(self.x) == -self.k * self.x

    assert (first(Decay(), "der(x)"), first(Decay(k=3), "der(x)")) == (-2, -3)


def test_a_port_inside_a_port_can_have_connections_of_its_own(block, sheet, first):
    class Pin(Port):
        v, i = potential(), flow()

    class Plug(Port):
        live, neutral = Pin(), Pin()

    def load(a, b, ohms):
        return [a.i + b.i == 0, a.v - b.v == ohms * a.i]

    mains = block(lambda s: [s.plug.live.v == 6, s.plug.neutral.v == 0], plug=Plug())
    lamp = block(lambda s: load(s.a, s.b, 2), a=Pin(), b=Pin())
    oven = block(lambda s: load(s.plug.live, s.plug.neutral, 3), plug=Plug())
    wires = "mains.plug.live lamp.a", "mains.plug.neutral lamp.b"
    assert first(sheet(*wires, mains=mains, lamp=lamp), "mains.plug.live.i") == -3
    assert first(sheet(*wires, "oven.plug mains.plug", mains=mains, lamp=lamp, oven=oven), "mains.plug.live.i") == -5


@pytest.mark.parametrize(
    ("params", "expected"), [({}, 6), ({"u": 4}, 8), ({"x": 1}, 1), ({"x": "steady"}, 3), ({"": "steady"}, 3)]
)
def test_a_start_value_that_reads_variables_gives_way_to_any_other(block, first, params, expected):
    u = Input(default=3)
    plant = block(lambda s: [der(s.x) == s.u - s.x], u=u, x=var(start=2 * u + time))
    assert first(plant, "x", **params) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        (lambda s: (np.array([[1, 2], [3, 4]]) @ s.k)[1], 23),
        (lambda s: s.k @ s.k + [1, 1] @ s.k, 36),
        (lambda s: s.k[0] // 2 + 7 % s.k[0] + 9 // s.k[-1], 8),
    ],
)
def test_pythons_other_operators(block, first, formula, expected):
    assert first(block(lambda s: [s.y == formula(s)], y=var(), k=param(over=2, default=[5, 2])), "y") == expected


@pytest.mark.filterwarnings("ignore:.*needs an impulse")
def test_a_series_is_part_of_the_dae(block):
    table = series([1, 2, 2, 4], [3, 5, 0, 1])
    dae = flatten(
        block(lambda s: [der(s.x) == table, s.y == table, der(s.y) == der(s.w)], **_started("x", "w"), y=var())
    ).dae
    rates = ca.Function("rates", [dae.t], [dae.ode])
    found = [rates(t).nonzeros() for t in (0, 1.5, 2, 3, 9)]
    assert dae.names["x"] == ["x", "w"]
    assert found == [[3, 0], [4, 2], [0, 0.5], [0.5, 0.5], [1, 0]]


def _started(*names):
    return {name: var(start=0, prefer_state=True) for name in names}


@pytest.mark.parametrize(
    "forgotten",
    [lambda s: connect(s.a, s.b), lambda s: every(1).do(s.x.set(0)), lambda s: require(s.x < 1, "too high")],
)
def test_a_statement_that_is_not_yielded_is_pointed_out(block, forgotten):
    def equations(self):
        yield der(self.x) == 1
        forgotten(self)

    with pytest.warns(PlantwireWarning, match=r"not yielded.*test_spellings.py"):
        flatten(block(equations, x=var(start=0), a=Input(default=1), b=Input(default=1)))


def test_a_method_that_nothing_reads_is_pointed_out(block):
    with pytest.warns(PlantwireWarning, match="Did you mean 'initial_equations'"):
        block(Block.equations, initial_equation=lambda s: [])


def test_joined_inputs_with_different_defaults_are_pointed_out(block, sheet):
    one, two = (block(Block.equations, u=Input(default=value)) for value in (1, 2))
    with pytest.warns(PlantwireWarning, match="different defaults"):
        flatten(sheet("one.u two.u", one=one, two=two))


@pytest.mark.parametrize(
    ("formula", "members", "words"),
    [
        (lambda s: where(time > -1 & (time < 2), 1, 0), {}, "Put each comparison in brackets"),
        (lambda s: time ^ 2, {}, r"Write \*\*"),
        (lambda s: np.exp(time), {}, "numpy's functions take no variables"),
        (lambda s: s.k[2], {"k": param(over=2)}, "Elements count from 0"),
        (lambda s: 1, {"k": param(over="S1")}, "a list of names"),
        (lambda s: 1, {"k": param(over=param())}, r"is an option\(\)"),
        (lambda s: 1, {"k": param(le=param())}, "plain numbers"),
        (lambda s: s.u, {"u": Input(default=time)}, "time is not one"),
    ],
)
def test_a_slip_is_named_with_its_line(block, formula, members, words):
    with pytest.raises(ModelError, match=rf"{words}.*test_spellings.py"):
        flatten(block(lambda s: [s.y == formula(s)], y=var(), **members))


def test_what_build_makes_may_differ_between_instances(parts, sheet, first):
    numbers = iter(range(1, 9))

    class Drawn(Block):
        def build(self):
            self.tank = parts.Tank(start={"level": next(numbers)})

    class Scaled(Block):
        y = var()

        def build(self):
            self.factor = next(numbers)

        def equations(self):
            yield self.y == self.factor

    plant = sheet(a=Drawn(), b=Drawn(), c=Scaled(), d=Scaled())
    assert first(plant, "a.tank.level", "b.tank.level", "c.y", "d.y") == [1, 2, 3, 4]


@pytest.mark.parametrize("kind", [list, np.array])
def test_an_option_keeps_the_value_that_it_was_given(sheet, first, kind):
    class Total(Block):
        terms = option()
        y = var()

        def equations(self):
            yield self.y == sum(self.terms)

    terms = kind([1, 2])
    before = Total(terms=terms)
    terms[1] = 5
    assert first(sheet(before=before, after=Total(terms=terms)), "before.y", "after.y") == [3, 6]


@pytest.mark.parametrize(
    ("unit", "given", "expected"),
    [("N m", "2 kNm", 2000), ("ohm", "2 kOhm", 2000), ("Pa s", "2 mPas", 0.002), ("rad/s", "30 rev/min", math.pi)],
)
def test_units_of_mechanics_and_circuits(block, first, unit, given, expected):
    assert first(block(Block.equations, k=param(unit, default=given)), "k") == pytest.approx(expected)
