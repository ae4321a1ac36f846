"""What the simulator asks of an engine, and what it gets back. All is in numbers, in the model's own units."""

import abc
import enum
from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import datetime
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from plantwire.compose.dae.model import Array
from plantwire.files.states import StateRecord

Progress = Callable[[float], None]
"""A callback that is called now and then with the fraction of the work that is done."""

SAME_INSTANT = 5e-12
"""Times that differ by less than this fraction count as the same instant. In the runtime it is `PW_SAME`."""


class InputTable(NamedTuple):
    """Rows that drive the rows `targets` of u. A repeated time is a jump; outside the rows, the end values stay."""

    times: Array
    values: Array  # a row for each time, in C order
    targets: NDArray[np.intc]
    hold: bool

    @classmethod
    def constant(cls, row: int, value: float) -> "InputTable":
        """The table that holds one row of u at a value."""
        return cls(np.zeros(1), np.array([[value]]), np.array([row], np.intc), True)


class Request(NamedTuple):
    """One run from the time `start`. With no `outputs`, a row is a point: all of x, z, u, d and m."""

    times: Array
    p: Array
    tables: tuple[InputTable, ...]
    outputs: tuple[str, ...] | None
    rtol: float
    atol: float  # times each variable's nominal value
    max_step: float
    method: str
    start: float = 0.0
    resumed: StateRecord | None = None  # what the run goes on from, in place of solving its initial problem
    date_of_zero: datetime | None = None  # where the inputs have dates, or had them before a resumed run

    @property
    def driven(self) -> list[int]:
        """The rows of u that the input tables drive."""
        return [row for table in self.tables for row in table.targets.tolist()]

    def with_p(self, rows: int | list[int], values: float | Array) -> "Request":
        """The same run with other values in some rows of p."""
        p = self.p.copy()
        p[rows] = values
        return self._replace(p=p)


class Snapshot(NamedTuple):
    """All that a run needs to go on after the events of an instant, by the model's rows.

    Clocks need nothing, since they tick at `offset + k * period`. A snapshot to resume from has further entries in its
    queue: the past time of a discontinuity in the input of delay j, and -1 - j for the assignment.
    """

    point: Array
    indicators: Array  # of the conditions; that of a time event is its instant
    triggers: Array  # 0 or 1, for each action that has no clock
    scales: Array  # of x: what the absolute tolerance is a fraction of
    queue: Array  # a row for each delayed assignment: its time, its number among those of all actions, and its value
    history: Array  # a row for each piece: its first and last time, then five evenly spaced values for each delay
    parts: Mapping[str, Mapping[str, str]] = {}  # what each opaque part says of itself


class Status(enum.IntEnum):
    """How a run ended. The numbers are the runtime's, and each comment says what a failure's `culprit` counts."""

    OK = 0
    PAUSED = 2
    NO_MEMORY = 3
    BAD_PARAMETER = 4  # Model.parameter_checks
    NO_START = 5
    CONTRADICTION = 6  # Model.initial.surplus
    NO_SOLUTION = 7
    NOT_FINITE = 8
    STEP_TOO_SMALL = 9
    OUT_OF_RANGE = 10  # the rows of x and z
    CHECK_FAILED = 11  # Model.checks
    CHATTERING = 12  # Model.conditions
    ENDLESS_ACTION = 13  # Model.actions
    BAD_ASSIGNMENT = 14  # Model.actions
    NO_HISTORY = 15  # Model.delays
    COSIMULATION = -1  # not of the runtime: the failure has its `reason`


class Failure(NamedTuple):
    """Why a run stopped, and the last point (x, z, u, d, m) that it reached."""

    status: Status
    culprit: int
    time: float
    point: Array
    reason: str = ""


class Statistics(NamedTuple):
    """The solver's work: accepted and rejected steps, how many were explicit or needed pivoting, and event instants."""

    steps: int
    rejected: int
    explicit_steps: int
    pivoted_steps: int
    events: int


