"""What a drawing shows: the visible parts and the lines between them. The plant need not compile."""

import functools
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from networkx.utils import UnionFind

from plantwire.blocks.block import Block, Port
from plantwire.blocks.component import Published, place_of
from plantwire.blocks.errors import InputError, ModelError, located, suggest
from plantwire.blocks.events import WhenClause
from plantwire.blocks.expressions import Expr, nodes
from plantwire.blocks.introspection import ensure_built, follow, members_of, parts_of, path_to, source_of, unbound
from plantwire.blocks.nesting import check_depth
from plantwire.blocks.variables import Declaration, Role
from plantwire.compose.frontend.tracing import statements_of
from plantwire.compose.graphs import declared, graph_of, name_of

PIPES = ("liquid", "gas", "heat")
MOST_PARTS = 1000

_WAYS = {
    "in": r"inlets?|inflow|influent|in",
    "out": r"outlets?|outflow|effluent|out",
    "branch": r"side|overflow|underflow",
}


class Node(NamedTuple):
    """A symbol. `group` is the path of the open plant that it stands in, and `caption` the name of its class."""

    path: str
    icon: str
    name: str = ""
    caption: str = ""
    group: str = ""
    is_part: bool = False


class End(NamedTuple):
    """Where a line meets a node: a port or a variable by its name there, and the way that its name suggests."""

    node: str
    name: str = ""
    way: str = ""


@dataclass(eq=False)
class Link:
    """A pipe (one of `PIPES`), a "signal", or a "tie": an equation over several parts that drives none of them."""

    kind: str
    source: End
    target: End
    is_directed: bool = True
    net: tuple[End, ...] = ()  # all the ports that a pipe is joined to
    values: tuple[str, ...] = ()
    is_backward: bool = False  # in a run, it flows from the target to the source
    is_header: bool = False  # it is one of many at a dot or from an output, and may join another on the way


@dataclass
class Scheme:
    """Nodes by path, the open plants' captions by path, and the links."""

    block: Block
    nodes: dict[str, Node] = field(default_factory=dict)
    groups: dict[str, str] = field(default_factory=dict)
    links: list[Link] = field(default_factory=list)

    @property
    def name(self) -> str:
        return name_of(self.block)

    @functools.cached_property
    def piped(self) -> set[str]:
        """The nodes that a pipe reaches, once all links are there."""
        return {end.node for link in self.links if link.kind in PIPES for end in (link.source, link.target)}

    def port(self, end: End) -> tuple[str, Port]:
        """The path of the port at a pipe's end, and the port."""
        path = _joined(end.node, end.name)
        return path, declared(self.block, path)


def read_scheme(block: Block, depth: int | None, fold: Iterable[str]) -> Scheme:
    """The scheme of a plant, with nested plants open to a depth, apart from those whose paths are in `fold`."""
    reader = _Reader(Scheme(block), depth, set(fold))
    graph = _graph(block, name_of(block))
    if _is_plant(block, graph):
        reader.open("", block, graph, 0)
        reader.join_pipes()
        fans = Counter(link.source for link in reader.scheme.links if link.kind == "signal")
        for link in reader.scheme.links:
            link.is_header |= link.kind == "signal" and fans[link.source] > 2
    else:
        _alone(reader.scheme)
    if unknown := [path for path in sorted(reader.fold) if not isinstance(declared_or_none(block, path), Block)]:
        known = [*reader.scheme.groups, *reader.scheme.nodes]
        raise InputError(f"{name_of(block)} has no part {unknown[0]!r} to fold.{suggest(unknown[0], known)}")
    return reader.scheme


def declared_or_none(block: Block, path: str) -> Any:
    """The member at a path; None where there is none."""
    try:
        return declared(block, path)
    except (LookupError, ValueError):
        return None


