"""The geometry behind damping feedback: a plant's one-form, its potential, and the Lie brackets of its fields."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from plantwire.compose.dae.model import SX, Array
from plantwire.library.designs.plant_form import PlantForm, State
from plantwire.library.designs.target import Target

LARGEST_BRACKET = 20_000
"""No Lie bracket is taken of an expression with more operations, since each is several times as long as the last."""


def ray(nodes: int) -> tuple[Array, Array]:
    """The nodes and the weights of Gauss-Legendre quadrature from 0 to 1."""
    places, weights = np.polynomial.legendre.leggauss(nodes)
    return (places + 1) / 2, weights / 2


def one_form(form: PlantForm, held: SX) -> SX:
    """W F times the integrating factor: the drift at the inputs `held`, contracted with the sum of dxi ^ dxj."""
    drift = ca.densify(form.f + form.g @ held)
    before = ca.cumsum(drift)
    contracted = ca.vertcat(0, before[:-1]) - ca.vertcat(ca.cumsum(drift[::-1])[::-1][1:], 0)
    factor = form.formula("factor", (1, 1))
    return contracted if factor is None else factor * contracted


class Parts(NamedTuple):
    """At one state: psi, its gradient, the one-form, and g."""

    value: float
    gradient: Array
    form: Array
    g: Array


class Potential:
    """The homotopy potential in numbers, with the orientation 1."""

    def __init__(self, form: PlantForm, target: Target, nodes: int) -> None:
        omega = one_form(form, ca.SX(target.u))
        self._evaluate = form.evaluator(form.x, omega, form.jacobian(omega), form.g)
        self._target, self._nodes = target.x, nodes

    def __call__(self, x: State) -> Parts:
        state, omega, _, g = self._evaluate(x)
        y = state.ravel() - self._target
        value, gradient = 0.0, np.zeros(len(y))
        for fraction, weight in zip(*ray(self._nodes), strict=True):
            _, here, slope, _ = self._evaluate(self._target + fraction * y)
            value += weight * float(y @ here.ravel())
            gradient += weight * (here.ravel() + fraction * slope.T @ y)
        return Parts(float(value), gradient, omega.ravel(), g)


class Brackets:
    """The Lie brackets F, g, [F, g], [F, [F, g]] and so on, until they span the space or grow too long."""

    def __init__(self, form: PlantForm, drift: SX, points: Array) -> None:
        self._count, self._nominal, self.order = len(form.states), form.nominals, 0
        slope, latest, columns = form.jacobian(drift), form.g, [drift, form.g]
        while True:
            self._evaluate = form.evaluator(form.x, ca.hcat(columns))
            self.least = min(self.rank(each) for each in points)
            # F is zero at the target, so there the brackets must span the space without it.
            enough = self.least == self._count and (self.order + 1) * form.g.size2() >= self._count
            if enough or self.order == self._count or ca.n_nodes(latest) > LARGEST_BRACKET:
                break
            latest = ca.hcat([form.jacobian(each) @ drift for each in ca.horzsplit(latest)]) - slope @ latest
            columns.append(latest)
            self.order += 1

    def rank(self, x: State) -> int:
        state, vectors = self._evaluate(x)
        vectors = np.nan_to_num(vectors / (abs(state) + self._nominal[:, None]), posinf=0, neginf=0)
        lengths = np.linalg.norm(vectors, axis=0)
        kept = lengths > 1e-12 * lengths[1:].max(initial=0) * (np.arange(len(lengths)) == 0)
        return int(np.linalg.matrix_rank(vectors[:, kept] / lengths[kept], tol=1e-11)) if kept.any() else 0

    def __str__(self) -> str:
        return f"up to order {self.order}, the least rank between the start and the target is {self.least}"
