"""The poles of expressions: where they divide by zero, or take its logarithm."""

from collections.abc import Iterator
from typing import Any

import casadi as ca

from plantwire.compose.dae.operations import Operations

_ZERO_WITH_FIRST = {ca.OP_NEG, ca.OP_TWICE, ca.OP_SQ, ca.OP_SQRT, ca.OP_FABS, ca.OP_DIV, ca.OP_POW, ca.OP_CONSTPOW}
_NEVER_ZERO = {ca.OP_EXP, ca.OP_INV}


def divisors(expressions: Any, unknowns: Any) -> Any:
    """A column of the factors that read the unknowns, and whose zeros are poles of the expressions.

    A path on which one of them changes its sign has crossed a pole. A factor is NaN while it lies in a branch that is
    not chosen, so test `before * after < 0`.
    """
    return divisors_of(Operations(expressions, unknowns))


def divisors_of(operations: Operations) -> Any:
    """As `divisors`, for expressions that are already a list of operations."""
    found: dict[tuple[int, frozenset[int]], int] = {}
    for k, (code, operands) in enumerate(zip(operations.codes, operations.operands, strict=True)):
        if code in (ca.OP_DIV, ca.OP_INV, ca.OP_LOG):
            divisor = operands[-1]
        elif code in (ca.OP_POW, ca.OP_CONSTPOW) and _is_negative_number(operations, operands[1]):
            divisor = operands[0]
        else:
            continue
        for factor in _factors(operations, divisor):
            found.setdefault((factor, operations.branches[k]), k)
    return operations.while_used(operations.values(factor for factor, _ in found), found.values())


def _is_negative_number(operations: Operations, k: int) -> bool:
    return operations.codes[k] == ca.OP_CONST and float(operations.value(k)) < 0


def _factors(operations: Operations, product: int) -> Iterator[int]:
    """The varying factors that can make a product zero. Of a square it is the base, which changes its sign."""
    waiting, seen = [product], set()
    while waiting:
        k = waiting.pop()
        code = operations.codes[k]
        if k in seen or not operations.moves[k] or code in _NEVER_ZERO:
            continue
        seen.add(k)
        if code == ca.OP_MUL:
            waiting += operations.operands[k]
        elif code in _ZERO_WITH_FIRST:
            waiting.append(operations.operands[k][0])
        else:
            yield k
