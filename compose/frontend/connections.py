"""Turn connections into equations, by the rules of the Modelica specification (chapters 9 and 15)."""

import functools
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import networkx as nx
from networkx.utils import UnionFind

from plantwire.blocks.errors import InputError, ModelError
from plantwire.blocks.expressions import Expr, number
from plantwire.blocks.labels import can_be_added
from plantwire.blocks.units import Unit
from plantwire.blocks.variables import Role
from plantwire.compose.flat import algebra
from plantwire.compose.flat.forms import Form, slot
from plantwire.compose.flat.system import Equation, Origin, Variable
from plantwire.compose.frontend.templates import PortInstance, Template, Wire
from plantwire.compose.frontend.units.borrowed_units import Signals, check_port_units
from plantwire.compose.frontend.units.terms import converted, difference
from plantwire.compose.frontend.units.wired_units import WiredUnits

SMALL_FLOW = 1e-10
"""Below this fraction of its nominal flow, a junction blends towards the plain mean of its streams."""

SEEPAGE = 1e-8
"""In a ring without volume each port adds this fraction to a mixture. Else circling liquid has no composition."""

NOT_CONNECTED = " is not connected, so nothing flows there"

Units = tuple[Unit | None, ...]


class End(NamedTuple):
    """A port in a connection set. `sign` is -1 where it is the connecting block's own, so its flow counts outwards."""

    port: PortInstance
    sign: int

    def variable(self, path: str) -> int:
        return self.port.base + self.port.template.index[path]


def connect_ports(template: Template) -> tuple[str, ...]:
    """Add the equations of every connection set. Returns the ports that nothing is connected to, which have no flow."""
    sets = _connection_sets(template)
    for ends, _ in sets:
        for end in ends:
            for stream in end.port.template.carriers if end.sign < 0 else ():
                template.derive(Role.IN_STREAM, end.port.base + stream)
    joined, rings = [], _rings(template, sets)
    for ends, origin in sets:
        port = ends[0].port.template
        _pass_gates(template, ends, origin)
        for index, variable in enumerate(_own_variables(port)):
            if variable.is_gate:
                continue
            members = [end.variable(variable.path) for end in ends if variable.role != Role.PARAMETER]
            units = tuple(template.variables[member].unit for member in members)
            if not all(units):
                joined.append((members, origin))
            if variable.role == Role.FLOW:
                form = _balance(units, tuple(end.sign for end in ends))
                template.statements.equations.append(Equation(form, tuple(members), origin))
            elif variable.role == Role.POTENTIAL:
                for member, unit in zip(members[1:], units[1:], strict=True):
                    template.statements.equations.append(Equation(_copy(unit, units[0]), (member, members[0]), origin))
            elif variable.role == Role.STREAM:
                _mix(template, ends, members, port.variables[port.carriers[index]].path, origin, rings)
    check_port_units(template.variables, joined)
    return tuple(ends[0].port.path for ends, origin in sets if origin.text.endswith(NOT_CONNECTED))


def connect_signals(template: Template) -> WiredUnits:
    """Add an equation for each wire, converting units. A signal without a unit takes that of what feeds it.

    Returns those units for the blocks whose own equations they change.
    """
    variables = template.variables
    groups = UnionFind()
    for pair in template.shared_units:
        groups.union(*pair)
    units: dict[int, Unit] = {}
    for index, unit in template.met_units:
        units.setdefault(groups[index], unit)
    feeders: dict[int, list[int]] = defaultdict(list)
    for wire in sorted(template.wires, key=lambda wire: wire.target):
        feeders[groups[wire.target]].append(wire.source)

    def unit_of(index: int) -> Unit | None:
        """The variable's own unit, or the first that is found upstream."""
        stack, seen = [index], set()
        while stack:
            found = variables[each := stack.pop()].unit or units.get(groups[each])
            if found:  # what is computed from a temperature difference need not be a difference
                is_kept = each == index or found.temperature == "absolute"
                return found if is_kept else replace(found, temperature="absolute")
            if groups[each] not in seen:
                seen.add(groups[each])
                stack.extend(reversed(feeders.get(groups[each], ())))
        return None

    given = {variables[wire.source].unit for wire in template.wires} | {*units.values()}
    if any(unit and unit.offset for unit in given):
        _settle_temperatures(template, unit_of)
    signals = [*(index for wire in template.wires for index in wire[:2]), *groups]
    inferred = {}
    for index in signals:
        inferred[index] = unit_of(index)
        if not variables[index].unit and (upstream := inferred[index]):
            units.setdefault(groups[index], upstream)
    unitless = Signals(template, groups, inferred)
    unitless.check_scales()
    unitless.check_gains()
    wired = unitless.wired_units()
    unitless.lend_units()
    for wire in template.wires:
        source, target, origin = wire
        form = _wire(variables, wire, inferred[source], inferred[target])
        template.statements.equations.append(Equation(form, (target, source), origin))
        if variables[target].role == Role.INPUT:
            variables[target] = variables[target]._replace(role=Role.DRIVEN, value=None)
    for index, found in inferred.items():
        if found and not variables[index].unit and variables[index].role != Role.PARAMETER:
            variables[index] = variables[index]._replace(unit=found)
    return wired


