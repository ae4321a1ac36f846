import math
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest

from plantwire.blocks import Input, InputError, PlantwireWarning, der, exp, param, require, sqrt, var
from plantwire.compose import Flowsheet, flatten
from plantwire.engine import Simulator, simulate
from plantwire.library import AM1, Feed, PlugFlowReactor, Sink, TwoStagePlant, plant
from plantwire.studies import SteadyStateError, equilibria, steady_state

pytestmark = pytest.mark.filterwarnings("error")
AM1_STATES = [f"reactor.{name}" for name in ("X1", "X2", "S1", "S2")]


def values(point, paths=AM1_STATES):
    return [point[path] for path in paths]


def quietly(*arguments, **keywords):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*the search led to", PlantwireWarning)
        return steady_state(*arguments, **keywords)


@pytest.fixture(scope="module")
def reactor(block):
    """An exothermic reactor with a cold, a middle and an ignited steady state."""

    def equations(self):
        rate = self.Da * (1 - self.x) * exp(self.T)
        yield [der(self.x) == rate - self.x, der(self.T) == 8 * rate - self.T]

    return flatten(block(equations, x=var(start=0, ge=0, le=1), T=var(start=0), Da=param(default=0.02)))


def test_am1_has_its_reference_equilibria_and_eigenvalues(am1, static):
    expected = static["damping-feedback"]
    cases = {"D027_inlet15": {}, "D0275_inlet15": {"D": 0.275}, "D027_inlet25": {"S1_in": 25, "S2_in": 25}}
    for name, params in cases.items():
        point = quietly(am1, params=params, guess=dict.fromkeys(AM1_STATES, 1))
        assert values(point) == pytest.approx(expected[f"equilibrium_{name}"], rel=1e-9)
    point = steady_state(am1)
    assert point.eigenvalues == pytest.approx(expected["open_loop_eigenvalues_real"], rel=1e-9)
    assert (point.stability, point.is_stable, point.washed_out) == ("stable", True, ())


def test_the_two_stage_plant_is_trimmed_from_rough_guesses(static):
    expected, model = static["two-stage-digester"], flatten(TwoStagePlant())
    paths, random = [each.path for each in model.states] + ["D1", "D2"], np.random.default_rng(0)
    exact = np.array(list(expected["equilibrium"].values()))
    for guess in [np.ones(11), *(exact * 10 ** random.uniform(-1, 1, 11) for _ in range(5))]:
        fix = {"acidogenic.S1": 4, "methanogenic.S2": "0.04 mol/L"}
        point = quietly(model, fix=fix, free=["D1", "D2"], guess=dict(zip(paths, guess, strict=True)))
        assert values(point, paths) == pytest.approx(exact, rel=1e-9)
        assert point.eigenvalues == pytest.approx(expected["open_loop_eigenvalues"], rel=1e-8)
    assert values(quietly(model, guess=dict.fromkeys(paths[:9], 1)), paths) == pytest.approx(exact, rel=1e-9)


def test_adm1_reaches_its_published_steady_state_from_rough_guesses(adm1, published_adm1):
    published, states = published_adm1
    random = np.random.default_rng(1)
    scattered = [{path: published[path] * 10 ** random.uniform(-2, 2) for path in states} for _ in range(2)]
    for guess in [None, dict.fromkeys(states, 0), dict.fromkeys(states, 1), *scattered]:
        point = quietly(adm1, guess=guess)
        assert {path: point[path] for path in published} == pytest.approx(published, rel=1e-7, abs=0)


def test_a_sour_digester_counts_as_washed_out_although_its_feed_brings_biomass(adm1):
    guess = {"digester.S_ac": 12, "digester.X_ac": 0.007, "digester.pH": 5, "digester.S_IC": 0.02}
    sour = steady_state(adm1, guess=guess, washout=True)
    assert sour.is_stable and sour["digester.pH"] < 5.5 and "digester.X_ac" in sour.washed_out
    with pytest.warns(PlantwireWarning, match=r"stable, with .*digester\.X_ac.* washed out\. The one returned"):
        assert steady_state(adm1, guess=guess)["digester.pH"] > 7


