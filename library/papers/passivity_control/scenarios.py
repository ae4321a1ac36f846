"""The scenarios of the four plants. Targets, gains and limits are published; starts and horizons are chosen."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from plantwire.blocks import Block, InputError
from plantwire.compose import flatten
from plantwire.compose.dae.model import Array
from plantwire.engine import Result, Simulator
from plantwire.library.designs import Controller, close_loop, passivity_control
from plantwire.library.designs.plant_form import PlantForm
from plantwire.library.designs.target import find_target
from plantwire.library.papers.passivity_control.misprints import VARIABLES, printed_law
from plantwire.library.papers.settings import by_path, choice, horizon, numbers, rows_at, samplers, tolerances
from plantwire.library.papers.study import Scenario, ScenarioRun, Setup
from plantwire.library.plants.gravity_tanks import GravityTanks
from plantwire.library.plants.stirred_reactors import Bioreactor, ExothermicReactor, IsothermalReactor
from plantwire.studies import steady_state

_ROWS = 2001
_BANDS = (5, 2, 1)


class Case(NamedTuple):
    """A plant with the flow `w` as its input, and the roles of its states. `valved` makes it with its valve."""

    make: Callable[[], Block]
    states: tuple[str, ...]
    output: str
    pin: str
    targeted: str
    valved: Callable[[], Block] | None = None


CASES = {
    "tanks": Case(
        functools.partial(GravityTanks, valve=False), ("x1", "x2", "x3", "x4"), "x4", "x2", "x2", GravityTanks
    ),
    "bioreactor": Case(functools.partial(Bioreactor, backflow="ignore"), ("x1", "x2"), "x1", "x1", "x2"),
    "exothermic": Case(
        functools.partial(ExothermicReactor, valve=False, backflow="ignore"),
        ("x1", "x2", "x3"),
        "x1",
        "x3",
        "x3",
        ExothermicReactor,
    ),
    "isothermal": Case(functools.partial(IsothermalReactor, backflow="ignore"), ("y", "x2"), "y", "y", "y"),
}


def _published(plant: str, *values: Any) -> Setup:
    return {"plant": plant, "law": "pbc"} | dict(
        zip(("target", "R", "gamma", "x0", "limits", "t_end"), values, strict=True)
    )


_TANKS = _published("tanks", 5.0, [0.1, 0.2, 0.1, 0.2], 0.5, [0.1] * 4, None, 1000)
_LIMITED = {**_TANKS, "limits": [0.4, 2.0]}
_EXOTHERMIC = _published("exothermic", 88.0, [0.01, 0.01, 0.001], 0.01, [1.2, 95, 80], [0.0004, 0.02], 10000)
_ISOTHERMAL = _published("isothermal", 3.0, [2, 2], 0.0, [0.5, 0.25], [0, 6], 10)

SCENARIOS = {
    "tanks": Scenario(_TANKS, (20, 100, 200, 1000)),
    "tanks_valve_limited": Scenario(_LIMITED, (20, 100, 200, 1000)),
    "tanks_open_loop": Scenario({**_TANKS, "law": "open_loop"}, (20, 100, 200, 1000)),
    "tanks_misprinted": Scenario({**_LIMITED, "law": "printed"}, (1000,)),
    "bioreactor": Scenario(_published("bioreactor", 0.32, [1.7, 1.7], 0.0, [0.1, 0.2], [0, 2], 20), (0.5, 1, 2, 5, 20)),
    "exothermic": Scenario(_EXOTHERMIC, (100, 500, 2000, 10000)),
    "exothermic_misprinted": Scenario({**_EXOTHERMIC, "law": "printed"}, (10000,)),
    "isothermal": Scenario(_ISOTHERMAL, (0.1, 0.5, 1, 2, 10)),
    "isothermal_open_loop": Scenario({**_ISOTHERMAL, "law": "open_loop"}, (1, 10)),
}
OPTIONS: Setup = {"params": None, "plant_params": None, "sampling": None}
STATIC_SETTINGS = ("plant", "target", "params")
DEFINING = ("plant",)


class Details(NamedTuple):
    """What claims and figures need of a run. `columns` maps the keys of a checkpoint to paths."""

    case: Case
    target: Mapping[str, float]
    columns: Mapping[str, str]
    controller: Controller


def run(setup: Setup) -> ScenarioRun:
    """Run one scenario."""
    name = choice(setup, "plant", CASES)
    case, (end, checkpoints) = CASES[name], horizon(setup)
    plant, params, form = case.make(), by_path(setup, "params"), _form(name, by_path(setup, "params"))
    start = form.start_params(numbers(setup, "x0", len(case.states)))
    form = _form(name, params | start)
    target = _target(form, case, setup)
    controller = _controller(setup, form, case, target)
    loop = close_loop(plant, controller, sensors=samplers(setup, controller.measures.values()))
    values = {f"plant.{path}": value for path, value in (params | by_path(setup, "plant_params") | start).items()}
    simulator = Simulator(flatten(loop, params=values), engine=setup["engine"])
    rerun = functools.partial(simulator.run, **tolerances(setup))
    grid = np.linspace(0, end, _ROWS)
    result = rerun(times=np.union1d(grid, checkpoints))
    copied = [] if setup["law"] == "open_loop" else [path for path in case.states if path != case.pin]
    columns = {path: f"plant.{path}" for path in case.states}
    columns |= {f"xd_{path}": f"controller.xd.{path}" for path in copied} | {"input": "plant.w"}
    overshoot, settling = response(result, columns[case.output], target[case.output], lambda times: rerun(times=times))
    flows = result["plant.w"][np.isin(result.time, grid)]
    metrics = {"overshoot_percent": overshoot, "input_min": flows.min(), "input_max": flows.max()}
    metrics |= {f"settling_{band}_percent": time for band, time in settling.items()}
    found = {"metrics": metrics, "checkpoints": rows_at(result, checkpoints, columns)}
    return ScenarioRun(found, result, Details(case, target, columns, controller))


def idle(setup: Setup) -> tuple[str, ...]:
    """The settings that have no effect on a set-up."""
    return ("R", "gamma", "sampling") if setup["law"] == "open_loop" else ()


def static(setup: Setup) -> dict[str, Any]:
    """Each plant's equilibrium, with the position of its valve if it has one.

    The settings `target` and `params` count for the plant that the setting `plant` names.
    """
    if "plant" not in setup and ("target" in setup or setup["params"]):
        raise InputError("the four plants have their own targets and parameters. Say which is meant, as plant='tanks'")
    chosen = choice(setup, "plant", CASES) if "plant" in setup else None
    return {
        name: equilibrium({**OPTIONS, **SCENARIOS[name].setup, **(setup if name == chosen else {})}) for name in CASES
    }


def equilibrium(setup: Setup) -> dict[str, float | None]:
    """The target of a scenario. `valve` is None where no position gives its flow."""
    case, params = CASES[setup["plant"]], by_path(setup, "params")
    target = _target(_form(setup["plant"], params), case, setup)
    found: dict[str, float | None] = {**{path: target[path] for path in case.states}, "input": target["w"]}
    if case.valved:
        valved = flatten(case.valved(), params=params)
        ends = [
            steady_state(valved, params={"u": end}, frozen=[each.path for each in valved.states])["w"] for end in (0, 1)
        ]
        # An equal-percentage valve's position is linear in the logarithm of its flow.
        is_reached = min(ends) <= target["w"] <= max(ends)
        found["valve"] = math.log(target["w"] / ends[0]) / math.log(ends[1] / ends[0]) if is_reached else None
    return found


def response(
    result: Result, path: str, target: float, rerun: Callable[[Array], Result] | None = None
) -> tuple[float, dict[int, float | None]]:
    """The overshoot in percent of the target, and the last entry into each band. `rerun` gives finer rows."""
    time, error = result.time, (result[path] - target) / abs(target)
    beyond = error * (1 if error[0] <= 0 else -1)
    exits = {band: np.flatnonzero(abs(error) > band / 100) for band in _BANDS}
    if rerun:
        rows = [beyond.argmax(), *(each[-1] for each in exits.values() if each.size)]
        finer = [np.linspace(time[max(row - 1, 0)], time[min(row + 1, len(time) - 1)], 400) for row in rows]
        return response(rerun(np.union1d(time, np.concatenate(finer))), path, target)
    settling: dict[int, float | None] = {}
    for band, outside in exits.items():
        row = outside[-1] if outside.size else 0
        if not outside.size or row == len(time) - 1:
            settling[band] = None if outside.size else 0.0
        else:
            fraction = (error[row] - math.copysign(band / 100, error[row])) / (error[row] - error[row + 1])
            settling[band] = float(time[row] + fraction * (time[row + 1] - time[row]))
    return 100 * max(0.0, float(beyond.max())), settling


def _form(name: str, params: Mapping[str, Any]) -> PlantForm:
    case, outputs = CASES[name], VARIABLES.get(name, [])
    return PlantForm(
        "Passivity-based control", case.make(), inputs="w", outputs=outputs, states=case.states, params=params
    )


def _target(form: PlantForm, case: Case, setup: Setup) -> dict[str, float]:
    point = find_target(form, {case.targeted: float(numbers(setup, "target"))}, None)
    return dict(zip([*case.states, "w"], [*point.x.tolist(), *point.u.tolist()], strict=True))


def _controller(setup: Setup, form: PlantForm, case: Case, target: Mapping[str, float]) -> Controller:
    law, damping = choice(setup, "law", ("pbc", "open_loop", "printed")), numbers(setup, "R", len(case.states))
    (limits,), gamma = form.limits(setup["limits"]), float(numbers(setup, "gamma"))
    if law == "printed":
        return printed_law(setup["plant"], form, case.output, case.pin, target, damping, gamma, limits)
    if law == "open_loop":
        constant = form.law()
        constant.drive("w", constant.param("flow", target["w"]), limits=limits)
        return constant.controller()
    return passivity_control(
        form.model,
        inputs="w",
        outputs=case.output,
        setpoints={case.targeted: target[case.targeted]},
        states=case.states,
        pin=case.pin,
        damping=damping.tolist(),
        gamma=gamma,
        limits=limits,
        strict=False,
    )
