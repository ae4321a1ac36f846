"""Actions as when-equations.

Actions run one after another, while Modelica's when-equations all hold at once and each variable may have only one. So
each value is written over what its variables were at that point of the sequence, and delayed values get their queues.
"""

import functools
import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import casadi as ca

from plantwire.blocks.expressions import Expr, number
from plantwire.blocks.variables import Role
from plantwire.compose.assembly.scheduling import feeds
from plantwire.compose.flat import algebra
from plantwire.compose.flat.forms import slot
from plantwire.compose.flat.spelling import Speller
from plantwire.compose.flat.system import Variable
from plantwire.compose.model import Model
from plantwire.compose.modelica import syntax
from plantwire.compose.structure.jumps import reached
from plantwire.compose.structure.sorting import sort

QUEUE_PLACES = 8
"""How many delayed values can be pending at once, where no clock and no fixed delay give that number."""

EARLY = 1 - 1e-9
"""A delayed value arrives after this fraction of its delay, and so before a tick at the same nominal time."""


class _Step(NamedTuple):
    """Assignments that run together. Expressions are over the system's variables, not yet spelled."""

    trigger: Expr
    values: dict[int, Expr]
    block: str


class Events:
    """The when-equations of a model, and the `added` variables and `limits` (condition, message) that they need."""

    def __init__(self, model: Model) -> None:
        self.system = model.system
        self.added: dict[int, Variable] = {}
        self.flags: dict[int, int] = {}  # a step to the Boolean variable that holds its trigger
        self.copies: dict[int, int] = {}  # a discrete variable to the one that equals it
        self.limits: list[tuple[Expr, str]] = []
        self.plain = Speller(self.system)
        self.states = self.system.derivatives()
        stages = sort(self.system) if self.system.statements.actions else []
        self.feeds = feeds(self.system, stages)
        self.definitions = {step.target: step for stage in stages if not stage.torn for step in stage.steps}
        arrivals: list[_Step] = []
        steps = []
        for compiled in model.events.actions:
            if compiled.statement is None:  # the other tool chooses states by itself
                continue
            action = self.system.statements.actions[compiled.statement]
            parts = [each.expr for each in action.trigger]
            step = _Step(parts[0] if len(parts) == 1 else Expr("sample", parts[1], parts[0]), {}, action.origin.block)
            for (target, sign, given, delay), each in zip(action.assignments, compiled.assignments, strict=True):
                value = algebra.mul(number(sign), given.expr)
                lag, period = _default(model, each.delay), _default(model, compiled.period)
                if delay is None or lag == 0:
                    step.values[target] = value
                    self.limits += [(Expr("le", delay.expr, algebra.ZERO), self._again(target))] if delay else []
                elif lag > 0 and period > 0:
                    arrivals.append(self._register(step, target, value, delay.expr, math.ceil(lag * EARLY / period)))
                else:
                    arrivals += self._ring(step, target, value, delay.expr)
            steps.append(step)
        self.steps = arrivals + steps
        shared = Counter(target for step in self.steps for target in step.values)
        for k, step in enumerate(list(self.steps)):
            if step.trigger.op == "sample" and any(shared[target] > 1 for target in step.values):
                self.steps[k] = self._counted(step, k)
        self.writers: dict[int, list[int]] = defaultdict(list)
        for k, step in enumerate(self.steps):
            for target in step.values:
                self.writers[target].append(k)

    def variable(self, index: int) -> Variable:
        return self.added.get(index) or self.system.variables[index]

    def name(self, index: int) -> str:
        return syntax.identifier(self.variable(index).path)

    def lines(self) -> Iterator[tuple[str, str]]:
        """The lines of the equations, each with the path of its block."""
        groups: dict[tuple[tuple[int, ...], bool], list[int]] = defaultdict(list)
        for target, steps in self.writers.items():
            groups[tuple(steps), target in self.states].append(target)
        for (writers, are_states), targets in sorted(groups.items()):
            block = self.steps[writers[0]].block
            for k in writers[::-1]:  # the first branch wins, as the last action does
                yield block, f"{'when' if k == writers[-1] else 'elsewhen'} {self._trigger(k)} then"
                reading = _Reading(self, k, in_body=True)
                for target in targets:
                    value = syntax.expression(reading.spell(self.steps[k].values[target]), self.name, at_instants=True)
                    name = self.name(target)
                    yield block, f"  reinit({name}, {value});" if are_states else f"  {name} = {value};"
            yield block, "end when;"
        written: set[int] = set()
        while waiting := sorted(self.flags.keys() - written):
            written.add(k := waiting[0])
            yield self.steps[k].block, f"{self.name(self.flags[k])} = {self._trigger(k)};"
        for index, copy in self.copies.items():
            yield self.steps[self.writers[index][0]].block, f"{self.name(copy)} = {self.name(index)};"

    def fired(self, k: int) -> Expr:
        """The condition that a step runs at this instant."""
        if self.steps[k].trigger.op == "sample":
            return self.plain.spell(self.steps[k].trigger)
        if k not in self.flags:
            self.flags[k] = self._add(Variable(f"trigger({k})", Role.CONDITION))
        return Expr("fired", payload=self.flags[k])

    def current(self, index: int, k: int) -> Expr:
        """A discrete variable for step `k` to read. Some tools need an equation between two clocks."""
        steps = [self.steps[j] for j in (k, *self.writers[index])]
        if any(each.trigger.op != "sample" for each in steps):
            return slot(index)
        return self._copy(index)

    def _copy(self, index: int) -> Expr:
        if index not in self.copies:
            of = self.variable(index)
            self.copies[index] = self._add(Variable(f"now({of.path})", Role.VARIABLE, of.unit))
        return slot(self.copies[index])

    def _counted(self, step: _Step, k: int) -> _Step:
        """The step, triggered by a counter of its clock's ticks. Some tools let only one clock set a variable."""
        ticks, served = (self._add(Variable(f"{word}({k})", Role.DISCRETE, None, 0.0)) for word in ("ticks", "served"))
        self.steps.append(_Step(step.trigger, {ticks: algebra.add(slot(ticks), algebra.UNITY)}, step.block))
        is_due = Expr("event", Expr("lt", algebra.add(slot(served), number(0.5)), self._copy(ticks)))
        return _Step(is_due, step.values | {served: algebra.add(slot(served), algebra.UNITY)}, step.block)

    def _trigger(self, k: int) -> str:
        return syntax.expression(_Reading(self, k, in_body=False).spell(self.steps[k].trigger), self.name, boolean=True)

    def _register(self, step: _Step, target: int, value: Expr, delay: Expr, length: int) -> _Step:
        """A shift register of a clock's last values. They arrive on a second clock, which is offset by the delay."""
        places = [self._queued(target, f"sent{len(self.added)}") for _ in range(length)]
        step.values.update(zip(places, [value, *map(slot, places)], strict=False))
        (offset, period), early = step.trigger.args, algebra.mul(delay, number(EARLY))
        due = slot(places[-1])
        for k in reversed(range(1, length)):
            due = Expr("where", Expr("le", early, algebra.mul(number(k), period)), slot(places[k - 1]), due)
        fits = Expr("and", Expr("lt", algebra.ZERO, delay), Expr("le", early, algebra.mul(number(length), period)))
        self.limits.append((fits, self._again(target)))
        return _Step(Expr("sample", algebra.add(offset, early), period), {target: due}, step.block)

    def _ring(self, step: _Step, target: int, value: Expr, delay: Expr) -> list[_Step]:
        """A ring buffer of delayed values, each with the time at which it is due."""
        now, tag = Expr("time"), len(self.added)
        turn, lost = (self._queued(target, f"{word}{tag}", unit=False) for word in ("turn", "lost"))
        taken, arrivals = [Expr("le", delay, algebra.ZERO)], []
        for k in range(QUEUE_PLACES):
            kept = self._queued(target, f"sent{tag}_{k}")
            due = self._queued(target, f"due{tag}_{k}", unit=False, start=-1.0)
            is_next = Expr("eq", slot(turn), number(k))
            step.values[kept] = Expr("where", is_next, value, slot(kept))
            step.values[due] = Expr("where", is_next, algebra.add(now, algebra.mul(delay, number(EARLY))), slot(due))
            taken.append(Expr("and", is_next, Expr("lt", now, slot(due))))
            arrivals.append(_Step(Expr("event", Expr("le", slot(due), now)), {target: slot(kept)}, step.block))
        step.values[turn] = Expr("mod", algebra.add(slot(turn), algebra.UNITY), number(QUEUE_PLACES))
        step.values[lost] = algebra.add(slot(lost), functools.reduce(lambda a, b: Expr("or", a, b), taken))
        message = f"the queue of {self.variable(target).path} takes {QUEUE_PLACES} values, with delays above 0"
        self.limits.append((Expr("lt", slot(lost), number(0.5)), message))
        return arrivals

    def _queued(self, target: int, word: str, *, unit: bool = True, start: float = 0.0) -> int:
        of = self.variable(target)
        return self._add(Variable(f"{word}({of.path})", Role.DISCRETE, of.unit if unit else None, start))

    def _add(self, variable: Variable) -> int:
        self.added[index := len(self.system.variables) + len(self.added)] = variable
        return index

    def _again(self, target: int) -> str:
        return f"the queue of {self.variable(target).path} was made for another delay: export the plant again"


