"""An exported FMU's own stepping, beside the native engine. The importer is a loop in C, as in most tools.

Run it alone with `python -m benchmarks.fmu`.
"""

import ctypes
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

import fmpy
import numpy as np

from benchmarks.measuring import in_turns
from plantwire.engine import Simulator
from plantwire.engine.native.toolchain import find_compiler
from plantwire.fmus import export_fmu
from plantwire.library import plant

TARGET = 1.5
"""The FMU may take this many times as long as the native engine."""

TURNS = 20


class Case(NamedTuple):
    """A built-in plant over some days. `driven` is an input that takes a new value at every step."""

    plant: str
    stop: float
    step: float
    driven: str | None = None


CASES = {
    "am1-sampled, 200 d": Case("am1-sampled", 200, 1),
    "two-stage, 80 d": Case("two-stage", 80, 1 / 24),
    "adm1, 200 d": Case("adm1", 200, 0.25),
    "adm1, 50 d, a new feed every 15 min": Case("adm1", 50, 1 / 96, "feed.Q"),
}


class Figures(NamedTuple):
    """Seconds for one run, and the largest difference between the two results, relative to each output's size."""

    case: str
    native: float
    fmu: float
    difference: float

    @property
    def ratio(self) -> float:
        return self.fmu / self.native


def stepping(seconds: float = 3, names: Iterable[str] = CASES) -> list[Figures]:
    """The figures of each case, from the best of as many runs of each side as fit into some seconds."""
    with tempfile.TemporaryDirectory(prefix="plantwire-", ignore_cleanup_errors=True) as scratch:
        return [_measure(name, CASES[name], Path(scratch, str(k)), seconds) for k, name in enumerate(names)]


def _measure(name: str, case: Case, folder: Path, seconds: float) -> Figures:
    simulator = Simulator(plant(case.plant))
    model = simulator.model
    outputs = list(model.block.experiment.plot)
    times = np.arange(round(case.stop / case.step) + 1) * case.step
    feed = model.defaults[model.settable[case.driven]] * (1 + 0.3 * np.sin(2 * np.pi * times)) if case.driven else None
    inputs = {case.driven: (times, feed)} if case.driven else None

    def native():
        return simulator.run(case.stop, case.step, outputs=outputs, inputs=inputs, hold=True)

    expected = np.column_stack([native()[path] for path in outputs])
    found = np.zeros_like(expected)
    exported = _importer(export_fmu(model, folder.with_suffix(".fmu")), folder, case, outputs, feed, found)
    best = in_turns([native, exported], seconds, TURNS)
    return Figures(name, *best, float(np.max(np.abs(found - expected) / np.abs(expected).max(axis=0))))


def _importer(file: Path, folder: Path, case: Case, outputs, feed, rows: np.ndarray) -> Callable[[], None]:
    """A call that takes the FMU through a whole run, from instantiation on, and fills `rows`."""
    description = fmpy.read_model_description(file, validate=False)
    binary = description.coSimulation.modelIdentifier + fmpy.sharedLibraryExtension
    fmu = ctypes.CDLL(str(Path(fmpy.extract(file, folder), "binaries", fmpy.platform, binary)))
    loop, headers = folder / f"loop{fmpy.sharedLibraryExtension}", Path(fmpy.__file__).with_name("c-code")
    find_compiler().run(
        ["-O2", "-shared", "-fPIC", f"-I{headers}", "-o", loop, Path(__file__).with_suffix(".c")], folder
    )
    names = (
        "Instantiate SetupExperiment EnterInitializationMode ExitInitializationMode SetReal GetReal DoStep FreeInstance"
    )
    functions = (ctypes.c_void_p * 8)(*(ctypes.cast(fmu[f"fmi2{name}"], ctypes.c_void_p) for name in names.split()))
    references = {each.name: each.valueReference for each in description.modelVariables}
    arguments = (
        functions,
        description.guid.encode(),
        ctypes.c_double(case.step * 86400),
        len(rows),
        references.get(case.driven, 0),
        None if feed is None else feed.ctypes.data_as(ctypes.c_void_p),
        (ctypes.c_uint * len(outputs))(*map(references.__getitem__, outputs)),
        len(outputs),
        rows.ctypes.data_as(ctypes.c_void_p),
    )
    cosimulate = ctypes.CDLL(str(loop)).cosimulate

    def run() -> None:
        if cosimulate(*arguments):
            raise RuntimeError(f"the FMU of {case.plant} failed")

    return run


if __name__ == "__main__":
    for each in stepping():
        print(
            f"{each.case:38} native {1e3 * each.native:7.3f} ms   FMU {1e3 * each.fmu:7.3f} ms   "
            f"{each.ratio:.2f} times (target {TARGET})   difference {each.difference:.0e}"
        )
