"""What can be said of a plant without running it."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from plantwire.blocks.block import Block
from plantwire.blocks.errors import InputError, ModelError, listing, located, suggest
from plantwire.blocks.units import show
from plantwire.blocks.variables import Role
from plantwire.compose.assembly.checks import SINGULAR_LOOP
from plantwire.compose.binding import flatten
from plantwire.compose.dae.start_point import StartPoint, start_point
from plantwire.compose.dae.validity import violations
from plantwire.compose.flat.forms import column_of
from plantwire.compose.flat.system import Origin, Variable, quoted
from plantwire.compose.model import Model
from plantwire.compose.structure.balance import count, tally
from plantwire.compose.structure.rings import LEVEL_IS_FREE

WORST_CONDITION = 1e13
"""A loop is singular where its Jacobian, with rows and columns scaled, has a condition number above this."""


@dataclass(frozen=True, repr=False)
class Report:
    """What `check` found. Variables and ports are named by dotted path, and a loop by the lines of its equations.

    `faults` are the messages for all that would stop a run at its start; `ok` says that there is none.
    """

    name: str
    summary: str
    states: tuple[str, ...]
    index: int
    loops: tuple[tuple[str, ...], ...]
    free_inputs: tuple[str, ...]
    unset_parameters: tuple[str, ...]
    unconnected_ports: tuple[str, ...]
    singular_loops: tuple[tuple[str, ...], ...]
    faults: tuple[str, ...]
    notes: tuple[str, ...]

    @property
    def ok(self) -> bool:
        """Whether no fault was found."""
        return not self.faults

    def __str__(self) -> str:
        rows = {
            "states": f"{len(self.states)}: {listing(self.states, 12)}" if self.states else "",
            "index": str(self.index),
            "algebraic loops": str(len(self.loops) or ""),
            "free inputs": listing(self.free_inputs, 12),
            "parameters without a value": listing(self.unset_parameters, 12),
            "unconnected ports": listing(self.unconnected_ports, 12),
        }
        lines = [f"{self.summary}.", *(f"  {label:<28}{value or 'none'}" for label, value in rows.items())]
        for number, loop in enumerate(self.loops[:5], 1):
            lines += [f"Loop {number}{' (singular)' * (loop in self.singular_loops)}:", *quoted(loop, 6)]
        if len(self.loops) > 5:
            lines.append(f"and {count(len(self.loops) - 5, 'more loop')}")
        return "\n".join([*lines, *self.notes, *(self.faults or ["No fault was found."])])

    __repr__ = __str__


def check(block: Block, *, params: Mapping[str, object] | None = None, inputs: Iterable[str] = ()) -> Report:
    """Compile a plant and look at its start, without running it. What does not compile raises a `ModelError`.

    So does an input of a part that has neither a connection nor a default, unless `inputs` names it as one that a run
    will drive: by its dotted path, or the end of that.
    """
    model = flatten(block, params=params)
    free = [each for each in model.inputs if each.role == Role.INPUT]
    _check_inputs(model, [each for each in free if each.value is None], [inputs] if isinstance(inputs, str) else inputs)
    unset = [each for each in model.parameters if each.role == Role.PARAMETER and each.value is None]
    faults = [_unset(model, each) for each in unset]
    notes = [
        f"The states among {listing(model.system.variables[i].path for i in each.members)} are chosen as the run goes."
        for each in model.system.selections
        if each.weights
    ]
    notes += [str(at) for *_, at in model.system.statements.equations if at.text.endswith(LEVEL_IS_FREE)]
    singular: list[tuple[Origin, ...]] = []
    if model.opaque:
        origins = listing(each.inside.origin for each in model.opaque)
        notes.append(f"The start was not looked at, and the states and loops leave out {origins}.")
    elif unset or any(each.value is None for each in free):
        notes.append("The start was not looked at, since some parameters or inputs have no value.")
    else:
        point = start_point(model)
        singular = _singular_loops(model, point)
        heading = f"{model.name}: these equations are singular at the start, so they do not determine their unknowns:"
        remedy = "Replace one that follows from the others, or give other parameters, start values or guesses."
        faults += ["\n".join([heading, *quoted(loop), remedy]) for loop in singular]
        if not point.is_solved and not singular:
            notes.append("The start values were not looked at, since a simple solver did not find the start.")
        faults += [] if singular else _faults_at_start(model, point)
        ranges = [each for each in model.warnings if point.is_solved or each.switch is None]
        notes += violations(model, ranges, lambda column: point.of(column).full(), "at the start")
        notes += _true_at_start(model, point) if point.is_solved else []
    return Report(
        name=model.name,
        summary=tally(model.system) if model.system.index == 1 else f"{tally(model.system)} after index reduction",
        states=tuple(each.path for each in model.states),
        index=model.system.index,
        loops=tuple(map(_lines, model.equations.loops)),
        free_inputs=tuple(each.path for each in free),
        unset_parameters=tuple(each.path for each in unset),
        unconnected_ports=model.system.unconnected,
        singular_loops=tuple(map(_lines, singular)),
        faults=tuple(faults),
        notes=tuple(notes),
    )


def _lines(loop: tuple[Origin, ...]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(map(str, loop)))


def _check_inputs(model: Model, empty: list[Variable], driven: Iterable[str]) -> None:
    rows = model.free_inputs
    offered = {row for path, row in rows.items() if "." not in path}
    for name in driven:
        found = {row for path, row in rows.items() if f".{path}".endswith(f".{name}")}
        if not found:
            raise InputError(f"{model.name} has no free input {name!r}.{suggest(name, rows)}")
        offered |= found
    offered |= {row for path, row in rows.items() if path.count(".") == model.inputs[row].dimensions}
    if open_inputs := [each for each in empty if rows[each.path] not in offered]:
        fault = f"nothing determines {listing(each.path for each in open_inputs)}"
        word = "it" if len(open_inputs) == 1 else "each"
        remedy = located(f"Connect a signal to {word}, or give it a default.", open_inputs[0].source)
        raise ModelError(f"{tally(model.system, len(open_inputs))}: {fault}.\n{remedy}")


def _unset(model: Model, parameter: Variable) -> str:
    fault = f"{parameter.name} has no value. Give it one{f' in {parameter.unit}' if parameter.unit else ''}"
    return located(f"{parameter.owner(model.name)}: {fault}", parameter.source)


def _singular_loops(model: Model, point: StartPoint) -> list[tuple[Origin, ...]]:
    tests = [each for each in (*model.checks, *model.parameter_checks) if each.message.endswith(SINGULAR_LOOP)]
    holds = point.of(column_of(each.holds for each in tests)).full().ravel()
    failed = {each.origin for each, value in zip(tests, holds, strict=True) if not value}
    if model.algebraics:
        jacobian = ca.jacobian(model.equations.alg, model.z)
        matrix = point.of(jacobian).sparse().tocsr()
        blocks, rows, columns, starts, *_ = (jacobian.sparsity() + ca.Sparsity.diag(len(model.algebraics))).btf()
        for part in (slice(starts[k], starts[k + 1]) for k in range(blocks)):
            if _is_singular(matrix[rows[part]][:, columns[part]].toarray()):
                failed.update(model.equations.alg_origins[row] for row in rows[part])
    return [loop for loop in model.equations.loops if not failed.isdisjoint(loop)]


def _is_singular(matrix: NDArray[np.float64]) -> bool:
    if not np.isfinite(matrix).all():
        return False
    for axis in (1, 0):
        largest = np.abs(matrix).max(axis=axis, keepdims=True)
        if not largest.all():
            return True
        matrix = matrix / largest
    return bool(np.linalg.cond(matrix) > WORST_CONDITION)


def _true_at_start(model: Model, point: StartPoint) -> Iterator[str]:
    """Notes on each `when` whose condition is true from the start. It acts only when the condition turns true."""
    written = {each.origin for each in model.system.statements.actions}
    actions = [each for each in model.events.actions if each.trigger is not None and each.origin in written]
    if not actions:
        return
    triggers = point.of(ca.vcat([each.trigger for each in actions])).nonzeros()
    missed = [each for each, is_true in zip(actions, triggers, strict=True) if is_true]
    pairs = [(action, each) for action in missed for each in action.assignments]
    vectors = model.layout.vectors
    sides = column_of(side for _, each in pairs for side in (vectors[each.vector][each.row], each.value))
    values = point.of(ca.substitute(sides, model.pre, model.events.remembered)).full().reshape(-1, 2)
    changes: dict[Origin, list[str]] = {}
    for (action, each), (present, wanted) in zip(pairs, values, strict=True):
        if not np.isclose(present, wanted, rtol=1e-9, atol=0):
            variable = model.layout.variables[model.layout.rows[each.vector][each.row]]
            change = (
                f"{variable.path} stays {show(present, variable.unit)}, and is not set to {show(wanted, variable.unit)}"
            )
            changes.setdefault(action.origin, []).append(change)
    for (block, text, source), missing in changes.items():
        fault = f"{text} is true at the start, so it acts only after it has been false: {'; '.join(missing)}"
        yield located(f"{block}: {fault}. If it should have acted, give start values to match", source)


def _faults_at_start(model: Model, point: StartPoint) -> Iterator[str]:
    checks = [*model.parameter_checks, *(model.checks if point.is_solved else ())]
    holds = point.of(column_of(each.holds for each in checks)).full().ravel()
    for each in (each for each, value in zip(checks, holds, strict=True) if not value):
        if each.value is None:
            yield each.origin.about(each.message)
        else:
            value = show(float(point.of(each.value)), each.unit)
            yield located(f"{each.origin.block}: {each.message}, but is {value}", each.origin.source)
    if not point.is_solved:
        return
    sides = column_of(side for each in model.initial.surplus for side in each[:2])
    for (*_, origin), (left, right) in zip(model.initial.surplus, point.of(sides).full().reshape(-1, 2), strict=True):
        if not np.isclose(left, right, rtol=1e-6, atol=1e-8):
            fault = f"{origin.text} contradicts the other start values and equations: {right:.10g} against {left:.10g}"
            yield located(f"{origin.block}: {fault}. Make them agree, or release one with None", origin.source)
    if not np.isfinite(point.of(model.equations.ode).full()).all():
        row = int(np.argmin(np.isfinite(point.of(model.equations.values).full())))
        yield model.equations.value_origins[row].about("the result is not a finite number at the start")
