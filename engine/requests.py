"""Turn the arguments of a run into numbers, and refuse what cannot be used."""

import contextlib
import math
import numbers
import os
import re
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from plantwire.blocks.errors import InputError, listing, located, suggest
from plantwire.blocks.units import show
from plantwire.blocks.variables import Role
from plantwire.compose import Model
from plantwire.compose.dae.model import Array
from plantwire.compose.flat.system import Variable
from plantwire.engine.protocol import SAME_INSTANT, Request

METHODS = ("auto", "rodas5p", "dopri5")
DEFAULT_ROWS = 500
TIGHTEST = 1e-14


def instant(model: Model, name: str, given: object) -> float:
    """A time from zero on that a user gave, in the model's unit."""
    return duration(model, name, given, may_be_zero=True)


def duration(model: Model, name: str, given: object, *, may_be_zero: bool = False) -> float:
    """A time that a user gave, in the model's unit."""
    unit = model.time_unit
    try:
        value = Variable(name, Role.PARAMETER, unit, needs_unit=not model.system.takes_bare_times).number(given)
    except InputError as error:
        if re.match(r"\s*\d{1,4}([-/.])\d\d?\1\d", str(given)):
            raise InputError(
                f"{name} takes a time since time zero, such as 24 or '1 d', not the date {given}. Where the inputs "
                "have dates, time zero is their first"
            ) from None
        raise InputError(f"{name}: {error}") from None
    if not math.isfinite(value) or value < 0 or (value == 0 and name != "stop" and not may_be_zero):
        least = "of at least" if may_be_zero else "above"
        raise InputError(f"{name} must be a finite time {least} 0, but is {show(value, unit)}")
    return value


def output_times(model: Model, stop: object, step: object, width: int, start: float = 0.0) -> Array:
    """Rows at `start`, at each later `k * step` and at `stop`. Without `stop`, the plant's own experiment."""
    experiment = model.block.experiment
    if stop is None and not experiment:
        raise InputError(f"{model.name} does not say how long to run. Give stop, such as stop='10 d'")
    if stop is None and experiment:
        stop, step = experiment.stop, experiment.step if step is None else step
    end = duration(model, "stop", stop)
    check_started(model, "stop", end, start)
    if end <= start * (1 + SAME_INSTANT):
        return np.full(1, start)
    spacing = (end - start) / DEFAULT_ROWS if step is None else duration(model, "step", step)
    check_size((end - start) / spacing + 1, width + 1, "Give a longer step, or name the outputs that you need")
    if step is None and start:
        return np.linspace(start, end, DEFAULT_ROWS + 1)
    first, last = math.floor(start / spacing * (1 + SAME_INSTANT)), math.ceil(end / spacing * (1 - SAME_INSTANT))
    times: Array = np.arange(first, max(last, first + 1) + 1, dtype=np.float64) * spacing
    times[0], times[-1] = start, end
    return times


def check_started(model: Model, name: str, time: float, start: float) -> None:
    """Refuse a time before a run's start."""
    if time < start * (1 - SAME_INSTANT):
        raise InputError(
            f"{name} is {show(time, model.time_unit)}, but the run starts at {show(start, model.time_unit)}. "
            "Times count from zero, not from the start of the run"
        )


def given_times(model: Model, times: ArrayLike, start: float) -> Array:
    """Rows at the user's own times."""
    given = np.asarray(times)
    if given.ndim != 1 or not given.size:
        raise InputError("times must be a list with at least one time")
    if given.dtype.kind in "iuf" and model.system.takes_bare_times:
        values = given.astype(float)
    else:
        values = np.array([instant(model, "times", each) for each in times])  # type: ignore[union-attr]
    if not np.isfinite(values).all() or values[0] < 0 or (np.diff(values) < 0).any():
        raise InputError("times must be finite, at least 0, and must not fall")
    check_started(model, "the first of times", values[0], start)
    return np.asarray(np.maximum(values, start))