def test_a_search_near_washout_tells_it_from_the_working_point(am1, am1_equilibria):
    guess = dict(zip(AM1_STATES, (1e-9, 0, 15, 15), strict=True))
    with pytest.warns(
        PlantwireWarning, match="unstable, with .*reactor.X2 washed out. The one returned instead is stable"
    ):
        assert values(steady_state(am1, guess=guess)) == pytest.approx(am1_equilibria(0.27)[-1])
    washout = steady_state(am1, guess=guess, washout=True)
    assert values(washout) == pytest.approx([0, 0, 15, 15])
    assert (washout.stability, washout.washed_out) == ("unstable", ("reactor.X1", "reactor.X2"))
    assert washout.eigenvalues[-1] == pytest.approx(1.2 * 15 / 22.1 - 0.135)


def test_a_stable_washout_gives_way_to_the_working_point_beside_it(am1):
    params = {"D": 1.07, "S2_in": 400, "reactor.S2": 400}
    with pytest.warns(
        PlantwireWarning, match="is stable, with reactor.X2 washed out. The one returned instead is stable"
    ):
        assert steady_state(am1, params=params)["reactor.S2"] < math.sqrt(9.28 * 256)


def test_washout_is_announced_where_it_is_all_there_is(am1):
    with pytest.warns(PlantwireWarning, match="stable, with reactor.X1 and reactor.X2 washed out, and no working"):
        assert values(steady_state(am1, params={"D": 3})) == pytest.approx([0, 0, 15, 15])


def test_all_equilibria_of_am1_are_found_for_random_feeds(am1, am1_equilibria):
    random = np.random.default_rng(2)
    for D, S1_in, S2_in in [(1, 15, 400), *random.uniform((0.1, 2, 5), (1.2, 40, 400), (3, 3))]:
        found = equilibria(am1, params={"D": D, "S1_in": S1_in, "S2_in": S2_in})
        expected = np.array(sorted(am1_equilibria(D, S1_in, S2_in), key=lambda each: np.round(each, 6).tolist()))
        assert np.array(sorted(map(values, found), key=lambda each: np.round(each, 6).tolist())) == pytest.approx(
            expected
        )
        assert [len(each.washed_out) for each in found] == sorted((expected[:, :2] == 0).sum(axis=1))


def test_a_guess_chooses_among_steady_states_that_are_no_washout(reactor):
    points = sorted(equilibria(reactor), key=lambda each: each["T"])
    assert [each.stability for each in points] == ["stable", "unstable", "stable"]
    for point in points:
        assert point["x"] / (1 - point["x"]) * math.exp(-8 * point["x"]) == pytest.approx(0.02)
        near = steady_state(reactor, guess={"x": 0.97 * point["x"], "T": 1.03 * point["T"]})
        assert near["T"] == pytest.approx(point["T"]) and not near.washed_out
    assert steady_state(reactor)["T"] == pytest.approx(points[0]["T"])


def test_bounds_choose_too_and_may_be_on_computed_variables(reactor, am1):
    assert steady_state(reactor, bounds={"T": (6, None)})["x"] > 0.9
    assert len(equilibria(reactor, bounds={"T": (None, 6)})) == 2
    assert len(equilibria(am1, bounds={"reactor.q_M": (1, None)})) == 2
    with pytest.raises(SteadyStateError, match=r"reactor\.q_M is .*outside its bounds"):
        steady_state(am1, bounds={"reactor.q_M": (500, None)})


def test_a_trim_finds_a_parameter_and_one_that_follows_another(am1):
    point = steady_state(am1, fix={"reactor.S1": 2}, free="reactor.kinetics.growth1.K_S")
    assert point["reactor.kinetics.growth1.K_S"] == pytest.approx(2 * (1.2 - 0.135) / 0.135)
    line = Flowsheet(time_unit="d")
    parts = {"feed": Feed(medium=AM1, Q=1, S1=15, S2=15), "tube": PlugFlowReactor(medium=AM1, count=2, volume=4)}
    feed, tube = (line.add(*each) for each in parts.items())
    line.connect(feed.outlet, tube.inlet)
    line.connect(tube.outlet, line.add("sink", Sink(medium=AM1)).inlet)
    point = steady_state(line, fix={"tube.cells.0.S1": 1}, free="tube.cells.0.volume")
    assert point["tube.cells.0.volume"] == pytest.approx(0.5 / (1.2 / 8.1))
    assert point["tube.cells.1.volume"] == 2


