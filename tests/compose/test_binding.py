"""`params` means the same to every function that takes it."""

import math

import pytest

from plantwire.blocks import Block, Input, InputError, connect, der, param, quantity, var
from plantwire.compose import check, flatten, to_modelica
from plantwire.engine import Simulator, simulate
from plantwire.fmus import export_fmu
from plantwire.library.designs import sampled_observer
from plantwire.studies import linearise, sensitivities, steady_state


class Lag(Block):
    time_unit = "d"
    gain = param("1", default=1)
    u = Input("m3/d", default=1)
    x = var("m3/d", start=0)

    def equations(self):
        yield quantity("1 d") * der(self.x) == self.gain * self.u - self.x


class Pair(Block):
    u = Input(over=["left", "right"], default=1)
    y = var(over=["left", "right"])

    def equations(self):
        yield self.y == self.u


class Chain(Block):
    gain = param("1", default=1)
    a, b, c = Lag(gain=gain), Lag(), Lag()
    first, second = Pair(), Pair()
    link, last_gain = b.u, c.gain

    def equations(self):
        yield connect(self.a.x, self.b.u), self.c.u == self.b.x, connect(self.first.y, self.second.u)


TAKERS = {
    "flatten": lambda params: flatten(Chain(), params=params),
    "check": lambda params: check(Chain(), params=params),
    "simulate": lambda params: simulate(Chain(), 1, params=params, engine="casadi"),
    "steady_state": lambda params: steady_state(Chain(), params=params),
    "linearise": lambda params: linearise(Chain(), inputs="a.u", outputs="c.x", params=params),
    "sensitivities": lambda params: sensitivities(
        Simulator(Chain(), engine="casadi"), of="c.x", wrt="gain", stop=1, params=params
    ),
    "a design": lambda params: sampled_observer(Chain(), outputs="c.x", period=1, params=params),
    "export_fmu": lambda params: export_fmu(flatten(Chain()), "never.fmu", params=params),
    "to_modelica": lambda params: to_modelica(Chain(), params=params),
}
NOT_FREE = {"b.u": "5 m3/d", "c.u": 5, "link": 5, "second.u": [1, 2], "second.u.left": 5}


@pytest.mark.parametrize("taker", TAKERS)
def test_a_value_for_an_input_that_is_not_free_is_refused(taker):
    for path, value in NOT_FREE.items():
        with pytest.raises(InputError, match=f"{path} cannot be set, since a connection or an equation determines"):
            TAKERS[taker]({path: value})


@pytest.mark.parametrize("taker", TAKERS)
def test_a_result_in_place_of_params_is_named_as_such(taker):
    with pytest.raises(InputError, match=r"not <Result of Chain.*give its \.params"):
        TAKERS[taker](simulate(Chain(), 1, engine="casadi"))


@pytest.mark.parametrize("taker", ["flatten", "simulate", "steady_state", "a design"])
def test_two_names_of_one_parameter_must_agree(taker):
    with pytest.raises(InputError, match="one and the same"):
        TAKERS[taker]({"c.gain": 2, "last_gain": 3})


def test_one_variant_serves_for_any_value_of_a_parameter_that_followed_its_parent():
    simulator = Simulator(Chain(), engine="casadi")
    for gain in (2, 3):
        result = simulator.run(1, params={"a.gain": gain, "a.u": "24 L/h"})
        assert result["a.x"][-1] == pytest.approx(gain * 0.576 * (1 - math.exp(-1)), rel=1e-5)
    assert steady_state(Chain(), params={"a.gain": 3, "a.u": "24 L/h"})["c.x"] == pytest.approx(3 * 0.576)


def test_a_start_value_may_be_an_exception_in_a_plant_that_starts_steady():
    result = simulate(Chain(), 0, params={"": "steady", "b.x": 4}, engine="casadi")
    assert [result[path][0] for path in ("a.x", "b.x", "c.x")] == pytest.approx([1, 4, 4])


def test_a_steady_state_in_place_of_its_params_and_a_path_that_is_no_text_are_named():
    with pytest.raises(InputError, match=r"give the \.params of this SteadyState"):
        simulate(Chain(), 1, params=steady_state(Chain()), engine="casadi")
    with pytest.raises(InputError, match="dotted path, as text, not by 1"):
        simulate(Chain(), 1, params={1: 2}, engine="casadi")
