import numpy as np
import pytest

from plantwire.engine import simulate
from plantwire.fmus import FMU, export_fmu
from plantwire.library import AM1Plant
from plantwire.library.designs import ExtremumSeeker, close_loop, sampled_regulator

WAYS = [(2, "model-exchange"), (2, "co-simulation"), (3, "model-exchange"), (3, "co-simulation")]


class Case:
    """A controller on the native AM1 plant, and the same as an FMU."""

    def __init__(self, folder, controller, **options):
        self.controller, self.options = controller, options
        self.files = {
            fmi: export_fmu(controller, folder / f"controller{fmi}.fmu", fmi=fmi, rtol=1e-8) for fmi in (2, 3)
        }
        self.native = simulate(close_loop(AM1Plant(), controller), rtol=1e-9, **self.options)

    def exported(self, fmi, kind, **coupling):
        wiring = {"measures": self.controller.measures, "drives": self.controller.drives}
        return simulate(close_loop(AM1Plant(), FMU(self.files[fmi], kind=kind, **coupling), **wiring), **self.options)


@pytest.fixture(scope="module")
def regulator(tmp_path_factory):
    controller = sampled_regulator(
        AM1Plant(),
        inputs="D",
        setpoints={"reactor.S1": 1},
        period="8 h",
        delay="4 h",
        load_periods=1,
        R_K=10,
        R_G=40,
        limits=(0.05, 0.6),
    )
    start = {"plant.reactor.X1": 0.6, "plant.reactor.X2": 0.4, "plant.reactor.S1": 2, "plant.reactor.S2": 3}
    inputs = {
        "plant.S1_in": ([0, 2, 2, 5], [15, 15, 20, 20]),
        "controller.reactor_S1_setpoint": ([0, 3.1, 3.1, 5], [1, 1, 1.5, 1.5]),
    }
    return Case(tmp_path_factory.mktemp("regulator"), controller, stop=5, step=0.07, params=start, inputs=inputs)


@pytest.fixture(scope="module")
def seeker(tmp_path_factory):
    settings = {
        "guess": 0.3,
        "stride": 0.2,
        "low": 0.05,
        "high": 0.85,
        "tolerance": 0.03,
        "dwell": 40,
        "time_unit": "d",
    }
    controller = ExtremumSeeker(measures={"measurement": "reactor.q_M"}, drives={"y": "D"}, **settings)
    return Case(tmp_path_factory.mktemp("seeker"), controller, stop=500, step=10)


@pytest.mark.parametrize(("fmi", "kind"), WAYS)
def test_the_exported_regulator_controls_the_native_plant_alike(regulator, fmi, kind):
    result = regulator.exported(fmi, kind)
    assert regulator.native["plant.D"].min() == 0.05 and np.ptp(regulator.native["plant.D"]) > 0.2
    for path in ("plant.D", "plant.reactor.S1", "plant.reactor.X1"):
        assert result[path] == pytest.approx(regulator.native[path], rel=1e-4)


@pytest.mark.parametrize(("fmi", "kind"), WAYS)
def test_the_exported_seeker_controls_the_native_plant_alike(seeker, fmi, kind):
    result = seeker.exported(fmi, kind, communication_step="40 d" if kind == "co-simulation" else None)
    assert result["controller.done"][-1] == 1 and len(set(result["plant.D"])) > 8
    assert result["plant.D"] == pytest.approx(seeker.native["plant.D"], rel=1e-12)
    assert result["plant.reactor.q_M"] == pytest.approx(seeker.native["plant.reactor.q_M"], rel=1e-4)
