"""Labels in units, such as the COD of kg COD/m3: what a mass or an amount counts, and which labels agree."""

import re
from collections.abc import Iterable
from typing import Literal, NamedTuple

MOLAR_MASSES = (
    {"C": 12.011, "N": 14.007, "P": 30.974, "S": 32.06, "H2": 2.016, "O2": 31.998, "N2": 28.014, "H2O": 18.015}
    | {"CH4": 16.043, "CO2": 44.009, "H2S": 34.076, "HAc": 60.052}
    | {"NH4": 18.039, "NH3": 17.031, "NO3": 62.004, "NO2": 46.005, "PO4": 94.97}
)
"""In g/mol, from IUPAC's abridged standard atomic weights. CaCO3 has none, since it is used for equivalents too."""

_SYNONYMS = {
    "COD": ("sCOD", "tCOD", "SCOD", "TCOD"),
    "BOD": ("BOD5",),
    "VS": ("VSS", "oDM"),
    "TS": ("TSS", "DM"),
    "C": ("TOC", "DOC"),
    "N": ("TKN", "TAN", "TN", "NH4-N", "NH3-N", "NO3-N", "NO2-N"),
    "P": ("TP", "PO4-P"),
}
_NAMES = {name: name for name in (*MOLAR_MASSES, *_SYNONYMS, "FM", "VFA", "CaCO3")} | {
    each: name for name, others in _SYNONYMS.items() for each in others
}
_SAME_MASS = {frozenset(pair) for pair in [("COD", "O2"), ("BOD", "O2"), ("VFA", "HAc"), ("N", "N2")]}
_ONE_ATOM_OF = {"C": ("CH4", "CO2"), "N": ("NH4", "NH3", "NO3", "NO2"), "P": ("PO4",), "S": ("H2S",)}
_SAME_AMOUNT = {frozenset((atom, each)) for atom, compounds in _ONE_ATOM_OF.items() for each in compounds} | {
    frozenset(pair) for pair in [("COD", "O2"), ("VFA", "HAc"), ("NH4", "NH3")]
}

SPELLINGS = "|".join(sorted(_NAMES, key=len, reverse=True))
"""A regular expression for any label."""

_GASES = "CH4|CO2|H2|O2|(?:bio)?gas"
_COUNTER = r"(?<![A-Za-z])([kmµμun]?(?:g|mol)|t|tonnes?|lb)"
_ON_A_COUNTER = re.compile(rf"{_COUNTER}[ _-]?({SPELLINGS})(?![A-Za-z0-9])")
_ON_A_VOLUME = re.compile(rf"([A-Za-z^]*[Ll3](?:_?N)?) ?({_GASES})\b")
# In mg/L as N the label belongs to the mg. A lone C or S at the end is a degree or a second.
_AT_THE_END = re.compile(rf"(?<=[Ll3]) (?:as |(?![CS]$))({SPELLINGS})$")


class Label(NamedTuple):
    """What a unit's mass, amount or volume counts. `power` is 1 in the numerator, and -1 in the denominator."""

    name: str
    measure: Literal["mass", "amount", "volume"]
    power: int

    def agrees_with(self, other: "Label") -> bool:
        """Whether they count the same thing. A mole of NH4 is a mole of N, but a gram of it is not a gram of N."""
        pairs = _SAME_MASS if self.measure == other.measure == "mass" else _SAME_AMOUNT
        return self.name == other.name or frozenset((self.name, other.name)) in pairs


def in_usual_case(label: str) -> str:
    """The usual spelling of a label that was written in capitals."""
    return next(each for each in _NAMES if each.upper() == label)


def split_labels(text: str) -> tuple[str, tuple[Label, ...]]:
    """A unit without its labels, and the labels."""
    found = []

    def take(match: re.Match[str]) -> str:
        unit, name = match.groups()
        power = _power(match.string[: match.start()], match.string[match.end() :])
        if match.re is _ON_A_COUNTER:
            found.append(Label(_NAMES[name], "amount" if unit.endswith("mol") else "mass", power))
        elif name != "gas":
            found.append(Label(name, "amount" if "N" in unit else "volume", power))
        return unit

    text = _ON_A_COUNTER.sub(take, text)
    last, first = _AT_THE_END.search(text), re.match(rf"{_COUNTER}\b", text)
    if last and first and not any(each.power > 0 for each in found):
        found.append(Label(_NAMES[last[1]], "amount" if first[1].endswith("mol") else "mass", 1))
        text = text[: last.start()]
    elif last and (" as " in last[0] or not re.fullmatch(f"N|P|{_GASES}", last[1])):
        text = text[: last.start()]
    return _ON_A_VOLUME.sub(take, text), tuple(sorted(found))


def _power(before: str, after: str) -> int:
    """Whether the text between `before` and `after` is in the unit's numerator (1) or denominator (-1)."""
    closed = 1
    while closed:
        before, closed = re.subn(r"\([^()]*\)", "", before)
    flips = sum(bool(re.search(r"(/|\bper )[^*]*$", level)) for level in before.split("("))
    return -1 if (flips + bool(re.match(r"\)?\s*(\^|\*\*)?\s*\(?-\d", after))) % 2 else 1


def multiplied(first: Iterable[Label], second: Iterable[Label], power: int = 1) -> tuple[Label, ...]:
    """The labels of a product, or with `power` -1 of a quotient."""
    labels = list(first)
    for each in second:
        if (opposite := each._replace(power=-power * each.power)) in labels:
            labels.remove(opposite)
        else:
            labels.append(each._replace(power=power * each.power))
    return tuple(sorted(labels))


def conflict(first: Iterable[Label], second: Iterable[Label]) -> tuple[Label, Label] | None:
    """Two labels, both in the numerator or both in the denominator, that count different things; else None."""
    for power in (1, -1):
        ours, theirs = ([each for each in labels if each.power == power] for labels in (first, second))
        only_ours = [a for a in ours if not any(map(a.agrees_with, theirs))]
        only_theirs = [b for b in theirs if not any(map(b.agrees_with, ours))]
        if only_ours and only_theirs:
            return only_ours[0], only_theirs[0]
    return None


def can_be_added(first: Iterable[Label], second: Iterable[Label]) -> bool:
    """Masses of different things may be added, as VS and ash are. COD is no real mass, and adds only to COD."""
    pair = conflict(first, second)
    return not pair or not any(each.name == "COD" and each.measure == "mass" for each in pair)


def molar_masses(source: Iterable[Label], target: Iterable[Label]) -> list[tuple[float, int]]:
    """The molar masses, each with its power, that turn the masses of one unit into the other's amounts and back."""
    found, left = [], list(target)
    for one in source:
        if other := next((each for each in left if each.power == one.power and each.agrees_with(one)), None):
            left.remove(other)
            mass, amount = (one, other) if one.measure == "mass" else (other, one)
            if (mass.measure, amount.measure) == ("mass", "amount") and mass.name in MOLAR_MASSES:
                found.append((MOLAR_MASSES[mass.name], -one.power if one is mass else one.power))
    return found
