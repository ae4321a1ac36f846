"""The built-in plants, by name."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

from plantwire.blocks import Block, InputError
from plantwire.blocks.errors import listing, suggest
from plantwire.library.plants.chemostats import ADM1Plant, AM1Plant, AM2Plant, SampledAM1Plant
from plantwire.library.plants.gravity_tanks import GravityTanks
from plantwire.library.plants.laboratory import LaboratoryRig
from plantwire.library.plants.stirred_reactors import Bioreactor, ExothermicReactor, IsothermalReactor
from plantwire.library.plants.two_stage import ControlledTwoStagePlant

_BUILT_IN: dict[str, tuple[type[Block], str]] = {
    "am1": (AM1Plant, "a two-step digester (AM1) at a constant dilution rate"),
    "am1-sampled": (SampledAM1Plant, "AM1 under a sampled PI controller that acts late"),
    "am2": (AM2Plant, "AM1 with alkalinity, inorganic carbon, gas flows and pH (AM2)"),
    "adm1": (ADM1Plant, "the ADM1 digester of the BSM2 benchmark, with its headspace"),
    "two-stage": (ControlledTwoStagePlant, "two stages with late samples, two controllers and a load change"),
    "laboratory": (LaboratoryRig, "a small fixed-bed digester on AM2, with its feed station, heating and instruments"),
    "gravity-tanks": (GravityTanks, "two tanks that drain through long pipes, behind an equal-percentage valve"),
    "bioreactor": (Bioreactor, "cells on a nutrient that inhibits them"),
    "exothermic": (ExothermicReactor, "a second-order reaction in a reactor with a cooling jacket"),
    "isothermal": (IsothermalReactor, "two reactions in series, driven by the feed of the first reactant"),
}

PLANTS: Mapping[str, str] = MappingProxyType({name: text for name, (_, text) in _BUILT_IN.items()})
"""The name of each built-in plant, with a line that describes it."""


def plant(name: str, **keywords: Any) -> Block:
    """A built-in plant. The keywords go to its constructor: options, parameters by path, inputs and `start`."""
    if not isinstance(name, str) or name not in _BUILT_IN:
        raise InputError(
            f"there is no built-in plant {name!r}, only {listing(PLANTS, 20)}.{suggest(str(name), PLANTS)}"
        )
    return _BUILT_IN[name][0](**keywords)
