"""A tape: CasADi expressions as one list of scalar operations, in which nothing is computed twice."""

import functools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import casadi as ca
import numpy as np
from numpy.typing import NDArray

Node = tuple[str, Any, Any]
"""An operation and the nodes that it reads; or ("load", place in w, None); or ("number", its text, None)."""

Indices: TypeAlias = NDArray[np.int64]

_OPERATIONS = {
    getattr(ca, f"OP_{name.upper()}"): name
    for name in (
        "add", "sub", "mul", "div", "neg", "inv", "sq", "twice", "pow", "constpow", "sqrt", "exp", "log", "log1p",
        "expm1", "sin", "cos", "tanh", "fabs", "sign", "floor", "fmin", "fmax", "lt", "le", "eq", "ne", "not", "and",
        "or", "if_else_zero",
    )
}  # fmt: skip
LEAVES = ("load", "number")

# One line of a function's listing, such as `@2 = (@0<@1);`. Reading that is several times quicker than three calls into
# CasADi for each instruction. What a spelling means, and a constant's exact value, are still asked of CasADi.
_INSTRUCTION = re.compile(
    r"^(?:@(\d+) = (?:input\[0\]\[(\d+)\]|([^@\n]*)@(\d+)(?:([^@\n]*)@(\d+))?.*|.*)"
    r"|output\[(\d+)\]\[(\d+)\] = @(\d+));$",
    re.MULTILINE,
)


class Arrays(NamedTuple):
    """For each node a number for its operation, its two operands, and the place that it loads. -1 is none."""

    codes: Indices
    operands: Indices
    places: Indices


class Tape:
    """What depends on the parameters alone is hoisted: it is computed once a run, and loaded from the end of w."""

    def __init__(self, first_parameter: int, size: int) -> None:
        self.nodes: list[Node] = []
        self.hoisted: list[int] = []
        self.size = size  # of w, up to the last hoisted value
        self._first_parameter = first_parameter
        self._steady: list[bool] = []
        self._known: dict[Node, int] = {}
        self._loads: dict[int, int] = {}

    def record(self, w: Any, columns: Sequence[Any], *, reciprocals: bool = False) -> list[list[int]]:
        """Add dense columns of expressions in the symbols `w`, and return the node of each entry.

        With `reciprocals`, a division by a parameter becomes a multiplication, at the cost of one more rounding.
        """
        function = ca.Function("tape", [w], list(columns))
        outputs = [[0] * int(column.numel()) for column in columns]
        registers: dict[str, int] = {}
        spellings: dict[tuple[str, str], str] = {}
        node, steady, moving = self._node, self._steady, self._moving
        lines = zip(range(function.n_instructions()), _instructions(function.str(True)), strict=True)
        for k, (target, place, prefix, left, infix, right, column, row, result) in lines:
            if left:
                op = spellings.get((prefix, infix))
                if op is None:
                    op = spellings[prefix, infix] = _OPERATIONS[function.instruction_id(k)]
                a, b = registers[left], registers[right or left]
                is_steady = steady[a] and steady[b]
                if not is_steady and (steady[a] or steady[b]):
                    if reciprocals and op == "div" and steady[b]:
                        op, b = "mul", node(("inv", b, None), True)
                    a, b = moving(a), moving(b)
                registers[target] = node((op, a, b if right else None), is_steady)
            elif result:
                outputs[int(column)][int(row)] = moving(registers[result])
            elif place:
                registers[target] = node(("load", int(place), None), int(place) >= self._first_parameter)
            else:
                registers[target] = node(("number", literal(function.instruction_constant(k)), None), True)
        return outputs

    @functools.cached_property
    def arrays(self) -> Arrays:
        """The nodes of a tape that is complete."""
        numbers = {op: code for code, op in enumerate([*LEAVES, *_OPERATIONS.values()])}
        codes = np.array([numbers[op] for op, _, _ in self.nodes])
        first = np.array([-1 if op == "number" else a for op, a, _ in self.nodes])
        second = np.array([-1 if b is None else b for _, _, b in self.nodes])
        is_load = codes == numbers["load"]
        return Arrays(codes, np.column_stack([np.where(is_load, -1, first), second]), np.where(is_load, first, -1))

    def needed(self, outputs: Iterable[int]) -> list[int]:
        """The nodes that some outputs are computed from, in order."""
        operands, is_needed = self.arrays.operands, np.zeros(len(self.nodes) + 1, bool)
        is_needed[-1] = True  # this is what the operand -1, for none, reads
        found = np.fromiter(outputs, np.int64)
        while len(found := np.unique(found[~is_needed[found]])):
            is_needed[found] = True
            found = operands[found].ravel()
        return list(np.flatnonzero(is_needed[:-1]).tolist())

    def _node(self, node: Node, steady: bool) -> int:
        index = self._known.setdefault(node, len(self.nodes))
        if index == len(self.nodes):
            self.nodes.append(node)
            self._steady.append(steady)
        return index

    def _moving(self, index: int) -> int:
        """The node that a time-varying operation reads for this one: a load, if its value is hoisted."""
        if not self._steady[index] or self.nodes[index][0] in LEAVES:
            return index
        if index not in self._loads:
            self._loads[index] = self._node(("load", self.size, None), True)
            self.hoisted.append(index)
            self.size += 1
        return self._loads[index]


def _instructions(listing: str) -> Iterator[tuple[str, ...]]:
    """The parts of each line. They are read in pieces, which stay in the processor's cache."""
    start = 0
    while start < len(listing):
        end = listing.find("\n", start + 20_000) + 1 or len(listing)
        yield from _INSTRUCTION.findall(listing, start, end)
        start = end


def literal(value: float) -> str:
    """A number in C, to the last bit."""
    return {"inf": "INFINITY", "-inf": "-INFINITY", "nan": "NAN"}.get(text := repr(float(value)), text)
