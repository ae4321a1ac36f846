"""The symbolic f and g of x' = f(x) + g(x) u, from an assembled plant."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from plantwire.blocks import InputError, ModelError
from plantwire.blocks.errors import listing, located
from plantwire.blocks.variables import Role
from plantwire.compose import Model
from plantwire.compose.dae.dependence import depends, reads
from plantwire.compose.dae.layout import Vec
from plantwire.compose.dae.model import SX, Array
from plantwire.compose.flat.forms import rows_of
from plantwire.compose.numerics.equations import Evaluator
from plantwire.files.saving import FilePath
from plantwire.files.writing import write_table
from plantwire.studies.steady.limits import without_limits
from plantwire.studies.steady.operating_point import OperatingPoint, Paths, Plant, names, operating_point
from plantwire.views.steady import plot_fields

ASSUMPTION = "the form x' = f(x) + g(x) u assumes"


@dataclass(frozen=True, eq=False, repr=False)
class ControlAffine:
    """x' = f + g u and y = h + k u, in CasADi's symbols. They hold while each input is within its `limits`.

    `w` has the other inputs, the discrete variables and the time, and `p` the parameters, as far as they are read.
    `names`, `units` and `defaults` have an entry for each of "x", "u", "w", "p", "z" and "y".
    """

    model: Model
    x: SX
    u: SX
    w: SX
    p: SX
    z: SX
    f: SX
    g: SX
    h: SX
    k: SX
    alg: SX
    names: dict[str, list[str]]
    units: dict[str, list[str]]
    defaults: dict[str, Array]
    limits: dict[str, tuple[float, float]]

    @property
    def time_unit(self) -> str:
        return str(self.model.time_unit.text)

    def function(self, *expressions: SX) -> Any:
        """A `casadi.Function` of (x, u, w, p), and of z where there is an algebraic loop."""
        symbols = [self.x, self.u, self.w, self.p, *([self.z] if self.z.numel() else [])]
        return ca.Function("affine", symbols, list(expressions))

    def index(self, path: str) -> tuple[str, int]:
        """Where a variable is, under any of its names: "x", "u", "w", "p", "z" or "y", and the row."""
        entries = self.model.entries
        wanted = None if path == "time" else self.model.entry(path)[1:]
        for key, paths in self.names.items():
            for row, each in enumerate(paths):
                if each == path or (each in entries and entries[each][1:] == wanted):
                    return key, row
        raise InputError(f"the control-affine form of {self.model.name} does not read {path}")

    def to_frame(self) -> Any:
        """A pandas DataFrame of f beside g, and h beside k, at the default values."""
        import pandas as pd

        whole = ca.blockcat([[self.f, self.g], [self.h, self.k]])
        evaluate = self.function(whole)
        values = evaluate(*(self.defaults[key] for key in "xuwpz"[: evaluate.n_in()])).full()
        rows = [*(f"der({path})" for path in self.names["x"]), *self.names["y"]]
        return pd.DataFrame(values, index=pd.Index(rows, name="of"), columns=["drift", *self.names["u"]])

    def save(self, file: FilePath) -> None:
        """Write that table to .csv, .csv.gz, .xlsx or .parquet."""
        write_table(file, {name: column.tolist() for name, column in self.to_frame().reset_index().items()})

    def plot(self, file: FilePath | None = None) -> Any:
        """A matplotlib figure of that table, saved to `file` if one is given."""
        return plot_fields(self.to_frame(), self.model.name, file)

    def __repr__(self) -> str:
        return f"<ControlAffine of {self.model.name}: {self.x.numel()} states, driven by {listing(self.names['u'])}>"


def control_affine(
    block: Plant,
    *,
    inputs: Paths,
    outputs: Paths = (),
    states: Paths | None = None,
    params: Mapping[str, Any] | None = None,
    at: Any = None,
    loops: bool = False,
) -> ControlAffine:
    """Split a plant's equations into x' = f(x) + g(x) u and y = h(x) + k(x) u, with its parameters kept symbolic.

    `states` gives the order of x. A limit on an input, such as a pump's, is taken out and reported. The split is
    checked around `at`, or the start. A nonlinear algebraic loop is refused, unless `loops` keeps it as 0 = alg.
    """
    driving = names("inputs", inputs)
    if not driving:
        raise InputError("inputs must name at least one input")
    if params is None and hasattr(at, "params"):
        params = at.params
    plant = operating_point(block, params, varied=driving, complete=False)
    model, point = plant.model, plant.moved("at", at)
    observed = plant.paths("outputs", outputs)
    u_rows = plant.distinct_rows("inputs", driving, [Vec.P, Vec.D], "free inputs, parameters and discrete variables")
    x_names, x_rows = plant.state_order(states)
    labels = [*(f"der({path})" for path in x_names), *observed]
    column = ca.vertcat(rows_of(plant.written([model.equations.ode]), x_rows), plant.expression(observed))
    column, z_rows, alg = _loops(plant, column, u_rows, loops)
    _refuse_memory(plant, ca.vertcat(column, alg))
    column, limits, inside = without_limits(plant, column, u_rows, point)
    drift, gain = _split(plant, column, u_rows, inside, limits, labels)
    for path, jacobian in zip(driving, ca.horzsplit(gain), strict=True):
        if jacobian.is_zero():
            raise ModelError(f"{model.name}: {ASSUMPTION} that each input acts on the plant, and {path} does not")

    others = [row for row in plant.read_by(ca.vertcat(drift, ca.vec(gain), alg)) if row not in {*x_rows, *z_rows}]
    p_rows = [row for row in others if plant.variables[row].role == Role.PARAMETER]
    w_rows = sorted(set(others) - set(p_rows), key=lambda row: (row not in plant.rows[Vec.D], row))
    rows = {"x": x_rows, "u": u_rows, "w": w_rows, "p": p_rows, "z": z_rows}
    paths = {key: [plant.variables[row].path for row in each] for key, each in rows.items()}
    units = {key: [str(plant.variables[row].unit or "") for row in each] for key, each in rows.items()}
    known = point.copy()
    unset = np.array(plant.rows[Vec.P], dtype=int)[np.isnan(plant.p)]
    known[unset[point[unset] == plant.start[unset]]] = math.nan
    n = len(x_rows)
    return ControlAffine(
        model=model,
        **{key: rows_of(plant.symbols, each) for key, each in rows.items()},
        f=drift[:n, :],
        g=gain[:n, :],
        h=drift[n:, :],
        k=gain[n:, :],
        alg=alg,
        names=paths | {"x": x_names, "u": driving, "y": observed},
        units=units | {"y": [model.unit(path) for path in observed]},
        defaults={key: known[each] for key, each in rows.items()} | {"y": plant.values(observed, known[None])[0]},
        limits=dict(zip(driving, limits, strict=True)),
    )


def _loops(plant: OperatingPoint, column: SX, u_rows: list[int], kept: bool) -> tuple[SX, list[int], SX]:
    """The column with linear loops solved, and the unknowns and the equations of those that remain."""
    model = plant.model
    alg = plant.written([model.equations.alg])
    needed: list[int] = sorted(set().union(*reads(column, model.z)))
    pattern = reads(alg, model.z)
    while (wider := sorted(set(needed).union(*(pattern[row] for row in needed)))) != needed:
        needed = wider
    if not needed:
        return column, [], ca.SX(0, 1)
    z, alg = rows_of(model.z, needed), rows_of(alg, needed)
    jacobian = ca.jacobian(alg, z)
    if not ca.depends_on(jacobian, z):
        solution = ca.solve(jacobian, -ca.substitute(alg, z, ca.SX.zeros(len(needed))))
        return ca.substitute(column, z, ca.densify(solution)), [], ca.SX(0, 1)
    unknowns, origin = listing(model.algebraics[row].path for row in needed), model.equations.alg_origins[needed[0]]
    if ca.depends_on(alg, rows_of(plant.symbols, u_rows)):
        fault = f"a plant that is affine in its inputs, and they enter the nonlinear algebraic loop for {unknowns}"
    elif not kept:
        fault = f"explicit equations, and a nonlinear algebraic loop gives {unknowns}"
    else:
        return column, [plant.rows[Vec.Z][row] for row in needed], alg
    raise ModelError(located(f"{model.name}: {ASSUMPTION} {fault}", origin.source))


def _refuse_memory(plant: OperatingPoint, column: SX) -> None:
    model = plant.model
    for each in model.delays:
        if ca.depends_on(column, model.u[each.row]):
            raise ModelError(f"{model.name}: {ASSUMPTION} no transport delay, and there is one in {each.origin}")
    for row, source in model.input_slopes.items():
        if model.inputs[source].role == Role.INPUT and ca.depends_on(column, model.u[row]):
            fault = f"that no derivative of an input is read, and that of {model.inputs[source].path} is"
            raise ModelError(f"{model.name}: {ASSUMPTION} {fault}")


def _split(
    plant: OperatingPoint,
    column: SX,
    u_rows: list[int],
    point: Array,
    limits: Sequence[tuple[float, float]],
    labels: Sequence[str],
) -> tuple[SX, SX]:
    """The drift and the gain. Mixing flows are affine only after terms cancel, so that is tested numerically."""
    u = rows_of(plant.symbols, u_rows)
    gain = ca.densify(ca.jacobian(column, u))
    drift = ca.substitute(column, u, ca.SX.zeros(len(u_rows)))
    if not any(depends(ca.vec(gain), u)):
        return drift, gain
    reference = ca.SX(ca.DM(point[u_rows]))
    fixed = ca.substitute(gain, u, reference)
    drift = ca.substitute(column, u, reference) - fixed @ reference
    misfit = Evaluator(plant.symbols, ca.fabs(column - drift - fixed @ u))
    size = Evaluator(plant.symbols, ca.fabs(drift) + ca.fabs(fixed) @ (ca.fabs(u) + ca.fabs(reference)))
    random, (low, high), states = np.random.default_rng(0), np.array(limits).T, list(plant.rows[Vec.X])
    nominal = np.array([each.nominal for each in plant.variables])
    ranges = [plant.variables[row].low for row in states], [plant.variables[row].high for row in states]
    compared = False
    for spread in np.geomspace(0.1, 1e3, 100):
        trial = point.copy()
        moves = spread * random.random(len(states)) * random.choice([-1, 0, 1, 1], len(states))
        trial[states] = np.clip(point[states] + moves * (np.abs(point) + 0.1 * nominal)[states], *ranges)
        reach = spread * (np.abs(point) + 0.1 * nominal)[u_rows]
        trial[u_rows] = random.uniform(np.maximum(low, point[u_rows] - reach), np.minimum(high, point[u_rows] + reach))
        compared |= bool(np.isfinite(misfit(trial)).all())
        if (bent := np.flatnonzero(misfit(trial) > 1e-9 * size(trial))).size:
            row = int(bent[0])
            culprits = [plant.variables[u_rows[k]].path for k in sorted(set().union(*reads(gain[row, :].T, u)))]
            fault = f"a plant that is affine in its inputs, and {labels[row]} is not affine in {listing(culprits)}"
            remedy = "Take as the input what enters linearly, such as a flow in place of a valve's opening."
            raise ModelError(f"{plant.model.name}: {ASSUMPTION} {fault}.\n{remedy}")
    if not compared:
        raise ModelError(f"{plant.model.name}: the equations give no number near this point. Give another as `at`")
    return drift, fixed
