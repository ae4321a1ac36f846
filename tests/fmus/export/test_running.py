"""How an exported FMU behaves in a run. test_binaries.py repeats this file under the sanitizers."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from fmpy.fmi1 import FMICallException

DAY = 86400.0
TICK = DAY / 3
SHOWN = ["level", "z", "held", "late", "previous", "alarms", "ticks", "dose", "area", "echo"]


def driven(fmu, seed, steps=12):
    """Rows from steps of random lengths, some of which end at a tick, with a random input at each."""
    random, rows = np.random.default_rng(seed), []
    for _ in range(steps):
        fmu.set({"u": random.uniform(0, 3)})
        rows.append(fmu.get(*SHOWN))
        fmu.step(random.choice([TICK - fmu.time % TICK, random.uniform(0, DAY / 2)]))
    return rows


def test_a_parameter_takes_effect_in_start_values_and_derived_parameters(rig, instance):
    fmu = instance(rig).set({"half": 2}).enter()
    assert fmu.get("level", "lag.tau") == [1, 4]
    fmu.set({"first": 3, "area": 7, "u": 2})
    assert fmu.get("level", "smooth", "area", "direct") == [6, 6, 7, 4]
    fmu.raw.exitInitializationMode()
    assert fmu.step(DAY).get("level", "area") == pytest.approx([2 + 4 * math.exp(-1 / 4), 7.5], rel=1e-9)


def test_time_and_derivatives_are_in_seconds(rig, instance):
    fmu = instance(rig).set({"u": 3}).start().step(DAY)
    assert rig.variables["time"].unit == "s"
    assert fmu.get("time", "level", "der(level)") == pytest.approx([DAY, 3 - 2 / math.e, 2 / math.e / DAY], rel=1e-9)


def test_ticks_a_pulse_and_a_table_happen_inside_one_long_step(rig, kind):
    last = rig.simulate(kind, 30.1 * DAY, 30.1 * DAY, SHOWN)[-1]
    assert (last["ticks"], last["dose"], last["area"]) == pytest.approx((91, 1, 0.5 + 2 + 28.1), rel=1e-8)


def test_a_loop_delayed_samples_and_a_transport_delay_work_in_both_interfaces(piped_rig, kind):
    rows = piped_rig.simulate(kind, 3 * DAY, DAY / 2, SHOWN, start_values={"u": 1.5, "first": 2})
    t = rows["time"] / DAY
    assert rows["z"] == pytest.approx(1.5, rel=1e-9)
    assert rows["level"] == pytest.approx(1.5 + 2.5 * np.exp(-t), rel=1e-7)
    assert rows["echo"] == pytest.approx(1.5 + 2.5 * np.exp(-np.maximum(t - 0.25, 0)), rel=1e-7)
    assert rows["late"].tolist() == [0, 0, 1.5, 1.5, 1.5, 1.5, 1.5]


def test_a_new_input_shows_at_once_and_fires_the_threshold_that_it_crosses(rig, instance):
    fmu = instance(rig).start().step(1000)
    assert fmu.get("direct", "alarms", "above") == [2, 0, 0]
    fmu.set({"u": 3, "other": 1})
    assert fmu.get("direct", "looped", "alarms", "above") == pytest.approx([6, 3, 1, 1], rel=1e-9)
    assert fmu.step(DAY).get("alarms", "level") == pytest.approx([1, 3 - 2 / math.e], rel=1e-9)


def test_a_tick_sees_the_input_of_its_instant_although_outputs_were_read_before(rig, instance):
    fmu = instance(rig).start().step(TICK)
    assert fmu.get("held", "ticks") == [1, 2]
    assert fmu.set({"u": 5}).get("held", "ticks", "alarms") == [5, 2, 1]
    assert fmu.set({"u": 1.5}).get("held", "previous", "ticks", "alarms") == [1.5, 1, 2, 0]
    assert fmu.step(DAY).get("late", "ticks") == [1.5, 5]


def test_reading_changes_nothing(piped_rig, instance):
    quiet, read = instance(piped_rig).start(), instance(piped_rig).start()
    for value in (1, 3, 3, 0.5, 2.5):
        read.get(*SHOWN)
        quiet.set({"u": value}).step(TICK)
        read.set({"u": value}).step(TICK)
    assert read.get(*SHOWN) == quiet.get(*SHOWN)


def test_a_reset_instance_repeats_its_run_to_the_bit(piped_rig, instance):
    fmu = instance(piped_rig)
    first = driven(fmu.start(), 1)
    fmu.raw.reset()
    assert driven(fmu.set({"half": 0.1}).start(tolerance=1e-4), 1) != first
    fmu.raw.reset()
    assert driven(fmu.start(), 1) == first


@pytest.mark.parametrize("seed", range(4))
def test_a_saved_state_repeats_the_run_to_the_bit_also_in_another_instance(piped_rig, instance, seed):
    fmu = instance(piped_rig).set({"half": 0.3}).start(tolerance=1e-7)
    driven(fmu, seed)
    fmu.get(*SHOWN[: 2 * (seed % 2)], "gain")
    saved = fmu.save()
    first = driven(fmu, 9)
    assert driven(fmu.restore(saved), 9) == first
    assert driven(instance(piped_rig).restore(saved), 9) == first


def test_instances_and_threads_share_nothing(piped_rig, instance):
    def run(fmu, seed):
        return driven(fmu.set({"half": 0.1 + seed}).start(), seed, steps=30)

    alone = [run(instance(piped_rig), seed) for seed in range(4)]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(run, [instance(piped_rig) for _ in alone], range(4))) == alone
    assert alone[0] != alone[1]


def test_the_importers_tolerance_sets_the_error(rig, instance):
    def error(tolerance):
        return abs(instance(rig).set({"u": 3}).start(tolerance=tolerance).step(1.2 * DAY).get("level") - exact)

    exact = 3 - 2 * math.exp(-1.2)
    assert error(1e-11) < 1e-10 < error(1e-3) < 1e-3


def test_a_run_may_start_late(rig, instance):
    fmu = instance(rig).start(start=1.5 * DAY).step(DAY)
    assert fmu.get("ticks", "dose", "area") == pytest.approx([3, 0, 0.75 + 0.5])


def test_directional_derivatives_are_exact_through_a_loop(rig, instance):
    fmu = instance(rig).set({"half": 2, "u": 1.5}).start().step(1000)
    unknowns = ["der(level)", "direct", "looped", "smooth"]
    assert fmu.slopes(unknowns, {"u": 1}) == pytest.approx([1 / (4 * DAY), 2, 1, 0], rel=1e-9)
    assert fmu.slopes(unknowns, {"level": 2, "u": 1}) == pytest.approx([-1 / (4 * DAY), 2, 1, 2], rel=1e-9)


def test_directional_derivatives_at_the_start_pass_through_start_values(rig, instance):
    fmu = instance(rig).enter()
    assert fmu.slopes(["smooth", "der(level)", "lag.tau"], {"first": 1}) == pytest.approx([2, -2 / DAY, 0])
    assert fmu.slopes(["lag.tau", "direct"], {"half": 1, "gain": 3}) == [2, 3]


def test_outputs_have_derivatives_in_time(piped_rig, instance):
    fmu = instance(piped_rig).set({"u": 3}).start().step(DAY / 2)
    found = fmu.call("getRealOutputDerivatives", "getOutputDerivatives", fmu.references(["smooth", "echo"]), [1, 1])
    assert found == pytest.approx([2 * math.exp(-0.5) / DAY, 2 * math.exp(-0.25) / DAY], rel=1e-6)


def test_fmi_2_takes_an_inputs_slope_and_fmi_3_has_event_mode(rig, instance):
    if rig.fmi == 2:
        fmu = instance(rig).enter()
        fmu.raw.setRealInputDerivatives(fmu.references(["u"]), [1], [2 / DAY])
        fmu.raw.exitInitializationMode()
        assert fmu.step(DAY).get("u", "level", "alarms") == pytest.approx([3, 1 + 2 / math.e, 1], rel=1e-8)
        return
    fmu = instance(rig, event_mode_used=True).start()
    assert fmu.event() == (False, pytest.approx(TICK))
    fmu.raw.enterStepMode()
    assert [fmu.raw.doStep(k * TICK / 2, TICK / 2)[0] for k in range(2)] == [False, True]
    fmu.raw.enterEventMode()
    assert fmu.set({"u": 4}).event() == (False, pytest.approx(2 * TICK))
    assert fmu.get("held", "ticks") == [4, 2]


def test_in_model_exchange_a_tick_sees_an_input_that_is_set_late_in_its_event(rig, instance):
    fmu = instance(rig, "ModelExchange").start()
    _, tick = fmu.event()
    fmu.raw.enterContinuousTimeMode()
    fmu.raw.setTime(tick)
    assert fmu.raw.completedIntegratorStep()[0]
    fmu.raw.enterEventMode()
    fmu.event()
    fmu.set({"u": 4}).event()
    assert fmu.get("held", "ticks", "alarms") == [4, 2, 1]


def test_in_model_exchange_an_indicator_changes_sign_and_is_never_zero(rig, instance):
    fmu = instance(rig, "ModelExchange").start()
    fmu.event()
    fmu.raw.enterContinuousTimeMode()
    count = rig.description.numberOfEventIndicators
    before = fmu.array("getEventIndicators", "getEventIndicators", np.zeros(count))
    after = fmu.set({"other": 1e-30}).array("getEventIndicators", "getEventIndicators", np.zeros(count))
    assert before.all() and (np.sign(before) != np.sign(after)).sum() == 1
    assert fmu.get("above") == 0
    fmu.raw.enterEventMode()
    assert fmu.get("above") == 1


def test_an_importer_with_fixed_steps_misses_no_tick(rig, instance):
    fmu = instance(rig, "ModelExchange").start()
    fmu.raw.enterContinuousTimeMode()
    fmu.raw.setTime(1.1 * DAY)
    fmu.raw.enterEventMode()
    assert fmu.event()[1] == pytest.approx(1.3 * DAY)
    assert fmu.get("ticks", "late") == [4, 1]


def test_a_delayed_value_can_be_read_back_inside_a_completed_step(piped_rig, instance):
    fmu = instance(piped_rig, "ModelExchange").set({"first": 2}).start()
    states = [each.variable.derivative.name for each in piped_rig.description.derivatives]
    for _ in range(3):
        before, (_, fmu.time) = fmu.time, fmu.event()
        fmu.raw.enterContinuousTimeMode()
        fmu.raw.setTime(fmu.time)
        exact = {"level": 1 + 3 * math.exp(-fmu.time / DAY), "area": (fmu.time / DAY) ** 2 / 2, "dose": 0}
        fmu.array("setContinuousStates", "setContinuousStates", [exact[name] for name in states])
        fmu.raw.completedIntegratorStep()
        fmu.raw.setTime(before + 60)
        assert fmu.get("echo") == pytest.approx(1 + 3 * math.exp(-max((before + 60) / DAY - 0.25, 0)), rel=1e-8)
        fmu.raw.setTime(fmu.time)
        fmu.raw.enterEventMode()


def test_a_failed_run_says_when_and_why_and_can_go_back(rig, instance):
    fmu = instance(rig).start()
    saved = fmu.save()
    with pytest.raises(FMICallException):
        fmu.set({"u": 39}).step(DAY)
    assert f"at t = {DAY * math.log(2):.1f}"[:-1] in fmu.log[-1] and "it runs over" in fmu.log[-1]
    assert fmu.get("time", "level") == pytest.approx([DAY * math.log(2), 20], rel=1e-8)
    assert fmu.restore(saved).step(DAY).get("level") == pytest.approx(1)


def test_a_failed_check_stops_model_exchange_too(rig, instance):
    fmu = instance(rig, "ModelExchange").start()
    fmu.raw.enterContinuousTimeMode()
    with pytest.raises(FMICallException):
        fmu.set({"level": 21}).raw.completedIntegratorStep()
    assert "it runs over" in fmu.log[-1]


def test_text_stays_text_in_the_log_and_is_cut_between_letters(wordy_ball, instance, fmi):
    fmu = instance(wordy_ball)
    with pytest.raises(FMICallException):
        fmu.set({"naïve.größe": -1})
    assert "naïve.größe must be above 0 m" in fmu.log[-1]
    with pytest.raises(FMICallException):
        fmu.set({"naïve.limit": 1.5e6, "naïve.v": 5}).start().step(1)
    # A logger takes # for the mark of a variable, and that of FMI 2 takes its message for a format.
    text = wordy_ball.description.modelName.replace("#", "##").replace("%", "%%" if fmi == 2 else "%")
    assert text * 10 in fmu.log[-1] and fmu.log[-1].endswith("...")


@pytest.mark.parametrize("e", [0.01, 0.8])
def test_a_ball_stops_the_run_where_its_bounces_pile_up_and_never_falls_through(wordy_ball, kind, e, capsys):
    end, options = math.sqrt(2 / 9.81) * (1 + e) / (1 - e), {"start_values": {"naïve.e": e}, "relative_tolerance": 1e-5}
    assert wordy_ball.simulate(kind, 0.99 * end, 0.01, ["naïve.h"], **options)["naïve.h"].min() > -1e-6
    with pytest.raises(FMICallException):
        wordy_ball.simulate(kind, end + 0.02, 0.01, ["naïve.h"], **options)
    assert "in h < 0: the condition switches back and forth" in capsys.readouterr().out


def test_a_step_of_no_length_makes_a_tick_final(rig, instance):
    fmu = instance(rig).start().step(TICK).set({"u": 1.5}).step(0).set({"u": 0.5})
    assert fmu.get("held", "direct", "ticks") == [1.5, 1, 2]
