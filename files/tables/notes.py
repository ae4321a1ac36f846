"""Titles, comments and notes that say something about the numbers of a table."""

import re

from plantwire.blocks.errors import warn_user
from plantwire.blocks.units import SECOND, parse_unit
from plantwire.files.tables.cells import is_surely_unit, is_unit, unbracketed
from plantwire.files.tables.sheet import Sheet
from plantwire.files.tables.table import Table

_FACTOR = re.compile(
    r"\b(multiplier|multiplied|divided|scal(e|ing) ?factor|scaled by|in (thousands|millions|tenths))\b"
    r"|(?<!\w)[x×*] ?10+\b|^(scale|scaling|factor|faktor|offset)\b\W*\d",
    re.IGNORECASE,
)
_UNIT_IN_WORDS = re.compile(
    r"\bin (hours|minutes|seconds|days|lit(?:re|er)s|gallons|kelvin|fahrenheit|percent|m[3³]|m?L|k?g|gpm|MGD|m?bar)\b"
    r"|\b(?i:units?|einheit)\b[:= ]+(?![A-Z]?\d*(?:\s|$))(\S+)|^([CF])$"
)
_ABOUT_ZONE = re.compile(r"time ?zone|zeitzone|(times|dates|timestamps) (are )?in", re.IGNORECASE)


def zone_notes(sheet: Sheet) -> list[str]:
    """The notes such as `Time zone: UTC`."""
    return [text for _, text in sheet.notes if _ABOUT_ZONE.search(text)]


def doubt_notes(sheet: Sheet, table: Table) -> None:
    """Warn of a note that gives a factor, or a unit that a column without one may have."""
    bare = [name for name, unit in table.units.items() if not unit and name not in table.unknown_units]
    used = {table.time_unit, *table.units.values()}
    for row, text in sheet.notes:
        units = {parse_unit(unbracketed(each)) for each in _units_in(text)} - used
        of_time = not table.time_unit and any(each.dimensions == SECOND.dimensions for each in units)
        if of_time or (units and bare) or _FACTOR.search(text):
            name = "time" if of_time else next(iter([*bare, *table.columns]), "time")
            warn_user(
                f"{sheet.origin}, row {row}: {text[:80]!r} may give a unit or a factor, but is not used. Put the units "
                f"in the header, or pass them to read_table, as in units={{{name!r}: ...}}"
            )
            return


def _units_in(text: str) -> list[str]:
    """The units that a text names. One after a number belongs to that number, as in `Run at 35 °C`."""
    found = [each for match in _UNIT_IN_WORDS.findall(text) for each in match if is_unit(each.rstrip(".,;"))]
    tokens = re.findall(r"(?<!\S)(?<!\d )[(\[]?([^\s\d]\S*?)[)\],;:.]*(?!\S)", text)
    return [each.rstrip(".,;") for each in found] + [each for each in tokens if each != "%" and is_surely_unit(each)]
