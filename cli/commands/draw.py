"""`plantwire draw`: the flowsheet."""

from typing import Annotated

from typer import Option

from plantwire.cli import options
from plantwire.cli.console import progress_bar, wrote
from plantwire.cli.destinations import PICTURE, check_destinations
from plantwire.cli.failures import bad_input
from plantwire.cli.targets import load_target

Out = Annotated[str, Option("--out", metavar="FILE", help="The picture: .svg, .png or .pdf.", show_default=False)]
Depth = Annotated[int | None, Option("--depth", metavar="N", help="Open nested plants this deep. Default: all.")]
Fold = Annotated[list[str] | None, options.paths_flag("--fold", "Show these nested plants as one box each.")]
Values = Annotated[
    bool, Option("--values", help="Run the plant, and write its last flows and concentrations on the pipes.")
]
Species = Annotated[
    list[str] | None, Option("--species", metavar="NAMES", help="What --values shows. Default: the four largest.")
]


def draw(
    target: options.Target,
    *,
    out: Out,
    depth: Depth = None,
    fold: Fold = None,
    values: Values = False,
    species: Species = None,
    stop: options.Stop = None,
    params: options.ParamFlags,
    input_file: options.InputFile = None,
    hold: options.Hold = False,
    engine: options.Engine = "native",
    table: options.TableFlags,
) -> None:
    """Draw the flowsheet.

    Without --values the plant is not compiled, so one that is not finished can be drawn too.
    """
    from plantwire import compose
    from plantwire.engine import simulate

    check_destinations((out, PICTURE), reading=[input_file, params.params_file])
    settings, inputs = params.read(), table.read(input_file)
    if not values and (species or settings or hold or stop is not None or inputs is not None):
        raise bad_input("--species, --stop, --set, --params, --input and --hold are for a run. Add --values")
    block = load_target(target)
    drawing = compose.draw(block, depth=depth, fold=options.listed(fold))
    if values:
        with progress_bar(target) as progress:
            result = simulate(block, stop, params=settings, inputs=inputs, hold=hold, engine=engine, progress=progress)
        shown = options.listed(species) or None
        drawing = compose.draw(block, depth=depth, fold=options.listed(fold), result=result, species=shown)
    drawing.save(out)
    wrote(out)
