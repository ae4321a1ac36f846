"""The check that each unknown has an equation, and the error messages for a plant that fails it."""

from plantwire.blocks.errors import ModelError, listing, located
from plantwire.blocks.variables import Role
from plantwire.compose.flat.system import UNKNOWN_ROLES, Equation, System, quoted
from plantwire.compose.frontend.connections import NOT_CONNECTED
from plantwire.compose.structure.matching import base_columns, decomposed
from plantwire.compose.structure.references import check_network

_KNOWN = {Role.PARAMETER: "is a parameter", Role.DISCRETE: "is set by actions", Role.INPUT: "is an input"}


def check_balance(system: System, written: System) -> None:
    """Raise an error that names the unknowns or the equations at fault. `written` still has its aliases."""
    unknowns, found = decomposed(system)
    if not found.missing and not found.surplus:
        return
    # Around a closed loop one balance of flows follows from the others, and leaves the pressures one equation short.
    tight = {index for row in found.tight_rows for index in system.statements.equations[row].slots}
    if found.missing == found.surplus and all(system.variables[index].role in UNKNOWN_ROLES for index in tight):
        check_network(system)
    faults = []
    if found.missing:
        loose = [unknowns[column] for column in found.loose_columns]
        faults.append(_too_few(system, loose, found.missing, _short_blocks(written)))
    if found.surplus:
        # An equation `a == b` may be the one too many, so those are shown too. Only a ring of them needs their removal.
        before = decomposed(written)[1]
        source, rows = (written, before.tight_rows) if before.surplus == found.surplus else (system, found.tight_rows)
        faults.append(_too_many(source, [source.statements.equations[row] for row in rows], found.surplus))
        if found.missing and all(system.variables[index].role == Role.POTENTIAL for index in loose):
            # Such a line has its flow given twice. Its undetermined pressure is only a consequence of that.
            names = listing(system.variables[index].path for index in loose)
            faults = [f"{faults[1]} Nothing determines {names} until then."]
    raise ModelError(f"{tally(written)}: " + "\nAlso, ".join(faults))


def is_balanced(system: System) -> bool:
    """Whether each unknown has its equation."""
    found = decomposed(system)[1]
    return not found.missing and not found.surplus


def tally(system: System, more_unknowns: int = 0) -> str:
    """How many unknowns and equations a plant has, as the start of a sentence."""
    removed = sum(system.variables[index].role != Role.DERIVATIVE for index in system.aliases)
    unknowns = count(len(base_columns(system)[0]) + removed + more_unknowns, "unknown")
    return f"{system.name} has {unknowns} and {count(len(system.statements.equations) + removed, 'equation')}"


def count(number: int, noun: str) -> str:
    """A number with its noun."""
    return f"{number} {noun}{'s' * (number != 1)}"


def _too_few(system: System, indices: list[int], missing: int, short: list[str]) -> str:
    used = {index for each in system.statements.equations for index in each.slots}
    used |= set(system.derivatives())
    loose = [system.variables[index] for index in sorted(indices, key=lambda index: (index in used, index))]
    names = listing(each.path for each in loose)
    if len(loose) == missing:
        fault, remedy = f"nothing determines {names}", f"Add {count(missing, 'equation')}"
    else:
        fault, remedy = f"too few equations determine {names}", f"Add {count(missing, 'equation')} among them"
    culprit = loose[0]
    if short:
        remedy += f" ({listing(short, 4)} {'has' if len(short) == 1 else 'have'} too few)"
        culprit = next((each for each in loose if f"{system.name}.{each.path}".startswith(short[0] + ".")), culprit)
    return f"{fault}.\n{located(f'{remedy}, or make what is known a param().', culprit.source)}"


def _short_blocks(system: System) -> list[str]:
    """The blocks with ports that are not balanced by themselves, in the sense of the Modelica specification."""
    lack: dict[str, int] = {}
    for each in system.variables:
        if each.role in (Role.POTENTIAL, Role.STREAM):
            block = each.owner(system.name).rpartition(".")[0]
            lack[block] = lack.get(block, 0) + 1
    for each in system.variables:
        if each.role in (Role.VARIABLE, Role.OUTPUT) and each.owner(system.name) in lack:
            lack[each.owner(system.name)] += 1
    for _, _, origin in system.statements.equations:
        if origin.block in lack and not origin.text.endswith(NOT_CONNECTED):
            lack[origin.block] -= 1
    composite = {block.rpartition(".")[0] for block in lack}
    return [block for block, number in lack.items() if number > 0 and block not in composite]


def _too_many(system: System, tight: list[Equation], surplus: int) -> str:
    origins = sorted((each.origin for each in tight), key=lambda at: (at.text.startswith("connect("), at.block))
    lines = [f"there {'is' if surplus == 1 else 'are'} {surplus} too many among these equations:", *quoted(origins)]
    remedy = f"Remove {surplus} of them, or make what they should determine a var()."
    if closed := [each for each in origins if each.text.endswith(NOT_CONNECTED)]:
        ports = [f"{each.block}.{each.text.removesuffix(NOT_CONNECTED)}"[len(system.name) + 1 :] for each in closed]
        remedy = f"Connect {listing(ports)}, or remove {surplus} of the other equations."
    for each in tight:
        given = [system.variables[index] for index in each.slots]
        if given and not any(one.role in UNKNOWN_ROLES for one in given) and (reason := _KNOWN.get(given[0].role)):
            remedy = f"{given[0].path} {reason}, so no equation determines it. {remedy}"
            break
    return "\n".join([*lines, remedy])
