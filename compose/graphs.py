"""The plant's graph, and the way to build one by program.

A node is a part (attribute `block`), or one of the plant's own variables or ports (attribute `member`). An edge is a
connection: `source_port` and `target_port` are paths inside its two nodes, and `kind` is "port" or "signal". A signal's
edge points away from its output.
"""

from collections.abc import Iterable, Iterator
from typing import Any, Self, TypeVar

import networkx as nx

from plantwire.blocks.block import Block, Connection, Equations, Port, Statement, connect
from plantwire.blocks.component import Component, Published
from plantwire.blocks.errors import ModelError, caller, located
from plantwire.blocks.expressions import Expr
from plantwire.blocks.introspection import (
    back_with,
    follow,
    given_values,
    history_of,
    identity_of,
    inside_of,
    members_of,
    parts_of,
    path_to,
    unbound,
)
from plantwire.blocks.opaque import Opaque
from plantwire.blocks.variables import Declaration, Role

Member = TypeVar("Member", bound=Block | Port | Expr)


class Flowsheet(Block):
    """A plant that a program builds. It is its `graph` that is compiled, so changes to the graph count too."""

    def __init__(self, name: str = "plant", *, time_unit: str | None = None) -> None:
        super().__init__()
        self._adopt(nx.MultiDiGraph(name=name, time_unit=time_unit))

    @property
    def graph(self) -> Any:
        """The `networkx.MultiDiGraph` of parts and connections."""
        return self._graph

    @property
    def time_unit(self) -> str | None:  # type: ignore[override, unused-ignore]
        return self._graph.graph.get("time_unit")  # type: ignore[no-any-return]

    @time_unit.setter
    def time_unit(self, unit: str | None) -> None:
        self._graph.graph["time_unit"] = unit

    @classmethod
    def from_graph(cls, graph: Any) -> Self:
        """A flowsheet over a copy of a graph. An edge that names no ports joins `outlet` to `inlet`."""
        if not isinstance(graph, nx.DiGraph):
            raise ModelError(located("from_graph() takes a networkx DiGraph or MultiDiGraph", caller()))
        sheet = cls()
        sheet._adopt(nx.MultiDiGraph(graph))
        for node, data in graph.nodes(data=True):
            if not isinstance(node, str) or not isinstance(data.get("block", data.get("member")), Component | Expr):
                message = f"the node {node!r} must be named by text, and hold its part in the attribute 'block'"
                raise ModelError(located(message, caller()))
        return sheet

    def add(self, name: str, member: Member) -> Member:
        """Add a part (or a port, a parameter, a variable or a signal), and return it for use in connections."""
        if not isinstance(name, str) or not name or "." in name or name.startswith("_"):
            raise ModelError(located(f"{name!r} cannot name a part: use text with no dot in it", caller()))
        if name in self._graph:
            raise ModelError(located(f"{self._graph.name} already has a part named {name!r}", caller()))
        if not isinstance(member, Component | Declaration):
            hint = f" Call it: {member.__name__}()" if isinstance(member, type) else ""
            raise ModelError(located(f"add() takes a block, a port or a declaration, not {member!r}.{hint}", caller()))
        kept = unbound(member) if isinstance(member, Component) else member
        self._graph.add_node(name, **{"block" if isinstance(member, Block) else "member": kept})
        return follow(self, name)  # type: ignore[no-any-return]

    def connect(self, *ends: Port | Expr | str) -> None:
        """Join two or more ports, or an output and its inputs. Each may also be given by its dotted path."""
        try:
            found = [follow(self, end) if isinstance(end, str) else end for end in ends]
            add_edges(self._graph, self, connect(*found))
        except (AttributeError, LookupError) as error:
            line = None if isinstance(error, AttributeError) else caller()  # an AttributeError has its line
            raise ModelError(located(f"{self._graph.name}: {error}", line)) from None

    def state(self, *statements: Statement, initial: bool = False) -> None:
        """Add equations, actions or assertions over the flowsheet's parts; `initial` equations hold at the start."""
        key = "initial" if initial else "statements"
        # Lists are taken apart now, since a generator would be empty at the second compilation.
        self._graph.graph[key] = [*self._graph.graph.get(key, ()), *_listed(statements)]

    def equations(self) -> Equations:
        yield from self._graph.graph.get("statements", ())

    def initial_equations(self) -> Equations:
        yield from self._graph.graph.get("initial", ())

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "time_unit":
            object.__setattr__(self, name, value)
        else:
            self.add(name, value)

    def _adopt(self, graph: Any) -> None:
        graph.name = graph.name or "plant"
        identity = graph.graph.setdefault("identity", identity_of(self))
        vars(self)["_graph"] = graph
        back_with(self, _Nodes(graph), identity, graph.graph.get("declarations", []))
        given_values(self).update(graph.graph.get("values", {}))


