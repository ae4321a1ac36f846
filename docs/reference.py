"""Print the library reference, from the blocks themselves: python docs/reference.py > docs/library.md"""

import inspect
import itertools
import math
import re
import sys
from collections.abc import Iterator
from typing import Any

from plantwire import library
from plantwire.blocks import Block, Expr, ModelError, Port
from plantwire.blocks.component import Component, Published
from plantwire.blocks.variables import REQUIRED, Declaration, Option
from plantwire.compose.graphs import declared

HEAD = """\
# Library reference

All of these are in `plantwire.library`. The page is made from the blocks by `python docs/reference.py`.
[Media and equipment](media.md) shows how they fit together.

A constructor takes options, parameters and the defaults of inputs by name. A `medium` adds a variable for each of its
species, and the parameters of its kinetics; see [Media](#media).
`plantwire check` writes out all parameters of a given plant.
"""
FAMILIES = {"ports": "Ports", "equipment": "Equipment", "signals": "Signals", "media": "Kinetics", "plants": "Plants"}
BOUNDS = {"gt": ">", "ge": "≥", "lt": "<", "le": "≤"}


def shown(value: Any) -> str:
    if value is None or value is REQUIRED or isinstance(value, Option | Expr | dict):
        return ""
    if isinstance(value, float):
        return f"{value:g}" if math.isfinite(value) else "none"
    if isinstance(value, library.Medium):
        return value.name
    return type(value).__name__ if isinstance(value, Component) else repr(value)


def row(name: str, member: Any) -> list[str] | None:
    if isinstance(member, Option):
        return [name, "option", "", shown(member.default), "", member.doc]
    if isinstance(member, Declaration):
        given = member.payload
        ends = [f"{sign} {shown(getattr(given, key))}" for key, sign in BOUNDS.items() if shown(getattr(given, key))]
        kind = given.role + (" vector" if given.over is not None else "")
        return [
            name,
            kind,
            given.unit if isinstance(given.unit, str) else "",
            shown(given.value),
            ", ".join(ends),
            given.doc,
        ]
    first = member[0] if isinstance(member, list | tuple) else member
    if isinstance(first, Port):
        return [name, f"{type(first).__name__} port{'s' * (first is not member)}", "", "", "", ""]
    return None


def members(kind: type[Component]) -> dict[str, Any]:
    """What the class declares, and what it builds for plain water where it can."""
    needed = [name for name, each in kind._declared.items() if isinstance(each, Option) and each.default is REQUIRED]
    try:
        built = kind(**dict.fromkeys(set(needed) & {"medium", "service", "to"}, library.WATER))._members
    except ModelError:
        built = {}
    return kind._declared | {name: each for name, each in built.items() if name not in kind._declared}


def section(kind: type[Component]) -> Iterator[str]:
    yield f"### {kind.__name__}\n\n{inspect.getdoc(kind)}\n"
    yield from table([each for name, member in members(kind).items() if (each := row(name, member))])


def medium_section(name: str, medium: library.Medium) -> Iterator[str]:
    """A vessel offers each species, and each name of the kinetics, as its own."""
    yield f"### {name}\n\n{inspect.getdoc(medium.kinetics) if medium.kinetics else 'Nothing reacts in it.'}\n"
    rows = [
        [each.name, "species", each.unit or "", shown(medium.start.get(each.name)), "", each.doc] for each in medium
    ]
    kinetics = medium.reactions()
    for path in kinetics._members if medium.kinetics else ():
        member = declared(kinetics, path)
        if isinstance(member, Declaration) and member.payload.role != "input" and (each := row(path, member)):
            rows.append([*each[:3], shown(default_of(kinetics, path)) or each[3], *each[4:]])
    yield from table(rows)


def default_of(block: Component, path: str) -> Any:
    """The value that a parameter was given on its way in: by the block, or by the part that it comes from."""
    member = block._members[path]
    if path in block._values or not isinstance(member, Published):
        return block._values.get(path, [None])[0]
    part, _, rest = member.path.partition(".")
    return default_of(block._members[part], rest)


def table(rows: list[list[str]]) -> Iterator[str]:
    if rows:
        lines = [["name", "kind", "unit", "default", "range", "meaning"], ["---"] * 6]
        lines += [[f"`{name}`", *(cell.replace("|", "\\|") for cell in cells)] for name, *cells in rows]
        yield "".join(f"| {' | '.join(line)} |\n" for line in lines)


def family(kind: type) -> int:
    return list(FAMILIES).index(kind.__module__.split(".")[2])


def page() -> Iterator[str]:
    yield HEAD
    public = [getattr(library, name) for name in library.__all__]
    kinds = [each for each in public if inspect.isclass(each) and issubclass(each, Block | Port)]
    kinds.sort(key=lambda kind: (family(kind), kind.__name__))
    groups = {list(FAMILIES.values())[k]: list(group) for k, group in itertools.groupby(kinds, family)}
    for title, group in groups.items():
        yield f"**{title}:** " + ", ".join(f"[{kind.__name__}](#{kind.__name__.lower()})" for kind in group) + "\n"
    for title, group in groups.items():
        yield f"## {title}\n"
        for kind in group:
            yield from section(kind)
    yield "## Media\n\nA species' default is the start value in a vessel that is given none.\n"
    for name, each in zip(library.__all__, public, strict=True):
        if isinstance(each, library.Medium):
            yield from medium_section(name, each)
    yield "## Built-in plants\n\n`plant(name)` gives one of these, and `plantwire run NAME` runs it.\n"
    yield "| name | what it is |\n|---|---|\n" + "".join(
        f"| `{name}` | {text} |\n" for name, text in library.PLANTS.items()
    )


if __name__ == "__main__":
    sys.stdout.buffer.write(re.sub(r"\|  (?=\|)", "| ", "\n".join(page())).encode())
