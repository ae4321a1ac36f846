"""Local sensitivities: how each variable moves with each parameter, over time."""

import math
import weakref
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from plantwire.blocks import Block, InputError
from plantwire.blocks.errors import suggest, warn_user
from plantwire.blocks.variables import Role
from plantwire.compose import Model
from plantwire.compose.assembly.steady_start import refuse_derivatives
from plantwire.compose.dae.dependence import reads
from plantwire.compose.dae.layout import Vec
from plantwire.compose.dae.model import Array
from plantwire.compose.flat.forms import rows_of
from plantwire.engine import Result, Simulator, State
from plantwire.engine.diagnostics.validity import switches
from plantwire.engine.progress import reporting
from plantwire.engine.protocol import Progress, Request, Trace
from plantwire.engine.requests import as_given, plainest, variable_paths
from plantwire.engine.runner import Runner, run_options
from plantwire.engine.simulator import runner_of
from plantwire.files.saving import FilePath
from plantwire.studies.parameters import paths_in
from plantwire.studies.sensitivity.differences import differences
from plantwire.studies.sensitivity.results import Sensitivities
from plantwire.studies.sensitivity.ties import tell_of_ties

_SMALL = {True: 1e-2, False: 1e-7}
"""The fraction of its nominal value below which a parameter may be too small to be its own scale.

The key is whether derivatives are exact. Finite differences take their step from the scale, so it is rarely raised.
"""

_FAINT, _CLEAR = 1e4, 1e6
"""If a change by a parameter's scale moves no output by `_FAINT` times the absolute tolerance, it is too small.

The scale is then raised until the response is `_CLEAR` times that tolerance.
"""


class Directions(NamedTuple):
    """What the paths of `wrt` stand for in one model.

    `rows` are the rows of p for the paths that are plain numbers, and `floors` the least scale of each. The paths in
    `derived` follow other parameters, and become numbers only in a variant of the model.
    """

    paths: tuple[str, ...]
    rows: list[int]
    floors: list[float]
    derived: tuple[str, ...]
    inputs: dict[int, str]  # by row of u
    waits: list[int]  # the places in `rows` that the delay of an assignment reads


_known: weakref.WeakKeyDictionary[Model, dict[tuple[str, ...] | None, Directions]] = weakref.WeakKeyDictionary()


def sensitivities(
    block: Block | Model | Simulator,
    of: Iterable[str] | None = None,
    wrt: Iterable[str] | None = None,
    *,
    stop: float | str | None = None,
    step: float | str | None = None,
    times: ArrayLike | None = None,
    params: Mapping[str, Any] | None = None,
    inputs: Any = None,
    hold: bool = False,
    rtol: float = 1e-6,
    atol: float = 1e-8,
    max_step: float | str | None = None,
    method: str = "auto",
    engine: str | None = None,
    progress: Progress | bool | None = True,
    resume: Result | State | FilePath | None = None,
    start_time: float | str | None = None,
) -> Sensitivities:
    """The derivatives of the variables `of` (default: the states) to `wrt` (default: the parameters), over time.

    In `wrt`, a state's path means its start value, a free input's its constant value, and a part's all its parameters.
    With `resume` the state is taken as given, and a state's path means its value there.
    The other options are those of `Simulator.run`. Pass a `Simulator` to compile only once for many calls.
    """
    options = run_options(locals())
    runner = runner_of(block, engine)
    of = _states(runner.model) if of is None else paths_in("of", of)
    runner, request = runner.prepare(outputs=of, **options)
    if not request.outputs:
        raise InputError("of is empty. Name at least one variable")
    found = directions(runner.model, wrt)
    if found.inputs:
        check_not_driven(found, request)
    if obstacle := runner.engine.why_no_sensitivities:
        tell_of_differences(obstacle)
    if switches(runner.model):
        runner.run(request)  # only to give the warnings about ranges of validity
    with reporting(progress, runner.model.name) as report:
        trace, derivatives = differentiate(runner, request, found, report)
    if trace.ties:
        tell_of_ties(runner, request, trace, derivatives, _scales_by_path(runner.model, request, found))
    if not found.derived:
        return Sensitivities(runner, request, trace, found.paths, request.p[found.rows], derivatives, not obstacle)
    plain = [path for path in found.paths if path not in found.derived]
    columns = {path: (request.p[found.rows[k]], derivatives[:, :, k]) for k, path in enumerate(plain)}
    for path in found.derived:
        variant, own = detached(runner, request, [path])
        found_there = directions(variant.model, [path])
        run, slopes = differentiate(variant, own, found_there, None)
        if run.ties:
            tell_of_ties(variant, own, run, slopes, _scales_by_path(variant.model, own, found_there))
        columns[path] = own.p[found_there.rows[0]], slopes[:, :, 0]
    values, slices = zip(*(columns[path] for path in found.paths), strict=True)
    return Sensitivities(runner, request, trace, found.paths, np.array(values), np.dstack(slices), not obstacle)


