"""Signal blocks convert to their `unit`. Expected values are worked out by hand, or in SI units with plain floats."""

import math
import random

import pandas as pd
import pytest

from plantwire.blocks import (
    Block,
    Input,
    InputError,
    ModelError,
    Output,
    PlantwireWarning,
    der,
    exp,
    maximum,
    param,
    var,
    where,
)
from plantwire.compose import Flowsheet, flatten
from plantwire.compose.dae.start_point import start_point
from plantwire.engine import simulate
from plantwire.library import PID, Constant, Difference, Gain, Integrator, Lag, Product, Quotient, SampledPID, Step, Sum


def fed(block, sheet=None, name="x", **inputs):
    """A block whose inputs come from constants such as "2 m3/h", or from the outputs of earlier blocks."""
    sheet = Flowsheet(time_unit="d") if sheet is None else sheet
    sheet.add(name, block)
    for key, source in inputs.items():
        if " " in source:
            value, unit = source.split(" ", 1)
            source = sheet.add(f"{name}_{key}", Constant(value=float(value), unit=unit)).y
        sheet.connect(source, f"{name}.{key}")
    return sheet


def first(sheet, path="x.y"):
    model = flatten(sheet)
    return float(start_point(model).of(model.expression(path)))


def custom(equation, unit, **members):
    return type("Custom", (Block,), {"y": Output(unit), "equations": lambda s: [equation(s)], **members})()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("block", "inputs", "expected"),
    [
        (Product(unit="kg/d"), {"a": "1 m3/h", "b": "500 mg/L"}, 12),
        (Product(unit="kmol N/d"), {"a": "1 m3/h", "b": "1400.7 mg N/L"}, 2.4),
        (Product(unit="m3/d"), {"a": "1 m3/h", "b": "50 %"}, 12),
        (Product(unit="m3/d", b=3), {"a": "1 m3/h"}, 72),
        (Product(unit="kJ"), {"a": "20 degC", "b": "1000 J/K"}, 293.15),
        (Quotient(unit="d"), {"a": "48 m3", "b": "1 m3/h"}, 2),
        (Quotient(unit="%"), {"a": "12 m3/d", "b": "1 m3/h"}, 50),
        (Quotient(unit="%"), {"a": "1 m3/h", "b": "4 m3/h"}, 25),
        (Gain(k=2, unit="m3/d"), {"u": "1 m3/h"}, 48),
        (Gain(k=24, unit="m3/h"), {"u": "1 m3/h"}, 24),
        (Gain(k=0.001, unit="L/h"), {"u": "2 m3/h"}, 2),
        (Gain(k=1, unit="%"), {"u": "0.5 1"}, 50),
        (Gain(k=1, unit="K"), {"u": "20 degC"}, 293.15),
        (Gain(k=1, unit="degF"), {"u": "20 degC"}, 68),
        (Gain(k=2, unit="degC"), {"u": "20 degC"}, 40),
        (Gain(k=3, unit="W"), {"u": "20 degC"}, 60),
        (Gain(k=3, unit="W"), {"u": "2 m3/h"}, 6),
        (PID(kp=10, setpoint=7, bias=50, unit="%"), {"measurement": "6.5 1"}, 55),
        (PID(kp=2, setpoint=36, bias=40, unit="degC"), {"measurement": "35 degC"}, 42),
        (Sum(), {"a": "2 m3 CH4/d", "b": "1 m3 CO2/d"}, 3),
        (Sum(), {"a": "0.1 kmol N/m3", "b": "1400.7 mg N/L"}, 0.2),
    ],
)
def test_a_signal_block_converts_to_its_unit(block, inputs, expected):
    assert first(fed(block, **inputs)) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("block", "inputs", "words"),
    [
        (Product(unit="kg"), {"a": "1 m3/h", "b": "500 mg/L"}, "signals in m3/h and mg/L make .*, not kg"),
        (Product(unit="kg COD/d"), {"a": "1 m3/h", "b": "5 g VS/L"}, "VS and COD count different things"),
        (Quotient(unit="1/d"), {"a": "48 m3", "b": "1 m3/h"}, "signals in m3 and m3/h make"),
        (Integrator(unit="kg"), {"u": "1 m3/h"}, "x_u.y is in m3/h, but x.u in kg/d"),
        (Integrator(unit="m3"), {"u": "1 Nm3/h"}, "normal volume"),
        (Sum(), {"a": "1 m", "b": "1 kg"}, "the other terms in its block"),
        (Sum(), {"a": "1 g COD/L", "b": "1 g VS/L"}, "VS and COD count different things"),
        (custom(lambda s: s.y == s.u, None, u=Input("kg N/m3")), {"u": "1 g P/L"}, "P and N count different things"),
    ],
)
def test_a_signal_that_cannot_be_converted_is_refused(block, inputs, words):
    with pytest.raises(ModelError, match=f"do not match.*{words}"):
        flatten(fed(block, **inputs))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("kind", "more"), [(PID, {"kd": 0.1}), (SampledPID, {"period": 0.25, "offset": 0.25})])
