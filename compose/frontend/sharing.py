"""Which blocks have the same equations, and so share one template."""

import numbers
from collections.abc import Hashable

import numpy as np

from plantwire.blocks.component import Component
from plantwire.blocks.expressions import Expr, nodes
from plantwire.blocks.introspection import (
    class_members,
    ensure_built,
    given_values,
    is_custom,
    members_of,
    options_of,
    source_of,
)
from plantwire.blocks.nesting import check_depth
from plantwire.blocks.variables import Declaration

_BOOKKEEPING = frozenset(vars(Component()))


class Kinds:
    """Numbers the blocks of a plant. Those with the same equations get the same number, whatever their values."""

    def __init__(self) -> None:
        self._by_key: dict[Hashable, int] = {}
        self._by_block: dict[int, int] = {}
        self._depth = 0

    def of(self, block: Component) -> int:
        """The number of a block."""
        ensure_built(block)
        identity = id(members_of(block))
        if identity not in self._by_block:
            check_depth(self._depth, source_of(block))
            self._depth += 1
            key = identity if is_custom(block) else self._key(block)
            self._depth -= 1
            self._by_block[identity] = self._by_key.setdefault(key, len(self._by_key))
        return self._by_block[identity]

    def _key(self, block: Component) -> Hashable:
        kind: type = type(block)
        key = kind, vars(block).get("time_unit"), self._frozen(options_of(block))
        if type(block).build.__module__.startswith("plantwire."):
            return key
        # A user's `build` may draw random numbers, count, or read a file, and so make each instance differently.
        built = {name: each for name, each in members_of(block).items() if each is not class_members(block).get(name)}
        attributes = {name: each for name, each in vars(block).items() if name not in _BOOKKEEPING}
        return key, self._numbers_in(built | attributes)

    def _frozen(self, value: object) -> Hashable:
        if isinstance(value, Component):
            return self.of(value), self._frozen(given_values(value))
        if isinstance(value, dict):
            return dict, tuple([(name, self._frozen(each)) for name, each in value.items()])
        if isinstance(value, list | tuple):
            return type(value), tuple(map(self._frozen, value))
        if isinstance(value, np.ndarray):
            return value.dtype.str, value.shape, value.tobytes()
        try:
            hash(value)
        except TypeError:
            return id(value)
        return id(value) if isinstance(value, Expr) else (type(value), value)

    def _numbers_in(self, value: object) -> Hashable:
        """The numbers and texts in what `build` made. Expressions and other objects are new in each instance anyway."""
        if isinstance(value, Component):
            return self.of(value), self._numbers_in(given_values(value))
        if isinstance(value, dict):
            return tuple([(name, self._numbers_in(each)) for name, each in value.items()])
        if isinstance(value, list | tuple):
            return tuple(map(self._numbers_in, value))
        if isinstance(value, numbers.Number | str | np.ndarray):
            return self._frozen(value)
        if isinstance(value, Declaration):
            return self._numbers_in([value.payload.unit, value.payload.value, value.payload.guess])
        if isinstance(value, Expr):
            return tuple([node.payload for node in nodes(value) if node.op in ("number", "quantity", "series")])
        return type(value).__qualname__
