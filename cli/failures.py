"""From errors and warnings to plain messages and exit statuses."""

import contextlib
import os
import re
import sys
import sysconfig
import traceback
import warnings
from collections.abc import Iterator

import typer

from plantwire.cli.console import remark

FAILED = 1
BAD_INPUT = 2
INTERRUPTED = 130

_KEYWORDS = (
    "gaps|time|names|columns|units|select|tags|missing|censored|sort|delimiter|decimal|dayfirst|timezone|encoding|sheet"
    "|stop"
)
_KEYWORD = re.compile(rf"(?<= )({_KEYWORDS})=(True|False|'[^']*'|\[(?:'[^']*'|[^\]])*\]|\{{[^}}]*\}}|(?= |$))")
_ADVICE = re.compile(r"\b(?:[Pp]ass|such as|list it in) .*")


def bad_input(message: str) -> Exception:
    """The error to raise for arguments that cannot be used."""
    from plantwire.blocks.errors import InputError

    return InputError(message)


@contextlib.contextmanager
def reported() -> Iterator[None]:
    """Print each warning as a line, and end with a message and an exit status in place of a traceback."""
    shown: set[str] = set()

    def show(message: Warning | str, *_: object) -> None:
        line = with_flags(" ".join(str(message).split()))
        if line not in shown:
            shown.add(line)
            remark("warning", line, "yellow")

    with warnings.catch_warnings():
        warnings.showwarning = show  # type: ignore[assignment]
        try:
            yield
        except (typer.Exit, typer.BadParameter, BrokenPipeError):
            raise
        except KeyboardInterrupt:
            remark("stopped", "interrupted", "red")
            raise typer.Exit(INTERRUPTED) from None
        except (Exception, SystemExit) as error:
            if os.environ.get("PLANTWIRE_TRACEBACK"):
                traceback.print_exc()
            message, status = _explained(error)
            remark("error", message, "red")
            raise typer.Exit(status) from None


def with_flags(message: str) -> str:
    """The message with the keywords that it advises spelt as flags: `decimal=','` becomes `--decimal ','`."""

    def flag(found: re.Match[str]) -> str:
        name, value = found.groups()
        if value in ("True", "False"):
            return f"--{'no-' * (value == 'False')}{name}"
        if value.startswith(("[", "{")):
            value = value.replace(": None}", ": }")
            value = repr(value[1:-1].replace("': ", "=").replace(": ", "=").replace("', ", ",").replace("'", ""))
        return f"--{name} {value}".strip()

    advised = _ADVICE.sub(lambda advice: _KEYWORD.sub(flag, advice[0]), message)
    return re.sub(r",? to read_table", "", advised).replace("with None for bare", "with no unit for bare")


def _explained(error: BaseException) -> tuple[str, int]:
    from plantwire.blocks.errors import InputError, ModelError, PlantwireError

    place = _users_line(error)
    if isinstance(error, PlantwireError):
        message = str(error) if place else with_flags(str(error))
        return _located(message, place), BAD_INPUT if isinstance(error, InputError | ModelError) else FAILED
    if isinstance(error, SystemExit):
        remedy = 'Put what it does as a script under  if __name__ == "__main__":'
        return _located(f"the file ends the program as it is loaded. {remedy}", place), BAD_INPUT
    if isinstance(error, MemoryError):
        return "there is not enough memory. Ask for fewer rows, outputs or runs", FAILED
    cause = f"{type(error).__name__}: {error.msg if isinstance(error, SyntaxError) else error}".removesuffix(": ")
    if place or isinstance(error, OSError):
        return _located(cause, place), BAD_INPUT
    return f"plantwire did not expect this: {cause}\nSet PLANTWIRE_TRACEBACK=1 to see where it happened.", FAILED


def _located(message: str, place: str) -> str:
    return message if not place or re.search(r"\.py:\d+\)", message) else f"{message}   ({place})"


def _users_line(error: BaseException) -> str:
    """The last line of the user's own code that led to an error; empty where none did."""
    if isinstance(error, SyntaxError) and error.filename and os.path.isfile(error.filename):
        return f"{os.path.basename(error.filename)}:{error.lineno}"
    installed = tuple(os.path.join(sysconfig.get_path(kind), "") for kind in ("stdlib", "purelib", "platlib"))
    for frame, line in reversed(list(traceback.walk_tb(error.__traceback__))):
        file, package = frame.f_code.co_filename, str(frame.f_globals.get("__name__")).partition(".")[0]
        is_library = file.startswith(installed) or "site-packages" in file or package in sys.builtin_module_names
        if package != "plantwire" and not is_library and os.path.isfile(file):
            return f"{os.path.basename(file)}:{line}"
    return _users_line(error.__cause__) if error.__cause__ else ""
