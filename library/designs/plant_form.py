"""A plant as x' = f + g u in the coordinates of a design, with the user's own formulas over its variables."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import casadi as ca
import numpy as np

from plantwire.blocks import InputError, Species
from plantwire.blocks.errors import listing
from plantwire.compose import Model
from plantwire.compose.dae.model import SX, Array
from plantwire.library.designs.arguments import Plant, design_model, paths_of, range_of
from plantwire.library.designs.formulas import trace
from plantwire.library.designs.law import Law, Limits, flat_name
from plantwire.library.designs.report import AssumptionError
from plantwire.studies import control_affine

Values: TypeAlias = float | Sequence[float] | Mapping[str, float]
"""One number for all, a list in their order, or a dict by path."""

State: TypeAlias = Sequence[float] | Mapping[str, float] | Array

SAMPLES = 256
"""A property that should hold in a region is tried at its corners and at this many points inside."""

_NEWTON_STEPS = 80
_MAY_BE_NUMBERS = ("gains", "damping")


class PlantForm:
    """The symbols `x`, `u`, `w` (other inputs), `p` and `z` (unknowns of `alg`), and `f` and `g` over them.

    `states` may be any variables that are linear in the plant's own states and determine them, such as the sum of two,
    or a temperature in degC. `formulas` are functions of the variables, and with a second argument, of their targets.
    """

    def __init__(
        self,
        method: str,
        block: Plant,
        *,
        inputs: str | Iterable[str],
        outputs: Iterable[str] = (),
        states: Iterable[str] | None = None,
        params: Mapping[str, Any] | None = None,
        formulas: Mapping[str, tuple[Any, int]] | None = None,
    ) -> None:
        self.method = method
        self.model = model = design_model(block, params)
        self.inputs = paths_of("inputs", inputs)
        own = [model.system.shortest_name(each.path) for each in model.states]
        self.states = own if states is None else paths_of("states", states)
        if len(self.states) != len(own) or not own:
            fault = f"{model.name} has {len(own)} ({listing(own)}), and states names {len(self.states)}"
            raise AssumptionError(method, "a coordinate for each of at least one state", fault)
        for name, (given, _) in (formulas or {}).items():
            if not (given is None or callable(given) or name in _MAY_BE_NUMBERS):
                raise InputError(f"{name} is a function of the variables, such as lambda x: x['level'], not {given!r}")
        self._traced = {name: trace(name, *each) for name, each in (formulas or {}).items() if callable(each[0])}
        used = [path for each in self._traced.values() for _, path in each.reads]
        paths = [*self.states, *outputs, *used]
        self._affine = affine = control_affine(model, inputs=self.inputs, outputs=[*dict.fromkeys(paths)], loops=True)
        self._rows = [affine.names["y"].index(path) for path in self.states]
        self.nominals = np.array([model.entry(path).variable.nominal for path in self.states])
        self.x = ca.vcat([ca.SX.sym(path) for path in self.states])
        self.u, self.w, self.p, self.z = affine.u, affine.w, affine.p, ca.SX(affine.z)
        self.names, self.defaults = affine.names, affine.defaults
        slope, self._own_states = self._change_of_coordinates(affine.h[self._rows])
        parts = [slope @ affine.f, slope @ affine.g, affine.h + affine.k @ self.u, ca.SX(affine.alg)]
        self.f, self.g, values, self.alg = ca.substitute(parts, [affine.x], [self._own_states])
        self.variables = dict(zip(affine.names["y"], ca.vertsplit(values), strict=True))
        self.variables |= dict(zip(self.states, ca.vertsplit(self.x), strict=True))
        coordinates = ca.Function("start", [affine.x, self.p], [affine.h[self._rows]])
        self.start: Array = coordinates(self.defaults["x"], self.defaults["p"]).full().ravel()

    def _change_of_coordinates(self, chosen: SX) -> tuple[SX, SX]:
        """The Jacobian of the coordinates by the plant's own states, and those states in terms of the coordinates."""
        affine = self._affine
        slope = ca.jacobian(chosen, affine.x)
        moving = ca.vertcat(self.w, self.z)
        is_linear = not ca.depends_on(slope, affine.x) and not (moving.numel() and ca.depends_on(chosen, moving))
        if not is_linear or not affine.k[self._rows, :].is_zero():
            fault = f"{listing(self.states)} are not. Choose others as states"
            raise AssumptionError(self.method, "coordinates that are linear in the plant's own states", fault)
        numbers = ca.Function("slope", [self.p], [slope])(self.defaults["p"]).full()
        if np.linalg.matrix_rank(numbers / np.maximum(abs(numbers).max(axis=1, keepdims=True), 1e-300)) < len(numbers):
            fault = f"{listing(self.states)} depend on one another. Choose others as states"
            raise AssumptionError(self.method, "coordinates that determine the state", fault)
        offset = ca.substitute(chosen, affine.x, ca.SX.zeros(affine.x.numel()))
        return slope, ca.solve(slope, self.x - offset)

    def law(self) -> Law:
        """A law that may use these symbols."""
        law = Law.over(self._affine)
        law.stands_for(self.x, self.states)
        return law

    def formula(self, name: str, shape: tuple[int, int], target: tuple[SX, SX] | None = None) -> SX | None:
        """The user's formula of this name, if there is one. `target` has the x and z of its second argument."""
        if name not in self._traced:
            return None
        value, symbols, reads = self._traced[name]
        if ca.depends_on(ca.vcat([ca.SX(1), *(self.variables[path] for _, path in reads)]), ca.vertcat(self.u, self.z)):
            raise InputError(f"{name} may read only what the states give directly, and not {listing(self.inputs)}")
        meant = [
            self.at(self.variables[path], *target) if which and target else self.variables[path]
            for which, path in reads
        ]
        value = ca.substitute(value, symbols, ca.vcat([ca.SX(0, 1), *meant]))
        if value.shape != shape:
            raise InputError(
                f"{name} must give {shape[0]} by {shape[1]} values, not {value.size1()} by {value.size2()}"
            )
        return value

    def at(self, expression: SX, x: SX, z: SX) -> SX:
        """An expression at another point."""
        return ca.substitute(expression, ca.vertcat(self.x, self.z), ca.vertcat(x, z))

    def jacobian(self, expression: SX) -> SX:
        """The Jacobian of a column with respect to x, with z following its algebraic equations."""
        direct = ca.jacobian(expression, self.x)
        if not self.z.numel():
            return direct
        follows = ca.solve(ca.jacobian(self.alg, self.z), ca.jacobian(self.alg, self.x))
        return direct - ca.jacobian(expression, self.z) @ follows

    def evaluator(self, *expressions: SX) -> "Evaluator":
        """A function from a state to the values of expressions in x, at the design's other inputs and parameters."""
        fixed = [ca.vertcat(self.w, self.p)], [ca.SX(np.append(self.defaults["w"], self.defaults["p"]))]
        *values, alg = ca.substitute([*map(ca.SX, expressions), self.alg], *fixed)
        return Evaluator(self, ca.Function("values", [self.x, self.z], values), alg)

    def numbers(self, expression: SX, x: Array) -> Array:
        """The value of an expression at a state, as a matrix."""
        return self.evaluator(expression)(x)[0]

    def over(self, expression: SX, points: Array) -> Array:
        """The value of a column at each point, in rows."""
        return self.evaluator(ca.vec(expression)).rows(points)

    def start_params(self, x: State) -> dict[str, float]:
        """The `params` that start the plant at these coordinates."""
        values = self.numbers(self._own_states, in_order("the state", x, self.states, self.model))
        return dict(zip(self.names["x"], values.ravel().tolist(), strict=True))

    def region(self, around: Sequence[Array], bounds: Mapping[str, Limits] | None) -> Array:
        """Points of the box of `bounds`. Where it has none, the box reaches a little beyond the states `around`."""
        variables = [self.model.entry(path).variable for path in self.states]
        low, high = np.min(around, axis=0), np.max(around, axis=0)
        size = np.maximum(abs(low), abs(high))
        margin = 1e-3 * np.where(size > 0, size, self.nominals)
        low = np.maximum(np.where(low > 0, low * 0.999, low - margin), [each.low for each in variables])
        high = np.minimum(np.where(high < 0, high * 0.999, high + margin), [each.high for each in variables])
        if not isinstance(bounds, Mapping | None):
            raise InputError(f"bounds is a dict from the paths of states to pairs (low, high), not {bounds!r}")
        for path, ends in (bounds or {}).items():
            row = place(path, self.states, self.model, "bounds")
            if not isinstance(ends, Sequence) or len(ends) != 2:
                raise InputError(f"the bounds of {path} are a pair (low, high), not {ends!r}")
            for side, end in zip((low, high), ends, strict=True):
                side[row] = side[row] if end is None else variables[row].number(end)
            if not -np.inf < low[row] <= high[row] < np.inf:
                raise InputError(
                    f"the bounds of {path} must be finite and in order, but are {low[row]:g}, {high[row]:g}"
                )
        corners = itertools.islice(itertools.product(*zip(low, high, strict=True)), SAMPLES)
        inside = np.random.default_rng(0).uniform(low, high, (SAMPLES, len(low)))
        return np.vstack([np.clip(around, low, high), list(corners), inside])

    def limits(self, given: Limits | Mapping[str, Limits] | None) -> list[tuple[float, float]]:
        """The limits of each input: the user's, as one pair for all or by path, within the plant's own."""
        pairs = given if isinstance(given, Mapping) else dict.fromkeys(self.inputs, given)
        ends = [self._affine.limits[path] for path in self.inputs]
        for path, pair in pairs.items():
            row = place(path, self.inputs, self.model, "limits")
            (low, high), (least, most) = range_of(self.model, path, "limits", pair), ends[row]
            if low > most or high < least:
                raise InputError(f"limits: {path} can only go from {least:g} to {most:g}, not {low:g} to {high:g}")
            ends[row] = max(low, least), min(high, most)
        return ends

    def shown(self, x: Array) -> str:
        """A state, for a message."""
        return listing(f"{path} = {value:.6g}" for path, value in zip(self.states, x, strict=True))


