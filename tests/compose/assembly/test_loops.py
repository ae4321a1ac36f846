"""Algebraic loops keep the accuracy that they have, for any parameters. Judged by exact fractions and closed forms."""

from fractions import Fraction

import numpy as np
import pytest
from scipy.optimize import brentq

from plantwire.blocks import Block, der, exp, param, sin, time, var
from plantwire.compose import flatten
from plantwire.compose.dae.start_point import start_point
from plantwire.engine import Simulator, simulate

on_both_engines = pytest.mark.parametrize("engine", ["native", "casadi"])


class Cascade(Block):
    """Cells that exchange with both neighbours and lose what they hold, fed at both ends."""

    back, forth, loss = param(default=1), param(default=1), param(default=1)
    S = var(start=1)
    size = 14

    def build(self):
        self.c = var(over=self.size)

    def equations(self):
        c = [self.S, *self.c, 1]
        yield der(self.S) == c[1] - self.S
        for behind, here, ahead in zip(c, c[1:], c[2:], strict=False):
            yield behind + self.back * ahead == (self.forth + self.back + self.loss) * here


@on_both_engines
@pytest.mark.parametrize("size", [5, 14, 300])
def test_a_cascade_agrees_with_numpy_whatever_its_parameters(engine, size):
    simulator = Simulator(type("Sized", (Cascade,), {"size": size})(), engine=engine)
    for back, loss in [(1, 1e3), (1, 1e6), (0, 0.5), (1e-9, 1e-3), (1e4, 1), (1, 0)]:
        run = simulator.run(stop=1, step=0.5, params={"back": back, "loss": loss})
        inverse = np.linalg.inv((1 + back + loss) * np.eye(size) - back * np.eye(size, k=1) - np.eye(size, k=-1))
        rate, supply = 1 - inverse[0, 0], back * inverse[0, -1]
        level = supply / rate + (1 - supply / rate) * np.exp(-rate)
        assert run["c"][-1] == pytest.approx(inverse[:, 0] * level + back * inverse[:, -1], rel=1e-5, abs=1e-12)


@on_both_engines
def test_a_grid_with_nonlinear_uptake_satisfies_every_equation(block, engine):
    side = 5
    line = 2 * np.eye(side) - np.eye(side, k=1) - np.eye(side, k=-1)
    outflow = np.kron(line, np.eye(side)) + np.kron(np.eye(side), line)

    def equations(s):
        for row, c in zip(outflow, s.c, strict=True):
            yield sum(row[k] * (1 - s.c[int(k)]) for k in np.flatnonzero(row)) == s.Da * c / (0.01 + c)

    simulator = Simulator(block(equations, c=var(over=side**2, ge=0), Da=param(default=1)), engine=engine)
    for Da in (1e-3, 1, 1e5):
        c = simulator.run(stop=1, step=1, params={"Da": Da})["c"][-1]
        assert c.min() > 0
        assert outflow @ (1 - c) == pytest.approx(Da * c / (0.01 + c), abs=1e-7)


def exactly(matrix, right):
    """Gauss-Jordan elimination without rounding, for each column on the right."""
    rows = [list(map(Fraction, row)) for row in np.column_stack([matrix, right])]
    for k in range(len(rows)):
        rows[k:] = sorted(rows[k:], key=lambda row: row[k] == 0)
        rows[k] = pivot = [each / rows[k][k] for each in rows[k]]
        for row in (row for row in rows if row[k] and row is not pivot):
            row[:] = [a - row[k] * b for a, b in zip(row, pivot, strict=True)]
    return np.array(rows, dtype=float)[:, len(rows) :]


@pytest.mark.parametrize("seed", range(8))
def test_a_random_linear_loop_is_as_accurate_as_its_condition_allows(block, seed):
    random = np.random.default_rng(seed)
    size = [2, 3, 4, 6, 8, 11, 13, 14][seed]
    ring = np.roll(np.eye(size), 1, axis=1)
    free = (np.eye(size) + (random.random((size, size)) < 1 / size) > 0) & (ring == 0)
    places = list(zip(*np.nonzero(free), strict=True))

    def equations(s):
        for row in range(size):
            terms = [s.a[k] * s.x[int(j)] for k, (i, j) in enumerate(places) if i == row]
            yield s.x[(row + 1) % size] == s.b[row] - sum(terms)

    members = {"x": var(over=size), "a": param(over=len(places), default=0.3), "b": param(over=size, default=1)}
    simulator, judged = Simulator(block(equations, **members), engine=["native", "casadi"][seed % 2]), 0
    for _ in range(12):
        a = random.normal(size=len(places)) * random.choice([0, 1e-8, 1e-3, 1, 1e3, 1e8], len(places))
        b = random.normal(size=size) * random.choice([0, 1e-6, 1], size)
        matrix = ring.copy()
        matrix[free] = a
        solved = exactly(matrix, np.column_stack([b, np.eye(size)]))
        expected, inverse = solved[:, 0], solved[:, 1:]
        condition = abs(inverse) @ (abs(matrix) @ abs(expected) + abs(b))
        found = simulator.run(stop=1, step=1, params={"a": a, "b": b})["x"][-1]
        assert (abs(found - expected) <= 1e-10 * condition + 1e-11 * bool(simulator.model.algebraics)).all()
        judged += expected.any()
    assert judged > 6


