"""Designs of experiments for `Simulator.run_many`: grids, Latin hypercubes and Sobol sequences."""

import math
import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from plantwire.blocks import Block
from plantwire.blocks.errors import InputError, listing, suggest, warn_user
from plantwire.blocks.units import parse_quantity
from plantwire.compose import Model
from plantwire.compose.dae.model import Array
from plantwire.engine import Result, Simulator, State
from plantwire.engine.ensembles.plan import variable_of
from plantwire.engine.requests import as_given, check_size
from plantwire.engine.simulator import runner_of
from plantwire.files.saving import FilePath
from plantwire.studies.parameters import paths_in, whole
from plantwire.studies.sensitivity.local import directions, values_of

DESIGNS = ("lhs", "sobol", "random")


def grid(params: Mapping[str, Any]) -> dict[str, Any]:
    """All combinations of some lists of values, as `params` for `run_many`. The last path changes fastest."""
    if not isinstance(params, Mapping) or not params:
        raise InputError(f"a grid is made from a dict of lists, as in {{'tank.volume': [1, 2, 4]}}, not {params!r}")
    axes = {path: _axis(path, given) for path, given in params.items()}
    shape = [len(each) for each in axes.values()]
    runs = math.prod(shape)
    check_size(runs, len(axes), "Give fewer values, or take a sample in place of the grid")
    return {
        path: axis[np.arange(runs) // math.prod(shape[k + 1 :]) % shape[k]]
        for k, (path, axis) in enumerate(axes.items())
    }


def sample(
    bounds: Mapping[str, Any], runs: int, *, design: str = "lhs", log: Iterable[str] | bool = (), seed: int = 0
) -> dict[str, Any]:
    """Values for `runs` runs, as `params` for `run_many`: a Latin hypercube ("lhs"), "sobol", or plain "random".

    Each path has a pair (low, high), or a distribution of `scipy.stats`. The pairs of the paths in `log`, or of all if
    it is True, are covered evenly on a logarithmic scale. The same `seed` gives the same values.
    """
    if not isinstance(bounds, Mapping) or not bounds:
        raise InputError(f"bounds is a dict of pairs, as in {{'tank.volume': (1, 4)}}, not {bounds!r}")
    logarithmic = logarithmic_paths(log, bounds)
    fractions = unit_sample(len(bounds), runs, design, seed)
    values = {}
    for column, (path, given) in zip(fractions.T, bounds.items(), strict=True):
        pair, unit = (given, "") if is_distribution(given) else _bare(path, given)
        drawn = stretched(path, pair, column, path in logarithmic)
        values[path] = [f"{each!r} {unit}" for each in drawn.tolist()] if unit else drawn
    return values


def around(
    block: Block | Model | Simulator,
    wrt: Iterable[str] | None = None,
    *,
    spread: float = 0.2,
    params: Mapping[str, Any] | None = None,
    inputs: Any = None,
    resume: Result | State | FilePath | None = None,
) -> dict[str, tuple[Any, Any]]:
    """Bounds at the fraction `spread` on either side of some parameters' values, cut to their ranges.

    `wrt` is as in `sensitivities`, and `params`, `inputs` and `resume` are those of the runs.
    """
    if isinstance(spread, bool) or not isinstance(spread, numbers.Real) or not 0 < spread < math.inf:
        raise InputError(f"spread must be a fraction above 0, such as 0.2 for 20 %, but is {spread!r}")
    runner = runner_of(block, default="casadi")
    runner, request = runner.prepare(
        0, params=params, inputs=inputs, outputs=(), resume=resume, is_open_ended=resume is not None
    )
    model = runner.model
    paths = directions(model, wrt).paths
    bounds = {}
    for path, value in zip(paths, values_of(runner, request, paths).tolist(), strict=True):
        if not 0 < abs(value) < math.inf:
            raise InputError(f"{path} is {value:g}, and a fraction of that is no range. Give it bounds of its own")
        variable = variable_of(model, path)
        ends = np.clip([value - spread * abs(value), value + spread * abs(value)], variable.low, variable.high)
        low, high = (end + 1e-6 * (value - end) if variable.range_fault(end) else end for end in ends)
        bounds[path] = as_given(model, path, low), as_given(model, path, high)
    return bounds


def unit_sample(dimensions: int, runs: int, design: str, seed: int) -> Array:
    """A row of numbers between 0 and 1 for each run."""
    if design not in DESIGNS:
        raise InputError(
            f"design is one of {listing(map(repr, DESIGNS))}, not {design!r}.{suggest(str(design), DESIGNS)}"
        )
    runs, random = whole("runs", runs, 1), np.random.default_rng(whole("seed", seed, 0))
    check_size(runs, dimensions, "Ask for fewer runs")
    if design == "random":
        return random.random((runs, dimensions))
    from scipy.stats import qmc

    if design == "lhs":
        return np.asarray(qmc.LatinHypercube(dimensions, seed=random).random(runs))
    power = (runs - 1).bit_length()
    if runs != 2**power:
        warn_user(f"a Sobol sequence is balanced only if its length is a power of two, such as {2**power}, not {runs}")
    return np.asarray(qmc.Sobol(dimensions, seed=random).random_base2(power)[:runs])


def stretched(path: str, given: Any, fractions: Array, log: bool) -> Array:
    """Map numbers from 0 to 1 to the quantiles of a distribution, or to the range between two bounds."""
    if is_distribution(given):
        if log:
            raise InputError(f"{path} has a distribution, so it cannot be in log too. Use scipy.stats.lognorm")
        values = np.asarray(given.ppf(np.clip(fractions, 1e-12, 1 - 1e-12)), float)
        if not np.isfinite(values).all():
            raise InputError(f"the distribution of {path} gives no numbers. Look at its arguments")
        return values
    low, high = given
    if not -math.inf < low < high < math.inf or (log and low <= 0):
        rule = "be finite and rise" + (", from above 0 on a logarithmic scale" if log else "")
        raise InputError(f"the bounds of {path} must {rule}, but are ({low:g}, {high:g})")
    return np.asarray(np.clip(low * (high / low) ** fractions if log else low + fractions * (high - low), low, high))


def is_distribution(given: Any) -> bool:
    """Whether it has quantiles, as the distributions of `scipy.stats` do."""
    return hasattr(given, "ppf")


def logarithmic_paths(log: Iterable[str] | bool, paths: Iterable[str]) -> set[str]:
    """The paths that the option `log` names."""
    known = list(paths)
    if isinstance(log, bool):
        return set(known if log else ())
    named = paths_in("log", log)
    for path in named:
        if path not in known:
            raise InputError(f"log names {path!r}, which is not varied.{suggest(str(path), known)}")
    return set(named)


def _axis(path: str, given: Any) -> Any:
    values = given if hasattr(given, "units") else np.atleast_1d(given)
    if values.ndim != 1 or not len(values):
        raise InputError(f"{path} needs a flat list of at least one value, not {given!r}")
    return values if values.dtype.kind in "iuf" else np.atleast_1d(np.array(given, object))


def _bare(path: str, given: Any) -> tuple[tuple[float, float], str]:
    """Two bounds as numbers in one unit, and that unit."""
    is_pair = isinstance(given, tuple | list | np.ndarray) and len(given) == 2
    if not is_pair or not all(isinstance(each, str | numbers.Real) for each in given):
        raise InputError(f"the bounds of {path} are a pair (low, high), or a distribution, not {given!r}")
    (low, unit), (high, other) = (parse_quantity(each) if isinstance(each, str) else (each, None) for each in given)
    if unit and other:
        return (low, other.convert(high, unit)), unit.text
    if (unit and high) or (other and low):
        raise InputError(f"give both bounds of {path} a unit, or neither, not {tuple(given)!r}")
    return (low, high), str(unit or other or "")
