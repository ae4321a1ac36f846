"""Imports go down the list of folders only."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
LAYERS = ["cli", "fmus", "library", "studies", "engine", "compose", "views", "files", "blocks"]


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (each.name for each in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{each.name}" for each in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_folder_imports_only_itself_and_those_below_it(layer):
    files = list((ROOT / layer).rglob("*.py"))
    allowed = LAYERS[LAYERS.index(layer) :]
    upwards = [
        f"{path.relative_to(ROOT)} imports {name}"
        for path in files
        for name in imported(path)
        if name.startswith("plantwire.") and name.split(".")[1] not in allowed
    ]
    assert files and not upwards
