"""Connection sets, streams, and the graph that they come from."""

import itertools

import casadi as ca
import networkx as nx
import numpy as np
import pytest

from plantwire.blocks import Block, Port, connect, der, flow, in_stream, potential, var
from plantwire.compose import Flowsheet, flatten


def test_two_tanks_integrate_in_casadi_to_their_closed_form(parts):
    dae = flatten(parts.TwoTanks()).dae
    solver = ca.integrator("run", "cvodes", dae, 0, 2, {"reltol": 1e-11, "abstol": 1e-12})
    end = dict(zip(dae.names["x"], solver(x0=dae.defaults["x"], p=dae.defaults["p"])["xf"].nonzeros(), strict=True))
    assert end["upper.level"] - end["lower.level"] == pytest.approx(2 * np.exp(-1.5), rel=1e-8)
    assert 2 * end["upper.level"] * end["upper.salt"] + end["lower.level"] * end["lower.salt"] == pytest.approx(24)


@pytest.mark.parametrize(("q1", "q2", "expected"), [(1, 3, 5), (2, -1, 2), (-1, -1, 10), (-3, 1, 26 / 3), (0, 0, 8)])
def test_a_junction_mixes_what_flows_into_it(parts, sheet, first, q1, q2, expected):
    class Watched(parts.Feed):
        seen = var("kg/m3")

        def equations(self):
            yield from super().equations()
            yield self.seen == in_stream(self.port.salt)

    members = {"one": Watched(q=q1, salt=2), "two": parts.Feed(q=q2, salt=6), "tank": parts.Tank(start={"salt": 10})}
    plant = sheet("one.port two.port tank.port", **members)
    path = "in_stream(tank.port.salt)" if q1 > 0 else "one.seen"
    assert first(plant, path, "der(tank.level)") == pytest.approx([expected, q1 + q2])


@pytest.mark.parametrize("head", [0, 5])
def test_a_nested_plant_behaves_as_its_parts_do_in_both_directions(parts, sheet, first, head):
    class Parallel(Block):
        a, b = parts.Water(), parts.Water()
        one, two = parts.Valve(k=1), parts.Valve(k=2)

        def equations(self):
            yield connect(self.a, self.one.a, self.two.a)
            yield connect(self.one.b, self.two.b, self.b)

    class Published(Block):
        inner = Parallel()
        a, b = inner.a, inner.b

    for line in (Parallel(), Published()):
        members = {"tank": parts.Tank(start={"salt": 1}), "line": line, "drain": parts.Drain(head=head, salt=3)}
        plant = sheet("tank.port line.a", "line.b drain.port", **members)
        inflow = 3 * (head - 1)
        found = first(plant, "der(tank.level)", "line.a.q", "der(tank.salt)")
        assert found == pytest.approx([inflow, -inflow, max(inflow, 0) * 2])


def test_an_unconnected_port_has_no_flow(parts, sheet, first):
    plant = sheet("tank.port valve.a", tank=parts.Tank(), valve=parts.Valve())
    assert first(plant, "der(tank.level)", "valve.b.head") == [0, 1]


def test_ports_in_different_units_are_converted(block, sheet, first):
    class Metric(Port):
        T, q = potential("K"), flow("kW")

    class Homely(Port):
        T, q = potential("degC"), flow("W")

    wall = block(lambda s: [s.port.T == 300], port=Metric())
    load = block(lambda s: [s.port.q == 500], port=Homely())
    assert first(sheet("wall.port load.port", wall=wall, load=load), "load.port.T", "wall.port.q") == pytest.approx(
        [26.85, -0.5]
    )


def test_the_same_valve_works_whichever_of_its_variables_is_known(parts, sheet, first):
    ends = "source.port valve.a", "valve.b drain.port"
    by_flow = sheet(*ends, source=parts.Feed(q=6), valve=parts.Valve(k=2), drain=parts.Drain(head=1))
    by_head = sheet(*ends, source=parts.Drain(head=4), valve=parts.Valve(k=2), drain=parts.Drain(head=1))
    assert first(by_flow, "valve.a.head", "valve.a.q") == first(by_head, "valve.a.head", "valve.a.q") == [4, 6]


@pytest.mark.parametrize("seed", range(6))
def test_a_random_network_of_valves_matches_nodal_analysis_in_any_order(parts, sheet, first, seed):
    random = np.random.default_rng(seed)
    graph = nx.connected_watts_strogatz_graph(6, 3 + seed % 2, 0.5, seed=seed)
    nx.set_edge_attributes(graph, {edge: random.uniform(0.5, 2) for edge in graph.edges}, "weight")
    laplacian = nx.laplacian_matrix(graph, nodelist=range(6)).toarray()
    expected = np.linalg.solve(laplacian[1:, 1:], [0, 0, 0, 0, 1])[-1]
    members = [(f"v{a}{b}", parts.Valve(k=k)) for a, b, k in graph.edges(data="weight")]
    members += [("drain", parts.Drain()), ("feed", parts.Feed(salt=2))]
    ports = {node: [f"v{a}{b}.{'ab'[node == b]}" for a, b in graph.edges if node in (a, b)] for node in graph}
    ports[0].append("drain.port")
    ports[5].append("feed.port")
    pairs = [" ".join(pair) for each in ports.values() for pair in itertools.pairwise(each)]
    for _ in range(2):
        plant = sheet(*random.permutation(pairs), **dict(members[k] for k in random.permutation(len(members))))
        assert first(plant, "feed.port.head", "drain.port.q") == pytest.approx([expected, 1])


def test_a_class_and_a_flowsheet_make_the_same_graph(parts, sheet):
    written = flatten(parts.TwoTanks()).graph
    members = {name: data["block"] for name, data in written.nodes(data=True)}
    built = sheet("upper.port valve.a", "valve.b lower.port", **members).graph
    assert isinstance(built, nx.MultiDiGraph)
    for key in ("source_port", "target_port", "kind"):
        assert list(built.edges(data=key)) == list(written.edges(data=key))


def test_it_is_the_graph_that_is_compiled(parts, first):
    graph = flatten(parts.TwoTanks()).graph
    assert first(Flowsheet.from_graph(graph), "der(lower.level)") == 1
    changed = Flowsheet.from_graph(graph)
    changed.graph.nodes["valve"]["block"] = parts.Valve(k=2)
    assert first(changed, "der(lower.level)") == 4
    changed.graph.remove_edge("valve", "lower")
    assert first(changed, "der(lower.level)") == 0
    assert first(Flowsheet.from_graph(graph), "der(lower.level)") == 1


def test_a_graph_keeps_its_blocks_own_equations_and_initial_equations(block, first):
    plant = block(lambda s: [der(s.x) == 6 - 2 * s.x], x=var(), initial_equations=lambda s: [der(s.x) == 2])
    assert first(Flowsheet.from_graph(flatten(plant).graph), "x") == pytest.approx(2)
