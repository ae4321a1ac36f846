"""Between an engine's `Snapshot`, which goes by a model's rows, and a `StateRecord`, which goes by names."""

import collections
import weakref
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from plantwire.blocks.variables import Role
from plantwire.compose import Model
from plantwire.compose.dae.layout import Vec
from plantwire.compose.dae.model import Array
from plantwire.compose.flat.system import Origin
from plantwire.engine.protocol import SAME_INSTANT, Request, Snapshot
from plantwire.files.states import StateRecord

TO_POWERS = np.linalg.inv(np.vander(np.linspace(0, 1, 5), increasing=True))
"""Takes the five values of a piece of a delay's history to the coefficients of its quartic."""

CORNER = 100
"""Two pieces meet at a corner if their change of slope, times a piece's length, exceeds this many tolerances."""

_VALUE_ROLES = (Role.PARAMETER, Role.INPUT)


class Link(NamedTuple):
    """Ties a state or a discrete variable to `sign` times its start value in p, so that a resumed run can vary it."""

    place: int  # in w
    row: int  # of p
    sign: int


class Names:
    """What a state calls each row of a model's vectors. A row with an empty name is not kept."""

    def __init__(self, model: Model) -> None:
        actions, kept = model.events.actions, (Role.INPUT, Role.OPAQUE)
        self.states, self.discretes = ([each.path for each in group] for group in (model.states, model.discretes))
        self.algebraics = _numbered(each.path for each in model.algebraics)
        self.inputs = [each.path if each.role in kept else "" for each in model.inputs]
        self.conditions = _statements(each.origin for each in model.events.conditions)
        self.triggers = _statements(each.origin for each in actions if each.trigger is not None)
        self.delays = _numbered(f"{each.origin.block}: delay" for each in model.delays)
        self.targets = _numbered(
            "" if each.delay is None else (self.states if each.vector == Vec.X else self.discretes)[each.row]
            for action in actions
            for each in action.assignments
        )
        self.parts = [each.prefix[:-1] or each.inside.name for each in model.opaque]
        switches = {each.switch for each in model.warnings}
        self.parameters = ["" if row in switches else each.path for row, each in enumerate(model.parameters)]
        self.starts = {each.path: row for row, each in enumerate(model.parameters) if each.role not in _VALUE_ROLES}
        links: dict[int, Link] = {}
        for path, row in self.starts.items():
            if (entry := model.entry(path)).vector in (Vec.X, Vec.D):
                place = model.layout.first[entry.vector] + entry.row
                links.setdefault(place, Link(place, row, entry.sign))
        self.links = list(links.values())
        named = (*model.states, *model.discretes, *model.inputs, *model.parameters)
        self.units = {each.path: each.unit.text for each in named if each.path and each.unit}
        self.compiled_in = rows_named(model, model.params)


_known: weakref.WeakKeyDictionary[Model, Names] = weakref.WeakKeyDictionary()


def names_of(model: Model) -> Names:
    """A model's names. They are worked out once."""
    if model not in _known:
        _known[model] = Names(model)
    return _known[model]


def rows_named(model: Model, paths: Iterable[str]) -> set[int]:
    """The rows of p that some paths stand for. That of a vector or a part stands for all that is in it."""
    rows = {model.settable[path] for path in paths if path in model.settable}
    if wholes := tuple(f"{path}." for path in paths if path not in model.settable):
        rows |= {row for path, row in model.settable.items() if path.startswith(wholes)}
    return rows


def record_of(model: Model, request: Request, time: float, snapshot: Snapshot) -> StateRecord:
    """The state in which a run is at a time."""
    names, former = names_of(model), request.resumed
    x, z, u, d, m = (snapshot.point[model.layout.rows[name]] for name in (Vec.X, Vec.Z, Vec.U, Vec.D, Vec.M))
    differing = np.flatnonzero(request.p != model.defaults).tolist()
    changed = [names.parameters[row] for row in sorted({*differing, *names.compiled_in})]
    driven = [
        (names.inputs[row], table, values)
        for table in request.tables
        for row, values in zip(table.targets.tolist(), table.values.T, strict=True)
        if names.inputs[row]
    ]
    history = _until(snapshot.history, time)
    return StateRecord(
        plant=model.name,
        time=time,
        time_unit=model.time_unit.text,
        date_of_zero=request.date_of_zero,
        units=names.units,
        states=_by_name(names.states, x),
        discretes=_by_name(names.discretes, d),
        algebraics=_by_name(names.algebraics, z),
        inputs=_by_name(names.inputs, u),
        scales=_by_name(names.states, snapshot.scales),
        parameters=given_values(model, request),
        changed=tuple(dict.fromkeys(filter(None, [*(former.changed if former else ()), *changed]))),
        held=tuple(path for path, _, _ in driven),
        unfinished=tuple(path for path, table, values in driven if _is_unfinished(table.times, values, time)),
        conditions=_by_name(names.conditions, m),
        indicators=_by_name(names.conditions, snapshot.indicators),
        triggers=_by_name(names.triggers, snapshot.triggers),
        queue=tuple((arrival, names.targets[int(k)], value) for arrival, k, value in snapshot.queue.tolist()),
        pieces=history[:, :2],
        history={name: history[:, 2 + 5 * j : 7 + 5 * j] for j, name in enumerate(names.delays)},
        parts=snapshot.parts,
        stepwise=tuple(path for path, table, _ in driven if table.hold and len(table.times) > 1),
    )


