"""No folder imports another folder's private names, or reads or sets them as attributes.

Types are not known here, so an attribute counts as a file's own if it is defined beside that file, or in a module of
the same folder that the file imports. A parameter that is annotated with another folder's class is that folder's.
"""

import ast
from collections import defaultdict
from pathlib import Path, PurePosixPath

import pytest

ROOT = Path(__file__).parents[1]
FOLDERS = sorted(each.parent.name for each in ROOT.glob("*/py.typed"))
NAMED_TUPLE = {"_replace", "_make", "_fields", "_asdict"}


def is_private(name):
    return isinstance(name, str) and name[:1] == "_" and name[-1] != "_" and name not in NAMED_TUPLE


def telling_nodes(text):
    kinds = ast.Attribute | ast.Subscript | ast.Call | ast.ImportFrom | ast.FunctionDef | ast.ClassDef
    return [node for node in ast.walk(ast.parse(text)) if isinstance(node, kinds)]


def mentions(nodes):
    """Each private attribute: its node, its name, its object's name, and whether it is set there."""
    for node in nodes:
        found = []
        if isinstance(node, ast.Attribute):
            found = [(node.attr, node.value, isinstance(node.ctx, ast.Store))]
        elif isinstance(node, ast.Subscript) and is_call(node.value, "vars"):
            found = [(getattr(node.slice, "value", None), node.value.args[0], isinstance(node.ctx, ast.Store))]
        elif is_call(node, "getattr", "hasattr", "setattr"):
            found = [(getattr(node.args[1], "value", None), node.args[0], node.func.id == "setattr")]
        elif isinstance(node, ast.Call) and is_call(subject := getattr(node.func, "value", None), "vars"):
            found = [(each.arg, subject.args[0], True) for each in node.keywords]
        for name, owner, is_set in found:
            if is_private(name):
                yield node, name, getattr(owner, "id", ""), is_set


def is_call(node, *names):
    return isinstance(node, ast.Call) and getattr(node.func, "id", None) in names and node.args


def definitions(nodes):
    """The names of a module's methods, and of the attributes that its classes give themselves."""
    yield from (name for _, name, owner, is_set in mentions(nodes) if is_set and owner in ("self", "cls"))
    for member in (each for node in nodes if isinstance(node, ast.ClassDef) for each in node.body):
        targets = getattr(member, "targets", [getattr(member, "target", member)])
        yield from (getattr(each, "id", getattr(each, "name", "")) for each in targets)


def foreign_uses(sources):
    """Each use of another folder's private name. `sources` has the text of each file by its path."""
    modules = {PurePosixPath(path): telling_nodes(text) for path, text in sources.items()}
    owners = defaultdict(set)
    for path, nodes in modules.items():
        for name in definitions(nodes):
            owners[name].add(path)
    for path, nodes in modules.items():
        near, foreign = set(), set()
        for node in (each for each in nodes if isinstance(each, ast.ImportFrom)):
            package, *steps = (node.module or "").split(".")
            if package == "plantwire" and steps[:1] == [path.parts[0]]:
                near.add(PurePosixPath(*steps).with_suffix(".py"))
            elif package == "plantwire":
                foreign |= {each.name for each in node.names}
                yield from ((str(path), node.lineno, each.name) for each in node.names if is_private(each.name))
        annotated = {
            use
            for function in nodes
            if isinstance(function, ast.FunctionDef)
            for each in (*function.args.args, *function.args.kwonlyargs)
            if each.annotation and ast.unparse(each.annotation).strip("'") in foreign
            for use, _, owner, _ in mentions(ast.walk(function))
            if owner == each.arg
        }
        for node, name, owner, _ in mentions(nodes):
            is_near = any(each in near or each.parent == path.parent for each in owners[name])
            is_elsewhere = not is_near and any(each.parts[0] != path.parts[0] for each in owners[name])
            if is_elsewhere or node in annotated or owner in foreign:
                yield str(path), node.lineno, name


def test_no_folder_uses_the_private_names_of_another():
    files = [file for folder in FOLDERS for file in (ROOT / folder).rglob("*.py")]
    assert {"blocks", "engine", "cli"} <= set(FOLDERS)
    assert not list(foreign_uses({each.relative_to(ROOT).as_posix(): each.read_text("utf-8") for each in files}))


TANK = "class Tank:\n    def __init__(self):\n        self._level = 0\n"
IMPORT = "from plantwire.engine.tank import Tank\n"


@pytest.mark.parametrize(
    "text",
    [
        "from plantwire.engine.tank import _level",
        "from plantwire.engine import tank\ntank._level",
        "tank._level",
        "tank._level = 1",
        "getattr(tank, '_level')",
        "vars(tank)['_level'] = 1",
        "vars(tank).update(_level=1)",
        f"{IMPORT}class Basin(Tank):\n    def level(self):\n        return self._level",
        f"{IMPORT}{TANK.replace('Tank', 'Own')}def level(tank: Tank):\n    return tank._level",
    ],
)
def test_each_way_to_reach_a_private_name_is_found_in_another_folder_only(text):
    assert [name for *_, name in foreign_uses({"engine/tank.py": TANK, "cli/user.py": text})] == ["_level"]
    assert not list(foreign_uses({"engine/tank.py": TANK, "engine/user.py": text}))