class _Reader:
    def __init__(self, scheme: Scheme, depth: int | None, fold: set[str]) -> None:
        self.scheme, self.depth, self.fold = scheme, depth, fold
        self.joints: list[tuple[str, str]] = []
        self.signals: set[tuple[str, str, str]] = set()

    def open(self, path: str, block: Block, graph: Any, level: int) -> None:
        check_depth(level, source_of(block))
        for name, part in graph.nodes(data="block"):
            if part is not None:
                self._add(_joined(path, name), name, part, path, level)
        for source, target, data in graph.edges(data=True):
            source_port, target_port = data.get("source_port", "outlet"), data.get("target_port", "inlet")
            ends = _joined(source, source_port), _joined(target, target_port)
            first, second = (self._own_path(_joined(path, end)) for end in ends)
            if isinstance(declared(self.scheme.block, first), Port):
                self.joints.append((first, second))
            else:
                self._signal("signal", *(self._end(_joined(path, end)) for end in ends))
        for statement in graph.graph["statements"]:
            for driven, read in _couplings(block, statement):
                ends_read = [self._end(_joined(path, each), add=False) for each in read]
                if driven or len({end.node for end in ends_read}) > 1:
                    self._couple(driven and _joined(path, driven), [_joined(path, each) for each in read])

    def _add(self, path: str, name: str, part: Block, group: str, level: int) -> None:
        graph = None if part.icon else _graph(part, f"{self.scheme.name}.{path}")
        is_plant = _is_plant(part, graph)
        if is_plant and path not in self.fold and (self.depth is None or level < self.depth):
            self.scheme.groups[path] = _caption(part)
            self.open(path, part, graph, level + 1)
            return
        icon = "plant" if is_plant else str(part.icon or "box")
        self.scheme.nodes[path] = Node(path, icon, name, _caption(part), group, True)
        if len(self.scheme.nodes) > MOST_PARTS:
            remedy = "Group them in nested plants and fold those, or draw one of its parts"
            raise InputError(f"a drawing holds {MOST_PARTS:,} parts, and {self.scheme.name} has more. {remedy}")

    def _own_path(self, path: str) -> str:
        """The path with published names followed."""
        try:
            place = place_of(follow(unbound(self.scheme.block), path))
        except (AttributeError, LookupError) as error:
            raise ModelError(f"{self.scheme.name}: {error}") from None
        return place.path if place else path

    def _owner(self, path: str) -> tuple[str, str]:
        """The visible part that holds a path and the rest of it; else the open plant that does, and the rest."""
        steps = path.split(".")
        for length in range(len(steps) - 1, 0, -1):
            head = ".".join(steps[:length])
            if head in self.scheme.groups or (head in self.scheme.nodes and self.scheme.nodes[head].is_part):
                return head, ".".join(steps[length:])
        return "", path

    def _end(self, path: str, *, add: bool = True) -> End:
        """A signal's end. An open plant's own variable gets a tag when a line first reaches it."""
        owner, rest = self._owner(self._own_path(path))
        if owner in self.scheme.nodes:
            vector, _, element = rest.rpartition(".")
            is_species = isinstance(declared(self.scheme.block, _joined(owner, vector)), Declaration)
            other_name = members_of(declared(self.scheme.block, owner)).get(element)
            is_published = isinstance(other_name, Published) and other_name.path == rest
            return End(owner, element if is_published or (is_species and not element.isdigit()) else rest)
        name = rest.partition(".")[0]
        tag = _joined(owner, name)
        if add:
            self.scheme.nodes.setdefault(tag, Node(tag, "tag", name, group=owner))
        return End(tag)

    def _couple(self, driven: str, read: list[str]) -> None:
        target = driven or read[0]
        for each in read:
            if self._end(each, add=False).node != self._end(target, add=False).node:
                self._signal("signal" if driven else "tie", self._end(each), self._end(target))

    def _signal(self, kind: str, source: End, target: End) -> None:
        """Add a line, or give one that joins the same nodes a further name."""
        if (kind, source.node, target.node) not in self.signals:
            self.signals.add((kind, source.node, target.node))
            self.scheme.links.append(Link(kind, source, target, kind == "signal"))
            return
        for link in self.scheme.links:
            if (link.kind, link.source.node, link.target.node) == (kind, source.node, target.node):
                link.source, link.target = _merged(link.source, source), _merged(link.target, target)

    def join_pipes(self) -> None:
        """Pipes pass through the ports of open plants, and meet in a dot where there are more than two."""
        sets = UnionFind()
        for first, second in self.joints:
            sets.union(first, second)
        nets: dict[str, list[End]] = {}
        for path in dict.fromkeys(path for joint in self.joints for path in joint):
            owner, rest = self._owner(path)
            if owner not in self.scheme.groups:
                nets.setdefault(sets[path], []).append(self._port(owner, rest) if owner else self._terminal(path))
        for ends in nets.values():
            if len(ends) > 1:
                self._pipes(tuple(ends))

    def _port(self, owner: str, name: str) -> End:
        """A port goes by the name "underflow" if that is one of its names, since that one says where it is drawn."""
        other = members_of(declared(self.scheme.block, owner)).get("underflow")
        name = "underflow" if isinstance(other, Published) and other.path == name else name
        return End(owner, name, _way(name))

    def _terminal(self, path: str) -> End:
        self.scheme.nodes[path] = Node(path, "tag", path)
        return End(path, "", {"in": "out", "out": "in", "branch": "in"}.get(_way(path), ""))

    def _pipes(self, net: tuple[End, ...]) -> None:
        kind, ways = _kind(self.scheme.port(net[0])[1]), {end.way for end in net}
        sources = [end for end in net if end.way in ("out", "branch")]
        if not sources:
            sources = [end for end in net if not end.way][: None if "in" in ways else 1] or [net[0]]
        if len(net) == 2:
            source, target = net if net[0] in sources else net[::-1]
            self.scheme.links.append(Link(kind, source, target, ways != {""} and source.way != target.way, net))
            return
        groups = [self.scheme.nodes[end.node].group for end in net]
        common = max((each for each in ("", *self.scheme.groups) if all(is_inside(g, each) for g in groups)), key=len)
        dot = End(f".{len(self.scheme.nodes)}")
        self.scheme.nodes[dot.node] = Node(dot.node, "junction", group=common)
        for end in net:
            ends = (end, dot) if end in sources else (dot, end)
            self.scheme.links.append(Link(kind, *ends, bool(end.way), net, is_header=len(net) > 3))


