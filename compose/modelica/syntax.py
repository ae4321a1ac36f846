"""Names, strings, units and expressions in the syntax of the Modelica specification (chapters 2, 3 and 19)."""

import math
import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

from plantwire.blocks.errors import InputError
from plantwire.blocks.expressions import Expr, fold
from plantwire.blocks.units import Unit, parse_unit

_RESERVED = re.compile(
    "algorithm|and|annotation|block|break|class|connect|connector|constant|constrainedby|der|discrete|each|else|elseif"
    "|elsewhen|encapsulated|end|enumeration|equation|expandable|extends|external|false|final|flow|for|function|if"
    "|import|impure|in|initial|inner|input|loop|model|not|operator|or|outer|output|package|parameter|partial|protected"
    "|public|pure|record|redeclare|replaceable|return|stream|then|true|type|when|while|within|time|Real|Integer|Boolean"
    "|String|Clock|StateSelect|abs|assert|cos|delay|exp|floor|log|max|min|mod|noEvent|pre|reinit|sample|sin|sqrt|tanh"
)
LABEL = re.compile(r"(?<=[gl]) (?!K\b)[A-Z][\w-]*")
"""What follows a mass or an amount in a unit, such as COD. Modelica has no place for it but the description."""

_IF, _OR, _AND, _NOT, _RELATION, _SUM, _PRODUCT, _POWER, _ATOM = range(9)
_ARITHMETIC = {"add": (" + ", _SUM), "sub": (" - ", _SUM), "mul": ("*", _PRODUCT), "div": ("/", _PRODUCT)}
_UNIT_WORDS = {"°C": "degC", "°F": "degF", "L": "l", "mL": "ml", "day": "d", "hour": "h", "delta_degC": "K"}
_LARGEST = "1e300"  # stands for infinity, which has no literal


class _Text(NamedTuple):
    text: str
    rank: int = _ATOM
    is_boolean: bool = False
    relation: str = ""  # a comparison that must raise no event, without its noEvent()

    def at_least(self, rank: int) -> str:
        return self.text if self.rank >= rank else f"({self.text})"

    @property
    def real(self) -> "_Text":
        return _Text(f"if {self.text} then 1 else 0", _IF) if self.is_boolean else self

    @property
    def boolean(self) -> "_Text":
        return self if self.is_boolean else _Text(f"abs({self.text}) > 0", _RELATION, True)


def identifier(path: str) -> str:
    """A path as a name, in quotes unless it is a plain word. A letter that a name cannot have becomes its code."""
    if re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", path) and not _RESERVED.fullmatch(path):
        return path
    return "'" + re.sub(r"[^A-Za-z0-9_.() +-]", lambda found: f"#{ord(found[0]):x};", path) + "'"


def string(text: str) -> str:
    """Text as a string on one line. Tools read one that begins with a tag as HTML, so there a space goes first."""
    plain = one_line(text).replace("\\", "\\\\").replace('"', '\\"')
    return f'"{" " * plain.startswith("<")}{plain}"'


def one_line(text: str) -> str:
    """Text that cannot end the comment that it stands in."""
    return " ".join("".join(each if each.isprintable() else " " for each in text).split())


def literal(value: float) -> str:
    """A number, to its last bit."""
    if math.isinf(value):
        return f"{'-' * (value < 0)}{_LARGEST}"
    return str(int(value)) if value.is_integer() and abs(value) < 1e9 else repr(value)


