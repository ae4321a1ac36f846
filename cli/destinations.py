"""Check the files that a command is to write, before its work begins."""

import itertools
import os
import re
from collections.abc import Iterable
from typing import Any

from plantwire.cli.console import wrote
from plantwire.cli.failures import bad_input

TABLE = (".csv", ".csv.gz", ".xlsx", ".parquet")
PICTURE = (".png", ".svg", ".pdf")


def check_destinations(*files: tuple[str | None, Iterable[str]], reading: Iterable[str | None] = ()) -> None:
    """Refuse a file that cannot be written, that has none of its suffixes, or that would replace one being read."""
    from plantwire.files.saving import check_writable

    taken = {_identity(file): "this command reads it" for file in reading if file and "\0" not in file}
    for file, suffixes in files:
        if file is not None:
            identity = _identity(str(check_writable(file, suffixes)))
            if identity in taken:
                raise bad_input(f"cannot write {file}: {taken[identity]}. Choose another name")
            taken[identity] = "it is named for two outputs"


def save_and_plot(result: Any, out: str | None, plot: str | None, *paths: str) -> None:
    """Write the files that `--out` and `--plot` ask for, and name them."""
    if out:
        result.save(out, *paths)
    if plot:
        result.plot(*paths, file=plot)
    wrote(out, plot)


def spare_name(file: str | None) -> str | None:
    """Where to save work that failed: to `file` if that is new, and else beside it, as in r.partial.csv."""
    if file is None:
        return None
    marks = itertools.chain(["", ".partial"], (f".partial-{count}" for count in itertools.count(2)))
    names = (re.sub(r"(?i)(\.csv\.gz|\.\w+)$", rf"{mark}\1", file) for mark in marks)
    return next(name for name in names if not os.path.exists(os.path.expanduser(name)))


def _identity(file: str) -> object:
    """A key that is equal for all names of one file, links included."""
    path = os.path.realpath(os.path.expanduser(file))
    return os.stat(path)[1:3] if os.path.exists(path) else os.path.normcase(path)
