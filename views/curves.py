"""Variables over time, as plots and reports take them. This module does not load matplotlib."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from plantwire.blocks.errors import listing

Array = NDArray[np.float64]

LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)


class Curve(NamedTuple):
    """A variable over time. One that is `stepped` changes at events only. With a `doubt`, it has only the rows."""

    path: str
    unit: str
    time: Array
    values: Array
    stepped: bool
    doubt: str


class Bands(NamedTuple):
    """A variable's quantiles over many runs, with a row for each of `LEVELS`, and what a reader must know of them."""

    path: str
    unit: str
    time: Array
    quantiles: Array
    note: str = ""


def caution(curves: Sequence[Curve]) -> str:
    """The note for a figure in which some curves only join the recorded rows; else an empty string."""
    doubtful = [each for each in curves if each.doubt]
    if not doubtful:
        return ""
    which = "" if len(doubtful) == len(curves) else f" of {listing([each.path for each in doubtful], 3)}"
    return f"Only the rows{which} are drawn, not what happened between them, since {doubtful[0].doubt}."
