"""`continuation`: all branches of steady states along a parameter."""

import collections
from collections.abc import Mapping
from typing import Any

import numpy as np

from plantwire.blocks import InputError
from plantwire.blocks.errors import listing
from plantwire.compose.dae.layout import Vec
from plantwire.compose.dae.model import Array
from plantwire.engine.progress import reporting
from plantwire.engine.protocol import Progress
from plantwire.studies.parameters import whole
from plantwire.studies.steady.diagram import Continuation
from plantwire.studies.steady.operating_point import OperatingPoint, Paths, Plant, names, operating_point
from plantwire.studies.steady.points import SteadyState, SteadyStateError
from plantwire.studies.steady.problem import SteadyProblem, interval
from plantwire.studies.steady.search import RootSearch
from plantwire.studies.steady.solving import ADJUSTABLE, failure, posed, searched, warn
from plantwire.studies.steady.tracing import Node, Tracer

MOST_BRANCHES = 200
SEARCHED_AT = (0.007, 0.27, 0.53, 0.993)
"""Where branches are sought, as fractions of the range. At round numbers, plants are often degenerate."""


@np.errstate(all="ignore")
def continuation(
    block: Plant,
    *,
    wrt: str,
    bounds: Mapping[str, Any] | tuple[Any, Any],
    params: Mapping[str, Any] | None = None,
    fix: Mapping[str, Any] | None = None,
    free: Paths = (),
    guess: Any = None,
    frozen: Paths = (),
    time: float | str | None = None,
    starts: int = 40,
    seed: int = 0,
    progress: Progress | bool | None = True,
) -> Continuation:
    """Follow the steady states as the input or parameter `wrt` moves, round folds and through branch points.

    `bounds` is its (low, high), or a dict that has them beside the bounds of other variables. Branches are sought at a
    few values of `wrt`, from `starts` points at each. The rest is as in `steady_state`.
    """
    if not isinstance(wrt, str):
        raise InputError(f"wrt is the path of one input or parameter, not {wrt!r}")
    starts, seed = whole("starts", starts, 1), whole("seed", seed, 0)
    plant = operating_point(block, params, time=time, varied=[wrt, *names("free", free)])
    row, *_ = plant.distinct_rows("wrt", [wrt], [Vec.P], ADJUSTABLE)
    span, others = _span(plant, wrt, row, bounds)
    if not span[0] < plant.start[row] < span[1]:
        plant.start[row] = span[0] + SEARCHED_AT[1] * (span[1] - span[0])
    problem = posed(plant, fix, free, guess, others, frozen, notice=time is None, wrt=row)
    if row in problem.free:
        raise InputError(f"{wrt} cannot be both wrt and free")
    waits = [each.delay for _, each, _ in problem.ticks if each.delay is not None]
    if row not in plant.read_by(problem.resting([problem.column, *waits])):
        raise InputError(f"{wrt} has no effect on the steady states of {plant.model.name}")
    with reporting(progress, plant.model.name) as report:
        seeds = _seeds(problem, row, span, starts, seed, report)
        curves = _curves(seeds, span, _typical(seeds, problem.scale), report)
    if not curves:
        raise SteadyStateError(f"{plant.model.name}: no branch could be followed along {wrt}")
    result = Continuation(wrt, span, curves)
    plant.warn_of_ranges((each._point for branch in result.branches for each in branch.states), "on a branch")
    if ends := dict.fromkeys(plant.shown(row, each.value) for each in result.points if each.kind == "end"):
        warn(plant, f"a branch cannot be followed past {listing(ends)}, where it jumps or runs off")
    return result


def _span(plant: OperatingPoint, wrt: str, row: int, bounds: Any) -> tuple[tuple[float, float], dict[str, Any]]:
    """The parameter's range, and the other bounds."""
    given = dict(bounds) if isinstance(bounds, Mapping) else {wrt: bounds}
    own = [path for path in given if plant.place(path) == (row, 1)]
    span = interval(plant, wrt, given.pop(own[0])) if own else (-np.inf, np.inf)
    if not np.isfinite(span).all():
        raise InputError(f"bounds must give both ends of the range of {wrt}, as in bounds=(0.1, 2)")
    variable = plant.variables[row]
    if span[0] < variable.low or span[1] > variable.high:
        raise InputError(f"bounds: {variable.range_fault(span[span[0] >= variable.low])}")
    return span, given


def _seeds(
    problem: SteadyProblem, row: int, span: tuple[float, float], starts: int, seed: int, progress: Progress | None
) -> list[SteadyState]:
    """The isolated steady states at the parameter's own value and at a few others."""
    values = [problem.base[row], *(span[0] + fraction * (span[1] - span[0]) for fraction in SEARCHED_AT)]
    searches: list[RootSearch] = []
    for k, value in enumerate(dict.fromkeys(values)):
        base = problem.base.copy()
        base[row] = value
        searches.append(searched(problem.at(base), starts, seed + k))
        if progress:
            progress(0.5 * (k + 1) / len(values))
    found = [each for search in searches for each in sorted(search.found, key=lambda each: len(each.washed_out))]
    if not found:
        raise failure(searches[0])
    if seeds := [each for each in found if not each._problem.is_singular(each._y)]:
        return seeds
    raise SteadyStateError(
        f"{problem.plant.model.name}: its steady states are not isolated, so they form no branches.\n"
        f"Name {listing(problem.totals()) or 'the states that the equations leave open'} in `frozen`."
    )


def _typical(seeds: list[SteadyState], nominals: Array) -> Array:
    """The median size of each unknown over the steady states in which it is not zero."""
    sizes = np.array([np.abs(each._y) for each in seeds])
    present = [column[column > 1e-9 * nominal] for column, nominal in zip(sizes.T, nominals, strict=True)]
    return np.array([np.median(each) if each.size else size for each, size in zip(present, nominals, strict=True)])


def _curves(
    seeds: list[SteadyState], span: tuple[float, float], typical: Array, progress: Progress | None
) -> list[tuple[Tracer, list[Node]]]:
    waiting: collections.deque[tuple[SteadyState, Array | None]] = collections.deque((each, None) for each in seeds)
    curves: list[tuple[Tracer, list[Node]]] = []
    done, told = 0, 0.5
    while waiting:
        state, direction = waiting.popleft()
        if not any(tracer.holds(nodes, state) for tracer, nodes in curves):
            if len(curves) == MOST_BRANCHES:
                warn(state._plant, f"there are more than {MOST_BRANCHES} branches, and the rest are left out")
                break
            tracer = Tracer(state, span, typical)
            if len(nodes := tracer.curve(state, direction)) > 1:
                curves.append((tracer, nodes))
                waiting.extend(each for node in nodes if node.kind == "branch point" for each in tracer.offshoots(node))
        done += 1
        if progress:
            progress(told := max(told, 0.5 + 0.5 * done / (done + len(waiting))))
    return curves
