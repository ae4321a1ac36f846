"""The way from a block to a model, as a list of passes."""

from collections.abc import Mapping
from dataclasses import replace

from plantwire.blocks.block import Block
from plantwire.blocks.errors import InputError, ModelError
from plantwire.blocks.variables import Role, is_steady
from plantwire.compose.assembly.assembling import assemble
from plantwire.compose.assembly.steady_start import with_steady_start
from plantwire.compose.flat.system import System
from plantwire.compose.frontend.flattening import flat_system
from plantwire.compose.model import Model
from plantwire.compose.structure.aliases import remove_aliases
from plantwire.compose.structure.amounts import with_amounts_kept, with_factors_held
from plantwire.compose.structure.balance import check_balance, is_balanced
from plantwire.compose.structure.cancellation import reveal_constraints
from plantwire.compose.structure.index_reduction import reduce_index
from plantwire.compose.structure.matching import drive_inputs
from plantwire.compose.structure.references import check_loops
from plantwire.compose.structure.rings import with_rings_settled
from plantwire.compose.structure.sorting import sort


def compiled(block: Block, params: Mapping[str, object], written: System) -> Model:
    """The model of a block, from its `written_system`."""
    system = remove_aliases(written)
    for restate in (with_factors_held, with_rings_settled):
        if (restated := restate(written, system)) is not written:
            written, system = restated, replace(remove_aliases(restated), restated=restated)
    check_balance(system, written)
    try:
        return _assembled(block, params, written, system)
    except ModelError:
        # Looking for hidden constraints takes time, so it is left to the plants that seem singular without them.
        revealed = reveal_constraints(system)
        if revealed is system or not is_balanced(revealed):
            raise
    return _assembled(block, params, written, revealed)


def _assembled(block: Block, params: Mapping[str, object], written: System, system: System) -> Model:
    reduced = reduce_index(system)
    stages = sort(reduced)
    check_loops(reduced, stages)
    if reduced is not system or system.statements.balances:
        reduced, stages = with_amounts_kept(written, system, reduced, stages)
    return with_steady_start(assemble(block, dict(params), reduced, stages))


def written_system(block: Block, params: Mapping[str, object]) -> System:
    """A plant's flat system as it was written, before any equation is removed or added."""
    if not isinstance(block, Block):
        hint = f" Call it first: {block.__name__}()" if isinstance(block, type) else ""
        raise InputError(f"a block is needed, not {block!r}.{hint}")
    system = drive_inputs(flat_system(block, params))
    if params:
        _refuse_driven(system, params)
    return system


def _refuse_driven(system: System, params: Mapping[str, object]) -> None:
    """Refuse a value for an input that something drives, because it would have no effect."""
    own = {each.path for each in system.variables if each.role == Role.DRIVEN}
    paths = [*own, *(name for name, path in system.published.items() if path in own)]
    driven = {path.rsplit(".", steps)[0] for path in paths for steps in range(path.count(".") + 1)}  # vectors too
    waiting = list(params.items())
    for path, value in waiting:
        if isinstance(value, Mapping):
            waiting += [(f"{path}.{name}", each) for name, each in value.items()]
        elif path in driven and value is not None and not is_steady(value):
            raise InputError(f"{path} cannot be set, since a connection or an equation determines it")
