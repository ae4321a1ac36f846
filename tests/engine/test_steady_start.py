import math

import numpy as np
import pytest

from plantwire.blocks import Input, InputError, PlantwireWarning, Species, der, param, var
from plantwire.compose import Flowsheet, check, flatten
from plantwire.engine import Simulator, simulate
from plantwire.library import WATER, Medium, Pump, Tank, Valve
from plantwire.studies import sensitivities, steady_state

pytestmark = pytest.mark.filterwarnings("error")


def oxygen(uptake, K=0.5):
    """The positive root of 240 (8 - c) (K + c) = uptake c."""
    b = uptake + 240 * K - 1920
    return 2 * 1920 * K / (b + math.sqrt(b * b + 4 * 240 * 1920 * K))


@pytest.fixture(scope="module")
def basin(block):
    def equations(self):
        yield der(self.c) == 240 * (8 - self.c) - self.uptake * self.c / (self.K + self.c)

    members = {"c": var(start=8), "uptake": Input(default=5000), "K": param(default=0.5)}
    return flatten(block(equations, **members), params={"c": "steady"})


@pytest.fixture(scope="module")
def bistable(block):
    """A run from 2 rises to 3 if the threshold is below 2, and else falls to 1."""
    members = {"x": var(start=2), "threshold": param(default=2.05)}
    plant = block(lambda self: [der(self.x) == (1 - self.x) * (self.x - self.threshold) * (self.x - 3)], **members)
    return flatten(plant, params={"x": "steady"})


@pytest.fixture(scope="module")
def isomers(block):
    def equations(self):
        turnover = self.A - 2 * self.B
        yield [self.V * der(self.A) == -turnover - self.leak * self.A, der(self.B) == turnover]

    members = {"A": var(start=3), "B": var(start=0), "V": param(default=1), "leak": param(default=0)}
    return flatten(block(equations, **members), params={"": "steady"})


def ring(medium, **starts):
    """Three tanks in a closed loop, with a pump after the first."""
    sheet = Flowsheet(time_unit="d")
    tanks = [
        sheet.add(f"tank{k}", Tank(medium=medium, area=area, start={name: each[k] for name, each in starts.items()}))
        for k, area in enumerate((2, 1, 1))
    ]
    for k, tank in enumerate(tanks):
        line = sheet.add(f"line{k}", Valve(medium=medium, Kv=1) if k else Pump(medium=medium, Q=2))
        sheet.connect(tank.outlet, line.inlet)
        sheet.connect(line.outlet, tanks[(k + 1) % 3].inlet)
    return flatten(sheet, params={"": "steady"})


def test_it_stays_on_its_own_side_of_a_pole_whatever_a_run_sets(basin, engine):
    simulator = Simulator(basin, engine=engine)
    assert simulator.run(0)["c"][0] == pytest.approx(oxygen(5000))
    assert simulator.run(0, params={"uptake": 100})["c"][0] == pytest.approx(oxygen(100))
    assert simulator.run(0, params={"K": 1e-9})["c"][0] == pytest.approx(oxygen(5000, 1e-9), rel=1e-5, abs=0)
    assert simulator.run(1, inputs={"uptake": ([0, 1], [9000, 0])})["c"][0] == pytest.approx(oxygen(9000))


def test_the_dae_and_check_have_that_start_too(block, basin):
    assert basin.dae.defaults["x"] == pytest.approx([oxygen(5000)])
    assert check(basin.block, params={"c": "steady"}).ok


def test_it_is_the_one_that_a_run_reaches_and_not_the_nearest(bistable, engine):
    simulator = Simulator(bistable, engine=engine)
    found = [simulator.run(0, params={"threshold": each})["x"][0] for each in (2.05, 1.95, 1.2, 2.8)]
    assert found == pytest.approx([1, 3, 3, 1])


def test_each_run_of_an_ensemble_has_its_own(bistable):
    thresholds = np.random.default_rng(0).uniform(1.2, 2.8, 6)
    ensemble = Simulator(bistable).run_many(1, 1, params={"threshold": thresholds})
    assert ensemble["x"][:, 0] == pytest.approx(np.where(thresholds < 2, 3, 1))
    assert list(ensemble.params) == ["threshold"]


def test_start_values_that_name_an_unstable_steady_state_get_it(bistable):
    assert simulate(bistable, 0, params={"threshold": 2.0005}, engine="casadi")["x"][0] == pytest.approx(2.0005)


def test_a_conserved_total_keeps_its_value_from_the_start_values(isomers, engine):
    simulator = Simulator(isomers, engine=engine)
    assert simulator.run(0)["A"][0] == pytest.approx(2)
    assert simulator.run(0, params={"V": 2})["A"][0] == pytest.approx(6 / 2.5)
    assert simulator.run(0, params={"leak": 0.1})["A"][0] == pytest.approx(0, abs=1e-9)


def test_the_weights_of_a_total_count_in_sensitivities(isomers):
    found = sensitivities(Simulator(isomers), of=["A"], wrt=["V"], stop=1, step=1)
    assert found["A", "V"] == pytest.approx(1.5 / 1.5**2)  # A = 3 V / (V + 1/2)


def test_several_totals_are_kept(block):
    def equations(self):
        binding = 100 * self.metal * self.ligand - self.bound
        yield [der(self.metal) == -binding, der(self.ligand) == -binding, der(self.bound) == binding]

    plant = block(equations, metal=var(start=1), ligand=var(start=0.5), bound=var(start=0))
    result = simulate(plant, 0, params={"": "steady"}, engine="casadi")
    assert result["bound"][0] == pytest.approx((151 - math.sqrt(2801)) / 200)


def test_a_closed_loop_of_tanks_keeps_its_water():
    result = simulate(ring(WATER, level=(3, 1, 2)), 1, 1, params={"tank0.area": 4}, engine="casadi")
    assert sum(result[f"tank{k}.volume"] for k in range(3)) == pytest.approx(4 * 3 + 1 + 2)
    assert result["line1.Q"] == pytest.approx(2)


def test_it_keeps_its_salt_too_although_that_is_no_sum_of_states():
    model = ring(Medium("brine", [Species("salt", "g/L")]), level=(3, 1, 2), salt=(5, 0, 1))
    simulator = Simulator(model, engine="casadi")
    assert simulator.run(0)["tank1.salt"][0] == pytest.approx((2 * 3 * 5 + 2) / 9)
    assert simulator.run(0, params={"tank0.area": 4})["tank1.salt"][0] == pytest.approx((4 * 3 * 5 + 2) / 15)
    with pytest.raises(InputError, match="found by a run and has no derivatives"):
        sensitivities(simulator, of=["tank1.salt"], wrt=["tank0.area"], stop=1, step=1)


def test_steady_state_takes_the_totals_of_its_own_params(isomers):
    assert steady_state(isomers, params={"V": 2})["A"] == pytest.approx(6 / 2.5)


def test_a_washout_that_any_trace_would_leave_is_told(block):
    plant = block(lambda self: [der(self.X) == self.X * (1 - self.X)], X=var(start=0, ge=0))
    with pytest.warns(PlantwireWarning, match="washout of X"):
        assert simulate(plant, 0, params={"X": "steady"}, engine="casadi")["X"][0] == 0
