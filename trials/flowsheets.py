"""Lines of the library's equipment: a supply, any run of reactors, tanks and recycles, and a sink.

The reference has the balances of the manual, with the AM1 kinetics of Bernard and others (2001). A concentration is in
the medium's own unit, which is also SI: kg/m3, or mol/m3 for the acids.
"""

from typing import NamedTuple

from trials import events, sources
from trials.plant import Part, Plant, Scale, Signal
from trials.units import DAY, Unit, named

_SPECIES = {"X1": 1.0, "X2": 1.0, "S1": 10.0, "S2": 50.0}  # with their typical sizes
_START = {"X1": 0.1, "X2": 0.1, "S1": 15.0, "S2": 15.0}
_RETAINED = {"X1": 0.5, "X2": 0.5}  # the fraction that leaves a reactor
_HEAD = 1000 * 9.80665  # Pa/m
_MARGIN = 1e-3  # m


class Stream(NamedTuple):
    """An outlet, and the reference's formulas for what leaves it. `size` is the usual flow."""

    port: str
    flow: str
    contents: dict[str, str]
    size: float


def line(plant: Plant) -> None:
    size = plant.between(0.1, 1000) / DAY
    species = _SPECIES if plant.chance(0.6) else {}
    stream = plant.random.choice([_feed, _pump, _pump, _valve])(plant, species, size)
    for _ in range(plant.random.randint(0 if not species else 1, 2)):
        stream = plant.random.choice([_reactor, _reactor, _recycle, _tank] if species else [_tank])(plant, stream)
    if not species:
        stream = _tank(plant, stream)
    _join(_equipment(plant, "Sink", stream.contents), stream)


def _equipment(plant: Plant, library: str, species: dict[str, str] | dict[str, float], **keywords: object) -> Part:
    part = plant.add(library.lower(), library, **keywords)
    if any("switched" in each.traits for each in plant.parts):  # it may reach this part from anywhere on the line
        part.traits.add("switched")
    if species:
        part.keywords["medium"] = "AM1"
    return part


def _join(part: Part, stream: Stream, port: str = "inlet") -> None:
    part.plant.connections.append((stream.port, f"{part.name}.{port}"))


def _signal(plant: Plant, scale: Scale) -> Signal:
    """A signal within `scale`: from a source of the library, or made from another signal."""
    if plant.family == "steady":
        return sources.constant(plant, scale)
    if plant.chance(0.7):
        return plant.random.choice([sources.sine, sources.sine, sources.pulse, sources.ramp, sources.table])(
            plant, scale
        )
    part = plant.add("demand")
    return part.result(f"0.99 * tanh({part.read('u')})", scale)


def _supply(plant: Plant, library: str, species: dict[str, float]) -> tuple[Part, dict[str, str]]:
    part = _equipment(plant, library, species)
    contents = {
        name: round(size * plant.fraction(0.3, 1.5) * name.startswith("S"), 3) for name, size in species.items()
    }
    part.keywords |= {name: repr(value) for name, value in contents.items()}
    return part, {name: repr(value) for name, value in contents.items()}


def _feed(plant: Plant, species: dict[str, float], size: float) -> Stream:
    flow = _signal(plant, Scale(plant.unit("flow"), size, size * plant.fraction(0.2, 0.95)))
    part, contents = _supply(plant, "Feed", species)
    part.wire("Q", flow)
    return Stream(f"{part.name}.outlet", part.own("$Q"), contents, size)


def _pump(plant: Plant, species: dict[str, float], size: float) -> Stream:
    store, contents = _supply(plant, "Reservoir", species)
    demand = _signal(plant, Scale(plant.unit("flow"), size * plant.fraction(-1.5, 1), 2 * size))
    return _pumped(plant, Stream(f"{store.name}.outlet", "", contents, size), demand, "1")


def _pumped(plant: Plant, stream: Stream, demand: Signal, wet: str) -> Stream:
    part = _equipment(plant, "Pump", stream.contents)
    _join(part, stream)
    part.wire("Q", demand)
    part.param("low", plant.random.choice([0, 0, 0.2 * stream.size]), "flow")
    part.param("high", stream.size * plant.between(0.8, 3), "flow")
    if plant.chance(0.3):
        part.param("lag", plant.pace * plant.between(1e-3, 0.3), "time")
        part.integrate("setting", "clip($Q, $low, $high)", 0.01 * stream.size)
        part.rate("setting", "(clip($Q, $low, $high) - $setting) / $lag")
    else:
        part.let("setting", "clip($Q, $low, $high)")
    part.let("delivered", f"$setting * {wet}")
    part.show("delivered", Scale(named("m3/d"), stream.size, stream.size), path="inlet.q")
    return stream._replace(port=f"{part.name}.outlet", flow=part.own("$delivered"))


def _valve(plant: Plant, species: dict[str, float], size: float) -> Stream:
    store, contents = _supply(plant, "Reservoir", species)
    pressure = store.param("p", plant.between(1e4, 3e5), "pressure")
    return _throttled(plant, Stream(f"{store.name}.outlet", "", contents, size), repr(pressure), pressure, "1")


