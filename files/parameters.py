"""Parameter files: TOML whose keys are dotted paths, and whose values are numbers with or without a unit."""

import json
import math
import os
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from plantwire.blocks.errors import InputError, warn_user
from plantwire.blocks.units import parse_quantity
from plantwire.files.saving import FilePath, replacing
from plantwire.files.tables.decoding import MIB, decode, read_bytes
from plantwire.files.tables.sheet import check_format

FORMAT = 1
# No parameter can have this name, because of the hyphen.
FORMAT_KEY = "plantwire-format"
MOST_BYTES = 16 * MIB
MOST_DEPTH = 64

_TOO_DEEP = re.compile(rf"^(?:[^=#.\n]*+\.){{{MOST_DEPTH}}}", re.MULTILINE)
_COMMENT_COLUMN = 60


class ParameterEntry(NamedTuple):
    """A line of a parameter file. With None for its value, the line is written as a comment to fill in."""

    path: str
    value: float | None
    unit: str = ""
    description: str = ""


def read_params(file: FilePath) -> dict[str, float | str]:
    """The values in a TOML file by dotted path, ready to pass as `params`. One with a unit stays text: "3400 m3"."""
    origin = os.fspath(file)
    text, _ = decode(read_bytes(file, MOST_BYTES), origin)
    # Text that was copied from a web page brings spaces that TOML does not know.
    text = re.sub("[\xa0\u2009\u202f\u3000]", " ", text)
    document = _parse(text, origin)
    check_format(document.pop(FORMAT_KEY, FORMAT), origin, FORMAT)
    params: dict[str, float | str] = {}
    for name, value in _flatten(document, origin):
        try:
            if name in params:
                raise InputError("it is set twice. Keep one")
            params[name] = _value(value)
        except InputError as error:
            raise InputError(f"{origin}{_line_of(name, text)}: {name}: {error}") from None
    if not text.strip():
        warn_user(f"{origin} is empty, so it sets no parameter")
    return params


def write_params(path: FilePath, entries: Iterable[ParameterEntry]) -> None:
    """Save parameters with their units and descriptions. `read_params` gets each value back exactly."""
    listed = [ParameterEntry(*entry) for entry in entries]
    paths = {entry.path for entry in listed}
    if len(paths) < len(listed) or FORMAT_KEY in paths:
        raise InputError(f"cannot write {path}: a parameter is listed twice, or is named {FORMAT_KEY}")
    lines = ["# A value is a number in the parameter's own unit, or text with a unit that converts to it."]
    lines.append(f"{FORMAT_KEY} = {FORMAT}")
    block = None
    for entry in listed:
        if block != (block := entry.path.rpartition(".")[0]):
            lines.append("")
        lines.append(_line(entry, paths))
    with replacing(path) as temporary:
        temporary.write_text("\n".join(lines) + "\n", encoding="utf-8")


def _parse(text: str, origin: str) -> dict[str, Any]:
    try:
        if _TOO_DEEP.search(text):
            raise _too_deep(origin)
        return tomllib.loads(text)
    except RecursionError:
        raise _too_deep(origin) from None
    except tomllib.TOMLDecodeError as error:
        lines = text.rstrip().split("\n")
        found = re.search(r"line (\d+)", str(error))
        number = min(int(found[1]), len(lines)) if found else len(lines)
        line, reason = lines[number - 1].strip(), str(error).partition(" (at ")[0]
        raise InputError(f"{origin}, line {number}: cannot read {line[:80]!r}. {_remedy(line, reason)}") from None
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{origin} holds a number that is too long ({error})") from None


def _too_deep(origin: str) -> InputError:
    return InputError(f"{origin} is nested past the limit of {MOST_DEPTH} levels")


