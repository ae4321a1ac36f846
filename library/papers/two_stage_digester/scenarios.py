"""The scenarios of the two-stage digester. The paper shows its inputs as plots only, so their numbers are chosen."""

import warnings
from typing import Any

import numpy as np

from plantwire.blocks import Block, Input, PlantwireWarning
from plantwire.compose.dae.model import Array
from plantwire.engine import simulate
from plantwire.library.designs import Controller, close_loop, damping_injection
from plantwire.library.papers.settings import (
    by_path,
    choice,
    grid,
    held,
    horizon,
    numbers,
    rows_at,
    samplers,
    schedule_rows,
    tolerances,
)
from plantwire.library.papers.study import Scenario, ScenarioRun, Setup
from plantwire.library.plants.two_stage import TwoStagePlant
from plantwire.library.signals.sources import Sine

_UNITS = {"acidogenic": ("X1", "S1", "S2"), "tank": ("S1", "S2"), "methanogenic": ("X1", "X2", "S1", "S2")}
STATES = [f"{unit}.{species}" for unit, names in _UNITS.items() for species in names]
COD, VFA = STATES[1], STATES[8]
COLUMNS = {f"x{k}": f"plant.{path}" for k, path in enumerate(STATES, 1)} | {"D1": "plant.D1", "D2": "plant.D2"}
SETPOINTS = {"x2": "controller.acidogenic_S1_setpoint", "x9": "controller.methanogenic_S2_setpoint"}
_INLETS = ("S1_in", "S2_in")

_NOMINAL: Setup = {
    "law": "error",
    "x0": [3, 5, 125, 5, 125, 0.03, 0.85, 2.5, 41],
    "u_min": [0.05, 0.05],
    "u_max": [1, 1],
    "t_end": 200,
    "schedule": [[0, 27, 50, 4, 40]],  # from this day on: S1_in, S2_in, and the set points of x2 and x9
}
_LOADS = [(0, 27, 50), (20, 29, 50), (40, 26, 48), (60, 28, 53), (80, 25, 50), (120, 28, 47), (150, 27, 50)]
_STEPS = {**_NOMINAL, "schedule": [[*row, 4, 40] for row in _LOADS]}
_WEIGHTED = {"weights": [0, 1, 0, 0, 0, 0, 0, 0, 1]}
_MOVES = [[0, 27, 50, 4, 40], [50, 27, 50, 5, 40], [100, 27, 50, 5, 30]]

SCENARIOS = {
    "nominal": Scenario(_NOMINAL, (1, 5, 20, 200)),
    "load_steps": Scenario(_STEPS, (21, 41, 65, 125, 200)),
    "load_steps_open_loop": Scenario({**_STEPS, "law": "open_loop"}, (21, 65, 200)),
    "load_steps_frozen_target": Scenario({**_STEPS, "frozen_target_inlet": [27, 50]}, (39, 119, 200)),
    "load_steps_weighted": Scenario({**_STEPS, **_WEIGHTED}, (21, 41, 125, 200)),
    "ripple_and_setpoints": Scenario(
        {**_NOMINAL, "t_end": 150, "schedule": _MOVES, "ripple": [0.02, 0.03], **_WEIGHTED}, (49, 51, 101, 150)
    ),
    "literal_gradient": Scenario({**_NOMINAL, "law": "literal"}, (20, 200)),
}
OPTIONS: Setup = {
    "weights": [1] * 9,
    "gains": [1, 1],
    "frozen_target_inlet": None,
    "ripple": [0, 0],
    "ripple_periods": [7, 5],
    "metrics_from": 20,
    "params": None,
    "plant_params": None,
    "sampling": None,
    "potentials": None,
}
STATIC_SETTINGS = ("x0", "schedule", "weights", "gains", "frozen_target_inlet", "params")
DEFINING = ()


def plant(setup: Setup) -> Block:
    """The plant, in which a negative dilution rate is a number like any other, as in the paper's equations."""
    start = dict(zip(STATES, numbers(setup, "x0", 9).tolist(), strict=True))
    return TwoStagePlant(backflow="ignore", start=start)


