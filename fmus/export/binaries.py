"""Compile an FMU's sources for this machine's platform and for others. No binary needs more than a basic processor."""

import functools
import hashlib
import importlib.util
import platform
import struct
import sys
import tempfile
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from plantwire.blocks.errors import InputError, listing, suggest
from plantwire.engine.native.cache import cached
from plantwire.engine.native.toolchain import EXACT_FLAGS, Compiler, CompilerError, find_compiler, zig_compiler
from plantwire.fmus.export.sources import LAYER, MODEL, TABLES, Sources


class Target(NamedTuple):
    """One kind of machine: its name in FMI 3, its folder in FMI 2, and its name for ziglang."""

    name: str
    fmi2_folder: str
    triple: str
    suffix: str


PLATFORMS = {
    "linux": [Target("x86_64-linux", "linux64", "x86_64-linux-gnu.2.17", ".so")],
    "linux-arm64": [Target("aarch64-linux", "linux64", "aarch64-linux-gnu.2.17", ".so")],
    "windows": [Target("x86_64-windows", "win64", "x86_64-windows-gnu", ".dll")],
    "macos": [
        Target("x86_64-darwin", "darwin64", "x86_64-macos.11.0", ".dylib"),
        Target("aarch64-darwin", "darwin64", "aarch64-macos.11.0", ".dylib"),
    ],
}

_FLAGS = (*EXACT_FLAGS, "-ffp-contract=off", "-fPIC", "-fvisibility=hidden", "-fno-stack-protector", "-g0", "-w")

_WINDOWS_IMPORTS = {
    "ntdll": "__chkstk",
    "ucrtbase": """
        __stdio_common_vsprintf calloc free malloc realloc qsort memchr memcmp memcpy memmove memset strchr strcmp
        strlen strncmp strncpy acos asin atan atan2 cbrt ceil cos cosh exp exp2 exp2f expf expm1 fabs floor fmax fmin
        fmod frexp ldexp log log10 log1p log2 log2f logf nextafter pow powf rint round sin sinh sqrt sqrtf tan tanh
        trunc
    """,
}


class Toolchain(NamedTuple):
    """A compiler, and the options with which it builds for a target."""

    target: Target
    compiler: Compiler
    flags: tuple[str, ...]
    link_flags: tuple[str, ...]


class _Unit(NamedTuple):
    members: list[str]
    options: list[str]


def toolchains(platforms: Iterable[str]) -> list[Toolchain]:
    """A toolchain for each target of these platforms, and for this machine. A missing compiler is reported here."""
    asked = [platforms] if isinstance(platforms, str) else list(platforms)
    for name in asked:
        if name not in (*PLATFORMS, "all"):
            choice = listing([*PLATFORMS, "all"])
            raise InputError(f"there is no platform {name!r}, only {choice}.{suggest(str(name), PLATFORMS)}")
    host, zig = _host(), zig_compiler()
    names = [name for name in PLATFORMS if name in asked or "all" in asked]
    own = []
    if host and host not in names:
        compiler = find_compiler() if host.startswith("linux") else zig
        if compiler == zig:
            names.append(host)
        elif compiler:
            own.append(_system_toolchain(PLATFORMS[host][0], compiler))
    if not names and not own:
        raise InputError(f"FMI has no name for this machine, {platform.machine()}. Name the platforms to build for")
    if not zig and names:
        raise CompilerError(f'a binary for {listing(names)} needs ziglang: pip install "plantwire[compiler]"')
    return own + [_zig_toolchain(target, zig) for name in names for target in PLATFORMS[name] if zig]


def binaries(sources: Sources, identifier: str, fmi: int, chains: Sequence[Toolchain]) -> dict[str, bytes]:
    """The libraries, by their paths in the archive."""
    built = {each.target: _library(sources, identifier + each.target.suffix, each) for each in chains}
    if fmi == 3:
        return {f"binaries/{target.name}/{identifier}{target.suffix}": data for target, data in built.items()}
    # FMI 2 has one folder for each system. So macOS gets a universal binary, and a second Linux binary its FMI 3
    # folder.
    folders: dict[str, bytes] = {}
    apple = [built[target] for target in PLATFORMS["macos"] if target in built]
    for target in sorted(built, reverse=True):
        taken = target.suffix == ".so" and f"binaries/linux64/{identifier}.so" in folders
        path = f"binaries/{target.name if taken else target.fmi2_folder}/{identifier}{target.suffix}"
        folders[path] = _universal(apple) if target.suffix == ".dylib" else built[target]
    return folders


def _host() -> str | None:
    machine = {"amd64": "x86_64", "arm64": "aarch64"}.get(platform.machine().lower(), platform.machine().lower())
    system = "windows" if sys.platform == "win32" else sys.platform
    return next(
        (name for name, group in PLATFORMS.items() for each in group if each.name == f"{machine}-{system}"), None
    )


def _system_toolchain(target: Target, compiler: Compiler) -> Toolchain:
    processor = "-march=x86-64" if target.name.startswith("x86_64") else "-march=armv8-a"
    flags = (processor, "-U_FORTIFY_SOURCE", "-include", "old_glibc.h")
    link_flags = ("-static-libgcc", "-Wl,--hash-style=both,--build-id=none,-z,nopack-relative-relocs,-z,defs", "-lm")
    return Toolchain(target, compiler, flags, link_flags)


