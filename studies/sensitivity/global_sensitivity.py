"""Global sensitivity: Sobol indices and Morris's elementary effects, designed and analysed by SALib."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from plantwire.blocks import Block, InputError, PlantwireError
from plantwire.blocks.errors import suggest, warn_user
from plantwire.compose import Model
from plantwire.compose.dae.model import Array
from plantwire.engine import Ensemble, Simulator
from plantwire.engine.ensembles.plan import variable_of
from plantwire.engine.progress import part_of, reporting
from plantwire.engine.protocol import Progress
from plantwire.engine.requests import as_given, check_size
from plantwire.engine.simulator import runner_of
from plantwire.studies.parameters import check_confidence, interval, paths_in, whole
from plantwire.studies.sampling import is_distribution, logarithmic_paths, stretched
from plantwire.studies.sensitivity.global_results import GlobalSensitivities
from plantwire.studies.sensitivity.measures import Measure, check_measure, measured

_RESAMPLES = 100


class _Method(NamedTuple):
    """A design in the unit cube as (group, run, parameter), and its analysis of some groups and their values.

    `most_lost` is the fraction of the groups that may lack values.
    """

    name: str
    design: Array
    analyse: Callable[[Array, Array], Mapping[str, Any]]
    shapes: dict[str, tuple[int, ...]]
    most_lost: float


def sobol_indices(
    block: Block | Model | Simulator,
    of: Iterable[str],
    bounds: Mapping[str, Any],
    *,
    samples: int = 1024,
    measure: Measure = "final",
    log: Iterable[str] | bool = (),
    second_order: bool = False,
    confidence: float = 0.95,
    seed: int = 0,
    **options: Any,
) -> GlobalSensitivities:
    """The fraction of each variable's variance that each parameter causes alone (S1), and with the others (ST).

    `bounds` has a pair (low, high) or a `scipy.stats` distribution for each parameter, and `log` is as in `sample`.
    `measure` makes a number of each run: "final", "mean", "min", "max", "integral", a function of one run, or a dict
    of such functions. The named ones are of the whole run, and a function sees its rows. None gives indices for each
    row. It takes `samples * (len(bounds) + 2)` runs, and nearly twice that with `second_order`.
    The other options are `engine`, and those of `Simulator.run_many`.
    """
    problem, salib = _problem(bounds, confidence, seed), _salib()
    count = len(bounds)
    if whole("samples", samples, 2) & (samples - 1):
        raise InputError(f"samples must be a power of two, such as {2 ** int(samples).bit_length()}, not {samples}")
    check_size(samples * (2 * count + 2 if second_order else count + 2), count, "Ask for fewer samples")
    design = salib.sample.sobol.sample(problem, int(samples), calc_second_order=second_order, seed=seed)

    def analyse(_: Array, values: Array) -> Any:
        # SALib treats a seed of zero as no seed.
        return salib.analyze.sobol.analyze(problem, values, second_order, _RESAMPLES, confidence, seed=seed + 1)

    shapes: dict[str, tuple[int, ...]] = dict.fromkeys(["S1", "S1_conf", "ST", "ST_conf"], (count,))
    shapes |= dict.fromkeys(["S2", "S2_conf"] if second_order else [], (count, count))
    method = _Method("Sobol", design.reshape(samples, -1, count), analyse, shapes, 0.1)
    return _study(block, of, bounds, log, measure, confidence, method, None, options)


def morris_indices(
    block: Block | Model | Simulator,
    of: Iterable[str],
    bounds: Mapping[str, Any],
    *,
    samples: int = 32,
    measure: Measure = "final",
    log: Iterable[str] | bool = (),
    levels: int = 4,
    confidence: float = 0.95,
    seed: int = 0,
    **options: Any,
) -> GlobalSensitivities:
    """Screen parameters by their elementary effects: the change of a variable for a move across the whole bounds.

    `mu` is their mean, `mu_star` that of their sizes, and `sigma` their spread, which tells of curvature and
    interactions. It takes `samples * (len(bounds) + 1)` runs, on a grid of `levels`. The rest is as in `sobol_indices`.
    """
    problem, salib = _problem(bounds, confidence, seed), _salib()
    count = len(bounds)
    if whole("levels", levels, 2) % 2:
        raise InputError(f"levels must be even, or some would be visited more often than others, but is {levels}")
    check_size(whole("samples", samples, 2) * (count + 1), count, "Ask for fewer samples")
    design = salib.sample.morris.sample(dict(problem), int(samples), num_levels=levels, seed=seed)

    def analyse(points: Array, values: Array) -> Any:
        return salib.analyze.morris.analyze(
            dict(problem), points, values, _RESAMPLES, confidence, num_levels=levels, seed=seed
        )

    shapes: dict[str, tuple[int, ...]] = dict.fromkeys(["mu", "mu_star", "mu_star_conf", "sigma"], (count,))
    method = _Method("Morris", design.reshape(samples, -1, count), analyse, shapes, 0.5)
    return _study(block, of, bounds, log, measure, confidence, method, levels, options)


def _salib() -> Any:
    try:
        import SALib.analyze.morris
        import SALib.analyze.sobol
        import SALib.sample.morris
        import SALib.sample.sobol
    except ImportError:
        raise InputError("global sensitivity needs SALib: pip install 'plantwire[sensitivity]'") from None
    return SALib


def _problem(bounds: Mapping[str, Any], confidence: float, seed: int) -> dict[str, Any]:
    if not isinstance(bounds, Mapping) or not bounds:
        raise InputError(f"bounds is a dict of pairs, as in {{'tank.volume': (1, 4)}}, not {bounds!r}")
    check_confidence(confidence)
    whole("seed", seed, 0)
    return {"num_vars": len(bounds), "names": list(bounds), "bounds": [[0.0, 1.0]] * len(bounds)}


def _study(
    block: Block | Model | Simulator,
    of: Iterable[str],
    bounds: Mapping[str, Any],
    log: Iterable[str] | bool,
    measure: Measure,
    confidence: float,
    method: _Method,
    levels: int | None,
    options: dict[str, Any],
) -> GlobalSensitivities:
    check_measure(measure)
    known = {*inspect.signature(Simulator.run_many).parameters, "engine"} - {"self", "outputs"}
    if unknown := sorted(options.keys() - known):
        raise InputError(f"{method.name} indices have no option {unknown[0]!r}.{suggest(unknown[0], known)}")
    runner = runner_of(block, options.pop("engine", None))
    model, progress = runner.model, options.pop("progress", True)
    shared = dict(options.pop("params", None) or {})
    for path, given in shared.items():
        if path in bounds or np.ndim(given):
            raise InputError(f"params gives {path} a value that is to hold for all runs: one, and not with bounds")
    varied = _values(model, bounds, logarithmic_paths(log, bounds), method.design.reshape(-1, len(bounds)), levels)
    _choose_rows(model, measure, options)
    fraction = 0.9 if measure is not None else 0.5
    with reporting(progress, model.name) as report:
        runs, analysis = part_of(report, 0, fraction), part_of(report, fraction, 1)
        options |= {"params": shared | varied, "outputs": paths_in("of", of), "progress": runs}
        ensemble, values = measured(runner, measure, **options)
        indices = _indices(method, ensemble, values, measure is None, options.get("rtol", 1e-6), analysis)
    kind = "" if not isinstance(measure, str) else measure
    return GlobalSensitivities(method.name, ensemble, list(values), kind, measure is None, indices, confidence)


def _values(
    model: Model, bounds: Mapping[str, Any], logarithmic: set[str], fractions: Array, levels: int | None
) -> dict[str, Any]:
    values = {}
    for column, (path, given) in zip(fractions.T, bounds.items(), strict=True):
        variable = variable_of(model, path)
        if not is_distribution(given):
            given = interval(model, path, given)
            if levels and (fault := variable.range_fault(given[0]) or variable.range_fault(given[1])):
                raise InputError(f"Morris's grid includes the bounds themselves, and for {path}: {fault}")
        elif levels:  # a distribution may be unbounded, so the grid uses the middles of equally likely bins
            column = (column * (levels - 1) + 0.5) / levels
        drawn = stretched(path, given, column, path in logarithmic)
        values[path] = [as_given(model, path, each) for each in drawn] if variable.needs_unit else drawn
    return values


def _choose_rows(model: Model, measure: Measure, options: dict[str, Any]) -> None:
    """Set the default rows: a static model needs no `stop`, and the measure "final" needs only the last row."""
    if options.get("times") is not None:
        return
    experiment, stop = model.block.experiment, options.get("stop")
    if stop is None and not experiment and not model.states and not model.events.actions:
        options["stop"] = 0
    elif isinstance(measure, str) and measure == "final":
        options["step"] = experiment.stop if stop is None and experiment else stop


def _indices(
    method: _Method, ensemble: Ensemble, values: dict[str, Array], over_time: bool, rtol: float, report: Progress | None
) -> dict[str, Array]:
    """Each index as (measure, row, parameter). A group in which a run has no value is left out whole."""
    groups, size, count = method.design.shape
    rows = len(ensemble.time) if over_time else 1
    indices = {name: np.full((len(values), rows, *shape), np.nan) for name, shape in method.shapes.items()}
    for k, (label, table) in enumerate(values.items()):
        most_lost, steady = 0, 0
        for row, column in enumerate(table.T):
            grouped = column.reshape(groups, size)
            kept = np.isfinite(grouped).all(axis=1)
            lost = groups - int(kept.sum())
            most_lost = max(most_lost, lost)
            if lost > method.most_lost * groups or groups - lost < 2:
                continue
            if method.name == "Sobol" and grouped[kept].std() <= rtol * np.abs(grouped[kept]).max():
                steady += 1
                continue
            found = method.analyse(method.design[kept].reshape(-1, count), grouped[kept].ravel())
            for name, array in indices.items():
                array[k, row] = found[name]
            if report:
                report((k * rows + row + 1) / (len(values) * rows))
        if steady == rows:
            warn_user(f"{label} varies by no more than the solver's tolerance, so its indices are NaN")
        if most_lost:
            _tell_of_losses(method, ensemble, label, most_lost, over_time)
    if report:
        report(1.0)
    return indices


def _tell_of_losses(method: _Method, ensemble: Ensemble, label: str, lost: int, over_time: bool) -> None:
    groups = len(method.design)
    fault = f"{label} has no value in {'up to ' * over_time}{lost} of the {groups} samples"
    if not over_time and (lost > method.most_lost * groups or groups - lost < 2):
        first = next(iter(ensemble.failures), None)
        reason = "" if first is None else f" Run {first}: {ensemble.failures[first]}"
        raise PlantwireError(f"{fault}, too many for {method.name} indices. Narrow the bounds.{reason}")
    rest = f" Rows that lack more than {method.most_lost:.0%} of them have NaN." * over_time
    warn_user(f"{fault}. These are left out, which biases the indices towards the runs that work.{rest}")
