"""`plantwire sensitivity`: how much each parameter matters, locally or over whole ranges."""

from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from plantwire.cli import options, study_options
from plantwire.cli.console import progress_bar, remark, say, show_table
from plantwire.cli.destinations import PICTURE, TABLE, check_destinations, save_and_plot
from plantwire.cli.failures import bad_input
from plantwire.cli.options import paths_flag
from plantwire.cli.study_options import refuse_unused
from plantwire.cli.targets import load_target

if TYPE_CHECKING:
    from plantwire.studies import GlobalSensitivities, Sensitivities

Of = Annotated[list[str], paths_flag("--of", "The variables that respond.")]
Wrt = Annotated[list[str] | None, paths_flag("--wrt", "Parameters, states (their start) or parts. Local default: all.")]
Form = Annotated[
    str | None, Option("--form", metavar="NAME", help="Local: raw (default), semi, relative or typical, for the files.")
]
Global = Annotated[str | None, Option("--global", metavar="METHOD", help="sobol or morris, over whole ranges.")]
Samples = Annotated[
    int | None, Option("--samples", metavar="N", help="Global: base samples. Default: 1024 (sobol), 32 (morris).")
]
Measure = Annotated[
    str | None,
    Option("--measure", metavar="NAME", help="Global: final (default), mean, min, max, integral; none for each row."),
]


def sensitivity(
    target: options.Target,
    *,
    of: Of,
    wrt: Wrt = None,
    form: Form = None,
    noise: study_options.Noise = None,
    method: Global = None,
    bounds: study_options.Bounds = None,
    spread: study_options.Spread = None,
    log: study_options.Log = None,
    samples: Samples = None,
    measure: Measure = None,
    seed: options.Seed = 0,
    place: study_options.PlaceFlags,
    stop: options.Stop = None,
    step: options.Step = None,
    start: options.StartFlags,
    params: options.ParamFlags,
    input_file: options.InputFile = None,
    hold: options.Hold = False,
    out: options.Out = None,
    plot: options.Plot = None,
    rtol: options.Rtol = 1e-6,
    atol: options.Atol = 1e-8,
    engine: options.Engine = "native",
    table: options.TableFlags,
) -> None:
    """Rank parameters by their effect on some variables.

    The sensitivities are local, at the present values, unless --global is given. With --noise, it also tells which
    parameters could be found from measurements at the rows of the run.
    """
    from plantwire import studies
    from plantwire.engine import Simulator
    from plantwire.studies.sensitivity.results import check_form

    if method is None:
        global_only = {"bounds": bounds, "spread": spread, "log": log, "samples": samples, "measure": measure}
        refuse_unused("is for a global study. Add --global sobol or --global morris", **global_only, **vars(place))
        check_form(form or "raw")
    elif method in ("sobol", "morris"):
        refuse_unused(
            "is for local sensitivities, so it does not go with --global", form=form, noise=noise, **vars(start)
        )
    else:
        raise bad_input(f"--global takes sobol or morris, not {method!r}")
    check_destinations((out, TABLE), (plot, PICTURE), reading=[input_file, params.params_file, start.resume])
    deviations = study_options.values_by_path("--noise", noise)
    run: dict[str, Any] = {"params": params.read(), "inputs": table.read(input_file), "hold": hold}
    run |= {"stop": stop, "step": step, "rtol": rtol, "atol": atol}
    simulator, variables, paths = Simulator(load_target(target), engine=engine), options.listed(of), options.listed(wrt)
    found: Sensitivities | GlobalSensitivities
    with progress_bar(target) as progress:
        if method is None:
            found = studies.sensitivities(simulator, variables, paths or None, progress=progress, **run, **vars(start))
            found = found.scaled(form or "raw")
        else:
            ranges, run["params"] = study_options.ranges(simulator, paths, bounds, spread, run)
            run |= {"measure": None if measure == "none" else measure or "final", "log": study_options.read_log(log)}
            run |= place.read() | ({} if samples is None else {"samples": samples})
            study = studies.sobol_indices if method == "sobol" else studies.morris_indices
            found = study(simulator, variables, ranges, seed=seed, progress=progress, **run)
    save_and_plot(found, out, plot)
    if isinstance(found, studies.Sensitivities):
        _show_local(found, deviations)
    else:
        _show_global(found)


def _show_local(found: "Sensitivities", noise: dict[str, Any]) -> None:
    raw, relative, end = found.scaled("raw"), found.scaled("relative"), f"{found.time[-1]:g}"
    for path in found.of:
        rows = [
            (name, row["value"], row["rms"], raw[path, name][-1], relative[path, name][-1])
            for name, row in found.ranking(path).iterrows()
        ]
        show_table(["parameter", "value", "rms effect", f"dy/dp at {end}", f"(p/y) dy/dp at {end}"], rows, title=path)
        say()
    if noise:
        known = found.identifiability(noise)
        rows = [(name, row["error"], 100 * row["relative error"]) for name, row in known.to_frame().iterrows()]
        show_table(["parameter", "standard error", "in %"], rows, title=f"From measurements at {len(found.time)} times")
        say(f"\nThe collinearity index is {known.collinearity():.3g}.")
        say(f"These can be fitted together: {', '.join(known.subset()) or 'none'}")
        for name, reason in known.reasons().items():
            remark("warning", f"{name} cannot be determined: {reason}", "yellow")


def _show_global(found: "GlobalSensitivities") -> None:
    mean = "" if found.time is None else ", as means over the rows"
    say(f"{found.method} indices from {found.ensemble.runs:,} runs{mean}; _conf is half of a 95 % interval.")
    for path in found.of:
        ranking = found.ranking(path)
        say()
        show_table(["parameter", *ranking.columns], ranking.itertuples(), title=f"{found.measure} {path}".strip())
