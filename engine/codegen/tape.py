"""A tape: CasADi expressions as one list of scalar operations, in which nothing is computed twice."""

from collections.abc import Iterable, Sequence
from typing import Any

import casadi as ca

Node = tuple[str, Any, Any]
"""An operation and the nodes that it reads; or ("load", place in w, None); or ("number", its text, None)."""

_OPERATIONS = {
    getattr(ca, f"OP_{name.upper()}"): name
    for name in (
        "add", "sub", "mul", "div", "neg", "inv", "sq", "twice", "pow", "constpow", "sqrt", "exp", "log", "log1p", "expm1",
        "sin", "cos", "tanh", "fabs", "sign", "floor", "fmin", "fmax", "lt", "le", "eq", "ne", "not", "and", "or",
        "if_else_zero",
    )
}  # fmt: skip
LEAVES = ("load", "number")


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
        registers = [0] * function.sz_w()
        node, steady = self._node, self._steady
        for k in range(function.n_instructions()):
            code, reads, writes = (
                function.instruction_id(k),
                function.instruction_input(k),
                function.instruction_output(k),
            )
            if code == ca.OP_OUTPUT:
                outputs[writes[0]][writes[1]] = self._moving(registers[reads[0]])
            elif code == ca.OP_INPUT:
                registers[writes[0]] = node(("load", reads[1], None), reads[1] >= self._first_parameter)
            elif code == ca.OP_CONST:
                registers[writes[0]] = node(("number", literal(function.instruction_constant(k)), None), True)
            else:
                op, a, b = _OPERATIONS[code], registers[reads[0]], registers[reads[-1]]
                is_steady = steady[a] and steady[b]
                if not is_steady:
                    if reciprocals and op == "div" and steady[b]:
                        op, b = "mul", node(("inv", b, None), True)
                    a, b = self._moving(a), self._moving(b)
                registers[writes[0]] = node((op, a, b if len(reads) > 1 else None), is_steady)
        return outputs

    def needed(self, outputs: Iterable[int]) -> list[int]:
        """The nodes that some outputs are computed from, in order."""
        nodes, seen = self.nodes, set(outputs)
        stack = list(seen)
        while stack:
            op, a, b = nodes[stack.pop()]
            if op not in LEAVES:
                if a not in seen:
                    seen.add(a)
                    stack.append(a)
                if b is not None and b not in seen:
                    seen.add(b)
                    stack.append(b)
        return sorted(seen)

    def _node(self, node: Node, steady: bool) -> int:
        index = self._known.setdefault(node, len(self.nodes))
        if index == len(self.nodes):
            self.nodes.append(node)
            self._steady.append(steady)
        return index

    def _moving(self, index: int) -> int:
        """The node as what changes during a run reads it."""
        if not self._steady[index] or self.nodes[index][0] in LEAVES:
            return index
        if index not in self._loads:
            self._loads[index] = self._node(("load", self.size, None), True)
            self.hoisted.append(index)
            self.size += 1
        return self._loads[index]


def literal(value: float) -> str:
    """A number in C, to the last bit."""
    return {"inf": "INFINITY", "-inf": "-INFINITY", "nan": "NAN"}.get(text := repr(float(value)), text)
