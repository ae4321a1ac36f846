"""Open an FMU's archive with care: it is somebody else's file."""

import hashlib
import os
import re
import shutil
import tempfile
import weakref
import zipfile
import zlib
from pathlib import Path
from typing import Any

from plantwire.blocks.errors import InputError
from plantwire.files.saving import FilePath

MOST_BYTES = 4 * 2**30
MOST_ENTRIES = 100_000
MOST_XML_BYTES = 256 * 2**20

DESCRIPTION = "modelDescription.xml"
_XML_FILES = (DESCRIPTION, "sources/buildDescription.xml")


class Archive:
    """An FMU, unpacked into a temporary `folder` that lives as long as this does. `description` is FMPy's."""

    def __init__(self, file: FilePath) -> None:
        if not isinstance(file, str | os.PathLike):
            raise InputError(f"an FMU is given by the name of its file, not by {file!r}")
        self.file = Path(os.path.expanduser(file)).absolute()
        self.name = self.file.name
        try:
            with self.file.open("rb") as stream, zipfile.ZipFile(stream) as packed:
                self.entries = self._checked(packed.infolist())
                self.folder = Path(tempfile.mkdtemp(prefix="plantwire-fmu-"))
                self._cleanup = weakref.finalize(self, _remove, self.folder, os.getpid())
                self._unpack(packed)
                stream.seek(0)
                self.digest = hashlib.file_digest(stream, "sha256").hexdigest()
        except FileNotFoundError:
            raise InputError(f"there is no file {os.fspath(file)}") from None
        except OSError as error:
            raise InputError(f"cannot read {os.fspath(file)}: {error.strerror or error}") from None
        except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, UnicodeDecodeError) as error:
            raise InputError(
                f"{self.name} is no FMU, or is damaged: it does not open as a zip file ({error})"
            ) from None
        self.description = self._described()

    def __reduce__(self) -> tuple[Any, ...]:
        return _reopened, (self.file, self.digest)

    def __deepcopy__(self, memo: object) -> "Archive":
        return self

    def _checked(self, listed: list[zipfile.ZipInfo]) -> dict[str, zipfile.ZipInfo]:
        """The archive's files by path. Unsafe or oversized archives are refused here, before anything is written."""
        if len(listed) > MOST_ENTRIES:
            raise InputError(f"{self.name} has {len(listed):,} entries, and the limit is {MOST_ENTRIES:,}")
        # zipfile gives no more of an entry than its stated size, so the sum of those is a true bound.
        if (size := sum(each.file_size for each in listed)) > MOST_BYTES:
            raise InputError(f"{self.name} unpacks to {size:,} bytes, and the limit is {MOST_BYTES / 2**30:g} GiB")
        entries: dict[str, zipfile.ZipInfo] = {}
        for each in listed:
            path = inner_path(each.filename)
            if path is None:
                raise InputError(f"{self.name} is refused: its entry {each.filename!r} leads out of its folder")
            if each.flag_bits & 1:
                raise InputError(f"{self.name} is encrypted, which an FMU must not be")
            if each.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise InputError(f"{self.name} is not packed with deflate, which an FMU must be")
            if path in _XML_FILES and each.file_size > MOST_XML_BYTES:
                limit = f"the limit is {MOST_XML_BYTES / 2**20:g} MiB"
                raise InputError(f"{self.name}: {path} has {each.file_size:,} bytes, and {limit}")
            if path and not each.filename.endswith(("/", "\\")):
                entries[path] = each
        if DESCRIPTION not in entries:
            raise InputError(f"{self.name} is no FMU: it has no {DESCRIPTION} at its top")
        return entries

    def _unpack(self, packed: zipfile.ZipFile) -> None:
        """Unpack all entries. A symbolic link becomes a plain file, so that it cannot redirect a later entry."""
        try:
            for path, entry in self.entries.items():
                target = self.folder / path
                target.parent.mkdir(parents=True, exist_ok=True)
                with packed.open(entry) as source, target.open("wb") as sink:
                    shutil.copyfileobj(source, sink)
                if (entry.external_attr >> 16) & 0o100:
                    target.chmod(0o700)
        except BaseException:
            self._cleanup()
            raise

    def _described(self) -> Any:
        from fmpy import read_model_description

        for path in self.entries.keys() & _XML_FILES:
            if b"<!ENTITY" in (self.folder / path).read_bytes().replace(b"\0", b""):
                raise InputError(f"{self.name} is refused: {path} defines XML entities")
        if re.search(rb"""fmiVersion\s*=\s*["']1\.""", (self.folder / DESCRIPTION).read_bytes()[:10_000]):
            raise InputError(f"{self.name} is for FMI 1.0. Export it again for FMI 2.0 or 3.0")
        try:
            return read_model_description(self.folder, validate=False)
        except Exception as error:  # FMPy raises plain exceptions, and lets those of lxml through
            reason = " ".join(str(error).replace(f"{self.folder}{os.sep}", "").split())
            raise InputError(f"{self.name}: {DESCRIPTION} cannot be read: {reason}") from None


def inner_path(name: str) -> str | None:
    """An entry's path in its plain form; None where it would lead out of the folder on any platform."""
    text = name.replace("\\", "/")
    steps = [step for step in text.split("/") if step not in ("", ".")]
    if text.startswith("/") or any(re.match(r"[A-Za-z]:|\.\.[. ]*$", step) for step in steps):
        return None
    return "/".join(steps)


def _reopened(file: Path, digest: str) -> Archive:
    archive = Archive(file)
    if archive.digest != digest:
        raise InputError(f"{file} has changed since it was imported")
    return archive


def _remove(folder: Path, owner: int) -> None:
    if os.getpid() == owner:  # a forked worker shares the folder
        shutil.rmtree(folder, ignore_errors=True)
