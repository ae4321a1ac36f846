import pickle

import casadi as ca
import numpy as np
import pytest

from plantwire.blocks import Block, Input, InputError, ModelError, connect, der, param, var
from plantwire.compose import Flowsheet, flatten, to_modelica
from plantwire.engine import simulate
from plantwire.library import Gain, Hold, Sampler, TimeTable
from plantwire.library.designs import AssumptionError, DesignReport, close_loop
from plantwire.library.designs.law import Law
from plantwire.library.designs.report import Finding
from plantwire.library.designs.terms import Expansion

EXACT = {"engine": "casadi", "rtol": 1e-10, "atol": 1e-12}


class Room(Block):
    time_unit = "h"
    loss = param("1/h", default=0.5, gt=0)
    outside = Input("degC", default=10)
    heating = Input("K/h", default=0)
    T = var("degC", start=15)

    def equations(self):
        yield der(self.T) == self.heating - self.loss * (self.T - self.outside)


def thermostat(limits=None):
    """Cancels the loss by its model, so that T' = gain (20 - T)."""
    model = flatten(Room())
    law = Law(model)
    drift = ca.substitute(model.equations.ode, model.expression("heating"), 0)
    wanted = law.param("gain", 2) * (law.input("setpoint", 20, "degC") - model.x)
    law.drive("heating", wanted - drift, limits=limits)
    return law.controller(DesignReport(method="Cancellation", findings=(Finding("exact", True, "by design"),)))


def test_a_law_reads_what_its_formulas_use_and_survives_pickling(engine):
    controller = pickle.loads(pickle.dumps(thermostat()))
    assert controller.measures == {"T": "T", "outside": "outside"} and controller.drives == {"heating": "heating"}
    assert str(controller.report) == "Cancellation\n  exact: yes (by design)"
    inputs = {"outside": ([0, 2], [10, -5])}
    result = simulate(close_loop(Room(), controller), 2, 0.5, inputs=inputs, **EXACT | {"engine": engine})
    assert result["plant.T"] == pytest.approx(20 - 5 * np.exp(-2 * result.time), rel=1e-8)


@pytest.mark.parametrize(("path", "real", "assumed"), [("plant.loss", 1, 0.5), ("controller.model.loss", 0.5, 1)])
def test_the_controllers_model_has_parameters_apart_from_the_plants(path, real, assumed):
    result = simulate(close_loop(Room(), thermostat()), 30, 30, params={path: 1}, **EXACT)
    assert result["plant.T"][-1] == pytest.approx((40 + 10 * (real - assumed)) / (2 + real - assumed))


def test_the_controllers_parameters_keep_the_plants_ranges():
    with pytest.raises(InputError, match="loss must be above 0 1/h"):
        simulate(close_loop(Room(), thermostat()), 1, params={"controller.model.loss": -1}, **EXACT)


def test_limits_and_gains_can_be_replaced():
    controller = thermostat(limits=(0, "0.1 K/min")).replace(gain=50, setpoint=30)
    assert simulate(close_loop(Room(), controller), 1, 0.5, **EXACT)["plant.heating"] == pytest.approx(6)
    with pytest.raises(InputError, match="heating_min must not be above heating_max"):
        simulate(close_loop(Room(), controller.replace(heating_min=7)), 1, **EXACT)


def test_a_controller_converts_its_signals_and_keeps_its_time_unit():
    law = Law(flatten(Room()))
    total = law.state("total", 0)
    law.der(total, law.measure("T") ** 2)
    sheet = Flowsheet(time_unit="min")
    sheet.add("controller", law.controller())
    sheet.connect(sheet.add("kelvins", Input("K", default=276.15)), "controller.T")
    assert simulate(sheet, 120, 120, **EXACT)["controller.total"][-1] == pytest.approx(3**2 * 2)


def test_behind_a_sampler_the_input_is_that_of_the_last_report():
    loop = close_loop(Room(), thermostat(), sensors={"T": Sampler(period=0.2, delay=0.05)})
    result = simulate(loop, times=[0.2, 0.24, 0.26, 0.44], **EXACT)
    sample = result["plant.T"][0]
    assert result["plant.heating"] == pytest.approx([12.5, 12.5, *[2 * (20 - sample) + 0.5 * (sample - 10)] * 2])


def test_a_hold_on_every_line_gives_the_loop_in_discrete_time():
    result = simulate(close_loop(Room(), thermostat(), actuators=Hold(period=0.25)), 1, 0.25, **EXACT)
    factor = 1 - 2 * (1 - np.exp(-0.5 * 0.25)) / 0.5
    assert result["plant.T"] == pytest.approx(20 - 5 * factor ** np.arange(5), rel=1e-8)


def test_any_block_can_close_a_loop():
    loop = close_loop(Room(), Gain(k=-0.5), measures={"u": "T"}, drives={"y": "heating"})
    assert simulate(loop, 40, 40, **EXACT)["plant.T"][-1] == pytest.approx(5)


