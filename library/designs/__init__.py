"""Design functions: each derives a controller from a plant's own equations, and returns it as a block."""

from plantwire.library.designs.controller import Controller
from plantwire.library.designs.damping import damping_feedback
from plantwire.library.designs.hamiltonian import port_hamiltonian
from plantwire.library.designs.ida import damping_injection, ida_pbc
from plantwire.library.designs.loop import close_loop
from plantwire.library.designs.observers import sampled_observer
from plantwire.library.designs.passivation import passivate
from plantwire.library.designs.passivity import passivity_control
from plantwire.library.designs.regulator import sampled_regulator
from plantwire.library.designs.report import AssumptionError, DesignReport
from plantwire.library.designs.seeking import ExtremumSeeker, extremum_seeker
from plantwire.library.designs.storage import dissipation, gibbs_storage
from plantwire.library.designs.strategies import bounded_input, constant_input, methane_feedback

__all__ = [
    "AssumptionError",
    "Controller",
    "DesignReport",
    "ExtremumSeeker",
    "bounded_input",
    "close_loop",
    "constant_input",
    "damping_feedback",
    "damping_injection",
    "dissipation",
    "extremum_seeker",
    "gibbs_storage",
    "ida_pbc",
    "methane_feedback",
    "passivate",
    "passivity_control",
    "port_hamiltonian",
    "sampled_observer",
    "sampled_regulator",
]
