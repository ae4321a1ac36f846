"""Run a plant: input tables, the two engines, and results."""

from plantwire.engine.ensembles.results import Ensemble
from plantwire.engine.results import Result, SimulationError
from plantwire.engine.session import Session
from plantwire.engine.simulator import Simulator, simulate
from plantwire.engine.states import State
from plantwire.files.parameters import read_params
from plantwire.files.tables import Table, read_table

__all__ = [
    "Ensemble",
    "Result",
    "Session",
    "SimulationError",
    "Simulator",
    "State",
    "Table",
    "read_params",
    "read_table",
    "simulate",
]
