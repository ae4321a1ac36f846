"""What a first result costs, and how time and memory grow. First results and memory take a process each."""

import multiprocessing
import os
import resource
import sys
import tempfile
import time
import timeit
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from benchmarks import fmu, plants
from benchmarks.measuring import in_turns
from benchmarks.workloads import KINETICS, STATES, spread
from plantwire.blocks import Block, quantity
from plantwire.engine import Simulator
from plantwire.library import plant

Build = Callable[[], Block]
Run = Callable[[], object]
TURNS = 7


class Cost(NamedTuple):
    """A row of the table. `is_met` is None where there is no target."""

    what: str
    measured: str
    target: str = ""
    is_met: bool | None = None


class Use(NamedTuple):
    """`megabytes` is the peak above what the process held before."""

    seconds: float
    megabytes: float

    def __str__(self) -> str:
        return f"{self.seconds:.3g} s, {self.megabytes:.0f} MB"


def costs(short: bool) -> Iterator[Cost]:
    """All rows. The short form has a hundredth of the sizes, and tries each once."""
    scale, turns = (100, 1) if short else (1, TURNS)
    yield from _first_results(short, turns)
    rows, runs = 100_000 // scale, 10_000 // scale
    yield _growth("input and output rows", rows, *_tenfold(_fed_rows, rows, turns))
    small, large = _tenfold(_ensemble, runs, turns)
    yield _growth("runs", runs, small, large)
    extra = [use.megabytes - count * len(STATES) * 201 * 8e-6 for use, count in ((small, runs), (large, 10 * runs))]
    yield Cost("their memory beyond the outputs", "{:.0f} and {:.0f} MB".format(*extra), "a constant")
    one, two = in_turns([_ensemble(3 * runs, workers) for workers in (1, 2)], 0, turns)
    yield Cost("ensemble on two cores", f"{one / two:.2f}× one core", "1.7×", one / two >= 1.7)
    yield _session_step(turns)
    for each in fmu.stepping(0.01 if short else 3, list(fmu.CASES)[: 1 if short else None]):
        measured = f"{1e3 * each.fmu:.3g} ms, {each.ratio:.2f}× the native engine"
        yield Cost(f"an FMU's stepping: {each.case}", measured, f"{fmu.TARGET}×", each.ratio <= fmu.TARGET)


def _first_results(short: bool, turns: int) -> Iterator[Cost]:
    cases: list[tuple[str, Build, float]] = [
        ("am1", partial(plant, "am1"), 1),
        ("adm1", partial(plant, "adm1"), 3),
        ("1,000 tanks", partial(plants.chain, 1000), 4),
    ]
    for name, build, target in cases[: 1 if short else None]:
        empty, warm = map(min, zip(*(_from_empty_cache(build, 2) for _ in range(turns)), strict=True))
        for state, seconds, limit in (("empty", empty.seconds, target), ("warm", warm.seconds, target / 3)):
            yield Cost(f"first result, {name}, {state} cache", f"{seconds:.2f} s", f"{limit:.3g} s", seconds <= limit)
    if not short:
        large = min(_from_empty_cache(partial(plants.chain, 10_000), 1)[0] for _ in range(3))
        yield _growth("tanks, empty cache", 1000, empty, large)
        yield Cost("100 ADM1 digesters, empty cache", str(_from_empty_cache(partial(plants.digesters, 100), 1)[0]))


def _session_step(turns: int, steps: int = 2000) -> Cost:
    """What `advance` and one read cost beyond the same row of a run."""
    simulator, path = Simulator(plant("am1-sampled")), STATES[0]
    times = np.linspace(0, 200, steps + 1)

    def stepped() -> list[float]:
        with simulator.session() as live:
            return [live.advance(each) or live[path] for each in times.tolist()]

    session, run = in_turns([stepped, partial(simulator.run, times=times, outputs=[path])], 0, turns)
    extra = 1e6 * (session - run) / steps
    return Cost(
        "a session's `advance` and one read, beyond the same step of a run", f"{extra:.1f} µs", "20 µs", extra <= 20
    )


def _from_empty_cache(build: Build, count: int) -> list[Use]:
    """First results in some processes, one after another, that share a new cache."""
    with tempfile.TemporaryDirectory() as cache:
        return [_apart(_first_result, build, cache) for _ in range(count)]


def _tenfold(job: Callable[[int], Run], size: int, turns: int) -> tuple[Use, Use]:
    """Ten small jobs are timed as one, since a short call would find a quiet moment where a long one cannot."""
    small, large = job(size), job(10 * size)
    ten, one = in_turns([partial(timeit.timeit, small, number=10), large], 0, turns)
    return Use(ten / 10, _apart(_memory, job, size)), Use(one, _apart(_memory, job, 10 * size))


def _growth(what: str, count: int, small: Use, large: Use) -> Cost:
    in_time, in_memory = large.seconds / small.seconds, large.megabytes / max(small.megabytes, 1)
    measured = f"{small}; {large} ({in_time:.1f}× and {in_memory:.1f}×)"
    return Cost(f"{count:,} and {10 * count:,} {what}", measured, "12×", max(in_time, in_memory) <= 12)


def _apart(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def _peak() -> float:
    """In MB. Linux hands its count of the peak down to child processes, so there it is read from /proc."""
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    with open("/proc/self/status") as lines:
        return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) * 1024e-6


def _first_result(build: Build, cache: str) -> Use:
    os.environ["PLANTWIRE_CACHE"] = cache
    quantity("1 m")  # loads Pint's registry
    before, block = _peak(), build()
    start = time.perf_counter()
    Simulator(block).run(200, 1)
    return Use(time.perf_counter() - start, _peak() - before)


def _memory(job: Callable[[int], Run], size: int) -> float:
    run = job(size)
    before = _peak()
    run()
    return _peak() - before


def _fed_rows(count: int) -> Run:
    simulator, times = Simulator(plant("am1")), np.arange(count + 1) / 96
    feed = {"D": (times, 0.27 + 0.05 * np.sin(times))}
    return partial(simulator.run, times[-1], 1 / 96, inputs=feed, outputs=STATES)


def _ensemble(runs: int, workers: int = 1) -> Run:
    run = partial(Simulator(plant("am1")).run_many, stop=200, step=1, outputs=STATES, workers=workers)
    few, many = (dict(zip(KINETICS, spread(count).T, strict=True)) for count in (8, runs))
    run(params=few)  # compiles the lanes
    return partial(run, params=many)
