"""Extremum seeking: try a value, wait for the plant to settle, read its output, and choose the next value.

Dimitrova and Krastanov, "Model-based control strategies for anaerobic digestion processes", 2019.
"""

import math
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from plantwire.blocks import (
    Equations,
    Input,
    InputError,
    Output,
    Param,
    PlantwireWarning,
    discrete,
    every,
    option,
    param,
    require,
    where,
)
from plantwire.blocks.errors import warn_user
from plantwire.blocks.introspection import refuse
from plantwire.compose import Model
from plantwire.compose.dae.model import Array
from plantwire.engine.requests import duration
from plantwire.library.designs.arguments import Params, Paths, Plant, design_model, only, only_input, range_of, value_of
from plantwire.library.designs.controller import Controller
from plantwire.library.designs.line_search import DONE, EXPRESSIONS, NUMBERS, PAIRING, LineSearch, State
from plantwire.library.designs.report import AssumptionError, DesignReport, Finding
from plantwire.studies import SteadyStateError, steady_state

_METHOD = "Extremum seeking"
_SEARCHES = ("golden", "fibonacci")
_SURVEY = 17  # points of the static characteristic at which the assumptions are checked
_FINEST = 1e-12  # the smallest tolerance, relative to the bounds, by which numbers still tell two probes apart


class ExtremumSeeker(Controller, init=False):
    """Finds the `y` from `low` to `high` at which the settled `measurement` is largest. It needs no model.

    It holds each value for the time `dwell`. From `guess` it walks by `stride` until the reading falls, then narrows
    the interval from `lower` to `upper` down to `tolerance`. At last it stays at the middle, and `done` is 1.
    """

    search: str = option(default="golden", doc="'golden' or 'fibonacci'")
    minimise: bool = option(default=False, doc="seek the smallest measurement")
    guess: Param = param(doc="the first value")
    stride: Param = param(doc="the step by which it walks")
    low: Param = param(doc="lowest value")
    high: Param = param(doc="highest value")
    tolerance: Param = param(gt=0, doc="width of the last interval")
    dwell: Param = param("time", gt=0, doc="time that the plant gets to settle")
    measurement: Input = Input(default=0)
    y = Output(start=guess)
    done = Output()

    def build(self) -> None:
        if self.search not in _SEARCHES:
            refuse(self, f"takes search 'golden' or 'fibonacci', not {self.search!r}")
        first = self._search().begun(self.guess, self.stride)
        self.phase = discrete(start=first.phase, doc="0 to 2 bracket, 3 and 4 narrow, and 5 is done")
        self.best = discrete(start=first.best, doc="the value that the present one is compared with")
        self.best_reading = discrete(start=0, doc="the reading there, negated if it minimises")
        self.behind = discrete(start=first.behind, doc="while it walks, the value before the best")
        self.heading = discrete(start=first.stride, doc="the stride, with the sign of the walk")
        self.lower = discrete(start=first.lower, doc="lower end of the interval that holds the extremum")
        self.upper = discrete(start=first.upper, doc="upper end of that interval")
        self.rank = discrete(start=0, doc="probes that a Fibonacci search has left")

    def equations(self) -> Equations:
        yield require(self.low < self.high, "low must be below high")
        yield require((self.low <= self.guess) & (self.guess <= self.high), "guess must lie from low to high")
        finest = _FINEST * (abs(self.low) + abs(self.high))
        yield require(
            (self.tolerance > finest) & (abs(self.stride) > finest), "stride or tolerance is too near to zero"
        )
        now = State(
            self.phase,
            self.y,
            self.best,
            self.best_reading,
            self.behind,
            self.heading,
            self.lower,
            self.upper,
            self.rank,
        )
        after = self._search().after(now, -self.measurement if self.minimise else self.measurement)
        yield every(self.dwell, offset=self.dwell).do(*(each.set(new) for each, new in zip(now, after, strict=True)))
        yield self.done == where(self.phase >= DONE, 1, 0, event=False)

    def _search(self) -> LineSearch:
        return LineSearch(self.low, self.high, self.tolerance, self.search == "fibonacci", EXPRESSIONS)


