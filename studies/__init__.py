"""Questions put to a model: steady states, linearisation, sensitivities, calibration and ensembles."""

from plantwire.studies.identifiability import Identifiability
from plantwire.studies.sampling import grid, sample
from plantwire.studies.sensitivity import sensitivities
from plantwire.studies.sensitivity_results import Sensitivities

__all__ = [
    "Identifiability",
    "Sensitivities",
    "grid",
    "sample",
    "sensitivities",
]
