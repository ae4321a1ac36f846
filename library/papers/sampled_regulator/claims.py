"""The paper's claims about the sampled regulator, each judged from the runs."""

import itertools

import numpy as np

from plantwire.engine import Result
from plantwire.library.designs.discrete_time import lqr
from plantwire.library.designs.regulator import regulator_block
from plantwire.library.papers.sampled_regulator import scenarios
from plantwire.library.papers.study import Claim, Judged, Reproduction, Verdict

_BOTH = ("constant", "periodic")


def _stabilise(study: Reproduction) -> Judged:
    design = study.results["constant"]["design"]
    worst = max(np.inf if each is None else each for each in design["radius_per_schedule_row"])
    nominal = max(design["radius_feedback"], design["radius_observer"], design["radius_delayed_loop"])
    text = (
        f"spectral radii {design['radius_feedback']:.4f} (feedback) and {design['radius_observer']:.4f} (observer); "
        f"at most {worst:.3f} around the plant of any row of the schedule"
    )
    return text, Verdict.of(max(worst, nominal) < 1, partly=nominal < 1)


def _theorem(study: Reproduction) -> Judged:
    report = study.runs["periodic"].details.report
    radii = f"spectral radii {report.radius_feedback:.4f} and {report.radius_observer:.4f}"
    found = scenarios.certificate(report)
    if found is None:
        return f"{radii}; the LMI needs cvxpy", Verdict.UNCHECKED
    holds = found.feasible and max(report.radius_feedback, report.radius_observer) < 1
    return f"{radii}; LMI margin {found.margin:.3g}", Verdict.of(holds)


def _from_lqr(study: Reproduction) -> Judged:
    report = study.runs["constant"].details.report
    model, weights = report.sampled, np.geomspace(1e-3, 1e3, 61)
    problems = ((-report.K, model.Ad, model.B1), (report.G, model.Aa.T, model.watched(corrects=True).T))
    K, G = (min(np.abs(lqr(A, B, weight) - gain).max() for weight in weights) for gain, A, B in problems)
    text = (
        f"not reproduced: with unit state weights, no input weight from 0.001 to 1000 comes nearer than {K:.2f} to K "
        f"and {G:.2f} to G; the paper gives neither its weights nor its design point"
    )
    return ("LQR with unit state weights gives them", Verdict.HOLDS) if max(K, G) < 0.01 else (text, Verdict.UNCHECKED)


def _tracks(study: Reproduction) -> Judged:
    worst = [
        max(filter(None, study.results[name]["metrics"]["max_abs_error_last_2_days_of_row"]), default=0)
        for name in _BOTH
    ]
    least = min(row["Sr"] for name in _BOTH for row in scenarios.schedule(study.setups[name]))
    text = f"each interval ends with an error of at most {worst[0]:.3f} (constant) and {worst[1]:.3f} kg/m3 (periodic)"
    return text, Verdict.of(max(worst) < 0.05 * least, partly=min(worst) < 0.05 * least)


def _saturation(study: Reproduction) -> Judged:
    fraction, setup = study.results["constant"]["metrics"]["fraction_saturated"], study.setups["constant"]
    text = (
        f"D is at a limit {fraction:.1%} of the time, with the chosen limits {setup['D_min']} and {setup['D_max']} 1/d"
    )
    return text, Verdict.of(fraction < 0.05)


def _rejection(study: Reproduction) -> Judged:
    first = scenarios.schedule(study.setups["periodic"])[0]
    if first["end"] <= 10:
        return "the first interval ends before day 10", Verdict.UNCHECKED
    error = scenarios.error_in(study.runs["periodic"].result, 10, first["end"])
    ratio = _ripple(study, "periodic_load_constant_model") / _ripple(study, "periodic")
    text = (
        f"the error is at most {error:.3f} kg/m3 on days 10 to {first['end']:g}; the last ripple is {ratio:.0f} times "
        "smaller than with a constant internal model"
    )
    return text, Verdict.of(error < 0.05 * first["Sr"] and ratio > 1)


def _between_samples(study: Reproduction) -> Judged:
    ripple, wanted = _ripple(study, "periodic"), scenarios.schedule(study.setups["periodic"])[-1]["Sr"]
    text = f"a ripple of {ripple:.2g} kg/m3 remains; the exact steady input has harmonics that the internal model lacks"
    return text, Verdict.of(ripple < 1e-6 * wanted, partly=ripple < 0.01 * wanted)


def _printed_holder(study: Reproduction) -> Judged:
    setup, report = study.setups["periodic"], study.runs["periodic"].details.report
    printed = regulator_block(report, (setup["D_min"], setup["D_max"]), behind_sampler=False, head_start=-report.delay)
    result = scenarios.simulated(setup, printed, scenarios.grid(setup))
    errors = [each for each in scenarios.metrics(setup, result)["max_abs_error_last_2_days_of_row"] if each is not None]
    text = f"intervals end with errors of {min(errors):.2g} to {max(errors):.2g} kg/m3; the theorem has theta + tau"
    return text, Verdict.of(max(errors) < 0.05 * min(row["Sr"] for row in scenarios.schedule(setup)))


def _experiment(study: Reproduction) -> Judged:
    rows = scenarios.schedule(study.setups["lab"])
    steps = [rows[0], *[row for before, row in itertools.pairwise(rows) if row["Sin"] != before["Sin"]][:1]]
    runs = {"plant.reactor.S": study.runs["lab"].result, "plant.COD": scenarios.on_the_rig(study.setups["lab"])}
    model, rig = (" and ".join(_settling(result, path, row) for row in steps) for path, result in runs.items())
    text = (
        f"the measured data are not available. COD stays within 10 % after {model} on the paper's model, and after "
        f"{rig} on the AM2 rig"
    )
    return text, Verdict.UNCHECKED


def _settling(result: Result, path: str, row: dict[str, float]) -> str:
    inside = (result.time >= row["t"]) & (result.time < row["end"])
    time, off = result.time[inside], np.abs(result[path][inside] - row["Sr"]) > 0.1 * row["Sr"]
    if off[-1:].all():
        return f"more than {row['end'] - row['t']:g} d"
    return f"{time[off].max(initial=row['t']) - row['t']:.1f} d"


def _ripple(study: Reproduction, name: str) -> float:
    end = study.setups[name]["t_end"]
    return scenarios.error_in(study.runs[name].result, end - 2, end)


CLAIMS = (
    Claim("The gains for constant loads stabilise the loop.", ("constant",), _stabilise),
    Claim("The gains for periodic loads meet the conditions of the theorem.", ("periodic",), _theorem),
    Claim("The gains come from discrete LQR.", ("constant",), _from_lqr),
    Claim("COD follows its set point through changes of load, kinetics and set point.", _BOTH, _tracks),
    Claim("The input is rarely saturated.", ("constant",), _saturation),
    Claim("The periodic load is rejected after 10 days.", ("periodic", "periodic_load_constant_model"), _rejection),
    Claim("The exponential holder leaves no error between the samples.", ("periodic",), _between_samples),
    Claim("The holder of the periodic example, printed with theta - tau, regulates.", ("periodic",), _printed_holder),
    Claim(
        "In the laboratory, COD is on target after about 2 days, and the load step is damped in 4.",
        ("lab",),
        _experiment,
    ),
)
