"""OpenModelica as an outside judge: run Modelica text, and read the results by plantwire's paths.

    (run,) = simulate([Experiment(to_modelica(block), stop=10, step=0.5)])
    run.time, run["reactor.c.S1"]

`omc` is the program that `PLANTWIRE_OMC` names, or the one on the path. Its models are built with the system's gcc.
"""

import os
import re
import shutil
import subprocess
import tempfile
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy.io import loadmat

from plantwire.compose.modelica.syntax import identifier

MISSING = "OpenModelica is not installed: put omc on the path, or name it in PLANTWIRE_OMC"

_SECONDS = 120  # for one model, in each of translating, compiling and running
_TRANSLATE = """
cd("{folder}"); loadFile("model.mo");
translateModel({name}, stopTime={stop!r}, numberOfIntervals={rows}, tolerance={tolerance!r}, method="{method}",
               fileNamePrefix="model");
messages := getErrorString(); writeFile("messages.txt", messages); clearProgram(); cd("..");
"""


class OpenModelicaError(Exception):
    """OpenModelica could not translate, build or finish a model."""


@dataclass(frozen=True)
class Experiment:
    """The text of one model, to be run from time 0 to `stop`, which is a multiple of `step`.

    OpenModelica stores the past of a `delay`, and changes its choice of states, at rows only. Both need a short step.
    """

    text: str
    stop: float
    step: float
    tolerance: float = 1e-9
    method: str = "dassl"
    max_step: float | None = None
    """The solver's longest step. Without it a long step may pass over a narrow feature."""


@dataclass(frozen=True)
class Run:
    """One row for each step, with the values after any event at its time. Reading a failed run raises its error."""

    time: np.ndarray
    messages: str
    """What omc and the run printed: warnings, and the cause of a failure."""
    failed: bool = False
    columns: dict = field(default_factory=dict, repr=False)

    def __contains__(self, path):
        return identifier(path) in self.columns

    def __getitem__(self, path):
        if self.failed:
            raise OpenModelicaError(self.messages)
        return self.columns[identifier(path)]


def omc():
    """The path of OpenModelica's compiler, or None where it is not installed."""
    named = os.environ.get("PLANTWIRE_OMC")
    found = shutil.which(named or "omc")
    if named and not found:
        raise OpenModelicaError(f"PLANTWIRE_OMC names {named}, which is not a program")
    return found and os.path.abspath(found)


def simulate(experiments):
    """A `Run` for each experiment. One call of omc translates them all, and one that fails does not stop the others."""
    if not omc():
        raise OpenModelicaError(MISSING)
    with tempfile.TemporaryDirectory(prefix="openmodelica-") as root:
        folders = {Path(root, str(k)): each for k, each in enumerate(experiments)}
        for folder, experiment in folders.items():
            folder.mkdir()
            (folder / "model.mo").write_text(experiment.text, encoding="utf-8")
        _translate(Path(root), folders)
        return [_run(folder, experiment) for folder, experiment in folders.items()]


def _translate(root, folders):
    """Leave C files and `messages.txt` in each folder. Where a model brings omc down, the rest get another call."""
    while waiting := [folder for folder in folders if not (folder / "messages.txt").exists()]:
        script = ['setCompiler("gcc"); setCXXCompiler("g++");', *(_script(each, folders[each]) for each in waiting)]
        (root / "all.mos").write_text("".join(script), encoding="utf-8")
        _, printed = _call([omc(), "-n=1", "all.mos"], root, _SECONDS + 5 * len(waiting))
        if stopped := next((folder for folder in waiting if not (folder / "messages.txt").exists()), None):
            (stopped / "messages.txt").write_text(f"omc stopped: {printed[-2000:]}", encoding="utf-8")


def _script(folder, experiment):
    return _TRANSLATE.format(
        folder=folder.name,
        name=re.search(r"^model ('[^']*'|\w+)", experiment.text, re.MULTILINE)[1],
        stop=float(experiment.stop),
        rows=round(experiment.stop / experiment.step),
        tolerance=experiment.tolerance,
        method=experiment.method,
    )


def _run(folder, experiment):
    time = np.linspace(0, experiment.stop, round(experiment.stop / experiment.step) + 1)
    messages = (folder / "messages.txt").read_text(encoding="utf-8", errors="replace")
    if not (folder / "model.makefile").exists():
        return Run(time, messages, failed=True)
    # Reading OpenModelica's headers takes most of the time of a build, so its twenty files are compiled as one.
    for header in folder.glob("*.h"):
        header.write_bytes(b"#pragma once\n" + header.read_bytes())
    sources = "".join(f'#include "{each.name}"\n' for each in sorted(folder.glob("*.c")))
    (folder / "whole.c").write_text(sources, encoding="utf-8")
    build = ["make", "-s", "-f", "model.makefile", "MAINOBJ=whole.o", "OFILES=", "OMC_CFLAGS_OPTIMIZATION=-O0 -w"]
    run = [folder / "model", *([f"-maxStepSize={experiment.max_step!r}"] if experiment.max_step else [])]
    for command in (build, run):
        succeeded, printed = _call(command, folder, _SECONDS)
        messages += printed
        if not succeeded:
            return Run(time, messages, failed=True)
    return Run(time, messages, columns=_read(folder / "model_res.mat", time))


def _call(command, folder, seconds):
    """Whether a command succeeded, and what it printed."""
    try:
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace", timeout=seconds)
    except subprocess.TimeoutExpired:
        return False, f"{command[0]} did not finish in {seconds} s"
    return done.returncode == 0, done.stdout + done.stderr


def _read(file, time):
    """A result file in Dymola's layout: each name has a table (1 for constants) and a signed row, counted from 1."""
    stored = loadmat(file, chars_as_strings=False)
    names = ["".join(letters).rstrip("\0 ") for letters in stored["name"].T]
    # The time of an event has several rows, and the last holds the values after it.
    rows = np.searchsorted(stored["data_2"][0], time + 1e-11 * time[-1]) - 1
    tables = {1: stored["data_1"][:, np.zeros_like(rows)], 2: stored["data_2"][:, rows]}
    return {
        name: np.sign(row) * tables[table or 2][abs(row) - 1]
        for name, (table, row, *_) in zip(names, stored["dataInfo"].T, strict=True)
    }
