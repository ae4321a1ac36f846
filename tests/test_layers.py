"""Imports go down the list of folders only, and form no cycle. Those in functions and for type checkers count too."""

import ast
import re
from pathlib import Path

import networkx as nx
import pytest

ROOT = Path(__file__).parent.parent
LAYERS = ["cli", "fmus", "library", "studies", "engine", "compose", "views", "files", "blocks"]
ARCHITECTURE = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")


def import_graph(sources):
    """An edge for each import. A name from a package is one of its `__init__`, unless it names a module."""
    graph = nx.DiGraph()
    for module, text in sources.items():
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.Import):
                graph.add_edges_from((module, each.name) for each in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{module} has a relative import"
                names = [f"{node.module}.{each.name}" for each in node.names]
                graph.add_edges_from((module, name if name in sources else node.module) for name in names)
    return graph


def first_cycle(graph):
    return next(nx.simple_cycles(graph), None)


@pytest.fixture(scope="module")
def imports():
    files = [path for layer in LAYERS for path in (ROOT / layer).rglob("*.py")]
    names = [".".join(["plantwire", *path.relative_to(ROOT).with_suffix("").parts]) for path in files]
    texts = [path.read_text(encoding="utf-8") for path in files]
    return import_graph({name.removesuffix(".__init__"): text for name, text in zip(names, texts, strict=True)})


def is_in(module, packages):
    return any(f"{module}.".startswith(f"{package}.") for package in packages)


def imports_of(graph, room):
    found = [(module, target) for module, target in graph.edges if is_in(module, [f"plantwire.{room}"])]
    assert found
    return found


def imports_beyond(graph, room, allowed):
    packages = [f"plantwire.{each}" for each in allowed]
    return [each for each in imports_of(graph, room) if is_in(each[1], ["plantwire"]) and not is_in(each[1], packages)]


@pytest.mark.parametrize("layer", LAYERS)
def test_a_folder_imports_only_itself_and_those_below_it(imports, layer):
    assert not imports_beyond(imports, layer, LAYERS[LAYERS.index(layer) :])


def test_no_modules_import_each_other_in_a_cycle(imports):
    assert first_cycle(imports) is None


@pytest.mark.parametrize(
    "back",
    [
        "import p.a",
        "from p import a",
        "def f():\n    from p.a import x",
        "if TYPE_CHECKING:\n    from p.a import X",
        "from p import x",
    ],
)
def test_a_cycle_is_found_however_it_is_spelt(back):
    sources = {"p": "from p.a import x", "p.a": "from p import b", "p.b": ""}
    assert first_cycle(import_graph(sources)) is None
    assert {"p.a", "p.b"} <= set(first_cycle(import_graph(sources | {"p.b": back})))


@pytest.mark.parametrize("room", ["compose.dae", "compose.flat", "compose.numerics"])
def test_the_dae_and_what_it_stands_on_import_no_pass(imports, room):
    assert not imports_beyond(imports, room, ["compose.dae", "compose.flat", "compose.numerics", "blocks"])


@pytest.mark.parametrize("layer", ["studies", "engine"])
def test_what_computes_leaves_workbooks_and_drawing_to_the_folders_below(imports, layer):
    libraries = ["matplotlib", "html", "openpyxl", "pyarrow", "csv", "tomllib"]
    assert not [each for each in imports_of(imports, layer) if is_in(each[1], libraries)]


def test_the_manual_lists_the_folders_in_this_order():
    section = ARCHITECTURE.partition("## Folders")[2].partition("\n#")[0]
    assert re.findall(r"^\| `(\w+)/`", section, re.MULTILINE) == LAYERS


def test_each_path_in_the_manual_of_the_architecture_exists():
    paths = re.findall(r"`([\w.-]+/[\w./-]*|[\w-]+\.(?:py|c|h|md|txt|toml))`", ARCHITECTURE)
    assert paths
    assert not [path for path in paths if not (ROOT / path).exists()]


def test_the_manual_of_the_architecture_names_each_room():
    files = [path for layer in LAYERS for kind in ("*.py", "*.c") for path in (ROOT / layer).rglob(kind)]
    rooms = {path.parent.relative_to(ROOT).as_posix() for path in files if path.parents[1] != ROOT / "library/papers"}
    assert not [room for room in rooms if f"`{room}/`" not in ARCHITECTURE]
