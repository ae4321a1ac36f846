"""A, B, C and D of a plant around a point, with names."""

import functools
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from plantwire.blocks import InputError, ModelError, PlantwireError
from plantwire.blocks.errors import listing
from plantwire.blocks.variables import Role
from plantwire.compose.dae.layout import Vec
from plantwire.compose.dae.model import SX, Array
from plantwire.compose.flat.forms import rows_of
from plantwire.compose.numerics.equations import Equations, Evaluator
from plantwire.compose.numerics.roots import newton
from plantwire.engine import Result
from plantwire.engine.results import model_of, request_of
from plantwire.files.saving import FilePath
from plantwire.files.writing import write_table
from plantwire.studies.parameters import whole
from plantwire.studies.steady.operating_point import OperatingPoint, Paths, Plant, names, operating_point
from plantwire.studies.steady.points import SteadyState
from plantwire.studies.steady.problem import SteadyProblem
from plantwire.studies.steady.solving import posed, solved, warn
from plantwire.studies.steady.stability import Spectrum, with_delays
from plantwire.views.steady import plot_linearisation


@dataclass(frozen=True, eq=False, repr=False)
class Linearisation:
    """x' = drift + A x + B u and y = C x + D u, for the deviations from `point`. At a steady state `drift` is zero."""

    name: str
    A: Array
    B: Array
    C: Array
    D: Array
    drift: Array
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    point: dict[str, float]
    units: dict[str, str]

    @functools.cached_property
    def eigenvalues(self) -> Spectrum:
        """Those of A, by rising real part."""
        return np.sort(np.linalg.eigvals(self.A).astype(complex))

    def to_control(self) -> Any:
        """A `control.StateSpace`. python-control allows no dot in a signal's name, so each becomes an underscore."""
        try:
            import control
        except ImportError:
            raise PlantwireError("to_control needs python-control: pip install 'plantwire[control]'") from None
        if not self.inputs:
            raise InputError(f"{self.name} was linearised without inputs, and to_control needs at least one")
        labels = {key: _undotted(getattr(self, key)) for key in ("states", "inputs", "outputs")}
        return control.ss(self.A, self.B, self.C, self.D, name=self.name.replace(".", "_"), **labels)

    def to_frame(self) -> Any:
        """A pandas DataFrame of A beside B, over C beside D."""
        import pandas as pd

        rows = pd.Index([*(f"der({path})" for path in self.states), *self.outputs], name="of")
        whole = np.block([[self.A, self.B], [self.C, self.D]])
        return pd.DataFrame(whole, index=rows, columns=[*self.states, *self.inputs])

    def save(self, file: FilePath) -> None:
        """Write that table to .csv, .csv.gz, .xlsx or .parquet."""
        columns = {name: column.tolist() for name, column in self.to_frame().items()}
        rows = {"(of)" if "of" in columns else "of": self.to_frame().index.tolist()}
        write_table(file, rows | columns, None, {"plant": self.name, "point": self.point})

    def plot(self, file: FilePath | None = None) -> Any:
        """A matplotlib figure of the eigenvalues and the step responses, saved to `file` if one is given."""
        time, responses = self._step_responses()
        shown = list(zip(self.outputs[:5] if self.inputs else (), responses, strict=False))
        return plot_linearisation(self.name, self.eigenvalues, time, shown, self.inputs, self.units, file)

    def _step_responses(self) -> tuple[Array, Array]:
        """Times that cover the slowest mode, and the responses to unit steps by output, input and time."""
        from scipy.linalg import expm

        values, (n, m) = self.eigenvalues, self.B.shape
        rates = np.where(values.real < 0, np.maximum(-values.real, np.abs(values) / 30), np.abs(values))
        rates = rates[rates > 1e-9 * rates.max(initial=0)]
        stop = 5 / max(values.real.max(initial=0), rates.min() if rates.size else 1)
        advance = expm(np.block([[self.A, self.B], [np.zeros((m, n + m))]]) * stop / 400)
        moves = itertools.accumulate(range(400), lambda state, _: advance @ state, initial=np.eye(n + m)[:, n:])
        return np.linspace(0, stop, 401), np.moveaxis(np.hstack([self.C, self.D]) @ np.array(list(moves)), 0, -1)

    def __repr__(self) -> str:
        sizes = f"{len(self.states)} states, {len(self.inputs)} inputs, {len(self.outputs)} outputs"
        return f"<Linearisation of {self.name}: {sizes}>"


def _undotted(paths: Sequence[str]) -> list[str]:
    labels: list[str] = []
    for path in paths:
        label = path.replace(".", "_")
        while label in labels:
            label += "_"
        labels.append(label)
    return labels


