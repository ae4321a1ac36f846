"""`FMU`: the block that stands for an FMU's file."""

import math
from collections.abc import Mapping
from typing import Any

from plantwire.blocks import Experiment, InputError
from plantwire.blocks.errors import listing, suggest, warn_user
from plantwire.blocks.introspection import given_values, inside_of
from plantwire.blocks.opaque import Instance, Opaque, Setup
from plantwire.blocks.units import SECOND, Unit, magnitude, parse_unit, show
from plantwire.files.saving import FilePath
from plantwire.fmus.importing.archives import Archive
from plantwire.fmus.importing.binaries import library_of
from plantwire.fmus.importing.variables import Variables

KINDS = ("model-exchange", "co-simulation")


class FMU(Opaque):
    """An FMI 2 or 3 FMU as a block, with the FMU's own names and units. It is wired and run like any other.

    `kind` is "model-exchange", which is taken where the FMU has it, or "co-simulation". A `communication_step` fixes
    how often signals pass between it and the rest of the plant; without one, an error estimate decides. `clock` is the
    unit of the FMU's time, where it is not seconds and the FMU does not say so. Other keywords, and `params` for names
    that are no keywords, set parameters and the defaults of inputs. `start` sets start values.
    """

    icon = "fmu"

    def __init__(
        self,
        file: FilePath | Archive,
        *,
        kind: str | None = None,
        communication_step: float | str | None = None,
        clock: str | None = None,
        time_unit: str | None = None,
        params: Mapping[str, Any] | None = None,
        start: Mapping[str, Any] | None = None,
        **values: Any,
    ) -> None:
        inside = FmuInside(file if isinstance(file, Archive) else Archive(file), kind, clock)
        bare_times = parse_unit(time_unit) if time_unit else inside.clock
        if communication_step is not None:
            inside.communication_step = _duration(communication_step, bare_times, inside.clock)
        super().__init__(inside, inside.variables.members, start=start, time_unit=bare_times.text)
        numbers = inside.numbers({**(params or {}), **values})
        given_values(self).update({path: (value, False) for path, value in numbers})
        vars(self)["experiment"] = inside.experiment()

    def __repr__(self) -> str:
        return f"FMU({inside_of(self).origin!r}, kind={inside_of(self).kind!r})"


