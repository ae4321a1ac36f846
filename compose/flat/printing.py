"""Expressions as the text that a user would write."""

from collections.abc import Callable

from plantwire.blocks.expressions import Expr, fold
from plantwire.blocks.units import show

_INFIX = {
    "eq": ("==", 0), "ne": ("!=", 0), "lt": ("<", 0), "le": ("<=", 0), "or": ("|", 1), "and": ("&", 2),
    "add": ("+", 3), "sub": ("-", 3), "mul": ("*", 4), "div": ("/", 4), "mod": ("%", 4), "pow": ("**", 6),
}  # fmt: skip
_CALLS = {"min": "minimum", "max": "maximum"}
_SIGN, _ATOM = 5, 7


def text(expr: Expr, name: Callable[[Expr], str], longest: int | None = 240) -> str:
    """The expression in Python's notation, cut short at `longest` letters. `name` spells its variables."""

    def visit(node: Expr, args: list[tuple[str, int]]) -> tuple[str, int]:
        written, rank = _written(node, args) if node.args else _leaf(node, name)
        return (written if not longest or len(written) <= longest else written[: longest - 4] + " ..."), rank

    return fold(expr, visit)[0]


def _leaf(node: Expr, name: Callable[[Expr], str]) -> tuple[str, int]:
    if node.op == "number":
        return f"{node.payload:.10g}", _SIGN if node.payload < 0 else _ATOM
    if node.op == "quantity":
        return repr(show(*node.payload)), _ATOM
    return {"time": "time", "series": "series(...)"}.get(node.op) or name(node), _ATOM


def _written(node: Expr, args: list[tuple[str, int]]) -> tuple[str, int]:
    def operand(index: int, least: int) -> str:
        return args[index][0] if args[index][1] >= least else f"({args[index][0]})"

    if node.op in ("lt", "le") and not node.args[0].args and node.args[0].op in ("number", "quantity"):
        return f"{operand(1, 1)} {'>' if node.op == 'lt' else '>='} {args[0][0]}", 0
    if node.op in _INFIX:
        symbol, rank = _INFIX[node.op]
        return f"{operand(0, rank + (rank in (0, 6)))} {symbol} {operand(1, rank + 1)}", rank
    if node.op in ("neg", "not"):
        return f"{'-' if node.op == 'neg' else '~'}{operand(0, _SIGN)}", _SIGN
    if node.op in ("no_event", "event", "plain"):
        return args[0]
    if node.op == "do":
        return f"{args[0][0]}.do({', '.join(each for each, _ in args[1:])})", _ATOM
    if node.op == "set":
        return f"{args[0][0]}.set({', after='.join(each for each, _ in args[1:])})", _ATOM
    return f"{_CALLS.get(node.op, node.op)}({', '.join(each for each, _ in args)})", _ATOM