@np.errstate(all="ignore")
def linearise(
    block: Plant,
    *,
    inputs: Paths = (),
    outputs: Paths | None = None,
    states: Paths | None = None,
    at: Any = None,
    params: Mapping[str, Any] | None = None,
    time: float | str | None = None,
    delay_states: int | None = None,
) -> Linearisation:
    """The exact linear model around `at`: a steady state, a dict of states and inputs, or the end of a run.

    Without `at`, it is taken at the plant's steady state. `inputs` are free inputs, parameters, or the discrete
    variables at which sampled loops are opened. `outputs` are any variables, or else the states, whose order `states`
    gives. A transport delay is refused, unless `delay_states` says how many states are to stand for each.
    """
    driving = names("inputs", inputs)
    delay_states = None if delay_states is None else whole("delay_states", delay_states, 1)
    plant, point = _operating_point(block, at, params, time, driving)
    plant.warn_of_ranges([point], "at the operating point")
    model = plant.model
    u_rows = plant.distinct_rows("inputs", driving, [Vec.P, Vec.D], "free inputs, parameters and discrete variables")
    x_names, x_rows = plant.state_order(states)
    x_names = [plant.name(row) for row in x_rows] if states is None else x_names
    observed = x_names if outputs is None else plant.paths("outputs", outputs)
    sources = [each.source for each in model.delays]
    column = ca.vertcat(
        rows_of(plant.written([model.equations.ode]), x_rows), plant.expression(observed), plant.written(sources)
    )
    alg = plant.written([model.equations.alg])
    _refuse_hidden_paths(plant, ca.vertcat(column, alg), u_rows)
    w_rows = [plant.rows[Vec.U][each.row] for each in model.delays]
    jacobian = _jacobian(plant, column, alg, [*x_rows, *u_rows, *w_rows], point)
    values = Evaluator(plant.symbols, column)(point)
    n, m, end = len(x_rows), len(u_rows), len(x_rows) + len(observed)
    motion, readings, drift = jacobian[:n], jacobian[n:end], values[:n]
    at_point = dict(zip([*observed, *x_names, *driving], [*values[n:end], *point[x_rows + u_rows]], strict=True))
    units = {"time": model.time_unit.text} | {path: model.unit(path) for path in at_point}
    if jacobian[:end, n + m :].any() and jacobian[end:].any():
        if delay_states is None:
            raise ModelError(
                f"{model.name}: A, B, C and D cannot hold the transport delay in {model.delays[0].origin}\n"
                "Give delay_states, such as 8, to stand for each delay by that many states."
            )
        durations = Evaluator(plant.symbols, plant.written([each.duration for each in model.delays]))(point)
        motion, delayed = with_delays(motion, jacobian[end:], durations, delay_states)
        readings = np.insert(readings[:, : n + m], [n] * (len(motion) - n), 0, axis=1) + readings[:, n + m :] @ delayed
        x_names = x_names + [f"delay{k}[{node}]" for k in range(len(sources)) for node in range(delay_states)]
        n, drift = len(motion), np.pad(drift, (0, len(motion) - n))
    A, B, C, D = (each[:, columns] + 0.0 for each in (motion, readings) for columns in (slice(n), slice(n, n + m)))
    labels = tuple(x_names), tuple(driving), tuple(observed)
    point_values = {path: float(value) for path, value in at_point.items()}
    return Linearisation(model.name, A, B, C, D, drift, *labels, point_values, units)


def _operating_point(
    block: Plant, at: Any, params: Mapping[str, Any] | None, time: Any, driving: list[str]
) -> tuple[OperatingPoint, Array]:
    if isinstance(at, SteadyState):
        problem = at._problem
        varied = [problem.plant.name(row) for row in [*problem.free, *([] if problem.wrt is None else [problem.wrt])]]
        given = {path: value for path, value in at.params.items() if path in at._plant.params or path in varied}
        params = _overlaid(at, given, params)
        time = f"{at._plant.time!r} {at._plant.model.time_unit.text}" if time is None and at._plant.time else time
    elif isinstance(at, Result):
        params = _overlaid(at, at.params, params)
        time = f"{float(at.time[-1])!r} {at.units['time']}" if time is None else time
    plant = operating_point(block, params, time=time, varied=driving, complete=not isinstance(at, Result | dict))
    point = plant.moved("at", at)
    if isinstance(at, Result):
        _check_whole(plant, at)
        for path in (path for path in plant.model.free_inputs if path in at and (plant.place(path) or ())):
            point[plant.row("at", path, [Vec.P], "inputs")] = at[path][-1]
    unset = [row for row, value in zip(plant.rows[Vec.P], plant.p, strict=True) if np.isnan(value)]
    named = {plant.place(path) for path in (at or ()) if path in plant.model.entries}
    if missing := [plant.variables[row].path for row in unset if (row, 1) not in named]:
        raise InputError(f"{plant.model.name}: nothing determines {listing(missing)}. Give a value in params")
    if at is None:
        found = solved(posed(plant, None, (), None, None, (), notice=time is None), guessed=False, washout=False)
        return plant, found._point
    held = SteadyProblem(plant, frozen=[*plant.rows[Vec.X], *plant.rows[Vec.D]]).at(point)
    y, is_solved = newton(held, point[held.rows])
    if not is_solved:
        raise InputError(f"{plant.model.name}: at that point, {held.labels[int(held.misfit(y).argmax())]}")
    return plant, held.point(y)


