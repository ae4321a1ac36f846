"""Each pass of the compiler by itself."""

import copy

import casadi as ca
import numpy as np
import pytest
from scipy.sparse import csr_array

from plantwire.blocks import (
    Block,
    Input,
    ModelError,
    Output,
    cos,
    der,
    discrete,
    every,
    exp,
    log,
    maximum,
    param,
    pre,
    sin,
    sqrt,
    tanh,
    time,
    var,
    when,
    where,
)
from plantwire.compose import flatten
from plantwire.compose.compiler import written_system
from plantwire.compose.dae.model import Detection
from plantwire.compose.dae.start_point import start_point
from plantwire.compose.flat import algebra
from plantwire.compose.flat.forms import Form, evaluate, slot
from plantwire.compose.structure.aliases import remove_aliases
from plantwire.compose.structure.index_reduction import reduce_index
from plantwire.compose.structure.matching import imbalance
from plantwire.compose.structure.sorting import sort


def test_equal_parts_share_their_forms(parts, sheet):
    def forms(count):
        plant = sheet(**{f"tank{k}": parts.Tank(area=k + 1) for k in range(count)})
        equations = written_system(plant, {}).statements.equations
        return len(equations) / count, len({each.form for each in equations})

    assert forms(1) == forms(20)


@pytest.mark.parametrize(
    "function",
    [exp, log, sqrt, sin, cos, tanh, abs, lambda x: x**x, lambda x: 1 / x**3, lambda x: maximum(x, 2 - x) * time],
)
def test_derivatives_in_time_agree_with_casadi(function):
    symbols, t = ca.SX.sym("v", 2), ca.SX.sym("t")
    expr = function(slot(0) * slot(0))
    rate = algebra.time_derivative(expr, lambda leaf: slot(1))
    value, ours = ca.vertsplit(evaluate([(Form(expr), (0, 1)), (Form(rate), (0, 1))], symbols, t))
    theirs = ca.jacobian(value, symbols[0]) * symbols[1] + ca.jacobian(value, t)
    for x in (0.7, 1.3):
        a, b = ca.Function("f", [symbols, t], [ours, theirs])([x, -0.4], 2)
        assert float(a) == pytest.approx(float(b), rel=1e-12)


def test_a_condition_inside_a_derivative_makes_no_state(block, first):
    members = {"x": var(start=1), "y": var(), "z": var()}
    plant = block(lambda s: [der(s.x * (s.y > 0)) == 3, s.y == 2, s.z == der(where(s.x, s.x, 0))], **members)
    assert (flatten(plant).system.index, first(plant, "z")) == (1, 3)


def test_aliases_keep_their_signs_start_values_and_ranges(block, first):
    members = {"x": var(), "y": var(start=3, le=5), "z": var()}
    plant = block(lambda s: [der(s.x) == 1 - s.y, s.y + s.x == 0, s.z == -s.y], **members)
    system = remove_aliases(written_system(plant, {}))
    assert len(system.statements.equations) == 1
    assert {system.variables[index].path: sign for index, (_, sign) in system.aliases.items()} == {"y": -1, "z": 1}
    assert flatten(plant).states[0].low == -5
    assert first(plant, "x", "y", "z", "der(x)") == [-3, 3, -3, -2]
    assert first(plant, "x", y=1) == -1


def test_aliased_states_share_their_derivative(block, first):
    plant = block(lambda s: [der(s.x) + 3 * der(s.y) == 4, s.x == -s.y], x=var(start=1), y=var())
    assert first(plant, "der(x)", "der(y)", "y") == [-2, 2, -1]


def test_an_action_on_a_negated_alias_sets_the_state_with_its_sign(block):
    equations = lambda s: [der(s.x) + 2 * der(s.y) == 1, s.x == -s.y, every(1).do(s.y.set(5))]  # noqa: E731
    model = flatten(block(equations, x=var(start=0), y=var()))
    assert float(model.events.actions[0].assignments[0].value) == 5 * model.entry("y").sign == -5


def test_the_decomposition_finds_both_faulty_parts():
    found = imbalance(csr_array([[1, 1, 0, 0], [0, 0, 1, 0], [0, 0, 1, 0], [0, 0, 1, 1]]))
    assert (sorted(found.loose_columns), found.missing, sorted(found.tight_rows), found.surplus) == (
        [0, 1],
        1,
        [1, 2],
        1,
    )


def test_an_index_one_system_passes_index_reduction_untouched(parts):
    system = remove_aliases(written_system(parts.TwoTanks(), {}))
    assert reduce_index(system) is system


def test_sorting_puts_each_unknown_after_what_it_needs_and_tears_a_loop(block):
    def equations(s):
        yield s.d == s.c + 1
        yield s.b + s.c == s.a
        yield s.b == exp(s.c)
        yield s.a == 1

    system = written_system(block(equations, a=var(), b=var(), c=var(), d=var()), {})
    stages = sort(system)
    assert [sorted(system.variables[i].path for i in each.unknowns) for each in stages] == [["a"], ["b", "c"], ["d"]]
    assert [len(each.torn) for each in stages] == [0, 1, 0]


