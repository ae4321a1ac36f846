import shlex
import sys
from typing import NamedTuple

import pytest

from plantwire.cli import main


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def plantwire(tmp_path, monkeypatch, capsys):
    """Runs a command line in this process, in an empty folder. A fault of plantwire's own fails the test."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(line, *more):
        status = main([*shlex.split(line), *map(str, more)])
        out, err = capsys.readouterr()
        assert "Traceback" not in err
        assert "did not expect" not in err
        return Outcome(status, out, err)

    return run


VAT = '''
from plantwire.blocks import Block, Experiment, Input, der, param, require, var

class Vat(Block):
    """A vat that leaks in proportion to what it holds."""

    time_unit = "h"
    experiment = Experiment(stop=2, step=0.5)
    leak = param("1/h", default=0.5, ge=0, doc="share that leaks")
    brim = param("m3", default=100)
    inflow = Input("m3/h", default=0)
    volume = var("m3", start=8)

    def equations(self):
        yield der(self.volume) == self.inflow - self.leak * self.volume
        yield require(self.volume < self.brim, "it [bold]spills[/oops]")
'''


@pytest.fixture
def vat(tmp_path):
    """vat.py in the folder of the commands: volume' = inflow - leak volume, from 8 m3."""
    (tmp_path / "vat.py").write_text(VAT)
