"""The first pass: walk a block and its parts, and make one template for each class and set of options."""

import contextlib
import math
import re
import traceback
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from plantwire.blocks import events
from plantwire.blocks.block import Block, Connection, Port
from plantwire.blocks.component import Component, Published, place_of
from plantwire.blocks.errors import InputError, ModelError, Source, listing, located, suggest, warn_user
from plantwire.blocks.expressions import Expr, Vector, nodes
from plantwire.blocks.introspection import (
    follow,
    given_values,
    inside_of,
    members_of,
    options_of,
    parts_of,
    path_to,
    source_of,
    unbound,
)
from plantwire.blocks.nesting import check_depth
from plantwire.blocks.opaque import Opaque
from plantwire.blocks.statements import noting
from plantwire.blocks.units import SECOND, Unit, parse_unit, quantity_of
from plantwire.blocks.variables import Attributes, Declaration, Role, Species, axes_of, is_steady, species_of
from plantwire.compose.flat.system import PORT_ROLES, OpaquePart, Variable
from plantwire.compose.frontend.balance_lowering import BalanceLowering
from plantwire.compose.frontend.element_values import spread
from plantwire.compose.frontend.lowering import Lowering
from plantwire.compose.frontend.sharing import Kinds
from plantwire.compose.frontend.strays import check_no_strays
from plantwire.compose.frontend.templates import OpenCheck, PendingValue, PortInstance, Template
from plantwire.compose.frontend.units.dimensions import Timescale
from plantwire.compose.frontend.units.temperatures import is_kelvin, relations
from plantwire.compose.frontend.units.wired_units import WiredCheck, WiredUnits
from plantwire.compose.frontend.wiring import read_edges
from plantwire.compose.graphs import graph_of


def trace(
    block: Block, name: str, params: Mapping[str, object], wired: WiredUnits | None = None
) -> tuple[Template, Timescale]:
    """The template of a whole plant, with `params` set as if its constructor had been given them."""
    tracer = _Tracer(block, name, wired or {})
    template = tracer.template(block, tracer.timescale, name)
    lowering = Lowering(block, template, tracer.timescale, name)
    for path, (value, is_start) in given_values(block).items():
        _assign(template, "", path, value, is_start, name, source_of(block))
    for path, value in params.items():
        if not template.members(path):
            _refuse_option(block, path, name)
        _assign(template, "", path, value, None, name, None)
    _bind(lowering)
    if template.bindings:
        target, _, _, source = template.bindings[0]
        variable = template.variables[target]
        raise ModelError(located(f"{name}: {variable.path} is given a parameter of a block outside the plant", source))
    return template, tracer.timescale


class _Tracer:
    def __init__(self, top: Block, name: str, wired: WiredUnits) -> None:
        self.wired = {name + path: units for path, units in wired.items()}
        # Blocks of one kind share a template only if all that is inside them is wired alike.
        self.wired_inside: dict[str, list[Hashable]] = defaultdict(list)
        for path, units in self.wired.items():
            for end in (end for end in range(len(name), len(path) + 1) if path[end : end + 1] in "."):
                self.wired_inside[path[:end]].append((path[end:], *units.items()))
        self.top, self.kinds = top, Kinds()
        self.templates: dict[Hashable, Template] = {}
        self.surveys: dict[Hashable, tuple[frozenset[Unit], bool]] = {}
        time_units, has_units = self._survey(top, name, 0)
        unit = next(iter(time_units)) if len(time_units) == 1 else SECOND
        self.timescale = Timescale(unit, unit, len(time_units) == 1 or not (has_units or time_units))

    def _survey(self, block: Component, path: str, depth: int) -> tuple[frozenset[Unit], bool]:
        """The block's time unit or else those of its parts, and whether anything in it has a unit."""
        check_depth(depth, source_of(block))
        key = self.kinds.of(block)
        if key not in self.surveys:
            inner = [self._survey(part, f"{path}.{name}", depth + 1) for name, part in parts_of(block)]
            declared = [each.payload for _, each in members_of(block).items() if isinstance(each, Declaration)]
            texts = [each.unit for each in declared]
            texts += [
                one.unit for each in declared if each.over is not None for one in species_of(each.over, each.source)
            ]
            has_units = any(text not in (None, "", "1", "time", "1/time") for text in texts)
            own = _time_unit(block, path)
            time_units = frozenset([own]) if own else frozenset().union(*(units for units, _ in inner))
            self.surveys[key] = time_units, has_units or any(has for _, has in inner)
        return self.surveys[key]

    def template(self, block: Component, outer: Timescale, path: str) -> Template:
        own = _time_unit(block, path)
        timescale = Timescale(own, outer.model, True) if own else outer
        key = self.kinds.of(block), timescale, *self.wired_inside.get(path, ())
        if key not in self.templates:
            self.templates[key] = self._traced(block, timescale, path)
        return self.templates[key]

    def _traced(self, block: Component, timescale: Timescale, path: str) -> Template:
        template = Template(path if block is self.top else "")
        check_no_strays(block, path)
        members = list(members_of(block).items())
        for name, member in members:
            if isinstance(member, Declaration):
                _declare(template, name, member.payload, timescale, path)
        _check_roles(block, template, path)
        if isinstance(block, Opaque):
            template.opaque.append(OpaquePart("", inside_of(block), source_of(block)))
        for name, part in parts_of(block):
            inner = self.template(part, timescale, f"{path}.{name}")
            base = template.include(name, inner, source_of(part))
            if isinstance(part, Port):
                template.ports[name] = PortInstance(name, base, inner)
            for key, (value, is_start) in given_values(part).items():
                _assign(template, name + ".", key, value, is_start, f"{path}.{name}", source_of(part))
        for name, member in members:
            if isinstance(member, Published) and not template.publish(name, member.path):
                hint = suggest(member.path, template.index)
                raise ModelError(located(f"{path}: {name} stands for {member.path}, which is not there.{hint}", None))
        lowering = BalanceLowering(block, template, timescale, path)
        if path in self.wired:
            wired = {template.index[name]: unit for name, unit in self.wired[path].items()}
            lowering.units = WiredCheck(
                template.variables, timescale, template.shared_units, template.met_units, wired=wired
            )
        _bind(lowering)
        if isinstance(block, Block):
            _read_statements(block, lowering)
        if unitless := lowering.units.unitless():
            template.checks.append(OpenCheck("", 0, lowering.units, unitless))
        template.temperatures += relations(lowering.units.statements, template.variables)
        return template


