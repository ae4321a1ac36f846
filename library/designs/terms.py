"""Multiply out CasADi expressions into terms, each a coefficient times powers of factors that depend on the states."""

from collections import Counter
from collections.abc import Hashable
from typing import TypeAlias

import casadi as ca

from plantwire.compose.dae.model import SX

Monomial: TypeAlias = frozenset[tuple[int, int]]  # the numbers of factors, each with its power
Terms: TypeAlias = dict[Monomial, SX]

MOST_TERMS = 200
"""A product that would have more terms stays one factor."""

_ONE: Monomial = frozenset()


class Expansion:
    """Expands expressions in some variables. Anything but a sum or a product, such as exp(x) or 1/(1 + x), is a factor.

    Like terms are collected, so what cancels on paper cancels here. All other symbols go into the coefficients.
    """

    def __init__(self, variables: SX) -> None:
        self._variables = {each.element_hash() for each in ca.symvar(variables)}
        self._seen: dict[int, tuple[SX, int, Terms]] = {}  # keeps each node alive, since its address is its key
        self._numbers: dict[Hashable, int] = {}
        self._factors: dict[int, SX] = {}

    def terms(self, expression: SX) -> Terms:
        """The terms of a scalar."""
        return {key: each for key, each in self._visit(ca.densify(expression))[1].items() if not each.is_zero()}

    def value(self, monomial: Monomial) -> SX:
        """The product of a monomial's factors."""
        result = ca.SX(1)
        for number, power in sorted(monomial):
            factor = self._factors[number]
            result = result * factor**power if power > 0 else result / factor**-power
        return result

    def quotient(self, monomial: Monomial, divisor: SX) -> SX | None:
        """The monomial divided by a single term, if that cancels exactly; else None."""
        terms = list(self.terms(divisor).items())
        if len(terms) != 1:
            return None
        powers, (below, coefficient) = dict(monomial), terms[0]
        if any(power > 0 and powers.get(number, 0) < power for number, power in below):
            return None
        return self.value(_product(monomial, _inverse(below))) / coefficient

    def _visit(self, node: SX) -> tuple[int, Terms]:
        """An identifier that is the same for equal expressions, and the node's terms."""
        key = node.element_hash()
        if key not in self._seen:
            args = [self._visit(node.dep(k)) for k in range(node.n_dep())]
            shape = (node.op(), *(number for number, _ in args)) if args else key
            number = self._numbers.setdefault(shape, len(self._numbers))
            self._factors.setdefault(number, node)
            if key not in self._variables and all(set(terms) <= {_ONE} for _, terms in args):
                terms: Terms | None = {_ONE: node}
            else:
                terms = _expanded(node, args)
            self._seen[key] = node, number, _factor(number) if terms is None else terms
        return self._seen[key][1:]


def _expanded(node: SX, args: list[tuple[int, Terms]]) -> Terms | None:
    if not args:
        return None
    a, (number, b), op = args[0][1], args[-1], node.op()
    if op in (ca.OP_ADD, ca.OP_SUB, ca.OP_TWICE):
        return _collected([*a.items(), *((key, -each if op == ca.OP_SUB else each) for key, each in b.items())])
    if op == ca.OP_NEG:
        return {key: -each for key, each in a.items()}
    if op in (ca.OP_MUL, ca.OP_SQ):
        return _multiplied(a, b)
    if op in (ca.OP_DIV, ca.OP_INV):
        below = {_inverse(key): 1 / each for key, each in (b if len(b) == 1 else _factor(number)).items()}
        return _multiplied(a, below) if op == ca.OP_DIV else below
    return None


def _factor(number: int) -> Terms:
    return {frozenset([(number, 1)]): ca.SX(1)}


def _multiplied(a: Terms, b: Terms) -> Terms | None:
    if len(a) * len(b) > MOST_TERMS:
        return None
    return _collected([(_product(one, other), x * y) for one, x in a.items() for other, y in b.items()])


def _collected(terms: list[tuple[Monomial, SX]]) -> Terms:
    result: Terms = {}
    for key, coefficient in terms:
        result[key] = result[key] + coefficient if key in result else coefficient
    return result


def _product(a: Monomial, b: Monomial) -> Monomial:
    powers = Counter(dict(a))
    powers.update(dict(b))
    return frozenset((number, power) for number, power in powers.items() if power)


def _inverse(monomial: Monomial) -> Monomial:
    return frozenset((number, -power) for number, power in monomial)
