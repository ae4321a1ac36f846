"""A folder that keeps the finished runs of one ensemble.

`study.json` says which ensemble that is. Each `runs-FIRST-STOP.npz` holds the rows of some consecutive runs and their
failures. Files appear whole or not at all. They carry checksums, so the runs of a damaged one are made again.
"""

import hashlib
import json
import os
import re
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from plantwire.blocks.errors import InputError, PlantwireWarning, listing
from plantwire.compose import Model
from plantwire.compose.model import Array
from plantwire.engine.codegen.source import Source
from plantwire.engine.ensembles.plan import Outcome, Outcomes, Plan
from plantwire.engine.files import FilePath, check_writable, replacing
from plantwire.engine.protocol import Status

if TYPE_CHECKING:
    from plantwire.engine.simulator import Simulator

FORMAT = "plantwire ensemble checkpoint"
VERSION = 1

_MANIFEST = "study.json"
_CHUNK = re.compile(r"runs-(\d+)-(\d+)\.npz")


class Checkpoint:
    """The folder for the study that `describe` gave. It is made if need be, and refused if it belongs to another."""

    def __init__(self, folder: FilePath, study: Mapping[str, Any]) -> None:
        if not isinstance(folder, str | os.PathLike) or not os.fspath(folder) or "\0" in os.fspath(folder):
            raise InputError(f"checkpoint is the name of a folder, not {folder!r}")
        self.folder = Path(folder).expanduser()
        self._study = json.dumps(study, sort_keys=True)
        try:
            self.folder.mkdir(exist_ok=True)
            names = [each.name for each in self.folder.iterdir() if not each.name.startswith(".")]
        except OSError as error:
            reason = "it is a file" if self.folder.is_file() else error.strerror
            raise InputError(f"cannot keep a checkpoint in the folder {self.folder}: {reason}") from None
        if _MANIFEST in names:
            self._check(json.loads(self._study))
            check_writable(self.folder / _MANIFEST)
        elif names:
            raise InputError(f"{self.folder} holds other files, and no checkpoint. Name an empty folder, or a new one")
        else:
            with replacing(self.folder / _MANIFEST) as file:
                file.write_text(json.dumps({"format": FORMAT, "version": VERSION, "study": study}, indent=1) + "\n")

    def read(self, shape: tuple[int, int, int]) -> Iterator[tuple[range, Array, Outcomes]]:
        """The sound chunks of an ensemble with this many outputs, runs and times."""
        for file in sorted(self.folder.iterdir()):
            if name := _CHUNK.fullmatch(file.name):
                runs = range(int(name[1]), int(name[2]))
                try:
                    rows, outcomes = self._chunk(file, runs, shape)
                except (OSError, EOFError, ValueError, KeyError, NotImplementedError, zipfile.BadZipFile) as error:
                    message = f"{file} cannot be used ({error}), so its runs are made again"
                    warnings.warn(message, PlantwireWarning, stacklevel=5)
                else:
                    yield runs, rows, outcomes

    def write(self, runs: range, rows: Array, outcomes: Outcomes) -> None:
        """Keep a chunk. Its failures are counted from its first run."""
        failures = np.array([(run, each.culprit, each.time) for run, each in outcomes.items()], float).reshape(-1, 3)
        statuses = np.array([each.status.name for each in outcomes.values()], str)
        with replacing(self.folder / f"runs-{runs.start:09}-{runs.stop:09}.npz") as file:
            np.savez(file, rows=rows, failures=failures, statuses=statuses, mark=self._mark(runs))

    def _mark(self, runs: range) -> str:
        """What ties a file's contents to its name and to its study."""
        return hashlib.sha256(f"{runs.start} {runs.stop} {self._study}".encode()).hexdigest()

    def _chunk(self, file: Path, runs: range, shape: tuple[int, int, int]) -> tuple[Array, Outcomes]:
        if not zipfile.is_zipfile(file):
            raise ValueError("it is damaged")
        with file.open("rb") as stream, np.load(stream) as stored:
            if stored["mark"] != self._mark(runs) or (rows := stored["rows"]).shape != (shape[0], len(runs), shape[2]):
                raise ValueError("it belongs to other runs")
            failures = zip(stored["failures"].tolist(), stored["statuses"].tolist(), strict=True)
            return rows, {int(run): Outcome(Status[name], int(culprit), t) for (run, culprit, t), name in failures}

    def _check(self, study: Mapping[str, Any]) -> None:
        file, remedy = self.folder / _MANIFEST, "Name another folder, or delete this one to start again"
        try:
            stored = json.loads(file.read_text())
            kind, version, other = stored["format"], stored["version"], dict(stored.get("study", {}))
        except (OSError, ValueError, KeyError, TypeError):
            kind = None
        if kind != FORMAT:
            raise InputError(f"{file} does not describe a checkpoint, or is damaged. {remedy}")
        if version != VERSION:
            raise InputError(f"{file} has version {version}, and this plantwire reads version {VERSION}. {remedy}")
        if differing := [key for key in study if study[key] != other.get(key)]:
            raise InputError(f"{self.folder} holds another study, which differs in its {listing(differing)}. {remedy}")


def describe(simulator: "Simulator", plan: Plan) -> dict[str, Any]:
    """All that the numbers of an ensemble depend on, with hashes for what is long."""
    model, request = simulator.model, plan.request
    shared = request.p.copy()
    shared[plan.rows] = 0
    order = np.argsort(plan.rows)
    return {
        "plant": model.name,
        "equations": fingerprint(model),
        "engine": simulator.engine,
        "runs": len(plan.values),
        "varied values": _digest(np.sort(plan.rows), plan.values[:, order]),
        "shared values": _digest(shared),
        "inputs": _digest(*(part for feed in request.feeds for part in feed)),
        "outputs": [[path, *model.entry(path)[1:]] for path in request.outputs or ()],
        "times": _digest(request.times),
        "solver settings": repr((float(request.rtol), float(request.atol), request.max_step, request.method)),
    }


def fingerprint(model: Model) -> str:
    """A hash that is equal only for plants with the same equations."""
    return " ".join([Source(model).fingerprint, *(each.inside.identity for each in model.opaque)])


def _digest(*arrays: Any) -> str:
    digest = hashlib.sha256()
    for each in arrays:
        digest.update(repr(np.shape(each)).encode())
        digest.update(np.ascontiguousarray(each, "<f8").data)
    return digest.hexdigest()
