"""What a user can say about a file, where the file does not say it itself."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from plantwire.blocks.errors import InputError


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of `read_table`, which describes them."""

    time: str | None = None
    names: Sequence[str | None] | None = None
    columns: Mapping[str, str | None] | None = None
    units: Mapping[str, str | None] | None = None
    select: Mapping[str, str | float] | None = None
    tags: str | None = None
    missing: Sequence[str | float] = ()
    censored: str | None = None
    sort: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    timezone: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None

    def __post_init__(self) -> None:
        rules = {
            "time": (isinstance(self.time, str | None), "the name of a column"),
            "names": (self.names is None or _holds(self.names, str, type(None)), "a list of names"),
            "columns": (_maps(self.columns, str, type(None)), "a dict such as {'Flow': 'feed.Q'}"),
            "units": (_maps(self.units, str, type(None)), "a dict such as {'Q': 'm3/h'}"),
            "select": (_maps(self.select, object), "a dict such as {'reactor': 1}"),
            "tags": (isinstance(self.tags, str | None), "the name of a column"),
            "censored": (self.censored in (None, "half", "limit", "zero", "gap"), "'half', 'limit', 'zero' or 'gap'"),
            "missing": (_holds(self.missing, str, int, float), "a list such as ['offline', -9999]"),
            "sort": (self.sort in (None, True, False), "True or False"),
            "delimiter": (self.delimiter in (None, *",;\t| "), "',', ';', '\\t', '|' or ' '"),
            "decimal": (self.decimal in (None, ".", ","), "'.' or ','"),
            "dayfirst": (self.dayfirst in (None, True, False), "True or False"),
            "timezone": (isinstance(self.timezone, str | None), "a name such as 'Europe/Berlin'"),
            "encoding": (isinstance(self.encoding, str | None), "a name such as 'cp1251'"),
            "sheet": (isinstance(self.sheet, str | int | None), "a sheet's name, or its position from 0"),
        }
        for name, (holds, expected) in rules.items():
            if not holds:
                raise InputError(f"{name} must be {expected}, but is {getattr(self, name)!r}")

    @property
    def gap_marks(self) -> set[str]:
        """The texts of `missing`, in small letters."""
        return {each.casefold() for each in self.missing if isinstance(each, str)}

    @property
    def time_column(self) -> str | None:
        """The column that the user named as the time, with `time=` or with `columns=`."""
        return self.time or next((old for old, new in (self.columns or {}).items() if new == "time"), None)


def _holds(items: object, *kinds: type) -> bool:
    return isinstance(items, list | tuple) and all(isinstance(item, kinds) for item in items)


def _maps(mapping: object, *kinds: type) -> bool:
    if not isinstance(mapping, Mapping):
        return mapping is None
    return _holds(list(mapping), str) and _holds(list(mapping.values()), *kinds)
