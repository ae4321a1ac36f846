"""The scenarios of the sampled regulator, and how one is run."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from plantwire.blocks import InputError, PlantwireError
from plantwire.blocks.errors import listing, warn_user
from plantwire.compose.dae.model import Array
from plantwire.engine import Result, simulate
from plantwire.library.designs import AssumptionError, Controller, close_loop, sampled_regulator
from plantwire.library.papers.sampled_regulator.plant import NOMINAL, Digester
from plantwire.library.papers.settings import horizon, numbers, rows_at, tolerances
from plantwire.library.papers.study import Scenario, ScenarioRun, Setup
from plantwire.library.plants.laboratory import LaboratoryRig

_PATHS = {"mu_max": "reactor.mu_max", "KS": "reactor.KS", "alpha": "reactor.alpha", "Y": "reactor.Y", "Sin": "Sin"}
_RAW_COD = 34
SETPOINT = "controller.reactor_S_setpoint"


class _Published(list[float]):
    """Gains from the paper. They are replaced if the user gives LQR weights."""


def _schedule(*waves: tuple[float, ...]) -> list[dict[str, float]]:
    """The paper's table of deviations from the nominal values, in per cent."""
    table = {
        0: (-15, -20, -10, 10, 110),
        20: (25, -20, -10, 10, 20),
        30: (25, 25, 15, 10, 20),
        40: (25, 25, 15, -15, -20),
        50: (25, 25, 15, -15, 60),
    }
    return [
        {"t": t, **{name: NOMINAL[name] * (100 + each) / 100 for name, each in zip(_PATHS, deviations, strict=True)}}
        | {"Sr": 3.0 if t < 30 else 2.0}
        | dict(zip(("b", "phase"), wave, strict=False))
        for (t, deviations), wave in zip(table.items(), waves or [()] * len(table), strict=True)
    ]


_COMMON = {"x0": [2.0, 5.0], "D_min": 0.05, "D_max": 2.0, "t_end": 70, "delta": 1 / 3}
_CONSTANT = {**_COMMON, "tau": 0.1, "schedule": _schedule()}
_PERIODIC = {**_COMMON, "tau": 1 / 6, "schedule": _schedule((1, 0), (1, 0), (1.5, 1), (0.5, 1), (1, 2))}
_CONSTANT_GAINS = {"K": _Published([0.16, -0.36]), "G": _Published([-0.14, 0.69, -0.18])}
_PERIODIC_GAINS = {"K": _Published([0.21, -0.14]), "G": _Published([-0.14, 0.72, -0.2, 0.09, 0.06])}
_STEPS = ((0, 20.4, 1.5), (15, 20.4, 2.5), (29, _RAW_COD, 2.5), (45, _RAW_COD, 1.5))
_LAB = {**_COMMON, "x0": [4.0, 3.0], "delta": 1.0, "tau": 5 / 24}
_LAB["schedule"] = [{**NOMINAL, "t": t, "Sin": load, "Sr": wanted} for t, load, wanted in _STEPS]
_MANY, _FEW = (0.25, 1.25, 10.25, 21.25, 31.25, 51.25, 69.25), (1.25, 21.25, 51.25)

SCENARIOS = {
    "constant": Scenario({**_CONSTANT, **_CONSTANT_GAINS}, _MANY),
    "constant_lqr": Scenario({**_CONSTANT, "R_K": 1.0, "R_G": 1.0}, _FEW),
    "periodic": Scenario({**_PERIODIC, "period": 1.0, **_PERIODIC_GAINS}, _MANY),
    "periodic_lqr": Scenario({**_PERIODIC, "period": 1.0, "R_K": 10.0, "R_G": 40.0}, _FEW),
    "periodic_load_constant_model": Scenario({**_PERIODIC, **_CONSTANT_GAINS}, (69.25,)),
    "lab": Scenario({**_LAB, "R_K": 10.0, "R_G": 10.0}, (0.25, 2.25, 14.25, 17.25, 30.25, 33.25, 69.25)),
}
OPTIONS = {"nominal": NOMINAL, "T": 1.0}
STATIC_SETTINGS = ("nominal", "delta", "tau", "schedule")
DEFINING = ()


