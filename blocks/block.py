"""Blocks, ports and their connections."""

import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, TypeAlias

from plantwire.blocks.component import Component, Place, Published, place_of
from plantwire.blocks.errors import ModelError, Source, caller, located, warn_user
from plantwire.blocks.events import Assertion, WhenClause
from plantwire.blocks.expressions import Expr, Vector
from plantwire.blocks.statements import noted
from plantwire.blocks.variables import Declaration, Value

Statement: TypeAlias = "Expr | Connection | WhenClause | Assertion | Iterable[Statement]"
Equations: TypeAlias = Iterator[Statement]
"""What `equations` returns: equations, connections, actions and assertions, or lists of them."""

_MISSPELLINGS = {
    "equation": "equations",
    "initial_equation": "initial_equations",
    "timeunit": "time_unit",
    "time_units": "time_unit",
}


@dataclass(frozen=True, eq=False)
class Connection:
    """Ports, or an output and its inputs, joined at one point."""

    ends: tuple[Place, ...]
    source: Source


@dataclass(frozen=True, kw_only=True)
class Experiment:
    """The defaults for running a plant: its `stop` and `step`, and the paths that its plot shows."""

    stop: float | str
    step: float | str | None = None
    plot: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "plot", (self.plot,) if isinstance(self.plot, str) else tuple(self.plot))


class Port(Component):
    """A place where blocks are connected. Subclass it, and declare `potential`, `flow` and `stream` variables."""

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)


class Block(Component):
    """A component or a whole plant: declarations and parts as attributes, and a generator `equations`.

    The constructor's keywords give options, parameters, and the defaults of inputs; a block given for a part replaces
    it. `start` overrides initial values by dotted path, and `None` there leaves one to the initial equations. "steady"
    starts a variable, a part or (as `start` itself) the whole block in steady state.
    """

    time_unit: ClassVar[str | None] = None
    """The unit of times that are given as plain numbers in this block. Without one, a block takes its parent's."""

    experiment: ClassVar[Experiment | None] = None
    """The default run of this plant. Only that of the top block is used."""

    icon: ClassVar[str | None] = None
    """The name of the equipment symbol that stands for this block in a drawing."""

    start: Mapping[str, Value] | str | None = None
    _defined_at: ClassVar[Source]

    def __init_subclass__(cls, *, init: bool = True) -> None:
        """`init=False` is for type checkers (PEP 681): the class keeps the constructor of its bases."""
        super().__init_subclass__()
        cls._defined_at = caller()
        faults = [
            f"{name}() must take self, and nothing else"
            for name in ("build", "equations", "initial_equations")
            if inspect.isfunction(method := vars(cls).get(name)) and not _takes_one_argument(method)
        ]
        if not isinstance(cls.experiment, Experiment | property | None):
            faults.append(f"experiment must be like Experiment(stop=10), but is {cls.experiment!r}")
        if faults:
            raise ModelError(located(f"{cls.__name__}: {faults[0]}", cls._defined_at))
        for wrong, right in _MISSPELLINGS.items():
            if wrong in vars(cls) and right not in vars(cls) and wrong not in cls._declared:
                message = f"{cls.__name__}: nothing reads {wrong!r}. Did you mean {right!r}?"
                warn_user(located(message, cls._defined_at))

    def __init__(self, *args: Any, **keywords: Any) -> None:
        super().__init__(*args, **keywords)

    def equations(self) -> Equations:
        """Yield equations, connections, actions and assertions."""
        return iter(())

    def initial_equations(self) -> Equations:
        """Yield equations that hold at the start only."""
        return iter(())


def _takes_one_argument(function: Callable[..., object]) -> bool:
    try:
        inspect.signature(function).bind(None)
    except TypeError:
        return False
    return True


def connect(*ends: Port | Expr) -> Connection:
    """Join two or more ports, or an output and the inputs that it drives."""
    places = [place_of(end) for end in ends]
    if len(ends) < 2:
        hint = ". Unpack a list: connect(*ports)" if ends and isinstance(ends[0], list | tuple) else ""
        raise ModelError(located(f"connect() takes two or more ports or signals{hint}", caller()))
    for end, place in zip(ends, places, strict=True):
        if place is None or isinstance(end, Block):
            what = f"the whole block {type(end).__name__}" if isinstance(end, Block) else "a value or a formula"
            raise ModelError(located(f"connect() takes ports or signals, not {what}", caller()))
    source = caller()
    return noted(Connection(tuple(place for place in places if place), source), source)


def publish(block: Block, *sources: Block | Expr) -> None:
    """In `build`: give `block` the variables and parameters of its parts, or a vector's elements, under their names.

    A name that `block` already has stays as it is. To publish one thing, assign it: `self.level = self.tank.level`.
    """
    for source in sources:
        place = place_of(source)
        if place is None or not isinstance(source, Component | Vector):
            raise ModelError(located("publish() takes parts and vector variables of the block", caller()))
        if isinstance(source, Component):
            names = [name for name, each in source._members.items() if isinstance(each, Declaration | Published)]
        else:
            names = source.payload
        path = block._path_to(place)
        for name in names:
            if name not in block._declared:
                block._members.setdefault(name, Published(f"{path}.{name}"))


def is_given(block: Block, keyword: str) -> bool:
    """In `build`: whether the constructor got this keyword or start value. The answer may shape the equations."""
    start = block._keywords.get("start")
    found = block._keywords.get(keyword) is not None or (isinstance(start, Mapping) and keyword in start)
    block._options[f"{keyword}="] = found
    return found
