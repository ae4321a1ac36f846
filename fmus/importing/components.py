"""One instance of an FMU in FMPy, with the calls that FMI 2 and 3 spell differently under one name."""

import collections
import contextlib
import ctypes
import itertools
import os
import shutil
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import fmpy
import numpy as np
from fmpy import fmi1, fmi2, fmi3

from plantwire.blocks.errors import InputError, warn_user
from plantwire.blocks.opaque import Numbers, OpaqueError, Setup
from plantwire.fmus.importing.archives import Archive
from plantwire.fmus.importing.variables import FLOATS, Slot, size_of

WARNING, DISCARD, ERROR, FATAL = 1, 2, 3, 4

_FMI2_TYPES = {"Real": "Real", "Integer": "Integer", "Enumeration": "Integer", "Boolean": "Boolean"}

# FMPy changes the working folder while it loads a library, and sends all messages of FMI 2 to one function.
_LOADING = threading.Lock()
_LISTENERS: dict[int, Callable[[int, bytes | None], None]] = {}
_NUMBERS = itertools.count(1)


@fmi2.fmi2CallbackLoggerTYPE  # type: ignore[untyped-decorator]
def _log_fmi2(environment: int | None, name: bytes, status: int, category: bytes, message: bytes | None) -> None:
    if listener := _LISTENERS.get(environment or 0):
        listener(status, message)
    elif message:
        fmi1.printLogMessage(environment, name, status, category, message)


class Component:
    """`fmu` is FMPy's object. `interface` is the description's element for model exchange or co-simulation."""

    def __init__(self, archive: Archive, interface: Any, library: Path, name: str) -> None:
        self.is_fmi2 = archive.description.fmiVersion.startswith("2.")
        self.is_model_exchange = interface is archive.description.modelExchange
        self.has_event_mode = self.is_model_exchange or bool(interface.hasEventMode)
        self.is_plantwires = str(archive.description.generationTool).startswith("plantwire ")
        self.origin, self._archive = archive.name, archive
        self._number, self._state, self._is_fatal = next(_NUMBERS), ctypes.c_void_p(), False
        self.has_failed = False
        self._messages: collections.deque[tuple[int, str]] = collections.deque(maxlen=20)
        if interface.canBeInstantiatedOnlyOncePerProcess:  # a copy of the library has variables of its own
            library = Path(shutil.copy(library, library.with_stem(f"{library.stem}_{os.getpid()}_{self._number}")))
        with _LOADING:
            self.fmu = self._loaded(library, name)
            try:
                self._instantiate()
            except Exception:  # FMPy raises a plain one
                _LISTENERS.pop(self._number, None)
                raise OpaqueError(f"{self.origin} refused to make an instance{self._said()}") from None

    def bound(self, name: str, *arguments: Any) -> Callable[..., None]:
        """An FMI function, such as "SetTime", with its first arguments bound. It bypasses FMPy's slower wrapper."""
        name = f"fmi{2 if self.is_fmi2 else 3}{name}"
        function, head = getattr(self.fmu.dll, name), (self.fmu.component, *arguments)

        def call(*rest: Any) -> None:
            if (status := function(*head, *rest)) > WARNING:
                raise self.failure(name, status)

        return call

    def call(self, method: str, *arguments: Any, **keywords: Any) -> Any:
        """Call one of FMPy's methods, and turn its failure into an `OpaqueError`."""
        try:
            return getattr(self.fmu, method)(*arguments, **keywords)
        except fmi1.FMICallException as error:
            raise self.failure(error.function, error.status) from None

    def failure(self, function: str, status: int) -> OpaqueError:
        """The error for a call's status, with what the FMU logged."""
        self._is_fatal |= status == FATAL
        self.has_failed |= status >= ERROR
        verb = "discarded" if status == DISCARD else "failed in"
        said = self._said().replace(f" {function}:", "")
        return OpaqueError(f"{self.origin} {verb} {function}{said}", is_step_too_long=status == DISCARD)

    def enter_initialisation(self, setup: Setup, origin: float) -> None:
        """Enter initialisation mode. The stop time gets a margin, since rounding may take the last step past it."""
        has_stop = setup.stop and not setup.is_open_ended  # an FMU's saved state may hold its stop time
        stop = origin + setup.stop + 1e-9 * (abs(origin) + setup.stop) if has_stop else None
        experiment = {"tolerance": setup.rtol, "startTime": origin + setup.start, "stopTime": stop}
        if self.is_fmi2:
            self.call("setupExperiment", **experiment)
        self.call("enterInitializationMode", **{} if self.is_fmi2 else experiment)

    def update_discrete_states(self) -> tuple[bool, bool, float | None]:
        """Whether another event iteration is needed, whether the FMU ends the run, and when its next event is."""
        again, ends, _, _, is_timed, time = self.call("newDiscreteStates" if self.is_fmi2 else "updateDiscreteStates")
        return again, ends, time if is_timed else None

    def save(self) -> None:
        self.free_state()
        self._state = self.call("getFMUState")

    def restore(self) -> None:
        self.call("setFMUState", self._state)

    def serialised(self) -> bytes:
        """The present state as bytes. It takes the place of the saved one."""
        self.save()
        return bytes(self.call("serializeFMUstate" if self.is_fmi2 else "serializeFMUState", self._state))

    def deserialise(self, data: bytes) -> None:
        """Take a state that was `serialised`."""
        self.free_state()
        self._state = self.call("deSerializeFMUstate" if self.is_fmi2 else "deserializeFMUState", data)
        self.restore()

    def free_state(self) -> None:
        if self._state:
            state, self._state = self._state, ctypes.c_void_p()
            self.call("freeFMUState", state)

    def close(self, *, is_running: bool) -> None:
        """Free the instance. The library stays loaded: some, such as those that embed Python, crash on unloading."""
        notes = [text for status, text in self._messages if status == WARNING]
        if not self._is_fatal:
            with contextlib.suppress(OpaqueError):
                self.free_state()
                if is_running:
                    self.call("terminate")
            getattr(self.fmu, "fmi2FreeInstance" if self.is_fmi2 else "fmi3FreeInstance")(self.fmu.component)
        _LISTENERS.pop(self._number, None)
        for text in list(dict.fromkeys(notes))[:3]:
            warn_user(f"{self.origin} says: {text}")

    def _loaded(self, library: Path, name: str) -> Any:
        kinds = (fmi2.FMU2Slave, fmi2.FMU2Model) if self.is_fmi2 else (fmi3.FMU3Slave, fmi3.FMU3Model)
        with contextlib.chdir(os.getcwd()):
            try:
                return kinds[self.is_model_exchange](
                    guid=self._archive.description.guid or "",
                    modelIdentifier=library.stem,
                    unzipDirectory=str(self._archive.folder),
                    instanceName=name,
                )
            except Exception as error:  # FMPy raises a plain one
                reason = str(error).rpartition(f"{library}: ")[2].rpartition(f"{library}. ")[2]
                raise InputError(f"the binary of {self.origin} does not load: {reason}") from None

    def _instantiate(self) -> None:
        if self.is_fmi2:
            _LISTENERS[self._number] = self._hear
            callbacks = fmi2.fmi2CallbackFunctions(logger=_log_fmi2, componentEnvironment=self._number)
            callbacks.allocateMemory = ctypes.cast(fmpy.calloc, fmi2.fmi2CallbackAllocateMemoryTYPE)
            callbacks.freeMemory = ctypes.cast(fmpy.free, fmi2.fmi2CallbackFreeMemoryTYPE)
            with contextlib.suppress(OSError):  # without FMPy's proxy, a message keeps its % signs
                from fmpy.logging import addLoggerProxy

                addLoggerProxy(ctypes.byref(callbacks))
            self.fmu.instantiate(callbacks=callbacks)
        else:
            events = self.has_event_mode
            options = {} if self.is_model_exchange else {"eventModeUsed": events, "earlyReturnAllowed": events}
            self.fmu.instantiate(logMessage=lambda _, status, __, message: self._hear(status, message), **options)

    def _hear(self, status: int, message: bytes | None) -> None:
        if status and message:
            self._messages.append((status, " ".join(message.decode(errors="replace").split())))

    def _said(self) -> str:
        texts = list(dict.fromkeys(text for _, text in self._messages))[-3:]
        self._messages.clear()
        return f": {'; '.join(texts)}" if texts else ""


