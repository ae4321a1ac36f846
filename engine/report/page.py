"""Put the page together from its template, its style, its script, the flowsheet and the run's data."""

import base64
import hashlib
import html
import importlib.metadata
import importlib.resources
import json
import string

from plantwire.blocks import Block, InputError
from plantwire.compose import Model, draw
from plantwire.compose.drawing.shapes import legible
from plantwire.engine.diagnosis import explain
from plantwire.engine.report.contents import contents
from plantwire.engine.results import Result
from plantwire.files.writing import FilePath, check_writable, replacing

SUFFIXES = (".html", ".htm")


def write_report(result: Result, model: Model, file: FilePath) -> None:
    """Write the report of a run, or of the rows that a failed run left."""
    check_writable(file, SUFFIXES)
    flowsheet, parts = _flowsheet(result, model)
    failure = result._trace.failure
    style, script = _asset("page.css"), _asset("page.js")
    data = json.dumps(contents(result, model, parts) | {"time_unit": model.time_unit.text}, separators=(",", ":"))
    page = string.Template(_asset("page.html")).substitute(
        name=html.escape(legible(model.name, len(model.name))),
        facts=html.escape(" · ".join(_facts(result, model))),
        failure=html.escape(explain(model, result._request.p, failure) if failure else ""),
        flowsheet=flowsheet,
        data=data.replace("<", "\\u003c"),
        style=style,
        script=script,
        policy=f"default-src 'none'; style-src '{_digest(style)}'; script-src '{_digest(script)}'",
    )
    with replacing(file) as temporary:
        temporary.write_bytes(page.encode(errors="replace"))


def _flowsheet(result: Result, model: Model) -> tuple[str, list[str]]:
    """The drawing and the paths of what it shows. Nested plants are folded if there is no room for their parts."""
    has_values = result._request.outputs is None and len(result.time) > 0
    for depth in (None, 0):
        try:
            drawing = draw(model, depth=depth, result=result if has_values else None)
            return drawing.svg, drawing._paths
        except InputError as error:
            note = f"<p>{html.escape(str(error))}</p>"
    return note, [name for name, part in model.block._parts() if isinstance(part, Block)]


def _facts(result: Result, model: Model) -> list[str]:
    request = result._request
    span = [f"to {result.time[-1]:.6g} {model.time_unit}"] if len(result.time) else []
    return [
        " ".join([f"{len(result.time):,} rows", *span]),
        f"{result.stats.steps:,} steps",
        f"{result.stats.events:,} events",
        f"{result.engine} engine, rtol {request.rtol:g}, atol {request.atol:g}",
        f"plantwire {importlib.metadata.version('plantwire')}",
    ]


def _asset(name: str) -> str:
    return importlib.resources.files("plantwire.engine.report").joinpath(name).read_text(encoding="utf-8")


def _digest(text: str) -> str:
    return "sha256-" + base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()
