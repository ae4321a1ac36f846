"""Calls into the compiled model: a whole run, a run with its sensitivities, and many runs in vector lanes."""

import ctypes
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from plantwire.compose import Model
from plantwire.compose.dae.model import Array
from plantwire.engine.native import structures
from plantwire.engine.native.building import load
from plantwire.engine.native.codegen.source import DIRECTIONS, Source
from plantwire.engine.native.structures import Job, address
from plantwire.engine.protocol import Failure, Happening, Progress, Request, Statistics, Status, Stepper, Trace

_METHODS = {"auto": -1, "rodas5p": 0, "dopri5": 1}

_WORK_PER_CALL = 2_000_000
"""Steps times the size of w. The runtime returns after about this much, so that Ctrl-C and progress get their turn."""


class Columns(NamedTuple):
    """What the recorder writes for some paths, and the sign to put on each."""

    places: NDArray[np.intc]
    address: int
    signs: Array | None
    reads_values: bool


class NativeEngine:
    """Runs a model's generated C. It keeps no state between calls, so threads may share it."""

    name = "native"

    def __init__(self, model: Model) -> None:
        self.source = Source(model)
        self.layout = self.source.layout
        self.library = load(self.source, "model")
        self.library.pw_release.restype = None
        self.point_size = self.layout.at["du"] - 1
        self._model = ctypes.addressof(ctypes.c_char.in_dll(self.library, "pw_compiled_model"))
        self._budget = max(4, _WORK_PER_CALL // (self.layout.at["p"] + len(model.parameters) + 10))
        self.columns = functools.lru_cache(64)(self._columns)

    def run(self, request: Request, progress: Progress | None = None) -> Trace:
        job = Job()
        columns = None if request.outputs is None else self.columns(request.outputs)
        rows = np.empty((len(request.times), len(columns.places) if columns else self.point_size))
        self.prepare(job, request, columns, rows, rows.shape[1], 1)
        return self._finish(self.library.pw_simulate, job, job, rows, columns, progress)

    def stepper(self, request: Request) -> Stepper:
        from plantwire.engine.native.stepper import NativeStepper

        return NativeStepper(self, request)

    def sensitivities(
        self, request: Request, rows: Sequence[int], scales: Sequence[float], progress: Progress | None = None
    ) -> tuple[Trace, Array]:
        """The run of `request.outputs`, and their derivatives (time, output, parameter) to a few rows of p.

        Each derivative, times its parameter's `scale`, is held to the tolerances of its variable. The model must have
        no transport delay.
        """
        assert request.outputs is not None and len(rows) <= DIRECTIONS and not self.layout.model.delays
        columns = self.columns(request.outputs)
        values = np.empty((len(request.times), len(columns.places)))
        tangents = np.empty((*values.shape, DIRECTIONS))
        spare = DIRECTIONS - len(rows)
        directions, sizes = np.array([*rows, *[-1] * spare], np.intc), np.array([*scales, *[1.0] * spare], float)
        whole = structures.SensitivityJob(rows=address(directions), scales=address(sizes), out=address(tangents))
        job = whole.job
        self.prepare(job, request, columns, values, values.shape[1], 1)
        trace = self._finish(self._tangents.pw_simulate_sensitivities, whole, job, values, columns, progress)
        if whole.ties:
            trace = trace._replace(ties=tuple(row for k, row in enumerate(rows) if whole.ties >> k & 1))
        derivatives = tangents[: len(trace.rows), :, : len(rows)] / sizes[: len(rows)]
        return trace, derivatives if columns.signs is None else derivatives * columns.signs[:, None]

    def batch(self, request: Request, rows: Sequence[int], values: Array, out: Array) -> "Batch":
        """Runs that differ in some rows of p, with a row of `values` for each. They fill `out` (output, run, time)."""
        return Batch(self, request, rows, values, out)

    @functools.cached_property
    def lanes(self) -> Any:
        return load(self.source, "lanes")

    @functools.cached_property
    def _tangents(self) -> Any:
        return load(self.source, "tangents")

    def prepare(
        self, job: Job, request: Request, columns: Columns | None, out: Array, row_stride: int, column_stride: int
    ) -> None:
        """Point a job at a request and at the array for its rows. Both must outlive the job."""
        times, p, feeds, _, rtol, atol, max_step, method = request
        job.model, job.p, job.budget = self._model, address(p), self._budget
        table = None
        if feeds:
            each = [
                structures.Feed(address(t), address(v), address(targets), len(t), len(targets), hold)
                for t, v, targets, hold in feeds
            ]
            table = (structures.Feed * len(feeds))(*each)
        job.settings = (rtol, atol, max_step, _METHODS[method], True, table, len(feeds))
        shape = (len(columns.places), columns.reads_values) if columns else (0, 0)
        job.recorder = (
            address(times),
            columns and columns.address,
            address(out),
            len(times),
            row_stride,
            column_stride,
            *shape,
        )

    def failure(self, job: Job) -> Failure | None:
        """What a job's status says, with the culprit in the model's numbers."""
        if not job.status:
            return None
        if job.status == Status.NO_MEMORY:
            raise MemoryError("there is not enough memory for the run")
        return Failure(Status(job.status), self.culprit(job.status, job.culprit), job.t, self.point(job))

    def culprit(self, status: int, index: int) -> int:
        """The runtime's number for what is at fault, as the model counts."""
        if status == Status.BAD_ASSIGNMENT:
            return self._action_of_assignment[index]
        return self.layout.action_order[index] if status == Status.ENDLESS_ACTION else index

    def point(self, job: Job) -> Array:
        """A copy of the x, z, u, d and m at which a job stands."""
        return np.frombuffer(ctypes.string_at(job.w + 8, 8 * self.point_size))

    def happenings(self, log: bytes) -> list[Happening]:
        """The runtime's log of events, decoded."""
        meanings = [("action", k) for k in self.layout.action_order] + [
            ("arrival", k) for k in self._action_of_assignment
        ]
        meanings += [*(("switch", k) for k in range(len(self.layout.model.conditions))), ("jump", 0)]
        return [Happening(time, *meanings[int(code)]) for time, code in np.frombuffer(log).reshape(-1, 2).tolist()]

    @functools.cached_property
    def _action_of_assignment(self) -> list[int]:
        return [k for k in self.layout.action_order for _ in self.layout.model.actions[k].assignments]

    def _columns(self, outputs: tuple[str, ...]) -> Columns:
        found = [self.layout.column(path) for path in outputs]
        places, signs = np.array([place for place, _ in found], np.intc), np.array([sign for _, sign in found], float)
        return Columns(places, address(places), signs if (signs < 0).any() else None, bool((places < 0).any()))

    def _finish(
        self,
        work: Callable[..., int],
        whole: Any,
        job: Job,
        rows: Array,
        columns: Columns | None,
        progress: Progress | None,
    ) -> Trace:
        pointer = ctypes.byref(whole)
        try:
            while work(pointer) == Status.PAUSED:
                if progress:
                    progress(job.t / ctypes.c_double.from_address(job.recorder.times + 8 * (len(rows) - 1)).value)
            failure = self.failure(job) if job.status else None
            log = ctypes.string_at(job.events, 16 * job.nevents) if job.nevents else b""
        finally:
            self.library.pw_release(pointer)
        if failure:
            rows = rows[: job.rows_done]
        if columns and columns.signs is not None:
            rows *= columns.signs
        return Trace(rows, Statistics._make(job.statistics[:]), functools.partial(self.happenings, log), failure)


class Batch:
    """Runs for one thread. `run` releases Python's lock, and another thread may `cancel` it or look at `started`."""

    def __init__(self, engine: NativeEngine, request: Request, rows: Sequence[int], values: Array, out: Array) -> None:
        assert request.outputs is not None and out.shape == (len(request.outputs), len(values), len(request.times))
        self._engine, self._request, self._out = engine, request, out
        self._work = engine.lanes.pw_run_ensemble
        self._columns = engine.columns(request.outputs)
        self._rows, self._values = np.array(rows, np.intc), np.ascontiguousarray(values, float)
        self._outcomes = np.zeros(len(values), structures.OUTCOME)
        self._job = Job()
        column_stride, run_stride, row_stride = (stride // out.itemsize for stride in out.strides)
        engine.prepare(self._job, request, self._columns, out, row_stride, column_stride)
        self._job.settings.log_events = False
        arrays = map(address, (self._rows, self._values, self._outcomes))
        self._ensemble = structures.Ensemble(ctypes.pointer(self._job), *arrays, run_stride, 0, len(values), len(rows))

    @property
    def started(self) -> int:
        return int(self._ensemble.next)

    def cancel(self) -> None:
        self._ensemble.cancelled = True

    def run(self) -> dict[int, tuple[Status, int, float]]:
        """Returns the status, the culprit and the time of each run that failed. Its rows from then on are NaN."""
        if self._work(ctypes.byref(self._ensemble)) or (self._outcomes["status"] == Status.NO_MEMORY).any():
            raise MemoryError("there is not enough memory for the runs")
        if self._columns.signs is not None:
            self._out *= self._columns.signs[:, None, None]
        failed = np.flatnonzero(self._outcomes["status"])
        return {
            int(run): (Status(status), self._engine.culprit(status, culprit), time)
            for run, (status, culprit, time) in zip(failed, self._outcomes[failed].tolist(), strict=True)
        }
