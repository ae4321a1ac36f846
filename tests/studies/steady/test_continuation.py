import math
import pickle

import numpy as np
import pandas as pd
import pytest

from plantwire.blocks import Input, InputError, PlantwireWarning, clip, delay, der, discrete, every, param, var, where
from plantwire.engine import simulate
from plantwire.library import plant
from plantwire.studies import SteadyStateError, continuation

pytestmark = pytest.mark.filterwarnings("error")


def special(diagram):
    return [(each.kind, pytest.approx(each.value, abs=1e-8)) for each in diagram.points]


def scalar(block, rate, start=1.0, **keywords):
    return block(lambda self: [der(self.x) == rate(self.x, self.p)], x=var(start=start, **keywords), p=param(default=1))


def haldane(S):
    return 0.74 * S / (9.28 + S + S**2 / 256)


@pytest.fixture(scope="module")
def diagram(am1):
    return continuation(am1, wrt="D", bounds=(0, 2), params={"S2_in": 100})


def test_am1_has_the_washouts_and_the_fold_of_its_growth_laws(diagram):
    from scipy.optimize import brentq

    fold = 0.74 / (1 + 2 * math.sqrt(9.28 / 256)) / 0.5
    soured = brentq(lambda D: haldane(100 + 116.5 / 42.14 * (15 - 7.1 * D / (2.4 - D))) - 0.5 * D, 0.1, 1.5, xtol=1e-13)
    washouts = [("branch point", value) for value in (soured, 2 * haldane(100), 2 * 1.2 * 15 / 22.1)]
    assert special(diagram) == [*washouts[:2], ("fold", fold), ("fold", fold), washouts[2]]
    assert diagram.working_range == [pytest.approx((0, fold))]
    working = next(each.state for each in diagram.points if each.kind == "fold" and not each.state.washed_out)
    assert (working["reactor.S2"], working.stability) == (pytest.approx(math.sqrt(9.28 * 256), rel=1e-7), "marginal")
    assert "A stable working point exists for D from 0 1/d to 1.07185 1/d" in str(diagram)


def test_on_a_thin_feed_the_methanogens_wash_out_before_any_fold(am1):
    diagram = continuation(am1, wrt="D", bounds={"D": (0.05, "0.1 1/h")})
    ((_, limit),) = diagram.working_range
    assert haldane(15 + 116.5 / 42.14 * (15 - 7.1 * limit / (2.4 - limit))) == pytest.approx(0.5 * limit, rel=1e-9)
    assert {each.kind for each in diagram.points} == {"branch point"}


def test_the_branches_hold_all_equilibria_and_no_others(diagram, am1_equilibria):
    paths = [f"reactor.{name}" for name in ("X1", "X2", "S1", "S2")]
    for D in (0.2, 0.97, 1.03, 1.3, 1.9):
        found = sorted([round(each[path], 6) for path in paths] for each in diagram.at(D))
        assert found == sorted(np.round(am1_equilibria(D, 15, 100), 6).tolist())
    for branch in diagram.branches:
        assert np.abs(branch["der(reactor.S2)"]).max() < 1e-7


def test_stability_along_a_branch_changes_at_the_fold(diagram):
    branch = next(each for each in diagram.branches if each["reactor.X1"].any() and each["reactor.X2"].any())
    inner = (branch["D"] > 0) & (np.array(branch.stability) != "marginal")
    assert (branch.is_stable == (branch["reactor.S2"] < math.sqrt(9.28 * 256)))[inner].all()


def test_a_run_can_start_from_a_point_of_a_branch(am1, diagram):
    point = diagram.at(1.03)[0]
    result = simulate(am1, stop=5, step=5, params=point.params, engine="casadi")
    assert (result["D"][0], result["reactor.S2"][-1]) == pytest.approx((1.03, point["reactor.S2"]))


