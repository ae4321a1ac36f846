"""`verify`: validate an FMU, run it beside a reference, and measure the deviations."""

import math
import numbers
import os
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from plantwire.blocks import Block, InputError
from plantwire.compose import Model
from plantwire.engine import SimulationError, Simulator, read_table
from plantwire.engine.files import FilePath
from plantwire.engine.protocol import Progress
from plantwire.fmus.importing.archives import Archive
from plantwire.fmus.importing.block import FMU, kinds_of
from plantwire.fmus.verification.references import Column, converted, plant_reference, table_reference
from plantwire.fmus.verification.report import Curves, Deviation, Verification

SMALLEST_SIZE = 1e6
"""A variable counts as this many times its absolute tolerance at least, so that noise around zero is no deviation."""


def verify(
    file: FilePath,
    against: Any,
    *,
    stop: float | str | None = None,
    step: float | str | None = None,
    times: ArrayLike | None = None,
    params: Mapping[str, Any] | None = None,
    inputs: Any = None,
    hold: bool = False,
    outputs: Iterable[str] | None = None,
    names: Mapping[str, str] | None = None,
    tolerance: float = 1e-4,
    kind: str | None = None,
    communication_step: float | str | None = None,
    clock: str | None = None,
    rtol: float = 1e-9,
    atol: float = 1e-12,
    engine: str = "native",
    progress: Progress | None = None,
) -> Verification:
    """Validate an FMU, and compare it with a block that gets the same `params` and `inputs`, or with a table.

    All that has the same name on both sides is compared, unless `outputs` names some. `names` pairs other names, from
    the FMU's to the reference's. A deviation counts as a share of the variable's largest size, up to `tolerance`.
    Against a block, each `kind` that the FMU offers is run; against a table, the one that `FMU` takes. `kind`,
    `communication_step` and `clock` are as for `FMU`, and the other options as for a run.
    """
    if not (isinstance(tolerance, numbers.Real) and 0 < tolerance < math.inf):
        raise InputError(f"tolerance must be a finite number above 0, but is {tolerance!r}")
    if not isinstance(names or {}, Mapping):
        raise InputError(f"names is a dict from the FMU's names to the reference's, not {names!r}")
    archive, target, names = Archive(file), _target(against, engine), dict(names or {})
    is_plant = isinstance(target, Simulator)
    kinds = [kind] if kind else kinds_of(archive)[: 2 if is_plant else 1] or [None]
    time_unit = target.model.time_unit.text if is_plant else None
    settings = {"communication_step": communication_step, "clock": clock, "time_unit": time_unit}
    fmus = [Simulator(FMU(archive, kind=each, **settings), engine=engine) for each in kinds]  # type: ignore[arg-type]
    model = fmus[0].model
    for name in names:
        model.entry(name)
    options = {"stop": stop, "step": step, "times": times, "params": params, "inputs": inputs, "hold": hold}
    wanted = [outputs] if isinstance(outputs, str) else outputs
    find = plant_reference if is_plant else table_reference
    reference = find(fmus[0], target, names, wanted, options | {"rtol": rtol, "atol": atol})
    curves = {name: Curves(column.values, {}) for name, column in reference.columns.items()}
    failures = []
    for count, (each, fmu) in enumerate(zip(kinds, fmus, strict=True)):
        report = progress and (lambda share, done=count: progress((done + share) / len(kinds)))
        try:
            result = fmu._result(reference.request, fmu._engine.run(reference.request, report))
        except SimulationError as error:
            result = error.result
            failures.append(f"In {each}: {error}")
        for name, column in reference.columns.items():
            curves[name].found[each] = converted(result[name], model.entry(name).variable.unit, column.unit, name)  # type: ignore[index]
    time = reference.request.times
    deviations = [
        max(found, key=lambda each: each.relative)
        for name, column in reference.columns.items()
        if (found := list(_deviations(model, name, column, curves[name], time, atol, reference.has_gaps)))
    ]
    outputs_left = [path for path, entry in model.entries.items() if entry.variable.is_output and path not in curves]
    return Verification(
        archive.name,
        reference.name,
        tuple(map(str, kinds)),
        float(tolerance),
        _findings(archive),
        tuple(failures),
        tuple(outputs_left if outputs is None else ()),
        tuple(sorted(deviations, key=lambda each: -each.relative)),
        time,
        model.time_unit.text,
        curves,
    )


def _target(against: Any, engine: str) -> Any:
    """A simulator or a table."""
    if isinstance(against, str | os.PathLike) and os.fspath(against).lower().endswith(".fmu"):
        against = FMU(against)
    if isinstance(against, Block | Model | type):
        return Simulator(against, engine=engine)  # type: ignore[arg-type]
    return against if isinstance(against, Simulator) else read_table(against)


def _deviations(
    model: Model, name: str, column: Column, curves: Curves, time: Any, atol: float, has_gaps: bool
) -> Iterator[Deviation]:
    """The worst of each kind. A number on one side only is an infinite deviation."""
    variable = model.entry(name).variable
    floor = 0.0 if variable.role == "parameter" else SMALLEST_SIZE * atol * column.nominal
    size = max(np.abs(column.values[np.isfinite(column.values)]).max(initial=0.0), floor)
    for kind, values in curves.found.items():
        if not len(values):
            continue
        expected = column.values[: len(values)]
        is_equal = (values == expected) | (np.isnan(expected) & (has_gaps | np.isnan(values)))
        with np.errstate(invalid="ignore"):
            gaps = np.where(is_equal, 0.0, np.nan_to_num(np.abs(values - expected), nan=math.inf, posinf=math.inf))
        row = int(np.argmax(gaps))
        worst, unit = float(gaps[row]), column.unit or variable.unit
        relative = float(worst / size) if size else math.inf if worst else 0.0
        yield Deviation(
            name, kind, worst, unit.text if unit else "", relative, float(time[row]), variable.role == "parameter"
        )


def _findings(archive: Archive) -> tuple[str, ...]:
    from fmpy.validation import validate_fmu

    return tuple(
        each.strip().partition("\n")[0].partition(" No terminal matches")[0] for each in validate_fmu(str(archive.file))
    )