class Evaluator:
    """Expressions of a `PlantForm` as a function of the state alone. It can be pickled."""

    def __init__(self, form: PlantForm, function: Any, alg: SX) -> None:
        self.states, self._function = form.states, function
        self._published = dict(form.model.system.published)
        self._guess = form.defaults.get("z", np.empty(0))
        self._alg = None
        if form.z.numel():
            step = ca.solve(ca.jacobian(alg, form.z), alg)
            self._alg = ca.Function("newton", [form.z, form.x], [step])

    def __call__(self, x: State) -> list[Array]:
        if isinstance(x, Mapping):
            given = {self._published.get(path, path): value for path, value in x.items()}
            if missing := [path for path in self.states if self._published.get(path, path) not in given]:
                raise InputError(f"the state has no value for {listing(missing)}")
            x = [given[self._published.get(path, path)] for path in self.states]
        point = in_order("the state", x, self.states)
        return [each.full() for each in self._function.call([point, self._unknowns(point[None])])]

    def rows(self, points: Array) -> Array:
        """The first expression, a column, at each of the points."""
        return self._function.map(len(points))(points.T, self._unknowns(points)).full().T  # type: ignore[no-any-return]

    def _unknowns(self, points: Array) -> Array:
        """A column of z for each point, by Newton's method; NaN where that fails.

        All points iterate in one call. The shared solver takes them one by one, in sixty times as long.
        """
        z = np.tile(self._guess[:, None], len(points))
        if self._alg is None:
            return z
        newton = self._alg.map(len(points))
        for count in range(_NEWTON_STEPS):
            step = newton(z, points.T).full()
            is_done = (abs(step) <= 1e-11 * (abs(z) + abs(self._guess[:, None]))).all(axis=0)
            if is_done.all():
                break
            # At first no unknown may change sign, since a negative concentration or temperature is no valid root.
            z = np.where((count < _NEWTON_STEPS / 4) & ((z - step) * z < 0), z / 3, z - step)
        return np.where(is_done, z, np.nan)


def elements(model: Model, paths: Iterable[str]) -> list[Species]:
    """The elements of a controller's vector that stands for these variables of the plant."""
    return [Species(flat_name(path), model.unit(path) or None, model.entry(path).variable.nominal) for path in paths]


def place(path: str, paths: Sequence[str], model: Model, word: str) -> int:
    """The position of a variable among some, under whichever of its names."""
    own = [model.entry(each).variable.path for each in paths]
    if model.entry(path).variable.path not in own:
        raise InputError(f"{word}: {path} is not among {listing(paths, 20)}")
    return own.index(model.entry(path).variable.path)


def in_order(word: str, given: Any, paths: Sequence[str], model: Model | None = None) -> Array:
    """`Values` as an array. A dict leaves zero for what it does not name."""
    if isinstance(given, Mapping) and model:
        rows = {place(path, paths, model, word): value for path, value in given.items()}
        given = [rows.get(row, 0) for row in range(len(paths))]
    try:
        values = np.array(given, dtype=float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.shape not in ((), (len(paths),)) or not np.isfinite(values).all():
        raise InputError(f"{word} takes a finite number for each of {listing(paths, 20)}, not {given!r}")
    return np.broadcast_to(values, len(paths)).copy()
