"""Units and quantities as engineers type them. Pint reads each spelling once; the rest is plain arithmetic."""

import functools
import math
import numbers
import re
import unicodedata
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import Any, Literal

import numpy as np

from plantwire.blocks.errors import InputError
from plantwire.blocks.labels import SPELLINGS, Label, conflict, in_usual_case, molar_masses, multiplied, split_labels

Dimensions = tuple[tuple[str, Fraction], ...]


@dataclass(frozen=True)
class Unit:
    """A value `v` in this unit is `v * scale + offset` in SI base units. `text` is what the user wrote.

    For a variable in K, `temperature` says whether it is an absolute temperature, a difference, or may be either. That
    decides how a value in degC is converted.
    """

    text: str = field(compare=False)
    scale: float = 1.0
    dimensions: Dimensions = ()
    offset: float = 0.0
    labels: tuple[Label, ...] = ()
    temperature: Literal["absolute", "difference", "either"] = field(default="absolute", compare=False)

    def __str__(self) -> str:
        return self.text

    def __hash__(self) -> int:
        return hash((self.scale, self.offset))  # fractions are slow to hash

    def __mul__(self, other: "Unit") -> "Unit":
        text = self.text if other.text == "1" else other.text if self.text == "1" else f"{self} * {other._grouped}"
        if self.text != "1" and re.fullmatch(r"1/\w+", other.text):
            text = self._grouped + other.text[1:]
        dimensions = _combined(self.dimensions, other.dimensions)
        return Unit(text, self.scale * other.scale, dimensions, labels=multiplied(self.labels, other.labels))

    def __truediv__(self, other: "Unit") -> "Unit":
        text = self.text if other.text == "1" else f"{self._grouped}/{other._grouped}"
        dimensions = _combined(self.dimensions, other.dimensions, -1)
        return Unit(text, self.scale / other.scale, dimensions, labels=multiplied(self.labels, other.labels, -1))

    def __pow__(self, exponent: float) -> "Unit":
        power = Fraction(exponent).limit_denominator(1000)
        dimensions = tuple((name, count * power) for name, count in self.dimensions if power)
        scale = self.scale**exponent if not self.scale or exponent * math.log(self.scale) < 709 else math.inf
        return Unit(f"{self._grouped}^{exponent:g}", scale, dimensions)

    @property
    def _grouped(self) -> str:
        return f"({self.text})" if re.search(r"[ */^]", self.text) else self.text

    @property
    def unlabelled(self) -> "Unit":
        """The same unit without its labels, such as COD or N."""
        return replace(self, labels=()) if self.labels else self

    def fits(self, target: "Unit") -> bool:
        """Whether a value in this unit can be expressed in `target`."""
        if not self.labels or not target.labels or self.labels == target.labels:
            return self.dimensions == target.dimensions
        return not conflict(self.labels, target.labels) and self._weighed(target).dimensions == target.dimensions

    def _weighed(self, target: "Unit") -> "Unit":
        """This unit times the molar masses that convert it to `target`, as from mg N to kmol N."""
        unit = self
        for mass, power in molar_masses(self.labels, target.labels):
            unit *= Unit("g/mol", mass / 1000, (("[mass]", Fraction(1)), ("[substance]", Fraction(-1)))) ** power
        return unit

    def conversion(self, target: "Unit") -> tuple[float, float]:
        """The factor and the shift that take a value in this unit to `target`."""
        if not self.fits(target):
            raise InputError(f"{self} cannot be converted to {target}{self.advice(target)}")
        texts = {self.text, target.text}
        if {"rpm", "rev/min", "rev/s"} & texts and not all(re.search("rpm|rad|deg|rev", each) for each in texts):
            raise InputError(f"{self} to {target} may count turns or radians. Give the value in {target}")
        if self.offset and target.temperature == "either":
            raise InputError(
                f"a value in {self} may be a temperature or a difference of two here, and the equations do not tell "
                f"which. Give it in {target}"
            )
        is_shifted = target.temperature != "difference" and self.offset != target.offset
        shift = (self.offset - target.offset) / target.scale if is_shifted else 0.0
        scale = self._weighed(target).scale  # that of a high power is infinite
        return 1.0 if scale == target.scale else _tidy(scale / target.scale), _tidy(shift)

    def advice(self, target: "Unit") -> str:
        """Why a unit that seems to fit `target` does not, as a sentence to add to a message; else empty."""
        if self.text in ("C", "F"):
            return ". Degrees are written degC or degF"
        if pair := conflict(self.labels, target.labels):
            names = f"{pair[0].name} and {pair[1].name}"
            return f". {names} count different things. Multiply by the factor between them, and write the new label"
        ratio = dict((self / target).dimensions)
        if ratio.keys() == {"[mass]", "[substance]"} and ratio["[mass]"] == -ratio["[substance]"]:
            return ". A mass becomes an amount only where both name the element or compound, as mg N/L and kmol N/m3 do"
        if ratio.keys() == {"[length]", "[substance]"} and ratio["[length]"] == -3 * ratio["[substance]"]:
            return (
                ". A normal volume (Nm3) is an amount of gas, measured at 0 degC and 1.01325 bar, and the volume that "
                "it fills depends on its temperature and pressure. Give both in normal volumes, or both in actual ones"
            )
        return ""

    def convert(self, value: Any, target: "Unit") -> Any:
        """A number or an array in this unit, expressed in `target`."""
        may_be_difference = target.temperature != "absolute" and self.offset
        if may_be_difference and np.nanmax(value) * self.scale + self.offset < _CRYOGENIC:
            target = replace(target, temperature="absolute")
        factor, shift = self.conversion(target)
        divisor = _tidy(1 / factor)
        # Dividing by a whole number is exact where multiplying by its reciprocal is not: 8 h is 1/3 d to the last bit.
        return (value / divisor if divisor.is_integer() else value * factor) + shift


