"""Write a plant as one flat Modelica model."""

import inspect
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from plantwire.blocks.block import Block
from plantwire.blocks.expressions import Expr, fold, number, rebuilt
from plantwire.blocks.functions import Series
from plantwire.blocks.units import SECOND, magnitude
from plantwire.blocks.variables import Role
from plantwire.compose.assembly.initialisation import start_origin
from plantwire.compose.binding import checked_params
from plantwire.compose.compiler import compiled, written_system
from plantwire.compose.dae.layout import Vec
from plantwire.compose.dae.start_point import StartPoint, start_point
from plantwire.compose.flat.forms import Formula, column_of
from plantwire.compose.flat.spelling import Speller
from plantwire.compose.flat.system import PORT_ROLES, Origin, System, Variable
from plantwire.compose.graphs import Flowsheet
from plantwire.compose.model import Model
from plantwire.compose.modelica import syntax
from plantwire.compose.modelica.events import Events

_OPERATIONS = (Role.DERIVATIVE, Role.PRE, Role.CONDITION, Role.DELAY)  # these are written as what they stand for


def to_modelica(block: Block, *, params: Mapping[str, object] | None = None) -> str:
    """A plant as the text of one Modelica model that needs no library. `params` become its values.

    Variables keep their dotted paths, as quoted names. `time` is in the plant's time unit.
    """
    given = checked_params(params)
    written = written_system(block, given)
    model = compiled(block, given, written)
    return "\n".join(_Writer(model, model.system.restated or written).lines()) + "\n"