def _zig_toolchain(target: Target, zig: Compiler) -> Toolchain:
    bare = ("-include", "bare_windows.h", "-fno-builtin-sin", "-fno-builtin-cos") if target.suffix == ".dll" else ()
    return Toolchain(
        target, zig, ("-target", target.triple, "-mcpu=baseline", *bare), ("-target", target.triple, "-O2")
    )


def _library(sources: Sources, name: str, chain: Toolchain) -> bytes:
    """Build one shared library. Only the model's two files are compiled for each plant; the rest is cached."""
    files = sources.files
    headers = {each: text for each, text in files.items() if each.endswith(".h")} | _outside_headers()
    setting = f"{chain} {_FLAGS} {_digest([*headers.values(), Path(__file__).read_bytes()])}"
    with tempfile.TemporaryDirectory(prefix="plantwire-", ignore_cleanup_errors=True) as scratch:
        folder = Path(scratch)

        def compiled(unit: _Unit) -> Path:
            def build(path: Path) -> None:
                whole = f"unit_{unit.members[0]}"
                (folder / whole).write_text("".join(f'#include "{each}"\n' for each in unit.members))
                chain.compiler.run([*_FLAGS, *chain.flags, *unit.options, "-c", whole, "-o", path], folder)

            return cached(f"{setting} {unit} {_digest(files[each] for each in unit.members)}", ".o", build, folder)

        def link(path: Path) -> None:
            for each, text in (files | headers).items():
                (folder / each).write_bytes(text)
            with ThreadPoolExecutor(2) as pool:
                objects = list(pool.map(compiled, _units(sources)))
            (_link_for_windows if name.endswith(".dll") else _link)(chain, objects, name, folder)
            (folder / name).replace(path)

        return cached(f"{setting} {name} {_digest(files.values())}", chain.target.suffix, link, folder).read_bytes()


def _units(sources: Sources) -> list[_Unit]:
    """The translation units. Files are grouped so that the compiler can inline from one into another."""
    written = [each for each in sorted(sources.files) if each.endswith(".c") and each not in (MODEL, TABLES)]
    versioned = [each for each in written if each.startswith("fmi")]
    # Vector loads are slow right after scalar stores, so vectorising pays off only for larger models.
    vectors = ["-DPW_WIDTH=2"] if sources.size > 12 else ["-fno-tree-vectorize", "-fno-tree-slp-vectorize"]
    return [
        _Unit([MODEL], ["-O2", *vectors]),
        _Unit([each for each in written if each not in versioned], ["-O2"]),
        _Unit([TABLES], ["-O1"]),
        _Unit(versioned, ["-O2"]),
    ]


def _link(chain: Toolchain, objects: Sequence[Path], name: str, folder: Path) -> None:
    own_name = [f"-Wl,-install_name,@rpath/{name}"] if name.endswith(".dylib") else []
    chain.compiler.run(["-shared", "-s", "-o", name, *objects, *chain.link_flags, *own_name], folder)


def _link_for_windows(chain: Toolchain, objects: Sequence[Path], name: str, folder: Path) -> None:
    """Link a DLL without start-up code, directly against the system libraries of Windows."""
    zig = Compiler(chain.compiler.command[:-1], chain.compiler.identity)
    for library, functions in _WINDOWS_IMPORTS.items():
        (folder / f"{library}.def").write_text("\n".join([f"LIBRARY {library}.dll", "EXPORTS", *functions.split(), ""]))
        zig.run(["dlltool", "-m", "i386:x86-64", "-d", f"{library}.def", "-l", f"{library}.lib"], folder)
    options = ["-lldmingw", "-dll", "-noentry", "-Brepro", "-alternatename:___chkstk_ms=__chkstk", f"-out:{name}"]
    zig.run(["lld-link", *options, *objects, *(f"{library}.lib" for library in _WINDOWS_IMPORTS)], folder)


@functools.cache
def _outside_headers() -> dict[str, bytes]:
    """The headers that an FMU does not ship: the standard's, which come with FMPy, and those for old systems."""
    package = importlib.util.find_spec("fmpy")
    if not package or not package.origin:
        raise CompilerError("the headers of FMI come with FMPy, which is missing: pip install fmpy")
    paths = [*sorted(Path(package.origin).with_name("c-code").glob("fmi[23]*.h"))]
    paths += [LAYER / "old_glibc.h", LAYER / "bare_windows.h"]
    return {path.name: path.read_bytes() for path in paths}


def _digest(texts: Iterable[bytes]) -> str:
    return hashlib.sha256(b"\0".join(texts)).hexdigest()


def _universal(libraries: Sequence[bytes]) -> bytes:
    """Mach-O libraries for several processors as one file: a table, and each at a multiple of 2^14 bytes."""
    table, body, page = struct.pack(">II", 0xCAFEBABE, len(libraries)), b"", 1 << 14
    for each in libraries:
        body += bytes(-len(body) % page)
        table += struct.pack(">5I", *struct.unpack_from("<II", each, 4), page + len(body), len(each), 14)
        body += each
    return table.ljust(page, b"\0") + body