def _wire(variables: Sequence[Variable], wire: Wire, given: Unit | None, wanted: Unit | None) -> Form:
    """The equation of a wire, whose ends have these units of their own or from their blocks' other signals."""
    source, target, origin = variables[wire.source], variables[wire.target], wire.origin
    if not given or not wanted:
        return _copy(wanted, given)
    is_a_term = not target.unit and given.dimensions == wanted.dimensions and can_be_added(given.labels, wanted.labels)
    try:
        if not given.fits(wanted) and not is_a_term:
            fault = f"{source.path} is in {given}, but {target.path} in {wanted}"
            reason = "" if target.unit else ", which is the unit of the other terms in its block"
            raise InputError(f"the units do not match: {fault}{reason}{given.advice(wanted)}")
        if given.offset and wanted.temperature != "absolute":
            given.conversion(wanted)  # refuses a unit that may or may not be a difference
            given = difference(given)
    except InputError as error:
        raise ModelError(origin.about(error)) from None
    return _copy(wanted, given)


def _settle_temperatures(template: Template, unit_of: Callable[[int], Unit | None]) -> None:
    """Units for `y == a - b` and `y == a + b` over signals without any, where a value in degC or degF is wired in.

    The difference of two such values gets the unit of a difference. If one term is in K, and so may be a difference,
    the sum is made in K.
    """
    variables, source_of = template.variables, {wire.target: wire.source for wire in template.wires}
    for form, slots, _ in template.statements.equations:
        ops = sorted(side.op for side in form.sides)
        if len(slots) != 3 or ops not in (["slot", "sub"], ["add", "slot"]) or any(variables[i].unit for i in slots):
            continue
        result, total = sorted(form.sides, key=lambda side: side.op != "slot")
        terms = sorted(slots[each.payload] for each in total.args if each.op == "slot")
        fed = [unit for each in terms if each in source_of and (unit := unit_of(source_of[each]))]
        if len(fed) != 2 or fed[0].dimensions != fed[1].dimensions or not (fed[0].offset or fed[1].offset):
            continue
        unit = replace(fed[0] if fed[1].offset else difference(fed[0]), temperature="absolute")
        for index in terms:
            variables[index] = variables[index]._replace(unit=unit)
        target = slots[result.payload]
        variables[target] = variables[target]._replace(unit=difference(unit) if total.op == "sub" else unit)


def _connection_sets(template: Template) -> list[tuple[list[End], Origin]]:
    joined = UnionFind()
    origins: dict[tuple[str, bool], Origin] = {}
    for joint in template.joints:
        inner = template.ports[joint.ports[0]].template.ports
        # Ports inside a port are joined one by one, since each may have connections of its own too.
        for suffix in ["", *(f".{name}" for name, each in inner.items() if name == each.path)]:
            keys = [(path + suffix, outside) for path, outside in zip(joint.ports, joint.outside, strict=True)]
            joined.union(*keys)
            origins.update({key: joint.origin for key in keys if key not in origins})
    sets = []
    for keys in sorted(map(sorted, joined.to_sets())):
        sets.append(([End(template.ports[path], -1 if outside else 1) for path, outside in keys], origins[keys[0]]))
    for path, port in template.ports.items():
        is_open = path == port.path and (path, False) not in origins
        if is_open and (_own_variables(port.template) or not port.template.ports):
            block, _, name = f"{template.root}.{path}".rpartition(".")
            source = template.variables[port.base].source if port.template.variables else None
            sets.append(([End(port, 1)], Origin(block, name + NOT_CONNECTED, source)))
    return sets


def _own_variables(port: Template) -> list[Variable]:
    """A port's variables, without those of the ports inside it."""
    return port.variables[: min(each.base for each in port.ports.values())] if port.ports else port.variables


