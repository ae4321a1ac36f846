"""The ways in which plantwire is asked for a plant's numbers, all at default settings."""

import contextlib
import io
import linecache
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import fmpy
import numpy as np

from plantwire.blocks import PlantwireError
from plantwire.compose import to_modelica
from plantwire.engine import Simulator, simulate
from plantwire.fmus import export_fmu
from plantwire.library import plant as library_plant
from plantwire.studies import sensitivities, steady_state
from tests import openmodelica
from trials.plant import Parameter, Plant
from trials.reference import Array, Effort, Solution, Unsettled, solution

_CHANGE = 1.25  # of a parameter, in the second run of an ensemble


class Route(NamedTuple):
    """`run` gives (row, judged variable), and `expected` the same from the reference.

    One in `every` plants takes the route, if it `suits`.
    """

    run: Callable[[Plant], Array]
    expected: Callable[[Plant, Effort], Solution]
    every: int
    suits: Callable[[Plant], bool]


def _built(plant: Plant) -> tuple[Any, dict[str, Any]]:
    """The flowsheet, and the options of its run."""
    file, script, names = f"seed{plant.seed}.py", plant.script(), dict[str, Any](__name__="trial")
    linecache.cache[file] = len(script), None, script.splitlines(keepends=True), file
    exec(compile(script, file, "exec"), names)
    return names["plant"], names["options"]


def _paths(plant: Plant) -> list[str]:
    return [each.path for each in plant.judged]


def _columns(plant: Plant, column: Callable[[str], Any]) -> Array:
    return np.column_stack([np.ravel(column(path)) for path in _paths(plant)])


def _varied(plant: Plant) -> Parameter:
    return plant.parameters[plant.seed % len(plant.parameters)]


def _engine(name: str) -> Callable[[Plant], Array]:
    def run(plant: Plant) -> Array:
        block, options = _built(plant)
        return _columns(plant, simulate(block, engine=name, **options).__getitem__)

    return run


def _ensemble(plant: Plant) -> Array:
    (block, options), (path, number) = _built(plant), _varied(plant)
    runs = Simulator(block).run_many(params={path: [number, _CHANGE * number]}, progress=False, workers=1, **options)
    if runs.failures:
        raise PlantwireError(next(iter(runs.failures.values())))
    return _columns(plant, runs.__getitem__)


def _resumed(plant: Plant) -> Array:
    """The run goes on from each fifth row, and from a time before each such row."""
    block, options = _built(plant)
    simulator, stop, step = Simulator(block), options.pop("stop"), options.pop("step")
    fractions = np.random.default_rng(plant.seed).uniform(0.1, 0.9, plant.rows)
    run = simulator.run(0, **options)
    rows = [_columns(plant, run.__getitem__)]
    for first in range(0, plant.rows, 5):
        run = simulator.run(step * (first + fractions[first]), resume=run, **options)
        run = simulator.run(min(step * (first + 5), stop), step, resume=run, **options)
        rows.append(_columns(plant, run.__getitem__)[1:])
    return np.vstack(rows)


def _two_runs(plant: Plant, effort: Effort) -> Solution:
    a, b = solution(plant, effort), solution(plant, effort, {_varied(plant).path: _CHANGE})
    rows = np.vstack([a.low, b.low]), np.vstack([a.high, b.high])
    return Solution(*rows, np.minimum(a.least, b.least), np.maximum(a.most, b.most))


def _sensitivities(plant: Plant) -> Array:
    """p dy/dp, which has the unit of y."""
    (block, options), (path, number) = _built(plant), _varied(plant)
    found = sensitivities(block, of=_paths(plant), wrt=[path], progress=False, **options)
    return number * _columns(plant, lambda of: found[of, path])


