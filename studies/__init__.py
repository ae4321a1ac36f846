"""Questions put to a model: steady states, linearisation, sensitivities, calibration and ensembles."""

from plantwire.studies.calibration.fitting import calibrate
from plantwire.studies.calibration.measurements import Measurements
from plantwire.studies.calibration.results import Calibration
from plantwire.studies.sampling import around, grid, sample
from plantwire.studies.sensitivity.differentiable import differentiable
from plantwire.studies.sensitivity.global_results import GlobalSensitivities
from plantwire.studies.sensitivity.global_sensitivity import morris_indices, sobol_indices
from plantwire.studies.sensitivity.identifiability import Identifiability
from plantwire.studies.sensitivity.local import sensitivities
from plantwire.studies.sensitivity.results import Sensitivities
from plantwire.studies.steady.affine import ControlAffine, control_affine
from plantwire.studies.steady.continuing import continuation
from plantwire.studies.steady.diagram import Branch, Continuation, SpecialPoint
from plantwire.studies.steady.linear import Linearisation, linearise
from plantwire.studies.steady.points import Equilibria, SteadyState, SteadyStateError
from plantwire.studies.steady.solving import equilibria, steady_state

__all__ = [
    "Branch",
    "Calibration",
    "Continuation",
    "ControlAffine",
    "Equilibria",
    "GlobalSensitivities",
    "Identifiability",
    "Linearisation",
    "Measurements",
    "Sensitivities",
    "SpecialPoint",
    "SteadyState",
    "SteadyStateError",
    "around",
    "calibrate",
    "continuation",
    "control_affine",
    "differentiable",
    "equilibria",
    "grid",
    "linearise",
    "morris_indices",
    "sample",
    "sensitivities",
    "sobol_indices",
    "steady_state",
]
