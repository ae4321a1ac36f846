"""`plantwire run`: simulate a plant, and save or show the result."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from plantwire.cli import options
from plantwire.cli.console import progress_bar, remark, say, show_table, wrote
from plantwire.cli.destinations import PICTURE, TABLE, check_destinations, spare_name
from plantwire.cli.failures import bad_input
from plantwire.cli.targets import load_target

if TYPE_CHECKING:
    from plantwire.compose import Model
    from plantwire.engine import Result
    from plantwire.engine.results import ErrorEstimate

Report = Annotated[
    str | None, Option("--report", metavar="FILE", help="Save an .html page: click a block to see its curves.")
]
SaveState = Annotated[
    str | None, Option("--save-state", metavar="FILE", help="Save the state at the end, for --resume.")
]
MaxStep = Annotated[Any, options.time_flag("--max-step", "The solver's longest step.")]
Method = Annotated[str, Option("--method", metavar="NAME", help="auto, rodas5p (stiff) or dopri5 (explicit).")]
Confirm = Annotated[
    bool, Option("--confirm", help="Repeat the run in an independent way, and show each variable's estimated error.")
]

MOST_SHOWN = 30
MOST_ERRORS_SHOWN = 10


def run(
    target: options.Target,
    *,
    stop: options.Stop = None,
    step: options.Step = None,
    start: options.StartFlags,
    params: options.ParamFlags,
    input_file: options.InputFile = None,
    hold: options.Hold = False,
    outputs: options.Outputs = None,
    out: options.Out = None,
    plot: options.Plot = None,
    report: Report = None,
    save_state: SaveState = None,
    rtol: options.Rtol = 1e-6,
    atol: options.Atol = 1e-8,
    engine: options.Engine = "native",
    method: Method = "auto",
    max_step: MaxStep = None,
    confirm: Confirm = False,
    table: options.TableFlags,
) -> None:
    """Simulate a plant.

    A run that fails still saves its rows up to then, never over a file that exists, and ends with the status 1.
    """
    from plantwire.engine import SimulationError, Simulator
    from plantwire.engine.requests import variable_paths
    from plantwire.files.writing import check_sheet_size

    if hold and input_file is None:
        raise bad_input("--hold is for a table, but there is none. Add --input FILE")
    files, reading = [(out, TABLE), (plot, PICTURE), (report, (".html", ".htm"))], [input_file, params.params_file]
    check_destinations(*files, reading=[*reading, start.resume])
    if save_state is not None:  # it may replace the state that the run goes on from
        check_destinations(*files, (save_state, ()), reading=[*reading, target, target.rpartition(":")[0]])
    settings: dict[str, Any] = {"params": params.read(), "inputs": table.read(input_file), "hold": hold}
    settings |= {"rtol": rtol, "atol": atol, "method": method, "max_step": max_step, "confirm": confirm, **vars(start)}
    simulator = Simulator(load_target(target), engine=engine)
    paths = _kept(simulator.model, options.listed(outputs))
    if out and out.lower().endswith(".xlsx"):  # refuse before the run what is too large for a workbook
        columns = len(paths or variable_paths(simulator.model)) + 1
        check_sheet_size(out, start.rows(simulator.model, stop, step), columns)
    try:
        with progress_bar(target) as progress:
            result = simulator.run(stop, step, outputs=None if report else paths or None, progress=progress, **settings)
    except SimulationError as error:
        if len(error.result.time) and (out or plot or report):
            remark("warning", f"the run failed, so the files end at {_end(error.result)}", "yellow")
            _save(error.result, paths, spare_name(out), spare_name(plot), spare_name(report))
        raise
    _save(result, paths, out, plot, report)
    if save_state is not None:  # last, so that a command that fails can be given again
        result.state.save(save_state)
        wrote(save_state)
    _summarise(result, simulator.model, paths)
    if result.errors is not None:
        _show_errors(result.errors, simulator.model)
    if input_file is not None:
        _name_undriven(result, input_file)


def _kept(model: "Model", names: list[str]) -> tuple[str, ...]:
    """The paths that `--outputs` selects. Misspelt ones, also in the plant's own plot, are refused before the run."""
    from plantwire.engine.requests import output_paths

    if not names and model.block.experiment:
        output_paths(model, model.block.experiment.plot)
    return output_paths(model, [name for name in names if name != "time" or name in model.entries])


def _save(result: "Result", paths: tuple[str, ...], out: str | None, plot: str | None, report: str | None) -> None:
    if out:
        result.save(out, *paths)
    if plot:
        result.plot(*paths, file=plot)
    if report:
        result.report(report)
    wrote(out, plot, report)


def _end(result: "Result") -> str:
    return f"{result.time[-1]:.6g} {result.units['time']}"


def _name_undriven(result: "Result", file: str) -> None:
    from plantwire.blocks.errors import listing
    from plantwire.blocks.variables import Role
    from plantwire.engine.results import model_of, request_of

    declared, driven = model_of(result).inputs, request_of(result).driven
    inputs = [each.path for row, each in enumerate(declared) if each.role == Role.INPUT and row not in driven]
    if inputs:
        say(f"\nInputs that stayed constant, since {file} has no column for them: {listing(inputs)}")


def _summarise(result: "Result", model: "Model", paths: tuple[str, ...]) -> None:
    import numpy as np

    from plantwire.compose.structure.balance import count
    from plantwire.engine.curves import main_paths
    from plantwire.engine.results import courses_of, request_of

    work = f"{count(result.stats.steps, 'step')} and {count(result.stats.events, 'event')}"
    work += f" on the {result.engine} engine"
    say(f"{model.name} ran to {_end(result)}: {count(len(result.time), 'row')}, {work}.\n")
    shown = list(paths) or main_paths(model, request_of(result).outputs)
    courses = courses_of(result, shown[:MOST_SHOWN], 100)
    rows = [
        (path, float(result[path][0]), float(result[path][-1]), *course.extremes, model.unit(path))
        for path, course in courses.items()
    ]
    show_table(["variable", "first", "last", "lowest", "highest", "unit"], rows)
    if doubts := [each.doubt for each in courses.values() if each.doubt]:
        say(f"Some lowest and highest values are only those of the rows, since {doubts[0]}")
    if more := len(paths or main_paths(model, request_of(result).outputs, most=None)) - len(rows):
        say(f"and {more:,} more. --outputs chooses what to show, plot and save")
    for path in courses:
        values = result[path]
        if undefined := int(np.isnan(values).sum()):
            doc = model.entry(path).variable.doc
            say(f"{path} is undefined (nan) in {undefined:,} of the rows{f': {doc}' if doc else ''}")


def _show_errors(errors: "Mapping[str, ErrorEstimate]", model: "Model") -> None:
    from plantwire.engine.repeats.confirmation import ACCEPTED, worst_first

    paths = worst_first(model, errors.items())
    if not paths:
        return
    largest = errors[paths[0]].relative
    if math.isnan(largest):
        say("\nNot confirmed: the repeat failed, so the errors are unknown.")
        return
    verdict = "Confirmed: no error is" if largest <= ACCEPTED else "Not confirmed: some errors are"
    say(f"\n{verdict} above {ACCEPTED:g} of the variable's range. The largest:\n")
    rows = [
        (path, float(f"{error:.2g}"), model.unit(path), float(f"{relative:.2g}"), time)
        for path in paths[:MOST_ERRORS_SHOWN]
        for error, relative, time in [errors[path]]
    ]
    show_table(["variable", "error", "unit", "of its range", f"at time [{model.time_unit}]"], rows)
