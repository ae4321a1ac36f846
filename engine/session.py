"""A simulation that keeps running: it can be advanced, read, changed, saved and taken back."""

import dataclasses
import math
import weakref
from collections.abc import Mapping
from typing import Any, NoReturn, Self

import numpy as np

from plantwire.blocks.errors import InputError, suggest, warn_user
from plantwire.blocks.units import show
from plantwire.blocks.variables import Role
from plantwire.compose.binding import checked_value
from plantwire.compose.dae.layout import Vec
from plantwire.engine.diagnostics.failures import explain
from plantwire.engine.diagnostics.validity import departure, switch_of, switched_on, switches
from plantwire.engine.input_tables import Converted
from plantwire.engine.protocol import SAME_INSTANT, Failure, InputTable, Request, Status, Stepper
from plantwire.engine.requests import as_given, instant, output_paths
from plantwire.engine.results import UnknownPath
from plantwire.engine.runner import Runner
from plantwire.engine.snapshots import record_of
from plantwire.engine.states import State, fitted, record_in
from plantwire.files.states import StateRecord


class Session:
    """What `Simulator.session` gives. It stands at `time`, after the events of that instant.

    A call that raises an error leaves the session as it was. One thread at a time may use it.
    """

    def __init__(self, runner: Runner, options: Mapping[str, Any]) -> None:
        self._base, self._is_closed = runner, False
        self._solver = {name: options[name] for name in ("rtol", "atol", "max_step", "method")}
        self._silenced: set[int] = set()  # the ranges of validity that have had their warning
        self._stepper: Stepper | None = None
        self._time = 0.0
        runner, request = runner.prepare(**options, is_open_ended=True)
        self._given = request.tables[len(runner.model.series) :]
        self._tables_at: weakref.WeakKeyDictionary[StateRecord, tuple[InputTable, ...]] = weakref.WeakKeyDictionary()
        self._covered = min((each.times[-1] for each in self._given if len(each.times) > 1), default=math.inf)
        self._takes_floats = runner.model.system.takes_bare_times
        self._take_up(runner, request)

    @property
    def time(self) -> float:
        """The present, in the plant's time unit."""
        return self._time

    @property
    def state(self) -> State:
        """The present state, for `restore`, `resume=` or a file. Later calls do not change it."""
        record = self._record()
        self._tables_at[record] = self._tables
        return State(record)

    def advance(self, time: float | str) -> None:
        """Run on to a time, such as 5 or "8 h". If the run fails on the way, `SimulationError` says where."""
        if not (type(time) in (float, int) and self._takes_floats and self._time <= time < math.inf):  # type: ignore[operator]
            time = self._later(time)
        stepper, self._stepper = self._stepper or self._replayed(), None  # so that Ctrl-C cannot leave a stepper midway
        if failure := stepper.advance(time := float(time)):
            stepper = self._past_warnings(self._runner, self._request, stepper, failure, time)
        self._stepper, self._time = stepper, time
        if time > self._covered:
            self._tell_of_end()

    def __getitem__(self, path: str) -> Any:
        """The present value of a variable or a parameter, in its own unit. A vector's path gives an array."""
        stepper = self._stepper or self._replayed()
        values = stepper.read(paths := self._paths.get(path) or self._expanded(path))
        return values.item() if paths[0] == path else values

    __iter__ = None  # or Python would iterate with `live[0]`, `live[1]` and so on

    def set(self, values: Mapping[str, Any]) -> None:
        """Change inputs, parameters, states and discrete variables by path, all in one event at the present time.

        Values may have units. An input keeps its new value from now on, also where a table drove it.
        """
        if not isinstance(values, Mapping):
            raise InputError(f"set takes a dict from dotted paths to values, not {values!r}")
        model, record, tables = self._runner.model, self._record(), self._tables
        params, wanted, named = {}, {}, dict[tuple[Vec, int], tuple[str, float]]()
        for path, given in self._elements(values).items():
            variable, vector, row, sign = model.entry(path)
            if variable.role == Role.PARAMETER:
                params[path] = as_given(model, path, checked_value(model, variable, given))
                continue
            value = checked_value(model, variable, given)
            if (other := named.setdefault((vector, row), (path, sign * value)))[1] != sign * value:
                raise InputError(f"{other[0]} and {path} are one and the same, but are given different values")
            if vector in (Vec.X, Vec.D):
                kept = (model.states if vector == Vec.X else model.discretes)[row]
                record = _with(
                    record, {kept.path: checked_value(model, kept, as_given(model, kept.path, sign * value))}
                )
            elif vector == Vec.U and (source := model.inputs[row]).role == Role.INPUT:
                value = checked_value(model, source, as_given(model, source.path, sign * value))
                tables = (*_without(tables, row), InputTable.constant(row, value))
            else:
                wanted[self._amount_of(path)] = path, value
        if wanted:
            record = self._with_amounts(record, params, tables, wanted)
        self._take_up(*self._resuming(record, params, tables), is_change=True)

    def restore(self, state: Any) -> None:
        """Go back, or on, to a state with its parameters and held inputs. It may also be a result or a state's file."""
        self._require_open()
        record, origin = record_in(state)
        if record not in self._tables_at:
            record = fitted(self._runner.model, record, origin)
            dates = {record.date_of_zero, self._request.date_of_zero} - {None}
            if len(dates) > 1 and self._given:
                raise InputError(f"{origin} counts from another date than this session's inputs. Open a new session")
            record = dataclasses.replace(record, date_of_zero=record.date_of_zero or self._request.date_of_zero)
        self._take_up(*self._resuming(record, {}, self._tables_at.get(record, self._given)))

    def close(self) -> None:
        """Free what the session holds. The end of a `with` block does this."""
        former, self._stepper, self._is_closed = self._stepper, None, True
        if former:
            former.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        model = self._runner.model
        return f"<Session of {model.name} at t = {self._time:g} {model.time_unit}{', closed' * self._is_closed}>"

    @property
    def _tables(self) -> tuple[InputTable, ...]:
        return self._request.tables[len(self._runner.model.series) :]

    def _require_open(self) -> None:
        if self._is_closed:
            raise InputError("this session is closed. Keep its state before that, and open another with resume=")

    def _record(self) -> StateRecord:
        snapshot = (self._stepper or self._replayed()).snapshot()
        return record_of(self._runner.model, self._request, self._time, snapshot)

    def _later(self, given: object) -> float:
        model = self._runner.model
        time = instant(model, "time", given)
        if time < self._time * (1 - SAME_INSTANT):
            now, then = (show(each, model.time_unit) for each in (self._time, time))
            raise InputError(f"advance takes the time to reach, but {then} is before the present {now}. Use restore")
        return max(time, self._time)

    def _resuming(
        self, record: StateRecord, params: Mapping[str, Any], tables: tuple[InputTable, ...]
    ) -> tuple[Runner, Request]:
        inputs = Converted(tables)
        return self._base.prepare(params=params, inputs=inputs, resume=record, is_open_ended=True, **self._solver)

    def _take_up(self, runner: Runner, request: Request, *, is_change: bool = False) -> None:
        """Go on with another request, if the events of its first instant succeed."""
        stepper = self._opened(runner, request)
        if failure := stepper.advance(request.start):
            stepper = self._past_warnings(runner, request, stepper, failure, request.start, is_change=is_change)
        former, self._stepper = self._stepper, stepper
        self._runner, self._request, self._time = runner, request, request.start
        self._paths: dict[str, tuple[str, ...]] = {}
        if former:
            former.close()

    def _opened(self, runner: Runner, request: Request) -> Stepper:
        rows = [row for k, row in enumerate(switches(runner.model)) if k not in self._silenced]
        stepper = runner.engine.stepper(switched_on(request, rows) if rows else request)
        stepper.limit(math.inf)
        return stepper

    def _replayed(self) -> Stepper:
        """After a failure or an interruption, the run is made again from its last change up to the present."""
        self._require_open()
        stepper = self._opened(self._runner, self._request)
        if failure := stepper.advance(self._time):
            stepper = self._past_warnings(self._runner, self._request, stepper, failure, self._time)
        self._stepper = stepper
        return stepper

    def _past_warnings(
        self,
        runner: Runner,
        request: Request,
        stepper: Stepper,
        failure: Failure | None,
        time: float,
        *,
        is_change: bool = False,
    ) -> Stepper:
        """Warn of each range of validity that stopped the stepper, and return one that reaches `time`."""
        model = runner.model
        while failure:
            stepper.close()
            if (row := switch_of(model, failure.status, failure.culprit)) is None:
                if is_change or failure.status in (Status.BAD_PARAMETER, Status.NO_HISTORY):
                    raise InputError(explain(model, request.p, failure))
                self._fail(runner, request, failure)
            warn_user(departure(model, request.p, failure))
            self._silenced.add(switches(model).index(row))
            stepper = self._opened(runner, request)
            failure = stepper.advance(time)
        return stepper

    def _fail(self, runner: Runner, request: Request, failure: Failure) -> NoReturn:
        """Raise the `SimulationError` of a failure. Its result has one row, at the session's present time."""
        is_own = request is getattr(self, "_request", None)
        request = request._replace(times=np.array([self._time if is_own else request.start]))
        runner.result(request, runner.engine.run(request)._replace(failure=failure))
        raise AssertionError("a run that has failed has no result")

    def _tell_of_end(self) -> None:
        ends = [each.times[-1] for each in self._tables if len(each.times) > 1]
        model, passed = (
            self._runner.model,
            [end for end in ends if self._covered <= end < self._time * (1 - SAME_INSTANT)],
        )
        self._covered = min((end for end in ends if end >= self._time * (1 - SAME_INSTANT)), default=math.inf)
        if passed:
            end, now = (show(each, model.time_unit) for each in (min(passed), self._time))
            warn_user(f"a table of the inputs ends at {end} and the session is at {now}. Its last values are held")

    def _expanded(self, path: str) -> tuple[str, ...]:
        """A single path, or all variables under it; failing those, all parameters."""
        model = self._runner.model
        if not isinstance(path, str):
            raise InputError(f"a variable is named by its dotted path, as text, not by {path!r}")
        try:
            self._paths[path] = output_paths(model, [path])
        except InputError as error:
            if not (inside := tuple(each for each in model.entries if each.startswith(f"{path}."))):
                raise UnknownPath(str(error)) from None
            self._paths[path] = inside
        return self._paths[path]

    def _elements(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """The values by the paths of single numbers. A vector takes a list, a dict by element, or one value for all."""
        model, found = self._runner.model, {}
        for path, given in values.items():
            paths = self._expanded(path)
            if paths == (path,):
                found[path] = given
            elif isinstance(given, Mapping):
                found |= self._elements({f"{path}.{name}": value for name, value in given.items()})
            elif len({each.rpartition(".")[0] for each in paths}) > 1 or not model.entry(paths[0]).variable.is_element:
                raise InputError(f"{path} is not a single number or a vector. Name what is in it, such as {paths[0]}")
            elif np.ndim(given) and len(given) != len(paths):
                raise InputError(f"{path} has {len(paths)} elements, but is given {len(given)} values")
            else:
                found |= dict(zip(paths, given if np.ndim(given) else [given] * len(paths), strict=True))
        return found

    def _amount_of(self, path: str) -> str:
        """The state that the compiler has put in the place of a user's own."""
        model = self._runner.model
        for state, own in zip(model.states, model.state_paths, strict=True):
            if model.entry(own)[1:3] == model.entry(path)[1:3]:
                return state.path
        can_be_set = [*model.state_paths, *model.free_inputs]
        raise InputError(
            f"{path} follows from the equations, so it cannot be set. Set an input, a parameter or a state."
            f"{suggest(path, can_be_set)}"
        )

    def _with_amounts(
        self,
        record: StateRecord,
        params: Mapping[str, Any],
        tables: tuple[InputTable, ...],
        wanted: Mapping[str, tuple[str, float]],
    ) -> StateRecord:
        """The record with the amounts at which the user's states have their wanted values."""
        runner, request = self._resuming(record, params, tables)
        paths, targets = zip(*wanted.values(), strict=True)
        nominals = np.array([runner.model.entry(path).variable.nominal for path in wanted])
        amounts = np.array([record.states[path] for path in wanted])

        def misses(values: Any) -> Any:
            # With its triggers marked as true, no `when` acts on a trial.
            trial = dataclasses.replace(
                _with(request.resumed or record, dict(zip(wanted, values, strict=True))), triggers={}
            )
            stepper = runner.engine.stepper(request._replace(resumed=trial))
            found = np.full(len(paths), np.nan) if stepper.advance(record.time) else stepper.read(paths) - targets
            stepper.close()
            return found

        from scipy.optimize import root

        # The search starts from 1, where the solver's differences are 1e-6 of each size.
        sizes, ones = np.abs(amounts) + nominals, np.ones(len(amounts))
        solved = root(lambda s: misses(amounts + (s - 1) * sizes), ones, tol=1e-9, options={"eps": 1e-12})
        if solved.success:
            return _with(record, dict(zip(wanted, (amounts + (solved.x - 1) * sizes).tolist(), strict=True)))
        raise InputError(f"no state of {runner.model.name} was found in which {', '.join(paths)} has the given value")


def _with(record: StateRecord, values: Mapping[str, float]) -> StateRecord:
    states, discretes = (
        {path: values.get(path, value) for path, value in each.items()} for each in (record.states, record.discretes)
    )
    return dataclasses.replace(record, states=states, discretes=discretes)


def _without(tables: tuple[InputTable, ...], row: int) -> list[InputTable]:
    """The tables without the column that drives a row of u."""
    return [
        table if kept.all() else table._replace(values=table.values[:, kept].copy("C"), targets=table.targets[kept])
        for table in tables
        if (kept := table.targets != row).any()
    ]
