import numpy as np
import pytest
from scipy.integrate import solve_ivp

from plantwire.blocks import InputError
from plantwire.engine import simulate
from plantwire.library import ExothermicReactor, GravityTanks, IsothermalReactor, ValvePosition
from plantwire.library.designs import close_loop, passivity_control
from plantwire.library.papers import reproduce
from plantwire.library.papers.study import Verdict

STUDY = "passivity-control"
EXACT = {"engine": "casadi", "rtol": 1e-9, "atol": 1e-11}


def test_the_scenarios_and_the_static_values_meet_the_reference(reproduced, reference, differences):
    found = reproduced(STUDY)
    assert list(found.results) == list(reference[STUDY]["scenarios"])
    for name, results in [*found.results.items(), ("static", found.static)]:
        assert not differences(STUDY, name, results)


def test_the_claims_get_their_verdicts(reproduced):
    holds, partly, fails = Verdict.HOLDS, Verdict.PARTLY, Verdict.FAILS
    expected = [holds, holds, partly, holds, fails, holds, partly, holds, holds, fails, holds, holds]
    assert [each.verdict for each in reproduced(STUDY).claims] == expected


@pytest.mark.parametrize(
    ("scenario", "plant", "valve"),
    [
        ("tanks_valve_limited", GravityTanks(), ValvePosition(Fmax=2, r=5)),
        ("exothermic", ExothermicReactor(), ValvePosition(Fmax=0.02, r=50, closing=True)),
    ],
    ids=["tanks", "exothermic"],
)
def test_a_real_valve_gives_the_run_with_a_limited_flow(reproduced, reference, scenario, plant, valve):
    controller = reproduced(STUDY).runs[scenario].details.controller.replace(w_min=-np.inf, w_max=np.inf)
    expected = reference[STUDY]["scenarios"][scenario]["checkpoints"][:2]
    loop = close_loop(plant, controller, drives={"w": "u"}, actuators=valve)
    result = simulate(loop, times=[each["t"] for each in expected], **EXACT)
    for key, path in {"x1": "plant.x1", "x2": "plant.x2", "input": "plant.w"}.items():
        assert result[path] == pytest.approx([each[key] for each in expected], rel=1e-5)


def test_the_dimensional_reactor_gives_the_same_run_in_its_own_time(reference):
    plant, residence, feed = IsothermalReactor(dimensional=True), 200, 0.01 * 0.5
    design = {"inputs": "N_PF", "outputs": "y", "setpoints": {"y": 3}, "states": ["y", "x2"]}
    controller = passivity_control(plant, **design, damping=2 / residence, limits=(0, 6 * feed))
    expected = reference[STUDY]["scenarios"]["isothermal"]["checkpoints"]
    result = simulate(close_loop(plant, controller), times=[each["t"] * residence for each in expected], **EXACT)
    assert result["plant.x2"] == pytest.approx([each["x2"] for each in expected], rel=1e-5)
    assert result["plant.N_PF"] / feed == pytest.approx([each["input"] for each in expected], rel=1e-4)


def test_other_settings_agree_with_the_published_law_written_by_hand():
    def rates(_, state):
        y, x2, xd = state
        w = np.clip((1 + 0.4 * x2**2 / y) * 1.5 - 2.5 * (x2 - xd) - (0.7 + 0.3) * (y - 1.5), 0.5, 3)
        return [
            w - y - 0.6 * x2**2,
            2.5 * y - 3.5 * x2 - 0.6 * x2**2,
            2.5 * 1.5 - (3.5 + 0.4 * x2) * xd + 3 * (x2 - xd),
        ]

    settings = {"target": 1.5, "R": [0.7, 3], "gamma": 0.3, "x0": [4, 0.5], "limits": [0.5, 3], "t_end": 4}
    models = {"params": {"Da1": 2.5, "Da2": 0.4}, "plant_params": {"Da2": 0.6}}
    found = reproduce(STUDY, "isothermal", **settings, **models, checkpoints=[4]).results["isothermal"]
    expected = solve_ivp(rates, (0, 4), [4, 0.5, 0.5], "DOP853", rtol=1e-11, atol=1e-13)
    assert [found["checkpoints"][0][key] for key in ("y", "x2", "xd_x2")] == pytest.approx(expected.y[:, -1], rel=1e-7)
    assert found["metrics"]["settling_1_percent"] is None and found["metrics"]["input_min"] == 0.5


def test_a_settling_time_is_the_exact_entry_into_the_band():
    found = reproduce(STUDY, "isothermal_open_loop", x0=[4, 0.5], params={"Da2": 0}).results["isothermal_open_loop"]
    assert found["metrics"]["settling_2_percent"] == pytest.approx(np.log(1 / 0.06), rel=1e-7)


def test_without_limits_the_feed_may_be_negative_as_in_the_papers_equations():
    found = reproduce(STUDY, "isothermal", x0=[9, 1], limits=None, t_end=1).results["isothermal"]
    assert found["metrics"]["input_min"] == pytest.approx((1 + 1 / 9) * 3 - 2 * (9 - 3))


def test_from_the_other_side_the_bioreactor_stalls():
    found = reproduce(STUDY, "bioreactor", x0=[0.15, 0.6])
    last = found.results["bioreactor"]["checkpoints"][-1]
    assert (last["x2"], last["input"]) == pytest.approx((1, 0), abs=1e-6) and found.claims[-1].verdict == Verdict.FAILS


def test_a_level_that_no_valve_position_gives_is_reported():
    tanks = reproduce(STUDY, "static", plant="tanks", target=7, params={"Kf": 4}).results["static"]["tanks"]
    assert tanks["input"] == pytest.approx(np.sqrt(7 * 0.653**3 * 9.81 * 998 / (914 * 4))) and tanks["valve"] is None


@pytest.mark.parametrize(
    ("scenario", "settings", "message"),
    [
        ("bioreactor", {"law": "printed"}, "That of bioreactor has no misprint"),
        ("bioreactor", {"R": [1]}, "R takes a list of 2"),
        ("bioreactor", {"limits": 2}, "are a pair"),
        ("static", {"target": 2}, "Say which is meant"),
        ("tank", {}, "Did you mean 'tanks'"),
    ],
)
def test_bad_settings_are_refused(scenario, settings, message):
    with pytest.raises(InputError, match=message):
        reproduce(STUDY, scenario, **settings)
