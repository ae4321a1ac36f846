"""What stands behind a `Simulator`: it turns the options of a run into numbers, and carries the back end."""

import functools
import inspect
import math
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from plantwire.blocks import Block, InputError
from plantwire.blocks.errors import suggest, warn_user
from plantwire.compose import Model, flatten
from plantwire.compose.assembly.steady_start import fixed_states, has_steady_start
from plantwire.compose.binding import bind, checked_params
from plantwire.compose.dae.layout import Vec
from plantwire.compose.dae.model import Array
from plantwire.engine import requests
from plantwire.engine.backends import ENGINES, engine_for
from plantwire.engine.diagnostics.failures import explain
from plantwire.engine.diagnostics.input_faults import inputs_at_fault
from plantwire.engine.diagnostics.validity import ParameterRanges, switches, watched_run
from plantwire.engine.input_tables import InputTables
from plantwire.engine.progress import part_of, reporting
from plantwire.engine.protocol import Progress, Request, Status, Trace
from plantwire.engine.repeats.confirmation import estimate_errors
from plantwire.engine.results import Result, SimulationError, Solver
from plantwire.engine.resuming import Resumption, shaping_values
from plantwire.engine.states import fitted, record_in
from plantwire.engine.steady_start import SteadyStarts
from plantwire.files.states import StateRecord


