"""Which symbols CasADi expressions read."""

from typing import Any

import casadi as ca


def reads(expressions: Any, symbols: Any) -> list[list[int]]:
    """For each row of a column of expressions, the rows of `symbols` that appear in it."""
    if not expressions.numel() or not symbols.numel():
        return [[] for _ in range(expressions.numel())]
    starts, columns = ca.jacobian_sparsity(expressions, symbols).get_crs()
    return [columns[starts[row] : starts[row + 1]] for row in range(expressions.numel())]


def depends(expressions: Any, symbols: Any) -> list[bool]:
    """For each row of a column of expressions, whether any of `symbols` appears in it."""
    if not expressions.numel() or not symbols.numel():
        return [False] * int(expressions.numel())
    return list(ca.which_depends(expressions, symbols, 1, True))
