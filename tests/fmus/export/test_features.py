"""An FMU loses no pulse, corner or trace, also where the importer's solver takes the steps."""

import math

import numpy as np
import pytest

from plantwire.blocks import Block, Output, der, exp, maximum, param, sin, time


class Quiet(Block):
    K = param(default=1)
    peaks, bell, trace, S = Output(start=0), Output(start=0), Output(start=5e-9), Output(start=10)

    def equations(self):
        yield der(self.peaks) == 1000 * maximum(0, sin(2 * math.pi * time) - 0.99)
        yield der(self.bell) == exp(-(((time - 13.7) / 0.002) ** 2)) / 0.002
        yield der(self.trace) == -self.trace, der(self.S) == -5 * self.S / (self.K + self.S)


@pytest.fixture(scope="module")
def quiet(exported):
    return exported(Quiet(), fmi=2)


def test_peaks_a_bell_and_a_trace_arrive_at_the_default_tolerance(quiet, kind):
    rows = quiet.simulate(kind, 20, 5, ["peaks", "bell", "trace"], relative_tolerance=1e-6)
    angle = math.acos(0.99)
    assert rows["peaks"][-1] == pytest.approx(20_000 * (math.sin(angle) - 0.99 * angle) / math.pi, rel=1e-3)
    assert rows["bell"][-1] == pytest.approx(math.sqrt(math.pi), rel=1e-4)
    assert rows["trace"] == pytest.approx(5e-9 * np.exp(-rows["time"]), abs=5e-12)


def test_co_simulation_stops_short_of_a_pole(quiet):
    rows = quiet.simulate("CoSimulation", 10, 5, ["S"], relative_tolerance=1e-6, start_values={"K": 1e-7})
    assert rows["S"][1:] == pytest.approx([0, 0], abs=1e-6)


def test_an_importer_that_leaps_a_pole_is_told(quiet):
    said = []
    options = {"solver": "Euler", "step_size": 0.3, "logger": lambda *arguments: said.append(arguments[-1].decode())}
    rows = quiet.simulate("ModelExchange", 3, 0.3, ["S"], start_values={"K": 1e-7}, debug_logging=True, **options)
    assert rows["S"][-1] < -1 and any("crossed a pole" in each for each in said)
