"""From a block to a flat system: templates, connection equations, and the final role of each variable."""

import functools
import math
from collections.abc import Mapping
from typing import Any

from plantwire.blocks.block import Block
from plantwire.blocks.errors import ModelError, located
from plantwire.blocks.variables import Role
from plantwire.compose.flat.forms import Form, Formula, slot
from plantwire.compose.flat.system import Equation, Origin, System, Variable, made
from plantwire.compose.frontend.connections import connect_ports, connect_signals
from plantwire.compose.frontend.lowering import moving_parts
from plantwire.compose.frontend.templates import Template
from plantwire.compose.frontend.tracing import trace
from plantwire.compose.frontend.units.borrowed_units import convert_quantities
from plantwire.compose.frontend.units.dimensions import Timescale
from plantwire.compose.frontend.units.temperatures import mark_differences
from plantwire.compose.frontend.units.wired_units import WiredUnits
from plantwire.compose.graphs import name_of

_WORDS = {Role.DERIVATIVE: "der", Role.IN_STREAM: "in_stream", Role.PRE: "pre"}


def flat_system(block: Block, params: Mapping[str, object]) -> System:
    """All variables and statements of a plant, with connections written out."""
    name = name_of(block)
    template, timescale, unconnected, wired = _connected(block, name, params, {})
    if wired:
        template, timescale, unconnected, _ = _connected(block, name, params, wired)
    convert_quantities(template.variables, name)

    variables, statements = template.variables, template.statements
    per_time = functools.cache(lambda unit, _text: unit / timescale.model)  # equal units may be spelt differently
    for index, each in enumerate(variables):
        if each.of >= 0:
            of = variables[each.of]
            unit = per_time(of.unit, of.unit.text) if of.unit and each.role == Role.DERIVATIVE else of.unit
            variables[index] = made(Variable, (f"{_WORDS[each.role]}({of.path})", each.role, unit, *each[3:]))
        elif not each.path:
            variables[index] = each._replace(path=f"{each.role}({index})")
        elif type(each.value) is float:
            fault = each.range_fault(each.value)
            if not fault and each.role != Role.PARAMETER and math.isinf(each.value):
                fault = f"{each.path} must be finite, but is {each.value}"
            if fault:
                raise ModelError(located(f"{each.owner(name)}: {fault}", each.source))
    # What an action sets is a state that jumps if it has a derivative, and else discrete.
    for action in statements.actions:
        for target, *_ in action.assignments:
            if (Role.DERIVATIVE, target) not in template.derived:
                variables[target] = variables[target]._replace(role=Role.DISCRETE)
    for index, each in enumerate(variables):
        if each.steady:
            variables[index] = _at_rest(each, (Role.DERIVATIVE, index) in template.derived, name)

    published = {path: variables[index].path for path, index in template.index.items() if path != variables[index].path}
    times = timescale.model, timescale.takes_bare_times
    rest: dict[str, Any] = {"unconnected": unconnected, "opaque": tuple(template.opaque)}
    return System(name, template.graph, *times, variables, published, statements, {}, **rest)


def _connected(
    block: Block, name: str, params: Mapping[str, object], wired: WiredUnits
) -> tuple[Template, Timescale, tuple[str, ...], WiredUnits]:
    """A plant's template with its connections written out, its unconnected ports, and the units from its wires."""
    template, timescale = trace(block, name, params, wired)
    mark_differences(template.variables, template.temperatures, (wire[:2] for wire in template.wires), name)
    _starts_to_equations(template)
    _check_opaque_starts(template, name)
    return template, timescale, connect_ports(template), connect_signals(template)


def _starts_to_equations(template: Template) -> None:
    """A start value that reads other variables is an initial equation, unless something has taken its place by now."""
    variables = template.variables
    forms: dict[Form, Form] = {}
    for index, each in enumerate(variables):
        if type(given := each.value) is not Formula or not moving_parts(given, variables):
            continue
        variables[index] = each._replace(value=None)
        if each.steady and (each.steady == "itself" or (Role.DERIVATIVE, index) in template.derived):
            continue
        if given.form not in forms:
            forms[given.form] = Form(slot(len(given.slots)), given.form.expr)
        origin = Origin(each.owner(template.root), f"the start value of {each.name}", each.source)
        template.statements.initial_equations.append(Equation(forms[given.form], (*given.slots, index), origin))


def _check_opaque_starts(template: Template, plant: str) -> None:
    """An opaque block finds its own start. It takes numbers for some start values, and nothing else."""
    for prefix, inside, source in template.opaque:
        for terminal in (each for each in inside.terminals if each.role == Role.OPAQUE):
            variable = template.variables[template.index[prefix + terminal.path]]
            if variable.steady or (terminal.has_start and variable.value is None):
                fault = f"{inside.origin} finds its own start, so {variable.path} cannot be steady or released"
                raise ModelError(located(f"{plant}: {fault}", source))
            if variable.value is not None and not terminal.has_start:
                fault = f"{inside.origin} computes {variable.path}, and takes no value for it"
                raise ModelError(located(f"{plant}: {fault}", source))


def _at_rest(variable: Variable, has_derivative: bool, plant: str) -> Variable:
    """Turn a steady variable's start value into a guess. Where a whole part is steady, only its states are."""
    if variable.role == Role.DISCRETE:
        if variable.steady == "itself":
            fault = f"{variable.name} is discrete, and only a variable that moves can start steady"
            raise ModelError(located(f"{variable.owner(plant)}: {fault}", variable.source))
        return variable._replace(steady="")
    released = variable._replace(value=None, guess=variable.guess if variable.value is None else variable.value)
    return released if has_derivative or variable.steady == "itself" else released._replace(steady="")
