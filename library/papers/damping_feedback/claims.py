"""What the paper on damping feedback claims, and what the runs say."""

from typing import Any

import numpy as np

from plantwire.engine import Result, SimulationError
from plantwire.library.papers.damping_feedback.scenarios import COLUMNS, STARTUP, design, equilibrium, run, schedule
from plantwire.library.papers.study import Claim, Judged, Reproduction, Setup, Verdict

_PRINTED_TARGET = np.array([0.67, 0.39, 0.92, 2.12])
_NEAR = 0.15
"""Within this fraction of its target, a variable counts as being in the neighbourhood."""


def _listed(values: Any) -> str:
    return f"({', '.join(f'{each:.4g}' for each in values)})"


def _end(result: Result) -> Any:
    return np.array([result[COLUMNS[key]][-1] for key in ("X1", "X2", "S1", "S2")])


def _target(setup: Setup, row: int = 0) -> Any:
    return np.array(equilibrium(setup, setup["D_star"], schedule(setup)[row, 1:].tolist()))


def _printed_point(found: Reproduction) -> Judged:
    own, other = found.static["equilibrium_D027_inlet15"], found.static["equilibrium_D0275_inlet15"]
    agrees = np.round(own, 2) == _PRINTED_TARGET
    return f"it gives {_listed(own)}, and D* = 0.275 gives {_listed(other)}", Verdict.of(agrees.all())


def _stabilises(scenario: str, found: Reproduction) -> Judged:
    result, target = found.runs[scenario].result, _target(found.setups[scenario], -1)
    end = _end(result)
    computed = f"the state ends at {_listed(end)}, with D = {result['plant.D'][-1]:.4g}; x* is {_listed(target)}"
    return computed, Verdict.of(np.abs(end / target - 1).max() < _NEAR)


def _rejects(scenario: str, found: Reproduction) -> Judged:
    setup, (values, result, _) = found.setups[scenario], found.runs[scenario]
    if "metrics" not in values:
        return "the schedule has no step", Verdict.UNCHECKED
    before, after = _target(setup), _target(setup, -1)
    peaks = np.array(list(values["metrics"].values()))
    computed = f"the biomass ends at {_listed(_end(result)[:2])}; S1 peaks {peaks[0] - before[2]:.3f} above its target"
    if "metrics" in found.results.get("inlet_step_open_loop", {}):
        peak = found.results["inlet_step_open_loop"]["metrics"]["S1_max_after_step"]
        computed += f", against {peak - before[2]:.3f} without feedback"
    follows = np.abs(_end(result)[:2] / after[:2] - 1).max() < _NEAR
    return computed, Verdict.of(follows and (peaks / before[2:] - 1).max() < _NEAR, partly=follows)


def _gains_help(found: Reproduction) -> Judged:
    setup, values = found.setups["inlet_step"], found.runs["inlet_step"].values
    low = min(setup["kappa"][:2])
    if "metrics" not in values or min(setup["kappa"][2:]) <= low:
        return "this set-up has no step, or does not raise those gains", Verdict.UNCHECKED
    raised, equal = (
        each["metrics"]["S1_max_after_step"] for each in (values, run({**setup, "kappa": [low] * 4}).values)
    )
    computed = f"S1 peaks at {equal:.4g} with all gains at {low:g}, and at {raised:.4g} with {_listed(setup['kappa'])}"
    return computed, Verdict.of(raised < equal)


def _findings(found: Reproduction) -> Any:
    return design({**found.study.options, **STARTUP, **found.settings, "law": "homotopy"}).report


def _is_a_potential(found: Reproduction) -> Judged:
    report = _findings(found)
    holds = report.holds("psi is positive definite") and report.holds("psi never rises along the drift")
    return f"the Hessian of psi has the eigenvalues {_listed(report.hessian_eigenvalues)}", Verdict.of(holds)


def _spans(found: Reproduction) -> Judged:
    finding = next(each for each in _findings(found).findings if "brackets" in each.name)
    return finding.detail, Verdict.of(finding.holds)


def _needs_no_limits(found: Reproduction) -> Judged:
    try:
        result = run({**found.setups["startup"], "limits": None}).result
    except SimulationError as error:
        return f"without them the start-up fails at t = {error.time:.3g} d", Verdict.FAILS
    least = result["plant.D"].min()
    return f"without them the start-up asks for a D of {least:.3g} 1/d at its lowest", Verdict.of(least >= 0)


_BRINGS = "brings the plant to a neighbourhood of x*"
_REJECTS = "After the inlet step the biomass rises, and S1 and S2 stay near their targets"
CLAIMS = [
    Claim("D* = 0.27 gives x* = (0.67, 0.39, 0.92, 2.12)", (), _printed_point),
    Claim.about("published_as_printed", f"The law as printed {_BRINGS}", _stabilises),
    Claim.about(
        "published_sign_fixed", f"The published law, with the sign of its compact form, {_BRINGS}", _stabilises
    ),
    Claim.about("startup", f"The general method {_BRINGS}", _stabilises),
    Claim.about("inlet_step", f"{_REJECTS} (general method)", _rejects),
    Claim.about("published_sign_fixed_step", f"{_REJECTS} (published law)", _rejects),
    Claim("Raising kappa3 and kappa4 improves the rejection", ("inlet_step",), _gains_help),
    Claim("psi is positive, and falls along the drift (assumed)", (), _is_a_potential),
    Claim("The drift and its Lie brackets with g span all directions (assumed)", (), _spans),
    Claim("The law can do without limits on D (assumed)", ("startup",), _needs_no_limits),
]
