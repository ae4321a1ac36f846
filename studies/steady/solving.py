"""`steady_state` and `equilibria`: pose the problem, search, choose, and say what the user should know."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from plantwire.blocks import InputError
from plantwire.blocks.errors import listing, warn_user
from plantwire.blocks.units import show
from plantwire.compose.dae.layout import Vec
from plantwire.compose.numerics.roots import distance, is_in_a_continuum, newton, settle
from plantwire.engine.progress import reporting
from plantwire.engine.protocol import Progress
from plantwire.studies.parameters import whole
from plantwire.studies.steady.operating_point import OperatingPoint, Paths, Plant, names, operating_point
from plantwire.studies.steady.points import Equilibria, SteadyState, SteadyStateError
from plantwire.studies.steady.populations import populations
from plantwire.studies.steady.problem import SteadyProblem
from plantwire.studies.steady.search import RootSearch, tick_fault, violation

ADJUSTABLE = "free inputs and parameters"


@np.errstate(all="ignore")
def steady_state(
    block: Plant,
    *,
    params: Mapping[str, Any] | None = None,
    fix: Mapping[str, Any] | None = None,
    free: Paths = (),
    guess: Any = None,
    bounds: Mapping[str, Any] | None = None,
    frozen: Paths = (),
    time: float | str | None = None,
    washout: bool = False,
) -> SteadyState:
    """A steady state of a plant: the one near `guess`, or else the one that a run reaches.

    To trim, `fix` some variables at values, and `free` as many inputs or parameters. `bounds` narrow the ranges.
    States and discrete variables that are `frozen` keep their start values. Signals are held as they are at `time`.
    A working point is preferred to washout, with a warning; `washout=True` takes whichever is found first, without one.
    """
    plant = operating_point(block, params, time=time, varied=names("free", free))
    problem = posed(plant, fix, free, guess, bounds, frozen, notice=time is None)
    point = solved(problem, guessed=guess is not None, washout=washout)
    plant.warn_of_ranges([point._point], "at the steady state")
    return point


@np.errstate(all="ignore")
def equilibria(
    block: Plant,
    *,
    params: Mapping[str, Any] | None = None,
    fix: Mapping[str, Any] | None = None,
    free: Paths = (),
    guess: Any = None,
    bounds: Mapping[str, Any] | None = None,
    frozen: Paths = (),
    time: float | str | None = None,
    starts: int = 160,
    seed: int = 0,
    progress: Progress | bool | None = True,
) -> Equilibria:
    """Search for all steady states, stable or not, from `starts` scattered points. The rest is as in `steady_state`.

    No search can prove that it has missed none. Narrow `bounds` and more starts make that less likely.
    """
    starts, seed = whole("starts", starts, 1), whole("seed", seed, 0)
    plant = operating_point(block, params, time=time, varied=names("free", free))
    with reporting(progress, plant.model.name) as report:
        search = searched(posed(plant, fix, free, guess, bounds, frozen, notice=time is None), starts, seed, report)
    if not search.found:
        raise failure(search)
    isolated = [each for each in search.found if not _is_in_a_continuum(each)]
    if len(isolated) < len(search.found):
        isolated.append(next(each for each in search.found if each not in isolated))
        warn(plant, "some steady states lie on a line or a surface of them, and one is listed for all of those")
    if all(each.washed_out for each in isolated):
        warn_of_totals(search.problem)
    plant.warn_of_ranges((each._point for each in isolated), "at a steady state")
    return ranked(isolated)


def ranked(points: list[SteadyState]) -> Equilibria:
    """The steady states in order of preference: working before washed out, and stable before unstable."""
    return Equilibria(sorted(points, key=lambda each: (*_rank(each), each._y.tolist())))


def posed(
    plant: OperatingPoint,
    fix: Any,
    free: Paths,
    guess: Any,
    bounds: Any,
    frozen: Paths,
    *,
    notice: bool,
    wrt: int | None = None,
) -> SteadyProblem:
    """The steady-state problem for a user's arguments, with the guess as its base point."""
    if fix is not None and not isinstance(fix, Mapping):
        raise InputError(f"fix is a dict from dotted paths to values, not {fix!r}")
    targets = {path: plant.number("fix", path, value) for path, value in (fix or {}).items()}
    freed = plant.distinct_rows("free", names("free", free), [Vec.P], ADJUSTABLE)
    for path, value in targets.items():
        if (place := plant.place(path)) and place[0] in plant.rows[Vec.P] and place[0] not in freed:
            raise InputError(f"fix takes what the plant determines, and {path} is given to it. Set it in params")
        if fault := plant.model.entry(path).variable.range_fault(value) if np.isfinite(value) else "it must be finite":
            raise InputError(f"fix: {path}: {fault}")
    if len(targets) != len(freed):
        raise InputError(
            f"each fixed variable needs a free input or parameter, but fix has {len(targets)} and free {len(freed)}"
        )
    held = [path for path in plant.paths("frozen", frozen) if plant.model.entry(path).vector in (Vec.X, Vec.D)]
    for path in names("frozen", frozen):
        if not any(each == path or each.startswith(f"{path}.") for each in held):
            raise InputError(f"frozen takes states, discrete variables and parts that have some, and {path} is none")
    rows = sorted({place[0] for path in held if (place := plant.place(path))})
    problem = SteadyProblem(plant, frozen=rows, fix=targets, free=freed, wrt=wrt).within(bounds)
    base = plant.moved("guess", guess)
    for path, value in targets.items():
        if (place := plant.place(path)) and place[0] in freed:
            base[place[0]] = place[1] * value
    if given := [row for row in plant.rows[Vec.P] if base[row] != plant.start[row] and row not in freed]:
        raise InputError(f"guess names {plant.variables[given[0]].path}, which is not free. Set it in params")
    if notice and (signals := problem.timed()):
        at = show(0, plant.model.time_unit)
        warn(plant, f"the equations read {signals}, which is held at t = {at}. Give `time` to choose the instant")
    return problem.at(base)


