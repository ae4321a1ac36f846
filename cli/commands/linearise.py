"""`plantwire linearise`: A, B, C and D of a plant."""

from typing import Annotated, Any

from typer import Option

from plantwire.cli import options
from plantwire.cli.console import say, show_table
from plantwire.cli.destinations import PICTURE, TABLE, check_destinations, save_and_plot
from plantwire.cli.failures import bad_input
from plantwire.cli.rest_options import RestFlags
from plantwire.cli.study_options import values_by_path
from plantwire.cli.targets import load_target

WIDEST = 12
"""With more columns than this, the table has a row for each entry that is not zero."""


def linearise(
    target: options.Target,
    *,
    inputs: Annotated[list[str] | None, options.paths_flag("--inputs", "The inputs u: a.x,b.y.")] = None,
    outputs: Annotated[list[str] | None, options.paths_flag("--outputs", "The outputs y. Default: the states.")] = None,
    at: Annotated[
        list[str] | None, Option("--at", metavar="PATH=VALUE", help="Take it here, and not at the steady state.")
    ] = None,
    affine: Annotated[bool, Option("--affine", help="Give f and g of x' = f(x) + g(x) u there instead.")] = False,
    delay_states: Annotated[
        int | None, Option("--delay-states", metavar="N", min=1, help="States that stand for each transport delay.")
    ] = None,
    params: options.ParamFlags,
    rest: RestFlags,
    out: options.Out = None,
    plot: options.Plot = None,
) -> None:
    """Linearise a plant around its steady state.

    The table has A beside B, over C beside D.
    """
    from plantwire import studies
    from plantwire.compose import flatten

    check_destinations((out, TABLE), (plot, PICTURE), reading=[params.params_file])
    search, given = rest.read(), params.read()
    if at and (flag := next((name for name, value in search.items() if value and name != "time"), None)):
        raise bad_input(f"--{flag} is for the search of a steady state, and --at gives the point. Keep one")
    model = flatten(load_target(target))
    point = values_by_path("--at", at) or studies.steady_state(model, params=given, **search)
    keywords: dict[str, Any] = {"inputs": options.listed(inputs), "at": point, "params": given if at else None}
    result: studies.ControlAffine | studies.Linearisation
    if affine:
        result = studies.control_affine(model, outputs=options.listed(outputs), loops=True, **keywords)
    else:
        observed = options.listed(outputs) or None
        result = studies.linearise(model, outputs=observed, time=search["time"], delay_states=delay_states, **keywords)
    if isinstance(point, studies.SteadyState):
        say(f"At a steady state that is {point.verdict}:")
    _show(result.to_frame())
    save_and_plot(result, out, plot)


def _show(frame: Any) -> None:
    rows = list(zip(frame.index, frame.to_numpy().tolist(), strict=True))
    if len(frame.columns) <= WIDEST:
        show_table(["of", *frame.columns], [[name, *row] for name, row in rows])
    else:
        entries = [[name, *each] for name, row in rows for each in zip(frame.columns, row, strict=True) if each[1]]
        show_table(["of", "wrt", "value"], entries)
