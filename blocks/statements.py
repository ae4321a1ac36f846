"""Notes the connections, actions and assertions that a block makes, so that one that it does not yield is noticed."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from typing import TypeVar

from plantwire.blocks.errors import Source

T = TypeVar("T")

_made: ContextVar[dict[object, Source] | None] = ContextVar("made", default=None)


def noted(statement: T, source: Source) -> T:
    """Record the statement in the enclosing `noting` context, if there is one, and return it."""
    if (made := _made.get()) is not None:
        made[statement] = source
    return statement


@contextlib.contextmanager
def noting() -> Iterator[dict[object, Source]]:
    """The statements that are made inside this context, with their lines."""
    made: dict[object, Source] = {}
    token = _made.set(made)
    try:
        yield made
    finally:
        _made.reset(token)
