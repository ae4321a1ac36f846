"""Build and load a model's shared library. The runtime's own objects are compiled once, and kept for all models."""

import ctypes
import functools
import hashlib
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from plantwire.engine.codegen.source import Source, Variant
from plantwire.engine.native.cache import cached
from plantwire.engine.native.toolchain import (
    EXACT_FLAGS,
    RUNTIME,
    Compiler,
    CompilerError,
    find_compiler,
    processor,
    tuning_flags,
    vector_width,
)

# What runs at every step is compiled as one unit, so that its calls can be inlined. The rest is not worth the wait.
_UNITS = {
    "-O2": ("advance.c", "events.c", "inputs.c", "job.c"),
    "-O1": ("crossings.c", "delays.c", "newton.c", "run.c", "sparse.c"),
}
_SUFFIX = {"win32": ".dll", "darwin": ".dylib"}.get(sys.platform, ".so")


def load(source: Source, variant: Variant) -> ctypes.CDLL:
    """The library of one variant of a model, from the cache or newly built."""
    compiler = find_compiler()
    flags = [*EXACT_FLAGS, *tuning_flags(), "-fPIC", "-fno-semantic-interposition", "-w", f"-I{RUNTIME}"]
    setting = f"{compiler.identity} {flags[:-1]} {processor()} {_own_sources()}"
    with tempfile.TemporaryDirectory(prefix="plantwire-", ignore_cleanup_errors=True) as name:
        folder = Path(name)

        def runtime_object(level: str) -> Path:
            text = "".join(f'#include "{each}"\n' for each in _UNITS[level])
            return cached(setting + text, ".o", functools.partial(_compile, compiler, text, [*flags, level]), folder)

        def build(library: Path) -> None:
            with ThreadPoolExecutor(len(_UNITS)) as pool:
                objects = pool.map(runtime_object, _UNITS)
                own = folder / "model.o"
                _compile(compiler, source.text(variant), [*flags, "-O2", *_vector_flags(source, variant)], own)
                compiler.run(["-shared", "-o", library, own, *objects, "-lm"], folder)

        library = cached(f"{setting} {variant} {source.fingerprint}", _SUFFIX, build, folder)
        try:
            return ctypes.CDLL(str(library))
        except OSError as error:
            raise CompilerError(f"the compiled model cannot be loaded: {error}") from error


def _vector_flags(source: Source, variant: Variant) -> list[str]:
    if variant == "lanes":
        return [f"-DPW_LANES={max(vector_width(), 4)}"]
    # Numbers that were written one by one are slow to read as a vector, which only pays off on longer arrays.
    return [f"-DPW_WIDTH={vector_width() if variant == 'tangents' or source.layout.y.numel() > 12 else 1}"]


def _compile(compiler: Compiler, text: str, flags: list[str], target: Path) -> None:
    target.with_suffix(".c").write_text(text)
    compiler.run([*flags, "-c", target.with_suffix(".c").name, "-o", target], target.parent)


@functools.cache
def _own_sources() -> str:
    """A hash of the runtime and of the code that writes and builds C."""
    files = [*RUNTIME.glob("*.[ch]"), *RUNTIME.with_name("codegen").glob("*.py"), Path(__file__)]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(files))).hexdigest()
