"""The paper's claims about the four strategies, each judged from the runs."""

from typing import Any

import numpy as np

from plantwire.library.designs import AssumptionError, extremum_seeker
from plantwire.library.papers.am1_strategies import scenarios
from plantwire.library.papers.am1_strategies.plant import GAS, STATES, columns, params
from plantwire.library.papers.study import Claim, Judged, Reproduction, Setup, Verdict

_NEAR = 1e-3


def _distance(study: Reproduction, name: str) -> float:
    """How far a run ends from the working equilibrium, relative to it, in the state that is farthest off."""
    target, run = study.results[name]["equilibrium"], columns(study.runs[name].result, "plant.")
    return max(abs(run[key][-1] / target[key] - 1) for key in STATES) if target else np.inf


def _constant(name: str, study: Reproduction) -> Judged:
    report, distance = study.runs[name].details, _distance(study, name)
    if report is None or study.setups[name]["mode"] != "u" or not report.holds("admissible"):
        return "the input of this run is not an admissible constant", Verdict.UNCHECKED
    end = columns(study.runs[name].result, "plant.")
    text = f"u = {report.target['D']:g} is below u_b = {report.highest:.4f}, and the run ends "
    if distance < _NEAR:
        return f"{text}within {distance:.1g} of the equilibrium", Verdict.HOLDS
    text += f"at s2 = {end['s2'][-1]:.1f} and x2 = {end['x2'][-1]:.1g}, away from the equilibrium"
    if report.holds("attracts every positive state"):
        return f"{text}: it is too short to tell", Verdict.UNCHECKED
    text += f". The growth law must be checked up to the inlet's BOD, which needs u < {report.highest_global:.4f}"
    return text, Verdict.FAILS


def _feedback(study: Reproduction) -> Judged:
    usual, sour = (_distance(study, name) for name in ("methane_feedback", "acidification_feedback"))
    text = f"the runs end within {usual:.1g} of it from the usual start, and within {sour:.1g} from an acidified one"
    return text, Verdict.of(max(usual, sour) < _NEAR, partly=min(usual, sour) < _NEAR)


def _encloses(name: str, study: Reproduction) -> Judged:
    found, setup = study.results[name], study.setups[name]
    mode, (lower, upper) = setup["mode"], found["final_interval"]
    best = float(np.clip(found["optimum"][mode], *setup["bounds"]))
    text = (
        f"after {found['dwells']} dwells the interval is {lower:.5g} to {upper:.5g}; the optimum is {mode} = {best:.5g}"
    )
    return text, Verdict.of(lower <= best <= upper)


def _on_the_model(study: Reproduction) -> Judged:
    setup = study.setups["seek_u"]
    best = float(np.clip(study.results["seek_u"]["optimum"][setup["mode"]], *setup["bounds"]))
    try:
        reports = [_static_search(setup, search) for search in ("golden", "fibonacci")]
    except AssumptionError as error:
        return str(error), Verdict.UNCHECKED
    golden, fibonacci = (
        "{:.5g} to {:.5g} with {} steady states".format(*each.final_interval, len(each.probes)) for each in reports
    )
    holds = all(each.final_interval[0] <= best <= each.final_interval[1] for each in reports)
    return f"golden section gives {golden}, and Fibonacci {fibonacci}", Verdict.of(holds)


def _static_search(setup: Setup, search: str) -> Any:
    return extremum_seeker(
        scenarios.inner_loop(setup["mode"], setup["medium"]),
        inputs=scenarios.KNOBS[setup["mode"]],
        outputs=f"plant.{GAS}",
        bounds=setup["bounds"],
        guess=setup["q0"],
        stride=setup["h"],
        tolerance=setup["eps"],
        search=search,
        params=params(setup, "plant."),
    ).report


def _parallelograms(study: Reproduction) -> Judged:
    setup, entries = study.setups["bounded_open_loop"], study.results["bounded_open_loop"]["metrics"]
    report, simulate = scenarios.bounded(setup, None)
    random, end = np.random.default_rng(0), setup["t_end"]
    switching = np.sort([0, *random.uniform(0, end, 60), end]), random.uniform(0, 1, 62).round()
    result = simulate(times=[end], inputs={"controller.share": switching}, hold=True)
    inside = all(each.margin(result, "plant.")[-1] > -1e-6 for each in report.parallelograms)
    days = [entries["last_entry_L1"], entries["last_entry_L2"]]
    text = (
        f"inside L1 {_since(days[0])} and L2 {_since(days[1])}; random switching ends "
        f"{'inside' if inside else 'outside'}. This is with the VFA balance's sign and the fourth vertices corrected"
    )
    return text, Verdict.of(inside and None not in days)


def _in_the_norm(study: Reproduction) -> Judged:
    day = study.results["bounded_open_loop"]["metrics"]["last_entry_norm_band"]
    norm = study.setups["bounded_open_loop"]["norm"]
    return f"BOD is between {norm[0]:g} and {norm[1]:g} {_since(day)}", Verdict.of(day is not None)


def _unbounded(study: Reproduction) -> Judged:
    result = study.runs["constant_input"].result
    run = columns(result, "plant.")
    k1, alpha, inlet = (result[f"plant.{path}"][0] for path in ("reactor.k1", "reactor.alpha", "S1_in"))
    bound = max(inlet / alpha, run["s1"][0] + k1 * run["x1"][0]) / k1
    text = (
        f"x1 reaches {run['x1'].max():.4g}, and the same lemma bounds it by {bound:.4g}; only some epsilon is exceeded"
    )
    return text, Verdict.of(run["x1"].max() > bound)


def _since(day: float | None) -> str:
    return "not by the end of the run" if day is None else f"from day {day:.2f}"


_ATTRACTS = "Under the printed conditions, a constant input leads to the working equilibrium from"
CLAIMS = (
    Claim.about("constant_input", f"{_ATTRACTS} an ordinary state.", _constant),
    Claim.about("acidification", f"{_ATTRACTS} every positive state.", _constant),
    Claim(
        "Methane feedback leads to the stated equilibrium.", ("methane_feedback", "acidification_feedback"), _feedback
    ),
    Claim.about("seek_u", "Extremum seeking on the input encloses the most methane.", _encloses),
    Claim.about("seek_beta", "So does extremum seeking on the feedback gain.", _encloses),
    Claim("Either search encloses the maximum of the model's static characteristic.", ("seek_u",), _on_the_model),
    Claim("Any input between the two bounds leads to the parallelograms.", ("bounded_open_loop",), _parallelograms),
    Claim("It puts BOD into the permitted band in finite time.", ("bounded_open_loop",), _in_the_norm),
    Claim("The acidogens x1 in the end exceed every positive epsilon (lemma 1).", ("constant_input",), _unbounded),
)