class Runner:
    """A model with its `engine`. Runs, ensembles and studies all `prepare` their requests here.

    `run` is the engine's, and also warns where a run leaves a range of validity.
    """

    def __init__(self, block: Block | Model, *, engine: str) -> None:
        if engine not in ENGINES:
            raise InputError(f"engine is 'native' or 'casadi', not {engine!r}.{suggest(str(engine), ENGINES)}")
        self.model = block if isinstance(block, Model) else flatten(block)
        self.engine = engine_for(self.model, engine)
        self.solver = Solver(self.engine, functools.partial(engine_for, name=self.engine.name))
        self._tables = InputTables(self.model)
        self._has_gaps = bool(np.isnan(self.model.defaults).any())
        self._point_size = len(self.model.layout.rows[Vec.POINT])
        self.steady: SteadyStarts[Runner] | None = None
        if has_steady_start(self.model):
            self.steady = SteadyStarts(self, self._restarted)
        self.ranges = ParameterRanges(self.model) if any(each.switch is None for each in self.model.warnings) else None
        self.run: Callable[..., Trace] = self.engine.run
        if switches(self.model):
            self.run = functools.partial(watched_run, self.model, self.engine)
        self.resumption = Resumption(self.model)
        self._variants: dict[str, Model] = {}
        self._runners: dict[Model, Runner] = {}
        self._grid = functools.lru_cache(4, typed=True)(functools.partial(requests.output_times, self.model))
        self._outputs = functools.lru_cache(64)(functools.partial(requests.output_paths, self.model))

    def __reduce__(self) -> tuple[Any, ...]:
        return functools.partial(Runner, engine=self.engine.name), (self.model,)

    def prepare(
        self,
        stop: object = None,
        step: object = None,
        times: ArrayLike | None = None,
        params: Mapping[str, Any] | None = None,
        inputs: Any = None,
        hold: bool = False,
        outputs: Iterable[str] | None = None,
        rtol: float = 1e-6,
        atol: float = 1e-8,
        max_step: object = None,
        method: str = "auto",
        resume: object = None,
        start_time: object = None,
        *,
        warns: bool = True,
        free_starts: Collection[str] = (),
        is_open_ended: bool = False,
    ) -> tuple["Runner", Request]:
        """The options of a run in numbers, and the runner that they are for: this one, or a variant of it.

        This is the one place that reads them. A public function takes a further one by naming it in its signature.
        In a resumed run, the start values among `free_starts` are the values to go on from. A session `is_open_ended`.
        """
        if resume is None:
            runner, p = (self, self.model.defaults) if params is None else self.bound(params)
            start = 0.0 if start_time is None else requests.instant(self.model, "start_time", start_time)
            record = date = None
        else:
            runner, p, record = self._resuming(resume, start_time, params := checked_params(params))
            start, date = record.time, record.date_of_zero
        model = runner.model
        requests.check_solver(model, rtol, atol, method)
        paths = None if outputs is None else runner._outputs((outputs,) if isinstance(outputs, str) else tuple(outputs))
        if is_open_ended:  # the engines take the scale of the time from the last row
            rows = np.array([start, start + 1])
        else:
            rows = runner._times(stop, step, times, runner._point_size if paths is None else len(paths), start)
        tables = runner._tables.built_in
        if inputs is not None:
            tables, date = runner._tables.of(inputs, hold, start, math.inf if is_open_ended else rows[-1], date)
        if params and inputs is not None:
            fed = {row for table in tables for row in table.targets.tolist()}
            # A file of all parameters repeats the inputs' defaults. Only a changed value conflicts with a table.
            places = {path: model.settable[path] for path in params if path in model.settable}
            changed = [
                path for path, row in places.items() if p[row] != model.defaults[row] and params[path] is not None
            ]
            if both := [path for path in changed if model.free_inputs.get(path) in fed]:
                raise InputError(f"{both[0]} is set in params and driven by the inputs. Give it in one place")
        longest = math.inf if max_step is None else requests.duration(model, "max_step", max_step)
        request = Request(rows, p, tables, paths, rtol, atol, longest, method, start, record, date)
        if record:
            request = runner.resumption.request(request, params or {}, free_starts)
        if runner._has_gaps:
            requests.check_complete(model, request.p, request.driven)
        if runner.ranges and warns and not runner.ranges.hold(request.p):
            for message in runner.ranges.violations(request.p, start):
                warn_user(message)
        if runner.steady and not record:
            runner = runner.steady.runner_for(request)
        return runner, request

    def _resuming(
        self, resume: object, start_time: object, params: Mapping[str, Any]
    ) -> tuple["Runner", Array, StateRecord]:
        if start_time is not None:
            raise InputError("give either resume, which goes on at the state's own time, or start_time")
        record, origin = record_in(resume)
        runner, p = self.bound({**shaping_values(self.model, record), **params})
        if fixed_states(runner.model):  # its steady start would refuse other parameters
            runner = self._runner_of(runner.model.unsettled or runner.model)
        return runner, p, fitted(runner.model, record, origin)

    def _restarted(self, model: Model) -> "Runner":
        """The runner of the same plant, compiled for another steady start."""
        other = Runner(model, engine=self.engine.name)
        other.steady = self.steady
        return other

    def _times(self, stop: object, step: object, times: ArrayLike | None, width: int, start: float) -> Array:
        if times is not None:
            if stop is not None or step is not None:
                raise InputError("give either times, or stop and step")
            return requests.given_times(self.model, times, start)
        try:
            return self._grid(stop, step, width, start)
        except TypeError:  # an argument that cannot be hashed, and so not cached
            return requests.output_times(self.model, stop, step, width, start)

    def bound(self, params: Mapping[str, Any]) -> tuple["Runner", Array]:
        """The runner in which all of `params` take effect, and its vector p."""
        model, p = bind(self.model, params, variants=self._variants)
        return (self if model is self.model else self._runner_of(model)), p

    def _runner_of(self, model: Model) -> "Runner":
        if model not in self._runners:
            self._runners[model] = Runner(model, engine=self.engine.name)
        return self._runners[model]

    def confirmed(self, request: Request, progress: Progress | bool | None) -> Result:
        """The result of a run, with the estimates of its errors."""
        self.model.require_equations("confirming a run")
        with reporting(progress, self.model.name) as report:
            result = self.result(request, self.run(request, part_of(report, 0, 0.1)))
            result.errors = estimate_errors(result, part_of(report, 0.1, 1))
        return result

    def result(self, request: Request, trace: Trace) -> Result:
        """The result of a run. One that failed raises its error."""
        result = Result(self.model, request, trace, self.engine.name)
        result._solver = self.solver
        if trace.failure:
            message = explain(self.model, request.p, trace.failure)
            if trace.failure.status in (Status.BAD_PARAMETER, Status.NO_HISTORY):
                raise InputError(message)
            raise SimulationError(
                message + inputs_at_fault(self.model, request, trace.failure), trace.failure.time, result
            )
        return result


_OPTIONS = frozenset(inspect.signature(Runner.prepare).parameters) - {"self"}


def run_options(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a function's `locals()` that are options of a run, so that none is left behind on the way."""
    return {name: value for name, value in arguments.items() if name in _OPTIONS}
