"""What a run gives back, and how it is saved and shared."""

import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from plantwire.blocks import InputError
from plantwire.engine import Simulator, read_table
from plantwire.library import plant


@pytest.fixture(scope="module")
def sampled(engine):
    return Simulator(plant("am1-sampled"), engine=engine)


@pytest.fixture(scope="module")
def result(sampled):
    return sampled.run(stop=1, step=0.3, params={"reactor.mu1_max": 1.1})


def test_rows_stand_at_whole_multiples_of_the_step_and_at_the_stop(sampled, result):
    assert result.time.tolist() == [0, 0.3, 2 * 0.3, 3 * 0.3, 1]
    assert sampled.run(stop=0.3, step=0.1).time.tolist() == [0, 0.1, 0.2, 0.3]
    assert sampled.run(stop="1 d", step="2 d").time.tolist() == [0, 1]
    assert sampled.run(times=["6 h", "1 d"]).time.tolist() == [0.25, 1]


def test_rows_do_not_depend_on_which_others_are_asked_for(sampled):
    many, one = sampled.run(stop=2, step=0.01), sampled.run(times=[2])
    assert many["reactor.S1"][-1] == pytest.approx(one["reactor.S1"][0], rel=1e-6)


def test_aliases_vectors_parameters_and_rates_are_there(result):
    assert result["reactor.S1"].tolist() == result["reactor.c.S1"].tolist()
    assert result["reactor.outlet.q"] == pytest.approx(-result["reactor.inlet.q"])
    assert result["reactor.inlet.q"].min() > 0
    assert result["reactor.c"].shape == (5, 4)
    assert result["reactor.mu1_max"].tolist() == [1.1] * 5
    assert result["der(reactor.S1)"].shape == (5,)
    assert (result.units["time"], result.units["reactor.inlet.q"]) == ("d", "m3/d")
    assert "reactor.S1" in result and "reactor.S9" not in result
    with pytest.raises(InputError, match=r"no variable 'reactor.S9'.*reactor\.S"):
        result["reactor.S9"]


def test_named_outputs_have_the_values_of_a_full_run(sampled, result):
    paths = ["reactor.outlet.q", "reactor.rate.S1", "reactor.S2"]
    few = sampled.run(stop=1, step=0.3, params={"reactor.mu1_max": 1.1}, outputs=paths)
    assert list(few) == paths
    assert few.to_frame().to_numpy() == pytest.approx(result.to_frame(*paths).to_numpy(), rel=1e-12)
    with pytest.raises(InputError, match="not among the outputs"):
        few["reactor.X1"]


def test_events_are_listed_in_order_with_their_blocks(result):
    times = [each.time for each in result.events]
    assert times == sorted(times) and len(set(times)) == result.stats.events > 1
    assert all(each.kind in ("tick", "arrival") and each.block and "every" in each.text for each in result.events)


@pytest.mark.parametrize("suffix", ["csv", "csv.gz", "xlsx", "parquet"])
def test_a_saved_result_comes_back_exactly(result, tmp_path, suffix):
    result.save(tmp_path / f"run.{suffix}", "reactor.S1", "reactor.inlet.q")
    table = read_table(tmp_path / f"run.{suffix}")
    assert table.time.tolist() == result.time.tolist()
    assert table.columns["reactor.S1"].tolist() == result["reactor.S1"].tolist()
    if suffix.startswith("csv"):
        assert list(table.columns) == ["reactor.S1", "reactor.inlet.q"]
    else:
        assert table.unit("reactor.inlet.q").text == "m3/d"
        assert (table.provenance["engine"], table.provenance["rtol"]) == (result.engine, 1e-6)
        assert table.provenance["params"] == result.params and 1.1 in result.params.values()


def test_a_result_and_a_simulator_can_be_pickled(sampled, result):
    loaded = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(result))))
    assert loaded.to_frame().equals(result.to_frame())
    assert (loaded.events, loaded.stats, loaded.units) == (result.events, result.stats, result.units)
    for path in ("der(reactor.c.S1)", "der(reactor.S1)", "reactor.mu1_max", "reactor.c"):
        assert np.array_equal(loaded[path], result[path])
    again = pickle.loads(pickle.dumps(sampled)).run(stop=1, step=0.3, params={"reactor.mu1_max": 1.1})
    assert again["reactor.S1"].tolist() == result["reactor.S1"].tolist()


def test_threads_share_a_simulator(sampled):
    fresh, together = Simulator(sampled.model, engine=sampled.engine), threading.Barrier(4)

    def run(simulator, rate):
        return simulator.run(stop=3, step=0.5, params={"reactor.mu1_max": rate})["reactor.rate.S1"].tolist()

    def work(rates):
        together.wait()
        return [run(fresh, rate) for rate in rates]

    rates = np.linspace(1, 1.5, 16).reshape(4, 4).tolist()
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(work, rates))
    assert found == [[run(sampled, rate) for rate in row] for row in rates]