@pytest.mark.parametrize(
    ("measured", "unit"), [("m3/h", "m3/d"), ("kPa", "bar"), ("%", "1"), ("m", "%"), ("K", "degF")]
)
def test_a_controller_s_gains_are_in_the_unit_of_its_output_per_that_of_its_error(kind, more, measured, unit):
    controller = kind(kp=2, ki=1, setpoint=3, bias=5, high=10, unit=unit, **more)
    result = simulate(fed(controller, measurement=f"2 {measured}"), times=[1, 4], engine="casadi")
    assert result["x.y"] == pytest.approx([5 + 2 + 1, 10])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("kind", "more"), [(PID, {"filter": 0.01}), (SampledPID, {"period": 0.25})])
def test_so_is_its_derivative_gain(kind, more):
    sheet = fed(Integrator(unit="kPa"), name="rising", u="3 kPa/d")
    fed(kind(kd=2, setpoint=0, unit="bar", **more), sheet, measurement="rising.y")
    assert simulate(sheet, stop=1, engine="casadi")["x.y"][-1] == pytest.approx(-2 * 3, rel=1e-4)


@pytest.mark.parametrize("error", [lambda s: s.wanted - s.u, lambda s: s.error], ids=["written out", "by name"])
def test_the_gain_of_a_user_s_controller_is_left_as_it_is_and_pointed_out(error):
    members = {"u": Input(), "wanted": param(default=300), "kp": param(default=0.02), "error": Output()}
    controller = custom(lambda s: [s.y == s.kp * error(s), s.error == s.wanted - s.u], "bar", **members)
    with pytest.warns(PlantwireWarning, match="nothing is converted, because kp is taken for a controller's gain"):
        assert first(fed(controller, u="200 kPa")) == pytest.approx(2)


@pytest.mark.parametrize(
    ("block", "inputs", "gain"),
    [
        (Gain(k=24, unit="m3/d"), {"u": "1 m3/h"}, "k is 24"),
        (Gain(k=-0.0167, unit="L/s"), {"u": "1 L/min"}, "k is -0.0167"),
        (Gain(k=100, unit="%"), {"u": "0.5 1"}, "k is 100"),
        (Product(b=24, unit="m3/d"), {"a": "1 m3/h"}, "b is 24"),
        (Product(unit="m3/d"), {"a": "1 m3/h", "b": "24 1"}, "b is 24"),
        (Quotient(b=1000, unit="m3/h"), {"a": "500 L/h"}, "b is 1000"),
    ],
)
def test_a_gain_that_equals_the_conversion_is_pointed_out(block, inputs, gain):
    with pytest.warns(PlantwireWarning, match=f"{gain}, .*probably converted twice. Take the conversion out") as caught:
        flatten(fed(block, **inputs))
    assert len(caught) == 1


