"""How deep blocks may nest."""

import contextvars
import sys
from collections.abc import Callable

from plantwire.blocks.errors import ModelError, Source, located

DEEPEST = 200
"""Blocks may nest this deep. The limit is there to name a block that contains itself."""

_SHALLOW = 30  # Python's default recursion limit is enough for this many levels
_FRAMES = 1000 + 25 * DEEPEST

_building = contextvars.ContextVar("building", default=0)


def check_depth(depth: int, source: Source | None) -> None:
    """Refuse a block that is nested too deep. For one that is only deep, raise Python's limit on recursion."""
    if depth > DEEPEST:
        raise ModelError(located(f"blocks are nested over {DEEPEST} deep. Does one contain itself?", source))
    if depth > _SHALLOW and sys.getrecursionlimit() < _FRAMES:
        sys.setrecursionlimit(_FRAMES)


def run_build(build: Callable[[], None], source: Source | None) -> None:
    """Call a block's `build`, which may make further blocks."""
    check_depth(depth := _building.get(), source)
    token = _building.set(depth + 1)
    try:
        build()
    finally:
        _building.reset(token)
