"""`plantwire calibrate`: fit a plant's parameters to measurements."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Exit, Option

from plantwire.cli import options, study_options
from plantwire.cli.console import progress_bar, say, show_table, wrote
from plantwire.cli.destinations import PICTURE, TABLE, check_destinations, spare_name
from plantwire.cli.failures import FAILED, bad_input
from plantwire.cli.options import paths_flag
from plantwire.cli.study_options import values_by_path, values_flag
from plantwire.cli.targets import load_target

if TYPE_CHECKING:
    from plantwire.compose import Model
    from plantwire.studies import Calibration, Measurements

Data = Annotated[list[str], Option("--data", metavar="FILE", help="A table of measurements. One for each experiment.")]
Inputs = Annotated[
    list[str] | None, Option("--input", metavar="FILE", help="A table of inputs: one for all, or one for each --data.")
]
Wrt = Annotated[list[str] | None, paths_flag("--wrt", "What to fit. Default: all that has a --guess or --bounds.")]
Own = Annotated[list[str] | None, paths_flag("--own", "Fit these for each experiment on its own.")]
Of = Annotated[list[str] | None, paths_flag("--of", "Fit only to these of the measured variables.")]
Guess = Annotated[list[str] | None, values_flag("--guess", "VALUE", "Where the search begins.")]
Weights = Annotated[list[str] | None, values_flag("--weights", "NUMBER", "What a variable's residuals are times.")]
Starts = Annotated[int, Option("--starts", metavar="N", min=1, help="Search from this many points.")]
SaveParams = Annotated[
    str | None, Option("--save-params", metavar="FILE", help="Save the shared estimates as .toml, for --params.")
]


def calibrate(
    target: options.Target,
    *,
    data: Data,
    wrt: Wrt = None,
    own: Own = None,
    of: Of = None,
    guess: Guess = None,
    bounds: study_options.Bounds = None,
    log: study_options.Log = None,
    noise: study_options.Noise = None,
    weights: Weights = None,
    starts: Starts = 1,
    seed: options.Seed = 0,
    workers: options.Workers = None,
    confidence: study_options.Confidence = 0.95,
    start: options.StartFlags,
    params: options.ParamFlags,
    input_files: Inputs = None,
    hold: options.Hold = False,
    out: options.Out = None,
    plot: options.Plot = None,
    save_params: SaveParams = None,
    rtol: options.Rtol = 1e-6,
    atol: options.Atol = 1e-8,
    engine: options.Engine = "native",
    table: options.TableFlags,
) -> None:
    """Fit parameters and start values to measurements.

    Columns of the data that name free inputs drive them, unless there is an --input. The flags for tables apply to the
    data, but --gaps fills only the inputs. The status is 1 if the search does not converge.
    """
    from plantwire import studies
    from plantwire.engine import Simulator

    reading = [*data, *(input_files or ()), params.params_file, start.resume]
    check_destinations((out, TABLE), (plot, PICTURE), (save_params, [".toml"]), reading=reading)
    experiments = _experiments(data, input_files or [], options.listed(own), table)
    simulator = Simulator(load_target(target), engine=engine)
    guesses = values_by_path("--guess", guess)
    with progress_bar(target) as progress:
        fit = studies.calibrate(
            simulator,
            experiments,
            options.listed(wrt) or None,
            of=options.listed(of),
            guess=guesses,
            bounds=study_options.read_bounds(bounds),
            log=study_options.read_log(log),
            noise=values_by_path("--noise", noise),
            weights=values_by_path("--weights", weights),
            starts=starts,
            confidence=confidence,
            seed=seed,
            params=study_options.without(simulator, params.read(), guesses),
            hold=hold,
            rtol=rtol,
            atol=atol,
            workers=workers,
            progress=progress,
            **vars(start),
        )
    _summarise(fit, simulator.model)
    if not fit.converged:
        out, save_params, plot = map(spare_name, (out, save_params, plot))
    if out:
        fit.save(out)
    if save_params:
        _save_params(fit, simulator.model, save_params)
    if plot:
        fit.plot(file=plot)
    wrote(out, save_params, plot)
    if not fit.converged:
        raise Exit(FAILED)


def _experiments(data: list[str], inputs: list[str], own: list[str], table: options.TableFlags) -> "list[Measurements]":
    from plantwire.studies import Measurements

    if len(inputs) not in (0, 1, len(data)):
        raise bad_input(
            f"there are {len(inputs)} --input files for {len(data)} --data files. Give one, or one for each"
        )
    if len(set(data)) < len(data):
        raise bad_input("--data names one file twice")
    study_options.refuse_unused("fills the gaps of an --input, and there is none", gaps=None if inputs else table.gaps)
    shared = ("gaps", "censored", "delimiter", "decimal", "dayfirst", "timezone", "encoding")
    dialect = options.TableFlags(**{name: getattr(table, name) for name in shared})
    feeds = [dialect.read(file) for file in inputs] or [None]
    stems = [Path(file).name.partition(".")[0] for file in data]
    names = stems if len(set(stems)) == len(stems) else data
    return [
        Measurements(replace(table, gaps=None).read(file), name=name, inputs=feeds[k % len(feeds)], wrt=own)
        for k, (file, name) in enumerate(zip(data, names, strict=True))
    ]


def _summarise(fit: "Calibration", model: "Model") -> None:
    estimates = fit.to_frame()
    say(f"{model.name} was fitted to {len(fit.residuals):,} measurements; intervals at {100 * fit.confidence:g} %.\n")
    show_table(["parameter", *estimates.columns], estimates.itertuples())
    say()
    residuals = [(path, each, model.unit(path)) for path, each in fit.rmse.items()]
    show_table(["variable", "rms residual", "unit"], residuals)
    correlation, names = fit.correlation.to_numpy(), list(estimates.index)
    pairs = [(names[i], names[j], correlation[i, j]) for j in range(len(names)) for i in range(j)]
    if strong := sorted((each for each in pairs if abs(each[2]) > 0.8), key=lambda each: -abs(each[2])):
        say()
        show_table(["parameter", "and", "correlation"], strong)


def _save_params(fit: "Calibration", model: "Model", file: str) -> None:
    from plantwire.files.parameters import ParameterEntry, write_params

    notes = {path: "fitted, from {:.6g} to {:.6g}".format(*fit.intervals[path]) for path in fit.params}
    write_params(file, [ParameterEntry(path, fit.estimates[path], model.unit(path), notes[path]) for path in notes])