@pytest.mark.parametrize("size", [2, 3, 5])
def test_a_linear_loop_agrees_with_numpy(block, first, size):
    matrix, right = np.random.default_rng(size).normal(size=(size, size)), np.arange(size)
    members = {"x": var(over=size), "a": param(over=size * size, default=matrix.ravel())}
    plant = block(lambda s: [sum(s.a[k * size + j] * s.x[j] for j in range(size)) == k for k in range(size)], **members)
    assert first(plant, *(f"x.{k}" for k in range(size))) == pytest.approx(np.linalg.solve(matrix, right))
    assert len(flatten(plant).algebraics) == (size if size > 3 else 0)


def test_a_loop_that_is_singular_but_for_rounding_is_caught(block):
    def loop(a):
        return block(
            lambda s: [s.y == 1 - s.x, (s.a + 0.2) * s.x + 0.3 * s.y == 1], x=var(), y=var(), a=param(default=a)
        )

    for a, holds in ((0.1, 0), (0.1001, 1)):
        model = flatten(loop(a))
        assert [float(start_point(model).of(each.holds)) for each in model.parameter_checks] == [holds]
    with pytest.raises(ModelError, match="singular"):
        flatten(block(lambda s: [s.y == 1 - s.x, 0.1 * s.x + 0.2 * s.x + 0.3 * s.y == 1], x=var(), y=var()))


def test_a_step_inside_a_loop_is_not_taken_for_linear(block, first):
    equations = lambda s: [s.x + s.y == 10, s.x - s.y == where(s.x > 1, 4, 0, event=False)]  # noqa: E731
    assert first(block(equations, x=var(guess=6), y=var(guess=4)), "x", "y") == pytest.approx([7, 3])


def test_the_dae_starts_where_its_initial_equations_say(block):
    plant = block(lambda s: [der(s.x) == 8 - s.x**3], x=var(guess=1), initial_equations=lambda s: [der(s.x) == 0])
    assert flatten(plant).dae.defaults["x"] == pytest.approx([2])


def test_the_dae_has_discrete_variables_among_its_inputs(block):
    members = {"x": var(start=0), "u": Input(default=2), "held": discrete(start=3)}
    model = flatten(block(lambda s: [der(s.x) == s.held, every(1).do(s.held.set(s.u))], **members))
    assert list(model.dae) == ["t", "x", "z", "p", "u", "ode", "alg"]
    assert (model.dae.names["u"], list(model.dae.defaults["u"]), len(model.events.actions)) == (
        ["u", "held"],
        [2, 3],
        1,
    )


class Hold(Block):
    u = Input()
    y = Output(start=0)

    def equations(self):
        yield every(1).do(self.y.set(self.u))


class LateHold(Hold):
    def equations(self):
        yield every(1).do(self.y.set(pre(self.u)))


def test_actions_are_ordered_by_their_data_flow(sheet):
    plant = sheet("c.y a.u", "a.y b.u", "b.y c.u", a=Hold(), b=Hold(), c=LateHold())
    assert [each.origin.block for each in flatten(plant).events.actions] == ["plant.c", "plant.a", "plant.b"]
    with pytest.raises(ModelError, match=r"(?s)in a cycle.*pre\("):
        flatten(sheet("a.y b.u", "b.y a.u", a=Hold(), b=Hold()))


def test_conditions_are_watched_no_more_than_they_need(block):
    def equations(s):
        yield der(s.x) == where(time > 2, 1, 0) + where(s.n > 1, 1, 0) + maximum(s.x, 0)
        yield when(s.x > 1).do(s.n.set(2))

    model = flatten(block(equations, x=var(start=0), n=discrete(start=0)))
    assert [each.detection for each in model.events.conditions] == [
        Detection.TIME_EVENT,
        Detection.AT_EVENTS,
        Detection.ZERO_CROSSING,
    ]


@pytest.fixture
def fed(parts, sheet):
    members = {"feed": parts.Feed(q=3, salt=2), "valve": parts.Valve(k=0.5), "drain": parts.Drain()}
    return lambda tank: sheet("feed.port tank.port valve.a", "valve.b drain.port", tank=tank, **members)


def test_a_variable_starts_steady_while_the_others_keep_their_start(parts, fed, first):
    for found in (
        first(fed(parts.Tank(start={"level": "steady"})), "tank.level", "tank.salt"),
        first(fed(parts.Tank()), "tank.level", "tank.salt", **{"tank.port.head": "steady", "tank.level": None}),
    ):
        assert found == pytest.approx([6, 0])


class Bistable(Block):
    x = var(start=0.8)
    twice = var()
    held = Output(start=7)

    def equations(self):
        yield der(self.x) == self.x - self.x**3
        yield self.twice == 2 * self.x + 1
        yield every(1).do(self.held.set(self.x))


def test_a_whole_part_starts_steady_from_its_start_values_as_guesses(sheet, first):
    plant = sheet(a=Bistable(), b=Bistable(start={"x": -0.8}), ab=Bistable())
    assert first(plant, "a.x", "b.x", "ab.x", "a.held", a="steady", b="steady") == pytest.approx([1, -1, 0.8, 7])
    assert first(Bistable(start="steady"), "x") == pytest.approx(1)
    assert first(Bistable(start="steady"), "x", x=0.3) == 0.3


def test_a_computed_variable_can_start_steady(first):
    assert first(Bistable(start={"twice": "steady", "x": "steady"}), "twice") == pytest.approx(3)


def test_a_shallow_copy_of_a_model_shares_its_symbols(block):
    model = flatten(block(lambda s: [der(s.x) == -s.x], x=var(start=1)))
    assert copy.copy(model).x is model.x
