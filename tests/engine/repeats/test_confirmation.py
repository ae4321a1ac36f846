"""`confirm=True` finds the errors that closed forms show, and no others."""

import math
import pickle
from dataclasses import replace

import casadi as ca
import numpy as np
import pytest

from plantwire.blocks import (
    Block,
    Input,
    PlantwireWarning,
    Species,
    delay,
    der,
    discrete,
    maximum,
    param,
    sin,
    time,
    var,
    when,
)
from plantwire.compose import Flowsheet, flatten
from plantwire.engine import Simulator, simulate
from plantwire.library import Medium, Sampler, Tank, Valve, plant

pytestmark = pytest.mark.filterwarnings("error")


class Spring(Block):
    x, v = var(start=1), var(start=0)

    def equations(self):
        yield [der(self.x) == self.v, der(self.v) == -self.x]


@pytest.fixture(scope="module")
def spring(engine):
    return Simulator(Spring(), engine=engine)


def test_a_loose_tolerance_is_found_out_and_its_error_is_the_true_one(spring):
    with pytest.warns(PlantwireWarning, match=r"not confirmed\. It is off in [xv] by .* of its range"):
        result = spring.run(100, 10, rtol=0.03, confirm=True)
    true = np.abs(result["x"] - np.cos(result.time))
    assert result.errors["x"] == pytest.approx((true.max(), true.max() / 2, result.time[true.argmax()]), rel=1e-3)


def test_a_sound_run_gets_its_small_error_and_keeps_its_rows(spring):
    plain, result = spring.run(20, 2), spring.run(20, 2, confirm=True)
    assert plain.errors is None
    assert (result["x"] == plain["x"]).all()
    assert result.errors["x"].absolute == pytest.approx(np.abs(result["x"] - np.cos(result.time)).max(), rel=0.05)
    assert pickle.loads(pickle.dumps(result)).errors == result.errors


def test_an_unstable_plant_is_found_out_at_the_default_tolerances(block):
    def equations(self):
        yield der(self.x) == self.x - sin(time) + sin(time + math.pi / 2)

    with pytest.warns(PlantwireWarning, match="off in x by .* unstable"):
        result = simulate(block(equations, x=var(start=0)), 14, 1, outputs=["x"], confirm=True)
    assert result.errors["x"].absolute == pytest.approx(np.abs(result["x"] - np.sin(result.time)).max(), rel=0.05)


def test_a_trace_below_the_absolute_tolerance_is_judged_by_its_own_size(block):
    decay = block(lambda self: [der(self.c) == -self.c], c=var(start=5e-12))
    with pytest.warns(PlantwireWarning, match="off in c"):
        result = simulate(decay, 20, 2, atol=1, rtol=0.5, method="dopri5", confirm=True)
    true = np.abs(result["c"] - 5e-12 * np.exp(-result.time)).max()
    assert result.errors["c"][:2] == pytest.approx((true, true / 5e-12), rel=1e-3, abs=0)


@pytest.mark.parametrize("outputs", [None, ["x", "y"]])
def test_a_fault_of_the_compiler_shows_although_both_engines_share_it(block, outputs):
    model = flatten(block(lambda self: [der(self.x) == 1, self.y == 2 * self.x], x=var(start=0), y=var()))
    values = ca.SX(model.equations.values)
    values[model.entry("y").row] *= 1.05
    with pytest.warns(PlantwireWarning, match=r"off in y by 0\.1 .* do not satisfy plant: y == 2 \* x"):
        result = simulate(
            replace(model, equations=replace(model.equations, values=values)),
            1,
            0.5,
            outputs=outputs,
            engine="casadi",
            confirm=True,
        )
    assert (result.errors["y"].absolute, result.errors["x"].absolute) == pytest.approx((0.1, 0), abs=1e-9)


def test_a_repeat_that_fails_leaves_the_errors_unknown(block):
    def equations(self):
        yield [der(self.x) == 1, self.gap == abs(self.x - 6.18)]

    with pytest.warns(PlantwireWarning, match="(?s)could not be confirmed.*gap must be at least"):
        result = simulate(block(equations, x=var(start=0), gap=var(ge=0.02)), 10, 10, confirm=True)
    assert result["x"][-1] == pytest.approx(10)
    assert math.isnan(result.errors["x"].absolute)


class Awkward(Block):
    """Jumps that fall on rows, constants, differences that are zero, and a state that is zero in every row."""

    load = Input(default=0)
    noise = Sampler(period=0.1, noise=1)
    half_life = param(default=0.5)
    decay, count, late = var(start=1), discrete(start=0), var()
    rest, twin, gap, excess = var(start=3), var(start=3), var(), var()
    wave, total = var(start=0), var(start=0)

    def equations(self):
        yield der(self.decay) == -math.log(2) / self.half_life * self.decay
        yield when(self.decay < 0.5).do(self.decay.set(1), self.count.set(self.count + 1))
        yield self.late == delay(self.count, 0.25)
        yield [der(self.rest) == 0.3 - 0.1 * self.rest, der(self.twin) == 9 - self.twin**2]
        yield [self.gap == self.rest - self.twin, self.excess == maximum(0, 1e4 * self.gap)]
        yield der(self.wave) == sin(8 * math.pi * time)
        yield self.noise.u == self.wave
        yield der(self.total) == self.load + self.noise.y


def test_rows_on_jumps_constants_and_rounding_raise_no_alarm(engine):
    load = [0, 1, 1, 3], [0, 2, 5, 1]
    result = simulate(Awkward(), 3, 0.25, inputs={"load": load}, engine=engine, confirm=True)
    assert set(result.errors) == set(result)
    assert max(each.relative for each in result.errors.values()) < 1e-4


def test_the_mixture_in_a_junction_raises_no_alarm_once_its_flows_have_stopped():
    brine, sheet, ends = Medium("brine", (Species("salt", "g/L"),)), Flowsheet(time_unit="h"), []
    for k, (area, level) in enumerate([(0.1, 4), (1, 2), (5, 1), (1, 1.5)]):
        tank = sheet.add(f"tank{k}", Tank(medium=brine, area=area, start={"level": level, "salt": k}))
        valve = sheet.add(f"valve{k}", Valve(medium=brine, Kv=5 if k else 20))
        sheet.connect(tank.outlet, valve.inlet)
        ends.append(valve.outlet)
    sheet.connect(*ends)
    assert max(each.relative for each in simulate(sheet, 3, 0.01, confirm=True).errors.values()) < 1e-3


@pytest.mark.parametrize("name", ["two-stage", "adm1"])
def test_built_in_plants_are_confirmed(name):
    errors = simulate(plant(name), 5, confirm=True).errors
    assert 0 < max(each.relative for each in errors.values()) < 1e-4
