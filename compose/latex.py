"""Expressions as LaTeX, in the subset that MathJax and KaTeX both read."""

import re
from collections.abc import Callable

from plantwire.blocks.expressions import Expr, fold

_INFIX = {
    "or": (r"\lor", 0), "and": (r"\land", 1), "eq": ("=", 2), "ne": (r"\ne", 2), "lt": ("<", 2), "le": (r"\le", 2),
    "add": ("+", 3), "sub": ("-", 3), "mul": (r"\cdot", 4), "mod": (r"\bmod", 4),
}  # fmt: skip
_PATTERNS = {
    "div": r"\frac{{{0}}}{{{1}}}",
    "sqrt": r"\sqrt{{{0}}}",
    "abs": r"\left|{0}\right|",
    "floor": r"\left\lfloor {0}\right\rfloor",
    "der": r"\frac{{\mathrm{{d}}\,{0}}}{{\mathrm{{d}}t}}",
    "where": r"\begin{{cases}} {1} & \text{{if }} {0} \\ {2} & \text{{otherwise}} \end{{cases}}",
    "initially": r"\text{{at the start: }} {0}",
    "require": r"\text{{require }} {0}",
    "warn_unless": r"\text{{warn unless }} {0}",
    "when": r"\text{{when }} {0}",
    "every": r"\text{{every }} {0} \text{{ from }} {1}",
}
_SIGN, _POWER, _ATOM = 3, 6, 7


def formula(expr: Expr, name: Callable[[Expr], str]) -> str:
    """The expression as LaTeX for math mode. `name` spells its variables."""
    return fold(expr, lambda node, args: _written(node, args) if node.args else _leaf(node, name))[0]


def escaped(text: str) -> str:
    """A name as it can stand in a command such as `\\mathrm`. What LaTeX could read as a command becomes a dash."""
    return re.sub(r"[^\w.()-]", "-", text).replace("_", r"\_")


def _leaf(node: Expr, name: Callable[[Expr], str]) -> tuple[str, int]:
    if node.op == "number":
        digits, _, exponent = f"{node.payload:.10g}".replace("inf", r"\infty").partition("e")
        rank = _SIGN if node.payload < 0 else 4 if exponent else _ATOM
        return (rf"{digits} \times 10^{{{int(exponent)}}}" if exponent else digits), rank
    if node.op in ("time", "series"):
        return "t" if node.op == "time" else r"\operatorname{series}(t)", _ATOM
    return rf"\mathrm{{{escaped(name(node))}}}", _ATOM


def _written(node: Expr, args: list[tuple[str, int]]) -> tuple[str, int]:
    def operand(index: int, least: int) -> str:
        return args[index][0] if args[index][1] >= least else rf"\left({args[index][0]}\right)"

    texts = [text for text, _ in args]
    if node.op in _INFIX:
        symbol, rank = _INFIX[node.op]
        return f"{operand(0, rank)} {symbol} {operand(1, rank + 1)}", rank
    if node.op in _PATTERNS:
        return _PATTERNS[node.op].format(*texts), {"div": _POWER, "der": _POWER, "where": _SIGN}.get(node.op, _ATOM)
    match node.op:
        case "event":
            return args[0]
        case "pow":
            return f"{{{operand(0, _ATOM)}}}^{{{texts[1]}}}", _POWER
        case "neg":
            return f"-{operand(0, _SIGN + 1)}", _SIGN
        case "not":
            return rf"\lnot {operand(0, _ATOM)}", _POWER
        case "set":
            return rf"{texts[0]} \leftarrow " + r" \text{ after } ".join(texts[1:]), 0
        case "do":
            return rf"{texts[0]}:\; " + r",\; ".join(texts[1:]), 0
    return rf"\operatorname{{{escaped(node.op)}}}\left({', '.join(texts)}\right)", _ATOM