class _Nodes:
    """A graph's nodes and published names, read as a component's members."""

    def __init__(self, graph: Any) -> None:
        self.graph = graph

    def get(self, name: str) -> Any:
        if name in self.graph:
            return self.graph.nodes[name].get("block", self.graph.nodes[name].get("member"))
        if any(name + ".0" * depth in self.graph for depth in (1, 2, 3, 4)):
            inside = (node.removeprefix(f"{name}.") for node in self.graph if node.startswith(f"{name}."))
            return tuple(
                self.get(f"{name}.{step}") for step in dict.fromkeys(each.partition(".")[0] for each in inside)
            )
        return self.graph.graph.get("published", {}).get(name)

    def __iter__(self) -> Iterator[str]:
        return iter([*self.graph, *self.graph.graph.get("published", ())])

    def items(self) -> list[tuple[str, Any]]:
        return [(name, self.get(name)) for name in self]


def _listed(statements: Iterable[Any]) -> Iterator[Any]:
    for each in statements:
        yield from _listed(each) if isinstance(each, Iterable) and not isinstance(each, Expr | str) else [each]


def name_of(block: Block) -> str:
    """What messages and files call a plant."""
    if isinstance(block, Opaque):
        return str(inside_of(block).name)
    return str(block.graph.name) if isinstance(block, Flowsheet) else type(block).__name__


def graph_of(block: Component, statements: Iterable[object]) -> Any:
    """The graph of a block's members and of the connections among its statements. It holds the other statements too."""
    rest = [each for each in statements if not isinstance(each, Connection)]
    if isinstance(block, Flowsheet):
        graph = block.graph.copy()
    else:
        graph = nx.MultiDiGraph(name=type(block).__name__, time_unit=getattr(block, "time_unit", None))
        graph.add_nodes_from((name, {"block" if isinstance(p, Block) else "member": p}) for name, p in parts_of(block))
        graph.add_nodes_from(
            (name, {"member": m}) for name, m in members_of(block).items() if isinstance(m, Declaration)
        )
        published = {name: each for name, each in members_of(block).items() if isinstance(each, Published)}
        graph.graph.update(published=published, values=given_values(block), declarations=history_of(block))
    graph.graph.update(identity=identity_of(block), statements=rest)
    for each in statements:
        if isinstance(each, Connection):
            try:
                add_edges(graph, block, each)
            except LookupError as error:
                raise ModelError(located(f"{graph.name}: {error}", each.source)) from None
    return graph


def add_edges(graph: Any, block: Component, connection: Connection) -> None:
    """Add a connection as edges from its first port, or from its output, to each other end."""
    ends = [_end(graph, path_to(block, place)) for place in connection.ends]
    members = [declared(block, ".".join(filter(None, end))) for end in ends]
    is_port = isinstance(members[0], Port)
    drives = [not is_port and is_source(member, own=not end[1]) for member, end in zip(members, ends, strict=True)]
    source, source_port = ends.pop(drives.index(True) if any(drives) else 0)
    for target, target_port in ends:
        kind = "port" if is_port else "signal"
        graph.add_edge(
            source, target, source_port=source_port, target_port=target_port, kind=kind, line=connection.source
        )


def is_source(declaration: object, *, own: bool) -> bool:
    """Whether a variable drives the signals that it is connected to: a part's output does, and a block's own input."""
    return isinstance(declaration, Declaration) and declaration.payload.role != (Role.OUTPUT if own else "input")


def declared(block: Component, path: str) -> Any:
    """The declaration, port or part at a path. An element of a vector gives the vector's declaration."""
    found: Any = block
    steps = path.split(".")
    while steps and not isinstance(found, Declaration | None):
        step = steps.pop(0)
        while isinstance(found, Component) and steps and members_of(found).get(step) is None:
            step += "." + steps.pop(0)
        member = found[int(step)] if isinstance(found, tuple) else members_of(found).get(step)
        if isinstance(member, Published):
            steps = member.path.split(".") + steps
        else:
            found = member
    return found


def _end(graph: Any, path: str) -> tuple[str, str]:
    steps = path.split(".")
    for length in range(1, len(steps) + 1):  # a part in a list has its numbers in its name
        if ".".join(steps[:length]) in graph:
            return ".".join(steps[:length]), ".".join(steps[length:])
    raise LookupError(f"{path} is not part of it")
