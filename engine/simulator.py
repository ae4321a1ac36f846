"""`simulate` and `Simulator`: compile a block once, and run it."""

import functools
import math
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from plantwire.blocks import Block, InputError, PlantwireWarning
from plantwire.blocks.errors import suggest, warn_user
from plantwire.compose import Model, flatten
from plantwire.compose.assembly.steady_start import has_steady_start
from plantwire.compose.binding import bind
from plantwire.compose.dae.model import Array
from plantwire.engine import requests
from plantwire.engine.confirmation import estimate_errors
from plantwire.engine.ensembles.results import Ensemble
from plantwire.engine.ensembles.running import run_many
from plantwire.engine.feeds import Feeds
from plantwire.engine.input_faults import inputs_at_fault
from plantwire.engine.native.engine import NativeEngine
from plantwire.engine.native.toolchain import CompilerError
from plantwire.engine.progress import part_of, reporting
from plantwire.engine.protocol import Engine, Progress, Request, Status, Trace
from plantwire.engine.results import Result, SimulationError, Solver
from plantwire.engine.validity import ParameterRanges, switches, watched_run

if TYPE_CHECKING:
    from plantwire.files.writing import FilePath
from plantwire.engine.steady_start import SteadyStarts

ENGINES = ("native", "casadi")


