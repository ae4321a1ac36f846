import math

import numpy as np
import pytest

from plantwire.blocks import Block, Input, InputError, PlantwireWarning, der, option, param, var
from plantwire.engine import Simulator, simulate
from plantwire.library import AM1, AM1Plant, AM2Plant, Contois, TwoStagePlant
from plantwire.library.designs import AssumptionError, bounded_input, close_loop, constant_input, methane_feedback


class Chemostat(Block):
    """One population with Monod growth, in a vessel of 5 m3 that is driven by its feed flow."""

    decay = option(default=0)
    flow = Input(default=1)
    sugar_in, spent, leaving = param(default=10), param(default=2), param(default=0.8)
    sugar, cells, gas = var(start=1), var(start=0.3), var()

    def equations(self):
        growth = self.sugar / (2 + self.sugar) * self.cells
        yield der(self.sugar) == self.flow / 5 * (self.sugar_in - self.sugar) - self.spent * growth
        yield der(self.cells) == growth - (self.leaving * self.flow / 5 + self.decay) * self.cells
        yield self.gas == 3 * growth


class ThreeSteps(Block):
    """Each population turns its substrate into the next one's."""

    D = Input(default=0.1)
    x, s = var(over=3, start=0.5), var(over=3, start=1)

    def equations(self):
        rates = [top * s / (1 + s) * x for top, s, x in zip((1, 2, 1.5), self.s, self.x, strict=True)]
        yield (der(x) == rate - 0.5 * self.D * x for x, rate in zip(self.x, rates, strict=True))
        yield der(self.s[2]) == self.D * (8 - self.s[2]) - 4 * rates[2]
        yield der(self.s[0]) == self.D * (3 - self.s[0]) + 2 * rates[2] - 3 * rates[0]
        yield der(self.s[1]) == self.D * (2 - self.s[1]) + 6 * rates[0] - 5 * rates[1]


def test_a_constant_flow_leads_to_the_closed_form_of_the_chemostat():
    controller = constant_input(Chemostat(), inputs="flow", value=2.5)
    report, expected = controller.report, {"sugar": 4 / 3, "cells": (10 - 4 / 3) / 1.6}
    assert report.target == pytest.approx({**expected, "flow": 2.5})
    assert [report.highest, report.highest_global, report.washout] == pytest.approx([5 / 0.8 * 10 / 12] * 3)
    assert report.peaks == {"sugar": math.inf}
    result = simulate(close_loop(Chemostat(), controller), times=[100], engine="casadi")
    assert result["plant.cells"][-1] == pytest.approx(expected["cells"], rel=1e-5)
    assert constant_input(Chemostat(), inputs="flow", load=4 / 3).report.target["flow"] == pytest.approx(2.5)


def test_gas_feedback_holds_the_load_of_the_chemostat():
    controller = methane_feedback(Chemostat(), inputs="flow", outputs="gas", load=2)
    report = controller.report
    assert (report.gain, report.lowest_gain, report.highest_gain) == pytest.approx(
        (5 * 2 / (3 * 8), 5 * 2 / (3 * 10), math.inf)
    )
    result = simulate(close_loop(Chemostat(), controller), times=[100], engine="casadi")
    assert (result["plant.sugar"][-1], result["plant.flow"][-1]) == pytest.approx((2, report.target["flow"]), rel=1e-5)


def test_the_lowest_gain_is_that_of_the_worst_case():
    options = {"inputs": "flow", "outputs": "gas", "bounds": {"sugar_in": (8, 12), "spent": (1.5, 2.4)}}
    assert methane_feedback(Chemostat(), gain=0.6, **options).report.lowest_gain == pytest.approx(5 * 2.4 / (3 * 8))
    with pytest.raises(AssumptionError, match="a gain above its lower bound"):
        methane_feedback(Chemostat(), gain=0.45, **options)


def test_methane_feedback_holds_the_load_whatever_the_kinetics():
    plant = AM1Plant(medium=AM1.using(growth1=Contois(mu_max=1, K_S=6)))
    controller = methane_feedback(plant, inputs="D", outputs="reactor.q_M", load=8)
    result = simulate(close_loop(plant, controller), times=[300], engine="casadi")
    assert (116.5 / 42.14 * result["plant.reactor.S1"] + result["plant.reactor.S2"])[-1] == pytest.approx(8, rel=1e-5)
    assert {path: result[f"plant.{path}"][-1] for path in controller.report.target} == pytest.approx(
        controller.report.target, rel=1e-4
    )
    assert controller.report.highest_gain is None


