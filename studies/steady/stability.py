"""The eigenvalues at a steady state, also through sampled controllers and transport delays."""

import collections
import functools
import math
from fractions import Fraction
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from plantwire.compose.dae.layout import Vec
from plantwire.compose.dae.model import Array
from plantwire.compose.flat.forms import rows_of
from plantwire.compose.numerics.equations import Evaluator
from plantwire.studies.steady.problem import SteadyProblem

Spectrum = NDArray[np.complex128]

MOST_TICKS = 2000


class Undecided(Exception):
    """The eigenvalues cannot be computed. The argument says why."""


class Modes(NamedTuple):
    """Eigenvalues by rising real part, and for each the size of a real part that rounding alone could give it."""

    values: Spectrum
    noise: Array

    def without_zeros(self, count: int) -> "Modes":
        """The modes without the zero eigenvalues of `count` conserved totals."""
        kept = np.sort(np.argsort(np.abs(self.values))[count:])
        return Modes(self.values[kept], self.noise[kept])

    @property
    def growing(self) -> int:
        return int((self.values.real > self.noise).sum())

    @property
    def stability(self) -> str:
        return "unstable" if self.growing else "marginal" if (self.values.real >= -self.noise).any() else "stable"


class _Ticks(NamedTuple):
    """For each clocked assignment: its derivatives by the unknowns and by `pre`, and its period, offset and delay."""

    jacobian: Array
    by_pre: Array
    remembered: Array
    timing: Array
    targets: list[int]
    actions: list[Any]


def modes(problem: SteadyProblem, y: Array) -> Modes:
    """The eigenvalues with the free inputs held, computed for each strongly connected set of unknowns."""
    count = len(problem.moving)
    matrix = problem.full_jacobian(y)[:count, :count]
    ticks = _ticks(problem, y)
    rows, columns = matrix.nonzero()
    if ticks.targets:
        read = np.nonzero(np.abs(ticks.jacobian) + np.abs(ticks.by_pre) @ np.abs(ticks.remembered))
        rows, columns = np.append(rows, np.array(ticks.targets)[read[0]]), np.append(columns, read[1])
    labels = _components(count, np.array([rows, columns], dtype=np.int64).tobytes())
    plain = (np.bincount(labels)[labels] == 1) & (problem.rows[:count] < len(problem.plant.rows[Vec.X]))
    plain[ticks.targets] = False
    values, noise = [matrix.diagonal()[plain]], [np.zeros(plain.sum())]
    for label in np.unique(labels[~plain]):
        members = np.flatnonzero(labels == label)
        block = matrix[members][:, members]
        found, size = _block(problem, y, members, block if isinstance(block, np.ndarray) else block.toarray(), ticks)
        values.append(found)
        noise.append(np.full(len(found), 1e-13 * size))
    joined = np.concatenate(values).astype(complex)
    order = np.lexsort((joined.imag, joined.real))
    return Modes(joined[order], np.concatenate(noise)[order])


@functools.lru_cache(16)
def _components(count: int, edges: bytes) -> Any:
    """The number of each node's strong component. Along a branch, the same graph comes again and again."""
    from scipy.sparse import csgraph, csr_array

    ends = np.frombuffer(edges, dtype=np.int64).reshape(2, -1)
    if not count:
        return np.zeros(0, dtype=int)
    graph = csr_array((np.ones(ends.shape[1]), tuple(ends)), shape=(count, count))
    return csgraph.connected_components(graph, connection="strong")[1]


def _ticks(problem: SteadyProblem, y: Array) -> _Ticks:
    plant, count = problem.plant, len(problem.moving)
    model, live = plant.model, [each for each in problem.ticks if each[2] not in problem.generators]
    if not live:
        return _Ticks(np.zeros(0), np.zeros(0), np.zeros(0), np.zeros(0), [], [])
    if "ticks" not in problem.shared:
        column = plant.written([*(each.value for _, each, _ in live), model.events.remembered])
        jacobian = ca.jacobian(column, ca.vertcat(rows_of(plant.symbols, problem.moving), model.pre))
        timing = [(a.period, a.offset, ca.SX(0) if each.delay is None else each.delay) for a, each, _ in live]
        problem.shared["ticks"] = (
            Evaluator(plant.symbols, ca.reshape(problem.resting([ca.vec(jacobian)]), jacobian.shape)),
            Evaluator(plant.symbols, problem.resting([each for three in timing for each in three])),
        )
    matrix, timing = problem.shared["ticks"][0].dense(problem.point(y)), problem.shared["ticks"][1](problem.point(y))
    own, targets = matrix[: len(live)], [problem.moving.index(row) for _, _, row in live]
    remembered = matrix[len(live) :, :count]
    return _Ticks(own[:, :count], own[:, count:], remembered, timing.reshape(-1, 3), targets, [a for a, _, _ in live])


