"""Blocks that convert a control law's output into a valve position."""

from plantwire.blocks import Equations, Input, Param, clip, log, option, param
from plantwire.library.signals.arithmetic import Transfer


class ValvePosition(Transfer):
    """The position `y` at which an equal-percentage valve gives the flow `u`, as far as it can.

    With `closing`, the valve is fully open at 0. It lets a law for the flow drive the valve.
    """

    closing: bool = option(default=False)
    Fmax: Param = param("m3/s", gt=0, doc="flow through the open valve")
    r: Param = param("1", gt=1, doc="rangeability of the valve")
    u: Input = Input("m3/s")

    def equations(self) -> Equations:
        shut = -log(clip(self.u / self.Fmax, 1 / self.r, 1)) / log(self.r)
        yield self.y == (shut if self.closing else 1 - shut)
