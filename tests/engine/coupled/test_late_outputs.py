"""Loops through FMUs that compute their outputs in DoStep only, as those of PythonFMU do."""

import functools
import subprocess
import sys

import numpy as np
import pytest

from plantwire.blocks import Input, PlantwireWarning, der, var
from plantwire.engine import SimulationError, simulate
from plantwire.fmus import FMU

pytestmark = pytest.mark.filterwarnings("error")

MODEL = '''
import math
from {package} import {real} as Real, Fmi{fmi}Causality as Is, Fmi{fmi}Slave, Fmi{fmi}Variability as Varies

class Late{fmi}(Fmi{fmi}Slave):
    """y = x + gain * u, within a limit. x follows u at a rate, and by a share of the gap in each call."""

    def __init__(self, **keywords):
        super().__init__(**keywords)
        self.time = self.u = self.x = self.y = self.gain = self.rate = self.share = 0.0
        self.limit = 1e300
        if {fmi} == 3:
            self.register_variable(Real("time", causality=Is.independent, variability=Varies.continuous))
        self.register_variable(Real("u", causality=Is.input))
        self.register_variable(Real("y", causality=Is.output))
        self.register_variable(Real("x", causality=Is.local))
        for name in ("gain", "rate", "share", "limit"):
            self.register_variable(Real(name, causality=Is.parameter, variability=Varies.fixed))

    def do_step(self, time, step):
        self.x += (self.u - self.x) * (self.share - math.expm1(-self.rate * step))
        self.y = max(-self.limit, min(self.x + self.gain * self.u, self.limit))
        return True
'''
RAMP = ([0, 1], [0, 1])
NOT_SOLVED = r"passes \w\.u on to \w\.y only in its next step, so the algebraic loop through them is not solved"
ROLLS_BACK = {'canGetAndSetFMUstate="false"': 'canGetAndSetFMUstate="true"'}
EVEN_STEPS = {'CommunicationStepSize="true"': 'CommunicationStepSize="false"'}


def depends_on(inputs):
    return {'<Unknown index="2"': f'<Unknown index="2" dependencies="{inputs}"'}


@pytest.fixture(scope="module")
def late(tmp_path_factory, edited):
    """An FMU of MODEL, with `edits` to its description."""
    folder = tmp_path_factory.mktemp("late")

    @functools.cache
    def built(fmi):
        package, real = {2: ("pythonfmu", "Real"), 3: ("pythonfmu3", "Float64")}[fmi]
        pytest.importorskip(package)
        (folder / f"late{fmi}.py").write_text(MODEL.format(package=package, real=real, fmi=fmi))
        subprocess.run([sys.executable, "-m", package, "build", "-f", f"late{fmi}.py"], cwd=folder, check=True)
        return folder / f"Late{fmi}.fmu"

    def make(fmi=2, edits=None, step=0.05, **values):
        return FMU(edited(built(fmi), edits) if edits else built(fmi), communication_step=step, **values)

    return make


@pytest.fixture(scope="module")
def run(block):
    """The error r - y goes into `a`. y is the output of `a`, or that of `b` behind it."""

    def equations(s):
        yield [s.b.u == s.a.y, s.a.u == s.r - s.b.y] if hasattr(s, "b") else s.a.u == s.r - s.a.y

    def loop(r=RAMP, **parts):
        plant = block(equations, r=Input(default=0), time_unit="s", **parts)
        return simulate(plant, 1, 0.25, inputs={"r": r}, rtol=1e-5)

    return loop


@pytest.mark.parametrize(
    "options",
    [
        {"gain": 2},
        {"gain": 2, "fmi": 3},
        {"gain": 0.5},
        {"gain": -2},
        {"gain": 2, "limit": 0.1},
        {"gain": 2, "rate": 3},
        {"gain": 2, "edits": depends_on("1")},
        {"gain": 2, "edits": depends_on("")},
        {"gain": -2, "edits": EVEN_STEPS},
    ],
    ids=str,
)
def test_an_algebraic_loop_that_is_one_step_late_is_reported(late, run, options):
    with pytest.warns(PlantwireWarning, match=NOT_SOLVED):
        run(a=late(**options))


