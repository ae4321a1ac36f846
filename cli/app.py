"""The `plantwire` program, put together from its commands."""

import dataclasses
import functools
import importlib
import inspect
import io
import sys
from collections.abc import Callable, Sequence
from typing import Annotated, Any

import typer

from plantwire.cli.console import say
from plantwire.cli.failures import reported

COMMANDS = (
    "list",
    "run",
    "check",
    "draw",
    "export",
    "verify",
    "sensitivity",
    "ensemble",
    "calibrate",
    "steady",
    "continuation",
    "linearise",
    "reproduce",
)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line on `arguments`, or on those of the process, and return the exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        typer.main.get_command(_program()).main(arguments, prog_name="plantwire", windows_expand_args=False)
    except SystemExit as end:
        return int(end.code or 0)
    return 0


def _program() -> typer.Typer:
    program = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120},
    )
    program.callback()(_plantwire)
    for name in COMMANDS:
        module = importlib.import_module(f"plantwire.cli.commands.{name}")
        program.command(name)(_command(getattr(module, f"{name}_", None) or getattr(module, name)))
    return program


def _version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        say(f"plantwire {version('plantwire')}")
        raise typer.Exit


def _plantwire(
    version: Annotated[bool, typer.Option("--version", callback=_version, help="Show the version and exit.")] = False,
) -> None:
    """Model, simulate and export process plants.

    The exit status is 0, 1 for a failed check or run, and 2 for bad input. To begin:

    \b
      plantwire run two-stage --out two-stage.csv --plot two-stage.png
    """


def _command(function: Callable[..., None]) -> Callable[..., None]:
    """The function with its errors reported, and with a flag for each field of an argument that is a dataclass."""
    parameters = inspect.signature(function, eval_str=True).parameters.values()
    groups: dict[str, Any] = {
        each.name: each.annotation for each in parameters if dataclasses.is_dataclass(each.annotation)
    }
    fields = {name: inspect.signature(group).parameters for name, group in groups.items()}

    @functools.wraps(function)
    def command(**given: Any) -> None:
        with reported():
            grouped = {name: groups[name](**{key: given.pop(key) for key in keys}) for name, keys in fields.items()}
            function(**given, **grouped)

    flags = [
        flag.replace(kind=inspect.Parameter.KEYWORD_ONLY)
        for each in parameters
        for flag in (fields[each.name].values() if each.name in groups else [each])
    ]
    vars(command)["__signature__"] = inspect.Signature(flags)
    command.__annotations__ = {flag.name: flag.annotation for flag in flags}
    return command
