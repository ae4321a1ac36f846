"""Cells to numbers, with a decimal point or a decimal comma."""

import math
import numbers
import re
import sys
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from decimal import Decimal

import numpy as np

from plantwire.blocks.errors import InputError, warn_user
from plantwire.files.tables.cells import BOUND, Cell, Percent, is_gap, is_value
from plantwire.files.tables.options import Options
from plantwire.files.tables.sheet import Column, Sheet
from plantwire.files.tables.table import Floats

PLAIN = {mark: re.compile(rf"[-+]?(?:\d+[{mark}]?\d*|[{mark}]\d+)(?:[eE][-+]?\d+)?", re.ASCII) for mark in ".,"}

_AMBIGUOUS = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
_OTHER = {".": ",", ",": "."}
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{other} '])\d{{3}}(?:\1\d{{3}})*(?:[{mark}]\d*)?", re.ASCII)
    for mark, other in _OTHER.items()
}
_TYPOGRAPHY = str.maketrans("−–’\xa0\u2009\u202f０１２３４５６７８９．，－＋", "--'   0123456789.,-+")
_WORDS = {"true": 1.0, "false": 0.0} | {
    sign + word: float(sign + "inf") for sign in ("", "+", "-") for word in ("inf", "infinity", "∞")
}
_LONGEST_NUMBER = 400
# What loggers write for a missing value: rows of nines, and the ends of the range of a number in the machine.
_NEGATIVE_CODES = (-999, -999.9, -999.99, -999.25, -6999, -7999, -9999, -9999.9, -32767, -32768, -99999, -999999)
_POSITIVE_CODES = (6999, 7999, 9999, 9999.9, 32767, 65535, 99999, 999999)
_HUGE_CODES = (
    2.0**31,
    2.0**32,
    1e20,
    1e30,
    9.96921e36,
    1e37,
    9.9e37,
    1e38,
    3.4028235e38,
    1e99,
    1e308,
    sys.float_info.max,
)
_FRACTION_OF_LIMIT = {None: 0.5, "half": 0.5, "limit": 1.0, "zero": 0.0}


@dataclass(frozen=True)
class Numbers:
    """A column that was read. `percent` says that its cells carried the sign.

    `below` and `above` hold the indices of cells such as <5 and >100.
    """

    values: Floats
    percent: bool = False
    below: tuple[int, ...] = ()
    above: tuple[int, ...] = ()


@dataclass(frozen=True)
class Fault:
    """Why a column cannot be read as numbers, and at which cell. `text` marks a column of words, such as remarks."""

    message: str
    text: bool
    index: int = 0


def read_numbers(sheet: Sheet, time: Collection[Column], options: Options) -> dict[Column, Numbers | Fault]:
    """Read each column with both decimal marks. Where both fit and differ, the other columns decide."""
    missing = options.gap_marks
    marks = options.decimal or ".,"
    readings = {column: {mark: _read(column, mark, missing) for mark in marks} for column in sheet.columns}
    fits = {
        column: {mark: each for mark, each in tried.items() if isinstance(each, Numbers)}
        for column, tried in readings.items()
    }
    shown = {mark for fit in fits.values() if len(fit) == 1 for mark in fit} | set(sheet.decimal or "")
    result: dict[Column, Numbers | Fault] = {}
    for column, fit in fits.items():
        if not fit:
            index = max(each for each in readings[column].values() if isinstance(each, int))
            result[column] = _fault(sheet, column, index, options)
            continue
        mark = next(iter(fit))
        if len(fit) == 2 and not np.array_equal(fit["."].values, fit[","].values, equal_nan=True):
            mark = _settle(sheet, column, shown)
        if not options.decimal:
            _doubt_thousands(sheet, column, mark)
        read = fit[mark]
        if column not in time:
            values = _without_codes(sheet, column, _uncensored(sheet, column, read, options.censored), options)
            result[column] = replace(read, values=values)
        elif bounds := read.below + read.above:
            result[column] = Fault(f"{sheet.place(column, min(bounds))}: a time cannot be a limit", False, min(bounds))
        else:
            result[column] = read
    return result