def test_states_outside_the_chain_are_part_of_the_equilibrium():
    found = constant_input(AM2Plant(), inputs="D", value=0.4).report.target
    expected = {"X1": 0.16990982, "X2": 0.64509662, "Z": 50, "S1": 1.42, "S2": 3.45430004, "C": 52.603543}
    assert found == pytest.approx({f"reactor.{name}": value for name, value in expected.items()} | {"D": 0.4})


def test_the_first_of_two_stages_is_a_chain_of_its_own():
    report = constant_input(TwoStagePlant(), inputs="D1", load=4).report
    assert report.target["D1"] == pytest.approx(0.27 * 4 / 28 / 0.16) and report.load_weights == {"acidogenic.S1": 1}


def test_any_switching_between_the_bounds_ends_in_the_parallelograms_of_a_longer_chain():
    controller = bounded_input(ThreeSteps(), inputs="D", band=(1, 2))
    report, random = controller.report, np.random.default_rng(0)
    assert report.load_weights == pytest.approx({"s.2": 1, "s.0": 2, "s.1": 1}) and report.inlet_load == pytest.approx(
        16
    )
    assert [each.biomass for each in report.parallelograms] == ["x.2", "x.0", "x.1"]
    loop = Simulator(close_loop(ThreeSteps(), controller))
    for _ in range(10):
        shares = np.sort([0, *random.uniform(0, 300, 60), 300]), random.uniform(-1, 2, 62)
        start = {f"plant.{name}.{k}": random.uniform(0.01, 10) for name in "xs" for k in range(3)}
        result = loop.run(
            times=np.linspace(200, 300, 200), inputs={"share": shares}, hold=True, params=start, rtol=1e-9
        )
        assert report.low <= result["plant.D"].min() < result["plant.D"].max() <= report.high + 1e-15
        assert all(each.margin(result, "plant.").min() > -1e-6 for each in report.parallelograms)
    ends = loop.run(times=[300], params={"controller.share": 1}, rtol=1e-9)
    assert ends["plant.x.1"][-1] == pytest.approx(report.parallelograms[-1].vertices[2, 1])


def test_an_input_that_lets_the_methanogens_wash_out_warns_or_is_refused():
    sour = {"S1_in": 30, "S2_in": 40}
    with pytest.warns(PlantwireWarning, match="attracts every positive state: NO"):
        constant_input(AM1Plant(), inputs="D", value=1, params=sour)
    with pytest.raises(AssumptionError, match="growth that exceeds washout"):
        bounded_input(AM1Plant(), inputs="D", band=(10, 40), params=sour)


@pytest.mark.parametrize(
    ("design", "plant", "options", "assumption"),
    [
        (constant_input, Chemostat(), {"value": 6}, "regulability"),
        (constant_input, Chemostat(decay=0.1), {"value": 1}, "constant yields"),
        (constant_input, Chemostat(leaving=0), {"value": 1}, "a growing population"),
        (
            constant_input,
            AM1Plant(medium=AM1.using(growth1=Contois(mu_max=1, K_S=6))),
            {"inputs": "D", "value": 0.3},
            "growth laws of one substrate",
        ),
        (methane_feedback, Chemostat(), {"outputs": "sugar", "gain": 1}, "a gas flow in proportion"),
        (methane_feedback, Chemostat(), {"outputs": "gas", "gain": 0.3}, "a gain above its lower bound"),
        (methane_feedback, Chemostat(), {"outputs": "gas", "load": 10}, "a load below the feed's"),
        (bounded_input, Chemostat(), {"band": (1, 11)}, "regulability"),
        (bounded_input, Chemostat(), {"band": (1, 2), "norm": (1, 3)}, "a band strictly inside the norm"),
    ],
)
def test_a_broken_assumption_is_named(design, plant, options, assumption):
    with pytest.raises(AssumptionError, match=f"assumes {assumption}"):
        design(plant, **{"inputs": "flow", **options})


def test_a_bad_argument_is_named():
    with pytest.raises(InputError, match="either value or load"):
        constant_input(Chemostat(), inputs="flow")
    with pytest.raises(InputError, match="must be below the upper one"):
        bounded_input(Chemostat(), inputs="flow", band=(2, 1))
    with pytest.raises(InputError, match="pairs"):
        methane_feedback(Chemostat(), inputs="flow", outputs="gas", gain=1, bounds={"spent": 2})
