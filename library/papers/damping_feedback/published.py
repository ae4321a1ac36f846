"""The paper's closed form for AM1, equations 37 to 46, with its misprints. It is not what the general method gives."""

from collections.abc import Mapping
from typing import Any

import casadi as ca

from plantwire.blocks import Block
from plantwire.compose.dae.model import SX, Array
from plantwire.library.designs import Controller
from plantwire.library.designs.homotopy import ray
from plantwire.library.designs.law import flat_name
from plantwire.library.designs.plant_form import Evaluator, PlantForm
from plantwire.library.designs.target import find_target, moving_target, setpoint_inputs

STATES = ["reactor.X1", "reactor.X2", "reactor.S1", "reactor.S2"]
_READ = [f"reactor.{name}" for name in ("mu1", "mu2", "k1", "k2", "k3", "alpha")]


class PublishedLaw:
    """The law about the equilibrium for the dilution rate `rate`. As printed, `sign` is 1."""

    def __init__(self, plant: Block, rate: float, gains: Array, sign: int, params: Mapping[str, Any]) -> None:
        self._setpoints, self._gains, self._sign = {"D": rate}, gains, sign
        self._form = PlantForm(
            "The published law", plant, inputs="D", outputs=["D", *_READ], states=STATES, params=params
        )
        self._point = find_target(self._form, self._setpoints, None)

    def in_numbers(self) -> Evaluator:
        """psi, and D before its limits, as a function of the state."""
        return self._form.evaluator(*self._formulas(ca.SX(self._point.x), self._sign * ca.SX(self._gains)))

    def controller(self, limits: Any, *, follow: bool) -> Controller:
        """The law as a block."""
        form, law = self._form, self._form.law()
        gains = law.param("gain", self._gains, over=[flat_name(path) for path in STATES], ge=0, doc="kappa")
        sign = law.param("sign", self._sign, ge=-1, le=1, doc="1 as printed")
        target = moving_target(law, form, setpoint_inputs(law, self._setpoints), self._point, follow=follow)
        psi, asked = self._formulas(target.x, sign * gains)
        law.drive("D", asked, limits=form.limits(limits)[0])
        law.output("psi", psi, doc="the published potential")
        return law.controller()

    def _formulas(self, target: SX, gains: SX) -> tuple[SX, SX]:
        form = self._form
        mu1, mu2, k1, k2, k3, alpha = (form.variables[path] for path in _READ)
        y = form.x - target
        y1, y2, y3, y4 = ca.vertsplit(y)
        q1 = (k1 - k2) * y1**2 + (1 + k1 - k2) * y1 * y2 + (1 - k2) * y1 * y3 + (1 + k1) * y1 * y4
        q2 = (1 + k3) * y1 * y2 + k3 * y2**2 + (1 + k3) * y3**2 + y3 * y4
        psi = ca.SX(0)
        for fraction, weight in zip(*ray(12), strict=True):
            growth = form.at(ca.vertcat(mu1, mu2), target + fraction * y, form.z)
            psi += weight * ca.dot(growth, fraction * target[:2] + fraction**2 * ca.vertcat(q1, q2))
        return psi, ca.dot(ca.vertcat(1, 1, alpha, alpha) * gains * ca.gradient(psi, form.x), form.g)
