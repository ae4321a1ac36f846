"""From a block's statements as written to forms: names become variables, units are converted, events are made plain."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import replace

from plantwire.blocks import events
from plantwire.blocks.component import Component, place_of
from plantwire.blocks.errors import InputError, ModelError, Source, located, suggest, users_line, warn_user
from plantwire.blocks.expressions import COMPARISONS, LOGIC, Expr, elements, fold, rebuilt
from plantwire.blocks.functions import Series
from plantwire.blocks.introspection import path_to, source_of
from plantwire.blocks.variables import Role
from plantwire.compose.flat import algebra, printing
from plantwire.compose.flat.forms import Formula, formula, slot
from plantwire.compose.flat.system import (
    NO_TIME_UNIT,
    Assertion,
    Assignment,
    Comparison,
    Equation,
    FlatAction,
    FlatDelay,
    Origin,
    Variable,
)
from plantwire.compose.frontend.templates import Template
from plantwire.compose.frontend.units.dimensions import Timescale, UnitCheck


class Lowering:
    """Adds one block's statements to its template. `path` is that of the block's first instance, for messages."""

    def __init__(self, block: Component, template: Template, timescale: Timescale, path: str) -> None:
        self.block, self.template, self.timescale, self.path = block, template, timescale, path
        self.units = UnitCheck(template.variables, timescale, template.shared_units, template.met_units)
        self._origin = Origin(template.root, "", None)
        self._slots: dict[int, Expr] = {}
        self._named: dict[Expr, Expr] = {}
        self._expanded: dict[Expr, Expr] = {}
        self._switched: dict[Expr, Expr] = {}

    def equation(self, written: Expr, *, initial: bool = False) -> None:
        with self._reading(self._text(written), written.payload) as origin:
            sides = self.units.in_unit_of(*map(self._resolved, written.args))
            if initial:
                self.template.statements.initial_equations.append(Equation(*self._plain(*sides), origin))
            else:
                self.template.statements.equations.append(Equation(*self._continuous(*sides), origin))

    def action(self, written: events.WhenClause) -> None:
        trigger = written.trigger
        word = "when" if len(trigger.args) == 1 else "every"
        shown = trigger.args[:1] if algebra.constant(trigger.args[-1]) == 0 else trigger.args
        with self._reading(f"{word}({', '.join(map(self._text, shown))})", trigger.source) as origin:
            args = [self._resolved(each) for each in trigger.args]
            if word == "when":
                parts: tuple[Formula, ...] = (self._continuous(self.units.measure(args[0]).expr),)
            else:
                parts = tuple(self._plain(self.units.duration(each)) for each in args)
        assignments = tuple(map(self._assignment, written.assignments))
        targets = [each.target for each in assignments if not each.delay]
        if twice := [self.template.variables[target].path for target in targets if targets.count(target) > 1]:
            raise ModelError(located(f"{self.path}: one do() sets {twice[0]} twice", trigger.source))
        self.template.statements.actions.append(FlatAction(parts, assignments, origin))

    def assertion(self, written: events.Assertion) -> None:
        for condition in elements(written.condition):
            with self._reading(self._text(condition), written.source) as origin:
                holds = self._plain(self.units.measure(self._resolved(condition)).expr)
                self.template.statements.assertions.append(Assertion(holds, written.message, origin, written.warns))

    def value(self, target: int, attribute: str, written: Expr, source: Source | None) -> float | Formula:
        """A default, a start value or a guess that is given as an expression, in its variable's unit."""
        path, role = self.template.variables[target][:2]
        with self._reading(f"{path} = {self._text(written)}", source):
            result = self._plain(self.units.given_to(self._slot(target), self._resolved(written)))
            moving = moving_parts(result, self.template.variables)
            if moving and (attribute != "value" or role in (Role.PARAMETER, Role.INPUT, Role.OPAQUE)):
                remedy = ". Connect the input, or give it an equation" if role == Role.INPUT else ""
                raise InputError(f"it may be made of parameters only, and {moving[0]} is not one{remedy}")
        return result.form.expr.payload if result.form.expr.op == "number" else result

    def _assignment(self, written: Expr) -> Assignment:
        with self._reading(self._text(written), written.payload):
            target, value, *after = map(self._resolved, written.args)
            role = self.template.variables[target.payload].role if target.op == "slot" else "formula"
            if role not in (Role.DISCRETE, Role.VARIABLE, Role.OUTPUT):
                raise InputError(f"only a discrete variable, an output or a state can be set, and this is a {role}")
            delay = self._plain(self.units.duration(after[0]), acting=True) if after else None
            return Assignment(
                target.payload, 1, self._plain(self.units.in_unit_of(target, value)[1], acting=True), delay
            )

    @contextlib.contextmanager
    def _reading(self, text: str, source: Source | None) -> Iterator[Origin]:
        self._origin = Origin(self.template.root, text, source)
        try:
            yield self._origin
        except (InputError, LookupError) as error:
            line = users_line(source, source_of(self.block))
            raise ModelError(located(f"{self.path}: in {text}: {error}", line)) from None
        while self.units.doubts:
            doubt = f"{self.path}: in {text}: {self.units.doubts.pop()}"
            warn_user(located(doubt, users_line(source, source_of(self.block))))

    def _text(self, expr: Expr) -> str:
        def name(node: Expr) -> str:
            place = place_of(node)
            try:
                return path_to(self.block, place) if place else "?"
            except LookupError:
                return place.path if place and place.path else "?"

        return printing.text(expr, name)

    def _slot(self, index: int) -> Expr:
        return self._slots.setdefault(index, slot(index))

    def _resolved(self, expr: Expr) -> Expr:
        return fold(expr, self._resolve, self._named)

    def _resolve(self, node: Expr, args: list[Expr]) -> Expr:
        template = self.template
        if place := place_of(node):
            path = path_to(self.block, place)
            if path not in template.index:
                raise InputError(f"{path} is not a single variable.{suggest(path, template.index)}")
            return self._slot(template.index[path])
        if node.op in ("lt", "le") and any(map(_joins_values, args)):
            raise InputError("& and | bind before < and >. Put each comparison in brackets: (a < b) & (c < d)")
        if node.op == "series":
            index = template.declare(Variable("", Role.SERIES, node.payload.unit, source=self._origin.source))
            template.statements.series[index] = self._in_model_time(node.payload)
            return self._slot(index)
        if node.op in ("in_stream", "actual_stream"):
            if args[0].op != "slot" or args[0].payload not in template.carriers:
                raise InputError(f"{node.op}() takes a stream variable of a port")
            incoming = self._slot(template.derive(Role.IN_STREAM, args[0].payload))
            enters = Expr("no_event", Expr("lt", algebra.ZERO, self._slot(template.carriers[args[0].payload])))
            return incoming if node.op == "in_stream" else Expr("where", enters, incoming, args[0])
        return rebuilt(node, args)

    def _in_model_time(self, rows: Series) -> Series:
        if not rows.time_unit and not self.timescale.takes_bare_times:
            raise InputError(NO_TIME_UNIT)
        unit, model = rows.time_unit or self.timescale.block, self.timescale.model
        return replace(rows, times=tuple(unit.convert(each, model) for each in rows.times), time_unit=model)

    def _plain(self, *sides: Expr, acting: bool = False) -> Formula:
        """A formula that is evaluated only at events, so that its comparisons need no zero-crossing functions."""
        result = formula(*(fold(fold(side, self._expand, self._expanded), _unmarked) for side in sides))
        return result if acting else self._without_pre(result)

    def _continuous(self, *sides: Expr) -> Formula:
        """A formula that holds between events: each comparison is a variable that only events switch."""
        expanded = [fold(side, self._expand, self._expanded) for side in sides]
        return self._without_pre(formula(*(fold(side, self._switch, self._switched) for side in expanded)))

    def _without_pre(self, result: Formula) -> Formula:
        if any(self.template.variables[index].role == Role.PRE for index in result.slots):
            raise InputError("pre() belongs in the assignments of an action")
        return result

    def _expand(self, node: Expr, args: list[Expr]) -> Expr:
        """Replace der, pre and delay by variables, and hide what must raise no event from `_switch`."""
        if node.op == "der":
            return algebra.time_derivative(args[0], self._rate)
        if node.op == "pre":
            return fold(args[0], lambda leaf, inner: self._earlier(leaf) if leaf.op == "slot" else rebuilt(leaf, inner))
        if node.op == "delay":
            index = self.template.declare(Variable("", Role.DELAY, source=self._origin.source))
            delay = FlatDelay(index, self._continuous(args[0]), self._plain(args[1]), self._origin)
            self.template.statements.delays.append(delay)
            return self._slot(index)
        if node.op == "no_event":
            node = Expr("no_event", args[0])
            self._switched[node] = fold(node, _unmarked)
            return node
        return rebuilt(node, args)

    def _rate(self, leaf: Expr) -> Expr:
        if self.template.variables[leaf.payload].role in (Role.PARAMETER, Role.DISCRETE, Role.CONDITION):
            return algebra.ZERO
        return self._slot(self.template.derive(Role.DERIVATIVE, leaf.payload))

    def _earlier(self, leaf: Expr) -> Expr:
        if self.template.variables[leaf.payload].role in (Role.PARAMETER, Role.PRE):
            return leaf
        return self._slot(self.template.derive(Role.PRE, leaf.payload))

    def _switch(self, node: Expr, args: list[Expr]) -> Expr:
        if node.op in ("eq", "ne", "floor", "mod"):
            self.template.statements.stepwise.extend((formula(each), self._origin) for each in args)
        if node.op not in ("lt", "le"):
            return rebuilt(node, args)
        low, high = args
        # Each edge of a narrow window has its own zero-crossing function, so that no step passes over both.
        if low.op == "abs":
            edges = [self._mode(node, side, high) for side in (low.args[0], algebra.neg(low.args[0]))]
            return Expr("and", *edges)
        if high.op == "abs":
            return Expr("or", *(self._mode(node, low, side) for side in (high.args[0], algebra.neg(high.args[0]))))
        return self._mode(node, low, high)

    def _mode(self, comparison: Expr, low: Expr, high: Expr) -> Expr:
        variables = self.template.variables
        index = self.template.declare(Variable("", Role.CONDITION, source=self._origin.source))

        def name(leaf: Expr) -> str:
            variable = variables[leaf.payload]
            return variable.path or (f"der({variables[variable.of].path})" if variable.of >= 0 else variable.role)

        text = printing.text(Expr(comparison.op, low, high), name)
        origin = Origin(self.template.root, text, comparison.payload or self._origin.source)
        indicator = self._without_pre(formula(algebra.sub(high, low)))
        self.template.statements.comparisons.append(Comparison(index, indicator, comparison.op == "lt", origin))
        return self._slot(index)


def moving_parts(given: Formula, variables: Sequence[Variable]) -> list[str]:
    """What a formula reads beside parameters, by name."""
    names = [variables[index].path or "this" for index in given.slots if variables[index].role != Role.PARAMETER]
    return [*names, "time"] if given.form.reads_time else names


def _joins_values(node: Expr) -> bool:
    return node.op in LOGIC and any(each.op not in COMPARISONS + LOGIC for each in node.args)


def _unmarked(node: Expr, args: list[Expr]) -> Expr:
    return args[0] if node.op == "no_event" else rebuilt(node, args)
