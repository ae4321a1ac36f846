"""Index reduction."""

from plantwire.blocks.errors import ModelError
from plantwire.compose.matching import imbalance, incidence
from plantwire.compose.sorting import highest_unknowns
from plantwire.compose.system import System


def reduce_index(system: System) -> System:
    """The system itself where its equations determine all derivatives and algebraic variables."""
    unknowns, equations = highest_unknowns(system), system.statements.equations
    found = imbalance(incidence(equations, {index: column for column, index in enumerate(unknowns)}, len(unknowns)))
    if found.surplus or found.missing:
        constraints = "\n".join(f"  {equations[row].origin}" for row in found.tight_rows)
        raise ModelError(f"{system.name} has an index above 1: these equations tie its states together:\n{constraints}")
    return system
