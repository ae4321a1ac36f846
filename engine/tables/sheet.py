"""The cells of a table under their headings: what every kind of file is brought to before it is understood."""

import sys
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from plantwire.blocks.errors import InputError, PlantwireWarning, listing, suggest
from plantwire.engine.tables.cells import Cells, relaxed, split_heading

# The version of the workbooks and Parquet files that plantwire writes.
FORMAT = 1


@dataclass(frozen=True, eq=False)
class Column:
    """One column. `units` holds each unit that the file gives for it. `zoned` marks stored dates that are in UTC."""

    heading: str
    name: str
    units: tuple[str, ...]
    cells: Cells
    zoned: bool = False

    @staticmethod
    def headed(heading: str, cells: Cells, below: str = "") -> "Column":
        """The column under a heading, with the cell of a row of units if there is one."""
        name, unit = split_heading(heading)
        if below[:1] + below[-1:] in ("[]", "()"):
            below = below[1:-1].strip()
        return Column(heading, name, tuple(filter(None, [unit, below.strip("-–—") and below])), cells)


@dataclass(frozen=True, eq=False)
class Sheet:
    """Columns of equal length. `rows` numbers their cells as a spreadsheet program shows the file."""

    origin: str
    columns: list[Column]
    rows: NDArray[np.int64]
    delimiter: str | None = None
    decimal: str | None = None  # the mark of the columns that are numbers already
    provenance: Mapping[str, Any] = field(default_factory=dict)

    def place(self, column: Column, index: int | np.integer[Any]) -> str:
        """Where a cell is, for a message."""
        return f"{self.origin}, row {self.rows[index]}, column {column.name!r}"

    def find(self, name: str, option: str) -> Column:
        """The column that an option names, by its whole heading or by its name."""
        for spelling in (str, relaxed):
            found = [each for each in self.columns if spelling(name) in (spelling(each.heading), spelling(each.name))]
            if len(found) == 1:
                return found[0]
            if found:
                raise InputError(f"{self.origin}: {name!r} in {option}= fits {len(found)} columns. Rename one of them")
        names = [each.name for each in self.columns]
        hint = suggest(name, names) or f" It has {listing(map(repr, names))}."
        raise InputError(f"{self.origin} has no column {name!r}, which {option}= names.{hint}")

    def taking(self, indices: NDArray[np.intp]) -> "Sheet":
        """The sheet with only these rows."""
        columns = [
            replace(
                each, cells=[each.cells[i] for i in indices] if isinstance(each.cells, list) else each.cells[indices]
            )
            for each in self.columns
        ]
        return replace(self, columns=columns, rows=self.rows[indices])


def check_format(version: object, origin: str, newest: int = FORMAT) -> None:
    """Refuse a file of our own that a later plantwire wrote."""
    if version not in range(1, newest + 1):
        raise InputError(
            f"{origin} has format {version!r}, and this plantwire reads format {newest}. Upgrade plantwire"
        )


def warn(message: str) -> None:
    """Warn at the user's own line."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("plantwire."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, PlantwireWarning, stacklevel=level)
