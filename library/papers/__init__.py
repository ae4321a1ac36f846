"""Published studies, run on plants from the library, with each claim beside the value that the run gives."""

import importlib
from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import Any

from plantwire.blocks.errors import InputError, listing, suggest
from plantwire.library.papers.study import Reproduction, Study

__all__ = ["STUDIES", "Reproduction", "reproduce"]

STUDIES: Mapping[str, str] = MappingProxyType(
    {
        "two-stage-digester": "damping injection (IDA-PBC) on a digester in two stages",
        "damping-feedback": "damping feedback from a homotopy potential, on AM1",
        "sampled-regulator": "robust regulation from samples that arrive late",
        "passivity-control": "passivity-based control of tanks, a bioreactor and two chemical reactors",
        "am1-strategies": "constant input, methane feedback, extremum seeking and bounded control of AM1",
    }
)
"""The name of each study, with a line that describes it."""


def reproduce(study: str, scenario: str | Iterable[str] | None = None, **settings: Any) -> Reproduction:
    """Run all scenarios of a study, or the named ones. The keywords replace entries of each scenario's set-up.

    The scenario "static" stands for the values that need no run. Every study also takes `engine`, `rtol` and `atol`.
    """
    return Reproduction(load(study), scenario, settings)


def load(study: str) -> Study:
    """The study of a name, put together from the modules that each paper's package has."""
    if not isinstance(study, str) or study not in STUDIES:
        raise InputError(f"there is no study {study!r}, only {listing(STUDIES)}.{suggest(str(study), STUDIES)}")
    package = importlib.import_module(f"{__name__}.{study.replace('-', '_')}")
    scenarios, claims, figures = (
        importlib.import_module(f"{package.__name__}.{name}") for name in ("scenarios", "claims", "figures")
    )
    return Study(
        name=study,
        source=package.SOURCE,
        scenarios=scenarios.SCENARIOS,
        options=scenarios.OPTIONS,
        run=scenarios.run,
        static=scenarios.static,
        static_settings=scenarios.STATIC_SETTINGS,
        idle=scenarios.idle,
        defining=scenarios.DEFINING,
        claims=claims.CLAIMS,
        figures=figures.FIGURES,
    )
