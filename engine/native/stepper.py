"""A native run that Python moves along."""

import ctypes
import weakref
from collections.abc import Sequence
from ctypes import c_double, c_size_t, c_void_p

import numpy as np

from plantwire.compose.dae.model import Array
from plantwire.engine.native.compiled import CompiledModel
from plantwire.engine.native.structures import Job, address
from plantwire.engine.protocol import EventRecord, Failure, Request, Snapshot, Statistics, Status


class NativeStepper:
    """See `protocol.Stepper`."""

    def __init__(self, engine: CompiledModel, request: Request) -> None:
        self._engine, self._request, self._library = engine, request, engine.library
        self._library.pw_saved_size.restype = c_size_t
        self._library.pw_upcoming.restype = c_double
        self._job = Job()
        self._pointer = ctypes.byref(self._job)
        engine.prepare(self._job, request, None, np.empty(0), 0, 0)
        self._release = weakref.finalize(self, self._library.pw_release, self._pointer)
        if self._library.pw_open(self._pointer, None) == Status.NO_MEMORY:
            engine.failure(self._job)
        self._run = c_void_p(self._job.run)

    def advance(self, time: float, *, through: bool = True) -> Failure | None:
        while (status := self._library.pw_move(self._pointer, c_double(time), through)) == Status.PAUSED:
            pass
        return self._engine.failure(self._job) if status else None

    def set_inputs(self, rows: Sequence[int], values: Sequence[float], slopes: Sequence[float]) -> None:
        for row, value, slope in zip(rows, values, slopes, strict=True):
            self._library.pw_set_input(self._run, int(row), c_double(value), c_double(slope))

    def limit(self, horizon: float) -> None:
        self._library.pw_set_horizon(self._run, c_double(horizon))

    def upcoming(self) -> float:
        return float(self._library.pw_upcoming(self._run))

    def point(self) -> Array:
        return self._engine.point(self._job)

    def read(self, paths: tuple[str, ...]) -> Array:
        columns, values = self._engine.columns(paths), np.empty(len(paths))
        self._library.pw_read(self._run, c_void_p(columns.address), len(paths), c_void_p(address(values)))
        return values if columns.signs is None else values * columns.signs

    def save(self) -> object:
        state = ctypes.create_string_buffer(self._library.pw_saved_size(self._run))
        self._library.pw_save(self._run, state)
        return state.raw

    def restore(self, state: object) -> None:
        assert isinstance(state, bytes)
        self._library.pw_load.restype = ctypes.c_bool
        if not self._library.pw_load(self._run, state, c_size_t(len(state))):
            raise ValueError("the state is not one of this model")

    def report(self) -> tuple[Statistics, list[EventRecord]]:
        self._library.pw_report(self._pointer)
        log = ctypes.string_at(self._job.events, 16 * self._job.nevents) if self._job.nevents else b""
        return Statistics._make(self._job.statistics[:]), self._engine.event_log(log)

    def snapshot(self) -> Snapshot:
        if self._library.pw_take_snapshot(self._pointer):
            self._engine.failure(self._job)
        return self._engine.snapshot(ctypes.string_at(self._job.snapshot, 8 * self._job.nsnapshot))

    def close(self) -> None:
        self._release()
