"""The XML files of an FMU, for FMI 2.0 and FMI 3.0."""

import importlib.metadata
import inspect
import math
import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import NamedTuple
from xml.etree import ElementTree as xml

from plantwire.blocks.units import Unit
from plantwire.compose import Flowsheet, Model
from plantwire.compose.dae.layout import Vec
from plantwire.engine import requests
from plantwire.fmus.export.dependencies import structure
from plantwire.fmus.export.interface import Exposed, Interface, plain
from plantwire.fmus.export.sources import Sources

BASE_UNITS = {
    "[mass]": "kg", "[length]": "m", "[time]": "s", "[current]": "A", "[temperature]": "K", "[substance]": "mol",
    "[luminosity]": "cd",
}  # fmt: skip
_PART = r"[A-Za-z_]\w*(\[\d+(,\d+)*\])?"
_STRUCTURED = re.compile(rf"(der\()?{_PART}(\.{_PART})*(?(1)\))", re.ASCII)


class Heading(NamedTuple):
    """The general attributes of the model description. `stop` and `step` are in the FMU's time unit."""

    name: str
    identifier: str  # of the binaries
    summary: str
    tool: str
    rtol: float
    stop: float | None
    step: float | None


def heading(interface: Interface, rtol: float) -> Heading:
    """The plant's name, the first paragraph of its docstring, and its own experiment."""
    model, experiment = interface.model, interface.model.block.experiment
    letters = unicodedata.normalize("NFKD", model.name).encode("ascii", "ignore").decode()
    identifier = re.sub(r"\W+", "_", letters).strip("_")[:100]
    doc = "" if isinstance(model.block, Flowsheet) else inspect.cleandoc(type(model.block).__doc__ or "")
    stop, step = (_time(model, interface.time_unit, experiment, name) for name in ("stop", "step"))
    return Heading(
        plain(model.name),
        identifier if identifier[:1].isalpha() else f"plant_{identifier}",
        plain(" ".join(doc.partition("\n\n")[0].split())),
        f"plantwire {importlib.metadata.version('plantwire')}",
        rtol,
        stop,
        step,
    )


def model_description(interface: Interface, about: Heading, sources: Sources, fmi: int) -> bytes:
    """modelDescription.xml. It has no date, so that one plant always gives one file."""
    structured = all(_STRUCTURED.fullmatch(each.name) for each in interface.variables)
    attributes: dict[str, object] = {
        "fmiVersion": f"{fmi}.0",
        "modelName": about.name,
        "guid" if fmi == 2 else "instantiationToken": sources.token,
        "description": about.summary or None,
        "generationTool": about.tool,
        "variableNamingConvention": "structured" if structured else "flat",
        "numberOfEventIndicators": len(interface.crossing_rows) if fmi == 2 else None,
    }
    root = _add(None, "fmiModelDescription", **attributes)
    _add_interfaces(root, about.identifier, sources, fmi)
    units = _add_units(root, interface.variables)
    categories = _add(root, "LogCategories")
    for status in ("Warning", "Discard", "Error"):
        _add(categories, "Category", name=f"logStatus{status}")
    _add(root, "DefaultExperiment", startTime=0.0, stopTime=about.stop, tolerance=about.rtol, stepSize=about.step)
    _add_variables(_add(root, "ModelVariables"), interface, units, fmi)
    _add_structure(_add(root, "ModelStructure"), interface, fmi)
    return _text(root)


def build_description(about: Heading, sources: Sources) -> bytes:
    """buildDescription.xml, in which FMI 3 lists the sources."""
    root = _add(None, "fmiBuildDescription", fmiVersion="3.0")
    files = _add(_add(root, "BuildConfiguration", modelIdentifier=about.identifier), "SourceFileSet", language="C11")
    for name in _compiled(sources):
        _add(files, "SourceFile", name=name)
    return _text(root)


def _time(model: Model, unit: Unit, experiment: object, name: str) -> float | None:
    given = getattr(experiment, name, None)
    return (
        None if given is None else float(f"{model.time_unit.convert(requests.duration(model, name, given), unit):.15g}")
    )


def _add_interfaces(root: xml.Element, identifier: str, sources: Sources, fmi: int) -> None:
    both = {
        2: [
            "canNotUseMemoryManagementFunctions",
            "canGetAndSetFMUstate",
            "canSerializeFMUstate",
            "providesDirectionalDerivative",
        ],
        3: ["canGetAndSetFMUState", "canSerializeFMUState", "providesDirectionalDerivatives"],
    }[fmi]
    own = {
        "ModelExchange": ["needsCompletedIntegratorStep"] if fmi == 3 else [],
        "CoSimulation": [
            "canHandleVariableCommunicationStepSize",
            "hasEventMode" if fmi == 3 else "canInterpolateInputs",
        ],
    }
    for tag, abilities in own.items():
        order = 1 if tag == "CoSimulation" else None
        flags = dict.fromkeys(both + abilities, "true")
        element = _add(root, tag, modelIdentifier=identifier, maxOutputDerivativeOrder=order, **flags)
        if fmi == 2:
            files = _add(element, "SourceFiles")
            for name in _compiled(sources):
                _add(files, "File", name=name)


