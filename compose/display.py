"""The flat equations of a plant, for people to read: as text, and as LaTeX in a notebook."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import overload

from plantwire.blocks.block import Block
from plantwire.blocks.errors import InputError, Source, suggest
from plantwire.blocks.expressions import Expr
from plantwire.compose import latex
from plantwire.compose.compiler import written_system
from plantwire.compose.flat import printing
from plantwire.compose.flat.spelling import Speller
from plantwire.compose.flat.system import Origin
from plantwire.compose.model import Model


@dataclass(frozen=True)
class EquationLine:
    """One flat equation, action or assertion. `block` is the dotted path of the part that states it."""

    block: str
    text: str
    latex: str
    source: Source | None

    def __str__(self) -> str:
        return self.text


@dataclass(frozen=True, repr=False)
class EquationList(Sequence[EquationLine]):
    """Flat equations, block by block. It prints as text, and shows as LaTeX in a notebook."""

    name: str
    lines: tuple[EquationLine, ...]

    @overload
    def __getitem__(self, key: int) -> EquationLine: ...
    @overload
    def __getitem__(self, key: slice) -> "EquationList": ...
    def __getitem__(self, key: int | slice) -> "EquationLine | EquationList":
        return EquationList(self.name, self.lines[key]) if isinstance(key, slice) else self.lines[key]

    def __len__(self) -> int:
        return len(self.lines)

    def __str__(self) -> str:
        return "\n".join(self._rows(lambda block: f"{block}:", lambda line: f"  {line.text}"))

    __repr__ = __str__

    def _repr_latex_(self) -> str:
        rows = self._rows(lambda block: rf"&\textbf{{{latex.escaped(block)}}}", lambda line: rf"&\quad {line.latex}")
        return "$$\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}$$"

    def _rows(self, heading: Callable[[str], str], row: Callable[[EquationLine], str]) -> Iterator[str]:
        block = None
        for line in self.lines:
            if line.block != block:
                block = line.block
                yield heading(block or self.name)
            yield row(line)


def equations(block: Block | Model, path: str = "", *, nested: bool = True) -> EquationList:
    """The flat equations of a plant, or of its part at a dotted `path`; unless `nested`, without the parts inside.

    Connections are written out, and so are the factors between units. Names start from the part at `path`.
    """
    system = written_system(block.block if isinstance(block, Model) else block, {})
    prefix = path and path + "."
    if not any(each.path.startswith(prefix) for each in system.variables) and path:
        parts = {each.owner(system.name)[len(system.name) + 1 :] for each in system.variables}
        raise InputError(f"{system.name} has no part {path!r}.{suggest(path, parts)}")
    speller = Speller(system)

    def name(leaf: Expr) -> str:
        return system.variables[int(leaf.payload)].path.removeprefix(prefix)

    lines = []
    for origin, statement in speller.statements(lambda origin: _is_inside(_part(origin, system.name), path, nested)):
        text = printing.text(statement, name, longest=None)
        lines.append(EquationLine(_part(origin, system.name), text, latex.formula(statement, name), origin.source))
    first_seen = {part: k for k, part in enumerate(dict.fromkeys(each.block for each in lines))}
    return EquationList(system.name, tuple(sorted(lines, key=lambda each: first_seen[each.block])))


def _part(origin: Origin, plant: str) -> str:
    return origin.block[len(plant) + 1 :]


def _is_inside(part: str, path: str, nested: bool) -> bool:
    return part == path or (nested and (not path or part.startswith(path + ".")))
