"""The native engine's compiler and cache, its C, and a run that is interrupted."""

import os
import shlex
import signal
import subprocess
import sys

import numpy as np
import pytest

from plantwire.blocks import Block, Input, PlantwireWarning, delay, der, discrete, every, param, sin, time, var, when
from plantwire.compose import flatten
from plantwire.engine import Simulator, simulate
from plantwire.engine.native import toolchain
from plantwire.engine.native.cache import cache_folder, cached
from plantwire.engine.native.codegen.source import Source


class Decay(Block):
    rate = param(default=1)
    x = var(start=1)

    def equations(self):
        yield der(self.x) == -self.rate * self.x


@pytest.fixture
def compilations(monkeypatch):
    """The compiler's command lines."""
    calls, run = [], toolchain.Compiler.run
    monkeypatch.setattr(toolchain.Compiler, "run", lambda *arguments: (calls.append(arguments), run(*arguments)))
    return calls


def test_a_plant_is_compiled_once_whatever_its_parameters(compilations):
    Simulator(Decay())
    compilations.clear()
    result = simulate(Decay(rate=2), stop=1, step=1, params={"x": 3})
    assert not compilations
    assert result["x"][-1] == pytest.approx(3 * np.exp(-2), rel=1e-5)


@pytest.mark.parametrize("damage", [b"", b"something else"])
def test_a_damaged_cache_entry_is_rebuilt(tmp_path, monkeypatch, damage):
    monkeypatch.setenv("PLANTWIRE_CACHE", str(tmp_path / "cache"))
    built = []

    def fetch():
        return cached("key", ".so", lambda path: built.append(path.write_bytes(b"code")), tmp_path)

    assert fetch() == fetch() and len(built) == 1 and fetch().is_relative_to(cache_folder())
    fetch().write_bytes(damage)
    assert fetch().read_bytes() == b"code" and len(built) == 2


def test_a_plant_runs_where_the_cache_cannot_be_written(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("PLANTWIRE_CACHE", str(tmp_path / "file" / "cache"))
    result = simulate(Decay(), stop=1, step=1)
    assert result.engine == "native" and result["x"][-1] == pytest.approx(np.exp(-1), rel=1e-5)


@pytest.mark.parametrize(("variable", "notice"), [("", "no C compiler was found"), ("absent-cc", "absent-cc")])
def test_without_a_compiler_the_casadi_engine_runs_with_one_notice(tmp_path, monkeypatch, variable, notice):
    from plantwire.library import plant

    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("CC", variable)
    monkeypatch.setattr(toolchain, "zig_compiler", lambda: None)
    with pytest.warns(PlantwireWarning, match=f"{notice}.*casadi engine") as notices:
        result = simulate(plant("two-stage"), stop=1)
    assert len(notices) == 1 and "\n" not in str(notices[0].message)
    assert result.engine == "casadi" and result.time[-1] == 1


def test_a_compiler_that_fails_gives_way_to_the_casadi_engine(monkeypatch):
    monkeypatch.setenv("CC", f"'{sys.executable}' -c 'raise SystemExit(\"error: out of order\")'")
    with pytest.warns(PlantwireWarning, match="out of order"):
        assert simulate(Decay(), stop=1, step=1)["x"][-1] == pytest.approx(np.exp(-1), rel=1e-5)


@pytest.fixture
def tools(tmp_path, monkeypatch):
    """The working folder holds `my tools/cc`, which hands over to the real compiler, and some that cannot work."""
    real = shlex.join(toolchain.find_compiler().command)
    scripts = {"my tools/cc": f'#!/bin/sh\nexec {real} "$@"', "idle": "#!/bin/sh", "orphan": "#!/absent/sh"}
    (tmp_path / "my tools").mkdir()
    (tmp_path / "notes").touch()
    for name, text in scripts.items():
        (tmp_path / name).write_text(text + "\n")
        (tmp_path / name).chmod(0o700)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))


@pytest.mark.parametrize("variable", ["./my tools/cc", "'my tools/cc' -g", "sh 'my tools/cc'", "~/my\\ tools/cc", ""])
def test_a_compiler_with_a_relative_path_runs_in_another_folder(tools, tmp_path_factory, monkeypatch, variable):
    monkeypatch.setenv("CC", variable)
    monkeypatch.setenv("PATH", f"my tools{os.pathsep}{os.environ['PATH']}")
    folder = tmp_path_factory.mktemp("elsewhere")
    (folder / "seven.c").write_text("int main(void) { return 7; }\n")
    toolchain.find_compiler().run(["seven.c", "-o", "seven"], folder)
    assert subprocess.run([folder / "seven"], check=False).returncode == 7


