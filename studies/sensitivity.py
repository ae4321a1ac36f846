"""Local sensitivities: how each variable moves with each parameter, over time."""

import functools
import math
import warnings
import weakref
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from plantwire.blocks import Block, InputError, PlantwireWarning
from plantwire.blocks.errors import suggest
from plantwire.compose import Model
from plantwire.compose.dependence import reads
from plantwire.compose.forms import rows_of
from plantwire.compose.model import Array
from plantwire.engine import Simulator
from plantwire.engine.codegen.source import DIRECTIONS
from plantwire.engine.native.engine import NativeEngine
from plantwire.engine.protocol import Progress, Request, Trace
from plantwire.engine.requests import as_given, variable_paths
from plantwire.studies.differences import differences
from plantwire.studies.parameters import plainest
from plantwire.studies.sensitivity_results import Sensitivities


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
    progress: Progress | None = None,
) -> Sensitivities:
    """The derivatives of the variables `of` (default: the states) to `wrt` (default: the parameters), over time.

    In `wrt`, a state's path means its start value, a free input's its constant value, and a part's all its parameters.
    The other options are those of `Simulator.run`. Pass a `Simulator` to compile only once for many calls.
    """
    simulator = simulator_of(block, engine)
    if of is None:
        of = _states(simulator.model)
    simulator, request = simulator._request(stop, step, times, params, inputs, hold, of, rtol, atol, max_step, method)
    if not request.outputs:
        raise InputError("of is empty. Name at least one variable")
    found = directions(simulator.model, wrt)
    if found.inputs:
        check_not_driven(found, request)
    if obstacle := obstacle_to_tangents(simulator):
        tell_of_differences(obstacle)
    trace, derivatives = differentiate(simulator, request, found, progress)
    if not found.derived:
        return Sensitivities(simulator, request, trace, found.paths, request.p[found.rows], derivatives, not obstacle)
    plain = [path for path in found.paths if path not in found.derived]
    columns = {path: (request.p[found.rows[k]], derivatives[:, :, k]) for k, path in enumerate(plain)}
    for path in found.derived:
        variant, own = detached(simulator, request, [path])
        found_there = directions(variant.model, [path])
        columns[path] = own.p[found_there.rows[0]], differentiate(variant, own, found_there, None)[1][:, :, 0]
    values, slices = zip(*(columns[path] for path in found.paths), strict=True)
    return Sensitivities(simulator, request, trace, found.paths, np.array(values), np.dstack(slices), not obstacle)


def simulator_of(block: Block | Model | Simulator, engine: str | None) -> Simulator:
    """The given simulator, or a new one."""
    if not isinstance(block, Simulator):
        return Simulator(block, engine=engine or "native")
    return block if engine in (None, block.engine) else Simulator(block.model, engine=engine or "native")


def obstacle_to_tangents(simulator: Simulator) -> str:
    """Why a simulator's runs have no exact sensitivities; empty where they have."""
    if simulator.model.opaque:
        return f"{simulator.model.name} has a part whose inside is opaque"
    if not isinstance(simulator._engine, NativeEngine):
        return f"the {simulator.engine} engine does not differentiate its runs"
    return f"{simulator.model.name} has a transport delay" if simulator.model.delays else ""


def tell_of_differences(obstacle: str) -> None:
    """Warn the caller's caller that the sensitivities are not exact."""
    message = f"{obstacle}, so the sensitivities are finite differences, from runs at a far tighter tolerance"
    warnings.warn(message, PlantwireWarning, stacklevel=3)


def differentiate(
    simulator: Simulator, request: Request, found: Directions, progress: Progress | None
) -> tuple[Trace, Array]:
    """A run, and its derivatives (time, output, parameter) in the plain directions. A failed run raises its error."""
    engine, rows = simulator._engine, found.rows
    scales = scales_of(simulator.model, request, found)
    if not isinstance(engine, NativeEngine) or simulator.model.delays:
        return _checked(simulator, request, differences(simulator, request, rows, scales, progress))
    work = engine.sensitivities if len(rows) <= DIRECTIONS else functools.partial(_in_passes, engine)
    trace, derivatives = _checked(simulator, request, work(request, rows, scales, progress))
    for k in found.waits:
        if request.p[rows[k]] == 0:
            later = _just_above_zero(simulator.model, request, rows[k])
            _, own = _checked(simulator, later, engine.sensitivities(later, [rows[k]], [scales[k]]))
            derivatives[:, :, k] = own[:, :, 0]
    return trace, derivatives


def scales_of(model: Model, request: Request, found: Directions) -> list[float]:
    """The size of a telling change in each plain direction. The tolerances hold for the response to that."""
    return [
        max(abs(value), floor) if 0 < abs(value) < math.inf else model.parameters[row].nominal
        for row, value, floor in zip(found.rows, request.p[found.rows].tolist(), found.floors, strict=True)
    ]