def tell_of_differences(obstacle: str) -> None:
    """Warn that the sensitivities are not exact."""
    warn_user(f"{obstacle}, so the sensitivities are finite differences, from runs at a far tighter tolerance")


def differentiate(
    runner: Runner, request: Request, found: Directions, progress: Progress | None
) -> tuple[Trace, Array]:
    """A run, and its derivatives (time, output, parameter) by `found.rows`. A failed run raises its error."""
    model, rows = runner.model, found.rows
    if request.resumed:
        runner.resumption.check_varied(rows)
    scales, is_exact = scales_of(model, request, found), not runner.engine.why_no_sensitivities
    trace, derivatives = _passes(runner, request, rows, scales, progress)
    small = [k for k, row in enumerate(rows) if scales[k] < _SMALL[is_exact] * model.parameters[row].nominal]
    while small and (small := _raise_faint_scales(model, request, derivatives, rows, scales, small)):
        _, derivatives[:, :, small] = _passes(runner, request, [rows[k] for k in small], [scales[k] for k in small])
    for k in found.waits if is_exact else ():
        if request.p[rows[k]] == 0:
            later = _just_above_zero(model, request, rows[k])
            _, derivatives[:, :, [k]] = _passes(runner, later, [rows[k]], [scales[k]])
    return trace, derivatives


def scales_of(model: Model, request: Request, found: Directions) -> list[float]:
    """The scale of each varied parameter. The tolerances apply to the response to a change of that size."""
    return [
        max(abs(value), floor, 1e-100) if 0 < abs(value) < math.inf else model.parameters[row].nominal
        for row, value, floor in zip(found.rows, request.p[found.rows].tolist(), found.floors, strict=True)
    ]


def values_of(runner: Runner, request: Request, paths: Sequence[str]) -> Array:
    """The values that some parameters, inputs and states have as a run starts or goes on."""
    model = runner.model
    if all(path in model.settable for path in paths):
        return request.p[[model.settable[path] for path in paths]]
    stepper = runner.engine.stepper(request)
    if stepper.advance(request.start, through=bool(request.resumed)):
        runner.result(request, runner.engine.run(request))
    return stepper.read(tuple(paths))


def directions(model: Model, wrt: Iterable[str] | None) -> Directions:
    """What `wrt` stands for. It is worked out once for each model."""
    key = None if wrt is None else paths_in("wrt", wrt)
    if key in (known := _known.setdefault(model, {})):
        return known[key]
    paths = _expanded(model, key)
    plain = [path for path in paths if path in model.settable]
    _check_starts_count(model, plain)
    refuse_derivatives(model)
    variables = [model.parameters[model.settable[path]] for path in plain]
    delays = [each.delay for action in model.events.actions for each in action.assignments if each.delay is not None]
    waits = set().union(*reads(ca.vcat([ca.SX(0, 1), *delays]), model.p))
    found = known[key] = Directions(
        paths,
        [model.settable[path] for path in plain],
        [0.0 if each.role in (Role.PARAMETER, Role.INPUT) else each.nominal for each in variables],
        tuple(path for path in paths if path not in model.settable),
        {model.free_inputs[path]: path for path in paths if path in model.free_inputs},
        [k for k, path in enumerate(plain) if model.settable[path] in waits],
    )
    return found


def check_not_driven(found: Directions, request: Request) -> None:
    """Refuse an input that the run's inputs drive: its constant value has no effect then."""
    for row in (row for row in request.driven if row in found.inputs):
        raise InputError(
            f"{found.inputs[row]} is driven by the inputs, so it has no one value to vary. Give a constant in params, "
            "or multiply it by a parameter in the plant and vary that"
        )


