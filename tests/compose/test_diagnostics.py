"""Typical modelling mistakes and their messages, the report of `check`, and the flat equations."""

import re
import sys

import pytest

from plantwire.blocks import (
    Block,
    Input,
    InputError,
    ModelError,
    Output,
    Port,
    delay,
    der,
    discrete,
    every,
    flow,
    log,
    param,
    potential,
    require,
    var,
    when,
    where,
)
from plantwire.compose import check, equations, flatten

A_LINE = r"\((test_diagnostics|conftest)\.py:\d+\)"


class Pin(Port):
    v = potential("V")
    i = flow("A")


class Resistor(Block):
    a, b = Pin(), Pin()
    r = param("ohm", default=1)
    emf = param("V", default=0)

    def equations(self):
        yield self.a.i + self.b.i == 0
        yield self.a.v - self.b.v == self.r * self.a.i + self.emf


class Signal(Block):
    y = Output("m")

    def equations(self):
        yield self.y == 1


def headless(parts):
    class Headless(parts.Tank):
        def equations(self):
            yield from list(super().equations())[:2]
            yield self.port.salt == self.salt

    return Headless()


def heavy(parts):
    class Heavy(parts.Line):
        inertia = param("s2/m2", default=1)

        def equations(self):
            yield from super().equations()
            yield self.inertia * der(self.a.q) == self.a.head - self.b.head

    return Heavy()


