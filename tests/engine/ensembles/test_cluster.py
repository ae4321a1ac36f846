import importlib
import os
import signal
import socket
import sys

import numpy as np
import pytest

from plantwire.blocks import InputError, PlantwireWarning
from plantwire.cli import main
from plantwire.engine import Simulator
from plantwire.engine.ensembles.measuring import run_measured
from plantwire.engine.simulator import runner_of
from plantwire.library import Pulse

distributed = pytest.importorskip("distributed")

USERS_MODULE = """
from plantwire.blocks import Block, der, param, var

def law(x):
    return -x * x

class Mine(Block):
    k = param(default=1)
    x = var(start=1)

    def equations(self):
        yield der(self.x) == self.k * law(self.x)
"""


@pytest.fixture(scope="module")
def client():
    """Two worker processes on loopback."""
    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None, "silence_logs": 50}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as connected,
    ):
        yield connected


def test_a_plant_that_workers_cannot_import_reaches_them(client, tmp_path, monkeypatch):
    (tmp_path / "only_here.py").write_text(USERS_MODULE)
    monkeypatch.syspath_prepend(tmp_path)
    simulator = Simulator(importlib.import_module("only_here").Mine())
    (tmp_path / "only_here.py").unlink()
    k = np.append(np.linspace(0, 2, 49), -1)
    for cluster in (client, None):  # the second call finds all runs in the checkpoint
        with pytest.warns(PlantwireWarning, match="Run 49: .*escapes to infinity"):
            found = simulator.run_many(2, 1, params={"k": k}, client=cluster, checkpoint=tmp_path / "runs")
        assert found["x"][:49, -1] == pytest.approx(1 / (1 + 2 * k[:49]), rel=1e-5)


def test_the_command_takes_a_scheduler_and_a_plant_from_a_file(client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "mine.py").write_text(USERS_MODULE)
    command = (
        f"ensemble mine.py:Mine --grid k=1,3 --stop 1 --step 1 --out runs.csv --scheduler {client.scheduler.address}"
    )
    assert main(command.split()) == 0
    assert np.genfromtxt("runs.csv", delimiter=",", names=True)["x"] == pytest.approx([1, 0.5, 1, 0.25], rel=1e-5)


def test_no_run_is_lost_when_a_worker_is_killed_half_way(client, pond):
    victim, killed_at = min(client.run(os.getpid).values()), []

    def kill_once(share):
        if share >= 0.5 and not killed_at:
            killed_at.append(share)
            os.kill(victim, getattr(signal, "SIGKILL", signal.SIGTERM))

    study = {"stop": 1, "step": 0.5, "params": {"k": np.linspace(0, 2, 20_000)}, "outputs": "x", "max_step": 0.01}
    found = pond.run_many(**study, client=client, progress=kill_once)
    assert killed_at[0] < 0.6 and found.ok.all()
    assert np.array_equal(found["x"], pond.run_many(**study)["x"])


def test_a_scheduler_that_does_not_answer_is_reported(pond, monkeypatch):
    monkeypatch.setattr("plantwire.engine.ensembles.cluster._CONNECT_SECONDS", 0.2)
    with socket.socket() as deaf, pytest.raises(InputError, match="no dask scheduler answers"):
        deaf.bind(("127.0.0.1", 0))
        pond.run_many(1, params={"k": [1]}, client=f"tcp://127.0.0.1:{deaf.getsockname()[1]}")


def test_what_is_no_client_is_refused(pond):
    with pytest.raises(InputError, match=r"client is a dask\.distributed\.Client"):
        pond.run_many(1, params={"k": [1]}, client=4)
    with pytest.raises(InputError, match="either workers"):
        pond.run_many(1, params={"k": [1]}, client=4, workers=2)


@pytest.mark.parametrize(("measure", "expected"), [("mean", 0.25), ("min", 0)])
def test_workers_find_the_measures_of_their_runs(client, measure, expected):
    simulator = Simulator(Pulse(width=0.25, period=1), engine="casadi")
    _, found = run_measured(
        runner_of(simulator), measure, params={"level": [1, 2]}, stop=2, step=1, outputs=["y"], client=client
    )
    assert found["y"] == pytest.approx([expected, 2 * expected])
