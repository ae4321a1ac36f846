"""A model's loaded library, and the translation between its C structures and the engine's records."""

import ctypes
import functools
import itertools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from plantwire.compose import Model
from plantwire.compose.dae.layout import Vec
from plantwire.compose.dae.model import Array
from plantwire.engine.native import structures
from plantwire.engine.native.building import load
from plantwire.engine.native.codegen.columns import recorded
from plantwire.engine.native.codegen.source import Source
from plantwire.engine.native.structures import Job, address
from plantwire.engine.protocol import EventRecord, Failure, Request, Snapshot, Status
from plantwire.engine.snapshots import names_of, snapshot_of

_METHODS = {"auto": -1, "rodas5p": 0, "dopri5": 1}

_WORK_PER_CALL = 2_000_000
"""The runtime returns after this much work (steps times the size of w), to allow Ctrl-C and progress reports."""


class Columns(NamedTuple):
    """What the recorder writes for some paths, and the sign to put on each."""

    places: NDArray[np.intc]
    address: int
    signs: Array | None
    reads_values: bool


class CompiledModel:
    """What whole runs, steppers and batches share. It keeps no state between calls, so threads may share it."""

    def __init__(self, model: Model) -> None:
        self.source = Source(model)
        self.library = load(self.source, "model")
        self.library.pw_release.restype = None
        self.point_size = len(model.layout.rows[Vec.POINT])
        self._model = ctypes.addressof(ctypes.c_char.in_dll(self.library, "pw_compiled_model"))
        self._budget = max(4, _WORK_PER_CALL // (model.layout.w.numel() + 10))
        self.columns = functools.lru_cache(64)(self._columns)

    def prepare(
        self, job: Job, request: Request, columns: Columns | None, out: Array, row_stride: int, column_stride: int
    ) -> None:
        """Point a job at a request and at the array for its rows. Both must outlive the job."""
        times, p, tables, _, rtol, atol, max_step, method, start, resumed, _ = request
        if start:
            job.start = start
        if resumed:
            job.resumed = self._packed(request)
        job.model, job.p, job.budget = self._model, address(p), self._budget
        array = None
        if tables:
            each = [
                structures.InputTable(address(t), address(v), address(targets), len(t), len(targets), hold)
                for t, v, targets, hold in tables
            ]
            array = (structures.InputTable * len(tables))(*each)
        job.settings = (rtol, atol, max_step, _METHODS[method], True, array, len(tables))
        shape = (len(columns.places), columns.reads_values) if columns else (0, 0)
        places = columns and columns.address
        job.recorder = (address(times), places, address(out), len(times), row_stride, column_stride, *shape)

    def failure(self, job: Job) -> Failure | None:
        """What a job's status says, with the culprit in the model's numbers."""
        if not job.status:
            return None
        if job.status == Status.NO_MEMORY:
            raise MemoryError("there is not enough memory for the run")
        return Failure(Status(job.status), self.culprit(job.status, job.culprit), job.t, self.point(job))

    def culprit(self, status: int, index: int) -> int:
        """Turn the runtime's index of a failure's cause into the model's: an assignment's becomes its action's."""
        return self._action_of_assignment[index] if status == Status.BAD_ASSIGNMENT else index

    def point(self, job: Job) -> Array:
        """A copy of the x, z, u, d and m at which a job stands."""
        return np.frombuffer(ctypes.string_at(job.w + 8, 8 * self.point_size))

    def event_log(self, log: bytes) -> list[EventRecord]:
        """The runtime's log of events, decoded."""
        events = self.source.model.events
        meanings = [("action", k) for k in range(len(events.actions))]
        meanings += [("arrival", k) for k in self._action_of_assignment]
        meanings += [*(("switch", k) for k in range(len(events.conditions))), ("jump", 0)]
        return [EventRecord(time, *meanings[int(code)]) for time, code in np.frombuffer(log).reshape(-1, 2).tolist()]

    def snapshot(self, packed: bytes) -> Snapshot:
        """The runtime's snapshot, decoded. Its layout is in resume.c."""
        names, numbers = names_of(self.source.model), np.frombuffer(packed)
        sizes = 3, self.point_size, len(names.conditions), len(names.triggers), len(names.states), 3 * int(numbers[1])
        ends = itertools.pairwise([*itertools.accumulate(sizes), None])
        point, indicators, triggers, scales, queue, history = (numbers[first:last] for first, last in ends)
        history = history.reshape(-1, 2 + 5 * len(names.delays))
        return Snapshot(point, indicators, triggers, scales, queue.reshape(-1, 3), history)

    def _packed(self, request: Request) -> Any:
        """The snapshot that a request goes on from, as the runtime reads it."""
        snapshot, links = snapshot_of(self.source.model, request), names_of(self.source.model).links
        counts = len(links), len(snapshot.queue), len(snapshot.history)
        numbers = np.concatenate([counts, links, *snapshot[:-1]], axis=None)
        return np.ctypeslib.as_ctypes(numbers)

    @functools.cached_property
    def _action_of_assignment(self) -> list[int]:
        return [k for k, action in enumerate(self.source.model.events.actions) for _ in action.assignments]

    def _columns(self, outputs: tuple[str, ...]) -> Columns:
        found = [recorded(self.source.model, path) for path in outputs]
        places, signs = np.array([place for place, _ in found], np.intc), np.array([sign for _, sign in found], float)
        return Columns(places, address(places), signs if (signs < 0).any() else None, bool((places < 0).any()))
