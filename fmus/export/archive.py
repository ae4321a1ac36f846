"""`export_fmu`: from a block to one archive."""

import zipfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from plantwire.blocks import Block, InputError
from plantwire.blocks.errors import listing, warn_user
from plantwire.blocks.units import SECOND, Unit, parse_unit
from plantwire.compose import Model
from plantwire.compose.binding import bind
from plantwire.engine import requests
from plantwire.engine.diagnostics.validity import ParameterRanges
from plantwire.engine.native.codegen.source import Source
from plantwire.files.saving import FilePath, check_writable, replacing
from plantwire.fmus.export.binaries import binaries, toolchains
from plantwire.fmus.export.description import build_description, heading, model_description
from plantwire.fmus.export.documentation import documentation
from plantwire.fmus.export.interface import Interface
from plantwire.fmus.export.sources import sources


def export_fmu(
    block: Block | Model,
    file: FilePath,
    *,
    fmi: int = 2,
    params: Mapping[str, Any] | None = None,
    outputs: Iterable[str] | None = None,
    time_unit: str = "s",
    platforms: Iterable[str] = (),
    rtol: float = 1e-6,
    atol: float = 1e-8,
) -> Path:
    """Write a block as an FMU for model exchange and co-simulation, in FMI 2 or 3, and return the file's path.

    `params` become the FMU's own values. `outputs` names its outputs; by default they are the block's `Output`s and
    what its experiment plots. `time_unit` is that of the FMU's time and derivatives, and "model" is the block's own.
    `platforms` adds binaries to that for this machine: "linux", "linux-arm64", "windows", "macos" or "all". `rtol` and
    `atol` hold where the importer gives no tolerance.
    """
    target = check_writable(file, [".fmu"])
    if fmi not in (2, 3):
        raise InputError(f"fmi is 2 or 3, not {fmi!r}")
    fmi, chains, model = int(fmi), toolchains(platforms), bind(block, params, as_defaults=True).model
    model.require_equations("an export as an FMU")
    requests.check_solver(model, rtol, atol, "auto")
    source = Source(model)
    interface = Interface(model, _time_unit(model, time_unit), outputs)
    for message in _caveats(interface):
        warn_user(message)
    about, code = heading(interface, float(rtol)), sources(source, interface, fmi, rtol, atol)
    members = {"modelDescription.xml": model_description(interface, about, code, fmi)}
    members |= {f"sources/{name}": text for name, text in code.files.items()}
    if fmi == 3:
        members["sources/buildDescription.xml"] = build_description(about, code)
    members |= documentation(interface, about) | binaries(code, about.identifier, fmi, chains)
    with replacing(target) as temporary:
        _pack(temporary, members)
    return target


def _caveats(interface: Interface) -> Iterator[str]:
    """Warnings about what the plant does by itself, but an importer must do for the FMU."""
    model, variables = interface.model, interface.variables
    if slopes := [variables[k].name for k in interface.references(role="slope")]:
        fault = f"{model.name} needs the slope of an input, so its FMU has {listing(slopes)} among its inputs"
        yield f"{fault}. The importer must drive that too"
    inputs = (variables[k] for k in interface.references(role="input"))
    if derived := [each.name for each in inputs if each.declared.path not in model.settable]:
        fault = f"the default of {listing(derived)} follows parameters, but an FMU's input has one start value"
        yield f"{fault}. Set it along with those parameters, or give it an equation"
    if not interface.unset and any(each.switch is None for each in model.warnings):
        yield from ParameterRanges(model).violations(model.defaults, 0.0)


def _time_unit(model: Model, text: str) -> Unit:
    unit = model.time_unit if text == "model" else parse_unit(text)
    if unit.dimensions != SECOND.dimensions:
        raise InputError(f"time_unit is 'model' or a unit of time such as 's' or 'd', not {text!r}")
    return unit


def _pack(path: Path, members: Mapping[str, bytes]) -> None:
    """Write the zip file with a fixed order, dates and permissions, so that the same files give the same bytes."""
    with zipfile.ZipFile(path, "w") as archive:
        for name in sorted(members):
            entry = zipfile.ZipInfo(name, (1980, 1, 1, 0, 0, 0))
            entry.create_system = 3
            entry.external_attr = (0o100755 if name.startswith("binaries/") else 0o100644) << 16
            archive.writestr(entry, members[name], zipfile.ZIP_DEFLATED)