def _read_statements(block: Block, lowering: Lowering) -> None:
    statements = statements_of(block, "equations", lowering.path)
    lowering.template.graph = graph_of(block, statements)
    read_edges(block, lowering.template, lowering.path)
    for each in statements:
        if isinstance(each, events.WhenClause):
            lowering.action(each)
        elif isinstance(each, events.Assertion):
            lowering.assertion(each)
        elif isinstance(each, Expr):
            lowering.equation(each)
    lowering.template.graph.graph["initial"] = initial = statements_of(block, "initial_equations", lowering.path)
    for each in initial:
        if not isinstance(each, Expr):
            raise ModelError(located(f"{lowering.path}: initial_equations() takes equations only", source_of(block)))
        lowering.equation(each, initial=True)


def statements_of(block: Block, method: str, path: str) -> list[object]:
    """What one of a block's methods yields, with lists and vectors taken apart."""
    with noting() as made:
        given = list(_yielded(block, method, path))
    for each in given:
        made.pop(each, None)
    for source in dict.fromkeys(made.values()):
        message = f"{path}: this statement has no effect, because it is not yielded. Put `yield` before it"
        warn_user(located(message, source))
    return given


def _yielded(block: Block, method: str, path: str) -> Iterator[object]:
    function = getattr(type(block), method)
    try:
        given = function(unbound(block))
        if not isinstance(given, Iterable) or (isinstance(given, Expr) and not isinstance(given, Vector)):
            line = Source(function.__code__.co_filename, function.__code__.co_firstlineno)
            raise ModelError(located(f"{path}: {method}() gives no equations. Put `yield` before each", line))
        for each in given:
            frame = getattr(given, "gi_frame", None)
            yield from _flattened(each, path, Source(frame.f_code.co_filename, frame.f_lineno) if frame else None)
    except AttributeError as error:
        raise ModelError(f"{path}: {error}") from error
    except TypeError as error:
        if "does not support ufuncs" not in str(error):
            raise
        call = [each for each in traceback.extract_tb(error.__traceback__) if "numpy" not in each.filename][-1]
        fault = "numpy's functions take no variables. Use exp, log and so on from plantwire.blocks, and Python's sum"
        raise ModelError(located(f"{path}: {fault}", Source(call.filename, call.lineno or 0))) from error


def _flattened(given: object, path: str, line: Source | None) -> Iterator[object]:
    if isinstance(given, Connection | events.WhenClause | events.Assertion) or (
        isinstance(given, Expr) and given.op == "eq"
    ):
        yield given
    elif isinstance(given, Vector) or (isinstance(given, Iterable) and not isinstance(given, Expr | str)):
        for each in given:
            yield from _flattened(each, path, line)
    else:
        op = given.op if isinstance(given, Expr) else ""
        if isinstance(given, events.Trigger):
            fault = "this trigger does nothing. Add .do(...)"
        elif op == "set":
            fault = "an assignment needs a trigger: every(...).do(...) or when(...).do(...)"
        elif op in ("lt", "le"):
            fault = "an inequality is no equation. To check it, use require(condition, message)"
        elif isinstance(given, bool | np.bool_):
            fault = f"this compares plain numbers, so Python made it {given}. An equation needs a variable"
            fault += ", and ports are joined with connect()"
        else:
            fault = "this is not an equation. Write one as left == right"
        raise ModelError(located(f"{path}: {fault}", line))


