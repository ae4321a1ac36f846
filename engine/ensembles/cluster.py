"""Work through the runs of a plan on a `dask.distributed` cluster.

What travels is the block, never compiled code, so each worker builds for its own processor. All data are results of
tasks, which the scheduler makes again when a worker is lost.
"""

import contextlib
import functools
import itertools
import pickle
import site
import sys
import sysconfig
import threading
import uuid
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from plantwire.blocks.errors import InputError, PlantwireError, warn_user
from plantwire.compose import flatten
from plantwire.compose.dae.model import Array
from plantwire.engine.ensembles.identity import fingerprint
from plantwire.engine.ensembles.plan import Outcomes, Plan
from plantwire.engine.ensembles.threads import Busy, Finish, run_chunk
from plantwire.engine.runner import Runner

_CONNECT_SECONDS = 10
_LEAST_IN_FLIGHT = 16

_compiling = threading.Lock()
"""Only one of a worker's threads needs to compile a plant. Runs of the casadi engine also hold this lock."""


@contextlib.contextmanager
def connected(client: Any) -> Iterator[Any]:
    """The given client; or one for the scheduler at a given address, which is closed afterwards."""
    try:
        import distributed
    except ImportError:
        raise InputError("a cluster needs dask: pip install 'plantwire[cluster]'") from None
    if isinstance(client, distributed.Client):
        if client.status != "running":
            raise InputError(f"the client is {client.status}. Connect a new one")
        yield client
        return
    if not isinstance(client, str) or not client:
        raise InputError(f"client is a dask.distributed.Client, or its scheduler's address, not {client!r}")
    try:
        own = distributed.Client(client, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no dask scheduler answers at {client!r}: {error}") from None
    with own:
        yield own


def thread_count(client: Any) -> int:
    """How many chunks the cluster works on at once. One that has no workers yet may still get them."""
    count = int(sum(client.nthreads().values()))
    if not count:
        warn_user("the cluster has no workers, so the runs wait for one")
    return max(count, 1)


def run_on_cluster(
    client: Any, runner: Runner, plan: Plan, out: Array, chunks: Sequence[range], finish: Finish, busy: Busy
) -> None:
    """Fill the chunks of `out`. Only a few are under way at a time, which bounds the memory on both sides."""
    from distributed import as_completed

    name, waiting = f"plantwire-{uuid.uuid4().hex}", iter(chunks)
    plant = client.submit(bytes, _packed(runner), key=f"{name}-plant")
    request = client.submit(bytes, pickle.dumps(plan.request), key=f"{name}-request")
    under_way: dict[Any, range] = {}
    finished = as_completed(loop=client.loop)

    def submit(count: int) -> None:
        for runs in itertools.islice(waiting, count):
            future = client.submit(_work, plant, request, plan.rows, plan.part(runs).values, key=(name, runs.start))
            under_way[future] = runs
            finished.add(future)

    try:
        submit(max(4 * sum(client.nthreads().values()), _LEAST_IN_FLIGHT))
        for future in finished:
            runs = under_way.pop(future)
            out[:, runs.start : runs.stop], outcomes = _gathered(future, runs)
            future.release()
            finish(runs, outcomes)
            submit(1)
            busy(0)
    finally:
        if client.status == "running":
            client.cancel([plant, request, *under_way])


def _gathered(future: Any, runs: range) -> Any:
    try:
        return future.result()
    except PlantwireError:
        raise
    except Exception as error:
        fault = f"the cluster could not make the runs {runs.start} to {runs.stop - 1}: {type(error).__name__}: {error}"
        raise PlantwireError(
            f"{fault}\nEach worker needs plantwire, and the packages that the plant imports"
        ) from error


def _packed(runner: Runner) -> bytes:
    """The plant, with the classes and functions that are in the user's own files, since workers cannot import those."""
    import cloudpickle

    make, (model,) = runner.__reduce__()
    registered = cloudpickle.list_registry_pickle_by_value()
    modules = [
        module for name, module in list(sys.modules.items()) if name not in registered and _is_users(name, module)
    ]
    try:
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        return bytes(cloudpickle.dumps((model.block, model.params, make, fingerprint(runner.model))))
    except (TypeError, pickle.PicklingError) as error:
        raise InputError(f"{model.name} cannot be sent to the workers: {error}") from error
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


def _is_users(name: str, module: Any) -> bool:
    if type(module) is not type(sys) or module.__name__ != name or name.partition(".")[0] == "plantwire":
        return False
    file = vars(module).get("__file__") or ""
    return file.endswith(".py") and not file.startswith(_installed())


@functools.cache
def _installed() -> tuple[str, ...]:
    folders = [sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")]
    return (*folders, *site.getsitepackages(), site.getusersitepackages())


def _work(plant: bytes, request: bytes, rows: list[int], values: Array) -> tuple[Array, Outcomes]:
    """Runs on a worker."""
    plan = Plan(pickle.loads(request), rows, values)
    out = np.empty(plan.shape)
    with _compiling:
        engine = _unpacked(plant).engine
        if not engine.has_lanes:
            return out, run_chunk(engine, plan, out)
        engine.load_lanes()
    return out, run_chunk(engine, plan, out)


@functools.lru_cache(4)
def _unpacked(plant: bytes) -> Runner:
    block, params, make, expected = pickle.loads(plant)
    runner: Runner = make(flatten(block, params=params))
    if fingerprint(model := runner.model) != expected:
        raise PlantwireError(
            f"a worker makes other equations of {model.name} than this machine does. Install the same versions of "
            "plantwire and casadi on both"
        )
    return runner
