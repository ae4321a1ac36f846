"""Put the page together from its template, its style, its script, the flowsheet and the run's data."""

import base64
import hashlib
import html
import importlib.resources
import json
import math
import string
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from plantwire.files.saving import FilePath, replacing
from plantwire.views.curves import Array, Curve

SUFFIXES = (".html", ".htm")


class CurveTable:
    """The numbers of a page's curves. Equal arrays, such as a common time axis, are stored once."""

    def __init__(self) -> None:
        self._arrays: dict[bytes, tuple[int, Array]] = {}

    def add(self, curve: Curve) -> dict[str, Any]:
        """A curve as the page's script reads it: its value if it is constant, or else places in `lists`."""
        if (curve.values == curve.values[0]).all():
            return {"value": f"{curve.values[0]:.7g}"}
        return {"time": self._place(curve.time), "values": self._place(curve.values), "stepped": curve.stepped}

    def lists(self) -> list[list[float | None]]:
        """All the arrays, rounded for JSON."""
        return [_rounded(values) for _, values in self._arrays.values()]

    def _place(self, values: Array) -> int:
        return self._arrays.setdefault(values.tobytes(), (len(self._arrays), values))[0]


def write_page(
    file: FilePath, *, name: str, facts: Sequence[str], failure: str, svg: str, note: str, data: Mapping[str, Any]
) -> None:
    """Only `svg` is markup. Without it, `note` takes the flowsheet's place. `data` goes to the page's script."""
    style, script = _asset("page.css"), _asset("page.js")
    page = string.Template(_asset("page.html")).substitute(
        name=html.escape(name),
        facts=html.escape(" · ".join(facts)),
        failure=html.escape(failure),
        flowsheet=svg or f"<p>{html.escape(note)}</p>",
        data=json.dumps(data, separators=(",", ":")).replace("<", "\\u003c"),
        style=style,
        script=script,
        policy=f"default-src 'none'; style-src '{_digest(style)}'; script-src '{_digest(script)}'",
    )
    with replacing(file) as temporary:
        temporary.write_bytes(page.encode(errors="replace"))


def _rounded(values: Array) -> list[float | None]:
    """With the digits that tell the values apart, and None for what JSON cannot hold."""
    finite = values[np.isfinite(values)]
    span = float(np.ptp(finite)) if len(finite) else 0
    digits = 6 + min(max(int(math.log10(np.abs(finite).max() / span)), 0), 6) if 0 < span < math.inf else 7
    return [float(f"{value:.{digits}g}") if math.isfinite(value) else None for value in values.tolist()]


def _asset(name: str) -> str:
    return importlib.resources.files("plantwire.views.report").joinpath(name).read_text(encoding="utf-8")


def _digest(text: str) -> str:
    return "sha256-" + base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()
