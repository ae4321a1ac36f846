"""A run of an FMU that brings equations only. CVODE solves them, and its events happen at their own instants."""

import ctypes
import math
from typing import Any

import numpy as np

from plantwire.blocks.errors import InputError
from plantwire.blocks.opaque import Numbers, OpaqueError, Setup
from plantwire.blocks.variables import Role
from plantwire.fmus.importing.bounces import Bounces
from plantwire.fmus.importing.components import Component
from plantwire.fmus.importing.instances import FmuInstance, Plan
from plantwire.fmus.importing.variables import size_of

SAFETY = 0.05
"""CVODE's tolerance as a fraction of the run's. It bounds the error of each step, and those errors add up."""

JUMP = 1e-4
"""An input has jumped if its new value differs from the extrapolated one by this fraction of its size."""

LOOKS = 500
"""Event indicators are evaluated at least this many times in a run, however smooth the states are."""

MOST_STALLED_STEPS = 2000


class ModelExchange(FmuInstance):
    """Between calls, the FMU stands at `time` with the present states and inputs."""

    _SAVED = (*FmuInstance._SAVED, "_signs", "_on_line", "_bounces")

    def __init__(self, component: Component, description: Any, plan: Plan, setup: Setup) -> None:
        self._solver: Any = None
        super().__init__(component, bool(description.modelExchange.canGetAndSetFMUstate), plan, setup)
        self._completes_steps = component.is_fmi2 or description.modelExchange.needsCompletedIntegratorStep
        self._count = sum(size_of(each.variable) for each in description.derivatives)
        indicators = sum(size_of(each.variable) for each in description.eventIndicators)
        roots = description.numberOfEventIndicators if component.is_fmi2 else indicators
        self._z: Numbers = np.zeros(roots)
        self._derivatives = np.zeros(max(self._count, 1))
        self._array = ctypes.c_double * self._count
        derivatives = "GetDerivatives" if component.is_fmi2 else "GetContinuousStateDerivatives"
        self._get_derivatives = component.bound(
            derivatives, self._array.from_address(self._derivatives.ctypes.data), self._count
        )
        self._get_indicators = component.bound("GetEventIndicators", np.ctypeslib.as_ctypes(self._z), roots)
        self._set_time, self._set_states = component.bound("SetTime"), component.bound("SetContinuousStates")
        self._acts = np.array(
            [each.acts_between_events for each in plan.variables.terminals if each.role == Role.INPUT], bool
        )
        self._line: tuple[float, Numbers, Numbers] | None = None
        self._signs, self._on_line, self._is_fresh = np.zeros(roots, bool), self._inputs, True
        self._bounces = Bounces(np.zeros(roots), np.zeros(roots))
        self._solver = self._new_solver()

    def settle(self) -> bool:
        is_own = self._is_event_due() or not (self._in_event or np.array_equal(self._present_signs(), self._signs))
        is_off_line = np.abs(self._inputs - self._on_line) > JUMP * np.abs(self._inputs) + self.setup.atol
        has_jumped = (is_off_line & self._acts).any()
        if is_own or has_jumped or self._in_event or self._steps_wait():
            before = self._motion() if is_own and self._count and not (self._in_event or has_jumped) else None
            flight = self.time - max(self._last_event, self.setup.start)
            self._run_event()
            if not self._ends:
                self.component.call("enterContinuousTimeMode")
                self._note_bounces(before, flight)
                self._signs, self._on_line, self._is_fresh = self._present_signs(), self._inputs, True
        return is_own

    def advance(self, time: float, slopes: Numbers, stairs: int) -> float:
        start, end = self.time, self._end_of_step(time)
        self._line = (start, self._inputs[self._flowing], slopes[self._flowing]) if slopes.any() else None
        if self._count or len(self._z):
            self._integrate(end)
        else:
            self._arrive(end)
        self._inputs = self._on_line = self._inputs + slopes * (self.time - start)
        return self.time

    def restore(self) -> None:
        super().restore()
        self._is_fresh = True

    def close(self) -> None:
        if self._solver:
            self._solver.close()
        super().close()

    def _new_solver(self) -> Any:
        try:
            from plantwire.fmus.importing.cvode import Cvode
        except OSError:
            self.close()
            fault = "FMPy has no solver for model exchange on this platform"
            raise InputError(f"{self.component.origin}: {fault}. Give kind='co-simulation'") from None
        return Cvode((self._count, len(self._z)), self._write_derivatives, self._indicators)

    def _integrate(self, end: float) -> None:
        from plantwire.fmus.importing.cvode import deferred_interrupts

        span = max(self.setup.stop, end) - self.setup.start
        self._solver.limit(min(self.setup.max_step, span / LOOKS if len(self._z) else math.inf))
        stalled = 0
        with deferred_interrupts() as interrupts:
            while self.time < end and not (self._has_event or self._ends or interrupts):
                time, has_crossed = self._step(end)
                stalled = stalled + 1 if time - self.time <= 1e-13 * time else 0
                if stalled > MOST_STALLED_STEPS:
                    raise OpaqueError(
                        f"a state of {self.component.origin} escapes, or changes too abruptly for any step"
                    )
                self._arrive(min(time, end))
                self._has_event |= has_crossed
                if self._bounces.floors.any():
                    self._check_bounces()

    def _motion(self) -> tuple[Numbers, Numbers, Numbers]:
        """The present states, derivatives and indicators. Derivatives that are undefined past a switch are zero."""
        try:
            self._get_derivatives()
        except OpaqueError as error:
            if not error.is_step_too_long:
                raise
            self._derivatives[:] = 0.0
        return self._states(), self._derivatives.copy(), self._present_indicators().copy()

    def _states(self) -> Numbers:
        states = np.zeros(self._count)
        self.component.call("getContinuousStates", np.ctypeslib.as_ctypes(states), self._count)
        return states

    def _note_bounces(self, before: tuple[Numbers, Numbers, Numbers] | None, flight: float) -> None:
        if before is None:  # an input may have jumped, so the limits of earlier bounces no longer hold
            self._bounces = self._bounces._replace(floors=np.zeros(len(self._z)))
        elif (crossed := (before[2] > 0) != self._signs).any() and (before[0] != self._states()).any():
            states, derivatives, indicators = self._motion()
            approach, leave = (self._indicator_slopes(states, each, indicators) for each in (before[1], derivatives))
            self._bounces = self._bounces.after_event(before[2], indicators, approach * crossed, leave, flight)

    def _indicator_slopes(self, states: Numbers, derivatives: Numbers, indicators: Numbers) -> Numbers:
        ahead = 1e-9 * max(self.time, 1e-3 * self.setup.stop)
        moved = states + ahead * np.nan_to_num(derivatives)
        slopes = (self._indicators(self.time + ahead, moved.ctypes.data) - indicators) / ahead
        self._put(self.time, states.ctypes.data)
        self._write_flowing(self._inputs[self._flowing])
        return slopes

    def _check_bounces(self) -> None:
        self._bounces = self._bounces.after_step(self._present_indicators())
        if self._bounces.is_missed(self._z):
            fault = "it shows Zeno behaviour: its events pile up, as a ball's bounces do, until they cannot be found"
            raise OpaqueError(f"{self.component.origin} chatters: {fault}. Stop before that, or let it come to rest")

    def _step(self, end: float) -> tuple[float, bool]:
        """Take one step. If the solver fails, as it may at a kink in an input, restart it and try once more."""
        while True:
            was_fresh = self._is_fresh
            if was_fresh:
                self._restart()
            try:
                return self._solver.step(end)  # type: ignore[no-any-return]
            except OpaqueError as error:
                if self.component.origin in str(error):
                    raise
                if was_fresh:
                    raise OpaqueError(f"the solver cannot go on with {self.component.origin}: {error}") from None
                self._is_fresh = True
                self._put(self.time, self._solver.address)

    def _restart(self) -> None:
        nominals = np.ones(max(self._count, 1))
        if self._count:
            self._solver.x[:] = self._states()
            self.component.call(
                "getNominalsOfContinuousStates", self._array.from_address(nominals.ctypes.data), self._count
            )
        nominals = np.where((nominals > 0) & (nominals < math.inf), nominals, 1.0)
        self._solver.restart(self.time, max(SAFETY * self.setup.rtol, 1e-14), SAFETY * self.setup.atol * nominals)
        self._is_fresh = False

    def _arrive(self, time: float) -> None:
        self._put(time, self._solver.address)
        self.time = time
        if self._completes_steps:
            self._has_event, self._ends = self.component.call("completedIntegratorStep", not self.can_roll_back)

    def _put(self, time: float, states: int) -> None:
        self._set_time(self._clock(time))
        if self._line:
            start, values, slopes = self._line
            self._write_flowing(values + slopes * (time - start))
        if self._count:
            self._set_states(self._array.from_address(states), self._count)

    def _write_derivatives(self, time: float, states: int, out: int) -> None:
        if self._count:
            self._put(time, states)
            self._get_derivatives()
            if not math.isfinite(self._derivatives.sum()):
                raise OpaqueError(f"a rate of {self.component.origin} is not a finite number", is_step_too_long=True)
        ctypes.memmove(out, self._derivatives.ctypes.data, self._derivatives.nbytes)

    def _indicators(self, time: float, states: int) -> Numbers:
        self._put(time, states)
        self._get_indicators()
        return self._z

    def _present_indicators(self) -> Numbers:
        if len(self._z):
            self._get_indicators()
        return self._z

    def _present_signs(self) -> Any:
        return self._present_indicators() > 0