def test_clocks_events_unknowns_and_starts_of_a_law():
    model = flatten(Room())
    law = Law(model)
    first, ticks, seen = law.state("first", model.x), law.discrete("ticks", 0), law.discrete("seen", 0)
    root = law.unknown("root", 1)
    law.der(first, 0)
    law.solve(root**3 - model.x)
    law.every(0.5, ticks, ticks + 1, offset=0.25, after=0.1)
    law.when(model.x < 12, seen, model.t)
    law.drive("heating", 0)
    controller = law.controller()
    result = simulate(close_loop(Room(), controller), times=[0.3, 0.4, 3], **EXACT)
    assert result["controller.ticks"].tolist() == [0, 1, 6] and result["controller.first"] == pytest.approx(15)
    assert result["controller.root"] == pytest.approx(np.cbrt(result["plant.T"]))
    assert result["controller.seen"][-1] == pytest.approx(2 * np.log(5 / 2))
    given = close_loop(Room(), controller.replace(start={"first": 7}))
    assert simulate(given, 1, 1, **EXACT)["controller.first"] == pytest.approx(7)


def test_a_table_or_a_driven_input_inside_the_plant_is_measured():
    house = Flowsheet(time_unit="h")
    room = house.add("room", Room())
    house.state(connect(house.add("weather", TimeTable(times=[0, 2], values=[10, 0])).y, room.outside))
    model = flatten(house)
    law = Law(model)
    law.output("seen", law.measure("room.outside"))
    law.drive("room.heating", -ca.substitute(model.equations.ode, model.expression("room.heating"), 0))
    result = simulate(close_loop(house, law.controller()), 2, 1, **EXACT)
    assert result["plant.room.T"] == pytest.approx(15) and result["controller.seen"] == pytest.approx([10, 5, 0])


def random_formula(random, leaves, size):
    operations = [
        *(lambda a, b: a + b, lambda a, b: a - 2 * b, lambda a, b: a * b, lambda a, b: a / (2 + b * b)),
        *(ca.fmin, ca.fmax, lambda a, b: ca.if_else(ca.logic_or(a < b, ca.logic_not(a <= 1)), a, -b)),
        *(lambda a, b: ca.sin(a) * ca.fabs(b), lambda a, b: ca.exp(ca.tanh(a)) + ca.sqrt(1 + b**2)),
    ]
    terms = list(leaves)
    for _ in range(size):
        terms.append(operations[random.integers(len(operations))](terms[-1], terms[random.integers(len(terms))]))
    return terms[-1]


@pytest.mark.parametrize("seed", range(4))
def test_random_formulas_and_their_slopes_keep_their_values(seed):
    model, random = flatten(Room()), np.random.default_rng(seed)
    law = Law(model)
    leaves = law.input("leaf", [0.3, -0.7, 1.1], over=3)
    formula = random_formula(random, ca.vertsplit(leaves), 30)
    column = ca.vertcat(formula, ca.gradient(formula, leaves))
    law.output("y", column, over=4)
    controller = law.controller()
    expected = ca.Function("f", [leaves], [column])([0.3, -0.7, 1.1]).full().ravel()
    assert simulate(controller, 1, 1, **EXACT)["y"][0] == pytest.approx(expected, rel=1e-12, abs=1e-300)
    assert len(to_modelica(controller)) < 200_000


@pytest.mark.parametrize("seed", range(6))
def test_the_terms_of_a_random_formula_add_up_to_it(seed):
    symbols = ca.SX.sym("s", 3)
    formula = random_formula(np.random.default_rng(seed), ca.vertsplit(symbols), 12)
    expansion = Expansion(symbols[:2])
    total = sum(coefficient * expansion.value(key) for key, coefficient in expansion.terms(formula).items())
    both = ca.Function("f", [symbols], [formula, total])([0.3, -0.7, 1.1])
    assert float(both[1]) == pytest.approx(float(both[0]), rel=1e-10)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda law: law.drive("heatin", 0), "no free input 'heatin'. Did you mean 'heating'"),
        (lambda law: law.drive("heating", 0, limits=(2, 1)), "lower limit of heating, 2, is above"),
        (lambda law: law.drive("heating", 0, limits=3), "are a pair"),
        (lambda law: law.param("report", 1), "cannot name a variable 'report'"),
        (lambda law: law.der(law.model.x, 0), "its own variables only"),
        (lambda law: law.output("y", ca.SX.sym("stray")), "uses stray, which is neither"),
        (lambda law: law.output("y", ca.erf(law.model.x)), "cannot use erf"),
    ],
)
def test_a_faulty_law_is_refused(mistake, message):
    law = Law(flatten(Room()))
    with pytest.raises((InputError, ModelError), match=message):
        mistake(law)
        law.controller()


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"sensors": {"loss": Hold(period=1)}}, "no line for loss, only for T and outside"),
        ({"sensors": 0.5}, "sensors is a block, or a dict"),
        ({"drives": {"heating": "T"}}, "no free input 'T'"),
        ({"measures": {"T": "Temp"}}, "no variable 'Temp'"),
    ],
)
def test_a_loop_that_cannot_be_wired_is_refused(keywords, message):
    with pytest.raises(InputError, match=message):
        close_loop(Room(), thermostat(), **keywords)


def test_a_broken_assumption_keeps_its_name_through_pickling():
    error = pickle.loads(pickle.dumps(AssumptionError("The method", "one input", "there are two")))
    assert (str(error), error.assumption) == ("The method assumes one input, but there are two", "one input")
