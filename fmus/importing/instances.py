"""What a run of an FMU does alike in model exchange and in co-simulation."""

import base64
import json
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from plantwire.blocks.errors import InputError
from plantwire.blocks.opaque import Numbers, OpaqueError, Setup
from plantwire.blocks.variables import Role
from plantwire.engine.coupled.members import is_reached
from plantwire.fmus.importing.components import Access, Component
from plantwire.fmus.importing.variables import Variables

MOST_EVENT_ITERATIONS = 1000

CHATTER_LIMIT = 200
CHATTER_WINDOW = 1e-9
"""An FMU chatters after `CHATTER_LIMIT` events in a row, each within this fraction of the time from the last."""


class Plan(NamedTuple):
    """What all runs of an imported FMU share. Its own clock reads `origin` at the plant's time zero."""

    variables: Variables
    texts: Mapping[str, str]
    origin: float


class FmuInstance:
    """See `blocks.opaque.Instance`. `time` counts from the plant's zero."""

    _SAVED: tuple[str, ...] = (
        "time",
        "_inputs",
        "_steps_given",
        "_next_event",
        "_announced",
        "_has_event",
        "_in_event",
        "_ends",
    )

    takes_slopes = True
    hides_events = repeats_events = may_answer_late = False

    def __init__(self, component: Component, can_roll_back: bool, plan: Plan, setup: Setup) -> None:
        self.component, self.can_roll_back, self.setup = component, can_roll_back, setup
        self._slots, self.origin = plan.variables.slots, plan.origin
        inputs = [each for each in plan.variables.terminals if each.role == Role.INPUT]
        self._flowing = np.flatnonzero([not each.is_stepwise for each in inputs])
        self._stepwise = np.flatnonzero([each.is_stepwise for each in inputs])
        self._flowing_slots = [self._slots[inputs[k].path] for k in self._flowing]
        self._write_flowing = Access(component, self._flowing_slots).write
        self._write_stepwise = Access(component, [self._slots[inputs[k].path] for k in self._stepwise]).write
        self.start_inputs = np.array([self._slots[each.path].start for each in inputs], float)
        self._inputs = np.full(len(inputs), np.nan)
        self._steps_given = self._inputs[self._stepwise]
        self.time, self._next_event, self._last_event, self._chatter_count = setup.start, math.inf, -math.inf, 0
        self._announced = math.inf  # the next event, on the FMU's own clock
        self._is_running = self._has_event = self._in_event = self._ends = False
        try:
            self._set_values(setup.values)
            self._set_texts(plan, "parameter")
            component.enter_initialisation(setup, plan.origin)
            self._set_texts(plan, "input")
        except OpaqueError as error:
            self.close()
            raise InputError(str(error)) from None

    @property
    def has_failed(self) -> bool:
        return self.component.has_failed

    def reader(self, paths: Sequence[str]) -> Callable[[], Numbers]:
        return Access(self.component, [self._slots[path] for path in paths]).read

    def set_inputs(self, values: Numbers) -> None:
        """Set the inputs. If the FMU has an event mode, discrete inputs are written only once it is in that mode."""
        flowing = values[self._flowing]
        if (flowing != self._inputs[self._flowing]).any():
            self._write_flowing(flowing)
        self._inputs = values
        if not (self._is_running and self.component.has_event_mode):
            self._give_steps()

    def start(self) -> None:
        self.component.call("exitInitializationMode")
        self._is_running, self._in_event = True, self.component.has_event_mode

    def settle(self) -> bool:
        raise NotImplementedError  # each kind of FMU has its own

    def conclude(self) -> None:
        pass

    def take_trial_step(self) -> None:
        pass

    def upcoming(self) -> float:
        return self.time if self._has_event or self._in_event else self._next_event

    def save(self) -> None:
        self.component.save()
        self._saved = {name: getattr(self, name) for name in self._SAVED}

    def restore(self) -> None:
        self.component.restore()
        vars(self).update(self._saved)
        self._chatter_count = 0

    def serialised(self) -> dict[str, str]:
        fields = {name.lstrip("_"): np.asarray(getattr(self, name)).tolist() for name in self._SAVED}
        return {"state": base64.b64encode(self.component.serialised()).decode(), "importer": json.dumps(fields)}

    def resume(self, texts: Mapping[str, str]) -> None:
        """FMI lets a state be set in any mode, but not every FMU keeps its mode in the state, so that comes first."""
        fields = json.loads(texts["importer"])
        self.set_inputs(np.array(fields["inputs"], float).reshape(self._inputs.shape))
        self.start()
        self.settle()
        self.component.deserialise(base64.b64decode(texts["state"]))
        for name in self._SAVED:
            own, saved = getattr(self, name), fields[name.lstrip("_")]
            values = np.array(saved, np.asarray(own).dtype).reshape(np.shape(own))
            if isinstance(own, tuple):
                setattr(self, name, type(own)(*values))
            else:
                setattr(self, name, values if isinstance(own, np.ndarray) else saved)

    def close(self) -> None:
        self.component.close(is_running=self._is_running)

    def _set_values(self, values: Mapping[str, float]) -> None:
        """Only what differs from its start value is set, so that the FMU may still derive the rest from it."""
        changed = {self._slots[path].variable for path, value in values.items() if value != self._slots[path].start}
        paths = [path for path in values if self._slots[path].variable in changed]
        Access(self.component, [self._slots[path] for path in paths]).write(np.array([values[path] for path in paths]))

    def _set_texts(self, plan: Plan, causality: str) -> None:
        for name, text in plan.texts.items():
            if (variable := plan.variables.texts[name]).causality == causality:
                self.component.call("setString", [variable.valueReference], [text])

    def _steps_wait(self) -> bool:
        return bool(len(self._stepwise)) and bool((self._inputs[self._stepwise] != self._steps_given).any())

    def _give_steps(self) -> None:
        if self._steps_wait():
            self._steps_given = self._inputs[self._stepwise]
            self._write_stepwise(self._steps_given)

    def _is_event_due(self) -> bool:
        return self._has_event or is_reached(self._next_event, self.time)

    def _end_of_step(self, time: float) -> float:
        """The end of a step towards `time`. It is exactly the next event's time if only rounding tells them apart."""
        if self._ends:
            raise OpaqueError(f"{self.component.origin} has ended the run of its own accord. Give an earlier stop")
        return self._next_event if is_reached(self._next_event, time) else time

    def _clock(self, time: float) -> float:
        return self._announced if time == self._next_event else self.origin + time

    def _run_event(self) -> None:
        """Enter event mode, and run the event iteration until the discrete states stop changing."""
        if not self._in_event:
            self.component.call("enterEventMode")
        self._give_steps()
        for _ in range(MOST_EVENT_ITERATIONS):
            again, self._ends, announced = self.component.update_discrete_states()
            if self._ends or not again:
                break
        else:
            raise OpaqueError(f"the events of {self.component.origin} set one another off without end")
        self._announced = math.inf if announced is None or announced <= self.origin + self.time else announced
        self._next_event = self._announced - self.origin
        self._has_event = self._in_event = False
        follows_closely = 0 <= self.time - self._last_event <= CHATTER_WINDOW * self.time
        self._chatter_count = self._chatter_count + 1 if follows_closely else 0
        self._last_event = self.time
        if self._chatter_count > CHATTER_LIMIT:
            raise OpaqueError(f"{self.component.origin} chatters: its events follow one another while no time passes")
