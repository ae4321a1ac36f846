"""A native run that is recorded wherever the solver went, a chunk of rows at a time."""

import ctypes
from collections.abc import Iterator

import numpy as np

from plantwire.compose.dae.model import Array
from plantwire.engine.native.compiled import CompiledModel
from plantwire.engine.native.structures import Job, Samples, address
from plantwire.engine.protocol import Request, Status

_MOST_ROWS = 200_000
_MOST_NUMBERS = 10_000_000


def samples(engine: CompiledModel, request: Request, parts: int) -> Iterator[tuple[Array, Array]]:
    """See `protocol.Engine.samples`. A failure ends them."""
    assert request.outputs
    columns = engine.columns(request.outputs)
    room = max(min(_MOST_ROWS, _MOST_NUMBERS // len(request.outputs)), 1)
    times, rows = np.empty(room), np.empty((room, len(request.outputs)))
    job, chunk = Job(), Samples(address(times), room, 0, parts)
    engine.prepare(job, request, columns, rows, rows.shape[1], 1)
    job.settings.log_events = False
    try:
        status = Status.PAUSED
        while status == Status.PAUSED:
            status = engine.library.pw_sample(ctypes.byref(job), ctypes.byref(chunk))
            if chunk.count and (chunk.count == room or status != Status.PAUSED):
                yield times[: chunk.count].copy(), rows[: chunk.count] * (1 if columns.signs is None else columns.signs)
                chunk.count = 0
    finally:
        engine.library.pw_release(ctypes.byref(job))
