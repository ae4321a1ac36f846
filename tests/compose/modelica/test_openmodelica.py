"""The built-in plants in OpenModelica, and what its own ways ask of the export."""

import subprocess

import numpy as np
import pytest

from plantwire.blocks import Input, der, param, var
from plantwire.compose import to_modelica
from plantwire.engine import simulate
from plantwire.library import PLANTS, Sampler, ValvePosition, plant
from plantwire.library.designs import close_loop, damping_injection, passivity_control, sampled_regulator
from tests import openmodelica

pytestmark = pytest.mark.usefixtures("omc")


def assert_agrees(block, stop=None, step=None):
    """Every variable, by every path, is within 1e-4 of its largest value, or of 1e-6 where it stays below that."""
    ours = simulate(block, stop, step, rtol=1e-9, atol=1e-11)
    (theirs,) = openmodelica.simulate([openmodelica.Experiment(to_modelica(block), ours.time[-1], ours.time[1])])
    errors = {}
    for path in ours.units.keys() - {"time"}:
        defined = np.isfinite(ours[path])  # Modelica has no NaN
        size = np.abs(ours[path][defined]).max(initial=1e-6)
        errors[path] = np.abs(theirs[path] - ours[path])[defined].max(initial=0) / size
    print(f"{type(block).__name__}: {max(errors.values()):.1e} in {len(errors)} variables")
    assert errors and not {path: error for path, error in errors.items() if not error < 1e-4}


@pytest.mark.parametrize("name", PLANTS)
def test_a_built_in_plant_runs_its_experiment_the_same(name):
    assert_agrees(plant(name))


def test_the_steady_start_of_adm1_is_found_from_the_exported_guesses():
    assert_agrees(plant("adm1", start="steady"), 1, 0.5)


def test_a_loop_with_late_and_noisy_samples_runs_the_same():
    digester, cod = plant("am1"), {"reactor.S1": 1}
    controller = damping_injection(digester, inputs="D", setpoints=cod, weights=cod, gains=0.01, limits=(0, 0.6))
    assert_agrees(close_loop(digester, controller, sensors=Sampler(period="2 h", delay="5 h", noise=0.01)), 20, 0.5)


def test_a_loop_with_a_sampled_regulator_runs_the_same():
    digester = plant("am1", start={"reactor.X1": 0.5, "reactor.X2": 0.3, "reactor.S1": 2, "reactor.S2": 5})
    options = {"period": "8 h", "delay": "3 h", "R_K": 10, "R_G": 10, "limits": (0.05, 1)}
    regulator = sampled_regulator(digester, inputs="D", setpoints={"reactor.S1": 1}, **options)
    assert_agrees(close_loop(digester, regulator), 20, 0.5)


def test_a_loop_with_a_continuous_controller_runs_the_same():
    options = {"states": ["x1", "x2", "x3", "x4"], "damping": [0.1, 0.2, 0.1, 0.2], "gamma": 0.5}
    tanks = plant("gravity-tanks", valve=False)
    controller = passivity_control(tanks, inputs="w", outputs="x4", setpoints={"x4": 5}, **options)
    valve = ValvePosition(Fmax=2, r=5)
    assert_agrees(close_loop(plant("gravity-tanks"), controller, drives={"w": "u"}, actuators=valve), 1000, 10)


def test_rates_per_day_pass_the_unit_check_and_a_wrong_unit_does_not(omc, tmp_path):
    def complaints(text):
        (tmp_path / "plant.mo").write_text(text, encoding="utf-8")
        (tmp_path / "check.mos").write_text('loadFile("plant.mo"); checkModel(AM1Plant); getErrorString();')
        printed = subprocess.run([omc, "check.mos"], cwd=tmp_path, capture_output=True, text=True, check=True).stdout
        assert "completed successfully" in printed
        return printed.count("INCONSISTENT")

    text = to_modelica(plant("am1"))
    assert complaints(text) == 0
    assert complaints(text.replace('unit = "g/(l.d)"', 'unit = "g/l"')) > 0


def test_a_free_input_has_its_default_and_a_broken_model_spoils_no_other(block):
    def equations(s):
        yield der(s.x) == s.u + s.v - s.k * s.x

    k = param(default=1)
    text = to_modelica(block(equations, k=k, x=var(start=0), u=Input(default=1), v=Input(default=2 * k)))
    texts = [text.replace("der(x)", "der(nothing)"), text]
    broken, run = openmodelica.simulate([openmodelica.Experiment(each, stop=2, step=0.5) for each in texts])
    assert run["x"] == pytest.approx(3 * (1 - np.exp(-run.time)), abs=1e-6)
    assert list(run["v"]) == [2] * 5 and list(run["k"]) == [1] * 5
    with pytest.raises(openmodelica.OpenModelicaError, match="nothing"):
        broken["x"]
