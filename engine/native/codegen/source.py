"""The C source of a model. No text of the user's goes into it, only numbers."""

import functools
import hashlib
import itertools
import math
from typing import Any, Literal, NamedTuple

import casadi as ca

from plantwire.compose import Model
from plantwire.compose.collector import collector_paused
from plantwire.compose.dae.dependence import depends, reads
from plantwire.compose.dae.features import Features, features, growing_states, starts_steady, states_near_poles
from plantwire.compose.dae.layout import Vec
from plantwire.compose.dae.poles import divisors
from plantwire.compose.flat.forms import rows_of
from plantwire.compose.structure.matching import match, pattern_matrix
from plantwire.engine.native.codegen.columns import detections, plain_functions
from plantwire.engine.native.codegen.elimination import Factors, eliminate
from plantwire.engine.native.codegen.loops import Loops, looped_function, rolled
from plantwire.engine.native.codegen.statements import Step, array, function, parameters, statements
from plantwire.engine.native.codegen.tape import Tape, literal

Variant = Literal["model", "lanes", "tangents"]
"""The model itself; its steppers over vector lanes, for ensembles; or all its functions with their tangents."""

DIRECTIONS = 8

_LARGEST_FORWARD = 400
"""Up to this size a Jacobian is taken in forward mode, where a NaN in an inactive branch cannot spoil it."""


class Linearised(NamedTuple):
    """Equations, ordered so that their Jacobian has a full diagonal, and that Jacobian by columns."""

    residuals: Any
    entries: Any
    starts: list[int]
    rows: list[int]


