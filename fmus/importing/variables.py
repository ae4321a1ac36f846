"""An FMU's variables in the terms of the language: declarations with units and ranges, and terminals."""

import math
from fractions import Fraction
from typing import Any, NamedTuple
from xml.etree import ElementTree

from plantwire.blocks.component import Published
from plantwire.blocks.errors import InputError, listing, outside_caller, warn_user
from plantwire.blocks.opaque import Terminal
from plantwire.blocks.units import SECOND, Unit, parse_unit
from plantwire.blocks.variables import Attributes, Declaration, Role
from plantwire.fmus.export.description import BASE_UNITS
from plantwire.fmus.importing.archives import DESCRIPTION, Archive

MOST_NUMBERS = 1_000_000
FLOATS = ("Real", "Float32", "Float64")

_NO_LIMIT = 1e300
"""Some tools write the largest double where a range has no end."""


class Slot(NamedTuple):
    """Where a terminal is: one of FMPy's variables, and an element of it. `start` is its value unless one is set."""

    variable: Any
    element: int
    start: float | None


class Variables:
    """The numbers of an FMU. `texts` are the strings that can be set, which no equation can read."""

    def __init__(self, archive: Archive, *, is_model_exchange: bool) -> None:
        description, self._origin = archive.description, archive.name
        self.members: dict[str, Declaration | Published] = {}
        self.slots: dict[str, Slot] = {}
        self.texts: dict[str, Any] = {}
        self.terminals: list[Terminal] = []
        self._units, self._source = _Units(archive), outside_caller()
        self._is_sampled = not (is_model_exchange or description.coSimulation.canHandleVariableCommunicationStepSize)
        self._acting = _read_between_events(description) if is_model_exchange else set() if self._is_sampled else None
        self.clock: Unit | None = None
        if (count := sum(size_of(each) for each in description.modelVariables)) > MOST_NUMBERS:
            raise InputError(f"{archive.name} has {count:,} numbers, and the limit is {MOST_NUMBERS:,}")
        self._aliases = _aliases(description)
        for variable in sorted(description.modelVariables, key=lambda each: each.name in self._aliases):
            try:
                self._add(variable)
            except ValueError as error:
                raise InputError(f"{archive.name}: {variable.name}: {error}") from None
        self._units.report()

    def _add(self, variable: Any) -> None:
        if variable.name in self.members:
            raise InputError("two variables have this name")
        if variable.causality == "independent":
            self.clock = self._units.of(variable)
            if self.clock and self.clock.dimensions != SECOND.dimensions:
                raise InputError(f"the independent variable is in {self.clock}, and only time can be")
        elif variable.type == "Clock":
            if variable.causality == "input":
                raise InputError("it is an input clock, and those are not supported")
        elif variable.type in ("String", "Binary"):
            if variable.type == "String" and variable.causality in ("parameter", "input") and not variable.shape:
                self.texts[variable.name] = variable
        elif first := self._aliases.get(variable.name):
            if first in self.members:
                self.members[variable.name] = Published(first)
        elif size_of(variable) and not variable.clocks:
            self._add_numbers(variable)

    def _add_numbers(self, variable: Any) -> None:
        role = {"parameter": Role.PARAMETER, "input": Role.INPUT}.get(variable.causality, Role.OPAQUE)
        takes_start = variable.initial in ("exact", "approx") and variable.variability != "constant"
        is_settable = role != Role.OPAQUE or (takes_start and variable.causality != "structuralParameter")
        starts = _starts(variable) if is_settable else None
        if role == Role.OPAQUE and starts and not all(map(math.isfinite, starts)):
            starts = None
        low, high = _range(variable, starts or [])
        nominal = abs(float(_inherited(variable, "nominal") or 1))
        attributes = Attributes(
            role,
            self._units.of(variable),
            starts and (starts if variable.shape else starts[0]),
            nominal=nominal if 0 < nominal < math.inf else None,
            ge=low,
            le=high,
            over=size_of(variable) if variable.shape else None,
            doc=variable.description or "",
            source=self._source,
            is_output=variable.causality == "output",
        )
        self.members[variable.name] = Declaration(attributes)
        acts = self._acting is None or variable.valueReference in self._acting
        jumps = is_stepwise(variable) or (self._is_sampled and role == Role.OPAQUE)
        for element in range(size_of(variable)):
            path = f"{variable.name}.{element}" if variable.shape else variable.name
            self.slots[path] = Slot(variable, element, starts[element] if starts else None)
            has_start = role == Role.OPAQUE and bool(starts)
            self.terminals.append(Terminal(path, role, jumps, has_start, acts))


