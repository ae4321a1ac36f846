"""The short form of the benchmarks runs. Its times mean nothing here, but its errors do."""

import importlib.util
import re
import subprocess
import sys
from pathlib import Path

import pytest


def test_the_benchmark_command_writes_its_tables_and_plots(tmp_path):
    for peer in ("roadrunner", "antimony", "pathsim"):
        if not importlib.util.find_spec(peer):
            pytest.skip("the peers are in the extra `benchmarks`")
    command = [sys.executable, "-m", "benchmarks", "--short", "--out", tmp_path]
    subprocess.run(command, cwd=Path(__file__).parent.parent, check=True)
    tables = (tmp_path / "tables.md").read_text(encoding="utf-8")
    errors = [[float(each) for each in re.findall(r"\((\de-\d+)\)", line)] for line in tables.splitlines()]
    pairs = [pair for pair in errors if pair]
    assert len(pairs) > 15 and all(ours <= theirs < 1e-3 for theirs, ours in pairs)
    assert "first result" in tables and (tmp_path / "work-precision.png").stat().st_size > 10_000
