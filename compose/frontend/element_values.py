"""Share out a value that is given for a whole vector or array among its elements."""

from collections.abc import Mapping

import numpy as np

from plantwire.blocks.errors import InputError, listing, suggest
from plantwire.blocks.expressions import Vector


def spread(value: object, names: list[str], *, is_array: bool = False) -> dict[str, object]:
    """A value for a variable, a vector or an array, by element. A mapping may leave elements out.

    The names of an array's elements have a step for each dimension. A value with fewer dimensions is for each row.
    """
    if names == [""]:
        return {"": value}
    if not is_array or "." not in names[0]:
        return _by_name(value, names)
    rows = list(dict.fromkeys(name.partition(".")[0] for name in names))
    inner = [name.partition(".")[2] for name in names[: len(names) // len(rows)]]
    given: list[tuple[str, object]]
    if isinstance(value, Mapping):
        steps = [(*str(key).partition("."), each) for key, each in value.items()]
        common = {f"{first}{dot}{rest}": each for first, dot, rest, each in steps if first not in rows}
        given = [(row, common) for row in rows]
        given += [(first, {rest: each} if rest else each) for first, _, rest, each in steps if first in rows]
    elif _dimensions(value) > names[0].count(".") or (
        isinstance(value, Vector) and list(value.payload) == rows and rows[0] != "0"
    ):
        given = list(_by_name(value, rows).items())
    else:
        given = [(row, value) for row in rows]
    return {f"{row}.{name}": one for row, each in given for name, one in spread(each, inner, is_array=True).items()}


def _by_name(value: object, names: list[str]) -> dict[str, object]:
    if isinstance(value, Vector):
        value = dict(zip(value.payload, value, strict=True)) if value.payload[:1] != ("0",) else value.args
    if isinstance(value, Mapping):
        if unknown := [str(name) for name in value if str(name) not in names]:
            raise InputError(f"it has no element {unknown[0]!r}, only {listing(names)}.{suggest(unknown[0], names)}")
        return {str(name): each for name, each in value.items()}
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim):
        if len(value) != len(names):
            raise InputError(f"it takes {len(names)} values ({listing(names)}), not {len(value)}")
        return dict(zip(names, value, strict=True))
    return dict.fromkeys(names, value)


def _dimensions(value: object) -> int:
    if isinstance(value, np.ndarray):
        return value.ndim
    if isinstance(value, Mapping | list | tuple | Vector):
        return 1 + max(map(_dimensions, value.values() if isinstance(value, Mapping) else value), default=0)
    return 0
