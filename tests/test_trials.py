"""The first hundred random plants are right, and the judge that says so can be trusted."""

import math
import random
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest

from trials import events, faults, reference, sources
from trials.generator import generate
from trials.judge import Outcome, judge
from trials.plant import Fault, Plant, Scale
from trials.routes import ROUTES
from trials.units import named

ROOT = Path(__file__).parent.parent
NATIVE = ROUTES["native"]
METRES = Scale(named("m"), 0, 1)


def python(*arguments):
    return subprocess.run([sys.executable, *arguments], cwd=ROOT, capture_output=True, text=True)


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(reference, "CACHE", tmp_path)


@pytest.fixture
def plant():
    """An empty plant that runs for 10 s, with a row each second."""
    return Plant(0, "test", random.Random(0), True, named("s"), pace=1, stop=10, rows=10)


def decaying(plant, ours="-$y / $lag", theirs="-$y / $lag"):
    part = plant.add("decay")
    part.param("lag", 2, named("s"), varies=True)
    part.declare("y", "Output", METRES.unit, start=1)
    part.equation(f"der($y) == {ours}")
    part.integrate("y", "1.0", 0.01)
    part.rate("y", theirs)
    return part.show("y", METRES)


@pytest.mark.parametrize("first", [0, 25, 50, 75])
def test_the_first_hundred_plants_are_right_or_refused_with_their_cause(first, omc):
    done = python("-m", "trials", "--first", str(first), "--count", "25", "--workers", "1")
    assert done.returncode == 0, done.stdout + done.stderr
    counts = next(line for line in done.stdout.splitlines() if line.startswith("| native")).split("|")
    assert int(counts[2]) + int(counts[3]) == 25, done.stdout


@pytest.mark.parametrize("route", ["native", "run_many", "sensitivities"])
@pytest.mark.parametrize(("factor", "outcome"), [(1, Outcome.RIGHT), (1.01, Outcome.WRONG)])
def test_a_rate_that_is_one_percent_off_is_flagged(plant, route, factor, outcome):
    decaying(plant, ours=f"-{factor} * $y / $lag")
    assert judge(plant, ROUTES[route]).outcome == outcome


@pytest.mark.parametrize(("error", "outcome"), [(5e-4, Outcome.RIGHT), (2e-3, Outcome.WRONG), (np.nan, Outcome.WRONG)])
def test_one_row_counts_as_wrong_from_a_thousandth_of_the_range(plant, error, outcome):
    decaying(plant)
    rows = np.exp(-np.arange(11) / 2)[:, None]
    rows[7] += error
    assert judge(plant, NATIVE._replace(run=lambda _: rows)).outcome == outcome


@pytest.mark.parametrize(("error", "outcome"), [(0, Outcome.FALSE_WARNING), (0.1, Outcome.WARNED)])
def test_a_warning_is_counted_apart(plant, error, outcome):
    def run(_):
        warnings.warn("a doubt", stacklevel=1)
        return np.exp(-np.arange(11) / 2)[:, None] + error

    decaying(plant)
    assert judge(plant, NATIVE._replace(run=run)).outcome == outcome


def test_a_row_on_a_jump_may_show_either_side_but_no_other_row_may(plant):
    part = plant.add("step")
    part.follow("y", [4, 4], [0, 1])
    part.show("y", METRES)
    steps = [(np.arange(11.0) >= at)[:, None] * 1.0 for at in (3, 4, 5, 6)]
    outcomes = [judge(plant, NATIVE._replace(run=lambda _, rows=rows: rows)).outcome for rows in steps]
    assert outcomes == [Outcome.WRONG, Outcome.RIGHT, Outcome.RIGHT, Outcome.WRONG]


def test_a_chaotic_plant_is_neither_right_nor_wrong(plant):
    part = plant.add("map")
    part.integrate("x", "0.1", 1)
    part.rate("x", "$x / 100")
    part.at(np.arange(1, 80) / 8 + 0.01, x="3.9 * $x * (1 - $x)")
    part.show("x", METRES)
    assert judge(plant, NATIVE._replace(run=lambda _: np.zeros((11, 1)))).outcome == Outcome.UNSETTLED


def test_a_refusal_is_true_only_where_it_names_the_part_and_the_cause(plant):
    sources.constant(plant, METRES)
    faults.sliding(plant)
    assert judge(plant, NATIVE).outcome == Outcome.REFUSED
    for other in (Fault("sliding1", "infinity"), Fault("constant0", "chatter"), None):
        plant.fault = other
        assert judge(plant, NATIVE).outcome == Outcome.WRONGLY_REFUSED


def test_an_ill_posed_plant_that_runs_is_wrong(plant):
    plant.fault = Fault(decaying(plant).part.name, "infinity")
    assert judge(plant, NATIVE).outcome == Outcome.WRONG


def test_the_reference_meets_the_closed_forms_of_a_delay_late_samples_and_a_relay(plant):
    signal = decaying(plant)
    for add in (events.transport, events.sampler, events.relay):
        add(plant, signal)
    known, t = plant.constants, np.arange(11.0)
    period, offset, late = known["sampler2_period"], known["sampler2_offset"], known.get("sampler2_delay", 0)
    ticks = np.floor((t - late - offset) / period)
    known["relay3_low"], known["relay3_high"] = 0.2, 0.5
    exact = [
        np.exp(-t / 2),
        np.exp(-np.maximum(t - known["transport1_delay"], 0) / 2),
        np.where(ticks < 0, 1, np.exp(-(offset + ticks * period) / 2)),
        t > 2 * math.log(5),
    ]
    found = reference.solution(plant, reference.FIRST)
    assert np.allclose([found.low, found.high], np.column_stack(exact), rtol=0, atol=1e-6)


def test_the_reference_keeps_the_area_of_a_narrow_corner(plant):
    part = plant.add("corner")
    part.integrate("y", "0.0", 0.01)
    part.rate("y", "maximum(0, sin(2 * pi * time) - 0.95)")
    part.show("y", METRES)
    plant.max_step = 1 / 40
    area = (math.sqrt(1 - 0.95**2) - 0.95 * math.acos(0.95)) / math.pi
    assert reference.solution(plant, reference.FIRST).low[-1, 0] == pytest.approx(10 * area, rel=1e-5)


def test_a_hang_or_a_crash_spoils_no_other_trial():
    done = python(
        "-c",
        "import os, signal\n"
        "from trials.workers import Outcome, Verdict, verdicts\n"
        "tasks = {'hang': signal.pause, 'crash': lambda: os._exit(3), 'sound': lambda: Verdict(Outcome.RIGHT)}\n"
        "for task, verdict in sorted(verdicts(lambda name: tasks[name](), tasks, 2, 2)): print(task, *verdict)",
    )
    assert done.stdout.splitlines() == [
        "crash refused wrongly the process ended with the code 3",
        "hang refused wrongly no answer in 2 s",
        "sound right ",
    ]


def test_plants_and_references_are_made_without_plantwire_and_alike_in_every_process():
    done = python(
        "-c",
        "import sys\n"
        "from trials import generator, reference\n"
        "plants = [generator.generate(seed) for seed in range(200)]\n"
        "assert not any(name.startswith(('plantwire', 'casadi', 'pint')) for name in sys.modules)\n"
        "print(*(each.script() + reference.source(each) for each in plants), end='')",
    )
    plants = [generate(seed) for seed in range(200)]
    assert done.stdout == " ".join(each.script() + reference.source(each) for each in plants), done.stderr
