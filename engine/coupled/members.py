"""The members of a co-simulation. The native part and the opaque parts look alike here, on the plant's clock."""

import abc
import json
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from plantwire.blocks.errors import InputError
from plantwire.blocks.opaque import OpaqueError, Setup
from plantwire.compose.dae.model import Array
from plantwire.engine.coupled.coupling import NATIVE, Coupling
from plantwire.engine.protocol import SAME_INSTANT, Engine, EventRecord, Failure, Request


class NativeFailure(Exception):
    """Carries the native part's failure out of a step."""

    def __init__(self, failure: Failure) -> None:
        self.failure = failure


def is_reached(instant: float, time: float) -> bool:
    """Whether an instant is at or before a time."""
    return instant <= time * (1 + SAME_INSTANT)


class Member(abc.ABC):
    """A part that steps by itself.

    `inputs` are its present input signals. Of its places that others read, those in `flowing` change continuously, and
    those in `stepwise` change only at events.
    """

    name: str
    can_roll_back = True
    takes_slopes = True
    hides_events = repeats_events = False
    held: Array | None = None  # its outputs as the others see them until its events have run

    def __init__(self, coupling: Coupling, number: int, places: Iterable[int], time: float) -> None:
        self.span = coupling.spans[number]
        read = sorted(coupling.read.intersection(places))
        self.flowing = np.array([place for place in read if not coupling.is_stepwise(place)], int)
        self.stepwise = np.array([place for place in read if coupling.is_stepwise(place)], int)
        self.places = np.concatenate([self.flowing, self.stepwise])
        self.time = time
        self.inputs = self.settled = np.full(self.span.stop - self.span.start, np.nan)

    def publish(self, point: Array, *, jumps: bool) -> None:
        """Write its outputs into the point. Without `jumps`, those that change only at events are left out."""
        if len(self.places):
            count = None if jumps else len(self.flowing)
            point[self.places[:count]] = (self.values() if self.held is None else self.held)[:count]

    def levels(self) -> Array:
        """The present values of `stepwise`."""
        return self.values()[len(self.flowing) :]

    def has_jumped(self, point: Array) -> bool:
        """Whether its `levels` differ from what the others have seen."""
        return bool(len(self.stepwise)) and bool((self.levels() != point[self.stepwise]).any())

    def is_due(self) -> bool:
        """Whether an event of its own waits at the present instant."""
        return self.held is not None or is_reached(self.upcoming(), self.time)

    def save(self) -> None:
        self._saved = self.time, self.inputs, self.settled, self.held, self._state()

    def restore(self) -> None:
        self.time, self.inputs, self.settled, self.held, state = self._saved
        self._take_state(state)

    @abc.abstractmethod
    def values(self) -> Array:
        """The present values of `places`."""

    @abc.abstractmethod
    def offer(self, inputs: Array) -> None:
        """Take new inputs at the present time, and let no event happen."""

    @abc.abstractmethod
    def start(self) -> None:
        """End the initialisation: the present values are the start values."""

    @abc.abstractmethod
    def settle(self) -> None:
        """Let the events of the present instant happen."""

    @abc.abstractmethod
    def upcoming(self) -> float:
        """The next event that is known ahead."""

    @abc.abstractmethod
    def advance(self, time: float, slopes: Array, stairs: int) -> None:
        """Move to a time, or to an event before it. If it takes no slopes, its inputs rise in `stairs` steps."""

    @abc.abstractmethod
    def _state(self) -> Any: ...

    @abc.abstractmethod
    def _take_state(self, state: Any) -> None: ...


