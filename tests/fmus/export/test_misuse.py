"""An importer's mistakes get an error and a message. test_binaries.py repeats this file under the sanitizers."""

import contextlib
import copy
import math

import numpy as np
import pytest
from fmpy.fmi1 import FMICallException

NAN = math.nan

MISTAKES = {
    "a second initialisation": (lambda fmu: fmu.enter(), "not allowed in step mode"),
    "an unknown reference to get": (lambda fmu: fmu.get(10**6), "no variable has the value reference 1000000"),
    "an unknown reference to set": (lambda fmu: fmu.set({"u": 5, 2**32 - 1: 1}), "value reference 4294967295"),
    "NaN": (lambda fmu: fmu.set({"other": 1, "u": NAN}), "u must be a finite number, but is NaN"),
    "infinity": (lambda fmu: fmu.set({"u": math.inf}), "u must be a finite number"),
    "setting an output": (lambda fmu: fmu.set({"direct": 1}), "direct cannot be set"),
    "a late parameter": (lambda fmu: fmu.set({"gain": 3}), "gain can only be set before initialisation ends"),
    "another type": (lambda fmu: fmu.raw.getBoolean([1]), "all variables of this FMU are real"),
    "a step back": (lambda fmu: fmu.raw.doStep(100, -1), "must be finite and go forward"),
    "a step of NaN": (lambda fmu: fmu.raw.doStep(100, NAN), "must be finite and go forward"),
    "a step from NaN": (lambda fmu: fmu.raw.doStep(NAN, 1), "must be finite and go forward"),
    "a gap": (lambda fmu: fmu.raw.doStep(200, 1), "starts at 200 s, but the instance stands at 100 s"),
    "a step past the stop": (lambda fmu: fmu.raw.doStep(100, 1e6), "after the stop time, 1000 s"),
    "a seed on an output": (lambda fmu: fmu.slopes(["direct"], {"looped": 1}), "looped is not a known"),
    "a seed of NaN": (lambda fmu: fmu.slopes(["direct"], {"u": NAN}), "the seed of u must be a finite number"),
    "a short state": (lambda fmu: fmu.restore((fmu.save()[0][:-8], 0)), "damaged or cut short"),
    "a damaged state": (lambda fmu: fmu.restore((fmu.save()[0][:-8] + b"12345678", 0)), "damaged or cut short"),
    "no state at all": (lambda fmu: fmu.restore((bytes(5000), 0)), "not a state in the format 'plantwire state 1'"),
    "a null state": (lambda fmu: fmu.call("setFMUstate", "setFMUState", None), "null pointer"),
}


@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_mistake_is_refused_with_its_cause_and_changes_nothing(rig, instance, mistake):
    fmu, (call, message) = instance(rig).start(stop=1000).step(100), MISTAKES[mistake]
    before = fmu.save()
    with pytest.raises(FMICallException) as refusal:
        call(fmu)
    assert refusal.value.status == 3 and message in fmu.log[-1]
    fmu.get("direct")
    assert fmu.save()[0] == before[0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fmu: fmu.step(1), "DoStep: this call is not allowed before initialisation"),
        (lambda fmu: fmu.set({"half": 0}), "half must be above 0 d, but is 0 d"),
        (lambda fmu: fmu.set({"gain": 101}), "gain must be at most 100, but is 101"),
        (lambda fmu: fmu.set({"lag.x": 1}), "lag.x cannot be set"),
        (lambda fmu: fmu.enter(tolerance=NAN), "the tolerance must be"),
        (lambda fmu: fmu.enter(start=5, stop=1), "the stop time must be at least the start time"),
        (lambda fmu: fmu.set({"u": -11}).start().get("direct"), "u must be at least -10 m, but is -11 m"),
        (lambda fmu: (fmu.start().raw.terminate(), fmu.step(1)), "after the run was terminated"),
    ],
)
def test_a_bad_start_is_refused_with_its_cause(rig, instance, call, message):
    fmu = instance(rig)
    with pytest.raises(FMICallException):
        call(fmu)
    assert message in fmu.log[-1]


def test_model_exchange_refuses_nan_and_arrays_of_another_length(rig, instance):
    fmu = instance(rig, "ModelExchange").start()
    fmu.raw.enterContinuousTimeMode()
    for states, message in (([0, NAN, 0], "must be a finite number"), ([0, 0], "must have 3 entries, but has 2")):
        with pytest.raises(FMICallException):
            fmu.array("setContinuousStates", "setContinuousStates", states)
        assert message in fmu.log[-1]
    with pytest.raises(FMICallException):
        fmu.raw.setTime(NAN)
    assert fmu.get("time", "level") == [0, 1]


def test_the_state_of_another_fmu_or_interface_is_refused(rig, piped_rig, instance):
    saved = instance(rig).start().save()
    for other, message in (
        (instance(piped_rig), "another FMU"),
        (instance(rig, "ModelExchange"), "cannot pass between"),
    ):
        with pytest.raises(FMICallException):
            other.restore(saved)
        assert message in other.log[-1]


def test_the_description_of_another_fmu_is_refused(rig, piped_rig, instance):
    mixed = copy.copy(rig)
    mixed.description = piped_rig.description
    with pytest.raises(Exception, match="instantiate"):
        instance(mixed)


def test_random_calls_never_crash_and_each_refusal_has_a_message(piped_rig, instance, kind):
    random, fmu = np.random.default_rng(3), instance(piped_rig, kind)
    saved, raw, count = [fmu.save()], fmu.raw, len(piped_rig.variables)

    def number():
        return float(random.choice([NAN, -math.inf, 0, 1e30, -5, *random.uniform(0, 3, 10)]))

    def reference():
        return int(random.integers(count + 2))

    def move():
        fmu.time += random.uniform(-1e3, 2e4)
        raw.setTime(fmu.time)

    calls = [fmu.enter, fmu.start, fmu.start, raw.exitInitializationMode, lambda: saved.append(fmu.save())]
    calls += [lambda: fmu.restore(saved[random.integers(len(saved))]), raw.terminate, raw.reset]
    often = [lambda: fmu.get(reference()), lambda: fmu.set({reference(): number()}), lambda: fmu.set({"u": number()})]
    often += [lambda: fmu.slopes([reference()], {reference(): number()})]
    if kind == "CoSimulation":
        often += [lambda: fmu.step(1e4 * min(number(), 3))] * 2
    else:
        often += [move, fmu.event, raw.enterEventMode, raw.enterContinuousTimeMode, raw.completedIntegratorStep]
        often += [lambda: fmu.array("setContinuousStates", "setContinuousStates", [number() for _ in range(3)])]
        often += [lambda: fmu.array("getDerivatives", "getContinuousStateDerivatives", np.zeros(3))]
    refused = 0
    for call in random.choice(calls + 3 * often, 3000):
        fmu.log.clear()
        with contextlib.suppress(FMICallException):
            call()
            continue
        refused += 1
        assert fmu.log
    assert 300 < refused < 2700
