import math

import numpy as np
import pytest

from plantwire.blocks import Block, Input, InputError, PlantwireWarning, cos, der, exp, maximum, param, var
from plantwire.engine import Simulator, simulate
from plantwire.library.designs import AssumptionError, ExtremumSeeker, close_loop, extremum_seeker
from plantwire.library.designs.line_search import DONE, NUMBERS, PAIRING, LineSearch


class Series(Block):
    """A to B to C in a stirred tank. B is largest at the dilution rate sqrt(k1 k2)."""

    time_unit = "min"
    D = Input("1/min", default=1)
    k1, k2 = param("1/min", default=2), param("1/min", default=0.32)
    A, B = var("mol/L", start=0), var("mol/L", start=0)
    lost = var("mol/L")

    def equations(self):
        yield der(self.A) == self.D * (1 - self.A) - self.k1 * self.A
        yield der(self.B) == self.k1 * self.A - (self.D + self.k2) * self.B
        yield self.lost == 1 - self.B


class Hill(Block):
    q = Input(default=0)
    top = param(default=0)
    height = var()

    def equations(self):
        yield self.height == exp(self.q - self.top) * (1 - self.q + self.top)


def for_series(**options):
    return extremum_seeker(Series(), **{"inputs": "D", "outputs": "B", "bounds": (0.1, 3), **options})


@pytest.mark.parametrize("options", [{}, {"search": "fibonacci"}, {"outputs": "lost", "minimise": True}], ids=str)
def test_it_finds_the_best_dilution_rate_on_the_model_and_on_the_running_plant(options):
    seeker = for_series(tolerance="0.6 1/h", **options)
    report = seeker.report
    assert report.final_interval[0] < 0.8 < report.final_interval[1] <= report.final_interval[0] + 0.01
    assert report.slowest == pytest.approx(1 / (report.probes[:, 0].min() + 0.32))
    loop = Simulator(close_loop(Series(), seeker.replace(dwell=30)))
    assert loop.run(times=30 * np.arange(len(report.probes)), rtol=1e-10)["plant.D"] == pytest.approx(
        report.probes[:, 0]
    )
    other = loop.run(stop=900, step=900, params={"plant.k2": 2}, rtol=1e-10)
    assert other["controller.done"].tolist() == [0, 1] and other["plant.D"][-1] == pytest.approx(2, abs=0.005)


def searched(function, guess, stride, tolerance, fibonacci):
    machine = LineSearch(0, 1, tolerance, fibonacci, NUMBERS)
    states = [machine.begun(guess, stride)]
    while states[-1].phase != DONE:
        states.append(machine.after(states[-1], function(states[-1].probe)))
        assert len(states) < 200
    return states


def random_cases(count):
    random = np.random.default_rng(1)
    for _ in range(count):
        top, guess = np.clip(random.uniform(-0.2, 1.2, 2), 0, 1)
        yield top, guess, random.choice([-1, 1]) * 10 ** random.uniform(-1.5, 0.3), 10 ** random.uniform(-4, 0)


def test_each_search_encloses_the_top_and_fibonacci_is_never_the_longer():
    saved = 0
    for top, guess, stride, tolerance in random_cases(400):
        runs = [
            searched(lambda q, top=top: -abs(q - top) * (1 + (q > top)), guess, stride, tolerance, each)
            for each in (False, True)
        ]
        for states in runs:
            assert states[-1].lower <= top <= states[-1].upper <= states[-1].lower + tolerance
            assert all(0 <= each.probe <= 1 for each in states)
        assert len(runs[1]) <= len(runs[0])
        saved += len(runs[0]) - len(runs[1])
    assert saved > 0


def test_fibonacci_points_divide_the_interval_in_fibonacci_numbers():
    states = searched(lambda q: -abs(q - 0.52), 0.5, 0.13, 0.023, fibonacci=True)
    first = next(row for row, each in enumerate(states) if each.phase == PAIRING)
    assert [each.probe for each in states[first : first + 4]] == pytest.approx([0.37 + 0.02 * k for k in (5, 8, 10, 7)])


@pytest.mark.parametrize("search", ["golden", "fibonacci"])
def test_the_block_makes_the_probes_of_the_search_on_numbers(search):
    seeker = ExtremumSeeker(search=search, low=0, high=1, dwell=1)
    loop = Simulator(close_loop(Hill(), seeker, measures={"measurement": "height"}, drives={"y": "q"}))
    for top, guess, stride, tolerance in random_cases(60):
        states = searched(
            lambda q, top=top: math.exp(q - top) * (1 - q + top), guess, stride, tolerance, search == "fibonacci"
        )
        params = {
            "plant.top": top,
            "controller.guess": guess,
            "controller.stride": stride,
            "controller.tolerance": tolerance,
        }
        result = loop.run(stop=len(states) + 1, step=1, params=params)
        assert result["plant.q"] == pytest.approx([each.probe for each in [*states, states[-1], states[-1]]])


def test_a_plant_with_two_maxima_or_none_or_no_rest_is_refused(block):
    def plant(rate):
        return block(lambda s: [der(s.x) == rate(s)], q=Input(default=1), x=var(start=0))

    for rate, text in (
        (lambda s: cos(s.q) - s.x, "a single maximum, but the steady x has one near each of q = 0 and 6.5"),
        (lambda s: 1 - s.x + 0 * s.q, "a single maximum, but the steady x does not depend on q"),
        (lambda s: s.x - s.q, "a plant that settles, but at q = 4 its steady state is unstable"),
        (lambda s: 1 + s.q + s.x**2, "a plant that settles, but at q = 4 it has no steady state"),
    ):
        with pytest.raises(AssumptionError, match=text):
            extremum_seeker(plant(rate), inputs="q", outputs="x", bounds=(0, 8))


def test_a_search_that_would_end_on_a_plateau_is_refused(block):
    plant = block(lambda s: [der(s.x) == maximum(s.q * (2 - s.q), 0) - s.x], q=Input(default=1), x=var(start=0))
    with pytest.raises(AssumptionError, match="slopes towards its extremum"):
        extremum_seeker(plant, inputs="q", outputs="x", bounds=(0, 8))
    found = extremum_seeker(plant, inputs="q", outputs="x", bounds=(0, 8), guess=1.5).report
    assert found.optimum == pytest.approx(1, abs=0.02)


def test_a_dwell_that_is_too_short_warns():
    with pytest.warns(PlantwireWarning, match="readings are transients"):
        for_series(dwell="30 s")


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"bounds": (0, None)}, "two different finite values"),
        ({"guess": 5}, "guess must lie within"),
        ({"stride": 0}, "stride must be"),
        ({"tolerance": 0}, "tolerance must be"),
        ({"search": "newton"}, "'golden' or 'fibonacci'"),
        ({"outputs": "b"}, "Did you mean 'B'"),
    ],
)
def test_a_bad_argument_is_named(options, text):
    with pytest.raises(InputError, match=text):
        for_series(**options)


def test_the_block_refuses_a_guess_outside_its_bounds():
    with pytest.raises(InputError, match="guess must lie from low to high"):
        simulate(ExtremumSeeker(guess=2, stride=0.1, low=0, high=1, tolerance=0.01, dwell=1), stop=1, engine="casadi")