def _gains(setup: Setup) -> dict[str, Any]:
    """K or R_K, and G or R_G."""
    gains = {}
    for name in "KG":
        given, weight = setup.get(name), setup.get(f"R_{name}")
        if given is not None and (weight is None or not isinstance(given, _Published)):
            gains[name] = given
        elif weight is not None:
            gains[f"R_{name}"] = weight
    return gains


def designed(setup: Setup, **options: Any) -> Controller:
    """The regulator of a set-up, on its nominal values."""
    nominal = _nominal(setup)
    return sampled_regulator(
        Digester(),
        inputs="D",
        setpoints={"reactor.S": nominal["Sr"]},
        period=setup["delta"],
        delay=setup["tau"],
        load_periods=() if setup.get("period") is None else setup["period"],
        limits=(setup["D_min"], setup["D_max"]),
        states=["reactor.X", "reactor.S"],
        params=_params(nominal),
        **_gains(setup),
        **options,
    )


def run(setup: Setup) -> ScenarioRun:
    (end, marks), controller = horizon(setup), designed(setup)
    result = simulated(setup, controller, np.union1d(grid(setup), [0, *marks, end]))
    values = {
        "design": _design(controller.report, setup),
        "checkpoints": rows_at(result, marks, {"X": "plant.reactor.X", "S": "plant.reactor.S", "D": "plant.D"}),
        "metrics": metrics(setup, result),
    }
    return ScenarioRun(values, result, controller)


def simulated(setup: Setup, controller: Controller, times: Array) -> Result:
    X, S = numbers(setup, "x0", 2)
    paths = {name: f"plant.{path}" for name, path in (_PATHS | {"b": "b", "phase": "phase"}).items()}
    inputs = {path: _held(setup, name) for name, path in (paths | {"Sr": SETPOINT}).items()}
    params = {"plant.reactor.X": X, "plant.reactor.S": S, "plant.T": float(numbers(setup, "T"))}
    return simulate(
        close_loop(Digester(), controller),
        times=times,
        params=params,
        inputs=inputs,
        hold=True,
        engine=setup["engine"],
        **tolerances(setup),
    )


def on_the_rig(setup: Setup) -> Result:
    """A set-up's regulator on the rig, whose kinetics it does not know. The rig dilutes raw vinasse to each load."""
    controller = designed(setup, behind_sampler=True)
    rig = LaboratoryRig(period=setup["delta"], **{"COD_sampler.delay": setup["tau"]})
    times, loads = _held(setup, "Sin")
    inputs = {"plant.strength": (times, np.minimum(loads / _RAW_COD, 1)), SETPOINT: _held(setup, "Sr")}
    loop = close_loop(rig, controller, measures=dict.fromkeys(controller.measures, "COD_sampler.y"))
    return simulate(loop, times=np.append(0, grid(setup)), inputs=inputs, hold=True, engine=setup["engine"], rtol=1e-7)


def grid(setup: Setup) -> Array:
    """The times of the metrics. They fall between the events."""
    times: Array = 0.005 + 0.01 * np.arange(int((end := horizon(setup)[0]) * 100) + 1)
    if times[0] >= end:
        raise InputError(f"t_end must be above {times[0]:g}, the first time of the metrics, but is {end:g}")
    return times[times < end]


def schedule(setup: Setup) -> list[dict[str, float]]:
    """The rows that the run reaches, each with its `end`. What a row leaves out stays as it was."""
    rows, current = [], {**_nominal(setup), "b": 0.0, "phase": 0.0, "t": 0.0}
    for row in setup["schedule"] if isinstance(setup["schedule"], list | tuple) else [setup["schedule"]]:
        if not isinstance(row, Mapping) or "t" not in row or not row.keys() <= current.keys():
            raise InputError(
                f"a row of the schedule is a dict with t and any of {listing(list(current)[:-1])}, not {row!r}"
            )
        rows.append(current := current | {key: float(numbers(row, key)) for key in row})
    starts = [row["t"] for row in rows]
    if starts[:1] != [0] or any(a >= b for a, b in itertools.pairwise(starts)):
        raise InputError(f"the schedule's times must rise from 0, but are {starts}")
    last = float(numbers(setup, "t_end"))
    rows = [row for row in rows if row["t"] < last]
    return [{**row, "end": end} for row, end in zip(rows, [*starts[1 : len(rows)], last], strict=True)]


