"""The last pass: gather the sorted system into a `Model`."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import casadi as ca

from plantwire.blocks.block import Block
from plantwire.blocks.errors import ModelError
from plantwire.blocks.variables import Role
from plantwire.compose.assembly import scheduling
from plantwire.compose.assembly.checks import model_checks, range_checks, timing_checks, warning_checks
from plantwire.compose.assembly.initialisation import initial_system, without_overridden_starts
from plantwire.compose.assembly.loop_guesses import with_loop_guesses
from plantwire.compose.assembly.reselection import selection_events
from plantwire.compose.assembly.stages import staged
from plantwire.compose.assembly.substitution import Substitution, substitute
from plantwire.compose.dae.dependence import depends
from plantwire.compose.dae.layout import Vec
from plantwire.compose.dae.model import Check, DaeEquations, DaeEvents, Entry, TransportDelay
from plantwire.compose.flat.forms import Formula, column_of, rows_of
from plantwire.compose.flat.system import UNKNOWN_ROLES, System, Variable
from plantwire.compose.model import Model
from plantwire.compose.structure.sorting import Stage

# The native runtime takes the last rows of u for the delayed values.
_INPUT_ROLES = (Role.INPUT, Role.SERIES, Role.RATE, Role.DELAY, Role.OPAQUE)
_STARTED_ROLES = UNKNOWN_ROLES | {Role.DISCRETE, Role.OPAQUE}


def assemble(block: Block, params: Mapping[str, object], system: System, stages: list[Stage]) -> Model:
    """The model of a sorted index-1 system."""
    model = _model(block, params, system, stages)
    while (system := without_overridden_starts(model)) is not model.system:
        model = _model(block, params, system, stages)
    return replace(model, events=staged(model)) if model.events.actions else model


def _model(block: Block, params: Mapping[str, object], system: System, stages: list[Stage]) -> Model:
    variables, statements = system.variables, system.statements
    values = substitute(system, stages)
    derivatives = system.derivatives()
    by_role: dict[Role, list[int]] = {role: [] for role in (Role.PARAMETER, *_INPUT_ROLES, Role.DISCRETE, Role.PRE)}
    for index, each in enumerate(variables):
        if each.role in by_role and not (isinstance(each.value, Formula) and each.role == Role.PARAMETER):
            by_role[each.role].append(index)
    groups = {
        Vec.X: sorted(derivatives),
        Vec.Z: values.torn,
        Vec.P: by_role[Role.PARAMETER],
        Vec.U: [index for role in _INPUT_ROLES for index in by_role[role]],
        Vec.D: by_role[Role.DISCRETE],
        Vec.M: [each.mode for each in statements.comparisons] + [each.mode for each in system.selections],
        Vec.PRE: by_role[Role.PRE],
    }
    places = {index: (vector, row) for vector, group in groups.items() for row, index in enumerate(group)}
    symbols = {vector: rows_of(values.symbols, group) for vector, group in groups.items()}

    started = (index for index, each in enumerate(variables) if each.value is not None and each.role in _STARTED_ROLES)
    given = sorted([*by_role[Role.INPUT], *started])
    settable, starts, start_checks = _given_values(system, values, given)
    symbols[Vec.P] = ca.vcat([symbols[Vec.P], *(starts[index] for index in settable)])
    defaults = [starts.pop(index) for index in by_role[Role.INPUT]]
    defaults += [ca.SX(0)] * (len(groups[Vec.U]) - len(defaults))
    first_opaque = len(defaults) - len(by_role[Role.OPAQUE])
    defaults[first_opaque:] = [starts.pop(index, ca.SX(0)) for index in by_role[Role.OPAQUE]]

    moving = ca.vcat([values.t, *(symbols[vector] for vector in (Vec.X, Vec.Z, Vec.U, Vec.D, Vec.M))])
    actions, order_checks = scheduling.actions(system, stages, values, places)
    delays = _delays(system, values, places, moving)
    checks = model_checks(system, stages, values, by_role[Role.INPUT])
    checks += start_checks + timing_checks(system, actions, delays)
    choice_conditions, renewals, choice_checks = selection_events(system, values, places)
    checks = [each for each in checks + order_checks + choice_checks if not each.holds.is_one()]
    varies = depends(column_of(each.holds for each in checks), moving)
    warnings = warning_checks(system, values, moving, symbols[Vec.P].numel())
    switches = sorted({each.switch for each in warnings if each.switch is not None})
    symbols[Vec.P] = ca.vertcat(symbols[Vec.P], ca.SX.sym("switch", len(switches)))
    switched = [
        replace(each, holds=ca.logic_or(each.holds, ca.logic_not(symbols[Vec.P][each.switch])))
        for each in warnings
        if each.switch is not None
    ]
    places |= {index: (Vec.V, row) for row, index in enumerate(values.computed)}
    unknowns = groups[Vec.X] + groups[Vec.Z] + groups[Vec.D]
    initial = initial_system(system, values, unknowns, starts)
    outside = ca.vertcat(values.t, symbols[Vec.M], symbols[Vec.U])
    at_start = ca.vcat([ca.SX.zeros(1 + len(groups[Vec.M])), *defaults])
    initial = with_loop_guesses(system, values, initial, unknowns, outside, at_start)
    continuous = ca.vcat([symbols[vector] for vector in (Vec.X, Vec.Z, Vec.U)])
    conditions = scheduling.conditions(system, values, continuous) + choice_conditions
    remembered = values.variables([variables[index].of for index in groups[Vec.PRE]])
    return Model(
        name=system.name,
        block=block,
        params=params,
        system=system,
        t=values.t,
        du=ca.SX.sym("du", len(defaults)),
        **{str(vector): each for vector, each in symbols.items()},
        states=tuple(variables[index] for index in groups[Vec.X]),
        algebraics=tuple(variables[index] for index in groups[Vec.Z]),
        parameters=(
            *(variables[index] for index in groups[Vec.P] + settable),
            *(Variable(f"switch({row})", Role.INPUT, value=0.0) for row in switches),
        ),
        inputs=tuple(variables[index] for index in groups[Vec.U]),
        discretes=tuple(variables[index] for index in groups[Vec.D]),
        equations=DaeEquations(
            ode=values.variables([derivatives[index] for index in groups[Vec.X]]),
            alg=values.residuals,
            alg_origins=tuple(values.residual_origins),
            values=values.variables(values.computed),
            value_origins=tuple(values.computed_origins),
            loops=tuple(tuple(each.origin for each in stage.equations) for stage in stages if stage.torn),
        ),
        events=DaeEvents(conditions, actions + renewals, remembered),
        entries=_Entries(system, places),
        series={places[index][1]: rows for index, rows in statements.series.items()},
        delays=delays,
        input_slopes={places[index][1]: places[variables[index].of][1] for index in by_role[Role.RATE]},
        checks=(*(each for each, moves in zip(checks, varies, strict=True) if moves), *switched),
        parameter_checks=tuple(each for each, moves in zip(checks, varies, strict=True) if not moves),
        warnings=tuple(warnings),
        initial=initial.inserting(len(groups[Vec.X]) + len(groups[Vec.Z]), column_of(defaults)),
    )


def _given_values(
    system: System, values: Substitution, given: Sequence[int]
) -> tuple[list[int], dict[int, Any], list[Check]]:
    """Start values and inputs' defaults. A plain number becomes a parameter of its own; an expression is checked."""
    formulas = {index: value for index in given if isinstance(value := system.variables[index].value, Formula)}
    settable = [index for index in given if index not in formulas]
    column = ca.vertcat(ca.SX.sym("given", len(settable)), values.of(list(formulas.values())))
    starts = dict(zip([*settable, *formulas], ca.vertsplit(column) if given else (), strict=True))
    checks = [
        check for index in formulas for check in range_checks(system.variables[index], starts[index], system.name)
    ]
    return settable, starts, checks