def test_a_trim_needs_no_default_for_its_free_input(block):
    tank = block(lambda self: [der(self.h) == self.q - sqrt(self.h)], h=var(start=1, ge=0), q=Input())
    assert steady_state(tank, fix={"h": 900}, free="q")["q"] == pytest.approx(30)
    assert steady_state(tank, params={"q": 0})["h"] == 0
    with pytest.raises(InputError, match="nothing determines q"):
        steady_state(tank)


def test_a_trim_out_of_reach_says_how_far_it_got(am1):
    with pytest.raises(SteadyStateError, match=r"reactor\.S1 is 3\.\d+, not 5\.\nAt a bound: D = 0\.[78]"):
        steady_state(am1, fix={"reactor.S1": 5}, free="D", bounds={"D": (0, 0.8)})
    with pytest.raises(SteadyStateError, match="not 20"):
        steady_state(am1, fix={"reactor.S1": 20}, free="D")


def test_the_centre_of_a_limit_cycle_is_found_and_is_unstable(block):
    def brusselator(self):
        yield [der(self.x) == 1 - 4 * self.x + self.x**2 * self.y, der(self.y) == 3 * self.x - self.x**2 * self.y]

    point = steady_state(block(brusselator, x=var(start=2), y=var(start=1)))
    assert (point["x"], point["y"], point.stability) == (pytest.approx(1), pytest.approx(3), "unstable")
    assert point.eigenvalues == pytest.approx([0.5 - 0.75**0.5 * 1j, 0.5 + 0.75**0.5 * 1j])


def test_an_undamped_oscillator_and_a_flat_root_are_marginal(block):
    swing = block(lambda self: [der(self.x) == self.v, der(self.v) == 2 - self.x], x=var(start=1), v=var(start=0))
    assert dict(steady_state(swing)) == pytest.approx({"x": 2, "v": 0})
    assert steady_state(swing).stability == "marginal"
    flat = steady_state(block(lambda self: [der(self.x) == -(self.x**3)], x=var(start=1)))
    assert (flat["x"], flat.stability) == (0, "marginal")


def test_algebraic_unknowns_are_solved_and_add_no_eigenvalue(block):
    def equations(self):
        yield [der(self.x) == 2 - self.z, self.z**3 + self.z == self.x]

    point = steady_state(block(equations, x=var(start=0), z=var()))
    assert (point["x"], point["z"], point["der(x)"]) == pytest.approx((10, 2, 0))
    assert point.eigenvalues == pytest.approx([-1 / 13])
    assert steady_state(block(lambda self: [self.z**3 + self.z == 10], z=var()))["z"] == pytest.approx(2)
    assert steady_state(block(lambda self: [self.z == 10], z=var()))["z"] == 10


@pytest.mark.parametrize("rate", [lambda x: 1 + x**2, lambda x: exp(-x), lambda x: 1e-12 + 0 * x])
def test_a_plant_that_never_rests_is_refused(block, rate):
    with pytest.raises(SteadyStateError, match="x keeps changing"):
        steady_state(block(lambda self: [der(self.x) == rate(self.x)], x=var(start=0)))


def test_a_solution_that_breaks_an_assertion_is_refused(block):
    tank = block(lambda self: [der(self.h) == 3 - self.h, require(self.h < 2, "the tank spills")], h=var(start=1))
    with pytest.raises(SteadyStateError, match="the tank spills"):
        steady_state(tank)


def test_a_long_tube_is_solved_with_sparse_matrices(block):
    def equations(self):
        cells = list(self.c)
        yield (der(c) == before - c - 0.01 * c for before, c in zip([1, *cells], cells, strict=False))

    point = steady_state(block(equations, c=var(over=400, start=0)))
    assert list(point.states.values()) == pytest.approx(1.01 ** -np.arange(1, 401))
    assert point.eigenvalues == pytest.approx(np.full(400, -1.01))


