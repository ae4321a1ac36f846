import numpy as np
import pytest
from scipy.integrate import quad_vec, solve_ivp
from scipy.linalg import expm

from plantwire.blocks import InputError
from plantwire.library.papers import reproduce
from plantwire.library.papers.sampled_regulator.scenarios import on_the_rig
from plantwire.library.papers.study import Verdict

STUDY = "sampled-regulator"


def test_every_scenario_meets_the_reference(reproduced, reference, differences):
    results = reproduced(STUDY).results
    assert list(results) == list(reference[STUDY]["scenarios"])
    assert not [fault for name, found in results.items() for fault in differences(STUDY, name, found)]


def test_the_static_values_meet_the_reference(reproduced, differences):
    assert not differences(STUDY, "static", reproduced(STUDY).static)


def test_the_claims_get_their_verdicts(reproduced):
    claims = reproduced(STUDY).claims
    holds, fails, unchecked = Verdict.HOLDS, Verdict.FAILS, Verdict.UNCHECKED
    expected = [holds, holds, unchecked, holds, holds, holds, Verdict.PARTLY, fails, unchecked]
    assert [each.verdict for each in claims] == expected
    assert "34 times" in claims[5].computed and "1.5 to 3.3" in claims[7].computed
    assert "1.9 d and 4.3 d" in claims[8].computed


def test_there_is_a_figure_for_each_scenario(reproduced):
    assert list(reproduced(STUDY).figures()) == list(reproduced(STUDY).results)


def test_the_regulator_holds_the_rig_whose_kinetics_it_does_not_know(reproduced):
    result = on_the_rig(reproduced(STUDY).setups["lab"])
    rows = np.searchsorted(result.time, [14.9, 28.9, 44.9, 69.9])
    assert result["plant.COD"][rows] == pytest.approx([1.5, 2.5, 2.5, 1.5], rel=0.02)


def by_hand(delta, tau, K, G, w, limits, rows, count):
    """The published steps, written out with scipy. Gives X and S at each sample."""
    mu, slope, X = 1.25 * 3 / 7.96, 1.25 * 4.96 / 7.96**2, 14 / 6.6
    A, B = np.array([[0, slope * X], [-6.6 * mu, -2 * mu - 6.6 * slope * X]]), np.array([-X / 2, 7])
    Phi = w * np.array([[0, 1, 0], [0, 0, 1], [0, -1, 0]])
    B1, B2 = (quad_vec(lambda s: expm(A * s) @ B, *span)[0] for span in ((0, delta - tau), (delta - tau, delta)))
    M2 = quad_vec(lambda s: np.outer(expm(A * s) @ B, expm(Phi * (delta - s))[0]), delta - tau, delta)[0]

    def moved(x, span, row, xi, zeta, since):
        def rates(t, x):
            angle = w * (t - since)
            D = np.clip(K @ xi + zeta @ [1, np.sin(angle), 1 - np.cos(angle)], *limits)
            growth = row["mu_max"] * x[1] / (4.96 + x[1]) * x[0]
            return [growth - 0.5 * D * x[0], (row["Sin"] + row["b"] * np.sin(w * t + 1) - x[1]) * D - 6.6 * growth]

        return solve_ivp(rates, span, x, method="DOP853", rtol=1e-11, atol=1e-12).y[:, -1]

    x, xi, zeta = np.array([3.0, 1.0]), np.zeros(2), np.array([2 * mu, 0, 0])
    old = xi, zeta
    for t in delta * np.arange(count):
        yield x
        row = [each for each in rows if each["t"] <= t][-1]
        innovation = x[1] - row["Sr"] - xi[1]
        new = xi + G[:2] * innovation, zeta + G[2:] * innovation
        x = moved(moved(x, (t, t + tau), row, *old, t - delta), (t + tau, t + delta), row, *new, t)
        xi = (
            expm(A * delta) @ new[0]
            + B1 * (K @ new[0])
            - M2 @ new[1]
            + B2 * (K @ old[0])
            + M2 @ expm(Phi * delta) @ old[1]
        )
        zeta, old = expm(Phi * delta) @ new[1], new


@pytest.mark.parametrize(("tau", "engine"), [(0.25, "native"), (0.07, "casadi")])
def test_other_settings_agree_with_the_published_steps(tau, engine):
    K, G = np.array([0.15, -0.1]), np.array([-0.1, 0.6, -0.15, 0.05, 0.04])
    rows = [
        {"t": 0, "mu_max": 1.1, "Sin": 14, "Sr": 2.5, "b": 2, "phase": 1},
        {"t": 3, "mu_max": 1.4, "Sin": 9, "Sr": 2, "b": 1},
    ]
    timing = {"delta": 0.25, "tau": tau, "period": 1.5, "T": 1.5, "t_end": 6, "checkpoints": 0.25 * np.arange(24)}
    found = reproduce(
        STUDY, "periodic_lqr", K=K, G=G, x0=[3, 1], D_min=0.3, D_max=1.1, schedule=rows, engine=engine, **timing
    )
    states = [[each["X"], each["S"]] for each in found.results["periodic_lqr"]["checkpoints"]]
    assert states == pytest.approx(
        np.array([*by_hand(0.25, tau, K, G, 2 * np.pi / 1.5, (0.3, 1.1), rows, 24)]), rel=1e-6
    )
    assert found.results["periodic_lqr"]["metrics"]["fraction_saturated"] > 0


def test_weights_replace_the_published_gains(reference):
    design = reproduce(STUDY, "constant", R_K=1, t_end=1).results["constant"]["design"]
    assert design["K"] == pytest.approx(reference[STUDY]["scenarios"]["constant_lqr"]["design"]["K"])
    assert design["G"] == [-0.14, 0.69, -0.18]


@pytest.mark.parametrize("rows", [[{"t": 0, "Ks": 3}], [{"t": 1}], [{"t": 0}, {"t": 0}], []])
def test_a_bad_schedule_is_refused(rows):
    with pytest.raises(InputError, match="schedule"):
        reproduce(STUDY, "lab", schedule=rows)
