"""The result of a run: arrays by dotted path, with units, events and the solver's statistics."""

import contextlib
import functools
import importlib.metadata
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import casadi as ca
import numpy as np

from plantwire.blocks.errors import InputError, PlantwireError, suggest, warn_user
from plantwire.blocks.units import ONE, parse_unit
from plantwire.compose import Model
from plantwire.compose.dae.dependence import reads
from plantwire.compose.dae.layout import Vec
from plantwire.compose.dae.model import Array
from plantwire.engine.curves import MOST_CURVES, MOST_POINTS, curves, main_paths
from plantwire.engine.diagnostics.failures import explain
from plantwire.engine.protocol import Engine, Request, Snapshot, Statistics, Trace
from plantwire.engine.repeats.course import Course, courses, follows_rows
from plantwire.engine.repeats.quadrature import integral_paths, integrals, resolving, scales_of, with_integrals
from plantwire.engine.requests import instant, output_paths, variable_paths
from plantwire.engine.snapshots import given_values, record_of
from plantwire.engine.states import State
from plantwire.engine.variables import variables_at
from plantwire.files.saving import FilePath
from plantwire.files.writing import write_table
from plantwire.views.curves import Curve
from plantwire.views.runs import plot_curves

_DETACHED = "this result was pickled, and so has lost the solver that made it"


class Event(NamedTuple):
    """What happened at an instant. `kind` is "tick", "when", "arrival", "switch", "input" or "opaque" (in an FMU)."""

    time: float
    kind: str
    block: str
    text: str


class ErrorEstimate(NamedTuple):
    """A variable's largest error in any row: in its own unit, as a fraction of its range, and that row's time."""

    absolute: float
    relative: float
    time: float


class Solver(NamedTuple):
    """What is needed to repeat a run: its engine, and a function that makes such an engine for a derived model."""

    engine: Engine
    engine_for: Callable[[Model], Engine]


class UnknownPath(InputError, KeyError):
    """A result has nothing under a path."""

    def __str__(self) -> str:
        return str(self.args[0])


