"""Alias removal: of variables that are equal, or equal but for their sign, only one stays in the equations."""

from dataclasses import replace

from plantwire.blocks.variables import Role
from plantwire.compose.flat import algebra
from plantwire.compose.flat.forms import Form, Formula
from plantwire.compose.flat.system import UNKNOWN_ROLES, Equation, Statements, System, Variable, made

_SAYS_NOTHING = Form(algebra.ZERO, algebra.ZERO)
_ELIGIBLE = UNKNOWN_ROLES - {Role.DERIVATIVE}
_STANDING = {Role.VARIABLE: 0, Role.OUTPUT: 1, Role.IN_STREAM: 3}


def remove_aliases(system: System) -> System:
    """The system without its equations `a == b` and `a == -b`. Those that close a ring stay, with no variable left."""
    variables = list(system.variables)
    derivatives = system.derivatives()
    eligible = [each.role in _ELIGIBLE for each in variables]
    links: dict[int, tuple[int, int]] = {}

    def find(index: int) -> tuple[int, int]:
        if index not in links:
            return index, 1
        trail = []
        while index in links:
            trail.append(index)
            index = links[index][0]
        sign = 1
        for each in reversed(trail):
            sign *= links[each][1]
            links[each] = index, sign
        return index, sign

    def order(index: int) -> int:
        return 1 + order(derivatives[index]) if index in derivatives else 0

    def claim(index: int) -> tuple[int, bool, bool, int, int]:
        """The sort key. The variable that stays has the most derivatives, and then the most familiar name."""
        each = variables[index]
        return -order(index), not each.prefer_state, each.value is None, _STANDING.get(each.role, 2), index

    equations = []
    for equation in system.statements.equations:
        form, slots, origin = equation
        if len(slots) != 2 or not (eligible[slots[0]] and eligible[slots[1]] and form.alias_sign):
            equations.append(equation)
            continue
        (a, sign_a), (b, sign_b) = find(slots[0]), find(slots[1])
        sign = form.alias_sign * sign_a * sign_b
        if a == b:
            equations.append(Equation(_SAYS_NOTHING, (), origin) if sign > 0 else equation)
        else:
            kept, removed = (a, b) if claim(a) < claim(b) else (b, a)
            links[removed] = kept, sign

    aliases = {index: find(index) for index in list(links)}
    for removed, (kept, sign) in list(aliases.items()):
        variables[kept] = _merged(variables[kept], variables[removed], sign)
        first, second = kept, removed
        while second in derivatives:
            first, second = derivatives[first], derivatives[second]
            aliases[second] = first, sign

    standing_for = {removed: kept for removed, (kept, _) in aliases.items()}
    negated = {removed for removed, (_, sign) in aliases.items() if sign < 0}

    def rewritten(form: Form, slots: tuple[int, ...]) -> Formula:
        targets = tuple(map(standing_for.get, slots, slots))
        if negated.isdisjoint(slots) and len(set(targets)) == len(targets):
            return made(Formula, (form, targets))
        signs = [-1 if index in negated else 1 for index in slots]
        variant = form.variant(tuple(zip(map(targets.index, targets), signs, strict=True)))
        return Formula(variant.form, tuple([targets[position] for position in variant.slots]))

    statements = Statements()
    kept_statements = replace(system.statements, equations=equations)
    statements.include(kept_statements, rewritten, lambda index: aliases.get(index, (index, 1)), lambda origin: origin)
    return replace(system, variables=variables, statements=statements, aliases=aliases)


def _merged(kept: Variable, removed: Variable, sign: int) -> Variable:
    """The variable that stays, with the other's range, and its nominal value and guess where it has none."""
    low, high = (removed.low, removed.high) if sign > 0 else (-removed.high, -removed.low)
    seed = removed.value if removed.guess is None else removed.guess
    guess = sign * seed if kept.guess is None and isinstance(seed, float) else kept.guess
    nominal = removed.nominal if kept.nominal == 1 else kept.nominal
    undefined = kept.may_be_undefined or removed.may_be_undefined
    unchanged = guess is kept.guess and nominal == kept.nominal and undefined == kept.may_be_undefined
    if unchanged and low <= kept.low and high >= kept.high:
        return kept
    return kept._replace(
        low=max(kept.low, low), high=min(kept.high, high), guess=guess, nominal=nominal, may_be_undefined=undefined
    )
