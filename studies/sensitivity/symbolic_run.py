"""A run whose numbers are CasADi expressions. The caller knows its events in advance, and steps it through them."""

from collections import defaultdict, deque
from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from plantwire.compose import Model
from plantwire.compose.assembly.steady_start import refuse_derivatives
from plantwire.compose.dae.layout import VECTORS, Vec
from plantwire.compose.dae.model import Array, Detection
from plantwire.compose.flat.forms import rows_of
from plantwire.engine.protocol import SAME_INSTANT, EventRecord, Request

_STARTED = (Vec.X, Vec.Z, Vec.U, Vec.D)


class SymbolicRun:
    """`varied` has the scale of each row of p that the symbols `p` stand for, and `controls` drive the rows `steered`
    of u. `start` is the first point of a plain run, from which the solvers begin.
    """

    def __init__(
        self,
        model: Model,
        request: Request,
        varied: Mapping[int, float],
        p: Any,
        steered: list[int],
        controls: Any,
        start: Array,
    ) -> None:
        self._model, self._request, self._steered = model, request, steered
        self._fed = request.driven
        layout = model.layout
        self._at: dict[Vec, Any] = {name: np.zeros(len(layout.rows[name])) for name in (Vec.DU, Vec.PRE)}
        self._at |= {Vec.T: 0.0, Vec.M: start[layout.rows[Vec.M]]}
        self._at[Vec.P] = _with(ca.MX(ca.DM(np.nan_to_num(request.p, posinf=np.inf, neginf=-np.inf))), list(varied), p)
        self._defaults = ca.Function("defaults", [model.p], [model.input_defaults])(self._at[Vec.P])
        self._set_inputs(start[layout.rows[Vec.U]], controls)
        self._start(start)
        self._outputs = self._function([ca.vcat([model.expression(path) for path in request.outputs or ()])])
        self._remembered = self._function([model.events.remembered])
        self._actions = [self._function([each.value for each in action.assignments]) for action in model.events.actions]
        self._queue: dict[int, deque[tuple[float, int, Any]]] = defaultdict(deque)
        self._nominal = layout.nominal[layout.rows[Vec.Y]]
        self._solver = _solver(self._function([model.equations.alg]), [Vec.Z], None, self._nominal[len(model.states) :])
        self._integrate = self._integrator(varied) if model.states else None
        self._probe: Any = _uneven(len(self._nominal)) * np.abs(start[: len(self._nominal)]) / self._nominal
        self._is_solved = False

    def advance(self, time: float, slopes: Array) -> None:
        """Move to the next instant, with the inputs that tables drive on these slopes."""
        at, nx = self._at, len(self._model.states)
        span, du = time - at[Vec.T], np.zeros(len(slopes))
        du[self._fed], at[Vec.DU] = slopes[self._fed], du
        if self._integrate is not None:
            point = self._point()
            y = ca.vertcat(at[Vec.X], at[Vec.Z]) / self._nominal
            (x, z), (dx, dz) = (ca.vertsplit(ca.MX(each), [0, nx, y.numel()]) for each in (y, self._probe))
            end = self._integrate(x0=ca.vertcat(x, dx), z0=ca.vertcat(z, dz), p=ca.vertcat(span, point[0], *point[3:]))
            (x, dx), (z, dz) = (_halves(end[name]) for name in ("xf", "zf"))
            at[Vec.X], at[Vec.Z] = x * self._nominal[:nx], z * ca.DM(self._nominal[nx:])
            self._probe = ca.vertcat(dx, dz)
        at[Vec.T], at[Vec.U], self._is_solved = time, at[Vec.U] + span * ca.DM(du), False

    def handle(self, event_log: Sequence[EventRecord], fed: Array, controls: Any) -> None:
        """Let the events of the present instant happen, with the inputs' new values."""
        model = self._model
        if event_log:
            self._remember()
        self._set_inputs(fed, controls)
        in_iteration = False
        for _, kind, index in event_log:
            is_triggered = kind == "action" and model.events.actions[index].trigger is not None
            if is_triggered and not in_iteration:
                self._remember()
            in_iteration = is_triggered
            if kind == "switch":
                self._at[Vec.M][index] = 1 - self._at[Vec.M][index]
                self._is_solved = False
            elif kind == "action":
                self._act(index)
            elif kind == "arrival":
                self._deliver(index)

    def outputs(self) -> Any:
        """The present values of the request's outputs."""
        return self._outputs(*self._point())

    def _point(self) -> list[Any]:
        if not self._is_solved and self._model.algebraics:
            self._at[Vec.Z] = self._solver(*(self._at[name] for name in VECTORS))
        self._is_solved = True
        return [self._at[name] for name in VECTORS]

    def _set_inputs(self, fed: Array, controls: Any) -> None:
        self._at[Vec.U] = _with(_with(self._defaults, self._fed, ca.DM(fed[self._fed])), self._steered, controls)
        self._is_solved = False

    def _start(self, first: Array) -> None:
        model, at = self._model, self._at
        refuse_derivatives(model)
        rows = model.layout.rows
        ends, solved = [0, *(rows[name].stop for name in _STARTED)], [*model.initial.free, *rows[Vec.Z]]
        values = ca.Function("start", [model.p], [model.initial.values])(at[Vec.P])
        values = _with(_with(values, solved, ca.DM(first[solved])), [*rows[Vec.U]], at[Vec.U])
        at |= zip(_STARTED, ca.vertsplit(values, ends), strict=True)
        if model.initial.free:
            residuals = self._function([ca.vertcat(model.equations.alg, model.initial.residuals)])
            solver = _solver(residuals, _STARTED, solved, model.layout.nominal[solved])
            at |= zip(_STARTED, ca.vertsplit(solver(*(at[name] for name in VECTORS)), ends), strict=True)

    def _remember(self) -> None:
        if self._model.pre.numel():
            self._at[Vec.PRE] = self._remembered(*self._point())

    def _act(self, index: int) -> None:
        model, now = self._model, self._at[Vec.T]
        assignments = model.events.actions[index].assignments
        for k, value in enumerate(self._actions[index].call([ca.MX(each) for each in self._point()])):
            delay = assignments[k].delay
            wait = 0.0 if delay is None else float(ca.evalf(ca.substitute(delay, model.p, ca.DM(self._request.p))))
            if wait <= SAME_INSTANT * now:
                self._assign(index, k, value)
            else:
                self._queue[index] = deque(sorted([*self._queue[index], (now + wait, k, value)], key=lambda e: e[0]))

    def _deliver(self, index: int) -> None:
        _, k, value = self._queue[index].popleft()
        self._assign(index, k, value)

    def _assign(self, action: int, k: int, value: Any) -> None:
        target = self._model.events.actions[action].assignments[k]
        self._at[target.vector] = _with(self._at[target.vector], [target.row], value)
        self._is_solved = False

    def _function(self, expressions: list[Any]) -> Any:
        """A function of all vectors. Conditions that switch only at events are inlined: they may read varied values."""
        model = self._model
        rows = model.events.detected(Detection.AT_EVENTS)
        conditions = [model.events.conditions[row] for row in rows]
        tests = [each.indicator > 0 if each.strict else each.indicator >= 0 for each in conditions]
        while rows and ca.depends_on(ca.vcat(expressions), modes := rows_of(model.m, rows)):
            expressions = ca.substitute(expressions, [modes], [ca.vcat(tests)])
        return ca.Function("f", list(model.layout.vectors.values()), [ca.densify(e) for e in expressions])

    def _integrator(self, varied: Mapping[int, float]) -> Any:
        """The integrator for one interval, in a scaled time from 0 to 1.

        Its step size control sees only the solution, so near a steady state its steps would be too long for accurate
        derivatives. It therefore also integrates a probe: the response to a small change of the start and of all varied
        values.
        """
        model, nx = self._model, len(self._model.states)
        s, span = ca.SX.sym("s"), ca.SX.sym("span")
        y, dy = (ca.SX.sym(name, len(self._nominal)) for name in ("y", "dy"))
        held = list(model.layout.vectors.values())
        x, z = ca.vertsplit(y * self._nominal, [0, nx, y.numel()])
        now = [model.t + s * span, x, z, model.u + s * span * model.du, *held[4:]]
        ode, alg = self._function([model.equations.ode, model.equations.alg]).call(now)
        rows = ca.vertcat(span * ode / self._nominal[:nx], alg)
        movers = ca.vertcat(y, rows_of(model.p, list(varied)), rows_of(model.u, self._pushed(varied)), model.d)
        scales = [*varied.values(), *(model.inputs[row].nominal for row in self._pushed(varied))]
        push = ca.vertcat(dy, _uneven(len(scales)) * scales, 0.5 * model.d)
        changes = ca.densify(ca.jtimes(rows, movers, push))
        (ode, alg), (dode, dalg), (x, z), (dx, dz) = (
            ca.vertsplit(each, [0, nx, y.numel()]) for each in (rows, changes, y, dy)
        )
        dae = {"t": s, "x": ca.vertcat(x, dx), "z": ca.vertcat(z, dz), "p": ca.vertcat(span, model.t, *held[3:])}
        dae |= {"ode": ca.vertcat(ode, dode), "alg": ca.vertcat(alg, dalg)}
        options = {"reltol": self._request.rtol, "abstol": self._request.atol, "max_num_steps": 100_000}
        return ca.integrator("interval", "rosenbrock", dae, 0, 1, options)

    def _pushed(self, varied: Mapping[int, float]) -> list[int]:
        """The rows of u that move with what is varied."""
        model = self._model
        moves = ca.which_depends(model.input_defaults, rows_of(model.p, list(varied)), 1, True) if varied else []
        return sorted({*self._steered, *(row for row, each in enumerate(moves) if each and row not in self._fed)})


