"""The rules of units and of time units. Expected values are worked out by hand."""

import math

import pytest

from plantwire.blocks import (
    Block,
    Input,
    ModelError,
    Output,
    PlantwireWarning,
    der,
    discrete,
    every,
    exp,
    maximum,
    param,
    quantity,
    sqrt,
    time,
    var,
    where,
)
from plantwire.compose import flatten
from plantwire.compose.dae.start_point import start_point
from plantwire.engine import simulate

KNOWN = {
    "length": ("m", 2),
    "short": ("cm", 50),
    "q": ("m3/h", 7.2),
    "cod": ("kg COD/m3", 3),
    "carbon": ("kmol C/m3", 0.5),
    "dilute": ("mg/L", 1500),
    "share": ("%", 20),
    "hot": ("degC", 35),
    "cold": ("degC", 15),
    "band": ("degC", 2),
    "room": ("K", 293.15),
    "rise": ("K", 5),
    "boiling": ("degF", 212),
    "ua": ("W/K", 10),
    "opening": (None, 0.5),
    "solids": ("g VS/L", 4),
    "total": ("g TS/L", 5),
    "ammonium": ("mg N/L", 1400.7),
    "rate": ("1/s", 2),
}


@pytest.fixture
def value(block, first):
    def computed(unit, formula):
        known = {name: param(each, default=number) for name, (each, number) in KNOWN.items()}
        return first(block(lambda s: [s.y == formula(s)], y=var(unit), time_unit="s", **known), "y")

    return computed


