"""`plantwire continuation`: follow a plant's steady states along a parameter."""

from typing import Annotated

from typer import Option

from plantwire.cli import options
from plantwire.cli.console import progress_bar, say
from plantwire.cli.destinations import PICTURE, TABLE, check_destinations, save_and_plot
from plantwire.cli.failures import bad_input
from plantwire.cli.rest_options import RestFlags, Starts
from plantwire.cli.targets import load_target


def continuation(
    target: options.Target,
    *,
    wrt: Annotated[
        str, Option("--wrt", metavar="PATH", help="The input or parameter that moves, over --bounds LOW:HIGH.")
    ],
    params: options.ParamFlags,
    rest: RestFlags,
    starts: Starts = 40,
    seed: options.Seed = 0,
    outputs: options.Outputs = None,
    out: options.Out = None,
    plot: options.Plot = None,
) -> None:
    """Follow the steady states along a parameter.

    It lists the folds and branch points, and says how far the parameter can go with the plant still working.
    """
    from plantwire import studies
    from plantwire.compose import flatten
    from plantwire.engine.requests import output_paths

    check_destinations((out, TABLE), (plot, PICTURE), reading=[params.params_file])
    keywords, paths = rest.read(wrt), options.listed(outputs)
    keywords["params"] = params.read()
    if not keywords["bounds"]:
        raise bad_input(f"give the range of {wrt}, as in --bounds 0.1:2")
    block = flatten(load_target(target))
    output_paths(block, paths)
    with progress_bar(target) as progress:
        diagram = studies.continuation(block, wrt=wrt, starts=starts, seed=seed, progress=progress, **keywords)
    say(diagram)
    save_and_plot(diagram, out, plot, *paths)