# Each takes the small blocks `p`, the flowsheet maker `s` and the block maker `b`.
MISTAKES = {
    "an input with nothing to drive it": (
        lambda p, s, b: s("a.port pump.a", "pump.b b.port", a=p.Tank(), pump=p.Pump(), b=p.Tank()),
        r"plant has 21 unknowns and 20 equations: nothing determines pump.speed.\n"
        r"Connect a signal to it, or give it a default\.   ",
    ),
    "a variable without an equation": (
        lambda p, s, b: b(lambda m: [der(m.x) == 1], x=var(start=0), y=var()),
        r"plant has 2 unknowns and 1 equation: nothing determines y.\nAdd 1 equation",
    ),
    "a block that lacks an equation": (
        lambda p, s, b: s("a.port v.a", "v.b b.port", a=p.Tank(), v=p.Valve(), b=headless(p)),
        r"too few equations determine .*plant.b has too few",
    ),
    "an equation too many": (
        lambda p, s, b: b(lambda m: [m.x == m.y, m.x == 1, m.y == 2, m.z == 3], x=var(), y=var(), z=var()),
        r"3 unknowns and 4 equations: there is 1 too many.*x == 1.*x == y.*y == 2[^z]*Remove 1 of them",
    ),
    "too many here and too few there": (
        lambda p, s, b: b(lambda m: [m.x == 1, m.x == 2], x=var(), y=var()),
        r"nothing determines y.*Also, there is 1 too many",
    ),
    "an equation for a parameter": (
        lambda p, s, b: b(lambda m: [m.k == 2], k=param(default=1)),
        r"k is a parameter, so no equation determines it",
    ),
    "an equation for what an action sets": (
        lambda p, s, b: b(lambda m: [m.y == 2, every(1).do(m.y.set(1))], y=Output(start=0)),
        r"y is set by actions, so no equation determines it",
    ),
    "a feed that leads nowhere": (
        lambda p, s, b: s(feed=p.Feed()),
        r"port is not connected, so nothing flows there.*Connect feed.port, or",
    ),
    "two pumps in a row": (
        lambda p, s, b: s(
            "a.port one.a",
            "one.b two.a",
            "two.b b.port",
            a=p.Tank(),
            one=p.Pump(speed=1),
            two=p.Pump(speed=2),
            b=p.Tank(),
        ),
        r"1 too many among these equations:.*plant.one: a.q == speed.*plant.two: a.q == speed",
    ),
    "two pressures at one point": (
        lambda p, s, b: s("a.port b.port", a=p.Drain(), b=p.Drain(head=1)),
        r"plant.a: port.head == head.*plant.b: port.head == head",
    ),
    "a closed ring": (
        lambda p, s, b: s("pump.b valve.a", "valve.b pump.a", pump=p.Pump(speed=1), valve=p.Valve(), tank=p.Tank()),
        r"plant: a closed hydraulic loop has no pressure reference.*loop of pump and valve.\nConnect a tank",
    ),
    "a closed loop with branches": (
        lambda p, s, b: s("pump.b v.a w.a", "v.b w.b pump.a", pump=p.Pump(speed=1), v=p.Valve(), w=p.Valve()),
        r"a closed hydraulic loop has no pressure reference.*loop of pump, v and w",
    ),
    "a closed loop with inertia": (
        lambda p, s, b: s("pump.b v.a w.a", "v.b w.b pump.a", pump=p.Pump(speed=1), v=heavy(p), w=heavy(p)),
        r"a closed hydraulic loop has no pressure reference.*loop of pump, v and w",
    ),
    "a circuit without a ground": (
        lambda p, s, b: s("cell.a r.a", "r.b cell.b", cell=Resistor(emf=1), r=Resistor()),
        r"a closed loop has no reference for its potential v.*cell and r",
    ),
    "ports of different kinds": (
        lambda p, s, b: s("tank.port r.a", tank=p.Tank(), r=Resistor()),
        r"plant: in connect\(tank.port, r.a\): the ports are of different kinds or media",
    ),
    "a signal into a port": (
        lambda p, s, b: s("set.y tank.port", set=Signal(), tank=p.Tank()),
        r"tank.port is a port and set.y a signal",
    ),
    "two outputs on one signal": (
        lambda p, s, b: s("a.y b.y", a=Signal(), b=Signal()),
        r"a.y and b.y drive the same signal",
    ),
    "a signal in the wrong unit": (
        lambda p, s, b: s("set.y feed.q", "feed.port tank.port", set=Signal(), feed=p.Feed(), tank=p.Tank()),
        r"set.y is in m, but feed.q in m3/s",
    ),
    "units that do not match": (
        lambda p, s, b: b(lambda m: [der(m.h) == m.q], h=var("m", start=0), q=param("m3/d", default=1), time_unit="d"),
        r"plant: in der\(h\) == q: the units do not match: m/d and m3/d",
    ),
    "a parameter out of range": (
        lambda p, s, b: s(tank=p.Tank(area=-2)),
        r"plant.tank: area must be above 0 m2, but is -2 m2",
    ),
    "a value in the wrong unit": (
        lambda p, s, b: s(tank=p.Tank(area="2 m3")),
        r"plant.tank: area: m3 cannot be converted to m2",
    ),
    "a misspelt start value": (
        lambda p, s, b: s(tank=p.Tank(start={"levle": 2})),
        r"plant.tank has no parameter or variable 'levle'. Did you mean 'level'",
    ),
    "a misspelt variable": (
        lambda p, s, b: b(lambda m: [m.levle == 1], level=var()),
        r"has no 'levle'. Did you mean 'level'",
    ),
    "a state without a start": (
        lambda p, s, b: s(tank=p.Tank(start={"level": None})),
        r"nothing fixes the start of tank.level.\nGive start=",
    ),
    "an integrator that should start steady": (
        lambda p, s, b: b(lambda m: [der(m.x) == 1], x=var(start="steady")),
        r"x cannot start steady",
    ),
    "an assignment without a trigger": (
        lambda p, s, b: b(lambda m: (m.n.set(1) for _ in "1"), n=discrete(start=0)),
        r"an assignment needs a trigger",
    ),
    "a forgotten yield": (
        lambda p, s, b: b(lambda m: None, x=var()),
        r"Put `yield` before each",
    ),
    "a test for equality on what moves": (
        lambda p, s, b: b(lambda m: [der(m.x) == where(m.x == 1, 0, 1)], x=var(start=0)),
        r"take values that change at events only",
    ),
    "one equation said twice": (
        lambda p, s, b: b(lambda m: [m.x + m.y == 1, 2 * m.x + 2 * m.y == 2], x=var(), y=var()),
        r"repeat or contradict one another, so they are singular for",
    ),
    "a constraint stated twice": (
        lambda p, s, b: b(
            lambda m: [der(m.x) == m.f, der(m.y) == m.g, m.x + m.y == 1, 2 * m.x + 2 * m.y == 2],
            **{name: var() for name in "xyfg"},
        ),
        r"repeat or contradict others that tie the same states",
    ),
    "the derivative of a delay": (
        lambda p, s, b: b(lambda m: [m.x == delay(m.u, 1), der(m.x) == m.q], x=var(), q=var(), u=Input(default=0)),
        r"the derivative of this delay is needed for x",
    ),
}


@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_mistake_gets_a_message_with_its_path_fault_and_line(parts, sheet, block, mistake):
    make, words = MISTAKES[mistake]
    with pytest.raises(ModelError, match=f"(?s){words}") as caught:
        check(make(parts, sheet, block))
    assert str(caught.value).startswith("plant")
    assert re.search(A_LINE, str(caught.value))


