"""The reference solution: a plant's explicit equations, integrated by scipy in short steps from one event to the next.

Nothing here or in the parts imports plantwire.
"""

import bisect
import hashlib
import heapq
import itertools
import math
import os
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.integrate import LSODA, Radau
from scipy.optimize import brentq

from trials.plant import Plant

Array = NDArray[np.float64]
Values = dict[str, float]

CACHE = Path(__file__).parent.parent / "build" / "trials"


def _root(function: Callable[[float], float], low: float, high: float) -> float:
    return float(brentq(function, low, high, xtol=1e-16 * (high - low), rtol=1e-15, maxiter=300))


def _positive_root(function: Callable[[float], float], low: float, high: float) -> float:
    return math.exp(_root(lambda x: function(math.exp(x)), math.log(low), math.log(high)))


FUNCTIONS: dict[str, object] = {
    **{name: getattr(math, name) for name in ("pi", "sin", "cos", "tanh", "exp", "log", "sqrt")},
    "minimum": min,
    "maximum": max,
    "clip": lambda x, low, high: min(max(x, low), high),
    "root": _root,
    "positive_root": _positive_root,
}


class Effort(NamedTuple):
    """The relative tolerance, and by how much the plant's own longest step is divided."""

    rtol: float
    division: float


FIRST, TIGHT, TIGHTEST = Effort(1e-8, 1), Effort(1e-10, 4), Effort(1e-11, 9)

_MOST_STEPS = 400_000
_ECHO = -1  # in the agenda: a stop at which an earlier jump comes out of a transport delay
_SAME_INSTANT = 1e-11  # of the run
_NEAR_A_CROSSING = 1e-3  # of the pace: a row this close to a state event may fall on either side of it


class Unsettled(Exception):
    """The reference cannot say what is right."""


class Solution(NamedTuple):
    """Each judged variable in its own unit, as (row, variable). `low` and `high` differ where a row is on a jump."""

    low: Array
    high: Array
    least: Array
    most: Array
    """The extremes of each variable over the run, also between rows."""


def source(plant: Plant) -> str:
    """The reference equations. `x` has the states, and `q` the discrete variables."""
    names = {kind: [each.name for each in plant.lines if each.kind == kind] for kind in ("state", "discrete")}
    body = [f"[{', '.join(names['state'])}] = x", f"[{', '.join(names['discrete'])}] = q"]
    body += [f"{each.name} = {each.value}" for each in plant.lines if each.kind == "algebraic"]
    conditions = ", ".join(condition for condition, _ in plant.triggered)
    functions = {
        "start(time)": [*(f"{each.name} = {each.value}" for each in plant.lines), "return locals()"],
        "values(time, x, q)": [*body, f"conditions = [{conditions}]", "return locals()"],
        "rates(time, x, q)": [*body, "return [", *(f"    {plant.rates[name]}," for name in names["state"]), "]"],
    }
    constants = [f"{name} = {value!r}" for name, value in plant.constants.items()]
    return "\n".join([*constants, *("\n    ".join([f"\ndef {head}:", *lines]) for head, lines in functions.items())])


def solution(plant: Plant, effort: Effort, factors: Mapping[str, float] | None = None) -> Solution:
    """The solution, with the parameters at the paths in `factors` multiplied by them. It is kept on disk."""
    run = plant.times(), plant.pace, plant.max_step, plant.smallest, [(each.name, each.scale) for each in plant.judged]
    problem = source(plant), plant.scheduled, plant.triggered, run, effort, factors
    key = hashlib.sha256(Path(__file__).read_bytes() + repr(problem).encode()).hexdigest()
    file = CACHE / f"{plant.seed}-{key[:16]}.npz"
    if file.exists():
        with np.load(file) as stored:
            return Solution(**stored)
    try:
        found = Integration(plant, effort, factors or {}, LSODA).solve()
    except Unsettled:
        found = Integration(plant, effort, factors or {}, Radau).solve()
    CACHE.mkdir(parents=True, exist_ok=True)
    partial = file.with_suffix(f".{os.getpid()}.npz")
    np.savez(partial, **found._asdict())
    partial.replace(file)
    return found