@pytest.mark.filterwarnings("error")
def test_blocks_of_one_kind_are_each_converted_by_their_own_signals():
    sheet = fed(Gain(k=1, unit="m3/d"), name="a", u="1 m3/h")
    fed(Gain(k=1, unit="m3/d"), sheet, "b", u="1 L/s")
    fed(Gain(k=1, unit="m3/d"), sheet, "c", u="1 m3/d")
    outer = Flowsheet()
    outer.add("inner", sheet)
    assert [first(outer, f"inner.{name}.y") for name in "abc"] == pytest.approx([24, 86.4, 1])


@pytest.mark.filterwarnings("error")
def test_units_are_followed_through_blocks_that_have_none():
    sheet = fed(Lag(lag=1), name="flow", u="1 m3/h")
    fed(Product(), sheet, "load", a="flow.y", b="500 mg/L")
    fed(Quotient(unit="kg/(m3 d)"), sheet, a="load.y", b="4000 L")
    assert first(sheet) == pytest.approx(3)
    sheet = fed(Difference(b=20), name="error", a="25 degC")
    assert first(fed(Gain(k=2, unit="K"), sheet, u="error.y")) == pytest.approx(10)


def test_a_gain_without_a_unit_ahead_of_a_conversion_is_pointed_out():
    sheet = fed(Gain(k=3), name="gain", u="1 m3/h")
    with pytest.warns(PlantwireWarning, match="nothing is converted, because a comes from a block without a unit"):
        flatten(fed(Product(unit="kg/d"), sheet, a="gain.y", b="1 kg/m3"))


@pytest.mark.filterwarnings("error")
def test_a_source_in_kelvin_takes_its_levels_in_degrees():
    sheet = fed(Step(unit="K", before="20 degC", after="35 degC"))
    assert first(sheet) == pytest.approx(308.15)


@pytest.mark.parametrize(
    ("unit", "equation", "expected"),
    [
        ("kg/d", lambda s: s.y == 0.5 * s.q * s.c, 6),
        ("kg/d", lambda s: s.y == 24 * s.q * s.c / 1000, 12),
        ("L/min", lambda s: s.y == 16.67 * s.q, 16.67),
        (None, lambda s: s.y == exp(s.k * s.T / 40), math.e),
        (None, lambda s: s.y == s.k * exp(-s.E / (s.R * s.T)), 2 / math.e),
        (None, lambda s: s.y == where(s.k * s.q > s.k * s.limit, 1, 0), 1),
    ],
)
def test_a_user_s_block_is_converted_once_by_the_units_of_its_signals(unit, equation, expected):
    members = {name: Input() for name in "qcT"} | {"limit": param("m3/d", default=20), "k": param(default=2)}
    block = custom(equation, unit, E=param("J/mol", default=293.15 * 8.314), R=param(default=8.314), **members)
    assert first(fed(block, q="1 m3/h", c="500 mg/L", T="20 degC")) == pytest.approx(expected)