@on_both_engines
def test_a_trace_is_not_the_difference_of_two_large_values(block, engine):
    def equations(s):
        yield [s.free + s.bound == 2 + sin(time), s.bound == s.K * s.free]
        yield [s.metal + s.complex == 1, s.ligand + s.complex == 3 + sin(time), s.complex == s.K * s.metal * s.ligand]

    members = {name: var(ge=0) for name in ("free", "bound", "metal", "ligand", "complex")}
    run = simulate(block(equations, K=param(default=1), **members), params={"K": 1e14}, stop=3, step=1, engine=engine)
    assert run["free"] == pytest.approx((2 + np.sin(run.time)) / 1e14, rel=1e-9, abs=0)
    assert run["metal"] == pytest.approx(1e-14 / (2 + np.sin(run.time)), rel=1e-4, abs=0)


@on_both_engines
def test_the_flow_through_a_wide_open_valve_is_that_of_the_narrow_one_behind_it(block, engine):
    def equations(s):
        yield der(s.level) == -s.q
        yield [s.q == s.wide * (s.level - s.p), s.q + s.q**3 == s.p]

    plant = block(equations, level=var(start=2), p=var(), q=var(), wide=param(default=1e13))
    q = simulate(plant, stop=1, step=1, engine=engine)["q"][-1]
    assert np.log(q) + 1.5 * (q**2 - 1) == pytest.approx(-1, rel=1e-5)


@on_both_engines
@pytest.mark.parametrize("ranged", ["metal", "ligand", "c"])
def test_the_range_of_any_unknown_steers_a_loop_to_the_root_inside(block, engine, ranged):
    members = {name: var(guess=1) for name in ("metal", "ligand", "c")}
    members[ranged] = var(guess=0.4, le=0.6) if ranged == "c" else var(guess=1, ge=0)
    plant = block(lambda s: [s.c == 100 * s.metal * s.ligand, s.metal + s.c == 1, s.ligand + s.c == 0.5], **members)
    assert simulate(plant, stop=1, engine=engine)["c"] == pytest.approx((151 - np.sqrt(2801)) / 200)


@pytest.mark.parametrize("guessed", ["x", "y"])
@pytest.mark.parametrize("sign", [1, -1])
def test_the_guess_of_any_one_unknown_chooses_the_root(block, guessed, sign):
    members = {"x": var(), "y": var(), "shift": var(start=1)} | {guessed: var(guess=3 * sign)}
    plant = block(lambda s: [der(s.shift) == 0, s.y == s.x + s.shift, s.y**2 + 0.1 * s.x == 4], **members)
    assert simulate(plant, stop=1, engine="casadi")["y"] == pytest.approx(-0.05 + sign * np.sqrt(4.1025))


def test_what_follows_from_a_logarithm_is_not_left_to_the_solver(block):
    def equations(s):
        yield [s.H == exp(-np.log(10) * s.pH), s.OH == 1e-14 / s.H, s.ion == 0.1 * s.K / (s.K + s.H)]
        yield exp(-np.log(10) * s.pH) + 0.11 == s.OH + s.ion

    members = {"pH": var(guess=7), "H": var(ge=0), "OH": var(), "ion": var(), "K": param(default=2e-5)}
    model = flatten(block(equations, **members))
    assert model.dae.names["z"] == ["pH"]
    expected = brentq(lambda H: H + 0.11 - 1e-14 / H - 2e-6 / (2e-5 + H), 1e-14, 1, xtol=1e-25)
    assert simulate(model, stop=1, engine="casadi")["H"] == pytest.approx(expected, rel=1e-6, abs=0)


def test_a_small_dense_loop_keeps_its_accuracy_when_one_coupling_dominates(block):
    plant = block(lambda s: [s.G * sum(s.x) + s.x[k] == k for k in range(3)], x=var(over=3), G=param(default=1e5 / 3))
    model = flatten(plant)
    assert not model.algebraics
    found = [float(start_point(model).of(model.expression(f"x.{k}"))) for k in range(3)]
    assert found == pytest.approx(np.arange(3) - 1e5 / (1e5 + 1), abs=1e-10)
