"""Variables without a unit, among neighbours with one: what their values mean, and where a factor is missing."""

import functools
import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence

from networkx.utils import UnionFind

from plantwire.blocks.errors import InputError, ModelError, PlantwireWarning, listing, located
from plantwire.blocks.expressions import Expr, fold, nodes
from plantwire.blocks.units import ONE, Unit
from plantwire.compose.forms import Formula
from plantwire.compose.system import Origin, Variable
from plantwire.compose.templates import Template


class Signals:
    """The signals of a plant. Each of `groups` shares one unit, and `units` has those that are known from upstream."""

    def __init__(self, template: Template, groups: UnionFind, units: Mapping[int, Unit | None]) -> None:
        self.template, self.variables, self.groups, self.units = template, template.variables, groups, units
        self.sources: dict[int, list[int]] = defaultdict(list)
        self.targets: dict[int, list[int]] = defaultdict(list)
        for source, target, _ in template.wires:
            self.sources[groups[target]].append(source)
            self.targets[groups[source]].append(target)
        self._products: dict[int, tuple[Unit, int] | None] = {}

    def lend_units(self) -> None:
        """Let each value without a unit take quantities in that of the signal that it meets, or else drives."""
        driven = functools.cache(self._driven_unit)
        for index, own in self.units.items():
            variable = self.variables[index]
            if not variable.unit and (unit := own or driven(self.groups[index])):
                # Added to a signal, a temperature is a rise. In a source it is the signal, and so a reading.
                is_shift = bool(own) and variable.role == "parameter" and index in self._shifts
                self.variables[index] = variable._replace(borrowed=unit, is_shift=is_shift)

    def _driven_unit(self, group: int) -> Unit | None:
        found, stack, seen = set(), [group], {group}
        while stack:
            for target in self.targets.get(stack.pop(), ()):
                if unit := self.units[target]:
                    found.add(unit)
                elif self.groups[target] not in seen:
                    seen.add(self.groups[target])
                    stack.append(self.groups[target])
        return found.pop() if len(found) == 1 else None

    @functools.cached_property
    def _definitions(self) -> dict[int, list[tuple[int, Expr, Sequence[int]]]]:
        """By group: the variables without a unit, or their derivatives, that stand alone on a left side."""
        found: dict[int, list[tuple[int, Expr, Sequence[int]]]] = defaultdict(list)
        statements = self.template.statements
        for form, slots, _ in statements.equations:
            if len(form.sides) == 2 and form.sides[0].op == "slot":
                index = slots[form.sides[0].payload]
                if not (variable := self.variables[index]).unit:
                    owner = variable.of if variable.role == "derivative" else index
                    found[self.groups[owner]].append((index, form.sides[1], slots))
        for action in statements.actions:
            for target, _, value, _ in action.assignments:
                if not self.variables[target].unit:
                    found[self.groups[target]].append((target, value.form.expr, value.slots))
        return found

    @functools.cached_property
    def _shifts(self) -> set[int]:
        """What is added to something else, or taken from it."""
        statements = self.template.statements
        formulas = [Formula(form, slots) for form, slots, _ in statements.equations]
        formulas += [each.value for action in statements.actions for each in action.assignments]
        terms = functools.cache(
            lambda form: [
                each.payload
                for node in nodes(*form.sides)
                for each in {"add": node.args, "sub": node.args[1:]}.get(node.op, ())
                if each.op == "slot"
            ]
        )
        return {slots[each] for form, slots in formulas for each in terms(form)}

    def check_scales(self) -> None:
        """Warn where a product of signals has the dimension of what it drives, but not the scale.

        Only the user knows whether a gain has the factor in it, so converting would be as silently wrong as not.
        """
        for source, target, origin in self.template.wires:
            wanted = self.units[target]
            if wanted and not self.units[source] and (product := self._product(self.groups[source])):
                unit, maker = product[0], self.variables[product[1]]
                if unit.dimensions == wanted.dimensions and abs(unit.scale / wanted.scale - 1) > 1e-9:
                    fault = (
                        f"{maker.path} has no unit, so it counts in {wanted} here, although it is made of signals that "
                        f"amount to {unit}. Declare which is meant: give its block unit='{unit}' to have it converted, "
                        f"or unit='{wanted}' if its gain has the factor"
                    )
                    _warn(origin, fault)

    def _product(self, group: int) -> tuple[Unit, int] | None:
        """The unit that a signal has if gains are pure numbers, and the variable where it arises."""
        if group not in self._products:
            self._products[group] = None  # ends a loop
            upstream = (self._product(self.groups[each]) for each in self.sources.get(group, ()))
            own = (self._defined(*each) for each in self._definitions.get(group, ()))
            try:
                self._products[group] = next(filter(None, upstream), None) or next(filter(None, own), None)
            except RecursionError:  # a chain of hundreds of blocks without a unit
                return None
        return self._products[group]

    def _defined(self, index: int, expr: Expr, slots: Sequence[int]) -> tuple[Unit, int] | None:
        def visit(node: Expr, args: list[Unit | bool]) -> Unit | bool:
            """A unit; or True for a plain number, and False for what has been converted or is not known."""
            if node.op == "slot":
                each = slots[node.payload]
                if self.variables[each].role == "parameter":
                    return not self.variables[each].unit
                product = None if self.units.get(each) else self._product(self.groups[each])
                return self.variables[each].unit or self.units.get(each) or (product[0] if product else True)
            if node.op in ("mul", "div") and all(args):
                a, b = (each if isinstance(each, Unit) else ONE for each in args)
                return all(each is True for each in args) or (a * b if node.op == "mul" else a / b)
            if node.op in ("add", "sub", "neg", "abs", "min", "max", "where"):
                return next((each for each in args[-2:] if isinstance(each, Unit)), all(args[-2:]))
            return node.op == "number"

        unit, variable = fold(expr, visit), self.variables[index]
        if not isinstance(unit, Unit):
            return None
        if variable.role == "derivative":
            return unit * self.variables[variable.of].time_unit, variable.of
        return unit, index


