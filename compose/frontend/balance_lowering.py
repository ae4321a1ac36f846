"""Note what each equation has under der(). The chain rule fails at jumps, so `amounts` needs the whole expression."""

import functools
import itertools

from plantwire.blocks.expressions import Expr, fold, nodes, rebuilt
from plantwire.blocks.variables import Role
from plantwire.compose.flat import algebra
from plantwire.compose.flat.forms import Formula, slot
from plantwire.compose.flat.system import Balance, Equation, Variable
from plantwire.compose.frontend.lowering import Lowering


class BalanceLowering(Lowering):
    """A lowering that adds the `Balance`s of each equation too."""

    def _continuous(self, *sides: Expr) -> Formula:
        if len(sides) < 2:
            return super()._continuous(*sides)
        if sum(node.op == "der" for node in nodes(*sides)) > 1:
            seen: dict[Expr, Expr] = {}
            sides = tuple(fold(side, self._unnested, seen) for side in sides)
        result = super()._continuous(*sides)
        self._note(Equation(*result, self._origin), algebra.sub(*sides))
        return result

    def _unnested(self, node: Expr, args: list[Expr]) -> Expr:
        """In der(der(V * c)) the inner derivative is continuous too, so it becomes a variable of its own."""
        return rebuilt(node, [fold(args[0], self._named_rate)] if node.op == "der" else args)

    def _named_rate(self, node: Expr, args: list[Expr]) -> Expr:
        if node.op != "der" or not self._is_compound(args[0]):
            return rebuilt(node, args)
        rate = self._slot(self.template.declare(Variable("", Role.VARIABLE, source=self._origin.source)))
        self.template.statements.equations.append(Equation(*self._continuous(rate, rebuilt(node, args)), self._origin))
        return rate

    def _note(self, equation: Equation, residual: Expr) -> None:
        derivatives = [node for node in nodes(residual) if node.op == "der"]
        if not derivatives or (len(derivatives) == 1 and not self._is_compound(derivatives[0].args[0])):
            return
        terms, rest = _split(residual, derivatives)
        # A sum of derivatives with constant factors is the derivative of one amount.
        whole = {rate: factor for rate, factor in terms.items() if not self._moving(factor)}
        whole = whole or dict(list(terms.items())[:1])
        balances = self.template.statements.balances
        if whole:
            others = [algebra.mul(factor, rate) for rate, factor in terms.items() if rate not in whole]
            change = algebra.neg(functools.reduce(algebra.add, others, rest))
            if len(whole) == 1:
                ((only, factor),) = whole.items()
                amount, change = only.args[0], algebra.div(change, factor)
            else:
                amount = functools.reduce(algebra.add, [algebra.mul(terms[each], each.args[0]) for each in whole])
            if self._is_compound(amount):
                balances.append(Balance(equation, self._continuous(amount), self._continuous(change)))
        for rate in derivatives:
            if rate not in whole and self._is_compound(rate.args[0]):
                balances.append(Balance(equation, self._continuous(rate.args[0]), None))

    def _is_compound(self, amount: Expr) -> bool:
        """Whether it could jump in a way that the derivative of a single variable does not show."""
        moving = self._moving(amount)
        steps = [
            node for node in moving if node.op != "slot" or self.template.variables[node.payload].role == Role.DISCRETE
        ]
        return len(moving) > 1 or any(node.op != "time" for node in steps)

    def _moving(self, expr: Expr) -> list[Expr]:
        variables = self.template.variables
        leaves = [node for node in nodes(expr) if node.op != "slot" or variables[node.payload].role != Role.PARAMETER]
        return [node for node in leaves if node.op in ("slot", "time", "lt", "le")]


def _split(residual: Expr, derivatives: list[Expr]) -> tuple[dict[Expr, Expr], Expr]:
    """The factor of each outermost derivative, and the rest. There are no factors unless it is linear in them."""
    places = dict(zip(derivatives, itertools.count(-1, -1), strict=False))
    rest = fold(residual, rebuilt, {rate: slot(place) for rate, place in places.items()})
    terms = {}
    for rate, place in places.items():
        parts = algebra.linear_parts(rest, place)
        if parts is None or any(node.op == "slot" and node.payload < 0 for node in nodes(parts[0])):
            return {}, residual
        if algebra.constant(parts[0]) != 0:
            terms[rate] = parts[0]
        rest = parts[1]
    return terms, rest
