"""From CasADi's expressions back to those of the block language."""

import math
import operator
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import casadi as ca

from plantwire.blocks import Expr, ModelError, cos, exp, floor, log, maximum, minimum, sin, sqrt, tanh, where
from plantwire.blocks.expressions import COMPARISONS, LOGIC, number

LARGEST_TERM = 60
"""A term of more operations than this becomes a variable, so that no equation is too long to read or to export."""


class Instruction(NamedTuple):
    """One of CasADi's operations on the results of earlier instructions. `value` is a constant, or a symbol's row."""

    op: int
    args: tuple[int, ...] = ()
    value: float = 0.0


def _if(condition: Expr, a: Expr | float, b: Expr | float) -> Expr:
    return where(condition, a, b, event=False)


_ARITHMETIC: dict[int, Callable[..., Expr]] = {
    ca.OP_ASSIGN: lambda a: a,
    ca.OP_ADD: operator.add,
    ca.OP_SUB: operator.sub,
    ca.OP_MUL: operator.mul,
    ca.OP_DIV: operator.truediv,
    ca.OP_NEG: operator.neg,
    ca.OP_POW: operator.pow,
    ca.OP_CONSTPOW: operator.pow,
    ca.OP_SQ: lambda a: a**2,
    ca.OP_TWICE: lambda a: 2 * a,
    ca.OP_INV: lambda a: 1 / a,
    ca.OP_SQRT: sqrt,
    ca.OP_EXP: exp,
    ca.OP_LOG: log,
    ca.OP_SIN: sin,
    ca.OP_COS: cos,
    ca.OP_TAN: lambda a: sin(a) / cos(a),
    ca.OP_TANH: tanh,
    ca.OP_SINH: lambda a: (exp(a) - exp(-a)) / 2,
    ca.OP_COSH: lambda a: (exp(a) + exp(-a)) / 2,
    ca.OP_HYPOT: lambda a, b: sqrt(a**2 + b**2),
    ca.OP_FLOOR: floor,
    ca.OP_CEIL: lambda a: -floor(-a),
    ca.OP_FABS: abs,
    ca.OP_SIGN: lambda a: _if(a > 0, 1, _if(a < 0, -1, 0)),
    ca.OP_FMIN: minimum,
    ca.OP_FMAX: maximum,
    ca.OP_LT: operator.lt,
    ca.OP_LE: operator.le,
    ca.OP_EQ: operator.eq,
    ca.OP_NE: operator.ne,
}
_LOGIC: dict[int, Callable[..., Expr]] = {ca.OP_NOT: operator.invert, ca.OP_AND: operator.and_, ca.OP_OR: operator.or_}
_KNOWN = {*_ARITHMETIC, *_LOGIC, ca.OP_IF_ELSE_ZERO}
_CONDITIONS = {*_LOGIC, ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE}


class Program(NamedTuple):
    """Expressions as plain data, which can be pickled at any depth. `results` has the instruction of each."""

    instructions: tuple[Instruction, ...]
    results: tuple[int, ...]

    @classmethod
    def of(cls, symbols: Any, expressions: Any) -> "Program":
        """The program of a column of expressions, whose leaves are the rows of `symbols`."""
        function = ca.Function("law", [symbols], [ca.densify(expressions)], {"cse": True})
        instructions: list[Instruction] = []
        latest: dict[int, int] = {}  # CasADi reuses its work cells
        results = [0] * expressions.numel()
        for k in range(function.n_instructions()):
            op, args, cells = function.instruction_id(k), function.instruction_input(k), function.instruction_output(k)
            if op == ca.OP_OUTPUT:
                results[cells[1]] = latest[args[0]]
                continue
            if op in (ca.OP_CONST, ca.OP_INPUT):
                instructions.append(Instruction(op, (), args[1] if args else function.instruction_constant(k)))
            elif op in _KNOWN:
                instructions.append(Instruction(op, tuple(latest[each] for each in args)))
            else:
                name = next(name for name in dir(ca) if name.startswith("OP_") and getattr(ca, name) == op)
                raise ModelError(f"a control law cannot use {name[3:].lower()}, which blocks do not have")
            if math.isnan(instructions[-1].value):
                raise ModelError("a term of the control law is not a number, such as 0/0")
            latest[cells[0]] = len(instructions) - 1
        return cls(tuple(instructions), tuple(results))

    def long_terms(self, results: Sequence[int]) -> list[int]:
        """The instructions under some results that are better held in variables than written out."""
        uses = Counter(results)
        for index in reversed(range(len(self.instructions))):
            if uses[index]:
                uses.update(self.instructions[index].args)
        sizes: list[int] = []
        terms = []
        for index, (op, args, _) in enumerate(self.instructions):
            sizes.append(1 + sum(sizes[each] for each in args))
            if uses[index] > 1 and sizes[-1] > LARGEST_TERM and op not in _CONDITIONS:
                terms.append(index)
                sizes[-1] = 1
        return terms

    def written(self, leaves: Sequence[Expr], held: dict[int, Expr]) -> tuple[list[Expr], list[Expr]]:
        """Each instruction as an expression, and the equations of the variables in `held` that stand for some."""
        values: list[Expr] = []
        equations = []
        for index, (op, args, value) in enumerate(self.instructions):
            operands = [values[each] for each in args]
            if op in (ca.OP_CONST, ca.OP_INPUT):
                result = number(value) if op == ca.OP_CONST else leaves[int(value)]
            elif op == ca.OP_IF_ELSE_ZERO:
                result = _if(as_condition(operands[0]), as_number(operands[1]), 0)
            elif op in _LOGIC:
                result = _LOGIC[op](*map(as_condition, operands))
            else:
                result = _ARITHMETIC[op](*map(as_number, operands))
            if index in held:
                equations.append(held[index] == result)
            values.append(held.get(index, result))
        return values, equations


def as_condition(value: Expr) -> Expr:
    """A CasADi value as a condition. CasADi uses numbers for conditions, but the block language does not."""
    return value if value.op in COMPARISONS + LOGIC else value != 0


def as_number(value: Expr) -> Expr:
    """A condition as 1 or 0; any other expression as it is."""
    return _if(value, 1, 0) if value.op in COMPARISONS + LOGIC else value
