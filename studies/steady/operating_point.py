"""A plant at given parameters, with all that its equations read gathered in one vector: a point."""

import dataclasses
import functools
from collections.abc import Container, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import casadi as ca
import numpy as np

from plantwire.blocks import Block, InputError
from plantwire.blocks.errors import listing, located, warn_user
from plantwire.blocks.units import show
from plantwire.blocks.variables import Role
from plantwire.compose import Model, flatten
from plantwire.compose.assembly.steady_start import with_steady_start
from plantwire.compose.binding import bind, checked_params
from plantwire.compose.dae.dependence import reads
from plantwire.compose.dae.layout import VECTORS, Vec
from plantwire.compose.dae.model import SX, Array, Check
from plantwire.compose.dae.start_point import start_point
from plantwire.compose.dae.validity import violations
from plantwire.compose.flat.system import Variable
from plantwire.compose.numerics.equations import Evaluator
from plantwire.engine import Result, Simulator, requests
from plantwire.engine.requests import plainest
from plantwire.studies.parameters import paths_in

Plant: TypeAlias = Block | Model | Simulator
Paths: TypeAlias = str | Iterable[str]

_KINDS = {Vec.X: "a state", Vec.Z: "an algebraic unknown", Vec.D: "a discrete variable", Vec.U: "a signal over time"}


class OperatingPoint:
    """A point is the layout's rows, then the time. A free input is read from its row of p, not from that of u."""

    def __init__(self, model: Model, params: Mapping[str, Any], p: Array, time: float) -> None:
        model = model.unsettled or model
        self.model, self.params, self.time = model, dict(params), time
        self.symbols, self.rows, self.p = ca.vertcat(model.layout.symbols, model.t), model.layout.rows, p
        self.variables = [*model.layout.variables, Variable("time", Role.INPUT, model.time_unit)]

    def __reduce__(self) -> tuple[Any, ...]:
        return OperatingPoint, (self.model, self.params, self.p, self.time), {"start": self.start}

    @functools.cached_property
    def start(self) -> Array:
        """The point at which a run begins, with the signals that are given in advance taken at `time`."""
        p = np.where(np.isnan(self.p), [typical(each) for each in self.model.parameters], self.p)
        given = (each._replace(value=value) for each, value in zip(self.model.parameters, p.tolist(), strict=True))
        model = dataclasses.replace(self.model, parameters=tuple(given))
        point = np.append(start_point(with_steady_start(model)).values, self.time)
        for row, rows in model.series.items():
            passed = int(np.searchsorted(rows.times, self.time, side="right"))
            near = slice(max(passed - 1, 0), max(passed + (not rows.hold), 1))
            point[self.rows[Vec.U][row]] = np.interp(self.time, rows.times[near], rows.values[near])
        return point

    def written(self, expressions: Sequence[SX]) -> SX:
        """A column of the expressions in the symbols of a point: conditions as comparisons, inputs by their values."""
        model = self.model
        (column,) = model.without_modes([ca.densify(ca.vcat([ca.SX(0, 1), *expressions]))])
        free = sorted(set(model.free_inputs.values()))
        return ca.substitute(column, model.u[free], model.input_defaults[free]) if free else column

    def expression(self, paths: Iterable[str]) -> SX:
        """Variables as a column in the symbols of a point."""
        return self.written([self.model.expression(path) for path in paths])

    def values(self, paths: Sequence[str], points: Array) -> Array:
        """Variables at some points: a row for each point."""
        evaluate = Evaluator(self.symbols, self.expression(paths))
        return np.array([evaluate(point) for point in points]).reshape(len(points), len(paths)) + 0.0

    def read_by(self, column: SX) -> list[int]:
        """The rows of a point that some expressions read."""
        return sorted(set().union(*reads(column, self.symbols)))

    def place(self, path: str) -> tuple[int, int] | None:
        """The row of a point that holds a variable, and the sign; None for one that is computed from the point."""
        _, vector, row, sign = self.model.entry(path)
        if vector == Vec.U and self.model.inputs[row].role == Role.INPUT:
            vector, row = Vec.P, self.model.settable.get(self.model.inputs[row].path, -1)
        return None if vector == Vec.V or row < 0 else (self.rows[vector][row], sign)

    def row(self, keyword: str, path: str, vectors: Container[Vec], wanted: str) -> int:
        """The row of a variable that must be in one of `vectors`. `wanted` says so in words."""
        place = self.place(path)
        vector = next((key for key in VECTORS[1:] if place and place[0] in self.rows[key]), Vec.V)
        if place is None or vector not in vectors or place[1] < 0:
            kind = "an input or a parameter" if vector == Vec.P else _KINDS.get(vector, "given by an equation")
            kind = f"the negative of {self.variables[place[0]].path}" if place and place[1] < 0 else kind
            raise InputError(f"{keyword} takes {wanted}, and {path} is {kind}")
        return place[0]

    def distinct_rows(self, keyword: str, paths: Sequence[str], vectors: Container[Vec], wanted: str) -> list[int]:
        """The `row` of each path. None may come twice."""
        rows = [self.row(keyword, path, vectors, wanted) for path in paths]
        if twice := [path for path, row in zip(paths, rows, strict=True) if rows.count(row) > 1]:
            raise InputError(f"{keyword} names one variable twice: {listing(twice)}")
        return rows

    def state_order(self, states: Paths | None) -> tuple[list[str], list[int]]:
        """The names and the rows of the states, in the user's order and spelling where one is given."""
        rows = self.rows[Vec.X]
        if states is None:
            return [self.variables[row].path for row in rows], list(rows)
        paths = self.paths("states", states)
        order = self.distinct_rows("states", paths, [Vec.X], "states")
        if odd := sorted(set(rows) ^ set(order)):
            names = listing(self.variables[row].path for row in odd)
            raise InputError(f"states gives the order of all states, and leaves out {names}")
        return paths, order

    def paths(self, keyword: str, given: Paths) -> list[str]:
        """Single variables. The path of a vector, a port or a part stands for all the variables in it."""
        return [each for path in names(keyword, given) for each in requests.output_paths(self.model, [path])]

    def number(self, keyword: str, path: str, given: object) -> float:
        """A user's value for a variable, in the variable's unit."""
        variable = self.model.entry(path).variable
        try:
            return variable.number(given)
        except InputError as error:
            raise InputError(f"{keyword}: {path}: {error}") from None

    def moved(self, keyword: str, values: Any) -> Array:
        """The start, with the unknowns and inputs that `values` names set. A run's result stands for its last row."""
        point = self.start.copy()
        if values is None:
            return point
        if isinstance(values, Result) or hasattr(values, "states"):
            values = self._unknowns_in(values)
        if not isinstance(values, Mapping):
            raise InputError(f"{keyword} is a dict from dotted paths to values, a steady state or a run's result")
        for path, given in values.items():
            if (place := self.place(path)) is None:
                raise InputError(f"{keyword} takes states, algebraic unknowns and inputs, and an equation gives {path}")
            point[place[0]] = place[1] * self.number(keyword, path, given)
            if not np.isfinite(point[place[0]]):
                raise InputError(f"{keyword}: {path} must be finite, but is {given}")
        return point

    def _unknowns_in(self, source: Any) -> dict[str, float]:
        """What a result, perhaps of another plant, says of this plant's unknowns, under any of their names."""
        shared = [path for path in source if path in self.model.entries]
        unknown = [path for path in shared if self.model.entry(path).vector in (Vec.X, Vec.Z, Vec.D)]
        if not unknown and self.model.states:
            raise InputError(f"the result has none of the states of {self.model.name}")
        return {path: float(np.ravel(source[path])[-1]) for path in unknown}

    def broken(self, checks: Sequence[Check], point: Array) -> str:
        """What the first check that fails at a point says; empty where all hold."""
        values = [ca.SX(0) if each.value is None else each.value for each in checks]
        found = Evaluator(self.symbols, self.written([*(each.holds for each in checks), *values]))(point)
        for check, holds, value in zip(checks, found, found[len(checks) :], strict=False):
            if not holds:
                amount = "" if check.value is None else f", but is {show(value, check.unit)}"
                return located(f"{check.origin.block}: {check.message}{amount}", check.origin.source)
        return ""

    def warn_of_ranges(self, points: Iterable[Array], when: str) -> None:
        """Warn at the first of some points that is outside the range of validity of a block."""
        checks = self.model.warnings
        if not checks:
            return
        holds = Evaluator(self.symbols, self.written([each.holds for each in checks]))
        if (point := next((each for each in points if not holds(each).all()), None)) is not None:
            for message in violations(
                self.model, checks, lambda column: Evaluator(self.symbols, self.written([column]))(point), when
            ):
                warn_user(message)

    def name(self, row: int) -> str:
        """The path of a row of a point, or the shortest name that it is published under."""
        return self._names[self.variables[row].path]

    @functools.cached_property
    def _names(self) -> dict[str, str]:
        paths = [*dict.fromkeys(each.path for each in self.variables)]
        return dict(zip(paths, plainest(self.model, paths), strict=True))

    def shown(self, row: int, value: float) -> str:
        """`path = value unit` for a row of a point."""
        return f"{self.name(row)} = {show(float(f'{value:.6g}'), self.variables[row].unit)}"


