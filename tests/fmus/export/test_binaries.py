"""The binaries and sources in an FMU: portable, reproducible, buildable, and clean under the sanitizers."""

import importlib.util
import os
import platform
import re
import shutil
import struct
import subprocess
import sys
import zipfile
from pathlib import Path

import fmpy
import pytest

from plantwire.engine.native.toolchain import CompilerError
from plantwire.fmus import export_fmu

HERE = Path(__file__).parent
SANITIZERS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]

on_linux = pytest.mark.skipif(
    sys.platform != "linux" or platform.machine() != "x86_64" or not shutil.which("objdump"),
    reason="it needs the GNU tools, on Linux for x86-64",
)


def output(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=600, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@on_linux
def test_the_binary_needs_only_an_old_libc_and_libm_and_a_basic_processor(built_in, fmi):
    binary = built_in("adm1")[1][fmi].binary
    headers, symbols = output("objdump", "-p", binary), output("objdump", "-T", binary)
    assert set(re.findall(r"NEEDED +(\S+)", headers)) == {"libc.so.6", "libm.so.6"}
    assert set(re.findall(r"GLIBC_\S+", headers)) == {"GLIBC_2.2.5"}
    assert all(line.split()[-1].startswith(f"fmi{fmi}") for line in symbols.splitlines() if " .text" in line)
    code = output("objdump", "-d", "--no-show-raw-insn", binary)
    assert "\tmulsd" in code and not re.search(r"\t(v[a-z]+|rounds[sd]|blendv?pd|movddup) |%[yz]mm", code)


def test_the_same_plant_gives_the_same_bytes_in_another_process_folder_and_cache(built_in, tmp_path):
    script = "from plantwire import fmus, library; fmus.export_fmu(library.plant('two-stage'), 'other.fmu', fmi=3)"
    elsewhere = {"PLANTWIRE_CACHE": str(tmp_path / "cache"), "PYTHONHASHSEED": "12345", "TZ": "Asia/Tokyo"}
    output(sys.executable, "-c", script, cwd=tmp_path, env=os.environ | elsewhere)
    assert (tmp_path / "other.fmu").read_bytes() == Path(built_in("two-stage")[1][3].file).read_bytes()


@pytest.mark.skipif(not shutil.which("make"), reason="FMPy builds with make")
def test_fmpy_builds_the_sources_with_no_warning(piped_rig, tmp_path, monkeypatch, capfd):
    from fmpy.build import build_platform_binary

    folder = shutil.copytree(piped_rig.folder, tmp_path / "fmu", ignore=shutil.ignore_patterns("binaries"))
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    build_platform_binary(folder, configuration="Debug", all_warnings=True)
    assert "warning" not in capfd.readouterr().err
    rebuilt = fmpy.simulate_fmu(str(folder), stop_time=1e5, output_interval=1e4, start_values={"u": 3}, validate=False)
    shipped = piped_rig.simulate("CoSimulation", 1e5, 1e4, ["echo"], start_values={"u": 3})
    assert rebuilt["echo"] == pytest.approx(shipped["echo"], rel=1e-5)


@pytest.mark.skipif(not importlib.util.find_spec("ziglang"), reason="ziglang is not installed")
@on_linux
def test_windows_and_macos_get_binaries_of_their_own_formats(rig_block, tmp_path):
    with zipfile.ZipFile(export_fmu(rig_block(), tmp_path / "rig.fmu", platforms=["windows", "macos"])) as archive:
        names = [name.removeprefix("binaries/") for name in archive.namelist() if name.startswith("binaries/")]
        windows, macos = (
            archive.extract("binaries/win64/Rig.dll", tmp_path),
            archive.read("binaries/darwin64/Rig.dylib"),
        )
    assert names == ["darwin64/Rig.dylib", "linux64/Rig.so", "win64/Rig.dll"]
    headers = output("objdump", "-p", windows)
    assert set(re.findall(r"DLL Name: (\S+)", headers)) - {"ntdll.dll"} == {"ucrtbase.dll"} and "fmi2DoStep" in headers
    assert struct.unpack_from(">II", macos) == (0xCAFEBABE, 2)
    for k, processor in enumerate([0x01000007, 0x0100000C]):
        named, _, start, size, _ = struct.unpack_from(">5I", macos, 8 + 20 * k)
        assert (named, *struct.unpack_from("<II", macos, start)) == (processor, 0xFEEDFACF, processor)
        assert b"_fmi2DoStep" in macos[start : start + size]


def test_another_platform_without_ziglang_names_the_extra(rig_block, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "ziglang", None)
    with pytest.raises(CompilerError, match=r"windows.* needs ziglang: pip install \"plantwire\[compiler\]\""):
        export_fmu(rig_block(), tmp_path / "rig.fmu", platforms="windows")


@on_linux
def test_the_c_code_is_clean_under_the_sanitizers(exported, rig_block, wordy_sheet, c_importer, monkeypatch):
    """Python's own leaks hide those of the FMU, so these are looked for in a C program."""
    libraries = [output("gcc", f"-print-file-name={name}").strip() for name in ("libasan.so", "libstdc++.so.6")]
    if not all(map(os.path.isabs, libraries)):
        pytest.skip("gcc has no sanitizers here")
    monkeypatch.setenv("CC", " ".join(["gcc", *SANITIZERS]))
    *_, archive = [
        exported(each, fmi=fmi) for each in (wordy_sheet, rig_block(), rig_block(piped=True)) for fmi in (3, 2)
    ]
    assert "__asan_report" in output("objdump", "-T", archive.binary)
    assert c_importer(archive, 1e4, 30, ["ticks", "echo"], SANITIZERS)[-1] == pytest.approx([11, 1])
    child = os.environ | {"LD_PRELOAD": " ".join(libraries), "ASAN_OPTIONS": "detect_leaks=0", "PYTEST_ADDOPTS": ""}
    files = [HERE / "test_running.py", HERE / "test_misuse.py"]
    assert " passed" in output(
        sys.executable, "-m", "pytest", "-qx", "--capture=sys", "-p", "no:cacheprovider", *files, env=child
    )
