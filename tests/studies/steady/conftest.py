import json
import math
from pathlib import Path

import pytest

from plantwire.compose import flatten
from plantwire.library import plant

LIBRARY = Path(__file__).parents[2] / "library"


@pytest.fixture(scope="session")
def am1():
    return flatten(plant("am1"))


@pytest.fixture(scope="session")
def adm1():
    return flatten(plant("adm1"))


@pytest.fixture(scope="session")
def published_adm1():
    """The published steady state by path, and the paths of the states."""
    spec = json.loads((LIBRARY / "plants" / "adm1.json").read_text())
    values = {f"digester.{name}": value for name, value in spec["steady_state_test"]["result"].items()}
    return values, [f"digester.{name}" for name in spec["liquid_states"] + spec["gas_states"]]


@pytest.fixture(scope="session")
def static():
    """The independently computed equilibria and eigenvalues, by study."""
    studies = json.loads((LIBRARY / "papers" / "reference-values.json").read_text())
    return {name: each.get("static") for name, each in studies.items()}


@pytest.fixture(scope="session")
def am1_equilibria():
    """Gives every (X1, X2, S1, S2) at which AM1 rests, from its growth laws in closed form."""

    def solve(D, S1_in=15, S2_in=15):
        mu, found = 0.5 * D, []
        firsts = [S1_in] + [S1 for S1 in [7.1 * mu / (1.2 - mu)] if 0 < S1 < S1_in]
        for S1 in firsts:
            X1 = (S1_in - S1) / (0.5 * 42.14)
            supply, half = S2_in + 0.5 * 116.5 * X1, 128 * (0.74 / mu - 1)
            square = half**2 - 9.28 * 256
            roots = [half + sign * math.sqrt(square) for sign in (-1, 1)] if square > 0 else []
            found += [(X1, (supply - S2) / 134, S1, S2) for S2 in [supply, *(r for r in roots if 0 < r < supply)]]
        return found

    return solve