def _block(problem: SteadyProblem, y: Array, members: Any, matrix: Array, ticks: _Ticks) -> tuple[Any, float]:
    """The eigenvalues of one set of unknowns, and the size of the numbers that they were computed from."""
    rows = problem.plant.rows
    if problem.rows[members[-1]] in rows[Vec.X] and not ticks.targets:
        values = np.linalg.eigvals(matrix)
        return values, float(np.abs(values).max())
    x, z, d, w = (
        np.flatnonzero([row in rows[key] for row in problem.rows[members]]) for key in (Vec.X, Vec.Z, Vec.D, Vec.U)
    )
    kept = np.concatenate([x, d, w])
    lift = np.eye(len(members))[:, kept]  # from the unknowns that are kept to all
    if z.size:
        try:
            lift[z] = -np.linalg.solve(matrix[np.ix_(z, z)], matrix[np.ix_(z, kept)])
        except np.linalg.LinAlgError:
            raise Undecided("an algebraic loop is singular there") from None
    motion = matrix[kept] @ lift
    motion[len(x) : len(x) + len(d)] = 0
    reach = math.inf
    if w.size:
        delays = {rows[Vec.U][each.row]: each.duration for each in problem.plant.model.delays}
        lags = problem.resting([delays[row] for row in problem.rows[members[w]]])
        durations = Evaluator(problem.plant.symbols, lags)(problem.point(y))
        sources = durations[:, None] * motion[-len(w) :] + np.eye(len(kept))[-len(w) :]
        if not sources.any():
            return np.zeros(0), 0.0
        order = _delay_order(motion[: -len(w)], sources, durations)
        motion, delayed = with_delays(motion[: -len(w)], sources, durations, order)
        lift = lift @ np.vstack([np.eye(len(motion))[: len(kept) - len(w)], delayed])
        reach = 0.6 * order / durations.max()
    inside = [k for k, target in enumerate(ticks.targets) if target in members]
    if inside:
        places = [int(np.flatnonzero(members[kept] == ticks.targets[k])[0]) for k in inside]
        values, size = _sampled(motion, lift, members, ticks, inside, places)
    else:
        values = np.linalg.eigvals(motion)
        size = float(np.abs(values).max(initial=0))
    return values[(np.abs(values) <= reach) | (values.real >= min(0, values.real.max(initial=-math.inf)))], size


def _delay_order(motion: Array, sources: Array, durations: Array) -> int:
    """Enough nodes to resolve each frequency at which the loops through the delays have a gain near 1 or above."""
    n = len(motion)
    for order in (384, 192, 96, 48, 24):
        for frequency in np.linspace(0.25, 0.5, 5) * order / durations.max():
            response = np.linalg.solve(1j * frequency * np.eye(n) - motion[:, :n], motion[:, n:])
            if np.abs(np.linalg.eigvals(sources[:, :n] @ response + sources[:, n:])).max() > 0.5:
                return min(2 * order, 384)
    return 24