ONE = Unit("1")
SECOND = Unit("s", 1.0, (("[time]", Fraction(1)),))
KELVIN = Unit("K", 1.0, (("[temperature]", Fraction(1)),))
_CRYOGENIC = 173.15  # K; a value below -100 degC is taken as a temperature, and not as a difference

_SIGNS = str.maketrans("⁻−–·⋅•×º˚∕", "---...*°°/")
# Spellings that Pint does not know or misreads: it would take pH for picohenry, and the D of M3/D for debye.
_RESPELLINGS: tuple[tuple[str, Any], ...] = (
    (r"(?i:\b(?:deg(?:rees?)?|grad)[ ._]?|° ?|\bo)([CFcf])(?:elsius|ahrenheit)?\b", lambda m: "deg" + m[1].upper()),
    (r"° ?K\b", "K"),
    (r"^pH$", "1"),
    (r"\b([mk]?Pa)s\b", r"(\1*s)"),  # Pint would read Pas as the plural of Pa
    (r"^(?:vol|wt)[ .-]*%$", "%"),
    (r"\bN[mM](?:\^|\*\*)?3(?![\d.]\d)|\bm\^?3_?N\b", "kilonormal_liter "),
    (r"\bN(?:m[Ll]|ML|cm\^?3)\b|\bm[Ll]_?N\b", "millinormal_liter"),
    (r"\bN(?:[Ll]|dm\^?3)\b|\b[Ll]_?N\b", "normal_liter"),
    (r"(?<=normal_liter) (?![A-Za-z(])", ""),
    (r"\b([mk]?N)(ms?|s)\b", lambda m: "(" + "*".join([m[1], *m[2]]) + ")"),  # Pint would read Nm as a yarn count
    (r"^per ", "1/"),
    (r"\b(?!Mmol)(?i:kg|[km]?mol|m?bar|min|hr|sec|(?:second|minute|hour|day|week|year)s?)\b", lambda m: m[0].lower()),
    (r"\bM[23]\b|\bM?G(?=/(?:[Ll]|[Mm]3)\b)|(?<=/)[DHS]\b", lambda m: m[0].lower()),
    (r"\b[Kk]([Ww]h?|WH|J|Pa|PA)\b", lambda m: "k" + m[1].capitalize()),
    (r"(?<=m[23])(?=[A-Za-z])", " "),
    # All that follows a single slash is in the denominator, as in J/kg K.
    (r"^([^/]+)/([^/*() ]+(?: [A-Za-z]|\.[A-Za-z])[^/*()]*)$", r"\1/(\2)"),
)
# Units in capitals that have only one meaning. M, ML, MG/D, MS and MPA are left out, since they have two.
_CAPITALS: tuple[tuple[str, Any], ...] = (
    (rf"\b([KMU]?(?:G|MOL))[ _-]?((?i:{SPELLINGS}))(?![A-Z0-9])", lambda m: f"{m[1].lower()} {in_usual_case(m[2])}"),
    (r"\b(?:MG(?=/\(?(?:L|M3|K?G|k?g)\b)|T(?=/(?:D|H|DAY|M3)\b)|[DH](?=\^?-1))", lambda m: m[0].lower()),
    (r"\b(?:U?G|UMOL|M?EQ|PP[MB]|ATM|PSIA?|RPM|GPM|[CK]M[23]?)\b|(?<=[ .*])[DH]\b", lambda m: m[0].lower()),
    (r"\b(H?)PA\b", lambda m: m[1].lower() + "Pa"),
    (r"(?<=[L3]) AS\b", " as"),
    (r"CACO3$", "CaCO3"),
    (r"^PH$", "pH"),
)
_REFUSALS = {
    r"\bML(?: ?[A-Z\d]+)?/(?:[DHSL]|DAY|HR|MIN|K?G|k?g)\b": "may be millilitres or megalitres. Write mL or Ml",
    r"\b(S[mM]\^?3|(?i:scf[mhd]?))\b": "is a standard volume, whose conditions vary. Use Nm3 (0 degC, 1.01325 bar)",
    r"\bnm\^?3 ?/": "is in cubic nanometres, which is hardly meant. Write Nm3 for normal cubic metres",
    r"\b(m?bar|psi|kPa) ?(g|\(g\))$": "is a gauge pressure, which depends on the atmosphere. Use an absolute one",
    r"\btons?\b": "may be a metric or a US ton. Write t or short_ton",
    r"\bMg/[Ll]\b": "is megagrams per litre, which is hardly meant. Write mg/L",
    r"\bdB": "is logarithmic, and cannot be converted by a factor",
}
_DEFINITIONS = (
    "equivalent = mole = eq",
    "@alias ohm = Ohm",
    "@alias turn = rev",
    # A normal volume is an amount of ideal gas, so it converts to kmol and never to the m3 that the gas really fills.
    "normal_liter = 1.01325 * bar * liter / (molar_gas_constant * 273.15 * kelvin)",
    "bara = bar",
    "psia = psi",
    "gpm = gallon / minute",
    "MGD = 1e6 * gallon / day = mgd",
    "cfm = foot ** 3 / minute",
)
_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_QUANTITY = re.compile(rf"({_NUMBER}|[+-]?inf\b)(?:\s*/\s*({_NUMBER}))?\s*(.*)", re.DOTALL)
_LONGEST_UNIT = 200


