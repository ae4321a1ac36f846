"""The scenarios of damping feedback on AM1. The paper gives no gains and no limits, so those are chosen."""

import functools
import math
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from plantwire.blocks import Block, InputError, PlantwireWarning
from plantwire.compose.dae.model import Array
from plantwire.engine import Simulator
from plantwire.library.designs import Controller, close_loop, damping_feedback
from plantwire.library.designs.law import flat_name
from plantwire.library.papers.damping_feedback.published import STATES, PublishedLaw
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
from plantwire.library.plants.chemostats import AM1Plant
from plantwire.studies import steady_state

COLUMNS = {path.removeprefix("reactor."): f"plant.{path}" for path in STATES} | {"D": "plant.D"}
_INLETS = ("S1_in", "S2_in")
_SHAPING = ("law", "retarget", "D_star", "sampling", "engine")

_CASE: Setup = {
    "D_star": 0.27,
    "limits": [0, 1],
    "x0": [0.1, 0.1, 15, 15],
    "schedule": [[0, 15, 15]],  # from this day on: S1_in and S2_in
    "t_end": 100,
}
STARTUP: Setup = {"law": "homotopy", "sigma": -1, "kappa": [0.001, 0.001, 0.01, 0.01], "retarget": True, **_CASE}
_PUBLISHED: Setup = {"law": "published", "sign": -1, "kappa": [1, 1, 1, 1], "retarget": False, **_CASE}
_LOAD: Setup = {"schedule": [[0, 15, 15], [25, 25, 25]]}

SCENARIOS = {
    "startup": Scenario(STARTUP, (1, 5, 10, 25, 100)),
    "inlet_step": Scenario({**STARTUP, **_LOAD}, (26, 30, 50, 100)),
    "inlet_step_frozen_target": Scenario({**STARTUP, **_LOAD, "retarget": False}, (26, 30, 50, 100)),
    "inlet_step_open_loop": Scenario({**STARTUP, **_LOAD, "kappa": [0, 0, 0, 0]}, (26, 30, 50, 100)),
    "wrong_orientation": Scenario({**STARTUP, "sigma": 1, "kappa": [0.01] * 4, "limits": None}, (25, 100)),
    "published_as_printed": Scenario({**_PUBLISHED, "sign": 1, "limits": None}, (25, 100)),
    "published_sign_fixed": Scenario(_PUBLISHED, (5, 25, 100)),
    "published_sign_fixed_step": Scenario({**_PUBLISHED, **_LOAD, "kappa": [1, 1, 10, 10]}, (30, 100)),
}
OPTIONS: Setup = {"sigma": -1, "sign": -1, "params": None, "plant_params": None, "sampling": None}
STATIC_SETTINGS = ("D_star", "x0", "schedule", "kappa", "sigma", "params")
DEFINING = ()


def plant(setup: Setup) -> Block:
    """The plant, in which a negative dilution rate is a number like any other, as in the paper's equations."""
    return AM1Plant(backflow="ignore", start=dict(zip(STATES, numbers(setup, "x0", 4).tolist(), strict=True)))


def schedule(setup: Setup) -> Array:
    """Rows of a day, and the inlet's S1 and S2."""
    return schedule_rows(setup, 3)


def idle(setup: Setup) -> list[str]:
    """The setting of the other law."""
    return ["sigma" if setup["law"] == "published" else "sign"]


def equilibrium(setup: Setup, rate: float, inlet: Any) -> list[float]:
    """The working point at a dilution rate and the two inlet concentrations."""
    params = by_path(setup, "params") | {"D": rate} | dict(zip(_INLETS, inlet, strict=True))
    point = steady_state(AM1Plant(), params=params)
    return [point[path] for path in STATES]


def _design_params(setup: Setup) -> dict[str, Any]:
    return by_path(setup, "params") | dict(zip(_INLETS, schedule(setup)[0, 1:].tolist(), strict=True))


def _sign(setup: Setup, key: str) -> int:
    if setup[key] not in (1, -1):
        raise InputError(f"{key} is 1 or -1, not {setup[key]!r}")
    return int(setup[key])


def _published(setup: Setup) -> PublishedLaw:
    rate, gains = float(numbers(setup, "D_star")), numbers(setup, "kappa", 4)
    return PublishedLaw(plant(setup), rate, gains, _sign(setup, "sign"), _design_params(setup))