@pytest.mark.parametrize(
    ("unit", "formula", "expected"),
    [
        ("mm", lambda s: s.length + s.short, 2500),
        ("cm", lambda s: s.length + 1, 300),
        ("m", lambda s: 3 * s.short, 1.5),
        ("m", lambda s: s.length + s.short + 0, 2.5),
        ("m", lambda s: sqrt(s.length * s.short), 1),
        ("L", lambda s: s.short**3, 125),
        ("m", lambda s: maximum(s.short, s.length), 2),
        ("1", lambda s: where(s.short > s.length, 1, 2), 2),
        ("1", lambda s: where(s.short > 40, 1, 2), 1),
        ("1", lambda s: exp(s.dilute / s.cod - 0.5), 1),
        ("g/s", lambda s: s.q * s.cod, 6),
        ("kg COD/m3", lambda s: s.carbon * quantity("64 kg/kmol"), 32),
        ("m", lambda s: s.share * s.length, 0.4),
        (None, lambda s: s.short, 50),
        ("L/s", lambda s: s.q * s.opening, 1),
        ("L/s", lambda s: s.opening * s.q + s.opening * quantity("4 L/s"), 3),
        ("K", lambda s: s.hot, 308.15),
        ("degC", lambda s: s.boiling, 100),
        ("degC", lambda s: s.room + s.rise, 25),
        ("degC", lambda s: s.hot + s.rise, 40),
        ("degC", lambda s: s.hot - s.rise, 30),
        ("degC", lambda s: s.hot + 1, 36),
        ("degC", lambda s: (s.hot + s.cold) / 2, 25),
        ("degC", lambda s: 0.25 * s.hot + 0.75 * s.cold, 20),
        ("degC", lambda s: s.cold + (s.hot - s.cold) / 4, 20),
        ("K", lambda s: s.hot - s.cold, 20),
        ("K", lambda s: s.boiling - s.hot, 65),
        ("W", lambda s: s.ua * (s.hot - s.cold), 200),
        ("W", lambda s: s.ua * (s.hot - s.room), 150),
        ("W", lambda s: s.ua * (s.hot - 20), 150),
        ("W", lambda s: s.ua * maximum(s.hot - s.cold, 0), 200),
        ("W", lambda s: s.ua * maximum(s.hot - 20, 0), 150),
        ("W", lambda s: s.ua * where(s.cold < 20, 20 - s.cold, 0), 50),
        ("W", lambda s: s.ua * (s.hot - 0), 350),
        ("W", lambda s: s.ua * (s.hot - s.opening), 345),
        ("K", lambda s: maximum(s.hot - 25, s.cold), 288.15),
        ("m", lambda s: s.opening * s.share * s.length, 0.2),
        ("1", lambda s: exp(s.opening * s.share - 0.1) + s.opening * s.share, 1.1),
        ("1", lambda s: s.hot / s.room, 308.15 / 293.15),
        ("1", lambda s: where(s.cold > s.room, 1, 2), 2),
        ("K", lambda s: s.opening * s.hot + (1 - s.opening) * s.cold, 298.15),
        ("degF", lambda s: s.opening * s.hot + (1 - s.opening) * s.cold, 77),
        ("degC", lambda s: s.cold - s.opening * s.cold + s.opening * s.hot, 25),
        ("degC", lambda s: s.cold + s.opening * (s.boiling - s.hot), 47.5),
        ("degF", lambda s: s.boiling - s.opening * s.rise, 207.5),
        ("degC", lambda s: 20 + s.opening * s.rise, 22.5),
        ("1", lambda s: exp(s.opening * s.hot / s.room), math.exp(0.5 * 308.15 / 293.15)),
        ("1", lambda s: where(s.opening * s.hot > s.room, 1, 2), 2),
        ("%", lambda s: 1 - s.opening * s.share, 90),
        ("1", lambda s: where(s.opening * s.boiling > s.opening * s.room, 1, 2), 1),
        (None, lambda s: s.opening * (s.hot - 20), 7.5),
        (None, lambda s: s.opening * (s.hot + 273.15), 154.075),
        ("%", lambda s: 100 * s.opening * s.short / s.length, 12.5),
        ("L/s", lambda s: s.opening * s.length + s.opening * s.q, 2),
        ("L/s", lambda s: s.opening * s.q - s.opening * s.length + s.q * s.opening, 1),
        ("kmol N/m3", lambda s: s.ammonium, 0.1),
        ("kmol N/s", lambda s: s.q * s.ammonium, 2e-4),
        ("kg N/m3", lambda s: 0.08 * s.cod, 0.24),
        ("kg COD/(m3 s)", lambda s: s.rate * s.solids, 8),
        ("kg/m3", lambda s: s.total - s.solids, 1),
    ],
)
def test_declared_units_are_converted(value, unit, formula, expected):
    assert value(unit, formula) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("unit", "formula", "words"),
    [
        ("m", lambda s: s.length + s.cod, "do not match: m and kg COD/m3"),
        ("m", lambda s: s.length + s.short + 1, "a bare number stands among terms in different units"),
        ("m", lambda s: 1 + s.length + s.short, "a bare number stands among terms in different units"),
        ("1", lambda s: exp(s.length), "exp takes a pure number, not one in m"),
        ("K", lambda s: s.hot + 273.15, "ambiguous"),
        ("K", lambda s: maximum(s.hot + 273.15, 0), "ambiguous"),
        ("degC", lambda s: s.hot + s.band, "Declare a difference"),
        ("1", lambda s: where(s.cold > s.hot - s.band / 2, 1, 0), "Declare a difference"),
        ("degC", lambda s: maximum(s.hot - s.cold, 0), "Declare a difference"),
        ("degC", lambda s: 2 * s.hot, "Declare a difference"),
        ("1", lambda s: where((s.hot + s.cold) / 2 > 30, 1, 0), "counts from absolute zero"),
        ("1", lambda s: where(s.opening * s.hot > 30, 1, 0), "counts from absolute zero"),
        ("K", lambda s: s.opening + s.opening * s.hot, "counts from absolute zero"),
        ("K", lambda s: s.opening / (s.opening + s.hot), "ambiguous"),
        ("kg COD/m3", lambda s: s.solids, "VS and COD count different things"),
        ("kg/m3", lambda s: s.cod + s.ammonium, "N and COD count different things"),
        ("kmol N/m3", lambda s: s.ammonium / 14000, "do not match"),
    ],
)
def test_what_has_no_clear_unit_is_refused(value, unit, formula, words):
    with pytest.raises(ModelError, match=rf"{words}.*test_dimensions.py"):
        value(unit, formula)


def test_a_bare_one_beside_a_percentage_is_pointed_out(value):
    with pytest.warns(PlantwireWarning, match=r"1 means 1 %.*test_dimensions.py"):
        assert value("%", lambda s: 1 - s.share) == -19


