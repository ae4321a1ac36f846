"""Columns whose labels show that a file holds several series, which must not be merged into one."""

import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from plantwire.blocks.errors import InputError, listing, warn_user
from plantwire.files.tables.sheet import Column, Sheet
from plantwire.files.tables.table import Floats
from plantwire.files.tables.vocabulary import REMARK_WORDS, SERIES_WORDS, squeezed, words

# Labels that give the state of one plant over time, and so do not tell series apart.
_STATE = re.compile(
    r"on|off|ein|aus|open(ed)?|closed?|auto(matic)?|manual|hand|run(ning)?|stop(ped)?|idle|standby|yes|no|ja|nein|y|n"
    r"|true|false|ok|day|night|high|low|(mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?|mo|di|mi|do|fr|sa|so"
    r"|weekday|weekend",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Labels:
    """The distinct labels of a column, and for each row the index of its label."""

    names: list[str]
    codes: NDArray[np.intp]

    @staticmethod
    def of(column: Column) -> "Labels":
        """The labels in the order of their first use."""
        indices: dict[str, int] = {}
        codes = np.array([indices.setdefault(each, len(indices)) for each in column.labels], np.intp)
        return Labels(list(indices), codes)

    @property
    def take_turns(self) -> bool:
        """Whether the labels are few and alternate, so that a label returns after another one."""
        changes = int(np.count_nonzero(np.diff(self.codes)))
        return 3 * len(self.names) <= 2 * len(self.codes) and changes >= len(self.names)

    def rows(self) -> list[NDArray[np.intp]]:
        """The indices of each label's rows."""
        order = np.argsort(self.codes, kind="stable")
        return np.split(order, np.cumsum(np.bincount(self.codes))[:-1])


def series_labels(column: Column) -> Labels | None:
    """The labels of a column that may tell series apart. None for numbers, remarks, and states such as on and off."""
    if column.is_time or column.qualifies or REMARK_WORDS.intersection(words(column.name)):
        return None
    if not column.is_text and not (_is_named_as_series(column) and str(column.first).removesuffix(".0").isdigit()):
        return None
    labels = Labels.of(column)
    names = [each for each in labels.names if each]
    is_filled = 2 * column.labels.count("") < len(column.cells)
    return labels if len(names) > 1 and is_filled and not all(map(_STATE.fullmatch, names)) else None


def check_one_series(sheet: Sheet, time: Floats) -> None:
    """Refuse a file in which a column of text tells series apart. Where it only may, or holds numbers, warn."""
    for column in sheet.columns:
        if (labels := series_labels(column)) is None:
            continue
        changes, steps = np.diff(labels.codes) != 0, np.diff(time)
        at_one_time, between_times = (np.count_nonzero(changes & each) for each in (steps == 0, steps != 0))
        # A table of steps may change its label at a repeated time too, but never between two different times.
        alternates = labels.take_turns and between_times > 0
        side_by_side = alternates and at_one_time >= max(2, between_times / 4)
        is_named = _is_named_as_series(column)
        name, first = column.name, next(filter(None, labels.names))
        found = f"{sheet.origin}: the column {name!r} holds {listing(repr(each) for each in labels.names if each)}"
        remedy = (
            f"Pass select={{{name!r}: {first!r}}} to read_table for one series, tags={name!r} for a column for each, "
            f"or columns={{{name!r}: None}} if the rows are one series"
        )
        if not column.is_text:
            if side_by_side and not sheet.provenance:
                warn_user(f"{found}, which may tell series apart. {remedy}")
        elif side_by_side or _in_blocks(labels, time) or (is_named and (alternates or at_one_time)):
            raise InputError(f"{found}, so the file has several series. {remedy}")
        elif alternates or (is_named and len(labels.names) < len(time)):
            warn_user(f"{found}, which may tell series apart. {remedy}")


def _is_named_as_series(column: Column) -> bool:
    """Whether the name is one such as `Digester` or `Reactor no.`, and not `tank.level` or `Tank state`."""
    telling = set(words(column.name)) - {"no", "nr", "number"}
    return squeezed(column.name) in SERIES_WORDS or (bool(telling) and telling <= SERIES_WORDS)


def _in_blocks(labels: Labels, time: Floats) -> bool:
    """Whether the times are out of order in the file, but in order for each label."""

    def is_ordered(times: Floats) -> bool:
        steps = np.diff(times)
        return bool((steps >= 0).all() or (steps <= 0).all())

    if is_ordered(time) or 2 * len(labels.names) > len(time):
        return False
    return all(is_ordered(time[each]) for each in labels.rows())