def solved(problem: SteadyProblem, *, guessed: bool, washout: bool) -> SteadyState:
    """The steady state that `steady_state` returns."""
    search = RootSearch(problem)
    from_start = not (guessed or problem.free)
    first, rests = search.by_run() if from_start else (search.by_newton(search.first), False)
    if not (first and (first.is_stable or rests)):
        second = search.by_newton(search.first) if from_start else search.by_motion(search.first)
        first = min(filter(None, (first, second)), key=lambda each: _order(search, each, guessed), default=None)
    if first is None:
        search.inoculated(search.first)
        if not search.found:
            search.scattered(48, 0)
        if not search.found:
            raise failure(search)
        first = min(search.found, key=lambda each: (_rank(each)[0], _order(search, each, guessed)))
    point = first
    if _rank(first)[0] and not washout:
        search.inoculated(first._y)
        if min(_rank(each) for each in search.found) > (0, False):
            search.scattered(32, 0)
        point = min(search.found, key=lambda each: (*_rank(each), _order(search, each, guessed)))
        point = point if _rank(point)[0] < _rank(first)[0] else first
        if problem.free and point.washed_out and _is_in_a_continuum(point):
            raise failure(search)  # with the feed shut off and nothing alive, any concentration stays as it is
        _report_washout(first, point)
    if from_start and not (rests or problem.ranges) and point is first and point.is_stable and problem.mass.any():
        warn(problem.plant, "this steady state is stable, but a run from the start values does not come to rest there")
    return _from_the_start(point) if _is_in_a_continuum(point) else point


def searched(problem: SteadyProblem, starts: int, seed: int, progress: Progress | None = None) -> RootSearch:
    """A finished search for all steady states."""
    search = RootSearch(problem)
    search.by_motion(search.first)
    search.by_newton(search.first)
    search.inoculated(search.first)
    search.scattered(starts, seed, progress)
    return search


def _rank(point: SteadyState) -> tuple[int, bool]:
    """Lower is better: the populations that are lost, then instability. One that has turned negative counts twice."""
    problem = point._problem
    rows = populations(problem).rows
    negative = (point._y[rows] < 0) & (problem.base[problem.rows[rows]] >= 0)
    return len(point.washed_out) + 2 * int(negative.sum()), not point.is_stable


