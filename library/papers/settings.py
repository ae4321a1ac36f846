"""Read a scenario's settings, and run a loop with them."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from plantwire.blocks import Block, InputError
from plantwire.blocks.errors import listing, suggest
from plantwire.compose.dae.model import Array
from plantwire.engine import Result
from plantwire.library.papers.study import Setup
from plantwire.library.signals.sensors import Sampler

_STEP = 0.05
_LONGEST = 1e5  # the rows of a longer run would not fit in memory


def numbers(setup: Setup, key: str, *shape: int) -> Array:
    """A setting as finite numbers of some shape, in which -1 stands for any length."""
    try:
        values = np.array(setup[key], dtype=float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    fits = values.ndim == len(shape) and all(size in (-1, got) for size, got in zip(shape, values.shape, strict=True))
    if not fits or not np.isfinite(values).all():
        count = f"{shape[-1]} " if shape and shape[-1] > 0 else ""
        wanted = ["a finite number", f"a list of {count}finite numbers", f"rows of {count}finite numbers"][len(shape)]
        raise InputError(f"{key} takes {wanted}, not {setup[key]!r}")
    return values


def choice(setup: Setup, key: str, known: Iterable[str]) -> str:
    """A setting that is one of some words."""
    words = list(known)
    if not isinstance(setup[key], str) or setup[key] not in words:
        raise InputError(f"{key} is one of {listing(words)}, not {setup[key]!r}.{suggest(str(setup[key]), words)}")
    return str(setup[key])


def by_path(setup: Setup, key: str) -> dict[str, Any]:
    """A setting that has values by path, or is None."""
    if not isinstance(setup[key], Mapping | None):
        raise InputError(f"{key} is a dict from the plant's paths to values, not {setup[key]!r}")
    return dict(setup[key] or {})


def horizon(setup: Setup) -> tuple[float, list[float]]:
    """The end of the run, and the checkpoints up to it."""
    end, times = float(numbers(setup, "t_end")), numbers(setup, "checkpoints", -1)
    if end <= 0 or (times < 0).any():
        raise InputError(f"t_end must be above 0 and checkpoints at least 0, but they are {end:g} and {times.tolist()}")
    if end > _LONGEST:
        raise InputError(f"t_end must be at most {_LONGEST:g}, but is {end:g}")
    return end, [time for time in times.tolist() if time <= end]


def schedule_rows(setup: Setup, width: int) -> Array:
    """The rows of the schedule that begin within the run. Each has its time first."""
    rows = numbers(setup, "schedule", -1, width)
    if not len(rows) or rows[0, 0] != 0 or (np.diff(rows[:, 0]) <= 0).any():
        raise InputError(f"the times of a schedule must rise from 0, but are {rows[:, 0].tolist()}")
    return rows[rows[:, 0] <= max(float(numbers(setup, "t_end")), 0)]


def held(rows: Array, end: float, paths: Iterable[str]) -> dict[str, tuple[Array, Array]]:
    """The columns of a schedule as the `inputs` of a run with `hold`."""
    times, *columns = np.vstack([rows, [end + 1, *rows[-1, 1:]]]).T
    return {path: (times, values) for path, values in zip(paths, columns, strict=True)}


def grid(end: float) -> Array:
    """The times at which extremes are looked for. They are rounded, to coincide exactly with a schedule's times."""
    return np.union1d(np.round(np.arange(math.ceil(end / _STEP - 1e-9)) * _STEP, 10), [end])


def tolerances(setup: Setup) -> dict[str, Any]:
    """`rtol` and `atol`, for a run."""
    return {key: setup[key] for key in ("rtol", "atol")}


def samplers(setup: Setup, paths: Iterable[str]) -> dict[str, Block]:
    """A sampler for each path, where the setting `sampling` gives a period and a delay."""
    if setup["sampling"] is None:
        return {}
    period, delay = numbers(setup, "sampling", 2).tolist()
    return dict.fromkeys(paths, Sampler(period=period, delay=delay))


def rows_at(result: Result, times: Sequence[float], columns: Mapping[str, str]) -> list[dict[str, float]]:
    """The checkpoints of a run that has a row at each of these times. `columns` maps their keys to paths."""
    rows = np.searchsorted(result.time, times)
    return [
        {"t": time} | {key: float(result[path][row]) for key, path in columns.items()}
        for time, row in zip(times, rows, strict=True)
    ]
