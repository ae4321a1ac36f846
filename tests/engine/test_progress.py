import io
import sys

import pytest

from plantwire.blocks import Block, InputError, der, param, var
from plantwire.engine import Simulator
from plantwire.studies import calibrate, continuation, equilibria, morris_indices, sensitivities

pytestmark = pytest.mark.filterwarnings("ignore:.*finite differences")


class Lag(Block):
    k = param(default=1)
    x = var(start=0)

    def equations(self):
        yield der(self.x) == self.k - self.x


CALLS = {
    "run_many": lambda sim, **options: sim.run_many(1, 1, params={"k": [1, 2]}, **options),
    "sensitivities": lambda sim, **options: sensitivities(sim, stop=1, step=1, **options),
    "morris": lambda sim, **options: morris_indices(sim, "x", {"k": (1, 2)}, stop=1, samples=2, **options),
    "calibrate": lambda sim, **options: calibrate(sim, {"x": ([1, 2], [0.63, 0.87])}, "k", **options),
    "equilibria": lambda sim, **options: equilibria(sim, starts=2, **options),
    "continuation": lambda sim, **options: continuation(sim, wrt="k", bounds=(1, 1.1), starts=1, **options),
}


@pytest.fixture(scope="module")
def lag():
    return Simulator(Lag(), engine="casadi")


def terminal(monkeypatch):
    screen = io.StringIO()
    screen.isatty = lambda: True
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr("plantwire.engine.progress.PATIENCE", 0)
    return screen


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_study_shows_a_bar_unless_it_is_told_otherwise(lag, monkeypatch, call):
    screen, shares = terminal(monkeypatch), []
    call(lag, progress=False)
    call(lag, progress=shares.append)
    assert not screen.getvalue() and shares == sorted(shares) and shares[-1] == 1
    call(lag)
    assert "Lag" in screen.getvalue() and "100%" in screen.getvalue()
    with pytest.raises(InputError, match="progress is True, False, or a function"):
        call(lag, progress="yes")


def test_a_run_shows_a_bar_only_when_asked(lag, monkeypatch):
    screen = terminal(monkeypatch)
    monkeypatch.setattr("plantwire.engine.casadi.engine._PROGRESS_EVERY", -1)
    lag.run(1, 0.5)
    assert not screen.getvalue()
    lag.run(1, 0.5, progress=True)
    assert "Lag" in screen.getvalue()


def test_a_notebook_gets_a_line_that_is_wiped_at_the_end(lag, monkeypatch):
    screen = terminal(monkeypatch)
    monkeypatch.setitem(sys.modules, "ipykernel", None)
    CALLS["run_many"](lag)
    assert screen.getvalue() == "\rLag  50%\rLag 100%\r        \r"
