"""A user's formula over a plant's variables, such as a storage function, as a CasADi matrix."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import casadi as ca
import numpy as np

from plantwire.blocks import Expr, InputError
from plantwire.blocks.expressions import as_expr, fold, nodes, rebuilt
from plantwire.compose.dae.model import SX
from plantwire.compose.flat.forms import evaluate, formula, slot

Formula: TypeAlias = Callable[..., Any]
"""A function that reads variables by path, as plain numbers: `lambda x: x["mass"] * x["speed"] ** 2 / 2`.

It may use the functions of `plantwire.blocks`, and gives one value, a list, or a list of rows.
"""

_NOT_ALGEBRAIC = ("quantity", "time", "der", "pre", "delay", "series", "in_stream", "actual_stream", "reference", "set")


class Traced(NamedTuple):
    """A formula's value. Each of its symbols stands for a path, as read from the first (0) or second (1) argument."""

    value: SX
    symbols: SX
    reads: list[tuple[int, str]]


class _Variables(dict[str, Expr]):
    """An argument of a formula: it notes each path that is asked for."""

    def __init__(self, position: int, reads: list[tuple[int, str]]) -> None:
        self.position, self.reads = position, reads

    def __missing__(self, path: str) -> Expr:
        self.reads.append((self.position, str(path)))
        return self.setdefault(path, slot(len(self.reads) - 1))


def trace(name: str, function: Formula, arguments: int) -> Traced:
    """Call a formula with that many arguments. `name` is for messages."""
    try:
        inspect.signature(function).bind(*range(arguments))
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a function of {'x' if arguments == 1 else 'x and target'}") from None
    reads: list[tuple[int, str]] = []
    given = function(*(_Variables(position, reads) for position in range(arguments)))
    rows = [[_plain(name, each) for each in _listed(row)] for row in _listed(given)]
    if len({len(row) for row in rows}) != 1:
        raise InputError(f"{name} must give a value, a list, or rows of one length")
    symbols = ca.SX.sym(name, len(reads))
    column = evaluate([formula(each) for row in rows for each in row], symbols, None)
    return Traced(ca.reshape(column, len(rows[0]), len(rows)).T, symbols, reads)


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim) else [value]


def _plain(name: str, value: Any) -> Expr:
    expr = as_expr(value)
    if other := [node.op for node in nodes(expr) if node.op in (*_NOT_ALGEBRAIC, "vector")]:
        raise InputError(f"{name} is made of plain numbers and of what it reads by path, and cannot have a {other[0]}")
    return fold(expr, _unmarked)


def _unmarked(node: Expr, args: list[Expr]) -> Expr:
    return args[0] if node.op == "no_event" else rebuilt(node, args)
