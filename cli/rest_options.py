"""The flags that define a steady-state problem, which `steady`, `continuation` and `linearise` share."""

from dataclasses import dataclass
from typing import Annotated, Any

from typer import Option

from plantwire.cli.options import listed, number_or_text, paths_flag
from plantwire.cli.study_options import read_bounds, values_by_path

Starts = Annotated[int, Option("--starts", metavar="N", min=1, help="From how many scattered points to search.")]


@dataclass(frozen=True)
class RestFlags:
    """The keywords of `steady_state`, each under its own name."""

    fix: Annotated[
        list[str] | None, Option("--fix", metavar="PATH=VALUE", help="Hold a variable at a value. Needs a --free.")
    ] = None
    free: Annotated[list[str] | None, paths_flag("--free", "Inputs or parameters to solve for, one per --fix.")] = None
    guess: Annotated[list[str] | None, Option("--guess", metavar="PATH=VALUE", help="Where the search begins.")] = None
    bounds: Annotated[
        list[str] | None, Option("--bounds", metavar="PATH=LOW:HIGH", help="Keep a variable within a range.")
    ] = None
    frozen: Annotated[list[str] | None, paths_flag("--frozen", "States that keep their start values.")] = None
    time: Annotated[
        str | None, Option("--time", metavar="TIME", help="The instant at which signals over time are held.")
    ] = None

    def read(self, wrt: str = "") -> dict[str, Any]:
        """The keywords. Bounds without a path are those of `wrt`, if there is one."""
        texts = [f"{wrt}={each}" if wrt and "=" not in each else each for each in self.bounds or ()]
        return {
            "fix": values_by_path("--fix", self.fix),
            "free": listed(self.free),
            "guess": values_by_path("--guess", self.guess) or None,
            "bounds": read_bounds(texts),
            "frozen": listed(self.frozen),
            "time": None if self.time is None else number_or_text(self.time),
        }
