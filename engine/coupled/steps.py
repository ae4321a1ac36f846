"""One communication step: each member moves in turn, with its inputs on straight lines to their values at the end.

Where a loop leaves such a value unknown, it is extrapolated, and the members that can roll back repeat the step until
they have all used what the others gave. An event that others would see ends the step.
"""

import contextlib
import math
from collections.abc import Callable

import numpy as np

from plantwire.blocks.opaque import OpaqueError
from plantwire.compose.dae.model import Array
from plantwire.engine.coupled.fixed_point import fixed_point
from plantwire.engine.coupled.instants import Exchange
from plantwire.engine.coupled.members import Member, is_reached

MOST_SWEEPS = 15
MOST_CUTS = 20

RESOLUTION = 2e-10
"""A jump that is not known in advance is located to this fraction of the time."""

WORTH_REPEATING = 0.3
"""A member repeats a step where its inputs were off by this fraction of their tolerance."""


class _Cut(Exception):
    """A member has met an event, and the step must end there."""


class Stepping:
    """Moves the members from one settled instant to the next. `warn` is told of a member whose jump was seen late."""

    def __init__(self, exchange: Exchange, is_fixed: bool, warn: Callable[[Member], None]) -> None:
        self.exchange, self._is_fixed, self._warn = exchange, is_fixed, warn
        coupling, self._members = exchange.coupling, exchange.members
        self._acts = coupling.acts & coupling.moves
        variables = [coupling.variable(place) for place in exchange.flowing]
        self._low, self._high, self._nominals = (
            np.array([(v.low, v.high, v.nominal) for v in variables]).reshape(-1, 3).T
        )
        self.can_roll_back = all(member.can_roll_back for member in self._members)
        self._slopes = np.zeros(len(exchange.flowing))
        self._prompt_jumps = dict.fromkeys(self._members, 0)

    def begin(self, time: float, *, saves: bool) -> None:
        """Note where a step starts. Without `saves`, nothing will go back there."""
        self.start, self._saves = time, saves
        self._point = self.exchange.point.copy()
        self.first = self.exchange.signals(time)
        for member in self._members:
            if saves and member.can_roll_back:
                member.save()

    def attempt(self, end: float, tolerances: Array, rtol: float, atol: float) -> None:
        """Move all members towards `end`. They stand at `self.end` then, with the signals `last` and `used`."""
        self.end, self._tolerances, self._rtol = end, tolerances, rtol
        self.used, self._moved, self._cuts = self.first.copy(), set[Member](), 0
        exchange = self.exchange

        def scale(values: Array) -> Array:
            return rtol * np.abs(values) + atol * self._nominals  # type: ignore[no-any-return]

        while True:
            guess = self._point[exchange.flowing] + self._slopes * (self.end - self.start)
            with contextlib.suppress(_Cut):
                guess = np.minimum(np.maximum(guess, self._low), self._high)
                if exchange.coupling.has_loops:
                    worst = fixed_point(self._sweep, guess, scale, MOST_SWEEPS)
                else:
                    self._sweep(guess)
                    worst = -1
                break
        if worst >= 0:
            path = exchange.coupling.variable(exchange.flowing[worst]).path
            fault = f"the loop through {path} does not settle within a step. Give a shorter communication_step"
            raise OpaqueError(fault, is_step_too_long=True)
        self.last = exchange.signals(self.end)

    def can_undo(self) -> bool:
        """Whether all that has moved can go back."""
        return self._saves and all(member.can_roll_back or member not in self._moved for member in self._members)

    def undo(self) -> None:
        """Go back to the start of the step."""
        for member in self._moved:
            member.restore()
        self.exchange.point[:] = self._point

    def accept(self, *, is_smooth: bool) -> None:
        """Keep the step. Its slopes go on into the next, unless it crossed a jump."""
        if is_smooth:
            flowing = self.exchange.flowing
            self._slopes = (self.exchange.point[flowing] - self._point[flowing]) / (self.end - self.start)

    def _sweep(self, guess: Array) -> Array:
        exchange = self.exchange
        exchange.point[exchange.flowing] = guess
        for member in self._members:
            span, wanted = member.span, exchange.signals(self.end)[member.span]
            if member not in self._moved:
                self._move(member, wanted)
            elif member.can_roll_back:
                misses = np.abs(wanted - self.used[span]) > WORTH_REPEATING * self._tolerances[span]
                if (misses & self._acts[span]).any():
                    member.restore()
                    self._move(member, wanted)
            member.offer(wanted)
            member.publish(exchange.point, jumps=False)
        return exchange.point[exchange.flowing]

    def _move(self, member: Member, wanted: Array) -> None:
        span, length = member.span, self.end - self.start
        slopes = np.where(self._acts[span], (wanted - self.first[span]) / length, 0.0)
        is_repeated = member.can_roll_back and self.exchange.coupling.has_loops
        if self._is_fixed and not (member.takes_slopes or is_repeated):
            slopes[:] = 0.0  # one call for each step, with the inputs of its start, is what such an FMU expects
        others = self._moved - {member}
        may_cut = self._saves and self._cuts < MOST_CUTS and all(each.can_roll_back for each in others)
        self._moved.add(member)
        self.used[span] = wanted
        self._follow(member, self.end, slopes, stops=may_cut)
        if may_cut and member.has_jumped(self._point) and member.can_roll_back and self._prompt_jumps[member] < 3:
            self._locate(member, slopes)
        elif member.has_jumped(self._point) and not self._is_fixed and length > 2.5 * RESOLUTION * self.end:
            self._warn(member)
        if member.time < self.end:
            self.end, self._cuts = member.time, self._cuts + 1
            self.used[span] = self.first[span] + (wanted - self.first[span]) * (self.end - self.start) / length
            for each in others:
                each.restore()
            self._moved = {member}
            raise _Cut

    def _follow(self, member: Member, end: float, slopes: Array, *, stops: bool) -> None:
        """Move a member along lines, through its own events unless it `stops` at one that others would see."""
        while True:
            member.advance(end, slopes, 1 if member.takes_slopes else self._stairs(member, end, slopes))
            if member.time == end or (stops and len(member.places) and not is_reached(member.time, self.start)):
                return
            member.settle()

    def _stairs(self, member: Member, end: float, slopes: Array) -> int:
        """Into how many constant pieces to cut an input's ramp, for an error like that of the interpolation."""
        if self._is_fixed:
            return 1
        rises = np.abs(slopes) * (end - member.time)
        fractions = rises / (self._tolerances[member.span] / self._rtol + rises)
        return max(1, math.ceil(fractions.max(initial=0.0) / math.sqrt(8 * self._rtol)))

    def _locate(self, member: Member, slopes: Array) -> None:
        """Bisect for a member's jump, and leave it just before; or just after, if the step starts that close."""
        before, after, gap = self.start, member.time, RESOLUTION * member.time
        if after - before <= 2.5 * gap:
            return
        # Try the ends first. A jump is often where the last step was cut, or at an output time on a clock tick.
        probes = [after - gap, before + 2 * gap]
        while after - before > 1.5 * gap and (before > self.start or probes or after - before > 2.5 * gap):
            probe = probes.pop() if probes else 0.5 * (before + after)
            member.restore()
            self._follow(member, probe, slopes, stops=False)
            if not member.has_jumped(self._point):
                before = probe
            elif before == self.start:
                # An output that changes in every step, however short, has no instant of change to locate.
                self._prompt_jumps[member] += 1
                return
            else:
                after = probe
        self._prompt_jumps[member] = 0
        if member.time != before:
            member.restore()
            self._follow(member, before, slopes, stops=False)
