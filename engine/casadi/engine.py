"""The casadi engine and its runs. It shares no code with the native one, so that each can check the other."""

import copy
import dataclasses
import functools
import math
import threading
import time as clock
from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from plantwire.compose import Model
from plantwire.compose.dae.features import starts_steady
from plantwire.compose.dae.layout import Vec
from plantwire.compose.dae.model import Array
from plantwire.engine.casadi.flow import Flow, integrator
from plantwire.engine.casadi.functions import Call, Functions
from plantwire.engine.casadi.instants import Instants
from plantwire.engine.casadi.intervals import IntegrationIntervals
from plantwire.engine.casadi.newton import Problem
from plantwire.engine.casadi.scales import SMALL, Scales
from plantwire.engine.casadi.state import State, Stopped, reached
from plantwire.engine.protocol import (
    SAME_INSTANT,
    Engine,
    EventRecord,
    Failure,
    Progress,
    Request,
    Snapshot,
    Statistics,
    Trace,
)
from plantwire.engine.snapshots import snapshot_of

_PROGRESS_EVERY = 0.1  # seconds


class CasadiEngine(Engine):
    """Runs a model with CasADi's integrators. It keeps no state between runs, so threads may share it."""

    name = "casadi"
    why_no_sensitivities = "the casadi engine does not differentiate its runs"

    def __init__(self, model: Model) -> None:
        self.functions = functions = Functions(model)
        at = functions.at
        z = range(at[Vec.Z].start, at[Vec.Z].stop)
        free = [1 + row for row in model.initial.free]
        determinants = functions.features.determinants
        self.problems = {"algebraic": Problem(functions, model.equations.alg, z, determinants)} if z else {}
        if free:
            residuals = ca.vertcat(model.equations.alg, model.initial.residuals)
            self.problems["initial"] = Problem(functions, residuals, [*z, *free], keeps_side=starts_steady(model))
        self.lock = threading.RLock()  # held while expressions are built
        self._integrator = functools.lru_cache(16)(functools.partial(integrator, functions))

    def run(self, request: Request, progress: Progress | None = None) -> Trace:
        run = CasadiRun(self, request, progress)
        row = run.reader(request.outputs)
        rows = np.empty((len(request.times), len(row())))
        failure = None
        for k, time in enumerate(request.times.tolist()):
            if failure := run.advance(time):
                rows = rows[:k]
                break
            rows[k] = row()
        statistics, event_log = run.report()
        snapshot = None if failure else functools.partial(Snapshot, *run.snapshot())
        return Trace(rows, statistics, event_log.copy, failure, snapshot=snapshot)

    def stepper(self, request: Request) -> "CasadiRun":
        return CasadiRun(self, request)

    def flow(self, request: Request, grid: tuple[float, ...], clamps: bool) -> Flow:
        """An integrator for one run's intervals."""
        plugin = "erk" if request.method == "dopri5" else "rosenbrock"
        with self.lock:
            return Flow(self._integrator(plugin, grid, request.rtol, request.atol, clamps), self.functions)


