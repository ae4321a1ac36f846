"""Forms: expressions over numbered slots, shared by all instances of a block class."""

import functools
import operator
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import casadi as ca

from plantwire.blocks.expressions import COMPARISONS, Expr, fold, nodes, rebuilt
from plantwire.compose.flat import algebra

_CASADI: dict[str, Callable[..., Any]] = {
    "neg": operator.neg,
    "add": ca.plus,
    "sub": ca.minus,
    "mul": ca.times,
    "div": ca.rdivide,
    "pow": ca.power,
    "mod": lambda a, b: a - b * ca.floor(a / b),
    "abs": ca.fabs,
    "min": ca.fmin,
    "max": ca.fmax,
    "where": ca.if_else,
    "and": ca.logic_and,
    "or": ca.logic_or,
    "not": ca.logic_not,
    **{
        name: getattr(ca, name)
        for name in ("exp", "log", "sqrt", "sin", "cos", "tanh", "floor", "lt", "le", "eq", "ne")
    },
}


class Solution(NamedTuple):
    """An equation solved for one slot. It is `safe` where that divides by no parameter or variable."""

    form: "Form"
    safe: bool


class Form:
    """One side (an expression) or two (an equation). The leaves are numbers, the model's time, and slots."""

    def __init__(self, *sides: Expr) -> None:
        self.sides = sides
        self._solutions: dict[int, Solution | None] = {}
        self._variants: dict[tuple[tuple[int, int], ...], Formula] = {}

    @functools.cached_property
    def expr(self) -> Expr:
        """The expression, or the equation's residual."""
        return algebra.sub(*self.sides) if len(self.sides) == 2 else self.sides[0]

    @functools.cached_property
    def alias_sign(self) -> int:
        """For an equation that only says that slot 0 is plus or minus slot 1: that sign. Else 0."""
        used = {node.payload for node in nodes(self.expr) if node.op == "slot"}
        first = algebra.linear_parts(self.expr, 0) if used == {0, 1} else None
        second = first and algebra.linear_parts(first[1], 1)
        if not first or not second or algebra.constant(second[1]) != 0:
            return 0
        a, b = algebra.constant(first[0]), algebra.constant(second[0])
        return 0 if not a or not b or abs(a) != abs(b) else -1 if a == b else 1

    @functools.cached_property
    def reads_time(self) -> bool:
        """Whether the time is among its leaves."""
        return any(node.op == "time" for node in nodes(*self.sides))

    @functools.cached_property
    def can_fail(self) -> bool:
        """Whether finite arguments may give a result that is not finite."""
        return any(
            node.op in ("log", "sqrt", "pow", "exp")
            or (node.op in ("div", "mod") and not algebra.constant(node.args[1]))
            for node in nodes(self.expr)
        )

    @functools.cached_property
    def jumps(self) -> frozenset[int]:
        """The slots that it reads through a comparison or a rounding, which its derivative does not show."""
        steps = [node for node in nodes(self.expr) if node.op in (*COMPARISONS, "floor", "mod")]
        return frozenset(node.payload for node in nodes(*steps) if node.op == "slot")

    def solved(self, slot: int) -> Solution | None:
        """The equation as an expression for one slot, over the same slots; None where it is not linear in that one."""
        if slot not in self._solutions:
            parts = algebra.linear_parts(self.expr, slot)
            self._solutions[slot] = None
            if parts and algebra.constant(parts[0]) != 0:
                slope, rest = parts
                value = algebra.div(rest, algebra.neg(slope))
                self._solutions[slot] = Solution(Form(value), slope.op == "number")
        return self._solutions[slot]

    def variant(self, pattern: tuple[tuple[int, int], ...]) -> "Formula":
        """The form in which slot i is `sign` times slot j, for `pattern[i] == (j, sign)`, and the j that are left."""
        if pattern not in self._variants:
            leaves = {j: slot(j) for j, _ in pattern}

            def visit(node: Expr, args: list[Expr]) -> Expr:
                if node.op != "slot":
                    return algebra.tidied(node, args)
                j, sign = pattern[node.payload]
                return leaves[j] if sign > 0 else algebra.neg(leaves[j])

            seen: dict[Expr, Expr] = {}
            self._variants[pattern] = formula(*(fold(side, visit, seen) for side in self.sides))
        return self._variants[pattern]


class Formula(NamedTuple):
    """A form, and the variables in its slots."""

    form: Form
    slots: tuple[int, ...]

    @property
    def expr(self) -> Expr:
        """The form's expression with the variables in place of its slots."""
        return filled(self.form.expr, self.slots)


def slot(index: int) -> Expr:
    """The leaf for a variable, or for a form's slot."""
    return Expr("slot", payload=index)


def filled(expr: Expr, slots: Sequence[int]) -> Expr:
    """An expression over a form's slots, with variables in their place."""
    return fold(expr, lambda node, args: slot(slots[node.payload]) if node.op == "slot" else rebuilt(node, args))


def formula(*sides: Expr) -> Formula:
    """Split expressions whose leaves are variables into a form and its slots."""
    leaves: dict[int, Expr] = {}

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if node.op == "slot":
            return leaves.setdefault(node.payload, slot(len(leaves)))
        return Expr(node.op, *args) if args else node

    seen: dict[Expr, Expr] = {}
    form = Form(*(fold(side, visit, seen) for side in sides))
    return Formula(form, tuple(leaves))


def evaluate(formulas: Sequence[tuple[Form, Sequence[int]]], symbols: Any, time: Any) -> Any:
    """A CasADi column of the formulas' values, where variable i is `symbols[i]`. Each form is traced once."""
    groups: dict[Form, list[int]] = defaultdict(list)
    for row, (form, _) in enumerate(formulas):
        groups[form].append(row)
    columns, order = [ca.SX(0, 1)], [0] * len(formulas)
    place = 0
    for form, rows in groups.items():
        table = list(zip(*(formulas[row][1] for row in rows), strict=True))
        value = fold(form.expr, functools.partial(_traced, table, symbols, time))
        columns.append(value if value.numel() == len(rows) else ca.repmat(value, len(rows), 1))
        for row in rows:
            order[row], place = place, place + 1
    return rows_of(ca.densify(ca.vcat(columns)), order)


def column_of(parts: Iterable[Any]) -> Any:
    """CasADi expressions, or none, as one dense column."""
    return ca.densify(ca.vcat([ca.SX(0, 1), *parts]))


def rows_of(column: Any, rows: Sequence[int]) -> Any:
    """Some rows of a dense CasADi column, as a column, in a time that does not depend on the rest."""
    return ca.vec(column.nz[list(rows)]) if len(rows) else ca.SX(0, 1)


def _traced(table: list[tuple[int, ...]], symbols: Any, time: Any, node: Expr, args: list[Any]) -> Any:
    if node.op == "slot":
        return rows_of(symbols, table[node.payload])
    if node.op == "number":
        return ca.SX(node.payload)
    return time if node.op == "time" else _CASADI[node.op](*args)
