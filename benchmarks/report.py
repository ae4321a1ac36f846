"""The tables, in Markdown, and the work-precision plots."""

import math
import os
import platform
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from benchmarks.costs import Cost
from benchmarks.measuring import Comparison, Point
from plantwire.engine.native.toolchain import processor, vector_width
from plantwire.views.figures import COLOURS, finish, new_figure

Curves = Mapping[str, Sequence[Point]]


def hardware() -> str:
    name = processor().partition(" flags")[0].partition(":")[2].strip() or platform.machine()
    return f"{name}, {os.cpu_count()} cores, vectors of {vector_width()} doubles, Python {platform.python_version()}"


def speed_table(results: Mapping[str, tuple[float, Sequence[Comparison]]]) -> str:
    """For each workload, the peer and the rival that plantwire beats by least."""
    rows = []
    for name, (target, comparisons) in results.items():
        peer = min((each for each in comparisons if each.peer.role == "peer"), key=lambda each: each.ratio)
        rival = min((each.ratio for each in comparisons if each.peer.role == "rival"), default=math.nan)
        verdict = f"{target:g}×" + ("" if peer.ratio >= target and not rival <= 1 else ", missed")
        sides = [_point(peer.theirs), _point(peer.ours)]
        rows.append([f"`{name}`", peer.peer.name, *sides, f"**{peer.ratio:.1f}×**", verdict, f"{rival:.1f}×"])
    return _table(
        ["workload", "fastest peer", "its time (error)", "plantwire", "ratio", "target", "closest rival"], rows
    )


def detail_table(results: Mapping[str, tuple[float, Sequence[Comparison]]]) -> str:
    rows = [
        [
            f"`{name}`",
            each.peer.name,
            _point(each.theirs),
            _point(each.ours),
            f"{each.ours.rtol:.1e}",
            f"{each.ratio:.1f}×",
        ]
        for name, (_, comparisons) in results.items()
        for each in comparisons
        if each.ours
    ]
    return _table(["workload", "tool", "its time (error)", "plantwire", "at rtol", "ratio"], rows)


def cost_table(costs: Iterable[Cost]) -> str:
    rows = [[each.what, each.measured, each.target + (", missed" if each.is_met is False else "")] for each in costs]
    return _table(["cost", "measured", "target"], rows)


def plot(curves: Mapping[str, Curves], file: Path) -> None:
    """A panel of time against error for each workload."""
    columns = min(3, len(curves))
    figure, axes = new_figure(len(curves), columns=columns, size=(4.4 * columns, 3.4 * -(-len(curves) // columns)))
    curves = {name: {tool.removesuffix(" as C"): one for tool, one in each.items()} for name, each in curves.items()}
    tools = list(dict.fromkeys(tool for each in curves.values() for tool in each))
    handles = {}
    for panel, (name, each) in zip(axes, curves.items(), strict=False):
        for tool, points in each.items():
            k = tools.index(tool)
            style = (
                {"color": COLOURS[(k - 1) % len(COLOURS)], "marker": "s^vDP"[k % 5]}
                if k
                else {"color": "black", "marker": "o"}
            )
            errors, times = [point.error for point in points], [1e3 * point.seconds for point in points]
            (handles[tool],) = panel.loglog(errors, times, markersize=4, **style)
        panel.set(title=name, xlabel="error", ylabel="time [ms]")
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=2 * columns - 1)
    finish(figure, file)


def _point(point: Point | None) -> str:
    if point is None:
        return "does not reach that error"
    time = f"{point.seconds:.3g} s" if point.seconds >= 0.9995 else f"{1e3 * point.seconds:.3g} ms"
    return f"{time} ({point.error:.0e})".replace("e-0", "e-")


def _table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "".join(f"| {' | '.join(row)} |\n" for row in [headings, ["---"] * len(headings), *rows])