def _delays(
    system: System, values: Substitution, places: Mapping[int, tuple[Vec, int]], moving: Any
) -> tuple[TransportDelay, ...]:
    delays = []
    for target, source, duration, origin in system.statements.delays:
        delays.append(TransportDelay(places[target][1], values.of([source]), values.of([duration]), origin))
        if depends(delays[-1].duration, moving)[0]:
            raise ModelError(origin.about("the duration of a delay is made of parameters"))
    return tuple(delays)


class _Entries(Mapping[str, Entry]):
    """Where each path's value is, worked out when asked for. It lists the variables that the user declared."""

    def __init__(self, system: System, places: Mapping[int, tuple[Vec, int]]) -> None:
        self.system, self.places = system, places

    @functools.cached_property
    def index(self) -> dict[str, int]:
        return {each.path: index for index, each in enumerate(self.system.variables)}

    def __getitem__(self, path: str) -> Entry:
        if path.startswith("der(") and path[4:-1] in self.system.published:
            path = f"der({self.system.published[path[4:-1]]})"
        index = self.index[self.system.published.get(path, path)]
        kept, sign = self.system.aliases.get(index, (index, 1))
        vector, row = self.places[kept]
        if vector in (Vec.M, Vec.PRE):
            raise KeyError(path)
        return Entry(self.system.variables[index], vector, row, sign)

    def __iter__(self) -> Iterator[str]:
        yield from (path for path in self.index if not path.endswith(")"))
        yield from self.system.published

    def __len__(self) -> int:
        return sum(1 for _ in self)
