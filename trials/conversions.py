"""Parts whose results depend on the conversion of units."""

from trials.plant import Plant, Scale, Signal


def blend(plant: Plant) -> None:
    """Temperatures in mixed units, with factors that have no unit: a mixture, and Arrhenius's law."""
    part, scale = plant.add("blend"), plant.scale("temperature")
    part.variable("warm", scale)
    part.span("warm", scale)
    part.define("warm", f"$warm_middle + $warm_swing * tanh({part.read('u')})")
    part.param("cold", plant.random.uniform(275, 295), "temperature")
    part.param("activation", plant.random.uniform(2000, 6000), "rise")
    share = plant.fraction(0.1, 0.9)
    part.declarations.append(f"share = param(default={share})")
    plant.constants[part.own("$share")] = share
    absolute = Scale(plant.unit("rise"), 300, 15)
    part.declare("T", "Output", absolute.unit)
    part.define("T", "$share * $warm + (1 - $share) * $cold")
    part.show("T", absolute, readable=False)
    part.result("tanh(exp($activation / $cold - $activation / $warm) / 5)")


def product(plant: Plant) -> None:
    """The load that a flow carries."""
    flow, concentration = _positive(plant, "flow"), _positive(plant, "concentration")
    _arithmetic(
        plant, "Product", "mass flow", "$a * $b", flow.scale.middle * concentration.scale.middle, flow, concentration
    )


def quotient(plant: Plant) -> None:
    """A residence time."""
    volume, flow = _positive(plant, "volume"), _positive(plant, "flow")
    _arithmetic(plant, "Quotient", "time", "$a / $b", volume.scale.middle / flow.scale.middle, volume, flow)


def gain(plant: Plant) -> None:
    signal, k = _positive(plant, plant.random.choice(["flow", "pressure", "power"])), plant.fraction(0.1, 9)
    unit = plant.unit(signal.scale.unit.dimension)
    part = plant.add("gain", "Gain", k=k, unit=unit.text)
    part.wire("u", signal)
    part.let("y", f"{k} * $u")
    part.show("y", Scale(unit, k * signal.scale.middle, k * signal.scale.swing))


def meter(plant: Plant) -> None:
    """The volume that a flow has brought."""
    flow, unit = _positive(plant, "flow"), plant.unit("volume")
    part, half = plant.add("meter", "Integrator", unit=unit.text), flow.scale.middle * plant.stop / 2
    part.wire("u", flow)
    part.integrate("y", "0.0", 0.01 * half)
    part.rate("y", "$u")
    part.show("y", Scale(unit, half, half))


def _positive(plant: Plant, dimension: str) -> Signal:
    part, size = plant.add("factor"), plant.scale(dimension)
    return part.result(f"tanh({part.read('u')})", size._replace(middle=2 * size.swing))


def _arithmetic(plant: Plant, library: str, dimension: str, value: str, usual: float, a: Signal, b: Signal) -> None:
    unit = plant.unit(dimension)
    part = plant.add(library.lower(), library, unit=unit.text)
    part.wire("a", a)
    part.wire("b", b)
    part.let("y", value)
    part.show("y", Scale(unit, usual, usual))