def operating_point(
    block: Plant,
    params: Mapping[str, Any] | None,
    *,
    time: float | str | None = None,
    varied: Sequence[str] = (),
    complete: bool = True,
) -> OperatingPoint:
    """Compile a plant for these params. Each of `varied` gets a row of p, and may lack a value.

    With `complete`, every other input must have one; parameters always must.
    """
    given = dict(checked_params(params))
    model = block.model if isinstance(block, Simulator) else block if isinstance(block, Model) else flatten(block)
    model.require_equations("a steady state or a linear model")
    found = _with_params(model, given, 0.0 if time is None else requests.instant(model, "time", time))
    model = found.model
    following = [path for path in varied if model.entry(path).variable.role in (Role.PARAMETER, Role.INPUT)]
    if following := [path for path in following if found.place(path) is None]:
        present = dict(zip(following, found.values(following, found.start[None])[0].tolist(), strict=True))
        found = _with_params(model, given | present, found.time)
        found.params, model = given, found.model
    p = found.p.copy()
    excused = [place[0] - found.rows[Vec.P].start for path in varied if (place := found.place(path))]
    p[[row for row in excused if 0 <= row < len(p)]] = 0
    requests.check_complete(model, p, () if complete else model.free_inputs.values())
    if not np.isnan(found.p).any() and (fault := found.broken(model.parameter_checks, found.start)):
        raise InputError(fault)
    return found


def _with_params(model: Model, params: Mapping[str, Any], time: float) -> OperatingPoint:
    bound = bind(model, params)
    return OperatingPoint(bound.model, params, bound.p, time)


def names(keyword: str, given: Paths | None) -> list[str]:
    """One path or several, as a list."""
    return [] if given is None else list(paths_in(keyword, given))


def typical(variable: Variable) -> float:
    """A value inside a variable's range, for where nothing better is known."""
    margin = min(0.5 * variable.nominal, (variable.high - variable.low) / 2)
    return min(max(margin, variable.low + margin), variable.high - margin)
