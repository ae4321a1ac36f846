"""The block that a design returns."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Self

from plantwire.blocks import Block, Equations, Expr, der, every, is_given, option, require, time, var, when
from plantwire.blocks.component import Published
from plantwire.blocks.functions import plain
from plantwire.blocks.introspection import follow, keywords_of, members_of, options_of
from plantwire.blocks.variables import Declaration
from plantwire.library.designs.translation import Program, as_condition, as_number


class Controller(Block, init=False):
    """A controller block with its design `report` and its wiring, so that `close_loop` can connect it to a plant.

    `measures` maps the names of its inputs to the plant's variables, and `drives` its outputs to the plant's inputs.
    """

    icon = "controller"
    report: Any = option(default=None)
    measures: Mapping[str, str] = option(default={})
    drives: Mapping[str, str] = option(default={})

    def replace(self, **keywords: Any) -> Self:
        """The same controller with other parameters, input defaults or `start`. The report stays that of the design."""
        return type(self)(**{**keywords_of(self), **keywords})


class Statement(NamedTuple):
    """One statement of a law. `targets` are names of its variables, and `results` are rows of its program."""

    kind: Literal["value", "rate", "zero", "start", "every", "when", "require"]
    targets: tuple[str, ...]
    results: tuple[int, ...]
    message: str = ""


@dataclass(frozen=True, eq=False, repr=False)
class Blueprint:
    """A finished law. `leaves` are the paths that the program's symbols stand for, after the time."""

    declarations: Mapping[str, Declaration]
    model: Mapping[str, Declaration]
    other_names: Mapping[str, str]
    leaves: tuple[str, ...]
    program: Program
    statements: tuple[Statement, ...]

    def __repr__(self) -> str:
        return f"<law of {len(self.program.instructions)} operations>"


class Group(Block):
    """Declarations under dotted paths, such as a controller's own copy of the plant's parameters."""

    declarations: Mapping[str, Declaration] = option()
    other_names: Mapping[str, str] = option(default={})

    def build(self) -> None:
        inner: dict[str, dict[str, Declaration]] = defaultdict(dict)
        for path, declaration in options_of(self)["declarations"].items():
            name, dot, rest = path.partition(".")
            if dot:
                inner[name][rest] = declaration
            else:
                members_of(self)[name] = declaration
        members_of(self).update({name: Group(declarations=each) for name, each in inner.items()})
        members_of(self).update({name: Published(path) for name, path in options_of(self)["other_names"].items()})


class DerivedController(Controller):
    """The block of a `Law`. Its formulas are in plain numbers, which its signals' units convert to and from."""

    blueprint: Blueprint = option()

    def build(self) -> None:
        plan = self.blueprint
        members_of(self).update(plan.declarations)
        if plan.model:
            self.model = Group(declarations=plan.model, other_names=plan.other_names)
        starts = {each.targets[0]: each.results[0] for each in plan.statements if each.kind == "start"}
        self._starts = {
            name: row
            for name, row in starts.items()
            if not (is_given(self, name) or is_given(self, name.partition(".")[0]))
        }
        shared = [row for each in plan.statements if each.kind in ("value", "rate") for row in each.results]
        self._held = plan.program.long_terms([plan.program.results[row] for row in shared])
        if self._held:
            self.term = var(over=len(self._held), may_be_undefined=True, doc="a part of the law's formulas")

    def equations(self) -> Equations:
        held = dict(zip(self._held, self.term, strict=True)) if self._held else {}
        short, terms = self._results(held)
        # Residuals are written out in full, so that the solver iterates only on the law's unknowns, which have guesses.
        full = self._results({})[0] if held else short
        yield terms
        for kind, names, rows, message in self.blueprint.statements:
            targets = [follow(self, name) for name in names]
            values = [(short if kind in ("value", "rate") else full)[row] for row in rows]
            if kind in ("value", "rate"):
                yield (der(targets[0]) if kind == "rate" else targets[0]) == _number(values[0])
            elif kind == "zero":
                yield _number(values[0]) == 0
            elif kind == "require":
                yield require(as_condition(values[0]), message)
            elif kind != "start":
                trigger = when(as_condition(values[0])) if kind == "when" else every(*map(_number, values[:2]))
                given = values[1 if kind == "when" else 2 :]
                after = _number(given.pop()) if len(given) > len(targets) else None
                yield trigger.do(*(x.set(_number(new), after=after) for x, new in zip(targets, given, strict=True)))

    def initial_equations(self) -> Equations:
        values = self._results({})[0] if self._starts else []
        yield (follow(self, name) == _number(values[row]) for name, row in self._starts.items())

    def _results(self, held: dict[int, Expr]) -> tuple[list[Expr], list[Expr]]:
        plan = self.blueprint
        leaves = [plain(each) for each in (time, *(follow(self, leaf) for leaf in plan.leaves))]
        values, equations = plan.program.written(leaves, held)
        return [values[index] for index in plan.program.results], equations


def _number(value: Expr) -> Expr:
    return plain(as_number(value))