class Source:
    """Generates the C of a model. `fingerprint` is cheap, and equal only for models with the same C."""

    def __init__(self, model: Model) -> None:
        self.model, self.layout = model, model.layout
        self._plain = plain_functions(model)
        self._detections = detections(model, self._plain["indicators"])

    @functools.cached_property
    def fingerprint(self) -> str:
        model = self.model
        columns = [*self._plain.values(), model.equations.ode, model.equations.alg, model.initial.residuals]
        expressions = ca.Function("model", [self.layout.w], columns).serialize()
        facts = (self._tables, self._facts, model.initial.free, starts_steady(model), ca.__version__)
        return hashlib.sha256((expressions + repr(facts)).encode()).hexdigest()

    def residuals(self, problem: Literal["algebraic", "initial"]) -> Any:
        """The equations of one of the runtime's problems, in the order of its Jacobian's rows."""
        return self._programs[2][problem].residuals

    @collector_paused()
    def text(self, variant: Variant = "model") -> str:
        """One file, to be compiled beside the runtime's headers. That of "model" defines `pw_compiled_model`."""
        tangents = variant == "tangents"
        tape, programs, linearised = self._programs
        names = ["derivatives", "jacobian"] if variant == "lanes" else list(programs)
        names = [name for name in names if not (tangents and name == "features")]
        at, facts, matrix = self.layout.first, self._facts, linearised["jacobian"]
        sizes = {
            "N": facts["nx"] + facts["nz"],
            "NNZ": len(matrix.rows),
            "NW": tape.size + max(loops.scratch if loops else 0 for _, _, loops in programs.values()),
            "NOUT": max(1, 5 * facts["ndelays"], *(len(outputs) for outputs, _, _ in programs.values())),
            **{name.upper(): facts[name] for name in ("nx", "nu", "nd", "np", "nclocks", "ndelays")},
            **{f"AT_{name.upper()}": at[name] for name in (Vec.U, Vec.DU, Vec.PRE, Vec.P)},
        }
        parts = [
            f"#define PW_DIRECTIONS {DIRECTIONS}" if tangents else "",
            '#include "model.h"\n#include "numbers.h"\n',
            f"enum {{ {', '.join(f'{name} = {size}' for name, size in sizes.items())} }};\n",
            *(self._function(name, tangents) for name in names),
            array("int", "JACOBIAN_STARTS", matrix.starts) + array("int", "JACOBIAN_ROWS", matrix.rows),
            self._factors.source(tangents),
            '#include "stepping.h"\n',
        ]
        if variant == "lanes":
            parts.append('#include "lanes.h"\n')
        elif tangents:
            stages = [f"stage{k}" for k in range(facts["nstages"])] or ["0"]
            parts += [
                f"static void (*const STAGES[])({parameters(True)}) = {{{', '.join(stages)}}};\n",
                '#include "tangents.h"\n',
            ]
        else:
            parts += [self._tables, self._description()]
        return "\n".join(filter(None, parts))

    @functools.cached_property
    def _programs(self) -> tuple[Tape, dict[str, tuple[list[int], list[int], Loops | None]], dict[str, Linearised]]:
        """For each function its outputs on the tape, the nodes that they need, and its loops if it is large."""
        model, layout = self.model, self.layout
        algebraic, initial = (_linearised(*self._problems[name]) for name in ("algebraic", "initial"))
        matrix = _linearised(ca.vertcat(model.equations.ode, algebraic.residuals), layout.y, ordered=True)
        derivatives = matrix.residuals
        time_rate = (
            ca.densify(ca.jtimes(derivatives, ca.vertcat(model.t, model.u), ca.vertcat(1, model.du)))
            if derivatives.numel()
            else derivatives
        )
        hot = {"derivatives": derivatives, "jacobian": ca.vertcat(matrix.entries, time_rate, derivatives)}
        hot["features"] = self._features.column
        cold = {
            **self._plain,
            "algebraic": ca.vertcat(algebraic.residuals, algebraic.entries, *self._signs["algebraic"]),
            "initial": ca.vertcat(initial.residuals, initial.entries, *self._signs["initial"]),
        }
        tape = Tape(layout.first[Vec.P], layout.w.numel())
        outputs = dict(zip(hot, tape.record(layout.w, list(hot.values()), reciprocals=True), strict=True))
        outputs |= zip(cold, tape.record(layout.w, list(cold.values())), strict=True)
        outputs["constants"] = tape.hoisted
        programs = {}
        for name, nodes in outputs.items():
            needed = tape.needed(nodes)
            programs[name] = nodes, needed, rolled(tape, needed, nodes)
        return tape, programs, {"jacobian": matrix, "algebraic": algebraic, "initial": initial}

    @functools.cached_property
    def _problems(self) -> dict[str, tuple[Any, Any]]:
        """The residuals and the unknowns of what the runtime's Newton solver solves."""
        model = self.model
        initial = ca.vertcat(model.equations.alg, model.initial.residuals) if model.initial.free else ca.SX(0, 1)
        unknowns = rows_of(self.layout.w, self._initial_unknowns)
        return {"algebraic": (model.equations.alg, model.z), "initial": (initial, unknowns)}

    @functools.cached_property
    def _signs(self) -> dict[str, tuple[Any, Any]]:
        """For each problem, the divisors and the determinants whose signs tell its solutions apart."""
        return {
            name: (divisors(*problem), self._features.determinants if name == "algebraic" else ca.SX(0, 1))
            for name, problem in self._problems.items()
        }

    @functools.cached_property
    def _features(self) -> Features:
        return features(self.model)

    @functools.cached_property
    def _factors(self) -> Factors:
        matrix = self._programs[2]["jacobian"]
        return Factors(matrix.starts, matrix.rows, len(self.model.states))

    @property
    def _initial_unknowns(self) -> list[int]:
        free = self.model.initial.free
        return [1 + row for row in (*self.layout.rows[Vec.Z], *free)] if free else []

    def _function(self, name: str, tangents: bool) -> str:
        tape, programs, _ = self._programs
        outputs, needed, loops = programs[name]
        if loops:
            return looped_function(name, loops, tangents)
        steps: list[Step] = [(index, *tape.nodes[index]) for index in needed]
        steps += [(index, "store", index, f"out[{place}]") for place, index in enumerate(outputs)]
        steps.sort(key=lambda step: step[0])
        return function(f"static void {name}({parameters(tangents)})", statements(steps, tangents))

    @functools.cached_property
    def _facts(self) -> dict[str, int]:
        model, layout = self.model, self.layout
        functions = self._plain
        return {
            **{f"n{name}": len(layout.rows[name]) for name in (Vec.X, Vec.Z, Vec.U, Vec.D, Vec.M, Vec.P)},
            **{str(name): layout.first[name] for name in (Vec.U, Vec.D, Vec.M, Vec.DU, Vec.PRE, Vec.P)},
            "nclocks": sum(each.trigger is None for each in model.events.actions),
            "nactions": len(model.events.actions),
            "nassignments": sum(len(each.assignments) for each in model.events.actions),
            "nstages": len(model.events.stages),
            "ndelays": len(model.delays),
            "nchecks": len(model.checks),
            "nparameter_checks": len(model.parameter_checks),
            "nsurplus": len(model.initial.surplus),
            "nvalues": model.equations.values.numel(),
            "nranged": len(self._ranged),
            "nmixtures": len(model.mixtures),
            "nslopes": len(model.input_slopes),
            "checks_move": int(any(depends(functions["checks"], ca.vertcat(model.t, layout.y, model.u)))),
            "checks_read_states": int(any(depends(functions["checks"], ca.vertcat(model.t, layout.y)))),
            "conditions_move": int(any(each.startswith("PW_ON") for each in self._detections)),
            "conditions_read_z": int(any(depends(functions["indicators"], model.z))),
        }

    @property
    def _ranged(self) -> list[int]:
        layout, y = self.layout, self.layout.rows[Vec.Y]
        return [row for row in y if math.isfinite(layout.low[row]) or math.isfinite(layout.high[row])]

    @functools.cached_property
    def _tables(self) -> str:
        model, layout = self.model, self.layout
        assignments, stages = [], []
        for k, stage in enumerate(model.events.stages):
            places = itertools.count()
            for each in (one for action in stage.actions for one in model.events.actions[action].assignments):
                value, delay = next(places), -1 if each.delay is None else next(places)
                assignments.append(f"{{{layout.first[each.vector] + each.row}, {value}, {delay}}}")
            stages.append(f"{{stage{k}, {stage.actions.start}, {stage.actions.stop}, {int(stage.reads_solution)}}}")
        detected = zip(self._detections, model.events.conditions, strict=True)
        conditions = (f"{{{detection}, {int(each.strict)}}}" for detection, each in detected)
        firsts = itertools.accumulate((len(each.assignments) for each in model.events.actions), initial=0)
        return "".join(
            [
                *(
                    array("double", name.upper(), map(literal, getattr(layout, name)[layout.rows[Vec.Y]].tolist()), 8)
                    for name in ("nominal", "low", "high")
                ),
                array("int", "RANGED", self._ranged),
                array("int", "MIXTURES", model.mixtures),
                array("int", "SLOPES", itertools.chain(*sorted(model.input_slopes.items()))),
                array("pw_condition", "CONDITIONS", conditions, 4),
                array("int", "ACTIONS", firsts),
                array("pw_assignment", "ASSIGNMENTS", assignments, 6),
                array("pw_stage", "STAGES", stages, 4),
            ]
        )

    def _description(self) -> str:
        at, (_, programs, linearised) = self.layout.first, self._programs
        tables = [array("int", "JACOBIAN_ORDER", self._factors.order)]
        fields: dict[str, object] = {**self._facts, "nw": "NW", "nout": "NOUT", "stepper": "STEPPER"}
        names = "nominal low high ranged slopes conditions actions assignments stages mixtures"
        fields |= {name: name.upper() for name in names.split()}
        fields |= {name: name for name in programs if not name.startswith("stage")}
        fields["jacobian"] = "{N, JACOBIAN_STARTS, JACOBIAN_ROWS, JACOBIAN_ORDER}"
        problems = {"algebraic": [*range(at[Vec.Z], at[Vec.U])], "initial": self._initial_unknowns}
        for name, unknowns in problems.items():
            _, _, starts, rows = linearised[name]
            parts = {"STARTS": starts, "ROWS": rows, "ORDER": eliminate(starts, rows).order, "UNKNOWNS": unknowns}
            tables += [array("int", f"{name.upper()}_{part}", values) for part, values in parts.items()]
            counts = (each.numel() for each in self._signs[name])
            keeps_side = int(name == "initial" and starts_steady(self.model))
            fields[name] = "{{{0}, {{{2}, {1}_STARTS, {1}_ROWS, {1}_ORDER}}, {1}_UNKNOWNS, {3}, {4}, {5}}}".format(
                name, name.upper(), len(unknowns), *counts, keeps_side
            )
        found, near_poles = self._features, states_near_poles(self.model, self._features)
        edges = list(itertools.accumulate(each.numel() for each in found))[1:]
        growing = growing_states(self.model)
        tables += [array("int", "IN_DIVISORS", near_poles), array("int", "GROWING", growing)]
        follows_time = int(any(depends(found.column, self.model.t)))
        described = ["features", *edges, follows_time, len(near_poles), len(growing), "IN_DIVISORS", "GROWING"]
        fields["features"] = f"{{{', '.join(map(str, described))}}}"
        lines = "".join(f"    .{name} = {value},\n" for name, value in fields.items())
        return "".join(tables) + f"\nconst pw_model pw_compiled_model = {{\n{lines}}};\n"


def _linearised(residuals: Any, unknowns: Any, *, ordered: bool = False) -> Linearised:
    n = unknowns.numel()
    if not n:
        return Linearised(ca.SX(0, 1), ca.SX(0, 1), [0], [])
    if not ordered:
        columns = match(pattern_matrix(reads(residuals, unknowns), n))
        spare = iter(sorted(set(range(n)) - set(columns)))
        columns = [next(spare) if column < 0 else column for column in columns]
        residuals = rows_of(residuals, sorted(range(n), key=columns.__getitem__))
    jacobian = ca.jacobian(residuals, unknowns, {"allow_reverse": n > _LARGEST_FORWARD})
    jacobian = ca.project(jacobian, jacobian.sparsity() + ca.Sparsity.diag(n))
    starts, rows = jacobian.sparsity().get_ccs()
    return Linearised(residuals, ca.vec(jacobian.nz[:]), list(starts), list(rows))
