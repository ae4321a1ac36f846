"""The flags that say what a study varies, and where its runs are made."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from plantwire.cli import options
from plantwire.cli.failures import bad_input

if TYPE_CHECKING:
    from plantwire.engine import Simulator

SPREAD = 0.2


def values_flag(flag: str, metavar: str, purpose: str) -> Any:
    """A flag that gives one path a value, and may be repeated."""
    return Option(flag, metavar=f"PATH={metavar}", help=f"{purpose} Repeatable.")


Bounds = Annotated[list[str] | None, values_flag("--bounds", "LOW:HIGH", "The range of a parameter.")]
Log = Annotated[list[str] | None, options.paths_flag("--log", "Take these on a logarithmic scale; 'all' for all.")]
Spread = Annotated[
    float | None,
    Option("--spread", metavar="FRACTION", help=f"Vary each --wrt by this fraction either way. Default: {SPREAD}."),
]
Noise = Annotated[list[str] | None, values_flag("--noise", "SD", "The standard deviation of a measured variable.")]
Confidence = Annotated[float, Option("--confidence", metavar="FRACTION", help="The level of the intervals.")]


@dataclass(frozen=True)
class PlaceFlags:
    """`--workers`, `--scheduler` and `--checkpoint`."""

    workers: options.Workers = None
    scheduler: Annotated[
        str | None, Option("--scheduler", metavar="ADDRESS", help="Make the runs on this dask cluster.")
    ] = None
    checkpoint: Annotated[
        str | None, Option("--checkpoint", metavar="FOLDER", help="Keep finished runs here, and resume from them.")
    ] = None

    def read(self) -> dict[str, Any]:
        """The options for `Simulator.run_many`."""
        if self.workers is not None and self.scheduler is not None:
            raise bad_input("--workers counts threads on this machine, so it does not go with --scheduler")
        return {"workers": self.workers, "client": self.scheduler, "checkpoint": self.checkpoint}


def values_by_path(flag: str, texts: Iterable[str] | None) -> dict[str, Any]:
    """The values of a repeated `flag PATH=VALUE`."""
    return {path: options.number_or_text(text) for path, text in options.pairs(flag, texts, "tank.level=0.1").items()}


def read_bounds(texts: Iterable[str] | None) -> dict[str, tuple[Any, Any]]:
    """The pairs of `--bounds`. An end that is left out is None."""
    bounds = {}
    for path, text in options.pairs("--bounds", texts, "tank.volume=1:4").items():
        if text.count(":") != 1:
            raise bad_input(f"--bounds takes LOW:HIGH, as in --bounds {path}=1:4, but got {text!r}")
        low, high = (options.number_or_text(end) if end.strip() else None for end in text.split(":"))
        bounds[path] = low, high
    return bounds


def read_log(texts: Iterable[str] | None) -> list[str] | bool:
    """The option `log`."""
    paths = options.listed(texts)
    return True if paths == ["all"] else paths


def ranges(
    simulator: "Simulator", wrt: list[str], bounds: Iterable[str] | None, spread: float | None, run: Mapping[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The bounds of all that `--wrt` and `--bounds` name, and the run's `params` without those paths."""
    from plantwire.engine.requests import as_given
    from plantwire.studies import around
    from plantwire.studies.parameters import interval

    model, params = simulator.model, run["params"]
    found = {
        path: tuple(as_given(model, path, end) for end in interval(model, path, pair))
        for path, pair in read_bounds(bounds).items()
    }
    varied = {model.settable.get(path, path) for path in found}
    if loose := [path for path in wrt if model.settable.get(path, path) not in varied]:
        near = around(
            simulator,
            loose,
            spread=SPREAD if spread is None else spread,
            params=params,
            inputs=run["inputs"],
            resume=run.get("resume"),
        )
        found = {path: pair for path, pair in near.items() if model.settable.get(path, path) not in varied} | found
    elif spread is not None:
        raise bad_input("--spread is for the paths of --wrt that have no --bounds, and there are none")
    if not found:
        raise bad_input("nothing is varied. Name parameters with --wrt, or give them --bounds PATH=LOW:HIGH")
    return found, without(simulator, params, found)


def without(simulator: "Simulator", params: Mapping[str, Any], varied: Iterable[str]) -> dict[str, Any]:
    """`params` without the varied paths, under any of their names. A parameter file gives values for those too."""
    rows = simulator.model.settable
    taken = {rows.get(path, path) for path in varied}
    return {path: value for path, value in params.items() if rows.get(path, path) not in taken}


def refuse_unused(reason: str, **flags: object) -> None:
    """Refuse a flag that was given, and would do nothing."""
    for name, value in flags.items():
        if value not in (None, [], False):
            raise bad_input(f"--{name.replace('_', '-')} {reason}")
