"""From forms back to whole expressions, with the compiler's own variables written as what they stand for."""

from collections.abc import Callable, Iterator, Sequence

from plantwire.blocks.expressions import Expr, fold, rebuilt
from plantwire.blocks.variables import Role
from plantwire.compose.flat import algebra
from plantwire.compose.flat.forms import Form, filled, slot
from plantwire.compose.flat.system import FlatAction, Origin, System


class Speller:
    """Spells the formulas of one system. A comparison that raises events is wrapped in the operation "event"."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.comparisons = {each.mode: each for each in system.statements.comparisons}
        self.delays = {each.target: each for each in system.statements.delays}

    def spell(self, expr: Expr) -> Expr:
        """An expression over the system's variables, with each of them spelled."""
        return fold(expr, lambda node, args: self.variable(node.payload) if node.op == "slot" else rebuilt(node, args))

    def sides(self, form: Form, slots: Sequence[int]) -> list[Expr]:
        """A form's sides over the variables in its slots."""
        return [self.spell(filled(side, slots)) for side in form.sides]

    def expression(self, form: Form, slots: Sequence[int]) -> Expr:
        """A form of one side over the variables in its slots."""
        return self.sides(form, slots)[0]

    def variable(self, index: int) -> Expr:
        """A slot with the variable's number, unless it stands for an operation."""
        if index >= len(self.system.variables):
            return slot(index)
        variable = self.system.variables[index]
        if variable.of >= 0:
            op = variable.role if variable.role in (Role.PRE, Role.IN_STREAM) else "der"
            return Expr(op, self.variable(variable.of), payload=index)
        if variable.role == Role.SERIES:
            return Expr("series", payload=index)
        if index in self.delays:
            _, source, duration, _ = self.delays[index]
            return Expr("delay", self.expression(*source), self.expression(*duration))
        if index in self.comparisons:
            _, indicator, strict, _ = self.comparisons[index]
            return Expr("event", Expr("lt" if strict else "le", *_low_and_high(self.expression(*indicator))))
        return slot(index)

    def statements(self, wanted: Callable[[Origin], bool]) -> Iterator[tuple[Origin, Expr]]:
        """Equations, initial equations, actions and assertions, each as one expression."""
        given = self.system.statements
        for form, slots, origin in given.equations:
            if wanted(origin):
                yield origin, Expr("eq", *self.sides(form, slots))
        for form, slots, origin in given.initial_equations:
            if wanted(origin):
                yield origin, Expr("initially", Expr("eq", *self.sides(form, slots)))
        yield from ((each.origin, self._action(each)) for each in given.actions if wanted(each.origin))
        for condition, _, origin, warns in given.assertions:
            if wanted(origin):
                yield origin, Expr("warn_unless" if warns else "require", self.expression(*condition))

    def _action(self, action: FlatAction) -> Expr:
        trigger = Expr(
            "when" if len(action.trigger) == 1 else "every", *(self.expression(*each) for each in action.trigger)
        )
        assignments = [
            Expr("set", slot(target), *(self.expression(*each) for each in (value, delay) if each))
            for target, _, value, delay in action.assignments
        ]
        return Expr("do", trigger, *assignments)


def _low_and_high(indicator: Expr) -> tuple[Expr, Expr]:
    if indicator.op == "sub":
        return indicator.args[1], indicator.args[0]
    return (indicator.args[0], algebra.ZERO) if indicator.op == "neg" else (algebra.ZERO, indicator)
