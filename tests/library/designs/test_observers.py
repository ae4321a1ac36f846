import numpy as np
import pytest
from scipy.linalg import expm

from plantwire.blocks import Block, Input, PlantwireWarning, der, param, var
from plantwire.engine import simulate
from plantwire.library.designs import AssumptionError, close_loop, sampled_observer


class Spring(Block):
    force = Input(default=2)
    damping = param(default=0)
    x, v = var(start=1), var(start=0.5)

    def equations(self):
        yield der(self.x) == self.v
        yield der(self.v) == self.force - self.x - self.damping * self.v


def errors(observer, **options):
    result = simulate(
        close_loop(Spring(), observer), stop=20, step=0.5, rtol=1e-11, atol=1e-12, engine="casadi", **options
    )
    return np.column_stack([result[f"plant.{name}"] - result[f"controller.estimate.{name}"] for name in "xv"])


@pytest.mark.parametrize("correct", [True, False])
def test_the_error_follows_its_recursion_whatever_the_held_input(correct):
    G, C, Fd = np.array([[0.8], [0.4]]), np.eye(1, 2), expm(np.array([[0, 0.5], [-0.5, 0]]))
    observer = sampled_observer(Spring(), outputs="x", inputs="force", period=0.5, G=G, correct=correct)
    step, error = (Fd - G @ C @ Fd, (np.eye(2) - G @ C) @ [-1, 0.5]) if correct else (Fd - G @ C, np.array([-1, 0.5]))
    for found in errors(observer, inputs={"force": ([0, 1, 2.5, 20], [2, -1, 3, 3])}, hold=True):
        assert found == pytest.approx(error, abs=1e-7)
        error = step @ error
    assert observer.report.radius == pytest.approx(np.abs(np.linalg.eigvals(step)).max())


def test_instant_correction_is_ahead_of_the_usual_observer():
    at_once, later = (
        errors(sampled_observer(Spring(), outputs=["x", "v"], period=0.5, R_G=1e-9, correct=each))
        for each in (True, False)
    )
    assert np.abs(at_once).max() < 1e-6
    assert np.abs(later[0]).max() == 1 and np.abs(later[1:]).max() < 1e-6


def test_samples_at_each_half_swing_cannot_show_the_speed():
    with pytest.raises(AssumptionError, match="assumes detectability"):
        sampled_observer(Spring(), outputs="x", period=np.pi)
    assert not sampled_observer(
        Spring(), outputs="x", period=np.pi / np.sqrt(0.75), params={"damping": 1}
    ).report.holds("observable")


def test_a_gain_that_diverges_warns():
    with pytest.warns(PlantwireWarning, match="converges: NO"):
        sampled_observer(Spring(), outputs="x", period=0.5, G=[3, 0])
