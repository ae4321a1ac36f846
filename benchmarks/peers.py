"""The problems of `problems.py` in other tools, each written as that tool's users would, with its best settings."""

import functools
import itertools
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np
from scipy.integrate import odeint

from benchmarks.measuring import PEER_RTOL, Call
from benchmarks.problems import DELAY, DILUTION, PERIOD, Problem, Text, control


def absolute(problem: Problem, rtol: float) -> float:
    """Every tool's absolute tolerance follows its relative one."""
    return problem.atol * rtol / PEER_RTOL


@functools.cache
def _roadrunner_model(problem: Problem) -> Any:
    import antimony
    import roadrunner

    x, p = (
        [Text(f"{name}{i}") for i in range(len(values))] for name, values in (("x", problem.start), ("p", problem.p))
    )
    lines = [
        f"{name} = {value!r}" for name, value in zip([*x, *p, "D"], [*problem.start, *problem.p, DILUTION], strict=True)
    ]
    lines += [f"{name}' = {rate}" for name, rate in zip(x, problem.rates(x, p, Text("D")), strict=True)]
    if problem.sampled:
        integral, value = control(x[2], Text("I"), lambda a, low, high: Text(f"min(max({a}, {low}), {high})"))
        lines += ["I = 0", "v = 0", "k = 0", "j = 0"]
        lines += [f"at time >= k * {PERIOD!r}, t0=false: I = {integral}, v = {value}, k = k + 1"]
        lines += [f"at time >= j * {PERIOD!r} + {DELAY}: D = v, j = j + 1"]
    antimony.clearPreviousLoads()
    if antimony.loadAntimonyString("\n".join(lines)) < 0:
        raise RuntimeError(antimony.getLastError())
    model = roadrunner.RoadRunner(antimony.getSBMLString())
    model.timeCourseSelections = list(map(str, x))
    return model


def libroadrunner(problem: Problem, rtol: float, *, stiff: bool, values: np.ndarray | None = None) -> Call:
    """One run, or one for each row of parameter `values`."""
    model = _roadrunner_model(problem)
    model.integrator.stiff = stiff
    model.integrator.relative_tolerance, model.integrator.absolute_tolerance = rtol, absolute(problem, rtol)
    times = problem.times
    grid = (
        {"start": 0, "end": times[-1], "points": len(times)}
        if np.ptp(np.diff(times)) < 1e-9
        else {"times": list(times)}
    )
    names = model.model.getGlobalParameterIds()
    varied = np.array([names.index(f"p{i}") for i in range(len(problem.p))], np.int32)
    reset = model.resetAll if problem.sampled else model.reset

    def run(p: np.ndarray | None = None) -> Any:
        reset()
        if p is not None:
            model.model.setGlobalParameterValues(varied, p)
        return model.simulate(**grid)

    model.resetAll()
    return Call(run) if values is None else Call(lambda: [run(p) for p in values], lambda runs: np.stack(runs, axis=1))


def casadi_function(problem: Problem, plugin: str, options: dict[str, Any], rtol: float) -> Any:
    """The states at the problem's times, as a function of p."""
    x, p, D = ca.SX.sym("x", len(problem.start)), ca.SX.sym("p", len(problem.p)), ca.SX.sym("D")
    rates = ca.vcat(
        problem.rates(ca.vertsplit(x), ca.vertsplit(p) if problem.p else [], D if problem.sampled else DILUTION)
    )
    options = {"reltol": rtol, "abstol": absolute(problem, rtol), "max_num_steps": 10**6, **options}
    given, start = ca.MX.sym("p", len(problem.p)), ca.DM(problem.start)
    if not problem.sampled:
        whole = ca.integrator("whole", plugin, {"x": x, "p": p, "ode": rates}, 0, problem.times[1:], options)
        return ca.Function("states", [given], [ca.horzcat(start, whole(x0=start, p=given)["xf"])])
    dae = {"x": x, "p": ca.vertcat(p, D), "ode": rates}
    before, after = (
        ca.integrator(f"part{k}", plugin, dae, 0, span, options) for k, span in enumerate([DELAY, PERIOD - DELAY])
    )
    state = ca.MX.sym("state", 6)
    integral, asked = control(state[2], state[4], lambda a, low, high: ca.fmin(ca.fmax(a, low), high))
    middle = before(x0=state[:4], p=ca.vertcat(given, state[5]))["xf"]
    end = after(x0=middle, p=ca.vertcat(given, asked))["xf"]
    periods = ca.Function("period", [state, given], [ca.vertcat(end, integral, asked)]).mapaccum(
        3 * (len(problem.times) - 1)
    )
    return ca.Function("states", [given], [ca.horzcat(start, periods(ca.vertcat(start, 0, DILUTION), given)[:4, 2::3])])


