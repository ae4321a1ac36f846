"""Lists of parts, to any depth, and the search for parts in containers that a block cannot hold."""

import collections
import types
from collections.abc import ItemsView, Iterator, KeysView, Mapping, ValuesView
from typing import Any

import numpy as np


def leaves(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """The items of nested lists or tuples with their dotted paths, such as `cells.1.0`. A non-list yields itself."""
    if isinstance(value, list | tuple):
        for index, each in enumerate(value):
            yield from leaves(f"{name}.{index}", each)
    else:
        yield name, value


def contents(container: object) -> Iterator[Any]:
    """Every item at any depth inside lists, dicts, sets, arrays of objects and the like."""
    waiting, seen = [container], set()
    while waiting:
        each = waiting.pop()
        if id(each) in seen:
            continue
        if isinstance(each, Mapping):
            waiting += [*each, *each.values()]
        elif isinstance(each, list | tuple | set | frozenset | collections.deque | KeysView | ValuesView | ItemsView):
            waiting += each
        elif isinstance(each, types.SimpleNamespace):
            waiting += vars(each).values()
        elif isinstance(each, np.ndarray) and each.dtype == object:
            waiting += each.ravel().tolist()
        else:
            yield each
            continue
        seen.add(id(each))
