"""What commands print. Results go to the standard output, and all else to the error stream. Text is never markup."""

import contextlib
import re
import sys
from collections.abc import Callable, Iterable, Sequence

import typer


def say(text: object = "") -> None:
    """Print a result."""
    typer.echo(_printable(text))


def remark(label: str, text: object, colour: str) -> None:
    """Print a labelled line, such as a warning or an error, to the error stream."""
    head = typer.style(f"{label}:", fg=colour, bold=True) if sys.stderr.isatty() else f"{label}:"
    print(head, _printable(text), file=sys.stderr)


def wrote(*files: str | None) -> None:
    """Name the files that were written, on the error stream, so that they do not mix with the results."""
    if names := [file for file in files if file is not None]:
        print(_printable(f"Wrote {', '.join(names)}"), file=sys.stderr)


def show_table(headings: Sequence[str], rows: Iterable[Sequence[object]], *, title: str = "") -> None:
    """Print rows under headings. Floats get six digits, and columns of numbers stand to the right."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    listed = list(rows)
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for position, heading in enumerate(headings):
        numeric = any(isinstance(row[position], int | float) for row in listed)
        table.add_column(Text(_printable(heading)), justify="right" if numeric else "left", overflow="fold")
    for row in listed:
        table.add_row(*(Text(f"{cell:.6g}" if isinstance(cell, float) else _printable(cell)) for cell in row))
    console = Console(width=None if sys.stdout.isatty() else 10_000)
    with console.capture() as captured:
        if title:
            console.print(Text(_printable(title), style="bold"))
        console.print(table)
    typer.echo(re.sub(r" +$", "", captured.get(), flags=re.MULTILINE), nl=False)


def progress_bar(label: str) -> contextlib.AbstractContextManager[Callable[[float], None] | None]:
    """Gives what to pass as `progress`, for a bar with this label."""
    from plantwire.engine.progress import reporting

    return reporting(True, label)


def _printable(text: object) -> str:
    """The text with its control characters escaped, so that they cannot act on a terminal."""
    return re.sub(r"[\0-\x08\x0b-\x1f\x7f-\x9f]", lambda found: repr(found[0])[1:-1], str(text))
