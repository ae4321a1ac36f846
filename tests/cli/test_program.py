import importlib.metadata
import io
import subprocess
import sys
from pathlib import Path

import pytest

from plantwire.cli import console
from plantwire.cli.app import COMMANDS
from plantwire.library import PLANTS
from plantwire.library.papers import STUDIES


def test_help_loads_no_heavy_library():
    program = (
        "import sys; from plantwire.cli import main; from plantwire.cli.app import COMMANDS;"
        "assert not any([main(['--help']), main(['--version']), *(main([name, '--help']) for name in COMMANDS)]);"
        "print(sorted({'casadi', 'numpy', 'pint', 'pandas', 'matplotlib', 'networkx', 'fmpy'} & set(sys.modules)))"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    assert done.stdout.splitlines()[-1] == "[]"
    assert f"plantwire {importlib.metadata.version('plantwire')}\n" in done.stdout


def test_the_manual_names_every_command():
    manual = (Path(__file__).parents[2] / "docs" / "command-line.md").read_text(encoding="utf-8")
    assert [name for name in COMMANDS if f"`plantwire {name}" not in manual] == []


def test_list_shows_plants_blocks_and_studies(plantwire):
    status, out, _ = plantwire("list")
    assert status == 0
    assert {*PLANTS, *STUDIES, "Reactor", "PID"} <= {line.partition(" ")[0] for line in out.splitlines()}
    assert "Reactor" not in plantwire("list plants").out
    assert plantwire("list plant")[::2] == (
        2,
        "error: there are plants, blocks and studies to list, but no 'plant'. Did you mean 'plants'?\n",
    )


@pytest.mark.parametrize("line", ["", "walk", "run", "run am1 --stpo 3", "run am1 --rtol fine", "draw am1"])
def test_a_malformed_command_has_the_status_2(plantwire, line):
    assert plantwire(line).status == 2


@pytest.mark.parametrize(
    ("target", "message"),
    [
        ("two-stag", "Did you mean 'two-stage'?"),
        ("vatt.py:Vat", "there is no file vatt.py. Did you mean 'vat.py'?"),
        ("vat.py:vat", "Did you mean 'Vat'?"),
        ("vat.py:Experiment", "is the class Experiment, and not a block"),
        ("vat.py:der", "must make a plant with no arguments"),
        ("gone.fmu", "there is no file gone.fmu"),
    ],
)
def test_a_target_that_is_no_plant_is_named(plantwire, vat, target, message):
    status, _, err = plantwire("run", target)
    assert status == 2
    assert message in err


@pytest.mark.parametrize("name", ["Vat", "made", "make"])
def test_a_target_is_a_class_a_block_or_a_function_and_imports_its_neighbours(plantwire, vat, tmp_path, name):
    folder = tmp_path / "my plants"
    folder.mkdir()
    (tmp_path / "vat.py").rename(folder / f"beside_{name}.py")
    (folder / "random.py").write_text(
        f"from beside_{name} import Vat\nmade = Vat()\ndef make():\n    return Vat()\n"
        "if __name__ == '__main__':\n    raise SystemExit(5)\n"
    )
    assert plantwire("check", f"my plants/random.py:{name}").status == 0
    assert hasattr(sys.modules["random"], "shuffle")


def test_the_name_may_be_left_out_where_a_file_holds_one_block(plantwire, vat):
    assert plantwire("check vat.py").status == 0
    Path("vat.py").write_text(Path("vat.py").read_text() + "\nclass Tub(Vat): ...\n")
    assert plantwire("check vat.py")[::2] == (2, "error: vat.py holds Vat and Tub. Name the plant, as in vat.py:Tub\n")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("class Vat(Block):", "class Vat(Block)", "SyntaxError: expected ':'   (vat.py:4)"),
        ("from plantwire.blocks", "from plantwire.blokcs", "No module named 'plantwire.blokcs'   (vat.py:2)"),
        ("default=100", "default=1 / 0", "ZeroDivisionError: division by zero   (vat.py:10)"),
        ("default=100", "defualt=100", "'defualt'   (vat.py:10)"),
        ("self.leak * self", "leak * self", "NameError: name 'leak' is not defined   (vat.py:15)"),
        ("self.leak * self", "self.laek * self", "Did you mean 'leak'?   (vat.py:15)"),
        ("self.leak * self", "self.leak.real * self", "(vat.py:15)"),
        ("self.inflow -", "(self.inflow if self.volume > 0 else 0) -", "(vat.py:15)"),
        ("self.inflow -", "self.volume -", "(vat.py:15)"),
        ("def equations(self)", "def equations()", "equations() must take self, and nothing else   (vat.py:4)"),
        ("class Vat", "raise SystemExit(0)\nclass Vat", "ends the program as it is loaded"),
        ("class Vat", "open('gone.txt')\nclass Vat", "'gone.txt'   (vat.py:4)"),
        ('"h"', '"kg"', "kg is not a unit of time   (vat.py:4)"),
        ("step=0.5", "plot='volum'", "Did you mean 'volume'?"),
        ("Experiment(stop=2, step=0.5)", "2", "Experiment("),
    ],
)
def test_a_mistake_in_the_users_file_is_told_with_its_line(plantwire, vat, old, new, message):
    Path("vat.py").write_text(Path("vat.py").read_text().replace(old, new))
    status, _, err = plantwire("run vat.py:Vat")
    assert status == 2
    assert message in err


def test_the_traceback_can_be_asked_for(tmp_path, monkeypatch, capsys):
    from plantwire.cli import main

    monkeypatch.setenv("PLANTWIRE_TRACEBACK", "1")
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "odd.py").write_text("[][0]")
    assert main(["check", f"{tmp_path}/odd.py:Odd"]) == 2
    assert "Traceback" in capsys.readouterr().err


def test_ctrl_c_ends_with_130(plantwire):
    Path("slow.py").write_text("raise KeyboardInterrupt")
    assert plantwire("run slow.py:Slow").status == 130


def test_text_is_neither_markup_nor_a_terminal_command(capsys):
    console.show_table(["[red]a"], [["[/b] :smile: \x1b[2J"]], title="[i]")
    console.say("[bold]\x1b[2J")
    out = capsys.readouterr().out
    assert all(text in out for text in ("[i]", "[red]a", "[/b] :smile: \\x1b[2J", "[bold]\\x1b[2J"))


@pytest.mark.parametrize(("patience", "is_terminal", "shows"), [(0, True, True), (1e9, True, False), (0, False, False)])
def test_the_progress_bar_shows_on_a_terminal_once_work_is_long(monkeypatch, patience, is_terminal, shows):
    screen = io.StringIO()
    screen.isatty = lambda: is_terminal
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr("plantwire.engine.progress.PATIENCE", patience)
    with console.progress_bar("[/plant]") as progress:
        if progress:
            progress(0.42)
    assert ("42%" in screen.getvalue(), "[/plant]" in screen.getvalue(), bool(screen.getvalue())) == (shows,) * 3
