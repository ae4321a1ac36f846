"""`plantwire reproduce`: run a published study, and compare its claims with the results."""

import json
from typing import Annotated, Any

from typer import Argument, Option

from plantwire.cli import options
from plantwire.cli.console import say, wrote
from plantwire.cli.failures import bad_input


def reproduce(
    study: Annotated[str, Argument(metavar="STUDY", help="One of those that `plantwire list` shows.")],
    *,
    scenarios: Annotated[
        list[str] | None,
        Option("--scenario", metavar="NAMES", help="Run only these. 'static' gives the values that need no run."),
    ] = None,
    settings: Annotated[
        list[str] | None,
        Option("--set", metavar="KEY=VALUE", help="Change a setting: t_end=50 or 'limits=[0, 2]'. Repeatable."),
    ] = None,
    as_json: Annotated[bool, Option("--json", help="Print each scenario's results as JSON, and nothing else.")] = False,
    figures: Annotated[
        str | None,
        Option("--figures", metavar="FOLDER", help="Where the figures go: 'figures' by default, nowhere with --json."),
    ] = None,
    no_figures: Annotated[bool, Option("--no-figures", help="Draw no figures.")] = False,
    rtol: options.Rtol = 1e-10,
    atol: options.Atol = 1e-12,
    engine: options.Engine = "native",
) -> None:
    """Run a published study, judge its claims, and draw its figures.

    A claim that fails is a finding, so the exit status stays 0.
    """
    from plantwire.blocks.errors import InputError, warn_user
    from plantwire.library import papers
    from plantwire.library.papers.study import Reproduction, figure_folder

    typed = {key: _value(text) for key, text in options.pairs("--set", settings, "t_end=50").items()}
    changes = {"rtol": rtol, "atol": atol, "engine": engine} | typed
    chosen = None if not scenarios else options.listed(scenarios) or scenarios
    chosen_study = papers.load(study)
    if figures is not None and no_figures:
        raise bad_input("give --figures or --no-figures, not both")
    if figures is not None:
        figure_folder(figures)
    found = Reproduction(chosen_study, chosen, changes)
    if as_json:
        finite = json.loads(json.dumps(found.results), parse_constant=lambda _: None)  # JSON has no infinity
        say(json.dumps(finite, indent=2))
    else:
        say(found)
    if figures is not None:
        wrote(*map(str, found.plot(figures)))
    elif not (as_json or no_figures) and found.runs:
        try:
            wrote(*map(str, found.plot("figures")))
        except InputError as error:  # the user did not ask for figures, so this is only a warning
            warn_user(f"the figures are not saved: {error}. Give --figures FOLDER")


def _value(text: str) -> Any:
    try:
        return None if text == "None" else json.loads(text)
    except ValueError:
        return text