def _order(search: RootSearch, point: SteadyState, guessed: bool) -> float:
    if not guessed:
        return float(not point.is_stable)
    a, b = point._y, search.first
    return float(np.linalg.norm((a - b) / (np.abs(a) + np.abs(b) + search.problem.floor(a))))


def _report_washout(first: SteadyState, point: SteadyState) -> None:
    if point is not first and first.washed_out:
        warn(
            point._plant,
            f"the search led to a steady state that is {first.verdict}. The one returned instead is {point.verdict}. "
            "Give washout=True for the first",
        )
    elif point.washed_out:
        warn(point._plant, f"the steady state is {point.verdict}, and no working point was found")
        warn_of_totals(point._problem)


def warn_of_totals(problem: SteadyProblem) -> None:
    """Warn of states that only accumulate, since they may be why no working point was found."""
    if totals := problem.totals():
        warn(problem.plant, f"a total never rests while the plant works. Name {listing(totals)} in `frozen`")


def _is_in_a_continuum(point: SteadyState) -> bool:
    return is_in_a_continuum(point._problem, point._y)


def _from_the_start(point: SteadyState) -> SteadyState:
    """Of a continuum of steady states, the one that the plant comes to from its start values."""
    problem, plant = point._problem, point._plant
    if not problem.free:
        end = settle(problem, plant.start[problem.rows], rtol=1e-8, most=20_000)
        y, found = newton(problem, end)
        if found and distance(problem, y, end) < 1e-4 and not violation(problem, y):
            warn(plant, "its steady states are not isolated. This is the one that it comes to from its start values")
            return SteadyState(problem, y)
    warn(plant, "its steady states are not isolated, and this is one of many. Name in `frozen` what should stay")
    return point


def failure(search: RootSearch) -> SteadyStateError:
    """The error for a search that found nothing."""
    problem = search.problem
    name = problem.plant.model.name
    if fault := _dosing(problem) or next(iter(search.faults), ""):
        return SteadyStateError(f"{name} has no steady state here: {fault}")
    y = search.nearest()
    misfit = problem.misfit(y)
    worst = [k for k in np.argsort(-misfit)[:3] if misfit[k] >= 0.1 * misfit.max()]
    for action, _, row in problem.ticks:
        if not problem.free and row in problem.rows[worst]:
            return SteadyStateError(f"{name}: no steady state was found: {tick_fault(problem, action, row)}")
    reached = problem.plant.values(list(problem.fix), problem.point(y)[None])[0]
    aims = (f"{path} is {got:.6g}, not {aim:g}" for (path, aim), got in zip(problem.fix.items(), reached, strict=True))
    labels = [*problem.labels, *aims]
    lines = [f"{name}: no steady state was found. Where the search ended, {listing(labels[k] for k in worst)}."]
    bound = np.minimum(y - problem.low, problem.high - y) <= 1e-2 * np.abs(y) + 1e-6 * problem.scale
    if stopped := [problem.plant.shown(problem.rows[k], y[k]) for k in np.flatnonzero(bound & (y != search.first))]:
        lines.append(f"At a bound: {listing(stopped, 4)}.")
    if min(worst) >= len(problem.moving):
        lines.append("Check that the fixed values can be reached, or give a guess.")
    else:
        lines.append("Give a guess. A state that only accumulates, such as a total, belongs in `frozen`.")
    return SteadyStateError("\n".join(lines))


def _dosing(problem: SteadyProblem) -> str:
    """The fault if two clocks set one variable to different constants, as those of a pulse do; else empty."""
    first: dict[int, float] = {}
    for action, each, row in problem.ticks:
        if each.value.is_constant() and first.setdefault(row, float(each.value)) != float(each.value):
            return tick_fault(problem, action, row)
    return ""


def warn(plant: OperatingPoint, message: str) -> None:
    """Warn at the user's line."""
    warn_user(f"{plant.model.name}: {message}")
