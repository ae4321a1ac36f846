"""A plant read as a port-Hamiltonian system: x' = (J - R) grad H + G u, with the passive output G^T grad H."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from plantwire.compose.dae.model import SX, Array
from plantwire.library.designs.arguments import Plant
from plantwire.library.designs.formulas import Formula
from plantwire.library.designs.plant_form import PlantForm, State
from plantwire.library.designs.report import AssumptionError
from plantwire.library.designs.terms import Expansion


class HamiltonianPoint(NamedTuple):
    """The form at one state. J is skew-symmetric and R symmetric; the plant is passive where R is semidefinite."""

    H: float
    gradient: Array
    J: Array
    R: Array
    G: Array
    y: Array


class PortHamiltonian:
    """The port-Hamiltonian form of a plant. Call it with a state: a list in the order of `states`, or a dict."""

    def __init__(self, form: PlantForm, energy: SX, structure: SX) -> None:
        self.states, self.inputs = tuple(form.states), tuple(form.inputs)
        self._evaluate = form.evaluator(energy, ca.gradient(energy, form.x), structure, form.g)

    def __call__(self, x: State) -> HamiltonianPoint:
        energy, gradient, Q, G = self._evaluate(x)
        return HamiltonianPoint(
            energy.item(), gradient.ravel(), (Q - Q.T) / 2, -(Q + Q.T) / 2, G, G.T @ gradient.ravel()
        )

    def __repr__(self) -> str:
        return f"<PortHamiltonian over {', '.join(self.states)}>"


def port_hamiltonian(
    block: Plant,
    *,
    inputs: str | Iterable[str],
    energy: Formula | None = None,
    structure: Formula | None = None,
    states: Iterable[str] | None = None,
    params: Mapping[str, Any] | None = None,
) -> PortHamiltonian:
    """Write a plant's drift as Q grad H, and split Q into J - R.

    The `energy` H is half the sum of the squared states, unless it is given. Q is not unique: unless it is given as
    `structure`, each term of the drift goes to the column whose entry of grad H it is a multiple of.
    """
    formulas = {"energy": (energy, 1), "structure": (structure, 1)}
    form = PlantForm("The port-Hamiltonian form", block, inputs=inputs, states=states, params=params, formulas=formulas)
    return PortHamiltonian(form, *energy_and_structure(form, form.region([form.start], None)))


def energy_and_structure(form: PlantForm, region: Array) -> tuple[SX, SX]:
    """H and Q, from the form's formulas `energy` and `structure` where it has them."""
    count = len(form.states)
    energy, structure = form.formula("energy", (1, 1)), form.formula("structure", (count, count))
    energy = ca.sumsqr(form.x) / 2 if energy is None else energy
    gradient = ca.densify(ca.gradient(energy, form.x))
    if structure is None:
        return energy, _factored(form, gradient)
    misfit = abs(form.over(structure @ gradient - form.f, region))
    size = form.over(ca.fabs(structure) @ ca.fabs(gradient) + ca.fabs(form.f), region)
    if (wrong := np.argwhere(misfit > 1e-8 * size.max(axis=0))).size:
        point, row = wrong[0]
        fault = f"they differ by {misfit[point, row]:.3g} for {form.states[row]} at {form.shown(region[point])}"
        raise AssumptionError(form.method, "that structure times the energy's gradient is the drift", fault)
    return energy, structure


def _factored(form: PlantForm, gradient: SX) -> SX:
    count = len(form.states)
    expansion, structure = Expansion(ca.vertcat(form.x, form.z)), ca.SX(count, count)
    for row in range(count):
        for monomial, coefficient in expansion.terms(form.f[row]).items():
            quotients = {column: expansion.quotient(monomial, gradient[column]) for column in range(count)}
            # Prefer a column whose state the term is linear in, such as X in mu(S) X. Then prefer the diagonal.
            ranks = [
                (ca.depends_on(each, form.x[column]), column != row, column)
                for column, each in quotients.items()
                if each is not None
            ]
            if ranks:
                column = min(ranks)[2]
                structure[row, column] += coefficient * quotients[column]
            else:
                structure[row, :] += coefficient * expansion.value(monomial) * gradient.T / ca.sumsqr(gradient)
    return structure
