"""`plantwire verify`."""

from typing import Annotated, Any

import typer
from typer import Argument, Option

from plantwire.cli import options
from plantwire.cli.console import progress_bar, say
from plantwire.cli.destinations import PICTURE, TABLE, check_destinations, save_and_plot
from plantwire.cli.failures import FAILED
from plantwire.cli.targets import load_target

_TABLES = (".csv", ".tsv", ".txt", ".dat", ".gz", ".xlsx", ".parquet")

File = Annotated[str, Argument(metavar="FILE.fmu", help="The FMU to check.", show_default=False)]
Against = Annotated[
    str,
    Option("--against", metavar="TARGET", help="A built-in plant, file.py:Name, an .fmu file, or a table of results."),
]
Pairs = Annotated[
    list[str] | None,
    Option("--map", metavar="NAME=PATH", help="Pair a name of the FMU with the reference's. Repeatable."),
]
Tolerance = Annotated[
    float, Option("--tolerance", metavar="NUMBER", help="The largest deviation, as a fraction of a variable's size.")
]
Kind = Annotated[str | None, Option("--kind", metavar="NAME", help="Run only model-exchange, or only co-simulation.")]
CommunicationStep = Annotated[Any, options.time_flag("--communication-step", "A fixed step for the FMU.")]
Clock = Annotated[str | None, Option("--clock", metavar="UNIT", help="The FMU's unit of time, if it does not say.")]
TimeUnit = Annotated[str | None, Option("--time-unit", metavar="UNIT", help="The unit of a table's bare times.")]


def verify(
    file: File,
    *,
    against: Against,
    stop: options.Stop = None,
    step: options.Step = None,
    params: options.ParamFlags,
    input_file: options.InputFile = None,
    hold: options.Hold = False,
    outputs: options.Outputs = None,
    pairs: Pairs = None,
    tolerance: Tolerance = 1e-4,
    kind: Kind = None,
    communication_step: CommunicationStep = None,
    clock: Clock = None,
    time_unit: TimeUnit = None,
    out: options.Out = None,
    plot: options.Plot = None,
    rtol: options.Rtol = 1e-9,
    atol: options.Atol = 1e-12,
    engine: options.Engine = "native",
    table: options.TableFlags,
) -> None:
    """Validate an FMU, and compare it with a plant or a table.

    Both get the same parameters and inputs. The status is 1 where a deviation is past the tolerance.
    """
    from plantwire import fmus

    check_destinations((out, TABLE), (plot, PICTURE), reading=[against, input_file, params.params_file])
    reference = against if against.lower().endswith(_TABLES) else load_target(against)
    with progress_bar(file) as progress:
        verification = fmus.verify(
            file,
            reference,
            stop=stop,
            step=step,
            params=params.read(),
            inputs=table.read(input_file),
            hold=hold,
            outputs=options.listed(outputs) or None,
            names=options.pairs("--map", pairs, "y=tank.level"),
            tolerance=tolerance,
            kind=kind,
            communication_step=communication_step,
            clock=clock,
            time_unit=time_unit,
            rtol=rtol,
            atol=atol,
            engine=engine,
            progress=progress,
        )
    say(verification)
    save_and_plot(verification, out, plot)
    if not verification.ok:
        raise typer.Exit(FAILED)
