"""Steady starts for runs whose parameters or inputs differ from those for which the model was compiled."""

import collections
import functools
import threading
from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from plantwire.blocks.errors import listing, warn_user
from plantwire.compose import Model
from plantwire.compose.assembly.steady_start import fixed_states, resting_point, settled, settled_point
from plantwire.compose.dae.layout import Vec
from plantwire.compose.dae.model import Array
from plantwire.compose.dae.start_point import InitialSystem
from plantwire.compose.numerics.roots import consistent, distance
from plantwire.engine.ensembles.plan import Plan
from plantwire.engine.protocol import Engine, Request

ABSENT = 1e-6  # fraction of its scale below which a population counts as washed out
SAMPLED_RUNS = 24  # of an ensemble, beside those in which a varied value is lowest or highest
REMEMBERED = 256


class _Start(NamedTuple):
    """The initial system of one run, and the solution that an engine found for it, if any."""

    system: InitialSystem
    y: Array | None


class _Runs(Protocol):
    model: Model
    engine: Engine


Runner = TypeVar("Runner", bound=_Runs)


class SteadyStarts(Generic[Runner]):
    """Makes each run start at the steady state that the plant settles to, and recompiles the model if need be."""

    def __init__(self, runner: Runner, build: Callable[[Model], Runner]) -> None:
        self.own, self._build, self._lock = runner, build, threading.Lock()
        self._system_at = functools.lru_cache(4)(
            functools.partial(InitialSystem, runner.model.unsettled or runner.model)
        )
        self._others: collections.deque[Runner] = collections.deque(maxlen=4)
        self._known: dict[tuple[float, bytes], tuple[Runner, str]] = {}

    def runner_for(self, request: Request) -> Runner:
        """The runner that starts this run at the right steady state."""
        with self._lock, np.errstate(all="ignore"):
            is_plain = request.p is self.own.model.defaults and len(request.tables) == len(self.own.model.series)
            is_plain &= not request.start
            key = request.start, b"" if is_plain else self._start(self.own, request).system.base.tobytes()
            if key not in self._known:
                runner = self.own if is_plain else self._chosen(request)
                if len(self._known) == REMEMBERED:
                    self._known.clear()
                self._known[key] = runner, _doubt(self._start(runner, request))
            runner, doubt = self._known[key]
        if doubt:
            warn_user(f"{runner.model.name}: {doubt}")
        return runner

    def start_values(self, plan: Plan) -> dict[str, Array]:
        """Each run's steady states by path, NaN where it has none. Empty if the engine finds them all by itself.

        Following a plant's motion takes far longer than a run, so a sample of the runs decides that.
        """
        count, shared = len(plan.values), self._system_at(plan.request.start)
        sample = {0, *np.linspace(0, count - 1, SAMPLED_RUNS).astype(int)}
        sample |= {*plan.values.argmin(axis=0), *plan.values.argmax(axis=0)}
        with self._lock, np.errstate(all="ignore"):
            if all(self._is_right(self.own, plan.single(run)) for run in sample):
                return {}
            found = np.full((count, len(shared.rows)), np.nan)
            for run in range(count):
                system, y = self._start(self.own, plan.single(run))
                if (best := settled_point(system)) is not None or (best := y) is not None:
                    found[run] = best
        return {shared.variables[k].path: found[:, k] for k in range(len(shared.at_rest))}

    def _chosen(self, request: Request) -> Runner:
        for runner in (self.own, *self._others):
            if self._is_right(runner, request):
                return runner
        self._others.appendleft(other := self._build(settled(self._start(self.own, request).system)))
        return other

    def _is_right(self, runner: Runner, request: Request) -> bool:
        if fixed_states(runner.model):
            return False
        system, y = self._start(runner, request)
        target = resting_point(system)
        if target is None:
            return y is not None or runner.model.unsettled is None
        return y is not None and distance(system, target, y) < max(1e-5, request.rtol)

    def _start(self, runner: Runner, request: Request) -> _Start:
        model, stepper = runner.model, runner.engine.stepper(request)
        failure = stepper.advance(request.start, through=False)
        point = failure.point if failure else stepper.point()
        system = self._system_at(request.start).with_values(request.p, np.nan_to_num(point[model.layout.rows[Vec.U]]))
        return _Start(system, None if failure else point[system.rows])


def _doubt(start: _Start) -> str:
    """A warning for a steady start that no run could reach, or at which none would stay; else an empty string."""
    system, y = start
    if y is None:
        return ""
    if not np.array_equal(system.towards(consistent(system, system.guess)[0], y), y) and resting_point(system) is None:
        return "the steady start lies beyond a pole of the equations, which no run from the start values can pass"
    is_lost = (system.mass > 0) & (system.low == 0) & (y < ABSENT * system.scale) & (system.jacobian(y).diagonal() > 0)
    if lost := [system.variables[k].path for k in np.flatnonzero(is_lost).tolist()]:
        fault = f"the steady start is a washout of {listing(lost)}, which any trace would leave"
        return f"{fault}. For the working point, start from params=steady_state(...).params"
    return ""
