"""Declarations, parts and expressions, as a user writes them."""

import copy
import math
import pickle
import subprocess
import sys

import numpy as np
import pytest

from plantwire.blocks import (
    Block,
    Input,
    ModelError,
    Output,
    PlantwireWarning,
    Species,
    connect,
    der,
    discrete,
    every,
    option,
    param,
    publish,
    series,
    var,
    when,
)
from plantwire.compose import Flowsheet, flatten

MEDIUM = (Species("S", "kg COD/m3"), Species("X", "g/L", nominal=5))


class Decay(Block):
    k = param(default=1, gt=0)
    x = var(start=1)

    def equations(self):
        yield der(self.x) == -self.k * self.x


class Pair(Block):
    k = param(default=3)
    slow = Decay(k=k)
    fast = Decay(k=10 * k, start={"x": k + 1})


class SlowPair(Pair):
    k = 0.5


class Vessel(Block):
    medium = option(default=MEDIUM)
    law = option(default=lambda c: c)
    rate = param("1/d", over=("S", "X"), default=[1, 2])
    c = var(over=medium, start={"S": 3, "X": "500 mg/L"})
    time_unit = "d"

    def equations(self):
        yield der(self.c) == -self.rate * self.law(self.c)


class Chain(Block):
    n = option(default=2)
    k = param(default=2)

    def build(self):
        self.cells = [Decay(k=self.k * (i + 1)) for i in range(self.n)]


def rates(block, **params):
    model = flatten(block, params=params)
    dae = model.dae
    found = model.function("f", [model.equations.ode])(0, dae.defaults["x"], [], model.defaults, [], [], [])
    return dict(zip(dae.names["x"], found.nonzeros(), strict=True))


def test_a_parts_parameter_and_start_follow_its_parents():
    assert rates(Pair()) == {"slow.x": -3, "fast.x": -120}
    assert rates(Pair(), k=1) == {"slow.x": -1, "fast.x": -20}
    assert flatten(Pair()).dae.names["p"] == ["k"]


def test_a_subclass_changes_a_default_that_parts_follow():
    assert rates(SlowPair()) == {"slow.x": -0.5, "fast.x": -7.5}
    assert rates(Pair())["slow.x"] == -3


def test_a_value_given_further_out_replaces_a_binding():
    assert rates(Pair(**{"fast.k": 2}, start={"fast.x": 1}))["fast.x"] == -2


def test_a_part_can_be_replaced_but_not_dropped():
    assert rates(Pair(slow=Decay(k=7)))["slow.x"] == -7
    with pytest.raises(ModelError, match="slow can be replaced by another part only"):
        type("Without", (Pair,), {"slow": None})


def test_one_parameter_under_two_names_is_not_taken_silently():
    with pytest.warns(PlantwireWarning, match=r"a and b are two parameters.*param\(default=a\)"):

        class Twins(Block):
            a = param(default=1)
            b = a


def test_vectors_take_each_species_unit_and_a_dotted_path():
    assert rates(Vessel()) == {"c.S": -3, "c.X": -1}
    assert flatten(Vessel()).unit("c.S") == "kg COD/m3"


class Scaled(Decay):
    def __init__(self, factor):
        super().__init__()
        self.factor = factor

    def equations(self):
        yield der(self.x) == -self.factor * self.x


class Wrapper(Block):
    inner = option()


@pytest.mark.parametrize(
    ("one", "other", "path", "expected"),
    [
        (Decay(k=2), Decay(k=5), "x", [-2, -5]),
        (Decay(), Decay(start={"x": 4}), "x", [-1, -4]),
        (Vessel(), Vessel(law=lambda c: 2 * c), "c.S", [-3, -6]),
        (Chain(k=1), Chain(k=4), "cells.1.x", [-2, -8]),
        (Chain(n=2), Chain(n=3, k=1), "cells.1.x", [-4, -2]),
        (Scaled(2), Scaled(3), "x", [-2, -3]),
        (Wrapper(inner=Decay(k=2)), Wrapper(inner=Decay(k=6)), "inner.x", [-2, -6]),
        (Pair(slow=Decay(start={"x": 2})), Pair(), "slow.x", [-2, -3]),
        (Decay(time_unit="s"), Decay(time_unit="min"), "x", [-1, -1 / 60]),
    ],
)
def test_instances_that_differ_do_not_share_their_numbers(one, other, path, expected):
    plant = Flowsheet(time_unit="s")
    plant.add("a", one)
    plant.add("b", other)
    found, factor = rates(plant), 86400 if isinstance(one, Vessel) else 1
    assert [found[f"a.{path}"] * factor, found[f"b.{path}"] * factor] == pytest.approx(expected)