def parse_unit(text: str, time_unit: Unit = SECOND) -> Unit:
    """Read a unit such as `m3/d`, `kg COD/m³` or `°C`. The word `time` stands for `time_unit`."""
    if not isinstance(text, str):
        raise InputError(f"a unit is text such as 'm3/d', not {text!r}")
    return _parse(re.sub(r"\btime\b", time_unit._grouped, text.strip()))


def parse_quantity(text: str) -> tuple[float, Unit | None]:
    """Read `15 min`, `6h`, `1/3 d` or `0,5 m³/d`. A bare number has no unit."""
    plain = _ungrouped(" ".join(re.sub("[−–]", "-", text).split()))
    if re.match(r"[+-]?[1-9]\d{0,2},\d{3}(?![\d,.])", plain):
        raise InputError(f"the comma in {text!r} may mark decimals or thousands. Write a decimal point, or no comma")
    match = _QUANTITY.fullmatch(re.sub(r"^([+-]?\d+),(\d+)(?![\d,.])", r"\1.\2", plain))
    if not match or re.match(r"(?!1\s*/)[\d,.]", match[3]) or (match[2] and float(match[2]) == 0):
        raise InputError(f"{text!r} is not a number, or a number and a unit such as '15 min'")
    value = float(match[1]) / float(match[2] or 1)
    if not match[3]:
        return value, None
    return value, parse_unit("1" + match[3] if match[3].startswith("/") else match[3])


def quantity_of(value: object) -> tuple[float, Unit | None]:
    """The number in a user's value, and its unit if it has one."""
    if isinstance(value, numbers.Real) or (getattr(value, "shape", None) == () and not hasattr(value, "units")):
        number, given = float(value), None  # type: ignore[arg-type]
    elif isinstance(value, str):
        number, given = parse_quantity(value)
    elif hasattr(value, "magnitude") and hasattr(value, "units"):
        number, given = float(value.magnitude), parse_unit(f"{value.units:D}")
    elif hasattr(value, "total_seconds"):
        number, given = value.total_seconds(), SECOND
    else:
        raise InputError(f"{value!r} is not a number, or a number and a unit such as '15 min'")
    if math.isnan(number):
        raise InputError("the value is not a number (NaN)")
    return number, given