class _Units:
    """Reads an FMU's units. As the standard says, a definition in base units takes precedence over the name."""

    def __init__(self, archive: Archive) -> None:
        self._archive = archive
        self._bases = {each.name: each.baseUnit for each in archive.description.unitDefinitions}
        self._known: dict[str, Unit | None] = {}
        self._unknown: dict[str, None] = {}
        self._relative: set[str | None] | None = None

    def of(self, variable: Any) -> Unit | None:
        name = _inherited(variable, "unit")
        if not name:
            return None
        if name not in self._known:
            self._known[name] = self._read(name)
        unit = self._known[name]
        if unit is None and variable.causality != "local":
            self._unknown[name] = None
        if unit and unit.offset and self._is_difference(variable):
            return Unit("K" if unit.scale == 1 else f"delta_{name}", unit.scale, unit.dimensions)
        return unit

    def report(self) -> None:
        if self._unknown:
            fault = f"{self._archive.name} does not define {listing(map(repr, self._unknown))} in base units"
            warn_user(f"{fault}, so values in them are neither checked nor converted")

    def _read(self, name: str) -> Unit | None:
        try:
            named = parse_unit(name)
        except InputError:
            named = None
        if (base := self._bases.get(name)) is None:
            return named
        powers = ((dimension, Fraction(getattr(base, key))) for dimension, key in BASE_UNITS.items())
        defined = Unit(name, float(base.factor), tuple(sorted(each for each in powers if each[1])), float(base.offset))
        if not 0 < defined.scale < math.inf:
            raise InputError(f"its unit {name} has the factor {defined.scale}")
        if named is None or named.dimensions != defined.dimensions:
            return defined
        if math.isclose(named.scale, defined.scale, rel_tol=1e-6) and abs(named.offset - defined.offset) < 1e-3:
            return named
        fault = (
            f"{self._archive.name} defines {name} with the factor {defined.scale:g} and the offset {defined.offset:g}"
        )
        usual = f"not {named.scale:g} and {named.offset:g}. Values are converted by its own definition"
        warn_user(f"{fault}, {usual}")
        return defined

    def _is_difference(self, variable: Any) -> bool:
        if self._relative is None:  # FMPy reads this attribute from a type, but not from a variable
            listed = ElementTree.parse(self._archive.folder / DESCRIPTION).iterfind("ModelVariables/*")
            self._relative = {
                each.get("name")
                for each in listed
                if any(one.get("relativeQuantity") in ("true", "1") for one in each.iter())
            }
        return variable.name in self._relative or bool(_inherited(variable, "relativeQuantity"))


def size_of(variable: Any) -> int:
    """How many numbers a variable holds."""
    return int(math.prod(variable.shape or ()))


def is_stepwise(variable: Any) -> bool:
    """Whether a variable changes at events only."""
    return variable.variability != "continuous" or variable.type not in FLOATS


def _aliases(description: Any) -> dict[str, str]:
    """For each alias, the name that it stands for. In FMI 2, only aliases of settable variables are merged."""
    variables = description.modelVariables
    if not description.fmiVersion.startswith("2."):
        return {each.name: each.alias.name for each in variables if each.alias}

    def identity(each: Any) -> tuple[object, ...]:
        return each.type, each.valueReference, each.variability in ("fixed", "tunable"), _inherited(each, "unit")

    settable = (each for each in variables if each.causality != "input" and each.variability != "constant")
    firsts = {identity(each): each.name for each in settable if each.start is not None}
    others = (each for each in variables if each.start is None and each.causality in ("local", "calculatedParameter"))
    return {each.name: firsts[identity(each)] for each in others if identity(each) in firsts}


def _inherited(variable: Any, attribute: str) -> Any:
    return getattr(variable, attribute) or getattr(variable.declaredType, attribute, None)


def _starts(variable: Any) -> list[float] | None:
    if variable.start is None:
        return None
    values = [float({"true": 1, "false": 0}.get(word.lower(), word)) for word in variable.start.split()]
    if len(values) not in (1, size_of(variable)):
        raise InputError(f"it has {len(values)} start values for {size_of(variable)} elements")
    return None if any(map(math.isnan, values)) else values * (size_of(variable) // len(values))


def _range(variable: Any, starts: list[float]) -> tuple[float | None, float | None]:
    """The declared range, without an end that the FMU's own start value is beyond."""
    if variable.type == "Boolean":
        return 0.0, 1.0
    low, high = float(_inherited(variable, "min") or -math.inf), float(_inherited(variable, "max") or math.inf)
    return (
        low if low > -_NO_LIMIT and all(each >= low for each in starts) else None,
        high if high < _NO_LIMIT and all(each <= high for each in starts) else None,
    )


def _read_between_events(description: Any) -> set[int] | None:
    """The value references that the FMU reads between events, or None if that may be any of them.

    The description does not say what event indicators read, nor what a delay records at each completed step.
    """
    if description.numberOfEventIndicators or description.eventIndicators:
        return None
    if any(each.dependencies is None for each in description.derivatives):
        return None
    is_sampled = not description.derivatives and all(is_stepwise(each.variable) for each in description.outputs)
    if description.modelExchange.needsCompletedIntegratorStep and not is_sampled:
        return None
    return {one.valueReference for each in description.derivatives for one in each.dependencies}
