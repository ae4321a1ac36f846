"""Installed outside the checkout, from a wheel and from a git URL, the product runs."""

import importlib.util
import os
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pandas as pd
import pytest

ROOT = Path(__file__).parent.parent

pytestmark = pytest.mark.skipif(
    not (shutil.which("git") and (ROOT / ".git").exists() and importlib.util.find_spec("build")),
    reason="it needs git, a git checkout and the extra `dev`",
)


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, check=False, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def installed(requirement, folder):
    """The command of a new environment. That borrows this one's libraries, but not its link to the checkout."""
    venv.create(folder)
    python, paths = folder / "bin/python", sysconfig.get_paths()
    libraries = run(python, "-c", "import site; print(site.getsitepackages()[0])").stdout.strip()
    Path(libraries, "borrowed.pth").write_text(f"{paths['purelib']}\n{paths['platlib']}\n")
    run(
        python,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-build-isolation",
        "--ignore-installed",
        requirement,
        cwd=folder,
    )
    assert libraries in run(python, "-c", "import plantwire.engine as e; print(e.__file__)", cwd=folder).stdout
    return folder / "bin/plantwire"


def test_a_wheel_holds_all_files_and_runs_with_and_without_a_compiler(tmp_path):
    run("git", "clone", ROOT, tmp_path / "clone")
    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, tmp_path / "clone")
    (wheel,) = tmp_path.glob("*.whl")
    packed = run(sys.executable, "-m", "zipfile", "--list", wheel).stdout
    folders = ["cli", "fmus", "library", "studies", "engine", "compose", "views", "files", "blocks"]
    sources = run("git", "ls-files", *folders, cwd=tmp_path / "clone")
    assert not [path for path in sources.stdout.split() if f"plantwire/{path} " not in packed]

    command = installed(wheel, tmp_path / "env")
    native = run(command, "run", "two-stage", "--out", "native.csv", cwd=tmp_path)
    (tmp_path / "hidden").mkdir()
    (tmp_path / "hidden/sitecustomize.py").write_text("import sys\nsys.modules['ziglang'] = None\n")
    bare = {**os.environ, "PATH": "", "CC": "", "PYTHONPATH": str(tmp_path / "hidden")}
    fallback = run(command, "run", "two-stage", "--out", "casadi.csv", cwd=tmp_path, env=bare)
    assert "casadi engine" in fallback.stderr and "casadi engine" not in native.stderr
    first, second = (pd.read_csv(tmp_path / name).filter(regex=r"\.c\.") for name in ("native.csv", "casadi.csv"))
    assert first.size and first.to_numpy() == pytest.approx(second.to_numpy(), rel=1e-3, abs=1e-5)


def test_a_git_url_installs_a_command_that_leaves_a_table_and_a_plot(tmp_path):
    command = installed(f"git+{ROOT.as_uri()}", tmp_path / "env")
    run(command, "run", "two-stage", "--out", "two-stage.csv", "--plot", "two-stage.png", cwd=tmp_path)
    assert len(pd.read_csv(tmp_path / "two-stage.csv")) > 100
    assert (tmp_path / "two-stage.png").read_bytes().startswith(b"\x89PNG")
