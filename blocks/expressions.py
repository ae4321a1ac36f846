"""Expressions: immutable trees that Python's operators build, and one way to walk them."""

import functools
import math
import numbers
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NoReturn, TypeAlias, TypeVar

from plantwire.blocks.errors import InputError, ModelError, Source, caller, listing, located, suggest
from plantwire.blocks.units import parse_quantity, parse_unit

T = TypeVar("T")
Operand: TypeAlias = "Expr | float | str | Sequence[Operand]"
Key: TypeAlias = int | str | slice

COMPARISONS = ("lt", "le", "eq", "ne")
LOGIC = ("and", "or", "not")


class SymbolicError(ModelError, TypeError):
    """Python asked for the value of an expression, which has none until the plant runs."""


class Expr:
    """A formula over variables, parameters and time. Operators and the functions of `plantwire.blocks` build it."""

    __slots__ = ("args", "op", "payload")
    __array_ufunc__ = None  # makes numpy's numbers and arrays defer to the operators below

    def __init__(self, op: str, *args: "Expr", payload: Any = None) -> None:
        self.op = op
        self.args = args
        self.payload = payload

    def __add__(self, other: Operand) -> "Expr":
        return apply("add", self, other)

    def __radd__(self, other: Operand) -> "Expr":
        return apply("add", other, self)

    def __sub__(self, other: Operand) -> "Expr":
        return apply("sub", self, other)

    def __rsub__(self, other: Operand) -> "Expr":
        return apply("sub", other, self)

    def __mul__(self, other: Operand) -> "Expr":
        return apply("mul", self, other)

    def __rmul__(self, other: Operand) -> "Expr":
        return apply("mul", other, self)

    def __truediv__(self, other: Operand) -> "Expr":
        return apply("div", self, other)

    def __rtruediv__(self, other: Operand) -> "Expr":
        return apply("div", other, self)

    def __pow__(self, other: Operand) -> "Expr":
        return apply("pow", self, other)

    def __rpow__(self, other: Operand) -> "Expr":
        return apply("pow", other, self)

    def __mod__(self, other: Operand) -> "Expr":
        return apply("mod", self, other)

    def __rmod__(self, other: float) -> "Expr":
        return apply("mod", other, self)

    def __floordiv__(self, other: Operand) -> "Expr":
        return apply("floor", self / other)

    def __rfloordiv__(self, other: Operand) -> "Expr":
        return apply("floor", apply("div", other, self))

    def __xor__(self, other: object) -> NoReturn:
        raise SymbolicError(located("^ is no power in Python. Write **", caller()))

    def __neg__(self) -> "Expr":
        return apply("neg", self)

    def __pos__(self) -> "Expr":
        return self

    def __abs__(self) -> "Expr":
        return apply("abs", self)

    def __lt__(self, other: Operand) -> "Expr":
        return apply("lt", self, other)

    def __le__(self, other: Operand) -> "Expr":
        return apply("le", self, other)

    def __gt__(self, other: Operand) -> "Expr":
        return apply("lt", other, self)

    def __ge__(self, other: Operand) -> "Expr":
        return apply("le", other, self)

    def __eq__(self, other: Operand) -> "Expr":  # type: ignore[override]
        return apply("eq", self, other)

    def __ne__(self, other: Operand) -> "Expr":  # type: ignore[override]
        return apply("ne", self, other)

    def __and__(self, other: "Expr | bool") -> "Expr":
        return apply("and", self, other)

    def __or__(self, other: "Expr | bool") -> "Expr":
        return apply("or", self, other)

    def __invert__(self) -> "Expr":
        return apply("not", self)

    __rand__ = __and__
    __ror__ = __or__
    __rxor__ = __xor__
    __hash__ = object.__hash__

    def __bool__(self) -> NoReturn:
        message = (
            "an expression has no truth value until the plant runs, so it cannot go into Python's if, and, or, not, "
            "min or max. Use where(condition, a, b), minimum or maximum, and join conditions with &, | and ~"
        )
        raise SymbolicError(located(message, caller()))

    def __float__(self) -> NoReturn:
        message = "an expression has no value until the plant runs. Take exp, log, sqrt and so on from plantwire.blocks"
        raise SymbolicError(located(message, caller()))

    def __index__(self) -> NoReturn:
        message = "an expression cannot count or index. What shapes the equations must be an option(), not a param()"
        raise SymbolicError(located(message, caller()))

    def set(self, value: Operand, *, after: "Operand | None" = None) -> "Expr":
        """The assignment of `value` to this variable, for `do`. With `after`, the value arrives that much later."""
        return apply("set", self, value, *([] if after is None else [after]))

    def __iter__(self) -> Iterator["Expr"]:
        raise SymbolicError(located("this is a single value, not a vector. Declare it with over=...", caller()))

    def __getitem__(self, key: Key | tuple[Key, ...]) -> "Expr":
        raise SymbolicError(located("this is a single value, not a vector. Declare it with over=...", caller()))