def _declare(template: Template, name: str, given: Attributes, timescale: Timescale, path: str) -> None:
    species = [Species("")] if given.over is None else species_of(given.over)
    names = [each.name for each in species]
    dimensions = 0 if given.over is None else len(axes_of(given.over))
    rows: dict[str, list[str]] = {name: names} if dimensions else {}
    for depth in range(1, dimensions):
        for *steps, rest in (each.split(".", depth) for each in names):
            rows.setdefault(".".join([name, *steps]), []).append(rest)
    template.vectors.update({row: tuple(inside) for row, inside in rows.items()})
    with _blaming(path, name, given.source):
        if len(set(names)) < len(names):
            raise InputError(f"its elements need different names, but are {listing(names)}")
        own = given.unit if isinstance(given.unit, Unit | None) else parse_unit(given.unit, timescale.block)
        needs_unit = not timescale.takes_bare_times and bool(re.search(r"\btime\b", str(given.unit)))
        nominals = spread(given.nominal, names, is_array=dimensions > 1)
        for each in species:
            unit = own
            if each.unit is not None:
                unit = parse_unit(each.unit) * own if own else parse_unit(each.unit)
            variable = Variable(
                f"{name}.{each.name}" if each.name else name,
                given.role,
                unit,
                source=given.source,
                doc=": ".join(filter(None, [given.doc, each.doc])),
                may_be_undefined=given.may_be_undefined,
                prefer_state=given.prefer_state,
                time_unit=timescale.block,
                needs_unit=needs_unit,
                dimensions=dimensions,
                is_output=given.role == Role.OUTPUT or given.is_output,
                inflow_only=given.inflow_only,
                is_gate=given.is_gate,
                is_random=given.is_random,
            )
            nominal = nominals.get(each.name)
            template.declare(_with_range(variable, given, each.nominal if nominal is None else nominal))
        for attribute, value in (("value", given.value), ("guess", given.guess)):
            _set(template, template.members(name), attribute, value, given.source)


def _with_range(variable: Variable, given: Attributes, nominal: object) -> Variable:
    low, high = (given.ge if given.gt is None else given.gt), (given.le if given.lt is None else given.lt)
    if any(isinstance(each, Expr) for each in (low, high, nominal)):
        raise InputError("its limits and its nominal value are plain numbers. For a limit that changes, use require()")
    variable = variable._replace(
        nominal=1.0 if nominal is None else abs(variable.number(nominal)),
        low=-math.inf if low is None else variable.number(low),
        high=math.inf if high is None else variable.number(high),
        open_ends=(given.gt is not None, given.lt is not None),
    )
    if not 0 < variable.nominal < math.inf:
        raise InputError("its nominal value must be finite and not zero")
    return variable


def _assign(
    template: Template, prefix: str, key: str, value: object, is_start: bool | None, path: str, source: Source | None
) -> None:
    """Set a constructor's keyword or an entry of its `start`; with `is_start` None, whichever of them applies."""
    members = template.members(prefix + key)
    if not members and is_start is not False and is_steady(value) and _rest_part(template, prefix + key):
        return
    if not members:
        known = [name[len(prefix) :] for name in template.index if name.startswith(prefix)]
        raise ModelError(located(f"{path} has no parameter or variable {key!r}.{suggest(key, known)}", source))
    with _blaming(path, key, source):
        has_start = template.variables[next(iter(members.values()))].role not in (Role.PARAMETER, Role.INPUT)
        if is_start is not None and has_start != is_start:
            remedy = f"start={{{key!r}: ...}}" if has_start else f"{key}=..."
            raise InputError(f"it is {'a variable' if has_start else 'no variable with a start value'}. Give {remedy}")
        before = [template.variables[index] for index in members.values()] if has_start else []
        _set(template, members, "value", value, source)
        for index, earlier in zip(members.values(), before, strict=False):
            if (now := template.variables[index]) is not earlier:
                template.variables[index] = now._replace(start_reach=now.path.count(".") + (not prefix))


def _refuse_option(block: Component, path: str, plant: str) -> None:
    """Say what to do where a run's `params` name something that only a constructor can give."""
    *outer, name = path.split(".")
    try:
        part = follow(block, ".".join(outer)) if outer else block
    except (AttributeError, LookupError, TypeError, ValueError, ModelError):
        return
    if isinstance(part, Component) and (name in options_of(part) or f"{name}=" in options_of(part)):
        fault = "is an option" if name in options_of(part) else "exists only where it is given from the start"
        remedy = f"Give it to the constructor, in a file of your own: {type(part).__name__}({name}=...)"
        raise ModelError(f"{plant}: {path} {fault}. It shapes the equations, so a run cannot set it. {remedy}")


