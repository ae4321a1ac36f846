"""The documentation folder of an FMU: a page with the flowsheet and the variables, and the runtime's licence."""

import importlib.metadata
import math
from collections.abc import Iterable, Iterator, Sequence
from html import escape

from plantwire.blocks import InputError
from plantwire.compose import draw
from plantwire.fmus.export.description import Heading
from plantwire.fmus.export.interface import Exposed, Interface

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2430; max-width: 70em; margin: 2em auto; padding: 0 1em }
table { border-collapse: collapse }
th, td { text-align: left; vertical-align: top; padding: .2em 1.2em .2em 0; border-bottom: 1px solid #dde1e6 }
td:not(:last-child) { white-space: nowrap }
img { max-width: 100% }
"""
_GROUPS = ("Inputs", "Outputs", "Parameters", "States", "Other variables")


def documentation(interface: Interface, about: Heading) -> dict[str, bytes]:
    """The files, by their paths in the archive. FMI 3 gives the name diagram.svg to a model's picture."""
    try:
        files = {"diagram.svg": draw(interface.model).svg}
    except InputError:  # it has too many parts to draw
        files = {}
    files["index.html"] = "\n".join(_page(interface, about, has_diagram=bool(files))) + "\n"
    installed = importlib.metadata.distributions(name="plantwire")  # a checkout's own egg-info has no licence
    if licence := next(filter(None, (each.read_text("licenses/LICENSE") for each in installed)), None):
        files["licenses/plantwire.txt"] = licence
    return {f"documentation/{name}": text.encode() for name, text in files.items()}


def _page(interface: Interface, about: Heading, *, has_diagram: bool) -> Iterator[str]:
    unit, name = escape(interface.time_unit.text), escape(about.name)
    yield f'<!DOCTYPE html>\n<html lang="en">\n<meta charset="utf-8">\n<title>{name}</title>\n<style>{_STYLE}</style>'
    yield f"<h1>{name}</h1>\n<p>{escape(about.summary)}</p>"
    yield (
        f"<p><b>Time is in {unit}</b>, and each der(...) is per {unit}. All other variables are in the units below. "
        f"Exported by {escape(about.tool)}, for model exchange and co-simulation.</p>"
    )
    if has_diagram:
        yield '<p><img src="diagram.svg" alt="The flowsheet"></p>'
    groups: dict[str, list[Exposed]] = {title: [] for title in _GROUPS}
    for each in interface.variables[1:]:
        groups[_group(each)].append(each)
    for title, members in groups.items():
        if members:
            yield f"<h2>{title}</h2>\n<table>"
            yield _row("th", ["name", "unit", "start", "range", "description"])
            yield from (_row("td", _cells(each, interface)) for each in members)
            yield "</table>"
    yield "</html>"


def _group(variable: Exposed) -> str:
    by_causality = dict(zip(("input", "output", "parameter"), _GROUPS, strict=False))
    return by_causality.get(variable.causality, "States" if variable.role == "state" else "Other variables")


def _cells(variable: Exposed, interface: Interface) -> Sequence[str]:
    declared = variable.declared
    start = "" if variable.start is None else f"{variable.start:.10g}"
    if variable.role == "input" and declared.path in interface.unset:
        start += " (no default)"
    ends = zip((declared.low, declared.high), ("≥>", "≤<"), declared.open_ends, strict=True)
    limits = [f"{signs[is_open]} {end:.10g}" for end, signs, is_open in ends if math.isfinite(end)]
    return variable.name, declared.unit.text if declared.unit else "", start, ", ".join(limits), variable.description


def _row(tag: str, cells: Iterable[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"
