"""What a design says about itself: its report, and the error for a plant that it cannot serve."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np

from plantwire.blocks import InputError, ModelError
from plantwire.blocks.errors import listing, warn_user


class AssumptionError(ModelError):
    """A plant breaks an assumption of a design method. `assumption` is its short name, such as "transversality"."""

    def __init__(self, method: str, assumption: str, fault: str) -> None:
        super().__init__(f"{method} assumes {assumption}, but {fault}")
        self.method, self.assumption, self.fault = method, assumption, fault

    def __reduce__(self) -> tuple[type, tuple[str, ...]]:
        return type(self), (self.method, self.assumption, self.fault)


class Finding(NamedTuple):
    """A property that a design has checked, whether it holds, and the numbers that show it."""

    name: str
    holds: bool
    detail: str = ""

    def __str__(self) -> str:
        return f"{self.name}: {'yes' if self.holds else 'NO'}{f' ({self.detail})' if self.detail else ''}"


class Inquiry:
    """Collects the findings of a design. A broken assumption is an error, or a warning if it is not `strict`."""

    def __init__(self, method: str, *, strict: bool = True) -> None:
        self.method, self.strict = method, strict
        self.findings: tuple[Finding, ...] = ()

    def note(self, name: str, holds: object, detail: str = "") -> None:
        """Record a property that the method can do without."""
        self.findings += (Finding(name, bool(holds), detail),)

    def assume(self, name: str, holds: object, detail: str, remedy: str, place: str = "") -> None:
        """Record a property that the method needs. `place` is the state at which it is nearest to failing."""
        detail += f", at {place}" if place and not holds else ""
        self.note(name, holds, detail)
        if not holds:
            error = AssumptionError(self.method, name, f"{detail}. {remedy}")
            if self.strict:
                raise error
            warn_user(str(error))


@dataclass(frozen=True, eq=False, kw_only=True)
class DesignReport:
    """What a design computed and checked. Each method's report adds its own fields, and prints them all."""

    method: str
    findings: tuple[Finding, ...] = ()

    def holds(self, name: str) -> bool:
        """Whether the finding of this name holds."""
        found = {each.name: bool(each.holds) for each in self.findings}
        if name not in found:
            raise InputError(f"the report has no finding {name!r}, only {listing(found, 20)}")
        return found[name]

    def __str__(self) -> str:
        shown = [each.name for each in fields(self) if each.repr and each.name not in ("method", "findings")]
        values = [f"{name.replace('_', ' ')}: {_shown(getattr(self, name))}" for name in shown]
        return "\n  ".join([self.method, *values, *map(str, self.findings)])


def _shown(value: Any) -> str:
    if isinstance(value, Mapping):
        return ", ".join(f"{name} = {_shown(each)}" for name, each in value.items())
    if isinstance(value, np.ndarray):
        return _shown(value.tolist())
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_shown, value))}]"
    if isinstance(value, complex) and not value.imag:
        return _shown(value.real)
    return f"{value:.6g}" if isinstance(value, float | complex) else str(value)