def unit_text(unit: Unit) -> str:
    """A unit as Modelica spells it, such as `kg/(m3.d)`, without its labels; empty where it has no such spelling."""
    unlabelled = LABEL.sub("", unit.text.replace("²", "2").replace("³", "3").replace("µ", "u"))
    tokens = re.findall(r"[A-Za-z°_]+|-?\d+(?:\.\d+)?|[()/]", unlabelled)[::-1]

    def product() -> Counter[str]:
        powers: Counter[str] = Counter()
        sign = 1
        while tokens and (token := tokens.pop()) != ")":
            if token != "/":
                factor = product() if token == "(" else {} if token == "1" else {_UNIT_WORDS.get(token, token): 1}
                exponent = int(tokens.pop()) if factor and tokens and re.fullmatch(r"-?\d+", tokens[-1]) else 1
                powers.update({name: sign * exponent * power for name, power in factor.items()})
            sign = -1 if token == "/" else 1
        return powers

    powers = product()
    above, below = (
        [name + str(abs(n)) * (abs(n) > 1) for name, n in powers.items() if n * sign > 0] for sign in (1, -1)
    )
    text = ".".join(above) or "1"
    text += "" if not below else f"/{below[0]}" if len(below) == 1 else f"/({'.'.join(below)})"
    try:
        same = parse_unit(text)
    except InputError:
        return ""
    is_same = same.dimensions == unit.dimensions and math.isclose(same.scale, unit.scale) and same.offset == unit.offset
    is_normal_volume = re.search(r"N([cd]?m3|m?[Ll])", text)  # Modelica would read a newton into it
    return text if is_same and text.isascii() and not is_normal_volume else ""


def expression(expr: Expr, name: Callable[[int], str], *, boolean: bool = False, at_instants: bool = False) -> str:
    """A spelled expression, as a Real or a Boolean. What is evaluated `at_instants` only needs no `noEvent`."""
    result = _written(expr, name, at_instants)
    return (result.boolean if boolean else result.real).text


def equation(sides: Sequence[Expr], name: Callable[[int], str]) -> str:
    """Two spelled sides as an equation."""
    left, right = sides
    return f"{_written(left, name, False).real.at_least(_OR)} = {expression(right, name)}"


def _written(expr: Expr, name: Callable[[int], str], at_instants: bool) -> _Text:
    def visit(node: Expr, args: list[_Text]) -> _Text:
        if node.op in ("slot", "series", "in_stream"):
            return _Text(name(node.payload))
        if node.op == "fired":
            return _Text(f"{name(node.payload)} and not pre({name(node.payload)})", _AND, True)
        if node.op in ("lt", "le"):
            sign = "<" if node.op == "lt" else "<="
            relation = f"{args[0].real.at_least(_SUM)} {sign} {args[1].real.at_least(_SUM)}"
            if at_instants:
                return _Text(relation, _RELATION, True)
            return _Text(f"noEvent({relation})", _ATOM, True, relation)
        return _operation(node, args)

    return fold(expr, visit)


def _operation(node: Expr, args: list[_Text]) -> _Text:
    reals = [each.real for each in args]
    match node.op:
        case "number":
            return _Text(literal(node.payload), _SUM if node.payload < 0 else _ATOM)
        case "time":
            return _Text("time")
        case "constant":
            return _Text(node.payload)
        case "event":
            return _Text(args[0].relation, _RELATION, True) if args[0].relation else args[0]
        case "add" | "sub" | "mul" | "div":
            sign, rank = _ARITHMETIC[node.op]
            return _Text(reals[0].at_least(rank) + sign + reals[1].at_least(rank + 1), rank)
        case "neg":
            return _Text("-" + reals[0].at_least(_PRODUCT), _SUM)
        case "pow":
            return _Text(f"{reals[0].at_least(_ATOM)}^{reals[1].at_least(_ATOM)}", _POWER)
        case "eq" | "ne":  # Modelica allows == between Reals in functions only
            a, b = (each.at_least(_SUM) for each in reals)
            if node.op == "eq":
                return _Text(f"{a} <= {b} and {a} >= {b}", _AND, True)
            return _Text(f"{a} < {b} or {a} > {b}", _OR, True)
        case "and" | "or":
            rank = _AND if node.op == "and" else _OR
            return _Text(f" {node.op} ".join(each.boolean.at_least(rank) for each in args), rank, True)
        case "not":
            return _Text("not " + args[0].boolean.at_least(_ATOM), _NOT, True)
        case "where":
            rest = f"else{reals[2].text}" if reals[2].rank == _IF else f"else {reals[2].text}"
            return _Text(f"if {args[0].boolean.text} then {reals[1].at_least(_OR)} {rest}", _IF)
    return _Text(f"{node.op}({', '.join(each.text for each in reals)})", _ATOM, node.op == "sample")
