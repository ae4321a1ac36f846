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
    """The study of a name."""
    if not isinstance(study, str) or study not in STUDIES:
        raise InputError(f"there is no study {study!r}, only {listing(STUDIES)}.{suggest(str(study), STUDIES)}")
    module = importlib.import_module(f"{__name__}.{study.replace('-', '_')}")
    return module.STUDY  # type: ignore[no-any-return]
