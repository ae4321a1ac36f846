"""Notice blocks that were meant as parts, but sit in a container that is not compiled."""

import inspect
from collections.abc import Iterator, Mapping
from typing import Any

from plantwire.blocks.block import Block
from plantwire.blocks.component import Component
from plantwire.blocks.containers import contents
from plantwire.blocks.errors import ModelError, located, warn_user
from plantwire.blocks.introspection import identity_of, is_built, is_view, members_of, parts_of, source_of
from plantwire.blocks.variables import Declaration, Param

_REMEDY = "Hold parts alone or in lists, which may be nested. If these are no parts, begin the name with an underscore"


def check_no_strays(block: Component, path: str) -> None:
    """Refuse an attribute that holds blocks which are not in the plant. One that refers to its parts is fine."""
    held: set[object] | None = None
    for name, value in _attributes(block):
        if inspect.isgenerator(value) and inspect.getgeneratorstate(value) == inspect.GEN_CREATED:
            fault = f"{path}: {name} is a generator, so no part that it would make is in the plant. Make it a list"
            raise ModelError(located(fault, source_of(block)))
        found = [each for each in contents(value) if isinstance(each, Block) and not is_view(each) and _moves(each)]
        if not found:
            continue
        held = held or set(_identities(block))
        if lost := [each for each in found if identity_of(each) not in held]:
            kind = type(lost[0]).__name__
            fault = f"{path}: the {type(value).__name__} {name} has a {kind} that is no part of the plant. {_REMEDY}"
            if not isinstance(value, Mapping) or len(lost) == len(found):
                raise ModelError(located(fault, source_of(lost[0])))
            # It may be a table of alternatives, of which one was chosen.
            warn_user(located(fault, source_of(lost[0])))


def _attributes(block: Component) -> Iterator[tuple[str, Any]]:
    """The public attributes of a block and of its classes, but for its members."""
    merged: dict[str, Any] = {}
    for owner in (*reversed(type(block).__mro__[:-1]), block):
        merged |= vars(owner)
    return ((name, value) for name, value in merged.items() if not name.startswith("_"))


def _moves(block: Block) -> bool:
    """Whether a block has variables or parts, and so is more than a set of parameters such as a rate law."""
    members = [each for _, each in members_of(block).items()]
    has_variables = any(isinstance(each, Declaration) and not isinstance(each, Param) for each in members)
    return has_variables or not is_built(block) or any(True for _ in parts_of(block))


def _identities(block: Component) -> Iterator[object]:
    waiting = [block]
    while waiting:
        each = waiting.pop()
        yield identity_of(each)
        waiting += [part for _, part in parts_of(each)]
