"""Design functions: each derives a controller from a plant's own equations, and returns it as a block."""

from plantwire.library.designs.controller import Controller
from plantwire.library.designs.law import Law
from plantwire.library.designs.loop import close_loop
from plantwire.library.designs.observers import sampled_observer
from plantwire.library.designs.regulator import sampled_regulator
from plantwire.library.designs.report import AssumptionError, DesignReport, Finding
from plantwire.library.designs.seeking import ExtremumSeeker, extremum_seeker
from plantwire.library.designs.strategies import bounded_input, constant_input, methane_feedback

__all__ = [
    "AssumptionError",
    "Controller",
    "DesignReport",
    "ExtremumSeeker",
    "Finding",
    "Law",
    "bounded_input",
    "close_loop",
    "constant_input",
    "extremum_seeker",
    "methane_feedback",
    "sampled_observer",
    "sampled_regulator",
]
