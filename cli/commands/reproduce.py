"""`plantwire reproduce`: run a published study, and set its claims beside the results."""

import json
from typing import Annotated, Any

from typer import Argument, Option

from plantwire.cli import options
from plantwire.cli.console import say, wrote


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
    figures: Annotated[str | None, Option("--figures", metavar="FOLDER", help="Save the figures there.")] = None,
    rtol: options.Rtol = 1e-10,
    atol: options.Atol = 1e-12,
    engine: options.Engine = "native",
) -> None:
    """Run a published study, and judge its claims.

    A claim that fails is a finding, so the exit status stays 0.
    """
    from plantwire.library import papers
    from plantwire.library.papers.study import Reproduction, figure_folder

    typed = {key: _value(text) for key, text in options.pairs("--set", settings, "t_end=50").items()}
    overrides = {"rtol": rtol, "atol": atol, "engine": engine} | typed
    chosen = None if not scenarios else options.listed(scenarios) or scenarios
    chosen_study = papers.load(study)
    if figures is not None:
        figure_folder(figures)
    found = Reproduction(chosen_study, chosen, overrides)
    if as_json:
        finite = json.loads(json.dumps(found.results), parse_constant=lambda _: None)  # JSON has no infinity
        say(json.dumps(finite, indent=2))
    else:
        say(found)
    if figures is not None:
        wrote(*map(str, found.plot(figures)))


def _value(text: str) -> Any:
    try:
        return None if text == "None" else json.loads(text)
    except ValueError:
        return text
