"""Work through the runs of a plan on this machine."""

import numbers
import os
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait

import numpy as np

from plantwire.blocks.errors import InputError
from plantwire.compose.dae.model import Array
from plantwire.engine.ensembles.plan import Outcome, Outcomes, Plan
from plantwire.engine.protocol import Batch, Engine

Finish = Callable[[range, Outcomes], None]
"""Called for each finished chunk, with its failures, which are numbered from the chunk's first run."""

Busy = Callable[[int], None]
"""Called now and then with the number of runs done in the chunks that are still under way."""

_LOOK_INTERVAL = 0.1


def worker_count(workers: int | None) -> int:
    """The number that was asked for, or that of the cores which this process may use."""
    if workers is None:
        return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if isinstance(workers, bool) or not isinstance(workers, numbers.Integral) or workers < 1:
        raise InputError(f"workers must be a whole number of at least 1, but is {workers!r}")
    return int(workers)


def run_here(
    engine: Engine, plan: Plan, out: Array, chunks: Sequence[range], workers: int, finish: Finish, busy: Busy
) -> None:
    """Fill the chunks of `out`. Only runs in lanes release Python's lock, so only they go to threads."""
    if engine.has_lanes:
        _in_threads(engine, plan, out, chunks, workers, finish, busy)
        return
    for runs in chunks:
        finish(runs, run_chunk(engine, plan.part(runs), out[:, runs.start : runs.stop], busy))


def run_chunk(engine: Engine, plan: Plan, out: Array, busy: Busy | None = None) -> Outcomes:
    """Make all runs of a plan in the calling thread."""
    if engine.has_lanes:
        return _outcomes(engine.batch(plan.request, plan.rows, plan.values, out))
    outcomes = {}
    for run in range(len(plan.values)):
        trace = engine.run(plan.single(run))
        rows, failure = trace.rows, trace.failure
        out[:, run, : len(rows)] = rows.T
        out[:, run, len(rows) :] = np.nan
        if failure:
            outcomes[run] = Outcome(*failure[:3])
        if busy:
            busy(run + 1)
    return outcomes


def _outcomes(batch: Batch) -> Outcomes:
    return {run: Outcome(*outcome) for run, outcome in batch.run().items()}


def _in_threads(
    engine: Engine, plan: Plan, out: Array, chunks: Sequence[range], workers: int, finish: Finish, busy: Busy
) -> None:
    """The calling thread only waits, so that Ctrl-C reaches it however long a chunk takes."""
    waiting = list(reversed(chunks))
    active: dict[int, Batch] = {}
    stopped = False

    def work(slot: int) -> None:
        while not stopped:
            try:
                runs = waiting.pop()
            except IndexError:
                return
            values, rows = plan.values[runs.start : runs.stop], out[:, runs.start : runs.stop]
            batch = active[slot] = engine.batch(plan.request, plan.rows, values, rows)
            outcomes = {} if stopped else _outcomes(batch)
            del active[slot]
            if not stopped:
                finish(runs, outcomes)

    engine.load_lanes()
    with ThreadPoolExecutor(workers, "plantwire") as pool:
        try:
            pending = {pool.submit(work, slot) for slot in range(min(workers, len(chunks)))}
            while pending:
                done, pending = wait(pending, _LOOK_INTERVAL, FIRST_EXCEPTION)
                for each in done:
                    each.result()
                busy(sum(batch.started for batch in list(active.values())))
        finally:
            stopped = True
            for batch in list(active.values()):
                batch.cancel()
