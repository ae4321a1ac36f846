"""The state in which a run ends, and whether a plant can go on from it."""

import dataclasses
import os
from collections.abc import Collection, Iterator

from plantwire.blocks.errors import InputError, listing
from plantwire.blocks.units import parse_unit
from plantwire.compose import Model
from plantwire.compose.dae.layout import Vec
from plantwire.engine.snapshots import Names, names_of
from plantwire.files.saving import FilePath
from plantwire.files.states import StateRecord, read_state, write_state

STRAY = 1e-3
"""A run may end with a state just outside its range. Up to this fraction of the nominal value, it is clipped."""


class State:
    """A plant just after the events of one instant, with its parameters, clocks, queued samples and delay histories.

    It comes from `result.state` or a session, never changes, and is what `resume=` goes on from.
    """

    def __init__(self, record: StateRecord) -> None:
        self._record = record

    @property
    def time(self) -> float:
        """The instant, in the plant's time unit."""
        return self._record.time

    def save(self, file: FilePath) -> None:
        """Write a file that `resume=` takes on any machine, on both engines and in later releases."""
        write_state(file, self._record)

    def __repr__(self) -> str:
        return f"<State of {self._record.plant} at t = {self.time:g} {self._record.time_unit}>"


def record_in(resume: object) -> tuple[StateRecord, str]:
    """The record of a result, a state or a file, and what messages call it."""
    if isinstance(resume, str | os.PathLike):
        return read_state(resume), f"the state in {os.fspath(resume)}"
    state = resume if isinstance(resume, State | StateRecord) else getattr(resume, "state", None)
    if not isinstance(state, State | StateRecord):
        raise InputError(f"resume takes a run's result, a state or a state file, not this {type(resume).__name__}")
    return state._record if isinstance(state, State) else state, "the state"


def fitted(model: Model, record: StateRecord, origin: str) -> StateRecord:
    """The record under the model's own names, with its states in their ranges. One of another plant is refused."""
    names = names_of(model)
    if record.units is not names.units:  # else this very model has made it
        record = _renamed(model, record)
        if faults := list(_differences(model, names, record)):
            raise InputError(
                f"{origin} is of another plant, so {model.name} cannot go on from it: {'; '.join(faults)}. "
                "Resume with the plant that made it"
            )
    moved = {}
    for each in model.states:
        if not each.low <= (value := record.states[each.path]) <= each.high:
            moved[each.path] = min(max(value, each.low), each.high)
            if abs(value - moved[each.path]) > STRAY * each.nominal:
                raise InputError(f"{origin} does not fit {each.owner(model.name)}: {each.range_fault(value)}")
    return dataclasses.replace(record, states={**record.states, **moved}) if moved else record


def _renamed(model: Model, record: StateRecord) -> StateRecord:
    """The record with the model's own paths, since another compilation may have kept another alias."""
    own = {}
    for path in (*record.states, *record.discretes):
        if path in model.entries and (entry := model.entry(path)).vector in (Vec.X, Vec.D):
            own[path] = (model.states if entry.vector == Vec.X else model.discretes)[entry.row].path, entry.sign

    def rename(name: str, value: float) -> tuple[str, float]:
        path, mark, number = name.partition(" #")
        path, sign = own.get(path, (path, 1))
        return path + mark + number, sign * value

    return dataclasses.replace(
        record,
        states=dict(rename(*each) for each in record.states.items()),
        discretes=dict(rename(*each) for each in record.discretes.items()),
        queue=tuple((time, *rename(name, value)) for time, name, value in record.queue),
    )


def _differences(model: Model, names: Names, record: StateRecord) -> Iterator[str]:
    if record.plant != model.name:
        yield f"its plant is {record.plant}"
    if not _is_same_unit(record.time_unit, model.time_unit.text):
        yield f"its time is in {record.time_unit}, not in {model.time_unit}"
    prefix = f"{record.plant}:", f"{record.plant}."
    delays = [model.name + name[len(record.plant) :] if name.startswith(prefix) else name for name in record.history]
    yield from _unmatched("states", record.states, names.states)
    yield from _unmatched("discrete variables", record.discretes, names.discretes)
    yield from _unmatched("transport delays", delays, names.delays)
    yield from _unmatched("opaque parts", record.parts, names.parts)
    for name, (_, inside, _) in zip(names.parts, model.opaque, strict=True):
        if name in record.parts and record.parts[name].get("identity") != inside.identity:
            yield f"its {name} is not this {inside.origin}, or has other options"
    if unknown := [path for path in (*record.changed, *record.held) if path not in model.entries]:
        yield f"it sets {listing(unknown)}, which the plant does not have"
    if unknown := sorted({name for _, name, _ in record.queue}.difference(names.targets)):
        yield f"it has samples under way to {listing(unknown)}, which nothing in the plant delays"
    for path in dict.fromkeys([*record.states, *record.discretes, *record.held, *record.parameters]):
        if path in model.entries and not _is_same_unit(unit := record.units.get(path, ""), model.unit(path)):
            yield f"it has {path} in {unit or 'no unit'}, not in {model.unit(path) or 'no unit'}"


def _unmatched(kind: str, saved: Collection[str], wanted: Collection[str]) -> Iterator[str]:
    for verb, these, those in (("lacks the", wanted, set(saved)), ("has the further", saved, set(wanted))):
        if odd := [name for name in these if name not in those]:
            yield f"it {verb} {kind} {listing(odd)}"


def _is_same_unit(first: str, second: str) -> bool:
    if first == second or not (first and second):
        return first == second
    try:
        return all(abs(parse_unit(first).convert(each, parse_unit(second)) - each) < 1e-12 for each in (0.0, 1.0))
    except InputError:
        return False
