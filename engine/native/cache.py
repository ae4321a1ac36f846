"""Compiled code, kept between runs in the user's cache folder.

An entry is a folder, named by the hash of all that went into it. The file in it is named by the hash of its own
contents, so a damaged one is noticed, and it is put there in one step, so processes may share the cache.
"""

import contextlib
import hashlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path

import platformdirs


def cache_folder() -> Path:
    """The folder that the variable PLANTWIRE_CACHE names, else the platform's usual place."""
    return Path(os.environ.get("PLANTWIRE_CACHE") or platformdirs.user_cache_dir("plantwire")).absolute()


def cached(key: str, suffix: str, build: Callable[[Path], object], scratch: Path) -> Path:
    """The file for a key, made by `build(path)` unless a sound one is there.

    Where the cache cannot be written, the file is left in `scratch` and serves this once.
    """
    entry = cache_folder() / _digest(key.encode())
    with contextlib.suppress(OSError):
        for path in entry.glob(f"*{suffix}"):
            if path.stem == _digest(path.read_bytes()):
                return path
            path.unlink()
    made = scratch / f"{entry.name}{suffix}"
    build(made)
    contents = made.read_bytes()
    try:
        entry.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        entry.mkdir(exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=entry, suffix=".part", delete=False) as part:
            part.write(contents)
        os.chmod(part.name, 0o700)
        return Path(part.name).replace(entry / f"{_digest(contents)}{suffix}")
    except OSError:
        return made


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]
