"""The named measures of Morris and Sobol are those of the whole run, also where its rows hide that."""

import pickle

import numpy as np
import pytest

from plantwire.blocks import Block, PlantwireWarning, der, param, var
from plantwire.engine import Simulator
from plantwire.engine.ensembles.measuring import run_measured
from plantwire.engine.simulator import runner_of
from plantwire.library import Pulse
from plantwire.studies import morris_indices


class Dosed(Block):
    time_unit = "h"
    dose = Pulse(level=240, width="10 min", period="1 h")
    rise = param("1/h", default=0)
    level = var(start=0, le=1)

    def equations(self):
        yield der(self.level) == self.rise


@pytest.fixture(scope="module")
def dosed(engine):
    return Simulator(Dosed(), engine=engine)


def test_the_width_of_a_dose_has_its_effect_although_every_row_is_in_a_dose(dosed):
    found = morris_indices(dosed, "dose.y", {"dose.width": (0.1, 0.3)}, measure="integral", stop=10, step=1, samples=2)
    assert found["dose.y", "dose.width"]["mu"] == pytest.approx(240 * 0.2 * 10)
    assert list(found.ensemble) == ["dose.y"]
    assert (pickle.loads(pickle.dumps(found)).ensemble["dose.y"] == 240).all()


@pytest.mark.parametrize(("measure", "expected"), [("mean", [-10, 20]), ("min", [-60, 0]), ("max", [0, 120])])
def test_each_run_has_its_own_measure_and_a_failed_one_has_none(dosed, measure, expected, tmp_path):
    options = {"params": {"dose.level": [-60, 120, 1], "rise": [0, 0, 1]}, "times": [2, 3, 4], "outputs": ["dose.y"]}
    for _ in range(2):  # the second time, all comes from the checkpoint
        with pytest.warns(PlantwireWarning, match="Run 2: .*level must be at most 1"):
            _, found = run_measured(runner_of(dosed), measure, checkpoint=tmp_path, **options)
        assert found["dose.y"] == pytest.approx([*expected, np.nan], nan_ok=True)
