"""Variables and parts in more than one dimension, and parts in containers that cannot hold them."""

import collections
import math
import pickle
import types

import numpy as np
import pytest
from scipy.linalg import expm

from plantwire.blocks import (
    Block,
    Input,
    ModelError,
    PlantwireWarning,
    Species,
    connect,
    der,
    option,
    param,
    var,
)
from plantwire.compose import Flowsheet, check, draw, flatten, to_modelica
from plantwire.engine import simulate

MEDIUM = (Species("S", "g/L"), Species("X", "mg/L"))


def last(block, **options):
    result = simulate(block, 1, 1, engine="casadi", rtol=1e-9, atol=1e-11, **options)
    return {path: result[path][-1] for path in result}


def decaying(**attributes):
    def equations(self):
        yield der(self.x) == -self.x

    return type("Array", (Block,), {"x": var(**attributes), "equations": equations})()


def starts(block, **params):
    dae = flatten(block, params=params).dae
    return dict(zip(dae.names["x"], dae.defaults["x"].tolist(), strict=True))


@pytest.mark.parametrize(
    ("over", "names"),
    [
        ((2, 3), "0.0 0.1 0.2 1.0 1.1 1.2"),
        ((2, ["a", "b"]), "0.a 0.b 1.a 1.b"),
        ((1, 2, 1), "0.0.0 0.1.0"),
        ((2,), "0 1"),
        (("a", "b"), "a b"),
        ([2, 3], "2 3"),
        ((0, 5), "0 5"),
    ],
)
def test_a_tuple_of_counts_or_lists_gives_dimensions_and_one_of_names_gives_names(over, names):
    assert check(decaying(over=over, start=1)).states == tuple(f"x.{name}" for name in names.split())


@pytest.mark.parametrize(
    ("given", "values"),
    [
        (7, [7, 7, 7, 7]),
        ([[1, 2], [3, 4]], [1, 2, 3, 4]),
        (np.array([[1, 2], [3, 4]]), [1, 2, 3, 4]),
        ([1, 2], [1, 2, 1, 2]),
        ({"b": 5}, [0, 5, 0, 5]),
        ({"1.a": 3, "a": 1, 0: {"b": 2}}, [1, 2, 3, 0]),
        ([{"a": 1}, {"b": 4}], [1, 0, 0, 4]),
    ],
)
def test_values_for_an_array_go_by_row_or_by_name(given, values):
    assert list(starts(decaying(over=(2, ["a", "b"]), start=0), x=given).values()) == values


def test_a_value_of_the_wrong_shape_is_refused():
    with pytest.raises(ModelError, match="it takes 2 values"):
        flatten(decaying(over=(2, 3), start=np.ones((3, 2))))
    with pytest.raises(ModelError, match="1,000,000 is the most"):
        flatten(decaying(over=(10**4, 10**4)))


class Cascade(Block):
    """Equal tanks in series, washed out, in which each species also decays at its own rate."""

    time_unit = "d"
    count = option(default=2)
    medium = option(default=MEDIUM)
    k = param("1/d", over=["S", "X"], default=[1, 2])
    D = param("1/d", default=1)
    c = var(over=(count, medium), start=1, ge=0)
    total = var("g/L")
    outflow = Input(over=medium)

    def equations(self):
        yield der(self.c[0]) == -(self.D + self.k) * self.c[0]
        yield der(self.c[1:]) == self.D * (self.c[:-1] - self.c[1:]) - self.k * self.c[1:]
        yield self.total == sum(self.c[:, "S"]) + self.c[0, "X"]


def test_a_vector_over_the_medium_goes_with_each_row_and_each_species_has_its_unit():
    model = flatten(Cascade(outflow=0))
    end = last(model, params={"c.1": {"X": "3 g/L"}})
    assert end["c.1.S"] == pytest.approx(2 * math.exp(-2)) and end["c.1.X"] == pytest.approx(3001 * math.exp(-3))
    assert end["total"] == pytest.approx(3 * math.exp(-2) + 1e-3 * math.exp(-3))
    assert model.unit("c.1.X") == "mg/L" and "'c.1.X'" in to_modelica(Cascade(outflow=0))


def test_a_row_is_connected_like_any_vector():
    class Pair(Block):
        first, second = Cascade(count=3, outflow=0), Cascade()

        def equations(self):
            yield connect(self.first.c[-1], self.second.outflow)

    assert last(Pair())["second.outflow.S"] == pytest.approx(2.5 * math.exp(-2))


def test_a_message_names_the_block_and_the_element():
    with pytest.raises(ModelError, match=r"Cascade: c\.1\.S must be at least 0"):
        flatten(Cascade(start={"c.1.S": -1}))


