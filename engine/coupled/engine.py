"""The engine for a plant with opaque parts. It runs the native part on one of the ordinary engines."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator, Sequence

import casadi as ca
import numpy as np

from plantwire.blocks.errors import warn_user
from plantwire.blocks.opaque import OpaqueError
from plantwire.blocks.variables import Role
from plantwire.compose import Model
from plantwire.compose.dae.model import Array
from plantwire.engine.coupled.coupling import Coupling, evaluator
from plantwire.engine.coupled.instants import Exchange
from plantwire.engine.coupled.loop_checks import LoopChecks, trial_steps
from plantwire.engine.coupled.master import Master
from plantwire.engine.coupled.members import NativeFailure, NativeMember, OpaqueMember, is_reached
from plantwire.engine.protocol import (
    Engine,
    EventRecord,
    Failure,
    InputTable,
    Progress,
    Request,
    Statistics,
    Status,
    Stepper,
    Trace,
)

_STEPS_PER_REPORT = 64


class CosimulationEngine(Engine):
    """`engine_for` makes the engine of the native part."""

    def __init__(self, model: Model, engine_for: Callable[[Model], Engine]) -> None:
        self._model, self._coupling = model, Coupling(model)
        self._native = engine_for(self._coupling.native_model())
        self.name = self._native.name
        self.why_no_sensitivities = f"{model.name} has a part whose inside is opaque"
        insides = [each.inside for each in model.opaque if each.inside.communication_step]
        steps = (float(each.clock.convert(each.communication_step, model.time_unit)) for each in insides)
        self._fixed = min(steps, default=None)
        self._recording = functools.lru_cache(16)(self._recording_of)
        self._lock = threading.Lock()
        self._settings = [self._settings_of(number) for number in range(len(model.opaque))]

    def run(self, request: Request, progress: Progress | None = None) -> Trace:
        if request.start or request.resumed:
            self._model.require_equations("a run that starts later")
        coupling, times = self._coupling, request.times
        request = request._replace(tables=tuple(self._with_held_steps(request.tables)))
        rows = np.empty((len(times), coupling.size if request.outputs is None else len(request.outputs)))
        native = NativeMember(coupling, self._native, request._replace(outputs=None))
        parts: list[OpaqueMember] = []
        master, checks, done, failure = None, None, 0, None
        with contextlib.ExitStack() as stack:
            try:
                for number in range(1, len(coupling.spans)):
                    parts.append(self._opened(number, request))
                    stack.callback(parts[-1].instance.close)
                exchange = Exchange(coupling, [native, *parts], request)
                master, record = Master(exchange, request, self._fixed), self._recorder(request, native, parts)
                checks = LoopChecks(exchange, parts, request, self._fixed is not None)
                exchange.start()
                exchange.settle(0.0)
                checks.note(0.0)
                for time in times.tolist():
                    while not is_reached(time, master.time):
                        master.advance(time)
                        checks.note(master.time, master.changes())
                        if progress and not master.steps % _STEPS_PER_REPORT:
                            progress(master.time / times[-1])
                    rows[done] = record(time)
                    done += 1
                master.report()
            except NativeFailure as error:
                failure = error.failure
            except OpaqueError as error:
                time = max(each.reached for each in parts) if parts else 0.0
                failure = Failure(Status.COSIMULATION, 0, time, np.zeros(coupling.size), str(error))
            reached = master.time if master else 0.0
            event_log = [each for each in _event_log(request.tables, native, parts) if is_reached(each.time, reached)]
            fault = checks.verdict() if checks else None
        if fault and failure and failure.status == Status.COSIMULATION:
            symptom = failure.reason.partition(". ")[0]  # without its remedy, which would miss the cause
            failure = failure._replace(reason=f"{symptom}; {fault}")
        elif fault:
            warn_user(fault)
        work = (master.steps, master.rejected) if master else (0, 0)
        statistics = Statistics(*work, 0, 0, len({each.time for each in event_log}))
        return Trace(rows[:done], statistics, event_log.copy, failure)

    def stepper(self, request: Request) -> Stepper:
        self._model.require_equations("a run that is stepped from outside")
        return self._native.stepper(request)

    def _settings_of(self, index: int) -> tuple[list[str], object]:
        """The paths of a part's parameters and start values, and the function that computes them."""
        model = self._model
        prefix, inside, _ = model.opaque[index]
        chosen = [each for each in inside.terminals if each.role == Role.PARAMETER or each.has_start]
        values = [
            model.input_defaults[model.entry(prefix + path).row] if has_start else model.expression(prefix + path)
            for path, _, _, has_start, _ in chosen
        ]
        return [each.path for each in chosen], model.layout.function(ca.vcat([ca.SX(0, 1), *values]))

    def _opened(self, number: int, request: Request) -> OpaqueMember:
        paths, function = self._settings[number - 1]
        values = evaluator(function, np.zeros(self._coupling.size), request.p)(0.0)
        gaps = np.diff(request.times, prepend=0.0)
        step = self._fixed or float(gaps[np.argmax(gaps > 0)])
        given = dict(zip(paths, values.tolist(), strict=True))
        return OpaqueMember(self._coupling, number, given, request, step, trial_steps(self._coupling, number))

    def _with_held_steps(self, tables: Sequence[InputTable]) -> Iterator[InputTable]:
        """The tables, with zero-order hold for each column that drives an integer or a Boolean input."""
        for table in tables:
            stepwise = np.isin(table.targets, list(self._coupling.stepwise_inputs))
            for chosen, hold in ((stepwise, True), (~stepwise, table.hold)):
                if chosen.any():
                    values = np.ascontiguousarray(table.values[:, chosen])
                    yield InputTable(table.times, values, table.targets[chosen], hold)

    def _recording_of(self, outputs: tuple[str, ...] | None) -> tuple[list[int], object]:
        """The opaque places that some outputs need, and the function that gives those outputs."""
        coupling = self._coupling
        if outputs is None:
            return list(coupling.givers), None
        expressions = ca.vcat([ca.SX(0, 1), *map(self._model.expression, outputs)])
        return sorted(coupling.places_read([expressions]) & coupling.givers.keys()), coupling.model.layout.function(
            expressions
        )

    def _recorder(
        self, request: Request, native: NativeMember, parts: Sequence[OpaqueMember]
    ) -> Callable[[float], Array]:
        givers, point = self._coupling.givers, np.zeros(self._coupling.size)
        with self._lock:  # CasADi's symbols are not safe for threads
            needed, function = self._recording(request.outputs)
        places = [[place for place in needed if givers[place][0] == k] for k in range(1, len(parts) + 1)]
        readers = [(np.array(own, int), part.reader(own)) for own, part in zip(places, parts, strict=True)]
        outputs = None if function is None else evaluator(function, point, request.p)

        def record(time: float) -> Array:
            point[:] = native.stepper.point()
            for own, read in readers:
                point[own] = read()
            return outputs(time) if outputs else point

        return record


def _event_log(tables: Sequence[InputTable], native: NativeMember, parts: Sequence[OpaqueMember]) -> list[EventRecord]:
    """All events in order. Input jumps come from the tables, as the native part logs one at every step."""
    jumps: set[float] = set()
    for times, values, _, hold in tables:
        jumps.update(times[1:][np.diff(values, axis=0).any(axis=1) & (hold | (np.diff(times) == 0))].tolist())
    found = [EventRecord(time, "jump", 0) for time in jumps if time > 0]
    found += [each for each in (native.stepper.report()[1] if native.stepper else ()) if each.kind != "jump"]
    return sorted([*found, *(each for part in parts for each in part.event_log)], key=lambda each: each.time)
