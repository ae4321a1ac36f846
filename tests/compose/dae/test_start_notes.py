"""What `check` and `Model.dae` say of the start."""

import pytest

from plantwire.blocks import Block, Input, delay, der, discrete, pre, time, var, when
from plantwire.compose import check, flatten


class Sump(Block):
    level, running = var("m", start=2.5), discrete(start=0)
    time_unit = "h"

    def equations(self):
        yield der(self.level) == 1 - 3 * self.running
        yield when(self.level > 2).do(self.running.set(1)), when(self.level < 1).do(self.running.set(0))


def test_a_when_that_is_true_at_the_start_is_noted():
    report = check(Sump())
    (note,) = report.notes
    assert report.ok and "when(level > 2) is true at the start" in note and "running stays 0" in note


@pytest.mark.parametrize("start", [{"level": 1.5}, {"level": 2.5, "running": 1}, {"level": 0.5}])
def test_a_when_that_is_false_or_has_nothing_to_do_is_not(start):
    assert not check(Sump(start=start)).notes


def test_so_is_a_when_on_the_time_or_an_input():
    class Counter(Block):
        u, first, second = Input(default=3), discrete(start=0), discrete(start=0)

        def equations(self):
            yield when(self.u > 1).do(self.first.set(pre(self.first) + 1)), when(time < 5).do(self.second.set(1))

    assert len(check(Counter()).notes) == 2


def test_the_default_of_a_delay_is_its_first_value():
    class Echo(Block):
        u, x, y = Input(default=3), var(start=2), var()

        def equations(self):
            yield der(self.x) == -delay(self.x, 1), self.y == delay(delay(self.x * self.u, 1) + 1, 2)

    assert sorted(flatten(Echo()).dae.defaults["u"]) == pytest.approx([2, 3, 6, 7])