def is_inside(path: str, group: str) -> bool:
    """Whether a path is a group's, or lies in it."""
    return not group or f"{path}.".startswith(f"{group}.")


def _alone(scheme: Scheme) -> None:
    """A block without parts is one symbol, with a tag for each of its inputs, outputs and ports."""
    block = scheme.block
    scheme.nodes[""] = Node("", str(block.icon or "box"), scheme.name, is_part=True)
    for name, member in members_of(block).items():
        found = declared(block, name) if isinstance(member, Published) else member
        is_own = found is member or not block.icon
        given = found.payload if isinstance(found, Declaration) and is_own else None
        role = "" if given is None else "output" if given.is_output else given.role
        if isinstance(found, Port) or role in (Role.INPUT, Role.OUTPUT):
            scheme.nodes[name] = Node(name, "tag", name)
            kind, way = (_kind(found), _way(name)) if isinstance(found, Port) else ("signal", role[:-3])
            ends = End("", way=way), End(name)
            scheme.links.append(
                Link(kind, *(ends if way in ("out", "branch") or (kind, way) == ("gas", "") else ends[::-1]), bool(way))
            )


def _graph(block: Block, path: str) -> Any:
    ensure_built(block)
    has_parts = any(isinstance(part, Block) for _, part in parts_of(block))
    return graph_of(block, list(statements_of(block, "equations", path))) if has_parts else None


def _is_plant(block: Block, graph: Any) -> bool:
    """Whether a block is made of its parts. One that gives its ports equations of its own is a piece of equipment."""
    if graph is None or block.icon:
        return False
    ports = [name for name, member in graph.nodes(data="member") if isinstance(member, Port)]
    return not ports or any(graph.degree(name) for name in ports)


def _couplings(block: Block, statement: object) -> Iterator[tuple[str, list[str]]]:
    """The path that a statement drives, if it plainly drives one, and the paths of the variables that it reads."""
    if isinstance(statement, WhenClause):
        for each in statement.assignments:
            yield _variables(block, each.args[0])[0], _variables(block, *each.args[1:], *statement.trigger.args)
    elif isinstance(statement, Expr):
        for side, other in (statement.args, statement.args[::-1]):
            for path in _variables(block, side) if place_of(side) else ():
                role = declared(block, path).payload.role
                if role == Role.INPUT if "." in path else role != Role.INPUT:
                    yield path, _variables(block, other)
                    return
        yield "", _variables(block, statement)


def _variables(block: Block, *expressions: Expr) -> list[str]:
    try:
        paths = [path_to(block, place) for node in nodes(*expressions) if (place := place_of(node))]
    except LookupError as error:
        raise ModelError(located(f"{name_of(block)}: {error}", source_of(block))) from None
    return [path for path in dict.fromkeys(paths) if declared(block, path).payload.role != Role.PARAMETER]


def _caption(part: Block) -> str:
    """What a part is. A private class goes by its nearest public base."""
    return next(name for name in (name_of(part), *(each.__name__ for each in type(part).__mro__)) if name[:1] != "_")


def _kind(port: Port) -> str:
    names = " ".join(each.__name__ for each in type(port).__mro__).lower()
    return "gas" if "gas" in names else "heat" if re.search("heat|thermal", names) else "liquid"


def _way(port: str) -> str:
    words = re.findall("[a-z]+", port.lower())
    return next((way for word in words[::-1] for way, pattern in _WAYS.items() if re.fullmatch(pattern, word)), "")


def _merged(end: End, other: End) -> End:
    return end._replace(name=", ".join(dict.fromkeys(filter(None, [*end.name.split(", "), other.name]))))


def _joined(*steps: str) -> str:
    return ".".join(filter(None, steps))
