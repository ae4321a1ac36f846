"""The FMU's shared library for this platform: the one that it brings, or one that is built from its sources."""

import re
import shutil
from pathlib import Path
from typing import Any

from plantwire.blocks.errors import InputError, listing, warn_user
from plantwire.engine.native.cache import cached
from plantwire.engine.native.toolchain import CompilerError, find_compiler
from plantwire.fmus.importing.archives import Archive, inner_path


def library_of(archive: Archive, identifier: str) -> Path:
    """The library in the archive's folder, at the place that the standard gives it."""
    import fmpy

    if not re.fullmatch(r"\w[\w.+ -]*", identifier or ""):
        raise InputError(f"{archive.name}: the model identifier {identifier!r} cannot name a library")
    platform = fmpy.platform if archive.description.fmiVersion.startswith("2.") else fmpy.platform_tuple
    library: Path = archive.folder / "binaries" / platform / f"{identifier}{fmpy.sharedLibraryExtension}"
    if library.is_file():
        return library
    pattern = rf"binaries/([^/]+)/{re.escape(identifier)}\.(?:so|dll|dylib)"
    others = sorted({match[1] for path in archive.entries if (match := re.fullmatch(pattern, path))})
    lack = (
        f"{archive.name} has no binary for {platform}, {f'only for {listing(others)}' if others else 'nor any other'}"
    )
    if not (arguments := _build_arguments(archive, identifier)):
        raise InputError(f"{lack}, and no sources. Ask its maker for one of them")
    try:
        compiler = find_compiler()

        def build(target: Path) -> None:
            warn_user(f"{lack}, so one is built from its sources")
            headers = Path(fmpy.__file__).parent / "c-code"
            unprefixed = [f"-DFMI{version}_OVERRIDE_FUNCTION_PREFIX" for version in (2, 3)]
            options = ["-shared", "-fPIC", "-O2", "-w", *unprefixed]
            compiler.run([*options, "-I", headers, "-I.", *arguments, "-o", target, "-lm"], archive.folder / "sources")

        built = cached(f"fmu {archive.digest} {identifier} {compiler.identity}", library.suffix, build, archive.folder)
    except CompilerError as error:
        raise InputError(f"{lack}, and its sources did not build: {error}") from None
    library.parent.mkdir(parents=True, exist_ok=True)
    shutil.copy(built, library)
    return library


def _build_arguments(archive: Archive, identifier: str) -> list[str]:
    """The listed sources, with their definitions and folders. An FMU's own compiler options are never passed on."""
    configurations = archive.description.buildConfigurations or ()
    sets: list[Any] = next((each.sourceFileSets for each in configurations if each.modelIdentifier == identifier), [])
    files = [inner_path(name or "") for each in sets for name in each.sourceFiles]
    if not sets and "sources/all.c" in archive.entries:
        files = ["all.c"]
    if not files or any(f"sources/{file}" not in archive.entries for file in files):
        return []
    folders = [inner_path(name or "") for each in sets for name in each.includeDirectories]
    definitions = [one for each in sets for one in each.preprocessorDefinitions if not one.optional]
    return [
        *(f"-I./{folder}" for folder in folders if folder),
        *(f"-D{one.name}" if one.value is None else f"-D{one.name}={one.value}" for one in definitions if one.name),
        *(f"./{file}" for file in files if not str(file).endswith(".h")),
    ]
