"""Variables without a unit that are connected to ones with a unit: what their values mean, and missing factors."""

import functools
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from networkx.utils import UnionFind

from plantwire.blocks.errors import InputError, ModelError, listing, located, warn_user
from plantwire.blocks.expressions import Expr, fold, nodes
from plantwire.blocks.units import ONE, Unit
from plantwire.blocks.variables import Role
from plantwire.compose.flat import algebra
from plantwire.compose.flat.forms import Formula
from plantwire.compose.flat.system import Origin, Variable
from plantwire.compose.frontend.templates import Template
from plantwire.compose.frontend.units.terms import difference
from plantwire.compose.frontend.units.wired_units import Wired, WiredCheck, WiredUnits, has_effect


class _Product(NamedTuple):
    """The unit that a signal has if gains are pure numbers, and the variable where it arises."""

    unit: Unit
    maker: int
    has_gain: bool


class Signals:
    """The signals of a plant. Each of `groups` shares one unit, and `units` has those that are known from upstream."""

    def __init__(self, template: Template, groups: UnionFind, units: Mapping[int, Unit | None]) -> None:
        self.template, self.variables, self.groups, self.units = template, template.variables, groups, units
        self.sources: dict[int, list[int]] = defaultdict(list)
        self.targets: dict[int, list[int]] = defaultdict(list)
        for source, target, _ in template.wires:
            self.sources[groups[target]].append(source)
            self.targets[groups[source]].append(target)
        self._products: dict[int, _Product | None] = {}

    def wired_units(self) -> WiredUnits:
        """By block and by variable: the units from the plant, for those blocks in which they call for a factor."""
        found, wired, matters = {}, functools.cache(self._wired), {}
        for path, base, check, unitless in self.template.checks:
            known = {index: unit for index in unitless if base + index in self.units and (unit := wired(base + index))}
            if (key := (check, *known.items())) not in matters:
                matters[key] = any(each.unit for each in known.values()) and has_effect(check, known)
            if matters[key]:
                found[path] = {check.variables[index].path: unit for index, unit in known.items()}
        return found

    def _wired(self, index: int) -> Wired | None:
        group, unit = self.groups[index], self.units[index]
        is_fed, is_alone = group in self.sources, self._sizes[group] == 1
        if not unit:
            if is_fed and (product := self._product(group)):
                return Wired(product.unit, not product.has_gain)
            return None if is_alone or group not in self._with_inputs else Wired(None)
        if unit.offset and is_fed and is_alone:
            return Wired(difference(unit) if self._is_subtraction(group) else unit)
        # A term added to a value in degC may be a difference, and a gain on a pure number such as pH may be in %.
        is_error = any(each == index and expr.op == "sub" for each, expr, _ in self._definitions.get(group, ()))
        return Wired(None if unit.offset or (unit == ONE and not is_alone) else unit, is_error=is_error)

    @functools.cached_property
    def _sizes(self) -> Counter[int]:
        return Counter(self.groups[index] for index in self.units)

    @functools.cached_property
    def _with_inputs(self) -> set[int]:
        return {self.groups[index] for index in self.units if self.variables[index].role == Role.INPUT}

    def _is_subtraction(self, group: int) -> bool:
        """Whether a signal comes from `a - b`, which in degC is a difference where it enters a product."""
        seen = set()
        while group not in seen and group in self.sources:
            seen.add(group)
            group = self.groups[source := self.sources[group][0]]
            if any(index == source and expr.op == "sub" for index, expr, _ in self._definitions.get(group, ())):
                return True
        return False

    def lend_units(self) -> None:
        """Lend each variable without a unit that of the signal which it meets or drives, for values with units."""
        driven = functools.cache(self._driven_unit)
        for index, own in self.units.items():
            variable = self.variables[index]
            if not variable.unit and (unit := own or driven(self.groups[index])):
                # A temperature that is added to a signal is a difference. In a source it is the signal itself.
                is_shift = bool(own) and variable.role == Role.PARAMETER and index in self._shifts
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
        is_one_unit = len({each.unlabelled for each in found}) == 1
        return max(found, key=lambda each: each.labels) if is_one_unit else None

    @functools.cached_property
    def _definitions(self) -> dict[int, list[tuple[int, Expr, Sequence[int]]]]:
        """By group: the variables without a unit, or their derivatives, that stand alone on a left side."""
        found: dict[int, list[tuple[int, Expr, Sequence[int]]]] = defaultdict(list)
        statements = self.template.statements
        for form, slots, _ in statements.equations:
            if len(form.sides) == 2 and form.sides[0].op == "slot":
                index = slots[form.sides[0].payload]
                if not (variable := self.variables[index]).unit:
                    owner = variable.of if variable.role == Role.DERIVATIVE else index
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

        Only the user knows whether a gain already includes the factor, so converting could be as wrong as not
        converting.
        """
        for source, target, origin in self.template.wires:
            wanted = self.units[target]
            if wanted and not self.units[source] and (product := self._product(self.groups[source])):
                unit, maker = product.unit, self.variables[product.maker]
                if unit.dimensions == wanted.dimensions and abs(unit.scale / wanted.scale - 1) > 1e-9:
                    fault = (
                        f"{maker.path} has no unit, so it counts in {wanted} here, although it is made of signals that "
                        f"amount to {unit}. To have it converted, give its block unit='{unit}', and leave the factor "
                        "between the two out of its gain"
                    )
                    warn_user(origin.about(fault))

    def check_gains(self) -> None:
        """Warn where a gain equals the conversion that the units of its block's signals have put in."""
        for _, base, check, _ in self.template.checks:
            for conversion in check.conversions if isinstance(check, WiredCheck) else ():
                repeated = conversion.repeats(functools.partial(self._pure_constant, base))
                if gains := [(self.variables[base + e.payload], n) for e, n in repeated.items() if e.op == "slot"]:
                    gain, value = gains[0]
                    fault = (
                        f"{gain.name} is {value:g}, and its term is also multiplied by {conversion.factor:g} to get "
                        f"from {conversion.given} to {conversion.wanted}, so it is probably converted twice. Take the "
                        f"conversion out of {gain.name}. If both are meant, declare the result in {conversion.given}"
                    )
                    warn_user(located(f"{gain.owner(self.template.root)}: {fault}", gain.source))

    def _pure_constant(self, base: int, factor: Expr) -> float | None:
        """The value of a number, or of a parameter or a constant signal that is a pure number."""
        if factor.op != "slot":
            return algebra.constant(factor)
        index = base + factor.payload
        if sources := self.sources.get(self.groups[index]):
            index = self._copies.get(sources[0], sources[0])
        variable = self.variables[index]
        is_constant = variable.role in (Role.PARAMETER, Role.INPUT) and variable.unit in (None, ONE)
        return variable.value if is_constant and isinstance(variable.value, float) else None

    @functools.cached_property
    def _copies(self) -> dict[int, int]:
        """What each variable is equal to, where an equation says no more than that."""
        pairs = (
            [slots[side.payload] for side in form.sides if side.op == "slot"]
            for form, slots, _ in self.template.statements.equations
        )
        return {pair[0]: pair[1] for pair in pairs if len(pair) == 2}

    def _product(self, group: int) -> _Product | None:
        if group not in self._products:
            self._products[group] = None  # ends a loop
            upstream = (self._product(self.groups[each]) for each in self.sources.get(group, ()))
            own = (self._defined(*each) for each in self._definitions.get(group, ()))
            try:
                self._products[group] = next(filter(None, upstream), None) or next(filter(None, own), None)
            except RecursionError:  # a chain of hundreds of blocks without a unit
                return None
        return self._products[group]

    def _defined(self, index: int, expr: Expr, slots: Sequence[int]) -> _Product | None:
        def is_gain(node: Expr) -> bool:
            if node.op != "slot":
                return node.op == "number"
            if unit := self.variables[slots[node.payload]].unit or self.units.get(slots[node.payload]):
                return bool(unit.offset)
            product = self._product(self.groups[slots[node.payload]])
            return not product or product.has_gain

        def visit(node: Expr, args: list[Unit | bool]) -> Unit | bool:
            """A unit; or True for a plain number, and False for what has been converted or is not known."""
            if node.op == "slot":
                each = slots[node.payload]
                if self.variables[each].role == Role.PARAMETER:
                    return not self.variables[each].unit
                product = None if self.units.get(each) else self._product(self.groups[each])
                return self.variables[each].unit or self.units.get(each) or (product.unit if product else True)
            if node.op in ("mul", "div") and all(args):
                a, b = (each if isinstance(each, Unit) else ONE for each in args)
                return all(each is True for each in args) or (a * b if node.op == "mul" else a / b)
            if node.op in ("add", "sub", "neg", "abs", "min", "max", "where"):
                return next((each for each in args[-2:] if isinstance(each, Unit)), all(args[-2:]))
            return node.op == "number"

        unit, variable = fold(expr, visit), self.variables[index]
        if not isinstance(unit, Unit):
            return None
        has_gain = any(map(is_gain, nodes(expr)))
        if variable.role == Role.DERIVATIVE:
            return _Product(unit * self.variables[variable.of].time_unit, variable.of, has_gain)
        return _Product(unit, index, has_gain)


def convert_quantities(variables: list[Variable], plant: str) -> None:
    """Once the signals are joined, convert the values given to variables without a unit, and those in degC for K."""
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
        # All ports of one block are assumed to use the same unit.
        networks.union(*members, *((each.owner("").rpartition(".")[0], each.name) for each in bare))
    seen: dict[object, dict[Unit, str]] = defaultdict(dict)
    for members, origin in joined:
        units = seen[networks[members[0]]]
        before = len(units)
        units.update({unit.unlabelled: variables[each].path for each in members if (unit := variables[each].unit)})
        if before < 2 <= len(units) and len({unit.dimensions for unit in units}) == 1:
            bare_path = next(variables[each].path for each in members if not variables[each].unit)
            ends = listing(f"{path} in {unit}" for unit, path in units.items())
            fault = f"{bare_path} has no unit, so nothing is converted between {ends}. Declare its unit"
            warn_user(origin.about(fault))
