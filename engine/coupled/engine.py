"""The engine for a plant with opaque parts. It runs the native part on one of the ordinary engines."""

import contextlib
import functools
import json
import threading
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from plantwire.blocks.errors import InputError, listing, warn_user
from plantwire.blocks.opaque import OpaqueError, Setup
from plantwire.blocks.variables import Role
from plantwire.compose import Model
from plantwire.compose.dae.model import Array
from plantwire.compose.flat.forms import column_of
from plantwire.engine.coupled.coupling import Coupling, evaluator
from plantwire.engine.coupled.instants import Exchange
from plantwire.engine.coupled.loop_checks import LoopChecks, trial_steps
from plantwire.engine.coupled.master import Master
from plantwire.engine.coupled.members import NativeFailure, NativeMember, OpaqueMember, is_reached
from plantwire.engine.diagnostics.failures import explain
from plantwire.engine.protocol import (
    Engine,
    EventRecord,
    Failure,
    InputTable,
    Progress,
    Request,
    Snapshot,
    Statistics,
    Status,
    Stepper,
    Trace,
)
from plantwire.engine.snapshots import names_of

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
        run = CoupledRun(self, request, progress, is_open_ended=False)
        rows = np.empty((len(request.times), self._coupling.size if request.outputs is None else len(request.outputs)))
        try:
            for done, time in enumerate(request.times.tolist()):
                if run.advance(time) or run.attempt(functools.partial(run.record, request.outputs, rows[done])):
                    rows = rows[:done]
                    break
            statistics, event_log = run.report()
            failure = run.conclusion()
        finally:
            run.release()
        return Trace(rows, statistics, event_log.copy, failure, snapshot=functools.partial(self._snapshot, request))

    def stepper(self, request: Request) -> Stepper:
        return CoupledRun(self, request, None, is_open_ended=True)

    def _snapshot(self, request: Request) -> Snapshot:
        """The run is repeated with no stop time, which would become part of an FMU's state. Most runs need none."""
        _require_states(self._model)
        run = CoupledRun(self, request, None, is_open_ended=True)
        try:
            for time in request.times.tolist():
                if failure := run.advance(time):
                    fault = explain(self._model, request.p, failure)
                    raise InputError(f"the run was repeated to save the state of its opaque parts, but {fault}")
            return run.snapshot()
        finally:
            run.release()

    def _settings_of(self, index: int) -> tuple[list[str], object]:
        """The paths of a part's parameters and start values, and the function that computes them."""
        model = self._model
        prefix, inside, _ = model.opaque[index]
        chosen = [each for each in inside.terminals if each.role == Role.PARAMETER or each.has_start]
        values = [
            model.input_defaults[model.entry(prefix + path).row] if has_start else model.expression(prefix + path)
            for path, _, _, has_start, _ in chosen
        ]
        return [each.path for each in chosen], model.layout.function(column_of(values))

    def _setup(self, number: int, request: Request, is_open_ended: bool) -> Setup:
        paths, function = self._settings[number - 1]
        values = evaluator(function, np.zeros(self._coupling.size), request.p)(0.0)
        gaps = np.diff(request.times, prepend=request.start)
        return Setup(
            names_of(self._model).parts[number - 1],
            dict(zip(paths, values.tolist(), strict=True)),
            float(request.times[-1]),
            self._fixed or float(gaps[np.argmax(gaps > 0)]),
            request.max_step,
            request.rtol,
            request.atol,
            trial_steps(self._coupling, number),
            request.start,
            is_open_ended or bool(request.resumed),
        )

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
        expressions = column_of(map(self._model.expression, outputs))
        needed = coupling.places_read([expressions]) & coupling.givers.keys()
        return sorted(needed), self._model.layout.function(expressions)