def convert_quantities(variables: list[Variable], plant: str) -> None:
    """Turn the quantities that were given to variables without a unit into numbers, once the signals are joined."""
    for index, each in enumerate(variables):
        if each.quantity is not None and each.value is not None:
            try:
                variables[index] = each._replace(value=each.number(each.quantity), quantity=None)
            except InputError as error:
                raise ModelError(located(f"{each.owner(plant)}: {each.name}: {error}", each.source)) from None


def check_port_units(variables: Sequence[Variable], joined: Sequence[tuple[list[int], Origin]]) -> None:
    """Warn where ports without a unit pass numbers between different units. `joined` has their connections."""
    networks = UnionFind()
    for members, _ in joined:
        bare = [variables[each] for each in members if not variables[each].unit]
        # All ports of one block are taken to count alike.
        networks.union(*members, *((each.owner("").rpartition(".")[0], each.name) for each in bare))
    seen: dict[object, dict[Unit, str]] = defaultdict(dict)
    for members, origin in joined:
        units = seen[networks[members[0]]]
        before = len(units)
        units.update({unit: variables[each].path for each in members if (unit := variables[each].unit)})
        if before < 2 <= len(units) and len({unit.dimensions for unit in units}) == 1:
            bare_path = next(variables[each].path for each in members if not variables[each].unit)
            ends = listing(f"{path} in {unit}" for unit, path in units.items())
            _warn(origin, f"{bare_path} has no unit, so nothing is converted between {ends}. Declare its unit")


def _warn(origin: Origin, fault: str) -> None:
    warnings.warn(located(f"{origin.block}: in {origin.text}: {fault}", origin.source), PlantwireWarning, stacklevel=3)
