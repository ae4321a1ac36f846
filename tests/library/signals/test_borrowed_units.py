"""Signal blocks have no units of their own. Expected values are worked out by hand."""

import pytest

from plantwire.blocks import Block, Input, InputError, ModelError, PlantwireWarning, Port, flow, potential
from plantwire.compose import Flowsheet, flatten
from plantwire.compose.dae.start_point import start_point
from plantwire.engine import simulate
from plantwire.library import PID, Constant, Gain, Integrator, Limiter, Product, SampledPID, Sensor, Step


def reader(unit):
    return type("Reader", (Block,), {"u": Input(unit)})()


def between(given, block, wanted, into="u"):
    """A source of 2 in one unit, a block, a limiter without limits, and a reader in another unit."""
    sheet = Flowsheet(time_unit="d")
    sheet.connect(sheet.add("source", Constant(value=2, unit=given)).y, getattr(sheet.add("block", block), into))
    sheet.connect("block.y", sheet.add("limiter", Limiter()).u)
    sheet.connect("limiter.y", sheet.add("end", reader(wanted)).u)
    return sheet


def first(sheet, path="end.u"):
    model = flatten(sheet)
    return float(start_point(model).of(model.expression(path)))


@pytest.mark.parametrize(
    ("block", "wanted", "into"),
    [
        (Gain(k=3), "m3/d", "u"),
        (Product(b=3), "m3/d", "a"),
        (Integrator(), "m3", "u"),
        (PID(kp=1, setpoint=0), "L/s", "measurement"),
        (SampledPID(kp=1, setpoint=0, period=1), "L/s", "measurement"),
    ],
)
def test_a_product_that_differs_in_scale_from_what_it_drives_is_pointed_out(block, wanted, into):
    with pytest.warns(PlantwireWarning, match=rf"block\.\w+ has no unit, so it counts in {wanted}.*unit="):
        flatten(between("m3/h", block, wanted, into))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("given", "block", "wanted", "into", "expected"),
    [
        ("m3/h", Gain(k=3, unit="m3/h"), "m3/d", "u", 144),
        ("m3/h", Gain(k=1, unit="m3/d"), "m3/d", "u", 48),
        ("m3/h", Gain(k=3), "W", "u", 6),
        ("m", PID(kp=10, setpoint=3, unit="%"), "1", "measurement", 0.1),
        ("K", PID(kp=1, setpoint="30 degC"), "W", "measurement", 301.15),
        ("%", PID(kp=1, setpoint="50 %"), "W", "measurement", 48),
        ("h", PID(kp=1, setpoint="180 min"), "W", "measurement", 1),
        ("m", PID(kp=1e4, setpoint="300 cm", high="2 kW"), "W", "measurement", 2000),
        ("m", PID(setpoint=0, bias="30 degC"), "K", "measurement", 303.15),
        ("m3/h", Limiter(high="24 m3/d"), "m3/h", "u", 1),
        ("m", Sensor(bias="5 cm"), "m", "u", 2.05),
    ],
)
def test_declared_outputs_and_quantities_are_converted(given, block, wanted, into, expected):
    assert first(between(given, block, wanted, into)) == pytest.approx(expected)


def test_a_source_takes_quantities_in_the_unit_of_what_it_drives_also_in_a_run():
    sheet = Flowsheet(time_unit="d")
    end = sheet.add("end", reader("m3/d"))
    sheet.connect(sheet.add("step", Step(before="1 m3/h", at=1)).y, end.u)
    result = simulate(sheet, stop=1, step=1, params={"step.after": "1 L/s"}, engine="casadi")
    assert result["end.u"] == pytest.approx([24, 86.4])
    with pytest.raises(InputError, match="kg cannot be converted to m3/d"):
        simulate(sheet, stop=1, params={"step.after": "1 kg"}, engine="casadi")


@pytest.mark.parametrize(
    ("given", "block", "words"),
    [
        ("K", Sensor(bias="0.5 degC"), "may be a reading or a difference"),
        ("degC", Sensor(bias="0.5 K"), "may be a reading or a difference"),
        ("m", Limiter(high="2 kg"), "kg cannot be converted to m"),
        ("m", Gain(k="2 m"), "no unit is declared"),
    ],
)
def test_a_quantity_without_one_meaning_is_refused(given, block, words):
    with pytest.raises(ModelError, match=rf"block: .*{words}.*test_borrowed_units.py"):
        flatten(between(given, block, given))


def test_ports_without_units_between_different_ones_are_pointed_out():
    def port(unit):
        return type("Water", (Port,), {"head": potential(unit), "q": flow()})()

    def end(unit):
        return type("End", (Block,), {"port": port(unit), "equations": lambda s: [s.port.head == 1]})()

    class Line(Block):
        a, b = port(None), port(None)

        def equations(self):
            yield [self.a.q + self.b.q == 0, self.a.q == self.a.head - self.b.head]

    sheet = Flowsheet()
    line = sheet.add("line", Line())
    sheet.connect(sheet.add("upper", end("m")).port, line.a)
    sheet.connect(sheet.add("lower", end("cm")).port, line.b)
    with pytest.warns(PlantwireWarning, match=r"line.[ab].head has no unit, so nothing is converted between"):
        flatten(sheet)
