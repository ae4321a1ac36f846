"""The plant's graph, and its way to a DAE."""

from plantwire.compose.compiler import flatten
from plantwire.compose.graphs import Flowsheet
from plantwire.compose.model import Model

__all__ = ["Flowsheet", "Model", "flatten"]
