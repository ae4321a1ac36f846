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
