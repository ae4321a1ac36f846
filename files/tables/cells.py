"""What a single cell is: a gap, a value, a comment, or a heading with a unit."""

import functools
import re
import unicodedata
from typing import Any

from numpy.typing import NDArray

from plantwire.blocks.errors import InputError
from plantwire.blocks.units import parse_unit

# A cell is text, or what a workbook or a DataFrame stores as a number, a date or a duration. An empty one is "".
Cell = Any
Cells = list[Cell] | NDArray[Any]

BLANKS = " \t\n\0\xa0\u2007\u2009\u200b\u202f\u3000\ufeff"
COMMENT_MARKS = ("#", "//", "%", "```")
TIME_UNITS = {
    **dict.fromkeys(["day", "days", "tag", "tage"], "d"),
    **dict.fromkeys(["hour", "hours"], "h"),
    **dict.fromkeys(["minute", "minutes"], "min"),
    **dict.fromkeys(["second", "seconds"], "s"),
}
DATE_NAMES: tuple[str, ...] = (
    "timestamp",
    "time_stamp",
    "datetime",
    "date_time",
    "date/time",
    "date_/_time",
    "date",
    "datum",
)
DATE_NAMES += ("t_stamp", "timestring", "zeitstempel", "fecha")
# In order of precedence.
TIME_NAMES = ("time", "t", "elapsed_time", "zeit", "uhrzeit", *DATE_NAMES, *TIME_UNITS)
WEEKDAY = r"(?:(?:Mon|Tue|Wed|Thu|Fri|Sat|Sun)[a-z]*,? )?"
# As Java and C print a date: Fri Mar 01 14:30:00 CST 2024.
YEAR_LAST = re.compile(rf"^{WEEKDAY}([A-Z][a-z]{{2}} +\d\d?) (\d\d:\d\d:\d\d(?: [A-Z]{{3,4}})?) (\d{{4}})$")
# What stands before a limit of detection or of range, as in <5.
BOUND = re.compile(r"(?:[<>]=?|[≤≥]) ?")

_GAP = re.compile(
    r"[-–—]*|\?+|n[./]?[ad]\.?|[+-]?nan|nat|<na>|null|none|missing"
    r"|#(n/a|nv|div/0!|value!|wert!|ref!|num!|name\?|null!)",
    re.IGNORECASE,
)
_VALUE = re.compile(
    rf"{YEAR_LAST.pattern}|(?:{BOUND.pattern})?{WEEKDAY}(?:[-+−]?[.,]?\d"
    r"[-+\d.,:/'’ \xa0\u2009\u202f．]*(?:[eET][-+]?[-+\d.,: ]+)?"
    r"(?: ?(?:%|Z|[AaPp][Mm]|[A-Z]{2,3}[TCZK])){0,2}[-+\d:]{0,6}"
    r"|(?:\d{1,2}\.?[-/ ]?[^\W\d_]{3,9}\.?|[^\W\d_]{3,9}\.? \d{1,2},?)[-/ ]\d{2,4}(?:,? \d+:\d\d.*)?)"
)
_SUMMARY = re.compile(
    r"(grand |sub|daily |weekly |monthly )?(totals?|sum|summe|gesamt|mean|average|avg|mittelwert|median"
    r"|min(imum)?|max(imum)?|sd|std|st\.? ?dev|count):?",
    re.IGNORECASE,
)
_LONGEST_VALUE = 60
_LONGEST_HEADING = 1000
_WITH_UNIT = re.compile(r"(.*[^\s/])[\s/]*\[([^\[\]]*)\]|(.*?[^\s/])[\s/]*\(((?:[^()]|\([^()]*\))*)\)")
_PART_OF_NAME = re.compile(r".*\S\[\d+(?:, ?\d+)*\]|(?:.*\.)?der\(\S*\)")
_TIME_WITH_UNIT = re.compile(r"(time|t)(?:_in_|_|_?/_?|,_)(s|sec|min|h|hr|d|(?:second|minute|hour|day)s?)", re.I)
_HOBO = re.compile(r"(.*?)(?:, ([^,]*))? \(LGR S/N: .*\)")
_UNIT_SIGNS = re.compile(r"[a-zµ\d³²]/|/[a-z]|[°℃%]|(?i:\bdeg ?[CF]\b)")


class Percent(float):
    """A percentage from a workbook cell that is formatted with the percent sign."""


def is_gap(cell: Cell) -> bool:
    """Whether the cell is empty, or says that there is no value."""
    return isinstance(cell, str) and _GAP.fullmatch(cell) is not None


def is_value(cell: Cell) -> bool:
    """Whether the cell looks like a number or a date, in any spelling. It serves to locate the table, not to parse."""
    return not isinstance(cell, str) or (len(cell) <= _LONGEST_VALUE and _VALUE.fullmatch(cell) is not None)


def is_unit(text: str) -> bool:
    """Whether the text can be read as a unit, with or without brackets around it."""
    try:
        return bool(text and parse_unit(unbracketed(text)))
    except InputError:
        return False


def is_surely_unit(text: str) -> bool:
    """Whether the text is a unit and can hardly be anything else. `m3/h` is one; `A` and `C/N` may be names."""
    return (_UNIT_SIGNS.search(text) is not None or text in ("L/S", "M3/H", "M3/D", "MG/L", "G/L")) and is_unit(text)


def unbracketed(text: str) -> str:
    """The text without brackets around the whole of it."""
    return text[1:-1].strip() if text[:1] + text[-1:] in ("[]", "()") else text


def label(cell: Cell) -> str:
    """A cell as text, with one spelling for 1, 1.0 and "1". A gap is empty."""
    try:
        text = f"{float(cell):.15g}" if is_value(cell) else str(cell)
    except (TypeError, ValueError):
        text = str(cell)
    return "" if is_gap(text) else unicodedata.normalize("NFC", text)


def is_comment(row: list[Cell]) -> bool:
    """Whether the row begins with a comment mark. A percent sign on its own is a unit."""
    first = row[0] if row else ""
    return isinstance(first, str) and first.startswith(COMMENT_MARKS) and first != "%" and not is_gap(first)


def is_summary(row: list[Cell]) -> bool:
    """Whether the row is labelled as a total, a mean or the like."""
    first = next((cell for cell in row if cell != ""), "")
    return isinstance(first, str) and _SUMMARY.fullmatch(first) is not None


@functools.lru_cache(maxsize=2**14)
def relaxed(name: str) -> str:
    """A name normalised for matching: in lower case, without stray spaces, and with underscores for spaces."""
    return ".".join("_".join(part.split()) for part in unicodedata.normalize("NFKC", name).casefold().split("."))


def split_heading(heading: str) -> tuple[str, str | None]:
    """The name and the unit in `Q [m3/h]`, `Q (m3/h)` or `time_h`. An index as in `x[1]` is part of the name."""
    text = " ".join(unicodedata.normalize("NFC", heading).translate(str.maketrans("（）［］", "()[]")).split())
    # The apostrophe keeps a spreadsheet from taking the name for a formula.
    text = re.sub(r"^'(?=[-=+@])", "", text)
    if len(text) > _LONGEST_HEADING or _PART_OF_NAME.fullmatch(text):
        return text, None
    if match := _HOBO.fullmatch(text):
        return match[1], match[2]
    if match := _WITH_UNIT.fullmatch(text):
        return match[1] or match[3], (match[2] or match[4] or "").strip() or None
    if match := _TIME_WITH_UNIT.fullmatch(text.replace(" ", "_")):
        return match[1], match[2]
    return text, None
