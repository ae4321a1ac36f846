"""A plant from a seed. To try a new word of the language, write a part that uses it and add it to these lists."""

import random
from collections.abc import Callable, Sequence
from typing import NamedTuple

from trials import blocks, conversions, events, faults, flowsheets, sources
from trials.plant import Plant, Scale, Signal
from trials.units import DAY, HOUR, UNITS, named

Source = Callable[[Plant, Scale], Signal]
Maker = Callable[[Plant], object]

_PERIODIC: list[Source] = [sources.sine, sources.sine, sources.wave]
_SUDDEN: list[Source] = [sources.bell, sources.bell, sources.window, sources.pulse, sources.table, sources.wave]
_SOURCES = [*_PERIODIC, *_SUDDEN, sources.ramp, sources.decay, sources.drain, sources.constant]

_CORNERS: list[Maker] = [blocks.static, blocks.lags, blocks.total, blocks.oscillator, blocks.layers, events.limiter]
_POLES: list[Maker] = [blocks.uptake, blocks.uptake, blocks.growth, blocks.charge_balance]
_LOOPS: list[Maker] = [blocks.film, blocks.implicit, blocks.binding, blocks.feedback]
_EVENTS: list[Maker] = [events.switch, events.thermostat, events.dosing, events.tipping_bucket, events.sampler]
_EVENTS += [events.transport, events.relay, events.lag, events.pid, events.control_loop, events.control_loop]
_EVENTS += [events.twins, blocks.dilution]
_UNITS: list[Maker] = [
    conversions.blend,
    conversions.product,
    conversions.quotient,
    conversions.gain,
    conversions.meter,
]
_PARTS = [*_CORNERS, *_CORNERS, *_POLES, *_LOOPS, *_EVENTS, *_UNITS, flowsheets.line]
_RESTING: list[Maker] = [blocks.static, blocks.lags, blocks.oscillator, blocks.layers, events.limiter, events.lag]
_RESTING += [blocks.uptake, blocks.uptake, blocks.charge_balance, blocks.film, blocks.implicit, blocks.binding]
_DELICATE: list[Maker] = [*_POLES, blocks.film, blocks.binding]
_FAULTS: list[Maker] = [faults.blow_up, faults.pole, faults.sliding, faults.fold, faults.out_of_range]


class Family(NamedTuple):
    """A leaning: the first part is one of `favoured`, and the rest are any of `others`. The run lasts `paces`."""

    weight: int
    sources: Sequence[Source]
    favoured: Sequence[Maker]
    others: Sequence[Maker] = _PARTS
    paces: tuple[float, float] = (5, 25)


FAMILIES = {
    "corners": Family(16, _PERIODIC, _CORNERS),
    "quiet": Family(14, _SUDDEN, [blocks.total], [blocks.static, blocks.total, events.limiter], (30, 100)),
    "poles": Family(12, _SOURCES, _POLES),
    "loops": Family(10, _SOURCES, _LOOPS),
    "events": Family(14, _SOURCES, _EVENTS),
    "units": Family(5, _SOURCES, [conversions.blend, *_UNITS]),
    "flowsheets": Family(17, _SOURCES, [flowsheets.line], [*_CORNERS, *_EVENTS]),
    "steady": Family(7, [sources.constant], _RESTING, _RESTING, (300, 600)),
    "ill-posed": Family(5, _PERIODIC, _CORNERS, [blocks.static, blocks.lags, events.sampler]),
}


def family_of(seed: int) -> str:
    return random.Random(f"family {seed}").choices(list(FAMILIES), [each.weight for each in FAMILIES.values()])[0]


def generate(seed: int) -> Plant:
    name, dice = family_of(seed), random.Random(seed)
    family = FAMILIES[name]
    makers = [dice.choice(family.favoured), *dice.choices(family.others, k=dice.randint(0, 3))]
    dice.shuffle(makers)
    has_units = any(each in (*_UNITS, flowsheets.line) for each in makers) or dice.random() < 0.7
    time_unit = dice.choice(UNITS["time"]) if has_units else named("s")
    pace = time_unit.factor * dice.choice([0.01, 1, 1, 1, 24, 1000])
    if flowsheets.line in makers:  # whose kinetics take days
        pace = dice.choice([6 * HOUR, DAY, DAY])
    stop = pace * round(dice.uniform(*family.paces))
    plant = Plant(seed, name, dice, has_units, time_unit, pace, stop, rows=dice.choice([5, 20, 100, 100, 240]))
    plant.delicate = any(each in _DELICATE for each in makers)
    for source in dice.choices(family.sources, k=dice.choice([1, 1, 2])):
        source(plant, plant.scale())
    for make in makers:
        make(plant)
    for step in plant.last_steps:
        step()
    if name == "ill-posed":
        dice.choice([*_FAULTS, *[faults.conflicting_units] * (2 * has_units)])(plant)
    return plant
