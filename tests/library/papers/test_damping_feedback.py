import numpy as np
import pytest
from scipy.integrate import solve_ivp

from plantwire.blocks import InputError
from plantwire.library.papers import reproduce

STUDY = "damping-feedback"


def test_every_scenario_and_static_value_meets_the_reference(reproduced, reference, differences):
    found = reproduced(STUDY)
    assert list(found.results) == list(reference[STUDY]["scenarios"])
    for name, results in {**found.results, "static": found.static}.items():
        assert not differences(STUDY, name, results)


def test_the_claims_get_the_verdicts_of_the_independent_check(reproduced):
    claims = reproduced(STUDY).claims
    verdicts = "fails fails holds holds holds holds holds fails holds fails"
    assert [each.verdict for each in claims] == verdicts.split()
    computed = " ".join(each.computed for each in claims)
    for figure in ("D = 1.629", "0.096 above its target, against 0.665", "S1 peaks at 1.237", "-1.04 1/d"):
        assert figure in computed


def test_the_figures_show_the_runs(reproduced):
    figures = reproduced(STUDY).figures()
    assert max(figures["rejection"].axes[2].lines[3].get_ydata()) == pytest.approx(1.565, abs=1e-3)
    assert figures["startup"].axes[4].lines[0].get_ydata()[-1] == pytest.approx(0.27, abs=1e-5)


def fields(x, inlet, k3):
    X1, X2, S1, S2 = x
    r1, r2 = 1.2 * S1 / (7.1 + S1) * X1, 0.74 * S2 / (9.28 + S2 + S2**2 / 256) * X2
    return np.array([r1, r2, -42.14 * r1, 116.5 * r1 - k3 * r2]), np.array(
        [-X1 / 2, -X2 / 2, inlet[0] - S1, inlet[1] - S2]
    )


def law(x, inlet, rate, kappa):
    """The method for AM1 in plain NumPy, with the gradient by complex steps."""
    mu, half = rate / 2, 128 * (1.48 / rate - 1)
    S1, S2 = 7.1 * mu / (1.2 - mu), half - np.sqrt(half**2 - 9.28 * 256)
    X1 = (inlet[0] - S1) / 21.07
    target = np.array([X1, (inlet[1] - S2 + 58.25 * X1) / 134, S1, S2])
    W, (nodes, weights) = np.sign(np.subtract.outer(range(4), range(4))), np.polynomial.legendre.leggauss(12)
    y = (x - target)[:, None] + 1e-30j * np.eye(4)
    f, g = fields(target[:, None, None] + y[:, :, None] * (nodes + 1) / 2, inlet, 268)
    gradient = -np.einsum("ik,ij,jkn,n->k", y, W, f + g * rate, weights / 2).imag / 1e-30
    return np.clip(rate - (kappa * gradient) @ fields(x, inlet, 268)[1], 0.1, 0.45)


def test_other_settings_agree_with_an_independent_simulation():
    kappa, x = np.array([0.002, 0.001, 0.004, 0.003]), [0.5, 0.4, 2, 3]
    settings = {
        "kappa": kappa.tolist(),
        "D_star": 0.4,
        "limits": [0.1, 0.45],
        "x0": x,
        "t_end": 6,
        "checkpoints": [3, 6],
    }
    schedule = [[0, 12, 20], [3, 18, 9]]
    found = reproduce(STUDY, "startup", schedule=schedule, plant_params={"reactor.k3": 250}, **settings).results
    for (_, *inlet), row in zip(schedule, found["startup"]["checkpoints"], strict=True):

        def rates(_, x, inlet=inlet):
            f, g = fields(x, inlet, 250)
            return f + g * law(x, inlet, 0.4, kappa)

        x = solve_ivp(rates, (0, 3), x, "LSODA", rtol=1e-9, atol=1e-11).y[:, -1]
        assert [row[key] for key in ("X1", "X2", "S1", "S2")] == pytest.approx(x, rel=1e-6)


@pytest.mark.parametrize(
    "setting",
    [{"law": "printed"}, {"sigma": 0}, {"kappa": [1, 1]}, {"retarget": "yes"}, {"schedule": [[5, 15, 15]]}, {"x0": 1}],
    ids=str,
)
def test_a_bad_setting_is_named(setting):
    with pytest.raises(InputError, match=next(iter(setting))):
        reproduce(STUDY, "startup", **setting)
