"""A tape's operations as C statements, with or without their tangents."""

import itertools
from collections.abc import Iterable, Sequence

_LIBRARY = ("sqrt", "exp", "log", "log1p", "expm1", "sin", "cos", "tanh", "floor")
_VALUES = {
    "add": "{a} + {b}", "sub": "{a} - {b}", "mul": "{a} * {b}", "div": "{a} / {b}", "neg": "-{a}", "inv": "1 / {a}",
    "sq": "{a} * {a}", "twice": "2 * {a}", "pow": "r_pow({a}, {b})", "constpow": "r_pow({a}, {b})",
    "fabs": "r_abs({a})", "fmin": "r_min({a}, {b})", "fmax": "r_max({a}, {b})", "if_else_zero": "r_if({a}, {b})",
    "lt": "truth((mask)({a} < {b}))", "le": "truth((mask)({a} <= {b}))", "eq": "truth((mask)({a} == {b}))",
    "ne": "truth((mask)({a} != {b}))", "not": "truth((mask)({a} == 0))",
    "and": "truth((mask)(({a} != 0) & ({b} != 0)))", "or": "truth((mask)(({a} != 0) | ({b} != 0)))",
    "sign": "truth((mask)({a} > 0)) - truth((mask)({a} < 0))",
    **{name: f"each_lane({name}, {{a}})" for name in _LIBRARY},
}  # fmt: skip

# The term that each operand's tangent adds. An infinite derivative, as of sqrt at zero, is replaced by 0.
_POWER = ("r_finite({b} * pow({a}, {b} - 1)) * d{a}", "r_finite({v} * log({a})) * d{b}")
_TERMS = {
    "add": ("d{a}", "d{b}"), "sub": ("d{a}", "-d{b}"), "mul": ("{b} * d{a}", "{a} * d{b}"),
    "div": ("(1 / {b}) * d{a}", "(-{v} / {b}) * d{b}"), "neg": ("-d{a}",), "inv": ("(-{v} * {v}) * d{a}",),
    "sq": ("(2 * {a}) * d{a}",), "twice": ("2.0 * d{a}",), "pow": _POWER, "constpow": _POWER,
    "sqrt": ("r_finite(0.5 / {v}) * d{a}",), "exp": ("{v} * d{a}",), "log": ("(1 / {a}) * d{a}",),
    "log1p": ("(1 / (1 + {a})) * d{a}",), "expm1": ("({v} + 1) * d{a}",), "sin": ("cos({a}) * d{a}",),
    "cos": ("-sin({a}) * d{a}",), "tanh": ("(1 - {v} * {v}) * d{a}",), "fabs": ("({a} < 0 ? -1.0 : 1.0) * d{a}",),
    "fmin": ("t_if(!({b} < {a}), d{a})", "t_if({b} < {a}, d{b})"),
    "fmax": ("t_if(!({b} > {a}), d{a})", "t_if({b} > {a}, d{b})"), "if_else_zero": ("", "t_if({a} != 0, d{b})"),
}  # fmt: skip

Step = tuple[int, str, object, object]
"""The number of a result, and the tape's node that computes it. ("store", value, "out[3]") writes an output."""


def parameters(tangents: bool) -> str:
    """The parameter list of a generated function."""
    names = ["real *w", "tangent *dw", "real *out", "tangent *dout"] if tangents else ["real *w", "real *out"]
    return ", ".join(name.replace("*", "*restrict ") for name in names)


def statements(steps: Iterable[Step], tangents: bool) -> list[str]:
    """One line for each step, and one for its tangent. A load's place may be an expression in C."""
    lines = []
    varying: set[object] = set()
    for index, op, a, b in steps:
        names = {"v": f"v{index}", "a": f"v{a}", "b": f"v{b}"}
        if op == "store":
            lines.append(f"{b} = v{a};")
            if tangents:
                lines.append(f"d{b} = {f'dv{a}' if a in varying else '(tangent){0}'};")
            continue
        value = f"w[{a}]" if op == "load" else f"r_of({a})" if op == "number" else _VALUES[op].format_map(names)
        lines.append(f"const real v{index} = {value};")
        if tangents:
            terms = [
                term for term, operand in zip(_TERMS.get(op, ()), (a, b), strict=False) if term and operand in varying
            ]
            if op == "load" or terms:
                slope = f"dw[{a}]" if op == "load" else " + ".join(terms).format_map(names)
                lines.append(f"const tangent dv{index} = {slope};")
                varying.add(index)
    return lines


def function(head: str, lines: Sequence[str]) -> str:
    """A C function."""
    return "".join([head, "\n{\n", *(f"    {line}\n" for line in lines), "}\n"])


def array(kind: str, name: str, values: Iterable[object], per_line: int = 24) -> str:
    """A constant C array. C has no empty ones, so an empty list gets one entry that is never read."""
    items = map(str, values)
    rows = ",\n    ".join(iter(lambda: ", ".join(itertools.islice(items, per_line)), ""))
    return f"static const {kind} {name}[] = {{" + (rows or ("0" if kind in ("int", "double") else "{0}")) + "};\n"