# Each unit with the factor and the offset that take it to SI, written down from the definitions.
FLOWS = {"m3/s": (1, 0), "m3/h": (1 / 3600, 0), "m3/d": (1 / 86400, 0), "L/min": (1 / 60000, 0)}
CONTENTS = {"kg/m3": (1, 0), "mg/L": (1e-3, 0), "g N/L": (1, 0), "ug/L": (1e-6, 0)}
LOADS = {"kg/s": (1, 0), "kg/d": (1 / 86400, 0), "g/h": (1 / 3.6e6, 0), "t/d": (1 / 86.4, 0)}
VOLUMES = {"m3": (1, 0), "L": (1e-3, 0), "gallon": (3.785411784e-3, 0)}
TEMPERATURES = {"K": (1, 0), "degC": (1, 273.15), "degF": (5 / 9, 459.67 * 5 / 9)}
RISES = {"K": (1, 0), "degC": (1, 0), "degF": (5 / 9, 0)}
TIMES = {"s": (1, 0), "min": (60, 0), "h": (3600, 0), "d": (86400, 0)}
FRACTIONS = {"1": (1, 0), "%": (0.01, 0), "ppm": (1e-6, 0)}
SI = FLOWS | CONTENTS | LOADS | VOLUMES | TEMPERATURES | TIMES | FRACTIONS


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(20))
def test_the_same_physics_in_any_units_gives_the_same_result(seed):
    rng = random.Random(seed)
    q, c, volume, share, f = (rng.uniform(0.1, 0.9) for _ in range(5))
    hot, cold, rise, tau = rng.uniform(310, 350), rng.uniform(275, 300), rng.uniform(1, 9), rng.uniform(100, 9000)

    def pick(units):
        return rng.choice(list(units))

    def typed(value, units):
        scale, offset = units[unit := pick(units)]
        return f"{(value - offset) / scale!r} {unit}"

    class Mixer(Block):
        time_unit = pick(TIMES)
        k, R = param(default=f), param(default=8.314)
        E = param("J/mol", default=5000)
        a, b = (param(pick(TEMPERATURES), default=typed(each, TEMPERATURES)) for each in (hot, cold))
        band = param("K", default=typed(rise, RISES))
        lag = param(pick(TIMES), default=typed(tau, TIMES))
        flow, opening = Input(), Input()
        mixed, lifted, part, highest = (var(pick(TEMPERATURES)) for _ in range(4))
        passed, fraction, rate = var(pick(FLOWS)), var(pick(FRACTIONS)), var()
        held = var(pick(VOLUMES), start=k * lag * flow)
        filled = var(pick(VOLUMES))

        def equations(self):
            yield self.mixed == self.k * self.a + (1 - self.k) * self.b
            yield self.lifted == self.b + self.band
            yield self.part == self.b + self.k * (self.a - self.b)
            yield self.highest == maximum(self.k * self.a, self.b)
            yield self.rate == exp(-self.E / (self.R * self.a))
            yield self.passed == self.k * self.flow * self.opening
            yield self.fraction == self.opening * self.b / self.a
            yield der(self.held) == self.k * self.passed
            yield self.filled == self.lag * der(self.held)

    sheet = fed(Gain(k=f, unit=pick(FLOWS)), Flowsheet(time_unit=pick(TIMES)), "gain", u=typed(q, FLOWS))
    fed(Product(unit=pick(LOADS)), sheet, "load", a="gain.y", b=typed(c, CONTENTS))
    fed(Quotient(unit=pick(TIMES)), sheet, "stay", a=typed(volume, VOLUMES), b="gain.y")
    fed(Mixer(), sheet, "m", flow=typed(q, FLOWS), opening=typed(share, FRACTIONS))
    expected = {
        "gain.y": f * q,
        "load.y": f * q * c,
        "stay.y": volume / (f * q),
        "m.mixed": f * hot + (1 - f) * cold,
        "m.lifted": cold + rise,
        "m.part": cold + f * (hot - cold),
        "m.highest": max(f * hot, cold),
        "m.rate": math.exp(-5000 / (8.314 * hot)),
        "m.passed": f * q * share,
        "m.fraction": share * cold / hot,
        "m.held": f * tau * q,
        "m.filled": tau * f * f * q * share,
    }
    model = flatten(sheet)
    point, found = start_point(model), {}
    for path in expected:
        scale, offset = SI[str(model.entry(path).variable.unit or "1")]
        found[path] = float(point.of(model.expression(path))) * scale + offset
    assert found == pytest.approx(expected, rel=1e-9)


def test_columns_are_converted_by_their_labels_and_by_what_their_input_drives():
    sheet = fed(Lag(lag=1), name="lag")
    fed(custom(lambda s: s.y == s.c, None, q=Input("m3/d"), c=Input("kmol N/m3")), sheet, q="lag.y")

    def run(heading):
        table = pd.DataFrame({"time": [0, 1], "lag.u [m3/h]": [2, 2], heading: [1400.7, 1400.7]})
        return simulate(sheet, stop=1, inputs=table, engine="casadi")

    result = run("c [mg N/L]")
    assert (result["x.q"][-1], result["x.y"][-1]) == pytest.approx((48, 0.1))
    with pytest.raises(InputError, match=r"the column 'c' is in mg P/L, but x\.c is in kmol N/m3\. P and N count"):
        run("c [mg P/L]")
