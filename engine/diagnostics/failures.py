"""Say when, where and why a run failed, from the last point that it reached."""

import bisect
import itertools
from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from plantwire.blocks.errors import listing, located
from plantwire.blocks.units import show
from plantwire.compose import Model
from plantwire.compose.assembly.checks import NOT_A_NUMBER, SINGULAR_LOOP
from plantwire.compose.assembly.zero_factors import zero_factor
from plantwire.compose.dae.dependence import reads
from plantwire.compose.dae.layout import Vec
from plantwire.compose.dae.model import Array, Check
from plantwire.compose.dae.poles import divisors
from plantwire.compose.flat.system import Origin
from plantwire.engine.protocol import Failure, Status

_LISTED = 5


def explain(model: Model, p: Array, failure: Failure) -> str:
    """The message for a failure."""
    reason = failure.reason or _Diagnosis(model, p, failure).reason()
    if failure.status in (Status.BAD_PARAMETER, Status.NO_HISTORY):
        return reason
    at_start = failure.status in (Status.NO_START, Status.CONTRADICTION)
    when = "cannot start" if at_start else f"failed at t = {show(failure.time, model.time_unit)}"
    return f"{model.name} {when}: {reason}"


class _Diagnosis:
    def __init__(self, model: Model, p: Array, failure: Failure) -> None:
        self.model, self.p, self.failure = model, p, failure
        self.symbols = model.layout.point
        self.point = np.array(failure.point)
        self.unknowns = model.layout.variables[: model.layout.y.numel()]

    def reason(self) -> str:
        model, index = self.model, self.failure.culprit
        match self.failure.status:
            case Status.BAD_PARAMETER:
                return self._check(model.parameter_checks[index])
            case Status.CHECK_FAILED:
                return self._check(model.checks[index])
            case Status.CONTRADICTION:
                return self._contradiction(*model.initial.surplus[index])
            case Status.NO_START | Status.NO_SOLUTION:
                return self._no_number() or self._no_solution()
            case Status.OUT_OF_RANGE:
                variable = self.unknowns[index]
                value = self.point[index]
                rule = variable.rule(int(abs(value - variable.high) < abs(value - variable.low)))
                return located(f"{variable.owner(model.name)}: {rule}, and it leaves that range here", variable.source)
            case Status.CHATTERING:
                block, text, source = model.events.conditions[index].origin
                remedy = "Give it hysteresis (two thresholds), or make the switch smooth"
                return located(
                    f"{block}: the condition {text} chatters: it switches back and forth without end. {remedy}", source
                )
            case Status.ENDLESS_ACTION:
                return model.events.actions[index].origin.about("it sets itself off again without end")
            case Status.NO_HISTORY:
                duration = show(self._evaluate(model.delays[index].duration)[0], model.time_unit)
                fault = f"a delay of {duration} reads further back than the state's history goes"
                return model.delays[index].origin.about(f"{fault}. Lengthen it in smaller steps, or from the start")
            case Status.BAD_ASSIGNMENT:
                fault = "a value that it sets is not a finite number, or its delay is below 0"
                return self._no_number() or model.events.actions[index].origin.about(fault)
        return self._no_number(ahead=True) or self._pole() or self._runaway()

    def _evaluate(self, expressions: Any, *, time: float | None = None, point: Array | None = None) -> Array:
        function = self.model.layout.function(expressions)
        values = function(self.failure.time if time is None else time, self.point if point is None else point, self.p)
        return np.ravel(values.full())

    def _check(self, check: Check) -> str:
        if check.message == NOT_A_NUMBER:
            return self._no_number(ahead=True) or check.origin.about(check.message)
        block, text, source = check.origin
        if check.message.endswith(SINGULAR_LOOP):
            return located(f"{block}: in {text}: {check.message}", source)
        if check.value is None:
            return located(f"{block}: {check.message} ({text} does not hold)", source)
        return located(f"{block}: {check.message}, but is {show(self._evaluate(check.value)[0], check.unit)}", source)

    def _contradiction(self, left: Any, right: Any, origin: Origin) -> str:
        found, wanted = self._evaluate(ca.vertcat(left, right))
        rows = set(reads(ca.vertcat(left - right), self.symbols)[0])
        if any(row >= len(self.model.states) for row in rows if row < len(self.unknowns)):
            rows = rows.union(*reads(self.model.equations.alg, self.symbols))
        others = listing(self.unknowns[row].path for row in sorted(rows) if row < len(self.model.states))
        given = f" and the start values of {others}" if others else ""
        fault = f"{origin.text} contradicts the equations{given}: they give {found:.10g}, not {wanted:.10g}"
        remedy = "Make it a guess=..., release it with start={name: None}, or correct it"
        return located(f"{origin.block}: {fault}.\n{remedy}.", origin.source)

    @np.errstate(all="ignore")
    def _no_number(self, *, ahead: bool = False) -> str:
        """Describe the first equation whose value is not finite, here or a little further along the derivatives."""
        model = self.model
        origins = model.equations.value_origins + model.equations.alg_origins
        optional = {
            entry.row for entry in model.entries.values() if entry.vector == Vec.V and entry.variable.may_be_undefined
        }
        expressions = ca.vertcat(model.equations.values, model.equations.alg)
        derivatives = np.zeros(len(self.point))
        derivatives[: len(model.states)] = np.nan_to_num(self._evaluate(model.equations.ode))
        scale = abs(self.failure.time) or 1.0
        for distance in [0.0, *(scale * np.logspace(-15, -3, 13) if ahead else ())]:
            point = self.point + distance * derivatives
            values = self._evaluate(expressions, time=self.failure.time + distance, point=point)
            for row in itertools.filterfalse(optional.__contains__, np.flatnonzero(~np.isfinite(values))):
                if not origins[row].text.startswith("the value of") or np.isnan(values[row]):
                    if row < len(model.equations.value_origins) and (
                        cause := zero_factor(model, int(row), self._evaluate)
                    ):
                        return cause
                    what = "not a number (NaN)" if np.isnan(values[row]) else "infinite"
                    return origins[row].about(f"the result is {what}{self._arguments(expressions[int(row)], point)}")
        return ""

    def _pole(self) -> str:
        """The first equation with a divisor that is about to reach zero."""
        model = self.model
        moving, derivatives = ca.vertcat(model.t, model.x), ca.vertcat(1, model.equations.ode)

        def reaches_pole(expressions: Any) -> bool:
            factors = divisors(expressions, moving)
            if not factors.numel():
                return False
            value, rate = np.split(self._evaluate(ca.vertcat(factors, ca.jtimes(factors, moving, derivatives))), 2)
            return bool(((value * rate <= 0) & (np.abs(value) < 1e-9 * np.abs(rate * self.failure.time))).any())

        expressions = ca.vertcat(model.equations.values, model.equations.alg)
        if not reaches_pole(ca.vertcat(model.equations.ode, model.equations.alg)):
            return ""
        row = bisect.bisect_left(range(expressions.numel()), True, key=lambda k: reaches_pole(expressions[: k + 1]))
        fault = f"it reaches a pole, where it divides by zero{self._arguments(expressions[row], self.point)}"
        return (model.equations.value_origins + model.equations.alg_origins)[row].about(fault)

    def _arguments(self, expression: Any, point: Array) -> str:
        rows = [row for row in reads(expression, self.symbols)[0] if row < len(self.unknowns)]
        shown = [f"{self.unknowns[row].path} = {show(point[row], self.unknowns[row].unit)}" for row in rows]
        return f", with {listing(shown, _LISTED)}" if shown else ""

    def _no_solution(self) -> str:
        model, at_start = self.model, self.failure.status == Status.NO_START
        origins = model.equations.alg_origins + (model.initial.origins if at_start else ())
        residuals = self._evaluate(ca.vertcat(model.equations.alg, model.initial.residuals))[: len(origins)]
        free = [model.layout.variables[row] for row in model.initial.free if at_start]
        if not origins:
            return "the transport delays feed one another, and their first values do not settle"
        names = listing(each.path for each in [*free, *model.algebraics])
        return (
            f"no solution was found for {names}. There may be none, "
            f"or they need a better guess=... The largest residuals are:\n{_largest(residuals, origins)}"
        )

    def _runaway(self) -> str:
        """The steps have shrunk to nothing: name the state that moves fastest, or the equations that are stuck."""
        model = self.model
        derivatives = self._evaluate(model.equations.ode)
        sizes = np.abs(self.point[: len(derivatives)]) + 1e-8 * np.array([each.nominal for each in model.states])
        speeds = np.abs(derivatives) / sizes * abs(self.failure.time)
        if model.algebraics and not (speeds > 1e4).any():
            lines = "\n".join(f"  {origin}" for origin in model.equations.alg_origins[:_LISTED])
            where = self._arguments(ca.sum1(model.equations.alg), self.point)
            return f"the algebraic equations turn singular, or have no solution from here on{where}:\n{lines}"
        if not len(derivatives):
            return "the solver cannot take a further step"
        row = int(np.argmax(speeds))
        state = model.states[row]
        derivative = model.entry(f"der({state.path})")
        origin = (
            model.equations.value_origins[derivative.row]
            if derivative.vector == Vec.V
            else Origin(state.owner(model.name), f"der({state.name})", state.source)
        )
        escapes = abs(self.point[row]) > 1e4 * state.nominal and derivatives[row] * self.point[row] > 0
        what = "escapes to infinity" if escapes else "changes too abruptly for any step at this tolerance"
        value, rate = show(self.point[row], state.unit), show(derivatives[row], derivative.variable.unit)
        return origin.about(f"{state.path} {what}: it is {value}, and its rate is {rate}")


def _largest(residuals: Array, origins: Sequence[Origin]) -> str:
    order = np.argsort(-np.nan_to_num(np.abs(residuals), nan=np.inf), kind="stable")[:_LISTED]
    return "\n".join(f"  {residuals[row]:.3g} in {origins[row]}" for row in order)
