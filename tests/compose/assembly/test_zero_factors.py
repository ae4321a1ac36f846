"""An equation that was divided by zero says which factor that was."""

import numpy as np
import pytest

from plantwire.blocks import Block, Input, PlantwireError, der, param, sin, time, var
from plantwire.compose import check, flatten
from plantwire.compose.assembly.zero_factors import zero_factor
from plantwire.compose.dae.start_point import start_point
from plantwire.engine import Simulator, simulate


class Probe(Block):
    tau, wall, film = param(default=1, ge=0), param(default=1), param(default=0)
    y = var(start=0)

    def equations(self):
        yield self.tau * (self.wall + self.film) * der(self.y) + self.y == sin(time)


@pytest.mark.parametrize("engine", ["native", "casadi"])
def test_a_time_constant_of_zero_is_named_with_its_equation(sheet, engine):
    simulator = Simulator(sheet(probe=Probe()), engine=engine)
    with pytest.raises(PlantwireError, match=r"plant.probe: in tau \* .*: with tau = 0 .* not determine der\(y\)"):
        simulator.run(stop=1, params={"probe.tau": 0})
    with pytest.raises(PlantwireError, match=r"with wall \+ film = 0"):
        simulator.run(stop=1, params={"probe.wall": 0})
    assert simulator.run(stop=1, params={"probe.tau": 1e-9})["probe.y"][-1] == pytest.approx(np.sin(1), rel=1e-5)


def test_check_finds_a_time_constant_of_zero():
    assert "with tau = 0" in check(Probe(tau=0)).faults[0]
    assert check(Probe()).ok


def test_a_factor_whose_range_excludes_zero_costs_no_check_of_its_own(block):
    plant = block(lambda s: [s.tau * der(s.y) == 1], y=var(start=0), tau=param(default=1, gt=0))
    assert not [each for each in flatten(plant).parameter_checks if "= 0" in each.message]


def test_an_infinite_resistance_that_only_divides_is_no_fault(block):
    members = {"G": param(default=0), "R": var(), "y": var(start=1)}
    run = simulate(block(lambda s: [s.G * s.R == 1, der(s.y) == -s.y / s.R], **members), stop=1, engine="casadi")
    assert run["y"] == pytest.approx(1)


@pytest.mark.parametrize(("flow", "said"), [(0, "with Q = 0 this equation does not determine c"), (2, None)])
def test_a_flow_of_zero_is_named_as_the_cause(block, flow, said):
    model = flatten(block(lambda s: [3 * s.Q * s.c == s.load], Q=Input(default=flow), load=param(default=1), c=var()))
    point = start_point(model)
    message = zero_factor(model, model.entry("c").row, lambda column: point.of(column).full().ravel())
    assert said in message if said else not message
