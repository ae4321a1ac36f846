"""What happens at a communication point, while time stands still: signals pass, and events happen in order."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from plantwire.blocks.errors import listing
from plantwire.blocks.opaque import OpaqueError
from plantwire.compose.dae.model import Array
from plantwire.engine.coupled.coupling import NATIVE, Coupling, evaluator
from plantwire.engine.coupled.fixed_point import fixed_point
from plantwire.engine.coupled.members import Member
from plantwire.engine.protocol import Request

MOST_SWEEPS = 60
MOST_EVENT_ITERATIONS = 100

AGREEMENT = 0.01
"""At an instant, the two ends of a signal agree to this fraction of the run's tolerances."""


class Exchange:
    """Holds the point through which the members see one another. `members` are in the order of the graph."""

    def __init__(self, coupling: Coupling, members: Sequence[Member], request: Request) -> None:
        self.coupling, self.native = coupling, members[NATIVE]
        self.members = [members[number] for number in coupling.order]
        self.point: Array = np.zeros(coupling.size)
        self.flowing: NDArray[np.intp] = np.array(
            [place for place in coupling.coupled if not coupling.is_stepwise(place)], int
        )
        self._stepwise = np.concatenate([member.stepwise for member in members])
        self._signals = evaluator(coupling.function, self.point, request.p)
        self._rtol, self._atol = max(AGREEMENT * request.rtol, 1e-13), AGREEMENT * request.atol
        self._nominals = np.array([coupling.variable(place).nominal for place in self.flowing])
        self._early = coupling.early_places(request.p) if coupling.has_loops else []
        self._samples = coupling.sample_sources if coupling.has_loops else {}
        self._ahead = [*self._early, *self._samples]
        self._start = None if request.resumed else request.start
        self._firing: list[Member] = []
        self._hiding = [member for member in self.members if member.hides_events]
        self.acted_early: dict[Member, float] = {}  # when each member first acted before its inputs jumped

    def signals(self, time: float) -> Array:
        """All signals, by the point as it is."""
        signals = self._signals(time)
        if not math.isfinite(signals.sum()):
            path = self.coupling.paths[np.argmin(np.isfinite(signals))]
            raise OpaqueError(f"the signal into {path} is not a finite number", is_step_too_long=True)
        return signals

    def start(self, time: float) -> None:
        """Find first values on which all members agree."""
        if self.coupling.has_loops:
            for member in self.members:
                if member is not self.native:
                    member.publish(self.point, jumps=True)
        for _ in range(MOST_EVENT_ITERATIONS):
            before = self.point[self.coupling.coupled]
            self._pass_signals(time, is_start=True)
            if not self.coupling.has_loops or self._agree(before, self.point[self.coupling.coupled], 1.0):
                break
        else:
            raise OpaqueError(f"the first values of {self._names()} depend on one another, and do not settle")
        for member in self.members:
            member.start()

    def settle(self, time: float) -> bool:
        """Run the event iteration of an instant over all members. Returns whether there were any events."""
        before, is_due = self.point[self._stepwise], any(member.is_due() for member in self.members)
        jumped = {member: member.inputs for member in self._hiding if member.has_jumped(self.point)}
        self._settle(time, self._hold(time, is_due or bool(jumped)) or is_due)
        for member, inputs in jumped.items():
            coincides = time != self._start and (is_due or len(jumped) > 1)
            if coincides and not (member.repeats_events or self._has_seen(member, inputs)):
                self.acted_early.setdefault(member, time)
        return is_due or bool((before != self.point[self._stepwise]).any())

    def _hold(self, time: float, has_events: bool) -> bool:
        """Freeze the outputs of members whose events run as soon as they are read. Returns whether there are any.

        At the start this includes each FMU that has an event due, because it is already in event mode.
        """
        if not (has_events and self.coupling.has_loops):
            return False
        held = [member for member in self._hiding if member.repeats_events]
        if time == self._start:
            held += [member for member in self.members if member is not self.native and member.is_due()]
        for member in held:
            member.held = self.point[member.places]
        return bool(held)

    def _settle(self, time: float, is_due: bool) -> None:
        for member in self.members:
            member.publish(self.point, jumps=True)
        if self.coupling.has_loops:
            self._pass_signals(time)
            if is_due:
                self._interleave(time, [member for member in self.members if member.is_due()])
        for _ in range(MOST_EVENT_ITERATIONS):
            busy = False
            for member in self.members:
                member.offer(self.signals(time)[member.span])
                if member.is_due() or not self._has_seen(member, member.settled):
                    busy |= self._fire(time, member)
                else:
                    member.publish(self.point, jumps=True)
            if not (busy and self.coupling.has_loops):
                return
        raise OpaqueError(f"the events of {self._names()} set one another off without end. Put a delay in the loop")

    def _fire(self, time: float, member: Member) -> bool:
        """Settle a member, and return whether the others see a change."""
        before = self.point[member.places]
        member.settle()
        member.publish(self.point, jumps=True)
        changed = bool((before != self.point[member.places]).any())
        if changed and self.coupling.has_loops:
            self._pass_signals(time)
        return changed

    def _interleave(self, time: float, due: list[Member]) -> None:
        """Fire the members of a loop that have events at one instant, until each has seen what the others' events do.

        As in a native plant, no action sees its own result.
        """
        if len(due) == 1 and not (due[0] is self.native and self._ahead):
            self._fire(time, due[0])
            return
        for member in due:
            if member.can_roll_back:
                member.save()
        seen: dict[Member, Array] = {}
        before, self._firing = self.point[self._ahead], due
        for _ in range(MOST_EVENT_ITERATIONS):
            is_stable = True
            for member in sorted(due, key=lambda each: not each.can_roll_back):
                if member in seen and not member.can_roll_back:
                    continue
                if member in seen:
                    self._take_back(time, member)
                is_stable &= member in seen and self._has_seen(member, seen[member])
                seen[member] = member.inputs
                self._fire(time, member)
            if is_stable or (len(due) == 1 and self._agree(before, self.point[self._ahead], 0.0)):
                self._firing = []
                return
        names = listing(member.name for member in due)
        raise OpaqueError(f"the actions of {names} each need the other's result at this instant. Delay one of them")

    def _take_back(self, time: float, member: Member) -> None:
        """Undo a member's events.

        When the native part's are undone, the opaque parts still see the changes that precede its actions: jumps of
        inputs, delayed values that arrive, and samples that do not feed straight back to their own action.
        """
        point, fired = self.point, self.point.copy()
        member.restore()
        member.publish(point, jumps=True)
        point[self._early] = fired[self._early]
        self._pass_signals(time)
        for place, sources in self._samples.items():
            if member is self.native and (old := point[place]) != fired[place]:
                read, point[place] = point[sources], fired[place]
                self._pass_signals(time)
                if not self._agree(read, point[sources], 1.0):
                    point[place] = old
                    self._pass_signals(time)

    def _pass_signals(self, time: float, *, is_start: bool = False) -> None:
        """Pass signals around until all outputs with direct feedthrough are consistent. No event runs."""

        def sweep(guess: Array) -> Array:
            self.point[self.flowing] = guess
            for member in self.members:
                if is_start or member is not self.native:
                    member.offer(self.signals(time)[member.span])
                    member.publish(self.point, jumps=member not in self._firing)
            return self.point[self.flowing]

        def tolerances(values: Array) -> Array:
            return self._rtol * np.abs(values) + self._atol * self._nominals  # type: ignore[no-any-return]

        if (worst := fixed_point(sweep, self.point[self.flowing], tolerances, MOST_SWEEPS)) >= 0:
            path = self.coupling.variable(self.flowing[worst]).path
            raise OpaqueError(f"no solution was found for the algebraic loop through {path}. Put a lag in the loop")
        self.native.offer(self.signals(time)[self.native.span])

    def _has_seen(self, member: Member, inputs: Array) -> bool:
        return inputs.shape == member.inputs.shape and self._agree(
            inputs, member.inputs, self.coupling.nominals[member.span]
        )

    def _agree(self, first: Array, second: Array, nominals: Array | float) -> bool:
        return bool((np.abs(first - second) <= self._rtol * np.abs(second) + self._atol * nominals).all())

    def _names(self) -> str:
        return listing(member.name for member in self.members)
