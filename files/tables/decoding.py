"""From a path to bytes, and from bytes to text, within limits of size."""

import codecs
import difflib
import gzip
import io
import os
import re
import zlib
from pathlib import Path

from plantwire.blocks.errors import InputError

MIB = 2**20
MOST_BYTES = 1024 * MIB
MOST_EXPANSION = 500
MOST_CELLS = 200_000_000

_ALWAYS_UNPACKED = 32 * MIB
# The byte order mark of UTF-32 begins with that of UTF-16, so it is tried first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_STRAY_BYTES = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}


def read_bytes(path: str | os.PathLike[str], most: int = MOST_BYTES) -> bytes:
    """The content of a file of at most `most` bytes."""
    file = Path(os.path.expanduser(path))
    try:
        if file.is_dir():
            raise InputError(f"cannot read {file}: it is a folder. Give the name of a file")
        if not file.exists():
            nearby = os.listdir(file.parent) if file.parent.is_dir() else []
            hint = "".join(f" Did you mean {name!r}?" for name in difflib.get_close_matches(file.name, nearby, 1, 0.8))
            raise InputError(f"cannot read {file}: there is no such file.{hint}")
        if file.stat().st_size <= most:
            with file.open("rb") as stream:
                # The size of a pipe is not known ahead, so the read itself is limited.
                data = stream.read(None if file.is_file() else most + 1)
            if len(data) <= most:
                return data
    except OSError as error:
        raise InputError(f"cannot read {file}: {error.strerror or error}") from error
    raise InputError(f"{file} is larger than the limit of {most // MIB} MiB")


def unzipped(data: bytes, origin: str) -> bytes:
    """The content of a gzip file. Other data come back as they are."""
    if not data.startswith(b"\x1f\x8b"):
        return data
    content = io.BytesIO()
    try:
        with gzip.open(io.BytesIO(data)) as stream:
            while piece := stream.read(4 * MIB):
                content.write(piece)
                check_expansion(len(data), content.tell(), origin)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{origin} is a damaged or incomplete gzip file ({error})") from error
    return content.getvalue()


def check_expansion(packed: int, unpacked: int, origin: str) -> None:
    """Refuse an archive that unpacks to more than any real table does."""
    if unpacked > min(MOST_BYTES, max(_ALWAYS_UNPACKED, MOST_EXPANSION * packed)):
        raise InputError(
            f"{origin} unpacks past the limit, which is {MOST_BYTES // MIB} MiB and {MOST_EXPANSION} times its own size"
        )


def check_cells(rows: int, columns: int, origin: str) -> None:
    """Refuse a table that would fill the memory."""
    if rows * columns > MOST_CELLS:
        raise InputError(f"{origin} has {rows} rows of {columns} columns, past the limit of {MOST_CELLS:,} cells")


def decode(data: bytes, origin: str, encoding: str | None = None) -> tuple[str, bool]:
    """The text with plain line ends, and whether its code page had to be guessed."""
    encoding = encoding or _declared(data)
    guessed = False
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"the encoding {encoding!r} is not known. Use a name such as 'utf-8' or 'cp1251'") from None
    except UnicodeError as error:
        if encoding:
            raise InputError(f"{origin} is not valid {encoding} text ({error}). Pass the right encoding=") from None
        # Byte by byte, since a file that was edited on two systems holds both UTF-8 and the Western code page.
        text, guessed = data.decode("utf-8", "surrogateescape").translate(_STRAY_BYTES), True
    if len(re.findall(r"[\x01-\x08\x0e-\x19]", text[:4096])) > 8:
        raise InputError(f"{origin} is not a text file")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.lstrip("\ufeff").rstrip("\0\x1a"), guessed


def _declared(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a byte order mark, UTF-16 is recognised by the zero byte that goes with each Latin letter.
    even, odd = data[0:400:2], data[1:400:2]
    for zeros, letters, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 > letters.count(0):
            return encoding
    return None
