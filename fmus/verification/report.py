"""What a verification found."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from plantwire.blocks.errors import InputError, listing, suggest
from plantwire.compose.dae.model import Array
from plantwire.files.saving import FilePath
from plantwire.files.writing import write_table
from plantwire.views.comparisons import plot_deviations

PANELS = 4


class Deviation(NamedTuple):
    """The largest deviation of one variable, in the reference's `unit` and relative to the variable's largest size."""

    variable: str
    kind: str
    absolute: float
    unit: str
    relative: float
    time: float
    is_parameter: bool


class Curves(NamedTuple):
    """One variable's values in the reference, and in the FMU by kind. The FMU's end early where it failed."""

    reference: Array
    found: dict[str, Array]


@dataclass(frozen=True, eq=False, repr=False)
class Verification:
    """`ok` is the verdict, and `deviations` has each variable's worst, the largest first. Printing it gives a report.

    `findings` are those of FMPy's validation, `failures` say why a kind did not run to the end, and `unmatched` are the
    FMU's outputs that the reference does not have.
    """

    name: str
    against: str
    kinds: tuple[str, ...]
    tolerance: float
    findings: tuple[str, ...]
    failures: tuple[str, ...]
    unmatched: tuple[str, ...]
    deviations: tuple[Deviation, ...]
    time: Array
    time_unit: str
    _curves: Mapping[str, Curves] = field(repr=False)

    @property
    def ok(self) -> bool:
        """Whether the FMU is valid, ran to the end, and is within the tolerance. An irregular name is no fault."""
        return not (self._faults or self.failures or self._beyond)

    def __bool__(self) -> bool:
        return self.ok

    def __str__(self) -> str:
        shown = [each for each in self._distinct() if each.relative > (self.tolerance if each.is_parameter else 0)]
        rows = [("variable", "deviation", "relative", f"at t [{self.time_unit}]", "in", "")]
        for each in shown:
            size = f"{each.absolute:.2e} {each.unit if each.unit != '1' else ''}"
            mark = "too large" if each.relative > self.tolerance else ""
            rows.append((each.variable, size, f"{each.relative:.2e}", f"{each.time:.6g}", each.kind, mark))
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows] if shown else []
        if equal := [each.variable for each in self._distinct() if not each.is_parameter and not each.relative]:
            lines.append(f"No deviation at all: {listing(equal)}.")
        lines += [f"Validation: {each}" for each in self.findings or ["no finding."]]
        if self.unmatched:
            lines.append(f"Not compared, since {self.against} has no such name: {listing(self.unmatched)}.")
        return "\n".join([*lines, *self.failures, self._verdict()])

    def __repr__(self) -> str:
        return f"<Verification: {self._verdict()}>"

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row for each variable."""
        import pandas as pd

        return pd.DataFrame(self.deviations, columns=Deviation._fields).set_index("variable")

    def save(self, file: FilePath) -> None:
        """Write the deviations to .csv, .csv.gz, .xlsx or .parquet."""
        columns = {name: [getattr(each, name) for each in self.deviations] for name in Deviation._fields[:-1]}
        about = {"fmu": self.name, "against": self.against, "tolerance": self.tolerance, "ok": self.ok}
        write_table(file, columns, {"time": self.time_unit}, about)

    def plot(self, *paths: str, file: FilePath | None = None) -> Any:
        """A matplotlib figure of some variables, or of the worst, beside their deviations; saved to `file` if given."""
        if unknown := [path for path in paths if path not in self._curves]:
            raise InputError(f"{unknown[0]!r} was not compared.{suggest(unknown[0], self._curves)}")
        worst = [each.variable for each in self._distinct() if not each.is_parameter]
        chosen = paths or (worst or list(self._curves))[:PANELS]
        units = {each.variable: each.unit for each in self.deviations}
        panels = [(path, units.get(path, ""), *self._curves[path]) for path in chosen]
        return plot_deviations(f"{self.name} against {self.against}", self.time, self.time_unit, panels, file)

    @property
    def _faults(self) -> list[str]:
        return [each for each in self.findings if "is not a legal variable name" not in each]

    @property
    def _beyond(self) -> list[Deviation]:
        return [each for each in self.deviations if each.relative > self.tolerance]

    def _distinct(self) -> list[Deviation]:
        """The deviations without duplicates: of several names for one signal, only the shortest is kept."""
        groups: dict[tuple[object, ...], list[Deviation]] = {}
        for each in self.deviations:
            key = np.abs(self._curves[each.variable].reference).tobytes(), each.absolute, each.time, each.is_parameter
            groups.setdefault(key, []).append(each)
        return [min(same, key=lambda each: (each.variable.count("."), len(each.variable))) for same in groups.values()]

    def _verdict(self) -> str:
        subject, count = f"{self.name} ({listing(self.kinds)})", len(self.deviations)
        if self.failures or not count:
            return f"FAILED: {subject} did not run to the end."
        worst = self._distinct()[0]
        detail = f"The worst is {worst.variable}, by {worst.relative:.2g} at t = {worst.time:.6g} {self.time_unit}."
        if self._beyond:
            how_many = f"{len(self._beyond)} of {count} variables and parameters"
            return f"FAILED: {subject} is off {self.against} by more than {self.tolerance:g} in {how_many}. {detail}"
        agreement = f"agrees with {self.against} within {self.tolerance:g} in all {count} variables and parameters"
        if self._faults:
            return f"FAILED: {subject} is not valid, though it {agreement}."
        return f"OK: {subject} {agreement}. {detail}"
