"""What other folders read of a block or a port. These are functions, because its attribute names belong to its user."""

from collections.abc import Callable, Iterator, Mapping
from operator import attrgetter
from typing import Any, TypeAlias, TypeVar

from plantwire.blocks.component import Component, Place
from plantwire.blocks.errors import Source

Found = TypeVar("Found")
AnyComponent = TypeVar("AnyComponent", bound=Component)
Reader: TypeAlias = Callable[[Component], Found]

members_of: Reader[dict[str, Any]] = attrgetter("_members")  # its declarations, parts and published names
class_members: Reader[Mapping[str, Any]] = attrgetter("_declared")  # those that its class declares
history_of: Reader[list[tuple[str, Any]]] = attrgetter("_history")  # the same, with those that were overridden
options_of: Reader[dict[str, Any]] = attrgetter("_options")  # under "name=" also each answer of `is_given`
keywords_of: Reader[dict[str, Any]] = attrgetter("_keywords")  # of its constructor, as they were given
given_values: Reader[dict[str, tuple[Any, bool]]] = attrgetter("_values")  # by path: a value, and whether it is a start
source_of: Reader[Source] = attrgetter("_source")  # the line that made it
identity_of: Reader[object] = attrgetter("_identity")  # what all views of one part have in common
inside_of: Reader[Any] = attrgetter("_inside")  # of an opaque block
is_built: Reader[bool] = attrgetter("_built")  # `build` waits for the options of an enclosing class
is_custom: Reader[bool] = attrgetter("_custom")  # it got attributes by hand, and so shares its equations with no other


def declares(block: Component, name: str) -> bool:
    """Whether the block has a variable, a parameter or a part of this name, from its class or from `build`."""
    return name in block._members


def parts_of(block: Component) -> Iterator[tuple[str, Component]]:
    """The blocks and ports directly inside, by name."""
    return block._parts()


def is_view(block: Component) -> bool:
    """Whether it was reached through another block."""
    return block._place is not None


def ensure_built(block: Component) -> None:
    """Run `build`, unless it has run."""
    if not block._built:
        block._build()


def unbound(block: AnyComponent) -> AnyComponent:
    """The part itself, apart from the block that it was reached through."""
    return block._unbound()


def follow(block: Component, path: str) -> Any:
    """What a dotted path inside it leads to."""
    return block._follow(path)


def path_to(block: Component, place: Place) -> str:
    """The path to a place that was reached through it. Any other raises `LookupError`."""
    return block._path_to(place)


def set_source(block: Component, line: Source | None = None) -> None:
    """Where no line of the user's made it: let messages name another line, or else that of its class."""
    vars(block)["_source"] = line or block._defined_at


def back_with(block: Component, members: object, identity: object, history: list[tuple[str, Any]]) -> None:
    """Keep its members in another store, such as a graph, which answers as a dict does."""
    vars(block).update(_members=members, _identity=identity, _history=history, _custom=True)


def refuse(block: Component, fault: str) -> None:
    """Raise the error for a block that cannot be made as it was asked for."""
    block._refuse(fault)