class Simulator:
    """A compiled plant, to be run any number of times with other parameters and inputs. Threads may share it."""

    def __init__(self, block: Block | Model, *, engine: str = "native") -> None:
        if engine not in ENGINES:
            raise InputError(f"engine is 'native' or 'casadi', not {engine!r}.{suggest(str(engine), ENGINES)}")
        self.model = block if isinstance(block, Model) else flatten(block)
        self._engine = _engine(self.model, engine)
        self._solver = Solver(self._engine, functools.partial(_engine, name=self._engine.name))
        self._feeds = Feeds(self.model)
        self._has_gaps = bool(np.isnan(self.model.defaults).any())
        self._point_size = sum(getattr(self.model, name).numel() for name in "xzudm")
        alike = functools.partial(Simulator, engine=self.engine)
        self._steady = SteadyStarts(self, alike) if has_steady_start(self.model) else None
        self._ranges = ParameterRanges(self.model) if any(each.switch is None for each in self.model.warnings) else None
        self._run: Callable[..., Trace] = self._engine.run
        if switches(self.model):
            self._run = functools.partial(watched_run, self.model, self._engine)
        self._variants: dict[str, Model] = {}
        self._simulators: dict[Model, Simulator] = {}
        self._grid = functools.lru_cache(4, typed=True)(functools.partial(requests.output_times, self.model))
        self._outputs = functools.lru_cache(64)(functools.partial(requests.output_paths, self.model))

    @property
    def engine(self) -> str:
        """The engine that runs it: "casadi" also where "native" was asked for but no C compiler works."""
        return self._engine.name

    def run(
        self,
        stop: float | str | None = None,
        step: float | str | None = None,
        *,
        times: ArrayLike | None = None,
        params: Mapping[str, Any] | None = None,
        inputs: Any = None,
        hold: bool = False,
        outputs: Iterable[str] | None = None,
        rtol: float = 1e-6,
        atol: float = 1e-8,
        max_step: float | str | None = None,
        method: str = "auto",
        progress: Progress | bool | None = False,
        confirm: bool = False,
    ) -> Result:
        """Run from time zero to `stop`, with a row at each multiple of `step`; or with a row at each of `times`.

        `params` sets parameters, start values and constant inputs by path. `inputs` is a file, a table, a DataFrame,
        or a dict of constants and `(times, values)` pairs, whose rows are joined by straight lines unless `hold` is
        set. `outputs` keeps only some variables. `atol` is multiplied by each variable's nominal value. `method` is
        "auto", "rodas5p" or "dopri5". `progress` is True for a bar once the work is long, or a function that is told
        the fraction that is done. A failed run raises `SimulationError`, which has the result so far.

        With `confirm` the run is repeated in an independent way, and `result.errors` has each variable's estimated
        error. One above 1e-3 of the variable's range gets a warning.
        """
        simulator, request = self._request(
            stop, step, times, params, inputs, hold, outputs, rtol, atol, max_step, method
        )
        if confirm:
            return simulator._confirmed(request, progress)
        if progress is False:
            return simulator._result(request, simulator._run(request))
        with reporting(progress, self.model.name) as report:
            return simulator._result(request, simulator._run(request, report))

    def run_many(
        self,
        stop: float | str | None = None,
        step: float | str | None = None,
        *,
        params: Any,
        times: ArrayLike | None = None,
        inputs: Any = None,
        hold: bool = False,
        outputs: Iterable[str] | None = None,
        rtol: float = 1e-6,
        atol: float = 1e-8,
        max_step: float | str | None = None,
        method: str = "auto",
        workers: int | None = None,
        client: Any = None,
        checkpoint: "FilePath | None" = None,
        progress: Progress | bool | None = True,
    ) -> Ensemble:
        """One run for each entry of the lists in `params`, which are paired. A single value holds for all runs.

        `params` may also be a DataFrame with a row for each run. The runs use all cores unless `workers` says how many,
        or go to the cluster of `client`: a `dask.distributed.Client`, or its scheduler's address. With a folder as
        `checkpoint`, finished runs are kept there, and the same call takes up where an interrupted one stopped. A run
        that fails is marked, and spoils no other. The other options are those of `run`.
        """
        options = {"stop": stop, "step": step, "times": times, "inputs": inputs, "hold": hold, "outputs": outputs}
        options |= {"rtol": rtol, "atol": atol, "max_step": max_step, "method": method}
        return run_many(self, params, options, workers=workers, client=client, checkpoint=checkpoint, progress=progress)

    def __reduce__(self) -> tuple[Any, ...]:
        return functools.partial(Simulator, engine=self.engine), (self.model,)

    def _request(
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
        *,
        warns: bool = True,
    ) -> tuple["Simulator", Request]:
        """The arguments of `run` in numbers, and the simulator that they are for: this one, or a variant of it."""
        simulator, p = (self, self.model.defaults) if params is None else self._bound(params)
        model = simulator.model
        requests.check_solver(model, rtol, atol, method)
        paths = (
            None if outputs is None else simulator._outputs((outputs,) if isinstance(outputs, str) else tuple(outputs))
        )
        rows = simulator._times(stop, step, times, simulator._point_size if paths is None else len(paths))
        feeds = simulator._feeds.built_in if inputs is None else simulator._feeds.of(inputs, hold, rows[-1])
        if simulator._has_gaps:
            requests.check_complete(model, p, (row for feed in feeds for row in feed.targets))
        if params and inputs is not None:
            fed = {row for feed in feeds for row in feed.targets.tolist()}
            # A file of all parameters repeats the inputs' defaults, and those give way to a table.
            places = {path: model.settable[path] for path in params if path in model.settable}
            changed = [
                path for path, row in places.items() if p[row] != model.defaults[row] and params[path] is not None
            ]
            if both := [path for path in changed if model.free_inputs.get(path) in fed]:
                raise InputError(f"{both[0]} is set in params and driven by the inputs. Give it in one place")
        longest = math.inf if max_step is None else requests.duration(model, "max_step", max_step)
        request = Request(rows, p, feeds, paths, rtol, atol, longest, method)
        if simulator._ranges and warns and not simulator._ranges.hold(p):
            for message in simulator._ranges.violations(p):
                warn_user(message)
        if simulator._steady:
            simulator = simulator._steady.simulator_for(request)
        return simulator, request

    def _times(self, stop: object, step: object, times: ArrayLike | None, width: int) -> Array:
        if times is not None:
            if stop is not None or step is not None:
                raise InputError("give either times, or stop and step")
            return requests.given_times(self.model, times)
        try:
            return self._grid(stop, step, width)
        except TypeError:  # an argument that cannot be remembered
            return requests.output_times(self.model, stop, step, width)

    def _bound(self, params: Mapping[str, Any]) -> tuple["Simulator", Array]:
        """The simulator in which all of `params` take effect, and its vector p."""
        model, p = bind(self.model, params, variants=self._variants)
        if model is self.model:
            return self, p
        if model not in self._simulators:
            self._simulators[model] = Simulator(model, engine=self.engine)
        return self._simulators[model], p

    def _confirmed(self, request: Request, progress: Progress | bool | None) -> Result:
        self.model.require_equations("confirming a run")
        with reporting(progress, self.model.name) as report:
            result = self._result(request, self._run(request, part_of(report, 0, 0.1)))
            result.errors = estimate_errors(result, part_of(report, 0.1, 1))
        return result

    def _result(self, request: Request, trace: Trace) -> Result:
        result = Result(self.model, request, trace, self._engine.name)
        result._solver = self._solver
        if trace.failure:
            from plantwire.engine.diagnosis import explain

            message = explain(self.model, request.p, trace.failure)
            if trace.failure.status == Status.BAD_PARAMETER:
                raise InputError(message)
            raise SimulationError(
                message + inputs_at_fault(self.model, request, trace.failure), trace.failure.time, result
            )
        return result


def simulate(
    block: Block | Model,
    stop: float | str | None = None,
    step: float | str | None = None,
    *,
    engine: str = "native",
    **options: Any,
) -> Result:
    """Compile a block and run it once. The options are those of `Simulator.run`."""
    return Simulator(block, engine=engine).run(stop, step, **options)


def _engine(model: Model, name: str) -> Engine:
    if model.opaque:
        from plantwire.engine.coupled.engine import CosimulationEngine

        return CosimulationEngine(model, functools.partial(_engine, name=name))
    if name == "native":
        try:
            return NativeEngine(model)
        except CompilerError as error:
            warnings.warn(f"{error}, so the slower casadi engine runs this plant", PlantwireWarning, stacklevel=3)
    from plantwire.engine.casadi import CasadiEngine

    return CasadiEngine(model)