def error_in(result: Result, start: float, end: float) -> float:
    """The largest size of the error in a span of time."""
    inside = (result.time >= start) & (result.time < end)
    return float(np.abs(result["plant.reactor.S"] - result[SETPOINT])[inside].max(initial=0))


def metrics(setup: Setup, result: Result) -> dict[str, Any]:
    on_grid = np.isin(result.time, grid(setup))
    time, S, D = result.time[on_grid], result["plant.reactor.S"][on_grid], result["plant.D"][on_grid]
    error = np.abs(S - result[SETPOINT][on_grid])
    spans = [(time >= max(row["t"], row["end"] - 2)) & (time < row["end"]) for row in schedule(setup)]
    low, high = (result.params[f"controller.D_{end}"] for end in ("min", "max"))
    return {
        "max_abs_error_last_2_days_of_row": [error[span].max() if span.any() else None for span in spans],
        "S_max": S.max(),
        "fraction_saturated": np.mean((D <= low) | (D >= high)),
    }


def idle(setup: Setup) -> list[str]:
    """The settings that have no effect on a set-up."""
    weights = [f"R_{name}" for name in "KG" if name in _gains(setup)]
    return weights + ([] if any(row["b"] for row in schedule(setup)) else ["T"])


def static(settings: Setup) -> dict[str, Any]:
    shared = {key: settings[key] for key in STATIC_SETTINGS if key in settings}
    setups = {name: {**SCENARIOS[name].setup, **shared} for name in ("constant", "periodic", "lab")}
    setups["periodic_unit_weights"] = {**setups["periodic"], "R_K": 1.0, "R_G": 1.0}
    setups["lab_with_constant_case_gains"] = {**_LAB, **_CONSTANT_GAINS, **shared}
    reports = {name: designed(setup).report for name, setup in setups.items()}
    first, margins = reports["constant"], {name: certificate(reports[name]) for name in ("constant", "periodic", "lab")}
    values = {"X": first.target["reactor.X"], "D": first.target["D"], "A": first.linear.A, "B": first.linear.B}
    for name in ("constant", "periodic"):
        values[f"{name}_matrices"] = {
            key: getattr(reports[name].sampled, key) for key in ("Ad", "B1", "B2", "M1", "M2", "Phid")
        }
    values["lmi_margin_4_digits"] = {name: each and float(f"{each.margin:.4g}") for name, each in margins.items()}
    return values | {name: _design(reports[name], setups[name]) for name in list(setups)[3:]}


def certificate(report: Any) -> Any:
    """The LMI certificate; None, with a notice, where it cannot be had."""
    try:
        return report.certificate()
    except PlantwireError as error:
        warn_user(str(error))
        return None


def _design(report: Any, setup: Setup) -> dict[str, Any]:
    found = certificate(report)
    return {
        "K": report.K,
        "G": report.G,
        "radius_feedback": report.radius_feedback,
        "radius_observer": report.radius_observer,
        "radius_delayed_loop": report.radius_loop,
        "radius_per_schedule_row": [_radius(report, row) for row in schedule(setup)],
        "lmi_feasible": found and found.feasible,
    }


def _radius(report: Any, row: Mapping[str, float]) -> float | None:
    try:
        return float(report.radius_at(_params(row), setpoint=row["Sr"]))
    except AssumptionError:  # this row's set point cannot be held
        return None


def _nominal(setup: Setup) -> dict[str, float]:
    if not isinstance(setup["nominal"], Mapping) or not setup["nominal"].keys() <= NOMINAL.keys():
        raise InputError(f"nominal is a dict with any of {listing(NOMINAL)}, not {setup['nominal']!r}")
    return {**NOMINAL, **setup["nominal"]}


def _params(row: Mapping[str, float]) -> dict[str, float]:
    return {path: row[name] for name, path in _PATHS.items()}


def _held(setup: Setup, name: str) -> tuple[Array, Array]:
    rows = schedule(setup)
    times, values = [row["t"] for row in rows], [row[name] for row in rows]
    return np.array([*times, setup["t_end"]]), np.array([*values, values[-1]], float)