def _throttled(plant: Plant, stream: Stream, drop: str, usual: float, wet: str) -> Stream:
    """A valve. All that follows it is at the pressure of the air."""
    opening = _signal(plant, Scale(named("1"), plant.fraction(-0.6, 0.8), 1))
    part = _equipment(plant, "Valve", stream.contents)
    _join(part, stream)
    part.wire("opening", opening)
    part.param("Kv", 2 * stream.size * (1e5 / usual) ** 0.5, "flow")
    part.let("x", f"{drop} / 1e5")
    part.let("Q", f"$Kv * (1e-9 + clip($opening, 0, 1)) * $x / ($x * $x + 1e-10) ** 0.25 * {wet}")
    part.show("Q", Scale(named("m3/d"), stream.size, stream.size), path="inlet.q")
    return stream._replace(port=f"{part.name}.outlet", flow=part.own("$Q"))


def _species(part: Part, stream: Stream) -> dict[str, str]:
    for name in stream.contents:
        part.integrate(name, repr(_START[name]), 1e-3 * _SPECIES[name])
        unit = Unit("mmol/L", "molarity") if name == "S2" else Unit("g/L", "concentration")
        scale = Scale(unit, _SPECIES[name], _SPECIES[name])
        part.show(name, scale, readable=name != "S1", path=f"c.{name}")  # S1 is labelled COD
    return {name: part.own(f"${name}") for name in stream.contents}


def _reactor(plant: Plant, stream: Stream) -> Stream:
    part = _equipment(plant, "Reactor", stream.contents)
    _join(part, stream)
    part.param("volume", stream.size * DAY * plant.between(1.5, 20), named("m3"), varies=True)
    half = part.param("K_S1", plant.random.choice([7.1, plant.between(1e-4, 1)]), Unit(None, "concentration"))
    leaving = {name: f"{_RETAINED.get(name, 1)} * {value}" for name, value in _species(part, stream).items()}
    plant.smallest[part.own("$S1")] = min(half, 0.01)
    plant.delicate |= half < 0.1
    part.let("acidogenesis", f"1.2 / {DAY} * $S1 / ($K_S1 + abs($S1)) * $X1")
    part.let("methanogenesis", f"0.74 / {DAY} * $S2 / (9.28 + $S2 + $S2 * $S2 / 256) * $X2")
    made = {"X1": "$acidogenesis", "X2": "$methanogenesis", "S1": "-42.14 * $acidogenesis"}
    made["S2"] = "116.5 * $acidogenesis - 268 * $methanogenesis"
    for name, entering in stream.contents.items():
        part.rate(name, f"{stream.flow} / $volume * ({entering} - {leaving[name]}) + {made[name]}")
    return stream._replace(port=f"{part.name}.outlet", contents=leaving)


def _recycle(plant: Plant, stream: Stream) -> Stream:
    """Reactors in series, with a fraction of their outflow led back."""
    back = plant.fraction(0.1, 0.9)
    mixer = _equipment(plant, "Mixer", stream.contents)
    _join(mixer, stream, "inlets.0")
    mixed = {name: mixer.own(f"${name}") for name in stream.contents}
    inner = Stream(f"{mixer.name}.outlet", f"{stream.flow} / {1 - back!r}", mixed, stream.size)
    for _ in range(plant.random.randint(1, 2)):
        inner = _reactor(plant, inner)
    splitter = _equipment(plant, "Splitter", stream.contents, fraction=back)
    _join(splitter, inner)
    plant.connections.append((f"{splitter.name}.side", f"{mixer.name}.inlets.1"))
    for name, fresh in stream.contents.items():
        mixer.let(name, f"{1 - back!r} * {fresh} + {back} * {inner.contents[name]}")
    return stream._replace(port=f"{splitter.name}.outlet", contents=inner.contents)


def _tank(plant: Plant, stream: Stream) -> Stream:
    """A tank that may spill or run dry. A valve drains it, or a pump, which a controller of the level may drive."""
    part = _equipment(plant, "Tank", stream.contents, submerged=False)
    _join(part, stream)
    part.param("area", stream.size * plant.pace * plant.between(0.5, 10), named("m2"), varies=True)
    height = part.param("height", plant.between(1.2, 5), "length")
    part.integrate("level", "1.0", _MARGIN)
    level = part.show("level", Scale(named("m"), height / 2, height / 2))
    part.let("wet", f"1 - (1 - clip($level / {_MARGIN}, 0, 1)) ** 2")
    inside, wet = stream._replace(port=f"{part.name}.outlet", contents=_species(part, stream)), part.own("$wet")
    flows = Scale(plant.unit("flow"), 0.8 * stream.size, stream.size)
    if plant.chance(0.4):
        out = _throttled(plant, inside, f"{_HEAD} * {level.name}", _HEAD * height, wet)
    elif plant.chance(0.5):
        out = _pumped(plant, inside, _signal(plant, flows), wet)
    else:
        out = _pumped(plant, inside, events.pid(plant, level, flows, sign=-1), wet)
    part.let("gain", f"{stream.flow} - {out.flow}")
    part.rate("level", f"($gain - maximum($gain, 0) * maximum(1 - ($height - $level) / {_MARGIN}, 0)) / $area")
    for name, entering in stream.contents.items():
        part.rate(name, f"maximum({stream.flow}, 0) / ($area * (maximum($level, 0) + 1e-9)) * ({entering} - ${name})")
    return out
