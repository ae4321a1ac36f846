"""The plant's graph, and its way to a DAE."""

from plantwire.compose.binding import flatten
from plantwire.compose.diagnostics import Report, check
from plantwire.compose.display import EquationList, equations
from plantwire.compose.drawing.flowsheet import Drawing, draw
from plantwire.compose.graphs import Flowsheet
from plantwire.compose.model import Model
from plantwire.compose.modelica.export import to_modelica

__all__ = [
    "Drawing",
    "EquationList",
    "Flowsheet",
    "Model",
    "Report",
    "check",
    "draw",
    "equations",
    "flatten",
    "to_modelica",
]
