"""Questions put to a model: steady states, linearisation, sensitivities, calibration and ensembles."""

from plantwire.studies.identifiability import Identifiability
from plantwire.studies.sampling import grid, sample
from plantwire.studies.sensitivity import sensitivities
from plantwire.studies.sensitivity_results import Sensitivities
from plantwire.studies.steady.affine import ControlAffine, control_affine
from plantwire.studies.steady.linear import Linearisation, linearise
from plantwire.studies.steady.points import Equilibria, SteadyState, SteadyStateError
from plantwire.studies.steady.solving import equilibria, steady_state

__all__ = [
    "ControlAffine",
    "Equilibria",
    "Identifiability",
    "Linearisation",
    "Sensitivities",
    "SteadyState",
    "SteadyStateError",
    "control_affine",
    "equilibria",
    "grid",
    "linearise",
    "sample",
    "sensitivities",
    "steady_state",
]
