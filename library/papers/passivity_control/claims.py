"""What the paper on passivity-based control claims, and what the runs say."""

from plantwire.library.designs import dissipation
from plantwire.library.papers.passivity_control.scenarios import equilibrium, response
from plantwire.library.papers.study import Claim, Judged, Reproduction, Verdict

_NO_OVERSHOOT = 0.01  # percent


def _shown(time: float | None) -> str:
    return "never" if time is None else f"{time:.3g}"


def _near(value: float | None, published: float, fraction: float) -> bool:
    return value is not None and abs(value - published) <= fraction * published


def _equilibrium(scenario: str, found: Reproduction, **published: str) -> Judged:
    """The printed values hold if they are right to one unit of their last digit."""
    values = equilibrium(found.setups[scenario])
    units = {key: 10.0 ** -len(text.partition(".")[2]) for key, text in published.items()}
    holds = all(_near(values[key], float(text), units[key] / float(text)) for key, text in published.items())
    shown = [f"{key} = {'out of reach' if values[key] is None else f'{values[key]:.5g}'}" for key in published]
    return ", ".join(shown), Verdict.of(holds)


def _overshoots(found: Reproduction) -> Judged:
    closed, opened = (found.results[name]["metrics"] for name in ("tanks", "tanks_open_loop"))
    computed = f"{closed['overshoot_percent']:.2f} % and {opened['overshoot_percent']:.2f} %"
    computed += f", but the flow peaks at {closed['input_max']:.3g} m3/s"
    if "tanks_valve_limited" in found.runs:
        limited = found.results["tanks_valve_limited"]["metrics"]
        computed += f"; within the valve's range, {limited['overshoot_percent']:.2f} %"
    holds = _near(closed["overshoot_percent"], 21, 0.025) and _near(opened["overshoot_percent"], 49.7, 0.002)
    return computed, Verdict.of(holds)


def _settles_twice_as_fast(found: Reproduction) -> Judged:
    closed, opened = (
        {band: found.results[name]["metrics"][f"settling_{band}_percent"] for band in (5, 2, 1)}
        for name in ("tanks", "tanks_open_loop")
    )
    fits = [
        {band for band, time in each.items() if _near(time, claimed, 0.1)}
        for each, claimed in ((closed, 200), (opened, 400))
    ]
    computed = "; ".join(f"{band} % band: {_shown(closed[band])} against {_shown(opened[band])} s" for band in closed)
    if all(fits) and not fits[0] & fits[1]:
        computed += ". The two figures fit different bands"
    return computed, Verdict.of(fits[0] & fits[1], partly=all(fits))


def _converges(scenario: str, found: Reproduction) -> Judged:
    _, result, (case, target, columns, _) = found.runs[scenario]
    ends = {path: result[columns[path]][-1] for path in dict.fromkeys([case.output, case.pin])}
    computed = ", ".join(f"{path} ends at {end:.4g} for a target of {target[path]:.4g}" for path, end in ends.items())
    metrics = found.results[scenario]["metrics"]
    if holds := all(_near(end, target[path], 1e-3) for path, end in ends.items()):
        computed += f"; {case.output} is within 1 % after {_shown(metrics['settling_1_percent'])} s"
    return computed, Verdict.of(holds)


def _bioreactor_settles(found: Reproduction) -> Judged:
    run, metrics = found.runs["bioreactor"], found.results["bioreactor"]["metrics"]
    overshoot, settling = response(run.result, "plant.x2", run.details.target["x2"])
    states = {"x1": (metrics["overshoot_percent"], metrics["settling_1_percent"]), "x2": (overshoot, settling[1])}
    computed = "; ".join(
        f"{name} overshoots by {a:.1f} % and settles (1 % band): {_shown(b)}" for name, (a, b) in states.items()
    )
    holds = [a < _NO_OVERSHOOT and b is not None and b < 5 for a, b in states.values()]
    return computed, Verdict.of(all(holds), partly=holds[0] and settling[1] is not None)


def _isothermal_is_faster(found: Reproduction) -> Judged:
    closed, opened = (found.results[name]["metrics"] for name in ("isothermal", "isothermal_open_loop"))
    result, times = found.runs["isothermal"].result, [each["settling_2_percent"] for each in (closed, opened)]
    saturated = result.time[result["plant.w"] >= result["controller.w_max"]]
    computed = f"overshoot {closed['overshoot_percent']:.1f} %"
    computed += f"; within 2 % after {_shown(times[0])}, against {_shown(times[1])}"
    computed += f"; saturated until {saturated[-1]:.3g}" if saturated.size else "; never saturated"
    is_faster = times[0] is not None and (times[1] is None or times[0] < times[1])
    return computed, Verdict.of(is_faster and closed["overshoot_percent"] < _NO_OVERSHOOT)


def _is_passive(found: Reproduction) -> Judged:
    if found.setups["tanks"]["law"] == "open_loop":
        return "there is no feedback", Verdict.UNCHECKED
    balance = dissipation(found.runs["tanks"].result)
    return f"along the run, {balance}", Verdict.of(balance.holds)


def _point(text: str, scenario: str, **published: str) -> Claim:
    return Claim.about(scenario, text, _equilibrium, **published)


CLAIMS = [
    _point("Tanks: a level of 5 m needs 1.8389 m3/s, and the valve at 0.9478", "tanks", input="1.8389", valve="0.9478"),
    Claim("Tanks: the overshoot is 21 %, against 49.7 % in open loop", ("tanks", "tanks_open_loop"), _overshoots),
    Claim("Tanks: they settle in about 200 s, against 400 s", ("tanks", "tanks_open_loop"), _settles_twice_as_fast),
    Claim("Tanks: the feedback makes them strictly output passive", ("tanks",), _is_passive),
    Claim.about("tanks_misprinted", "Tanks: the controller as printed reaches the target", _converges),
    _point("Bioreactor: w = 1.3245 at x = (0.2196, 0.3200)", "bioreactor", input="1.3245", x1="0.2196", x2="0.3200"),
    Claim("Bioreactor: no overshoot, and it settles within 5", ("bioreactor",), _bioreactor_settles),
    _point(
        "Exothermic: x = (1.056, 105, 88), with the valve at 0.70",
        "exothermic",
        x1="1.056",
        x2="105",
        x3="88",
        valve="0.70",
    ),
    Claim.about("exothermic", "Exothermic: the loop converges, with the corrected controller", _converges),
    Claim.about("exothermic_misprinted", "Exothermic: the controller as printed reaches the target", _converges),
    _point("Isothermal: y = 3 and x2 = 1 at w = 4", "isothermal", y="3.000", x2="1.000", input="4.000"),
    Claim(
        "Isothermal: no overshoot, faster than the open loop, and it survives saturation",
        ("isothermal", "isothermal_open_loop"),
        _isothermal_is_faster,
    ),
]
