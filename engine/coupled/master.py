"""The loop over communication points, and the choice of the step between them."""

import math

import numpy as np

from plantwire.blocks.errors import warn_user
from plantwire.blocks.opaque import OpaqueError
from plantwire.blocks.units import show
from plantwire.compose.dae.model import Array
from plantwire.engine.coupled.instants import Exchange
from plantwire.engine.coupled.members import Member, NativeFailure, is_reached
from plantwire.engine.coupled.steps import RESOLUTION, Stepping
from plantwire.engine.protocol import SAME_INSTANT, Request

SLACK = 10.0
"""Interpolating a signal may err by this many times the run's tolerances, as that error does not accumulate."""

TIGHTEST = 1e-8
"""The tightest relative tolerance for signals. Linear interpolation then needs 10,000 steps for each period."""

FIRST_STEP = 1e-7
MOST_TINY_STEPS = 200
MOST_RETRIES = 40


class Master:
    """Moves a co-simulation along. `fixed` is the communication step, or None to choose it by an error estimate."""

    def __init__(self, exchange: Exchange, request: Request, fixed: float | None) -> None:
        coupling = exchange.coupling
        self.exchange, self.time, self.steps, self.rejected = exchange, request.start, 0, 0
        self._fixed, self._stop, self._longest = fixed, float(request.times[-1]), request.max_step
        slack = max(SLACK, TIGHTEST / request.rtol)
        self._rtol, self._atol = slack * request.rtol, slack * request.atol
        self._stepping = Stepping(exchange, fixed is not None, self._warn_of_late_jump)
        self._warned: set[Member] = set()
        self._bent = coupling.acts & coupling.moves & ~coupling.is_straight & (fixed is None)
        self._is_coupled = bool(len(coupling.coupled) or len(exchange.native.stepwise) or self._bent.any())
        self._peaks, self._slopes = np.zeros(len(self._bent)), np.zeros(len(self._bent))
        self._size = FIRST_STEP * self._stop if self._bent.any() else math.inf
        self._last_size, self._tiny_steps, self._retries, self._trouble = 0.0, 0, 0, 0.0
        self._worst, self._follows_event = (0.0, 0.0, ""), True

    def advance(self, target: float) -> None:
        """Take one communication step towards a time, and settle the instant at its end."""
        stepping, end = self._stepping, self._next_point(target)
        stepping.begin(self.time, saves=self._is_coupled)
        self._peaks = np.maximum(self._peaks, np.abs(stepping.first))
        tolerances = self._rtol * self._peaks + self._atol * self.exchange.coupling.nominals
        while not self._attempt(end, tolerances):
            stepping.undo()
            self.rejected += 1
        self.time, self.steps = stepping.end, self.steps + 1
        self._follows_event = self.exchange.settle(self.time)

    def changes(self) -> Array:
        """How the signals moved in the last step, without their jumps at its end."""
        return self._stepping.last - self._stepping.first

    def report(self) -> None:
        """Warn of errors that were found only after their step could no longer be repeated."""
        unit = self.exchange.coupling.model.time_unit
        for member, time in self.exchange.acted_early.items():
            warn_user(
                f"at t = {show(time, unit)}, an output of {member.name} jumps before a jump of its input can reach it. "
                "If it samples that input then, it is one sample late. Run it as model exchange, or offset the clocks"
            )
        error, time, path = self._worst
        if error > 10:
            at = show(time, unit)
            warn_user(
                f"at t = {at}, the signal into {path} was off by about {error * self._rtol:.1g} of its size for one "
                "communication step, which could not be repeated. Limit the step with max_step"
            )

    def _next_point(self, target: float) -> float:
        """The target, unless an event that is known ahead or a fixed communication point comes first."""
        end = min(member.upcoming() for member in self.exchange.members)
        if self._fixed:
            end = min(end, (math.floor(self.time * (1 + SAME_INSTANT) / self._fixed) + 1) * self._fixed)
        return target if is_reached(target, end) else end

    def _attempt(self, end: float, tolerances: Array) -> bool:
        """Try a step of the present size, choose the next size, and say whether the step stands."""
        stepping, tiny = self._stepping, 2.5 * RESOLUTION * max(end, 1e-3 * self._stop)
        size, left = min(max(self._size, 0.5 * tiny), self._longest if self._is_coupled else math.inf), end - self.time
        try:
            end = end if left <= 1.0001 * size else self.time + (0.5 * left if left < 2 * size else size)
            stepping.attempt(end, tolerances, self._rtol, self._atol)
        except (NativeFailure, OpaqueError) as error:
            self._retries = self._retries + 1 if self.time < self._trouble else 1
            is_curable = getattr(error, "is_step_too_long", True) and self._retries <= MOST_RETRIES
            if not (is_curable and stepping.can_undo()) or end - self.time <= tiny:
                raise
            self._size, self._trouble = 0.5 * (end - self.time), max(self._trouble, end)
            return False
        size = stepping.end - self.time
        if not self._bent.any():
            self._size *= 2
            stepping.accept(is_smooth=size > tiny)
            return True
        return self._judge(size, tolerances, is_tiny=size <= tiny)

    def _judge(self, size: float, tolerances: Array, *, is_tiny: bool) -> bool:
        """Accept or reject a step, and size the next. Linear interpolation errs by h^2 / 8 times the curvature."""
        stepping, paths = self._stepping, self.exchange.coupling.paths
        change = stepping.last - stepping.first
        curvature = np.abs(change - self._slopes * size) * (0.25 * size / (size + self._last_size))
        mismatch = 0.5 * np.abs(stepping.last - stepping.used)
        errors = np.where(self._bent, np.maximum(curvature, mismatch), 0.0) / tolerances
        row = int(np.argmax(errors))
        error, growth = float(errors[row]), 5.0 if stepping.can_roll_back else 2.0
        self._tiny_steps = self._tiny_steps + 1 if is_tiny else 0
        if self._tiny_steps > MOST_TINY_STEPS:
            fault = f"the signal into {paths[row]} changes too abruptly for any step"
            raise OpaqueError(f"{fault} at this tolerance. Give a fixed communication_step")
        factor = min(max(0.85 / math.sqrt(error), 0.1), growth) if error else growth
        if is_tiny:  # the step crossed a jump, so its error says nothing about the curvature
            self._size = max(self._size, size * factor)
        elif factor < growth or size * factor > self._size:
            self._size = size * factor
        if error > 1 and not is_tiny and stepping.can_undo():
            return False
        if not is_tiny:
            # A corner at the start of the step is estimated as curvature within it, but causes no error.
            if not self._follows_event or mismatch[row] >= 0.5 * curvature[row]:
                self._worst = max(self._worst, (error, self.time, paths[row]))
            self._slopes, self._last_size = change / size, size
        stepping.accept(is_smooth=not is_tiny)
        return True

    def _warn_of_late_jump(self, member: Member) -> None:
        if member not in self._warned:
            self._warned.add(member)
            at = show(self.time, self.exchange.coupling.model.time_unit)
            warn_user(
                f"an output of {member.name} jumps within the step from t = {at}, which cannot be repeated, so others "
                "see such jumps at the end of a step. Give a communication_step that meets their instants"
            )