class _Writer:
    def __init__(self, model: Model, written: System) -> None:
        model.require_equations("Modelica text")
        self.model, self.written = model, written
        self.events, self.speller = Events(model), Speller(written)
        self.name = self.events.name
        self.surplus = {origin for *_, origin in model.initial.surplus}
        point = start_point(model)
        unknowns = model.layout.variables[: model.layout.rows[Vec.START].stop]
        known = zip(unknowns, point.values.tolist(), strict=False)
        self.first = _computed_values(model, point) | {each.path: value for each, value in known}
        self.free = {unknowns[row].path for row in model.initial.free}
        opened = self.surplus - {origin for *_, origin in (model.unsettled or model).initial.surplus}
        self.held = {each.path for each in model.states if start_origin(each, written.name) in opened}
        """The states that a steady start leaves open, as where a total is conserved. They get the values found here."""
        self.is_solved = point.is_solved
        self.settled = self._settled_discretes() if point.is_solved else {}
        self.independent = set(self._independent_members())
        clock = syntax.unit_text(model.time_unit)
        self.rate_unit = f"s/{clock}" if clock not in ("", "s") else ""

    def lines(self) -> Iterator[str]:
        model, name = self.model, syntax.identifier(self.model.name)
        equations = list(self._equations())  # before the declarations, since events add variables
        doc = "" if isinstance(model.block, Flowsheet) else inspect.cleandoc(type(model.block).__doc__ or "")
        yield f"model {name}" + (" " + syntax.string(doc.partition("\n\n")[0]) if doc else "")
        yield f"  // Exported by plantwire. The unit of time, and of der(), is {syntax.one_line(model.time_unit.text)}."
        if unit := self.rate_unit:
            yield f"""  constant Real '{unit}'(unit = "{unit}") = 1 "for unit checks, which take der() per second";"""
        yield from self._by_block(self._declarations())
        if initial := list(self._initial_equations()):
            yield "initial equation"
            yield from self._by_block(initial)
        yield "equation"
        yield from self._by_block(equations)
        if experiment := model.block.experiment:
            times = {"StopTime": experiment.stop, "Interval": experiment.step}
            given = {
                key: magnitude(value, model.time_unit, SECOND) for key, value in times.items() if value is not None
            }
            listed = ", ".join(f"{key} = {syntax.literal(value)}" for key, value in given.items())
            yield f"  annotation(experiment({listed}));"
        yield f"end {name};"

    def _by_block(self, lines: Iterable[tuple[str, str]]) -> Iterator[str]:
        groups: dict[str, list[str]] = {}
        for block, line in lines:
            groups.setdefault(block, []).append(line)
        for k, (block, members) in enumerate(groups.items()):
            if len(groups) > 1:
                yield "\n" * (k > 0) + f"  // {syntax.one_line(block)}"
            yield from (f"  {line}" for line in members)

    def _declarations(self) -> Iterator[tuple[str, str]]:
        plant, variables = self.written.name, self.written.variables
        for index, each in enumerate(variables):
            if each.role not in _OPERATIONS:
                owner = variables[each.of] if each.of >= 0 else each
                block = owner.owner(plant)
                is_in_port = owner.role in PORT_ROLES
                yield block.rpartition(".")[0] if is_in_port else block, self._declaration(index, each)
        for index, each in self.events.added.items():
            is_flag = each.role == Role.CONDITION
            yield "queues and triggers", f"Boolean {self.name(index)};" if is_flag else self._declaration(index, each)
        by_path = {each.path: each for each in variables}
        for path, own in self.written.published.items():
            if by_path[own].role != Role.PARAMETER:
                yield "published names", f"Real {syntax.identifier(path)} = {syntax.identifier(own)};"

    def _declaration(self, index: int, variable: Variable) -> str:
        is_constant = variable.role == Role.DISCRETE and index not in self.events.writers
        prefix: str = Role.PARAMETER if is_constant else variable.role
        prefix = f"{prefix} " if prefix in (Role.PARAMETER, Role.INPUT, Role.DISCRETE) else ""
        if variable.is_output and variable.owner(self.written.name) == self.written.name and not is_constant:
            prefix += "output "
        attributes, binding, doc = {}, "", variable.doc
        if variable.unit:
            if spelled := syntax.unit_text(variable.unit):
                attributes["unit"] = syntax.string(spelled)
            if not spelled or syntax.LABEL.search(variable.unit.text):
                doc = f"{doc} [{variable.unit}]"
        if variable.role in (Role.PARAMETER, Role.INPUT) or (is_constant and variable.value is not None):
            binding = "" if variable.value is None else f" = {self._value(variable.value)}"
            if variable.role == Role.INPUT and variable.value is not None:
                # OpenModelica drops the binding of an input of the top level, and holds it at its start value.
                # That must be a number: with a formula, it finds no initial system.
                is_formula = isinstance(variable.value, Formula)
                attributes["start"] = self._value(self.first[variable.path] if is_formula else variable.value)
        elif is_constant:
            attributes["fixed"] = "false"
        else:
            attributes |= self._start(index, variable)
        limits = {"min": variable.low, "max": variable.high}
        attributes |= {key: syntax.literal(value) for key, value in limits.items() if math.isfinite(value)}
        if variable.nominal != 1:
            attributes["nominal"] = syntax.literal(float(variable.nominal))
        if variable.prefer_state:
            attributes["stateSelect"] = "StateSelect.prefer"
        listed = ", ".join(f"{key} = {value}" for key, value in attributes.items())
        described = f" {syntax.string(doc)}" if doc else ""
        return f"{prefix}Real {self.name(index)}{listed and f'({listed})'}{binding}{described};"

    def _start(self, index: int, variable: Variable) -> dict[str, str]:
        """A start value that only has to agree with others is a guess here, since Modelica counts the fixed ones."""
        if index in self.settled or variable.path in self.held:
            return {"start": syntax.literal(self.first[variable.path]), "fixed": "true"}
        if variable.value is None or self.events.variable(index).value is None:
            # The start that was found here is the best guess, and leads another tool to the same solution.
            found = self.first.get(variable.path)
            guess = found if variable.guess is None or (self.is_solved and found is not None) else variable.guess
            is_usable = isinstance(guess, Formula) or (guess is not None and math.isfinite(guess))
            return {"start": self._value(guess)} if guess is not None and is_usable else {}
        kept = self.model.system.kept(index)
        is_fixed = kept in self.independent or start_origin(variable, self.written.name) not in self.surplus
        self.independent.discard(kept)
        return {"start": self._value(variable.value)} | ({"fixed": "true"} if is_fixed else {})

    def _settled_discretes(self) -> dict[int, Origin]:
        """The discrete variables that an initial equation gives directly. Not every tool can solve for those."""
        found: dict[int, Origin] = {}
        for form, slots, origin in self.written.statements.initial_equations:
            alone = [slots[side.payload] for side in form.sides if side.op == "slot" and origin not in self.surplus]
            for index in alone:
                variable = self.written.variables[index]
                is_open = variable.role == Role.DISCRETE and variable.path in self.free
                if is_open and index in self.events.writers and index not in found:
                    found[index] = origin
                    break
        return found

    def _independent_members(self) -> Iterator[int]:
        """Of variables that all have start values though constraints tie them, those that fix the others best."""
        variables = self.model.system.variables
        for each in self.model.system.selections:
            if each.weights and variables[each.states[0]].path not in self.free:
                from scipy.linalg import qr

                weights = np.nan_to_num([[self.first[variables[index].path] for index in row] for row in each.weights])
                yield from (each.members[k] for k in qr(weights, mode="r", pivoting=True)[1][: len(each.states)])

    def _value(self, value: float | Formula) -> str:
        if isinstance(value, Formula):
            return syntax.expression(self.speller.expression(*value), self.name, at_instants=True)
        return syntax.literal(value)

    def _initial_equations(self) -> Iterator[tuple[str, str]]:
        lines = [
            (origin, self._equation(self.speller.sides(form, slots)))
            for form, slots, origin in self.written.statements.initial_equations
        ]
        resting = [(index, each) for index, each in enumerate(self.written.variables) if each.steady]
        lines += [(start_origin(each, self.written.name), f"der({self.name(index)}) = 0") for index, each in resting]
        for origin, line in lines:
            if origin in self.settled.values():
                yield origin.block, f"// solved at export, and given as a start value: {line}"
            else:
                yield origin.block, f"// follows from the others: {line}" if origin in self.surplus else f"{line};"

    def _equations(self) -> Iterator[tuple[str, str]]:
        given = self.written.statements
        for form, slots, origin in given.equations:
            sides = self.speller.sides(form, slots)
            left = self.written.variables[sides[0].payload] if sides[0].op == "slot" else None
            if left and left.may_be_undefined:
                sides[1], conditions = _guarded(sides[1])
                message = f"{left.path} is not defined here, and its value means nothing"
                yield from ((origin.block, self._assertion(each, message, warns=True)) for each in conditions)
            yield origin.block, self._equation(sides) + ";"
        for index, rows in given.series.items():
            yield from (("tables", line) for line in _table(self.name(index), rows))
        yield from self.events.lines()
        for condition, message, origin, warns in given.assertions:
            yield origin.block, self._assertion(self.speller.expression(*condition), message, warns=warns)
        for limit, message in self.events.limits:
            yield "queues and triggers", self._assertion(self.speller.spell(limit), message)

    def _equation(self, sides: list[Expr]) -> str:
        def visit(node: Expr, args: list[Expr]) -> Expr:
            if node.op == "der" and self.rate_unit:
                return Expr("mul", rebuilt(node, args), Expr("constant", payload=f"'{self.rate_unit}'"))
            return rebuilt(node, args)

        return syntax.equation([fold(side, visit) for side in sides], self.name)

    def _assertion(self, condition: Expr, message: str, *, warns: bool = False) -> str:
        holds = syntax.expression(condition, self.name, boolean=True)
        return f"assert({holds}, {syntax.string(message)}{', AssertionLevel.warning' * warns});"


