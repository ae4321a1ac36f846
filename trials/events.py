"""Blocks with events, and the library's instruments and controllers, alone or in a closed loop."""

from trials.blocks import drive, open_state, relax
from trials.plant import Part, Plant, Scale, Signal
from trials.units import Unit


def switch(plant: Plant) -> None:
    """`where` on a signal."""
    part = plant.add("switch")
    condition, other = f"{part.read('w')} > {plant.random.uniform(-0.3, 0.9):.5f}", drive(part)
    part.traits.add("switched")
    part.declare("chosen", "var", plant.unit("number"))
    part.equation(f"$chosen == where({condition}, 1, {other} / 2)")
    part.keep("on", condition)
    part.when(condition, on="True")
    part.when(f"not {condition}", on="False")
    part.let("chosen", f"1 if $on else {other} / 2")
    part.result("$chosen")


def thermostat(plant: Plant) -> None:
    """A state that two `when`s keep in a band, and a count of the starts."""
    part, number, band = plant.add("thermostat"), plant.unit("number"), plant.fraction(0.2, 0.5)
    demand, scale = part.read("u"), open_state(part, "y", 0)
    level = part.normalised("y")
    for member in ("on", "starts"):
        part.declare(member, "discrete", number, start=0)
        part.keep(member, "0.0")
    relax(part, "y", f"2 * $on - 1 + 0.3 * tanh({demand})", plant.stop * plant.between(0.03, 0.2))
    part.equation(f"when({level} < -{band}).do($on.set(1), $starts.set($starts + 1))")
    part.equation(f"when({level} > {band}).do($on.set(0))")
    part.when(f"{level} < -{band}", on="1.0", starts="$starts + 1")
    part.when(f"{level} > {band}", on="0.0")
    part.show("starts", Scale(number, 0, 1), readable=False)
    part.show("y", scale)


def dosing(plant: Plant) -> None:
    """A clock that adds to a state."""
    part = plant.add("dosing")
    dose, scale = drive(part), open_state(part, "y", 0)
    relax(part, "y", "0", plant.pace * plant.between(0.3, 2))
    ticks = _clock(part)
    part.equation(f"every($period, offset=$offset).do($y.set($y + $y_swing * {dose}))")
    part.at(ticks, y=f"$y + $y_swing * {dose}")
    part.show("y", scale)


def tipping_bucket(plant: Plant) -> None:
    """A state that an event resets."""
    part, scale = plant.add("bucket"), plant.scale(from_zero=True)
    filling = f"$k * $full * (1 + 0.8 * tanh({part.read('u')}))"
    part.param("full", scale.swing, scale.unit.dimension)
    part.param("k", plant.between(2, 15) / plant.stop, "rate", varies=True)
    part.state("y", scale, 0)
    part.equation(f"der($y) == {filling}", "when($y > $full).do($y.set(0.1 * $full))")
    part.rate("y", filling)
    part.when("$y > $full", y="0.1 * $full")
    part.show("y", scale)


def twins(plant: Plant) -> None:
    """Two states that are equal but for rounding, and an alarm that compares them but is switched off."""
    part, number, ratio = plant.add("twins"), plant.unit("number"), plant.fraction(1.1, 7)
    target, scale = drive(part), Scale(number, 0, 1)
    part.param("lag", plant.pace * plant.between(0.1, 3), "time")
    for member, factor in (("a", 1), ("b", ratio)):
        part.state(member, scale, factor)
        part.equation(f"$lag * der(${member}) == {factor} * {target} - ${member}")
        part.rate(member, f"({factor} * {target} - ${member}) / $lag")
    for member in ("armed", "alarm"):
        part.declare(member, "discrete", number, start=0)
    part.equation(f"when(($armed > 0.5) & ({ratio} * $a > $b)).do($alarm.set(1))")
    part.let("alarm", "0.0")
    part.show("alarm", scale, readable=False)
    part.show("a", scale)


def limiter(plant: Plant, signal: Signal | None = None) -> Signal:
    part, signal = plant.add("limiter", "Limiter"), signal or plant.pick()
    part.wire("u", signal)
    low = plant.random.uniform(-1, 0.7)
    _threshold(part, "low", signal.scale, low)
    _threshold(part, "high", signal.scale, low + plant.fraction(0.2, 1.5))
    part.let("y", "clip($u, $low, $high)")
    return part.show("y", signal.scale)


def lag(plant: Plant, signal: Signal | None = None) -> Signal:
    part, signal = plant.add("lag", "Lag"), signal or plant.pick()
    part.wire("u", signal)
    part.param("lag", plant.pace * plant.between(1e-3, 0.5), "time")
    part.integrate("y", "$u", 0.01 * signal.scale.swing)
    part.rate("y", "($u - $y) / $lag")
    return part.show("y", signal.scale)


