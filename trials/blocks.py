"""Blocks that a user might write: random formulas, states, poles and algebraic loops."""

from collections.abc import Sequence

import numpy as np

from trials import sources
from trials.plant import Part, Plant, Scale

# `a` and `b` are formulas of about -1 to 1, and `c` is a number from 0.1 to 0.9. The reference has each function under
# the same name, in `reference.FUNCTIONS`.
FORMULAS = (
    "maximum(0, {a} - {c})",
    "maximum({a}, {b})",
    "minimum({a}, {b})",
    "minimum({a}, {c})",
    "clip(2 * {a}, -{c}, {c})",
    "(abs({a} - {c}) - {c})",
    "tanh(2 * {a})",
    "sin(2 * {a})",
    "(cos({a} + {c}) - {c})",
    "({a} * tanh({b}))",
    "({c} * {a} - {b} / 2)",
    "({a} / (1 + {b}**2))",
    "(1 - exp(-{a}**2))",
    "(sqrt(abs({a}) + {c}) - 1)",
    "log(1.2 + tanh({a}))",
)


def formula(plant: Plant, leaves: Sequence[str], depth: int = 2) -> str:
    if depth == 0 or plant.chance(0.2):
        return plant.random.choice(leaves)
    a, b = (formula(plant, leaves, depth - 1) for _ in "ab")
    return plant.random.choice(FORMULAS).format(a=a, b=b, c=plant.fraction(0.1, 0.9))


def drive(part: Part) -> str:
    """A random formula of one or two new inputs."""
    return formula(part.plant, [part.read(name) for name in "uv"[: part.plant.random.randint(1, 2)]])


def open_state(part: Part, member: str, start: float | None = None) -> Scale:
    """A state with a span, whose equation is still to come. `start` is from -1 to 1."""
    scale = part.plant.scale()
    start = part.plant.random.choice([0, part.plant.fraction(-1, 1)]) if start is None else start
    part.span(member, scale)
    part.state(member, scale, scale.middle + start * scale.swing)
    return scale


def relax(part: Part, member: str, target: str, lag: float) -> None:
    """The state follows a pure number, by an equation in one of several arrangements."""
    part.param(f"{member}_lag", lag, "time", varies=True)
    x, goal = f"${member}", f"${member}_middle + ${member}_swing * ({target})"
    forms = [f"{x}_lag * der({x}) == {goal} - {x}", f"der({x}) == ({goal} - {x}) / {x}_lag"]
    part.equation(part.plant.random.choice([*forms, f"{goal} == {x} + der({x}) * {x}_lag"]))
    part.rate(member, f"({goal} - {x}) / {x}_lag")
    if part.steady:
        part.restart(member, goal)


def static(plant: Plant) -> None:
    part = plant.add("static")
    part.result(drive(part))


def lags(plant: Plant) -> None:
    """Up to three states, each driven by the inputs and those before it. Some are stiff, or start steady."""
    part = plant.add("lags")
    leaves, part.steady = [drive(part)], plant.chance(0.2)
    for member in "xyz"[: plant.random.randint(1, 3)]:
        scale = open_state(part, member)
        lag = plant.between(1e-5, 1e-2) if plant.chance(0.2) else plant.between(0.05, 3)
        relax(part, member, formula(plant, leaves, 1), lag * plant.pace)
        leaves.append(part.normalised(member))
        part.show(member, scale)


def total(plant: Plant) -> None:
    """An integral, which keeps whatever a step has missed."""
    part, scale = plant.add("total"), plant.scale(from_zero=True)
    flow = drive(part) if plant.chance(0.5) else part.read("u")
    part.param("amount", scale.swing, scale.unit.dimension)
    part.param("k", plant.between(3, 30) / plant.stop, "rate", varies=True)
    part.state("y", scale, 0, smallest=1e-3 * scale.swing)
    part.equation(f"der($y) == $k * $amount * {flow}")
    part.rate("y", f"$k * $amount * {flow}")
    part.show("y", scale, readable=plant.family != "steady")


def feedback(plant: Plant) -> None:
    """A state that later parts read, and that reads one of them in turn."""
    part = plant.add("feedback")
    scale, forward = open_state(part, "y"), part.read("u")
    part.show("y", scale)

    def close() -> None:  # not through a `where`, on which the loop could slide
        back = part.read("back", plant.pick(without="switched"))
        relax(part, "y", f"{forward} - 0.5 * tanh({back})", plant.pace * plant.between(0.3, 3))

    plant.last_steps.append(close)


def oscillator(plant: Plant) -> None:
    part = plant.add("oscillator")
    force, scale, damping = drive(part), open_state(part, "y"), plant.fraction(0.2, 1.5)
    part.param("k", plant.between(1, 8) / plant.pace, "rate", varies=True)
    part.state("w", Scale(plant.unit("number"), 0, 1), 0)
    rates = {"y": "$k * $y_swing * $w", "w": f"$k * ({force} - {part.normalised('y')} - {damping} * $w)"}
    for member, rate in rates.items():
        part.equation(f"der(${member}) == {rate}")
        part.rate(member, rate)
    part.show("y", scale)