def test_adm1_sours_just_past_the_end_of_its_working_range(adm1):
    diagram = continuation(adm1, wrt="feed.Q", bounds=(600, 800), starts=1)
    ((_, limit),) = diagram.working_range
    assert ("fold", limit) in special(diagram)
    for factor, is_sour in ((0.99, False), (1.02, True)):
        params = diagram.at(0.98 * limit)[0].params | {"feed.Q": factor * limit}
        assert (simulate(adm1, stop=500, step=500, params=params, engine="casadi")["digester.pH"][-1] < 6) == is_sour


def test_an_s_shaped_curve_has_two_folds(block):
    diagram = continuation(scalar(block, lambda x, p: p + x - x**3), wrt="p", bounds=(-2, 2))
    assert special(diagram) == [("fold", -2 / 27**0.5), ("fold", 2 / 27**0.5)]
    assert len(diagram.branches) == 1
    assert [each.stability for each in diagram.at(0.1)] == ["stable", "stable", "unstable"]


def test_both_arms_of_a_pitchfork_are_followed_from_its_branch_point(block):
    fork = scalar(block, lambda x, p: (p - 0.99) * x - x**3, start=-0.0)
    diagram = continuation(fork, wrt="p", bounds=(-1, 1), starts=1)
    assert special(diagram) == [("branch point", 0.99)]
    assert sorted(each["x"] for each in diagram.at(1)) == pytest.approx([-0.1, 0, 0.1])


def test_a_closed_curve_is_followed_once(block):
    diagram = continuation(scalar(block, lambda x, p: 1 - (x - 3) ** 2 - p**2, 4), wrt="p", bounds=(-2, 2))
    assert special(diagram) == [("fold", -1), ("fold", 1)]
    assert len(diagram.branches) == 1 and diagram.working_range == [pytest.approx((-1, 1))]


def test_oscillations_begin_where_theory_says(block):
    def brusselator(self):
        yield der(self.x) == 1 - (self.p + 1) * self.x + self.x**2 * self.y
        yield der(self.y) == self.p * self.x - self.x**2 * self.y

    def sampled(self):
        yield [der(self.x) == self.u, every(1).do(self.u.set(self.p * (1 - self.x)))]

    members = {"x": var(start=1), "p": param(default=1)}
    cases = {
        ("Hopf", 2): block(brusselator, y=var(start=1), **members),
        ("period doubling", 2): block(sampled, u=discrete(start=0), **members),
        ("Hopf", math.pi / 2): scalar(block, lambda x, p: p * (1 - delay(x, 1))),
    }
    for expected, loop in cases.items():
        assert special(continuation(loop, wrt="p", bounds=(0.5, 3), starts=2)) == [expected]


def test_a_branch_goes_round_the_corners_of_a_limit(block):
    diagram = continuation(scalar(block, lambda x, p: clip(3 * x + p, -1, 1) - x), wrt="p", bounds=(-3, 3))
    assert [(kind, round(value, 5)) for kind, value, _ in diagram.points] == [("fold", -2), ("fold", 2)]
    assert len(diagram.branches) == 1
    assert sorted(each["x"] for each in diagram.at(1)) == pytest.approx([-1, -0.5, 1])


def test_a_branch_goes_on_while_an_integrator_winds_up():
    diagram = continuation(plant("am1-sampled"), wrt="controller.setpoint", bounds=(0.1, 3), starts=1)
    assert diagram.working_range == [pytest.approx((0.1, 3))] and not diagram.points
    assert [diagram.at(aim)[0]["D"] for aim in (0.11, 1, 2.5)] == pytest.approx([0.05, 2.4 / 8.1, 0.5])


