"""Loops through FMUs, against closed forms and against the same plant with native blocks only."""

import functools
import itertools
import math

import numpy as np
import pytest
from scipy.linalg import expm

from plantwire.blocks import PlantwireWarning, require
from plantwire.compose import Flowsheet
from plantwire.engine import SimulationError, Simulator, simulate
from plantwire.fmus import FMU, export_fmu
from plantwire.library import Delay, Gain, Hold, Integrator, Sine, Step

pytestmark = pytest.mark.filterwarnings("error")

EXCHANGE, STEPPED = "model-exchange", "co-simulation"
ALL = [(2, EXCHANGE, True), (3, EXCHANGE, False), (2, STEPPED, True), (3, STEPPED, True), (2, STEPPED, False)]
KNOW_THEIR_EVENTS = ALL[:4]


@pytest.fixture(scope="session")
def maker(exported, edited):
    """For a version, a kind and whether it can roll back: a function from a block's name and values to its FMU."""

    @functools.cache
    def file(name, fmi, rolls_back):
        return exported(name, fmi) if rolls_back else edited(exported(name, fmi), {'canGetAndSetFMU.tate="true"': ""})

    return lambda fmi, kind, rolls_back: lambda name, **values: FMU(file(name, fmi, rolls_back), kind=kind, **values)


@pytest.fixture(scope="session")
def native(blocks):
    return lambda name, **values: blocks[name](**values)


def ring(*parts, is_closed=True):
    sheet = Flowsheet(time_unit="h")
    added = [sheet.add(f"p{k}", part) for k, part in enumerate(parts)]
    for before, after in itertools.pairwise([*added, added[0]] if is_closed else added):
        sheet.connect(before.y, after.u)
    return sheet


def assert_agrees(plant, make, native, tolerance, **options):
    expected = simulate(plant(native), 2, 0.25, rtol=1e-10, atol=1e-12, engine="casadi", **options)
    result = simulate(plant(make), 2, 0.25, rtol=1e-5, **options)
    for path in ("p0.y", "p1.y"):
        assert np.ptp(expected[path]) > 0.1
        assert result[path] == pytest.approx(expected[path], abs=tolerance)
    return result


def oscillation(times):
    return np.array([expm(np.array([[-1, -2], [1, -1]]) * t)[0, 0] for t in times])


@pytest.mark.parametrize("how", ALL)
@pytest.mark.parametrize("fmus", [1, 2])
def test_a_continuous_loop_meets_its_closed_form(maker, native, how, fmus):
    make = maker(*how)
    plant = ring(make("lag", gain=-2, start={"x": 1}), (make if fmus == 2 else native)("lag"))
    result = simulate(plant, 2, 0.5, rtol=1e-5)
    assert result["p0.y"] == pytest.approx(oscillation(result.time), abs=1e-4)


def test_the_casadi_engine_runs_the_native_part_too(maker, native):
    plant = ring(maker(*ALL[0])("lag", gain=-2, start={"x": 1}), native("lag"))
    result = simulate(plant, 2, 0.5, rtol=1e-4, engine="casadi", outputs=["p0.y", "p1.u"])
    assert result["p0.y"] == pytest.approx(oscillation(result.time), abs=1e-3)
    assert result["p1.u"].tolist() == result["p0.y"].tolist()


def test_rollback_keeps_a_stiff_loop_stable_at_a_long_fixed_step(maker):
    def end(rolls_back):
        make = functools.partial(maker(2, STEPPED, rolls_back), "lag", communication_step="1 h", tau=0.01)
        return simulate(ring(make(gain=-5, start={"x": 1}), make()), 8, 1)["p0.y"][-1]

    assert abs(end(True)) < 1e-4
    assert abs(end(False)) > 1e3


def test_a_fixed_step_has_second_order(maker, native):
    def error(step):
        part = maker(3, STEPPED, True)("lag", gain=-2, start={"x": 1}, communication_step=f"{step} h")
        result = simulate(ring(part, native("lag")), 2, 0.5, rtol=1e-9)
        assert result.stats.steps == round(2 / step)
        return abs(result["p0.y"] - oscillation(result.time)).max()

    assert math.log2(error(0.1) / error(0.05)) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("how", ALL)
def test_an_algebraic_loop_with_a_gain_above_one_is_solved(maker, native, how):
    def plant(make):
        return ring(make("lag", direct=-3, start={"x": 1}), native("lag", direct=1))

    assert_agrees(plant, maker(*how), native, 2e-5)