def _is_unfinished(times: Array, values: Array, time: float) -> bool:
    """Whether a column changes after a time, or ends just there, as one does that has a sequel."""
    rest = values[max(int(np.searchsorted(times, time, "right")) - 1, 0) :]
    return bool((rest != rest[0]).any() or (len(times) > 1 and abs(times[-1] - time) <= SAME_INSTANT * time))


def given_values(model: Model, request: Request) -> dict[str, float]:
    """A run's parameters, constant inputs and start values. Those of a resumed run are the first run's start values."""
    names = names_of(model)
    values = _by_name(names.parameters, request.p)
    if not request.resumed:
        return values
    return {**request.resumed.parameters, **{path: each for path, each in values.items() if path not in names.starts}}


def snapshot_of(model: Model, request: Request) -> Snapshot:
    """What a resumed run starts from. NaN stands for what the state does not have, and so starts afresh."""
    names, record = names_of(model), request.resumed
    assert record
    point = [
        _by_row(names.states, record.states),
        _by_row(names.algebraics, record.algebraics),
        _by_row(names.inputs, record.inputs),
        _by_row(names.discretes, record.discretes),
        _by_row(names.conditions, record.conditions),
    ]
    places = {name: k for k, name in enumerate(names.targets)} if record.queue else {}
    queue = [(arrival, places[name], value) for arrival, name, value in record.queue]
    for j, name in enumerate(names.delays):
        queue += [(time, -1 - j, 0) for time in _discontinuities(record.pieces, record.history[name], request)]
    return Snapshot(
        np.concatenate(point),
        _by_row(names.conditions, record.indicators),
        _by_row(names.triggers, record.triggers, 1.0),  # as at a start, a `when` that already holds does not act
        _by_row(names.states, record.scales),
        np.array(queue, float).reshape(-1, 3),
        np.hstack([record.pieces, *(record.history[name] for name in names.delays)]),
        record.parts,
    )


def _numbered(names: Iterable[str]) -> list[str]:
    """The names, with a number after each that is a repeat."""
    counts: collections.Counter[str] = collections.Counter()
    result = []
    for name in names:
        counts[name] += 1
        result.append(f"{name} #{counts[name]}" if name and counts[name] > 1 else name)
    return result


def _statements(origins: Iterable[Origin]) -> list[str]:
    return _numbered(f"{each.block}: {each.text}" for each in origins)


def _by_name(names: list[str], values: Array) -> dict[str, float]:
    return {name: value for name, value in zip(names, values.tolist(), strict=True) if name and value == value}


def _by_row(names: list[str], values: Mapping[str, float], unknown: float = np.nan) -> Array:
    return np.array([values.get(name, unknown) for name in names], float)


def _until(history: Array, time: float) -> Array:
    """The history without what a step has recorded beyond a time."""
    if not len(history):
        return history
    history = history[: np.searchsorted(history[:-1, 1], time * (1 - SAME_INSTANT)) + 1].copy()
    first, last = history[-1, :2]
    if -np.inf < first < time < last:
        powers = np.vander(np.linspace(0, (time - first) / (last - first), 5), increasing=True)
        history[-1, 2:] = (history[-1, 2:].reshape(-1, 5) @ (powers @ TO_POWERS).T).ravel()
    history[-1, 1] = time
    return history


@np.errstate(all="ignore")
def _discontinuities(pieces: Array, values: Array, request: Request) -> list[float]:
    """The times at which a delay's input jumps or has a corner."""
    lengths, powers = np.nan_to_num(pieces[:, 1] - pieces[:, 0], posinf=0), values @ TO_POWERS.T
    arriving, leaving = (np.where(lengths > 0, each / lengths, 0) for each in (powers @ np.arange(5), powers[:, 1]))
    tolerances = request.atol + request.rtol * np.abs(values[1:, 0])
    jumps = np.abs(values[1:, 0] - values[:-1, 4]) > tolerances
    corners = np.abs(leaving[1:] - arriving[:-1]) * np.maximum(lengths[1:], lengths[:-1]) > CORNER * tolerances
    return list(pieces[1:, 0][jumps | corners].tolist())