FAULTS = {
    "a parameter without a value": (
        lambda b: b(lambda m: [m.x == m.k], x=var(), k=param("m")),
        "plant: k has no value. Give it one in m",
    ),
    "a linear loop that its parameters make singular": (
        lambda b: b(lambda m: [m.x + m.y == 1, m.x + m.k * m.y == 2], x=var(), y=var(), k=param(default=1)),
        "singular at the start.*x \\+ k \\* y == 2",
    ),
    "a nonlinear loop that says one thing twice": (
        lambda b: b(lambda m: [m.x * m.y == 1, m.x**2 * m.y**2 == 1], x=var(guess=2), y=var(guess=1)),
        "singular at the start.*x \\* y == 1",
    ),
    "start values that contradict an equation": (
        lambda b: b(lambda m: [der(m.x) == 1, m.y == 2 * m.x], x=var(start=1), y=var(start=3)),
        "the start value of y contradicts .*: 3 against 2",
    ),
    "an assertion that fails at once": (
        lambda b: b(lambda m: [der(m.x) == 1, require(m.x > 0, "it is empty")], x=var(start=0)),
        "plant: in x > 0: it is empty",
    ),
    "a clock without a period": (
        lambda b: b(lambda m: [every(m.period).do(m.n.set(1))], n=discrete(start=0), period=param(default=0)),
        "plant: the period must be above 0, but is 0 s",
    ),
    "a logarithm of zero": (
        lambda b: b(lambda m: [m.r == log(m.x), der(m.x) == 2 * m.r], x=var(start=0), r=var()),
        r"in r == log\(x\): the result is not a finite number",
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_what_would_stop_a_run_at_its_start_is_reported(block, fault):
    make, words = FAULTS[fault]
    report = check(make(block))
    assert not report.ok
    assert re.search(f"(?s){words}.*{A_LINE}", str(report))
    assert bool(report.singular_loops) == ("singular" in words)


def test_the_report_of_a_sound_plant(parts, sheet):
    members = {"feed": parts.Feed(), "tank": parts.Tank(), "spare": parts.Valve(), "drain": parts.Drain()}
    plant = sheet(
        "feed.port tank.port v.a spare.a", "v.b w.a", "w.b drain.port", v=parts.Valve(), w=parts.Valve(), **members
    )
    report = check(plant)
    assert report.ok
    assert (report.states, report.index) == (("tank.level", "tank.salt"), 1)
    assert (report.free_inputs, report.unconnected_ports) == (("feed.q",), ("spare.b",))
    assert [sorted(line.partition(":")[0] for line in loop) for loop in report.loops] == [["plant.v", "plant.w"]]
    assert "No fault was found" in str(report)


def test_an_input_that_a_run_will_drive_needs_no_default(parts, sheet, block):
    plant = sheet("a.port pump.a", "pump.b b.port", a=parts.Tank(), pump=parts.Pump(), b=parts.Tank())
    assert check(plant, inputs=["speed"]).ok
    assert check(plant, params={"pump.speed": 1}).ok
    assert check(block(lambda m: [m.y == m.u], y=Output(), u=Input())).free_inputs == ("u",)
    with pytest.raises(InputError, match=r"no free input 'sped'. Did you mean 'pump.speed'"):
        check(plant, inputs=["sped"])


def test_the_line_is_the_users_where_the_equation_stands_in_the_library(sheet):
    from plantwire.library.signals.arithmetic import Gain

    gain, line = Gain(), sys._getframe().f_lineno
    assert {each.source.line for each in equations(sheet(gain=gain))} == {line}
    with pytest.raises(ModelError, match=rf"nothing determines gain.u.\n.*\(test_diagnostics.py:{line}\)"):
        check(sheet(gain=gain))


def test_flat_equations_are_listed_for_each_part(parts, sheet):
    plant = sheet(inner=parts.TwoTanks())
    assert "inner.upper:\n  inner.upper.area * der(inner.upper.level) == inner.upper.port.q" in str(equations(plant))
    assert equations(flatten(plant), "inner.valve")[-1].text == "a.q == k * (a.head - b.head)"
    assert "upper.port.q + valve.a.q == 0" in map(str, equations(plant, "inner", nested=False))
    assert {each.block for each in equations(plant, "inner", nested=False)} == {"inner"}
    with pytest.raises(InputError, match=r"Did you mean 'inner.valve'"):
        equations(plant, "inner.vale")


def test_events_and_unit_factors_are_shown(block):
    def statements(m):
        yield m.h == where(m.x > 2, m.x, 0)
        yield der(m.x) == 1
        yield when(m.x < 0).do(m.x.set(1))

    listed = equations(block(statements, x=var("cm", start=0), h=var("m"), time_unit="s"))
    assert list(map(str, listed)) == ["h == where(x > 2, x, 0) / 100", "der(x) == 1", "when(x < 0).do(x.set(1))"]


def test_latex_is_well_formed_and_keeps_names_as_text(parts, sheet):
    from matplotlib.mathtext import MathTextParser

    plant = sheet(**{"a_b$\\input{x}%": parts.Tank()})
    page = equations(plant)._repr_latex_()
    assert page.count("{") == page.count("}")
    assert page.count("$") == 4
    assert "\\input" not in page
    first = equations(plant, "a_b$\\input{x}%")[0].latex
    assert first == r"\mathrm{area} \cdot \frac{\mathrm{d}\,\mathrm{level}}{\mathrm{d}t} = \mathrm{port.q}"
    assert MathTextParser("path").parse(f"${first}$").width > 0
