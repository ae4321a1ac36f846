import math
import subprocess
import sys

import fmpy
import numpy as np
import pytest
from scipy.linalg import expm

from plantwire.compose import Flowsheet
from plantwire.engine import Simulator, simulate
from plantwire.fmus import FMU

KINDS = {"model-exchange": "ModelExchange", "co-simulation": "CoSimulation"}

PYTHON_MODEL = """
import numpy as np
from pythonfmu3 import Boolean, Dimension, Float64, Fmi3Causality as Is, Fmi3Slave, Fmi3Variability as Varies, Int32

class Bucket(Fmi3Slave):
    def __init__(self, **keywords):
        super().__init__(**keywords)
        self.time, self.leak, self.level, self.taps, self.is_open, self.is_full = 0.0, 0.5, 0.0, 1, True, False
        self.powers = np.zeros(2)
        self.register_variable(Float64("time", causality=Is.independent, variability=Varies.continuous))
        self.register_variable(Float64("leak", causality=Is.parameter, variability=Varies.fixed))
        self.register_variable(Int32("taps", causality=Is.input, variability=Varies.discrete))
        self.register_variable(Boolean("is_open", causality=Is.input, variability=Varies.discrete))
        self.register_variable(Float64("level", causality=Is.output))
        self.register_variable(Boolean("is_full", causality=Is.output, variability=Varies.discrete))
        self.register_variable(Float64("powers", causality=Is.output, dimensions=[Dimension(start="2")]))

    def do_step(self, time, step):
        final = self.taps * self.is_open / self.leak
        self.level = final + (self.level - final) * float(np.exp(-self.leak * step))
        self.is_full, self.powers = self.level > 2, np.array([self.level**2, self.level**3])
        return True
"""


def springs(times):
    """x1 of the two masses, by the exponential of their matrix."""
    matrix = np.array([[0, 0, 1, 0], [0, 0, 0, 1], [-2, 1, 0, 0], [1, -2, 0, 0]])
    return np.array([(expm(matrix * t) @ [0, 1, 1, 0])[0] for t in times])


def coupled_springs(openmodelica, **options):
    sheet = Flowsheet()
    first, second = (sheet.add(f"mass{k}", FMU(openmodelica(f"MassSpringSubSystem{k}"), **options)) for k in (1, 2))
    sheet.connect(first.x1, second.x1)
    sheet.connect(second.x2, first.x2)
    return Simulator(sheet)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("name", "params"),
    [
        ("MassSpringSystem", {"k2": 3.0, "_D_outputAlias_x1": 0.5}),
        ("MassSpringSubSystem1", {"x2": 2.0}),
        ("MassSpringSubSystem2", {"m2": 2.0}),
        ("Mass_Damper", {"mass.m": 2.0}),
        ("add", {"u1": 2.0, "u2": 3.0, "add.k2": -4.0}),
        ("ramp", {"ramp.startTime": 0.25, "ramp.height": 3.0}),
    ],
)
def test_openmodelicas_fmus_give_fmpys_results(openmodelica, name, params, kind):
    result = simulate(FMU(openmodelica(name), kind=kind), 2, 0.1, params=params, rtol=1e-9, atol=1e-11, engine="casadi")
    options = {"relative_tolerance": 1e-10, "record_events": False, "validate": False, "start_values": params}
    expected = fmpy.simulate_fmu(openmodelica(name), fmi_type=KINDS[kind], stop_time=2, output_interval=0.1, **options)
    for path in expected.dtype.names[1:]:
        assert np.ptp(expected[path]) or name == "add"
        assert result[path] == pytest.approx(np.array(expected[path]), abs=1e-7 if kind == "model-exchange" else 1e-13)


@pytest.mark.parametrize(("kind", "order"), [("co-simulation", 1), ("model-exchange", 2)])
def test_the_two_masses_converge_to_the_whole_system(openmodelica, kind, order):
    whole = simulate(FMU(openmodelica("MassSpringSystem")), 3, 0.2, rtol=1e-9, atol=1e-11, engine="casadi")
    assert whole["x1"] == pytest.approx(springs(whole.time), abs=1e-8)
    runs = [
        coupled_springs(openmodelica, kind=kind, communication_step=h).run(3, 0.2, rtol=1e-9, atol=1e-11)
        for h in (0.04, 0.02, 0.01)
    ]
    errors = [abs(each["mass1.x1"] - whole["x1"]).max() for each in runs]
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx(order, abs=0.15)


def test_the_error_estimate_follows_the_tolerance_without_rollback(openmodelica):
    simulator = coupled_springs(openmodelica)
    for rtol in (1e-4, 1e-6):
        result = simulator.run(3, 1, rtol=rtol)
        assert rtol < abs(result["mass1.x1"] - springs(result.time)).max() < 50 * rtol


def test_an_fmu_of_pythonfmu3_runs_with_integers_booleans_and_arrays(tmp_path):
    pytest.importorskip("pythonfmu3")
    (tmp_path / "bucket.py").write_text(PYTHON_MODEL)
    subprocess.run([sys.executable, "-m", "pythonfmu3", "build", "-f", "bucket.py"], cwd=tmp_path, check=True)
    inputs = {"taps": 3, "is_open": ([0, 1, 2], [1, 0, 0])}
    result = simulate(FMU(tmp_path / "Bucket.fmu", leak=0.75), 2, 1, inputs=inputs, engine="casadi")
    top = 4 * (1 - math.exp(-0.75))
    assert result["level"] == pytest.approx([0, top, top * math.exp(-0.75)])
    assert result["is_full"].tolist() == [0, 1, 0]
    assert result["powers"][1] == pytest.approx([top**2, top**3])
