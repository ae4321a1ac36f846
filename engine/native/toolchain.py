"""Find a C compiler, and run it."""

import functools
import importlib.util
import os
import platform
import shlex
import shutil
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from plantwire.blocks.errors import PlantwireError

RUNTIME = Path(__file__).resolve().parent / "runtime"

EXACT_FLAGS = ("-std=gnu11", "-fno-math-errno", "-fno-trapping-math")
"""None of these changes a result: the runtime reads neither errno nor the floating-point flags."""


class CompilerError(PlantwireError):
    """There is no C compiler, or it failed."""


@dataclass(frozen=True)
class Compiler:
    """A command that takes the options of gcc. `identity` changes when the compiler does."""

    command: tuple[str, ...]
    identity: str

    def run(self, arguments: Sequence[str | Path], folder: Path) -> None:
        """Run it in a folder."""
        program, words = self.command[0], [str(each) for each in arguments]
        try:
            done = subprocess.run([*self.command, *words], cwd=folder, capture_output=True, check=False)
        except OSError as error:
            needs_another = isinstance(error, FileNotFoundError) and error.filename == program and shutil.which(program)
            reason = "the interpreter that it names is missing" if needs_another else error.strerror
            raise CompilerError(f"the C compiler {program} cannot be started: {reason}") from error
        if done.returncode:
            lines = done.stderr.decode(errors="replace").splitlines() or [f"exit status {done.returncode}"]
            first = next((line for line in lines if "error" in line), lines[0])
            raise CompilerError(f"the C compiler {program} failed: {first.strip()}")
        if "-o" in words and not (folder / words[words.index("-o") + 1]).is_file():
            raise CompilerError(f"the C compiler {program} reported no error, but wrote no file")


def find_compiler() -> Compiler:
    """The one that the variable CC names, else the system's, else that of the package ziglang."""
    named = _words_of(os.environ.get("CC", ""))
    for program, *options in [named] if named else [["cc"], ["gcc"], ["clang"]]:
        if found := shutil.which(program):
            # It runs in a scratch folder, where the user's relative paths lead nowhere. CC may be `ccache ./cc`.
            files = [found, *filter(os.path.isfile, options)]
            command = tuple(str(Path(each).absolute()) if each in files else each for each in (found, *options))
            return Compiler(command, " ".join(_identity(each, options) for each in files))
    if named:
        fault = "is not an executable file" if os.path.exists(named[0]) else "was not found"
        raise CompilerError(f"the C compiler {named[0]}, which the variable CC names, {fault}")
    if zig := zig_compiler():
        return zig
    raise CompilerError('no C compiler was found (pip install "ziglang" supplies one)')


def zig_compiler() -> Compiler | None:
    """The compiler of the package ziglang, if that is installed. It also builds for other platforms."""
    package = importlib.util.find_spec("ziglang")
    if not package or not package.origin:
        return None
    return Compiler((sys.executable, "-m", "ziglang", "cc"), _identity(package.origin, []))


@functools.cache
def processor() -> str:
    """What code that is tuned for this processor depends on."""
    try:
        lines = Path("/proc/cpuinfo").read_text().split("\n\n")[0].splitlines()
    except OSError:
        return f"{platform.machine()} {platform.processor()} {platform.node()}"
    return " ".join(line for line in lines if line.startswith(("model name", "flags", "Features", "CPU part")))


def tuning_flags() -> list[str]:
    """The options for code that runs on this processor only."""
    machine = platform.machine().lower()
    if machine in ("x86_64", "amd64"):
        return ["-march=native"]
    return ["-mcpu=native"] if machine in ("arm64", "aarch64") else []


def vector_width() -> int:
    """How many doubles this processor's widest vectors hold."""
    features = processor().split()
    return 8 if "avx512f" in features else 4 if "avx2" in features else 2


def _words_of(command: str) -> list[str]:
    """The words of CC, as a shell reads them. The path of a program is one word, also with spaces in it."""
    if shutil.which(command):
        return [command]
    try:
        words = shlex.split(command, posix=os.name != "nt")
    except ValueError as error:
        raise CompilerError(f"the variable CC, {command!r}, cannot be read: {str(error).lower()}") from None
    return [os.path.expanduser(word.strip('"') if os.name == "nt" else word) for word in words]


def _identity(program: str, options: Sequence[str]) -> str:
    status = os.stat(program)
    return f"{os.path.realpath(program)} {status.st_size} {status.st_mtime_ns} {options}"
