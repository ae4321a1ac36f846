"""`plantwire run`: simulate a plant, and save or show the result."""

from typing import TYPE_CHECKING

from plantwire.cli import options
from plantwire.cli.console import progress_bar, say, wrote
from plantwire.cli.destinations import PICTURE, TABLE, check_destinations
from plantwire.cli.targets import load_target

if TYPE_CHECKING:
    pass


def run(
    target: options.Target,
    *,
    stop: options.Stop = None,
    step: options.Step = None,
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
    """Simulate a plant.

    A run that fails still saves its rows up to then.
    """
    from plantwire.engine import Simulator

    check_destinations((out, TABLE), (plot, PICTURE), reading=[input_file, params.params_file])
    values, inputs = params.read(), table.read(input_file)
    simulator = Simulator(load_target(target), engine=engine)
    with progress_bar(target) as progress:
        result = simulator.run(
            stop,
            step,
            params=values,
            inputs=inputs,
            hold=hold,
            outputs=options.listed(outputs) or None,
            rtol=rtol,
            atol=atol,
            progress=progress,
        )
    say(result)
    if out:
        result.save(out)
    if plot:
        result.plot(file=plot)
    wrote(out, plot)
