"""The plain data behind the report of a run: the parameters, equations and curves of each part of the plant."""

import importlib.metadata
import inspect
import re
from collections.abc import Iterable, Sequence
from typing import Any, Protocol

import numpy as np

from plantwire.blocks import Block, InputError
from plantwire.blocks.introspection import parts_of
from plantwire.blocks.variables import Role
from plantwire.compose import Model, draw, equations
from plantwire.compose.dae.layout import Vec
from plantwire.compose.dae.model import Array
from plantwire.compose.drawing.flowsheet import drawn_paths
from plantwire.compose.drawing.streams import RunValues
from plantwire.compose.drawing.svg import path_text
from plantwire.compose.flat.system import PORT_ROLES
from plantwire.compose.graphs import declared, name_of
from plantwire.engine.curves import main_paths
from plantwire.engine.diagnostics.failures import explain
from plantwire.engine.protocol import Request, Trace
from plantwire.engine.requests import variable_paths
from plantwire.engine.variables import variables_at
from plantwire.files.saving import FilePath, check_writable
from plantwire.views.curves import Curve, caution
from plantwire.views.report.page import SUFFIXES, CurveTable, write_page

MOST_CURVES = 10_000
MOST_NUMBERS = 50_000_000
"""Past either limit, a report has the curves of the main variables and the states only."""
POINTS = 1_000_000
"""About so many points are shared out among the curves."""


class Reported(RunValues, Protocol):
    """What a report reads of a result."""

    engine: str

    def _curves(self, paths: Sequence[str], most: int) -> list[Curve]: ...


def write_report(result: Reported, model: Model, request: Request, trace: Trace, file: FilePath) -> None:
    """Write the report of a run, or of the rows that a failed run left."""
    check_writable(file, SUFFIXES)
    svg, note, parts = _flowsheet(model, result if request.outputs is None and len(result.time) else None)
    span = [f"to {result.time[-1]:.6g} {model.time_unit}"] if len(result.time) else []
    facts = [
        " ".join([f"{len(result.time):,} rows", *span]),
        f"{trace.statistics.steps:,} steps",
        f"{trace.statistics.events:,} events",
        f"{result.engine} engine, rtol {request.rtol:g}, atol {request.atol:g}",
        f"plantwire {importlib.metadata.version('plantwire')}",
    ]
    data = _contents(result, model, request, parts) | {"time_unit": model.time_unit.text}
    failure = explain(model, request.p, trace.failure) if trace.failure else ""
    write_page(file, name=path_text(model.name), facts=facts, failure=failure, svg=svg, note=note, data=data)


def _flowsheet(model: Model, result: RunValues | None) -> tuple[str, str, list[str]]:
    """The drawing, or why there is none, and the paths of the parts. Nested plants are folded if there is no room."""
    for depth in (None, 0):
        try:
            drawing = draw(model, depth=depth, result=result)
            return drawing.svg, "", drawn_paths(drawing)
        except InputError as error:
            note = str(error)
    return "", note, [name for name, part in parts_of(model.block) if isinstance(part, Block)]


def _contents(result: Reported, model: Model, request: Request, paths: Iterable[str]) -> dict[str, Any]:
    """The page's data, with a section for the plant and for each of `paths`. A thing is in its innermost section."""
    sections = {path: _section(model, path) for path in dict.fromkeys(["", *paths])}
    parameters = _named(
        model, [path for path, each in model.entries.items() if each.variable.role == Role.PARAMETER], sections
    )
    for path, value in _parameter_values(model, list(parameters), request.p).items():
        owner, name = parameters[path]
        row = _described(model, path, name) | {"value": f"{value:.10g}"}
        sections[owner]["parameters"].append(row)
    for line in equations(model):
        owner = _owner(f"{line.block}.", sections)
        text = re.sub(rf"(?<![\w.]){re.escape(owner)}\.", "", line.text) if owner else line.text
        sections[owner]["equations"].append({"text": text, "source": str(line.source or "")})
    curves = _add_curves(result, model, request.outputs, sections) if len(result.time) else {}
    return {"parts": list(sections.values())} | curves


def _section(model: Model, path: str) -> dict[str, Any]:
    block: Block = declared(model.block, path) if path else model.block
    about = inspect.cleandoc(type(block).__doc__ or "") if name_of(block) == type(block).__name__ else ""
    heading = {
        "path": path_text(path),
        "kind": name_of(block),
        "about": " ".join(about.split("\n\n")[0].split()).replace("`", ""),
    }
    return heading | {"parameters": [], "equations": [], "curves": []}


def _owner(path: str, sections: dict[str, Any]) -> str:
    while path := path.rpartition(".")[0]:
        if path in sections:
            break
    return path


def _named(model: Model, paths: Iterable[str], sections: dict[str, Any]) -> dict[str, tuple[str, str]]:
    """A section and a name in it for each variable. Of several names for one variable, the plainest is kept."""
    best: dict[tuple[str, str], str] = {}
    for path in paths:
        key = _owner(path, sections), model.system.published.get(path, path)
        best[key] = min(best.get(key, path), path, key=lambda each: each.count("."))
    return {path: (owner, path[len(owner) :].removeprefix(".")) for (owner, _), path in best.items()}


def _described(model: Model, path: str, name: str) -> dict[str, Any]:
    unit = model.unit(path)
    return {"name": name, "unit": "" if unit == "1" else unit, "doc": model.entries[path].variable.doc}


def _parameter_values(model: Model, paths: list[str], p: Array) -> dict[str, float]:
    nowhere = np.zeros((1, model.layout.point.numel()))
    columns = variables_at(model, paths, np.zeros(1), nowhere, p)
    return {path: float(values[0]) for path, values in columns.items()}


def _add_curves(
    result: Reported, model: Model, outputs: Sequence[str] | None, sections: dict[str, Any]
) -> dict[str, Any]:
    """Give each section its curves, the most telling first, and return the lists of numbers that they refer to."""
    main = main_paths(model, outputs)[:MOST_CURVES]
    chosen = set(main)

    def rank(path: str) -> tuple[bool, bool, bool]:
        entry = model.entries[path]
        return path not in chosen, entry.variable.role in PORT_ROLES, entry.vector != Vec.X

    named = _named(model, sorted(variable_paths(model) if outputs is None else outputs, key=rank), sections)
    most = max(min(MOST_CURVES, MOST_NUMBERS // len(result.time)), 1)
    kept = list(named) if len(named) <= most else [path for path in named if path in chosen or not rank(path)[2]][:most]
    wanted = list(dict.fromkeys([*main[:most], *kept]))
    table = CurveTable()

    drawn = result._curves(wanted, min(max(POINTS // max(len(wanted), 1), 100), 2000))
    for curve in drawn:
        owner, name = named.get(curve.path, ("", ""))
        if curve.path in chosen and not owner == "" != name:
            sections[""]["curves"].append(_described(model, curve.path, curve.path) | table.add(curve))
        if name:
            sections[owner]["curves"].append(_described(model, curve.path, name) | table.add(curve))
    return {"lists": table.lists(), "left_out": len(named) - len(kept), "caution": caution(drawn)}