def test_a_branch_stops_at_a_bound_and_a_jump_is_reported(block):
    diagram = continuation(scalar(block, lambda x, p: p - x, le=1.5), wrt="p", bounds={"p": (0, 2), "x": (0.25, None)})
    assert special(diagram) == [("bound", 0.25), ("bound", 1.5)]
    with pytest.warns(PlantwireWarning, match="cannot be followed past p = 1.2"):
        diagram = continuation(scalar(block, lambda x, p: where(p > 1.2, 5, 1) - x), wrt="p", bounds=(0, 2))
    assert [diagram.at(p)[0]["x"] for p in (1.1, 1.3)] == pytest.approx([1, 5])


def test_twin_reactors_wash_out_together(block):
    def equations(self):
        yield (der(x) == x * (2 - self.p - x) for x in (self.a, self.b))

    twins = block(equations, a=var(start=1, ge=0), b=var(start=1, ge=0), p=param(default=1))
    diagram = continuation(twins, wrt="p", bounds=(0, 3))
    assert special(diagram) == [("branch point", 2)]
    assert diagram.working_range == [pytest.approx((0, 2))]
    assert len(diagram.at(1)) == 4


def test_a_conserved_total_and_a_trim_are_kept_along_a_branch(block, am1):
    def equations(self):
        yield [der(self.a) == self.b - self.q * self.a, der(self.b) == self.q * self.a - self.b]

    pair = block(equations, a=var(start=3), b=var(start=1), q=Input(default=1))
    (branch,) = continuation(pair, wrt="q", bounds=(0.5, 4), starts=4).branches
    assert branch["a"] == pytest.approx(4 / (1 + branch["q"])) and branch.is_stable.all()
    diagram = continuation(
        am1, wrt="reactor.kinetics.growth1.K_S", bounds=(5, 9), fix={"reactor.S1": 1}, free="D", starts=4
    )
    assert diagram.branches[0]["D"] == pytest.approx(2.4 / (1 + diagram.branches[0]["reactor.kinetics.growth1.K_S"]))


def test_it_can_be_pickled(diagram):
    again = pickle.loads(pickle.dumps(diagram))
    assert again.working_range == diagram.working_range
    assert again.at(0.5)[0]["reactor.q_M"] == diagram.at(0.5)[0]["reactor.q_M"]


def test_it_has_a_table_and_a_diagram_and_reports_progress(diagram, block, tmp_path):
    diagram.save(tmp_path / "branches.csv", "reactor.q_M")
    table = pd.read_csv(tmp_path / "branches.csv")
    assert list(table) == ["on branch", "D", "reactor.q_M", "stability", "special point"]
    assert (table["special point"] == "fold").sum() == 2
    figure = diagram.plot("reactor.S2", file=tmp_path / "diagram.svg")
    assert {each.get_linestyle() for each in figure.axes[0].lines} == {"-", "--", "None"}
    shares = []
    continuation(scalar(block, lambda x, p: p - x), wrt="p", bounds=(0, 2), starts=1, progress=shares.append)
    assert shares == sorted(shares) and shares[-1] == 1


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"wrt": "reactor.S1", "bounds": (0, 1)}, "reactor.S1 is a state"),
        ({"wrt": "D", "bounds": (0, None)}, "both ends"),
        ({"wrt": "D", "bounds": {"reactor.S1": (0, 1)}}, "both ends"),
        ({"wrt": "S1_in", "bounds": (-1, 1)}, "must be at least 0"),
        ({"wrt": "reactor.k6", "bounds": (1, 2)}, "has no effect"),
        ({"wrt": ["D", "S1_in"], "bounds": (0, 1)}, "one input or parameter"),
        ({"wrt": "D", "bounds": (0, 1), "starts": 0}, "starts must be"),
    ],
)
def test_bad_arguments_are_named(am1, keywords, message):
    with pytest.raises(InputError, match=message):
        continuation(am1, **keywords)


def test_a_plant_that_never_rests_has_no_diagram(block):
    with pytest.raises(SteadyStateError, match="no steady state was found"):
        continuation(scalar(block, lambda x, p: p + x**2), wrt="p", bounds=(1, 2), starts=1)
