"""The units that random plants are written in, with factors of their own, so that the judge needs no unit library."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Unit:
    text: str | None
    dimension: str
    factor: float = 1.0
    offset: float = 0.0

    def to_si(self, number: float) -> float:
        return number * self.factor + self.offset

    def number(self, si: float) -> float:
        """The value in this unit, rounded as a user would write it."""
        return float(f"{(si - self.offset) / self.factor:.5g}")

    def spell(self, number: float) -> str:
        """Python source for a quantity."""
        return repr(f"{number!r} {self.text}" if self.text not in (None, "1") else number)


HOUR, DAY = 3600.0, 86400.0

_FACTORS: dict[str, dict[str, float]] = {
    "time": {"s": 1, "min": 60, "h": HOUR, "d": DAY},
    "rate": {"1/s": 1, "1/min": 1 / 60, "1/h": 1 / HOUR, "1/d": 1 / DAY},
    "flow": {"m3/s": 1, "m3/h": 1 / HOUR, "m3/d": 1 / DAY, "L/s": 1e-3, "L/min": 1e-3 / 60, "mL/h": 1e-6 / HOUR},
    "concentration": {"kg/m3": 1, "g/L": 1, "mg/L": 1e-3, "ug/L": 1e-6, "ng/L": 1e-9},
    "molarity": {"mol/m3": 1, "mmol/L": 1, "mol/L": 1e3, "kmol/m3": 1e3, "umol/L": 1e-3},
    "length": {"m": 1, "cm": 1e-2, "mm": 1e-3, "ft": 0.3048},
    "area": {"m2": 1, "cm2": 1e-4},
    "volume": {"m3": 1, "L": 1e-3, "mL": 1e-6},
    "pressure": {"Pa": 1, "kPa": 1e3, "bar": 1e5, "atm": 101325},
    "power": {"W": 1, "kW": 1e3, "MJ/d": 1e6 / DAY},
    "mass flow": {"kg/d": 1 / DAY, "g/s": 1e-3, "kg/h": 1 / HOUR},
    "number": {"1": 1},
    "rise": {"K": 1},
}

UNITS = {
    dimension: [Unit(text, dimension, factor) for text, factor in factors.items()]
    for dimension, factors in _FACTORS.items()
}
UNITS["temperature"] = [
    Unit("K", "temperature"),
    Unit("degC", "temperature", 1, 273.15),
    Unit("degF", "temperature", 5 / 9, 459.67 * 5 / 9),
]


def named(text: str) -> Unit:
    return next(unit for units in UNITS.values() for unit in units if unit.text == text)


def difference(dimension: str) -> str:
    """The dimension of a difference between two values."""
    return "rise" if dimension == "temperature" else dimension