class Access:
    """Reads and writes some numbers of a component, with one call for each type."""

    def __init__(self, component: Component, slots: Sequence[Slot]) -> None:
        self._component, self._count = component, len(slots)
        by_type = collections.defaultdict(list)
        for position, slot in enumerate(slots):
            by_type[slot.variable.type].append((position, slot))
        self._groups = [_Group(component, kind, members) for kind, members in by_type.items()]

    def read(self) -> Numbers:
        values = np.empty(self._count)
        for group in self._groups:
            group.get()
            values[group.positions] = group.numbers[group.elements]
        return values

    def write(self, values: Numbers) -> None:
        """Write the values. Where the slots include an element of an array, they must include all of it."""
        for group in self._groups:
            group.numbers[group.elements] = group.fitting(values[group.positions])
            group.set()


class _Group:
    def __init__(self, component: Component, kind: str, members: list[tuple[int, Slot]]) -> None:
        self._origin, self._kind, self._slots = component.origin, kind, [slot for _, slot in members]
        sizes = {slot.variable.valueReference: size_of(slot.variable) for slot in self._slots}
        firsts = dict(zip(sizes, itertools.accumulate(sizes.values(), initial=0), strict=False))
        self.positions = np.array([position for position, _ in members])
        self.elements = np.array([firsts[slot.variable.valueReference] + slot.element for slot in self._slots])
        name = _FMI2_TYPES[kind] if component.is_fmi2 else "Int64" if kind == "Enumeration" else kind
        element = getattr(fmi2, f"fmi2{name}") if component.is_fmi2 else getattr(fmi3, f"fmi3{name}")
        buffer = (element * sum(sizes.values()))()
        self.numbers = np.frombuffer(buffer, element)
        references = (ctypes.c_uint * len(sizes))(*sizes)
        arguments = [references, len(sizes), buffer, *([] if component.is_fmi2 else [len(buffer)])]
        self.get, self.set = component.bound(f"Get{name}", *arguments), component.bound(f"Set{name}", *arguments)

    def fitting(self, values: Numbers) -> Numbers:
        """The values, rounded for an integer or Boolean type. One that the type cannot hold is an error."""
        if self._kind in FLOATS:
            return values
        whole = np.rint(values)
        low, high = (
            (0, 1) if self._kind == "Boolean" else (each := np.iinfo(self.numbers.dtype), each.min, each.max)[1:]
        )
        fits = (np.abs(values - whole) <= 1e-9) & (low <= whole) & (whole < high + 1)
        if not fits.all():
            row = int(np.argmin(fits))
            rule = "0 or 1" if self._kind == "Boolean" else f"a whole number that fits an {self._kind}"
            raise OpaqueError(
                f"{self._origin}: {self._slots[row].variable.name} must be {rule}, but is {values[row]:.10g}"
            )
        return whole
