"""The errors that users meet, and the pieces that their messages are made of."""

import difflib
import os
import sys
import warnings
from collections.abc import Iterable
from typing import NamedTuple

_LIBRARY = os.path.join(os.path.dirname(os.path.dirname(__file__)), "library", "")


class PlantwireError(Exception):
    """Base of every error that has a cause outside plantwire: a model, an argument, a file or a failed run."""


class ModelError(PlantwireError, ValueError):
    """The model is wrong as written: its units, its connections or the count of its equations."""


class InputError(PlantwireError, ValueError):
    """An argument, a parameter value or a file cannot be used."""


class PlantwireWarning(UserWarning):
    """The work goes on, under an assumption that the user should know of."""


class Source(NamedTuple):
    """A line of a user's program."""

    file: str
    line: int

    def __str__(self) -> str:
        return f"{os.path.basename(self.file)}:{self.line}"


def caller() -> Source:
    """The line that called into the language, skipping the language's own frames."""
    frame = sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("plantwire.blocks", "plantwire.compose")):
        frame = frame.f_back
    return Source(frame.f_code.co_filename, frame.f_lineno)


def outside_caller() -> Source:
    """The line that called into plantwire, skipping the library's frames too."""
    frame = sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("plantwire.", "dataclasses")):
        frame = frame.f_back
    return Source(frame.f_code.co_filename, frame.f_lineno)


def warn_user(message: str) -> None:
    """Give a `PlantwireWarning` at the line that called into plantwire."""
    frame, level = sys._getframe(0), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("plantwire.", "numpy.", "contextlib")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, PlantwireWarning, stacklevel=level)


def users_line(source: Source | None, made_at: Source | None) -> Source | None:
    """`source`, unless it is a line of plantwire's library: then the line at which the block was made."""
    return made_at if made_at and source and source.file.startswith(_LIBRARY) else source


def located(message: str, source: Source | None) -> str:
    """The message, followed by the user's file and line."""
    return f"{message}   ({source})" if source else message


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, with a leading space; empty where nothing is near."""
    names = list(known)
    wanted = name.casefold()
    endings = [each for each in names if each.casefold() == wanted or each.casefold().endswith("." + wanted)]
    depth = name.count(".") + 1
    tails = {".".join(each.split(".")[-depth:]).casefold(): each for each in sorted(names, key=len, reverse=True)}
    nearest = sorted(endings, key=len) or [tails[tail] for tail in difflib.get_close_matches(wanted, tails, n=1)]
    return f" Did you mean {nearest[0]!r}?" if nearest else ""


def listing(names: Iterable[str], most: int = 8) -> str:
    """Names joined for a sentence, cut short where there are many."""
    items = list(names)
    if len(items) > most:
        return f"{', '.join(items[:most])} and {len(items) - most} more"
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))