def marks_shown(cells: Iterable[str]) -> set[str]:
    """The decimal marks of those cells that can be read in only one way."""
    fitting = ([mark for mark in ".," if _number(cell, mark) is not None] for cell in cells)
    return {marks[0] for marks in fitting if len(marks) == 1}


def _read(column: Column, mark: str, missing: set[str]) -> Numbers | int:
    """The numbers, or the index of the first cell that is not one."""
    if not isinstance(column.cells, list):
        return Numbers(column.cells.astype(np.float64, copy=False)) if column.cells.dtype.kind in "fiub" else 0
    values: list[float] = []
    plain, percents = PLAIN[mark].fullmatch, []
    below: list[int] = []
    above: list[int] = []
    for cell in column.cells:
        if type(cell) is str and len(cell) < _LONGEST_NUMBER and plain(cell):
            values.append(float(cell.replace(",", ".")))
            continue
        value = math.nan if isinstance(cell, str) and cell.casefold() in missing else _number(cell, mark)
        if value is None:
            return len(values)
        if isinstance(value, Percent):
            percents.append(len(values))
        if isinstance(cell, str) and BOUND.match(cell) and not math.isnan(value):
            (below if cell[0] in "<≤" else above).append(len(values))
        values.append(value)
    array = np.array(values, dtype=np.float64)
    if percents and "%" not in column.units:
        # In a column that has 50%, a bare 0.5 could mean 0.5 % or 50 %.
        bare = np.setdiff1d(np.flatnonzero(np.nan_to_num(array) != 0), percents)
        if bare.size:
            return max(int(bare[0]), percents[0])
    return Numbers(array, bool(percents), tuple(below), tuple(above))


def _number(cell: Cell, mark: str) -> float | None:
    if not isinstance(cell, str):
        if isinstance(cell, float):
            return cell
        return float(Decimal(int(cell)) if isinstance(cell, int) else cell) if _is_real(cell) else None
    if is_gap(cell):
        return math.nan
    text = cell[bound.end() if (bound := BOUND.match(cell)) else 0 :].translate(_TYPOGRAPHY)
    kind = Percent if text.endswith("%") else float
    text = text.removesuffix("%").rstrip()
    if len(text) >= _LONGEST_NUMBER:
        return None
    if grouped := _GROUPED[mark].fullmatch(text):
        text = text.replace(grouped[1], "")
    return kind(text.replace(",", ".")) if PLAIN[mark].fullmatch(text) else _WORDS.get(text.lower())


def _is_real(cell: Cell) -> bool:
    return isinstance(cell, numbers.Real | Decimal | np.bool_) and not isinstance(cell, np.timedelta64)


def _ambiguous(column: Column, separators: str) -> int | None:
    """The index of the first cell like 1,234, with one of these separators."""
    for index, cell in enumerate(column.cells if isinstance(column.cells, list) else []):
        if isinstance(cell, str) and len(cell) > 4:
            text = (cell if cell.isascii() else cell.translate(_TYPOGRAPHY)).strip("<>≤≥=% ")
            if text[-4:-3] in separators and _AMBIGUOUS.fullmatch(text):
                return index
    return None


def _settle(sheet: Sheet, column: Column, shown: set[str]) -> str:
    """The decimal mark of a column that reads differently with each."""
    if len(shown) == 1:
        return next(iter(shown))
    comma = _ambiguous(column, ",")
    if comma is None and sheet.delimiter == ",":
        return "."
    index = (_ambiguous(column, ".") or 0) if comma is None else comma
    doubt = f"{sheet.place(column, index)}: the {'point' if comma is None else 'comma'} in {column.cells[index]!r}"
    if comma is None and sheet.delimiter != ";":
        warn_user(
            f"{doubt} is taken to mark decimals. Pass decimal='.' to confirm, or decimal=',' if it marks thousands"
        )
        return "."
    raise InputError(f"{doubt} may mark decimals or thousands. Pass decimal=',' or decimal='.' to read_table")


def _doubt_thousands(sheet: Sheet, column: Column, mark: str) -> None:
    """Warn if 1,234 was read as a thousand only because other cells have a decimal point. Files may mix marks."""
    other = _OTHER[mark]
    index = _ambiguous(column, other)
    if index is None:
        return
    texts = (cell for cell in column.cells if isinstance(cell, str) and other in cell)
    if not any(mark in text or text.count(other) > 1 for text in texts):
        warn_user(
            f"{sheet.place(column, index)}: {other!r} in {column.cells[index]!r} is taken to mark thousands, since "
            f"other cells have {mark!r} for decimals. Pass decimal={mark!r} to confirm"
        )


