import pytest

from plantwire.blocks import Block, Input, der, param, var
from plantwire.engine import Simulator


class Rate(Block):
    k = param("1/h", gt=0)


class Pond(Block):
    """x = x0 exp(-k t) + the effect of u, and y = 1/(1 - growth t), which escapes at t = 1/growth."""

    time_unit = "h"
    k = param("1/h", default=1, ge=0)
    growth = param("1/h", default=0)
    u = Input("1/h", default=0)
    x, y, minus = var("1", start=1), var("1", start=1), var("1")
    slack = Rate(k=100 - k)

    def equations(self):
        yield der(self.x) == -self.k * self.x + self.u
        yield der(self.y) == self.growth * self.y**2
        yield self.minus == -self.x


@pytest.fixture(scope="session")
def pond():
    return Simulator(Pond())