def _check_whole(plant: OperatingPoint, at: Result) -> None:
    """Refuse a run that did not keep all of its last point, since start values would silently replace the rest."""
    kept = {place[0] for path in at if path in plant.model.entries and (place := plant.place(path))}
    fed = [model_of(at).inputs[row].path for row in request_of(at).driven]
    inputs = [place[0] for path in fed if path in plant.model.free_inputs and (place := plant.place(path))]
    lacking = [plant.name(row) for row in [*plant.rows[Vec.X], *plant.rows[Vec.D], *inputs] if row not in kept]
    if request_of(at).outputs is not None and lacking:
        raise InputError(f"at: the run did not keep {listing(lacking)}. Make it without `outputs`")


def _overlaid(at: Any, given: Mapping[str, Any], params: Mapping[str, Any] | None) -> dict[str, Any]:
    """The params of a result, less those that the user sets anew under any name."""
    model = at._plant.model if isinstance(at, SteadyState) else model_of(at)
    anew = {model.entry(path)[1:3] for path in params or () if path in model.entries}
    kept = {
        path: value for path, value in given.items() if path not in model.entries or model.entry(path)[1:3] not in anew
    }
    return kept | dict(params or {})


def _refuse_hidden_paths(plant: OperatingPoint, column: SX, u_rows: list[int]) -> None:
    """Refuse couplings that A, B, C and D cannot represent: input derivatives, jumps of states, and sampling."""
    model = plant.model
    read = set(plant.read_by(column))
    for row, source in model.input_slopes.items():
        place = plant.place(model.inputs[source].path) if model.inputs[source].role == Role.INPUT else None
        if plant.rows[Vec.U][row] in read and place and place[0] in u_rows:
            raise ModelError(f"{model.name}: A, B, C and D cannot hold the derivative of {model.inputs[source].path}")
    problem = SteadyProblem(plant)
    ticks = problem.ticks
    sources = [set(plant.read_by(problem.resting([each.value]))) for _, each, _ in ticks]
    moved = {*plant.rows[Vec.X], *plant.rows[Vec.Z], *u_rows, *(plant.rows[Vec.U][each.row] for each in model.delays)}
    for _ in ticks:
        moved |= {row for (_, _, row), each in zip(ticks, sources, strict=True) if each & moved}
    for action, _, row in ticks:
        if row in plant.rows[Vec.X]:
            raise ModelError(f"{model.name}: A, B, C and D cannot hold the jumps of a state in {action.origin}")
    if sampled := sorted({row for _, _, row in ticks if row in moved & read and row not in u_rows}):
        paths = [plant.name(row) for row in sampled]
        raise ModelError(
            f"{model.name}: A, B, C and D cannot hold the sampling of {listing(paths)}.\n"
            f"Open the loop there with inputs={paths}. steady_state gives the eigenvalues of the closed loop."
        )


def _jacobian(plant: OperatingPoint, column: SX, alg: SX, rows: list[int], point: Array) -> Array:
    """The Jacobian of a column by some rows of a point, with the algebraic unknowns following their equations."""
    name, count = plant.model.name, alg.numel()
    varied = [*plant.rows[Vec.Z], *rows]
    whole = ca.vertcat(alg, column)
    evaluate = Evaluator(plant.symbols, ca.jacobian(whole, rows_of(plant.symbols, varied)))
    matrix = evaluate.dense(point)
    if (bad := np.flatnonzero(~np.isfinite(matrix).all(axis=0))).size:
        where = listing(plant.shown(varied[k], point[varied[k]]) for k in bad)
        raise InputError(f"{name} has no finite derivative at {where}")
    variables = [plant.variables[row] for row in varied]
    sizes = Equations(plant.symbols, whole, varied, variables, np.zeros(len(varied)), point).weights(point[varied])
    nudge = np.zeros(len(point))
    nudge[varied] = 1e-10 * sizes * np.random.default_rng(0).uniform(0.2, 1, len(varied))
    jump = np.abs(evaluate.dense(point + nudge) - evaluate.dense(point - nudge)) * sizes
    smooth = 0.1 * np.abs(evaluate.dense(point + 100 * nudge) - evaluate.dense(point - 100 * nudge)) * sizes
    corners = (jump > smooth) & (jump > 1e-4 * (np.abs(matrix) * sizes).max(axis=1, keepdims=True, initial=0))
    if (bent := np.flatnonzero(corners.any(axis=0))).size:
        paths = listing(plant.variables[varied[k]].path for k in bent)
        warn(plant, f"this point lies on a limit or a switch, so the slopes by {paths} differ on its two sides")
    try:
        following = np.linalg.solve(matrix[:count, :count], matrix[:count, count:])
    except np.linalg.LinAlgError:
        unknowns = listing(each.path for each in plant.model.algebraics)
        raise InputError(f"{name}: the algebraic equations for {unknowns} are singular at this point") from None
    return matrix[count:, count:] - matrix[count:, :count] @ following
