"""The cells of a table under their headings. Every file format is first read into this form."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from plantwire.blocks.errors import InputError, listing, suggest
from plantwire.files.tables.cells import Cell, Cells, is_gap, is_value, label, relaxed, split_heading, unbracketed

# The version of the workbooks and Parquet files that plantwire writes.
FORMAT = 1


@dataclass(frozen=True)
class Flags:
    """The quality flags of a column that mark a bad value, and those that may."""

    bad: frozenset[str] = frozenset()
    unclear: frozenset[str] = frozenset()


@dataclass(frozen=True, eq=False)
class Column:
    """One column. `units` holds each unit that the file gives for it. `zoned` marks stored dates that are in UTC."""

    heading: str
    name: str
    units: tuple[str, ...]
    cells: Cells
    zoned: bool = False
    is_overruled: bool = False  # the user gave its unit, so what the file says of that no longer counts
    # What the column is for, once that is known.
    is_time: bool = False
    gives_units: bool = False
    flags: Flags | None = None

    @staticmethod
    def headed(heading: str, cells: Cells, below: str = "") -> "Column":
        """The column under a heading, with the cell of a row of units if there is one."""
        name, unit = split_heading(heading)
        below = unbracketed(below)
        return Column(heading, name, tuple(filter(None, [unit, below.strip("-–—") and below])), cells)

    @property
    def qualifies(self) -> bool:
        """Whether the column gives units or quality flags for other columns."""
        return self.gives_units or self.flags is not None

    @cached_property
    def first(self) -> Cell:
        """The first cell that is no gap, which shows what the column holds."""
        return next((cell for cell in self.cells if cell == cell and not is_gap(cell)), "")

    @cached_property
    def labels(self) -> list[str]:
        """The cells as text. Columns of labels repeat a few words, so each distinct word is converted only once."""
        cells = self.cells if isinstance(self.cells, list) else self.cells.tolist()
        texts = list(map(str, cells))
        spelt = {text: label(cell) for text, cell in dict(zip(texts, cells, strict=True)).items()}
        return [spelt[text] for text in texts]

    @cached_property
    def is_text(self) -> bool:
        """Whether most of the first cells are neither numbers nor dates."""
        if not isinstance(self.cells, list) or self.first == "":
            return False
        sample = [cell for cell in self.cells[:200] if not is_gap(cell)] or [self.first]
        return 2 * sum(map(is_value, sample)) < len(sample)

    def taking(self, indices: NDArray[np.intp]) -> "Column":
        """The column with only these rows."""
        cells = [self.cells[i] for i in indices.tolist()] if isinstance(self.cells, list) else self.cells[indices]
        return replace(self, cells=cells)

    def blanked(self, rows: NDArray[np.bool_]) -> "Column":
        """The column with gaps in these rows."""
        if isinstance(self.cells, list):
            return replace(self, cells=["" if gap else cell for cell, gap in zip(self.cells, rows, strict=True)])
        return replace(self, cells=np.where(rows, np.nan, self.cells)) if self.cells.dtype.kind == "f" else self


@dataclass(frozen=True, eq=False)
class Sheet:
    """Columns of equal length. `rows` numbers their cells as a spreadsheet program shows the file."""

    origin: str
    columns: list[Column]
    rows: NDArray[np.int64]
    delimiter: str | None = None
    decimal: str | None = None  # the mark of the columns that are numbers already
    provenance: Mapping[str, Any] = field(default_factory=dict)
    is_part: bool = False  # one of several series of a file, each on its own times
    notes: tuple[tuple[int, str], ...] = ()  # the number and the text of each title, comment and note

    def place(self, column: Column, index: int | np.integer[Any]) -> str:
        """Where a cell is, for a message."""
        return f"{self.origin}, row {self.rows[index]}, column {column.name!r}"

    def has(self, name: str) -> bool:
        """Whether an option's name stands for some column."""
        return any(relaxed(name) in (relaxed(each.heading), relaxed(each.name)) for each in self.columns)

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

    def replacing(self, changes: Mapping[Column, Column | None]) -> "Sheet":
        """The sheet with other columns in place of some. None leaves one out."""
        return replace(self, columns=[new for each in self.columns if (new := changes.get(each, each))])

    def taking(self, indices: NDArray[np.intp]) -> "Sheet":
        """The sheet with only these rows."""
        return replace(self, columns=[each.taking(indices) for each in self.columns], rows=self.rows[indices])


def check_format(version: object, origin: str, newest: int = FORMAT) -> None:
    """Refuse a file of our own that a later plantwire wrote."""
    if version not in range(1, newest + 1):
        raise InputError(
            f"{origin} has format {version!r}, and this plantwire reads format {newest}. Upgrade plantwire"
        )
