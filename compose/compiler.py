"""The way from a block to a model, as a list of passes."""

from collections.abc import Mapping

from plantwire.blocks.block import Block
from plantwire.blocks.errors import InputError
from plantwire.compose.aliases import remove_aliases
from plantwire.compose.assembly import assemble
from plantwire.compose.flattening import flat_system
from plantwire.compose.index_reduction import reduce_index
from plantwire.compose.matching import check_balance, drive_inputs
from plantwire.compose.model import Model
from plantwire.compose.sorting import sort


def flatten(block: Block, *, params: Mapping[str, object] | None = None) -> Model:
    """Compile a block to a `Model`, whose `dae` is in CasADi's own form. `params` become its default values."""
    if not isinstance(block, Block):
        hint = f" Call it first: {block.__name__}()" if isinstance(block, type) else ""
        raise InputError(f"a block is needed, not {block!r}.{hint}")
    system = flat_system(block, params or {})
    system = drive_inputs(system)
    system = remove_aliases(system)
    check_balance(system)
    system = reduce_index(system)
    return assemble(block, system, sort(system))
