"""Calls into the compiled model: a whole run, a run with its sensitivities, and many runs in vector lanes."""

import ctypes
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from plantwire.compose import Model
from plantwire.compose.dae.model import Array
from plantwire.engine.native import structures
from plantwire.engine.native.building import load
from plantwire.engine.native.codegen.source import DIRECTIONS
from plantwire.engine.native.compiled import Columns, CompiledModel
from plantwire.engine.native.stepper import NativeStepper
from plantwire.engine.native.structures import Job, address
from plantwire.engine.progress import part_of
from plantwire.engine.protocol import Batch, Engine, Progress, Request, Statistics, Status, Stepper, Trace

_MOST_ROWS, _MOST_NUMBERS = 200_000, 10_000_000  # in a chunk of samples


class NativeEngine(CompiledModel, Engine):
    """Runs a model's generated C."""

    name, has_lanes, has_dense_output = "native", True, True

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.why_no_sensitivities = f"{model.name} has a transport delay" if model.delays else ""
        self._variant = functools.cache(functools.partial(load, self.source))

    def run(self, request: Request, progress: Progress | None = None) -> Trace:
        job = Job()
        columns = None if request.outputs is None else self.columns(request.outputs)
        rows = np.empty((len(request.times), len(columns.places) if columns else self.point_size))
        self.prepare(job, request, columns, rows, rows.shape[1], 1)
        return self._finish(self.library.pw_simulate, job, job, rows, columns, progress, bool(request.resumed))

    def stepper(self, request: Request) -> Stepper:
        return NativeStepper(self, request)

    def sensitivities(
        self, request: Request, rows: Sequence[int], scales: Sequence[float], progress: Progress | None = None
    ) -> tuple[Trace, Array]:
        if len(rows) <= DIRECTIONS:
            return self._tangents(request, rows, scales, progress)
        derivatives = np.empty((len(request.times), len(request.outputs or ()), len(rows)))
        starts, ties = range(0, len(rows), DIRECTIONS), list[int]()
        for k, start in enumerate(starts):
            some = slice(start, start + DIRECTIONS)
            report = part_of(progress, k / len(starts), (k + 1) / len(starts))
            trace, part = self._tangents(request, rows[some], scales[some], report)
            if trace.failure:
                break
            derivatives[:, :, some] = part
            ties += trace.ties
            if report:
                report(1.0)
        return trace._replace(ties=tuple(ties)), derivatives

    def load_lanes(self) -> Any:
        return self._variant("lanes")

    def batch(self, request: Request, rows: Sequence[int], values: Array, out: Array) -> Batch:
        return _Lanes(self, request, rows, values, out)

    def samples(self, request: Request, parts: int) -> Iterator[tuple[Array, Array]]:
        """The samples end where the run fails."""
        assert request.outputs
        columns = self.columns(request.outputs)
        room = max(min(_MOST_ROWS, _MOST_NUMBERS // len(request.outputs)), 1)
        times, rows = np.empty(room), np.empty((room, len(request.outputs)))
        job, chunk = Job(), structures.Samples(address(times), room, 0, parts)
        self.prepare(job, request, columns, rows, rows.shape[1], 1)
        job.settings.log_events = False
        signs = 1 if columns.signs is None else columns.signs
        try:
            status = Status.PAUSED
            while status == Status.PAUSED:
                status = self.library.pw_sample(ctypes.byref(job), ctypes.byref(chunk))
                if chunk.count and (chunk.count == room or status != Status.PAUSED):
                    yield times[: chunk.count].copy(), rows[: chunk.count] * signs
                    chunk.count = 0
        finally:
            self.library.pw_release(ctypes.byref(job))

    def _tangents(
        self, request: Request, rows: Sequence[int], scales: Sequence[float], progress: Progress | None
    ) -> tuple[Trace, Array]:
        """The sensitivities in as many directions as one run can carry."""
        assert request.outputs is not None and not self.why_no_sensitivities
        columns = self.columns(request.outputs)
        values = np.empty((len(request.times), len(columns.places)))
        tangents = np.empty((*values.shape, DIRECTIONS))
        spare = DIRECTIONS - len(rows)
        directions, sizes = np.array([*rows, *[-1] * spare], np.intc), np.array([*scales, *[1.0] * spare], float)
        whole = structures.SensitivityJob(rows=address(directions), scales=address(sizes), out=address(tangents))
        job = whole.job
        self.prepare(job, request, columns, values, values.shape[1], 1)
        trace = self._finish(self._variant("tangents").pw_simulate_sensitivities, whole, job, values, columns, progress)
        if whole.ties:
            trace = trace._replace(ties=tuple(row for k, row in enumerate(rows) if whole.ties >> k & 1))
        derivatives = tangents[: len(trace.rows), :, : len(rows)] / sizes[: len(rows)]
        return trace, derivatives if columns.signs is None else derivatives * columns.signs[:, None]

    def _finish(
        self,
        work: Callable[..., int],
        whole: Any,
        job: Job,
        rows: Array,
        columns: Columns | None,
        progress: Progress | None,
        keeps_state: bool = False,
    ) -> Trace:
        """A run too short to pause keeps no snapshot unless told to: repeating a few costs less than slowing all."""
        pointer, snapshot = ctypes.byref(whole), None
        try:
            while work(pointer) == Status.PAUSED:
                keeps_state = True
                if progress:
                    stop = ctypes.c_double.from_address(job.recorder.times + 8 * (len(rows) - 1)).value
                    progress((job.t - job.start) / (stop - job.start or 1))
            if keeps_state and not (job.status or self.library.pw_take_snapshot(pointer)):
                snapshot = functools.partial(self.snapshot, ctypes.string_at(job.snapshot, 8 * job.nsnapshot))
            failure = self.failure(job) if job.status else None
            log = ctypes.string_at(job.events, 16 * job.nevents) if job.nevents else b""
        finally:
            self.library.pw_release(pointer)
        if failure:
            rows = rows[: job.rows_done]
        if columns and columns.signs is not None:
            rows *= columns.signs
        statistics = Statistics._make(job.statistics[:])
        return Trace(rows, statistics, functools.partial(self.event_log, log), failure, (), snapshot)


class _Lanes:
    """See `protocol.Batch`."""

    def __init__(self, engine: NativeEngine, request: Request, rows: Sequence[int], values: Array, out: Array) -> None:
        assert request.outputs is not None and out.shape == (len(request.outputs), len(values), len(request.times))
        self._engine, self._request, self._out = engine, request, out
        self._work = engine.load_lanes().pw_run_ensemble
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
        if self._work(ctypes.byref(self._ensemble)) or (self._outcomes["status"] == Status.NO_MEMORY).any():
            raise MemoryError("there is not enough memory for the runs")
        if self._columns.signs is not None:
            self._out *= self._columns.signs[:, None, None]
        failed = np.flatnonzero(self._outcomes["status"])
        return {
            int(run): (Status(status), self._engine.culprit(status, culprit), time)
            for run, (status, culprit, time) in zip(failed, self._outcomes[failed].tolist(), strict=True)
        }