class Vector(Expr):
    """Named elements. Operators and functions work on each element; a single value or a list pairs up with them.

    An array is a vector of its rows.
    """

    __slots__ = ()

    def __init__(self, names: Iterable[str], elements: Iterable[Expr]) -> None:
        super().__init__("vector", *elements, payload=tuple(names))

    def __len__(self) -> int:
        return len(self.args)

    def __iter__(self) -> Iterator[Expr]:
        return iter(self.args)

    def __getitem__(self, key: Key | tuple[Key, ...]) -> Expr:
        if isinstance(key, tuple):
            found, rest = self[key[0]], key[1:]
            if rest and isinstance(key[0], slice):
                return Vector(self.payload if key[0] == slice(None) else found.payload, (row[rest] for row in found))
            return found[rest] if rest else self if key[0] == slice(None) else found
        if isinstance(key, slice):
            return Vector(map(str, range(len(self.args[key]))), self.args[key])
        if not isinstance(key, str):
            if not -len(self) <= operator.index(key) < len(self):
                message = f"no element {key} in a vector of {len(self)}. Elements count from 0"
                raise ModelError(located(message, caller()))
            return self.args[key]
        if key not in self.payload:
            message = f"no element {key!r} among {listing(self.payload)}.{suggest(key, self.payload)}"
            raise ModelError(located(message, caller()))
        return self.args[self.payload.index(key)]  # type: ignore[no-any-return]

    def __matmul__(self, other: Any) -> Expr:
        """The scalar product with a vector, or the product with a matrix that is given by its rows."""
        if _dimensions(self) > 1:
            return Vector(self.payload, (row @ other for row in self.args if isinstance(row, Vector)))
        factors = as_expr(other)
        if not isinstance(factors, Vector):
            return functools.reduce(operator.add, self * factors)
        _shared_names([self, factors])
        return functools.reduce(Expr.__add__, (a * b for a, b in zip(self, factors, strict=True)))

    def __rmatmul__(self, other: Any) -> Expr:
        rows = as_expr(other)
        if _dimensions(self) > 1 and isinstance(rows, Vector):
            return rows @ self
        if all(isinstance(row, Vector) for row in rows):
            return as_expr([self @ row for row in rows])
        return self @ rows

    def __getattr__(self, name: str) -> Expr:
        if name.startswith("_") or name == "payload":
            raise AttributeError(name)
        if name not in self.payload:
            raise AttributeError(f"no element {name!r} among {listing(self.payload)}.{suggest(name, self.payload)}")
        return self[name]


def number(value: float) -> Expr:
    """A bare number."""
    return Expr("number", payload=float(value))


def quantity(text: str | float, unit: str | None = None) -> Expr:
    """A constant with a unit: `quantity("64 kg/kmol")`, or `quantity(64, "kg/kmol")`."""
    try:
        value, parsed = parse_quantity(text) if isinstance(text, str) else (float(text), None)
        parsed = parse_unit(unit) if unit else parsed
    except InputError as error:
        raise ModelError(located(str(error), caller())) from None
    return Expr("quantity", payload=(value, parsed)) if parsed else number(value)