class CasadiRun:
    """See `protocol.Stepper`. No interval goes past the time that the caller asks for."""

    def __init__(self, engine: CasadiEngine, request: Request, progress: Progress | None = None) -> None:
        self._engine, self._progress, self._told = engine, progress, clock.monotonic()
        flows = functools.cache(functools.partial(engine.flow, request)) if len(engine.functions.nominal) else None
        with engine.lock:
            self._run = Instants(engine.functions, engine.problems, request)
            self._intervals = IntegrationIntervals(self._run, flows)
        self._readers: dict[tuple[str, ...], Call] = {}
        self._attempt(self._resume if request.resumed else self._run.start)

    def advance(self, time: float, *, through: bool = True) -> Failure | None:
        state = self._run.state
        if not state.failure:
            self._attempt(functools.partial(self._advance, time, through))
        return Failure(*state.failure, self._run.now, self.point()) if state.failure else None

    def set_inputs(self, rows: Sequence[int], values: Sequence[float], slopes: Sequence[float]) -> None:
        run, state = self._run, self._run.state
        for row, value, slope in zip(rows, values, slopes, strict=True):
            if row in state.given or value != run.u[row] or slope != state.slopes[row]:
                state.given[int(row)] = float(value), float(slope)
                state.is_pending = True

    def limit(self, horizon: float) -> None:
        self._run.state.horizon = horizon

    def upcoming(self) -> float:
        return min(self._run.state.next_event, self._run.state.next_row)

    def point(self) -> Array:
        return self.reader(None)().copy()

    def read(self, paths: tuple[str, ...]) -> Array:
        return self.reader(paths)().copy()

    def reader(self, paths: tuple[str, ...] | None) -> Callable[[], Array]:
        """A function that returns the present values of `paths`, or the whole point. It reuses its array."""
        if paths is None:
            return self._run.w[self._run.at[Vec.POINT]].view
        if paths not in self._readers:
            with self._engine.lock:
                self._readers[paths] = Call(self._engine.functions.reading(paths), self._run.w)
        return self._readers[paths]

    def save(self) -> object:
        run = self._run
        return run.w.copy(), _copied(run.state), len(run.state.log), run.history and run.history.copy()

    def restore(self, state: Any) -> None:
        run = self._run
        w, saved, logged, history = state
        if w.shape != run.w.shape:
            raise ValueError("the state is not one of this model")
        log = run.state.log[:logged]
        run.w[:], run.state, run.history = w, _copied(saved), history and history.copy()
        run.state.log = log

    def report(self) -> tuple[Statistics, list[EventRecord]]:
        state = self._run.state
        explicit = state.steps if self._run.request.method == "dopri5" else 0
        return Statistics(state.steps, state.rejected, explicit, 0, state.events), state.log.copy()

    def snapshot(self) -> Snapshot:
        run, state, nominal = self._run, self._run.state, self._run.functions.nominal[: len(self._run.model.states)]
        scales = np.full(len(nominal), np.nan)
        if state.peaks is not None:
            scales = np.minimum(np.maximum(state.peaks / SMALL, state.least_scales), nominal)
        history = run.history.pieces() if run.history else np.empty((0, 2))
        indicators, triggers = run.call["indicators"]().copy(), np.array(state.triggered, float)
        return Snapshot(self.point(), indicators, triggers, scales, run.queued(), history)

    def close(self) -> None:
        pass

    def _resume(self) -> None:
        run, state = self._run, self._run.state
        snapshot = snapshot_of(run.model, run.request)
        scales = Scales(run, slice(0))
        run.resume(snapshot)
        scales.remember()
        state.peaks = np.fmax(np.abs(run.w[run.at[Vec.X]]), SMALL * snapshot.scales)
        state.least_scales = np.where(np.isnan(snapshot.scales), state.least_scales, 0)
        # A condition that stood on its threshold keeps its value, or rounding could set off its action a second time.
        noise = scales.total_noise(run.call["indicators"], np.zeros(len(run.functions.nominal))) if len(run.m) else ()
        for row in run.functions.crossing_rows:
            former = float(snapshot.indicators[row])
            disagrees = (former > 0 if run.functions.strict[row] else former >= 0) != bool(run.m[row])
            if math.isfinite(former) and (disagrees or abs(former) < noise[row]):
                state.resting[row] = 2 * max(abs(former), float(noise[row]))

    def _attempt(self, work: Callable[[], None]) -> None:
        try:
            with np.errstate(all="ignore"):
                work()
        except Stopped as stopped:
            self._run.state.failure = stopped.status, stopped.culprit
        except RuntimeError as error:
            if str(error).endswith("KeyboardInterrupt"):  # as CasADi reports a Ctrl-C that it notices first
                raise KeyboardInterrupt from None
            raise

    def _advance(self, time: float, through: bool) -> None:
        run, state = self._run, self._run.state
        while True:
            now = run.now
            has_arrived = reached(time, now)
            if state.is_pending and (through or not has_arrived):
                run.handle()
            stop = min(state.next_event, state.next_row)
            if not has_arrived:
                stop = stop if reached(stop, time) else time
            elif through and state.is_near_crossing and not reached(state.horizon, now):
                # A zero crossing that lies after this instant only because of rounding is handled at this instant.
                stop = time * (1 + SAME_INSTANT)
                if stop <= now * (1 + 1e-15):
                    return
            else:
                return
            state.is_near_crossing = False
            self._intervals.integrate(stop)
            state.is_pending = True
            self._tell_progress()

    def _tell_progress(self) -> None:
        if self._progress and clock.monotonic() - self._told > _PROGRESS_EVERY:
            self._told = clock.monotonic()
            request = self._run.request
            self._progress(min(1.0, (self._run.now - request.start) / (request.times[-1] - request.start or 1)))


def _copied(state: State) -> State:
    """A state that shares nothing that changes with the given one. Its log is left empty."""
    fields = {
        each.name: copy.copy(getattr(state, each.name)) for each in dataclasses.fields(state) if each.name != "log"
    }
    return State(**fields)
