"""What happened between the rows of a run with an imported FMU."""

import math

import pytest

from plantwire.blocks import InputError
from plantwire.engine import Simulator
from plantwire.fmus import FMU


@pytest.mark.parametrize("kind", ["model-exchange", "co-simulation"])
def test_an_fmu_has_its_mean_and_its_peak_between_two_rows(exported, kind):
    simulator = Simulator(FMU(exported("lag"), kind=kind), engine="casadi")
    result = simulator.run("2 h", "2 h", inputs={"u": (["0 h", "1 h", "2 h"], [1, 0, 0])}, hold=True, rtol=1e-4)
    peak = 1 - math.exp(-1)
    assert result.extremes("y") == pytest.approx((0, peak), abs=1e-3)
    assert result.mean("y") == pytest.approx((1 - peak / math.e) / 2, rel=2e-3)
    with pytest.raises(InputError, match=r"confirming a run needs the plant's equations, but it is .*lag2\.fmu"):
        simulator.run("2 h", confirm=True)