def layers(plant: Plant) -> None:
    """Layers that each pass down the smaller of two fluxes. They come to rest on the corner, as in a settler."""
    part, scale = plant.add("layers"), plant.scale("concentration", from_zero=True)
    load = f"$feed * (1 + 0.5 * tanh({part.read('u')}))"
    part.param("feed", scale.swing, "concentration")
    part.param("k", plant.between(1, 10) / plant.pace, "rate", varies=True)
    count, level = plant.random.randint(3, 8), plant.random.choice([1, plant.fraction(0.2, 2)])
    fluxes = [f"2 * {load}", *(f"$c{i} + minimum($c{i}, $c{min(i + 1, count - 1)})" for i in range(count))]
    for i in range(count):
        part.state(f"c{i}", scale, level * scale.swing)
        rate = f"$k * ({fluxes[i]} - ({fluxes[i + 1]}))"
        part.equation(f"der($c{i}) == {rate}")
        part.rate(f"c{i}", rate)
        part.show(f"c{i}", Scale(scale.unit, scale.swing, scale.swing), readable=i == count - 1)


def uptake(plant: Plant) -> None:
    """Monod or Haldane uptake, with a pole just below zero. It may be a batch, or start steady."""
    part, scale = plant.add("uptake"), plant.scale("concentration", from_zero=True)
    supply = f"$feed * (1 + 0.9 * tanh({part.read('u')}))"
    part.param("feed", scale.swing, "concentration")
    half = part.param("K", scale.swing * plant.between(1e-7, 0.3), "concentration")
    part.param("most", scale.swing * plant.between(0.5, 20), "concentration")
    part.param("k", plant.between(0.2, 3) / plant.pace, "rate", varies=True)
    part.steady, inhibition = plant.chance(0.3), ""
    if not part.steady and plant.chance(0.4):
        part.param("K_I", scale.swing * plant.between(3, 30), "concentration")
        inhibition = " + $S * $S / $K_I"
    exchange = f"{supply} - $S" if part.steady or plant.chance(0.7) else "0 * $feed"
    part.equation(f"der($S) == $k * ({exchange} - $most * $S / ($K + $S{inhibition}))")
    # With abs() the reference is the same where S >= 0, and has no pole to leap.
    balance = f"{exchange} - $most * $S / ($K + abs($S){inhibition})"
    start = part.variable("S", scale, scale.swing, ge=0 if plant.chance(0.2) else None)
    part.integrate("S", f"root(lambda $S: {balance}, 0, 2 * $feed)" if part.steady else start, half)
    part.rate("S", f"$k * ({balance})")
    part.show("S", scale)
    if half > 1e-3 * scale.swing:
        part.declare("saturation", "Output", plant.unit("number"))
        part.define("saturation", "$S / ($K + $S)")
        part.show("saturation", Scale(plant.unit("number"), 0.5, 0.5))


def growth(plant: Plant) -> None:
    """A small inoculum that grows until it has used up its substrate."""
    part, scale = plant.add("growth"), plant.scale("concentration", from_zero=True)
    half = part.param("K", scale.swing * plant.between(1e-6, 0.3), "concentration")
    part.param("mu", plant.between(15, 60) / plant.stop, "rate", varies=True)
    inoculum, speed = scale.swing * plant.between(1e-7, 0.1), f"$mu * (1 + 0.3 * tanh({part.read('u')}))"
    part.state("S", scale, scale.swing, smallest=half)
    part.state("X", scale, inoculum, smallest=inoculum)
    for member, gain in (("S", -2), ("X", 1)):
        part.equation(f"der(${member}) == {gain} * {speed} * $X * $S / ($K + $S)")
        part.rate(member, f"{gain} * {speed} * $X * $S / ($K + abs($S))")
        part.show(member, scale)


def charge_balance(plant: Plant) -> None:
    """A titration through the equivalence point, with a weak acid or without. Only the positive root is true."""
    part, molar = plant.add("charges"), plant.unit("molarity")
    per_litre = 1e3 if plant.has_units else 1
    strength = part.param("strength", per_litre * plant.between(1e-4, 0.1), "molarity")
    part.param("neutral", per_litre * 1e-7, "molarity")
    part.param("lag", plant.pace * plant.between(0.3, 3), "time", varies=True)
    dosing = f"($strength * ({plant.fraction(0.1, 0.9)} + tanh({part.read('u')})) - $base) / $lag"
    part.state("base", Scale(molar, 0, strength), -strength, smallest=1e-3 * strength)
    part.equation(f"der($base) == {dosing}")
    part.rate("base", dosing)
    anions = "$neutral * $neutral / $H"
    if plant.chance(0.5):
        part.param("Ka", per_litre * plant.between(1e-10, 1e-4), "molarity")
        anions += " + 0.3 * $strength * $Ka / ($Ka + $H)"
    guess = molar.number(plant.random.choice([strength, per_litre * 1e-7]))
    nominal = plant.random.choice([None, None, molar.number(per_litre * 1e-7)])
    part.declare("H", "Output", molar, guess=guess, nominal=nominal, ge=0 if plant.chance(0.3) else None)
    part.equation(f"$base + $H == {anions}")
    part.let("H", f"positive_root(lambda $H: $base + $H - ({anions}), 1e-9 * $neutral, 9 * $strength)")
    part.show("base", Scale(molar, 0, strength), readable=False)
    part.show("H", Scale(molar, 0, strength))
    if plant.chance(0.5):
        part.declare("pH", "Output", plant.unit("number"))
        part.define("pH", "7 - log($H / $neutral) / 2.302585093")
        part.show("pH", Scale(plant.unit("number"), 7, 5), readable=False)


