import pytest

from plantwire.blocks import InputError, PlantwireWarning
from plantwire.library.papers import reproduce

QUICK = {"t_end": 1, "engine": "casadi", "rtol": 1e-6}


@pytest.mark.parametrize(
    ("study", "scenario", "settings"),
    [
        ("am1-strategies", "constant_input", {"dwell": 10}),
        ("passivity-control", "isothermal_open_loop", {"gamma": 1}),
        ("sampled-regulator", "constant", {"T": 2}),
        ("damping-feedback", "published_sign_fixed", {"sigma": 1}),
        ("two-stage-digester", "nominal", {"ripple_periods": [1, 2]}),
    ],
)
def test_a_setting_without_effect_is_pointed_out(study, scenario, settings):
    with pytest.warns(PlantwireWarning, match=f"{next(iter(settings))} has no effect on {scenario}"):
        reproduce(study, scenario, **settings, **QUICK)


def test_the_static_values_point_out_a_setting_that_they_do_not_read():
    with pytest.warns(PlantwireWarning, match="q has no effect on static"):
        reproduce("am1-strategies", "static", q=0.3)


@pytest.mark.filterwarnings("error")
def test_a_scenarios_own_settings_can_be_given_back(reference):
    setup = reference["passivity-control"]["scenarios"]["isothermal_open_loop"]["setup"]
    found = reproduce("passivity-control", "isothermal_open_loop", **setup, engine="casadi")
    assert found.results["isothermal_open_loop"]["setup"] == setup


def test_a_dict_of_params_leaves_the_scenarios_other_entries():
    found = reproduce("am1-strategies", "acidification", params={"k1": 40}, t_end=1).results["acidification"]
    assert found["setup"]["params"] == {"s1i": 30, "k1": 40}
    assert found["equilibrium"]["x1"] == pytest.approx((30 - 7.1 * 0.5 / 0.7) / (0.5 * 40))


def test_a_scenario_that_is_turned_into_another_case_has_no_claims():
    found = reproduce("am1-strategies", "bounded_open_loop", kind="fixed", mode="u", q=0.5)
    assert found.claims == [] and found.figures() == {}


@pytest.mark.parametrize(
    ("scenario", "settings", "message"),
    [
        ("constant_input", {"params": {"ki": 14}}, "params has no 'ki'"),
        ("constant_input", {"medium": "am2"}, "medium is a medium"),
        ("constant_input", {"t_end": 1e12}, "t_end must be at most"),
        ("bounded_open_loop", {"norm": None}, "norm takes a list of 2"),
        ([], {}, "at least one scenario"),
    ],
)
def test_a_bad_setting_is_refused(scenario, settings, message):
    with pytest.raises(InputError, match=message):
        reproduce("am1-strategies", scenario, **settings)