class Result(Mapping[str, Array]):
    """`result.time` and `result["tank.level"]` are arrays. A vector's path gives a column for each element.

    Unless the run named its outputs, every variable can be asked for, and is computed when it first is.
    """

    errors: Mapping[str, ErrorEstimate] | None = None
    """Each variable's estimated error, after a run with `confirm=True`."""

    _solver: Solver | None = None

    def __init__(self, model: Model, request: Request, trace: Trace, engine: str) -> None:
        self.time: Array = request.times[: len(trace.rows)].copy()
        self.engine = engine
        self._model, self._request, self._trace = model, request, trace
        self._computed: dict[str, Array] = {}

    @property
    def stats(self) -> Statistics:
        """The solver's work."""
        return self._trace.statistics

    @functools.cached_property
    def events(self) -> list[Event]:
        """All that happened, in order."""
        model = self._model
        used = ca.vcat([model.equations.ode, model.equations.alg, model.equations.values])
        felt = set().union(*reads(used, model.m))  # a condition that only a `when` reads shows as that action
        events: list[Event] = []
        for time, kind, index in self._trace.event_log():
            if kind == "jump":
                events.append(Event(time, "input", model.name, "an input jumps"))
            elif kind == "opaque":
                prefix, inside, _ = model.opaque[index]
                events.append(Event(time, kind, f"{model.name}.{prefix}".rstrip("."), f"an event in {inside.origin}"))
            elif kind != "switch":
                action = model.events.actions[index]
                word = kind if kind == "arrival" else "tick" if action.trigger is None else "when"
                events.append(Event(time, word, *action.origin[:2]))
            elif index in felt:
                events.append(Event(time, kind, *model.events.conditions[index].origin[:2]))
        return events

    @functools.cached_property
    def units(self) -> dict[str, str]:
        """The unit of `time` and of each variable, as it was written; empty where there is none."""
        return {"time": self._model.time_unit.text} | {path: self._model.unit(path) for path in self}

    @functools.cached_property
    def params(self) -> dict[str, float]:
        """The parameters, start values and constant inputs of this run. A resumed one has its first run's starts."""
        return given_values(self._model, self._request)

    @functools.cached_property
    def state(self) -> State:
        """The state at the last row, from which another run can go on."""
        snapshot = None if self._trace.failure else (self._trace.snapshot or self._repeated)()
        if not snapshot:
            reason = "its run failed" if self._trace.failure else "it was pickled without one"
            raise InputError(f"this result has no state to go on from, since {reason}. Run the plant again")
        return State(record_of(self._model, self._request, float(self._request.times[-1]), snapshot))

    def __getitem__(self, path: str) -> Array:
        if path not in self._computed:
            if path == "time" and path not in self._model.entries:
                return self.time
            paths = self._expanded([path])
            columns = self._columns(paths)
            return columns[path] if path in columns else np.column_stack(list(columns.values()))
        return self._computed[path]

    def __iter__(self) -> Iterator[str]:
        return iter(self._paths)

    def __len__(self) -> int:
        return len(self._paths)

    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def __repr__(self) -> str:
        span = f"to t = {self.time[-1]:g} {self._model.time_unit}" if len(self.time) else "with no rows"
        return f"<Result of {self._model.name} {span}: {len(self.time)} rows, {len(self)} variables>"

    def __getstate__(self) -> dict[str, Any]:
        """The values go by their names, since the block's code may have changed by the time that they are loaded."""
        model, paths = self._model, self._paths
        if self._request.outputs is None:
            derivatives = [f"der({path})" for path in paths]
            paths += tuple(path for path in derivatives if path in model.entries)
        kept = {name: getattr(self, name) for name in ("events", "units", "params", "_paths")} | {"_solver": None}
        kept["_computed"] = self._columns(paths) | self._computed
        kept["_request"] = self._request._replace(outputs=(), tables=())
        if not model.opaque:  # where finding it would repeat the run
            with contextlib.suppress(InputError):
                kept["state"] = self.state
        return vars(self) | kept | {"_trace": self._trace._replace(rows=np.empty(0), event_log=list, snapshot=None)}

    def __readers__(self) -> tuple[Any, Any, Any]:
        """See `RunValues`: drawings are made in a folder that cannot import this one."""
        return self._columns, self._swings, self._means

    def integral(
        self, path: str, *, start: float | str | None = None, stop: float | str | None = None, unit: str | None = None
    ) -> Any:
        """The integral over time of a variable, or of each element of a vector, from `start` to `stop`.

        These are by default the times of the first and the last row. The value is in `unit`, or else in the variable's
        unit times the plant's time unit. The run is repeated with the integral as a state, so the rows do not matter.
        """
        paths = self._expanded([path])
        found = self._integrals(paths, *self._interval(start, stop))
        for k, each in enumerate(paths if unit else ()):
            own = (self._model.entry(each).variable.unit or ONE) * self._model.time_unit
            try:
                found[k] = own.convert(found[k], parse_unit(str(unit), self._model.time_unit))
            except InputError as error:
                raise InputError(f"the integral of {each}: {error}") from None
        return float(found[0]) if paths == (path,) else found

    def mean(self, path: str, *, start: float | str | None = None, stop: float | str | None = None) -> Any:
        """The mean over time of a variable, in its own unit: its `integral` over the time from `start` to `stop`."""
        paths, (first, last) = self._expanded([path]), self._interval(start, stop)
        if first == last:
            raise InputError(f"a mean needs a span of time, but this one starts and stops at {first:g}")
        found = self._integrals(paths, first, last) / (last - first)
        return float(found[0]) if paths == (path,) else found

    def extremes(self, path: str) -> tuple[Any, Any]:
        """The lowest and the highest value of a variable, between the rows too. The run is repeated for that."""
        paths = self._expanded([path])
        model = resolving(
            self._model, scales_of(self._model, self._columns(paths), self._request.times[-1] - self._request.start)
        )
        engine = self._solver.engine_for(model) if self._solver and model is not self._model else None
        found = self._courses(paths, 16, engine)
        if doubt := next((each.doubt for each in found.values() if each.doubt), ""):
            raise InputError(f"the extremes of {path} between the rows are unknown, since {doubt}")
        lowest, highest = np.transpose([each.extremes for each in found.values()])
        return (float(lowest[0]), float(highest[0])) if paths == (path,) else (lowest, highest)

    def to_frame(self, *paths: str) -> Any:
        """A pandas DataFrame with a column for each path, or for every variable, indexed by time."""
        import pandas as pd

        frame = pd.DataFrame(
            self._columns(self._expanded(paths) or self._paths), index=pd.Index(self.time, name="time")
        )
        frame.attrs["units"] = self._units_of(frame.columns)
        return frame

    def save(self, file: FilePath, *paths: str) -> None:
        """Write the paths, or all, to .csv, .csv.gz, .xlsx or .parquet. The last two also say what made them."""
        columns = self._columns(self._expanded(paths) or self._paths)
        about = provenance(self._model, self._request, self.engine)
        write_table(file, {"time": self.time, **columns}, self._units_of(columns), about)

    def plot(self, *paths: str, file: FilePath | None = None) -> Any:
        """A matplotlib figure of the paths, or of the plant's main variables, saved to `file` if one is given."""
        model = self._model
        shown = self._expanded(paths) or main_paths(model, self._request.outputs)
        if not shown:
            raise InputError(f"{model.name} has no variable to plot")
        if len(shown) > MOST_CURVES:
            warn_user(f"the plot shows the first {MOST_CURVES} of {len(shown)} variables. Name fewer to see the others")
        return plot_curves(model.name, self._curves(shown[:MOST_CURVES], MOST_POINTS), model.time_unit.text, file)

    def report(self, file: FilePath) -> None:
        """Write one offline .html page, on which a click on a block shows its parameters, equations and curves."""
        from plantwire.engine.reporting import write_report

        write_report(self, self._model, self._request, self._trace, file)

    @functools.cached_property
    def _paths(self) -> tuple[str, ...]:
        outputs = self._request.outputs
        return tuple(variable_paths(self._model)) if outputs is None else outputs

    def _repeated(self) -> Snapshot | None:
        """The snapshot at the end of a repeat. With the same rows it takes the same steps as the run did."""
        if not self._solver:
            return None
        with contextlib.closing(self._solver.engine.stepper(self._request)) as stepper:
            return None if any(map(stepper.advance, self._request.times.tolist())) else stepper.snapshot()

    def _interval(self, start: object, stop: object) -> tuple[float, float]:
        if not len(self.time):
            raise InputError("the result has no rows, so it has no mean and no integral")
        times, unit = self._request.times, self._model.time_unit
        end = float(times[len(self.time) - 1])
        first = float(times[0]) if start is None else instant(self._model, "start", start)
        last = end if stop is None else instant(self._model, "stop", stop)
        if not (begin := self._request.start) * (1 - 1e-12) <= first <= last <= end * (1 + 1e-12):
            span = f"{begin:g} to {end:g}" if begin else f"{end:g}"
            fault = f"start and stop must be in order, and within the run's {span} {unit}"
            raise InputError(f"{fault}, but are {first:g} and {last:g} {unit}")
        return first, last

    def _integrals(self, paths: Sequence[str], first: float, last: float) -> Array:
        columns = self._columns(paths)
        if not self._solver:
            raise InputError(f"a mean or an integral repeats the run, but {_DETACHED}. Run the plant again")
        model = with_integrals(self._model, scales_of(self._model, columns, last - self._request.start))
        outputs = integral_paths(model, paths)
        request = self._request._replace(times=np.array([first, last]), outputs=outputs)
        trace = self._solver.engine_for(model).run(request)
        if trace.failure:
            reason = explain(model, request.p, trace.failure)
            raise SimulationError(f"the run that integrates {paths[0]} failed. {reason}", trace.failure.time, self)
        rows = dict(zip(outputs, trace.rows.T, strict=True))
        return np.array([integrals(rows, path, request.times) for path in paths])

    def _courses(self, paths: Sequence[str], most: int, engine: Engine | None = None) -> dict[str, Course]:
        """How each variable went, in about `most` points. Where that cannot be known: its rows, and the reason."""
        times = self._request.times[: len(self.time)]
        if not len(times):
            raise InputError("the result has no rows")
        rows = {path: Course(times, values) for path, values in self._columns(paths).items()}
        if times[0] == times[-1] or not paths:
            return rows
        if not self._solver:
            return {path: each._replace(doubt=_DETACHED) for path, each in rows.items()}
        request = self._request._replace(times=times, outputs=tuple(rows))
        found = courses(engine or self._solver.engine, request, self._trace, most)
        if found is None:
            return {path: each._replace(doubt="a repeat of the run failed") for path, each in rows.items()}
        for path, course in zip(rows, found, strict=True):
            noise = 1e3 * request.atol * self._model.entry(path).variable.nominal
            rows[path] = follows_rows(course, rows[path], request.rtol, noise)
        return rows

    def _curves(self, paths: Sequence[str], most: int) -> list[Curve]:
        rows = {path: Course(self.time, values) for path, values in self._columns(paths).items()}
        return curves(self._model, rows, self._courses(paths, most) if len(self.time) else {}, most)

    def _swings(self, paths: Sequence[str]) -> list[str] | None:
        """The variables that oscillate, so that their value at one instant misleads. None if that cannot be known."""
        found = self._courses(paths, 1000)
        if any(each.doubt for each in found.values()):
            return None
        noise = {path: 10 * self._request.atol * self._model.entry(path).variable.nominal for path in found}
        return [path for path, each in found.items() if each.swings and np.ptp(each.extremes) > noise[path]]

    def _means(self, paths: Sequence[str]) -> dict[str, float]:
        """The mean of each variable. Empty if the repeat fails, as it may near a failure of the run itself."""
        first, last = self._interval(None, None)
        try:
            found = self._integrals(paths, first, last) / (last - first) if paths else np.zeros(0)
        except SimulationError:
            return {}
        return dict(zip(paths, found.tolist(), strict=True))

    def _units_of(self, paths: Iterable[str]) -> dict[str, str]:
        units = {"time": self._model.time_unit.text} | {path: self._model.unit(path) for path in paths}
        return {path: unit for path, unit in units.items() if unit}

    def _expanded(self, paths: Iterable[str]) -> tuple[str, ...]:
        try:
            return output_paths(self._model, paths)
        except InputError as error:
            raise UnknownPath(str(error)) from None

    def _columns(self, paths: Iterable[str]) -> dict[str, Array]:
        model, rows, outputs = self._model, self._trace.rows, self._request.outputs
        wanted = [path for path in paths if path not in self._computed]
        if outputs is not None:
            places = {path: column for column, path in enumerate(outputs)}
            for path in wanted:
                if path in places:
                    self._computed[path] = rows[:, places[path]]
                elif (entry := model.entry(path)).vector == Vec.P:
                    self._computed[path] = np.full(len(self.time), self.params[entry.variable.path])
                else:
                    raise UnknownPath(f"{path!r} was not among the outputs of this run.{suggest(path, self._paths)}")
        elif wanted:
            self._computed |= variables_at(model, wanted, self.time, rows, self._request.p)
        return {path: self._computed[path] for path in paths}


class SimulationError(PlantwireError, RuntimeError):
    """A run failed. `time` says when, and `result` holds the rows up to then."""

    def __init__(self, message: str, time: float, result: Result) -> None:
        super().__init__(message)
        self.time = time
        self.result = result

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return type(self), (self.args[0], self.time, self.result)


class _Made(Protocol):
    _model: Model
    _request: Request


def model_of(result: _Made) -> Model:
    """The model that made a result or an ensemble. With some `params` it is a variant of the simulator's."""
    return result._model


def request_of(result: _Made) -> Request:
    """The options of a result or an ensemble, in numbers."""
    return result._request


def courses_of(result: Result, paths: Sequence[str], most: int) -> dict[str, Course]:
    """How some variables went between the rows too, in about `most` points each."""
    return result._courses(paths, most)


def provenance(model: Model, request: Request, engine: str) -> dict[str, Any]:
    """What made a result, for the files that can hold it."""
    return {
        "plantwire": importlib.metadata.version("plantwire"),
        "plant": model.name,
        "engine": engine,
        "rtol": request.rtol,
        "atol": request.atol,
        "params": given_values(model, request),
    } | ({"resumed_at" if request.resumed else "start_time": request.start} if request.resumed or request.start else {})
