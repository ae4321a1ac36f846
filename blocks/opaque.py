"""A block whose inside is opaque: it has parameters and signals like any other, and a program in place of equations."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from plantwire.blocks.block import Block
from plantwire.blocks.component import Published
from plantwire.blocks.errors import PlantwireError, caller, located, suggest
from plantwire.blocks.units import Unit
from plantwire.blocks.variables import Declaration, Role

Numbers = NDArray[np.float64]


class Terminal(NamedTuple):
    """One scalar of an opaque block: a parameter, an input, or a value that its program computes."""

    path: str
    role: Role
    is_stepwise: bool = False  # it changes at events only
    has_start: bool = False  # the program computes it, but its start value can be set
    acts_between_events: bool = True  # of an input: derivatives or zero-crossing functions read it


class Setup(NamedTuple):
    """What a run tells an opaque block. Times count from zero, on the block's own clock."""

    name: str
    values: Mapping[str, float]  # of parameters, and start values
    stop: float
    step: float  # for a block that can take steps of one length only
    max_step: float
    rtol: float
    atol: float
    trial_steps: int = 0  # how many calls of `take_trial_step` may follow `stop`
    start: float = 0.0
    is_open_ended: bool = False  # it may go on after `stop`, also in a later run


class OpaqueError(PlantwireError):
    """The inside of an opaque block failed. With `is_step_too_long`, it may succeed in a shorter step."""

    def __init__(self, message: str, is_step_too_long: bool = False) -> None:
        super().__init__(message)
        self.is_step_too_long = is_step_too_long


class Instance(Protocol):
    """One run of an opaque block. Before `start`, it reads as its initial values for the present inputs."""

    time: float
    can_roll_back: bool
    takes_slopes: bool  # otherwise its inputs are constant during a step
    hides_events: bool  # its events happen inside `advance`, and are not reported
    repeats_events: bool  # new inputs redo the events of the present instant, until `conclude`
    may_answer_late: bool  # its outputs may ignore new inputs until its next step
    start_inputs: Numbers  # what its inputs are until they are set

    @property
    def has_failed(self) -> bool:
        """Whether it takes no more calls but `close`."""

    def reader(self, paths: Sequence[str]) -> Callable[[], Numbers]:
        """A function that gives the present values of some terminals."""

    def set_inputs(self, values: Numbers) -> None:
        """Set all inputs, in the order of the terminals. No event happens before `settle`."""

    def start(self) -> None:
        """End the initialisation, which makes the initial values final."""

    def settle(self) -> bool:
        """Run the event iteration at the present instant. Returns whether the block had an event of its own."""

    def conclude(self) -> None:
        """Make the events of the present instant final, where it `repeats_events`."""

    def upcoming(self) -> float:
        """The time of the next known time event, or the present time if an event waits for `settle`."""

    def advance(self, time: float, slopes: Numbers, stairs: int) -> float:
        """Move towards a time with the inputs on straight lines. Returns the time reached: an event stops it early.

        Unless it `takes_slopes`, each line is approximated by `stairs` steps, of which the first and the last constant
        pieces are half as long as the others.
        """

    def take_trial_step(self) -> None:
        """Once the run is over: compute the outputs for the present inputs in a very short step, if it can take one."""

    def save(self) -> None:
        """Remember the whole state, in place of the one before."""

    def restore(self) -> None:
        """Go back to the remembered state."""

    def serialised(self) -> dict[str, str]:
        """The whole state as texts, where its inside `can_serialise`."""

    def resume(self, texts: Mapping[str, str]) -> None:
        """In place of `start`: take the state that an instance with the same parameters has `serialised`."""

    def close(self) -> None:
        """Free all that it holds."""


class Inside(Protocol):
    """The program that an opaque block runs in place of equations, such as an imported FMU."""

    name: str
    origin: str  # what messages call it
    clock: Unit
    terminals: tuple[Terminal, ...]
    communication_step: float | None  # in the unit `clock`; None chooses it by an error estimate

    @property
    def can_serialise(self) -> bool:
        """Whether the state of a run can be kept for a later one."""

    @property
    def identity(self) -> str:
        """A text that is equal for two programs only if they behave alike."""

    def open(self, setup: Setup) -> Instance:
        """Start a new instance, which shares no state with any other."""


class Opaque(Block):
    """A block with an `Inside`. The names of its members may have dots: `block.tank.level` is "tank.level"."""

    def __init__(self, inside: Inside, members: Mapping[str, Declaration | Published], **keywords: Any) -> None:
        self._members.update(members)
        vars(self).update(_inside=inside, _custom=True)
        super().__init__(**keywords)

    def __getitem__(self, path: str) -> Any:
        """A member whose name is no Python name, such as `block["x[1]"]`."""
        return self._read(path)

    __iter__ = None

    def _read(self, name: str) -> Any:
        if name not in self._members and any(each.startswith(f"{name}.") for each in self._members):
            return _Group(self, name)
        return super()._read(name)

    def _follow(self, path: str) -> Any:
        return self._read(path) if path in self._members else super()._follow(path)


class _Group:
    """The members of an opaque block whose dotted names have a common prefix."""

    def __init__(self, block: Opaque, prefix: str) -> None:
        self._block, self._prefix = block, prefix

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return self[name]

    def __getitem__(self, name: str | int) -> Any:
        path, members = f"{self._prefix}.{name}", self._block._members
        if not any(each == path or each.startswith(f"{path}.") for each in members):
            fault = f"{self._block._inside.name} has no {path!r}.{suggest(path, members)}"
            raise AttributeError(located(fault, caller()))
        return self._block._read(path)