def sampler(plant: Plant, signal: Signal | None = None) -> Signal:
    """Samples that come late, some of them by more than a period."""
    part, signal = plant.add("sampler", "Sampler"), signal or plant.pick()
    part.wire("u", signal)
    part.keep("y", "$u")
    late = part.param("delay", plant.pace * plant.between(0.05, 2), "time") if plant.chance(0.7) else 0
    part.at(_clock(part), after=late, y="$u")
    return part.show("y", signal.scale)


def transport(plant: Plant, signal: Signal | None = None) -> Signal:
    part, signal = plant.add("transport", "Delay"), signal or plant.pick(without="delayed")
    part.wire("u", signal)
    part.traits.add("delayed")
    plant.delays.append(part.param("delay", plant.pace * plant.between(0.2, 2), "time"))
    part.let("y", "past('$u', time - $delay, $u)")
    return part.show("y", signal.scale)


def relay(plant: Plant, signal: Signal | None = None) -> Signal:
    part, signal = plant.add("relay", "Relay"), signal or plant.pick()
    part.wire("u", signal)
    _threshold(part, "low", signal.scale, plant.random.uniform(-0.4, 0.1))
    _threshold(part, "high", signal.scale, plant.random.uniform(0.3, 0.6))
    part.keep("y", "float($u < $low)")
    part.when("$u < $low", y="1.0")
    part.when("$u > $high", y="0.0")
    return part.show("y", Scale(plant.unit("number"), 0.5, 0.5))


def pid(plant: Plant, signal: Signal | None = None, scale: Scale | None = None, sign: int = 1) -> Signal:
    """A limited PI controller, continuous or sampled, whose output stays within `scale`."""
    signal, sampled = signal or plant.pick(), plant.chance(0.3)
    if scale is None:
        size = plant.scale(from_zero=True)
        scale = Scale(size.unit, size.swing, size.swing)
    part = plant.add("pid", "SampledPID" if sampled else "PID", unit=scale.unit.text)
    part.wire("measurement", signal)
    _threshold(part, "setpoint", signal.scale, plant.random.uniform(-0.7, 0.7))
    for member, level in (("low", -1), ("bias", plant.fraction(-1.5, 0.5)), ("high", 1)):
        part.param(member, scale.middle + level * scale.swing, scale.unit, bare=True)
    gain = sign * plant.between(0.3, 3) * scale.swing / signal.scale.swing
    per_gain = scale.unit.factor / signal.scale.unit.factor
    part.param("kp", gain, Unit(None, "gain", per_gain))
    reset = plant.random.choice([0, 1, 1]) / (plant.pace * plant.between(1, 10))
    part.param("ki", gain * reset, Unit(None, "gain", per_gain / plant.time_unit.factor))
    part.let("error", "$setpoint - $measurement")
    part.let("direct", "$bias + $kp * $error")
    if sampled:
        part.keep("integral", "0.0")
        part.keep("y", "clip($bias, $low, $high)")
        bounds = "minimum($low - $direct, $integral), maximum($high - $direct, $integral)"
        integral = f"clip($integral + $ki * $period * $error, {bounds})"
        part.at(_clock(part), integral=integral, y=f"clip($direct + {integral}, $low, $high)")
    else:
        part.integrate("integral", "0.0", 0.01 * scale.swing)
        part.let("y", "clip($direct + $integral, $low, $high)")
        part.rate("integral", "$ki * $error - $ki / $kp * ($direct + $integral - $y)")
    return part.show("y", scale)


def control_loop(plant: Plant) -> None:
    """A process under a load, an instrument or none, and a controller."""
    part = plant.add("process")
    demand, scale = part.read("load"), open_state(part, "y")
    part.traits.discard("delayed")  # a state's past is known, whatever drives it
    measured = part.show("y", scale)
    if plant.chance(0.6):
        measured = plant.random.choice([lag, sampler, transport])(plant, measured)
    action = part.read("u", plant.random.choice([pid, pid, relay])(plant, measured))
    relax(part, "y", f"{action} + 0.3 * tanh({demand})", plant.pace * plant.between(2, 6))


def _clock(part: Part) -> list[float]:
    plant = part.plant
    period = part.param("period", max(plant.pace * plant.between(0.2, 1.5), plant.stop / 60), "time")
    return part.ticks(period, part.param("offset", period * plant.random.uniform(0.05, 1), "time"))


def _threshold(part: Part, member: str, scale: Scale, level: float) -> None:
    """A level from -1 to 1 of a signal: as a bare number in its unit, or as a quantity in any."""
    value = scale.middle + level * scale.swing
    if part.plant.chance(0.5) or scale.unit.dimension == "number":
        part.param(member, value, scale.unit, bare=True)
    else:
        part.param(member, value, scale.unit.dimension)
