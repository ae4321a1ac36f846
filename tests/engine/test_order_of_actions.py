"""Two clocked blocks that read each other, so that a delay decides which acts first."""

import pytest

from plantwire.blocks import Block, Input, Output, PlantwireError, every, param
from plantwire.compose import Flowsheet
from plantwire.engine import Simulator

TIMES = [0.75, 1.75, 2.75]


class OneMore(Block):
    u, y = Input(), Output(start=0)
    period, offset, lag = (param("time", default=each) for each in (1, 0, 0))

    def equations(self):
        yield every(self.period, offset=self.offset).do(self.y.set(self.u + 1, after=self.lag))


class AtOnce(OneMore):
    def equations(self):
        yield every(1).do(self.y.set(self.u + 1, after=0))


def ring(engine, **blocks):
    sheet = Flowsheet("ring")
    one, other = (sheet.add(name, block) for name, block in blocks.items())
    sheet.connect(one.y, other.u)
    sheet.connect(other.y, one.u)
    return Simulator(sheet, engine=engine)


@pytest.mark.parametrize(("prompt", "late"), ["ab", "ba"])
@pytest.mark.parametrize("kind", [OneMore, AtOnce])
def test_the_block_without_a_delay_acts_first_whatever_its_name(engine, kind, prompt, late):
    result = ring(engine, **{late: OneMore(lag=0.5), prompt: kind()}).run(times=TIMES)
    assert result[f"{prompt}.y"].tolist() == [1, 3, 5]
    assert result[f"{late}.y"].tolist() == [2, 4, 6]


def test_a_delay_that_the_order_relies_on_cannot_be_set_to_zero(engine):
    simulator = ring(engine, a=OneMore(lag=0.5), b=OneMore(lag=0.5))
    assert simulator.run(times=TIMES)["b.y"].tolist() == [1, 2, 3]
    assert simulator.run(times=TIMES, params={"a.lag": 0})["b.y"].tolist() == [2, 4, 6]
    with pytest.raises(PlantwireError, match=r"ring.b: it and ring.a each need.*give 0 where the block is made"):
        simulator.run(times=TIMES, params={"b.lag": 0})


def test_a_ring_without_delays_runs_only_where_its_clocks_never_meet(engine):
    simulator = ring(engine, a=OneMore(), b=OneMore())
    assert simulator.run(times=TIMES, params={"a.offset": 0.5})["a.y"].tolist() == [2, 4, 6]
    assert simulator.run(times=TIMES, params={"a.offset": 0.5, "a.period": 2})["a.y"].tolist() == [2, 2, 4]
    for params in ({}, {"a.offset": 1}, {"a.offset": 0.5, "a.period": 1.5}):
        with pytest.raises(PlantwireError, match=r"each need the other's result.*pre\("):
            simulator.run(times=TIMES, params=params)
