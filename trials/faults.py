"""Blocks that are ill-posed on purpose. Each says what a true refusal must name."""

from trials.plant import Fault, Part, Plant, Scale


def blow_up(plant: Plant) -> None:
    part, speed = _racing(plant, "escape", "infinit")
    part.equation(f"der($y) == {speed} * $y * ($y / $size)")


def pole(plant: Plant) -> None:
    """The state reaches the zero of its own denominator, with an infinite slope."""
    part, speed = _racing(plant, "collapse", "pole|divi|denominator|infinit|abruptly")
    part.equation(f"der($y) == -{speed} * $size * $size / ($y - 0.3 * $size)")


def sliding(plant: Plant) -> None:
    """A relay without hysteresis."""
    part, speed = _racing(plant, "sliding", "chatter")
    part.equation(f"der($y) == {speed} * $size * where($y > 0.5 * $size, -1, 1)")


def fold(plant: Plant) -> None:
    """The two roots of an equation meet, and end."""
    part, speed = _racing(plant, "fold", "singular|no solution|fold")
    part.declare("z", "var", plant.unit("number"), guess=1)
    part.equation(f"der($y) == -{speed} * $size", "$z * $z + $z / 10 == $y / $size")


def out_of_range(plant: Plant) -> None:
    part, speed = _racing(plant, "overdrawn", "range|at least", ge=0)
    part.equation(f"der($y) == -{speed} * $size")


def conflicting_units(plant: Plant) -> None:
    """A sum of two dimensions, or of two labels."""
    part = plant.add("conflict")
    pairs = [("m3/h", "m3"), ("degC", "bar"), ("mg/L", "mmol/L"), ("kg COD/m3", "g VS/L"), ("g N/m3", "g COD/m3")]
    first, second = plant.random.choice(pairs)
    part.declarations += [f"a, b, y = param({first!r}, default=1), param({second!r}, default=2), var({first!r})"]
    part.equation("$y == $a + $b")
    plant.fault = Fault(part.name, "unit|dimension|label|cannot be added")


def _racing(plant: Plant, kind: str, cause: str, **keywords: object) -> tuple[Part, str]:
    """A state `y` that starts at its `size`, and a rate that would use that up well within the run."""
    part = plant.add(kind)
    unit = plant.unit(plant.random.choice(["length", "concentration", "pressure"]))
    size = part.param("size", unit.factor * plant.between(1e-3, 1e4), unit)
    part.param("k", plant.between(3, 20) / plant.stop, "rate")
    part.variable("y", Scale(unit, 0, size), size, **keywords)
    plant.fault = Fault(part.name, cause)
    return part, f"$k * (1 + 0.5 * tanh({part.read('u')}))"