@dataclass(frozen=True, eq=False, kw_only=True)
class SeekerReport(DesignReport):
    """The same search on the model's static characteristic, where each reading is a steady state.

    `probes` and `characteristic` have rows of the input and the output. `optimum` is the middle of the last interval,
    and `slowest` the longest time constant at a probe.
    """

    optimum: float
    output: float
    rough_interval: tuple[float, float]
    final_interval: tuple[float, float]
    slowest: float
    dwell: float
    probes: Array = field(repr=False)
    characteristic: Array = field(repr=False)


class _Characteristic:
    """A plant's steady output as a function of an input. Each search starts from the nearest known steady state."""

    def __init__(self, model: Model, driven: str, output: str) -> None:
        self.model, self.driven, self.output = model, driven, output
        self.points: dict[float, Any] = {}

    def __call__(self, value: float) -> float:
        if value not in self.points:
            self.points[value] = self._settled(value)
        return float(self.points[value][self.output])

    def time_constant(self, value: float) -> float:
        rates = -self.points[value].eigenvalues.real
        return float(1 / max(rates.min(), 1e-300)) if rates.size else 0.0

    def _settled(self, value: float) -> Any:
        working = [each for each, point in self.points.items() if not point.washed_out]
        nearest = self.points[min(working, key=lambda each: abs(each - value))] if working else None
        where = f"at {self.driven} = {value:.6g}"
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", PlantwireWarning)  # washout is a steady state like any other here
                point = steady_state(self.model, params={self.driven: value}, guess=nearest)
        except SteadyStateError as error:
            raise AssumptionError(_METHOD, "a plant that settles", f"{where} it has no steady state: {error}") from None
        if point.stability == "unstable":
            fault = f"{where} its steady state is unstable. Narrow the bounds, or close a stabilising loop first"
            raise AssumptionError(_METHOD, "a plant that settles", fault)
        return point


def extremum_seeker(
    block: Plant,
    *,
    inputs: Paths,
    outputs: Paths,
    bounds: Any,
    guess: float | str | None = None,
    stride: float | str | None = None,
    tolerance: float | str | None = None,
    dwell: float | str | None = None,
    search: str = "golden",
    minimise: bool = False,
    params: Params = None,
) -> Controller:
    """An `ExtremumSeeker` for one input within `bounds`, with a report of its search on the static characteristic.

    Unless they are given, `guess` is the middle of the bounds, `stride` a tenth of their width, `tolerance` a
    two-hundredth, and `dwell` ten of the longest time constants that the search meets.
    """
    if search not in _SEARCHES:
        raise InputError(f"search is 'golden' or 'fibonacci', not {search!r}")
    model = design_model(block, params)
    driven, output = only_input(_METHOD, model, inputs), only(_METHOD, "outputs", outputs)
    model.entry(output)
    settings = _settings(model, driven, bounds, guess=guess, stride=stride, tolerance=tolerance)
    curve, sign = _Characteristic(model, driven, output), -1 if minimise else 1
    survey = _surveyed(curve, settings, sign)
    machine = LineSearch(settings["low"], settings["high"], settings["tolerance"], search == "fibonacci", NUMBERS)
    states = [machine.begun(settings["guess"], settings["stride"])]
    while states[-1].phase != DONE:
        states.append(machine.after(states[-1], sign * curve(states[-1].probe)))
    _check_found(curve, survey, states[-1], sign)
    probes = np.array([(each.probe, curve(each.probe)) for each in states])
    slowest = max(curve.time_constant(each.probe) for each in states)
    if dwell is None and not 0 < slowest < 1e100:
        raise InputError(f"{model.name} has no time constant to go by. Give dwell")
    wait = 10 * slowest if dwell is None else duration(model, "dwell", dwell)
    settles = Finding("dwell of three time constants or more", wait >= 3 * slowest, f"the longest is {slowest:.4g}")
    if not settles.holds:
        warn_user(f"{_METHOD}: {settles}, so the readings are transients")
    rough = next(each for each in states if each.phase == PAIRING)
    report = SeekerReport(
        method=f"{_METHOD} ({search})",
        findings=(Finding("settles", True), Finding("single extremum", True, f"at {_SURVEY} points"), settles),
        optimum=states[-1].probe,
        output=float(probes[-1, 1]),
        rough_interval=(rough.lower, rough.upper),
        final_interval=(states[-1].lower, states[-1].upper),
        slowest=slowest,
        dwell=wait,
        probes=probes,
        characteristic=survey,
    )
    unit = {"time_unit": model.time_unit.text} if model.system.takes_bare_times else {}
    wiring = {"measures": {"measurement": output}, "drives": {"y": driven}}
    timing = wait if unit else f"{wait!r} {model.time_unit.text}"
    return ExtremumSeeker(report=report, search=search, minimise=minimise, dwell=timing, **wiring, **settings, **unit)