def with_delays(motion: Array, sources: Array, durations: Array, order: int) -> tuple[Array, Array]:
    """Give each delay `order` states: its signal at the Chebyshev nodes of the time that has passed.

    The last columns of `motion` and `sources` are for the delayed signals; columns between those and the states stay,
    after the new states. Returns the longer `motion`, and the delayed signals in its columns.
    Breda, Maset and Vermiglio, "Pseudospectral differencing methods for characteristic roots of delay differential
    equations", 2005.
    """
    n, count = len(motion), len(durations)
    extra = motion.shape[1] - n - count
    nodes = np.cos(np.pi * np.arange(order + 1) / order)
    weights = np.r_[2, np.ones(order - 1), 2] * (-1.0) ** np.arange(order + 1)
    slopes = np.outer(weights, 1 / weights) / (nodes[:, None] - nodes + np.eye(order + 1))
    slopes -= np.diag(slopes.sum(axis=1))
    identity = np.eye(n + count * order + extra)
    delayed = identity[n + order * np.arange(1, count + 1) - 1]
    lift = np.vstack([identity[:n], identity[len(identity) - extra :], delayed])
    chains = [
        2 / duration * slopes[1:] @ np.vstack([sources[k] @ lift, identity[n + k * order : n + (k + 1) * order]])
        for k, duration in enumerate(durations)
    ]
    return np.vstack([motion @ lift, *chains]), delayed


def _sampled(
    motion: Array, lift: Array, members: Any, ticks: _Ticks, inside: list[int], places: list[int]
) -> tuple[Spectrum, float]:
    """The logarithms of the multipliers over the clocks' common period, per unit of time."""
    from scipy.linalg import expm

    period, instants, queued = _timetable(ticks.timing[inside])
    identity = np.eye(len(motion) + sum(queued))
    state, ends = identity[: len(motion)].copy(), len(motion) + np.cumsum([0, *queued])
    queues = [collections.deque(identity[ends[k] : ends[k + 1]]) for k in range(len(inside))]
    slopes, remembered = ticks.jacobian[inside][:, members] @ lift, ticks.remembered[:, members] @ lift
    now = 0.0
    for phase in sorted(instants):
        state, now = expm(motion * (phase - now) * period) @ state, phase
        arrivals, sampled = instants[phase]
        before = ticks.by_pre[inside] @ remembered @ state
        for k in arrivals:
            state[places[k]] = queues[k].popleft()
        for action in dict.fromkeys(ticks.actions[inside[k]] for k in sorted(sampled)):
            together = [k for k in sampled if ticks.actions[inside[k]] is action]
            for k, value in zip(together, slopes[together] @ state + before[together], strict=True):
                if sampled[k]:
                    queues[k].append(value)
                else:
                    state[places[k]] = value
    whole = np.vstack([expm(motion * (1 - now) * period) @ state, *(row for each in queues for row in each)])
    if not np.isfinite(whole).all():
        raise Undecided("a disturbance outgrows all numbers within one period of its clocks")
    multipliers = np.linalg.eigvals(whole).astype(complex)
    return np.log(multipliers[np.abs(multipliers) > 1e-9]) / period, 100 / period


def _timetable(timing: Array) -> tuple[float, dict[float, tuple[list[int], dict[int, bool]]], list[int]]:
    """The common period; by phase, what arrives and what is sampled (and whether late); and each queue's length."""
    if not (timing[:, 0].min() > 0 and timing[:, 2].min() >= 0):
        raise Undecided("a clock's period is not above 0, or its delay is below 0")
    ratios = [Fraction(each / timing[0, 0]).limit_denominator(MOST_TICKS) for each in timing[:, 0]]
    period = timing[0, 0] * math.lcm(*(each.numerator for each in ratios))
    counts = period / timing[:, 0]
    if counts.max() + (timing[:, 2] / timing[:, 0]).max() > MOST_TICKS or np.abs(counts - counts.round()).max() > 1e-9:
        raise Undecided(f"its clocks have no common period within {MOST_TICKS} ticks")
    instants: dict[float, tuple[list[int], dict[int, bool]]] = collections.defaultdict(lambda: ([], {}))
    queued = [0] * len(timing)
    for k, (spacing, offset, delay) in enumerate(timing):
        for tick in range(round(counts[k])):
            first, time = divmod(round((offset + tick * spacing) / period, 10), 1)
            later, arrival = divmod(round((offset + tick * spacing + delay) / period, 10), 1)
            instants[round(time, 10)][1][k] = is_late = (later, arrival) != (first, time)
            if is_late:
                instants[round(arrival, 10)][0].append(k)
                queued[k] += int(later - first)
    return float(period), instants, queued
