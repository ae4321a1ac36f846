"""`plantwire export`: a plant as an FMU, or as Modelica text."""

from typing import Annotated, Any

from typer import Option

from plantwire.cli import options
from plantwire.cli.console import wrote
from plantwire.cli.destinations import check_destinations
from plantwire.cli.failures import bad_input
from plantwire.cli.targets import load_target

_PLATFORMS = "Add binaries for linux, linux-arm64, windows, macos or all. Needs ziglang."


def export(
    target: options.Target,
    *,
    out: Annotated[str, Option("--out", metavar="FILE", help="FILE.fmu, or FILE.mo for Modelica text.")],
    fmi: Annotated[int | None, Option("--fmi", metavar="2|3", help="The version of FMI. Default: 2.")] = None,
    platform: Annotated[list[str] | None, Option("--platform", metavar="NAMES", help=_PLATFORMS)] = None,
    time_unit: Annotated[
        str | None, Option("--time-unit", metavar="UNIT", help="The FMU's; 'model' is the plant's own. Default: s.")
    ] = None,
    params: options.ParamFlags,
    outputs: Annotated[
        list[str] | None, options.paths_flag("--outputs", "The FMU's outputs, variables or parts: a.x,b.y.")
    ] = None,
    rtol: Annotated[
        float | None, Option("--rtol", metavar="NUMBER", help="Relative tolerance, unless the importer gives one.")
    ] = None,
    atol: Annotated[
        float | None, Option("--atol", metavar="NUMBER", help="The absolute one that goes with it.")
    ] = None,
) -> None:
    """Write a plant as an FMU, or as Modelica text.

    The FMU is for model exchange and co-simulation, holds its sources, and runs without Python.
    """
    check_destinations((out, [".fmu", ".mo"]), reading=[params.params_file, target])
    flags = {
        "--fmi": ("fmi", fmi),
        "--platform": ("platforms", options.listed(platform) or None),
        "--time-unit": ("time_unit", time_unit),
        "--outputs": ("outputs", options.listed(outputs) or None),
        "--rtol": ("rtol", rtol),
        "--atol": ("atol", atol),
    }
    given = {flag: pair for flag, pair in flags.items() if pair[1] is not None}
    if out.lower().endswith(".fmu"):
        from plantwire.fmus import export_fmu

        keywords: dict[str, Any] = dict(given.values())
        export_fmu(load_target(target), out, params=params.read(), **keywords)
    elif given:
        raise bad_input(f"{next(iter(given))} is for an FMU, but {out} is Modelica text")
    else:
        from plantwire.compose import to_modelica
        from plantwire.files.saving import replacing

        text = to_modelica(load_target(target), params=params.read())
        with replacing(out) as temporary:
            temporary.write_bytes(text.encode())
    wrote(out)
