"""A picture as SVG text, which has no script, no style sheet and no reference to anything outside it."""

from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from plantwire.compose.drawing.shapes import WHITE, Line, Picture, Text, legible

_ANCHORS = {0: "start", 0.5: "middle", 1: "end"}


def svg_text(picture: Picture) -> str:
    """The same text for the same picture. The group of each part has its dotted path as `data-path`."""
    left, top, right, bottom = picture.box
    size = {"width": _number(right - left), "height": _number(bottom - top)}
    root = Element("svg", {"xmlns": "http://www.w3.org/2000/svg", "role": "img"} | size)
    root.set("viewBox", " ".join(map(_number, (left, top, right - left, bottom - top))))
    root.set("font-family", "Helvetica, Arial, 'Liberation Sans', 'DejaVu Sans', sans-serif")
    root.set("stroke-linejoin", "round")
    SubElement(root, "title").text = (title := path_text(picture.title))
    SubElement(root, "rect", {"x": _number(left), "y": _number(top), "fill": WHITE} | size)
    for layer in picture.layers:
        group = SubElement(root, "g", {"class": layer.kind})
        if layer.path is not None:
            group.set("data-path", path_text(layer.path))
            SubElement(group, "title").text = path_text(layer.path) or title
        group.extend(_line(each) if isinstance(each, Line) else _text(each) for each in layer.shapes)
    ElementTree.indent(root, "")
    return ElementTree.tostring(root, encoding="unicode") + "\n"


def path_text(path: str) -> str:
    """A part's path as the SVG spells it."""
    return legible(path, len(path))


def _line(line: Line) -> Element:
    element = Element("polygon" if line.fill else "polyline", fill=line.fill or "none")
    element.set("points", " ".join(f"{_number(x)},{_number(y)}" for x, y in line.points))
    if line.colour:
        element.attrib |= {"stroke": line.colour, "stroke-width": _number(line.width)}
    if line.dashes:
        element.set("stroke-dasharray", " ".join(map(_number, line.dashes)))
    return element


def _text(text: Text) -> Element:
    element = Element("text", x=_number(text.x), y=_number(text.baseline), fill=text.colour)
    element.attrib |= {"font-size": _number(text.size), "text-anchor": _ANCHORS[text.align]}
    if text.bold:
        element.set("font-weight", "bold")
    element.text = text.text
    return element


def _number(value: float) -> str:
    return f"{round(value, 1) + 0:.1f}".removesuffix(".0")
