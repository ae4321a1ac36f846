"""Index reduction: differentiate the equations that tie states together, and keep both them and their derivatives.

Which equations, and how often, follows Pantelides, "The consistent initialization of differential-algebraic systems".
The constraints stay in the system, so a run cannot drift off them; `state_selection` gives up states to make room.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace

from plantwire.blocks.errors import ModelError, listing
from plantwire.blocks.expressions import Expr
from plantwire.blocks.functions import Series
from plantwire.blocks.variables import Role
from plantwire.compose.flat import algebra
from plantwire.compose.flat.forms import Form, Formula, formula, slot
from plantwire.compose.flat.system import UNKNOWN_ROLES, Equation, Origin, System, Variable, quoted
from plantwire.compose.structure.matching import incidence, match
from plantwire.compose.structure.references import check_network
from plantwire.compose.structure.sorting import highest_unknowns
from plantwire.compose.structure.state_selection import Constraint, select_states

HIGHEST_INDEX = 12
"""Where differentiation goes on beyond this, the equations are singular in a way that their pattern does not show."""

_GIVEN = (Role.INPUT, Role.RATE, Role.SERIES, Role.DELAY, Role.OPAQUE)


def reduce_index(system: System) -> System:
    """A system of index 1 with the same solutions; the system itself where it is one already."""
    if any(system.variables[index].role in _GIVEN for index in system.derivatives()):
        system = _Differentiation(system).system
    unknowns = highest_unknowns(system)
    columns = {index: column for column, index in enumerate(unknowns)}
    partners = match(incidence(system.statements.equations, columns, len(unknowns)))
    if min(partners, default=0) >= 0:
        return system
    check_network(system)
    work = _Differentiation(system)
    work.partner = {unknowns[column]: row for row, column in enumerate(partners) if column >= 0}
    for row in [row for row, column in enumerate(partners) if column < 0]:
        work.pair(row)
    levels = list(work.levels())
    return select_states(replace(work.system, index=len(levels) + 1), levels, set(system.derivatives()))


class _Differentiation:
    """A copy of a system, which grows by the derivatives of variables and equations."""

    def __init__(self, system: System) -> None:
        self.variables, self.equations = list(system.variables), list(system.statements.equations)
        statements = replace(system.statements, equations=self.equations, series=dict(system.statements.series))
        self.system = replace(system, variables=self.variables, statements=statements)
        self.derivatives = system.derivatives()
        self.next_row: dict[int, int] = {}  # an equation to its derivative
        self.order: dict[int, int] = {}  # how often an equation has been differentiated
        self.partner: dict[int, int] = {}  # a highest derivative to the equation that determines it
        self._forms: dict[tuple[Form, tuple[bool, ...]], Formula] = {}
        for index, rate in sorted(self.derivatives.items(), key=lambda pair: pair[1]):
            if self.variables[index].role in _GIVEN:
                self._make_known(index, rate)

    def pair(self, row: int) -> None:
        """Give an equation a highest derivative to determine, differentiating until there is one."""
        while blocked := self._augment(row):
            if self.order.get(row, 0) >= HIGHEST_INDEX:
                lines = quoted(self.equations[self.partner[index]].origin for index in blocked[1])
                heading = f"{self.system.name}: no derivative of these equations determines their unknowns:"
                raise ModelError("\n".join([heading, f"  {self.equations[row].origin}", *lines]))
            for each in blocked[0]:
                self._differentiate(each)
            for index in blocked[1]:
                self.partner[self._rate(index)] = self.next_row[self.partner.pop(index)]
            row = self.next_row[row]

    def levels(self) -> Iterator[list[Constraint]]:
        """The constraints by level: those that were differentiated once, then twice, and so on."""
        earlier_row = {later: row for row, later in self.next_row.items()}
        earlier = {
            rate: index for index, rate in self.derivatives.items() if self.variables[index].role in UNKNOWN_ROLES
        }
        rows = [row for row in earlier_row if row not in self.next_row]
        tops = {rate for rate in earlier if rate not in self.derivatives}
        while rows:
            yield [
                Constraint(
                    self.equations[earlier_row[row]].origin,
                    self.equations[row],
                    {earlier[index]: place for place, index in enumerate(self.equations[row].slots) if index in tops},
                )
                for row in rows
            ]
            rows = [earlier_row[row] for row in rows if earlier_row[row] in earlier_row]
            tops = {earlier[index] for index in tops if earlier[index] in earlier}

    def _augment(self, start: int) -> tuple[list[int], list[int]] | None:
        """Extend the matching to an equation. Where that fails, the equations and the unknowns that were in the way."""
        rows = [start]
        reached_from: dict[int, int] = {}
        reached_by: dict[int, int] = {}
        for row in rows:
            for index in self.equations[row].slots:
                is_highest = index not in self.derivatives and self.variables[index].role in UNKNOWN_ROLES
                if index in reached_from or not is_highest:
                    continue
                reached_from[index] = row
                if index not in self.partner:
                    while reached_from[index] != start:
                        self.partner[index], index = reached_from[index], reached_by[reached_from[index]]
                    self.partner[index] = start
                    return None
                rows.append(self.partner[index])
                reached_by[rows[-1]] = index
        return rows, list(reached_from)

    def _differentiate(self, row: int) -> None:
        form, slots, origin = self.equations[row]
        moves = tuple(self.variables[index].role in UNKNOWN_ROLES.union(_GIVEN) for index in slots)
        if (form, moves) not in self._forms:

            def of_slot(leaf: Expr) -> Expr:
                return slot(len(moves) + leaf.payload) if moves[leaf.payload] else algebra.ZERO

            self._forms[form, moves] = formula(*(algebra.time_derivative(side, of_slot) for side in form.sides))
        derived, places = self._forms[form, moves]
        indices = [slots[place] if place < len(slots) else self._rate(slots[place - len(slots)]) for place in places]
        if len(set(indices)) < len(indices):  # the equation had both a variable and its derivative
            derived, places = derived.variant(tuple((indices.index(index), 1) for index in indices))
            indices = [indices[place] for place in places]
        self.next_row[row], self.order[len(self.equations)] = len(self.equations), self.order.get(row, 0) + 1
        self.equations.append(Equation(derived, tuple(indices), origin._replace(text=f"der({origin.text})")))

    def _rate(self, index: int) -> int:
        if index not in self.derivatives:
            of = self.variables[index]
            unit = of.unit and of.unit / self.system.time_unit
            self.derivatives[index] = len(self.variables)
            self.variables.append(
                Variable(f"der({of.path})", Role.DERIVATIVE, unit, of=index, source=of.source, nominal=of.nominal)
            )
            if of.role in _GIVEN:
                self._make_known(index, self.derivatives[index])
        return self.derivatives[index]

    def _make_known(self, index: int, rate: int) -> None:
        """Make the derivative of an input known: it is the input slope, not an unknown of the equations."""
        role = self.variables[index].role
        if role == Role.DELAY:
            origin: Origin = next(each.origin for each in self.system.statements.delays if each.target == index)
            tied = listing(self.variables[each].path for each in self._beside(index))
            fault = f"the derivative of this delay is needed{tied and f' for {tied}'}, and a delay has none"
            raise ModelError(origin.about(f"{fault}. Put a small lag behind it"))
        if role == Role.OPAQUE:
            fault = f"the derivative of {self.variables[index].path} is needed, and an opaque block gives none"
            raise ModelError(f"{self.system.name}: {fault}. Put a small lag behind it")
        if role == Role.SERIES:
            self.system.statements.series[rate] = _slopes(self.system.statements.series[index])
        self.variables[rate] = self.variables[rate]._replace(role=Role.SERIES if role == Role.SERIES else Role.RATE)

    def _beside(self, index: int) -> set[int]:
        found = {each for equation in self.equations if index in equation.slots for each in equation.slots}
        return {each for each in found if each in self.derivatives and self.variables[each].role in UNKNOWN_ROLES}


def _slopes(rows: Series) -> Series:
    pairs = itertools.pairwise(zip(rows.times, rows.values, strict=True))
    pieces = [(t0, (y1 - y0) / (t1 - t0)) for (t0, y0), (t1, y1) in pairs if t1 > t0 and not rows.hold]
    pieces = [(rows.times[0], 0.0), *pieces, (rows.times[-1], 0.0)]
    times, values = zip(*pieces, strict=True)
    return replace(rows, times=times, values=values, hold=True, unit=None)
