"""The option `progress`: a function that is told the fraction of the work that is done, or True for a bar."""

import contextlib
import functools
import sys
import threading
import time
from typing import Any

from plantwire.blocks.errors import InputError
from plantwire.engine.protocol import Progress

PATIENCE = 0.5
"""Seconds of work after which a bar appears."""


def reporting(progress: Progress | bool | None, label: str) -> contextlib.AbstractContextManager[Progress | None]:
    """A context that gives the progress callback, or None. A bar needs a terminal or notebook, and the main thread."""
    if progress is True and threading.current_thread() is threading.main_thread():
        if "ipykernel" in sys.modules:
            return _Line(label)
        if sys.stderr and sys.stderr.isatty():
            return _Bar(label)
    if progress is None or isinstance(progress, bool):
        return contextlib.nullcontext()
    if not callable(progress):
        raise InputError(f"progress is True, False, or a function of the fraction that is done, not {progress!r}")
    return contextlib.nullcontext(progress)


def part_of(progress: Progress | None, first: float, last: float) -> Progress | None:
    """The progress callback for the part of the work that reaches from the fraction `first` to `last`."""
    return progress and functools.partial(_tell, progress, first, last)


def _tell(progress: Progress, first: float, last: float, fraction: float) -> None:
    progress(first * (1 - fraction) + last * fraction)


class _Line:
    """A line of text that overwrites itself, which a notebook shows without widgets."""

    def __init__(self, label: str) -> None:
        self._label = "".join(each if each.isprintable() else repr(each)[1:-1] for each in label)
        self._began, self._shown = time.monotonic(), ""

    def __enter__(self) -> Progress:
        return self._advance

    def __exit__(self, *_: object) -> None:
        if self._shown:
            self._clear()

    def _advance(self, fraction: float) -> None:
        if time.monotonic() - self._began >= PATIENCE and (text := f"{self._label} {fraction:4.0%}") != self._shown:
            self._show(text, fraction)
            self._shown = text

    def _show(self, text: str, fraction: float) -> None:
        print(f"\r{text}", end="", file=sys.stderr, flush=True)

    def _clear(self) -> None:
        print(f"\r{' ' * len(self._shown)}\r", end="", file=sys.stderr, flush=True)


class _Bar(_Line):
    """A bar on the terminal, with the time that is left."""

    _bar: Any

    def _show(self, text: str, fraction: float) -> None:
        if not self._shown:
            from rich import progress
            from rich.console import Console

            name = progress.TextColumn("{task.description}", markup=False)
            columns = name, progress.BarColumn(), progress.TaskProgressColumn(), progress.TimeRemainingColumn()
            self._bar = progress.Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
            self._task = self._bar.add_task(self._label, total=1)
            self._bar.start()
        self._bar.update(self._task, completed=fraction, refresh=not self._shown)

    def _clear(self) -> None:
        self._bar.stop()
