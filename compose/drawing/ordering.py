"""The conventions of a flowsheet, as rules for which node stands left of which, and which above."""

from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import networkx as nx

from plantwire.compose.drawing.scheme import PIPES, Link, Scheme


class Edge(NamedTuple):
    """`first` stands `columns` or more left of `second`, or else above it. The `weight` pulls them into one row."""

    first: str
    second: str
    columns: int
    weight: int


def order(scheme: Scheme) -> tuple[list[Edge], set[str]]:
    """The rules, and the nodes whose symbols face left."""
    edges, mirrored = _pipe_edges(scheme)
    return edges + _signal_edges(scheme, edges), mirrored


def _pipe_edges(scheme: Scheme) -> tuple[list[Edge], set[str]]:
    """Pipes run to the right, but for recycles. Also returns the nodes that stand in a line that runs back."""
    lines = [link for link in scheme.links if link.kind in PIPES and link.source.node != link.target.node]
    wet = _wet(scheme)
    main = [link for link in lines if link.kind != "heat" or not wet]
    backward = _closing(scheme, main)
    mirrored = {
        node for link in backward for node in _return_line(link, main, lambda each: each.source.way == "branch")
    }
    outlets = Counter(link.source.node for link in main)
    mirrored |= {link.target.node for link in main if link.source.node in mirrored and not outlets[link.target.node]}
    straight = _straight([link for link in main if link not in backward], mirrored)
    hanging: dict[str, str] = {}  # a part that passes heat stands under the first vessel it touches, over the others
    onward = {link.source.node: link.target.node for link in straight}
    edges = []
    for link in lines:
        first, second = link.source.node, link.target.node
        if link.kind == "heat" and (first in wet) != (second in wet):
            vessel, other = (first, second) if first in wet else (second, first)
            is_first = hanging.setdefault(other, vessel) == vessel
            edges.append(Edge(vessel, other, 0, 4) if is_first else Edge(other, vessel, 0, 4))
        elif link.kind == "gas" and first in wet and second not in wet:
            edges += [Edge(first, second, 1, 1), Edge(second, onward.get(first, second), 0, 1)]
        elif link in backward:
            edges.append(Edge(second, first, int(first not in mirrored), 1))
        elif "underflow" in link.source.name and second not in mirrored and first not in mirrored:
            edges.append(Edge(first, second, 0, 3))
        else:
            weight = 40 if link in straight else 3
            edges.append(Edge(second, first, 1, weight) if second in mirrored else Edge(first, second, 1, weight))
    return [edge for edge in edges if edge.first != edge.second], mirrored


def _wet(scheme: Scheme) -> set[str]:
    return {end.node for link in scheme.links if link.kind == "liquid" for end in (link.source, link.target)}


def _straight(links: list[Link], mirrored: set[str]) -> list[Link]:
    """The main lines, of which one at most enters a part and one leaves it."""
    taken: set[tuple[str, str]] = set()
    found = []
    for link in sorted(links, key=lambda each: (each.source.name != "outlet") + (each.target.name != "inlet")):
        first, second = link.source.node, link.target.node
        ends = {(first, "out"), (second, "in")}
        is_main = link.kind == "liquid" and link.source.way != "branch" and (first in mirrored) == (second in mirrored)
        if is_main and not ends & taken:
            taken |= ends
            found.append(link)
    return found


def _closing(scheme: Scheme, links: list[Link]) -> list[Link]:
    """The links that close a loop, on a walk from the nodes that nothing feeds."""
    graph = nx.DiGraph()
    fed = {link.target.node for link in links}
    graph.add_nodes_from(sorted(scheme.nodes, key=lambda path: path in fed))
    graph.add_edges_from((link.source.node, link.target.node) for link in links)
    finished = {path: position for position, path in enumerate(nx.dfs_postorder_nodes(graph))}
    return [link for link in links if finished[link.source.node] < finished[link.target.node]]


def _return_line(closing: Link, links: list[Link], is_branch: Callable[[Link], bool]) -> list[str]:
    """The nodes between the branch at which a recycle leaves the main line and the link that closes it."""
    line: list[str] = []
    link = closing
    while not line or not is_branch(link):
        feeding = [each for each in links if each.target.node == link.source.node]
        if len(feeding) != 1 or link.source.node in (closing.target.node, *line):
            return []
        line.append(link.source.node)
        link = feeding[0]
    return line


def _signal_edges(scheme: Scheme, pipes: list[Edge]) -> list[Edge]:
    """Instruments stand above the equipment that they serve. Those that act upstream are read from right to left."""
    piped = nx.DiGraph([edge[:2] for edge in pipes])
    signals = [link for link in scheme.links if link.kind not in PIPES and link.source.node != link.target.node]
    flow = nx.DiGraph([(link.source.node, link.target.node) for link in signals])
    pure = [link for link in signals if link.source.node not in piped and link.target.node not in piped]
    backward = _closing(scheme, pure)
    feedback = {
        n for link in backward for n in _return_line(link, pure, lambda each: flow.out_degree(each.source.node) > 1)
    }
    wet = _wet(scheme)
    covered = {edge.second for edge in pipes if not edge.columns}
    continued = {edge.first for edge in pipes if edge.columns}
    heating = {
        link.source.node for link in signals if wet and link.target.node in piped and link.target.node not in wet
    }
    edges = []
    for link in signals:
        first, second = link.source.node, link.target.node
        if first in piped and (second in piped or second in heating):
            continue
        if second in piped:
            leads = not piped.in_degree(second) and not flow.in_degree(first)
            edges.append(Edge(first, second, int(leads), 10))
        elif first in piped:
            is_last = scheme.nodes[second].icon == "tag" and not flow.out_degree(second)
            if is_last and (first in covered or first not in continued):
                edges.append(Edge(first, second, int(first not in continued), 1))
            else:
                edges.append(Edge(second, first, 0, 10))
        elif link in backward or second in feedback:
            edges.append(Edge(second, first, 1, 1))
        elif _acts_upstream(link, flow, piped):
            edges.append(Edge(second, first, 1, 8))
        else:
            edges.append(Edge(first, second, 1, 8))
    return edges


def _acts_upstream(link: Link, flow: Any, piped: Any) -> bool:
    def equipment(start: str, neighbours: Any) -> set[str]:
        seen, waiting = {start}, [start]
        while waiting:
            fresh = set(neighbours(waiting.pop())) - seen
            seen |= fresh
            waiting += fresh - set(piped)
        return seen & set(piped)

    measured, driven = equipment(link.source.node, flow.predecessors), equipment(link.target.node, flow.successors)
    return any(nx.has_path(piped, actuator, sensed) for actuator in driven for sensed in measured)
