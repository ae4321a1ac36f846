"""The little symbolic algebra that the passes need: tidy arithmetic, derivatives in time, and linear solving."""

from collections.abc import Callable

from plantwire.blocks.expressions import COMPARISONS, LOGIC, Expr, fold, nodes, number, rebuilt

ZERO = number(0)
UNITY = number(1)


def constant(expr: Expr) -> float | None:
    """The value of a plain number; None for anything else."""
    return expr.payload if expr.op == "number" else None


def neg(a: Expr) -> Expr:
    if a.op == "number":
        return number(0 - a.payload)
    return a.args[0] if a.op == "neg" else Expr("neg", a)


def add(a: Expr, b: Expr) -> Expr:
    if a.op == b.op == "number":
        return number(a.payload + b.payload)
    return b if constant(a) == 0 else a if constant(b) == 0 else Expr("add", a, b)


def sub(a: Expr, b: Expr) -> Expr:
    if a.op == b.op == "number":
        return number(a.payload - b.payload)
    return ZERO if a is b else neg(b) if constant(a) == 0 else a if constant(b) == 0 else Expr("sub", a, b)


def mul(a: Expr, b: Expr) -> Expr:
    if a.op == b.op == "number":
        return number(a.payload * b.payload)
    for factor, other in ((constant(a), b), (constant(b), a)):
        if factor in (0, 1, -1):
            return ZERO if factor == 0 else other if factor == 1 else neg(other)
    return Expr("mul", a, b)


def div(a: Expr, b: Expr) -> Expr:
    if constant(b) in (1, -1):
        return mul(a, b)
    if constant(b) == 0:
        return Expr("div", a, b)
    return (
        number(a.payload / b.payload) if a.op == b.op == "number" else ZERO if constant(a) == 0 else Expr("div", a, b)
    )


def select(condition: Expr, a: Expr, b: Expr) -> Expr:
    return a if a is b or (a.op == b.op == "number" and a.payload == b.payload) else Expr("where", condition, a, b)


_TIDY: dict[str, Callable[..., Expr]] = {"neg": neg, "add": add, "sub": sub, "mul": mul, "div": div, "where": select}


def tidied(node: Expr, args: list[Expr]) -> Expr:
    """The node over other arguments, with zeros and ones worked out."""
    return _TIDY[node.op](*args) if node.op in _TIDY else rebuilt(node, args)


def time_derivative(expr: Expr, of_slot: Callable[[Expr], Expr], of_time: Expr = UNITY) -> Expr:
    """The derivative in the model's time, between events. `of_slot` gives that of a variable."""

    def visit(node: Expr, derivatives: list[Expr]) -> Expr:
        if node.op in ("slot", "time"):
            return of_slot(node) if node.op == "slot" else of_time
        if all(constant(rate) == 0 for rate in derivatives):
            return ZERO
        return _chain_rule(node, derivatives)

    # A condition has no derivative, and asking for those of its variables would turn them into states.
    steps = (*COMPARISONS, *LOGIC, "floor", "no_event")
    return fold(expr, visit, {node: ZERO for node in nodes(expr) if node.op in steps})


def _chain_rule(node: Expr, derivatives: list[Expr]) -> Expr:
    a, b, da, db = node.args[0], node.args[-1], derivatives[0], derivatives[-1]
    match node.op:
        case "neg" | "add" | "sub":
            return _TIDY[node.op](*derivatives)
        case "mul":
            return add(mul(da, b), mul(a, db))
        case "div":
            return div(sub(da, mul(node, db)), b)
        case "pow":
            lower = sub(b, UNITY)
            power = a if constant(lower) == 1 else UNITY if constant(lower) == 0 else Expr("pow", a, lower)
            return add(mul(mul(b, power), da), mul(mul(node, Expr("log", a)), db))
        case "min" | "max":
            first = Expr("le", a, b) if node.op == "min" else Expr("le", b, a)
            return select(first, da, db)
        case "where":
            return select(a, derivatives[1], derivatives[2])
        case "mod":
            return sub(da, mul(Expr("floor", div(a, b)), db))
    slopes = {
        "exp": lambda: node,
        "log": lambda: div(UNITY, a),
        "sqrt": lambda: div(number(0.5), node),
        "sin": lambda: Expr("cos", a),
        "cos": lambda: neg(Expr("sin", a)),
        "tanh": lambda: sub(UNITY, mul(node, node)),
        "abs": lambda: select(Expr("lt", a, ZERO), number(-1), UNITY),
    }
    return mul(slopes[node.op](), da)


def linear_parts(expr: Expr, slot: int) -> tuple[Expr, Expr] | None:
    """`(a, b)` such that the expression is `a * x + b` in the slot's variable x; None where it is not linear in x."""

    def visit(node: Expr, parts: list[tuple[Expr, Expr] | None]) -> tuple[Expr, Expr] | None:
        if node.op == "slot" and node.payload == slot:
            return UNITY, ZERO
        if any(part is None for part in parts):
            return None
        slopes = [part[0] for part in parts if part]
        rests = [part[1] for part in parts if part]
        free = [constant(slope) == 0 for slope in slopes]
        if all(free):
            return ZERO, tidied(node, rests) if any(a is not b for a, b in zip(rests, node.args, strict=True)) else node
        if node.op in ("neg", "add", "sub"):
            return _TIDY[node.op](*slopes), _TIDY[node.op](*rests)
        if node.op in ("mul", "div") and free[1]:
            return _TIDY[node.op](slopes[0], rests[1]), _TIDY[node.op](*rests)
        if node.op in ("mul", "where") and free[0]:
            return _TIDY[node.op](rests[0], *slopes[1:]), _TIDY[node.op](*rests)
        return None

    return fold(expr, visit)