def values_of(simulator: Simulator, request: Request, paths: Sequence[str]) -> Array:
    """The values that some parameters, inputs and states have as a run starts, before its first events."""
    model = simulator.model
    if all(path in model.settable for path in paths):
        return request.p[[model.settable[path] for path in paths]]
    stepper = simulator._engine.stepper(request)
    if stepper.advance(0.0, through=False):
        simulator._result(request, simulator._engine.run(request))
    return stepper.read(tuple(paths))


def directions(model: Model, wrt: Iterable[str] | None) -> Directions:
    """What `wrt` stands for. It is worked out once for each model."""
    key = None if wrt is None else (wrt,) if isinstance(wrt, str) else tuple(wrt)
    try:
        return _known[model][key]
    except KeyError:
        pass
    paths = _expanded(model, key)
    plain = [path for path in paths if path in model.settable]
    _check_starts_count(model, plain)
    variables = [model.parameters[model.settable[path]] for path in plain]
    delays = [each.delay for action in model.actions for each in action.assignments if each.delay is not None]
    waits = set().union(*reads(ca.vcat([ca.SX(0, 1), *delays]), model.p))
    found = _known.setdefault(model, {})[key] = Directions(
        paths,
        [model.settable[path] for path in plain],
        [0.0 if each.role in ("parameter", "input") else each.nominal for each in variables],
        tuple(path for path in paths if path not in model.settable),
        {model.free_inputs[path]: path for path in paths if path in model.free_inputs},
        [k for k, path in enumerate(plain) if model.settable[path] in waits],
    )
    return found


def check_not_driven(found: Directions, request: Request) -> None:
    """Refuse an input that the run's inputs drive: its constant value has no effect then."""
    for row in (row for feed in request.feeds for row in feed.targets.tolist() if row in found.inputs):
        raise InputError(
            f"{found.inputs[row]} is driven by the inputs, so it has no one value to vary. Give a constant in params, "
            "or multiply it by a parameter in the plant and vary that"
        )


def detached(simulator: Simulator, request: Request, paths: Sequence[str]) -> tuple[Simulator, Request]:
    """The same run in the variant of the model where some derived values are numbers of their own."""
    model = simulator.model
    values = values_of(simulator, request, paths)
    variant, _ = simulator._variant(
        {path: as_given(model, path, each) for path, each in zip(paths, values, strict=True)}
    )
    known = {each.path: value for each, value in zip(model.parameters, request.p, strict=True)}
    p = np.array([known.get(each.path, np.nan) for each in variant.model.parameters])
    p[[variant.model.settable[path] for path in paths]] = values
    return variant, request._replace(p=p)


def _checked(simulator: Simulator, request: Request, found: tuple[Trace, Array]) -> tuple[Trace, Array]:
    if found[0].failure:
        simulator._result(request, found[0])
    return found


def _just_above_zero(model: Model, request: Request, row: int) -> Request:
    """A delay of zero assigns at once, and has no arrival that could move. Its sensitivities are those from above."""
    unit, wait = model.parameters[row].unit, 1e-9 * request.times[-1]
    p = request.p.copy()
    p[row] = model.time_unit.convert(wait, unit) if unit and unit.dimensions == model.time_unit.dimensions else wait
    return request._replace(p=p)


def _states(model: Model) -> list[str]:
    """The states that the user declared. A plant that has none is asked for all its variables."""
    return plainest(model, [each.path for each in model.states if not each.path.endswith(")")]) or variable_paths(model)


def _in_passes(
    engine: NativeEngine, request: Request, rows: Sequence[int], scales: Sequence[float], progress: Progress | None
) -> tuple[Trace, Array]:
    derivatives = np.empty((len(request.times), len(request.outputs or ()), len(rows)))
    starts = range(0, len(rows), DIRECTIONS)
    for k, start in enumerate(starts):
        some = slice(start, start + DIRECTIONS)
        report = progress and functools.partial(_report, progress, k, len(starts))
        trace, part = engine.sensitivities(request, rows[some], scales[some], report)
        if trace.failure:
            break
        derivatives[:, :, some] = part
        if report:
            report(1.0)
    return trace, derivatives


def _report(progress: Progress, done: int, count: int, share: float) -> None:
    progress((done + share) / count)


def _expanded(model: Model, wrt: tuple[str, ...] | None) -> tuple[str, ...]:
    declared = [each.path for each in model.parameters if each.role == "parameter"]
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
        if variable.role not in ("parameter", "input") and vector not in ("x", "d"):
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
    """Refuse a start value that only has to agree with the others: its sensitivities would be a false zero."""
    given = ("parameter", "input", "opaque")
    starts = [path for path in paths if model.parameters[model.settable[path]].role not in given]
    if not starts:
        return
    solved = {*model.initial.free, *range(len(model.states), len(model.states) + len(model.algebraics))}
    fixed = rows_of(model.initial.values, [row for row in range(model.initial.values.numel()) if row not in solved])
    used = set().union(*reads(ca.vertcat(fixed, model.initial.residuals), model.p))
    for path in starts:
        if model.settable[path] not in used:
            raise InputError(
                f"the start of {path} follows from other start values, so it cannot be varied alone. Vary one of "
                "those, or release one with start={name: None}"
            )
