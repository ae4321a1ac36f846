"""Two tanks that drain through long pipes.

Sira-Ramírez and Angulo-Núñez, "Passivity-based control of nonlinear chemical processes", 1997, section 4.1.
"""

import itertools
import math
from dataclasses import replace
from typing import Any

from plantwire.blocks import (
    Block,
    Equations,
    Experiment,
    Expr,
    Input,
    Output,
    Param,
    connect,
    option,
    param,
    quantity,
    sqrt,
    var,
)
from plantwire.library.equipment.boundaries import Feed, Reservoir, Sink
from plantwire.library.equipment.hydraulics import Pipe, Valve
from plantwire.library.equipment.tanks import Tank
from plantwire.library.media.medium import WATER

_LIQUID = replace(WATER, density=998)


class _Tank(Tank):
    """A tank under a gravity of its own."""

    gravity: Param = param("m/s2", gt=0)

    def head(self, height: Expr) -> Expr:
        return quantity(self.medium.density, "kg/m3") * self.gravity * height


class GravityTanks(Block):
    """Two equal tanks in series. The liquid in each outlet pipe has inertia, so the levels oscillate.

    An equal-percentage valve with the opening `u` lets in the flow `w`. Without the `valve`, `w` itself is the input.
    x1 and x3 are the flows in the pipes, and x2 and x4 the levels.
    """

    time_unit = "s"
    experiment = Experiment(stop=1000, step=2, plot=("x2", "x4", "x1", "x3"))
    valve: bool = option(default=True)
    g: Param = param("m/s2", default=9.81, gt=0, doc="gravity")
    L: Param = param("m", default=914, gt=0, doc="length of each pipe")
    Kf: Param = param("N s2/m3", default=4.41, ge=0, doc="friction factor")
    rho: Param = param("kg/m3", default=998, gt=0, doc="density")
    Ap: Param = param("m2", default=0.653, gt=0, doc="cross-section of each pipe")
    At: Param = param("m2", default=10.5, gt=0, doc="cross-section of each tank")
    x1 = var("m3/s", doc="flow out of the first tank")
    x3 = var("m3/s", doc="flow out of the second tank")

    def build(self) -> None:
        diameter = sqrt(4 / math.pi * self.Ap)
        darcy = 2 * diameter * self.Kf / (self.rho * self.Ap)
        pipe: dict[str, Any] = {
            "inertia": True,
            "length": self.L,
            "diameter": diameter,
            "friction": darcy,
            "viscosity": 0,
        }
        tank: dict[str, Any] = {"area": self.At, "gravity": self.g, "runs_dry": False, "start": {"level": 0.1}}
        if self.valve:
            self.Fmax = param("m3/s", default=2, gt=0, doc="flow through the open valve")
            self.r = param("1", default=5, gt=1, doc="rangeability of the valve")
            self.u = Input("1", default=0.9478, ge=0, le=1, doc="opening of the valve")
            self.w: Any = Output("m3/s", doc="inflow")
            self.feed: Block = Reservoir(medium=_LIQUID, p=_LIQUID.density * 100)  # the drop at which Kv is the flow
            self.inlet_valve = Valve(
                medium=_LIQUID, characteristic="equal_percentage", Kv=self.Fmax, rangeability=self.r, leak=0
            )
        else:
            self.w = Input("m3/s", default=1.8389, doc="inflow")
            self.feed = Feed(medium=_LIQUID)
        self.tank1 = _Tank(medium=_LIQUID, submerged=not self.valve, **tank)
        self.pipe1 = Pipe(medium=_LIQUID, start={"moving": "0.1 m3/s"}, **pipe)
        self.tank2 = _Tank(medium=_LIQUID, submerged=False, **tank)
        self.pipe2 = Pipe(medium=_LIQUID, start={"moving": "0.1 m3/s"}, **pipe)
        self.drain = Sink(medium=_LIQUID)
        self.x2, self.x4 = self.tank1.level, self.tank2.level

    def equations(self) -> Equations:
        inlet = [self.feed, self.inlet_valve] if self.valve else [self.feed]
        line = [*inlet, self.tank1, self.pipe1, self.tank2, self.pipe2, self.drain]
        yield (connect(a.outlet, b.inlet) for a, b in itertools.pairwise(line))
        yield [self.x1 == self.pipe1.moving, self.x3 == self.pipe2.moving, self.feed.Q == self.w]
        if self.valve:
            yield connect(self.u, self.inlet_valve.opening)