def casadi(
    problem: Problem, rtol: float, *, plugin: str, generated: bool = False, derivatives: bool = False, **options: Any
) -> Call:
    """The states, or their `derivatives` to all of p, from one of CasADi's integrators."""
    function = casadi_function(problem, plugin, options, rtol)
    shape: tuple[int, ...] = (len(problem.times), len(problem.start))
    if derivatives:
        p, seeds = ca.MX.sym("p", len(problem.p)), ca.DM.eye(len(problem.p))
        function = ca.Function("derivatives", [p], [ca.jtimes(ca.vec(function(p)), p, seeds).T])
        shape += (len(problem.p),)
    function = compiled(function) if generated else function
    return Call(functools.partial(function, ca.DM(problem.p)), lambda result: result.full().T.reshape(shape))


def casadi_runs(problem: Problem, rtol: float, *, values: np.ndarray, plugin: str, generated: bool = False) -> Call:
    """One run for each row of parameter values."""
    function = casadi_function(problem, plugin, {}, rtol)
    runs = (compiled(function) if generated else function).map(len(values))
    shape = (len(values), len(problem.times), len(problem.start))
    return Call(functools.partial(runs, ca.DM(values.T)), lambda result: result.full().T.reshape(shape).swapaxes(0, 1))


def compiled(function: Any) -> Any:
    """A CasADi function as generated C."""
    with tempfile.TemporaryDirectory() as folder:
        generator = ca.CodeGenerator("peer.c")
        generator.add(function)
        source, library = generator.generate(f"{folder}/"), Path(folder, "peer.so")
        subprocess.run(["cc", "-O3", "-march=native", "-fPIC", "-shared", source, "-o", library, "-lm"], check=True)
        return ca.external(function.name(), str(library))


def scipy_odeint(problem: Problem, rtol: float) -> Call:
    solve = functools.partial(
        odeint,
        lambda x, t, D: problem.rates(x.tolist(), problem.p, D),
        rtol=rtol,
        atol=absolute(problem, rtol),
        mxstep=10**5,
    )

    def sampled() -> list[np.ndarray]:
        rows, integral, D = [np.array(problem.start)], 0.0, DILUTION
        for _ in range(3 * (len(problem.times) - 1)):
            integral, asked = control(rows[-1][2], integral, _clip)
            middle = solve(rows[-1], [0, DELAY], (D,))[1]
            rows.append(solve(middle, [0, PERIOD - DELAY], (D := asked,))[1])
        return rows[::3]

    return Call(sampled if problem.sampled else lambda: solve(problem.start, problem.times, (DILUTION,)))


def pathsim(problem: Problem, rtol: float) -> Call:
    from pathsim import Connection, Simulation
    from pathsim.blocks import ODE, Scope
    from pathsim.events import Schedule
    from pathsim.solvers import RKDP54

    def run() -> Any:
        held = {"integral": 0.0, "asked": DILUTION, "D": DILUTION}
        plant = ODE(lambda x, u, t: np.array(problem.rates(x.tolist(), problem.p, held["D"])), np.array(problem.start))
        scope = Scope(sampling_period=1.0)

        def sample(t: float) -> None:
            held["integral"], held["asked"] = control(plant.engine.get()[2], held["integral"], _clip)

        events = [
            Schedule(t_period=PERIOD, func_act=sample),
            Schedule(DELAY, None, PERIOD, lambda t: held.update(D=held["asked"])),
        ]
        connections = [Connection(plant[i], scope[i]) for i in range(len(problem.start))]
        tolerances = {"tolerance_lte_rel": rtol, "tolerance_lte_abs": absolute(problem, rtol)}
        simulation = Simulation(
            [plant, scope], connections, events if problem.sampled else [], Solver=RKDP54, log=False, **tolerances
        )
        simulation.run(problem.times[-1] + 0.01)
        return scope.read()

    def on_grid(read: Any) -> np.ndarray:
        return np.column_stack([np.interp(problem.times, read[0], each) for each in read[1]])

    return Call(run, on_grid)