def _uncensored(sheet: Sheet, column: Column, read: Numbers, rule: str | None) -> Floats:
    """The values, with a number or a gap for each cell that gives only a limit."""
    below, bounds = list(read.below), sorted(read.below + read.above)
    if not bounds:
        return read.values
    values = read.values.copy()
    if rule == "gap":
        values[bounds] = np.nan
    else:
        # A fraction of a limit below zero would lie on the wrong side of it.
        values[below] = np.minimum(values[below], values[below] * _FRACTION_OF_LIMIT[rule])
    if rule is None:
        more = f", like {len(bounds) - 1} more" if len(bounds) > 1 else ""
        warn_user(
            f"{sheet.place(column, bounds[0])}: {column.cells[bounds[0]]!r} gives only a limit{more}, and is taken as "
            f"{values[bounds[0]]:g}: half the limit for '<', and the limit for '>'. Pass censored='half' to confirm, "
            "or else 'limit', 'zero' or 'gap'"
        )
    return values


def _without_codes(sheet: Sheet, column: Column, values: Floats, options: Options) -> Floats:
    """The values with gaps for the codes that are listed. Another that looks like a code gives a warning."""
    for code in (_number(each, ".") for each in options.missing):
        if code is not None:
            # The largest single-precision number is printed with 7 to 17 digits.
            values = np.where(np.isclose(values, code, rtol=1e-6 * (abs(code) > 1e20), atol=0), np.nan, values)
    if not sheet.provenance and (index := _first_code(values)) is not None:
        text = repr(float(values[index])).removesuffix(".0")
        warn_user(f"{sheet.place(column, index)}: {text} is taken as a value. If it marks a gap, pass missing=[{text}]")
    return values


def _first_code(values: Floats) -> int | None:
    """The index of the first usual code for a gap that lies far from the other values."""
    sizes = np.abs(values)
    large = np.flatnonzero(sizes >= 999)
    if not large.size:
        return None
    negative, positive = (
        large[(values[large, None] == codes).any(axis=1)] for codes in (_NEGATIVE_CODES, _POSITIVE_CODES)
    )
    large = large[sizes[large] > 2e9]
    huge = large[np.isclose(sizes[large, None], _HUGE_CODES, rtol=1e-3).any(axis=1)]
    codes = np.concatenate([negative, positive, huge])
    if not codes.size:
        return None
    others = np.delete(values, codes)
    largest = np.nanmax(np.abs(others), initial=0)
    found = [*negative[:1]] if not (others < -500).any() else []
    found += [*positive[values[positive] > 10 * largest][:1]] if largest else []
    found += [*huge[sizes[huge] / 1e4 > largest][:1]] if largest else [*huge[sizes[huge] > 1e21][:1]]
    return int(min(found)) if found else None


def _fault(sheet: Sheet, column: Column, index: int, options: Options) -> Fault:
    cell, place = column.cells[index], sheet.place(column, index)
    sample = [] if column.is_time or column.qualifies else [each for each in column.cells[:1000] if not is_gap(each)]
    count = sum(any(_number(each, mark) is not None for mark in ".,") for each in filter(is_value, sample))
    text = count < len(sample) / 2 or not count
    if not any(_number(cell, mark) is not None for mark in ".,"):
        remedy = "Correct it, or list it in missing=[...] if it marks a gap"
        if re.match(r"[-+]?\d[\d.,]* *[^\W\d_]|\d+ *°", str(cell)[:60]):
            remedy = "A unit belongs in the header, as in Q [m3/h]"
        message = f"{str(cell)[:60]!r} is not a number. {remedy}"
    elif options.decimal and _number(cell, options.decimal) is None:
        message = f"{cell!r} is not a number with decimal={options.decimal!r}"
    else:
        message = f"{cell!r} differs from the rows above in its decimal mark or percent sign. Write them all alike"
    return Fault(f"{place}: {message}", text, index)