def check_size(rows: float, width: int, remedy: str) -> None:
    """Refuse a result that cannot fit in memory, before any of it is made."""
    size = 8.0 * rows * width
    if size > 1e8 and size > (memory := _memory()):
        raise InputError(
            f"the result would have {rows:.3g} rows of {width} numbers, {size / 1e9:.3g} GB, "
            f"and {memory / 1e9:.3g} GB of memory is free. {remedy}"
        )


def _memory() -> float:
    with contextlib.suppress(OSError, StopIteration), open("/proc/meminfo") as lines:
        return 1024.0 * int(next(line for line in lines if line.startswith("MemAvailable")).split()[1])
    with contextlib.suppress(AttributeError, ValueError, OSError):
        return float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    return 64e9


def check_solver(model: Model, rtol: float, atol: float, method: str) -> None:
    """Refuse tolerances that no solver can meet, and a method that does not fit."""
    if not (isinstance(rtol, float | numbers.Real) and TIGHTEST <= rtol < 1):
        raise InputError(f"rtol must be a number from {TIGHTEST:g} to below 1, but is {rtol!r}")
    if not (isinstance(atol, float | numbers.Real) and 0 < atol < math.inf):
        raise InputError(f"atol must be a finite number above 0, but is {atol!r}")
    if method not in METHODS:
        raise InputError(f"method is one of {listing(METHODS)}, not {method!r}.{suggest(str(method), METHODS)}")
    if method == "dopri5" and model.algebraics:
        names = listing(each.path for each in model.algebraics)
        raise InputError(
            f"dopri5 is explicit, and {model.name} has algebraic unknowns ({names}). Use 'auto' or 'rodas5p'"
        )


def tolerances(model: Model, request: Request, rows: Array) -> Array:
    """The solver's tolerance for each output of a run, at its largest size."""
    nominals = np.array([model.entry(path).variable.nominal for path in request.outputs or ()])
    return np.asarray(request.atol * nominals + request.rtol * np.fmax.reduce(np.abs(rows), axis=0))


def as_given(model: Model, path: str, value: float) -> float | str:
    """A number in a path's own unit, as a user would have to write it."""
    variable = model.entry(path).variable
    return f"{float(value)!r} {variable.unit or variable.time_unit}" if variable.needs_unit else float(value)


def check_complete(model: Model, p: Array, driven: Iterable[int]) -> None:
    """Refuse a run in which a parameter has no value, or an input neither a value nor a column (`driven` rows of u)."""
    fed = {model.inputs[row].path for row in driven}
    missing = [each for row in np.flatnonzero(np.isnan(p)) if (each := model.parameters[row]).path not in fed]
    if inputs := [each for each in missing if each.role == Role.INPUT]:
        remedy = "Connect a signal to it, give it a default, or give it in the run's inputs."
        fault = f"{model.name}: nothing determines {listing(each.path for each in inputs)}."
        raise InputError(located(f"{fault}\n{remedy}", inputs[0].source))
    if missing:
        fault = (
            f"{model.name}: {listing(each.path for each in missing)} {'has' if len(missing) == 1 else 'have'} no value."
        )
        raise InputError(located(f"{fault}\nGive one to the constructor, or in the run's params.", missing[0].source))


def output_paths(model: Model, outputs: Iterable[str]) -> tuple[str, ...]:
    """The paths of single variables. That of a vector, a port or a part stands for all the variables in it."""
    paths: list[str] = []
    for path in outputs:
        inside = (
            [] if path in model.entries else [each for each in variable_paths(model) if each.startswith(f"{path}.")]
        )
        paths += inside or [model.entry(path) and path]
    return tuple(dict.fromkeys(paths))


def plainest(model: Model, paths: Sequence[str]) -> list[str]:
    """Each path, or the name with the fewest dots under which it is published."""
    system = model.system
    return [path if path in system.published else system.shortest_name(path) for path in dict.fromkeys(paths)]


def variable_paths(model: Model) -> list[str]:
    """The path of every variable that is not a parameter, published names too."""
    return [path for path, entry in model.entries.items() if entry.variable.role != Role.PARAMETER]
