"""What a study consists of, and one reproduction of it."""

import copy
import enum
import functools
import os
import textwrap
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from plantwire.blocks.errors import InputError, PlantwireError, listing, suggest, warn_user
from plantwire.engine import Result
from plantwire.files.saving import FilePath, check_writable
from plantwire.views.figures import finish, new_figure

STATIC = "static"
SOLVER = {"engine": "native", "rtol": 1e-10, "atol": 1e-12}
Setup = Mapping[str, Any]


class Verdict(enum.StrEnum):
    """What a run says of a published claim."""

    HOLDS = "holds"
    PARTLY = "holds in part"
    FAILS = "fails"
    UNCHECKED = "cannot be checked"

    @classmethod
    def of(cls, holds: object, *, partly: object = False) -> "Verdict":
        """HOLDS, else PARTLY, else FAILS, by the first of the two tests that is true."""
        return cls.HOLDS if holds else cls.PARTLY if partly else cls.FAILS


Judged = tuple[str, Verdict]
"""What a run computed for a claim, and the verdict."""


class Judgement(NamedTuple):
    """A published claim, what this run computed, and the verdict."""

    claim: str
    computed: str
    verdict: Verdict


class Scenario(NamedTuple):
    """A named case: its settings, and the times at which its results list the variables."""

    setup: Setup
    checkpoints: Sequence[float] = ()


class ScenarioRun(NamedTuple):
    """What a scenario gives: numbers by name, the simulation, and anything else that claims and figures need."""

    values: Mapping[str, Any]
    result: Result
    details: Any = None


class Claim(NamedTuple):
    """A paper's statement. It is judged where the scenarios in `needs` have run; with none, always."""

    text: str
    needs: tuple[str, ...]
    judge: Callable[["Reproduction"], Judged]

    @classmethod
    def about(cls, scenario: str, text: str, judge: Callable[..., Judged], **keywords: Any) -> "Claim":
        """A claim that needs one scenario, whose name `judge` takes first."""
        return cls(text, (scenario,), functools.partial(judge, scenario, **keywords))


class Figure(NamedTuple):
    """The counterpart of a paper's figure. `draw` returns a matplotlib figure, where all of `needs` have run."""

    name: str
    needs: tuple[str, ...]
    draw: Callable[["Reproduction"], Any]


@dataclass(frozen=True, kw_only=True)
class Study:
    """A paper's scenarios, claims and figures. `options` are the settings that a scenario need not state.

    `run` takes a scenario's whole set-up: the solver's settings, `options`, `checkpoints`, its own, and the user's.
    `static` takes the solver's settings, `options` and the user's, of which it reads `static_settings`. `idle` names
    the settings that have no effect on a set-up. A scenario in which the user changes one of `defining` is another
    case, to which its claims and figures do not apply.
    """

    name: str
    source: str
    scenarios: Mapping[str, Scenario]
    run: Callable[[Setup], ScenarioRun]
    static: Callable[[Setup], Mapping[str, Any]]
    claims: Sequence[Claim]
    figures: Sequence[Figure]
    options: Setup
    static_settings: Collection[str]
    idle: Callable[[Setup], Collection[str]]
    defining: Collection[str]


