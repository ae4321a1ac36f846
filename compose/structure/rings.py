"""Rings of ports along which one value is passed on unchanged, such as the pressure around a recycle without losses.

The last equation of such a ring repeats the others, and nothing determines the value.
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from networkx.utils import UnionFind

from plantwire.blocks.errors import ModelError, listing, located
from plantwire.blocks.variables import Role
from plantwire.compose.flat import algebra
from plantwire.compose.flat.forms import Form, Formula, slot
from plantwire.compose.flat.system import PORT_ROLES, Equation, Origin, Statements, System, Variable
from plantwire.compose.structure.aliases import remove_aliases
from plantwire.compose.structure.cancellation import reveal_constraints
from plantwire.compose.structure.matching import decomposed
from plantwire.compose.structure.references import check_network, is_hydraulic

LEVEL_IS_FREE = "since nothing in this ring sets or reads its level"
_AT_ZERO = Form(slot(0), algebra.ZERO)


class _Ring(NamedTuple):
    """`row` is the equation that closes it, `kept` stands for all its variables, and `ports` has those of ports."""

    row: int
    kept: int
    ports: list[Variable]
    origin: Origin

    def blocks(self, plant: str) -> str:
        owners = {each.owner(plant).removeprefix(f"{plant}.").rpartition(".")[0] for each in self.ports}
        return listing(sorted(each for each in owners if each and each.rpartition(".")[0] not in owners), 20)


def with_rings_settled(written: System, system: System) -> System:
    """The written system, with zero for each potential that only goes round a ring. `system` has its aliases removed.

    The flows of such a ring do not depend on its level. Raises an error for a ring whose flow or contents are open.
    """
    if all(each.slots for each in system.statements.equations):
        return written
    rings, read = _rings(written, system), _read(system)
    levels = [ring for ring in rings[Role.POTENTIAL] if ring.kept not in read]
    equations = list(written.statements.equations)
    for row, kept, ports, origin in levels:
        equations[row] = Equation(_AT_ZERO, (kept,), origin._replace(text=f"{ports[0].path} == 0, {LEVEL_IS_FREE}"))
    settled = replace(written, statements=replace(written.statements, equations=equations))
    _check_rest(remove_aliases(settled), levels, rings[Role.FLOW], rings[Role.STREAM])
    return settled if levels else written


def _rings(written: System, system: System) -> Mapping[Role, list[_Ring]]:
    """The rings, by the role of their ports' variables."""
    ports = defaultdict(list)
    for index, each in enumerate(system.variables):
        if each.role in PORT_ROLES and not each.is_gate:
            ports[system.kept(index)].append(each)
    joined, closing = UnionFind(), {}
    for row, (form, slots, origin) in enumerate(written.statements.equations):
        if len(slots) == 2 and (kept := system.kept(slots[0])) == system.kept(slots[1]) and form.alias_sign:
            if joined[slots[0]] == joined[slots[1]] and kept in ports:
                closing[kept] = _Ring(row, kept, ports[kept], origin)
            joined.union(*slots)
    rings = defaultdict(list)
    for ring in closing.values():
        rings[ring.ports[0].role].append(ring)
    return rings


def _read(system: System) -> set[int]:
    """The variables that any statement reads, or that have a derivative or a start value."""
    read = {system.kept(index) for index, each in enumerate(system.variables) if each.value is not None}
    read |= {system.kept(each.of) for each in system.variables if each.role in (Role.DERIVATIVE, Role.PRE)}

    def noted(form: Form, slots: tuple[int, ...]) -> Formula:
        read.update(slots)
        return Formula(form, slots)

    Statements().include(system.statements, noted, lambda index: (index, 1), lambda origin: origin)
    return read


def _check_rest(system: System, levels: list[_Ring], flows: list[_Ring], streams: list[_Ring]) -> None:
    """Raise an error where more than the level of a ring is open."""
    # Where nothing leaves a ring, its balances add up to an inflow of zero, and none is left for the flow around it.
    revealed = reveal_constraints(system)
    unknowns, found = decomposed(revealed)
    loose, plant = {unknowns[column] for column in found.loose_columns}, system.name
    for ring in flows if levels else ():
        if ring.kept in loose:
            kind = "hydraulic loop has no pressure" if is_hydraulic(levels[0].ports[0]) else "loop has no"
            fault = f"a closed {kind} reference, and nothing sets the flow around the loop of {ring.blocks(plant)}"
            _refuse(plant, ring, fault, "Connect it to an inflow and an outflow")
    variables = enumerate(system.variables)
    open_ports = {each.owner(plant) for i, each in variables if each.role == Role.FLOW and system.kept(i) in loose}
    for ring in levels if revealed is not system else ():
        if inside := [each for each in ring.ports if each.owner(plant) in open_ports]:
            fault = f"what flows into the loop of {ring._replace(ports=inside).blocks(plant)} has no way out"
            _refuse(plant, ring, f"{fault}, and nothing sets the flow around it", "Divide an outflow off the loop")
    for ring in streams:
        if ring.kept in loose:
            check_network(system)
            fault = f"nothing determines {ring.ports[0].path}, which goes unchanged round the loop of "
            _refuse(plant, ring, fault + ring.blocks(plant), "Mix a feed into the loop, or put a vessel in it")


def _refuse(plant: str, ring: _Ring, fault: str, remedy: str) -> None:
    raise ModelError(f"{plant}: {fault}.\n{located(f'{remedy}.', ring.origin.source)}")
