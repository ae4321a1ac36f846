"""The workloads: plantwire's public call, the peers, a tight reference by another tool, and the target."""

import os
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import peers, plants, problems
from benchmarks.measuring import Call, Peer, Workload
from benchmarks.problems import Problem
from plantwire.blocks import Block
from plantwire.engine import Simulator, read_table
from plantwire.library import plant

TIGHT = 1e-12
STATES = [f"reactor.{name}" for name in problems.SPECIES]
KINETICS = [f"reactor.{name}" for name in problems.KINETICS]
RUNS = 10_000
PEER_RUNS = 100
"""The peers make this many of an ensemble's runs, one after another, and their time is scaled up."""

AM1 = {"am1": problems.AM1, "am1-sampled": problems.AM1_SAMPLED}


class Unavailable(Exception):
    """A workload lacks its data."""


def single(block: Block, paths: Sequence[str], problem: Problem, target: float, *, shown: bool = False) -> Workload:
    simulator, size = Simulator(block), len(problem.start)
    grid = {"stop": 200, "step": 1} if problem.times is problems.DAYS else {"times": problem.times}
    is_stiff = problem.times is not problems.DAYS

    def ours(rtol: float) -> Call:
        run = partial(simulator.run, **grid, rtol=rtol, atol=peers.absolute(problem, rtol))
        return Call(run, lambda result: result.to_frame(*paths).to_numpy())

    sparse = {"linear_solver": "csparse"} if size > 100 else {}
    others = [Peer("CasADi CVODES", partial(peers.casadi, problem, plugin="cvodes", **sparse))]
    if size <= 400:  # its Jacobian is dense
        others.append(Peer("libroadrunner", partial(peers.libroadrunner, problem, stiff=True)))
    if not is_stiff:
        adams = {"linear_multistep_method": "adams", "nonlinear_solver_iteration": "functional"}
        others.append(Peer("CasADi CVODES, Adams", partial(peers.casadi, problem, plugin="cvodes", **adams)))
        others.append(Peer("libroadrunner, Adams", partial(peers.libroadrunner, problem, stiff=False)))
    # Flat C for thousands of states takes many minutes to compile, so those rivals run in CasADi's own interpreter.
    for plugin in ["rosenbrock"] if is_stiff else ["rosenbrock", "erk"]:
        name = f"CasADi {plugin}{' as C' if size <= 400 else ''}"
        others.append(Peer(name, partial(peers.casadi, problem, plugin=plugin, generated=size <= 400), "rival"))
    if shown:
        others.append(Peer("scipy odeint", partial(peers.scipy_odeint, problem), "shown"))
        others.append(Peer("PathSim", partial(peers.pathsim, problem), "shown"))
    return Workload(ours, others, _solved(peers.casadi(problem, TIGHT, plugin="cvodes" if is_stiff else "erk")), target)


def stiff(problem: Problem) -> Workload:
    return single(plants.equations_of(problem), ["y"], problem, 3)


def chain(count: int) -> Workload:
    paths = [f"tank{i}.{name}" for i in range(count) for name in problems.SPECIES]
    return single(plants.chain(count), paths, problems.chain_of(count), 2)


def adm1() -> Workload:
    if "PLANTWIRE_DATA" not in os.environ:
        raise Unavailable("PLANTWIRE_DATA does not name the folder with the BSM2 feed")
    table = read_table(Path(os.environ["PLANTWIRE_DATA"], "bsm2_digester_influent_15min.csv.gz"))
    simulator = Simulator(plant("adm1"))
    dae = simulator.model.dae
    given = dae, table.time, np.column_stack([table[path.rpartition(".")[2]] for path in dae.names["u"]])

    def ours(rtol: float) -> Call:
        run = partial(simulator.run, 50, "15 min", inputs=table, outputs=dae.names["x"], rtol=rtol, atol=rtol / 100)
        return Call(run, lambda result: result.to_frame().to_numpy())

    others = [
        Peer("CasADi IDAS", partial(peers.fed_in_one_go, *given)),
        Peer("CasADi IDAS, row by row", partial(peers.fed_dae, *given, plugin="idas")),
        Peer("CasADi rosenbrock as C", partial(peers.fed_dae, *given, plugin="rosenbrock", generated=True), "rival"),
        Peer("scipy BDF", partial(peers.scipy_bdf, *given), "shown"),
    ]
    return Workload(ours, others, _solved(peers.fed_dae(*given, 1e-10, plugin="rosenbrock")), 15)


def sensitivity(name: str) -> Workload:
    from plantwire.studies import sensitivities

    simulator, problem = Simulator(plant(name)), AM1[name]

    def ours(rtol: float) -> Call:
        run = partial(sensitivities, simulator, of=STATES, wrt=KINETICS, stop=200, step=1, rtol=rtol, atol=rtol / 100)
        return Call(run, lambda result: np.array([[result[y, p] for p in KINETICS] for y in STATES]).transpose(2, 0, 1))

    derivatives = partial(peers.casadi, problem, derivatives=True)
    others = [Peer("CasADi CVODES", partial(derivatives, plugin="cvodes"))]
    others += [
        Peer(f"CasADi {each} as C", partial(derivatives, plugin=each, generated=True), "rival")
        for each in ("rosenbrock", "erk")
    ]
    return Workload(ours, others, _solved(derivatives(TIGHT, plugin="erk")), 15)


def spread(runs: int) -> np.ndarray:
    """Values of the kinetic parameters, a row for each run."""
    return np.array(problems.AM1.p) * np.random.default_rng(0).uniform(0.8, 1.2, (runs, len(KINETICS)))


def ensemble(name: str, runs: int = RUNS) -> Workload:
    simulator, problem, values = Simulator(plant(name)), AM1[name], spread(runs)
    params = dict(zip(KINETICS, values.T, strict=True))

    def ours(rtol: float) -> Call:
        run = partial(
            simulator.run_many, params=params, outputs=STATES, stop=200, step=1, rtol=rtol, atol=rtol / 100, workers=1
        )
        return Call(run, lambda result: np.stack([result[path][:PEER_RUNS].T for path in STATES], axis=2))

    def scaled(solver: Callable[..., Call], **options: object) -> Callable[[float], Call]:
        return lambda rtol: solver(problem, rtol, values=values[:PEER_RUNS], **options)._replace(scale=runs / PEER_RUNS)

    others = [
        Peer("libroadrunner", scaled(peers.libroadrunner, stiff=True)),
        Peer("libroadrunner, Adams", scaled(peers.libroadrunner, stiff=False)),
        *(
            Peer(f"CasADi {each} as C", scaled(peers.casadi_runs, plugin=each, generated=True), "rival")
            for each in ("rosenbrock", "erk")
        ),
    ]
    return Workload(ours, others, _solved(scaled(peers.casadi_runs, plugin="erk")(TIGHT)), 25)


def _solved(call: Call) -> np.ndarray:
    return call.read(call.run())


WORKLOADS: dict[str, Callable[[], Workload]] = {
    "am1": lambda: single(plant("am1"), STATES, problems.AM1, 3, shown=True),
    "am1-sampled": lambda: single(plant("am1-sampled"), STATES, problems.AM1_SAMPLED, 10, shown=True),
    "stiff:rober": partial(stiff, problems.ROBER),
    "stiff:hires": partial(stiff, problems.HIRES),
    "adm1": adm1,
    **{f"chain:{count}": partial(chain, count) for count in (10, 100, 1000)},
    **{f"sensitivity:{name}": partial(sensitivity, name) for name in AM1},
    **{f"ensemble:{name}": partial(ensemble, name) for name in AM1},
}