def test_published_names_lead_to_a_parts_variables_and_parameters():
    class Digester(Block):
        vessel = Vessel()
        kinetics = Decay()
        amount = kinetics.x

        def build(self):
            publish(self, self.vessel.c, self.kinetics)

    found = rates(Digester(k=4, start={"S": 7, "amount": 2}))
    assert (found["vessel.c.S"], found["kinetics.x"]) == (-7, -8)
    assert flatten(Digester()).unit("S") == "kg COD/m3"


def made_by_program():
    plant = Flowsheet("made")
    k = plant.add("k", param(default=2))
    decay = plant.add("decay", Decay(k=k))
    plant.add("y", var(start=0))
    plant.state(der(each) == decay.x for each in [plant.y])
    return plant


def local_class():
    class Local(SlowPair):
        vessel = Vessel(law=lambda c: 3 * c)

    return Local(k=4)


@pytest.mark.parametrize("make", [Pair, SlowPair, Chain, Vessel, made_by_program, local_class, lambda: Scaled(3)])
def test_blocks_survive_copying_and_pickling(make):
    cloudpickle = pytest.importorskip("cloudpickle")
    block = make()
    expected = rates(block)
    assert rates(copy.deepcopy(block)) == expected
    assert rates(pickle.loads(cloudpickle.dumps(block))) == expected
    assert rates(block) == rates(make()) == expected


def test_a_pickled_block_compiles_in_another_process():
    cloudpickle = pytest.importorskip("cloudpickle")
    cloudpickle.register_pickle_by_value(module := sys.modules[__name__])
    try:
        payload = cloudpickle.dumps((rates, SlowPair()))
    finally:
        cloudpickle.unregister_pickle_by_value(module)
    program = "import pickle, sys; rates, block = pickle.load(sys.stdin.buffer); print(rates(block)['fast.x'])"
    done = subprocess.run([sys.executable, "-c", program], input=payload, capture_output=True, check=True)
    assert float(done.stdout) == -7.5


def test_a_copy_is_a_part_of_its_own():
    class Gain(Block):
        u = Input(default=1)
        y = Output()

        def equations(self):
            yield self.y == 2 * self.u

    plant, one = Flowsheet(), Gain()
    other = copy.deepcopy(one)
    plant.add("one", one)
    plant.add("other", other)
    plant.connect(one.y, other.u)
    assert list(flatten(plant).free_inputs) == ["one.u"]


def test_numpy_numbers_and_arrays_stand_on_either_side():
    class Mixed(Block):
        x = var(over=2, start=np.array([1.0, 2.0]))

        def equations(self):
            yield der(self.x) == np.array([3, 4]) * self.x + np.float64(1) * self.x[0]

    assert rates(Mixed()) == {"x.0": 4, "x.1": 9}


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda: bool(Decay().x > 0), r"Use where\(condition, a, b\)"),
        (lambda: max(Decay().x, 0), "minimum or maximum"),
        (lambda: math.exp(Decay().x), "Take exp, log, sqrt"),
        (lambda: range(Decay().k), r"must be an option\(\)"),
        (lambda: Decay(kk=2), "no parameter 'kk'. Did you mean 'k'"),
        (lambda: Decay(2), "keywords only"),
        (lambda: Wrapper(), "needs inner="),
        (lambda: setattr(Decay(), "k", 2), "is fixed once made"),
        (lambda: Vessel().c["Z"], "no element 'Z' among S and X"),
        (lambda: Vessel().c + np.ones(3), "does not pair up"),
        (lambda: connect(Decay(), Decay()), "not the whole block Decay"),
        (lambda: when(Decay().x), "takes a condition"),
        (lambda: every(1).do(discrete() == 1), r"written as self.x.set\(value\)"),
        (lambda: series([0, 2, 1], [0, 0, 0]), "must not fall"),
        (lambda: type("Bad", (Block,), {"start": param()}), "reserved"),
    ],
)
def test_a_mistake_in_the_language_names_its_line(mistake, words):
    with pytest.raises(ModelError, match=rf"{words}.*\(test_language.py:\d+\)"):
        mistake()
