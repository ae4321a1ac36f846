"""What a first result costs, and how time and memory grow. Each figure comes from a process of its own."""

import multiprocessing
import os
import resource
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from benchmarks import fmu, plants
from benchmarks.measuring import best_time
from benchmarks.workloads import KINETICS, STATES, spread
from plantwire.blocks import Block, quantity
from plantwire.engine import Simulator
from plantwire.library import plant

Build = Callable[[], Block]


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
    """All rows. The short form has a hundredth of the sizes."""
    scale = 100 if short else 1
    tanks, rows, runs = 1000 // scale, 100_000 // scale, 10_000 // scale
    firsts: list[tuple[str, Build, float]] = [("am1", partial(plant, "am1"), 1)]
    if not short:
        firsts += [("adm1", partial(plant, "adm1"), 3), (f"{tanks:,} tanks", partial(plants.chain, tanks), 4)]
    for name, build, target in firsts:
        with tempfile.TemporaryDirectory() as cache:
            for state, limit in (("empty", target), ("warm", target / 3)):
                seconds = _apart(_first_result, build, cache).seconds
                yield Cost(
                    f"first result, {name}, {state} cache", f"{seconds:.2f} s", f"{limit:.2g} s", seconds <= limit
                )
    if not short:
        with tempfile.TemporaryDirectory() as cache:
            small = _apart(_first_result, partial(plants.chain, tanks), f"{cache}/1")
            yield _growth(
                "tanks, empty cache",
                tanks,
                small,
                _apart(_first_result, partial(plants.chain, 10 * tanks), f"{cache}/2"),
            )
            yield Cost(
                "100 ADM1 digesters, empty cache",
                str(_apart(_first_result, partial(plants.digesters, 100), f"{cache}/3")),
            )
    yield _growth("input and output rows", rows, _apart(_fed_rows, rows), _apart(_fed_rows, 10 * rows))
    small, large = _apart(_ensemble, runs, 1), _apart(_ensemble, 10 * runs, 1)
    yield _growth("runs", runs, small, large)
    extra = [use.megabytes - count * len(STATES) * 201 * 8e-6 for use, count in ((small, runs), (large, 10 * runs))]
    yield Cost("their memory beyond the outputs", "{:.0f} and {:.0f} MB".format(*extra), "a constant")
    gain = large.seconds / _apart(_ensemble, 10 * runs, 2).seconds
    yield Cost("ensemble on two cores", f"{gain:.2f}× one core", "1.7×", gain >= 1.7)
    for each in fmu.stepping(0.01 if short else 1, list(fmu.CASES)[: 1 if short else None]):
        measured = f"{1e3 * each.fmu:.3g} ms, {each.ratio:.2f}× the native engine"
        yield Cost(f"an FMU's stepping: {each.case}", measured, f"{fmu.TARGET}×", each.ratio <= fmu.TARGET)


def _growth(what: str, count: int, small: Use, large: Use) -> Cost:
    in_time, in_memory = large.seconds / small.seconds, large.megabytes / max(small.megabytes, 1)
    measured = f"{small}; {large} ({in_time:.1f}× and {in_memory:.1f}×)"
    return Cost(f"{count:,} and {10 * count:,} {what}", measured, "12×", max(in_time, in_memory) <= 12)


def _apart(function: Callable[..., Use], *arguments: Any) -> Use:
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


def _fed_rows(count: int) -> Use:
    simulator, times = Simulator(plant("am1")), np.arange(count + 1) / 96
    feed = {"D": (times, 0.27 + 0.05 * np.sin(times))}
    return _warm(lambda: simulator.run(times[-1], 1 / 96, inputs=feed, outputs=STATES))


def _ensemble(runs: int, workers: int) -> Use:
    run = partial(Simulator(plant("am1")).run_many, stop=200, step=1, outputs=STATES, workers=workers)
    few, many = (dict(zip(KINETICS, spread(count).T, strict=True)) for count in (8, runs))
    run(params=few)
    return _warm(lambda: run(params=many))


def _warm(run: Callable[[], Any]) -> Use:
    before = _peak()
    run()
    megabytes = _peak() - before
    return Use(best_time(run, 0.2 + megabytes / 100), megabytes)
