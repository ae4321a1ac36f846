"""The flows and concentrations of a run, as the texts that stand on pipes."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from plantwire.blocks.errors import InputError, suggest
from plantwire.blocks.introspection import members_of
from plantwire.blocks.units import magnitude, parse_unit
from plantwire.blocks.variables import Declaration, Role, species_of
from plantwire.compose.drawing.scheme import End, Link, Scheme

MOST_SPECIES = 4

Reader: TypeAlias = Callable[[Sequence[str]], Any]


class RunValues(Protocol):
    """What a drawing reads of a result."""

    @property
    def time(self) -> Any: ...
    @property
    def units(self) -> dict[str, str]: ...
    def __readers__(self) -> tuple[Reader, Reader, Reader]:
        """What gives, for some paths: their columns, those that swing (None if unknown), and their means."""


class _Stream(NamedTuple):
    """What passes a port: the flow into its block, and by name each value that would leave the block, with its unit."""

    flow: float
    unit: str
    carried: dict[str, tuple[float, str]]
    species: list[str]
    paths: dict[str, str]  # of what is carried, and under "" of the flow


def add_values(scheme: Scheme, result: RunValues, time: float | str | None, species: Iterable[str] | None) -> str:
    """Give each pipe its values and the direction of its flow, and return a caption that gives their time.

    A value that oscillates in the run, as a dosed flow does, is marked "now", and such a flow gets its mean as well.
    """
    row, (columns_of, swings_of, means_of) = _row(result, time), result.__readers__()
    wanted = None if species is None else [species] if isinstance(species, str) else list(species)
    ends = dict.fromkeys(end for link in scheme.links for end in link.net)
    ports = {scheme.port(end)[0] for end in ends}
    paths = [path for path in result.units if not ports.isdisjoint(path.rsplit(".", depth)[0] for depth in (1, 2))]
    values = {path: (float(column[row]), result.units[path]) for path, column in columns_of(paths).items()}
    streams = {end: stream for end in ends if (stream := _stream(scheme, end, values))}
    known = [name for stream in streams.values() for name in stream.carried]
    if unknown := [name for name in wanted or () if name not in known]:
        raise InputError(f"no line of {scheme.name} carries {unknown[0]!r}.{suggest(str(unknown[0]), known)}")
    swings = swings_of([path for stream in streams.values() for path in stream.paths.values()])
    swinging = set(swings or ())
    means = means_of([path for each in streams.values() if (path := each.paths[""]) in swinging])
    for link in scheme.links:
        if link.net and all(end in streams for end in link.net):
            _describe(scheme, link, streams, wanted, swinging, means)
    instant = f"at time {result.time[row]:.6g} {result.units['time']}".strip()
    if swings is None:
        return f"{instant}: one instant, whatever happened before"
    span = f"from {result.time[0]:.6g} to {result.time[-1]:.6g} {result.units['time']}".strip()
    return f"{instant}; means {span}" if means else instant


def _row(result: RunValues, time: float | str | None) -> int:
    """The last row that is not after a time."""
    times = result.time
    if not len(times):
        raise InputError("the result has no rows, so it has no values to draw")
    if time is None:
        return len(times) - 1
    unit = parse_unit(result.units["time"])
    instant = magnitude(time, unit)
    if not times[0] <= instant <= times[-1] * (1 + 1e-12):
        raise InputError(f"time must be from {times[0]:g} to {times[-1]:g} {unit}, but is {instant:g} {unit}")
    return int(np.searchsorted(times, instant * (1 + 1e-12), side="right")) - 1


def _stream(scheme: Scheme, end: End, values: dict[str, tuple[float, str]]) -> _Stream | None:
    path, port = scheme.port(end)

    def read(name: str) -> tuple[float, str]:
        if f"{path}.{name}" not in values:
            raise InputError(f"the result has no {path}.{name}. Give that of a run of {scheme.name} with all outputs")
        return values[f"{path}.{name}"]

    declared = {name: each.payload for name, each in members_of(port).items() if isinstance(each, Declaration)}
    flows = [name for name, each in declared.items() if each.role == Role.FLOW and each.over is None]
    if len(flows) != 1:
        return None
    streams = {name: each for name, each in declared.items() if each.role == Role.STREAM and not each.is_gate}
    vectors = {name: species_of(each.over) for name, each in streams.items() if each.over is not None}
    species = {one.name: read(f"{name}.{one.name}") for name, each in vectors.items() for one in each}
    singles = {name: read(name) for name in streams if name not in vectors}
    paths = {"": f"{path}.{flows[0]}"} | {name: f"{path}.{name}" for name in singles}
    paths |= {one.name: f"{path}.{name}.{one.name}" for name, each in vectors.items() for one in each}
    return _Stream(*read(flows[0]), singles | species, list(species if vectors else singles), paths)


def _describe(
    scheme: Scheme,
    link: Link,
    streams: dict[End, _Stream],
    wanted: list[str] | None,
    swinging: set[str],
    means: Mapping[str, float],
) -> None:
    def inflow(end: End) -> float:
        """The flow into the pipe. At the plant's own port that is the flow into the plant."""
        return streams[end].flow * (-1 if scheme.nodes[end.node].is_part else 1)

    end = link.source if link.source in streams else link.target
    entering = inflow(end)
    stream = streams[end]
    link.values = (_shown("", abs(entering), stream.unit) + " now" * (stream.paths[""] in swinging),)
    direction = entering
    if stream.paths[""] in means:
        mean = means[stream.paths[""]] * (-1 if scheme.nodes[end.node].is_part else 1)
        direction = entering or mean
        link.values += (_shown("mean", -mean if direction < 0 else mean, stream.unit),)
    link.is_directed = direction != 0
    link.is_backward = (direction < 0) == (end == link.source)
    suppliers = [end] if entering > 0 else [each for each in link.net if inflow(each) > 0]
    if not entering or not suppliers or not all(scheme.nodes[each.node].is_part for each in suppliers):
        return
    carried = {
        name: _mixed(name, unit, [streams[each] for each in suppliers]) for name, (_, unit) in stream.carried.items()
    }
    if wanted is None:
        largest = sorted(filter(carried.get, stream.species), key=lambda name: -carried[name])[:MOST_SPECIES]
        wanted = [name for name in stream.species if name in largest]
    for name in filter(carried.__contains__, wanted):
        swings = any(streams[each].paths[name] in swinging for each in suppliers)
        link.values += (_shown(name, carried[name], stream.carried[name][1]) + " now" * swings,)


def _mixed(name: str, unit: str, suppliers: list[_Stream]) -> float:
    """The mean of what some ports supply, weighted by their flows."""
    flows = [abs(_converted(each.flow, each.unit, suppliers[0].unit)) for each in suppliers]
    return float(np.average([_converted(*each.carried[name], unit) for each in suppliers], weights=flows))


def _converted(value: float, unit: str, to: str) -> float:
    return float(parse_unit(unit).convert(value, parse_unit(to))) if unit and to and unit != to else value


def _shown(name: str, value: float, unit: str) -> str:
    number = f"{value:.0f}" if 1000 <= abs(value) < 1e6 else f"{value + 0:.4g}"
    return " ".join(filter(None, [name and f"{name}:", number, "" if unit == "1" else unit]))
