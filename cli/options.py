"""The flags that commands share, as annotations. Each field of a dataclass here becomes one flag."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from plantwire.cli.failures import bad_input

if TYPE_CHECKING:
    from plantwire.compose import Model
    from plantwire.engine import Table


def number_or_text(text: str) -> Any:
    """A typed value as the library takes it: a bare number as a float, and one with a unit as text."""
    try:
        return float(text)
    except ValueError:
        return text.strip()


def listed(texts: Iterable[str] | None) -> list[str]:
    """The names of a flag that may be repeated, and may hold several with commas between them."""
    return [name.strip() for text in texts or () for name in text.split(",") if name.strip()]


def pairs(flag: str, texts: Iterable[str] | None, example: str) -> dict[str, str]:
    """The values of a repeated `flag NAME=VALUE`, by name."""
    found: dict[str, str] = {}
    for text in texts or ():
        name, equals, value = (part.strip() for part in text.partition("="))
        if not name or not equals:
            raise bad_input(f"{flag} takes a name, '=' and a value, as in {flag} {example}, but got {text!r}")
        if found.setdefault(name, value) != value:
            raise bad_input(f"{flag} gives {name} twice, as {found[name]!r} and as {value!r}. Keep one")
    return found


def time_flag(flag: str, purpose: str) -> Any:
    """A flag for a time: a bare number, or one with a unit."""
    return Option(flag, parser=number_or_text, metavar="TIME", help=purpose)


def paths_flag(flag: str, purpose: str) -> Any:
    """A flag that may be repeated, and may hold several paths."""
    return Option(flag, metavar="PATHS", help=purpose)


TARGET_HELP = "A built-in plant, file.py:Name, or an .fmu file."

Target = Annotated[str, Argument(metavar="TARGET", help=TARGET_HELP, show_default=False)]
Stop = Annotated[
    Any, time_flag("--stop", "When to stop: 50, in the plant's time unit, or '8 h'. Default: the plant's own.")
]
Step = Annotated[Any, time_flag("--step", "The time between rows of the result.")]
Rtol = Annotated[float, Option("--rtol", metavar="NUMBER", help="Relative tolerance.")]
Atol = Annotated[float, Option("--atol", metavar="NUMBER", help="Absolute tolerance, times each variable's nominal.")]
Engine = Annotated[str, Option("--engine", metavar="NAME", help="native, or casadi, which needs no C compiler.")]
InputFile = Annotated[str | None, Option("--input", metavar="FILE", help="A table whose columns drive the inputs.")]
Hold = Annotated[bool, Option("--hold", help="Keep each input row's values until the next, in place of lines.")]
Outputs = Annotated[list[str] | None, paths_flag("--outputs", "Keep only these variables or parts: a.x,b.y.")]
Out = Annotated[str | None, Option("--out", metavar="FILE", help="Save the numbers: .csv, .csv.gz, .xlsx or .parquet.")]
Plot = Annotated[str | None, Option("--plot", metavar="FILE", help="Save a plot: .png, .svg or .pdf.")]
Workers = Annotated[int | None, Option("--workers", metavar="N", min=1, help="Runs at once. Default: one a core.")]
Seed = Annotated[int, Option("--seed", metavar="N", min=0, help="The seed of the random numbers.")]


@dataclass(frozen=True)
class ParamFlags:
    """`--set` and `--params`."""

    settings: Annotated[
        list[str] | None,
        Option("--set", metavar="PATH=VALUE", help="Set a parameter, a start value or a constant input. Repeatable."),
    ] = None
    params_file: Annotated[
        str | None, Option("--params", metavar="FILE", help="A TOML file of such values. --set wins over it.")
    ] = None

    def read(self) -> dict[str, Any]:
        """The values by dotted path, to be passed as `params`."""
        from plantwire.engine import read_params

        typed = pairs("--set", self.settings, "tank.volume=3400")
        if empty := [path for path, text in typed.items() if not text]:
            raise bad_input(f"--set gives {empty[0]} no value. Write it with no space after '=', or in quotes")
        saved = {} if self.params_file is None else read_params(self.params_file)
        return saved | {path: None if text == "None" else number_or_text(text) for path, text in typed.items()}


@dataclass(frozen=True)
class StartFlags:
    """`--resume` and `--start-time`, each under the name of its argument in the library."""

    resume: Annotated[
        str | None, Option("--resume", metavar="FILE", help="Go on from the state that --save-state wrote.")
    ] = None
    start_time: Annotated[Any, time_flag("--start-time", "Start afresh at this time. Default: 0.")] = None

    def rows(self, model: "Model", stop: object, step: object) -> int:
        """How many rows a run from this start has."""
        from plantwire.engine.requests import instant, output_times
        from plantwire.files.states import read_state

        start = read_state(self.resume).time if self.resume else instant(model, "start_time", self.start_time or 0)
        return len(output_times(model, stop, step, 1, start))


def _table(flag: str, metavar: str | None, purpose: str) -> Any:
    return Option(flag, metavar=metavar, help=f"Table: {purpose}", show_default=False)


@dataclass(frozen=True)
class TableFlags:
    """The options of `read_table`, each under its own name."""

    gaps: Annotated[str | None, _table("--gaps", "HOW", "fill empty cells; interpolate or hold.")] = None
    time: Annotated[str | None, _table("--time", "COLUMN", "the column that holds the time.")] = None
    names: Annotated[str | None, _table("--names", "A,B,C", "a name for each column, if it has no header.")] = None
    columns: Annotated[list[str] | None, _table("--columns", "OLD=NEW", "rename a column; OLD= drops it.")] = None
    units: Annotated[list[str] | None, _table("--units", "COLUMN=UNIT", "give a column's unit.")] = None
    select: Annotated[list[str] | None, _table("--select", "COLUMN=VALUE", "keep only these rows.")] = None
    tags: Annotated[str | None, _table("--tags", "COLUMN", "the column that names each row's series.")] = None
    missing: Annotated[list[str] | None, _table("--missing", "TEXT", "a further mark for a gap.")] = None
    censored: Annotated[str | None, _table("--censored", "RULE", "what <5 is: half, limit, zero or gap.")] = None
    sort: Annotated[bool | None, _table("--sort/--no-sort", None, "sort rows out of order, or refuse them.")] = None
    delimiter: Annotated[str | None, _table("--delimiter", "MARK", "what separates cells; 'tab' is a tab.")] = None
    decimal: Annotated[str | None, _table("--decimal", "MARK", "the decimal mark, '.' or ','.")] = None
    dayfirst: Annotated[bool | None, _table("--dayfirst/--no-dayfirst", None, "01/02 is 1 February, or not.")] = None
    timezone: Annotated[str | None, _table("--timezone", "ZONE", "the dates' zone, such as Europe/Berlin.")] = None
    encoding: Annotated[str | None, _table("--encoding", "NAME", "the code page, such as cp1251.")] = None
    sheet: Annotated[str | None, _table("--sheet", "NAME", "a workbook's sheet, by name.")] = None

    def read(self, file: str | None) -> "Table | None":
        """The table in a file, to be passed as `inputs`; None where there is no file."""
        options = {name: self._value(name, given) for name, given in vars(self).items() if given not in (None, [])}
        if file is None:
            if options:
                raise bad_input(f"--{next(iter(options))} is for a table, but there is none. Add --input FILE")
            return None
        from plantwire.engine import read_table

        return read_table(file, **options)

    @staticmethod
    def _value(name: str, given: Any) -> Any:
        if name == "names":
            return [each.strip() or None for each in given.split(",")]
        if name in ("columns", "units"):
            example = "FT-101=feed.Q" if name == "columns" else "Q=L/s"
            return {column: text or None for column, text in pairs(f"--{name}", given, example).items()}
        if name == "select":
            return {column: number_or_text(text) for column, text in pairs("--select", given, "reactor=2").items()}
        if name == "missing":
            return [number_or_text(text) for text in given]
        return {"tab": "\t", "\\t": "\t", "space": " "}.get(given, given) if name == "delimiter" else given