class FmuInside:
    """See `blocks.opaque.Inside`."""

    communication_step: float | None = None

    def __init__(self, archive: Archive, kind: str | None, clock: str | None) -> None:
        self.archive, self.origin = archive, archive.name
        self.name = str(archive.description.modelName or archive.file.stem).replace(".", "_")
        self.kind = _chosen_kind(archive, kind)
        self.variables = Variables(archive, is_model_exchange=self.kind == KINDS[0])
        self.terminals = tuple(self.variables.terminals)
        self.clock = self._clock(clock)
        self._texts: dict[str, str] = {}
        self.start_time = self._default("startTime") or 0.0
        if self.start_time:
            warn_user(f"{self.origin} starts at {show(self.start_time, self.clock)}, which is time zero of a run")
        library_of(archive, self._interface.modelIdentifier)

    @property
    def can_serialise(self) -> bool:
        return bool(self._interface.canGetAndSetFMUstate and self._interface.canSerializeFMUstate)

    @property
    def identity(self) -> str:
        return repr((self.archive.digest, self.kind, self.clock.scale, self.communication_step, self._texts))

    def open(self, setup: Setup) -> Instance:
        from plantwire.fmus.importing.components import Component
        from plantwire.fmus.importing.cosimulation import Cosimulation, EvenCosimulation
        from plantwire.fmus.importing.instances import Plan
        from plantwire.fmus.importing.model_exchange import ModelExchange

        interface, plan = self._interface, Plan(self.variables, self._texts, self.start_time)
        component = Component(self.archive, interface, library_of(self.archive, interface.modelIdentifier), setup.name)
        if self.kind == KINDS[0]:
            return ModelExchange(component, self.archive.description, plan, setup)
        if interface.canHandleVariableCommunicationStepSize:
            return Cosimulation(component, interface, plan, setup)
        period = self.communication_step or float(interface.fixedInternalStepSize or 0) or self._default("stepSize")
        return EvenCosimulation(component, interface, plan, setup, period or setup.step or 1.0)

    def numbers(self, values: Mapping[str, Any]) -> list[tuple[str, Any]]:
        """The constructor's numeric values. Strings are stored here, and enumeration items become numbers."""
        variables, numbers = self.variables, []
        for path, value in values.items():
            if path in variables.texts:
                if not isinstance(value, str):
                    raise InputError(f"{self.origin}: {path} takes text, not {value!r}")
                self._texts[path] = value
                continue
            if path not in variables.members and path not in variables.slots:
                hint = suggest(path, [*variables.members, *variables.texts, "kind", "communication_step", "clock"])
                raise InputError(f"{self.origin} has no parameter or input {path!r}.{hint}")
            declared = variables.slots[path].variable.declaredType if path in variables.slots else None
            items = {item.name: int(item.value) for item in declared.items} if declared else {}
            if items and isinstance(value, str) and value not in items:
                raise InputError(f"{self.origin}: {path} is one of {listing(items)}, not {value!r}")
            numbers.append((path, items[value] if items and isinstance(value, str) else value))
        return numbers

    def experiment(self) -> Experiment | None:
        """The FMU's default experiment, with its first outputs to plot."""
        stop, step = (self._default("stopTime") or 0.0) - self.start_time, self._default("stepSize")
        if not stop > 0:
            return None
        outputs = [path for path, slot in self.variables.slots.items() if slot.variable.causality == "output"]
        spacing = f"{step!r} {self.clock}" if step and step > 0 else None
        return Experiment(stop=f"{stop!r} {self.clock}", step=spacing, plot=tuple(outputs[:6]))

    @property
    def _interface(self) -> Any:
        description = self.archive.description
        return description.modelExchange if self.kind == KINDS[0] else description.coSimulation

    def _default(self, attribute: str) -> float | None:
        text = getattr(self.archive.description.defaultExperiment, attribute, None)
        try:
            return float(text) if text is not None and math.isfinite(float(text)) else None
        except ValueError:
            raise InputError(f"{self.origin}: its default {attribute} is {text!r}, which is no number") from None

    def _clock(self, given: str | None) -> Unit:
        declared = self.variables.clock
        unit = parse_unit(given) if given else declared or SECOND
        if unit.dimensions != SECOND.dimensions:
            raise InputError(f"{self.origin}: clock is a unit of time such as 'd', not {given!r}")
        if declared and declared != unit:
            raise InputError(f"{self.origin} says that its time is in {declared}, so clock cannot be {given!r}")
        try:
            is_readable = parse_unit(unit.text) == unit
        except InputError:
            is_readable = False
        usual = (each for text in ("s", "min", "h", "d", "ms", "a") if (each := parse_unit(text)) == unit)
        if not is_readable and not (unit := next(usual, None)):  # type: ignore[assignment]
            raise InputError(f"{self.origin}: its time is in {declared}, which is not a known unit of time")
        return unit


def kinds_of(archive: Archive) -> list[str]:
    """The kinds that an FMU offers, the preferred one first."""
    offered = (archive.description.modelExchange, archive.description.coSimulation)
    return [kind for kind, interface in zip(KINDS, offered, strict=True) if interface is not None]


def _chosen_kind(archive: Archive, kind: str | None) -> str:
    offered = kinds_of(archive)
    if kind is not None and kind not in KINDS:
        raise InputError(f"kind is {KINDS[0]!r} or {KINDS[1]!r}, not {kind!r}.{suggest(str(kind), KINDS)}")
    if not offered:
        raise InputError(f"{archive.name} offers neither model exchange nor co-simulation")
    if kind is not None and kind not in offered:
        raise InputError(f"{archive.name} offers {offered[0]} only, not {kind}")
    return kind or offered[0]


def _duration(given: float | str, bare_times: Unit, clock: Unit) -> float:
    try:
        value = magnitude(given, bare_times)
    except InputError as error:
        raise InputError(f"communication_step: {error}") from None
    if not 0 < value < math.inf:
        raise InputError(f"communication_step must be a finite time above 0, but is {show(value, bare_times)}")
    return float(bare_times.convert(value, clock))