def binding(plant: Plant) -> None:
    """An equilibrium with two roots, of which one is inside the declared ranges."""
    part, scale = plant.add("binding"), plant.scale("molarity", from_zero=True)
    ligand = f"$metal * (1 + 0.9 * tanh({part.read('u')}))"
    part.param("metal", scale.swing, "molarity", varies=True)
    part.param("K", scale.swing * plant.between(1e-4, 1), "molarity")
    for member in ("M", "L", "ML"):
        part.variable(member, scale, guess=scale.unit.number(scale.swing), ge=0)
    part.equation("$K * $ML == $M * $L", "$M + $ML == $metal", f"$L + $ML == {ligand}")
    part.let("sum", f"$metal + {ligand} + $K")
    part.let("ML", f"2 * $metal * {ligand} / ($sum + sqrt($sum**2 - 4 * $metal * {ligand}))")
    part.let("M", "$metal - $ML")
    part.show("M", scale, readable=False)
    part.show("ML", scale)


def implicit(plant: Plant) -> None:
    """A loop of two unknowns. Its functions rise, so it has one root."""
    part, number = plant.add("implicit"), plant.unit("number")
    rising = ["{x}**3", "tanh(5 * {x})", "maximum({x}, 0)", "clip(4 * {x}, -1, 1)", "{x} * abs({x})", "(exp({x}) - 1)"]
    first, second = (plant.random.choice(rising) for _ in "ab")
    target, gain = f"2 * tanh({drive(part)})", plant.fraction(0.2, 5)
    for member in "ab":
        part.declare(member, "var", number)
    part.equation(f"$a + {second.format(x='$b')} == {target}", f"$b == {gain} * {first.format(x='$a')} + $a / 2")
    b = f"({gain} * {first.format(x='$a')} + $a / 2)"
    part.let("goal", target)
    part.let("a", f"root(lambda $a: $a + {second.format(x=f'minimum({b}, 50)')} - $goal, -2.1, 2.1)")
    part.result("$a")


def film(plant: Plant) -> None:
    """A linear loop of up to 30 cells: diffusion with uptake, between a bulk and a driven wall."""
    part, scale = plant.add("film"), plant.scale("concentration", from_zero=True)
    count, reaction = plant.random.randint(3, 30), float(f"{plant.between(1e-2, 1e6):.3g}")
    ahead = plant.random.choice([1, plant.fraction(0.05, 1)])
    part.param("feed", scale.swing, "concentration")
    part.param("k", plant.between(0.1, 2) / plant.pace, "rate", varies=True)
    part.state("S", scale, scale.swing)
    part.variable("wall", scale)
    part.define("wall", f"$feed * (1 + tanh({part.read('u')}))")
    cells = ["$S", *(f"$c{i}" for i in range(count)), "$wall"]
    matrix = (1 + ahead + reaction) * np.eye(count) - np.eye(count, k=-1) - ahead * np.eye(count, k=1)
    inverse = np.linalg.inv(matrix).tolist()
    for i in range(count):
        part.declare(f"c{i}", "Output", scale.unit)
        before, here, after = cells[i : i + 3]
        part.equation(f"{before} - {here} + {ahead} * ({after} - {here}) == {reaction} * {here}")
        if i in (0, count // 2, count - 1):
            part.let(f"c{i}", f"{inverse[i][0]!r} * $S + {ahead * inverse[i][-1]!r} * $wall")
            part.show(f"c{i}", Scale(scale.unit, 0, scale.swing / (1 + reaction)), readable=False)
    part.equation("der($S) == $k * ($c0 - $S)")
    part.rate("S", "$k * ($c0 - $S)")
    part.show("S", scale)


def dilution(plant: Plant) -> None:
    """A balance of the amount in a volume that is prescribed, and may jump."""
    size = plant.scale("volume", from_zero=True)
    source = plant.random.choice([sources.table, sources.ramp, sources.sine])
    volume = source(plant, Scale(size.unit, 2 * size.swing, size.swing))
    part, scale = plant.add("dilution"), plant.scale("concentration", from_zero=True)
    part.declare("V", "Input", plant.unit("volume"))
    part.wire("V", volume)
    part.param("feed", scale.swing, "concentration")
    part.param("Q", size.swing * plant.between(1, 10) / plant.stop, "flow", varies=True)
    part.integrate("amount", f"$V * {part.variable('c', scale, scale.swing / 2)}", 0.01 * size.swing * scale.swing)
    part.equation("der($V * $c) == $Q * ($feed - $c)")
    part.let("c", "$amount / $V")
    part.rate("amount", "$Q * ($feed - $c)")
    part.show("c", scale)
