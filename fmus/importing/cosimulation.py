"""A run of an FMU that brings its own solver."""

import ctypes
from typing import Any

from plantwire.blocks.opaque import Numbers, OpaqueError, Setup
from plantwire.engine.coupled.members import is_reached
from plantwire.fmus.importing.components import Component
from plantwire.fmus.importing.instances import FmuInstance, Plan

_LAST_SUCCESSFUL_TIME, _TERMINATED = 2, 3

TRIAL_STEP = 1e-7
"""The length of a trial step, as a fraction of the run: states hardly move, but an FMU's solver accepts it."""


class Cosimulation(FmuInstance):
    """Takes steps of any length. With FMI 3's event mode, a step ends early at an event."""

    _SAVED = (*FmuInstance._SAVED, "_slopes", "_now")

    def __init__(self, component: Component, interface: Any, plan: Plan, setup: Setup, period: float = 0.0) -> None:
        self.may_answer_late, self._trial_step = not component.is_plantwires, period or TRIAL_STEP * setup.stop
        setup = setup._replace(stop=setup.stop + self.may_answer_late * setup.trial_steps * self._trial_step)
        super().__init__(component, bool(interface.canGetAndSetFMUstate), plan, setup)
        self.takes_slopes = component.is_fmi2 and bool(interface.canInterpolateInputs)
        self.hides_events = not component.has_event_mode
        self.repeats_events = self.hides_events and component.is_plantwires
        self._slopes = [0.0] * len(self._flowing)
        self._references = [slot.variable.valueReference for slot in self._flowing_slots]
        self._now = plan.origin + setup.start  # the sum of the steps, as the FMU counts it
        self._has_jumped = False
        self._do_step = component.bound("DoStep")
        self._flags = ctypes.c_bool(), ctypes.c_bool(), ctypes.c_bool()  # an event, the end, an early return
        self._reached = ctypes.c_double()
        self._answers = () if component.is_fmi2 else (*map(ctypes.byref, self._flags), ctypes.byref(self._reached))

    def settle(self) -> bool:
        is_own = self._is_event_due()
        if is_own or self._in_event or self._steps_wait() or self._has_jumped:
            self._run_event()
            if not self._ends:
                self.component.call("enterStepMode")
        self._has_jumped = False
        return is_own

    def conclude(self) -> None:
        if self.repeats_events:
            self._do_step(self._now, 0.0, not self.can_roll_back, *self._answers)

    def set_inputs(self, values: Numbers) -> None:
        self._has_jumped = self._is_running and self.component.has_event_mode
        super().set_inputs(values)

    def advance(self, time: float, slopes: Numbers, stairs: int) -> float:
        start, end = self.time, self._end_of_step(time)
        values, lines = self._inputs[self._flowing], slopes[self._flowing]
        if self.takes_slopes and (lines.any() or any(self._slopes)):
            self._slopes = lines.tolist()
            self._write_flowing(values)
            self.component.call("setRealInputDerivatives", self._references, [1] * len(lines), self._slopes)
        if self.takes_slopes or not lines.any():
            self._go(end)
        else:
            self._climb(end, values, lines, stairs)
        if lines.any():
            self._inputs = self._inputs + slopes * (self.time - start)
            self._write_flowing(self._inputs[self._flowing])
        return self.time

    def take_trial_step(self) -> None:
        self._go(self._end_of_step(self.time + self._trial_step))

    def _climb(self, end: float, values: Numbers, slopes: Numbers, stairs: int) -> None:
        start, tread = self.time, (end - self.time) / stairs
        for stair in range(1, stairs + 1):
            self._go(start + (stair - 0.5) * tread)
            if self._has_event or self._ends:
                return
            self._write_flowing(values + slopes * (stair * tread))
        self._go(end)

    def _go(self, end: float) -> None:
        while self.time < end and not (self._has_event or self._ends):
            is_last = end - self.time <= self.setup.max_step * (1 + 1e-9)
            self._step(end if is_last else self.time + self.setup.max_step)

    def _step(self, end: float) -> None:
        size = self._clock(end) - self._now
        try:
            self._do_step(self._now, size, not self.can_roll_back, *self._answers)
        except OpaqueError as error:
            if not (error.is_step_too_long and self.component.is_fmi2 and self._has_terminated()):
                raise
            self._ends, self._now = True, self.component.call("getRealStatus", _LAST_SUCCESSFUL_TIME)
            self.time = self._now - self.origin
            return
        event, self._ends, is_early = (each.value for each in self._flags)
        self._has_event = event and self.component.has_event_mode
        if self._ends or (is_early and self.component.has_event_mode):
            if self._reached.value <= self._now and not (event or self._ends):
                raise OpaqueError(f"{self.component.origin} returns early from a step, and gains no time")
            self._now = min(max(self._reached.value, self._now), self._now + size)
            self.time = end if is_reached(end, self._now - self.origin) else self._now - self.origin
        else:
            self.time, self._now = end, self._now + size

    def _has_terminated(self) -> bool:
        try:
            return bool(self.component.call("getBooleanStatus", _TERMINATED))
        except OpaqueError:
            return False


class EvenCosimulation(Cosimulation):
    """Takes steps of one length only. To the plant it is a sampled block: its outputs change as each step ends."""

    _SAVED = (*Cosimulation._SAVED, "_first", "_period", "_count", "_latest")

    def __init__(self, component: Component, interface: Any, plan: Plan, setup: Setup, period: float) -> None:
        super().__init__(component, interface, plan, setup, period)
        self._first, self._period, self._count, self._latest = setup.start, period, 0, self._inputs
        self.can_roll_back, self.takes_slopes = False, True
        self.hides_events = self.repeats_events = False

    def set_inputs(self, values: Numbers) -> None:
        """Set the inputs. The FMU gets them only at the start of one of its steps."""
        self._latest = values
        if is_reached(self.time, self._step_time(0)):
            super().set_inputs(values)

    def upcoming(self) -> float:
        return self.time if self._has_event or self._in_event else self._step_time(1)

    def settle(self) -> bool:
        if is_reached(self._step_time(1), self.time):
            self._do_step(self.origin + self._step_time(0), self._period, True, *self._answers)
            event, self._ends, _ = (each.value for each in self._flags)
            self._has_event, self._count = event and self.component.has_event_mode, self._count + 1
        self.set_inputs(self._latest)
        return is_reached(self.time, self._step_time(0)) and not self._ends and super().settle()

    def advance(self, time: float, slopes: Numbers, stairs: int) -> float:
        self._end_of_step(time)
        self.time = time
        return time

    def take_trial_step(self) -> None:
        self.time = self._end_of_step(self._step_time(1))
        self.settle()

    def _step_time(self, ahead: int) -> float:
        """When the present step of the FMU began, or a later one will."""
        return self._first + (self._count + ahead) * self._period