def _set(template: Template, members: dict[str, int], attribute: str, value: object, source: Source | None) -> None:
    is_array = any(template.variables[index].dimensions > 1 for index in members.values())
    for name, each in spread(value, list(members), is_array=is_array).items():
        target = members[name]
        if attribute == "value" and is_steady(each):
            if template.variables[target].role in (Role.PARAMETER, Role.INPUT):
                raise InputError("only a variable that moves can start steady")
            template.variables[target] = template.variables[target]._replace(steady="itself", source=source)
            continue
        if attribute == "value" and (template.variables[target].steady or template.variables[target].quantity):
            template.variables[target] = template.variables[target]._replace(steady="", quantity=None)
        if template.bindings:
            template.bindings = [one for one in template.bindings if one[:2] != (target, attribute)]
        unit = template.variables[target].unit
        if isinstance(each, Expr) and each.op == "quantity" and each.payload[1].offset and is_kelvin(unit):
            each = "{!r} {}".format(*each.payload)
        if isinstance(each, Expr):
            template.bindings.append(PendingValue(target, attribute, each, source))
        else:
            variable = template.variables[target]
            changes: dict[str, Any]
            waits = attribute == "value" and each is not None and (not variable.unit or is_kelvin(variable.unit))
            number, typed = quantity_of(each) if waits else (0.0, None)
            if typed and not variable.unit:
                changes = {"value": number, "quantity": f"{number!r} {typed}"}
            elif typed and typed.offset:
                # It may be a difference. Until that is known, the value that it replaces stays as a hint.
                hint = variable.value if isinstance(variable.value, float) else 0.0
                changes = {"value": hint, "quantity": f"{number!r} {typed}"}
            else:
                changes = {attribute: None if each is None else variable.number(each)}
            template.variables[target] = variable._replace(**changes, source=source or variable.source)


def _rest_part(template: Template, path: str) -> bool:
    """Let all of a part start at steady state; False where no part has this path."""
    prefix = path.rstrip(".") + "." if path else ""
    inside = [index for name, index in template.index.items() if name.startswith(prefix)]
    for index in inside:
        if template.variables[index].role not in (Role.PARAMETER, Role.INPUT, Role.DISCRETE):
            template.variables[index] = template.variables[index]._replace(steady="part")
    return bool(inside)


def _bind(lowering: Lowering) -> None:
    """Lower the waiting values that are made of this block's parameters, and leave the others to its parents."""
    template, waiting = lowering.template, []
    for binding in template.bindings:
        target, attribute, expr, source = binding
        try:
            paths = [path_to(lowering.block, place) for node in nodes(expr) if (place := place_of(node))]
        except LookupError:
            waiting.append(binding)
            continue
        variable = template.variables[target]
        if place_of(expr) and paths[0] in template.vectors:  # a whole vector, named in a class body
            steps = variable.path.split(".")[-1 - template.vectors[paths[0]][0].count(".") :]
            expr = follow(lowering.block, ".".join([paths[0], *steps]))
        changes: dict[str, Any] = {attribute: lowering.value(target, attribute, expr, source)}
        template.variables[target] = variable._replace(**changes, source=source)
    template.bindings = waiting


def _check_roles(block: Component, template: Template, path: str) -> None:
    """Port variables belong in ports and signals in blocks. Each stream needs the one flow that carries it."""
    is_port = isinstance(block, Port)
    for each in template.variables:
        if each.role != Role.PARAMETER and (each.role in PORT_ROLES) != is_port:
            rule = "a port has potential, flow and stream variables" if is_port else f"a {each.role} belongs in a Port"
            raise ModelError(located(f"{path}: {each.path} is misplaced: {rule}", each.source))
    flows = [index for index, each in enumerate(template.variables) if each.role == Role.FLOW]
    for index, each in enumerate(template.variables):
        if each.role == Role.STREAM:
            if len(flows) != 1:
                message = f"{path}: the stream {each.path} needs one flow to carry it, but the port has {len(flows)}"
                raise ModelError(located(message, each.source))
            template.carriers[index] = flows[0]


@contextlib.contextmanager
def _blaming(path: str, name: str, source: Source | None) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise ModelError(located(f"{path}: {name}: {error}", source)) from None


def _time_unit(block: Component, path: str) -> Unit | None:
    text = block.time_unit if isinstance(block, Block) else None
    if text is None:
        return None
    with _blaming(path, "time_unit", source_of(block)):
        unit = parse_unit(text)
        if unit.dimensions != SECOND.dimensions:
            raise InputError(f"{text} is not a unit of time")
    return unit