class Integration:
    """One run. It keeps every step's interpolant, for the rows and for transport delays."""

    def __init__(self, plant: Plant, effort: Effort, factors: Mapping[str, float], method: Any) -> None:
        self.plant, self.effort, self.method = plant, effort, method
        self.names: dict[str, Any] = {**FUNCTIONS, "past": self._past}
        exec(source(plant), self.names)
        for path, factor in factors.items():
            self.names[path.replace(".", "_")] *= factor
        self.states = [each.name for each in plant.lines if each.kind == "state"]
        self.discrete = [each.name for each in plant.lines if each.kind == "discrete"]
        self.judged = [each.name for each in plant.judged]
        self.ends: list[float] = []
        self.steps: list[tuple[Callable[[float], Array], list[float]]] = []
        self.seen: list[list[float]] = []
        self.crossings: list[float] = []
        self.held: list[bool] = []  # each condition, at the end of the last step or instant
        self.first: Values = {}
        self.looking_back = False
        # Entries are (time, order, delay, assignments). The order is that of the parts, and so of the data flow.
        self.agenda = [(time, k, after, values) for k, (time, after, values) in enumerate(plant.scheduled)]
        heapq.heapify(self.agenda)

    def solve(self) -> Solution:
        self.first = self.names["start"](0.0)
        time, end = 0.0, self.plant.stop * (1 + 100 * _SAME_INSTANT)
        now = self._evaluate(time, self.first)
        self.held = now["conditions"]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a solver that fails says so in its status
            while time < end:
                now = self._instant(time, now)
                time, now = self._advance(time, min(self.agenda[0][0], end) if self.agenda else end, now)
        rows = [self._around(each) for each in self.plant.times()]
        seen = np.vstack([*rows, self.seen])
        factor, offset = np.array([(each.scale.unit.factor, each.scale.unit.offset) for each in self.plant.judged]).T
        parts = [each.min(axis=0) for each in rows], [each.max(axis=0) for each in rows], seen.min(0), seen.max(0)
        return Solution(*((np.array(each) - offset) / factor for each in parts))

    def _evaluate(self, time: float, known: Values) -> Any:
        return self.names["values"](
            time, [known[name] for name in self.states], [known[name] for name in self.discrete]
        )

    def _work_out(self, assignments: Mapping[str, str], now: Values) -> Values:
        return {name: eval(text, self.names, now) for name, text in assignments.items()}

    def _instant(self, time: float, now: Any) -> Any:
        """Make what is due, and then act on each condition that has turned true, until none does."""
        before, due = self.held, []
        while self.agenda and self.agenda[0][0] <= time + _SAME_INSTANT * self.plant.stop:
            due.append(heapq.heappop(self.agenda))
        for _, order, after, assignments in sorted(due, key=lambda entry: entry[1]):
            values = self._work_out(assignments, now)
            if after:
                heapq.heappush(self.agenda, (time + after, order, 0, {k: repr(v) for k, v in values.items()}))
            else:
                now = self._evaluate(time, now | values)
        if not time or now["conditions"] != before or any(order != _ECHO for _, order, _, _ in due):
            for delay in self.plant.delays:
                heapq.heappush(self.agenda, (time + delay, _ECHO, 0, {}))
        for _ in range(100):
            before = [was and holds for was, holds in zip(before, now["conditions"], strict=True)]
            if before == now["conditions"]:
                self.held = before
                return now
            turned = next(k for k, holds in enumerate(now["conditions"]) if holds and not before[k])
            before[turned] = True
            now = self._evaluate(time, now | self._work_out(self.plant.triggered[turned][1], now))
        raise Unsettled("the events of one instant do not end")

    def _advance(self, start: float, end: float, now: Any) -> tuple[float, Any]:
        """Integrate to `end`, or to where a condition turns true."""
        plant, rates, values = self.plant, self.names["rates"], self.names["values"]
        q, x = [now[name] for name in self.discrete], [now[name] for name in self.states]
        longest = min([plant.max_step, plant.stop / 200, *(each / 2 for each in plant.delays)]) / self.effort.division

        def slopes(t: float, y: Array) -> list[float]:
            return [*rates(start + t, y.tolist()[:-1], q), 1.0]

        # The solver's time counts from `start`, where it may need steps below the rounding of the plant's time. Its
        # last state is the time itself, so that there always is one.
        tolerances = [*(self.effort.rtol * plant.smallest[name] for name in self.states), plant.stop]
        options = {"t_bound": end - start, "rtol": self.effort.rtol, "atol": tolerances, "max_step": longest}
        solver = self.method(slopes, 0.0, [*x, 0.0], first_step=1e-6 * min(longest, end - start), **options)
        for count in itertools.count(1):
            if solver.status != "running":
                break
            if count % 1000 == 0 and not solver.njev and solver.t < 0.01 * count * longest:
                solver = Radau(slopes, solver.t, solver.y, **options)  # LSODA misses stiffness where all is at rest
            try:
                failure = solver.step()
            except (ArithmeticError, ValueError) as error:
                failure = str(error)
            if failure or len(self.steps) > _MOST_STEPS:
                raise Unsettled(f"scipy stops at {start + solver.t:g} s: {failure or 'too many steps'}")
            self.ends.append(start + solver.t)
            self.steps.append((_shifted(solver.dense_output(), start), q))
            now = values(self.ends[-1], solver.y.tolist()[:-1], q)
            if self._has_turned(now):
                self.ends[-1] = self._crossing(start + solver.t_old, self.ends[-1])
                return self.ends[-1], self._at(self.ends[-1])
            self.held = now["conditions"]
            self.seen.append([now[name] for name in self.judged])
        return end, now

    def _has_turned(self, now: Any) -> bool:
        return any(holds and not held for held, holds in zip(self.held, now["conditions"], strict=True))

    def _crossing(self, early: float, late: float) -> float:
        while late - early > 1e-14 * self.plant.stop:
            middle = (early + late) / 2
            early, late = (early, middle) if self._has_turned(self._at(middle)) else (middle, late)
        self.crossings.append(late)
        return late

    def _at(self, time: float) -> Any:
        interpolant, q = self.steps[min(bisect.bisect_left(self.ends, time), len(self.steps) - 1)]
        return self.names["values"](time, interpolant(time).tolist()[:-1], q)

    def _past(self, name: str, time: float, present: float) -> float:
        """What a variable was. It must not itself come straight from a delay, whose past is not worked out again."""
        if not self.first or self.looking_back:
            return present
        if time <= 0:
            return self.first[name]
        self.looking_back = True
        try:
            return float(self._at(time)[name])
        finally:
            self.looking_back = False

    def _around(self, time: float) -> Array:
        """The judged variables at a row, and on both sides of any jump that is too near to tell from it."""
        tiny, near = 10 * _SAME_INSTANT * self.plant.stop, _NEAR_A_CROSSING * self.plant.pace
        shifts = [0, *self.plant.delays]
        instants = [time, *(each + lag for each in self.crossings for lag in shifts if abs(each + lag - time) < near)]
        found = [self._at(each + side) for each in instants for side in (-tiny, tiny) if each + side > 0]
        return np.array([[each[name] for name in self.judged] for each in (found if time else [*found, self.first])])


def _shifted(interpolant: Callable[[float], Array], start: float) -> Callable[[float], Array]:
    return lambda time: interpolant(time - start)
