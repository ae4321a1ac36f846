"""Which states are populations, and which of those are washed out. Both follow from the equations, not from names."""

from typing import Any

import casadi as ca
import numpy as np

from plantwire.blocks.variables import Role
from plantwire.compose.dae.dependence import reads
from plantwire.compose.dae.layout import Vec
from plantwire.compose.dae.model import Array
from plantwire.compose.flat.forms import rows_of
from plantwire.compose.numerics.equations import Evaluator
from plantwire.studies.steady.problem import SteadyProblem

SAMPLES = 400


class Populations:
    """A population is a state that can multiply from a trace, cannot turn negative, and does not arise from nothing.

    `rows` are their places among the unknowns. A feed may bring some, as in ADM1.
    """

    def __init__(self, problem: SteadyProblem) -> None:
        plant = problem.plant
        self._states = np.flatnonzero(problem.rows < len(plant.rows[Vec.X]))
        x = rows_of(plant.symbols, problem.rows[self._states].tolist())
        derivatives = rows_of(problem.column, self._states.tolist())
        own = ca.densify(ca.diag(ca.jacobian(derivatives, x))) if len(self._states) else derivatives
        self._evaluate = Evaluator(plant.symbols, ca.vertcat(derivatives, own))
        self._is_linear = np.array([k not in each for k, each in enumerate(reads(own, x))], dtype=bool)
        self.rows = self._found(problem) if len(self._states) else self._states

    def _at(self, point: Array) -> tuple[Array, Array]:
        """Each state's rate, and that rate's derivative by the state itself."""
        values = self._evaluate(point)
        return values[: len(self._states)], values[len(self._states) :]

    def _found(self, problem: SteadyProblem) -> Any:
        plant, random = problem.plant, np.random.default_rng(0)
        x, p = problem.rows[self._states], np.array(plant.rows[Vec.P], dtype=int)
        scale = np.abs(plant.start[x]) + problem.nominal[self._states]
        is_input = np.array([plant.variables[row].role == Role.INPUT for row in p], dtype=bool)
        grows, falls = np.zeros(len(x), dtype=bool), plant.start[x] < 0
        for count in range(SAMPLES):
            point = problem.base.copy()
            absent = random.random(len(x)) < (0.3 if len(x) > 1 else 1)
            point[x] = np.where(absent, 0, scale * 10 ** random.uniform(-2, 1.5, len(x)))
            if count % 4:
                lowered = np.where(is_input, 0.7, 0.2 * (count % 2)) > random.random(len(p))
                point[p[lowered]] *= 10 ** random.uniform(-3, 0, lowered.sum())
            derivatives, own = self._at(point)
            grows |= absent & (own > 0)
            falls |= absent & (derivatives < 0) & (count % 4 == 0)
        candidates = grows & ~falls
        first, second = problem.base.copy(), problem.base.copy()
        first[x], second[x] = (scale * random.uniform(0.2, 1, len(x)) for _ in range(2))
        candidates &= self._at(first)[1] != self._at(second)[1]
        # With all populations at zero, each must have no derivative, or a constant supply and growth linear in itself.
        while candidates.any():
            first[x], second[x] = (np.where(candidates, 0, scale * random.uniform(0.2, 1, len(x))) for _ in range(2))
            supply = self._at(first)[0]
            kept = candidates & (supply == self._at(second)[0]) & ((supply == 0) | self._is_linear)
            if (kept == candidates).all():
                break
            candidates = kept
        return self._states[candidates]

    def washed_out(self, problem: SteadyProblem, y: Array) -> Any:
        """The rows of the populations that are absent at y, or that hardly grow and are there by the feed alone."""
        if not self.rows.size:
            return self.rows
        places = np.searchsorted(self._states, self.rows)
        point = problem.point(y)
        own = self._at(point)[1][places]
        point[problem.rows[self.rows]] = 0
        supply = self._at(point)[0][places]
        point[problem.rows[self._states]] = 0
        loss = -self._at(point)[1][places]
        is_absent = np.abs(y[self.rows]) <= 1e-9 * problem.scale[self.rows]
        return self.rows[is_absent | ((supply > 0) & (own + loss < 0.1 * loss) & (y[self.rows] * loss < 1.2 * supply))]


def populations(problem: SteadyProblem) -> Populations:
    """The populations of a plant's equations."""
    if "populations" not in problem.shared:
        problem.shared["populations"] = Populations(problem)
    return problem.shared["populations"]  # type: ignore[no-any-return]
