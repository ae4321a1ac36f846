"""Blocks nest 200 deep, and deeper ones are refused by name."""

import sys

import pytest

from plantwire.blocks import Block, ModelError, der, option, var
from plantwire.compose import check


class Doll(Block):
    depth = option()
    x = var(start=1)

    def build(self):
        if self.depth:
            self.inner = [Doll(depth=self.depth - 1)]

    def equations(self):
        yield der(self.x) == -self.x


class Box(Block):
    content = option()


def boxed(depth):
    block = Doll(depth=0)
    for _ in range(depth):
        block = Box(content=block)
    return block


@pytest.fixture(autouse=True)
def default_recursion_limit():
    before = sys.getrecursionlimit()
    sys.setrecursionlimit(1000)
    yield
    sys.setrecursionlimit(before)


@pytest.mark.parametrize(("make", "states"), [(lambda: Doll(depth=199), 200), (lambda: boxed(199), 1)])
def test_blocks_nested_199_deep_compile(make, states):
    assert len(check(make()).states) == states


@pytest.mark.parametrize("make", [lambda: Doll(depth=-1), lambda: boxed(3000)])
def test_nesting_without_end_is_named(make):
    with pytest.raises(ModelError, match="nested over 200 deep"):
        check(make())
    assert check(Doll(depth=2)).ok