def test_a_factor_that_may_be_in_percent_itself_is_pointed_out(value):
    with pytest.warns(PlantwireWarning, match="taken to be in %, so its term is not multiplied by 100"):
        assert value("%", lambda s: s.opening * s.short / s.length) == pytest.approx(0.125)
    with pytest.warns(PlantwireWarning, match="opening has no unit, so it is taken for a fraction, not in %"):
        assert value("%", lambda s: s.opening + s.opening * s.share) == pytest.approx(60)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("unit", "formula", "expected"),
    [
        ("W", lambda s: s.opening * (s.hot - s.cold), 10),
        ("W", lambda s: s.opening * (s.hot - s.room), 7.5),
        ("W", lambda s: s.opening * (10 - s.hot), -12.5),
        ("W", lambda s: s.opening * s.hot - s.opening * s.cold + s.opening, 10.5),
        ("%", lambda s: s.opening * (s.hot - s.opening), 17.25),
        (None, lambda s: s.opening * s.hot + (1 - s.opening) * s.cold, 25),
        ("mm/d", lambda s: s.opening * (s.hot + 17.8), 26.4),
        ("mg/L", lambda s: s.opening + s.opening * (s.hot - 0), 18),
    ],
)
def test_a_coefficient_without_a_unit_on_a_difference_or_in_a_balance_needs_no_zero(value, unit, formula, expected):
    assert value(unit, formula) == pytest.approx(expected)


@pytest.mark.filterwarnings("error")
def test_a_body_cools_with_a_rate_constant_that_has_no_unit(block):
    members = {"k": param(default=0.5), "air": param("degC", default=10), "T": var("degC", start=35)}
    body = block(lambda s: [der(s.T) == -s.k * (s.T - s.air)], time_unit="h", **members)
    assert simulate(body, stop=2, engine="casadi")["T"][-1] == pytest.approx(10 + 25 / math.e, rel=1e-5)


@pytest.mark.filterwarnings("error")
def test_antoine_s_equation_gives_one_atmosphere_for_boiling_water(block, first):
    constants = {name: param(default=each) for name, each in zip("ABC", (8.07131, 1730.63, 233.426), strict=True)}
    water = block(
        lambda s: [s.p == 10 ** (s.A - s.B / (s.C + s.T))], T=param("degC", default=100), p=var(), **constants
    )
    assert first(water, "p") == pytest.approx(760, rel=1e-3)


@pytest.mark.parametrize(
    ("unit", "formula", "expected", "taken_in"),
    [
        ("mg/L", lambda s: s.opening + s.opening * s.hot, 18, "degC"),
        ("1", lambda s: exp(s.opening * s.cold), math.exp(7.5), "degC"),
        ("degC", lambda s: s.hot - s.opening * s.cold, 27.5, "degC"),
        ("W", lambda s: s.opening * (s.hot + s.opening), 17.75, "degC"),
        ("J/mol", lambda s: s.opening * s.hot, 154.075, "K"),
        ("Pa", lambda s: s.opening * s.hot / s.length, 77.0375, "K"),
        ("degC", lambda s: s.hot * (1 + s.opening), 189.075, "K"),
    ],
)
def test_where_either_zero_is_plausible_a_warning_names_the_one_taken(value, unit, formula, expected, taken_in):
    with pytest.warns(PlantwireWarning, match=rf"is taken in {taken_in} here.*write \(T - 0\)"):
        assert value(unit, formula) == pytest.approx(expected)


def test_a_difference_kept_in_celsius_cannot_enter_a_product(block):
    known = {"a": param("degC", default=30), "b": param("degC", default=20), "ua": param("W/K", default=1)}
    plant = block(lambda s: [s.gap == s.a - s.b, s.heat == s.ua * s.gap], gap=var("degC"), heat=var("W"), **known)
    with pytest.raises(ModelError, match="gap is a difference of temperatures"):
        flatten(plant)


def test_a_variable_without_a_unit_does_not_carry_a_number_from_one_unit_to_another(block, first):
    members = {"q": param("m3/h", default=2), "z": var(), "y": var("m3/d")}
    assert first(block(lambda s: [s.z == s.q, s.y == s.z], **members), "y") == pytest.approx(48)


