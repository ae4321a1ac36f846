"""The DAE as a record: the order of its variables, and what it tells of them."""

import math

import casadi as ca
import numpy as np
import pytest

from plantwire.blocks import Block, Input, der, discrete, every, param, series, var, where
from plantwire.blocks.variables import Role
from plantwire.compose import flatten
from plantwire.compose.dae.layout import Vec
from plantwire.engine import simulate


class Decay(Block):
    """x = 2 exp(-k t), and z is its cube root."""

    k = param(default=0.5, gt=0, le=4)
    gain = Input(default=3, ge=1)
    x = var(start=2, nominal=5, ge=0, le=10)
    z = var(guess=1, nominal=0.1, ge=0)
    y = var()
    count = discrete(start=0)

    def equations(self):
        yield [der(self.x) == -self.k * self.x, self.z**3 == self.x]
        yield self.y == self.gain * where(self.x > 1.5, self.x, self.z) + series([0, 4], [0, 8])
        yield every(10).do(self.count.set(self.count + 1))


@pytest.fixture(scope="module")
def decay():
    return flatten(Decay())


def test_each_row_of_the_layout_has_its_symbol_role_type_and_range(decay):
    layout = decay.layout
    for path, role, low in [("x", Role.VARIABLE, 0), ("gain", Role.INPUT, 1), ("count", Role.DISCRETE, -math.inf)]:
        entry = decay.entry(path)
        row = layout.rows[entry.vector][entry.row]
        assert (layout.variables[row].path, layout.roles[row], layout.low[row]) == (path, role, low)
        assert ca.is_equal(layout.symbols[row], decay.expression(path))
        assert ca.is_equal(layout.w[layout.at[entry.vector]][entry.row], decay.expression(path))
    assert np.flatnonzero([each is bool for each in layout.types]).tolist() == [*layout.rows[Vec.M]] == [5]


def test_the_dae_gives_nominal_values_and_ranges(decay):
    dae = decay.dae
    assert (dae.nominals["x"].tolist(), dae.nominals["z"].tolist()) == ([5], [0.1])
    assert (np.ravel(dae.ranges["x"]).tolist(), np.ravel(dae.ranges["p"]).tolist()) == ([0, 10], [0, 4])
    assert (dae.names["u"], dae.ranges["u"][0].tolist()) == (["gain", "count"], [1, -math.inf])


@pytest.mark.parametrize(("time", "power"), [(0.2, 1), (2, 1 / 3)])
def test_an_output_is_written_in_the_symbols_that_casadi_integrates(decay, time, power):
    dae = decay.dae
    x, z, p, u = (dae.defaults[key] for key in "xzpu")
    end = ca.integrator("f", "idas", dae, 0, time, {"reltol": 1e-10, "abstol": 1e-10})(x0=x, z0=z, p=p, u=u)
    output = ca.Function("y", [dae[key] for key in "txzpu"], [dae.outputs["y"]])
    expected = 3 * (2 * math.exp(-time / 2)) ** power + 2 * time
    assert float(output(time, end["xf"], end["zf"], p, u)) == pytest.approx(expected, rel=1e-7)


def test_a_misspelt_output_is_refused_with_the_nearest_name(decay):
    assert set(decay.dae.outputs) == {"k", "gain", "x", "z", "y", "count"}
    with pytest.raises(KeyError, match="count"):
        decay.dae.outputs["cont"]


@pytest.mark.parametrize("engine", ["native", "casadi"])
def test_any_expression_can_be_an_output_of_a_run(decay, engine):
    model = decay.with_outputs({"moment": decay.t * decay.expression("x")})
    result = simulate(model, 2, 0.5, engine=engine, outputs=["moment"], rtol=1e-9)
    assert result["moment"] == pytest.approx(2 * result.time * np.exp(-result.time / 2), rel=1e-6)


@pytest.mark.parametrize("engine", ["native", "casadi"])
def test_the_start_solves_for_a_discrete_variable_that_lies_behind_the_inputs(engine):
    class Held(Block):
        u = Input(default=3)
        x = var(start=2)
        held = discrete()

        def equations(self):
            yield der(self.x) == -self.held * self.x

        def initial_equations(self):
            yield 12 * self.held == self.u * self.x

    model = flatten(Held())
    assert model.dae.defaults["u"] == pytest.approx([3, 0.5])
    assert simulate(model, 2, 1, engine=engine, rtol=1e-9)["x"][-1] == pytest.approx(2 / math.e, rel=1e-6)