def design(setup: Setup) -> Controller:
    """The controller of a scenario, designed for the first row of its schedule."""
    if not isinstance(setup["retarget"], bool | np.bool_):
        raise InputError(f"retarget is True or False, not {setup['retarget']!r}")
    if choice(setup, "law", ("homotopy", "published")) == "published":
        return _published(setup).controller(setup["limits"], follow=bool(setup["retarget"]))
    with warnings.catch_warnings():
        # A scenario may break the method's assumptions in order to show what comes of it. The report still says so.
        warnings.filterwarnings("ignore", "Damping feedback assumes", PlantwireWarning)
        return damping_feedback(
            plant(setup),
            inputs="D",
            setpoints={"D": float(numbers(setup, "D_star"))},
            states=STATES,
            gains=numbers(setup, "kappa", 4).tolist(),
            orientation=_sign(setup, "sigma"),
            limits=setup["limits"],
            follow=bool(setup["retarget"]),
            params=_design_params(setup),
            strict=False,
        )


@dataclass(frozen=True)
class _Loop:
    """A scenario's loop. Two are equal where they differ only in what `_numbers` sets, and so can share a simulator."""

    block: Block = field(compare=False)
    engine: str = field(compare=False)
    shape: str


@functools.lru_cache(4)
def _simulator(loop: _Loop) -> Simulator:
    return Simulator(loop.block, engine=loop.engine)


def _numbers(setup: Setup) -> dict[str, Any]:
    """The `params` of a scenario's run."""
    own = dict(zip(STATES, numbers(setup, "x0", 4).tolist(), strict=True))
    own |= by_path(setup, "params") | by_path(setup, "plant_params")
    law = {f"gain.{flat_name(path)}": gain for path, gain in zip(STATES, setup["kappa"], strict=True)}
    law |= {"sign": setup["sign"]} if setup["law"] == "published" else {"orientation": setup["sigma"]}
    low, high = (None, None) if setup["limits"] is None else setup["limits"]
    law |= {"D_min": -math.inf if low is None else low, "D_max": math.inf if high is None else high}
    parts = {"plant": own, "controller": law}
    return {f"{part}.{path}": value for part, values in parts.items() for path, value in values.items()}


def run(setup: Setup) -> ScenarioRun:
    """Run one scenario. Its metrics count from the first change of the inlet."""
    (end, checkpoints), rows, controller = horizon(setup), schedule(setup), design(setup)
    block = close_loop(plant(setup), controller, sensors=samplers(setup, STATES))
    shape = repr([_design_params(setup), *(setup[key] for key in _SHAPING)])
    result = _simulator(_Loop(block, setup["engine"], shape)).run(
        times=np.union1d(grid(end), checkpoints),
        inputs=held(rows, end, [f"plant.{name}" for name in _INLETS]),
        hold=True,
        params=_numbers(setup),
        **tolerances(setup),
    )
    values: dict[str, Any] = {"checkpoints": rows_at(result, checkpoints, COLUMNS)}
    if len(rows) > 1:
        counted = np.isin(result.time, grid(end)) & (result.time >= rows[1, 0])
        values["metrics"] = {f"{key}_max_after_step": result[COLUMNS[key]][counted].max() for key in ("S1", "S2")}
    return ScenarioRun(values, result, controller)


def static(setup: Setup) -> dict[str, Any]:
    """Three equilibria; both potentials and laws at the start; and the Hessian and the eigenvalues at the target."""
    own = {**STARTUP, **setup, "law": "homotopy"}
    report, x0 = design(own).report, own["x0"]
    psi, asked = _published({**_PUBLISHED, **setup, "sign": -1}).in_numbers()(x0)
    return {
        "equilibrium_D027_inlet15": equilibrium(setup, 0.27, (15, 15)),
        "equilibrium_D0275_inlet15": equilibrium(setup, 0.275, (15, 15)),
        "equilibrium_D027_inlet25": equilibrium(setup, 0.27, (25, 25)),
        "psi_at_x0": report.potential(x0),
        "grad_psi_at_x0": report.exact_part(x0),
        "unclipped_D_at_x0": report.feedback(x0)[0],
        "published_psi_at_x0": psi.item(),
        "published_sign_fixed_unclipped_D_at_x0": asked.item(),
        "hessian_eigenvalues": report.hessian_eigenvalues,
        "g_hessian_g": report.input_curvature[0],
        "open_loop_eigenvalues_real": report.open_loop_eigenvalues.real,
        "closed_loop_eigenvalues_real": report.closed_loop_eigenvalues.real,
    }