def test_an_algebraic_loop_without_a_solution_is_named(maker):
    plant = ring(maker(*ALL[0])("lag", direct=1, start={"x": 1}), Gain(k=1))
    with pytest.raises(SimulationError, match=r"algebraic loop through p0\.y"):
        simulate(plant, 1, engine="casadi")


def test_a_chain_passes_a_jump_at_once_whatever_the_order_of_its_parts(maker):
    sheet = Flowsheet(time_unit="h")
    parts = [
        sheet.add(name, maker(2, kind, False)("lag", gain=0, direct=2))
        for name, kind in zip("abc", [EXCHANGE, STEPPED, EXCHANGE], strict=True)
    ]
    for before, after in itertools.pairwise([sheet.add("z", Step(before=1, after=3, at=1)), *reversed(parts)]):
        sheet.connect(before.y, after.u)
    result = simulate(sheet, 2, 1, engine="casadi")
    assert result["a.y"].tolist() == [8, 24, 24]


@pytest.mark.parametrize("how", ALL)
@pytest.mark.parametrize("delay", [0, 0.3])
def test_a_native_controller_acts_at_its_own_instants(maker, native, how, delay):
    """With a delay of one period, a value arrives and passes through the FMU just before the next sample."""

    def plant(make):
        return ring(native("sampled", delay=delay), make("lag", direct=0.5))

    assert assert_agrees(plant, maker(*how), native, 1e-5).stats.steps == 13  # 8 rows and 6 ticks, one of them at a row


@pytest.mark.parametrize("how", KNOW_THEIR_EVENTS)
@pytest.mark.parametrize("fmus", [1, 2])
def test_a_controller_in_an_fmu_acts_at_its_own_instants(maker, native, how, fmus):
    def plant(make):
        return ring(make("sampled", delay=0.05), (make if fmus == 2 else native)("lag"))

    assert_agrees(plant, maker(*how), native, 1e-4)


@pytest.mark.parametrize("how", KNOW_THEIR_EVENTS)
def test_a_controller_in_an_fmu_does_not_see_its_own_result(maker, native, how):
    assert_agrees(lambda make: ring(make("sampled"), native("lag", direct=0.5)), maker(*how), native, 1e-4)


@pytest.mark.parametrize("how", [None, *KNOW_THEIR_EVENTS])
def test_of_two_samplers_in_a_loop_the_one_without_delay_acts_first(maker, native, how):
    plant = ring(native("sampled", delay=0.3), (maker(*how) if how else native)("sampled", gain=0.5))
    assert simulate(plant, 1.2, 0.3, engine="casadi")["p0.y"] == pytest.approx(1 - 0.5 ** np.arange(5))


def test_another_tools_tick_that_may_come_before_its_sample_is_reported(exported, edited, native):
    foreign = FMU(edited(exported("sampled"), {"plantwire ": "another "}), kind=STEPPED, delay=0.3)
    plant = ring(native("lag", u=1), native("sampled"), foreign, native("lag"), is_closed=False)
    with pytest.warns(PlantwireWarning, match=r"at t = 0\.6 h, an output of p2 .* before a jump of its input"):
        simulate(plant, 1, 1, engine="casadi")


def test_announced_ticks_are_communication_points_of_a_fixed_step_too(maker, native):
    plant = ring(maker(*ALL[1])("sampled", communication_step="1 h"), native("lag"))
    assert [each.time for each in simulate(plant, 1, 1).events] == pytest.approx([0.3, 0.6, 0.9], rel=1e-14)


@pytest.mark.parametrize("how", KNOW_THEIR_EVENTS)
def test_a_sample_passes_a_controller_in_an_fmu_and_reaches_its_actuator_at_once(maker, native, how):
    sheet = ring(
        Hold(period=0.3, start={"y": 0}), maker(*how)("sampled"), Hold(period=0.3), Integrator(), is_closed=False
    )
    sheet.connect("p3.y", "p0.u")
    result = simulate(sheet, 1.5, 0.3, rtol=1e-4)
    assert result["p3.y"] == pytest.approx(1 - 0.7 ** np.arange(6), abs=1e-8)