def _computed_values(model: Model, point: StartPoint) -> dict[str, float]:
    """Guesses for what is computed explicitly here. Another tool may tear a loop, or the initial system, elsewhere."""
    if not (point.is_solved and (model.algebraics or model.initial.free)):
        return {}
    own = (each for index, each in enumerate(model.system.variables) if index not in model.system.aliases)
    paths = [each.path for each in own if each.role not in (*_OPERATIONS, Role.PARAMETER) and each.guess is None]
    values = point.of(column_of(map(model.expression, paths))).full().ravel().tolist()
    return {path: value for path, value in zip(paths, values, strict=True) if value}


def _guarded(expr: Expr) -> tuple[Expr, list[Expr]]:
    """Modelica has no NaN, so log and sqrt are kept inside their domain. Also the conditions that they are in it."""
    least, conditions = number(1e-300), []

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if node.op not in ("log", "sqrt"):
            return rebuilt(node, args)
        conditions.append(Expr("lt" if node.op == "log" else "le", number(0), args[0]))
        return Expr(node.op, Expr("max", args[0], least))

    return fold(expr, visit), conditions


def _table(name: str, rows: Series) -> Iterator[str]:
    """A table as one conditional expression, so that each row is an event as it is here."""
    yield f"{name} = if time < {syntax.literal(rows.times[0])} then {syntax.literal(rows.values[0])}"
    for (t0, y0), (t1, y1) in itertools.pairwise(zip(rows.times, rows.values, strict=True)):
        if t1 > t0:
            slope = (y1 - y0) / (t1 - t0)
            since = f"(time {'+' if t0 < 0 else '-'} {syntax.literal(abs(t0))})"
            ramp = (
                "" if rows.hold or not slope else f" {'+' if slope > 0 else '-'} {syntax.literal(abs(slope))}*{since}"
            )
            yield f"  elseif time < {syntax.literal(t1)} then {syntax.literal(y0)}{ramp}"
    yield f"  else {syntax.literal(rows.values[-1])};"
