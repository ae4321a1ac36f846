"""What other folders read of a block or a port. These are functions, because its attribute names belong to its user."""

from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

from plantwire.blocks.component import Component, Place
from plantwire.blocks.errors import Source

AnyComponent = TypeVar("AnyComponent", bound=Component)


def declares(block: Component, name: str) -> bool:
    """Whether the block has a variable, a parameter or a part of this name, from its class or from `build`."""
    return name in block._members


def members_of(block: Component) -> dict[str, Any]:
    """Its declarations, parts and published names."""
    return block._members  # type: ignore[no-any-return]


def parts_of(block: Component) -> Iterator[tuple[str, Component]]:
    """The blocks and ports directly inside, by name."""
    return block._parts()


def options_of(block: Component) -> dict[str, Any]:
    """Its options, and under "name=" each answer of `is_given`."""
    return block._options  # type: ignore[no-any-return]


def keywords_of(block: Component) -> dict[str, Any]:
    """The keywords of its constructor, as they were given."""
    return block._keywords  # type: ignore[no-any-return]


def given_values(block: Component) -> dict[str, tuple[Any, bool]]:
    """The values that its constructor got, by path, each with whether it is a start value."""
    return block._values  # type: ignore[no-any-return]


def class_members(block: Component) -> Mapping[str, Any]:
    """What its class declares."""
    return block._declared


def history_of(block: Component) -> list[tuple[str, Any]]:
    """All that its class and the bases declare, with the declarations that were overridden."""
    return block._history


def source_of(block: Component) -> Source:
    """The line that made it."""
    return block._source  # type: ignore[no-any-return]


def identity_of(block: Component) -> object:
    """What all views of one part have in common."""
    return block._identity


def inside_of(block: Component) -> Any:
    """The `Inside` of an opaque block."""
    return block._inside


def is_view(block: Component) -> bool:
    """Whether it was reached through another block."""
    return block._place is not None


def is_built(block: Component) -> bool:
    """Whether `build` has run. It waits for the options of an enclosing class."""
    return bool(block._built)


def is_custom(block: Component) -> bool:
    """Whether it was given attributes by hand, and so shares its equations with no other."""
    return bool(block._custom)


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
