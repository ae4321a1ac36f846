"""`draw`: the flowsheet of a plant."""

import functools
from collections.abc import Iterable

from plantwire.blocks.block import Block
from plantwire.blocks.errors import InputError
from plantwire.blocks.introspection import unbound
from plantwire.compose.drawing.painting import paint
from plantwire.compose.drawing.picture import picture_of
from plantwire.compose.drawing.scheme import read_scheme
from plantwire.compose.drawing.shapes import Picture
from plantwire.compose.drawing.streams import RunValues, add_values
from plantwire.compose.drawing.svg import svg_text
from plantwire.compose.model import Model
from plantwire.files.saving import FilePath, check_writable, replacing

SUFFIXES = (".svg", ".png", ".pdf")


class Drawing:
    """A flowsheet. It shows itself in a notebook."""

    def __init__(self, picture: Picture) -> None:
        self._picture = picture

    @functools.cached_property
    def svg(self) -> str:
        """The drawing as SVG. The same plant always gives the same text."""
        return svg_text(self._picture)

    def save(self, file: FilePath) -> None:
        """Write it to .svg, .png or .pdf."""
        kind = check_writable(file, SUFFIXES).name.lower().rpartition(".")[2]
        with replacing(file) as temporary:
            if kind == "svg":
                temporary.write_bytes(self.svg.encode())
            else:
                paint(self._picture, temporary, kind)

    def _repr_svg_(self) -> str:
        return self.svg

    def __repr__(self) -> str:
        return f"<Drawing of {self._picture.title}>"


def drawn_paths(drawing: Drawing) -> list[str]:
    """The paths of the parts that a drawing shows."""
    return [layer.path for layer in drawing._picture.layers if layer.path is not None]


def draw(
    block: Block | Model,
    *,
    file: FilePath | None = None,
    depth: int | None = None,
    fold: Iterable[str] = (),
    result: RunValues | None = None,
    time: float | str | None = None,
    species: Iterable[str] | None = None,
) -> Drawing:
    """The flowsheet of a plant, saved to `file` if one is given. The plant need not compile.

    Nested plants are open, to `depth` levels if that is given; those whose paths are in `fold` are one box each. With
    the `result` of a run, each pipe shows its flow and what it carries, in the last row or at `time`. `species` names
    what to show of that, in place of the four largest concentrations. A flow that swings, as a dosed one does, also
    shows its mean over the run.
    """
    plant = block.block if isinstance(block, Model) else block
    if not isinstance(plant, Block):
        hint = f" Call it first: {plant.__name__}()" if isinstance(plant, type) else ""
        raise InputError(f"a block is needed, not {plant!r}.{hint}")
    if depth is not None and (not isinstance(depth, int) or depth < 0):
        raise InputError(f"depth must be a whole number from 0 up, but is {depth!r}")
    if result is None and (time is not None or species is not None):
        raise InputError("time and species choose among the values of a run. Give its result too")
    if result is not None and not hasattr(result, "units"):
        raise InputError(f"result must be the result of a run, not a {type(result).__name__}")
    scheme = read_scheme(unbound(plant), depth, [fold] if isinstance(fold, str) else fold)
    drawing = Drawing(picture_of(scheme, "" if result is None else add_values(scheme, result, time, species)))
    if file is not None:
        drawing.save(file)
    return drawing
