"""Load the plant that a TARGET names: a built-in one, `file.py:Name`, or an FMU."""

import importlib.util
import inspect
import re
import sys
import types
from pathlib import Path
from typing import TYPE_CHECKING

from plantwire.cli.failures import bad_input

if TYPE_CHECKING:
    from plantwire.blocks import Block


def load_target(target: str) -> "Block":
    """The plant. In a file, the name is that of a block, a block's class, or a function that returns a block."""
    if found := re.fullmatch(r"(.+\.py)(?::(.*))?", target, re.IGNORECASE):
        module = _module(_existing(found[1]))
        return _named(module, found[1], found[2] or _only_plant(module, found[1]))
    if target.lower().endswith(".fmu"):
        from plantwire.fmus import FMU

        return FMU(_existing(target))
    from plantwire.blocks.errors import listing, suggest
    from plantwire.library import PLANTS, plant

    if target not in PLANTS:
        choices = f"a built-in plant ({listing(PLANTS, 20)}), file.py:Name or an .fmu file"
        raise bad_input(f"{target!r} is not {choices}.{suggest(target, PLANTS)}")
    return plant(target)


def _existing(file: str) -> Path:
    from plantwire.blocks.errors import suggest

    path = Path(file).expanduser()
    if not path.is_file():
        beside = [each.name for each in path.parent.glob(f"*{path.suffix}") if each.is_file()]
        raise bad_input(f"there is no file {file}.{suggest(path.name, beside)}")
    return path


def _module(path: Path) -> types.ModuleType:
    """Run a file as a module that can import the files beside it."""
    is_free = path.stem.isidentifier() and path.stem not in sys.modules and not importlib.util.find_spec(path.stem)
    module = types.ModuleType(path.stem if is_free else "_target_" + re.sub(r"\W", "_", path.stem))
    module.__file__ = str(path.resolve())
    source = path.read_bytes()
    if source.startswith((b"\xff\xfe", b"\xfe\xff")) or b"\0" in source:
        raise bad_input(f"{path} is not a Python file in UTF-8. Save it in that encoding")
    code = compile(source, module.__file__, "exec", dont_inherit=True)
    folder, arguments = str(path.resolve().parent), sys.argv
    sys.modules[module.__name__] = module
    sys.path.insert(0, folder)
    sys.argv = [str(path)]
    try:
        exec(code, vars(module))
    finally:
        # The folder goes last, so that a file such as control.py in it cannot hide a library that is loaded later.
        sys.path[:] = [*(each for each in sys.path if each != folder), folder]
        sys.argv = arguments
    return module


def _blocks(module: types.ModuleType) -> list[str]:
    """The names of the blocks and block classes that a file itself makes."""
    from plantwire.blocks import Block
    from plantwire.blocks.introspection import is_view

    return [
        name
        for name, each in vars(module).items()
        if not name.startswith("_")
        and (
            (isinstance(each, Block) and not is_view(each))
            or (isinstance(each, type) and issubclass(each, Block) and each.__module__ == module.__name__)
        )
    ]


def _only_plant(module: types.ModuleType, file: str) -> str:
    from plantwire.blocks.errors import listing

    names = _blocks(module)
    if len(names) != 1:
        holds = f"holds {listing(names, 20)}" if names else "holds no block"
        raise bad_input(f"{file} {holds}. Name the plant, as in {file}:{names[-1] if names else 'Name'}")
    return names[0]


def _named(module: types.ModuleType, file: str, name: str) -> "Block":
    from plantwire.blocks import Block
    from plantwire.blocks.errors import listing, suggest
    from plantwire.blocks.introspection import set_source

    if name not in vars(module):
        names = _blocks(module)
        hint = suggest(name, names) or (f" It holds {listing(names, 20)}" if names else "")
        raise bad_input(f"{file} has no {name!r}.{hint}")
    found = vars(module)[name]
    is_maker = issubclass(found, Block) if isinstance(found, type) else callable(found)
    if is_maker and not isinstance(found, Block):
        try:
            inspect.signature(found).bind()
        except (TypeError, ValueError) as error:
            raise bad_input(f"{file}:{name} must make a plant with no arguments, but is {error}") from None
        maker, found = found, found()
        if type(found) is maker and maker is not Block:
            set_source(found)
    if not isinstance(found, Block):
        what = f"the class {found.__name__}" if isinstance(found, type) else f"a {type(found).__name__}"
        raise bad_input(f"{file}:{name} {'gives' if is_maker else 'is'} {what}, and not a block")
    return found
