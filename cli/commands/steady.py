"""`plantwire steady`: find a plant's steady states."""

from typing import TYPE_CHECKING, Annotated

from typer import Option

from plantwire.cli import options
from plantwire.cli.console import progress_bar, say, show_table, wrote
from plantwire.cli.destinations import PICTURE, TABLE, check_destinations
from plantwire.cli.rest_options import RestFlags, Starts
from plantwire.cli.targets import load_target

if TYPE_CHECKING:
    from plantwire.studies import SteadyState


def steady(
    target: options.Target,
    *,
    params: options.ParamFlags,
    rest: RestFlags,
    every: Annotated[bool, Option("--all", help="Search for all steady states, stable or not.")] = False,
    washout: Annotated[bool, Option("--washout", help="Take washout too, if the search comes to it first.")] = False,
    starts: Starts = 160,
    seed: options.Seed = 0,
    outputs: options.Outputs = None,
    out: options.Out = None,
    plot: options.Plot = None,
    save_params: Annotated[
        str | None, Option("--save-params", metavar="FILE", help="Save a .toml file that starts a run there.")
    ] = None,
) -> None:
    """Find a plant's steady state, and its stability.

    With --fix and --free it trims: it finds the inputs that give the fixed values.
    """
    from plantwire.files.parameters import ParameterEntry, write_params
    from plantwire.studies import Equilibria, equilibria, steady_state

    check_destinations((out, TABLE), (plot, PICTURE), (save_params, [".toml"]), reading=[params.params_file])
    keywords, paths = rest.read(), options.listed(outputs)
    keywords["params"] = params.read()
    block = load_target(target)
    if every:
        with progress_bar(target) as progress:
            points = equilibria(block, starts=starts, seed=seed, progress=progress, **keywords)
    else:
        points = Equilibria([steady_state(block, washout=washout, **keywords)])
    table = points[0].to_frame(*paths)
    headings = [f"#{k + 1}" for k in range(len(points))] if every else ["value"]
    rows = [[path, *(each[path] for each in points), unit] for path, unit in table["unit"].items()]
    show_table(["variable", *headings, "unit"], rows)
    say()
    for heading, point in zip(headings, points, strict=True):
        say(f"{heading + ' is' if every else 'It is'} {point.verdict}. {_eigenvalues(point)}")
    if out:
        (points if every else points[0]).save(out, *paths)
    if plot:
        points.plot(*paths, file=plot)
    if save_params:
        write_params(save_params, [ParameterEntry(path, value) for path, value in points[0].params.items()])
    wrote(out, plot, save_params)


def _eigenvalues(point: "SteadyState") -> str:
    from plantwire.studies import SteadyStateError

    try:
        values = [each for each in point.eigenvalues[::-1] if each.imag >= 0]
    except SteadyStateError as error:
        return str(error)
    shown = [f"{each.real:.6g}" + (f" ± {each.imag:.6g}i" if each.imag else "") for each in values[:6]]
    more = ", and faster ones" if len(values) > len(shown) else ""
    return f"Eigenvalues: {', '.join(shown)}{more}" if shown else ""