def magnitude(value: object, unit: Unit | None, time_unit: Unit = SECOND) -> float:
    """The number that a user's value amounts to in `unit`. Where there is no unit, a duration goes to `time_unit`."""
    number, given = quantity_of(value)
    if given is None:
        return number
    if unit is None and given.dimensions not in ((), SECOND.dimensions):
        raise InputError(f"{value!r} cannot be converted, because no unit is declared. Give a bare number")
    return float(given.convert(number, unit or (time_unit if given.dimensions else ONE)))


def convert_column(values: Any, unit: Unit, target: Unit, column: str, path: str) -> Any:
    """A table's values in the unit of the variable at `path`. `column` says where they are, for a message."""
    fault = f"{column} is in {unit}, but {path} is in {target}"
    if not unit.fits(target):
        raise InputError(fault + unit.advice(target))
    try:
        return unit.convert(values, target)
    except InputError as error:
        raise InputError(f"{fault}: {error}") from None


def show(value: float, unit: Unit | None) -> str:
    """A value with its unit, for a message."""
    return f"{value:.10g}" if unit is None or unit.text == "1" else f"{value:.10g} {unit}"


def _ungrouped(text: str) -> str:
    """The text without unambiguous thousands separators: those of 1 000, 1,000.5 and 1.000,5, but not of 1,000."""
    match = re.match(r"[+-]?[1-9]\d{0,2}([ ',.])\d{3}(\1\d{3})*((?!\1)[.,]\d+)?(?![\d,.])", text)
    if not match or (match[1] in ",." and not match[2] and not match[3]):
        return text
    return match[0].replace(match[1], "").replace(",", ".") + text[match.end() :]


@functools.cache
def _parse(text: str) -> Unit:
    if text in ("", "1", "-"):
        return ONE
    spelled = unicodedata.normalize("NFKC", text[:_LONGEST_UNIT].translate(_SIGNS))
    for pattern, replacement in _CAPITALS if spelled.isupper() else ():
        spelled = re.sub(pattern, replacement, spelled)
    spelled, labels = split_labels(spelled)
    for pattern, reason in _REFUSALS.items():
        if re.search(pattern, spelled):
            raise InputError(f"{text!r} {reason}")
    for pattern, replacement in _RESPELLINGS:
        spelled = re.sub(pattern, replacement, spelled)
    spelled = re.sub(r"(?<=[A-Za-z)])(-?\d+)(?![A-Za-z_\d])", r"**\1", spelled)
    spelled = re.sub(r"(?<=[A-Za-z\d)]) ?\. ?(?=[A-Za-zμ(])", "*", spelled)
    # Pint evaluates powers as it reads, so a tower of them would take for ever.
    if len(text) > _LONGEST_UNIT or re.search(r"(\*\*|\^)[\s(+-]*[\d.]+[\s)]*(\*\*|\^)|\d{4}", spelled):
        raise InputError(f"{text[:_LONGEST_UNIT]!r} is not a unit")
    registry = _registry()
    try:
        unit = registry.parse_units(spelled)
        offset = registry.Quantity(0.0, unit).to_base_units().magnitude
        scale = registry.get_base_units(unit)[0] or registry.Quantity(1.0, unit).to_base_units().magnitude - offset
    except Exception as error:  # Pint's parser lets errors of many kinds through
        raise InputError(f"{text!r} is not a unit that is known. Write units like m3/d, kg COD/m3 or degC") from error
    dimensions = tuple(sorted((name, Fraction(n).limit_denominator(1000)) for name, n in unit.dimensionality.items()))
    return Unit(text, _tidy(scale), dimensions, _tidy(offset), labels)


@functools.cache
def _registry() -> Any:
    import pint

    registry = pint.UnitRegistry()
    for definition in _DEFINITIONS:
        registry.define(definition)
    return registry


def _combined(first: Dimensions, second: Dimensions, sign: int = 1) -> Dimensions:
    total = dict(first)
    for name, count in second:
        signed = count if sign > 0 else -count
        total[name] = total[name] + signed if name in total else signed
    return tuple(sorted(item for item in total.items() if item[1]))


def _tidy(factor: float) -> float:
    """Drop the rounding that a trip through base units leaves, so that g/L to kg/m3 is exactly 1."""
    short = float(f"{factor:.12g}")
    return short if math.isclose(short, factor, rel_tol=4e-15) else float(factor)
