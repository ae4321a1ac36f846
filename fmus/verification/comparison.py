"""`verify`: validate an FMU, run it beside a reference, and measure the deviations."""

import math
import numbers
import os
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from plantwire.blocks import Block, InputError
from plantwire.blocks.errors import warn_user
from plantwire.blocks.variables import Role
from plantwire.compose import Model
from plantwire.engine import SimulationError, Simulator, read_table
from plantwire.engine.progress import part_of, reporting
from plantwire.engine.protocol import Progress
from plantwire.engine.runner import Runner
from plantwire.engine.simulator import runner_of
from plantwire.files.saving import FilePath
from plantwire.fmus.importing.archives import Archive
from plantwire.fmus.importing.block import FMU, KINDS, kinds_of
from plantwire.fmus.verification.references import Reference, converted, plant_reference, table_reference
from plantwire.fmus.verification.report import Curves, Deviation, Verification

SMALLEST_SIZE = 1e6
"""A variable's size counts as at least this multiple of its absolute tolerance, so that noise near zero passes."""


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
    time_unit: str | None = None,
    rtol: float = 1e-9,
    atol: float = 1e-12,
    engine: str = "native",
    progress: Progress | bool | None = True,
) -> Verification:
    """Validate an FMU, and compare it with a block that gets the same `params` and `inputs`, or with a table.

    All that has the same name on both sides is compared, unless `outputs` names some. `names` pairs other names, from
    the FMU's to the reference's. A deviation counts as a fraction of the variable's largest size, up to `tolerance`.
    Against a block, each `kind` that the FMU offers is run; against a table, the one that `FMU` takes. `kind`,
    `communication_step` and `clock` are as for `FMU`, and the other options as for a run. `time_unit` is that
    of a table's bare times, and of the other bare times then.
    """
    if not (isinstance(tolerance, numbers.Real) and 0 < tolerance < math.inf):
        raise InputError(f"tolerance must be a finite number above 0, but is {tolerance!r}")
    if not isinstance(names or {}, Mapping):
        raise InputError(f"names is a dict from the FMU's names to the reference's, not {names!r}")
    archive, target, names = Archive(file), _target(against, engine), dict(names or {})
    is_plant = isinstance(target, Runner)
    if is_plant and time_unit:
        raise InputError(f"time_unit is for a table. Bare times are in {target.model.name}'s {target.model.time_unit}")
    kinds = [kind] if kind else kinds_of(archive)[: 2 if is_plant else 1] or [KINDS[0]]
    settings: dict[str, Any] = {"communication_step": communication_step, "clock": clock}
    settings["time_unit"] = target.model.time_unit.text if is_plant else time_unit
    fmus = {each: Runner(FMU(archive, kind=each, **settings), engine=engine) for each in kinds}
    first = fmus[kinds[0]]
    for name in names:
        first.model.entry(name)
    options = {"stop": stop, "step": step, "times": times, "params": params, "inputs": inputs, "hold": hold}
    wanted = [outputs] if isinstance(outputs, str) else outputs
    find = plant_reference if is_plant else table_reference
    reference = find(first, target, names, wanted, options | {"rtol": rtol, "atol": atol})
    with reporting(progress, first.model.name) as report:
        found = _compared(archive, fmus, reference, float(tolerance), report, is_whole=outputs is None)
    if not (found.ok or is_plant or time_unit or target.time_unit):
        message = f"the times of {reference.name} have no unit, and were taken to be in {found.time_unit}"
        warn_user(f"{message}. If they are not, give time_unit")
    return found


def _compared(
    archive: Archive,
    fmus: Mapping[str, Runner],
    reference: Reference,
    tolerance: float,
    progress: Progress | None,
    *,
    is_whole: bool,
) -> Verification:
    """Run each kind of the FMU, as far as it gets."""
    request, model = reference.request, next(iter(fmus.values())).model
    curves = {name: Curves(column.values, {}) for name, column in reference.columns.items()}
    failures = []
    for count, (kind, fmu) in enumerate(fmus.items()):
        report = part_of(progress, count / len(fmus), (count + 1) / len(fmus))
        try:
            result = fmu.result(request, fmu.engine.run(request, report))
        except SimulationError as error:
            result = error.result
            failures.append(f"In {kind}: {error}")
        for name, column in reference.columns.items():
            curves[name].found[kind] = converted(result[name], model.entry(name).variable.unit, column.unit, name)
    deviations = [
        max(found, key=lambda each: each.relative)
        for name in curves
        if (found := list(_deviations(model, name, reference, curves[name])))
    ]
    unmatched = [path for path, entry in model.entries.items() if entry.variable.is_output and path not in curves]
    return Verification(
        archive.name,
        reference.name,
        tuple(fmus),
        tolerance,
        _findings(archive),
        tuple(failures),
        tuple(unmatched if is_whole else ()),
        tuple(sorted(deviations, key=lambda each: -each.relative)),
        request.times,
        model.time_unit.text,
        curves,
    )


def _target(against: Any, engine: str) -> Any:
    """A runner or a table."""
    if isinstance(against, str | os.PathLike) and os.fspath(against).lower().endswith(".fmu"):
        against = FMU(against)
    if isinstance(against, Block | Model | type):
        return Runner(against, engine=engine)  # type: ignore[arg-type]
    return runner_of(against) if isinstance(against, Simulator) else read_table(against)


def _deviations(model: Model, name: str, reference: Reference, curves: Curves) -> Iterator[Deviation]:
    """The largest deviation for each kind of FMU. NaN on one side only counts as an infinite deviation."""
    variable, column, time = model.entry(name).variable, reference.columns[name], reference.request.times
    floor = 0.0 if variable.role == Role.PARAMETER else SMALLEST_SIZE * reference.request.atol * column.nominal
    size = max(np.abs(column.values[np.isfinite(column.values)]).max(initial=0.0), floor)
    for kind, values in curves.found.items():
        if not len(values):
            continue
        expected = column.values[: len(values)]
        is_equal = (values == expected) | (np.isnan(expected) & (reference.has_gaps | np.isnan(values)))
        with np.errstate(invalid="ignore"):
            gaps = np.where(is_equal, 0.0, np.nan_to_num(np.abs(values - expected), nan=math.inf, posinf=math.inf))
        row = int(np.argmax(gaps))
        worst, unit = float(gaps[row]), column.unit or variable.unit
        relative = float(worst / size) if size else math.inf if worst else 0.0
        yield Deviation(
            name, kind, worst, unit.text if unit else "", relative, float(time[row]), variable.role == Role.PARAMETER
        )


def _findings(archive: Archive) -> tuple[str, ...]:
    from fmpy.validation import validate_fmu

    return tuple(
        each.strip().partition("\n")[0].partition(" No terminal matches")[0] for each in validate_fmu(str(archive.file))
    )