class _Reading(Speller):
    """Spells variables as step `k` finds them: set by the steps before it, but not by itself or by later ones."""

    def __init__(self, events: Events, k: int, *, in_body: bool) -> None:
        super().__init__(events.system)
        self.events, self.k, self.in_body = events, k, in_body

    def variable(self, index: int) -> Expr:
        events = self.events
        if index in events.writers:
            return self._written(index)
        if index in self.comparisons:
            return super().variable(index)
        plain = events.plain.variable(index)
        sources = reached([index], events.feeds).keys() & events.writers.keys()
        if not any(map(self._differs, sources)):
            return plain
        is_untouched = all(events.writers[each][0] >= self.k for each in sources)
        if index not in events.definitions or (self.in_body and is_untouched and plain.op != "der"):
            return Expr("pre", plain) if self.in_body else plain
        step = events.definitions[index]
        return self.expression(step.form, step.equation.slots)

    def _differs(self, index: int) -> bool:
        """Whether the step must read another value than Modelica's, where a state jumps only after the instant."""
        writers = self.events.writers[index]
        return self.in_body and writers[0] < self.k if index in self.events.states else writers[-1] >= self.k

    def _written(self, index: int) -> Expr:
        is_state = index in self.events.states
        if not self._differs(index):
            if not self.in_body:
                return slot(index)
            return Expr("pre", slot(index)) if is_state else self.events.current(index, self.k)
        value = Expr("pre", slot(index))
        # A trigger is evaluated again after the instant's assignments, so it need not see earlier steps.
        for j in [j for j in self.events.writers[index] if j < self.k and self.in_body]:
            earlier = _Reading(self.events, j, in_body=True).spell(self.events.steps[j].values[index])
            value = Expr("where", self.events.fired(j), earlier, value)
        return value


def _default(model: Model, expression: object) -> float:
    """The value with the default parameters; NaN where there is none, or where it is not made of parameters."""
    function = None if expression is None else ca.Function("default", [model.p], [expression], {"allow_free": True})
    return math.nan if function is None or function.has_free() else float(function(model.defaults))
