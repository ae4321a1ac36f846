"""`plantwire ensemble`: many runs of one plant, over a grid or a sample of its parameters."""

from typing import TYPE_CHECKING, Annotated, Any

from typer import Exit, Option

from plantwire.cli import options, study_options
from plantwire.cli.console import progress_bar, say, show_table
from plantwire.cli.destinations import PICTURE, TABLE, check_destinations, save_and_plot
from plantwire.cli.failures import FAILED
from plantwire.cli.options import paths_flag
from plantwire.cli.study_options import refuse_unused, values_flag
from plantwire.cli.targets import load_target

if TYPE_CHECKING:
    from plantwire.compose import Model
    from plantwire.engine import Ensemble

Wrt = Annotated[list[str] | None, paths_flag("--wrt", "Parameters, states (their start) or parts to vary by --spread.")]
Grid = Annotated[list[str] | None, values_flag("--grid", "A,B,C", "In place of a sample, run all combinations.")]
Runs = Annotated[int | None, Option("--runs", metavar="N", min=1, help="The size of the sample. Default: 256.")]
Design = Annotated[str | None, Option("--design", metavar="NAME", help="lhs (default), sobol or random.")]

MOST_SHOWN = 30


def ensemble(
    target: options.Target,
    *,
    wrt: Wrt = None,
    spread: study_options.Spread = None,
    bounds: study_options.Bounds = None,
    log: study_options.Log = None,
    runs: Runs = None,
    design: Design = None,
    seed: options.Seed = 0,
    grid: Grid = None,
    place: study_options.PlaceFlags,
    stop: options.Stop = None,
    step: options.Step = None,
    start: options.StartFlags,
    params: options.ParamFlags,
    input_file: options.InputFile = None,
    hold: options.Hold = False,
    outputs: options.Outputs = None,
    out: options.Out = None,
    plot: options.Plot = None,
    rtol: options.Rtol = 1e-6,
    atol: options.Atol = 1e-8,
    engine: options.Engine = "native",
    table: options.TableFlags,
) -> None:
    """Run a plant many times, with other parameters each time.

    If some runs fail, the files still have all runs, and the status is 1.
    """
    from plantwire import studies
    from plantwire.engine import Simulator
    from plantwire.files.writing import check_sheet_size

    check_destinations((out, TABLE), (plot, PICTURE), reading=[input_file, params.params_file, start.resume])
    run: dict[str, Any] = {"params": params.read(), "inputs": table.read(input_file), "hold": hold}
    run |= {"rtol": rtol, "atol": atol} | place.read() | vars(start)
    simulator = Simulator(load_target(target), engine=engine)
    if grid:
        sampling = {"wrt": wrt, "spread": spread, "bounds": bounds, "log": log, "runs": runs, "design": design}
        refuse_unused("is for a sample, so it does not go with --grid", **sampling)
        axes = options.pairs("--grid", grid, "tank.volume=1,2,4").items()
        varied = studies.grid({path: list(map(options.number_or_text, options.listed([text]))) for path, text in axes})
        shared = study_options.without(simulator, run["params"], varied)
    else:
        ranges, shared = study_options.ranges(simulator, options.listed(wrt), bounds, spread, run)
        varied = studies.sample(ranges, runs or 256, design=design or "lhs", log=study_options.read_log(log), seed=seed)
    run |= {"params": shared | varied, "outputs": options.listed(outputs) or _main_outputs(simulator.model)}
    if out:  # refuse before the runs what is too long for a workbook
        check_sheet_size(out, len(next(iter(varied.values()))) * start.rows(simulator.model, stop, step), 3)
    with progress_bar(target) as progress:
        found = simulator.run_many(stop, step, progress=progress, **run)
    save_and_plot(found, out, plot if found.ok.any() else None)
    _summarise(found)
    if found.failures:
        raise Exit(FAILED)


def _main_outputs(model: "Model") -> list[str] | None:
    experiment = model.block.experiment
    return list(experiment.plot if experiment else ()) or list(model.state_paths) or None


def _summarise(found: "Ensemble") -> None:
    import numpy as np

    end = f"{found.time[-1]:.6g} {found.units['time']}"
    say(f"{found.runs - len(found.failures):,} of {found.runs:,} runs reached {end}.")
    if found.ok.any():
        say()
        rows = [
            (path, *np.quantile(found[path][found.ok, -1], [0, 0.05, 0.5, 0.95, 1]).tolist(), found.units[path])
            for path in list(found)[:MOST_SHOWN]
        ]
        show_table(["at the end", "lowest", "5 %", "median", "95 %", "highest", "unit"], rows)
        if len(found) > MOST_SHOWN:
            say(f"and {len(found) - MOST_SHOWN:,} more")
