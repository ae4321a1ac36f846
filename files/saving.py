"""Output files that appear whole or not at all."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

from plantwire.blocks.errors import InputError, listing

FilePath = str | os.PathLike[str]


def check_writable(path: FilePath, suffixes: Iterable[str] = ()) -> Path:
    """Raise now what writing to `path` would raise after a long run. Its name must end in one of `suffixes`, if any."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "\0" in os.fspath(path):
        raise InputError(f"{path!r} is not the name of a file")
    target, endings = Path(os.path.expanduser(path)), tuple(suffixes)
    with _reporting(target):
        if target.is_dir() or os.fspath(path).endswith(("/", os.sep)):
            raise InputError(f"cannot write {target}: it is a folder. Give the name of a file")
        if endings and not target.name.lower().endswith(endings):
            choice = listing(endings, most=len(endings)).replace(" and ", " or ")
            raise InputError(f"cannot write {target}: the name must end in {choice}")
        if not target.parent.is_dir():
            raise InputError(f"cannot write {target}: there is no folder {target.parent}. Make it first")
        if target.exists():
            if not target.is_file():
                raise InputError(f"cannot write {target}: it is not an ordinary file")
            # Opening finds a file that is write-protected, or held by a spreadsheet program, and changes nothing.
            os.close(os.open(target, os.O_WRONLY))
        with _beside(target) as trial:
            trial.touch()
    return target


@contextlib.contextmanager
def replacing(path: FilePath) -> Iterator[Path]:
    """Yield a temporary path of the same name, which takes the place of `path` only if the block ends without error."""
    target = check_writable(path)
    with _reporting(target), _beside(target) as temporary:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        os.replace(temporary, os.path.realpath(target))


@contextlib.contextmanager
def _beside(target: Path) -> Iterator[Path]:
    """A path in a new folder on the target's file system. A file made there gets the user's usual permissions."""
    with tempfile.TemporaryDirectory(prefix=".plantwire-", dir=Path(os.path.realpath(target)).parent) as folder:
        yield Path(folder, target.name)


@contextlib.contextmanager
def _reporting(target: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        remedy = ". Close it if another program has it open, or choose another place"
        reason = f"{error.strerror or error}{remedy if isinstance(error, PermissionError) else ''}"
        raise InputError(f"cannot write {target}: {reason}") from error
