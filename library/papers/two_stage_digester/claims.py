"""What the paper on the two-stage digester claims, and what the runs say."""

import functools
from typing import Any

import numpy as np

from plantwire.engine import Result
from plantwire.library.designs import gibbs_storage
from plantwire.library.papers.settings import by_path
from plantwire.library.papers.study import Claim, Judged, Reproduction, Verdict
from plantwire.library.papers.two_stage_digester.scenarios import COLUMNS, SETPOINTS, design, plant, schedule

_SETTLED = 0.01
"""Within this fraction of its set point, a variable counts as being there."""


@functools.lru_cache(1)
def _report(found: Reproduction) -> Any:
    return design({**found.study.options, **found.settings, "law": "error"}).report


def _errors(result: Result, key: str) -> Any:
    return abs(result[COLUMNS[key]] / result[SETPOINTS[key]] - 1)


def _regulates(scenario: str, found: Reproduction) -> Judged:
    result = found.runs[scenario].result
    ends = [result[COLUMNS[key]][-1] for key in ("x2", "x9", "D1", "D2")]
    computed = "COD ends at {:.4g} g/L and VFA at {:.4g} mmol/L, with D = ({:.5g}, {:.5g}) 1/d".format(*ends)
    return computed, Verdict.of(max(_errors(result, key)[-1] for key in SETPOINTS) < _SETTLED)


def _saturated(result: Result, name: str) -> Any:
    value = result[COLUMNS[name]]
    return (value <= result[f"controller.{name}_min"]) | (value >= result[f"controller.{name}_max"])


def _saturates_briefly(found: Reproduction) -> Judged:
    result, steps = found.runs["load_steps"].result, schedule(found.setups["load_steps"])[1:, 0]
    if not steps.size:
        return "the schedule has no step", Verdict.UNCHECKED
    saturated = _saturated(result, "D1")
    hits = sum(bool(saturated[(result.time >= step) & (result.time < step + 1)].any()) for step in steps)
    days = np.diff(result.time)[saturated[:-1]].sum()
    computed = f"it reaches a limit at {hits} of {len(steps)} steps, and is there for {days:.2g} d in all"
    return computed, Verdict.of(hits == len(steps) and days < 0.1 * result.time[-1], partly=hits)


def _never_saturates(found: Reproduction) -> Judged:
    result = found.runs["load_steps"].result
    computed = f"it stays between {result['plant.D2'].min():.3g} and {result['plant.D2'].max():.3g} 1/d"
    return computed, Verdict.of(not _saturated(result, "D2").any())


def _comes_back(found: Reproduction) -> Judged:
    ranges = {
        name: "{x2_min:.3g} to {x2_max:.3g}".format(**each["metrics"])
        for name, each in found.results.items()
        if name in found.runs
    }
    others = {"load_steps_open_loop": "with no feedback", "load_steps_weighted": "with the weighted law"}
    computed = f"{ranges['load_steps']} g/L"
    computed += "".join(f"; {ranges[name]} {words}" for name, words in others.items() if name in ranges)
    return computed, Verdict.of(_errors(found.runs["load_steps"].result, "x2")[-1] < _SETTLED)


def _oscillates(found: Reproduction) -> Judged:
    values = _report(found).closed_loop_eigenvalues
    count = int((abs(values.imag) > 1e-4 * abs(values)).sum())
    span = f"{values[0].real:.4g} to {values[-1].real:.3g}"
    computed = f"{count or 'none'} of the closed loop's eigenvalues, {span}, are complex"
    return computed, Verdict.of(count and values.real.max() < 0)


def _least_vfa(found: Reproduction) -> Judged:
    result = found.runs["load_steps"].result
    row = result[COLUMNS["x9"]].argmin()
    computed = f"{result[COLUMNS['x9']][row]:.4g} on day {result.time[row]:.0f}, but the paper's inlet is not published"
    return computed, Verdict.UNCHECKED


def _tracks(found: Reproduction) -> Judged:
    name = "ripple_and_setpoints"
    result, starts = found.runs[name].result, schedule(found.setups[name])[:, 0]
    ends = [*starts[1:], result.time[-1]]
    late = np.any([(result.time > (a + b) / 2) & (result.time < b) for a, b in zip(starts, ends, strict=True)], axis=0)
    worst = max(_errors(result, key)[late].max(initial=0) for key in SETPOINTS)
    computed = f"with the weighted law, the errors are within {100 * worst:.2g} % in the second half of each stage"
    return computed, Verdict.of(worst < _SETTLED)


def _energy_falls(found: Reproduction) -> Judged:
    report = _report(found)
    computed = (
        f"the symmetric part of the closed loop's Jacobian has the eigenvalue {report.largest_energy_growth:+.4g}"
    )
    return computed, Verdict.of(report.holds("Hd never rises near the target"))


def _finding(name: str, found: Reproduction) -> Judged:
    finding = next(each for each in _report(found).findings if each.name == name)
    return f"between the start and the target, {finding.detail}", Verdict.of(finding.holds)


def _gibbs(found: Reproduction) -> Judged:
    setup, potentials = found.setups["load_steps"], by_path(found.setups["load_steps"], "potentials")
    if not potentials:
        return "the paper gives no chemical potentials. Give some as the setting potentials", Verdict.UNCHECKED
    units = gibbs_storage(plant(setup), found.runs["load_steps"].result, potentials=potentials)
    holds = [each.holds for each in units.values()]
    return "; ".join(f"{unit}: {each}" for unit, each in units.items()), Verdict.of(all(holds), partly=any(holds))


CLAIMS = [
    Claim.about("nominal", "The law, with the gradient of Hd, holds COD at 4 g/L and VFA at 40 mmol/L", _regulates),
    Claim.about("literal_gradient", "The law as printed, with the gradient of H, does so", _regulates),
    Claim("D1 saturates briefly at each disturbance", ("load_steps",), _saturates_briefly),
    Claim("D2 never saturates", ("load_steps",), _never_saturates),
    Claim("COD deviates widely, and then comes back", ("load_steps",), _comes_back),
    Claim("COD recovers in a damped oscillation", (), _oscillates),
    Claim("The lowest VFA is 39.94 mmol/L, near day 40", ("load_steps",), _least_vfa),
    Claim("The control copes with fluctuations and with changes of set point", ("ripple_and_setpoints",), _tracks),
    Claim("Hd never increases", (), _energy_falls),
    Claim("The matching equation holds with Qd = Q", (), functools.partial(_finding, "the matching equation holds")),
    Claim("The plant's form has a semidefinite R", (), functools.partial(_finding, "R is positive semidefinite")),
    Claim("Each unit is passive, with its Gibbs energy as storage", ("load_steps",), _gibbs),
]