@pytest.mark.parametrize("how", ALL)
def test_a_sample_passes_through_an_fmu_to_a_controller_that_does_not_see_its_own_result(maker, native, how):
    """The plant and the soft sensor both follow their inputs at once, and the sampler reads the plant's state."""

    def plant(make):
        parts = Hold(period=0.3), make("lag", direct=2), native("sampled", gain=0.7), make("lag", direct=0.5)
        sheet = ring(*parts, is_closed=False)
        sheet.connect("p3.x", "p0.u")
        return sheet

    assert_agrees(plant, maker(*how), native, 2e-5)


@pytest.mark.parametrize("how", KNOW_THEIR_EVENTS)
@pytest.mark.parametrize("imported", ["thermostat", "lag"])
def test_state_events_on_either_side_are_located(maker, native, how, imported):
    def plant(make):
        return ring(*((make if name == imported else native)(name) for name in ("thermostat", "lag")))

    assert_agrees(plant, maker(*how), native, 5e-4)


def test_a_jump_that_cannot_be_located_is_reported_and_a_fixed_step_meets_it(maker, native):
    make = maker(2, STEPPED, False)
    with pytest.warns(PlantwireWarning) as caught:
        simulate(ring(make("sampled"), native("lag")), 2, 0.25, rtol=1e-4)
    assert "an output of p0 (edited" in str(caught[0].message)

    def plant(make):
        step = {} if make is native else {"communication_step": "0.05 h"}
        return ring(make("sampled", **step), native("lag"))

    assert_agrees(plant, make, native, 2e-4)


def test_a_delay_in_an_fmu_is_fed_between_the_rows(tmp_path):
    part = FMU(export_fmu(Delay(delay=0.7, time_unit="h"), tmp_path / "delay.fmu"))
    result = simulate(ring(Sine(amplitude=1, period=3), part, is_closed=False), 3, 1, rtol=1e-5, engine="casadi")
    assert result["p1.y"] == pytest.approx(np.sin(2 * np.pi * np.maximum(result.time - 0.7, 0) / 3), abs=2e-4)


def test_first_values_pass_into_the_native_start(maker, native):
    plant = ring(maker(*ALL[0])("lag", direct=2, u=1, start={"x": 1}), native("lag", start="steady"), is_closed=False)
    assert simulate(plant, 1, 1, engine="casadi")["p1.x"] == pytest.approx([3, 3])


def test_whole_numbers_pass_between_fmus_at_their_events(meter):
    sheet = Flowsheet()
    first, second = sheet.add("first", FMU(meter, dose=3)), sheet.add("second", FMU(meter, kind=STEPPED))
    sheet.connect(first.batches, second.gear)
    sheet.connect(first.half_full, second.open)
    assert simulate(sheet, 10, 10, engine="casadi")["second.volume"][-1] == pytest.approx(1.5 * (0 + 1 + 2))


def test_a_native_failure_keeps_its_own_diagnosis(maker, block):
    def equations(self):
        yield require(self.part.x < 0.5, "too high")

    with pytest.raises(SimulationError, match="too high") as caught:
        simulate(block(equations, part=maker(*ALL[0])("lag", u=1), time_unit="h"), 1, 0.1, engine="casadi")
    assert math.log(2) <= caught.value.time <= 0.7 + 1e-12
    assert len(caught.value.result.time) == 7


@pytest.mark.parametrize("seed", range(4))
def test_random_linear_networks_meet_their_closed_form(maker, native, seed):
    chance, count = np.random.default_rng(seed), 4
    gains, taus, starts = chance.uniform(-1.5, 1.5, count), chance.uniform(0.3, 2, count), chance.uniform(-1, 1, count)
    sources, sheet = chance.integers(count, size=count), Flowsheet(time_unit="min")
    for k, how in enumerate(chance.integers(len(ALL) + 1, size=count)):
        make = maker(*ALL[how]) if how < len(ALL) else native
        sheet.add(f"p{k}", make("lag", gain=gains[k], tau=taus[k], start={"x": starts[k]}))
    for k, source in enumerate(sources):
        sheet.connect(f"p{source}.x", f"p{k}.u")
    result = Simulator(sheet, engine="casadi").run(60, 30, rtol=1e-4, atol=1e-5)
    matrix = (gains[:, None] * np.eye(count)[sources] - np.eye(count)) / taus[:, None]
    assert [result[f"p{k}.x"][-1] for k in range(count)] == pytest.approx(expm(matrix) @ starts, abs=1e-3)
