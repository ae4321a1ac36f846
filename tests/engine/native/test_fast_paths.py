"""Each fast path against the plain one, on random plants."""

import casadi as ca
import numpy as np
import pytest

from plantwire.blocks import Block, Input, Output, der, discrete, every, exp, param, time, var
from plantwire.compose import Flowsheet
from plantwire.engine import Simulator
from plantwire.engine.native.building import _without_long_tables
from plantwire.studies import sensitivities

TIGHT = {"rtol": 1e-9, "atol": 1e-11}


class Cell(Block):
    """Passes on a running sum, so that the plant is one long chain of operations as well as many equal parts."""

    rate = param(default=1)
    left = Input(default=0.3)
    far = Input(default=0.5)
    total_in = Input(default=0)
    x = Output(start=0.5)
    y = var(start=1)
    total = Output()

    def equations(self):
        yield self.total == 0.9 * self.total_in + self.x * self.y
        yield der(self.x) == self.rate * (self.left - self.x) + self.y / (1 + self.far**2) - self.x**3
        yield der(self.y) == exp(-self.x) - self.rate * self.y


class Drain(Block):
    u = Input()
    level = var(start=0)

    def equations(self):
        yield der(self.level) == self.u - self.level


def network(seed, count):
    random = np.random.default_rng(seed)
    sheet = Flowsheet()
    cells = [sheet.add(f"c{i}", Cell(rate=10 ** random.uniform(-1, 2))) for i in range(count)]
    for i in range(1, count):
        sheet.connect(cells[i - 1].x, cells[i].left)
        sheet.connect(cells[i - 1].total, cells[i].total_in)
        if random.random() < 0.7:
            sheet.connect(cells[(i + random.integers(2, 6)) % count].x, cells[i].far)
    sheet.connect(cells[-1].total, sheet.add("drain", Drain()).u)
    return sheet


@pytest.fixture(scope="module")
def large():
    simulator = Simulator(network(0, 260))
    text = simulator._runner.engine.source.text()
    assert "derivatives_places" in text and "jacobian_places" in text and "LOOPED_ELIMINATION" in text
    return simulator


def by_cvodes(dae, times):
    """The states at some times as a function of p, with no code of the native engine."""
    tolerances = {"reltol": 1e-11, "abstol": 1e-12, "linear_solver": "csparse"}
    solve = ca.integrator("plain", "cvodes", dict(dae), 0, times, tolerances)
    return lambda p: solve(x0=dae.defaults["x"], p=p, u=dae.defaults["u"])["xf"].full().T


@pytest.mark.parametrize("method", ["auto", "rodas5p", "dopri5"])
def test_looped_kernels_and_factors_agree_with_cvodes(large, method):
    dae, times = large.model.dae, [0.1, 1, 3]
    result = large.run(times=times, method=method, **TIGHT)
    expected = by_cvodes(dae, times)(dae.defaults["p"])
    assert result.to_frame(*dae.names["x"]).to_numpy() == pytest.approx(expected, abs=1e-7)


def test_plants_whose_tables_are_compiled_apart_each_read_their_own():
    simulators = [Simulator(network(seed, 600)) for seed in (1, 2)]
    for each in simulators:
        dae = each.model.dae
        assert _without_long_tables(each._runner.engine.source.text())[1]
        found = each.run(times=[0.1, 1], **TIGHT).to_frame(*dae.names["x"]).to_numpy()
        assert found == pytest.approx(by_cvodes(dae, [0.1, 1])(dae.defaults["p"]), abs=1e-7)


def test_looped_outputs_agree_with_the_expressions(large):
    paths = [f"c{i}.total" for i in range(0, 260, 7)]
    in_c, by_casadi = large.run(2, 0.5, outputs=paths), large.run(2, 0.5)
    assert in_c.to_frame().to_numpy() == pytest.approx(by_casadi.to_frame(*paths).to_numpy(), rel=1e-12)


def test_looped_tangents_agree_with_differences_of_cvodes(large):
    dae = large.model.dae
    solve, row = by_cvodes(dae, [1, 2]), dae.names["p"].index("c255.rate")
    change = 1e-3 * dae.defaults["p"] * (np.arange(len(dae.names["p"])) == row)
    expected = (solve(dae.defaults["p"] + change) - solve(dae.defaults["p"] - change)) / (2 * change[row])
    found = sensitivities(large, of=["drain.level", "c256.x"], wrt=["c255.rate"], times=[1, 2], **TIGHT)
    for path in ("drain.level", "c256.x"):
        assert found[path, "c255.rate"] == pytest.approx(expected[:, dae.names["x"].index(path)], rel=1e-4)


def test_looped_lanes_agree_with_single_runs(large):
    rates = np.geomspace(0.1, 1000, 11)
    many = large.run_many(stop=2, step=0.25, params={"c255.rate": rates}, outputs=["drain.level"], **TIGHT)
    for rate, row in zip(rates, many["drain.level"], strict=True):
        assert row == pytest.approx(large.run(2, 0.25, params={"c255.rate": rate}, **TIGHT)["drain.level"], rel=1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_the_methods_agree_on_a_random_plant(seed):
    simulator = Simulator(network(seed, 4 + 3 * seed))
    dae, times = simulator.model.dae, np.linspace(0.01, 30, 300)
    expected = by_cvodes(dae, times)(dae.defaults["p"])
    for method in ("auto", "rodas5p", "dopri5"):
        # Rows of states alone are written in blocks; with a computed output they are written one by one.
        for outputs in (None, dae.names["x"], [*dae.names["x"], "c1.total"]):
            result = simulator.run(times=times, method=method, outputs=outputs, **TIGHT)
            assert result.to_frame(*dae.names["x"]).to_numpy() == pytest.approx(expected, abs=1e-7)


def test_the_explicit_method_gives_way_while_the_plant_is_stiff(block):
    def equations(s):
        stiffness = 1 + 1e7 * exp(-((time - 10) ** 2))
        yield der(s.x) == s.v
        yield der(s.v) == -s.x
        yield der(s.y) == stiffness * (s.x - s.y) + s.v

    simulator = Simulator(block(equations, x=var(start=1), v=var(start=0), y=var(start=1)))
    result, to_the_peak = simulator.run(40, 0.1, rtol=1e-8), simulator.run(10, 0.1, rtol=1e-8)
    assert result["y"] == pytest.approx(np.cos(result.time), abs=1e-6)
    assert result.stats.steps < 3000  # the explicit method alone needs five million
    assert 0 < to_the_peak.stats.explicit_steps < result.stats.explicit_steps - 100


def test_steps_grow_until_one_spans_the_time_between_two_ticks(block):
    def equations(s):
        yield der(s.x) == s.held - 0.01 * s.x
        yield every(1).do(s.held.set(1 - s.held))
        yield every(1, offset=0.3).do(s.count.set(s.count + 1))

    plant = block(equations, x=var(start=1), held=discrete(start=0), count=discrete(start=0))
    stats = Simulator(plant).run(500, 10).stats
    assert stats.events == 1001
    assert stats.steps < 1020
