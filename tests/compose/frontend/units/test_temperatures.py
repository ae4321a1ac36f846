"""Values in degC for variables in K: absolute, or a difference? Expected values are worked out by hand."""

import pandas as pd
import pytest

from plantwire.blocks import Block, Input, InputError, ModelError, Output, der, exp, param, quantity, var, where
from plantwire.blocks.functions import plain
from plantwire.compose import flatten
from plantwire.engine import simulate

USES = {
    "added to a reading": lambda s: s.warm == s.celsius + s.x,
    "taken from a temperature": lambda s: s.warm == s.kelvin - s.x,
    "half of it": lambda s: s.flag == where(s.celsius < s.kelvin + s.x / 2, 1, 0),
    "beside a distance": lambda s: s.flag == where(abs(s.celsius - s.kelvin) < s.x, 1, 0),
    "beside a difference": lambda s: s.flag == where(s.celsius - s.kelvin > s.x, 1, 0),
    "added to a quantity": lambda s: s.flag == where(s.kelvin > quantity("35 degC") + s.x, 1, 0),
}


@pytest.fixture
def plant(block):
    def made(statement, x):
        known = {"celsius": param("degC", default=20), "kelvin": param("K", default=290)}
        # Whichever of the two the statement has, it determines.
        return block(lambda s: [statement(s), s.flag == plain(s.warm)], x=x, warm=var("degC"), flag=var(), **known)

    return made


@pytest.mark.parametrize("use", USES)
def test_a_value_in_degrees_for_a_difference_has_no_offset(plant, first, use):
    assert first(plant(USES[use], param("K", default="1 degC")), "x") == 1
    assert first(plant(USES[use], param("K", default=quantity("9 degF"))), "x") == pytest.approx(5)


@pytest.mark.parametrize(
    "statement",
    [
        lambda s: s.warm == s.x,
        lambda s: s.warm == s.x + quantity("2 K"),
        lambda s: s.warm == (s.x + s.celsius) / 2,
        lambda s: s.flag == where(s.kelvin > s.x, 1, 0),
        lambda s: s.flag == exp(-s.kelvin / s.x),
        lambda s: s.flag == (s.kelvin - s.x) / s.kelvin,
        lambda s: s.flag == where(abs(s.kelvin - s.x) < 2, 1, 0),
    ],
)
def test_a_value_in_degrees_for_a_temperature_counts_from_absolute_zero(plant, first, statement):
    assert first(plant(statement, param("K", default="35 degC")), "x") == pytest.approx(308.15)


class Thermostat(Block):
    time_unit = "s"
    T = Input("K", default=300)
    target = param("K")
    gap = param("K", default=2)
    lift = Input("K", default=0)
    on = Output()
    supply = var("degC")

    def equations(self):
        yield self.on == where(self.T < self.target - self.gap, 1, 0)
        yield self.supply == self.target + self.lift


def test_the_constructor_params_and_tables_agree_on_what_is_a_difference():
    table = pd.DataFrame({"time": [0, 1], "lift [degC]": [4, 4], "T [degC]": [33.5, 33.5]})
    for thermostat, params in [
        (Thermostat(target="35 degC", gap="1 degC"), {}),
        (Thermostat(target=280), {"target": "35 degC", "gap": "1 degC"}),
    ]:
        result = simulate(thermostat, stop=1, params=params, inputs=table, engine="casadi")
        found = [result[name][0] for name in ("target", "gap", "T", "supply", "on")]
        assert found == pytest.approx([308.15, 1, 306.65, 39, 1])


def test_a_difference_is_followed_through_parameters_and_wires(block, sheet, first):
    gap = param("K", default="1.5 degC")
    assert first(block(Block.equations, d=gap, part=Thermostat(target=310, gap=gap)), "part.gap") == 1.5
    source = block(lambda s: [s.y == s.value], value=param("K", default="3 degC"), y=Output("K"))
    assert first(sheet("source.y part.lift", source=source, part=Thermostat(target=310)), "part.lift") == 3


def test_a_reading_of_the_parent_is_refused_for_a_difference(block):
    gap = param("degC", default=1)
    with pytest.raises(ModelError, match="gap looks like a difference of temperatures, but is given d"):
        flatten(block(Block.equations, d=gap, part=Thermostat(target=310, gap=gap)))


class Heater(Block):
    time_unit = "s"
    capacity = param("W/K", default=10)
    step = param("K", default=5)
    heat = var("J", start=0)

    def equations(self):
        yield der(self.heat) == self.capacity * self.step


def test_what_the_equations_leave_open_is_refused(block, first):
    with pytest.raises(InputError, match=r"step: a value in degC may be a temperature or a difference.*Give it in K"):
        simulate(Heater(), stop=1, params={"step": "8 degC"}, engine="casadi")
    assert first(Heater(step="-196 degC"), "step") == pytest.approx(77.15)
    terms = {"a": param("K", default="35 degC"), "b": param("K", default="1 degC"), "y": var("degC")}
    with pytest.raises(ModelError, match="b: a value in degC may be a temperature or a difference"):
        flatten(block(lambda s: [s.y == s.a + s.b], **terms))


def test_a_large_rise_is_not_taken_for_a_temperature(block):
    members = {"cold": param("K", default=300), "step": param("K", default=200), "hot": var("K", nominal=500)}
    with pytest.raises(ModelError, match="step: a value in degC may be"):
        flatten(block(lambda s: [s.hot == s.cold + s.step], **members), params={"step": "50 degC"})