def _differences(plant: Plant, effort: Effort) -> Solution:
    """All between the differences to either side: they part where the change moves a jump or a corner past a row."""
    change, effort = 1e-4 / effort.division**0.5, effort._replace(rtol=max(effort.rtol / 100, 1e-12))
    base = solution(plant, effort)
    slopes = []
    for step in (-change, change):
        moved = solution(plant, effort, {_varied(plant).path: 1 + step})
        slopes += [(moved.low - base.low) / step, (moved.high - base.high) / step]
    low, high = np.min(slopes, axis=0), np.max(slopes, axis=0)
    largest = np.minimum(abs(low), abs(high)).max(axis=0)
    return Solution(low, high, base.least, np.maximum(base.most, base.least + largest))


def _steady_state(plant: Plant) -> Array:
    return _columns(plant, steady_state(_built(plant)[0]).__getitem__)


def _at_rest(plant: Plant, effort: Effort) -> Solution:
    found = solution(plant, effort)
    if (
        abs(found.low[-1] - found.low[-1 - plant.rows // 5]) > 1e-5 * (found.most - found.least + abs(found.most))
    ).any():
        raise Unsettled("the reference has not come to rest")
    return found._replace(low=found.low[-1:], high=found.high[-1:])


def _fmu(plant: Plant) -> Array:
    block, options = _built(plant)
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()) as log:
        file = Path(folder, "trial.fmu")
        export_fmu(block, file, fmi=2 + plant.seed % 2, outputs=_paths(plant), time_unit="model")
        try:
            rows = fmpy.simulate_fmu(
                str(file), stop_time=options["stop"], output_interval=options["step"], fmi_type="CoSimulation"
            )
        except fmpy.fmi1.FMICallException as error:
            raise PlantwireError(f"{error} {log.getvalue()}") from None
    nearest = abs(rows["time"] - options["step"] * np.arange(plant.rows + 1)[:, None]).argmin(axis=1)
    return _columns(plant, lambda path: rows[path][nearest])


def _openmodelica(plant: Plant) -> Array:
    """This judges the export, so OpenModelica gets a tight tolerance and a short step."""
    block, options = _built(plant)
    finer = 24_000 // plant.rows  # its `delay` draws straight lines between the rows
    step = options["step"] / finer
    experiment = openmodelica.Experiment(to_modelica(block), options["stop"], step, max_step=step)
    try:
        (run,) = openmodelica.simulate([experiment])
        return _columns(plant, run.__getitem__)[::finer]
    except openmodelica.OpenModelicaError as error:
        raise Unsettled(f"OpenModelica: {error}") from None


def _can_vary(plant: Plant) -> bool:
    return bool(plant.parameters) and not plant.fault


def _can_export(plant: Plant) -> bool:
    return not plant.tables and not plant.fault


def _suits_openmodelica(plant: Plant) -> bool:
    """OpenModelica leaps poles and loses small values itself, which would say nothing about the export."""
    smallest = min(each.scale.swing / each.scale.unit.factor for each in plant.judged)
    return _can_export(plant) and not plant.delicate and smallest > 1e-3


ROUTES = {
    "native": Route(_engine("native"), solution, 1, lambda plant: True),
    "casadi": Route(_engine("casadi"), solution, 20, lambda plant: True),
    "run_many": Route(_ensemble, _two_runs, 15, _can_vary),
    "sensitivities": Route(_sensitivities, _differences, 20, _can_vary),
    "steady_state": Route(_steady_state, _at_rest, 1, lambda plant: plant.family == "steady"),
    "fmu": Route(_fmu, solution, 30, _can_export),
    "openmodelica": Route(_openmodelica, solution, 15, _suits_openmodelica),
    "resumed": Route(_resumed, solution, 10, lambda plant: not plant.fault),
}


def routes_of(plant: Plant) -> list[str]:
    """The routes that this plant takes when none is asked for."""
    return [
        name
        for k, (name, route) in enumerate(ROUTES.items())
        if (plant.seed + k) % route.every == 0 and route.suits(plant)
    ]


def warm_up() -> None:
    """Load the units and find the compiler once, before the processes of the trials are forked."""
    simulate(library_plant("am1"), stop=1)