def as_expr(value: object) -> Expr:
    """An expression for a number, a quantity in text, or a list of such."""
    if isinstance(value, Expr):
        return value
    if hasattr(value, "tolist") and not hasattr(value, "units"):
        value = value.tolist()
    if isinstance(value, numbers.Real) and not math.isnan(value):
        return number(float(value))
    if isinstance(value, str):
        return quantity(value)
    if isinstance(value, list | tuple):
        return Vector(map(str, range(len(value))), map(as_expr, value))
    if hasattr(value, "magnitude") and hasattr(value, "units"):
        return quantity(value.magnitude, f"{value.units:D}")
    raise SymbolicError(located(f"{value!r} cannot be part of an equation: it is no number or variable", caller()))


def apply(op: str, *operands: object) -> Expr:
    """The operation on its operands, element by element where some are vectors."""
    args = [as_expr(operand) for operand in operands]
    # An expression that can be yielded as a statement keeps the user's line, for error messages.
    source: Source | None = caller() if op in ("eq", "set", "lt", "le") else None
    vectors = [arg for arg in args if isinstance(arg, Vector)]
    if not vectors:
        return Expr(op, *args, payload=source)
    if (most := max(map(_dimensions, vectors))) > 1:
        return _apply_to_rows(op, args, most)
    names = _shared_names(vectors)
    columns = [arg.args if isinstance(arg, Vector) else [arg] * len(names) for arg in args]
    return Vector(names, (Expr(op, *row, payload=source) for row in zip(*columns, strict=True)))


def _apply_to_rows(op: str, args: list[Expr], dimensions: int) -> Vector:
    """Broadcast as numpy does, except that a vector with the rows' names gives one element to each row."""
    names = _shared_names([arg for arg in args if isinstance(arg, Vector) and _dimensions(arg) == dimensions])
    arrays = [arg for arg in args if _dimensions(arg) == dimensions]
    by_name = names[0] != "0" and all(each.args[0].payload != names for each in arrays)
    columns = [
        arg.args
        if _dimensions(arg) == dimensions or (by_name and isinstance(arg, Vector) and arg.payload == names)
        else [arg] * len(names)
        for arg in args
    ]
    return Vector(names, (apply(op, *row) for row in zip(*columns, strict=True)))


def _dimensions(expr: Expr) -> int:
    return 1 + (_dimensions(expr.args[0]) if expr.args else 0) if isinstance(expr, Vector) else 0


def _shared_names(vectors: list[Vector]) -> tuple[str, ...]:
    named = [vector.payload for vector in vectors if vector.payload[:1] != ("0",)] or [vectors[0].payload]
    for names in [*named, *(vector.payload for vector in vectors)]:
        if len(names) != len(named[0]) or (names in named and names != named[0]):
            message = f"a vector over {listing(named[0])} does not pair up with one over {listing(names)}"
            raise ModelError(located(message, caller()))
    return tuple(named[0])


def elements(expr: Expr) -> tuple[Expr, ...]:
    """The elements of a vector or an array, or the single value alone."""
    return tuple(one for each in expr.args for one in elements(each)) if isinstance(expr, Vector) else (expr,)


def fold(root: Expr, visit: Callable[[Expr, list[T]], T], seen: dict[Expr, T] | None = None) -> T:
    """Compute `visit(node, results of its arguments)` from the leaves up, once for each node, at any depth."""
    done: dict[Expr, T] = {} if seen is None else seen
    stack = [root]
    while stack:
        node = stack[-1]
        waiting = [arg for arg in node.args if arg not in done]
        if waiting:
            stack.extend(reversed(waiting))
        elif stack.pop() not in done:
            done[node] = visit(node, [done[arg] for arg in node.args])
    return done[root]


def nodes(*roots: Expr) -> list[Expr]:
    """Every node under the roots, arguments first."""
    seen: dict[Expr, None] = {}
    for root in roots:
        fold(root, lambda node, args: None, seen)
    return list(seen)


def rebuilt(node: Expr, args: Sequence[Expr]) -> Expr:
    """A copy of the node with other arguments, or the node itself if they are the same."""
    if all(new is old for new, old in zip(args, node.args, strict=True)):
        return node
    return Expr(node.op, *args, payload=node.payload)
