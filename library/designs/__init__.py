"""Design functions: each derives a controller from a plant's own equations, and returns it as a block."""

from plantwire.library.designs.controller import Controller
from plantwire.library.designs.law import Law
from plantwire.library.designs.loop import close_loop
from plantwire.library.designs.report import AssumptionError, DesignReport, Finding

__all__ = [
    "AssumptionError",
    "Controller",
    "DesignReport",
    "Finding",
    "Law",
    "close_loop",
]