def design(setup: Setup) -> Controller:
    """The controller of a scenario, designed for the first row of its schedule."""
    setup = {**_NOMINAL, **setup}
    law, (_, *inlet, cod, vfa) = choice(setup, "law", ("error", "open_loop", "literal")), schedule(setup)[0].tolist()
    is_frozen = setup["frozen_target_inlet"] is not None
    inlet = numbers(setup, "frozen_target_inlet", 2).tolist() if is_frozen else inlet
    ends = [[None] * 2 if setup[key] is None else numbers(setup, key, 2) for key in ("u_min", "u_max")]
    with warnings.catch_warnings():
        if law == "literal":  # it breaks the method's assumptions, which is what its scenario shows
            warnings.simplefilter("ignore", PlantwireWarning)
        return damping_injection(
            plant(setup),
            inputs=["D1", "D2"],
            setpoints={COD: cod, VFA: vfa},
            states=STATES,
            gains=_gains(numbers(setup, "gains", 2) * (law != "open_loop")),
            weights=numbers(setup, "weights", 9).tolist(),
            shaping=(lambda x, target: 0) if law == "literal" else None,
            limits={"D1": (ends[0][0], ends[1][0]), "D2": (ends[0][1], ends[1][1])},
            follow=not is_frozen,
            params=by_path(setup, "params") | dict(zip(_INLETS, inlet, strict=True)),
            strict=False,
        )


def _gains(factors: Array) -> Any:
    return (lambda x: [factors[0] / x[COD] ** 2, factors[1] / x[VFA] ** 2]) if factors.any() else 0


def schedule(setup: Setup) -> Array:
    """Rows of a day, the inlet's COD and VFA, and the two set points."""
    return schedule_rows(setup, 5)


def idle(setup: Setup) -> list[str]:
    """The settings that have no effect on a set-up."""
    feedback = ["gains", "weights", "sampling"] if setup["law"] == "open_loop" else []
    return feedback + ([] if np.any(setup["ripple"]) else ["ripple_periods"])


def run(setup: Setup) -> ScenarioRun:
    """Run one scenario."""
    (end, checkpoints), rows, controller = horizon(setup), schedule(setup), design(setup)
    loop = close_loop(plant(setup), controller, sensors=samplers(setup, set(STATES) & {*controller.measures.values()}))
    ripples = zip(_INLETS, numbers(setup, "ripple", 2), numbers(setup, "ripple_periods", 2), strict=True)
    for name, amplitude, period in ripples:
        mean = loop.add(f"{name}_mean", Input())
        ripple = loop.add(f"{name}_ripple", Sine(mean=1, amplitude=amplitude, period=period))
        loop.state(getattr(loop.plant, name) == mean * ripple.y)
    driven = [*(f"{name}_mean" for name in _INLETS), *SETPOINTS.values()]
    result = simulate(
        loop,
        times=np.union1d(grid(end), checkpoints),
        inputs=held(rows, end, driven),
        hold=True,
        params={
            f"plant.{path}": value for key in ("params", "plant_params") for path, value in by_path(setup, key).items()
        },
        engine=setup["engine"],
        **tolerances(setup),
    )
    counted = np.isin(result.time, grid(end)) & (result.time >= min(float(numbers(setup, "metrics_from")), end))
    metrics = {
        f"{key}_{word}": extreme(result[COLUMNS[key]][counted])
        for key in ("x2", "x9", "D1", "D2")
        for word, extreme in (("min", np.min), ("max", np.max))
    }
    return ScenarioRun({"checkpoints": rows_at(result, checkpoints, COLUMNS), "metrics": metrics}, result, controller)


def static(setup: Setup) -> dict[str, Any]:
    """The target, the eigenvalues there, and what the printed law and the matching equation come to."""
    setup = {**_NOMINAL, **setup}
    report = design({**setup, "law": "error"}).report
    target = list(report.target.values())
    return {
        "equilibrium": dict(zip(COLUMNS, target, strict=True)),
        "closed_loop_eigenvalues": report.closed_loop_eigenvalues.real,
        "open_loop_eigenvalues": report.open_loop_eigenvalues.real,
        "largest_eigenvalue_of_symmetric_part_closed_loop": report.largest_energy_growth,
        "matching_residual_at_x0": report.matching_residual(setup["x0"]),
        "literal_law_unclipped_at_equilibrium": design({**setup, "law": "literal"}).report.feedback(target[:9]),
    }
