"""Run the workloads beside their peers, and write the tables and the work-precision plots."""

import argparse
import sys
from dataclasses import replace
from pathlib import Path

from benchmarks import report
from benchmarks.costs import costs
from benchmarks.measuring import Workload, compare, measure
from benchmarks.workloads import WORKLOADS, Unavailable, ensemble

SHORT = {name: WORKLOADS[name] for name in ("am1", "stiff:rober", "sensitivity:am1")} | {
    "ensemble:am1": lambda: ensemble("am1", 200)
}
CURVE = (1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9)


def curves(workload: Workload, rtols: tuple[float, ...], seconds: float) -> report.Curves:
    solvers = {"plantwire": workload.ours} | {each.name: each.solver for each in workload.peers if each.role != "shown"}
    return {
        name: [measure(each, rtol, workload.reference, seconds) for rtol in rtols] for name, each in solvers.items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"some of {', '.join(WORKLOADS)} and costs; all by default")
    parser.add_argument("--out", type=Path, default=Path("build/benchmarks"), help="the folder to write to")
    parser.add_argument("--short", action="store_true", help="only show that it all runs; the figures mean little")
    parser.add_argument("--no-plots", action="store_true", help="leave out the work-precision plots")
    given = parser.parse_args()
    available, seconds = (SHORT, 0.002) if given.short else (WORKLOADS, 0.6)
    if unknown := set(given.names) - {*available, "costs"}:
        parser.error(f"there is no workload {min(unknown)}")
    given.out.mkdir(parents=True, exist_ok=True)

    results, plotted = {}, {}
    for name in [each for each in given.names or available if each != "costs"]:
        print(f"{name} ...", file=sys.stderr)
        try:
            workload = available[name]()
        except Unavailable as reason:
            print(f"skipped: {reason}", file=sys.stderr)
            continue
        if given.short:  # the rivals take long to compile, so one stands for all
            kept = [each for each in workload.peers if each.role != "rival" or (name == "am1" and "erk" in each.name)]
            workload = replace(workload, peers=kept)
        results[name] = workload.target, compare(workload, seconds)
        if not given.no_plots:
            plotted[name] = curves(workload, CURVE[1:3] if given.short else CURVE, seconds / 10)
    parts = [report.hardware() + "\n"]
    if results:
        parts += [report.speed_table(results), report.detail_table(results)]
    if "costs" in given.names or not given.names:
        print("costs ...", file=sys.stderr)
        parts.append(report.cost_table(costs(given.short)))
    (given.out / "tables.md").write_text("\n".join(parts), encoding="utf-8")
    if plotted:
        report.plot(plotted, given.out / "work-precision.png")
    print(*parts, sep="\n")


if __name__ == "__main__":
    main()
