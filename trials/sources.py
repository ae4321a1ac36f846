"""Signals that follow the time alone. Each stays within the scale that it is given."""

import math

from trials.plant import Part, Plant, Scale, Signal
from trials.units import named


def constant(plant: Plant, scale: Scale) -> Signal:
    part = plant.add("constant", "Constant", unit=scale.unit.text)
    part.param("value", _level(plant, scale), scale.unit.dimension)
    part.let("y", "$value")
    return part.show("y", scale)


def sine(plant: Plant, scale: Scale) -> Signal:
    part = plant.add("sine", "Sine", unit=scale.unit.text)
    part.param("mean", scale.middle, scale.unit.dimension)
    amplitude = scale.unit.factor * float(f"{0.99 * scale.swing / scale.unit.factor:.4g}")
    part.keywords["amplitude"] = f"{amplitude / scale.unit.factor:.4g}"
    part.param("phase", plant.random.choice([0, plant.fraction(0, 6)]), named("1"), bare=True)
    _period(part)
    part.let("y", f"$mean + {amplitude!r} * sin(2 * pi * time / $period + $phase)")
    return part.show("y", scale)


def wave(plant: Plant, scale: Scale) -> Signal:
    """A sine with corners, in the block that makes it."""
    part = plant.add("wave")
    part.at(part.ticks(_period(part) / 2, 0))  # or the reference could pass over the narrow dip of abs()
    level = plant.fraction(0, 0.95)
    shapes = ["maximum(0, {s} - {c}) / (1 - {c})", "abs({s})", "clip(3 * {s}, -{c}, 1)", "minimum({s}, -{c})"]
    return part.result(plant.random.choice(shapes).format(s="sin(2 * pi * time / $period)", c=level), scale)


def bell(plant: Plant, scale: Scale) -> Signal:
    """One smooth load, or one tent, in a run that is otherwise quiet."""
    part = plant.add("bell")
    peak = part.param("peak", plant.stop * plant.fraction(0.1, 0.9), "time")
    width = part.param("width", plant.stop * plant.between(1e-3, 3e-2), "time")
    part.at(peak + width * k / 4 for k in range(-20, 21))
    part.declare("x", "var", plant.unit("number"))
    part.define("x", "(time - $peak) / $width")
    shapes = ["exp(-$x**2)", "exp(-$x**2)", "1 / (1 + $x**4)", "maximum(0, 1 - abs($x))", "1 - tanh($x)**2"]
    return part.result(plant.random.choice(shapes), scale)


def window(plant: Plant, scale: Scale) -> Signal:
    """On while a sine is near its top. The reference has the edges in closed form."""
    part = plant.add("window")
    period = part.param("period", plant.pace * plant.between(1, 3), "time")
    level = round(1 - plant.between(1e-4, 0.1), 6)
    edge = math.asin(level) / (2 * math.pi) * period
    part.declare("on", "var", plant.unit("number"))
    part.equation(f"$on == where(sin(2 * pi * time / $period) > {level}, 1, 0)")
    part.keep("on", "0.0")
    part.at(part.ticks(period, edge), on="1.0")
    part.at(part.ticks(period, period / 2 - edge), on="0.0")
    return part.result("$on", scale)


def pulse(plant: Plant, scale: Scale) -> Signal:
    part = plant.add("pulse", "Pulse", unit=scale.unit.text)
    part.param("base", scale.middle, scale.unit.dimension)
    part.param("level", scale.middle + scale.swing, scale.unit.dimension)
    starts = [part.param("at", plant.stop * plant.random.uniform(0.01, 0.5), "time")]
    width = part.param("width", plant.pace * plant.between(0.003, 0.7), "time")
    if plant.chance(0.7):
        starts = part.ticks(part.param("period", plant.pace * plant.between(1, 3), "time"), starts[0])
    part.keep("y", "$base")
    part.at(starts, y="$level")
    part.at([start + width for start in starts], y="$base")
    return part.show("y", scale)


def ramp(plant: Plant, scale: Scale) -> Signal:
    """A ramp, or a step."""
    sudden = plant.chance(0.5)
    part = plant.add("ramp", "Step" if sudden else "Ramp", unit=scale.unit.text)
    levels = [part.param(name, _level(plant, scale), scale.unit.dimension) for name in ("before", "after")]
    start = part.param("at", plant.stop * plant.fraction(0.05, 0.6), "time")
    duration = 0 if sudden else part.param("duration", plant.stop * plant.between(1e-3, 0.5), "time")
    part.follow("y", [start, start + duration], levels)
    return part.show("y", scale)


def table(plant: Plant, scale: Scale) -> Signal:
    """Rows with jumps: a table that the run is given, or one in the model."""
    inner = [
        plant.time_unit.number(plant.stop * plant.fraction(0.01, 0.99)) for _ in range(plant.random.randint(2, 12))
    ]
    times = sorted([0.0, *set(inner), *set(inner[::2]), plant.time_unit.number(1.1 * plant.stop)])
    values = [scale.unit.number(_level(plant, scale)) for _ in times]
    if plant.chance(0.5):
        part = plant.add("table", "TimeTable", times=times, values=values, unit=scale.unit.text)
    else:
        part = plant.add("table")
        part.declare("u", "Input", scale.unit, default=values[0])
        part.variable("y", scale)
        part.equation("$y == $u")
        plant.tables[f"{part.name}.u"] = times, values
    part.follow("y", [plant.time_unit.to_si(each) for each in times], [scale.unit.to_si(each) for each in values])
    return part.show("y", scale)


def decay(plant: Plant, scale: Scale) -> Signal:
    """A state that decays, against its closed form."""
    part = plant.add("decay")
    part.param("rest", scale.middle, scale.unit.dimension)
    part.param("k", plant.between(1, 20) / plant.stop, "rate", varies=True)
    start = part.variable("y", scale, scale.middle + scale.swing)
    part.equation("der($y) == $k * ($rest - $y)")
    part.let("y", f"$rest + ({start} - $rest) * exp(-$k * time)")
    plant.max_step = min(plant.max_step, plant.stop / 200)
    return part.show("y", scale)


def drain(plant: Plant, scale: Scale) -> Signal:
    """Torricelli's tank, which empties and stays empty, against its closed form."""
    part, depth = plant.add("drain"), plant.scale("length", from_zero=True)
    full = part.variable("h", depth, depth.swing, ge=0)
    part.param("depth", depth.swing, "length")
    part.param("k", plant.between(1.5, 8) / plant.stop, "rate", varies=True)
    part.equation("der($h) == -$k * $depth * sqrt($h / $depth)")
    part.let("h", f"$depth * maximum(0, sqrt({full} / $depth) - $k * time / 2) ** 2")
    part.show("h", depth, readable=False)
    return part.result("0.99 * ($h / $depth)", scale)


def _level(plant: Plant, scale: Scale) -> float:
    return scale.middle + scale.swing * plant.fraction(-0.99, 0.99)


def _period(part: Part) -> float:
    plant = part.plant
    period = part.param("period", plant.pace * plant.random.choice([1, plant.between(0.7, 4)]), "time")
    plant.max_step = min(plant.max_step, period / 40)
    return period
