"""The manual is true: its samples, the examples and the notebook run, and its links lead somewhere."""

import json
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from plantwire.cli import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def named(paths):
    return pytest.mark.parametrize("path", list(paths), ids=lambda path: str(path.relative_to(ROOT)))


@pytest.fixture
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")


def status_of(command, monkeypatch):
    monkeypatch.setattr(sys, "argv", shlex.split(command, comments=True))
    try:
        return main() or 0
    except SystemExit as exit:
        return exit.code or 0


@named(page for page in PAGES if re.search("^```(python|sh)$", page.read_text(encoding="utf-8"), re.MULTILINE))
def test_the_samples_of_a_page_run_in_order(path, empty_folder, monkeypatch):
    """A sample whose first line is a comment with a file name, as `# feed.csv`, is also saved under that name."""
    text, namespace = path.read_text(encoding="utf-8"), {"__name__": "__main__"}
    for sample in FENCE.finditer(text):
        language, code = sample.groups()
        if name := re.match(r"# ([\w-]+\.\w+)\n", code):
            Path(name[1]).write_text(code, encoding="utf-8")
        if language == "python":
            exec(compile("\n" * text.count("\n", 0, sample.start(2)) + code, str(path), "exec"), namespace)
        elif language == "sh":
            for command in re.findall(r"^plantwire .*", code.replace("\\\n", " "), re.MULTILINE):
                assert status_of(command, monkeypatch) == 0, command


@named(sorted(ROOT.glob("examples/*.py")))
def test_an_example_runs_and_shows_something(path, empty_folder, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [str(path)])
    try:
        runpy.run_path(str(path), run_name="__main__")
    except SystemExit as exit:
        assert not exit.code
    assert any(capsys.readouterr()) or any(Path().iterdir())


@named(sorted(ROOT.glob("examples/*.ipynb")))
def test_a_notebook_runs(path, empty_folder):
    cells = [cell for cell in json.loads(path.read_text(encoding="utf-8"))["cells"] if cell["cell_type"] == "code"]
    namespace = {"__name__": "__main__"}
    for number, cell in enumerate(cells):
        exec(compile("".join(cell["source"]), f"{path} cell {number}", "exec"), namespace)
    assert cells


def test_every_link_leads_to_a_file_and_every_page_is_linked():
    reached = set()
    for page in PAGES:
        for link in re.findall(r"\]\((?!\w+://)([^)#]+)[^)]*\)", FENCE.sub("", page.read_text(encoding="utf-8"))):
            assert (page.parent / link).exists(), f"{page.name} links to {link}"
            reached.add((page.parent / link).resolve())
    assert {page.resolve() for page in PAGES[1:]} <= reached


def test_the_library_reference_is_that_of_the_blocks():
    made = subprocess.run([sys.executable, ROOT / "docs/reference.py"], capture_output=True, check=True).stdout
    assert made == (ROOT / "docs/library.md").read_bytes(), "run: python docs/reference.py > docs/library.md"
