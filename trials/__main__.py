"""Run random plants at default settings, judge each against its reference, and count the outcomes."""

import argparse
import gc
import itertools
import os
import textwrap
from collections import Counter

from trials.generator import FAMILIES, family_of, generate
from trials.judge import Outcome, Verdict, judge
from trials.reference import source
from trials.routes import ROUTES, routes_of, warm_up
from trials.workers import verdicts

_PASSING = (Outcome.RIGHT, Outcome.REFUSED, Outcome.UNSETTLED)


def decide(task: tuple[int, str]) -> Verdict:
    seed, route = task
    return judge(generate(seed), ROUTES[route])


def show(seed: int) -> None:
    """Print a plant as a program that runs, with its reference behind it as a comment."""
    plant = generate(seed)
    print(f"# Seed {seed}, of the family {plant.family}", plant.script(), sep="\n")
    events = [f"when {condition}: {values}" for condition, values in plant.triggered]
    events += [f"at {time:g}, after {after:g}: {values}" for time, after, values in plant.scheduled if values]
    print(textwrap.indent("\n".join(["The reference, in SI:", source(plant), "", *events]), "# "))


def table(counts: Counter[tuple[str, Outcome]]) -> str:
    routes = [name for name in ROUTES if any(route == name for route, _ in counts)]
    rows = [["route", *Outcome], *([name, *(str(counts[name, each]) for each in Outcome)] for name in routes)]
    lines = [f"| {' | '.join(row)} |" for row in rows]
    return "\n".join([lines[0], "|---" * len(rows[0]) + "|", *lines[1:]])


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m trials", description=__doc__)
    parser.add_argument("--count", type=int, default=2000, help="the number of plants")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--seeds", type=int, nargs="+", help="these seeds alone")
    parser.add_argument("--show", type=int, metavar="SEED", help="print one plant with its equations, and judge it")
    parser.add_argument("--family", choices=FAMILIES, help="pass over the seeds of other families")
    parser.add_argument("--route", "--engine", choices=ROUTES, nargs="+", help="take every plant by these routes alone")
    parser.add_argument("--workers", type=int, default=os.cpu_count() or 1, help="the number of processes")
    parser.add_argument("--timeout", type=float, default=120, help="seconds after which a trial counts as hung")
    given = parser.parse_args()
    if given.count < 1 or given.workers < 1:
        parser.error("--count and --workers must be at least 1")
    chosen = (seed for seed in itertools.count(given.first) if given.family in (None, family_of(seed)))
    seeds, prefix = given.seeds or itertools.islice(chosen, given.count), ""
    if given.show is not None:
        show(given.show)
        seeds, prefix = [given.show], "# "
    tasks = [
        (plant.seed, name)
        for plant in map(generate, seeds)
        for name in given.route or routes_of(plant)
        if ROUTES[name].suits(plant)
    ]
    warm_up()
    gc.freeze()  # or each process would copy the memory that it shares, as its collector walks it
    counts: Counter[tuple[str, Outcome]] = Counter()
    for (seed, route), (outcome, detail) in verdicts(decide, tasks, given.workers, given.timeout):
        counts[route, outcome] += 1
        if prefix or outcome not in (Outcome.RIGHT, Outcome.REFUSED):
            text = detail if prefix else textwrap.shorten(detail, 400)
            print(textwrap.indent(f"seed {seed} ({family_of(seed)}, {route}): {outcome}: {text}", prefix), flush=True)
    if not prefix:
        print(f"\n{table(counts)}")
    return int(any(outcome not in _PASSING for _, outcome in counts))


if __name__ == "__main__":
    raise SystemExit(main())