@pytest.mark.parametrize(
    ("variable", "cause"),
    [
        ("./idle", "idle reported no error, but wrote no file"),
        ("./orphan", "the interpreter that it names is missing"),
        ("./notes", "not an executable file"),
        ("'cc -g", "CC.* cannot be read: no closing quotation"),
    ],
)
def test_a_compiler_that_cannot_work_is_reported_with_its_cause(tools, monkeypatch, variable, cause):
    monkeypatch.setenv("CC", variable)
    with pytest.warns(PlantwireWarning, match=cause):
        assert simulate(Decay(), stop=1, step=1)["x"][-1] == pytest.approx(np.exp(-1), rel=1e-5)


class Everything(Block):
    """A plant that uses each part of the runtime."""

    u = Input(default=0)
    blows_up = param(default=0)
    x, y, z = var(start=1), var(), var(ge=-10)
    late, count = discrete(start=0), discrete(start=0)

    def equations(self):
        yield der(self.x) == sin(5 * time) - delay(self.z, 0.3) + self.u + self.blows_up * self.x**4
        yield der(self.y) == self.late - self.y
        yield self.z**3 + self.z == self.x
        yield every(0.01).do(self.late.set(self.z, after=2))
        yield when((self.z > 0.1) & (time > 1)).do(self.count.set(self.count + 1))

    def initial_equations(self):
        yield self.y**3 + self.y == 2


class Endless(Block):
    x, v = var(start=1), var(start=0)

    def equations(self):
        yield [der(self.x) == self.v, der(self.v) == -self.x]


@pytest.mark.skipif(sys.platform == "win32", reason="it needs a timer that sends signals")
def test_ctrl_c_stops_a_run_that_would_take_hours(engine):
    simulator = Simulator(Endless(), engine=engine)
    simulator.run(stop=1)
    before = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        for wait in (0.05, 0.02, 0.01):
            with pytest.raises(KeyboardInterrupt):
                signal.setitimer(signal.ITIMER_REAL, wait)
                simulator.run(stop=1e11, step=1e11)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)
    assert simulator.run(stop=1)["x"][-1] == pytest.approx(np.cos(1), rel=1e-5)


def test_a_long_run_tells_its_progress_in_small_pieces(engine):
    shares = []

    def note(share):
        shares.append(share)
        if len(shares) == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        simulate(Endless(), stop=1e11, step=1e11, engine=engine, progress=note)
    assert 0 < shares[0] < shares[1] < shares[2] < 1e-5


def test_the_runtime_is_clean_under_warnings_and_sanitizers(tmp_path):
    model, compiler = flatten(Everything()), toolchain.find_compiler()
    (tmp_path / "model.c").write_text(Source(model).text())
    (tmp_path / "empty.c").write_text("int main(void) { return 0; }\n")
    sanitizers = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    try:
        compiler.run([*sanitizers, "empty.c", "-o", "empty"], tmp_path)
        subprocess.run([tmp_path / "empty"], check=True)
    except (toolchain.CompilerError, subprocess.CalledProcessError):
        pytest.skip("the compiler's sanitizers do not work here")
    sources = [*toolchain.RUNTIME.glob("*.c"), "model.c", os.path.join(os.path.dirname(__file__), "driver.c")]
    flags = [*toolchain.EXACT_FLAGS, *sanitizers, "-Wall", "-Wextra", "-Werror", f"-I{toolchain.RUNTIME}"]
    compiler.run([*flags, *sources, "-o", "driver", "-lm"], tmp_path)

    def run(p):
        done = subprocess.run([tmp_path / "driver", *map(str, p)], capture_output=True, text=True, check=False)
        assert (done.returncode, done.stderr) == (0, "")
        return [float(each) for each in done.stdout.split()]

    table = [0, 1, 1, 10], [0, 1, -1, 0]
    expected = simulate(model, stop=10, step=10, inputs={"u": table}, engine="casadi", rtol=1e-8)["x"][-1]
    status, first, again = run(model.defaults)
    assert status == 0 and first == again == pytest.approx(expected, abs=1e-5)
    p = model.defaults.copy()
    p[model.settable["blows_up"]] = 5
    assert run(p)[0] != 0