class Reproduction:
    """The scenarios of a study that were run. It prints as their main numbers, and the claims.

    `results` has each scenario's set-up and numbers as plain lists and dicts, `runs[name].result` its simulation, and
    `setups[name]` all of its settings.
    """

    def __init__(self, study: Study, scenario: str | Iterable[str] | None, settings: Setup) -> None:
        self.study, self.settings = study, dict(settings)
        names = _chosen(study, scenario)
        _check_settings(study, settings)
        self.setups: dict[str, Setup] = {}
        self.runs: dict[str, ScenarioRun] = {}
        self.results: dict[str, dict[str, Any]] = {}
        for name in names:
            if name == STATIC:
                self.results[name] = self.static
                continue
            own, checkpoints = copy.deepcopy(study.scenarios[name])
            changes = {key: _merged(own.get(key), value) for key, value in settings.items()}
            self.setups[name] = {**SOLVER, **study.options, "checkpoints": checkpoints, **own, **changes}
            self.runs[name] = study.run(self.setups[name])
            stated = {**own, **{key: value for key, value in changes.items() if key not in SOLVER}}
            self.results[name] = _plain({"setup": stated, **self.runs[name].values})
        for key in settings:
            if key not in SOLVER and all(self._ignores(name, key) for name in names):
                warn_user(f"{key} has no effect on {listing(names)}")

    @functools.cached_property
    def static(self) -> dict[str, Any]:
        """The values that need no run, such as equilibria and eigenvalues."""
        return _plain(self.study.static({**SOLVER, **self.study.options, **self.settings}))  # type: ignore[no-any-return]

    @functools.cached_property
    def claims(self) -> list[Judgement]:
        """The published claims that the scenarios of this run bear on."""
        return [Judgement(each.text, *self._judged(each)) for each in self.study.claims if self._has(each.needs)]

    def figures(self) -> dict[str, Any]:
        """The matplotlib figures of the scenarios that were run, by name."""
        return {each.name: each.draw(self) for each in self.study.figures if self._has(each.needs)}

    def plot(self, folder: FilePath) -> list[Path]:
        """Save the figures as STUDY-NAME.png in a folder, which is made if need be. Returns the files."""
        files = []
        target = figure_folder(folder)
        for name, figure in self.figures().items():
            files.append(target / f"{self.study.name}-{name}.png")
            finish(figure, files[-1])
        return files

    def to_frame(self) -> Any:
        """The claims as a pandas DataFrame."""
        import pandas as pd

        return pd.DataFrame(self.claims, columns=list(Judgement._fields))

    def __str__(self) -> str:
        lines = [*textwrap.wrap(self.study.source, 100), ""]
        if changed := {key: value for key, value in self.settings.items() if key not in SOLVER}:
            lines += [*textwrap.wrap(f"All is computed, and judged, with {_described(_plain(changed))}", 100), ""]
        for name, values in self.results.items():
            shown = _described(values if name == STATIC else values.get("metrics") or values["checkpoints"][-1:])
            lines += textwrap.wrap(f"{name}: {shown}", 100, subsequent_indent="  ")
        for claim, computed, verdict in self.claims:
            lines += ["", *textwrap.wrap(claim, 100)]
            lines += textwrap.wrap(f"{verdict.upper()}: {computed}", 100, initial_indent="  ", subsequent_indent="  ")
        return "\n".join(lines)

    def __repr__(self) -> str:
        return f"<Reproduction of {self.study.name}: {listing(self.results)}>"

    def _has(self, needs: Iterable[str]) -> bool:
        return all(
            name in self.runs and not any(self._changes(name, key) for key in self.study.defining) for name in needs
        )

    def _changes(self, name: str, key: str) -> bool:
        own = {**self.study.options, **self.study.scenarios[name].setup}
        return bool(_plain(self.setups[name][key]) != _plain(own.get(key)))

    def _ignores(self, name: str, key: str) -> bool:
        if name == STATIC:
            return key not in self.study.static_settings
        return key in self.study.idle(self.setups[name]) and self._changes(name, key)

    def _judged(self, claim: Claim) -> Judged:
        """Judge a claim. It may need a run or a design of its own, which changed settings can make impossible."""
        try:
            return claim.judge(self)
        except InputError:
            raise
        except PlantwireError as error:
            return str(error), Verdict.UNCHECKED


def panels_over_days(title: str, labels: Collection[str], size: tuple[float, float], columns: int = 1) -> Any:
    """A figure and its axes: a panel for each label, over a common time in days."""
    figure, axes = new_figure(len(labels), columns=columns, title=title, size=size, sharex=True)
    for each, label in zip(axes, labels, strict=True):
        each.set_ylabel(label)
    for each in axes[-columns:]:
        each.set_xlabel("time [d]")
    return figure, axes


def figure_folder(folder: FilePath) -> Path:
    """Make the folder for figures, and check now that it can be written, so that no error comes after the runs."""
    target = Path(os.path.expanduser(folder))
    try:
        target.mkdir(parents=True, exist_ok=True)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot make the folder {target}: {getattr(error, 'strerror', error)}") from None
    check_writable(target / "figure.png")
    return target


def _chosen(study: Study, scenario: str | Iterable[str] | None) -> list[str]:
    if scenario is None:
        return list(study.scenarios)
    names = list(scenario) if isinstance(scenario, Iterable) and not isinstance(scenario, str) else [scenario]
    known = [*study.scenarios, STATIC]
    if unknown := [name for name in names if name not in known]:
        hint = suggest(str(unknown[0]), known)
        raise InputError(f"{study.name} has no scenario {unknown[0]!r}, only {listing(known, 20)}.{hint}")
    if not names:
        raise InputError(f"name at least one scenario of {study.name}, or None for all")
    return list(dict.fromkeys(names))


def _check_settings(study: Study, settings: Setup) -> None:
    keys = [key for each in study.scenarios.values() for key in each.setup]
    known = list(dict.fromkeys([*keys, *study.options, "checkpoints", *SOLVER]))
    if unknown := [key for key in settings if key not in known]:
        hint = suggest(unknown[0], known)
        raise InputError(f"{study.name} has no setting {unknown[0]!r}, only {listing(known, 40)}.{hint}")


def _merged(own: Any, given: Any) -> Any:
    """A user's setting. A dict changes the entries that it names, and leaves the scenario's others."""
    return {**own, **given} if isinstance(own, Mapping) and isinstance(given, Mapping) else given


def _described(value: Any) -> str:
    """Results as a sentence, written so that a line cannot break between a name and its number."""
    if isinstance(value, Mapping):
        inner = {
            key: f"({_described(each)})" if isinstance(each, Mapping) else _described(each)
            for key, each in value.items()
        }
        return ", ".join(f"{key}={text}" for key, text in inner.items())
    if isinstance(value, list):
        listed = ", ".join(map(_described, value))
        return listed if value and isinstance(value[0], Mapping) else f"[{listed}]"
    return f"{value:.5g}" if isinstance(value, float) else str(value)


def _plain(value: Any) -> Any:
    """The value as plain lists, dicts and numbers, which JSON can hold."""
    if isinstance(value, Mapping):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return [_plain(each) for each in value] if isinstance(value, list | tuple) else value