def test_the_report_gives_the_size_of_the_error(late, run):
    """Each step gives y = (r - y) / 2 from the values before it, so r - y rises by a step's 0.05 at most."""
    with pytest.warns(PlantwireWarning, match=r"at t = 0\.05 s, a\.y is off by about 0\.025\."):
        run(a=late(gain=0.5))


def test_an_algebraic_loop_through_two_fmus_is_reported(late, run, exported):
    own = FMU(exported("lag"), kind="co-simulation", gain=0, direct=1)
    for second in (late(3, gain=1), own):
        with pytest.warns(PlantwireWarning, match=NOT_SOLVED):
            run(a=late(gain=2), b=second)


@pytest.mark.parametrize(
    "options",
    [{"gain": 2}, {"gain": 2, "fmi": 3}, {"gain": 0.5}, {"gain": 1e30, "step": 0.05, "limit": np.inf}],
    ids=str,
)
def test_a_run_that_fails_or_stalls_on_such_a_loop_names_the_cause(late, run, options):
    with pytest.raises(SimulationError, match=r"only in its next step.*Put a lag in the loop"):
        run(a=late(**{"step": None} | options))


@pytest.mark.parametrize("options", [{"step": None, "gain": 0.2}, {"edits": ROLLS_BACK, "gain": 2}], ids=str)
def test_a_loop_that_the_steps_solve_is_not_reported(late, run, options):
    result, gain = run(a=late(**options)), options["gain"]
    assert result["a.y"] == pytest.approx(result.time * gain / (1 + gain), abs=1e-4)


@pytest.mark.parametrize("r", [1, ([0, 0.5, 0.5, 1], [0, 0, 1, 1])], ids=["at the start", "later"])
def test_repeated_steps_cannot_solve_the_loop_where_its_input_jumps(late, run, r):
    with pytest.warns(PlantwireWarning, match=NOT_SOLVED):
        run(r, a=late(edits=ROLLS_BACK, gain=2))


@pytest.mark.parametrize(
    "options", [{}, {"fmi": 3}, {"step": None}, {"edits": depends_on("1")}, {"edits": EVEN_STEPS}], ids=str
)
def test_a_lag_inside_the_fmu_is_no_algebraic_loop_whatever_it_declares(late, run, options):
    result = run(1, a=late(**{"rate": 1, "step": 0.01} | options))
    assert result["a.y"] == pytest.approx((1 - np.exp(-2 * result.time)) / 2, abs=2e-3)


def test_another_tools_fmu_that_answers_at_once_has_its_loop_solved(run, exported, edited):
    foreign = edited(exported("lag"), {"plantwire ": "another "})
    result = run(1, a=FMU(foreign, kind="co-simulation", communication_step=0.05, gain=0, direct=2))
    assert result["a.y"] == pytest.approx(2 / 3)


def test_an_fmu_that_counts_calls_gets_one_for_each_step(late, run):
    assert run(1, a=late(share=0.1))["a.y"] == pytest.approx((1 - 0.8 ** np.arange(0, 21, 5)) / 2)


def test_a_lag_in_a_second_fmu_breaks_the_loop_of_a_gain(late, run):
    result = run(1, a=late(gain=2, step=0.005), b=late(3, rate=1))
    assert result["b.y"] == pytest.approx(2 * (1 - np.exp(-3 * result.time)) / 3, abs=5e-3)


def test_a_loop_that_is_too_fast_for_its_fixed_step_is_reported(late, block):
    def equations(s):
        yield [der(s.level) == s.a.y, s.a.u == 1 - s.level]

    def level(gain, step):
        return simulate(block(equations, a=late(gain=gain, step=step), level=var(start=0)), 1, 0.25)["level"]

    assert level(2, 0.01) == pytest.approx(1 - np.exp(-2 * np.linspace(0, 1, 5)), abs=0.01)
    with pytest.warns(PlantwireWarning, match="too fast for its communication_step"):
        level(50, 0.05)
