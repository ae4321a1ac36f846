"""A skipped test is always listed, and fails the run in CI."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
IN_A_TEST = "import pytest\ndef test_other(): pytest.skip('no judge here')"
AT_COLLECTION = "import pytest\npytest.importorskip('absent_judge', reason='no judge here')"


@pytest.mark.parametrize(
    ("text", "options", "status"),
    [
        (IN_A_TEST, [], 0),
        (IN_A_TEST, ["--fail-on-skip"], 1),
        (AT_COLLECTION, ["--fail-on-skip", "-n", "1"], 1),
    ],
    ids=["for a user", "in a test", "at collection under xdist"],
)
def test_a_skip_is_listed_and_fails_the_run_only_on_request(tmp_path, text, options, status):
    (tmp_path / "test_skipping.py").write_text(text)
    (tmp_path / "test_passing.py").write_text("def test_one(): assert 1 + 1 == 2")
    (tmp_path / "conftest.py").write_text((ROOT / "tests" / "conftest.py").read_text())
    command = [sys.executable, "-m", "pytest", "-c", ROOT / "pyproject.toml", "--rootdir", ".", "-p", "xdist", "."]
    alone = os.environ | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    done = subprocess.run([*command, *options], cwd=tmp_path, env=alone, capture_output=True, text=True, check=False)
    assert "no judge here" in done.stdout and "1 passed, 1 skipped" in done.stdout, done.stdout + done.stderr
    assert done.returncode == status