def _rings(template: Template, sets: list[tuple[list[End], Origin]]) -> set[tuple[int, int]]:
    """The ends, by their flow and sign, whose streams come back to them without passing through a state."""
    if all(len(ends) < 3 for ends, _ in sets):
        return set()
    variables, carriers = template.variables, template.carriers
    # A node is what a port receives (1) or sends (-1).
    edges = set()
    for _, slots, _ in template.statements.equations:
        roles = [variables[each].role for each in slots]
        if Role.IN_STREAM in roles and Role.DERIVATIVE not in roles:
            received = [variables[each].of for each in slots if variables[each].role == Role.IN_STREAM]
            edges |= {((carriers[a], 1), (carriers[b], -1)) for a in received for b in slots if b in carriers}
    for ends, _ in sets:
        for flow in set(ends[0].port.template.carriers.values()):
            flows = [(end.variable(ends[0].port.template.variables[flow].path), end.sign) for end in ends]
            edges |= {((a, -sign), b) for a, sign in flows for b in flows if (a, sign) != b}
    return {node for ring in nx.strongly_connected_components(nx.DiGraph(edges)) if len(ring) > 1 for node in ring}


def _mix(
    template: Template, ends: list[End], streams: list[int], flow_path: str, origin: Origin, rings: set[tuple[int, int]]
) -> None:
    """For each end, what the other ends would send into it."""
    variables = template.variables
    flows = [end.variable(flow_path) for end in ends]
    incoming = [template.derived.get((Role.IN_STREAM, stream)) for stream in streams]
    for i, end in enumerate(ends):
        target = incoming[i] if end.sign > 0 else streams[i]
        if target is None:
            continue
        others = [j for j in range(len(ends)) if j != i]
        # A port whose range lets flow only into its block sends nothing.
        senders = [
            j for j in others if (variables[flows[j]].low if ends[j].sign > 0 else -variables[flows[j]].high) < 0
        ]
        senders = [j for j in senders if ends[j].sign < 0 or not variables[flows[j]].inflow_only] or others[:1]
        sent = [streams[j] if ends[j].sign > 0 else template.derived[Role.IN_STREAM, streams[j]] for j in senders]
        slots = (target, *(sent or [streams[i]]))
        units = tuple(variables[each].unit for each in slots)
        if len(senders) < 2:
            form = _copy(*units)
        else:
            slots += tuple(flows[j] for j in senders)
            flow_units = tuple(variables[flows[j]].unit for j in senders)
            small = SMALL_FLOW * variables[flows[senders[0]]].nominal
            seepage = SEEPAGE if (flows[i], end.sign) in rings else 0
            form = _mixture(units, flow_units, tuple(ends[j].sign for j in senders), small, seepage)
        template.statements.equations.append(Equation(form, slots, origin))


def _pass_gates(template: Template, ends: list[End], origin: Origin) -> None:
    """For each end that has a gate, the least of that gate at the other ends."""
    for name in sorted({each.path for end in ends for each in _own_variables(end.port.template) if each.is_gate}):
        pairs: list[tuple[int | None, int | None]] = []
        for end in ends:
            if name in end.port.template.index:
                own, incoming = end.variable(name), template.derived.get((Role.IN_STREAM, end.variable(name)))
                pairs.append((own, incoming) if end.sign > 0 else (incoming, own))
        for mine, target in pairs:
            if target is not None:
                others = [sent for sent, _ in pairs if sent != mine and sent is not None]
                template.statements.equations.append(Equation(_least(len(others)), (target, *others), origin))


@functools.cache
def _least(count: int) -> Form:
    values = [slot(1 + i) for i in range(count)] or [algebra.UNITY]
    return Form(slot(0), functools.reduce(lambda a, b: Expr("min", a, b), values))


def _in_one_unit(units: Sequence[Unit | None], first: int = 0) -> list[Expr]:
    target = next(filter(None, units), None)
    return [
        converted(slot(first + i), unit, target) if unit and target else slot(first + i) for i, unit in enumerate(units)
    ]


@functools.cache
def _copy(target: Unit | None, source: Unit | None) -> Form:
    return Form(*_in_one_unit([target, source]))


@functools.cache
def _balance(units: Units, signs: tuple[int, ...]) -> Form:
    terms = [algebra.mul(number(sign), each) for sign, each in zip(signs, _in_one_unit(units), strict=True)]
    return Form(functools.reduce(algebra.add, terms), algebra.ZERO)


@functools.cache
def _mixture(units: Units, flow_units: Units, signs: tuple[int, ...], small: float, seepage: float) -> Form:
    target, *sent = _in_one_unit(units)
    flows = _in_one_unit(flow_units, len(units))
    outflows = [
        Expr("max", algebra.mul(number(-sign), each), algebra.ZERO) for sign, each in zip(signs, flows, strict=True)
    ]
    arriving = functools.reduce(algebra.add, outflows)
    shortfall = Expr("max", algebra.sub(number(small), arriving), algebra.ZERO)
    if seepage:
        shortfall = algebra.add(shortfall, algebra.mul(number(seepage), arriving))
    weights = [algebra.add(each, shortfall) for each in outflows]
    carried = functools.reduce(algebra.add, map(algebra.mul, weights, sent))
    return Form(target, algebra.div(carried, functools.reduce(algebra.add, weights)))
