"""Seeded noise in whole numbers below 2^53, which every engine and every FMU computes exactly alike.

The generator is L'Ecuyer's, "Efficient and portable combined random number generators", 1988.
"""

import math

from plantwire.blocks import Block, Expr, Param, cos, discrete, floor, log, param, require, sqrt
from plantwire.blocks.block import Equations

_MODULI = (2147483563, 2147483399)
_MULTIPLIERS = (40014, 40692)
_PRIME = 67108859  # below 2^26, so that squares are exact; and 2 modulo 3, so that cubing is one-to-one


def _scrambled(x: Expr) -> Expr:
    """A permutation that takes neighbouring seeds far apart. Without it, their sequences would be correlated."""
    for shift in (20011213, 48271331):
        x = (x + shift) % _PRIME
        x = x * x % _PRIME * x % _PRIME
    return x


class Noise(Block):
    """A sequence of independent standard normal numbers, for the actions of the block that has it as a part."""

    seed: Param = param(default=0, ge=0, lt=2.0**52, doc="a whole number that picks the sequence")
    first = discrete(start=1 + _scrambled(seed), random=True)
    second = discrete(start=1 + _scrambled(_scrambled(seed + 1) + floor(seed / _PRIME)), random=True)

    def draw(self) -> tuple[Expr, list[Expr]]:
        """The next number, by the method of Box and Muller, and the assignments that move the sequence on."""
        state, uniform = [self.first, self.second], []
        for _ in range(2):
            state = [x * a % m for x, a, m in zip(state, _MULTIPLIERS, _MODULI, strict=True)]
            uniform.append(((state[0] - state[1]) % (_MODULI[0] - 1) + 1) / _MODULI[0])
        normal = sqrt(-2 * log(uniform[0])) * cos(2 * math.pi * uniform[1])
        return normal, [self.first.set(state[0]), self.second.set(state[1])]

    def equations(self) -> Equations:
        yield require(self.seed == floor(self.seed), "the seed must be a whole number")