def _add_units(root: xml.Element, variables: Iterable[Exposed]) -> dict[tuple[str, Unit], str]:
    """Define each unit by the SI's base units, and return its name. FMI has no way to define a fractional power."""
    definitions = _add(root, "UnitDefinitions")
    names: dict[tuple[str, Unit], str] = {}
    for text, unit in dict.fromkeys((unit.text, unit) for each in variables if (unit := each.declared.unit)):
        name = plain(text)
        while name in names.values():
            name = f"({name})"
        names[text, unit] = name
        element = _add(definitions, "Unit", name=name)
        if all(base in BASE_UNITS and power.denominator == 1 for base, power in unit.dimensions):
            powers = {BASE_UNITS[base]: int(power) for base, power in unit.dimensions}
            factor = None if unit.scale == 1 else unit.scale
            _add(element, "BaseUnit", **powers, factor=factor, offset=unit.offset or None)
    return names


def _add_variables(parent: xml.Element, interface: Interface, units: Mapping[tuple[str, Unit], str], fmi: int) -> None:
    assigned = (each for action in interface.model.events.actions for each in action.assignments)
    jumping = {1 + each.row for each in assigned if each.vector == Vec.X}
    aliases, elements = interface.aliases, {}
    for reference, each in enumerate(interface.variables):
        if fmi == 3 and reference in aliases:
            continue
        declared = each.declared
        common = {
            "name": each.name,
            "valueReference": aliases.get(reference, reference),
            "description": each.description or None,
            "causality": each.causality,
            "variability": each.variability,
            "initial": "exact" if each.start is not None and each.causality != "input" else None,
        }
        numbers = {
            "unit": declared.unit and units[declared.unit.text, declared.unit],
            "min": declared.low if declared.low > -math.inf else None,
            "max": declared.high if declared.high < math.inf else None,
            "nominal": None if declared.nominal == 1 else declared.nominal,
            "start": each.start,
            "derivative": 1 + each.index + (fmi == 2) if each.origin == "rate" else None,
            "reinit": "true" if reference in jumping else None,
        }
        if fmi == 2:
            _add(_add(parent, "ScalarVariable", **common), "Real", **numbers)
        else:
            elements[reference] = _add(parent, "Float64", **common, **numbers)
    for reference, first in aliases.items() if fmi == 3 else ():
        each = interface.variables[reference]
        _add(elements[first], "Alias", name=each.name)
        if each.causality == "output":
            elements[first].set("causality", "output")


def _add_structure(parent: xml.Element, interface: Interface, fmi: int) -> None:
    """FMI 3 names a variable by its value reference, and FMI 2 by its place in the list, from 1."""
    outputs, derivatives, indicators, initial = structure(interface)
    if fmi == 3:
        groups = {
            "Output": {interface.aliases.get(k, k): knowns for k, knowns in outputs.items()},
            "ContinuousStateDerivative": derivatives,
            "InitialUnknown": {k: knowns for k, knowns in initial.items() if k not in interface.aliases},
            "EventIndicator": indicators,
        }
        for tag, group in groups.items():
            for unknown, knowns in group.items():
                _add(parent, tag, valueReference=unknown, dependencies=" ".join(map(str, knowns)))
        return
    for tag, group in {"Outputs": outputs, "Derivatives": derivatives, "InitialUnknowns": initial}.items():
        element = _add(parent, tag) if group else parent
        for unknown, knowns in group.items():
            _add(element, "Unknown", index=unknown + 1, dependencies=" ".join(str(known + 1) for known in knowns))


def _compiled(sources: Sources) -> list[str]:
    return sorted(name for name in sources.files if name.endswith(".c"))


def _add(parent: xml.Element | None, tag: str, /, **attributes: object) -> xml.Element:
    """A new element, with those attributes that are not None."""
    texts = {
        name: repr(float(value)).replace("inf", "INF") if isinstance(value, float) else str(value)
        for name, value in attributes.items()
        if value is not None
    }
    return xml.Element(tag, texts) if parent is None else xml.SubElement(parent, tag, texts)


def _text(root: xml.Element) -> bytes:
    xml.indent(root)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{xml.tostring(root, encoding="unicode")}\n'.encode()
