"""The search for a maximum along one variable, as a state machine: bracketing, then golden section or Fibonacci.

Each step is a formula without branches. So the same step runs on numbers, and as an action of a block.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from plantwire import blocks

FIRST, SECOND, BRACKETING, PAIRING, NARROWING, DONE = range(6)

_GOLDEN = (1 + math.sqrt(5)) / 2
_SLACK = 0.1  # the fraction of the tolerance that keeps the last two points of a Fibonacci search apart


class Arithmetic(NamedTuple):
    """The functions that a step is written with."""

    where: Callable[..., Any]
    minimum: Callable[..., Any]
    maximum: Callable[..., Any]
    floor: Callable[..., Any]
    log: Callable[..., Any]


NUMBERS = Arithmetic(lambda condition, a, b: a if condition else b, min, max, math.floor, math.log)
EXPRESSIONS = Arithmetic(blocks.where, blocks.minimum, blocks.maximum, blocks.floor, blocks.log)


class State(NamedTuple):
    """Where a search stands."""

    phase: Any
    probe: Any  # the value that is being tried
    best: Any  # the value that the probe is compared with
    best_reading: Any
    behind: Any  # while bracketing, the value on the other side of `best`
    stride: Any
    lower: Any  # the maximum lies from `lower` to `upper`
    upper: Any
    rank: Any  # in a Fibonacci search, the interval is F(rank) units long


class LineSearch(NamedTuple):
    """The settings of a search between `low` and `high`."""

    low: Any
    high: Any
    tolerance: Any
    fibonacci: bool
    using: Arithmetic

    def begun(self, guess: Any, stride: Any) -> State:
        """The state before the first reading. From a bound, the stride points inwards."""
        where = self.using.where
        stride = where(guess >= self.high, -abs(stride), where(guess <= self.low, abs(stride), stride))
        return State(FIRST, guess, guess, 0, guess, stride, self.low, self.high, 0)

    def after(self, state: State, reading: Any) -> State:
        """The state after the probe has been read."""
        kept = state._replace(best=state.probe, best_reading=reading)
        steps = {
            FIRST: kept._replace(phase=SECOND, probe=self._inside(state.probe + state.stride)),
            SECOND: self._bracketing(state, reading),
            PAIRING: kept._replace(phase=NARROWING, probe=self._points(state)[1]),
            NARROWING: self._narrowing(state, reading),
        }
        steps[BRACKETING] = steps[SECOND]
        result = state
        for phase, step in steps.items():
            result = self._either(state.phase == phase, step, result)
        return result

    def _bracketing(self, state: State, reading: Any) -> State:
        rose = reading > state.best_reading
        moved = state._replace(behind=state.best, best=state.probe, best_reading=reading)
        ahead = self._either(rose, moved, state._replace(behind=state.probe, stride=-state.stride))
        ahead = ahead._replace(phase=BRACKETING, probe=self._inside(ahead.best + ahead.stride))
        passed = (state.phase == BRACKETING) & (reading <= state.best_reading)
        ends = self._either(passed, state, ahead)
        return self._either(passed | (ahead.probe == ahead.best), self._enclosed(ends), ahead)

    def _enclosed(self, state: State) -> State:
        """The state that begins the narrowing, once the maximum is bracketed between `behind` and the probe."""
        lower, upper = self.using.minimum(state.behind, state.probe), self.using.maximum(state.behind, state.probe)
        rank = self._rank((upper - lower) / ((1 - _SLACK) * self.tolerance)) if self.fibonacci else 0
        state = state._replace(phase=PAIRING, lower=lower, upper=upper, rank=rank)
        return state._replace(probe=self._points(state)[0])

    def _narrowing(self, state: State, reading: Any) -> State:
        where, on_left = self.using.where, state.probe < state.best
        left, right = where(on_left, state.probe, state.best), where(on_left, state.best, state.probe)
        at_left, at_right = where(on_left, reading, state.best_reading), where(on_left, state.best_reading, reading)
        leftwards = at_left > at_right
        state = self._either(
            leftwards,
            state._replace(upper=right, best=left, best_reading=at_left),
            state._replace(lower=left, best=right, best_reading=at_right),
        )
        state = state._replace(rank=state.rank - 1 if self.fibonacci else 0)
        return self._either(
            state.upper - state.lower <= self.tolerance,
            state._replace(phase=DONE, probe=(state.lower + state.upper) / 2),
            state._replace(probe=where(leftwards, *self._points(state))),
        )

    def _points(self, state: State) -> tuple[Any, Any]:
        """The two points inside the interval, from left to right."""
        width = state.upper - state.lower
        reach = width / _GOLDEN
        if self.fibonacci:
            # The last two points would coincide in the middle, so the new one is moved a little to the side.
            middle = width / 2 + self.using.minimum(0.9 * _SLACK * self.tolerance, width / 4)
            rank = self.using.maximum(state.rank, 2)
            reach = self.using.where(rank > 2, width * self._fibonacci(rank - 1) / self._fibonacci(rank), middle)
        return state.upper - reach, state.lower + reach

    def _fibonacci(self, rank: Any) -> Any:
        """1, 1, 2, 3, 5 and so on from rank 0, by Binet's formula."""
        return self.using.floor(_GOLDEN ** (rank + 1) / math.sqrt(5) + 0.5)

    def _rank(self, least: Any) -> Any:
        """The first rank from 2 whose Fibonacci number is at least this."""
        least = self.using.maximum(least, 2)
        rank = self.using.floor(self.using.log(least * math.sqrt(5)) / math.log(_GOLDEN)) - 1
        return rank + sum(self.using.where(self._fibonacci(rank + k) < least, 1, 0) for k in (0, 1))

    def _inside(self, value: Any) -> Any:
        return self.using.minimum(self.using.maximum(value, self.low), self.high)

    def _either(self, condition: Any, a: State, b: State) -> State:
        return State(*(x if x is y else self.using.where(condition, x, y) for x, y in zip(a, b, strict=True)))