def _solver(residuals: Any, names: Sequence[Vec], rows: list[int] | None, nominal: Array) -> Any:
    """A function of all vectors that gives those in `names`, with their `rows` (or all) solving `residuals`."""
    if not len(nominal):
        return None
    given = residuals.sx_in()
    unknowns = ca.vcat([given[VECTORS.index(name)] for name in names])
    rows = list(range(len(nominal))) if rows is None else rows
    scaled = ca.SX.sym("scaled", len(rows))
    there = ca.substitute(residuals(*given), rows_of(unknowns, rows), scaled * nominal)
    problem = ca.Function("residuals", [scaled, ca.vcat(given)], [there])
    newton = ca.rootfinder("solve", "newton", problem, {"abstol": 1e-300, "abstolStep": 1e-10, "max_iter": 100})
    point = residuals.mx_in()
    guess = ca.vcat([point[VECTORS.index(name)] for name in names])
    return ca.Function("solved", point, [_with(guess, rows, newton(guess[rows] / nominal, ca.vcat(point)) * nominal)])


def _with(vector: Any, rows: list[int], values: Any) -> Any:
    changed = ca.MX(vector)
    if rows:
        changed[rows] = values
    return changed


def _halves(vector: Any) -> Any:
    return ca.vertsplit(vector, [0, vector.numel() // 2, vector.numel()])


def _uneven(count: int) -> Array:
    """Irregular weights between 0.5 and 1.5, so that the effects of symmetric parameters cannot cancel."""
    return 0.5 + np.arange(1, count + 1) * 0.6180339887 % 1
