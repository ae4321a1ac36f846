"""`plantwire list`: what is ready-made."""

import inspect
import re
from collections.abc import Mapping
from typing import Annotated

from typer import Argument

from plantwire.cli.console import say, show_table
from plantwire.cli.failures import bad_input

Kind = Annotated[str | None, Argument(metavar="KIND", help="plants, blocks or studies. Default: all three.")]


def list_(kind: Kind = None) -> None:
    """List the built-in plants, blocks and studies."""
    from plantwire.blocks.errors import suggest
    from plantwire.library import PLANTS
    from plantwire.library.papers import STUDIES

    sections = {
        "plants": ("Plants, for: plantwire run NAME", PLANTS),
        "blocks": ("Blocks, for: from plantwire.library import NAME", _blocks()),
        "studies": ("Studies, for: plantwire reproduce NAME", STUDIES),
    }
    if kind is not None and kind not in sections:
        raise bad_input(f"there are plants, blocks and studies to list, but no {kind!r}.{suggest(kind, sections)}")
    for position, (title, items) in enumerate([sections[kind]] if kind else sections.values()):
        if position:
            say()
        show_table(["name", "what it is"], items.items(), title=title)


def _blocks() -> Mapping[str, str]:
    """The library's blocks, family by family, each with the first sentence of its description."""
    from plantwire import library
    from plantwire.blocks import Block

    found = [
        each for name in library.__all__ if inspect.isclass(each := getattr(library, name)) and issubclass(each, Block)
    ]
    return {
        each.__name__: re.split(r"\.(?: |$)|: `", (each.__doc__ or "").partition("\n")[0])[0].replace("`", "")
        for each in sorted(found, key=lambda each: each.__module__)
    }
