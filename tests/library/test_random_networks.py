"""Networks that nobody designed: each is refused with a model error, or it is right."""

import random

import networkx as nx
import numpy as np
import pytest

from plantwire.blocks import ModelError
from plantwire.compose import Flowsheet, check, flatten
from plantwire.engine import simulate
from plantwire.library import (
    CentrifugalPump,
    CheckValve,
    Feed,
    Meter,
    Mixer,
    Pipe,
    Pump,
    Reactor,
    Reservoir,
    Settler,
    Sink,
    Splitter,
    Tank,
    Valve,
    Weir,
    audit,
)

RUN = {"stop": 2, "rtol": 1e-8}


def driven_by_pressure(rng, medium):
    """Tanks, reservoirs and bare junctions, with lines between random pairs of them."""
    u, parts, nodes = rng.uniform, {}, []
    for i in range(rng.randint(2, 4)):
        start = {"level": rng.choice([0, u(0.2, 2), u(0.2, 2)]), "salt": u(0, 5)}
        parts[f"tank{i}"] = Tank(medium=medium, area=u(0.5, 3), elevation=u(0, 1), height=u(2, 3), start=start)
        nodes.append([f"tank{i}.outlet"])
    parts["feed"] = Feed(medium=medium, Q=u(0, 40), salt=u(0, 5), silt=1)
    parts["store"] = Reservoir(medium=medium, p=u(0, 2e4), silt=2)
    nodes += [["feed.outlet", "tank0.inlet"], ["store.outlet"]]
    lines = [
        lambda: Valve(medium=medium, Kv=u(1, 10), opening=u(0.1, 1)),
        lambda: Pipe(medium=medium, length=u(5, 50), diameter=u(0.02, 0.05)),
        lambda: Pipe(medium=medium, length=u(5, 50), diameter=u(0.02, 0.05), inertia=True),
        lambda: CheckValve(medium=medium, Kv=u(1, 10)),
        lambda: CentrifugalPump(medium=medium, shutoff_head=u(1, 3), runout=u(10, 50)),
        lambda: Weir(medium=medium, crest=u(1, 2), width=0.01),
        lambda: Pump(medium=medium, Q=u(0, 30)),
    ]
    ends = [node for node in nodes if node[0] != "feed.outlet"]
    for i in range(rng.randint(2, 5)):
        parts[f"line{i}"] = rng.choice(lines)()
        for node, port in zip(rng.sample(ends, 2), ("inlet", "outlet"), strict=True):
            node.append(f"line{i}.{port}")
    if rng.random() < 0.6:
        junction = []
        for i in range(3):
            parts[f"branch{i}"] = lines[i and rng.randrange(4)]()
            rng.choice(ends).append(f"branch{i}.inlet")
            junction.append(f"branch{i}.outlet")
        nodes.append(junction)
    return parts, [node for node in nodes if len(node) > 1]


def pumped(rng, medium):
    """Equipment whose outlets go to random inlets, so that branches, recycles and mistakes all come up."""
    u = rng.uniform
    kinds = [
        lambda: (Reactor(medium=medium, volume=u(0.5, 2), start={"salt": u(0, 5)}), ["inlet"], ["outlet"]),
        lambda: (Reactor(medium=medium, volume=u(0.5, 2), alpha=u(0, 1)), ["inlet"], ["outlet"]),
        lambda: (Splitter(medium=medium, fraction=u(0.1, 0.9)), ["inlet"], ["outlet", "side"]),
        lambda: (Settler(medium=medium, fraction=u(0.1, 0.9), capture=0.8), ["inlet"], ["outlet", "side"]),
        lambda: (Mixer(medium=medium), ["inlets.0", "inlets.1"], ["outlet"]),
        lambda: (Mixer(medium=medium), ["inlets.0", "inlets.1"], ["outlet"]),
        lambda: (Meter(medium=medium), ["inlet"], ["outlet"]),
    ]
    parts, inlets, outlets = {}, [], []
    for i in range(rng.randint(3, 6)):
        parts[f"part{i}"], ins, outs = rng.choice(kinds)()
        inlets += [f"part{i}.{port}" for port in ins]
        outlets += [f"part{i}.{port}" for port in outs]
    for i in range(1 + max(len(inlets) - len(outlets), 0)):
        parts[f"feed{i}"] = Feed(medium=medium, Q=u(5, 40), salt=u(0, 5), silt=1)
        outlets.append(f"feed{i}.outlet")
    for i in range(len(outlets) - len(inlets)):
        parts[f"sink{i}"] = Sink(medium=medium)
        inlets.append(f"sink{i}.inlet")
    # Of a few ways to wire them, the one with the most parts between a feed and a sink.
    wirings = [list(zip(outlets, rng.sample(inlets, len(inlets)), strict=True)) for _ in range(8)]
    return parts, [list(pair) for pair in max(wirings, key=open_parts)]


