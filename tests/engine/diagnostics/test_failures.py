"""Hard starts, and runs that cannot go on: each says when, where and why, and keeps its rows."""

import math
import pickle

import numpy as np
import pytest

from plantwire.blocks import (
    Block,
    Input,
    ModelError,
    der,
    discrete,
    every,
    exp,
    log,
    param,
    require,
    sin,
    sqrt,
    tanh,
    time,
    var,
    when,
)
from plantwire.engine import SimulationError, Simulator, simulate


def failure(simulator, match, **options):
    with pytest.raises(SimulationError, match=match) as caught:
        simulator.run(**{"stop": 2, "step": 0.25} | options)
    return caught.value


class Faults(Block):
    """Each parameter sets off one fault."""

    grows, drains, sinks, leaks, swings, divides, loops = (param(default=0) for _ in range(7))
    x, y, level, shown, spare = var(start=1), var(start=1), var(start=1, ge=0), var(), var(start=0)
    ratio, flip = discrete(start=0), discrete(start=0)

    def equations(self):
        yield der(self.x) == self.grows * self.x**2
        yield der(self.y) == sqrt(1 - self.drains * time)
        yield self.shown == log(1 - self.sinks * time)
        yield der(self.level) == -self.leaks
        yield der(self.spare) == self.swings
        yield require(self.spare < 1, "the spare tank is full")
        yield every(1).do(self.ratio.set(1 / (1 - self.divides * time)), self.flip.set(self.loops * time))
        yield when(self.flip > 0.5).do(self.flip.set(-1))
        yield when(self.flip < -0.5).do(self.flip.set(1))


class Site(Block):
    unit = Faults()


@pytest.fixture(scope="module")
def site(engine):
    return Simulator(Site(), engine=engine)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("grows", r"in der\(x\) == grows.*unit.x escapes to infinity"),
        ("drains", r"in der\(y\) == sqrt.*not a number"),
        ("sinks", r"in shown == log.*(not a number|infinite)"),
        ("leaks", "level must be at least 0"),
        ("swings", "the spare tank is full"),
        ("divides", r"in every\(1\).*not a finite number"),
        ("loops", "sets itself off again without end"),
    ],
)
def test_a_failure_gives_its_time_block_equation_and_line_and_keeps_the_rows(site, fault, message, capfd):
    pattern = rf"Site failed at t = \S+ s: \S*unit: .*{message}.*test_failures.py:\d+"
    error = failure(site, pattern, params={f"unit.{fault}": 1}, step=0.3)
    assert error.time == pytest.approx(1, abs=1e-5)
    assert error.result.time == pytest.approx([0, 0.3, 0.6, 0.9])
    assert error.result["unit.x"] == pytest.approx(1 / (1 - (fault == "grows") * error.result.time), rel=1e-4)
    assert capfd.readouterr() == ("", "")


def test_a_simulator_runs_on_after_a_failure_and_the_error_can_be_pickled(site):
    error = pickle.loads(pickle.dumps(failure(site, "full", params={"unit.swings": 0.9})))
    assert error.result["unit.spare"] == pytest.approx(0.9 * error.result.time)
    assert site.run(stop=2, step=1)["unit.y"] == pytest.approx([1, 2, 3])


class Fold(Block):
    u = Input(default=1)
    z = var(guess=1)

    def equations(self):
        yield self.z**2 == self.u


@pytest.fixture(scope="module")
def fold(engine):
    return Simulator(Fold(), engine=engine)


def test_a_start_without_a_solution_names_the_largest_residuals(fold):
    error = failure(
        fold, r"(?s)cannot start: no solution was found for z.*residuals.*z\s*(\*\*|\^)\s*2 == u", params={"u": -1}
    )
    assert error.result.time.size == 0


@pytest.mark.parametrize("table", [([0, 2], [1, -1]), ([0, 1, 1, 2], [1, 1, -1, -1])])
def test_a_solution_that_ends_on_the_way_stops_the_run(fold, table):
    error = failure(fold, r"(?s)failed at.*== u", inputs={"u": table}, step=0.3)
    assert error.time == pytest.approx(1, abs=1e-4)
    assert error.result["z"] == pytest.approx(np.sqrt(error.result["u"]), rel=1e-6)


class Hard(Block):
    """Equations on which plain Newton iteration fails from these guesses."""

    flat = var(guess=3)
    steep = var(guess=-5)
    bounded = var(guess=100, ge=0)
    singular = var(guess=0)
    trapped = var(guess=0)
    proton = var(guess=1, ge=0, nominal=1e-7)

    def equations(self):
        yield tanh(self.flat) == 0.5
        yield exp(self.steep) == 1e12
        yield log(self.bounded) == -8
        yield self.singular**3 == 8
        yield self.trapped**3 - 2 * self.trapped + 2 == 0
        yield self.proton + 0.1 - 1e-14 / self.proton == 0


def test_hard_starts_are_solved(engine):
    result = simulate(Hard(), stop=1, step=1, engine=engine)
    root = min(np.roots([1, 0, -2, 2]), key=lambda each: abs(each.imag)).real
    exact = {"flat": math.atanh(0.5), "steep": math.log(1e12), "bounded": math.exp(-8), "singular": 2, "trapped": root}
    assert {name: result[name][0] for name in exact} == pytest.approx(exact, rel=1e-6)
    assert result["proton"][0] == pytest.approx(1e-13, rel=1e-4, abs=0)


def test_a_run_stays_on_the_branch_that_it_started_on(block, engine):
    plant = block(lambda m: [sin(m.z) == 0.99 * sin(time)], z=var(guess=0.1))
    result = simulate(plant, stop=50, step=2.5, engine=engine, rtol=1e-4)
    assert result["z"] == pytest.approx(np.arcsin(0.99 * np.sin(result.time)), abs=1e-3)


def test_start_values_that_contradict_an_equation_are_named(block, engine):
    plant = block(lambda m: [der(m.x) == -m.x, m.y == 2 * m.x], x=var(start=1), y=var(start=2))
    simulator = Simulator(plant, engine=engine)
    assert simulator.run(stop=1, step=1)["y"][0] == 2
    failure(simulator, "start value of y contradicts the equations and the start values of x", params={"y": 3})


def test_start_values_that_are_too_few_are_named(block):
    with pytest.raises(ModelError, match="nothing fixes the start of y"):
        Simulator(block(lambda m: [der(m.x) == m.y, der(m.y) == -m.x], x=var(start=1), y=var()))


def test_a_run_does_not_leap_from_a_fold_to_another_branch(block, engine):
    plant = block(lambda m: [m.z**3 - 3 * m.z == 2 * time], z=var(guess=-2))
    error = failure(Simulator(plant, engine=engine), "turn singular|no solution", step=0.3)
    assert error.time == pytest.approx(1, abs=1e-4)
