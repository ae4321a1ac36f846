"""`simulate` and `Simulator`: compile a block once, and run it."""

import functools
from collections.abc import Iterable, Mapping
from typing import Any

from numpy.typing import ArrayLike

from plantwire.blocks import Block
from plantwire.compose import Model
from plantwire.engine.ensembles.results import Ensemble
from plantwire.engine.ensembles.running import run_many
from plantwire.engine.progress import reporting
from plantwire.engine.protocol import Progress
from plantwire.engine.results import Result
from plantwire.engine.runner import Runner, run_options
from plantwire.engine.session import Session
from plantwire.engine.states import State
from plantwire.files.saving import FilePath


class Simulator:
    """A compiled plant, to be run any number of times with other parameters and inputs. Threads may share it."""

    def __init__(self, block: Block | Model, *, engine: str = "native") -> None:
        self._runner = Runner(block, engine=engine)
        self.model = self._runner.model

    @property
    def engine(self) -> str:
        """The engine that runs it: "casadi" also where "native" was asked for but no C compiler works."""
        return self._runner.engine.name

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
        resume: Result | State | FilePath | None = None,
        start_time: float | str | None = None,
    ) -> Result:
        """Run to the time `stop`, with a row at each multiple of `step`; or with a row at each of `times`.

        `params` sets parameters, start values and constant inputs by path. `inputs` is a file, a table, a DataFrame,
        or a dict of constants and `(times, values)` pairs, whose rows are joined by straight lines unless `hold` is
        set. `outputs` keeps only some variables. `atol` is multiplied by each variable's nominal value. `method` is
        "auto", "rodas5p" or "dopri5". `progress` is True for a bar once the work is long, or a function that is told
        the fraction that is done. A failed run raises `SimulationError`, which has the result so far.

        The run starts afresh at `start_time`, or at zero. With `resume` it goes on from a result, a state or a state's
        file instead, and keeps the parameters and the inputs' last values that `params` and `inputs` do not replace.

        With `confirm` the run is repeated in an independent way, and `result.errors` has each variable's estimated
        error. One above 1e-3 of the variable's range gets a warning.
        """
        runner, request = self._runner.prepare(
            stop, step, times, params, inputs, hold, outputs, rtol, atol, max_step, method, resume, start_time
        )
        if confirm:
            return runner.confirmed(request, progress)
        if progress is False:
            return runner.result(request, runner.run(request))
        with reporting(progress, self.model.name) as report:
            return runner.result(request, runner.run(request, report))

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
        checkpoint: FilePath | None = None,
        progress: Progress | bool | None = True,
        resume: Result | State | FilePath | None = None,
        start_time: float | str | None = None,
    ) -> Ensemble:
        """One run for each entry of the lists in `params`, which are paired. A single value holds for all runs.

        `params` may also be a DataFrame with a row for each run. The runs use all cores unless `workers` says how many,
        or go to the cluster of `client`: a `dask.distributed.Client`, or its scheduler's address. With a folder as
        `checkpoint`, finished runs are kept there, and the same call takes up where an interrupted one stopped. A run
        that fails is marked, and spoils no other. The other options are those of `run`.
        """
        options = run_options(locals())
        return run_many(
            self._runner, workers=workers, client=client, checkpoint=checkpoint, progress=progress, **options
        )

    def session(
        self,
        *,
        params: Mapping[str, Any] | None = None,
        inputs: Any = None,
        hold: bool = False,
        resume: Result | State | FilePath | None = None,
        start_time: float | str | None = None,
        rtol: float = 1e-6,
        atol: float = 1e-8,
        max_step: float | str | None = None,
        method: str = "auto",
    ) -> Session:
        """A run that you move along, read and change as it goes. The options are those of `run`.

        >>> with simulator.session(params={"D": 0.2}) as live:
        ...     live.advance(5)
        ...     live.set({"D": 0.3 if live["reactor.S2"] < 10 else 0.1})
        """
        return Session(self._runner, run_options(locals()))

    def __reduce__(self) -> tuple[Any, ...]:
        return functools.partial(Simulator, engine=self.engine), (self.model,)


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


def runner_of(block: Block | Model | Simulator, engine: str | None = None, *, default: str = "native") -> Runner:
    """A simulator's own runner, unless another `engine` is asked for. A block gets a new one."""
    if not isinstance(block, Simulator):
        return Runner(block, engine=engine or default)
    return block._runner if engine in (None, block.engine) else Runner(block.model, engine=engine or default)
