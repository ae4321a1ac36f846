"""Circuits whose states are tied in ways that the pattern of their equations hides. Nodal analysis is the judge."""

import random

import numpy as np
import pytest

from plantwire.blocks import Block, Port, der, exp, flow, option, param, potential, time, var
from plantwire.engine import simulate

RATE = 0.7


class Pin(Port):
    v, i = potential(), flow()


class Element(Block):
    kind = option()
    size = param(default=1)
    p, n = Pin(), Pin()
    v, i = var(), var()

    def equations(self):
        yield [self.v == self.p.v - self.n.v, self.i == self.p.i, self.p.i + self.n.i == 0]
        laws = {
            "R": self.v == self.size * self.i,
            "C": self.i == self.size * der(self.v),
            "L": self.v == self.size * der(self.i),
            "source": self.v == exp(RATE * time),
        }
        yield laws[self.kind]


def drawn(seed):
    """A connected circuit over the nodes 0 to 5, as the ends and the kind of each element."""
    chance = random.Random(seed)
    ends = [(chance.randrange(node), node) for node in range(1, 6)] + [chance.sample(range(6), 2) for _ in range(4)]
    return [(a, b, chance.choice("RCL")) for a, b in ends]


@pytest.mark.parametrize(
    "circuit",
    [
        [(1, 2, "R"), (2, 3, "C"), (3, 2, "C"), (3, 0, "R")],
        [(1, 2, "R"), (2, 3, "C"), (3, 4, "C"), (4, 2, "C"), (3, 0, "R"), (4, 0, "R")],
        [(1, 2, "L"), (2, 3, "R"), (2, 3, "R"), (3, 0, "L")],
        [(1, 2, "L"), (2, 3, "R"), (2, 3, "R"), (1, 0, "R")],
        *map(drawn, range(12)),
    ],
)
def test_a_circuit_that_starts_on_an_exponential_stays_on_it(block, sheet, circuit):
    count = 1 + max(max(a, b) for a, b, _ in circuit)
    sizes = np.linspace(0.5, 2, len(circuit))
    matrix = np.zeros((count, count))
    for (a, b, kind), size in zip(circuit, sizes, strict=True):
        admittance = {"R": 1 / size, "C": RATE * size, "L": 1 / (RATE * size)}[kind]
        matrix[np.ix_([a, b], [a, b])] += admittance * np.array([[1, -1], [-1, 1]])
    volts = np.array([0, 1, *np.linalg.solve(matrix[2:, 2:], -matrix[2:, 1])])

    members = {"source": Element(kind="source"), "ground": block(lambda s: [s.p.v == 0], p=Pin())}
    nodes = [["ground.p", "source.n"], ["source.p"], *([] for _ in range(count - 2))]
    for k, ((a, b, kind), size) in enumerate(zip(circuit, sizes, strict=True)):
        drop = volts[a] - volts[b]
        start = {"R": {}, "C": {"v": drop}, "L": {"i": drop / (RATE * size)}}[kind]
        members[f"e{k}"] = Element(kind=kind, size=size, start=start)
        nodes[a].append(f"e{k}.p")
        nodes[b].append(f"e{k}.n")
    plant = sheet(*(" ".join(ports) for ports in nodes if len(ports) > 1), **members)
    result = simulate(plant, stop=1, step=1, rtol=1e-9, atol=1e-10, engine="casadi")
    assert [result[f"{ports[0]}.v"][-1] for ports in nodes] == pytest.approx(volts * np.exp(RATE), abs=1e-6)
