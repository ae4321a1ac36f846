"""Which study a checkpoint belongs to, in terms that outlast a release: names, numbers and the plant's behaviour."""

import functools
import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from plantwire.blocks.variables import Role
from plantwire.compose import Model
from plantwire.compose.dae.model import Array
from plantwire.engine.ensembles.plan import Plan
from plantwire.engine.native.codegen.source import Source
from plantwire.engine.protocol import Request
from plantwire.engine.requests import tolerances
from plantwire.engine.runner import Runner

_ROUNDING = 1e-12
"""Numbers that differ by less than this fraction are the same: a sampler's last digits depend on numpy's version."""

_PROBES = 32
_LEEWAY = 30
"""Results of two releases may differ by this multiple of the tolerance plus the error that a tighter run shows."""


class Study(NamedTuple):
    """`facts` must be equal, and `numbers` (by "kind: path") equal but for rounding.

    `equations` is a hash that says something only within one `release`. `all_outputs` is set where none were named.
    """

    facts: dict[str, Any]
    numbers: dict[str, Array]
    equations: str
    release: str
    all_outputs: bool


def describe(runner: Runner, plan: Plan, varied: Mapping[str, Array], all_outputs: bool) -> Study:
    """All that the numbers of an ensemble depend on."""
    model, request = runner.model, plan.request
    outputs = list(request.outputs or ())
    facts = {"plant": model.name, "engine": runner.engine.name, "outputs": outputs, "runs": len(plan.values)}
    limits = {name: f"{getattr(request, name):.12g}" for name in ("rtol", "atol", "max_step")}
    facts["solver settings"] = limits | {"method": request.method}
    numbers = {"times": request.times} | {f"varied values: {path}": values for path, values in varied.items()}
    numbers |= _start(request)
    shared = {path: row for path, row in model.settable.items() if row not in plan.rows}
    numbers |= {"shared paths": np.array(list(shared), str), "shared values": request.p[list(shared.values())]}
    equations = hashlib.sha256(repr((fingerprint(model), [model.entry(path)[1:] for path in outputs])).encode())
    for times, values, targets, hold in request.tables:
        for column, row in zip(values.T, targets.tolist(), strict=True):
            table = np.concatenate([[hold], times, column])
            if model.inputs[row].role == Role.INPUT:
                numbers[f"inputs: {model.inputs[row].path}"] = table
            else:
                equations.update(table.tobytes())
    equations.update(repr([each.path for each in model.parameters]).encode())
    return Study(facts, numbers, equations.hexdigest(), release(), all_outputs)


def differences(study: Study, stored: Study) -> list[str]:
    """In what two studies differ. A parameter that only one of them has is left to `behaves_alike`."""
    found = [key for key in study.facts if study.facts[key] != stored.facts.get(key)]
    found += [
        name.partition(":")[0]
        for name in sorted(study.numbers.keys() | stored.numbers.keys())
        if not name.startswith("shared") and not _same(study.numbers.get(name), stored.numbers.get(name))
    ]
    _, here, there = np.intersect1d(study.numbers["shared paths"], stored.numbers["shared paths"], return_indices=True)
    if not _same(study.numbers["shared values"][here], stored.numbers["shared values"][there]):
        found.append("shared values")
    if study.release == stored.release and study.equations != stored.equations and not found:
        found.append("equations")
    return list(dict.fromkeys(found))


def behaves_alike(runner: Runner, plan: Plan, rows: Array, done: NDArray[np.bool_]) -> bool:
    """Whether the plant gives the stored `rows` again, for runs at the ends of each varied value and in between."""
    sound = np.flatnonzero(done & np.isfinite(rows[:, :, -1]).any(axis=0))
    if not (runs := sound if sound.size else np.flatnonzero(done)).size:
        return True
    ends = [*plan.values[runs].argmin(axis=0), *plan.values[runs].argmax(axis=0)][:_PROBES]
    chosen = runs[np.unique([*ends, *np.linspace(0, len(runs) - 1, _PROBES).astype(int)])]
    return all(_repeats(runner, plan, run, rows[:, run].T) for run in chosen.tolist())


def fingerprint(model: Model) -> str:
    """A hash that is equal only for plants with the same equations, under the same plantwire and CasADi."""
    return " ".join([Source(model).fingerprint, *(each.inside.identity for each in model.opaque)])


@functools.cache
def release() -> str:
    """A hash of all that turns a block into equations. Two installations from git may share a version number."""
    digest, top = hashlib.sha256(ca.__version__.encode()), Path(__file__).parents[2]
    for folder in ("blocks", "files", "compose", "engine", "library", "fmus"):
        for file in sorted((top / folder).rglob("*.py")):
            digest.update(file.read_bytes())
    return digest.hexdigest()


def _start(request: Request) -> dict[str, Array]:
    """A run from time zero has nothing here, as in the checkpoints of releases that knew no other start."""
    numbers = {"start time": np.array([request.start])} if request.start else {}
    if record := request.resumed:
        groups = record.states, record.discretes, record.inputs, record.conditions, record.triggers
        values = [value for group in groups for _, value in sorted(group.items())]
        values += [number for arrival, _, value in record.queue for number in (arrival, value)]
        history = [record.history[name] for name in sorted(record.history)]
        numbers["state to resume from"] = np.concatenate([values, record.pieces, *history], axis=None)
    return numbers


def _same(first: Array | None, second: Array | None) -> bool:
    if first is None or second is None or first.shape != second.shape:
        return False
    return bool(np.allclose(first, second, rtol=_ROUNDING, atol=0, equal_nan=True))


def _repeats(runner: Runner, plan: Plan, run: int, stored: Array) -> bool:
    request = plan.single(run)
    again = runner.engine.run(request).rows
    if np.isnan(stored[-1]).all():  # the run failed, and the time of a failure may differ between releases
        return len(again) < len(stored) or bool(np.isnan(again[-1]).all())
    if len(again) < len(stored):
        return False
    allowed = tolerances(runner.model, request, again)
    if np.isclose(again, stored, rtol=0, atol=np.nan_to_num(_LEEWAY * allowed), equal_nan=True).all():
        return True
    tighter = runner.engine.run(request._replace(rtol=max(request.rtol / 100, 1e-14), atol=request.atol / 100)).rows
    if len(tighter) == len(again):
        allowed = allowed + np.fmax.reduce(np.abs(tighter - again), axis=0)
    return bool(np.isclose(again, stored, rtol=0, atol=np.nan_to_num(_LEEWAY * allowed), equal_nan=True).all())