def _settings(model: Model, driven: str, bounds: Any, **given: Any) -> dict[str, float]:
    low, high = range_of(model, driven, "bounds", bounds)
    width = high - low
    if not 0 < width < math.inf:
        raise InputError(f"bounds must be two different finite values, but are {low:g} and {high:g}")
    settings = {"low": low, "high": high, "guess": low + width / 2, "stride": width / 10, "tolerance": width / 200}
    settings |= {word: value_of(model, driven, word, each) for word, each in given.items() if each is not None}
    if not low <= settings["guess"] <= high:
        raise InputError(f"guess must lie within the bounds, {low:g} to {high:g}, but is {settings['guess']:g}")
    if abs(settings["stride"]) < 1e-4 * width:
        raise InputError(f"stride must be at least {1e-4 * width:g} in size, but is {settings['stride']:g}")
    if settings["tolerance"] <= (finest := _FINEST * (abs(low) + abs(high))):
        raise InputError(f"tolerance must be above {finest:g}, but is {settings['tolerance']:g}")
    return settings


def _surveyed(curve: _Characteristic, settings: dict[str, float], sign: int) -> Array:
    """The characteristic over the bounds, which is followed outwards from the guess. It must rise and then fall."""
    values = np.linspace(settings["low"], settings["high"], _SURVEY).tolist()
    for each in sorted(values, key=lambda value: abs(value - settings["guess"])):
        curve(each)
    survey = np.array([(each, curve(each)) for each in values])
    if not np.isfinite(survey).all():
        raise AssumptionError(_METHOD, "a plant that settles", f"{curve.output} is not a number at some steady states")
    changes, noise = sign * np.diff(survey[:, 1]), 1e-9 * np.abs(survey[:, 1]).max()
    rises, falls = np.flatnonzero(changes > noise), np.flatnonzero(changes < -noise)
    single = f"a single {'maximum' if sign > 0 else 'minimum'}"
    if not rises.size and not falls.size:
        raise AssumptionError(_METHOD, single, f"the steady {curve.output} does not depend on {curve.driven}")
    if rises.size and falls.size and rises[-1] > falls[0]:
        places = f"{curve.driven} = {values[falls[0]]:.4g} and {values[rises[-1] + 1]:.4g}"
        raise AssumptionError(
            _METHOD, single, f"the steady {curve.output} has one near each of {places}. Narrow the bounds"
        )
    return survey


def _check_found(curve: _Characteristic, survey: Array, last: State, sign: int) -> None:
    """Refuse a search that has ended on a plateau, such as washout, and so has missed the extremum."""
    place, best = survey[np.argmax(sign * survey[:, 1])]
    is_beaten = sign * (best - curve(last.probe)) > 1e-9 * np.abs(survey[:, 1]).max()
    if is_beaten and not last.lower - (spacing := survey[1, 0] - survey[0, 0]) <= place <= last.upper + spacing:
        fault = (
            f"the steady {curve.output} is flat near {curve.driven} = {last.probe:.4g}, where the search ends, and "
            f"better near {place:.4g}. Narrow the bounds, or give a nearer guess"
        )
        raise AssumptionError(_METHOD, "a characteristic that slopes towards its extremum", fault)