def _remedy(line: str, reason: str) -> str:
    key, equals, value = (part.strip() for part in line.partition("#")[0].partition("="))
    if re.search("overwrite|twice|redefine", reason):
        return "This name is set above already. Keep one; a path that continues another goes in quotes"
    if re.search("[“”„‘’]", value):
        return 'Use straight quotes: "..."'
    if re.fullmatch(r"[-+]?\d+,\d+|[-+]?\.\d+|[-+]?\d+\.", value):
        return "Write a number with a decimal point between digits, and no comma, as in 0.5"
    if equals and not key.isascii():
        return f'A name with letters beyond A to Z goes in quotes: "{key}" = {value}'
    if re.match(r"[-+]?\d[\d.]*\s*[^\d.\s]", value) and '"' not in value:
        return f'A value with a unit goes in quotes: {key} = "{value}"'
    return f'{reason}. A line is like tank.volume = 3400, or tank.volume = "3400 m3"'


def _flatten(table: Mapping[str, Any], origin: str, above: tuple[str, ...] = ()) -> Iterator[tuple[str, Any]]:
    if len(above) >= MOST_DEPTH:
        raise _too_deep(origin)
    for key, value in table.items():
        if _is_quantity(value):
            value = f"{value['value']} {value['unit']}"
        if isinstance(value, dict):
            yield from _flatten(value, origin, (*above, key))
        else:
            yield ".".join((*above, key)), value


def _is_quantity(value: Any) -> bool:
    """Whether this is `{ value = 3, unit = "m3" }`, and not a block with two parameters of those names."""
    if not isinstance(value, dict) or value.keys() - {"description"} != {"value", "unit"}:
        return False
    return isinstance(value["unit"], str) and not re.match(r"-?(inf|\d[-+.\de]*) (?!/)", value["unit"])


def _value(value: Any) -> float | str:
    if isinstance(value, str):
        parse_quantity(value)
        return value
    if isinstance(value, list):
        raise InputError("a list is not a value. Give each element a line of its own, under its dotted path")
    if type(value) not in (int, float) or value != value or (isinstance(value, int) and abs(value) > 1e308):
        raise InputError(f'{str(value)[:60]} is not a number, or a number and a unit such as "15 min"')
    return float(value)


def _line_of(name: str, text: str) -> str:
    """Where a path is last set, for a message. The TOML parser keeps no positions."""
    table, found = "", ""
    for number, line in enumerate(text.split("\n"), 1):
        heading = re.match(r"\s*\[+([^\]]*)", line)
        key = ".".join(part.strip(" \t\"'") for part in (heading[1] if heading else line.partition("=")[0]).split("."))
        if heading:
            table = key + "."
        path = key if heading else table + key
        if path == name or (not heading and "{" in line and name.startswith(path + ".")):
            found = f", line {number}"
    return found


def _line(entry: ParameterEntry, paths: set[str]) -> str:
    parts = entry.path.split(".")
    # In TOML a name is a value or a table, never both; a path in quotes is one name.
    continues = any(".".join(parts[:end]) in paths for end in range(1, len(parts))) or parts[0] == FORMAT_KEY
    is_bare = re.fullmatch(r"[\w-]+(\.[\w-]+)*", entry.path, re.ASCII) and not continues
    key = entry.path if is_bare else _quoted(entry.path)
    unit = "" if entry.unit in (None, "1", "-") else str(entry.unit)
    remark = "".join(each if each.isprintable() else " " for each in entry.description or "")
    if entry.value is None or math.isnan(entry.value):
        setting = f"# {key} = {_quoted('... ' + unit) if unit else '...'}"
    else:
        number = repr(float(entry.value)).removesuffix(".0" if entry.value else "")
        if unit and _reads_back(f"{number} {unit}"):
            setting = f"{key} = {_quoted(f'{number} {unit}')}"
        else:
            setting, remark = f"{key} = {number}", f"[{_quoted(unit)[1:-1]}] {remark}" if unit else remark
    return f"{setting:<{_COMMENT_COLUMN - 2}}  # {' '.join(remark.split())}" if remark.strip() else setting


def _reads_back(quantity: str) -> bool:
    """Whether the unit means the same outside its model: `1/time` does not."""
    try:
        return parse_quantity(quantity)[1] is not None and not re.search(r"\btime\b", quantity)
    except InputError:
        return False


def _quoted(text: str) -> str:
    escaped = json.dumps(text, ensure_ascii=False)
    return "".join(each if each.isprintable() else f"\\U{ord(each):08x}" for each in escaped)