class CoupledRun:
    """See `protocol.Stepper`. It has the events of each instant that it reaches, also without `through`."""

    def __init__(
        self, engine: CosimulationEngine, request: Request, progress: Progress | None, *, is_open_ended: bool
    ) -> None:
        self._engine, self._coupling, self._progress = engine, engine._coupling, progress
        self._request = request._replace(tables=tuple(engine._with_held_steps(request.tables)), outputs=None)
        self._setups = [engine._setup(number, request, is_open_ended) for number in range(1, len(self._coupling.spans))]
        self._native = NativeMember(self._coupling, engine._native, self._request)
        self._parts: list[OpaqueMember] = []
        self._master: Master | None = None
        self._checks: LoopChecks | None = None
        self._failure: Failure | None = None
        self._recorders: dict[tuple[str, ...] | None, Callable[[float], Array]] = {}
        self._time, self._instances = request.start, contextlib.ExitStack()
        self.release = weakref.finalize(self, self._instances.close)

    def advance(self, time: float, *, through: bool = True) -> Failure | None:
        return self._failure or self.attempt(functools.partial(self._advance, time))

    def attempt(self, work: Callable[[], None]) -> Failure | None:
        """Do something with the members. If one fails, the run has failed."""
        try:
            work()
        except NativeFailure as error:
            self._failure = error.failure
        except OpaqueError as error:
            time = max((each.reached for each in self._parts), default=self._request.start)
            self._failure = Failure(Status.COSIMULATION, 0, time, np.zeros(self._coupling.size), str(error))
        return self._failure

    def limit(self, horizon: float) -> None:
        """No step goes past the time that is asked for anyway."""

    def record(self, paths: tuple[str, ...] | None, row: Array) -> None:
        """Write the present values of some variables, or the whole point."""
        if paths not in self._recorders:
            self._recorders[paths] = self._recorder(paths)
        row[:] = self._recorders[paths](self._time)

    def point(self) -> Array:
        self.record(None, point := np.empty(self._coupling.size))
        return point

    def read(self, paths: tuple[str, ...]) -> Array:
        self.record(paths, values := np.empty(len(paths)))
        return values

    def report(self) -> tuple[Statistics, list[EventRecord]]:
        master, reached = self._master, self._master.time if self._master else self._request.start
        log = [each for each in _event_log(self._request, self._native, self._parts) if is_reached(each.time, reached)]
        work = (master.steps, master.rejected) if master else (0, 0)
        return Statistics(*work, 0, 0, len({each.time for each in log})), log

    def snapshot(self) -> Snapshot:
        model = self._coupling.model
        _require_states(model)
        parts = {
            setup.name: {"identity": inside.identity, "values": json.dumps(setup.values)} | part.serialised()
            for setup, part, (_, inside, _) in zip(self._setups, self._parts, model.opaque, strict=True)
        }
        return self._native.stepper.snapshot()._replace(parts=parts)  # type: ignore[no-any-return]

    def conclusion(self) -> Failure | None:
        """Warn of what was wrong with the run, or add that to its failure. It cannot go on after this."""
        if self._master and not self._failure:
            self._master.report()
        failure, fault = self._failure, self._checks.verdict() if self._checks else None
        if fault and failure and failure.status == Status.COSIMULATION:
            symptom = failure.reason.partition(". ")[0]  # without its remedy, which would miss the cause
            return failure._replace(reason=f"{symptom}; {fault}")
        if fault:
            warn_user(fault)
        return failure

    def close(self) -> None:
        try:
            self.conclusion()
        finally:
            self.release()

    def _advance(self, time: float) -> None:
        if not self._master:
            self._start()
        master, checks, request = self._master, self._checks, self._request
        assert master and checks
        while not is_reached(time, master.time):
            master.advance(time)
            checks.note(master.time, master.changes())
            if self._progress and not master.steps % _STEPS_PER_REPORT:
                self._progress((master.time - request.start) / (request.times[-1] - request.start))
        self._time = time

    def _start(self) -> None:
        coupling, request, record = self._coupling, self._request, self._request.resumed
        for number, setup in enumerate(self._setups, 1):
            if record:
                _require_same_values(setup, record.parts[setup.name])
            self._parts.append(OpaqueMember(coupling, number, setup))
            self._instances.callback(self._parts[-1].instance.close)
        exchange = Exchange(coupling, [self._native, *self._parts], request)
        self._master = Master(exchange, request, self._engine._fixed)
        self._checks = LoopChecks(exchange, self._parts, request, self._engine._fixed is not None)
        if record:
            self._native.resume(np.array([record.inputs[coupling.variable(place).path] for place in coupling.heard]))
            for setup, part in zip(self._setups, self._parts, strict=True):
                part.resume(record.parts[setup.name])
            for member in exchange.members:
                member.publish(exchange.point, jumps=True)
        else:
            exchange.start(request.start)
        exchange.settle(request.start)
        self._checks.note(request.start, np.zeros(len(coupling.paths)) if record else None)

    def _recorder(self, paths: tuple[str, ...] | None) -> Callable[[float], Array]:
        givers, point, native = self._coupling.givers, np.zeros(self._coupling.size), self._native
        with self._engine._lock:  # CasADi's symbols are not safe for threads
            needed, function = self._engine._recording(paths)
        places = [[place for place in needed if givers[place][0] == k] for k in range(1, len(self._parts) + 1)]
        readers = [(np.array(own, int), part.reader(own)) for own, part in zip(places, self._parts, strict=True)]
        outputs = None if function is None else evaluator(function, point, self._request.p)

        def record(time: float) -> Array:
            point[:] = native.stepper.point()
            for own, read in readers:
                point[own] = read()
            return outputs(time) if outputs else point

        return record


def _require_states(model: Model) -> None:
    for name, (_, inside, _) in zip(names_of(model).parts, model.opaque, strict=True):
        if not inside.can_serialise:
            raise InputError(
                f"{name} ({inside.origin}) cannot save its state, so a run of {model.name} can be neither resumed nor "
                "changed on the way. That takes an FMU that declares canSerializeFMUstate"
            )


def _require_same_values(setup: Setup, saved: Mapping[str, str]) -> None:
    former = json.loads(saved["values"])
    if changed := [path for path, value in setup.values.items() if value != former.get(path)]:
        raise InputError(
            f"{listing(changed)} of {setup.name} cannot change in a run that goes on: the saved state of an opaque "
            "part holds its parameters. Start a new run, or make that value an input"
        )


def _event_log(request: Request, native: NativeMember, parts: Sequence[OpaqueMember]) -> list[EventRecord]:
    """All events in order. Input jumps come from the tables, as the native part logs one at every step."""
    jumps: set[float] = set()
    for times, values, _, hold in request.tables:
        jumps.update(times[1:][np.diff(values, axis=0).any(axis=1) & (hold | (np.diff(times) == 0))].tolist())
    found = [EventRecord(time, "jump", 0) for time in jumps if time > request.start]
    found += [each for each in (native.stepper.report()[1] if native.stepper else ()) if each.kind != "jump"]
    return sorted([*found, *(each for part in parts for each in part.event_log)], key=lambda each: each.time)
