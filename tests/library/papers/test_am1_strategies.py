import numpy as np
import pytest
from scipy.integrate import solve_ivp

from plantwire.blocks import InputError, PlantwireWarning
from plantwire.library import AM1, Monod
from plantwire.library.papers import reproduce
from plantwire.library.papers.study import Verdict

STUDY = "am1-strategies"
OTHER = {
    "m1": 1.0,
    "m2": 0.8,
    "ks1": 6,
    "ks2": 8,
    "kI": 14,
    "k1": 40,
    "k2": 100,
    "k3": 250,
    "k4": 400,
    "alpha": 0.6,
    "s1i": 9,
    "s2i": 30,
}


def test_every_scenario_meets_the_reference(reproduced, reference, differences):
    results = reproduced(STUDY).results
    assert list(results) == list(reference[STUDY]["scenarios"])
    assert not [fault for name, found in results.items() for fault in differences(STUDY, name, found)]


def test_the_static_values_meet_the_reference(reproduced, differences):
    assert not differences(STUDY, "static", reproduced(STUDY).static)


def test_two_of_the_claims_fail(reproduced):
    claims = reproduced(STUDY).claims
    assert [each.verdict for each in claims] == [Verdict.HOLDS, Verdict.FAILS, *[Verdict.HOLDS] * 6, Verdict.FAILS]
    assert "0.9513" in claims[1].computed


def test_the_figures_are_drawn(reproduced):
    found, panels = reproduced(STUDY), {"bounded_open_loop": 6, "seek_beta": 2, "recovery": 3, "parallelograms": 2}
    assert {each.name: len(each.draw(found).axes) for each in found.study.figures if each.name in panels} == panels


def by_hand(z, duration, law):
    """AM1 with the other values, by scipy. Gives the last state and its methane flow."""

    def growth(z):
        return 1.0 * z[0] / (6 + z[0]) * z[1], 0.8 * z[2] / (8 + z[2] + (z[2] / 14) ** 2) * z[3]

    def rates(_, z):
        r1, r2 = growth(z)
        u = law(400 * r2)
        return [
            u * (9 - z[0]) - 40 * r1,
            r1 - 0.6 * u * z[1],
            u * (30 - z[2]) + 100 * r1 - 250 * r2,
            r2 - 0.6 * u * z[3],
        ]

    z = solve_ivp(rates, (0, duration), z, method="LSODA", rtol=1e-10, atol=1e-12).y[:, -1]
    return z, 400 * growth(z)[1]


def state_of(values):
    return [values[name] for name in ("s1", "x1", "s2", "x2")]


@pytest.mark.parametrize(
    ("name", "q", "law"),
    [("constant_input", 0.3, lambda gas: 0.3), ("methane_feedback", 0.015, lambda gas: 0.015 * gas)],
)
def test_other_values_agree_with_the_equations(name, q, law):
    found = reproduce(STUDY, name, q=q, params=OTHER, z0=[1, 0.2, 20, 0.1], checkpoints=[3]).results[name]
    assert state_of(found["checkpoints"][0]) == pytest.approx(by_hand([1, 0.2, 20, 0.1], 3, law)[0], rel=1e-6)
    assert state_of(found["equilibrium"]) == pytest.approx(by_hand([1, 0.2, 20, 0.1], 400, law)[0], rel=1e-6)


@pytest.mark.parametrize("search", ["golden", "fibonacci"])
def test_seeking_from_the_upper_bound_reads_the_plant_that_is_never_reset(search):
    found = reproduce(
        STUDY, "seek_u", params=OTHER, q0=0.8, bounds=[0.1, 0.8], h=0.07, eps=0.02, dwell=60, search=search
    ).results["seek_u"]
    z = [2, 0.1, 10, 0.05]
    for q, reading in found["probes_q_Q"]:
        z, gas = by_hand(z, 60, lambda _, q=q: q)
        assert reading == pytest.approx(gas, rel=1e-6)
    assert found["probes_q_Q"][1][0] == pytest.approx(0.73)
    assert found["final_interval"][0] < found["optimum"]["u"] < found["final_interval"][1]
    assert state_of(found["checkpoints"][0]) == pytest.approx(z, rel=1e-6)


def test_another_band_has_the_inputs_whose_equilibria_are_its_ends():
    options = {"params": OTHER, "band": [6, 9], "norm": [5, 10], "half_period": 2, "t_end": 5, "checkpoints": [3]}
    found = reproduce(STUDY, "bounded_open_loop", **options).results["bounded_open_loop"]
    for name, load, vertex in (("u_minus", 6, 0), ("u_plus", 9, 2)):
        z, _ = by_hand([2, 0.1, 10, 0.05], 400, lambda _, name=name: found[name])
        assert 2.5 * z[0] + z[2] == pytest.approx(load)
        assert found["L1_vertices"][vertex] + found["L2_vertices"][vertex] == pytest.approx([*z[:2], load, z[3]])
    z = by_hand(by_hand([2, 0.1, 10, 0.05], 2, lambda _: found["u_plus"])[0], 1, lambda _: found["u_minus"])[0]
    assert state_of(found["checkpoints"][0]) == pytest.approx(z, rel=1e-6)
    assert found["metrics"]["last_entry_L2"] is None


def test_without_inhibition_the_acidified_reactor_recovers():
    medium = AM1.using(growth2=Monod(mu_max=0.74, K_S=9.28))
    found = reproduce(STUDY, "acidification", medium=medium, engine="casadi")
    assert found.results["acidification"]["checkpoints"][-1]["s2"] == pytest.approx(9.28 * 0.5 / 0.24)
    assert found.static["haldane_peak"] is None and found.claims[0].verdict == Verdict.HOLDS


def test_an_input_without_a_working_equilibrium_is_run_with_a_warning():
    with pytest.warns(PlantwireWarning, match="regulability"):
        found = reproduce(STUDY, "constant_input", q=2).results["constant_input"]
    assert found["equilibrium"] is None and np.abs(found["checkpoints"][-1]["x2"]) < 1e-9


def test_a_bad_setting_is_named():
    with pytest.raises(InputError, match="mode is one of u and beta"):
        reproduce(STUDY, "seek_u", mode="D")
    with pytest.raises(InputError, match="needs the setting 'bounds'"):
        reproduce(STUDY, "constant_input", kind="seek")
