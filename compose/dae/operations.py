"""CasADi expressions as a list of scalar operations, for the analyses that look inside them."""

import functools
from collections.abc import Iterable
from typing import Any

import casadi as ca
import numpy as np

from plantwire.compose.flat.forms import rows_of

_SUMS = {ca.OP_ADD: (1, 1), ca.OP_SUB: (1, -1), ca.OP_NEG: (-1,)}


class Operations:
    """Operation k has the code `codes[k]`, such as `casadi.OP_DIV`, and reads the earlier operations `operands[k]`.

    `results` are the operations that give the expressions. `moves[k]` says whether k reads any of the symbols `moving`.
    """

    def __init__(self, expressions: Any, moving: Any) -> None:
        options = {"allow_free": True, "live_variables": False}
        function = ca.Function("operations", [], [ca.densify(expressions)], options)
        self._nodes = function.instructions_sx()
        self._places: list[int] = []
        self.codes: list[int] = []
        self.operands: list[list[int]] = []
        self.results: list[int] = []
        for place in range(function.n_instructions()):
            code, operands = function.instruction_id(place), function.instruction_input(place)
            if code == ca.OP_OUTPUT:
                self.results += operands
            else:
                self._places.append(place)
                self.codes.append(code)
                self.operands.append(operands)
        self.moves = self.reading(moving)

    def value(self, k: int) -> Any:
        """The expression that an operation computes."""
        return self._nodes.nz[self._places[k]]

    def reading(self, symbols: Any) -> list[bool]:
        """For each operation, whether it reads any of the symbols, through comparisons too."""
        flags = [False] * len(self.codes)
        leaves = [k for k, code in enumerate(self.codes) if code == ca.OP_PARAMETER]
        if leaves and symbols.numel():
            for k, flag in zip(leaves, ca.which_depends(self.values(leaves), symbols, 1, True), strict=True):
                flags[k] = flag
        for k, operands in enumerate(self.operands):
            if operands:
                flags[k] = flags[operands[0]] or flags[operands[-1]]
        return flags

    def terms(self, k: int) -> set[tuple[int, int]]:
        """The sign and the operation of each term, where an operation is a sum."""
        waiting, seen = [(1, k)], set()
        while waiting:
            sign, k = term = waiting.pop()
            if term not in seen:
                seen.add(term)
                waiting += [
                    (sign * own, each)
                    for own, each in zip(_SUMS.get(self.codes[k], ()), self.operands[k], strict=False)
                ]
        return {(sign, k) for sign, k in seen if self.codes[k] not in _SUMS}

    def while_used(self, column: Any, users: Iterable[int]) -> Any:
        """Each row of a column, but NaN while its operation in `users` lies in a branch that is not chosen."""
        column = ca.SX(column)
        for row, user in enumerate(users):
            if conditions := self.branches[user]:
                chosen = functools.reduce(ca.logic_and, map(self.value, sorted(conditions)))
                column.nz[row] = ca.if_else(chosen, column.nz[row], np.nan)
        return column

    def values(self, operations: Iterable[int]) -> Any:
        """The expressions of some operations, as a column."""
        return rows_of(self._nodes, [self._places[k] for k in operations])

    @functools.cached_property
    def branches(self) -> list[frozenset[int]]:
        """For each operation, the conditions that must all hold for any result to use it."""
        always: frozenset[int] = frozenset()
        if ca.OP_IF_ELSE_ZERO not in self.codes:
            return [always] * len(self.codes)
        found = dict.fromkeys(self.results, always)
        for k in reversed(range(len(self.codes))):
            for position, operand in enumerate(self.operands[k]):
                is_branch = position == 1 and self.codes[k] == ca.OP_IF_ELSE_ZERO
                needed = found[k] | {self.operands[k][0]} if is_branch else found[k]
                found[operand] = found[operand] & needed if operand in found else needed
        return [found[k] for k in range(len(self.codes))]