def detached(runner: Runner, request: Request, paths: Sequence[str]) -> tuple[Runner, Request]:
    """The same run in the variant of the model where some derived values are numbers of their own."""
    model = runner.model
    values = values_of(runner, request, paths)
    variant, _ = runner.bound({path: as_given(model, path, each) for path, each in zip(paths, values, strict=True)})
    known = {each.path: value for each, value in zip(model.parameters, request.p, strict=True)}
    p = np.array([known.get(each.path, np.nan) for each in variant.model.parameters])
    p[[variant.model.settable[path] for path in paths]] = values
    return variant, request._replace(p=p)


def _passes(
    runner: Runner, request: Request, rows: list[int], scales: list[float], progress: Progress | None = None
) -> tuple[Trace, Array]:
    if runner.engine.why_no_sensitivities:
        found = differences(runner, request, rows, scales, progress)
    else:
        found = runner.engine.sensitivities(request, rows, scales, progress)
    if found[0].failure:
        runner.result(request, found[0])
    return found


def _raise_faint_scales(
    model: Model, request: Request, derivatives: Array, rows: list[int], scales: list[float], small: list[int]
) -> list[int]:
    """Raise the scales among `small` whose response is lost in the tolerance, and return their indices."""
    nominals = np.array([model.entry(path).variable.nominal for path in request.outputs or ()])
    slopes = np.fmax.reduce(np.abs(derivatives[:, :, small]) / nominals[:, None], axis=(0, 1)) / request.atol
    raised = []
    for k, slope in zip(small, slopes.tolist(), strict=True):
        most = model.parameters[rows[k]].nominal
        if slope * scales[k] < _FAINT and scales[k] < most:
            scales[k] = min(_CLEAR / slope, most) if slope else most
            raised.append(k)
    return raised


def _scales_by_path(model: Model, request: Request, found: Directions) -> dict[str, float]:
    plain = [path for path in found.paths if path not in found.derived]
    return dict(zip(plain, scales_of(model, request, found), strict=True))


def _just_above_zero(model: Model, request: Request, row: int) -> Request:
    """The request with a zero delay made slightly positive, since its derivative exists only from above."""
    unit, wait = model.parameters[row].unit, 1e-9 * request.times[-1]
    if unit and unit.dimensions == model.time_unit.dimensions:
        wait = model.time_unit.convert(wait, unit)
    return request.with_p(row, wait)


def _states(model: Model) -> list[str]:
    """The states that the user declared. A plant that has none is asked for all its variables."""
    return plainest(model, [path for path in model.state_paths if not path.endswith(")")]) or variable_paths(model)


def _expanded(model: Model, wrt: tuple[str, ...] | None) -> tuple[str, ...]:
    declared = [each.path for each in model.parameters if each.role == Role.PARAMETER]
    paths = (
        plainest(model, declared) if wrt is None else [each for path in wrt for each in _members(model, path, declared)]
    )
    if not paths:
        raise InputError(f"{model.name} has no parameters" if wrt is None else "wrt is empty. Name a parameter")
    return tuple(dict.fromkeys(paths))


def _members(model: Model, path: str, declared: list[str]) -> list[str]:
    if path in model.settable:
        return [path]
    if path in model.entries:
        variable, vector, _, _ = model.entry(path)
        if variable.role not in (Role.PARAMETER, Role.INPUT) and vector not in (Vec.X, Vec.D):
            raise InputError(
                f"{path} follows from the equations, so it cannot be varied. Name a parameter, a free input, or a "
                "state for its start value"
            )
        return [path]
    rows = {row: None for name, row in model.settable.items() if name.startswith(f"{path}.")}
    if inside := [model.parameters[row].path for row in rows]:
        return plainest(model, [each for each in inside if each in declared] or inside)
    raise InputError(f"{model.name} has no parameter {path!r}.{suggest(str(path), model.settable)}")


def _check_starts_count(model: Model, paths: list[str]) -> None:
    """Refuse to vary a redundant start value, which is only checked: its sensitivities would wrongly be zero."""
    given = (Role.PARAMETER, Role.INPUT, Role.OPAQUE)
    starts = [path for path in paths if model.parameters[model.settable[path]].role not in given]
    if not starts:
        return
    solved = {*model.initial.free, *model.layout.rows[Vec.Z], *model.layout.rows[Vec.U]}
    fixed = rows_of(model.initial.values, [row for row in range(model.initial.values.numel()) if row not in solved])
    used = set().union(*reads(ca.vertcat(fixed, model.initial.residuals), model.p))
    for path in starts:
        if model.settable[path] not in used:
            raise InputError(
                f"the start of {path} follows from other start values, so it cannot be varied alone. Vary one of "
                "those, or release one with start={name: None}"
            )
