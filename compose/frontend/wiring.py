"""Read a block's graph: each edge becomes a joint between ports, or wires between signals."""

from networkx.utils import UnionFind

from plantwire.blocks.block import Block
from plantwire.blocks.component import Published
from plantwire.blocks.errors import ModelError, listing, located, suggest, warn_user
from plantwire.blocks.introspection import members_of
from plantwire.blocks.variables import Role
from plantwire.compose.flat.system import PORT_ROLES, Origin
from plantwire.compose.frontend.templates import Joint, Template, Wire


def read_edges(block: Block, template: Template, path: str) -> None:
    """Add the joints and wires of `template.graph` to the template."""
    graph = template.graph
    signals = UnionFind()
    origins: dict[int, Origin] = {}
    for source, target, data in graph.edges(data=True):
        sides = (source, data.get("source_port", "outlet")), (target, data.get("target_port", "inlet"))
        ends = [".".join(filter(None, side)) for side in sides]
        origin = Origin(template.root, f"connect({ends[0]}, {ends[1]})", data.get("line"))
        ports = [template.ports.get(end) for end in ends]
        members = [list(template.members(end).values()) for end in ends]
        fault = ""
        for end, port, found in zip(ends, ports, members, strict=True):
            if not port and not found:
                fault = f"{end} is no port or signal.{suggest(end, [*template.ports, *template.index])}"
        if ports[0] and ports[1]:
            fault = _mismatch(ports[0].template, ports[1].template, ends)
            if ports[0].base == ports[1].base:
                fault = "a port cannot be connected to itself"
            outside = "member" in graph.nodes[source], "member" in graph.nodes[target]
            template.joints.append(Joint((ports[0].path, ports[1].path), outside, origin))
        elif not fault and any(ports):
            fault = f"{ends[not ports[0]]} is a port and {ends[bool(ports[0])]} a signal. Put a sensor between them"
        elif not fault and len(members[0]) != len(members[1]):
            fault = f"{ends[0]} has {len(members[0])} elements and {ends[1]} has {len(members[1])}"
        elif not fault:
            names = [tuple(template.members(end)) for end in ends]
            if names[0] != names[1] and all(each[0] not in ("", "0") for each in names):
                fault = f"{ends[0]} is over {listing(names[0])}, but {ends[1]} over {listing(names[1])}"
            for pair in zip(*members, strict=True):
                signals.union(*pair)
                origins.update({index: origin for index in pair if index not in origins})
        if fault:
            raise ModelError(located(f"{path}: in {origin.text}: {fault}", origin.source))
    for group in sorted(map(sorted, signals.to_sets())):
        source = _source(block, template, group, path, origins[group[-1]])
        template.wires += [Wire(source, target, origins[target]) for target in group if target != source]


def _source(block: Block, template: Template, group: list[int], path: str, origin: Origin) -> int:
    """The one variable that drives a set of connected signals."""
    variables = template.variables

    def drives(index: int) -> bool:
        node = template.graph.nodes.get(variables[index].path.partition(".")[0], {})
        return variables[index].role != (Role.OUTPUT if "member" in node else "input")

    sources = list(filter(drives, group))
    if len(sources) > 1:
        for each in (variables[index] for index in sources):
            if each.role == Role.PARAMETER and any(variables[index].role == Role.OUTPUT for index in sources):
                fault = f"{each.path} is a parameter, so no signal can drive it. Declare it as an Input"
                raise ModelError(located(f"{path}: in {origin.text}: {fault}", origin.source))
        if all(variables[index].role in PORT_ROLES for index in sources):
            fault = "these are variables of ports. Connect the ports themselves"
            raise ModelError(located(f"{path}: in {origin.text}: {fault}", origin.source))
        names = listing(variables[index].path for index in sources)
        message = f"{path}: {names} drive the same signal, which can have one output only. Add them, or choose one"
        raise ModelError(located(message, origin.source))
    # Inputs that are only joined to each other share one value. An input that the block publishes supplies it.
    if sources:
        return sources[0]
    offered = [template.index.get(name) for name, each in members_of(block).items() if isinstance(each, Published)]
    chosen = min(group, key=lambda index: (index not in offered, variables[index].value is None))
    alike = [each for index in group if (each := variables[index]).unit == variables[chosen].unit]
    defaults = {each.value for each in alike if isinstance(each.value, float) and not (each.unit and each.quantity)}
    if chosen not in offered and len(defaults) > 1:
        fault = f"the inputs have different defaults, and that of {variables[chosen].path} counts for all"
        warn_user(located(f"{path}: in {origin.text}: {fault}", origin.source))
    return chosen


def _mismatch(first: Template, second: Template, ends: list[str]) -> str:
    """Why two ports cannot be joined; empty where they can."""
    if first is second:
        return ""
    a, b = (
        {each.path: each for each in port.variables if each.role != Role.PARAMETER and not each.is_gate}
        for port in (first, second)
    )
    if a.keys() != b.keys():
        only = [[name for name in one if name not in other] for one, other in ((a, b), (b, a))]
        parts = [f"only {end} has {listing(names, 4)}" for end, names in zip(ends, only, strict=True) if names]
        return f"the ports are of different kinds or media: {'; '.join(parts)}"
    for name, one in a.items():
        other = b[name]
        if one.role != other.role:
            return f"{name} is a {one.role} in {ends[0]}, but a {other.role} in {ends[1]}"
        if one.unit and other.unit and not one.unit.fits(other.unit):
            units = f"{name} is in {one.unit} in {ends[0]}, but in {other.unit} in {ends[1]}"
            return f"the units do not match: {units}{one.unit.advice(other.unit)}"
    return ""
