"""Runs with imported FMUs that go on, or start later. Expected values are closed forms."""

import numpy as np
import pytest

from plantwire.blocks import InputError
from plantwire.compose import Flowsheet
from plantwire.engine import Simulator
from plantwire.fmus import FMU
from plantwire.library import Integrator

pytestmark = pytest.mark.filterwarnings("error")
KINDS = [(2, "model-exchange"), (2, "co-simulation"), (3, "co-simulation")]


def loop(sampler):
    """Each 0.3 h the FMU samples 1 - y, which arrives 0.6 h later as the rate of y."""
    sheet = Flowsheet(time_unit="h")
    lab, store = sheet.add("lab", sampler), sheet.add("store", Integrator())
    sheet.connect(lab.y, store.u)
    sheet.connect(store.y, lab.u)
    return sheet


def stored(times):
    levels = [0.0, 0.0, 0.0]
    while len(levels) < 12:
        levels.append(levels[-1] + 0.3 * (1 - levels[-3]))
    return np.interp(times, 0.3 * np.arange(12), levels)


@pytest.mark.parametrize(("fmi", "kind"), KINDS)
def test_an_fmu_in_a_loop_goes_on_with_its_queue(exported, tmp_path, fmi, kind):
    plant, state = Simulator(loop(FMU(exported("sampled", fmi), kind=kind, delay="0.6 h")), engine="casadi"), None
    for stop in (0, 0.9, 1.37, 2.4):
        run = plant.run(stop=stop, step=0.3, resume=state)
        assert run["store.y"] == pytest.approx(stored(run.time), abs=1e-5)
        run.state.save(state := tmp_path / "loop.state")


@pytest.mark.parametrize(("fmi", "kind"), KINDS)
def test_a_session_drives_an_fmu_that_starts_later_and_takes_it_back(exported, fmi, kind):
    with Simulator(FMU(exported("lag", fmi), kind=kind), engine="casadi").session(start_time="10 h") as live:
        live.set({"u": "100 cm"})
        live.advance("11 h")
        before = live.state
        live.set({"u": 5})
        live.advance("13 h")
        live.restore(before)
        with pytest.raises(InputError, match=r"gain of .* cannot change in a run that goes on"):
            live.set({"gain": 2})
        live.advance("12 h")
        assert live["x"] == pytest.approx(1 - np.exp(-2), rel=1e-4)


def test_an_fmu_with_steps_of_one_length_keeps_their_times(exported, edited):
    even = edited(exported("lag"), {'canHandleVariableCommunicationStepSize="true"': ""})
    plant = Simulator(FMU(even, kind="co-simulation", communication_step="1 h"), engine="casadi")
    first = plant.run(times=["2 h"], start_time="0.5 h", params={"u": 1})
    later = plant.run(times=["2.4 h", "2.5 h", "3.5 h"], resume=first)
    assert later["x"] == pytest.approx(1 - np.exp([-1, -2, -3]), rel=1e-4)


def test_an_fmu_that_cannot_save_its_state_or_is_another_is_refused_by_name(exported, edited):
    forgetful = edited(exported("sampled"), {'canSerializeFMUstate="true"': ""})
    plant = Simulator(loop(FMU(forgetful)), engine="casadi")
    with pytest.raises(InputError, match=rf"lab \({forgetful.name}\) cannot save its state"):
        plant.run(stop=1, resume=plant.run(times=[0.1]))
    state = Simulator(loop(FMU(exported("sampled"))), engine="casadi").run(times=[0.1]).state
    with pytest.raises(InputError, match=f"its lab is not this {forgetful.name}"):
        plant.run(stop=1, resume=state)
