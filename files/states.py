"""State files: all that a run needs to go on, with each value under its path.

The first line names the format, the second is the SHA-256 of the rest, and the rest is JSON.
"""

import dataclasses
import hashlib
import json
import math
import os
import re
from collections.abc import Mapping
from datetime import datetime
from typing import Any

import numpy as np
from numpy.typing import NDArray

from plantwire.blocks.errors import InputError
from plantwire.files.saving import FilePath, replacing
from plantwire.files.tables.decoding import MIB, read_bytes
from plantwire.files.tables.sheet import check_format

FORMAT = 1
MOST_BYTES = 256 * MIB

Floats = NDArray[np.float64]
Values = Mapping[str, float]

_HEAD = re.compile(rb"plantwire state, format (\d{1,9})\r?\n(?:sha256 ([0-9a-f]{64})\r?\n)?")


@dataclasses.dataclass(frozen=True, eq=False)
class StateRecord:
    """A plant just after the events of one instant. Each value is in the unit that `units` has for its path, if any."""

    plant: str
    time: float
    time_unit: str
    date_of_zero: datetime | None
    units: Mapping[str, str]

    states: Values
    discretes: Values
    algebraics: Values
    inputs: Values
    scales: Values  # of the states that are small beside their nominal values

    parameters: Values  # with the inputs' constant values, and the start values of the first run
    changed: tuple[str, ...]  # the parameters that differed from the plant's own
    held: tuple[str, ...]  # the inputs that were driven from outside
    unfinished: tuple[str, ...]  # those of them whose table goes on, or ends just at `time`

    conditions: Values  # 1 where it holds
    indicators: Values  # the difference of each condition's two sides
    triggers: Values  # 1 where the condition of a `when` holds
    queue: tuple[tuple[float, str, float], ...]  # samples under way: the time of arrival, the target and the value
    pieces: Floats  # the first and the last time of each piece of `history`
    history: Mapping[str, Floats]  # the past input of each transport delay: five evenly spaced values for each piece
    parts: Mapping[str, Mapping[str, str]]  # what each opaque part says of itself
    stepwise: tuple[str, ...] = ()  # the inputs whose table held each row until the next. A file may lack this


def write_state(file: FilePath, record: StateRecord) -> None:
    """Write the whole file, or leave what was there."""
    lines = (f"{json.dumps(name)}: {json.dumps(value, default=_plain)}" for name, value in vars(record).items())
    body = ("{\n" + ",\n".join(lines) + "\n}\n").encode()
    head = f"plantwire state, format {FORMAT}\nsha256 {hashlib.sha256(body).hexdigest()}\n".encode()
    if len(head) + len(body) > MOST_BYTES:
        raise InputError(f"cannot write {os.fspath(file)}: the state is over the limit of {MOST_BYTES // MIB} MiB")
    with replacing(file) as temporary:
        temporary.write_bytes(head + body)


def read_state(file: FilePath) -> StateRecord:
    """The record in a file. One that is damaged, or of a later format, is refused."""
    origin, data = os.fspath(file), read_bytes(file, MOST_BYTES)
    if not (head := _HEAD.match(data)):
        raise InputError(f"{origin} is not a state file, or its first line is damaged. result.state.save writes one")
    check_format(int(head[1]), origin, FORMAT)
    body = data[head.end() :].replace(b"\r\n", b"\n")  # as git or a mail program may have changed the line ends
    if hashlib.sha256(body).hexdigest().encode() != head[2]:
        raise InputError(f"{origin} is damaged: it was cut short or changed, so its checksum does not fit. Use a copy")
    try:
        return _record(json.loads(body))
    except (ValueError, TypeError, KeyError, AttributeError, OverflowError, RecursionError) as error:
        fault = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{origin} is damaged: {fault}") from None


def _plain(value: Any) -> Any:
    return value.isoformat() if isinstance(value, datetime) else value.tolist()


def _record(fields: Mapping[str, Any]) -> StateRecord:
    numbers = ("states", "discretes", "algebraics", "inputs", "scales", "parameters")
    groups: dict[str, Any] = {
        name: {path: float(value) for path, value in fields[name].items()}
        for name in (*numbers, "conditions", "indicators", "triggers")
    }
    groups |= {name: tuple(map(str, fields[name])) for name in ("changed", "held", "unfinished")}
    pieces = np.array(fields["pieces"], float).reshape(-1, 2)
    record = StateRecord(
        plant=str(fields["plant"]),
        time=float(fields["time"]),
        time_unit=str(fields["time_unit"]),
        date_of_zero=None if fields["date_of_zero"] is None else datetime.fromisoformat(fields["date_of_zero"]),
        units=_texts(fields["units"]),
        queue=tuple((float(time), str(target), float(value)) for time, target, value in fields["queue"]),
        pieces=pieces,
        history={name: np.array(each, float).reshape(len(pieces), 5) for name, each in fields["history"].items()},
        parts={name: _texts(each) for name, each in fields["parts"].items()},
        stepwise=tuple(map(str, fields.get("stepwise", ()))),
        **groups,
    )
    _check(record)
    return record


def _texts(given: Mapping[str, Any]) -> dict[str, str]:
    return {name: str(text) for name, text in given.items()}


def _check(record: StateRecord) -> None:
    """Refuse a record that breaks a rule on which the engines rely."""
    arrivals, (firsts, lasts) = [record.time, *(each[0] for each in record.queue)], record.pieces.T
    rules = {
        "its time is not a finite time from 0 on": 0 <= record.time < math.inf,
        "a state is not a finite number": np.isfinite([*record.states.values(), *record.discretes.values()]).all(),
        "a condition is neither 0 nor 1": {*record.conditions.values(), *record.triggers.values()} <= {0, 1},
        "its samples are out of order": np.greater_equal(arrivals[1:], np.multiply(arrivals[:-1], 1 - 1e-10)).all(),
        "a held input has no value": record.inputs.keys() >= {*record.held, *record.unfinished},
        "its history is out of order": (firsts <= lasts).all() and (lasts[:-1] <= lasts[1:]).all(),
        "its history does not end at its time": not record.history or lasts[-1:].tolist() == [record.time],
    }
    for fault, holds in rules.items():
        if not holds:
            raise ValueError(fault)