def fed_dae(
    dae: Any, times: np.ndarray, feed: np.ndarray, rtol: float, *, plugin: str, generated: bool = False
) -> Call:
    """A DAE from `flatten`, with its inputs joined by straight lines between rows. Each row is one control interval."""
    slope, since = ca.SX.sym("slope", dae.u.numel()), ca.SX.sym("since")
    given, values = [dae.u, dae.p], [dae.u + slope * (dae.t - since), ca.SX(dae.defaults["p"])]
    ode, alg = ca.cse(ca.substitute([dae.ode, dae.alg], given, values))
    system = {"t": dae.t, "x": dae.x, "z": dae.z, "u": ca.vertcat(dae.u, slope, since), "ode": ode, "alg": alg}
    options = {"reltol": rtol, "abstol": 1e-4 * rtol} | ({"first_time": 1e-3} if plugin == "idas" else {})
    whole = ca.integrator("whole", plugin, system, 0, times[1:], options)
    controls = ca.MX.sym("controls", 2 * dae.u.numel() + 1, len(times) - 1)
    start = ca.DM(dae.defaults["x"])
    function = ca.Function(
        "states", [controls], [ca.horzcat(start, whole(x0=start, z0=dae.defaults["z"], u=controls)["xf"])]
    )
    rows = np.column_stack([feed[:-1], np.diff(feed, axis=0) / np.diff(times)[:, None], times[:-1]])
    return Call(
        functools.partial(compiled(function) if generated else function, ca.DM(rows.T)), lambda result: result.full().T
    )


def fed_in_one_go(dae: Any, times: np.ndarray, feed: np.ndarray, rtol: float) -> Call:
    """The same by IDAS, with the rows in an interpolant, so that the integrator never restarts."""
    t, x, z = ca.MX.sym("t"), ca.MX.sym("x", dae.x.numel()), ca.MX.sym("z", dae.z.numel())
    table = ca.interpolant("feed", "linear", [times], feed.ravel(), {"lookup_mode": ["binary"]})
    ode, alg = ca.cse(ca.substitute([dae.ode, dae.alg], [dae.p], [ca.SX(dae.defaults["p"])]))
    rates, residuals = ca.Function("model", [dae.x, dae.z, dae.u], [ode, alg])(x, z, table(t))
    options = {"reltol": rtol, "abstol": 1e-4 * rtol, "first_time": 1e-3}
    whole = ca.integrator(
        "whole", "idas", {"t": t, "x": x, "z": z, "ode": rates, "alg": residuals}, 0, times[1:], options
    )
    start = dae.defaults["x"]
    return Call(
        functools.partial(whole, x0=start, z0=dae.defaults["z"]),
        lambda result: np.vstack([start, result["xf"].full().T]),
    )


def scipy_bdf(dae: Any, times: np.ndarray, feed: np.ndarray, rtol: float) -> Call:
    """The same as an ODE for scipy, with the algebraic unknown found by Newton's method at each call."""
    from scipy.integrate import solve_ivp
    from scipy.interpolate import make_interp_spline

    step = -dae.alg / ca.jacobian(dae.alg, dae.z)
    outputs = ca.substitute([dae.ode, step], [dae.p], [ca.SX(dae.defaults["p"])])
    model, inputs = ca.Function("model", [dae.x, dae.z, dae.u], outputs), make_interp_spline(times, feed, k=1)
    z = list(dae.defaults["z"])

    def rates(t: float, x: np.ndarray) -> np.ndarray:
        for _ in itertools.repeat(None, 50):
            result, correction = model(x, z[0], inputs(t))
            z[0] += float(correction)
            if abs(float(correction)) < 1e-9:
                break
        return result.full().ravel()

    run = functools.partial(
        solve_ivp, rates, times[[0, -1]], dae.defaults["x"], "BDF", times, rtol=rtol, atol=1e-4 * rtol
    )
    return Call(run, lambda solution: solution.y.T)


def _clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)