class EventRecord(NamedTuple):
    """An "action" or an "arrival" (`index` counts Model.actions), a "switch" (Model.conditions), or a "jump" of u."""

    time: float
    kind: str
    index: int  # type: ignore[assignment]


class Trace(NamedTuple):
    """A run's rows, as far as it got. `event_log` and the last row's `snapshot` are called only on demand."""

    rows: Array
    statistics: Statistics
    event_log: Callable[[], list[EventRecord]]
    failure: Failure | None
    ties: tuple[int, ...] = ()  # with sensitivities: rows of p that would separate coinciding events or rows
    snapshot: Callable[[], Snapshot] | None = None  # without one, a stepper repeats the run


class Stepper(Protocol):
    """A run that its caller moves along. It starts before the events of its start."""

    def advance(self, time: float, *, through: bool = True) -> Failure | None:
        """Move to a time that is not in the past. The events at that time itself happen only with `through`."""

    def limit(self, horizon: float) -> None:
        """Take no step past this time, because the inputs will change there."""

    def point(self) -> Array:
        """The present x, z, u, d and m."""

    def read(self, paths: tuple[str, ...]) -> Array:
        """The present values of some variables."""

    def report(self) -> tuple[Statistics, list[EventRecord]]:
        """The work and the events so far."""

    def snapshot(self) -> Snapshot:
        """What another run needs to go on from here. The events of the present instant must have happened."""

    def close(self) -> None:
        """Free at once what it holds. It takes no call after this."""


class DrivenStepper(Stepper, Protocol):
    """The stepper of a plant without opaque parts, which can be a member of a co-simulation."""

    def set_inputs(self, rows: Sequence[int], values: Sequence[float], slopes: Sequence[float]) -> None:
        """Give rows of u straight lines from now on. That is a jump, which takes effect with the next `advance`."""

    def upcoming(self) -> float:
        """The next instant known ahead whose events have not happened: a row, a tick, an arrival, a switch."""

    def save(self) -> object:
        """The whole state."""

    def restore(self, state: object) -> None:
        """Go back to a saved state."""


class Batch(Protocol):
    """Runs in the vector lanes of one thread. Another thread may `cancel` them, or look how many have `started`."""

    @property
    def started(self) -> int: ...

    def cancel(self) -> None: ...

    def run(self) -> dict[int, tuple[Status, int, float]]:
        """Returns the status, the culprit and the time of each run that failed. Its rows from then on are NaN."""


class Engine(abc.ABC):
    """A back end for one model. Each can `run`, and its attributes say which of the further calls it can answer."""

    name: str
    why_no_sensitivities: str  # empty where it has `sensitivities`
    has_lanes = False  # `load_lanes` and `batch`, which releases Python's lock
    has_dense_output = False  # `samples`

    @abc.abstractmethod
    def run(self, request: Request, progress: Progress | None = None) -> Trace:
        """A whole run."""

    @abc.abstractmethod
    def stepper(self, request: Request) -> Stepper:
        """A run to be moved along. A failure to start shows at its first `advance`."""

    def sensitivities(
        self, request: Request, rows: Sequence[int], scales: Sequence[float], progress: Progress | None = None
    ) -> tuple[Trace, Array]:
        """The run of `request.outputs`, and their exact derivatives (time, output, parameter) to some rows of p.

        Each derivative, times its parameter's scale, is held to the tolerances of its variable.
        """
        raise NotImplementedError(self.why_no_sensitivities)

    def load_lanes(self) -> object:
        """Compile what `batch` needs, so that several threads do not each do it."""
        raise NotImplementedError(f"the {self.name} engine has no vector lanes")

    def batch(self, request: Request, rows: Sequence[int], values: Array, out: Array) -> Batch:
        """Runs that differ in some rows of p, with a row of `values` for each. They fill `out` (output, run, time)."""
        raise NotImplementedError(f"the {self.name} engine has no vector lanes")

    def samples(self, request: Request, parts: int) -> Iterator[tuple[Array, Array]]:
        """Times and rows, in chunks: those of the request, `parts` in each step, and both sides of each event."""
        raise NotImplementedError(f"the {self.name} engine has no dense output")