def open_parts(wiring):
    graph = nx.DiGraph([[end.partition(".")[0] for end in pair] for pair in wiring])
    fed = set().union(*(nx.descendants(graph, name) for name in graph if name.startswith("feed")))
    return len(fed & set().union(*(nx.ancestors(graph, name) for name in graph if name.startswith("sink"))))


def written(parts, nodes, rng):
    sheet = Flowsheet(time_unit="h")
    for name in rng.sample(list(parts), len(parts)):
        sheet.add(name, parts[name])
    for node in rng.sample(nodes, len(nodes)):
        sheet.connect(*rng.sample(node, len(node)))
    return sheet


def is_right(layout, seed, medium):
    """False where the network is refused. A network that is accepted must hold every property."""
    rng = random.Random(seed)
    parts, nodes = layout(rng, medium)
    try:
        sheet = written(parts, nodes, rng)
        flatten(sheet)
    except ModelError:
        with pytest.raises(ModelError):
            flatten(written(parts, nodes, rng))
        return False
    first = simulate(sheet, step=0.5, **RUN)
    others = [simulate(each, step=0.5, engine="casadi", **RUN) for each in (sheet, written(parts, nodes, rng))]
    for name, part in parts.items():
        if isinstance(part, Tank | Reactor):
            amounts = [
                [each[f"{name}.volume"] * factor for factor in (np.ones(5), each[f"{name}.salt"], each[f"{name}.silt"])]
                for each in [first, *others]
            ]
            assert np.min(amounts) > -1e-6, (seed, name)
            assert np.ptp(amounts, axis=0).max() < 1e-4, (seed, name)
    assert audit(sheet, engine="casadi", **RUN).leaks == (), seed
    return True


@pytest.mark.parametrize("layout", [driven_by_pressure, pumped])
def test_a_random_network_conserves_mass_on_both_engines_in_any_order_or_is_refused(brine, layout):
    assert sum(is_right(layout, seed, brine) for seed in range(6)) >= 3


@pytest.mark.parametrize("seed", [16, 35], ids=["flows turn in a loop of junctions", "a junction of empty tanks"])
def test_a_hard_network_runs_to_its_end(brine, seed):
    assert is_right(driven_by_pressure, seed, brine)


def test_a_pumped_network_is_refused_only_where_a_loop_has_no_way_out_or_nothing_in_it(brine):
    for seed in (2, 6, 12, 17, 25, 33, 34, 39, 41, 53, 65, 67, 75, 77):
        rng = random.Random(seed)
        parts, nodes = pumped(rng, brine)
        graph = nx.DiGraph([[end.partition(".")[0] for end in pair] for pair in nodes])
        fed = set().union(*(nx.descendants(graph, name) for name in graph if name.startswith("feed")))
        causes = set()
        for loop in (each for each in nx.strongly_connected_components(graph) if graph.subgraph(each).size()):
            if not nx.node_boundary(graph, loop):
                causes.add("has no way out" if loop & fed else "nothing sets the flow around")
            elif not loop & fed and not any(isinstance(parts[name], Reactor) for name in loop):
                causes.add("goes unchanged round the loop")
        if causes:
            with pytest.raises(ModelError, match="|".join(causes)):
                flatten(written(parts, nodes, rng))
        else:
            assert check(written(parts, nodes, rng)).ok, seed


@pytest.mark.parametrize("engine", ["native", "casadi"])
def test_a_recycle_may_return_through_the_outlet_of_a_splitter(brine, engine):
    parts = {
        "feed": Feed(medium=brine, Q="1 m3/h", salt=3),
        "mixer": Mixer(medium=brine),
        "tank": Reactor(medium=brine, volume=2),
        "splitter": Splitter(medium=brine, fraction=0.25),
        "sink": Sink(medium=brine),
    }
    lines = "feed.outlet mixer.inlets.0", "mixer.outlet tank.inlet", "tank.outlet splitter.inlet"
    lines += "splitter.outlet mixer.inlets.1", "splitter.side sink.inlet"
    sheet = written(parts, [each.split() for each in lines], random.Random(0))
    assert "nothing in this ring sets or reads its level" in check(sheet).notes[0]
    run = simulate(sheet, engine=engine, **RUN)
    assert run["tank.Q"] == pytest.approx(4 * 24)
    assert run["sink.salt"] == pytest.approx(3 * (1 - np.exp(-run.time / 2)), abs=1e-6)
