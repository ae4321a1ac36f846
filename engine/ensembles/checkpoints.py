"""A folder that keeps the finished runs of one ensemble.

`study.json` and `study.npz` say which ensemble that is. Each `runs-FIRST-STOP.npz` holds consecutive runs and their
failures. Files appear whole or not at all. They carry checksums, so the runs of a damaged one are made again.
"""

import contextlib
import hashlib
import json
import os
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from plantwire.blocks.errors import InputError, listing, warn_user
from plantwire.compose.dae.model import Array
from plantwire.engine.ensembles.identity import Study, differences
from plantwire.engine.ensembles.plan import Outcome, Outcomes
from plantwire.engine.protocol import Status
from plantwire.files.saving import FilePath, check_writable, replacing

FORMAT = "plantwire ensemble checkpoint"
VERSION = 1

_MANIFEST, _NUMBERS = "study.json", "study.npz"
_REMEDY = "Name another folder, or delete this one to start again"
_UNREADABLE = (OSError, EOFError, ValueError, KeyError, zipfile.BadZipFile)
_CHUNK = re.compile(r"runs-(\d+)-(\d+)\.npz")


class Checkpoint:
    """A folder, which is made if need be. `stored` is the study that it belongs to, if it has begun."""

    def __init__(self, folder: FilePath) -> None:
        if not isinstance(folder, str | os.PathLike) or not os.fspath(folder) or "\0" in os.fspath(folder):
            raise InputError(f"checkpoint is the name of a folder, not {folder!r}")
        self.folder = Path(folder).expanduser()
        try:
            self.folder.mkdir(exist_ok=True)
            names = [each.name for each in self.folder.iterdir() if not each.name.startswith(".")]
        except OSError as error:
            reason = "it is a file" if self.folder.is_file() else error.strerror
            raise InputError(f"cannot keep a checkpoint in the folder {self.folder}: {reason}") from None
        if names and _MANIFEST not in names:
            raise InputError(f"{self.folder} holds other files, and no checkpoint. Name an empty folder, or a new one")
        self._identity = ""
        self.stored = self._load(names) if names else None
        check_writable(self.folder / _MANIFEST)

    def take_up(self, study: Study) -> None:
        """Store a study in an empty folder, or check that it is the one which the folder already holds."""
        if self.stored is None:
            digest = hashlib.sha256(repr((study.facts, study.equations)).encode())
            for each in study.numbers.values():
                digest.update(each.tobytes())
            self._identity = digest.hexdigest()
            self.sign(study)
            with replacing(self.folder / _NUMBERS) as file:
                np.savez_compressed(file, *study.numbers.values(), names=list(study.numbers), mark=self._identity)
        elif differing := differences(study, self.stored):
            raise self.refusal(differing)

    def sign(self, study: Study) -> None:
        """Write the manifest, with the equations and the release that compute the runs from now on."""
        manifest = {"format": FORMAT, "version": VERSION, "identity": self._identity, **study._asdict()}
        del manifest["numbers"]
        with replacing(self.folder / _MANIFEST) as file:
            file.write_text(json.dumps(manifest, indent=1) + "\n")
        self.stored = study

    def refusal(self, differing: list[str]) -> InputError:
        """The error for a study that is not the folder's."""
        return InputError(f"{self.folder} holds another study, which differs in its {listing(differing)}. {_REMEDY}")

    def read(self, shape: tuple[int, int, int]) -> Iterator[tuple[range, Array, Outcomes]]:
        """The sound chunks of an ensemble with this many outputs, runs and times."""
        for file in sorted(self.folder.iterdir()):
            if name := _CHUNK.fullmatch(file.name):
                runs = range(int(name[1]), int(name[2]))
                try:
                    rows, outcomes = self._chunk(file, runs, shape)
                except _UNREADABLE as error:
                    warn_user(f"{file} cannot be used ({error}), so its runs are made again")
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
        return hashlib.sha256(f"{runs.start} {runs.stop} {self._identity}".encode()).hexdigest()

    def _chunk(self, file: Path, runs: range, shape: tuple[int, int, int]) -> tuple[Array, Outcomes]:
        with _opened(file) as stored:
            if stored["mark"] != self._mark(runs) or (rows := stored["rows"]).shape != (shape[0], len(runs), shape[2]):
                raise ValueError("it belongs to other runs")
            failures = zip(stored["failures"].tolist(), stored["statuses"].tolist(), strict=True)
            return rows, {int(run): Outcome(Status[name], int(culprit), t) for (run, culprit, t), name in failures}

    def _load(self, names: list[str]) -> Study | None:
        file = self.folder / _MANIFEST
        try:
            stored: dict[str, Any] = json.loads(file.read_text())
            if stored["format"] != FORMAT:
                raise ValueError
            if (version := stored["version"]) == VERSION:
                if names == [_MANIFEST]:  # stopped before it had begun
                    return None
                self._identity = stored["identity"]
                rest = [stored[key] for key in Study._fields[2:]]
                return Study(dict(stored["facts"]), self._numbers(file := self.folder / _NUMBERS), *rest)
        except (*_UNREADABLE, TypeError):
            raise InputError(f"{file} does not describe a checkpoint, or is damaged. {_REMEDY}") from None
        raise InputError(f"{file} has version {version}, and this plantwire reads version {VERSION}. {_REMEDY}")

    def _numbers(self, file: Path) -> dict[str, Array]:
        with _opened(file) as stored:
            if stored["mark"] != self._identity:
                raise ValueError
            return {name: stored[f"arr_{k}"] for k, name in enumerate(stored["names"].tolist())}


@contextlib.contextmanager
def _opened(file: Path) -> Iterator[Any]:
    """The arrays of a file whose checksums match. numpy checks one only if it reads to the array's end."""
    try:
        with zipfile.ZipFile(file) as archive:
            is_sound = archive.testzip() is None
    except Exception:  # a damaged archive may seem encrypted, or fail in any of the decompressors
        is_sound = False
    if not is_sound:
        raise ValueError("it is damaged")
    with file.open("rb") as stream, np.load(stream) as stored:
        yield stored
