"""Find networks whose equations read only differences of a potential, so that nothing fixes its level."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence

from networkx.utils import UnionFind

from plantwire.blocks.errors import ModelError, listing, located
from plantwire.blocks.expressions import number
from plantwire.blocks.units import parse_unit
from plantwire.blocks.variables import Role
from plantwire.compose.flat import algebra
from plantwire.compose.flat.forms import Form
from plantwire.compose.flat.system import Equation, System, Variable
from plantwire.compose.structure.sorting import Stage


def check_loops(system: System, stages: Sequence[Stage]) -> None:
    """Raise an error where an algebraic loop leaves the level of its potentials open."""
    loops = [stage for stage in stages if stage.torn and len(stage.equations) > 1]
    potentials = _potentials(system) if loops else {}
    for stage in loops:
        _check(system, stage.equations, {index: potentials[index] for index in stage.unknowns if index in potentials})


def check_network(system: System) -> None:
    """As `check_loops`, for a whole system that could not be sorted. A sensor does not fix a potential."""
    potentials, states = _potentials(system), system.derivatives()
    uses = Counter(index for each in system.statements.equations for index in each.slots)

    def is_reading(index: int) -> bool:
        is_plain = system.variables[index].role in (Role.VARIABLE, Role.OUTPUT, Role.DRIVEN)
        return is_plain and uses[index] == 1 and index not in potentials and index not in states

    equations = [each for each in system.statements.equations if not any(map(is_reading, each.slots))]
    _check(system, equations, potentials, anchors=states)


def is_hydraulic(potential: Variable) -> bool:
    """Whether a port's potential is a pressure or a head."""
    dimensions = potential.unit and potential.unit.dimensions
    return potential.name in ("p", "pressure", "head") or dimensions in [parse_unit(u).dimensions for u in ("Pa", "m")]


def _potentials(system: System) -> dict[int, list[Variable]]:
    """The variables that stand for ports' potentials, each with those potentials."""
    found, potential = defaultdict(list), Role.POTENTIAL
    for index, each in enumerate(system.variables):
        if each.role == potential:
            found[system.kept(index)].append(each)
    return dict(found)


def _check(
    system: System, equations: Sequence[Equation], potentials: Mapping[int, list[Variable]], anchors: Iterable[int] = ()
) -> None:
    networks = UnionFind(potentials)
    fixed = [index for index in anchors if index in potentials]
    blind: dict[tuple[Form, tuple[float, ...]], bool] = {}
    for form, slots, _ in equations:
        if members := [index for index in slots if index in potentials]:
            networks.union(*members)
            units = [system.variables[index].unit for index in slots]
            shift = tuple((i in potentials) / (unit.scale if unit else 1) for i, unit in zip(slots, units, strict=True))
            if (form, shift) not in blind:
                blind[form, shift] = _ignores(form, shift)
            if not blind[form, shift]:
                fixed.append(members[0])
    anchored = {networks[index] for index in fixed}
    for network in sorted(map(sorted, networks.to_sets())):
        ports = [each for index in network for each in potentials[index]]
        if networks[network[0]] not in anchored and len(ports) > 1:
            raise ModelError(_message(system, sorted(ports, key=lambda each: each.path)))


def _ignores(form: Form, shift: tuple[float, ...]) -> bool:
    change = algebra.time_derivative(form.expr, lambda leaf: number(shift[leaf.payload]), of_time=algebra.ZERO)
    return algebra.constant(change) == 0


def _message(system: System, ports: list[Variable]) -> str:
    blocks = Counter(each.path.rsplit(".", 2 + each.is_element)[0] for each in ports)
    name = ports[0].name
    shape = "loop" if min(blocks.values()) > 1 else "network"
    if is_hydraulic(ports[0]):
        fault = f"a closed hydraulic {shape} has no pressure reference"
        remedy = "Connect a tank, or a boundary with a given pressure"
    else:
        fault = f"a closed {shape} has no reference for its potential {name}"
        remedy = f"Connect a ground, or a boundary with a given {name}"
    where = f"Only differences of {name} are determined in the {shape} of {listing(blocks, 20)}"
    lines = [line for source, _, line in system.graph.edges(data="line") if line and source in blocks]
    return f"{system.name}: {fault}. {where}.\n{located(f'{remedy}.', min(lines, default=ports[0].source))}"
