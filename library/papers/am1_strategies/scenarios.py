"""The scenarios of the four strategies, and how each kind is run."""

import functools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from plantwire.blocks import Block, InputError, PlantwireWarning
from plantwire.blocks.errors import warn_user
from plantwire.engine import Result, Simulator
from plantwire.library.designs import (
    AssumptionError,
    Controller,
    ExtremumSeeker,
    bounded_input,
    close_loop,
    constant_input,
    methane_feedback,
)
from plantwire.library.designs.arguments import positive
from plantwire.library.designs.line_search import PAIRING
from plantwire.library.media.am import AM1
from plantwire.library.media.medium import Medium
from plantwire.library.papers.am1_strategies.plant import (
    GAS,
    STATES,
    chain_of,
    columns,
    medium,
    optimum,
    params,
    plant,
    start,
)
from plantwire.library.papers.settings import choice, horizon, numbers, tolerances
from plantwire.library.papers.study import Scenario, ScenarioRun, Setup
from plantwire.library.plants.chemostats import AM1Plant

_START = {"z0": [2.0, 0.1, 10.0, 0.05]}
_SOUR = {"params": {"s1i": 30.0}, "z0": [5.0, 1.0, 100.0, 0.01]}
_SEEK = {"kind": "seek", **_START, "dwell": 80}
_ROWS_IN_A_DWELL = 40

SCENARIOS = {
    "constant_input": Scenario({"kind": "fixed", "mode": "u", "q": 0.5, **_START}, (1, 5, 20, 100)),
    "methane_feedback": Scenario({"kind": "fixed", "mode": "beta", "q": 0.012, **_START}, (1, 5, 20, 100)),
    "acidification": Scenario({"kind": "fixed", "mode": "u", "q": 1.0, **_SOUR}, (20, 500)),
    "acidification_feedback": Scenario({"kind": "fixed", "mode": "beta", "q": 0.0065, **_SOUR}, (20, 500)),
    "seek_u": Scenario({**_SEEK, "mode": "u", "q0": 0.5, "h": 0.1, "bounds": [0.05, 1.05], "eps": 0.005}),
    "seek_beta": Scenario({**_SEEK, "mode": "beta", "q0": 0.012, "h": 0.001, "bounds": [0.0105, 0.03], "eps": 0.0001}),
    "bounded_open_loop": Scenario(
        {"kind": "bounded", **_START, "band": [8, 14], "norm": [7, 15], "half_period": 5, "t_end": 100}, (2, 12, 27, 98)
    ),
}
OPTIONS = {"params": {}, "medium": AM1, "search": "golden"}
KNOBS = {"u": "controller.value", "beta": "controller.gain"}
STATIC_SETTINGS = ("params", "medium")
DEFINING = ("kind",)
_READ_BY = {
    "fixed": ("mode", "q"),
    "seek": ("mode", "bounds", "q0", "h", "eps", "dwell", "search"),
    "bounded": ("band", "norm", "half_period"),
}


def run(setup: Setup) -> ScenarioRun:
    kind = choice(setup, "kind", _READ_BY)
    if missing := [key for key in _READ_BY[kind] if key not in setup]:
        raise InputError(f"a scenario of the kind {kind!r} needs the setting {missing[0]!r}")
    if kind != "bounded":
        choice(setup, "mode", KNOBS)
    return {"fixed": _fixed, "seek": _seek, "bounded": _bounded}[kind](setup)


def idle(setup: Setup) -> set[str]:
    """The settings of the other kinds of scenario."""
    return {key for keys in _READ_BY.values() for key in keys} - set(_READ_BY[setup["kind"]])


def static(setup: Setup) -> dict[str, Any]:
    chain = chain_of(setup)
    best = optimum(chain)
    constant, feedback = (designed({**setup, "mode": mode, "q": best[mode]}).report for mode in KNOBS)
    return {
        "s_in": constant.inlet_load,
        "u_b": constant.highest,
        "u_global": constant.highest_global,
        "beta_min": feedback.lowest_gain,
        "beta_max": _finite(feedback.highest_gain),
        "haldane_peak": _finite(constant.peaks[STATES["s2"]]),
        "optimum": best,
    }