class NativeMember(Member):
    """All of the plant that has equations."""

    def __init__(self, coupling: Coupling, engine: Engine, request: Request) -> None:
        super().__init__(coupling, NATIVE, coupling.read - coupling.givers.keys(), request.start)
        self.name, self._engine, self._request = coupling.model.name, engine, request
        self._rows = [place - coupling.u_at for place in coupling.heard]
        self._level = [0.0] * len(self._rows)
        self._is_started = False
        self.stepper: Any = None

    def values(self) -> Array:
        return self.stepper.point()[self.places]  # type: ignore[no-any-return]

    def offer(self, inputs: Array) -> None:
        if not self._is_started and not (self.stepper and np.array_equal(inputs, self.inputs)):
            self.stepper = self._engine.stepper(self._request._replace(p=np.append(self._request.p, inputs)))
        self.inputs = inputs

    def start(self) -> None:
        self._is_started = True
        self._move(self.time, through=False)

    def resume(self, inputs: Array) -> None:
        """In place of `start`: stand where the request's state is, with the signals that it heard there."""
        self.offer(inputs)
        self.start()

    def settle(self) -> None:
        self.stepper.set_inputs(self._rows, self.inputs.tolist(), self._level)
        self._move(self.time, through=True)
        self.settled = self.inputs

    def upcoming(self) -> float:
        return self.stepper.upcoming()  # type: ignore[no-any-return]

    def advance(self, time: float, slopes: Array, stairs: int) -> None:
        if self._rows:
            self.stepper.set_inputs(self._rows, self.inputs.tolist(), slopes.tolist())
            self.stepper.limit(time)
        self._move(time, through=False)
        self.time, self.inputs = time, self.inputs + slopes * (time - self.time)
        self.settled = np.full(1, np.nan)  # so that it settles again: a state event may be due at this time

    def _move(self, time: float, *, through: bool) -> None:
        if failure := self.stepper.advance(time, through=through):
            raise NativeFailure(failure)

    def _state(self) -> Any:
        return self.stepper.save()

    def _take_state(self, state: Any) -> None:
        self.stepper.restore(state)


class OpaqueMember(Member):
    """An opaque part. The times in `setup` are still on the plant's clock."""

    def __init__(self, coupling: Coupling, number: int, setup: Setup) -> None:
        self._terminals = {place: terminal for place, (giver, terminal) in coupling.givers.items() if giver == number}
        super().__init__(coupling, number, self._terminals, setup.start)
        model, self._index = coupling.model, number - 1
        prefix, inside, _ = model.opaque[self._index]
        self.name = f"{prefix[:-1]} ({inside.origin})" if prefix else inside.origin
        self._pace = model.time_unit.conversion(inside.clock)[0]
        start, stop, step, most = (self._pace * each for each in (setup.start, setup.stop, setup.step, setup.max_step))
        self.instance = inside.open(setup._replace(start=start, stop=stop, step=step, max_step=most))
        self.can_roll_back, self.takes_slopes = self.instance.can_roll_back, self.instance.takes_slopes
        self.hides_events, self.repeats_events = self.instance.hides_events, self.instance.repeats_events
        self.stepped_with = self.inputs  # the inputs that it had at the end of its last step
        self.event_log: list[EventRecord] = []
        self._read = self.reader(self.places.tolist())

    @property
    def reached(self) -> float:
        """How far it has come, also within a step that failed."""
        return self.instance.time / self._pace

    def reader(self, places: Iterable[int]) -> Any:
        """A function that gives the present values of some of its places."""
        return self.instance.reader([self._terminals[place].path for place in places])

    def values(self) -> Array:
        values: Array = self._read()
        if not math.isfinite(values.sum()):
            path = self._terminals[self.places[np.argmin(np.isfinite(values))]].path
            raise OpaqueError(f"{self.name}: {path} is not a finite number", is_step_too_long=True)
        return values

    def offer(self, inputs: Array) -> None:
        if (inputs != self.inputs).any():
            self.instance.set_inputs(inputs)
        self.inputs = inputs

    def start(self) -> None:
        self.instance.start()
        self.stepped_with = self.inputs

    def serialised(self) -> dict[str, str]:
        """All that `resume` needs."""
        return self.instance.serialised() | {"inputs": json.dumps(self.inputs.tolist())}

    def resume(self, texts: Mapping[str, str]) -> None:
        """In place of `start`: take the state that it had at the end of an earlier run."""
        try:
            inputs = np.array(json.loads(texts["inputs"]), float).reshape(self.inputs.shape)
            self.instance.resume(texts)
        except (KeyError, TypeError, ValueError, OpaqueError) as error:
            raise InputError(f"{self.name} does not take its saved state: {error}") from None
        self.inputs = self.settled = self.stepped_with = inputs

    def settle(self) -> None:
        if self.held is not None:
            self.held = None
            self.instance.conclude()
        if self.instance.settle():
            self.event_log.append(EventRecord(self.time, "opaque", self._index))
        self.settled = self.inputs

    def upcoming(self) -> float:
        return self.instance.upcoming() / self._pace

    def advance(self, time: float, slopes: Array, stairs: int) -> None:
        reached = self.instance.advance(time * self._pace, slopes / self._pace, stairs) / self._pace
        reached = time if is_reached(time, reached) else reached
        self.time, self.inputs = reached, self.inputs + slopes * (reached - self.time)
        self.settled = self.stepped_with = self.inputs

    def _state(self) -> Any:
        self.instance.save()
        return len(self.event_log)

    def _take_state(self, state: Any) -> None:
        self.instance.restore()
        del self.event_log[state:]