def test_actions_and_their_timing_are_converted_beside_a_factor_without_a_unit(block):
    members = {"k": param(default=0.5), "T": param("degC", default=20), "wait": param("h", default=12)}

    def equations(s):
        yield every(1, offset=s.k * s.wait).do(s.y.set(s.k * s.T))

    plant = block(equations, y=discrete("K", start=0), time_unit="d", **members)
    assert simulate(plant, times=[0.24, 0.26], engine="casadi")["y"] == pytest.approx([0, 293.15 / 2])


def test_a_rate_constant_is_converted_for_a_state_without_a_unit(block, first):
    plant = block(lambda s: [der(s.x) == -s.k * s.x], x=var(start=2), k=param("1/h", default=3), time_unit="d")
    assert first(plant, "der(x)") == pytest.approx(-144)


class Clock(Block):
    period = param(default=2)
    n = discrete(start=0)
    age = var(start=0)
    late = var()

    def equations(self):
        yield every(self.period, offset="30 min").do(self.n.set(self.n + 1))
        yield der(self.age) == 1
        yield self.late == time + 1


def timing(plant):
    model = flatten(plant)
    point, (action, *_) = start_point(model), model.events.actions
    return model.time_unit.text, *(
        float(point.of(each)) for each in (action.period, action.offset, model.equations.ode[0])
    )


def test_bare_times_are_in_the_blocks_time_unit(block):
    nothing = Block.equations
    assert timing(Clock()) == ("s", 2, 1800, 1)
    assert timing(block(nothing, part=Clock(), time_unit="h")) == ("h", 2, 0.5, 1)
    assert timing(block(nothing, part=Clock(time_unit="h"))) == ("h", 2, 0.5, 1)
    assert timing(block(nothing, part=Clock(time_unit="h"), time_unit="d")) == ("d", 1 / 12, 1 / 48, 24)


@pytest.mark.parametrize("given", ["8 h", quantity("8 h"), None])
def test_a_duration_given_to_a_parameter_without_a_unit_is_converted(block, given):
    shift = param("h", default=8)
    part = Clock(period=shift if given is None else given)
    assert timing(block(Block.equations, shift=shift, part=part, time_unit="d"))[1] == pytest.approx(1 / 3)


def test_a_period_with_a_factor_without_a_unit_is_converted(block):
    members = {"n": param(default=2), "shift": param("min", default=15), "x": var(start=0), "time_unit": "h"}
    assert timing(block(lambda s: [der(s.x) == 1, every(s.n * s.shift).do(s.x.set(0))], **members))[1] == 0.5


def test_a_model_with_units_but_no_time_unit_refuses_bare_times(block):
    with pytest.raises(ModelError, match="a bare time has no meaning"):
        flatten(block(lambda s: [every(2).do(s.h.set(1))], h=discrete("m", start=0)))
    assert (
        flatten(block(lambda s: [every("2 h").do(s.h.set(1))], h=discrete("m", start=0))).events.actions[0].period
        == 7200
    )


def test_signals_are_converted_on_the_wire_and_through_blocks_without_units(sheet, block, first):
    source = block(lambda s: [s.y == 20], y=Output("degC"))
    passing = block(lambda s: [s.y == s.u], u=Input(), y=Output())
    target = block(Block.equations, u=Input("K"))
    plant = sheet("source.y passing.u", "passing.y target.u", source=source, passing=passing, target=target)
    assert first(plant, "target.u") == pytest.approx(293.15)


@pytest.mark.parametrize(
    ("a", "sign", "b", "expected"),
    [
        ("30 degC", -1, "20 degC", 10),
        ("86 degF", -1, "20 degC", 10),
        ("30 degC", -1, "2 K", 301.15),
        ("30 degC", 1, "2 K", 305.15),
    ],
)
def test_temperatures_are_added_and_subtracted_by_blocks_without_units(sheet, block, first, a, sign, b, expected):
    a, b = (block(lambda s, text=text: [s.y == text], y=Output(text.split()[1])) for text in (a, b))
    pair = block(lambda s: [s.y == (s.a + s.b if sign > 0 else s.a - s.b)], a=Input(), b=Input(), y=Output())
    plant = sheet(
        "a.y pair.a", "b.y pair.b", "pair.y end.u", a=a, b=b, pair=pair, end=block(Block.equations, u=Input("K"))
    )
    assert first(plant, "end.u") == pytest.approx(expected)
