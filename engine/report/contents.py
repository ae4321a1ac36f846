"""What a report says of each part of a plant: its parameters, its equations and its curves."""

import inspect
import math
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from plantwire.blocks import Block
from plantwire.blocks.variables import Role
from plantwire.compose import Model, equations
from plantwire.compose.dae.layout import Vec
from plantwire.compose.dae.model import Array
from plantwire.compose.drawing.svg import path_text
from plantwire.compose.graphs import declared, name_of
from plantwire.engine.plots import Curve, caution, curves, main_paths
from plantwire.engine.results import Result, variables_at

MOST_CURVES = 10_000
MOST_NUMBERS = 50_000_000
"""Past either limit, a report has the curves of the main variables and the states only."""
POINTS = 1_000_000
"""About so many points are shared out among the curves."""

_PORT_ROLES = (Role.POTENTIAL, Role.FLOW, Role.STREAM)


def contents(result: Result, model: Model, paths: Iterable[str]) -> dict[str, Any]:
    """The page's data, with a section for the plant and for each of `paths`. A thing is in its innermost section."""
    sections = {path: _section(model, path) for path in dict.fromkeys(["", *paths])}
    parameters = _named(
        model, [path for path, each in model.entries.items() if each.variable.role == Role.PARAMETER], sections
    )
    for path, value in _parameter_values(result, model, list(parameters)).items():
        owner, name = parameters[path]
        row = _described(model, path, name) | {"value": f"{value:.10g}"}
        sections[owner]["parameters"].append(row)
    for line in equations(model):
        owner = _owner(f"{line.block}.", sections)
        text = re.sub(rf"(?<![\w.]){re.escape(owner)}\.", "", line.text) if owner else line.text
        sections[owner]["equations"].append({"text": text, "source": str(line.source or "")})
    return {"parts": list(sections.values())} | (_add_curves(result, model, sections) if len(result.time) else {})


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


def _parameter_values(result: Result, model: Model, paths: list[str]) -> dict[str, float]:
    nowhere = np.zeros((1, sum(getattr(model, name).numel() for name in "xzudm")))
    columns = variables_at(model, paths, np.zeros(1), nowhere, result._request.p)
    return {path: float(values[0]) for path, values in columns.items()}


def _add_curves(result: Result, model: Model, sections: dict[str, Any]) -> dict[str, Any]:
    """Give each section its curves, the most telling first, and return the lists of numbers that they refer to."""
    main = main_paths(result, model)[:MOST_CURVES]
    chosen = set(main)

    def rank(path: str) -> tuple[bool, bool, bool]:
        entry = model.entries[path]
        return path not in chosen, entry.variable.role in _PORT_ROLES, entry.vector != Vec.X

    named = _named(model, sorted(result, key=rank), sections)
    most = max(min(MOST_CURVES, MOST_NUMBERS // len(result.time)), 1)
    kept = list(named) if len(named) <= most else [path for path in named if path in chosen or not rank(path)[2]][:most]
    wanted = list(dict.fromkeys([*main[:most], *kept]))
    lists: dict[bytes, tuple[int, Array]] = {}

    def number(values: Array) -> int:
        return lists.setdefault(values.tobytes(), (len(lists), values))[0]

    def row(curve: Curve, name: str) -> dict[str, Any]:
        if (curve.values == curve.values[0]).all():
            return _described(model, curve.path, name) | {"value": f"{curve.values[0]:.7g}"}
        data = {"time": number(curve.time), "values": number(curve.values), "stepped": curve.stepped}
        return _described(model, curve.path, name) | data

    drawn = curves(result, model, wanted, min(max(POINTS // max(len(wanted), 1), 100), 2000))
    for curve in drawn:
        owner, name = named.get(curve.path, ("", ""))
        if curve.path in chosen and not owner == "" != name:
            sections[""]["curves"].append(row(curve, curve.path))
        if name:
            sections[owner]["curves"].append(row(curve, name))
    rounded = [_rounded(values) for _, values in lists.values()]
    return {"lists": rounded, "left_out": len(named) - len(kept), "caution": caution(drawn)}


def _rounded(values: Array) -> list[float | None]:
    """With the digits that tell the values apart, and None for what JSON cannot hold."""
    finite = values[np.isfinite(values)]
    span = float(np.ptp(finite)) if len(finite) else 0
    digits = 6 + min(max(int(math.log10(np.abs(finite).max() / span)), 0), 6) if 0 < span < math.inf else 7
    return [float(f"{value:.{digits}g}") if math.isfinite(value) else None for value in values.tolist()]
