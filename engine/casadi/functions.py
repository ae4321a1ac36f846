"""A model's expressions as functions of one array, the point `w` of its `Layout`."""

import functools
from collections.abc import Iterable
from typing import Any, TypeAlias

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from plantwire.compose import Model
from plantwire.compose.dae.dependence import depends
from plantwire.compose.dae.features import features, growing_states, states_near_poles
from plantwire.compose.dae.layout import Vec
from plantwire.compose.dae.model import Array, Detection
from plantwire.compose.flat.forms import column_of

Mask: TypeAlias = NDArray[np.bool_]

_LARGEST_FORWARD = 400


def jacobian_of(expressions: Any, symbols: Any) -> Any:
    """A Jacobian whose infinite entries, such as the derivative of sqrt at zero, are replaced by 0."""
    # In forward mode a branch that is not chosen cannot spoil the result with NaN.
    jacobian = ca.jacobian(expressions, symbols, {"allow_reverse": symbols.numel() > _LARGEST_FORWARD})
    if not jacobian.nnz():
        return jacobian
    entries = jacobian.nz[:]
    return ca.SX(jacobian.sparsity(), ca.densify(ca.if_else(ca.fabs(entries) < ca.inf, entries, 0)))


class Call:
    """A CasADi function that is tied to the arrays which it reads, so that a call converts nothing."""

    def __init__(self, function: Any, *arguments: Array, results: int = 1) -> None:
        self.buffer, self._evaluate = function.buffer()
        self.results = [np.zeros(function.nnz_out(k)) for k in range(results)]
        self._arguments = arguments  # the buffer does not keep them alive
        for tie, arrays in ((self.buffer.set_arg, arguments), (self.buffer.set_res, self.results)):
            for k, each in enumerate(arrays):
                if each.size:
                    tie(k, each.reshape(-1).data)

    def __call__(self) -> Array:
        """The first result. The next call overwrites it."""
        self._evaluate()
        return self.results[0]


class Functions:
    """What all runs of a model share."""

    def __init__(self, model: Model) -> None:
        self.model = model
        layout = model.layout
        self.w, self.at, y = layout.w, layout.at, layout.rows[Vec.Y]
        self.nominal, self.low, self.high = layout.nominal[y], layout.low[y], layout.high[y]
        self.scales = self.nominal.copy()  # what the integrator's absolute tolerance is a fraction of
        self.scales[[len(model.states) + row for row in model.mixtures]] *= 1e12
        self.clocked = [k for k, each in enumerate(model.events.actions) if each.trigger is None]
        self.triggered = [k for k, each in enumerate(model.events.actions) if each.trigger is not None]
        self.crossing_rows = model.events.detected(Detection.ZERO_CROSSING)
        self.timed = model.events.detected(Detection.TIME_EVENT)
        on_states = depends(column_of(each.indicator for each in model.events.conditions), layout.y)
        self.on_time = {k for k in self.crossing_rows if not on_states[k]}
        self.strict = np.array([each.strict for each in model.events.conditions], bool)
        self.features = features(model)
        self.near_poles = np.isin(np.arange(len(model.states)), states_near_poles(model, self.features))
        self.growing = np.isin(np.arange(len(model.states)), growing_states(model))
        self.reading = functools.lru_cache(64)(lambda paths: self.of(map(model.expression, paths)))

    def of(self, expressions: Iterable[Any]) -> Any:
        """The function from w to a column of expressions."""
        return ca.Function("f", [self.w], [column_of(expressions)])

    @functools.cached_property
    def plain(self) -> dict[str, Any]:
        """The functions that every run needs, by name."""
        model = self.model
        clocks = [model.events.actions[k] for k in self.clocked]
        # A time event's condition gives the time of the event, in place of the value of its indicator.
        indicators = [
            -each.slope * ca.substitute(each.indicator, model.t, ca.SX(0)) if each.slope else each.indicator
            for each in model.events.conditions
        ]
        columns = {
            "first": [model.initial.values],
            "parameter_checks": [each.holds for each in model.parameter_checks],
            "clocks": [value for each in clocks for value in (each.period, each.offset)],
            "durations": [each.duration for each in model.delays],
            "surplus": [side for left, right, _ in model.initial.surplus for side in (left, right)],
            "derivatives": [model.equations.ode],
            "indicators": indicators,
            "features": [self.features.column],
            "triggers": [model.events.actions[k].trigger for k in self.triggered],
            "remembered": [model.events.remembered],
            "checks": [each.holds for each in model.checks],
            "sources": [each.source for each in model.delays],
        }
        return {name: self.of(parts) for name, parts in columns.items()}

    @functools.cached_property
    def actions(self) -> list[Any]:
        """For each action: the function of its values and delays in turn."""
        return [
            self.of(part for one in each.assignments for part in (one.value, 0 if one.delay is None else one.delay))
            for each in self.model.events.actions
        ]

    @functools.cached_property
    def noise(self) -> Any:
        """A function that estimates the rounding error of each zero-crossing function."""
        moving = self.w[: self.at[Vec.U].stop]
        indicators = column_of(self.model.events.conditions[k].indicator for k in self.crossing_rows)
        return self.of([1e-14 * ca.mtimes(ca.fabs(jacobian_of(indicators, moving)), ca.fabs(moving))])
