import json
import os
import warnings
from pathlib import Path

import numpy as np
import pytest

from plantwire.compose import flatten
from plantwire.engine import Simulator
from plantwire.library import audit, plant

SPEC = json.loads((Path(__file__).parent / "adm1.json").read_text())
STATES = SPEC["liquid_states"] + SPEC["gas_states"]


@pytest.fixture(scope="module")
def adm1():
    return Simulator(plant("adm1"))


def last(result, names):
    return {name: result[f"digester.{name}"][-1] for name in names}


def test_it_has_the_published_names_units_and_values():
    model = flatten(plant("adm1"))
    assert (len(model.states), len(model.algebraics)) == (29, 1)
    assert {name: model.unit(f"digester.{name}") for name in SPEC["units"]} == SPEC["units"]
    for name, given in SPEC["parameters"].items():
        assert model.unit(f"digester.{name}") == given["unit"]
        assert model.defaults[model.settable[f"digester.{name}"]] == pytest.approx(given["value"], rel=1e-15)
    starts = {name: model.defaults[model.settable[f"digester.{name}"]] for name in STATES}
    assert starts == SPEC["bsm2_initial_state"]


def test_it_settles_at_the_published_steady_state(adm1):
    published = SPEC["steady_state_test"]["result"]
    result = adm1.run(stop=1000, step=1000, rtol=1e-8)
    assert last(result, published) == pytest.approx(published, rel=1e-6, abs=0)


def test_it_meets_the_recorded_state_on_constant_sludge(adm1):
    case = SPEC["bsm2_sludge_steady_state"]
    result = adm1.run(stop=200, step=200, inputs=case["influent"], rtol=1e-9, atol=1e-11)
    assert last(result, case["result"]) == pytest.approx(case["result"], rel=1e-6, abs=1e-20)


def test_it_follows_fifty_days_of_the_bsm2_feed_without_a_warning(adm1):
    if "PLANTWIRE_DATA" not in os.environ:
        pytest.skip("PLANTWIRE_DATA does not name the folder with the BSM2 files")
    data = Path(os.environ["PLANTWIRE_DATA"])
    reference = json.loads((data / "bsm2_digester_reference.json").read_text())["result"]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = adm1.run(stop=50, step="15 min", inputs=data / "bsm2_digester_influent_15min.csv.gz")
    found = {name: result[f"digester.{name}"][4799] for name in reference}
    assert found == pytest.approx(reference, rel=3e-4, abs=1e-20)


@pytest.mark.parametrize(("ion", "dose", "extreme"), [("S_an", 3.5, 3), ("S_cat", 8, 11)])
def test_the_charge_balance_holds_through_a_shock(adm1, ion, dose, extreme):
    result = adm1.run(stop=60, step=0.05, inputs={ion: ([0, 1, 1, 3, 3, 60], [0.02, 0.02, dose, dose, 0.02, 0.02])})
    d = {name: result[f"digester.{name}"] for name in SPEC["units"]}
    assert d["pH"].min() < extreme if extreme < 7 else d["pH"].max() > extreme
    acids = d["S_ac_ion"] / 64 + d["S_pro_ion"] / 112 + d["S_bu_ion"] / 160 + d["S_va_ion"] / 208
    charge = d["S_cat"] + d["S_nh4"] + d["S_H"] - d["S_hco3"] - acids - 2.0787711e-14 / d["S_H"] - d["S_an"]
    assert np.abs(charge).max() < 1e-6
    assert min(d[name].min() for name in STATES) > -1e-8


@pytest.mark.parametrize(("ion", "low", "high"), [("S_an", 0, 3), ("S_cat", 11, 14)])
def test_it_starts_far_from_neutral(adm1, ion, low, high):
    assert low < adm1.run(stop=1, step=1, params={f"digester.{ion}": 0.4})["digester.pH"][0] < high


def test_cod_carbon_and_nitrogen_close_with_other_contents_and_a_changing_feed():
    params = {"digester.C_bac": 0.035, "digester.N_aa": 0.008}
    found = audit(plant("adm1"), stop=20, params=params, inputs={"Q": ([0, 20], [100, 300])}, rtol=1e-8)
    assert found.ok
    fed = sum(v for k, v in SPEC["steady_state_test"]["influent"].items() if SPEC["units"][k] == "kg COD/m3")
    assert found["COD"].inflow == pytest.approx(fed * 200 * 20, rel=1e-7)
    for name in ("COD", "carbon", "nitrogen"):
        assert abs(found[name].leak) < 1e-8 * found[name].inflow
