import numpy as np
import pytest
from scipy.integrate import solve_ivp

from plantwire.blocks import InputError
from plantwire.engine import SimulationError
from plantwire.library.papers import reproduce
from plantwire.library.papers.study import Verdict

STUDY = "two-stage-digester"


def test_the_scenarios_and_the_static_values_meet_the_reference(reproduced, reference, differences):
    found = reproduced(STUDY)
    assert list(found.results) == list(reference[STUDY]["scenarios"])
    for name, results in [*found.results.items(), ("static", found.static)]:
        assert not differences(STUDY, name, results)


def test_a_run_with_another_gain_leaves_the_reference(differences):
    found = reproduce(STUDY, "nominal", gains=[1, 1.01]).results["nominal"]
    faults = differences(STUDY, "nominal", found)
    assert "setup: the keys are" in faults[0] and any("checkpoints.0.x9" in each for each in faults)


def test_the_claims_get_their_verdicts(reproduced):
    holds, fails, unchecked = Verdict.HOLDS, Verdict.FAILS, Verdict.UNCHECKED
    expected = [holds, fails, holds, holds, holds, fails, unchecked, holds, fails, fails, fails, unchecked]
    assert reproduced(STUDY).to_frame()["verdict"].tolist() == expected
    assert "6 of 6 steps" in str(reproduced(STUDY))


def by_hand(setup, real_mu):
    """The paper's equations, with the target in closed form, under SciPy. The controller's mu1max is 0.3."""
    k1, k2, k3, k4, k5, a1, a2 = 42.14, 147.49, 116.5 / 0.9, 268, 116.5, 0.16, 0.38

    def mu3(v):
        return 0.29 * v / (16 + v + (v / 27) ** 2)

    def rates(t, x, s1, s2, c, v):
        s1, s2 = (
            s * (1 + a * np.sin(2 * np.pi * t / T)) for s, a, T in zip((s1, s2), setup["ripple"], (7, 5), strict=True)
        )
        x1, x8 = (s1 - c) / (a1 * k1), 3.5 * mu3(v) / (0.5 - mu3(v))
        x3, x6 = s2 + a1 * k2 * x1, (c - x8) / (a2 * k3)
        target = [x1, c, x3, c, x3, x6, (x3 - v + a2 * k5 * x6) / (a2 * k4), x8, v]
        G = np.zeros((9, 2))
        G[:5, 0] = -a1 * x[0], s1 - x[1], s2 - x[2], 2 * (x[1] - x[3]), 2 * (x[2] - x[4])
        G[5:, 1] = -a2 * x[5], -a2 * x[6], x[3] - x[7], x[4] - x[8]
        damping = setup["gains"] / x[[1, 8]] ** 2 * (G.T @ (setup["weights"] * (x - target)))
        u = np.clip([0.3 * c / (24 + c) / a1, mu3(v) / a2] - damping, setup["u_min"], setup["u_max"])
        r1, r2, r3 = real_mu * x[1] / (24 + x[1]) * x[0], 0.5 * x[7] / (3.5 + x[7]) * x[5], mu3(x[8]) * x[6]
        return np.array([r1, -k1 * r1, k2 * r1, 0, 0, r2, r3, -k3 * r2, k5 * r2 - k4 * r3]) + G @ u

    x, ends = setup["x0"], [*(row[0] for row in setup["schedule"][1:]), setup["t_end"]]
    for (start, *row), end in zip(setup["schedule"], ends, strict=True):
        x = solve_ivp(rates, (start, end), x, "LSODA", args=row, rtol=1e-10, atol=1e-12).y[:, -1]
    return x


def test_other_settings_agree_with_the_equations_written_by_hand():
    setup = {
        "x0": [2, 7, 100, 3, 110, 0.05, 1, 2, 30],
        "schedule": [[0, 20, 60, 3, 25], [4.37, 45, 30, 12, 70], [9, 15, 80, 2.5, 12]],
        "t_end": 12.34,
        "ripple": [0.1, 0.05],
        "weights": [0.5, 2, 0.01, 0, 0, 1, 1, 0.2, 3],
        "gains": [0.2, 4],
        "u_min": [-0.1, 0.2],
        "u_max": [0.7, 0.65],
    }
    mu = "acidogenic.mu1_max"
    found = reproduce(STUDY, "load_steps", **setup, params={mu: 0.3}, plant_params={mu: 0.25}, checkpoints=[12.34, 99])
    (last,) = found.results["load_steps"]["checkpoints"]
    assert [last[f"x{k}"] for k in range(1, 10)] == pytest.approx(by_hand(setup, 0.25), rel=1e-6)


def test_given_potentials_the_claim_on_gibbs_energy_is_judged():
    found = reproduce(STUDY, "load_steps", t_end=5, potentials={"tank.S1": 1, "tank.S2": 2})
    assert found.claims[-1][1:] == ("tank: the dissipation inequality holds", Verdict.HOLDS)


def test_a_set_point_that_starves_the_second_stage_stops_the_run():
    with pytest.raises(SimulationError, match=r"t = 3 d.*its methanogenic.X1 is out of range"):
        reproduce(STUDY, "nominal", schedule=[[0, 27, 50, 4, 40], [3, 27, 50, 2.3, 40]])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"x0": [1, 2]}, "x0 takes a list of 9 finite numbers"),
        ({"law": "eror"}, "Did you mean 'error'"),
        ({"schedule": [[5, 27, 50, 4, 40]]}, "must rise from 0"),
        ({"schedule": [0, 27, 50, 4, 40]}, "rows of 5 finite numbers"),
        ({"t_end": -1}, "t_end must be above 0"),
        ({"params": 3}, "params is a dict"),
        ({"tend": 3}, "no setting 'tend'.*Did you mean 't_end'"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        reproduce(STUDY, "nominal", **settings)