def test_matrix_products_are_those_of_numpy():
    matrix = np.random.default_rng(1).normal(size=(3, 3))

    class Linear(Block):
        A = param(over=(3, 3), default=matrix)
        x, y = var(over=3, start=[1, 2, 3]), var(over=3, start=[1, 2, 3])
        X = var(over=(3, 3), start=np.eye(3))
        B = param(over=(3, 3), default=A)

        def equations(self):
            yield der(self.x) == self.A @ self.x, der(self.y) == self.y @ self.B
            yield der(self.X) == matrix @ self.X

    end, exact = last(Linear()), expm(matrix)
    assert [end[f"x.{i}"] for i in range(3)] == pytest.approx(exact @ [1, 2, 3], rel=1e-6)
    assert [end[f"y.{i}"] for i in range(3)] == pytest.approx([1, 2, 3] @ exact, rel=1e-6)
    assert [end[f"X.{i}.{j}"] for i in range(3) for j in range(3)] == pytest.approx(exact.ravel(), rel=1e-6)


def test_a_vector_with_the_names_of_the_rows_goes_with_them():
    class Rows(Block):
        k = param(over=["a", "b"], default=[1, 2])
        x = var(over=(["a", "b"], 2))

        def equations(self):
            yield self.x == self.k

    assert [last(Rows())[f"x.{name}"] for name in ("a.0", "a.1", "b.0", "b.1")] == [1, 1, 2, 2]


class Cell(Block):
    u = Input(default=0)
    x = var(start=1)

    def equations(self):
        yield der(self.x) == self.u - self.x


class Built(Block):
    def build(self):
        self.c = [[Cell() for _ in range(2)] for _ in range(2)]
        self.pairs = [(row[0], row[1]) for row in self.c]

    def equations(self):
        yield (connect(a.x, b.u) for a, b in self.pairs)


class Appended(Block):
    def build(self):
        self.c = [[], []]
        for row in self.c:
            row += [Cell(), Cell()]

    def equations(self):
        yield (connect(a.x, b.u) for a, b in self.c)


class Declared(Block):
    c = ((Cell(), Cell()), (Cell(), Cell()))
    equations = Appended.equations


@pytest.mark.parametrize("grid", [Built, Appended, Declared])
def test_parts_in_nested_lists_are_parts(grid):
    class Two(Block):
        a, b = grid(), grid(start={"c.1.0.x": 3})
        y = var()

        def equations(self):
            yield self.y == self.b.c[1][1].x

    end = last(Two())
    assert len(check(Two()).states) == 8
    assert end["a.c.1.1.x"] == pytest.approx(2 / math.e) and end["y"] == pytest.approx(4 / math.e)
    assert "c.1.0" in draw(grid()).svg
    assert len(pickle.loads(pickle.dumps(flatten(grid()))).states) == 4
    assert Flowsheet.from_graph(flatten(grid()).graph).c[1][0].x is not None


@pytest.mark.parametrize(
    "container",
    [
        lambda: {"a": Cell()},
        lambda: {"a": [Cell()]},
        lambda: {Cell()},
        lambda: np.array([[Cell(), Cell()]]),
        lambda: collections.deque([Cell()]),
        lambda: types.SimpleNamespace(a=Cell()),
        lambda: [Cell(), None],
        lambda: [("a", Cell())],
        lambda: (Cell() for _ in range(2)),
    ],
)
def test_parts_in_other_containers_are_refused(container):
    in_build = type("Holder", (Cell,), {"build": lambda self: setattr(self, "cells", container())})
    for holder in (in_build, type("Holder", (Cell,), {"cells": container()})):
        with pytest.raises(ModelError, match=r"Holder: .*cells (has a Cell that is no part|is a generator)"):
            check(holder())


@pytest.mark.filterwarnings("error")
def test_a_container_may_refer_to_parts():
    class Referring(Block):
        a, b = Cell(), Cell()
        links = ((a, b),)

        def build(self):
            self.by_name = {"first": self.a}

        def equations(self):
            yield (connect(a.x, b.u) for a, b in self.links)

    assert check(Referring()).states == ("a.x", "b.x")


def test_a_table_of_which_one_block_is_chosen_is_only_warned_of():
    class Choosing(Block):
        def build(self):
            self.choices = {"a": Cell(), "b": Cell()}
            self.chosen = self.choices["a"]

    with pytest.warns(PlantwireWarning, match="choices has a Cell that is no part"):
        assert check(Choosing()).states == ("chosen.x",)