@pytest.mark.parametrize("name", ["am1-sampled", "two-stage", "adm1"])
def test_a_run_that_starts_there_stays_there(name):
    simulator = Simulator(plant(name), engine="casadi")
    point = steady_state(simulator, time=0)
    result = simulator.run(stop=2, step=1, params=point.params, rtol=1e-9)
    for path, value in point.states.items():
        assert result[path] == pytest.approx(value, rel=1e-7)


def test_its_params_hold_what_was_given_and_what_was_freed(am1):
    point = steady_state(am1, params={"S1_in": 20, "reactor.S1": 3, "D": 0.1}, fix={"reactor.S1": 2}, free="D")
    result = simulate(am1, stop=30, step=30, params=point.params, engine="casadi")
    assert (result["reactor.S1"], result["S1_in"][0]) == (pytest.approx(2), 20)
    assert steady_state(am1, params={"S1_in": 20}, guess=result)["reactor.S1"] == pytest.approx(0.9)
    assert steady_state(am1, guess=point)["reactor.S1"] == pytest.approx(0.9)


def test_it_has_a_table_a_file_and_a_plot_and_can_be_pickled(am1, tmp_path):
    points = equilibria(am1)
    points[0].save(tmp_path / "one.csv", "reactor.S1", "D")
    assert pd.read_csv(tmp_path / "one.csv").to_numpy().tolist() == [
        ["reactor.S1", pytest.approx(0.9), "g COD/L"],
        ["D", 0.27, "1/d"],
    ]
    assert points.to_frame()["stability"].tolist() == ["stable", "unstable", "unstable", "unstable"]
    assert len(points.plot(file=tmp_path / "all.svg").axes[0].lines) == 4
    again = pickle.loads(pickle.dumps(points[0]))
    assert (again["reactor.q_M"], again.stability) == (points[0]["reactor.q_M"], "stable")
    assert "reactor.S3" not in again


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"fix": {"reactor.S1": 2}}, "fix has 1 and free 0"),
        ({"fix": {"reactor.S1": -2}, "free": "D"}, "must be at least 0"),
        ({"fix": {"reactor.S1": "2 m"}, "free": "D"}, "fix: reactor.S1"),
        ({"fix": {"S1_in": 2}, "free": "D"}, "Set it in params"),
        ({"fix": {"reactor.S1": 2}, "free": "reactor.S2"}, "reactor.S2 is a state"),
        ({"fix": {"reactor.S1": 2}, "free": "reactor.mu1"}, "given by an equation"),
        ({"guess": {"reactor.s1": 2}}, "Did you mean 'reactor.S1'"),
        ({"guess": {"reactor.S1": math.inf}}, "must be finite"),
        ({"guess": {"D": 2}}, "not free"),
        ({"guess": [1, 2, 3, 4]}, "guess is a dict"),
        ({"bounds": {"reactor.S1": (3, 1)}}, "below the high end"),
        ({"bounds": {"reactor.S1": 3}}, "takes a pair"),
        ({"bounds": {"reactor.S1": (-3, -1)}}, "declared range"),
        ({"frozen": "D"}, "frozen takes states"),
        ({"params": {"reactor.volume": -1}}, "must be above 0"),
        ({"params": {"reactor.volum": 1}}, "Did you mean"),
    ],
)
def test_bad_arguments_are_named(am1, keywords, message):
    with pytest.raises(InputError, match=message):
        steady_state(am1, **keywords)


def test_a_point_at_which_the_rates_are_merely_steep_is_no_steady_state(block):
    def equations(self):
        rate = 7.2e10 * exp(-8750 / self.T) * self.c  # vast below zero kelvin
        yield der(self.c) == 1 - self.c - rate
        yield der(self.T) == 350 - self.T + 209.2 * rate + 2.092 * (270 - self.T)

    (point,) = equilibria(block(equations, c=var(start=1), T=var(start=300)))
    assert 3.092 * point["T"] == pytest.approx(350 + 2.092 * 270 + 209.2 * (1 - point["c"])) and point["T"] > 0