def designed(setup: Setup) -> Controller:
    """The controller for constant input or methane feedback. Its warnings are muted, since the claims report them."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PlantwireWarning)
        if setup["mode"] == "u":
            return constant_input(plant(setup), inputs="D", value=setup["q"], params=params(setup))
        return methane_feedback(plant(setup), inputs="D", outputs=GAS, gain=setup["q"], params=params(setup))


@functools.cache
def inner_loop(mode: str, medium: Medium) -> Block:
    """The plant under constant input or methane feedback. Neither law holds a model, so one block serves all values."""
    usual = SCENARIOS["constant_input" if mode == "u" else "methane_feedback"].setup
    return close_loop(AM1Plant(medium=medium), designed({**OPTIONS, **usual}))


@functools.cache
def _simulator(mode: str, medium: Medium, search: str | None, engine: str) -> Simulator:
    loop = inner_loop(mode, medium)
    if search is not None:
        loop = close_loop(
            loop, ExtremumSeeker(search=search), measures={"measurement": f"plant.{GAS}"}, drives={"y": KNOBS[mode]}
        )
    return Simulator(loop, engine=engine)


def _fixed(setup: Setup) -> ScenarioRun:
    try:
        report = designed(setup).report
        equilibrium = {name: report.target[path] for name, path in (STATES | {"u": "D"}).items()}
    except AssumptionError as error:
        warn_user(str(error))
        report = equilibrium = None
    end, marks = horizon({"t_end": numbers(setup, "checkpoints", -1).max(initial=0) or 100, **setup})
    result = _simulator(setup["mode"], medium(setup), None, setup["engine"]).run(
        times=np.union1d(np.linspace(0, end, 2001), marks),
        params={**start(setup, "plant."), KNOBS[setup["mode"]]: setup["q"]},
        **tolerances(setup),
    )
    return ScenarioRun(
        {"equilibrium": equilibrium, "checkpoints": _checkpoints(marks or [end], result, "plant.")}, result, report
    )


def _seek(setup: Setup) -> ScenarioRun:
    low, high = numbers(setup, "bounds", 2)
    stride = positive("the size of h", abs(numbers(setup, "h")))
    dwell, tolerance = (positive(key, setup[key]) for key in ("dwell", "eps"))
    most = math.ceil(abs(high - low) / stride + 2.1 * max(math.log(2 * stride / tolerance), 0)) + 7
    settings = {
        "guess": setup["q0"],
        "stride": setup["h"],
        "low": low,
        "high": high,
        "tolerance": tolerance,
        "dwell": dwell,
    }
    search = choice(setup, "search", ("golden", "fibonacci"))
    simulator = _simulator(setup["mode"], medium(setup), search, setup["engine"])
    values = start(setup, "plant.plant.") | {f"controller.{name}": value for name, value in settings.items()}
    ticks = simulator.run(times=dwell * np.arange(most + 1), params=values, **tolerances(setup))
    dwells = int(np.argmax(ticks["controller.done"])) + 1
    end, marks = horizon({"t_end": numbers(setup, "checkpoints", -1).max(initial=dwells * dwell), **setup})
    marks = marks or [end]
    times = np.union1d(np.linspace(0, end, dwells * _ROWS_IN_A_DWELL + 1), marks)
    result = simulator.run(times=times, params=values, **tolerances(setup))
    intervals = np.column_stack([ticks["controller.lower"], ticks["controller.upper"]])
    found = {
        "rough_interval": intervals[np.argmax(ticks["controller.phase"] == PAIRING)],
        "final_interval": intervals[-1],
        "dwells": dwells,
        "probes_q_Q": np.column_stack([ticks["controller.y"][:dwells], ticks[f"plant.plant.{GAS}"][1 : dwells + 1]]),
        "optimum": optimum(chain_of(setup)),
        "checkpoints": _checkpoints(marks, result, "plant.plant."),
    }
    return ScenarioRun(found, result)


def bounded(setup: Setup, half_period: float | None) -> tuple[Any, Callable[..., Result]]:
    """The report of the bounded design, and a function that runs its loop."""
    controller = bounded_input(
        plant(setup), inputs="D", band=setup["band"], norm=setup["norm"], half_period=half_period, params=params(setup)
    )
    simulator = Simulator(close_loop(plant(setup), controller), engine=setup["engine"])
    return controller.report, functools.partial(simulator.run, params=start(setup, "plant."), **tolerances(setup))


def _bounded(setup: Setup) -> ScenarioRun:
    (lowest, highest), (report, simulate) = numbers(setup, "norm", 2), bounded(setup, setup["half_period"])
    (end, marks), (first, second) = horizon({"t_end": 100, **setup}), report.parallelograms
    result = simulate(times=np.union1d(np.linspace(0, end, 10001), marks))

    def within_norm(result: Result) -> Any:
        load = columns(result, "plant.")["s"]
        return np.minimum(load - lowest, highest - load)

    margins: dict[str, Callable[[Result], Any]] = {
        "norm_band": within_norm,
        "L1": functools.partial(first.margin, prefix="plant."),
        "L2": functools.partial(second.margin, prefix="plant."),
    }
    found = {
        "u_minus": report.low,
        "u_plus": report.high,
        "L1_vertices": first.vertices,
        "L2_vertices": second.vertices,
        "metrics": {f"last_entry_{name}": _last_entry(result, margin, simulate) for name, margin in margins.items()},
        "checkpoints": _checkpoints(marks, result, "plant."),
    }
    return ScenarioRun(found, result, report)


def _last_entry(result: Result, margin: Callable[[Result], Any], simulate: Callable[..., Result]) -> float | None:
    """The time from which a margin stays positive; None if the run ends outside."""
    outside = np.flatnonzero(margin(result) < -1e-8)  # a run that rests at a vertex is there to the solver's tolerance
    if not outside.size or outside[-1] == len(result.time) - 1:
        return None if outside.size else 0.0
    closer = simulate(times=np.linspace(result.time[outside[-1]], result.time[outside[-1] + 1], 101))
    depth = margin(closer) + 1e-8
    row = min(int(np.flatnonzero(depth < 0).max(initial=0)), len(depth) - 2)
    return float(np.interp(0, depth[row : row + 2], closer.time[row : row + 2]))


def _checkpoints(marks: Sequence[float], result: Result, prefix: str) -> list[dict[str, float]]:
    values, rows = columns(result, prefix), zip(marks, np.searchsorted(result.time, marks), strict=True)
    return [{name: column[row] for name, column in values.items()} | {"t": t} for t, row in rows]


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None
