"""Cells to numbers, with a decimal point or a decimal comma."""

import math
import numbers
import re
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from plantwire.blocks.errors import InputError
from plantwire.engine.tables.cells import Cell, Percent, is_gap, is_value
from plantwire.engine.tables.options import Options
from plantwire.engine.tables.sheet import Column, Sheet, warn
from plantwire.engine.tables.table import Floats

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
_SENTINELS = (-999.0, -9999.0, -99999.0)


@dataclass(frozen=True)
class Numbers:
    """A column that was read. `percent` says that its cells carried the sign."""

    values: Floats
    percent: bool = False


@dataclass(frozen=True)
class Fault:
    """Why a column is not numbers, and at which cell. `text` marks one such as remarks, never meant to be."""

    message: str
    text: bool
    index: int = 0


def read_numbers(sheet: Sheet, time: Column, options: Options) -> dict[Column, Numbers | Fault]:
    """Read each column with both decimal marks. Where both fit and differ, the other columns decide."""
    missing = {str(each).casefold() for each in options.missing if isinstance(each, str)}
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
        values = fit[mark].values if column is time else _without_sentinels(sheet, column, fit[mark].values, options)
        result[column] = Numbers(values, fit[mark].percent)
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
    for cell in column.cells:
        if type(cell) is str and len(cell) < _LONGEST_NUMBER and plain(cell):
            values.append(float(cell.replace(",", ".")))
            continue
        value = math.nan if isinstance(cell, str) and cell.casefold() in missing else _number(cell, mark)
        if value is None:
            return len(values)
        if isinstance(value, Percent):
            percents.append(len(values))
        values.append(value)
    array = np.array(values, dtype=np.float64)
    if percents and "%" not in column.units:
        # Beside 50%, a bare 0.5 could be either.
        bare = np.setdiff1d(np.flatnonzero(np.nan_to_num(array) != 0), percents)
        if bare.size:
            return max(int(bare[0]), percents[0])
    return Numbers(array, bool(percents))


def _number(cell: Cell, mark: str) -> float | None:
    if not isinstance(cell, str):
        if isinstance(cell, float):
            return cell
        return float(Decimal(int(cell)) if isinstance(cell, int) else cell) if _is_real(cell) else None
    if is_gap(cell):
        return math.nan
    text = cell.translate(_TYPOGRAPHY)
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
            text = (cell if cell.isascii() else cell.translate(_TYPOGRAPHY)).rstrip("% ")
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
        warn(f"{doubt} is taken to mark decimals. Pass decimal='.' to confirm, or decimal=',' if it marks thousands")
        return "."
    raise InputError(f"{doubt} may mark decimals or thousands. Pass decimal=',' or decimal='.' to read_table")


def _doubt_thousands(sheet: Sheet, column: Column, mark: str) -> None:
    """Warn where 1,234 became a thousand only because other cells have a point: files do mix the two marks."""
    other = _OTHER[mark]
    index = _ambiguous(column, other)
    if index is None:
        return
    if not any(
        isinstance(cell, str) and other in cell and (mark in cell or cell.count(other) > 1) for cell in column.cells
    ):
        warn(
            f"{sheet.place(column, index)}: {other!r} in {column.cells[index]!r} is taken to mark thousands, since "
            f"other cells have {mark!r} for decimals. Pass decimal={mark!r} to confirm"
        )


def _without_sentinels(sheet: Sheet, column: Column, values: Floats, options: Options) -> Floats:
    listed = [_number(each, ".") for each in options.missing]
    if codes := [code for code in listed if code is not None]:
        values = np.where(np.isin(values, codes), np.nan, values)
    found = np.flatnonzero(np.isin(values, _SENTINELS))
    if found.size and not np.any((values < -500) & ~np.isin(values, _SENTINELS)):
        code = f"{values[found[0]]:g}"
        warn(f"{sheet.place(column, found[0])}: {code} is taken as a value. If it marks a gap, pass missing=[{code}]")
    return values


def _fault(sheet: Sheet, column: Column, index: int, options: Options) -> Fault:
    cell, place = column.cells[index], sheet.place(column, index)
    sample = [each for each in column.cells[:1000] if not is_gap(each)]
    count = sum(is_value(each) and any(_number(each, mark) is not None for mark in ".,") for each in sample)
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
