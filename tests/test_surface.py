"""The public surface is binding, so any change to it must show in `surface.txt`.

After an addition, record it: python tests/test_surface.py > tests/surface.txt
"""

import dataclasses
import importlib
import inspect
import re
from pathlib import Path

import pytest
import typer

from plantwire.blocks import Block, Port
from plantwire.cli.app import _program

PACKAGES = ["blocks", "compose", "engine", "studies", "library", "library.designs", "library.papers", "fmus"]

# Users get most classes as results. These they make themselves, so the constructor is public too.
MADE_BY_USERS = {"Simulator", "Flowsheet", "FMU", "Input", "Output"}

# Of these, only the members that are named are for users. The others are what the compiler and the engines read.
PARTLY_PUBLIC = {"Model": {"dae", "graph", "unit"}} | dict.fromkeys(["Expr", "Input", "Output", "Param"], ("set",))

# Other words for what has a word already.
AVOIDED = {
    "stop": {"t_end", "end", "stop_time", "t_final"},
    "step": {"dt", "interval"},
    "params": {"parameters", "overrides"},
    "rtol": {"tol", "reltol"},
    "workers": {"jobs", "n_jobs", "threads", "processes"},
    "seed": {"random_state", "rng"},
    "file": {"filename", "fname", "filepath"},
    "block": {"plant", "system"},
}


def public():
    for package in PACKAGES:
        module = importlib.import_module(f"plantwire.{package}")
        yield from ((f"{package}.{name}", getattr(module, name)) for name in module.__all__)


def is_ours(thing):
    return getattr(thing, "__module__", "").startswith("plantwire.")


def members(kind):
    """A class's own public methods and properties, and those of its bases in this project."""
    found = {}
    for base in reversed([each for each in kind.__mro__ if is_ours(each)]):
        found |= {name: each for name, each in vars(base).items() if not name.startswith("_")}
    return found


def signature(function):
    def plain(each):
        default = each.default
        if default is not each.empty and not isinstance(default, str | int | float | tuple | None):
            default = ...
        return each.replace(annotation=each.empty, default=default)

    kept = [plain(each) for each in inspect.signature(function).parameters.values() if each.name not in ("self", "cls")]
    return str(inspect.Signature(kept)).replace("Ellipsis", "...")


def lines_of(name, thing):
    if not inspect.isclass(thing):
        yield name + (signature(thing) if inspect.isfunction(thing) else "")
        return
    yield name + (signature(thing.__init__) if thing.__name__ in MADE_BY_USERS else "")
    if issubclass(thing, Block | Port):
        own = {key: each for key, each in vars(thing).items() if inspect.isfunction(getattr(each, "__func__", each))}
        found = dict.fromkeys(thing._declared) | (own if thing.__module__.split(".")[1] != "library" else {})
    else:
        fields = [each.name for each in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
        found = dict.fromkeys(fields) | members(thing)
    for member, each in sorted(found.items()):
        if not member.startswith("_") and member in PARTLY_PUBLIC.get(thing.__name__, [member]):
            function = getattr(each, "__func__", each)
            yield f"{name}.{member}" + (signature(function) if inspect.isfunction(function) else "")


def surface():
    for name, thing in public():
        yield from lines_of(name, thing)
    for name, command in typer.main.get_command(_program()).commands.items():
        yield f"plantwire {name} " + " ".join(
            flag for each in command.params for flag in each.opts + each.secondary_opts
        )


def test_the_surface_is_the_recorded_one():
    recorded, present = (
        Path(__file__).with_name("surface.txt").read_text(encoding="utf-8").splitlines(),
        list(surface()),
    )
    assert not sorted(set(recorded) - set(present)), "these have changed or gone, which may break users' programs"
    assert not sorted(set(present) - set(recorded)), "these are new, and binding once they are recorded"


def test_every_public_name_has_a_docstring():
    bare = [name for name, thing in public() if callable(thing) and is_ours(thing) and not thing.__doc__]
    assert not bare


@pytest.mark.parametrize("word", AVOIDED)
def test_one_thing_has_one_word(word):
    used = {
        line: set(re.findall(r"(?:[(*]|, |--)([\w-]+)", line.replace("-", "_").replace("__", "--")))
        for line in surface()
    }
    assert any(word in words for words in used.values())
    assert not [line for line, words in used.items() if words & AVOIDED[word]]


if __name__ == "__main__":
    print(*surface(), sep="\n")
