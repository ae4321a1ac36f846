"""Build and load a model's shared library. The runtime's own objects are compiled once, and kept for all models."""

import ctypes
import functools
import hashlib
import re
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from plantwire.compose.dae import features
from plantwire.engine.native.cache import cached
from plantwire.engine.native.codegen.source import Source, Variant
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

OPTIMISATION = "-O2"
"""For a model's own code. Of the runtime, only what runs at every step is worth the wait for as much."""


def _unit(names: str) -> str:
    """Some of the runtime's files as one unit, so that their calls can be inlined."""
    return "".join(f'#include "{name}.c"\n' for name in names.split())


_HOT = _unit("advance events features inputs job judge scales")
_WARM = _unit("crossings delays newton sparse")
_COLD = _unit("corners noise poles run resume")
_LONG_TABLE = re.compile(r"static const int (\w+)\[\] = \{([^}]{50000,})\};")
_SUFFIX = {"win32": ".dll", "darwin": ".dylib"}.get(sys.platform, ".so")


def load(source: Source, variant: Variant) -> ctypes.CDLL:
    """The library of one variant of a model, from the cache or newly built."""
    compiler = find_compiler()
    flags = [*EXACT_FLAGS, *tuning_flags(), "-fPIC", "-fno-semantic-interposition", "-w", f"-I{RUNTIME}"]
    setting = f"{compiler.identity} {flags[:-1]} {processor()} {_own_sources()}"
    with tempfile.TemporaryDirectory(prefix="plantwire-", ignore_cleanup_errors=True) as name:
        folder = Path(name)

        def compiled(text: str, *options: str) -> Path:
            key = f"{setting} {options} {text}"
            return cached(key, ".o", functools.partial(_compile, compiler, text, [*flags, *options]), folder)

        def build(library: Path) -> None:
            hot = [_HOT, "-O2"]
            if variant == "lanes":  # lanes spend most of their time in the runtime, so it is compiled for this model
                unit = f"{source.text('model')}#define PW_ONE_MODEL\n{_HOT}"
                hot = [unit, OPTIMISATION, *_vector_flags(source, "model")]
            runtime = [functools.partial(compiled, *unit) for unit in (hot, (_COLD, "-Og"), (_WARM, "-O1"))]
            with ThreadPoolExecutor(1) as helper:
                jobs = {helper.submit(job): job for job in runtime}
                code, tables = _without_long_tables(source.text(variant))
                if tables:
                    job = functools.partial(_compile, compiler, tables, flags, folder / "tables.o")
                    jobs[helper.submit(job)] = job
                own = _compile(
                    compiler, code, [*flags, OPTIMISATION, *_vector_flags(source, variant)], folder / "model.o"
                )
                # Jobs that the other thread has not begun by now are done here, from the end of its queue.
                objects = [job() if future.cancel() else future.result() for future, job in reversed(jobs.items())]
            compiler.run(["-shared", "-o", library, own, *reversed(objects), "-lm"], folder)

        library = cached(f"{setting} {OPTIMISATION} {variant} {source.fingerprint}", _SUFFIX, build, folder)
        try:
            return ctypes.CDLL(str(library))
        except OSError as error:
            raise CompilerError(f"the compiled model cannot be loaded: {error}") from error


def _without_long_tables(text: str) -> tuple[str, str]:
    """Split a model's C into its code and its long tables. The tables become strings, which compile far faster."""
    hidden, tables = '__attribute__((visibility("hidden")))', []
    for name, values in _LONG_TABLE.findall(text):
        escaped = np.fromstring(values, np.intc, sep=",").tobytes().hex(" ").replace(" ", r"\x")
        tables.append(f'{hidden} _Alignas(int) const char {name}[] = "\\x{escaped}";\n')
    return _LONG_TABLE.sub(rf"extern {hidden} const int \1[];", text), "".join(tables)


def _vector_flags(source: Source, variant: Variant) -> list[str]:
    if variant == "lanes":
        return [f"-DPW_LANES={max(vector_width(), 4)}"]
    # Loading a vector of numbers that were stored one by one is slow, so vectors pay off only in larger models.
    if variant == "model" and source.layout.y.numel() <= 12:
        return ["-DPW_WIDTH=1", "-fno-tree-vectorize", "-fno-tree-slp-vectorize"]
    return [f"-DPW_WIDTH={vector_width()}"]


def _compile(compiler: Compiler, text: str, flags: list[str], target: Path) -> Path:
    target.with_suffix(".c").write_text(text)
    compiler.run([*flags, "-c", target.with_suffix(".c").name, "-o", target], target.parent)
    return target


@functools.cache
def _own_sources() -> str:
    """A hash of the runtime and of the code that writes and builds C."""
    writers = [*RUNTIME.with_name("codegen").glob("*.py"), *Path(features.__file__).parent.glob("*.py")]
    files = [*RUNTIME.glob("*.[ch]"), *writers, Path(__file__)]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(files))).hexdigest()
